"""Fitted values, bands and marginal effects, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import sympy as sp
from matplotlib import pyplot
from numpy.testing import assert_allclose

import reparam as rp
from reparam.criterion.means import mean_of
from tests.support.panels import workers

LINE = rp.RegressionModel("y", "a + b*x + c*w", ["a", "b", "c"])


def test_fitted_values_keep_the_users_order_index_and_gaps():
    data = workers(60)
    data = pd.concat([data, data.iloc[:3].set_axis(["p", "q", "r"])])
    data.loc[105, "x"] = np.nan
    fit, peer = rp.fit(LINE, data), smf.ols("y ~ x + w", data).fit()
    assert fit.fitted.index.equals(data.index)
    assert_allclose(fit.fitted, peer.fittedvalues.reindex(data.index), rtol=1e-9)
    assert_allclose(fit.residuals, peer.resid.reindex(data.index), atol=1e-9)
    assert_allclose(fit.predict()["estimate"], fit.fitted)
    assert_allclose([fit.aic - 2, fit.bic - np.log(62)], [peer.aic, peer.bic])


def test_a_classical_band_is_the_exact_one():
    data, new = workers(60), pd.DataFrame({"x": [0, 2, np.nan, 0], "w": [1, 0, 0, 1]}, list("abcd"))
    found = rp.fit(LINE, data, covariance="classical").predict(new, level=0.9)
    peer = smf.ols("y ~ x + w", data).fit().get_prediction(new.dropna()).summary_frame(0.1)
    assert list(found) == ["estimate", "low", "high"] and found.loc["c"].isna().all()
    assert_allclose(found.dropna(), peer[["mean", "mean_ci_lower", "mean_ci_upper"]], rtol=1e-4)


def test_a_band_at_a_dose_of_zero_is_the_set_for_the_baseline():
    model = rp.models.four_parameter_logistic()
    fit = rp.fit(model, model.simulate({"baseline": 1, "emax": 3, "ed50": 1, "hill": 2}, 64))
    band = fit.predict({"dose": [0]}, 0.95, critical_value="standard")
    baseline = fit.confidence_set("baseline", critical_value="standard")
    assert_allclose(band[["low", "high"]], baseline.intervals, rtol=1e-6)
    ax = rp.plots.prediction(fit, points=3, statistic="wald")
    assert (ax.get_xlabel(), len(ax.lines[0].get_xdata()), len(ax.collections)) == ("dose", 64, 1)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("model", "outcome", "mean"),
    [
        (rp.models.linear_iv("log(y)"), "log(y)", "log_y_const + log_y_x*x"),
        (rp.MomentModel(["z*(b*x - y)"], ["b"]), "y", "b*x"),
        (rp.models.iv_poisson(), "y", "exp(y_const + y_x*x)"),
        (rp.LikelihoodModel("y*(a + b*x) - exp(a + b*x)", ["a", "b"]), "y", "exp(a + b*x)"),
        (rp.LikelihoodModel("log(logistic((2*y - 1)*b*x))", ["b"]), "y", "1/(1 + exp(-b*x))"),
        (
            rp.LikelihoodModel(
                "-(y - a - b*x)^2/(2*s^2) - log(s)", {"a": None, "b": None, "s": (0, None)}
            ),
            "y",
            "a + b*x",
        ),
        (rp.DiscreteModel("y", {0: "1 - p", 3: "p"}, {"p": (0, 1)}), "y", "3*p"),
    ],
)
def test_the_mean_is_read_from_the_formulas(model, outcome, mean):
    found, expected = mean_of(model), sp.sympify(mean)
    point = {
        symbol: 0.3 + 0.1 * i for i, symbol in enumerate(sorted(expected.free_symbols, key=str))
    }
    assert found.name == outcome
    assert_allclose(float(found.formula.subs(point)), float(expected.subs(point)))


@pytest.mark.parametrize(
    "model", [rp.models.iv_tobit(), rp.models.mediation(), rp.models.garch11()]
)
def test_a_model_that_shows_no_mean_asks_for_one(model):
    with pytest.raises(rp.AssumptionError, match="function="):
        mean_of(model)


@pytest.mark.slow
def test_marginal_effects_of_a_probit_are_those_of_statsmodels():
    data = workers().assign(y=lambda d: 1 * (d.y > 0), d=lambda d: 1 * (d.z1 > 0))
    chance = "normal_cdf(a + b*x + c*d)"
    model = rp.DiscreteModel("y", {1: chance, 0: f"1 - {chance}"}, ["a", "b", "c"])
    fit, peer = rp.fit(model, data, covariance="hessian"), smf.probit("y ~ d + x", data).fit(disp=0)
    table, theirs = fit.marginal_effects(statistic="wald").to_pandas(), peer.get_margeff(dummy=True)
    assert list(table.index) == ["d", "x"]
    assert_allclose(table["estimate"], theirs.margeff, rtol=1e-6)
    assert_allclose(table["std_error"], theirs.margeff_se, rtol=1e-5)
    assert_allclose([fit.aic, fit.bic], [peer.aic, peer.bic])
    [robust] = rp.fit(model, data).marginal_effects("x", draws=256).rows
    assert "calibrated" in robust.robust.method and robust.estimate in robust.robust


def test_a_categorical_column_has_an_effect_for_each_level():
    data = workers(firms=3)
    model = rp.models.linear_iv("y", "x", "z1", 'C(firm, base="f1")', data=data)
    fit = rp.fit(model, data)
    table = fit.marginal_effects("firm", statistic="wald").to_pandas()
    assert list(table.index) == ["firm = f0", "firm = f2"]
    assert_allclose(table["estimate"], fit.params[["y_firm_f0", "y_firm_f2"]])
    with pytest.raises(rp.DataError, match="'f9' is not among the levels"):
        fit.predict({"x": [1.0, 2.0], "firm": "f9"})


def test_a_comparison_leaves_blanks_and_keeps_text_as_text():
    data = workers(60)
    fits = {"R&D 100%": rp.fit(LINE, data), "<b>": rp.fit(LINE.fix(c=0), data)}
    table = rp.compare(fits, critical_value="standard")
    frame = table.to_pandas()
    assert frame.loc[("c", "estimate")].tolist() == [fits["R&D 100%"].params["c"], None]
    assert_allclose(frame.loc[("b", "estimate"), "<b>"], smf.ols("y ~ x", data).fit().params["x"])
    assert r"R\&D 100\%" in table.to_latex() and "&lt;b&gt;" in table._repr_html_()
    with pytest.raises(rp.ModelError, match="unknown name"):
        rp.compare(fits, "slope")
