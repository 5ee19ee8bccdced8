"""Sets whose ends are solved for must be those of a scan, and the rest must get a scan."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import reparam as rp
from reparam.inference.hypotheses.direct import solved_ends
from reparam.inference.hypotheses.inversion import invert
from reparam.inference.hypotheses.options import read_options

BOUNDS = {"a": (None, None), "b": (None, None), "k": (0.05, 8)}
DECAY = rp.RegressionModel("y", "a + b*exp(-k*x)", BOUNDS)
PAIR = rp.LinkModel(["a", "b"], {"a": (None, None), "b": (None, None)})
CHI_SQUARED = stats.chi2.ppf(0.95, 1)


def decay(b, seed=0, n=200, **options):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 4, n)
    return rp.fit(DECAY, {"x": x, "y": 1 + b * np.exp(-x) + 0.3 * rng.normal(size=n)}, **options)


def pair(a, b):
    return rp.fit(PAIR, rp.ReducedForm([a, b], np.eye(2), nobs=100))


def standard_test(fit, function):
    options = read_options(False, "qlr", "standard", "two-sided", False, None, 0)
    return fit._testers.tester(function, options)


def is_direct(fit, function):
    return solved_ends(standard_test(fit, function), 0.95) is not None


def assert_as_scanned(fit, function):
    found = fit.confidence_set(function, critical_value="standard")
    scanned = invert(standard_test(fit, function), 0.95, threshold=CHI_SQUARED)
    np.testing.assert_allclose(found.intervals, scanned.intervals, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(0, 3), st.integers(0, 1000), st.sampled_from(["a", "b", "k", "a + b", "b*k"]))
def test_a_set_is_that_of_a_scan_at_any_strength(b, seed, function):
    assert_as_scanned(decay(b, seed), function)


@pytest.mark.parametrize("function", ["a*b", "a/b", "Max(a, b)", "a^2 + b^2", "a + b"])
@pytest.mark.parametrize("estimate", [(2.5, 2.5), (0.1, 1.5), (9, 1.5), (8, 7.5)])
def test_poles_kinks_and_saddles_of_a_function_are_not_stepped_over(function, estimate):
    assert_as_scanned(pair(*estimate), function)


def test_only_a_plain_bowl_is_solved_directly():
    assert all(is_direct(decay(3), name) for name in DECAY.names)
    assert not any(is_direct(decay(0.1), name) for name in DECAY.names)
    assert not is_direct(decay(3, start=[1, 3, 1], search="local"), "a")


def test_a_twin_calls_for_a_scan():
    fit = rp.fit(rp.LinkModel(["s^2"], {"s": (-9, 9)}), rp.ReducedForm([25], [[1]], nobs=100))
    ends = np.sqrt(25 + np.array([-1, 1]) * CHI_SQUARED**0.5)
    found = fit.confidence_set("s", critical_value="standard")
    np.testing.assert_allclose(found.intervals, [-ends[::-1], ends], rtol=1e-5)


def test_the_ends_are_those_of_a_poisson_likelihood_ratio():
    y = np.array([3, 0, 2, 5, 1, 4, 2, 2, 3, 6] * 3)
    fit = rp.fit(rp.LikelihoodModel("y*t - exp(t)", ["t"]), {"y": y})
    assert is_direct(fit, "t")

    def excess(rate):
        return 2 * len(y) * special.kl_div(y.mean(), rate) - CHI_SQUARED

    ends = [optimize.brentq(excess, y.mean(), far, xtol=1e-13) for far in (0.1, 50)]
    found = fit.confidence_set("t", critical_value="standard")
    np.testing.assert_allclose(found.intervals, [np.log(ends)], rtol=1e-7)


def test_the_default_test_has_its_level_as_the_p_value_at_each_end():
    fit = decay(3, n=400, covariance="classical")
    [ends] = fit.confidence_set("k").intervals
    assert [fit.test("k", end).pvalue for end in ends] == pytest.approx([0.05, 0.05], abs=2e-3)


def test_a_solved_set_keeps_a_curve_to_plot_when_it_is_pickled():
    fit = decay(3)
    trace = pickle.loads(pickle.dumps(fit.confidence_set("k", critical_value="standard")))._trace
    expected = [fit.test("k", v, critical_value="standard").statistic for v in trace.values[::4]]
    assert len(trace.values) > 10
    np.testing.assert_allclose(trace.statistics[::4], expected, rtol=1e-5)
