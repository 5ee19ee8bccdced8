"""One small model of each kind and each route of h, with data and a point."""

from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest

import reparam as rp
from tests.support.zoo import engel

SHIPPED = resources.files("reparam.cli")
SLOPE = {"b": (-1, 1), "a": (0.5, 2), "c": (0.5, 2)}


class Case(NamedTuple):
    rep: Any
    data: Any
    theta: list[float]
    options: dict[str, Any] = {}

    @property
    def new(self):
        return self.rep.to_new(self.theta)

    @property
    def by_row(self):
        return "moments" if self.rep.model.is_quadratic else "scores"


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def rows(count=40):
    rng = np.random.default_rng(count)
    x = rng.uniform(0.5, 2, count)
    return {"x": x, "y": 1.5 + 0.4 * x + 0.1 * rng.normal(size=count), "w": rng.random(count)}


def _threshold():
    table = pd.read_csv(SHIPPED / "counts.csv").query("sample == 'fertility_samesex'")
    rep = rp.derive(rp.load_model(SHIPPED / "threshold.toml"))
    return Case(rep, table, [0.1, 0.4, 0.6, 0.45, 0.3], {"counts": "count"})


def _engel():
    rng = np.random.default_rng(0)
    y = rng.uniform(0.5, 3, 200)
    w1 = 0.4 * (0.8 + 0.5 * np.log(0.4 * y)) + 0.02 * rng.normal(size=200)
    w2 = 0.6 * (0.3 + 0.5 * np.log(0.6 * y)) + 0.02 * rng.normal(size=200)
    weighting = np.diag([1.0, 2, 3, 4]) + 0.2
    data = {"y": y, "w1": w1, "w2": w2}
    return Case(rp.derive(engel()), data, [0.3, 0.45, 0.2, 0.6], {"weighting": weighting})


def _root():
    model = rp.LinkModel(["a + c + exp(a*c)/2 + sin(a*c)/4", "b*c", "b"], SLOPE, beta="b")
    return Case(
        rp.derive(model), rp.ReducedForm([4, 0.4, 0.3], np.eye(3) / 50, 99), [0.2, 1.2, 0.9]
    )


def _flow():
    model = rp.RegressionModel("y", "a*c + b*x*c", SLOPE, beta="b")
    return Case(rp.derive(model, method="numeric"), rows(), [0.2, 1.2, 0.9], {"weights": "w"})


def _given():
    loglik = "Piecewise((log(normal_cdf(a*c + b*c*x)), y > 2), (log(normal_cdf(-a*c)), True))"
    model = rp.LikelihoodModel(loglik, SLOPE, beta="b")
    return Case(rp.derive(model, h={"a": "exp(u)/c"}, pi="c"), rows(), [0.2, 1.2, 0.9])


def _function():
    def moments(theta, data):
        y = data["y"]
        error = y[2:] - theta[1] - theta[0] * (y[1:-1] + theta[2] * y[:-2])
        return [error, error * y[1:-1], error * y[:-2]]

    model = rp.FunctionModel(moments, SLOPE, beta="b")
    return Case(rp.derive(model), rows(), [0.2, 1.2, 0.9], {"weights": "w"})


_CASES = {
    "threshold": _threshold,
    "engel": _engel,
    "root": _root,
    "flow": _flow,
    "given": _given,
    "function": _function,
}
WRITTEN = ("threshold", "engel", "root", "given")  # with formulas for h, or for its inverse


@cache
def case(name):
    return _CASES[name]()


@cache
def compiled(name):
    return rp.compile(case(name).rep)


def assert_same(other, name, functions=("criterion", "gradient", "hessian")):
    """`other` gives what the case `name` gives when it is compiled directly."""
    given, expected = case(name), compiled(name)
    close = {"rtol": 1e-10, "atol": 1e-12}
    for function in (*functions, given.by_row):
        options = {} if function == given.by_row else given.options
        found, wanted = (
            getattr(c, function)(given.new, given.data, **options) for c in (other, expected)
        )
        assert np.asarray(found).dtype == np.float64
        np.testing.assert_allclose(found, wanted, **close)
    np.testing.assert_allclose(other.to_original([given.new] * 2), [given.theta] * 2, **close)
    np.testing.assert_allclose(other.to_new(given.theta), given.new, **close)
