"""The time-series simulators, against the equations that they must satisfy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, stats

import reparam as rp
from reparam import models
from reparam.models import long_run_economy
from tests.support.catalogue import CATALOGUE

RISKS = CATALOGUE["long_run_risks"]


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_the_arma_likelihood_is_the_joint_normal_density():
    phi, theta, y = 0.7, -0.3, np.random.default_rng(0).normal(size=12)
    response = signal.lfilter([1, theta], [1, -phi], np.eye(300)[0])
    autocovariances = [4 * response[k:] @ response[: 300 - k] for k in range(12)]
    joint = stats.multivariate_normal(np.ones(12), linalg.toeplitz(autocovariances))
    rows = models.arma11().loglik(np.array([phi + theta, theta, 1, 2]), {"y": y})
    assert rows.sum() == pytest.approx(joint.logpdf(y), abs=1e-10)


@pytest.mark.parametrize("process", ["full-rank", "near-rank-failure", "rank-failure"])
@pytest.mark.parametrize("economy", ["gaussian", "tauchen"])
def test_simulated_returns_meet_the_euler_equation(process, economy):
    model = models.consumption_capm(process=process, economy=economy)
    sample = model.simulate({"delta": 0.97, "gamma": 1.3}, 200_000)
    assert np.array_equal(sample["r_lag"][1:], sample["r"][:-1])
    error = 0.97 * sample["r"] * sample["g"] ** -1.3 - 1
    for z in (1, sample["r_lag"] - 1, sample["g_lag"] - 1):
        assert abs(stats.ttest_1samp(z * error, 0).statistic) < 4


def test_tauchens_chain_has_four_equally_spaced_rates_of_growth():
    model = models.consumption_capm(process="rank-failure", economy="tauchen")
    sample = model.simulate({"delta": 0.97, "gamma": 1.3}, 20_000)
    rates, counts = np.unique(np.log(sample["g"]), return_counts=True)
    assert_allclose(rates, 0.018 + 0.0012**0.5 * np.array([-3, -1, 1, 3]))
    cells = np.diff(stats.norm.cdf([-np.inf, -2, 0, 2, np.inf]))
    assert stats.chisquare(counts, 20_000 * cells).pvalue > 1e-3


def test_infinite_prices_are_refused():
    with pytest.raises(rp.ModelError, match="infinite"):
        models.consumption_capm(economy="tauchen").simulate({"delta": 1.1, "gamma": 1.3}, 10)
    with pytest.raises(rp.ModelError, match="infinite"):
        models.consumption_capm().simulate({"delta": 1.1, "gamma": 1.3}, 10)
    with pytest.raises(rp.ModelError, match="infinite"):
        RISKS.model.simulate(RISKS.truth | {"delta": 1.1}, 10)


@pytest.mark.parametrize("length", [7, 32, 33, 1100])
def test_the_blocked_recursion_is_an_autoregression(length):
    shocks = np.random.default_rng(0).normal(size=(2, length))
    ours = jax.jit(long_run_economy._filter)(0.98, shocks)
    assert_allclose(ours, signal.lfilter([1], [1, -0.98], shocks), atol=1e-12)


def test_long_run_prices_meet_the_epstein_zin_euler_equations():
    """The discount factor is written here in its usual form, which the model's code avoids."""
    rho, phi_e, sigma, nu, sigma_w, mu, mu_d, phi, phi_d, delta, gamma, inverse = (
        RISKS.truth.values()
    )
    theta, solved = (1 - gamma) / (1 - inverse), jax.jit(long_run_economy.prices)
    ratio, safe = np.array(solved(np.array(list(RISKS.truth.values()))))

    def errors(wealth, x, excess):
        """Each variable is a vector of its conditional mean and its loadings on four shocks."""
        one, e, w, eta, u = np.eye(5)
        s = np.sqrt(sigma**2 + excess)
        state = np.array([one, rho * x * one + phi_e * s * e, nu * excess * one + sigma_w * w])
        growth, dividends = (mu + x) * one + s * eta, (mu_d + phi * x) * one + phi_d * s * u

        def gain(z):
            slope = 1 / (1 + np.exp(-z[0]))
            return slope * z @ state + (np.logaddexp(0, z[0]) - slope * z[0] - z @ now) * one

        now = np.array([1, x, excess])
        on_wealth = gain(wealth) + growth
        m = theta * (np.log(delta) * one - inverse * growth) + (theta - 1) * on_wealth
        returns = on_wealth, gain(ratio) + dividends, safe @ now * one
        return [(m + r)[0] + (m + r)[1:] @ (m + r)[1:] / 2 for r in returns]

    states = [(0, 0), (1e-3, 0), (0, 1e-5)]
    wealth = optimize.fsolve(
        lambda z: [errors(z, *s)[0] for s in states], [6, 15, -400], xtol=1e-12
    )
    assert_allclose([errors(wealth, *state) for state in states], 0, atol=1e-11)


def test_long_run_prices_are_continuous_at_a_unit_elasticity():
    points = [list((RISKS.truth | {"inverse_ies": v}).values()) for v in (1.0, 1 + 1e-8)]
    at, near = (jax.jit(long_run_economy.prices)(np.array(point)) for point in points)
    assert_allclose(at, near, rtol=1e-6)


@pytest.mark.slow
def test_long_run_risks_is_recovered_whole_from_data_that_share_its_shocks():
    model = models.long_run_risks(simulations=1, seed=0)
    start = {name: value * 0.999 for name, value in RISKS.truth.items()} | {"gamma": 9, "phi": 2.5}
    sample = model.simulate(RISKS.truth, 271, seed=0)
    fit = rp.fit(model, sample, hac=True, start=start, search="local")
    assert_allclose(fit.params, list(RISKS.truth.values()), rtol=1e-3)
