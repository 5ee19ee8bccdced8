"""The limit experiment against laws that were derived by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import reparam as rp
from tests.support import designs
from tests.support.shared import shared

CHI2 = stats.chi2(1).ppf(0.95)


def check(draws, row, column):
    assert np.quantile(draws, 0.95) == pytest.approx(row[f"{column}_q95"], rel=0.04, abs=0.02)
    assert np.mean(draws <= CHI2) == pytest.approx(row[f"{column}_coverage"], abs=0.01)


@pytest.mark.parametrize("statistic", ["wald", "qlr"])
@pytest.mark.parametrize("name", ["beta", "pi1", "pi2", "pi3"])
def test_threshold_crossing(name, statistic):
    fit = designs.threshold_population()
    column = "qlr_pi" if statistic == "qlr" and name != "beta" else f"{statistic}_{name}"
    for _, row in pd.read_csv(shared("reference/threshold_limit.csv")).iterrows():
        check(
            fit.limit_distribution(name, b=row.b, at={"pi3": 0.4}, statistic=statistic), row, column
        )


@cache
def box_cox_fit():
    data = designs.box_cox_population()
    z = np.column_stack([data["z1"] ** 0, data["z1"], data["z1"] ** 2, data["z2"], data["z3"]])
    weight = np.linalg.inv(z.T @ (data["count"][:, None] * z))
    return rp.fit(designs.box_cox(), data, counts="count", weighting=weight)


@pytest.mark.parametrize("statistic", ["wald", "qlr"])
@pytest.mark.parametrize(("name", "column"), [("b", "beta"), ("p", "pi")])
def test_box_cox(name, column, statistic):
    for _, row in pd.read_csv(shared("reference/box_cox_limit.csv")).iterrows():
        draws = box_cox_fit().limit_distribution(
            name, b=row.b, at={"p": row.pi0}, statistic=statistic
        )
        check(draws, row, f"{statistic}_{column}")


def test_the_standard_wald_test_has_the_size_that_andrews_and_cheng_report():
    size = box_cox_fit().asymptotic_size("b")
    draws = box_cox_fit().limit_distribution("b", size.b, size.at, statistic="wald")
    assert 0.5 < size.coverage <= 0.68  # their 0.68 is for pi0 from 1.5 to 3.5 only
    assert np.mean(draws <= CHI2) == pytest.approx(size.coverage, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("instruments", [1, 3, 8])
def test_linear_iv_against_a_direct_simulation(instruments):
    """With known variance the limit experiment is exact, and its criterion has a closed form."""
    model, n = designs.linear_iv(instruments), 400
    b = np.linspace(1, 2, instruments) / instruments**0.5 * 1.5
    fit = rp.fit(model, model.simulate([*b / n**0.5, 0.5], n))
    rng = np.random.default_rng(0)
    first, second = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], (20_000, instruments)).T
    first, second = first.T + b, second.T + 0.5 * b

    def distance(t):
        return ((second - t * first) ** 2).sum(axis=1) / (1 - 1.6 * t + t * t)

    grid = np.linspace(-3, 3, 601)
    profile = np.array([distance(t) for t in grid])
    for statistic, expected in (
        ("qlr", distance(0.5) - profile.min(axis=0)),
        ("estimate", grid[profile.argmin(axis=0)]),
    ):
        draws = fit.limit_distribution("t", b, {"t": 0.5}, statistic=statistic)
        assert stats.ks_2samp(draws.round(2), expected.round(2)).statistic < 0.015


def test_the_law_of_an_estimator_is_normal_at_large_b():
    fit = designs.threshold_population(0.3, 10**6)
    for name, truth in (("beta", 0.03), ("zeta", 0.2)):
        draws = fit.limit_distribution(name, 30, {"pi3": 0.4}, statistic="estimate")
        assert draws.mean() == pytest.approx(truth, abs=1e-5)
    assert draws.std() == pytest.approx(np.sqrt(0.2 * 0.8 / 5e5), rel=0.01)


@pytest.mark.slow
def test_a_product_with_beta_has_the_law_of_a_finite_sample():
    model, truth = designs.decay(), {"a": 0, "b": 0.5, "k": 2}
    study = rp.monte_carlo(
        model,
        truth,
        1000,
        "b*k",
        replications=400,
        cluster="group",
        tests={"critical_value": "standard"},
    )
    fit = rp.fit(model, model.simulate(truth, 20_000), cluster="group")
    draws = fit.limit_distribution("b*k", 0.5 * 1000**0.5, {"k": 2})
    assert stats.ks_2samp(draws, study.replications.statistic).pvalue > 0.01


def test_the_true_point_can_be_named_by_any_unidentified_parameter():
    fit = designs.threshold_population()
    draws = [
        fit.limit_distribution("pi3", 2, at, statistic="wald", draws=1000)
        for at in ({"pi3": 0.4}, {"pi2": 0.4})
    ]
    np.testing.assert_allclose(*draws, rtol=1e-4, atol=1e-8)
    assert draws[0].shape == (1000,)
    with pytest.raises(rp.ReparamError, match="nearest has pi2"):
        fit.limit_distribution("pi3", 2, {"pi2": 0.95})
    with pytest.raises(rp.ReparamError, match="zeta is identified"):
        fit.limit_distribution("pi3", 2, {"zeta": 0.3})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pi2", "beta"])
def test_the_numerical_route_gives_the_same_inference(name):
    table = designs.threshold_sample(0.1, 1000, 0)
    fits = [
        rp.fit(rp.derive(designs.threshold(), method=m), table, counts="count")
        for m in ("symbolic", "numeric")
    ]
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-6)
    values = [
        fit.test(name, 0.1 if name == "beta" else 0.4, statistic="wald").critical_value
        for fit in fits
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-3)
