"""A name means what its writer meant: a column beside pi and E, a range beside assumptions."""

import pickle

import numpy as np
import pytest
import sympy as sp

import reparam as rp
from reparam.model.loading import read_model
from reparam.model.saving import model_text

FREE = dict.fromkeys("ab", (None, None))
_RNG = np.random.default_rng(0)
U = _RNG.uniform(3, 9, 60)
V = 6 - 0.5 * U + 0.2 * _RNG.normal(size=60)


def in_file(*lines):
    bounds = "[parameters]\na = [-inf, inf]\nb = [-inf, inf]"
    return read_model("\n".join([*lines[:-1], bounds, lines[-1]]), "file")


@pytest.mark.parametrize("name", ["pi", "E", "EulerGamma", "oo", "I", "gamma", "S", "lambda"])
def test_an_outcome_is_a_column_whatever_its_name(name):
    model = rp.RegressionModel(f"log({name})", "a + b*u", FREE)
    assert model.outcome == sp.log(sp.Symbol(name))
    written = in_file('kind = "regression"', f'outcome = "log({name})"', 'mean = "a + b*u"', "")
    assert written == model
    assert rp.models.linear_iv("y", covariates=f"I({name}^2)").columns.count(name) == 1


def test_inflation_is_regressed():
    fit = rp.fit(rp.RegressionModel("pi", "a + b*u", FREE), {"pi": V, "u": U})
    np.testing.assert_allclose(fit.params[::-1], np.polyfit(U, V, 1))
    with pytest.raises(rp.ModelError, match="pi is a column"):
        fit.test("b*pi", 0)


@pytest.mark.parametrize(
    "model",
    [
        rp.RegressionModel("y", "a + b*pi", FREE),
        rp.RegressionModel("y", "a + b*log(E)", FREE),  # sympy keeps no trace of this E
        rp.RegressionModel("y", "a + b*u", FREE, quantities={"q": "b*pi"}),
        rp.MomentModel(["y - a - b*pi", "`pi`*(y - a - b*pi)"], FREE),
        rp.LikelihoodModel("-(E - a - b*u)^2", FREE),
        rp.DiscreteModel("y", {1: "logistic(a + b*E)", 0: "1 - logistic(a + b*E)"}, FREE),
        in_file('kind = "likelihood"', 'loglik = "-r^2"', '[define]\nr = "pi - a - b*u"'),
    ],
)
def test_a_clash_is_named_in_every_kind(model):
    data = {"y": 1.0 * (V > 3), "u": U, "pi": V, "E": V}
    for same in (model, model.replace(beta=None), pickle.loads(pickle.dumps(model))):
        with pytest.raises(rp.DataError, match="built-in number.*backticks"):
            rp.fit(same, data)


def test_each_remedy_works():
    clashing = rp.RegressionModel("y", "a + b*pi", FREE)
    both = rp.RegressionModel("y", "a + b*`pi`*acos(-1)", FREE)
    for model, factor in [
        (clashing.replace(mean="a + b*`pi`"), 1),
        (rp.RegressionModel("y", "a + b*pi", FREE, data={"pi": (0, 9)}), 1),
        (read_model(model_text(both), "file"), np.pi),
    ]:
        slope = rp.fit(model, {"y": V, "pi": U}).params["b"]
        assert slope * factor == pytest.approx(np.polyfit(U, V, 1)[0])


def test_bounds_beat_assumptions():
    b, x = sp.symbols("b x", positive=True)
    plain_b, plain_x = sp.symbols("b x")
    mean = sp.Symbol("a") + abs(plain_b) * abs(plain_x)
    bounds = {"a": (-5, 5), b: (-5, 5)}
    model = rp.RegressionModel("y", "a + abs(b)*abs(x)", bounds, data={x: (-5, 5)})
    assert model.mean == mean
    assert model.function_of_parameters("abs(b)") == abs(plain_b)
    assert rp.MomentModel([x - b, "a + abs(b)*abs(x)"], bounds).moments[1] == mean


@pytest.mark.parametrize(
    ("assumed", "ends", "kept"),
    [
        ({"positive": True}, (0, None), True),
        ({"real": True}, (None, None), True),
        ({"negative": True}, (-2, -1), True),
        ({"nonzero": True}, (-1, 1), False),
        ({"integer": True}, (1, 5), False),
    ],
)
def test_a_symbol_that_agrees_with_its_bounds_is_kept(assumed, ends, kept):
    b = sp.Symbol("b", **assumed)
    assert (b in rp.RegressionModel("y", b, {b: ends}).parameters) == kept


def test_a_column_that_may_be_zero_is_not_positive():
    x = sp.Symbol("x", positive=True)
    model = rp.RegressionModel("y", "a + b*(x > 0)", FREE, data={x: (0, 9)})
    assert model.columns == ("x", "y")


def test_a_number_too_long_to_print_is_refused():
    with pytest.raises(rp.ModelError, match="too large"):
        read_model("format = 0x" + "f" * 5000, "file")
