"""Critical values, and the cases in which the theory stops."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import reparam as rp
from tests.support import designs

CHI2 = stats.chi2(1).ppf(0.95)
RULES = ["least-favorable", "type1", "type2", "bonferroni", "bonferroni-joint"]
AT = {"pi3": 0.4}


def test_the_least_favorable_value_is_the_peak_of_a_dense_scan():
    fit = designs.threshold_population()
    scan = [
        np.quantile(fit.limit_distribution("pi3", b, AT, statistic="wald"), 0.95)
        for b in np.arange(2, 6, 0.2)
    ]
    test = fit.test("pi3", 0.4, statistic="wald", critical_value="least-favorable", draws=32768)
    assert test.critical_value == pytest.approx(max(scan), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [r for r in RULES if r != "type1"])
@pytest.mark.parametrize("name", ["pi3", "zeta"])
def test_each_rule_holds_its_size_in_the_limit_and_uses_it(rule, name):
    fit, truth = designs.threshold_population(), designs.THRESHOLD_TRUTH[name]
    options = {"statistic": "wald", "critical_value": rule}
    rates = [
        fit.local_power(name, truth, b, AT, **options)[0]
        for b in (0, 1.3, 2.9, 3.7, 5.1, 6.2, 9, 20)
    ]
    assert 0.04 < max(rates) < 0.056


def test_type1_switches_at_the_root_of_log_n():
    options = {"statistic": "wald", "critical_value": "type1"}
    weak, strong = designs.threshold_population(0.05), designs.threshold_population(0.1)
    assert weak.strength < np.sqrt(np.log(1000)) < strong.strength
    worst = weak.test("pi3", 0.4, statistic="wald", critical_value="least-favorable")
    assert weak.test("pi3", 0.4, **options).critical_value == worst.critical_value
    assert strong.test("pi3", 0.4, **options).critical_value == pytest.approx(CHI2)


def test_a_null_that_fixes_beta_fixes_b():
    fit = designs.threshold_population()
    values = [fit.test("beta", 0, critical_value=rule).critical_value for rule in RULES]
    assert values == [values[0]] * len(RULES)
    assert values[0] == pytest.approx(
        np.quantile(fit.limit_distribution("beta", 0), 0.95), rel=0.02
    )


def test_the_simulation_error_is_the_spread_over_seeds():
    fit = designs.threshold_population(0.1)
    tests = [fit.test("pi2", 0.4, statistic="wald", draws=2048, seed=seed) for seed in range(12)]
    spread = np.std([t.critical_value for t in tests], ddof=1)
    assert 0.5 < np.mean([t.simulation_error for t in tests]) / spread < 2
    assert rp.fit(designs.threshold(), designs.threshold_sample(0.1, 1000, 1), counts="count").test(
        "pi2", 0.4
    ) == rp.fit(designs.threshold(), designs.threshold_sample(0.1, 1000, 1), counts="count").test(
        "pi2", 0.4
    )


def test_local_power_at_large_b_is_noncentral_chi_squared():
    n, b = 10**6, 400
    fit = designs.threshold_population(0, n)
    error = np.sqrt(0.2 * 0.8 / (n / 2))
    power = fit.local_power(
        "zeta", 0.2 + error * np.array([0, 1, 3]), b, AT, critical_value="standard"
    )
    np.testing.assert_allclose(power, stats.ncx2(1, [1e-9, 1, 9]).sf(CHI2), atol=0.01)


def test_a_curved_joint_restriction_is_refused_for_wald_and_served_by_qlr():
    fit = designs.threshold_population(0.1)
    with pytest.raises(rp.AssumptionError, match='statistic="qlr"'):
        fit.test(["pi2", "pi3"], [0.4, 0.4], statistic="wald")
    assert not fit.test(["pi2", "pi3"], [0.4, 0.4]).reject
    strong = fit.limit_distribution(["pi2", "pi3"], 200, AT)
    assert stats.kstest(strong, stats.chi2(2).cdf).statistic < 0.01


@pytest.mark.parametrize("statistic", ["wald", "qlr"])
def test_the_rotation_makes_a_joint_law_free_of_how_it_is_written(statistic):
    fit = designs.threshold_population()
    plain, mixed = (
        fit.limit_distribution(functions, 3, AT, statistic=statistic)
        for functions in (["zeta", "pi3"], ["zeta + pi3", "2*pi3 - zeta"])
    )
    assert stats.ks_2samp(plain, mixed).statistic < 0.01


@pytest.mark.parametrize(
    ("mean", "bounds", "message"),
    [
        ("a + b*exp(-k*x)", {"b": (0, 5), "k": (0.3, 5)}, "edge of its range"),
        ("a + b*exp(-k*x)", {"b": (-5, 5), "k": (0.3, None)}, "unbounded"),
        ("a + b**3*exp(-k*x)", {"b": (-5, 5), "k": (0.3, 5)}, "b has no effect of its own"),
    ],
)
@pytest.mark.filterwarnings("ignore:The type2 critical value may not keep")
def test_where_the_theory_stops(mean, bounds, message):
    model = rp.RegressionModel("y", mean, {"a": (None, None), **bounds}, beta="b")
    fit = rp.fit(model, designs.decay().simulate({"a": 0, "b": 3, "k": 1}, 300))
    for ask in (lambda **named: fit.test("k", 1, **named), partial(fit.confidence_set, "k")):
        with pytest.raises(rp.AssumptionError, match=f'{message}.*statistic="ar"'):
            ask(critical_value="type2")
    assert "calibrated" in fit.test("k", 1, draws=256).method
    assert fit.params["k"] in fit.confidence_set("k", critical_value="standard")
    assert "No robust set" in fit.summary(critical_value="type2")


@pytest.mark.filterwarnings("ignore:The type2 critical value may not keep")
def test_options_that_the_theory_does_not_cover_are_refused():
    data = designs.decay().simulate({"a": 0, "b": 3, "k": 1}, 300)
    with pytest.raises(rp.AssumptionError, match="hessian"):
        rp.fit(designs.decay(), data, covariance="hessian").test("k", 1, critical_value="type2")
    fit = rp.fit(designs.decay(), data)
    with pytest.raises(rp.AssumptionError, match='statistic="wald"'):
        fit.test(["a", "k"], [0, 1], critical_value="type2")
    with pytest.raises(rp.AssumptionError, match="no derivative"):
        fit.test("b**2", 1, statistic="wald")
    assert fit.test("b**2", 1).pvalue == max(fit.test("b", sign).pvalue for sign in (-1, 1))
    with pytest.raises(rp.AssumptionError, match="not smooth"):
        fit.test("k/b", 1, critical_value="type2")
    plain = rp.fit(designs.decay().replace(beta=None), data)
    assert "calibrated" in plain.test("k", 1).method
    with pytest.raises(rp.AssumptionError, match="needs the model's beta"):
        plain.test("k", 1, critical_value="type2")
