import json
import warnings

import numpy as np
import pytest
from scipy import stats

import reparam as rp
from reparam.criterion.families import criterion_for
from reparam.data.sample import read_sample
from reparam.inference.diagnostics.design import analysis_of
from reparam.inference.estimation.estimate import estimate
from reparam.inference.estimation.settings import read_settings
from reparam.inference.hypotheses.overidentification import j_test
from tests.support.moments import linear_data, linear_model, linear_rows

pytestmark = pytest.mark.filterwarnings("error::reparam.errors.ReparamWarning")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "iterated"},
        {"weighting": "cue"},
        {"covariance": "classical"},
        {"cluster": "g"},
        {"hac": True},
    ],
    ids=str,
)
def test_the_two_statistics_agree_at_an_interior_estimate(options):
    fit = rp.fit(linear_model(), linear_data(), **options)
    ketz, hansen = fit.j_test(), fit.j_test(modified=False)
    assert ketz.statistic == pytest.approx(hansen.statistic, rel=1e-8)
    assert (ketz.df, ketz.pvalue) == (2, pytest.approx(stats.chi2.sf(ketz.statistic, 2)))
    assert "Ketz" in str(ketz) and "Hansen" in str(hansen)
    assert json.loads(json.dumps(ketz.to_dict()))["modified"] is True


def test_on_a_bound_the_modified_statistic_follows_its_formula():
    data = linear_data()
    fit = rp.fit(linear_model(b=(1.2, 3)), data, weighting="iterated")
    rows = linear_rows(data, *fit.params)
    g, weight = rows.mean(axis=0), np.linalg.inv(rows.T @ rows / 400)
    slopes = [(linear_rows(data, *(fit.params + e)) - rows).mean(axis=0) for e in np.eye(2)]
    pull = slopes @ weight @ g
    correction = pull @ np.linalg.solve(slopes @ weight @ np.transpose(slopes), pull)
    hansen = fit.j_test(modified=False)
    assert fit.params["b"] == 1.2 and 400 * correction > 1
    assert hansen.statistic == pytest.approx(400 * g @ weight @ g, rel=1e-5)
    assert fit.j_test().statistic == pytest.approx(400 * (g @ weight @ g - correction), rel=1e-5)
    assert "on a bound" in hansen.notes[0]


def test_a_link_model():
    model = rp.LinkModel(["a", "a"], {"a": (-5, 5)})
    result = rp.fit(model, rp.ReducedForm([1.0, 1.3], 0.01 * np.eye(2), 100)).j_test()
    assert (result.statistic, result.df) == (pytest.approx(0.3**2 / 0.02), 1)


@pytest.mark.parametrize("units", [1.0, 1e4])
def test_weak_instruments_bring_a_warning_whatever_the_units(units):
    strong, weak = linear_data(), linear_data(strength=0.03)
    rp.fit(linear_model(), strong | {"y": units * strong["y"]}).j_test()
    with pytest.warns(rp.ReparamWarning, match="looks weak"):
        assert rp.fit(linear_model(), weak | {"y": units * weak["y"]}).j_test().notes


@pytest.mark.parametrize(
    ("link", "beta", "reason"),
    [(["a", "a*p", "a*p^2"], "a", "strength"), (["a^2", "p", "a^2 + p"], None, "distant solution")],
)
def test_other_signs_of_weakness(link, beta, reason):
    model = rp.LinkModel(link, {"a": (-2, 2), "p": (-2, 2)}, beta=beta)
    estimates = [0.1, 0.1, 0.0] if beta else [1.0, 0.1, 1.0]
    with pytest.warns(rp.ReparamWarning, match=reason):
        rp.fit(model, rp.ReducedForm(estimates, 0.01 * np.eye(3), 100)).j_test()


def test_refusals():
    data = linear_data()
    with pytest.raises(rp.AssumptionError, match="exactly identified"):
        rp.fit(linear_model(("z1", "1")), data).j_test()
    with pytest.raises(rp.AssumptionError, match="exactly identified"):
        rp.fit(rp.RegressionModel("y", "b*x", {"b": (-5, 5)}), data).j_test()
    for weighting in ("identity", np.diag([1.0, 2, 3, 4])):
        with pytest.raises(rp.AssumptionError, match="efficient weights"):
            rp.fit(linear_model(), data, weighting=weighting).j_test()


@pytest.mark.slow
def test_size_with_a_true_coefficient_on_its_bound():
    model, rejections = linear_model(("z1", "z2", "1"), b=(0, 5)), []
    for batch in np.arange(5000).reshape(-1, 100):
        samples = [read_sample(model, linear_data(2000, 1.0, 0.0, seed)) for seed in batch]
        estimates = estimate(criterion_for(model), None, samples, read_settings(model))
        for fitted in (
            analysis_of(estimates, i, None, read_settings(model)) for i in range(len(batch))
        ):
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                hansen, ketz = j_test(fitted, False), j_test(fitted, True)
            if fitted.theta[0] > 0:
                assert ketz.statistic == pytest.approx(hansen.statistic, abs=1e-8)
            rejections.append([hansen.pvalue < 0.05, ketz.pvalue < 0.05])
    print("Hansen's and Ketz's rejection rates:", rates := np.mean(rejections, axis=0))
    np.testing.assert_allclose(rates, [0.098, 0.05], atol=0.01)
