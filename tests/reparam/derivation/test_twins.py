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


@pytest.mark.parametrize("reach", [1.2, 1.5])
def test_a_twin_that_only_ill_conditioned_points_have_is_found(reach):
    model = CORPUS["MA(1)"].build().replace(parameters={"m": (-reach, reach), "v": (0.01, 10)})
    assert rp.derive(model).identification["m"] == "locally identified"


def test_a_twin_can_change_a_combination_of_unidentified_parameters():
    model = rp.RegressionModel("y", "a + (b*c)^2*x", {"a": (-2, 2), "b": (-2, 2), "c": (0.5, 2)})
    rep = rp.derive(model)
    assert rep.is_identified("b*c") and not rep.is_identified("b*c", globally=True)
    assert rep.is_identified("(b*c)^2", globally=True)
    var = rp.derive(rp.LinkModel(["a^2+b^2", "a*c+b*d", "c^2+d^2"], dict.fromkeys("abcd", (-2, 2))))
    assert not var.is_identified("a*d - b*c", globally=True)
    assert var.is_identified("(a*d - b*c)^2", globally=True)


def test_the_printed_twin_names_the_combinations_that_change():
    bounds = {"m": (-3, 3), "v": (0.1, 5), "c": (0.1, 5)}
    rep = rp.derive(rp.LinkModel(["v*c*(1 + m^2)", "v*c*m"], bounds))
    assert "after m -> 1/m, zeta1 -> m**2*zeta1." in str(rep)


def test_an_alias_on_a_long_series_is_a_twin_of_the_model_and_of_its_fit():
    bounds = {"a": (-3, 3), "b": (-3, 3), "w": (0.1, 6.2)}
    model, t = rp.RegressionModel("y", "a*cos(w*t) + b*sin(w*t)", bounds), np.arange(200.0)
    rep = rp.derive(model, data={"t": t})
    assert rep.identification["w"] == "locally identified"
    np.testing.assert_allclose(rep.twins([1, 1, 1]), [[1, -1, 2 * np.pi - 1]])
    y = np.cos(t) + np.sin(t) + np.random.default_rng(0).normal(0, 0.3, 200)
    fit = rp.fit(model, {"t": t, "y": y})
    assert fit.params["w"] + fit.twins["w"].item() == pytest.approx(2 * np.pi)


def test_a_term_that_underflows_on_the_users_rows_gives_no_twin_and_no_doubt():
    bounds = {"a": (None, None), "b": (None, None), "k": (0, 1)}
    model = rp.RegressionModel("y", "a + b*exp(-k*x)", bounds)
    rep = rp.derive(model, data={"x": np.geomspace(175, 97_000, 200)})
    assert set(rep.identification.values()) == {"globally identified"}
    assert rep.sure
