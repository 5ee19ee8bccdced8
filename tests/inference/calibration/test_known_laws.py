"""The calibrated critical value where the law of QLR is known, or can be simulated by hand."""

import numpy as np
import pytest
from scipy import stats

import reparam as rp
from reparam.inference.calibration import ratios, subsample

FREE = (None, None)
LINE = rp.RegressionModel("y", "a + b*x", {"a": FREE, "b": FREE})
PEAK = rp.RegressionModel("y", "a + b*exp(-8*(x - m)^2)", {"a": FREE, "b": FREE, "m": (-2, 2)})
INSTRUMENTS = [f"z{j}" for j in range(6)]
IV = rp.models.linear_iv("y", "x", INSTRUMENTS)


def line(n, seed=0):
    x, noise = np.random.default_rng(seed).normal(size=(2, n))
    return {"x": x, "y": 1 + x + noise}


def weak_iv(seed):
    rng = np.random.default_rng(seed)
    z, (u, v) = rng.normal(size=(6, 400)), rng.normal(size=(2, 400))
    return dict(zip(INSTRUMENTS, z, strict=True)) | {"x": z.sum(0) / 20 + u + v / 2, "y": u}


@pytest.mark.parametrize(("x", "high"), [(-1, 1.10), (0, 1.96), (1.5, 3.46)])
def test_a_nonnegative_mean_gets_feldman_and_cousins_interval(x, high):
    fit = rp.fit(rp.LinkModel(["m"], {"m": (0, None)}), rp.ReducedForm([x], [[1]], 100))
    np.testing.assert_allclose(fit.confidence_set("m").intervals, [(0, high)], atol=0.005)


def test_a_normal_linear_regression_gets_the_f_profile():
    data = line(12)
    fit, peer = rp.fit(LINE, data, covariance="classical"), stats.linregress(data["x"], data["y"])
    reach = stats.t.isf(0.025, 10) * peer.stderr
    found = fit.confidence_set("b")
    np.testing.assert_allclose(found.intervals, [(peer.slope - reach, peer.slope + reach)], 1e-4)
    assert fit.test("b", 0).pvalue == pytest.approx(peer.pvalue, rel=1e-5)
    assert fit.test(["a", "b"], 1).critical_value == pytest.approx(2 * stats.f.isf(0.05, 2, 10))


@pytest.mark.parametrize("seed", range(3))
def test_homoskedastic_iv_gets_moreiras_test(seed):
    fit = rp.fit(IV, weak_iv(seed), covariance="classical")
    for value in (-0.5, 0, 1, 50):
        ours, moreira = fit.test("y_x", value), fit.test("y_x", value, statistic="clr")
        assert ours.statistic == pytest.approx(moreira.statistic, rel=1e-5, abs=1e-6)
        assert ours.critical_value == pytest.approx(moreira.critical_value, rel=0.06)


