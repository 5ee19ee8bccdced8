import pickle

import numpy as np
import pytest
import sympy as sp

import reparam as rp
from tests.support import designs

UNIT = {"p": (0.1, 0.9)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rp.DiscreteModel("y", {1: "p", 0: "0.9 - p"}, UNIT), "do not sum to one"),
        (lambda: rp.DiscreteModel("y", {1: "2*p", 0: "1 - 2*p"}, UNIT), r"outside \[0, 1\]"),
        (lambda: rp.DiscreteModel("y", {"1,0": "p", "0,0": "1 - p"}, UNIT), "one value for each"),
        (lambda: rp.MomentModel("y - p", {"p": (1, 0)}), "reversed"),
        (lambda: rp.MomentModel("y - p", {"p": 1}), "a pair"),
        (lambda: rp.MomentModel("y - p", {**UNIT, "q": (0, 1)}), "q appears nowhere"),
        (lambda: rp.MomentModel("y - p", UNIT, beta="b"), "'b' is not a parameter"),
        (lambda: rp.MomentModel("y - p", UNIT, beta="p"), "outside its bounds"),
        (lambda: rp.MomentModel("y - p", UNIT, constraints="p > 2"), "No point inside the bounds"),
        (lambda: rp.MomentModel("y - p", UNIT, constraints="p + 1"), "an inequality"),
        (lambda: rp.MomentModel([], UNIT), "empty"),
        (lambda: rp.MomentModel(sp.zeta(sp.Symbol("p")), UNIT), "zeta cannot be compiled"),
        (lambda: rp.LinkModel("p*x", UNIT), "'x' is not a parameter"),
        (lambda: rp.RegressionModel("y - p", "p", UNIT), "must not hold a parameter"),
        (lambda: rp.FunctionModel(parameters=UNIT), "one function"),
    ],
)
def test_a_mistake_is_named_when_the_model_is_built(build, message):
    with pytest.raises(rp.ModelError, match=message):
        build()


def test_probabilities_that_depend_on_data_are_checked_on_the_data():
    model = rp.DiscreteModel("y", {1: "p*x", 0: "1 - p*x"}, UNIT)
    with pytest.raises(rp.ReparamError, match=r"outside \[0, 1\].*x = 3"):
        rp.fit(model, {"y": [0, 1, 1, 0], "x": [1, 1, 3, 3]})


def test_a_model_is_an_immutable_value():
    model = designs.threshold().replace(simulator=None)
    with pytest.raises(AttributeError, match="immutable"):
        model.beta = {}
    with pytest.raises(TypeError):
        model.parameters[sp.Symbol("beta")] = (0, 1)
    assert pickle.loads(pickle.dumps(model)) == model != model.replace(beta=None)


def test_symbols_and_names_are_interchangeable_and_beat_built_in_names():
    pi, e, y = sp.symbols("pi E y")
    bounds = {"pi": (0, 9), "E": (0, 9)}
    assert rp.MomentModel([y - pi, y**2 - e], bounds) == rp.MomentModel(
        ["y - pi", "y^2 - E"], bounds
    )
    fit = rp.fit(rp.MomentModel([y - pi, y**2 - e], bounds), {"y": [1.0, 2, 3, 2]})
    np.testing.assert_allclose(fit.params, [2, 4.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], np.eye(3), 10), "2 by 2"),
        (([1, np.nan], np.eye(2), 10), "missing"),
        (([1, 2], [[1, 2], [2, 1]], 10), "positive semidefinite"),
        (([1, 2], [[1, 0.5], [0, 1]], 10), "symmetric"),
        (([1, 2], np.eye(2), 0), "nobs"),
    ],
)
def test_a_bad_reduced_form_is_named(arguments, message):
    with pytest.raises(rp.DataError, match=message):
        rp.ReducedForm(*arguments)


@pytest.mark.slow
def test_a_function_model_gives_the_same_inference_as_its_formula():
    import jax.numpy as jnp

    model = designs.box_cox()

    def moments(theta, data):
        b, z0, c, p = theta
        u = data["y"] - z0 - b * (jnp.abs(data["x1"]) ** p - 1) / p - c * data["x2"]
        return [u, data["z1"] * u, data["z1"] ** 2 * u, data["z2"] * u, data["z3"] * u]

    data = designs.box_cox_sample(0.03, 1.5, 500, 0)
    fits = [
        rp.fit(m, data, weighting="iterated")
        for m in (model, rp.FunctionModel(moments, model.parameters, beta="b"))
    ]
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-6)
    first, second = (fit.test("b", 0.02, statistic="wald") for fit in fits)
    assert (first.statistic, first.critical_value) == pytest.approx(
        (second.statistic, second.critical_value), rel=1e-3
    )
