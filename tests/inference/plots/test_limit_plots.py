import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import reparam as rp
from reparam import plots
from tests.inference.plots.drawn import EFFECT, artist, census, legend, line, ratio, two_instruments


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statistic", "law", "name"),
    [("t", stats.norm(), "standard normal"), ("qlr", stats.chi2(1), "chi-squared(1)")],
)
def test_the_density_is_the_standard_one_only_for_a_large_b(statistic, law, name):
    ax = plots.limit_density(census(), EFFECT, [0, 200], statistic=statistic)
    x, density = line(ax, name)
    assert_allclose(density, law.pdf(x))

    def distance(label):
        heights, edges, _ = artist(ax, label).get_data()
        return np.abs(np.cumsum(heights * np.diff(edges) - np.diff(law.cdf(edges)))).max()

    assert distance("b = 200") < 0.02 and distance("b = 0") > 0.1


def test_the_estimators_density_keeps_the_mass_on_the_bounds():
    ax = plots.limit_density(census(), "pi3", 0, statistic="estimate", draws=2048)
    heights, edges, _ = artist(ax, "b = 0").get_data()
    assert heights @ np.diff(edges) == pytest.approx(1) and legend(ax) == ["b = 0"]


def test_a_vector_b_is_given_whole_or_by_its_length():
    fit = two_instruments(0.3, 0.4, 0.15, 0.2)
    ax = plots.limit_density(fit, "t", [5, [3, 4], {"g2": 1}], draws=2048)
    assert legend(ax)[:3] == ["|b| = 5", "b = (3, 4)", "b = (0, 1)"]
    assert_allclose(ax.patches[0].get_data()[0], ax.patches[1].get_data()[0], atol=0.01)


def test_quantiles_have_one_curve_for_each_true_pi():
    places = [{"pi3": -0.9}, {"pi3": 0.5}]
    ax = plots.limit_quantiles(census(), EFFECT, [3, 0], places, statistic="t", level=0.9)
    laws = [census().limit_distribution(EFFECT, b, places[0], statistic="t") for b in (0, 3)]
    assert_allclose(line(ax, "pi3 = -0.9"), [[0, 3], np.quantile(np.abs(laws), 0.9, axis=1)])
    assert_allclose(line(ax, "standard")[1], 1.644854, rtol=1e-6)
    assert len(legend(ax)) == 3


def test_by_default_b_runs_to_ten_standard_errors_on_the_side_of_the_estimate():
    b, _ = line(plots.limit_quantiles(census(), EFFECT, draws=256), "pi as estimated")
    error = census().nobs ** 0.5 * census().std_errors["beta"]
    assert_allclose(b[[0, -1]], [-10 * error, 0], rtol=0.1)


@pytest.mark.parametrize("plot", [plots.limit_density, plots.limit_quantiles])
def test_there_is_no_limit_experiment_without_a_beta(plot):
    with pytest.raises(rp.AssumptionError, match="needs the model's beta"):
        plot(ratio(6.0, 3.0), "t")
