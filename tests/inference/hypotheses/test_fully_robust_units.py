"""AR, K, CLR and the continuously updated estimate do not depend on units or origins."""

import numpy as np
import pytest
from scipy import linalg, stats

import reparam as rp
from tests.support.moments import FREE, anderson_rubin

pytestmark = pytest.mark.filterwarnings("error::reparam.errors.ReparamWarning")

N = 300
NAMES = dict.fromkeys("tabc", FREE)
INDEX = "(t*x + a + b*w + c*w^2)"


def iv_model(residual):
    return rp.MomentModel([f"{z}*({residual})" for z in ("z1", "z2", "1", "w", "w^2")], NAMES)


def _moments(p, d):
    u = d["y"] - p[0] * d["x"] - p[1] - p[2] * d["w"] - p[3] * d["w"] ** 2
    return [z * u for z in (d["z1"], d["z2"], 1, d["w"], d["w"] ** 2)]


LINEAR = iv_model(f"y - {INDEX}")
OTHERS = {
    "poisson": iv_model(f"count*exp(-{INDEX}) - 1"),
    "regression": rp.RegressionModel("y", INDEX, NAMES),
    "function": rp.FunctionModel(_moments, NAMES),
}
#: For each case, the new unit and the new origin of some columns
CHANGES = {
    "years": {"w": (1, 2017)},
    "time stamps": {"w": (86400, 1.7e9)},
    "huge outcome": {"y": (1e20, 0), "z1": (1e-20, 0)},
    "tiny outcome": {"y": (1e-20, 0), "x": (1e20, 0), "w": (1e20, 0)},
    "tiny regressors": {"x": (1e-20, 0), "w": (1e-20, 0), "z2": (1e20, 0)},
    "far origins": {"y": (1, 1e6), "x": (1, 1e6), "z1": (1, -1e6)},
}


def draw(seed=0):
    rng = np.random.default_rng(seed)
    z1, z2, u, v = rng.normal(size=(4, N))
    w, x = rng.integers(-2, 4, N) * 1.0, 0.5 * z1 + 0.3 * z2 + 0.8 * u + 0.6 * v
    y = 1 + 0.5 * x + 0.1 * w**2 + u
    return {"y": y, "count": rng.poisson(np.exp(y / 2)), "x": x, "w": w, "z1": z1, "z2": z2}


DATA = draw()


def changed(case):
    """The data, and the factor by which t grows."""
    change = dict.fromkeys(DATA, (1, 0)) | CHANGES[case]
    data = {name: unit * DATA[name] + origin for name, (unit, origin) in change.items()}
    return data, change["y"][0] / change["x"][0]


def results(fit, t):
    tests = [fit.test("t", t, statistic=name) for name in ("ar", "k", "clr")]
    return [(test.statistic, test.critical_value) for test in tests]


@pytest.mark.parametrize("case", CHANGES)
@pytest.mark.parametrize("covariance", ["robust", "classical"])
def test_linear_iv(case, covariance):
    data, factor = changed(case)
    centred, fit = (rp.fit(LINEAR, d, covariance=covariance) for d in (DATA, data))
    found = results(fit, 0.3 * factor)
    np.testing.assert_allclose(found, results(centred, 0.3), rtol=1e-6)
    raw, w = np.column_stack([DATA["y"] - 0.3 * DATA["x"], DATA["z1"], DATA["z2"]]), DATA["w"]
    u, z = np.split(raw - np.vander(w, 3) @ np.polyfit(w, raw, 2), [1], axis=1)
    explained = np.square(z @ np.linalg.lstsq(z, u)[0]).sum()
    classical = (N - 5) * explained / (np.square(u).sum() - explained)
    expected = anderson_rubin(z * u) if covariance == "robust" else classical
    assert found[0] == pytest.approx((expected, stats.chi2.isf(0.05, 2)))
    ends = [np.array(f.confidence_set("t", statistic="ar").intervals) for f in (centred, fit)]
    np.testing.assert_allclose(ends[1] / factor, ends[0], rtol=1e-4)