@pytest.mark.parametrize("cluster", [None, np.arange(24) // 3])
def test_a_line_with_few_units_gets_the_wild_bootstrap(cluster):
    data, groups = line(24), np.arange(24) if cluster is None else cluster
    x, restricted = data["x"] - data["x"].mean(), data["y"] - 0.3 * data["x"]
    points = np.sqrt([0.5, 1, 1.5]) * np.array([[1], [-1]])
    weights = np.random.default_rng(1).choice(points.ravel(), (100_000, 24))[:, groups]
    y = weights * (restricted - restricted.mean())
    residuals = y - y.mean(axis=1, keepdims=True) - np.outer(y @ x / (x @ x), x)
    squares = (y @ x) ** 2 / np.square(residuals * x @ np.eye(24)[groups]).sum(axis=1)
    found = rp.fit(LINE, data, cluster=cluster).test("b", 0.3)
    assert abs(found.critical_value - np.quantile(squares, 0.95)) < 3 * found.simulation_error


@pytest.mark.parametrize("clusters", [8, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_subsample_gives_the_critical_value_of_all_rows(clusters, monkeypatch):
    rng, groups = np.random.default_rng(0), np.arange(5000) % clusters
    x = rng.uniform(-2, 2, clusters)[groups] + rng.normal(size=5000)
    data = {"x": x, "y": rng.normal(size=clusters)[groups] / 3 + rng.normal(size=5000)}
    thin = rp.fit(PEAK, data, cluster=groups).test("b", 0)
    monkeypatch.setattr(subsample, "_ROWS", 5000)
    whole = rp.fit(PEAK, data, cluster=groups).test("b", 0)
    error = np.hypot(thin.simulation_error, whole.simulation_error)
    assert thin.critical_value == pytest.approx(whole.critical_value, abs=3 * error)


def test_a_missing_peak_gets_the_law_of_the_largest_t():
    rng, x = np.random.default_rng(0), np.linspace(-2.5, 2.5, 120)
    shapes = np.exp(-8 * (x - np.linspace(-2, 2, 401)[:, None]) ** 2)
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    y = rng.normal(size=(20_000, 120))
    gains = np.square(y @ shapes.T).max(axis=1)
    law = gains / ((120 * y.var(axis=1) - gains) / 117)
    found = rp.fit(PEAK, {"x": x, "y": y[0]}, covariance="classical").test("b", 0)
    assert found.statistic == pytest.approx(law[0], rel=1e-3)
    assert abs(found.critical_value - np.quantile(law, 0.95)) < 3 * found.simulation_error
    assert found.pvalue == pytest.approx((law >= law[0]).mean(), abs=0.04)


def test_nuisances_on_their_bounds_get_the_law_of_the_bounded_problem():
    """The reduced form is c + t / 2 and t / 3, with c >= 0 and unit noise."""
    controls = [f"c{j}" for j in range(4)]
    link = [*(f"{c} + t/2" for c in controls), "t/3"]
    model = rp.LinkModel(link, {"t": FREE, **dict.fromkeys(controls, (0, None))})
    found = rp.fit(model, rp.ReducedForm(np.zeros(5), np.eye(5), 100)).test("t", 0)
    y, t = np.random.default_rng(0).normal(size=(5, 20_000, 1)), np.arange(-120, 121) / 10
    distances = (y[4] - t / 3) ** 2 + sum(np.minimum(row - t / 2, 0) ** 2 for row in y[:4])
    expected = np.quantile(distances[:, t == 0][:, 0] - distances.min(axis=1), 0.95)
    assert expected > 5
    assert found.critical_value == pytest.approx(expected, rel=0.05)


def test_a_joint_null_under_heteroskedasticity_gets_a_weighted_chi_squared():
    data = line(4000)
    data["y"] = data["x"] ** 2 * np.random.default_rng(1).normal(size=4000)
    fit = rp.fit(LINE, data)
    design = np.column_stack([np.ones(4000), data["x"]])
    weights = np.linalg.eigvals(fit.covariance.to_numpy() @ design.T @ design)
    law = np.random.default_rng(0).chisquare(1, (200_000, 2)) @ weights / weights.mean()
    found = fit.test(["a", "b"], 0, draws=8192)
    assert found.critical_value == pytest.approx(np.quantile(law, 0.95), rel=0.05)


def test_a_well_identified_model_gets_the_chi_squared_set():
    fit = rp.fit(LINE, line(4000))
    found = fit.confidence_set("b")
    assert found.intervals == fit.confidence_set("b", critical_value="standard").intervals
    assert found.simulation_error == 0


def test_a_seed_fixes_the_draws_and_the_p_value_matches_the_verdict():
    def result(**options):
        return rp.fit(IV, weak_iv(0)).test("y_x", 0.6, **options)

    first = result()
    assert first.critical_value == result().critical_value != result(seed=1).critical_value
    assert 0 < first.simulation_error < result(draws=256).simulation_error
    at_its_own_level = result(level=1 - first.pvalue)
    assert at_its_own_level.critical_value == pytest.approx(first.statistic, rel=0.02)


def test_a_draw_whose_search_fails_counts_against_rejecting(monkeypatch):
    monkeypatch.setattr(ratios, "_ROUNDS", 1)
    monkeypatch.setattr(ratios, "_STEPS", 0)
    found = rp.fit(IV, weak_iv(0)).test("y_x", 0.7, draws=256)
    assert found.critical_value == np.inf
    assert not found.reject
    assert "failed in some draws" in found.notes[-1]


def test_a_two_step_estimate_outside_its_set_is_named():
    rng, zs = np.random.default_rng(0), [f"z{j}" for j in range(12)]
    z, (u, v) = rng.normal(size=(12, 400)), rng.normal(size=(2, 400))
    data = dict(zip(zs, z, strict=True)) | {"x": z.sum(0) / 20 + u + v / 10, "y": u}
    fit = rp.fit(rp.models.linear_iv("y", "x", zs), data, covariance="classical")
    found = fit.confidence_set("y_x", draws=512)
    assert fit.params["y_x"] not in found
    assert "outside its own set" in found.notes[-1]
