"""Distant equivalent points, in derivations, in h, and in fits and their sets."""

import numpy as np
import pytest
import sympy as sp

import reparam as rp
from tests.support.corpus import CORPUS


def test_the_twin_of_a_moving_average_is_its_reciprocal():
    rep = rp.derive(CORPUS["MA(1)"].build())
    np.testing.assert_allclose(rep.twins({"m": 0.5, "v": 4}), [[2, 1]])
    assert rep.is_identified("m") and not rep.is_identified("m", globally=True)
    assert rep.is_identified("v*m", globally=True)
    assert "m -> 1/m" in str(rep)


def test_bounds_that_exclude_the_twin_make_it_global():
    model = CORPUS["MA(1)"].build().replace(parameters={"m": (-1, 1), "v": (0.01, 10)})
    assert set(rp.derive(model).identification.values()) == {"globally identified"}


def test_a_fit_and_its_set_hold_the_flip_flop_twin():
    model, t = CORPUS["an oral dose"].build(), np.linspace(0.2, 5, 60)
    y = 2 / 1.5 * (np.exp(-0.5 * t) - np.exp(-2 * t)) / 4
    fit = rp.fit(model, {"t": t, "y": y + np.random.default_rng(0).normal(0, 0.003, 60)})
    ka, ke, v = fit.params
    np.testing.assert_allclose(fit.twins, [[ke, ka, v * ke / ka]], rtol=1e-5)
    found = fit.confidence_set("v", critical_value="standard")
    assert v in found and v * ke / ka in found and (v + v * ke / ka) / 2 not in found
    assert "ka, ke, v are not unique" in " ".join(str(fit).split())


def test_a_fit_without_twins_has_none():
    model = rp.RegressionModel("y", "a*b*x", {"a": (1, 3), "b": (1, 3)})
    x = np.linspace(1, 2, 30)
    assert rp.fit(model, {"x": x, "y": 3 * x + np.sin(30 * x)}).twins.empty


def test_h_follows_the_branch_that_it_is_given():
    rep = rp.derive(CORPUS["a structural VAR"].build())
    assert "only local" in " ".join(str(rep).split())
    theta = np.random.default_rng(0).uniform(-2, 2, (6, 4))
    np.testing.assert_allclose(rep.to_original(rep.to_new(theta), near=theta), theta, atol=1e-7)
    first, second = (t.reshape(6, 2, 2) for t in (theta, rep.to_original(rep.to_new(theta))))
    assert first @ first.swapaxes(1, 2) == pytest.approx(second @ second.swapaxes(1, 2))


@pytest.mark.parametrize(
    ("moments", "verdict"),
    [
        (["(y - t*x)^2 - 1"], "locally identified"),
        ([f"{z}*(y - r*y1 - t*(x - r*x1))" for z in ("x1", "y1")], "locally identified"),
        ([f"{z}*(y - exp(r + t*x))" for z in ("1", "x")], "globally identified"),
        ([f"{z}*(y - r - t*x)" for z in ("1", "z")], "globally identified"),
    ],
)
def test_a_second_root_of_the_mean_moments_makes_them_only_local(moments, verdict):
    bounds = {name: (-2, 2) for name in "tr" if f"{name}*" in moments[0] or len(moments) > 1}
    assert rp.derive(rp.MomentModel(moments, bounds)).identification["t"] == verdict


def test_a_swap_is_found_where_the_bounds_overlap_only_a_little():
    bounds = {"A": (0, 10), "B": (0, 10), "a": (0, 3), "b": (2, 10)}
    rep = rp.derive(rp.RegressionModel("y", "A*exp(-a*t) + B*exp(-b*t)", bounds))
    assert set(rep.identification.values()) == {"locally identified"}


def test_points_at_which_the_model_has_all_but_vanished_are_no_twins():
    bounds = {"K": (0, 1000), "r": (0, 1), "t0": (1700, 2100)}
    rep = rp.derive(rp.RegressionModel("y", "K/(1 + exp(-r*(t - t0)))", bounds))
    assert "locally identified" not in rep.identification.values()


@pytest.mark.slow
def test_the_error_of_a_quadrature_is_no_identification():
    a, b, s, x, y, u = sp.symbols("a b s x y u")
    mean = sp.Integral(rp.normal_cdf(a + b * x + s * u) * rp.normal_pdf(u), (u, -sp.oo, sp.oo))
    rep = rp.derive(rp.RegressionModel(y, mean, {a: (-2, 2), b: (-2, 2), s: (0.1, 2)}))
    assert rep.rank == 2
    assert rep.is_identified(b / sp.sqrt(1 + s**2))
