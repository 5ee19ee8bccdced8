"""A function's outside values: never stale, never mixed, and not rounded in silence."""

import jax.numpy as jnp
import numpy as np
import pytest

import reparam as rp
from reparam.criterion.families import criterion_for

Y = np.random.default_rng(0).normal(size=200) + 3
BOUNDS = {"m": (-50, 50)}


def test_changed_values_are_read_again_and_an_earlier_fit_keeps_its_own():
    power, shifts = 1, np.zeros(200)

    def moments(theta, data):
        return data["y"] ** power + shifts[: data["y"].shape[0]] - theta[0]

    model = rp.FunctionModel(moments, BOUNDS)
    first, derived = rp.fit(model, {"y": Y}), rp.derive(model)
    shifts[-1] = 200
    assert rp.fit(model, {"y": Y}).params["m"] == pytest.approx(Y.mean() + 1)
    power = 2
    new = rp.fit(rp.FunctionModel(moments, BOUNDS), {"y": Y})
    assert new.params["m"] == pytest.approx((Y**2).mean() + 1)
    assert rp.compile(model).moments([0], {"y": Y}).mean() == pytest.approx((Y**2).mean() + 1)
    assert first.test("m", Y.mean()).statistic == pytest.approx(0, abs=1e-9)
    with pytest.raises(rp.ModelError, match="has changed"):
        rp.fit(derived, {"y": Y})


def test_repeated_fits_of_one_model_share_its_programs():
    column = "y"
    model = rp.FunctionModel(lambda theta, data: data[column] - theta[0], BOUNDS)
    assert rp.fit(model, {"y": Y}).model is model
    column = "x"
    assert rp.fit(model, {"x": -Y}).params["m"] == pytest.approx(-Y.mean())
    misses = criterion_for.cache_info().misses
    rp.fit(model, {"x": Y})
    assert criterion_for.cache_info().misses == misses


def test_a_float32_constant_gets_a_warning():
    shift = jnp.asarray(1e8 + 3.0)
    model = rp.FunctionModel(lambda theta, data: data["y"] - shift - theta[0], BOUNDS)
    with pytest.warns(rp.ReparamWarning, match="float32"):
        rp.fit(model, {"y": Y + 1e8})