@pytest.mark.parametrize("case", CHANGES)
def test_the_continuously_updated_estimate(case):
    data, factor = changed(case)
    centred, fit = (rp.fit(LINEAR, d, weighting="cue") for d in (DATA, data))
    assert fit.converged
    assert fit.params["t"] / factor == pytest.approx(centred.params["t"], rel=1e-5)
    assert fit.j_test().statistic == pytest.approx(centred.j_test().statistic, rel=1e-5)
    w = np.column_stack([DATA["y"], DATA["x"], np.vander(DATA["w"], 3)])
    z = np.column_stack([DATA["z1"], DATA["z2"], w[:, 2:]])
    vector = linalg.eigh(w.T @ z @ np.linalg.lstsq(z, w)[0], w.T @ w)[1][:, 0]
    liml = rp.fit(LINEAR, data, weighting="cue", covariance="classical").params["t"]
    assert liml / factor == pytest.approx(-vector[1] / vector[0], rel=1e-5)


@pytest.mark.parametrize("covariance", ["robust", "classical"])
def test_the_coefficient_of_a_squared_year(covariance):
    fits = (rp.fit(LINEAR, d, covariance=covariance) for d in (DATA, changed("years")[0]))
    a, b = ([fit.test("c", 0.07, statistic=s).pvalue for s in ("ar", "k", "clr")] for fit in fits)
    np.testing.assert_allclose(b, a, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", CHANGES)
@pytest.mark.parametrize(
    ("kind", "covariance"),
    [(kind, "robust") for kind in OTHERS] + [("poisson", "classical"), ("regression", "classical")],
)
def test_other_kinds_of_model(kind, covariance, case):
    data, factor = changed(case)
    if kind == "poisson":  # whose outcome is the count
        factor /= CHANGES[case].get("y", (1, 0))[0]
    centred = rp.fit(OTHERS[kind], DATA, covariance=covariance)
    start = centred.params if (kind, case) == ("poisson", "huge outcome") else None
    fit = rp.fit(OTHERS[kind], data, covariance=covariance, start=start)
    t = centred.params["t"] + 1.5 * centred.std_errors["t"]
    np.testing.assert_allclose(results(fit, t * factor), results(centred, t), rtol=1e-5)


def product(unit, origin, reach):
    """Forneron's y = t1 x1 + t1 t2 x2 + u, with t2 written as origin + unit * t2."""
    moments = [f"{x}*(y - t1*x1 - t1*(t2 - {origin})*x2)" for x in ("x1", "x2")]
    bounds = {"t1": (-2, 2), "t2": (origin - reach * unit, origin + reach * unit)}
    return rp.MomentModel(moments, bounds)


def product_fit(model, unit, t1, seed):
    x1, x2, u = np.random.default_rng(seed).normal(size=(3, 500))
    return rp.fit(model, {"x1": x1, "x2": x2 / unit, "y": t1 * (x1 + x2) + u})


@pytest.mark.slow
@pytest.mark.parametrize("reach", [5, np.inf])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 2000)])
def test_the_degrees_of_freedom_of_ar(unit, origin, reach):
    model = product(unit, origin, reach)
    fits = {t1: product_fit(model, unit, t1, 0) for t1 in (0.0, 0.5)}
    assert [fit.test("t1", t1, statistic="ar").df for t1, fit in fits.items()] == [2, 1]


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "reach"), [(0.01, 5), (1, 200), (100, np.inf)])
def test_the_level_of_ar_where_the_nuisance_parameter_is_not_identified(unit, reach):
    model, rejected = product(unit, 0, reach), []
    for seed in range(400):
        fit = product_fit(model, unit, 0.0, seed)
        projected = fit.test("t1", 0, statistic="ar", projection=True)
        doubtful = not projected.reject and projected.statistic > stats.chi2.isf(0.05, 1)
        rejected.append((fit.test("t1", 0, statistic="ar") if doubtful else projected).reject)
    print("AR rejects at the rate", np.mean(rejected))
    assert np.mean(rejected) == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 400))
