"""Profiles and non-identification curves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reparam as rp
from reparam import plots
from tests.inference.plots.drawn import census, line, ratio, two_instruments

SUM = rp.RegressionModel(
    "y",
    "a + c*exp(g + b*x) + b*g*z",
    {"b": (-1, 1), "a": (None, None), "c": (0.5, 3), "g": (-1, 1)},
    beta="b",
)


def test_the_profile_in_pi_is_the_likelihood_ratio_over_its_whole_range():
    ax = plots.profile(census(), points=5)
    x, y = ax.lines[0].get_data()
    tests = [census().test("pi3", value, critical_value="standard") for value in x]
    assert_allclose(y, [test.statistic for test in tests], atol=1e-4)
    assert (x[0], x[-1], ax.get_xlabel()) == (-0.995, 0.995, "pi3")


def test_a_profile_without_bounds_spans_four_standard_errors():
    x, y = plots.profile(ratio(6.0, 3.0), "g*t").lines[0].get_data()
    assert_allclose(x[[0, -1]], [-1, 7], atol=1e-6)
    assert_allclose(y, (x - 3) ** 2, atol=1e-5)


def test_the_profile_of_two_functions_is_lowest_around_the_estimate():
    ax = plots.profile(ratio(6.0, 3.0), ["g", "g*t"])
    lowest = ax.collections[0]
    assert_allclose(lowest.levels[:4], [0, 1, 2, 5])
    radii = np.linalg.norm(lowest.get_paths()[0].vertices - [6, 3], axis=1)
    assert_allclose(radii, 1, atol=0.05)


def test_a_profile_needs_a_pi_or_a_name_and_values_that_can_be_reached():
    with pytest.raises(rp.ReparamError, match="no pi"):
        plots.profile(ratio(6.0, 3.0))
    with pytest.raises(rp.ReparamError, match="one function or two"):
        plots.profile(census(), ["pi1", "pi2", "pi3"])
    with pytest.raises(rp.ReparamError, match="Change between"):
        plots.profile(census(), between=(2, 3), points=3)


def test_the_curve_through_the_estimate_keeps_a_cell_probability():
    ax = plots.curves(census(), count=4)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("pi3", "pi2")
    zeta = census().params["zeta"]

    def cell(pi3, pi2):
        return pi2 * zeta / (1 - pi3 * (1 - pi2) * (1 - zeta))

    assert_allclose(cell(*line(ax, "through")), cell(*census().params[["pi3", "pi2"]]))
    assert len(np.unique(cell(*line(ax, "observationally")).round(8))) == 4


@pytest.mark.parametrize(("x", "y"), [("pi1", None), (None, "pi1")])
def test_a_parameter_named_alone_is_drawn_against_pi(x, y):
    ax = plots.curves(census(), x, y)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (x or "pi3", y or "pi3")


def test_with_two_pi_the_one_on_an_axis_moves():
    point = {"b": 0.5, "a": 1.0, "c": 2.0, "g": 0.0}
    ax = plots.curves(rp.derive(SUM, pi=["c", "g"]), "g", "a", through=point)
    g, a = line(ax, "through")
    assert_allclose(a + 2 * np.exp(g), 3)
    assert ax.get_title().endswith("at b = 0, with c held")


def test_curves_stop_at_the_bounds_whatever_the_coordinates():
    own = rp.derive(SUM, h={"a": "level - exp(k)", "c": "exp(k - g)"})
    c, a = line(plots.curves(own, "c", "a"), "observationally")
    assert c.min() >= 0.5 and c.max() <= 3 and np.ptp(c) > 2 and np.ptp(a) > 2


def test_a_model_whose_only_other_parameter_is_pi_has_one_line():
    ax = plots.curves(two_instruments(0.1, 0.1, 0.05, 0.05).model)
    t, g = line(ax, "observationally")
    assert (t.min(), t.max()) == (-3, 3) and not g.any()


def test_curves_that_do_not_exist():
    with pytest.raises(rp.ReparamError, match="identifies all"):
        plots.curves(ratio(6.0, 3.0))
    with pytest.raises(rp.ReparamError, match="both identified"):
        plots.curves(census(), "beta", "zeta")
    with pytest.raises(rp.ReparamError, match="Did you mean 'zeta'"):
        plots.curves(census(), "zetta")
