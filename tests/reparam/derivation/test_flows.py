"""The numerical route, against the symbolic one and against formulas worked out on paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import reparam as rp
from reparam.derivation.derive import derive_on
from reparam.derivation.jacobians import Probe
from tests.support.implicit import traced, two_derivatives
from tests.support.orbits import assert_equivalent, moved_along_curves
from tests.support.shared import structure_model, structures
from tests.support.zoo import CASES, REAL, zoo_model

slow = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["engel", *(pytest.param(n, marks=slow) for n in ("tc_amh", "roy_k3"))]
)
def test_the_same_orbits_as_the_symbolic_route(name):
    model = structure_model(name)
    symbolic, rep = rp.derive(model), rp.derive(model, method="numeric")
    assert (rep.method, rep.pi) == ("numeric", symbolic.pi)
    assert_equivalent(rep, structures()[name]["identified_functions"])
    theta, moved = moved_along_curves(symbolic, 16)
    new = rep.to_new(theta)
    new[:, -rep.d_pi :] = symbolic.to_new(moved)[:, -rep.d_pi :]
    np.testing.assert_allclose(rep.to_original(new), moved, rtol=0, atol=1e-10)
    assert rep.verify(points=32).passed


@slow
@pytest.mark.parametrize(
    "name", ["ces_factor_augmenting", "svar3_heteroskedastic", "tc_clayton", "no_closed_form"]
)
def test_harder_flows(name):
    rep = rp.derive(structure_model(name), method="numeric")
    assert_equivalent(rep, structures()[name]["identified_functions"])
    assert rep.verify().passed


@slow
@pytest.mark.parametrize("name", ["garch", "emax, flat", "probit with a scale", "weibull hazard"])
def test_other_kinds(name):
    assert_equivalent(rp.derive(zoo_model(name), method="numeric"), CASES[name].identified)


def engel_h(new):
    """zeta is (p2, p3) where the curve has p1 = 1/2."""
    b, u, v, p1 = new
    p2 = u / 2 / (1 - p1)
    return np.array([b, p1, p2, (u + v) / 2 / p1 - p2])


@slow
def test_two_derivatives_under_jit_and_vmap():
    rep = rp.derive(structure_model("engel"), method="numeric")
    new = np.array([[0.2, 0.4, -0.7, 0.3], [0, 0, 1, 0.5]])
    found = traced(rep.to_original, new)
    for i, point in enumerate(new):
        expected = two_derivatives(engel_h, point)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours[i], theirs, rtol=1e-10, atol=1e-11)
        np.testing.assert_allclose(rep.chart.dh(expected[0]), expected[1], atol=1e-11)


@slow
@pytest.mark.parametrize("name", ["tc_amh", "roy_k3"])
def test_there_and_back_is_the_identity_to_second_order(name):
    rep = rp.derive(structure_model(name), method="numeric")
    theta = rep.structure.points(2)
    value, first, second = traced(lambda x: rep.to_original(rep.to_new(x)), theta)
    np.testing.assert_allclose(value, theta, rtol=0, atol=1e-10)
    np.testing.assert_allclose(first - np.eye(theta.shape[1]), 0, atol=1e-9)
    np.testing.assert_allclose(second, 0, atol=1e-8)


def garch(theta, data):
    alpha, omega, rho = theta

    def step(variance, y):
        return omega + alpha * y**2 + rho * variance, variance

    variance = jax.lax.scan(step, omega / (1 - rho), data["y"])[1]
    return -(jnp.log(variance) + data["y"] ** 2 / variance) / 2


@pytest.mark.slow
def test_a_function_with_a_filter():
    bounds = {"alpha": (0, 0.5), "omega": (0.1, 2), "rho": (0, 0.9)}
    rep = rp.derive(rp.FunctionModel(loglik=garch, parameters=bounds, beta="alpha"))
    assert (rep.method, rep.zeta, rep.jacobian, rep.null_space) == ("numeric", (None,), None, None)
    assert_equivalent(rep, ["omega/(1 - rho)"])
    assert rep.is_identified("omega/(1 - rho)")
    assert not rep.is_identified("omega")
    assert rep.verify(points=32).passed
    assert "the end of a flow" in rep.report()


def arma(theta, data):
    b, root = theta

    def step(previous, y):
        error = y - (root + b) * previous[0] + root * previous[1]
        return (y, error), error

    errors = jax.lax.scan(step, (0.0, 0.0), data["y"])[1]
    return [errors[2:] * data["y"][1:-1], errors[2:] * data["y"][:-2]]


def test_a_function_that_is_already_free_of_pi():
    model = rp.FunctionModel(arma, {"b": (-0.1, 0.1), "root": (-0.8, 0.8)}, beta="b")
    rep = rp.derive(model)
    assert (rep.rank, [s.name for s in rep.pi]) == (0, ["root"])
    assert rep.to_original(rep.to_new([0.05, 0.3])).tolist() == [0.05, 0.3]
    assert rep.verify(points=16).passed
    assert [p.beta for p in rp.find_beta(model.replace(beta=None))] == [{"b": 0}]


def test_an_identified_function():
    def moments(theta, data):
        return [data["y"] - theta[0], data["y"] ** 2 - theta[1]]

    rep = rp.derive(rp.FunctionModel(moments, {"m": REAL, "v": (0, 9)}))
    assert rep.d_pi == 0
    assert rep.verify(points=8).passed


@slow
def test_a_rare_group_at_the_end_of_the_data_is_used():
    def loglik(theta, data):
        a, c, g = theta
        return -((data["y"] - a * c - data["d"] * c * g) ** 2)

    rows = np.column_stack([np.arange(500) >= 498, np.random.default_rng(0).normal(size=500)])
    model = rp.FunctionModel(loglik=loglik, parameters=dict.fromkeys("acg", (0.5, 2)))
    assert_equivalent(derive_on(Probe(model, rows), None, "numeric"), ["a*c", "c*g"])


def test_a_function_that_is_not_smooth_is_refused():
    model = rp.FunctionModel(arma, {"b": (-1, 1), "root": (-1, 1)}, beta="b", smooth=False)
    with pytest.raises(rp.ModelError, match="smooth=False"):
        rp.derive(model)


@slow
def test_a_curve_that_ends_gives_nan():
    rep = rp.derive(zoo_model("circle"), method="numeric", pi="v")
    assert np.isnan(rep.chart.to_original.evaluate(np.array([0, 0.5, 0.9]))).any()
    np.testing.assert_allclose(rep.to_original([0, 0.5, 0.3]), [0, 0.4, 0.3])
