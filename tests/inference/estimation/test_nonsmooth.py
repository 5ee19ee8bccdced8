from functools import cache

import numpy as np
import pytest
from scipy import stats

import reparam as rp
from tests.support.moments import FREE

pytestmark = pytest.mark.filterwarnings("error::reparam.errors.ReparamWarning")

N = 1000


def median_moments(theta, data):
    below = (data["y"] <= theta[0] + theta[1] * data["x"]) - 0.5
    return [below, below * data["x"], below * data["z"]]


MEDIAN = rp.FunctionModel(median_moments, {"a": (-50, 50), "b": FREE}, smooth=False)


def median_data(seed):
    x, z, u = np.random.default_rng(seed).normal(size=(3, N))
    return {"x": x, "z": z, "y": 1 + 7 * x + u}


@cache
def fitted():
    return rp.fit(MEDIAN, median_data(0))


def profile(b):
    """AR, exactly: the criterion changes only where the intercept passes a residual."""
    data = median_data(0)
    order = np.argsort(data["y"] - b * data["x"])
    z = np.column_stack([np.ones(N), data["x"], data["z"]])[order]
    means = (z.cumsum(axis=0) - z.sum(axis=0) / 2) / N
    least = np.einsum("ij,ij->i", means @ np.linalg.inv(z.T @ z / (4 * N)), means).min()
    return N * least / (1 - least)


@pytest.mark.slow
def test_a_median_regression_has_the_known_standard_errors():
    fit, error = fitted(), np.sqrt(np.pi / 2 / N)
    assert fit.converged
    np.testing.assert_allclose(fit.params, [1, 7], atol=3 * error)
    np.testing.assert_allclose(fit.std_errors, error, rtol=0.25)
    assert fit.j_test().df == 1


@pytest.mark.slow
def test_the_ar_statistic_is_near_the_exact_minimum():
    for b in (6.9, 6.95, 7.0, 7.05, 7.1):
        result = fitted().test("b", b, statistic="ar")
        assert result.df == 2
        assert -1e-6 <= result.statistic - profile(b) < 0.1
    ends = np.ravel(fitted().confidence_set("b", statistic="ar").intervals)
    grid = np.linspace(6.7, 7.3, 601)
    accepted = grid[[profile(b) <= stats.chi2.isf(0.05, 2) for b in grid]]
    np.testing.assert_allclose(ends[[0, -1]], accepted[[0, -1]], atol=0.1 * np.ptp(accepted))


@pytest.mark.slow
def test_standard_tests_run_and_those_that_need_derivatives_are_refused():
    fit = fitted()
    null = fit.params["b"] + 2 * fit.std_errors["b"]
    assert fit.test("b", null, statistic="wald").statistic == pytest.approx(4)
    assert fit.test("b", null).statistic == pytest.approx(4, rel=0.5)
    for options in ({"statistic": "k"}, {"statistic": "clr"}, {"critical_value": "type2"}):
        with pytest.raises(rp.AssumptionError, match='statistic="ar"'):
            fit.test("b", 7, **options)
    with pytest.raises(rp.ReparamError, match="smooth=False"):
        rp.fit(MEDIAN.replace(beta="b"), median_data(0))
    absolute = rp.FunctionModel(
        loglik=lambda t, d: -abs(d["y"] - t[0]), parameters={"a": FREE}, smooth=False
    )
    with pytest.raises(rp.AssumptionError, match="moments="):
        rp.fit(absolute, median_data(0))


def test_constraints_and_a_flat_direction():
    model = rp.FunctionModel(
        lambda t, d: [(d["x"] <= t[0]) - 0.5, (d["x"] <= t[0]) * d["z"]],
        {"a": (-3, 3), "b": (0.2, 1)},
        constraints=["a >= b"],
        smooth=False,
    )
    fit = rp.fit(model, median_data(0))
    assert fit.params["a"] >= fit.params["b"] - 1e-12
    assert fit.params["a"] == pytest.approx(0.2, abs=0.02)


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_the_estimates():
    fits = [rp.fit(MEDIAN, median_data(seed)) for seed in range(200)]
    estimates = np.array([fit.params for fit in fits])
    errors = np.array([fit.std_errors for fit in fits])
    coverage = (np.abs(estimates - [1, 7]) <= 1.96 * errors).mean()
    print("spread", estimates.std(axis=0), "mean error", errors.mean(axis=0), "coverage", coverage)
    np.testing.assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.15)
    assert coverage >= 0.95 - 3 * np.sqrt(0.05 * 0.95 / 400)
