"""Limit experiments whose frame stands still, everywhere or at one value of pi."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import reparam as rp
from reparam.inference.hypotheses.options import read_options
from reparam.inference.limit.law import Law

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CHI2 = stats.chi2(1).ppf(0.95)
COMMON = {"a": (None, None), "b": (-1, 1)}
DECAY = rp.RegressionModel("y", "a + c*exp(b*x)", COMMON | {"c": (1, 1000)}, beta="b")
EVEN = rp.RegressionModel("y", "a + b*(x + k^2*z)", COMMON | {"k": (0, 2)}, beta="b")


@cache
def decay(noise=1.0, covariance="robust"):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 500)
    y = 1 + 5 * np.exp(-0.5 * x) + noise * rng.normal(size=500)
    return rp.fit(DECAY, {"x": x, "y": y}, covariance=covariance)


def signs(model=EVEN, **options):
    """Errors of 1 and -1 at each x and z, so that the sandwich is the classical variance."""
    x, z = np.random.default_rng(0).normal(size=(2, 200)).repeat(2, axis=1)
    y = 0.05 * (x + z) + np.resize([1, -1], 400)
    return rp.fit(model, {"x": x, "z": z, "y": y}, **options)


@pytest.mark.parametrize("name", ["a", "b", "c", "b*c"])
@pytest.mark.parametrize(
    ("covariance", "statistic"), [("robust", "qlr"), ("robust", "wald"), ("classical", "wald")]
)
@pytest.mark.filterwarnings("ignore:The type2 critical value may not keep")
def test_a_pi_that_only_rescales_beta_is_refused_without_simulating(
    name, covariance, statistic, monkeypatch
):
    monkeypatch.delattr(Law, "simulate")
    options = read_options(True, statistic=statistic, critical_value="type2")
    tester = decay(covariance=covariance)._testers.tester(name, options)
    with pytest.raises(rp.AssumptionError, match="a change in c has no first-order effect"):
        tester.check()


@pytest.mark.parametrize(("name", "value"), [("a", -1), ("b", 0), ("b", -0.5), ("c", 5)])
def test_the_efficient_qlr_is_then_chi_squared(name, value):
    test = decay(covariance="classical").test(name, value, critical_value="least-favorable")
    assert test.critical_value == pytest.approx(CHI2, rel=0.01)


def test_types_1_and_2_are_then_standard_at_a_high_strength():
    for fit, rule in [(decay(), "type1"), (decay(0.3), "type2")]:
        test = fit.test("a", -1, critical_value=rule)
        assert test.reject and test.simulation_error == 0
        assert test.critical_value == pytest.approx(CHI2)
    with pytest.raises(rp.AssumptionError, match="first-order"):
        decay(0.3).test("a", -1, critical_value="least-favorable")
    with pytest.raises(rp.AssumptionError, match="first-order"):
        decay(0.3).limit_distribution("c", b=2, statistic="estimate")


@pytest.mark.slow
def test_one_such_direction_of_a_vector_pi_is_named():
    bounds = COMMON | {"k": (0.5, 2), "c": (1, 10)}
    fit = signs(rp.RegressionModel("y", "a + c*exp(b*(x + k*z))", bounds, beta="b"))
    with pytest.raises(rp.AssumptionError, match="a change in c has"):
        fit.test("k", 1, critical_value="type2")


@pytest.mark.parametrize("statistic", ["qlr", "wald"])
def test_the_sandwich_is_right_where_the_frame_stops_at_one_node(statistic):
    robust, classical = (
        signs(covariance=covariance).limit_distribution("k", 1, {"k": 1}, statistic=statistic)
        for covariance in ("robust", "classical")
    )
    levels = [0.5, 0.8, 0.95, 0.99]
    assert np.quantile(robust, levels) == pytest.approx(np.quantile(classical, levels), rel=0.03)


def test_a_wald_statistic_that_a_twin_makes_diverge_is_refused():
    fit = signs(EVEN.replace(parameters=COMMON | {"k": (-2, 2)}))
    with pytest.raises(rp.AssumptionError, match="grows without limit"):
        fit.test("k", 1, statistic="wald", critical_value="type2")


@pytest.mark.parametrize("rule", ["least-favorable", "type1", "type2", "bonferroni"])
@pytest.mark.parametrize("factor", [np.nan, 1e150])
def test_a_broken_simulation_gives_no_critical_value(rule, factor, monkeypatch):
    restricted = Law._restricted
    monkeypatch.setattr(Law, "_restricted", lambda *given: restricted(*given) - factor)
    with pytest.raises(rp.AssumptionError, match="broke down"):
        signs().test("k", 1, critical_value=rule, draws=256)
