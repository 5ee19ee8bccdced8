import json

import numpy as np
import pytest
from scipy import optimize, special, stats

import reparam as rp
from benchmarks.studies.designs import DESIGNS
from tests.support import designs
from tests.support.shared import shared

TABLES = [
    "fertility_samesex",
    "fertility_boy1st",
    "fertility_afam_samesex",
    "labsup_samesex",
    "labsup_boy1st",
]


@pytest.mark.parametrize("name", TABLES)
def test_reference_fits_and_their_chi_squared_intervals(name):
    expected = json.loads(shared("reference/threshold_fits.json").read_text())[name]
    fit = rp.fit(designs.threshold(), designs.counts(name), counts="count")
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    np.testing.assert_allclose(fit.params, expected["estimate"], atol=1e-4)
    np.testing.assert_allclose(fit.std_errors, expected["se"], rtol=1e-3, atol=1e-5)
    for key, function in (("pi2", "pi2"), ("effect", "pi2 - pi1")):
        [interval] = fit.confidence_set(function, critical_value="standard").intervals
        np.testing.assert_allclose(interval, expected[key], atol=1e-3)


def test_an_estimate_lands_exactly_on_its_bound():
    fit = rp.fit(designs.threshold(), designs.counts("labsup_boy1st"), counts="count")
    assert fit.params["pi3"] == 0.995
    assert fit.converged


def test_a_table_with_empty_cells_is_fitted_on_its_constraint():
    fit = rp.fit(designs.threshold(), designs.counts("k401"), counts="count")
    assert fit.converged
    assert fit.params["zeta"] == 0.005
    assert fit.params["pi2"] in fit.confidence_set("pi2")


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_no_worse_than_a_fine_profile(seed):
    model = designs.transition()
    data = model.simulate({"a0": 1, "a1": 1, "b": 0.2, "slope": 5, "place": 0}, 200, seed)
    x, y = data["x"], data["y"]
    best = min(
        np.linalg.lstsq(np.column_stack([x**0, x, 1 / (1 + np.exp(-s * (x - c)))]), y)[1][0]
        for s in np.linspace(2, 10, 17)
        for c in np.linspace(-1, 1, 61)
    )
    assert rp.fit(model, data).criterion <= best / 400 + 1e-12


def test_a_curved_constraint_is_met_at_the_optimum():
    model = rp.LinkModel(["a", "b"], {"a": (-3, 3), "b": (-3, 3)}, constraints=["a**2 + b**2 <= 1"])
    variance = np.array([[0.02, 0.01], [0.01, 0.05]])
    fit = rp.fit(model, rp.ReducedForm([1.5, 1.0], variance, 100))

    def distance(angle):
        gap = np.array([np.cos(angle) - 1.5, np.sin(angle) - 1])
        return gap @ np.linalg.solve(variance, gap)

    angle = optimize.minimize_scalar(distance, bounds=(-1, 2), options={"xatol": 1e-10}).x
    np.testing.assert_allclose(fit.params, [np.cos(angle), np.sin(angle)], atol=1e-7)
    assert "a**2 + b**2 <= 1" in repr(fit).replace("\n", " ")


def test_a_local_search_stays_in_the_valley_of_its_start():
    model = rp.LinkModel(["a**2", "a/10"], {"a": (-3, 3)})
    data = rp.ReducedForm([1.0, 0.1], np.eye(2) / 100, 100)
    assert rp.fit(model, data, start=[-2], search="local").params["a"] < 0
    fit = rp.fit(model, data, start=[-2])
    assert fit.params["a"] == pytest.approx(1)
    assert "rival optimum" in repr(fit).replace("\n", " ")


def test_a_large_sample_is_searched_in_part_and_polished_on_all():
    model, truth = designs.decay(), {"a": 1, "b": 2, "k": 1.5}
    data = model.simulate(truth, 20_000)
    peer = optimize.least_squares(
        lambda t: t[0] + t[1] * np.exp(-t[2] * data["x"]) - data["y"],
        [1, 2, 1.5],
        xtol=1e-14,
        ftol=1e-14,
    )
    np.testing.assert_allclose(rp.fit(model, data).params, peer.x, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_frequency_is_found_among_its_many_local_minima(seed):
    bounds = {**dict.fromkeys("ab", (None, None)), "w": (0.3, 2.5)}
    model = rp.RegressionModel("y", "a*cos(w*t) + b*sin(w*t)", bounds, beta=["a", "b"])
    t = np.arange(100.0)
    y = 0.5 * np.cos(1.1 * t) + np.random.default_rng(seed).normal(size=100)
    waves = (np.column_stack([np.cos(w * t), np.sin(w * t)]) for w in np.linspace(0.3, 2.5, 2000))
    least = min(np.linalg.lstsq(x, y)[1][0] for x in waves) / 200
    assert rp.fit(model, {"t": t, "y": y}).criterion <= least + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_signal_that_part_of_a_large_sample_cannot_see_is_found(seed):
    rng, n = np.random.default_rng(seed), 12_000
    x = rng.uniform(0, 20, n)
    y = 12 * np.sin(2.3 * x) / np.sqrt(n) + rng.normal(size=n)
    model = rp.RegressionModel("y", "b*sin(c*x)", {"b": (None, None), "c": (0.1, 5)})
    assert rp.fit(model, {"x": x, "y": y}).params["c"] == pytest.approx(2.3, abs=0.05)


@pytest.mark.parametrize(
    "chances",
    [
        {1: "normal_cdf(b*x)", 0: "1 - normal_cdf(b*x)"},
        {1: "normal_cdf(b*x)", 0: "normal_cdf(-b*x)/2", 2: "normal_cdf(-b*x)/2"},
    ],
)
def test_an_outcome_whose_probability_underflows_does_not_hold_the_estimate_back(chances):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=20_000), 45)
    y = np.append(3 * x[:-1] + rng.normal(size=20_000) > 0, 0)
    fit = rp.fit(rp.DiscreteModel(["y"], chances, ["b"]), {"x": x, "y": y})
    best = optimize.minimize_scalar(lambda b: -special.log_ndtr((2 * y - 1) * b * x).sum())
    assert fit.params["b"] == pytest.approx(best.x, rel=1e-5)


def test_a_weight_that_starts_at_its_failure_value_is_profiled_too():
    """This sample has a second optimum in the weight, with the shift on the same bound."""
    model = DESIGNS["mixture"]().model
    data = model.simulate({"w": 0, "mu": 0, "shift": 2}, 300, seed=20)

    def negative_loglik(mu):
        densities = stats.norm.pdf(data["y"], mu) + stats.norm.pdf(data["y"], mu + 0.5)
        return -np.log(densities / 2).sum()

    assert rp.fit(model, data).loglik == pytest.approx(
        -optimize.minimize_scalar(negative_loglik, bounds=(-1, 1)).fun, abs=1e-6
    )
