"""Models that solve a differential equation, with either mode of derivative."""

import diffrax as dx
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import reparam as rp

TIMES = np.linspace(0.25, 4, 40)


def by_odeint(k, start, times):
    return odeint(lambda x, t, k: -k * x, start, jnp.append(0.0, times), k)[1:]


def by_diffrax(k, start, times, **options):
    term, control = dx.ODETerm(lambda t, x, k: -k * x), dx.PIDController(1e-9, 1e-9)
    options |= {"saveat": dx.SaveAt(ts=times), "stepsize_controller": control}
    return dx.diffeqsolve(term, dx.Tsit5(), 0, 4, 0.1, start, k, **options).ys


SOLVERS = {
    "odeint": by_odeint,
    "diffrax": by_diffrax,
    "diffrax forward": lambda *given: by_diffrax(*given, adjoint=dx.ForwardMode()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_an_ode_gives_the_fit_and_the_set_of_its_closed_form(name):
    def loglik(theta, data):
        return -(((data["y"] - SOLVERS[name](*theta, data["t"])) / 0.1) ** 2) / 2

    bounds = {"k": (0.1, 3), "x0": (0.1, 5)}
    data = {"t": TIMES, "y": 2 * np.exp(-TIMES) + np.random.default_rng(0).normal(0, 0.1, 40)}
    model = rp.FunctionModel(loglik=loglik, parameters=bounds)
    closed = rp.LikelihoodModel("-((y - x0*exp(-k*t))/0.1)^2/2", bounds)
    assert rp.derive(model, data=data).d_pi == 0
    ours, theirs = rp.fit(model, data), rp.fit(closed, data)
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-5)
    np.testing.assert_allclose(ours.std_errors, theirs.std_errors, rtol=1e-4)
    for rule in ("standard", "calibrated"):
        found, wanted = (f.confidence_set("k", critical_value=rule) for f in (ours, theirs))
        np.testing.assert_allclose(found.intervals, wanted.intervals, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_a_solvers_error_is_no_identification(tolerance):
    def moments(theta, data):
        a, b, start, p = theta
        times = np.linspace(0, 6, 9)
        size = odeint(
            lambda v, t: v * (a - b * jnp.log(v)), start, times, rtol=tolerance, atol=tolerance
        )
        return [data[f"y{j}"] - size[j] ** p for j in range(1, 9)]

    bounds = {"a": (0.5, 2), "b": (0.2, 1), "start": (0.1, 0.5), "p": (0.5, 1.5)}
    rep = rp.derive(rp.FunctionModel(moments, bounds))
    assert rep.rank == 3 or not rep.sure
    assert len(rep.singular_values) == 4 and "singular value" in str(rep)


@pytest.mark.slow
def test_rows_at_which_the_solution_has_decayed_do_not_make_the_rank_unsure():
    def loglik(theta, data):
        ka, ke, volume = theta

        def rates(x, t):
            return jnp.array([-ka * x[0], ka * x[0] - ke * x[1]])

        amount = odeint(rates, jnp.array([1.0, 0]), jnp.append(0.0, data["t"]))[1:, 1]
        return -((data["y"] - amount / volume) ** 2)

    model = rp.FunctionModel(loglik=loglik, parameters=dict.fromkeys(["ka", "ke", "v"], (0.1, 4)))
    t = np.linspace(0.25, 6, 16)
    rep = rp.derive(model, data={"t": t, "y": np.exp(-0.5 * t) - np.exp(-2 * t)})
    assert rep.rank == 3 and rep.sure
