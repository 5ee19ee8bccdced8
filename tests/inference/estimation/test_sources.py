import jax.numpy as jnp
import numpy as np
import pytest

import reparam as rp
from reparam.inference.estimation.sources import affects, sources

FREE = (None, None)
TWO_TERMS = rp.RegressionModel(
    "y",
    "a + b1*exp(-k1*x) + b2*exp(-k2*w)",
    {"a": FREE, "b1": FREE, "k1": (0.2, 3), "b2": FREE, "k2": (0.2, 3)},
)


@pytest.mark.parametrize("beta", [None, "b1", ["b1", "b2"]])
def test_a_strong_block_does_not_hide_a_weak_one(beta):
    rng = np.random.default_rng(0)
    x, w = rng.uniform(0, 3, (2, 400))
    data = {"x": x, "w": w, "y": 8 * np.exp(-x) + rng.normal(size=400)}
    fit = rp.fit(TWO_TERMS.replace(beta=beta), data)
    found = {source.name: source for source in sources(fit._analysis)}
    assert list(found) == (["b1, b2"] if beta == ["b1", "b2"] else []) + ["b1", "b2"]
    assert [s.strength for s in found.values() if s.declared] == ([fit.strength] if beta else [])
    assert (found["b2"].failure, found["b2"].affected) == ({"b2": 0}, ("k2",))
    for name in ("b1", "b2"):
        assert fit.strengths[name] == pytest.approx(abs(fit.params / fit.std_errors)[name])
    assert fit.to_dict()["strengths"] == fit.strengths.to_dict()
    assert "Identification is weak" in str(fit)
    assert "(weak) for the failure at b2 = 0, which affects k2" in str(fit)


def test_a_function_of_affected_parameters_may_be_unaffected():
    model = rp.LinkModel(["a + c", "b", "b*c"], dict.fromkeys("abc", (-5, 5)))
    analysis = rp.fit(model, rp.ReducedForm([1, 0.1, 0.1], 0.01 * np.eye(3), 100))._analysis
    [source] = sources(analysis)
    lost = [affects(source, function, analysis) for function in ("a", "a - c", "a + c", "2*b")]
    assert lost == [True, True, False, False]


def test_the_strength_of_an_instrument_is_the_root_of_its_robust_f():
    z, w, u, v = np.random.default_rng(0).normal(size=(4, 300))
    x = 2 + 0.1 * z + v * (1 + z**2) + u
    fit = rp.fit(rp.models.linear_iv("y", "x", "z", "w"), {"y": u, "x": x, "z": z, "w": w})
    inverse = np.linalg.pinv(first := np.column_stack([z, w, np.ones(300)]))
    error = np.linalg.norm(inverse[0] * (x - first @ inverse @ x))
    assert fit.strengths.to_dict() == {"Jacobian": pytest.approx(abs(inverse[0] @ x) / error)}
    assert sources(fit._analysis)[0].affected == ("y_x", "y_const")


def _tied_to_its_sample(theta, data):
    return data["y"] - theta[0] + jnp.zeros(40)


@pytest.mark.parametrize(
    "model",
    [
        rp.RegressionModel("y", "m", {"m": FREE}),
        rp.MomentModel(["x*(y - m*x)"], {"m": FREE}),
        rp.FunctionModel(moments=_tied_to_its_sample, parameters={"m": FREE}, data={"y": FREE}),
        rp.FunctionModel(
            moments=lambda theta, data: (data["y"] < theta[0]) - 0.5,
            parameters={"m": (-2, 2)},
            smooth=False,
        ),
    ],
    ids=["linear", "its own instrument", "fixed size", "not smooth"],
)
def test_a_model_may_have_no_source(model):
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    strengths = rp.fit(model, {"x": x, "y": y}).strengths
    assert strengths.empty and strengths.dtype == float
