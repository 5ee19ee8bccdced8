"""Estimates on raw data equal those on centred data, and degenerate data are named."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import reparam as rp

FREE = (None, None)
RNG = np.random.default_rng(0)
Z1, Z2, U, V = RNG.normal(size=(4, 300))
X = 0.6 * Z1 + 0.3 * Z2 + 0.8 * U + 0.6 * V
T = RNG.integers(0, 6, 300) - 2.5
Y = 1 + 0.5 * X + U + 0.1 * T**2
TIMES = {"years": T + 2017.5, "time stamps": 1.7e9 + 86400 * T}
INDEX = "(a + b*x + c*t + d*t**2)"
ABCD = dict.fromkeys("abcd", FREE)


def _linear_moments(theta, data):
    t = data["t"]
    u = data["y"] - theta[0] - theta[1] * data["x"] - theta[2] * t - theta[3] * t**2
    return [u * z for z in (1, t, t**2, data["z1"], data["z2"])]


def _poisson(theta, data):
    index = theta[0] + theta[1] * data["x"] + theta[2] * data["t"] + theta[3] * data["t"] ** 2
    return data["y"] * index - jnp.exp(index)


IV = [f"{z}*(y - {INDEX})" for z in ("1", "t", "t**2", "z1", "z2")]
PROBIT = {1: f"normal_cdf({INDEX})", 0: f"normal_cdf(-{INDEX})"}
KINDS = {
    "regression": (rp.RegressionModel("y", INDEX, ABCD), Y),
    "wide bounds": (rp.RegressionModel("y", INDEX, dict.fromkeys("abcd", (-1e12, 1e12))), Y),
    "moments": (rp.MomentModel(IV, ABCD), Y),
    "discrete": (rp.DiscreteModel("y", PROBIT, ABCD), 1.0 * (Y > 1)),
    "likelihood": (rp.LikelihoodModel(f"y*{INDEX} - exp({INDEX})", ABCD), np.round(np.exp(Y / 3))),
    "function of moments": (rp.FunctionModel(_linear_moments, ABCD), Y),
    "function of a likelihood": (
        rp.FunctionModel(None, ABCD, loglik=_poisson),
        np.round(np.exp(Y / 3)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_raw_times_and_their_squares_fit_as_centred_ones_do(kind):
    model, y = KINDS[kind]
    data = {"y": y, "x": X, "z1": Z1, "z2": Z2}
    centred = rp.fit(model, data | {"t": T})
    for times in TIMES.values():
        raw = rp.fit(model, data | {"t": times})
        assert raw.converged
        squared = (np.ptp(times) / np.ptp(T)) ** 2
        for name, unit in (("b", 1), ("d", squared)):
            assert raw.params[name] * unit == pytest.approx(centred.params[name], rel=1e-5)
            assert raw.std_errors[name] * unit == pytest.approx(centred.std_errors[name], rel=1e-4)
        ours, theirs = (
            fit.confidence_set("b", critical_value="standard") for fit in (raw, centred)
        )
        np.testing.assert_allclose(ours.intervals, theirs.intervals, rtol=1e-4)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "wide bounds"])
def test_columns_of_any_size_fit_alike(kind):
    model, y = KINDS[kind]
    plain = rp.fit(model, {"y": y, "x": X, "z1": Z1, "z2": Z2, "t": T})
    for unit in (1e-20, 1e20):
        y_unit = 1 / unit if y is Y else 1
        fit = rp.fit(model, {"y": y * y_unit, "x": X * unit, "z1": Z1 / unit, "z2": Z2, "t": T})
        factors = y_unit * np.array([1, 1 / unit, 1, 1])
        np.testing.assert_allclose(fit.params / factors, plain.params, rtol=1e-5)
        np.testing.assert_allclose(fit.std_errors / factors, plain.std_errors, rtol=1e-5)


@pytest.mark.parametrize("rule", ["type2", "calibrated"])
@pytest.mark.slow
def test_a_robust_test_has_no_units_or_origin(rule):
    bounds = {**ABCD, "e": FREE, "k": (0.1, 5)}
    model = rp.RegressionModel("y", f"{INDEX} + e*exp(-k*z)", bounds, beta="e")
    data = {"y": Y + np.exp(-abs(Z2)), "x": X, "z": abs(Z2), "t": T}
    first = rp.fit(model, data).test("k", 3, critical_value=rule, draws=1024)
    raw = data | {"y": 1e20 * data["y"], "t": TIMES["years"]}
    second = rp.fit(model, raw).test("k", 3, critical_value=rule, draws=1024)
    assert second.statistic == pytest.approx(first.statistic, rel=1e-4)
    error = 3 * max(first.simulation_error, second.simulation_error) * (rule == "calibrated")
    assert second.critical_value == pytest.approx(first.critical_value, rel=0.02, abs=error)


@pytest.mark.slow
def test_growth_over_calendar_years():
    year = np.arange(1980.0, 2020)
    y = 50 * np.exp(0.06 * (year - 2000)) + 5 * np.random.default_rng(1).normal(size=40)
    (level, rate), _ = optimize.curve_fit(
        lambda t, a, b: a * np.exp(b * t), year - 2000, y, [50, 0]
    )
    fit = rp.fit(
        rp.RegressionModel("y", "a*exp(b*x)", dict.fromkeys("ab", FREE)), {"x": year, "y": y}
    )
    assert fit.params["b"] == pytest.approx(rate, rel=1e-6)
    assert fit.params["a"] * np.exp(2000 * fit.params["b"]) == pytest.approx(level, rel=1e-6)
    [(low, high)] = fit.confidence_set("a").intervals
    assert 0 < low < fit.params["a"] < high
    assert fit.test("a", low).pvalue == pytest.approx(0.05, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e6, 1e-9])
@pytest.mark.parametrize(
    ("mean", "truth"),
    [
        ("a + b*exp(-((x - m)/s)^2/2)", {"a": 0.5, "b": 2, "m": 586, "s": 24}),
        ("a + b/(1 + ((x - m)/s)^2)", {"a": 0.5, "b": -2, "m": 450, "s": 9}),
        ("a + b*exp(-(x - m)/s)", {"a": 0.5, "b": 2, "m": 400, "s": 60}),
    ],
)
def test_a_feature_far_from_zero_is_found_with_no_start(mean, truth, unit):
    bounds = {"a": FREE, "b": FREE, "m": FREE, "s": (0, None)}
    if "^" not in mean:
        mean, bounds = mean.replace("m", str(400 * unit)), {"a": FREE, "b": FREE, "s": (0, None)}
    model, x = rp.RegressionModel("y", mean, bounds), np.linspace(400, 700, 120) * unit
    start = {name: truth[name] * (unit if name in "ms" else 1) for name in bounds}
    curve = model.mean.subs(start)
    y = np.array([float(curve.subs("x", value)) for value in x]) + 0.1 * U[:120]
    near = rp.fit(model, {"x": x, "y": y}, start=start, search="local")
    np.testing.assert_allclose(rp.fit(model, {"x": x, "y": y}).params, near.params, rtol=1e-5)


def test_a_dummy_for_one_cluster_needs_no_weight():
    cluster = np.arange(300) // 10
    data = {"y": Y, "x": X, "z1": Z1, "z2": Z2, "d": 1.0 * (cluster == 0)}
    regressors, instruments = (np.column_stack([c, Y**0, data["d"]]) for c in (X, Z1))
    exact = rp.fit(rp.models.linear_iv("y", "x", "z1", "d"), data, cluster=cluster)
    bread = np.linalg.inv(instruments.T @ regressors)
    slopes = bread @ instruments.T @ Y
    sums = (instruments * (Y - regressors @ slopes)[:, None]).reshape(30, 10, 3).sum(axis=1)
    error = np.linalg.norm(sums @ bread[0])
    assert (exact.params["y_x"], exact.std_errors["y_x"]) == pytest.approx((slopes[0], error))
    assert exact.test("y_x", 0, critical_value="standard").statistic == pytest.approx(
        (slopes[0] / error) ** 2, rel=1e-5
    )
    over = rp.fit(rp.models.linear_iv("y", "x", "z1 + z2", "d"), data, cluster=cluster)
    assert over.params["y_x"] == pytest.approx(slopes[0], abs=error)


def test_weights_do_not_matter_in_an_exactly_identified_model():
    model = rp.MomentModel(IV[:4], ABCD)
    data = {"y": Y, "x": X, "z1": 1e-15 * Z1, "t": TIMES["years"]}
    first, second = rp.fit(model, data), rp.fit(model, data, weighting="identity")
    np.testing.assert_allclose(second.params, first.params, rtol=1e-6)
    np.testing.assert_allclose(second.std_errors, first.std_errors, rtol=1e-6)


MIXTURE = rp.LikelihoodModel(
    "log(p*normal_pdf((y - m1)/s1)/s1 + (1 - p)*normal_pdf((y - m2)/s2)/s2)",
    {"p": (0, 1), "m1": FREE, "m2": FREE, "s1": (0, None), "s2": (0, None)},
)


@pytest.mark.slow
def test_a_relabelled_mixture_is_as_good_and_ties_are_no_spike():
    y = np.round(np.where(Z1 > 0.4, 55, 80) + 6 * U)
    fit = rp.fit(MIXTURE, {"y": y})
    low, high = y[Z1 > 0.4], y[Z1 <= 0.4]
    groups = [len(low) / 300, low.mean(), high.mean(), low.std(), high.std()]
    np.testing.assert_allclose(fit.params, groups, rtol=0.1)
    assert fit.test("p", 1 - fit.params["p"]).statistic == pytest.approx(0, abs=1e-5)
    first, second = fit.confidence_set("p").intervals
    np.testing.assert_allclose(first, 1 - np.flip(second), atol=1e-4)
    assert "equally good" in " ".join(str(fit).split())


def test_a_scale_that_is_only_squared_has_both_signs():
    model = rp.LikelihoodModel("-log(s**2)/2 - (y - m)**2/(2*s**2)", dict.fromkeys("ms", FREE))
    fit = rp.fit(model, {"y": Y})
    assert fit.params["s"] == pytest.approx(Y.std())
    negative, positive = fit.confidence_set("s", critical_value="standard").intervals
    np.testing.assert_allclose(negative, -np.flip(positive), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(300) // 2}])
def test_separation_is_named_and_leaves_the_other_estimates(options):
    w = 1.0 * (np.arange(300) < 12)
    y = np.maximum(Y > 1, w)
    cells = {1: "normal_cdf(a + b*x + c*w)", 0: "normal_cdf(-a - b*x - c*w)"}
    model = rp.DiscreteModel("y", cells, dict.fromkeys("abc", FREE))
    with pytest.warns(rp.ReparamWarning, match=r"c goes to \+inf.*separation"):
        fit = rp.fit(model, {"y": y, "x": X, "w": w}, **options)
    theirs = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(288) // 2}} if options else {}
    rest = sm.Probit(y[12:], sm.add_constant(X[12:])).fit(disp=0, **theirs)
    np.testing.assert_allclose(fit.params[:2], rest.params, rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors[:2], rest.bse, rtol=0.15)
    assert fit.std_errors["c"] == np.inf
    [(low, high)] = fit.confidence_set("c", critical_value="standard").intervals
    assert 0 < low < 2
    assert high == np.inf
    assert "no finite estimate" in " ".join(str(fit).split())


def test_complete_separation_is_named():
    cells = {1: "logistic(a + b*x)", 0: "logistic(-a - b*x)"}
    model = rp.DiscreteModel("y", cells, dict.fromkeys("ab", FREE))
    with pytest.warns(rp.ReparamWarning, match=r"a goes to -inf, b goes to \+inf"):
        fit = rp.fit(model, {"y": X[:40] > 0.5, "x": X[:40]})
    [(low, high)] = fit.confidence_set("b").intervals
    assert low > 0
    assert high == np.inf


def test_a_curve_that_never_saturates_has_its_optimum_at_infinity():
    x = np.linspace(0.1, 3, 40)
    y = x + 0.1 * x**2 + 0.3 * U[:40]
    model = rp.RegressionModel("y", "v*x/(k + x)", {"v": FREE, "k": (0, None)})
    with pytest.warns(rp.ReparamWarning, match=r"v goes to \+inf, k goes to \+inf"):
        fit = rp.fit(model, {"x": x, "y": y}, covariance="classical")

    def squares(regressor):
        return np.linalg.lstsq(regressor[:, None], y)[1][0]

    limit = squares(x) * (1 + stats.chi2(1).ppf(0.95) / 38)
    end = optimize.brentq(lambda k: squares(x / (k + x)) - limit, 1, 1e4)
    np.testing.assert_allclose(
        fit.confidence_set("k", critical_value="standard").intervals, [(end, np.inf)], rtol=1e-3
    )


def test_an_ordinary_fit_has_no_doubts():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for model, y in KINDS.values():
            rp.fit(model, {"y": y, "x": X, "z1": Z1, "z2": Z2, "t": T})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            rp.RegressionModel("y", "a + b*exp(-k*x)", {"a": FREE, "b": FREE, "k": (0.1, 5)}),
            "y is 5",
        ),
        (rp.MomentModel(["y - a - b*x", "x*(y - a - b*x)"], {"a": FREE, "b": FREE}), "y is 5"),
        (
            rp.LikelihoodModel("-log(s) - (y - m)**2/(2*s**2)", {"m": FREE, "s": (0, None)}),
            "no max",
        ),
    ],
)
def test_a_constant_outcome_is_refused(model, message):
    with pytest.raises(rp.DataError, match=message):
        rp.fit(model, {"x": abs(X), "y": np.full(300, 5.0)})


def test_data_without_noise_have_estimates_but_no_sets():
    model = rp.RegressionModel("y", "a*exp(b*x)", dict.fromkeys("ab", FREE))
    with pytest.warns(rp.ReparamWarning, match="exactly"):
        fit = rp.fit(model, {"x": X, "y": 2 * np.exp(X / 2)})
    np.testing.assert_allclose(fit.params, [2, 0.5])
    with pytest.raises(rp.DataError, match="residuals are zero"):
        fit.confidence_set("b")


def test_a_repeated_column_is_still_named_among_calendar_years():
    model = rp.RegressionModel("y", f"{INDEX} + e*w", {**ABCD, "e": FREE})
    with pytest.raises(rp.DataError, match="parameters b, e:"):
        rp.fit(model, {"y": Y, "x": X, "w": 2 * X, "t": TIMES["years"]})


@pytest.mark.parametrize("period", [FREE, (0.5, 50)])
def test_a_period_is_found_among_calendar_years(period):
    t = 1920 + np.arange(240) / 12
    y = 49 + 11 * np.sin(2 * np.pi * t / 0.97 + 1) + 3 * U[:240]
    bounds = {"a": FREE, "b": FREE, "p": period, "c": FREE}
    fit = rp.fit(rp.RegressionModel("y", "a + b*sin(2*pi*t/p + c)", bounds), {"t": t, "y": y})
    # On monthly rows, frequencies that differ by 12 a year are the same curve.
    lowest_frequency = abs((1 / fit.params["p"] + 6) % 12 - 6)
    assert 1 / lowest_frequency == pytest.approx(0.97, abs=0.005)


@pytest.mark.slow
def test_of_two_spellings_of_one_curve_the_positive_one_is_reported():
    x = np.repeat([0.1, 0.3, 1, 3, 10, 30], 6)
    y = 1 + 7 / (1 + (x / 2) ** 2) + 0.3 * U[:36]
    bounds = {"low": FREE, "top": FREE, "e": (0, None), "h": FREE}
    fit = rp.fit(
        rp.RegressionModel("y", "low + (top - low)/(1 + (x/e)^h)", bounds), {"x": x, "y": y}
    )
    np.testing.assert_allclose(fit.params, [1, 8, 2, 2], rtol=0.25)
    assert not fit.test("h", -fit.params["h"]).reject


def test_the_units_of_an_instrument_do_not_move_the_start():
    residual = "(y*exp(-a - b*x) - 1)"
    model = rp.MomentModel([f"{z}*{residual}" for z in ("z1", "z2", "1")], {"a": FREE, "b": FREE})
    data = {"y": np.exp(Y / 3), "x": X, "z1": Z1, "z2": Z2}
    tiny = rp.fit(model, data | {"z1": 1e-20 * Z1})
    np.testing.assert_allclose(tiny.params, rp.fit(model, data).params, rtol=1e-6)
