"""Fits, tests and exports on data with control rows, against other spellings and SciPy."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special

import reparam as rp
from reparam.criterion.families import criterion_for
from reparam.criterion.indexes import indexed

FREE = (None, None)
SHAPE = {"e": (0.05, 50), "h": (-5, 5)}
BOUNDS = {"a": FREE, "b": FREE, "e": (0.05, 50), "h": (0.3, 5)}
PLAIN, INVERTED, LOGIT = "x^h/(e^h + x^h)", "1/(1 + (e/x)^h)", "logistic(h*log(x/e))"


def hill(x, e, h):
    return x**h / (e**h + x**h)


def doses():
    rng, x = np.random.default_rng(2), np.repeat([0, 0.1, 0.3, 1, 3, 10, 30], 12)
    share = hill(x, 2, 1.3)
    y, d = 10 + 80 * share + 4 * rng.normal(size=len(x)), rng.random(len(x)) < share
    return {"x": x, "y": y, "d": d.astype(float), "w": special.xlogy(x, x)}


def test_a_regression_gives_the_fit_of_scipy():
    data = doses()
    expected, _ = optimize.curve_fit(
        lambda x, a, b, e, h: a + b * hill(x, e, h), data["x"], data["y"], [10, 80, 2, 1]
    )
    fit = rp.fit(rp.RegressionModel("y", f"a + b*{INVERTED}", BOUNDS), data)
    np.testing.assert_allclose(fit.params, expected, rtol=1e-5)


@pytest.mark.slow
def test_robust_tests_of_an_average_do_not_depend_on_the_spelling():
    found = []
    for curve in (PLAIN, LOGIT):
        quantities = {"effect": f"b*{curve}"}
        model = rp.RegressionModel("y", f"a + b*{curve}", BOUNDS, beta="b", quantities=quantities)
        test = rp.fit(model, doses()).test("effect", 32)
        found.append([test.statistic, test.critical_value])
    np.testing.assert_allclose(*found, rtol=1e-5)


@pytest.mark.parametrize("kind", ["likelihood", pytest.param("discrete", marks=pytest.mark.slow)])
def test_controls_that_are_certain_add_nothing_to_a_likelihood(kind):
    if kind == "discrete":
        model = rp.DiscreteModel(["d"], {1: LOGIT, 0: f"1 - {LOGIT}"}, SHAPE)
    else:
        model = rp.LikelihoodModel(f"d*log({INVERTED}) + (1 - d)*log(1 - {INVERTED})", SHAPE)
    data = doses()
    fit = rp.fit(model, data)
    treated = rp.fit(model, {name: column[data["x"] > 0] for name, column in data.items()})
    np.testing.assert_allclose(fit.params, treated.params, rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, treated.std_errors, rtol=1e-6)
    assert fit.loglik == pytest.approx(treated.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["robust", "classical"])
@pytest.mark.parametrize("curved", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_moments_and_their_ar_test_are_those_of_a_ready_made_column(covariance, curved):
    found = []
    for term, curve in (("w", PLAIN), ("x*log(x)", LOGIT)):
        residual = f"(y - a - b*{curve})" if curved else f"(y - a - b*{term})"
        moments = [f"{z}*{residual}" for z in ("1", "x", "sqrt(x)", "x^2", term)]
        bounds = BOUNDS if curved else {"a": FREE, "b": FREE}
        fit = rp.fit(rp.MomentModel(moments, bounds), doses(), covariance=covariance)
        test = fit.test("b", 80 if curved else 1, statistic="ar")
        found.append([*fit.params, *fit.std_errors, test.statistic])
    np.testing.assert_allclose(*found, rtol=1e-5)


@pytest.mark.slow
def test_the_scores_of_a_power_serve_as_moments():
    bounds = {"b": FREE, "h": (0.1, 2)}
    moments = ["x^h*(y - b*x^h)", "x^h*log(x)*(y - b*x^h)"]
    expected = rp.fit(rp.RegressionModel("y", "b*x^h", bounds), doses()).params
    fit = rp.fit(rp.MomentModel(moments, bounds), doses(), start=expected, search="local")
    np.testing.assert_allclose(fit.params, expected, rtol=1e-6)


def test_an_outcome_takes_its_limit():
    data = doses()
    fit = rp.fit(rp.RegressionModel("x*log(x)", "a + b*y", {"a": FREE, "b": FREE}), data)
    np.testing.assert_allclose(fit.params, np.polyfit(data["y"], data["w"], 1)[::-1])


def test_a_row_with_no_limit_is_named():
    with pytest.raises(rp.DataError, match=r"row 1 \(x = 0"):
        rp.fit(rp.RegressionModel("y", "a + b*log(x)", {"a": FREE, "b": FREE}), doses())


def test_derivatives_through_an_infinite_index_are_those_without_its_rows():
    index = "(a + b*log(x) + c*y + e*x)"
    cells = {1: f"normal_cdf{index}", 0: f"1 - normal_cdf{index}"}
    model = rp.DiscreteModel(["d"], cells, dict.fromkeys("abce", FREE))
    assert len(indexed(model, model.stable_outputs).groups) == 1
    table = np.array([[0, 1, 0], [0, 0.5, 2], [0.3, -1, 0.8]])  # d, x and y
    moved = np.where([[False] * 3, [True, False, False], [False] * 3], 1.0, table)
    theta, programs = np.array([0.1, 0.7, -0.4, 0.2]), criterion_for(model).programs
    found, expected = (
        programs.slopes(*(a[None] for a in (theta, np.ones(1), np.zeros((1, 1)), rows, mass)))
        for rows, mass in ((table, np.ones(3)), (moved, np.array([0.0, 1, 1])))
    )
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    np.testing.assert_array_equal(programs.linear(theta, table)[2:, :, 0], 0)


@pytest.mark.parametrize(
    "form", ["numpy", *(pytest.param(f, marks=pytest.mark.slow) for f in ("jax", "archive"))]
)
@pytest.mark.parametrize("curve", [INVERTED, LOGIT])
def test_exports_take_the_limit(tmp_path, form, curve):
    model = rp.RegressionModel("y + x*log(x)", f"a + b*{curve} + x*log(x/e)", BOUNDS, beta="b")
    plain = model.replace(outcome="y + w", mean=f"a + b*{PLAIN} + w - x*log(e)")
    if form == "archive":
        rp.export(model, tmp_path / "model.rp")
        exported = rp.load_compiled(tmp_path / "model.rp")
    else:
        rp.export(model, tmp_path / "model.py", backend=form)
        exported = SimpleNamespace(**runpy.run_path(tmp_path / "model.py"))
    rp.export(plain, tmp_path / "plain.py", backend="numpy")
    expected = runpy.run_path(tmp_path / "plain.py")
    new = expected["to_new"]([9, 75, 2.2, 1.1])
    for name in ("criterion", "gradient", "hessian", "scores"):
        wanted = expected[name](new, doses())
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(getattr(exported, name)(new, doses()), wanted, 1e-9, 1e-10)
