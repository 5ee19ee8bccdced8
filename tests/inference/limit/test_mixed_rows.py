"""Functions with both a part that moves with pi and one that has the rate sqrt(n)."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import reparam as rp
from tests.support import designs

N, STRENGTH, TRUE_T = 400, np.array([1.0, 1.5]), 0.5
MEANS = {"g1": STRENGTH[0] / N**0.5, "g2": STRENGTH[1] / N**0.5, "t": TRUE_T}


def link(theta):
    g1, g2, d, t = theta
    return np.stack([g1, g2, g1 * t, g2 * t, d + 0.5 * g1 * t])


@cache
def exact_fit(d):
    """Linear IV with a third parameter d, and a reduced form that is exactly normal."""
    bounds = {"g1": (-5, 5), "g2": (-5, 5), "d": (-5, 5), "t": (-2, 2)}
    model = rp.LinkModel(["g1", "g2", "g1*t", "g2*t", "d + 0.5*g1*t"], bounds, beta=["g1", "g2"])
    truth = [MEANS["g1"], MEANS["g2"], d, TRUE_T]
    return rp.fit(model, rp.ReducedForm(link(truth), np.eye(5) / N, N))


def direct_simulation(d, count=20_000):
    """Estimates [4, samples] in closed form, and their covariances [samples, 4, 4]."""
    noise = np.random.default_rng(0).normal(size=(5, count)) / N**0.5
    y = link([MEANS["g1"], MEANS["g2"], d, TRUE_T])[:, None] + noise
    first, second = y[:2], y[2:4]
    angle = np.arctan2(2 * (first * second).sum(0), (first**2 - second**2).sum(0)) / 2
    t = np.clip(np.tan(angle), -2, 2)
    g1, g2 = (first + t * second) / (1 + t**2)
    zero, one = 0 * t, 0 * t + 1
    jacobian = np.array(
        [
            [one, zero, zero, zero],
            [zero, one, zero, zero],
            [t, zero, zero, g1],
            [zero, t, zero, g2],
            [t / 2, zero, one, g1 / 2],
        ]
    ).T
    covariance = np.linalg.inv(N * jacobian @ jacobian.swapaxes(1, 2))
    return np.stack([g1, g2, y[4] - g1 * t / 2, t]), covariance


FUNCTIONS = {
    "g1 + d*t": lambda g1, g2, d, t: (g1 + d * t, [1 + 0 * t, 0 * t, t, d]),
    "d + 0.02*t": lambda g1, g2, d, t: (d + 0.02 * t, [0 * t, 0 * t, 1 + 0 * t, 0.02 + 0 * t]),
    "d*exp(t)": lambda g1, g2, d, t: (d * np.exp(t), [0 * t, 0 * t, np.exp(t), d * np.exp(t)]),
}


@pytest.mark.parametrize("d", [0.0, 0.02, -0.04])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_laws_match_a_direct_simulation(name, d):
    estimates, covariance = direct_simulation(d)
    value, slopes = FUNCTIONS[name](*estimates)
    error = np.sqrt(np.einsum("in,nij,jn->n", slopes, covariance, slopes))
    truth = FUNCTIONS[name](MEANS["g1"], MEANS["g2"], d, TRUE_T)[0]
    for statistic, expected in (("estimate", value), ("t", (value - truth) / error)):
        draws = exact_fit(d).limit_distribution(name, STRENGTH, {"t": TRUE_T}, statistic=statistic)
        assert stats.ks_2samp(draws, expected).statistic < 0.015


@pytest.mark.slow
def test_a_negligible_part_in_pi_leaves_the_critical_value_as_it_was():
    fit = rp.fit(designs.box_cox(), designs.box_cox_sample(0.03, 1.5, 500, 0))
    options = {"statistic": "wald", "critical_value": "least-favorable"}
    without = fit.test("z0", -2, **options).critical_value
    assert fit.test("z0 + 1e-6*p", -2, **options).critical_value == pytest.approx(without, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("b", [0.6, 1.2, 3])
def test_robust_wald_holds_its_level_for_functions_that_barely_move(b):
    truth = {"b": b / 500**0.5, "z0": -2, "c": 2, "p": 1.5}
    functions = ["b + 0.0001*p", "b + 0.003*p", "b + 0.03*p", "b + (c - 2)*p/30"]
    tests = {"statistic": "wald", "draws": 512}
    study = rp.monte_carlo(designs.box_cox(), truth, 500, functions, replications=400, tests=tests)
    assert (study.table.failed == 0).all()
    assert (study.table.rejection < 0.075).all()
