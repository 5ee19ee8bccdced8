"""`Model.fix`, and parameters without bounds."""

import numpy as np
import pytest
import sympy as sp

import reparam as rp

CURVE = rp.RegressionModel(
    "y",
    "a + b*(x^k - 1)/k",
    {"a": None, "b": None, "k": (-2, 2)},
    beta="b",
    constraints=["a + k <= 5"],
    quantities={"product": "b*k"},
    simulator=lambda truth, n, rng: {name: np.full(n, value) for name, value in truth.items()},
)


def test_a_list_of_names_is_unbounded():
    listed = rp.RegressionModel("y", "a + b*x", ["a", sp.Symbol("b")])
    assert listed == rp.RegressionModel("y", "a + b*x", dict.fromkeys("ab", (None, None)))


def test_the_value_is_written_into_every_part():
    fixed, (a, b, x) = CURVE.fix(k=1), sp.symbols("a b x")
    assert (fixed.names, dict(fixed.beta)) == (("a", "b"), {})
    assert (fixed.mean, fixed.quantities["product"]) == (a + b * (x - 1), b)
    assert fixed.simulate({"a": 0, "b": 2}, 1)["k"] == 1


def test_a_removable_singularity_takes_its_limit():
    point = {"a": 1, "b": 2, "x": 3}
    assert float(CURVE.fix(k=0).mean.subs(point)) == pytest.approx(1 + 2 * np.log(3))


def test_a_parameter_that_then_has_no_effect_goes_too():
    assert CURVE.fix(b=0).names == ("a",)
    assert list(CURVE.fix(a=0).beta) == [sp.Symbol("b")]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"k": 3}, "outside its bounds"),
        ({"c": 1}, "fix"),
        ({"a": 9, "k": 1}, "constraint"),
        ({"a": 0, "b": 0}, "no parameter"),
    ],
)
def test_mistakes_are_named(values, words):
    with pytest.raises(rp.ModelError, match=words):
        CURVE.fix(**values)
