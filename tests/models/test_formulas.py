"""Formulas against formulaic's own model matrices, and the refusals of the model functions."""

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest

import reparam as rp
from reparam import models
from reparam.models.formulas import excluded_terms, read_terms
from reparam.models.sampling import evaluate
from reparam.parser.expressions import parse

_RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "a": _RNG.normal(size=60),
        "E": _RNG.normal(size=60),
        "hours worked": _RNG.uniform(1, 2, 60),
        "region": _RNG.choice([1, 2, 5], 60),
        "kind": pd.Categorical(_RNG.choice([0, 1], 60)),
    }
)


@pytest.mark.parametrize(
    "formula",
    [
        "a + I(a**2) + I(E/2)",
        "a*E - 1",
        "(a + E + `hours worked`)**2",
        "np.log(`hours worked`) + {a*E} + I(a > 0)",
        "a + C(region)",
        "0 + C(region)",
        "C(region, levels=[5, 1, 2])",
        "C(region)*a + kind",
        "C(region):a",
        "C(region):kind",
    ],
)
def test_terms_are_the_columns_of_formulaics_matrix(formula):
    terms = read_terms(formula, "covariates", FRAME)
    columns = {name: FRAME[name].to_numpy(float) for name in FRAME}
    ours = np.column_stack([np.broadcast_to(evaluate(t, columns), 60) for t in terms.values()])
    np.testing.assert_allclose(ours, formulaic.model_matrix(formula, FRAME).to_numpy(float))


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("I((age-40)^2) + I((age/10)^2)", ["(age - 40)^2", "(age/10)^2"]),
        ("I(x^(1/2)) + log((x+1)^2) + {(x-1)^3}", ["sqrt(x)", "log((x + 1)^2)", "(x - 1)^3"]),
        ("x + x^2 + x**3 + x^-1", ["x", "x^2", "x^3", "1/x"]),
        ("(age - 40)^2 + log(x)^2 + `a^b`^2", ["(age - 40)^2", "log(x)^2", "`a^b`^2"]),
        ("(x + z)^2", ["x", "z", "x*z"]),
        ("(x + x^2):z", ["x*z", "x^2*z"]),
        ("I(`w`*`wage`) + `w`", ["w*wage", "w"]),
    ],
)
def test_powers_and_quoted_names(formula, terms):
    expected = [parse(term, {}, "term").value for term in ["1", *terms]]
    assert list(read_terms(formula, "covariates").values()) == expected


@pytest.mark.parametrize(
    ("data", "dummies"),
    [
        (pd.DataFrame({"g": pd.Categorical([1, 2, 3], [3, 4, 1, 2])}), ["g_1", "g_2"]),
        ({"g": pd.Categorical([1, 2, 3])}, ["g_2", "g_3"]),
        (pl.DataFrame({"g": pl.Series(list("213"), dtype=pl.Categorical)}), ["g_2", "g_3"]),
        (pl.LazyFrame({"g": pl.Series(list("123"), dtype=pl.Enum(list("231")))}), ["g_3", "g_1"]),
    ],
)
def test_a_categorical_column_leaves_out_its_first_level(data, dummies):
    assert list(read_terms("g", "covariates", data)) == ["const", *dummies]


def test_names_can_be_typed():
    model = models.linear_iv(
        "log(wage)",
        covariates="I(a**2) + C(region) + np.log(`hours worked`) + a:E + I(a >= 0)",
        data=FRAME,
    )
    terms = "x const a_2 region_2 region_5 log_hours_worked a_ge_0 a_E"
    assert model.names == tuple(f"log_wage_{term}" for term in terms.split())


def test_a_list_holds_plain_column_names():
    assert list(read_terms(["hours worked", "a"], "covariates")) == ["const", "hours_worked", "a"]


def test_instruments_do_not_repeat_the_covariates_dummies():
    assert len(excluded_terms("C(region):kind", "instruments", "kind", FRAME)) == 4


def test_a_formula_model_is_simulated_saved_and_fitted_on_raw_columns(tmp_path):
    model = models.linear_iv("log(y)", covariates="log(w) + C(g, levels=[1, 2, 3])")
    truth = dict(zip(model.names, [0.5, 1.0, -0.5, 0.3, 0.6], strict=True))
    model.save(tmp_path / "model.toml")
    fit = rp.fit(rp.load_model(tmp_path / "model.toml"), model.simulate(truth, 5000))
    assert (np.abs(fit.params - pd.Series(truth)) < 4 * fit.std_errors).all()


def test_bounds_are_overridden_by_name():
    model = models.box_cox(bounds={"power": (-1, 2)})
    assert dict(zip(model.names, model.parameters.values(), strict=True))["power"] == (-1, 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.emax(covariates="C(region)"), "Pass data="),
        (lambda: models.emax(covariates="C(region, contr.sum)"), "not supported"),
        (lambda: models.emax(covariates="bs(a, df=4)"), "made a column first"),
        (lambda: models.emax(covariates="y ~ a"), "right-hand side"),
        (lambda: models.emax(covariates="a +* ("), "cannot read"),
        (lambda: models.emax(covariates=3), "list of columns"),
        (lambda: models.emax(covariates="a_2 + I(a**2)"), "both be named"),
        (lambda: models.emax(covariates="ed50"), "name of a parameter"),
        (lambda: models.emax(bounds={"ed5": (0, 1)}), "Did you mean 'ed50'"),
        (lambda: models.roy(covariates="C(s)", data={"s": ["a", "a"]}), "needs 2 to 500 levels"),
        (lambda: models.sample_selection(covariates="z"), "not among them"),
        (lambda: models.bivariate_probit(covariates="z"), "at least one term"),
        (lambda: models.box_cox(instruments="z"), "at least 2"),
        (lambda: models.nonlinear_regression(term="x**k"), "bounds of the term"),
        (lambda: models.linear_iv(signs={"w": "+"}), "not a regressor"),
        (lambda: models.one_factor(["a", "b"]), "three or more"),
        (lambda: models.arma11(bounds={"phi": (0, 1)}), "strictly between"),
        (lambda: models.long_run_risks(["dc"]), "five series"),
        (lambda: models.random_coefficients_logit(nodes=1), "whole number"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(rp.ModelError, match=message):
        build()
