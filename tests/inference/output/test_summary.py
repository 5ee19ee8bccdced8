import numpy as np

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
    assert list(summary.to_pandas()) == ["estimate", "std_error", "standard", "robust"]


def test_a_strong_fit_says_that_standard_intervals_serve():
    fit = rp.fit(designs.threshold(), designs.counts("fertility_samesex"), counts="count")
    summary = fit.summary(["pi2", "pi2 - pi1"])
    assert "Identification is strong" in words(summary)
    assert "can be trusted" in words(summary)


def test_a_model_without_beta_is_labelled_and_its_names_stay_text():
    name = "<b>_%&"
    model = rp.RegressionModel("y", f"`{name}`", {name: (None, None)})
    summary = rp.fit(model, {"y": np.arange(9.0)}).summary()
    assert "standard inference" in words(summary)
    assert "<b>" not in summary._repr_html_()
    assert r"\textless{}b\textgreater{}\_\%\&" in summary.to_latex()
