import numpy as np
import pytest
from scipy import stats

import reparam as rp
from tests.support import designs


def words(summary):
    return " ".join(summary.split())


def test_a_weak_fit_says_what_not_to_trust():
    summary = rp.fit(designs.threshold(), designs.counts("labsup_boy1st"), counts="count").summary()
    for phrase in (
        "Identification is weak",
        "affects pi1, pi2, pi3",
        "pi1, pi2, pi3 differ from the robust sets",
        "converged",
        "pi3 = 0.995",
        "rival optimum",
        "condition number",
    ):
        assert phrase in words(summary)
    assert list(summary.to_pandas()) == [
        "estimate",
        "std_error",
        "standard",
        "robust",
        "p_value",
        "verdict",
    ]


def test_a_strong_fit_says_what_was_compared():
    fit = rp.fit(designs.threshold(), designs.counts("fertility_samesex"), counts="count")
    summary = fit.summary(["pi2", "pi2 - pi1"])
    assert "Identification is strong" in words(summary)
    assert "For pi2, pi2 - pi1, each end of the standard interval is within 10%" in words(summary)
    assert "trusted" not in summary


def test_a_model_without_beta_is_labelled_and_its_names_stay_text():
    name = "<b>_%&"
    model = rp.RegressionModel("y", f"`{name}`", {name: (None, None)})
    summary = rp.fit(model, {"y": np.arange(9.0)}).summary()
    assert "calibrated, because the model has no beta" in words(summary)
    assert "<b>" not in summary._repr_html_()
    assert r"\textless{}b\textgreater{}\_\%\&" in summary.to_latex()


def mean_model():
    return rp.RegressionModel("y", "m", {"m": (None, None)})


@pytest.mark.parametrize(("statistic", "head"), [("wald", "Wald"), ("qlr", "QLR")])
def test_a_standard_set_is_not_called_robust_or_compared(statistic, head):
    fit = designs.threshold_population(0.05)
    summary = fit.summary("pi2", statistic=statistic, critical_value="standard")
    assert f"standard {head} 95%" in summary
    assert "robust 95%" not in summary and "Robust:" not in summary
    assert "were not compared with robust sets. They may mislead." in words(summary)
    assert list(summary.to_pandas()) == [
        "estimate",
        "std_error",
        "standard",
        "robust",
        "p_value",
        "verdict",
    ]
    assert summary.to_dict()["method"] == f"{head}, standard critical value"


@pytest.mark.parametrize("gap", [0.1, 0.5])
def test_j_is_reported_for_an_overidentified_efficient_fit(gap):
    """Two independent estimates of one number: J is their squared gap over its variance."""
    model = rp.LinkModel(["m", "m"], {"m": (None, None)})
    data = rp.ReducedForm([1, 1 + gap], np.diag([0.01, 0.015]), 100)
    fit, expected = rp.fit(model, data), gap**2 / 0.025
    reported = fit.summary().to_dict()["j_test"]
    assert reported["statistic"] == pytest.approx(expected)
    assert reported["pvalue"] == pytest.approx(stats.chi2(1).sf(expected))
    assert f"J = {expected:.5g} with df = 1" in words(str(fit))
    assert ("REJECTS" in fit.summary()) == (expected > 3.84)
    assert rp.fit(model, data, weighting="identity").summary().to_dict()["j_test"] is None


def test_few_clusters_get_a_caution():
    data = {"y": np.random.default_rng(0).normal(size=120)}
    few, many = (
        rp.fit(mean_model(), {**data, "g": np.arange(120) % g}, cluster="g") for g in (6, 60)
    )
    assert "only 6 clusters" in words(few.summary())
    assert "only" not in many.summary()


FREE = {"m": (None, None)}
MODELS = {
    "likelihood": rp.LikelihoodModel("y*m - exp(m)", FREE),
    "discrete": rp.DiscreteModel(["y"], {(1,): "logistic(m)", (0,): "1 - logistic(m)"}, FREE),
    "regression": mean_model(),
    "moments": rp.MomentModel(["y - m"], FREE),
}


@pytest.mark.parametrize(
    ("kind", "options", "phrases"),
    [
        ("likelihood", {}, ["inverse of the outer product"]),
        ("likelihood", {"covariance": "hessian"}, ["inverse of the observed Hessian"]),
        ("likelihood", {"cluster": "g"}, ["sandwich with the observed Hessian", "10 clusters"]),
        ("discrete", {}, ["inverse of the exact information"]),
        ("discrete", {"covariance": "robust"}, ["sandwich with the exact information"]),
        ("regression", {"covariance": "classical"}, ["inverse of the Gauss-Newton"]),
        ("regression", {"hac": 3}, ["sandwich with the Gauss-Newton", "HAC", "bandwidth 3"]),
        ("moments", {}, ["sandwich with the Gauss-Newton", "independent rows"]),
    ],
)
def test_the_form_of_the_covariance_is_named(kind, options, phrases):
    data = {"y": 1.0 * (np.arange(50) % 3 == 0), "g": np.arange(50) // 5}
    fit = rp.fit(MODELS[kind], data, **options)
    form = fit.to_dict()["covariance_form"]
    assert all(phrase in form for phrase in phrases)
    assert form in words(str(fit))
    assert form == fit.summary().to_dict()["covariance_form"]
