"""Categorical columns, as people hold them."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import reparam as rp
from tests.support.panels import workers

SAMPLE = Path(__file__).parents[1] / "samples" / "model-format-2.toml"
REGIONS = {"f0": "East", "f1": "North West", "f2": "South"}
DATA = workers(firms=3).assign(region=lambda d: d.firm.map(REGIONS))[
    ["y", "x", "w", "z1", "region"]
]


def model_on(data, covariates="C(region)*w"):
    return rp.models.linear_iv("y", "x", "z1", covariates, data=data)


def stata(folder):
    DATA.astype({"region": "category"}).to_stata(folder / "data.dta", write_index=False)
    return folder / "data.dta"


def csv(folder):
    DATA.to_csv(folder / "data.csv", index=False)
    return folder / "data.csv"


FORMS = {
    "text": lambda _: DATA,
    "pandas": lambda _: DATA.astype({"region": "category"}),
    "polars": lambda _: pl.DataFrame(DATA.to_dict("list")).cast({"region": pl.Categorical}),
    "lists": lambda _: DATA.to_dict("list"),
    "stata": stata,
    "csv": csv,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_estimates_of_linearmodels_under_the_levels_names(form, tmp_path):
    data = FORMS[form](tmp_path)
    params = rp.fit(model_on(data, "C(region)*w" if form == "stata" else "region*w"), data).params
    peer = IV2SLS.from_formula("y ~ 1 + region*w + [x ~ z1]", DATA).fit().params
    ours = params[["y_x", "y_region_North_West", "y_region_South_w"]]
    assert_allclose(ours, peer[["x", "region[T.North West]", "region[T.South]:w"]], rtol=1e-8)


@pytest.mark.parametrize(
    "call", ['base="South"', 'Treatment("South")', 'levels=["South", "East", "North West"]']
)
def test_the_base_level_can_be_chosen(call):
    assert set(model_on(DATA, f"C(region, {call})").names) == {
        "y_x",
        "y_const",
        "y_region_East",
        "y_region_North_West",
    }


def test_a_categoricals_own_order_sets_the_base():
    ordered = DATA.assign(region=pd.Categorical(DATA.region, ["South", "North West", "East"]))
    assert "y_region_South" not in model_on(ordered, "region").names


def test_an_unseen_level_and_an_unknown_base_are_named():
    with pytest.raises(rp.DataError, match="'Mars' is not among the levels"):
        rp.fit(model_on(DATA), DATA.assign(region=np.where(DATA.w > 2, "Mars", DATA.region)))
    with pytest.raises(rp.ModelError, match="Did you mean .?South"):
        model_on(DATA, 'C(region, base="Suoth")')


def test_levels_are_saved_in_format_2(tmp_path):
    model = model_on(DATA, "region")
    model.save(tmp_path / "model.toml")
    assert (tmp_path / "model.toml").read_text().startswith("format = 2\n")
    for path in (tmp_path / "model.toml", SAMPLE):
        assert_allclose(rp.fit(rp.load_model(path), DATA).params, rp.fit(model, DATA).params)
