"""What a `Fit` is made of, and that it survives a pickle or a copy."""

import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import reparam as rp
from reparam.data.sample import read_sample
from tests.support import designs

FREE = (None, None)


def _fits():
    decay = designs.decay()
    yield "regression", rp.fit(decay, decay.simulate({"a": 0, "b": 1, "k": 2}, 300)), "k"
    table = designs.counts("fertility_afam_samesex")
    yield "discrete", rp.fit(designs.threshold(), table, counts="count"), "pi2"
    iv = rp.models.linear_iv()
    data = iv.simulate(dict.fromkeys(iv.names, 0.5), 200)
    yield "updated weights", rp.fit(iv, data, weighting="cue"), "y_x"
    function = rp.FunctionModel(lambda t, d: d["y"] - t[0] * d["x"], {"m": FREE})
    yield "function", rp.fit(function, data), "m"


@pytest.fixture(scope="module")
def fits():
    return {name: (fit, parameter) for name, fit, parameter in _fits()}


@pytest.mark.parametrize("name", ["regression", "discrete", "updated weights", "function"])
def test_a_fit_pickles_and_copies_after_it_was_used(fits, name):
    fit, parameter = fits[name]
    value = 0.9 * fit.params[parameter]
    expected = fit.test(parameter, value, draws=256).to_dict()
    for other in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit), copy.copy(fit)):
        assert other.to_dict() == fit.to_dict()
        assert other.test(parameter, value, draws=256).to_dict() == expected


@pytest.mark.slow
@pytest.mark.parametrize("method", ["symbolic", "numeric"])
def test_a_reparameterization_pickles_and_copies_after_it_was_used(method):
    model = rp.LinkModel(["b", "u*v", "b*u"], {"b": (-1, 1), "u": (1, 2), "v": (1, 2)}, beta="b")
    rep, theta = rp.derive(model, method=method), np.array([0.3, 1.2, 1.7])
    new = rep.to_new(theta)
    assert rep.verify(20).passed
    for other in (pickle.loads(pickle.dumps(rep)), copy.deepcopy(rep)):
        assert other.to_dict() == rep.to_dict()
        np.testing.assert_allclose(other.to_original(new), theta, rtol=1e-7)
        assert other.is_identified("u*v")


def test_an_estimate_holds_only_plain_arrays(fits):
    def leaves(value):
        if dataclasses.is_dataclass(value):
            value = tuple(vars(value).values())
        return [x for part in value for x in leaves(part)] if isinstance(value, tuple) else [value]

    for fit, _ in fits.values():
        kinds = {type(leaf) for leaf in leaves(fit._testers.analysis.estimate)}
        assert kinds <= {np.ndarray, bool, type(None)}


def test_the_transformed_estimates_minimize_the_transformed_criterion():
    bounds = {"a": FREE, "c": FREE, "b": (-5, 5), "k": (0.3, 4)}
    model = rp.RegressionModel("y", "a + c*k*x + b*exp(-k*x)", bounds, beta="b")
    x = np.linspace(0, 4, 300)
    data = {"x": x, "y": x + 3 * np.exp(-2 * x) + np.random.default_rng(0).normal(0, 0.3, 300)}
    fit, compiled = rp.fit(model, data), rp.compile(model)
    table = fit.transformed
    assert tuple(table.index) == compiled.coordinates
    least = optimize.minimize(
        compiled.criterion, 1.1 * table["estimate"], (data,), jac=compiled.gradient, tol=1e-10
    )
    np.testing.assert_allclose(table["estimate"], least.x, rtol=1e-5)
    product = fit.summary("c*k", critical_value="standard").rows[0]
    zeta = table[np.isclose(table["estimate"], product.estimate)]
    assert zeta["std_error"].tolist() == pytest.approx([product.std_error])


def test_a_sample_leads_back_to_the_users_rows():
    frame = pd.DataFrame(
        {"x": [3, 1, np.nan, 3, 2, 5], "y": [1, 2, 3, 1, 0, 4], "w": [1, 1, 1, 2, 0, 1]},
        index=list("uvwxyz"),
    )
    model = rp.RegressionModel("y", "b*x", {"b": FREE})
    sample = read_sample(model, frame, weights="w")
    assert len(sample.mass) == 3
    expected = frame[["x", "y"]].where(frame["x"].notna() & (frame["w"] > 0)).T
    np.testing.assert_array_equal(sample.on_given_rows(sample.table), expected)
    assert sample.index.equals(frame.index)
