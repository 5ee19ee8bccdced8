"""First stages and LIML, against linearmodels and published numbers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVLIML
from numpy.testing import assert_allclose

import reparam as rp
from reparam.inference.estimation.first_stage import effective_f_critical_value
from tests.support.panels import workers
from tests.support.shared import shared

IV = rp.models.linear_iv("y", "x", "z1 + z2 + z3", "w")
FORMULA = "y ~ 1 + w + [x ~ z1 + z2 + z3]"


def test_the_statistics_are_those_of_least_squares():
    data = workers()
    found = rp.fit(IV, data).first_stage().loc["x"]
    first, null = smf.ols("x ~ w + z1 + z2 + z3", data), "z1 = z2 = z3 = 0"
    assert_allclose(found["F"], first.fit().f_test(null).fvalue, rtol=1e-9)
    assert_allclose(found["robust_F"], first.fit(cov_type="HC1").f_test(null).fvalue, rtol=1e-9)
    peer = IV2SLS.from_formula(FORMULA, data).fit().first_stage.diagnostics
    assert_allclose(found["partial_r2"], peer.loc["x", "partial.rsquared"], rtol=1e-9)
    assert "effective F" in str(rp.fit(IV, data))


def test_the_conditional_f_sees_that_two_regressors_share_one_instrument():
    data = workers()
    data = data.assign(x=data.x + data.z1, x2=data.z1 * 1.5 + data.z2 * 0.2 + data.mass)
    found = rp.fit(rp.models.linear_iv("y", "x + x2", "z1 + z2 + z3", "w"), data).first_stage()
    left = IV2SLS.from_formula("x ~ 1 + w + [x2 ~ z1 + z2 + z3]", data).fit().resids
    joint = (
        smf.ols("left ~ w + z1 + z2 + z3", data.assign(left=left)).fit().f_test("z1 = z2 = z3 = 0")
    )
    assert_allclose(found.loc["x", "conditional_F"], joint.fvalue * 3 / 2, rtol=1e-8)
    assert found["F"].min() > 50 and found["conditional_F"].max() < 5


@pytest.mark.parametrize(("regressor", "published"), [("rrf", 7.94), ("dc", 2.58)])
def test_the_effective_f_on_yogos_data(regressor, published):
    data = pd.read_csv(shared("data/yogo2004.csv")).query("country == 'USA'")
    data = data.assign(x=data[regressor], y=data[{"rrf": "dc", "dc": "rrf"}[regressor]])
    fit = rp.fit(rp.models.linear_iv("y", "x", "z1 + z2 + z3 + z4"), data, hac=6)
    assert round(fit.first_stage().loc["x", "effective_F"], 2) == published
    assert "INSTRUMENTS MAY BE WEAK" in str(fit)


@pytest.mark.parametrize(("count", "published"), [(1, 23.11), (2, 19.29), (3, 17.67)])
def test_the_critical_value_is_that_of_montiel_olea_and_pfluegers_table(count, published):
    assert round(effective_f_critical_value(np.eye(count)), 2) == published


@pytest.mark.parametrize(("ours", "theirs"), [("classical", "unadjusted"), ("robust", "robust")])
def test_liml(ours, theirs):
    data = workers()
    fit = rp.fit(IV, data, weighting="liml", covariance=ours, small_sample=ours == "classical")
    peer = IVLIML.from_formula(FORMULA, data).fit(cov_type=theirs, debiased=ours == "classical")
    assert_allclose(fit.params, peer.params[["x", "Intercept", "w"]], rtol=1e-6)
    assert_allclose(fit.std_errors, peer.std_errors[["x", "Intercept", "w"]], rtol=1e-6)


def test_other_models_are_refused():
    line = rp.RegressionModel("y", "a + b*x", ["a", "b"])
    with pytest.raises(rp.AssumptionError, match="for linear IV"):
        rp.fit(line, workers()).first_stage()
    with pytest.raises(rp.AssumptionError, match="one and the same residual"):
        rp.fit(rp.models.mediation("y", "x", "w"), workers(), weighting="liml")
