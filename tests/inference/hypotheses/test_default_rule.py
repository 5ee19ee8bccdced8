"""Which critical value the default test takes, and what a named rule says of its assumptions."""

import numpy as np
import pytest

import reparam as rp
from benchmarks.studies import designs, level

FREE = (None, None)
BOUNDS = {"a": FREE, "b": FREE, "k": (0.3, 3)}
DECAY = rp.RegressionModel("y", "a + b*exp(-k*x)", BOUNDS, beta="b")


def decay(n=800):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, n)
    return {"x": x, "y": 0.6 * np.exp(-x) + rng.normal(size=n)}


BREACHES = {
    "no beta": (DECAY.replace(beta=None), decay(), {}),
    "only 20 observations": (DECAY, decay(20), {}),
    "only 10 clusters": (DECAY, decay(), {"cluster": np.arange(800) % 10}),
    "only 19 blocks of time": (DECAY, decay(), {"hac": 10}),
    "equivalent of only": (DECAY, decay(), {"weights": 1 + 100 * (np.arange(800) < 8)}),
    "estimate of a is within": (DECAY.replace(parameters=BOUNDS | {"a": (0, 9)}), decay(), {}),
    "edge of its range": (DECAY.replace(parameters=BOUNDS | {"b": (0, 9)}), decay(), {}),
    "range of k is unbounded": (DECAY.replace(parameters=BOUNDS | {"k": (0.3, None)}), decay(), {}),
}


def test_type2_is_the_default_where_its_assumptions_hold():
    fit = rp.fit(DECAY, decay())
    found = fit.test("k", 1, draws=256)
    assert found.method == "QLR, type2 critical value"
    assert "because the model has a beta" in found.notes[0]
    named = fit.test("k", 1, critical_value="type2", draws=256)
    assert (named.critical_value, named.notes) == (found.critical_value, ())


@pytest.mark.parametrize("reason", BREACHES)
def test_each_breach_calibrates_the_default_and_is_named(reason):
    model, data, options = BREACHES[reason]
    found = rp.fit(model, data, **options).test("k", 1, draws=256)
    assert found.method == "QLR, calibrated critical value"
    assert reason in found.notes[0]


def test_a_second_weak_term_is_found_though_it_is_not_declared():
    design = designs.second_term()
    fit = rp.fit(design.model, design.model.simulate(design.truth | {"b2": 0}, 500))
    found = fit.test("b2", 0, draws=256)
    assert "another source of failure, b2 = 0" in found.notes[0]
    assert found.critical_value > 7


def test_a_peak_that_rests_on_some_of_a_hundred_clusters_is_calibrated():
    design = designs.peak(100)
    sample = design.model.simulate(design.truth | {"b": 0}, design.n)
    found = rp.fit(design.model, sample, **design.options).test("b", 0, draws=256)
    assert "equivalent of only" in found.notes[0]


def test_a_named_rule_is_used_and_warns_of_a_breach():
    model, data, options = BREACHES["only 10 clusters"]
    fit = rp.fit(model, data, **options)
    with pytest.warns(rp.ReparamWarning, match="only 10 clusters"):
        assert "type1" in fit.test("k", 1, critical_value="type1", draws=256).method
    standard = fit.test("k", 1, critical_value="standard")
    assert standard.critical_value == pytest.approx(3.841, abs=1e-3)
    assert "only 10 clusters" in standard.notes[0]


def test_calibration_is_refused_for_wald():
    with pytest.raises(rp.ReparamError, match='serves statistic="qlr"'):
        rp.fit(DECAY, decay()).test("k", 1, statistic="wald", critical_value="calibrated")


def test_a_region_is_calibrated_under_a_robust_variance():
    line = rp.RegressionModel("y", "a + b*x", {"a": FREE, "b": FREE})
    fit = rp.fit(line, decay(20))
    region = fit.confidence_set(["a", "b"], grid=7, draws=256)
    assert "calibrated" in region.method
    assert tuple(fit.params) in region
    assert (5, 5) not in region
    assert region.critical_values.min() > 5.99


@pytest.mark.slow
@pytest.mark.parametrize("name", designs.DESIGNS)
def test_the_default_keeps_its_level_in_hard_designs(name):
    table = level.study(level.design_named(name), 400).table
    assert (table.rejection <= 0.075 + 2 * table.error).all()


def test_a_sandwich_without_beta_survives_an_indefinite_hessian():
    design = designs.overdispersed()
    truth = design.truth | {"b": 0}
    fits = (
        rp.fit(design.model, design.model.simulate(truth, 400, seed=s), cluster="g")
        for s in range(20)
    )
    fit = next(fit for fit in fits if "rescaled" in fit.to_dict()["covariance_form"])
    assert fit.to_dict()["active_bounds"]
    assert 3.84 < fit.test("b", 0, draws=256).critical_value < 40


def test_a_search_over_frequencies_in_a_short_series_warns():
    design = designs.cycle()
    fit = rp.fit(design.model, design.model.simulate(design.truth | {"b": 0}, design.n), hac=True)
    with pytest.warns(rp.ReparamWarning, match="few independent blocks"):
        found = fit.test("b", 0, draws=256)
    assert any("few independent blocks" in note for note in found.notes)
