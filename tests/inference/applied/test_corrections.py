"""Corrections for small samples, against statsmodels and their definitions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg

import reparam as rp
from tests.support.panels import workers

LINE = rp.RegressionModel("y", "a + b*x + c*w", ["a", "b", "c"])
DATA = workers(60, firms=7)
OLS = smf.ols("y ~ x + w", DATA)


@pytest.mark.parametrize("name", ["hc1", "hc2", "hc3"])
def test_errors_intervals_and_p_values_are_those_of_statsmodels(name):
    fit = rp.fit(LINE, DATA, covariance=name, small_sample=True)
    peer = OLS.fit(cov_type=name.upper(), use_t=True)
    table = fit.summary(statistic="wald", critical_value="standard").to_pandas()
    assert_allclose(table["std_error"], peer.bse, rtol=1e-9)
    assert_allclose(table["standard"].tolist(), peer.conf_int(), rtol=1e-9)
    assert_allclose([pairs[0] for pairs in table["robust"]], peer.conf_int(), rtol=1e-6)
    assert_allclose(table["p_value"], peer.pvalues, rtol=1e-6)
    joint = fit.test(["a", "c"], statistic="wald", critical_value="standard")
    assert_allclose(joint.pvalue, peer.f_test("Intercept = w = 0").pvalue, rtol=1e-6)


def test_hc1_with_clusters_is_statas():
    fit = rp.fit(LINE, DATA, cluster="firm", covariance="hc1", small_sample=True)
    peer = OLS.fit(cov_type="cluster", cov_kwds={"groups": DATA.firm.factorize()[0]}, use_t=True)
    found = fit.confidence_set("b", critical_value="standard")
    assert_allclose(found.intervals[0], peer.conf_int().loc["x"], rtol=1e-6)


@pytest.mark.parametrize(("name", "power"), [("hc2", -0.5), ("hc3", -1)])
def test_the_cluster_forms_follow_their_definition(name, power):
    x, u = OLS.exog, OLS.fit().resid.to_numpy()
    bread, meat = np.linalg.inv(x.T @ x), 0
    for rows in DATA.reset_index().groupby("firm").indices.values():
        left = np.eye(len(rows)) - x[rows] @ bread @ x[rows].T
        score = x[rows].T @ linalg.fractional_matrix_power(left, power).real @ u[rows]
        meat = meat + np.outer(score, score)
    fit = rp.fit(LINE, DATA, cluster="firm", covariance=name)
    assert_allclose(fit.covariance, bread @ meat @ bread, rtol=1e-8)


def test_absorbed_effects_keep_their_leverage():
    peer = smf.ols("y ~ x + w + C(firm)", DATA)
    fit = rp.fit(LINE, DATA, absorb="firm", covariance="hc3")
    assert_allclose(fit.std_errors, peer.fit(cov_type="HC3").bse[["x", "w"]], rtol=1e-8)
    classical = rp.fit(LINE, DATA, absorb="firm", covariance="classical")
    assert_allclose(classical.std_errors, peer.fit().bse[["x", "w"]], rtol=1e-8)
    assert_allclose(
        classical.confidence_set("b").intervals[0], peer.fit().conf_int().loc["x"], rtol=1e-4
    )
    assert_allclose(classical.aic, peer.fit().aic + 2)  # statsmodels does not count the variance


def test_a_correction_never_shortens_the_default_set():
    plain, corrected = (rp.fit(LINE, DATA, covariance=name) for name in ("robust", "hc3"))
    lengths = [fit.confidence_set("b", draws=512).length for fit in (plain, corrected)]
    assert lengths[0] * (1 - 1e-6) <= lengths[1] < 1.2 * lengths[0]


def test_a_correction_that_has_no_form_is_refused():
    with pytest.raises(rp.ReparamError, match="has no hc1"):
        rp.quasi_jacobian(LINE, DATA, covariance="hc1")
    with pytest.raises(rp.AssumptionError, match="two-way"):
        _ = rp.fit(LINE, DATA, cluster=["firm", "year"], covariance="hc2").std_errors
