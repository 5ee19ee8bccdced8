import math
from pathlib import Path

import pytest
import sympy as sp

from reparam.errors import ModelError
from reparam.model import kinds
from reparam.model.loading import load_model, read_model
from reparam.model.saving import model_text

SAMPLE = Path(__file__).parents[2] / "samples" / "model-format-1.toml"
ODD = ["pi", "E", "oo", "True", "gamma", "beta", "lambda", "exp", "kind", "constraints", "β"]
ODD += ["log wage", "a.b", "2x", "a`b", 'say "x"', "back\\slash", "two\nlines", "<b>#$", "(", " a"]
x, y, b = sp.symbols("x y b")


def build(kind, name):
    a = sp.Symbol(name)
    common = {"parameters": {a: (0.1, 0.9), b: (-math.inf, math.inf)}, "beta": [b]}
    if kind == "moments":
        moments = [y - sp.pi * sp.E * a - b * x, x * (y - sp.gamma(a) / 3)]
        return kinds.MomentModel(moments, constraints=[a + b <= 2], **common)
    if kind == "link":
        return kinds.LinkModel([a * b, b + 1 / 3], quantities={"a ratio": b / a}, **common)
    if kind == "likelihood":
        loglik = sp.Piecewise((sp.log(a) - b * y, y > 0), (-sp.oo, True))
        return kinds.LikelihoodModel(loglik, data={y: (0, math.inf)}, **common)
    if kind == "regression":
        return kinds.RegressionModel(sp.log(y), b * x**a, **{**common, "beta": {b: 1.5}})
    p = a / (1 + b**2 * x)
    table = {(-1,): p, (0.5,): 1 - p}
    return kinds.DiscreteModel(["an outcome"], table, data={x: "binary"}, **common)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_save_and_load(kind, tmp_path):
    model = build(kind, "a")
    model.save(tmp_path / "m.toml")
    assert load_model(tmp_path / "m.toml") == model


@pytest.mark.parametrize("name", ODD)
def test_odd_names(name):
    column = sp.Symbol(name)
    with_column = kinds.MomentModel([sp.pi * sp.gamma(b) * sp.E - column], {b: (0, 1)})
    for model in [with_column, *(build(kind, name) for kind in kinds.KINDS)]:
        assert read_model(model_text(model), "m") == model


def test_the_sample_is_written_readably():
    model = load_model(SAMPLE)
    text = model_text(model)
    assert text.startswith('format = 1\nkind = "discrete"\n')
    assert "zeta = [0.005, 0.995]" in text
    assert read_model(text, "m") == model


def test_a_model_that_could_not_be_read_back_is_refused():
    moment = b * x
    for _ in range(24):
        moment = sp.Add(sp.Mul(b, moment, evaluate=False), moment, evaluate=False)
    model = kinds.MomentModel([b * x], {b: (0, 1)})
    model._set(moments=(moment,))
    with pytest.raises(ModelError, match="too large for a model file"):
        model_text(model)
