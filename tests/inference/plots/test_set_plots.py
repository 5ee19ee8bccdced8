import numpy as np
import pytest
from numpy.testing import assert_allclose

import reparam as rp
from reparam import plots
from tests.inference.plots.drawn import EFFECT, census, legend, line, ratio, two_instruments


def arrows(ax):
    return [drawn.get_marker() for drawn in ax.lines if drawn.get_marker() in ("<", ">")]


def covers(ax, point):
    return any(path.contains_point(tuple(point)) for path in ax.collections[0].get_paths())


@pytest.mark.parametrize("finished", [False, True])
def test_the_curves_cross_at_the_ends_of_the_set(finished):
    found = census().confidence_set(EFFECT)
    ax = plots.confidence_set(found) if finished else plots.confidence_set(census(), EFFECT)
    [ends] = found.intervals
    assert_allclose(line(ax, "set")[0], ends)
    statistic, critical = (np.interp(ends, *line(ax, k)) for k in ("statistic", "critical"))
    assert_allclose(statistic, critical, rtol=0.01)
    assert ax.get_xlim()[0] < ends[0] and ends[1] < ax.get_xlim()[1] and not arrows(ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (EFFECT, "QLR statistic")


def test_a_disjoint_unbounded_set_is_drawn_beside_the_wald_interval():
    ax = plots.confidence_set(ratio(1.5, 3.0), "t", statistic="ar", projection=True)
    t, statistic = line(ax, "statistic")
    assert_allclose(statistic, (3 - 1.5 * t) ** 2 / (1 + t**2), atol=0.3)
    edges = np.sort(np.roots([1.5**2 - 5.991465, -9, 9 - 5.991465]))
    left, right = ax.get_xlim()
    assert_allclose(line(ax, "set")[0], [left, *edges, right], rtol=1e-4)
    assert arrows(ax) == ["<", ">"]
    reach = 1.959964 * 5**0.5 / 1.5
    assert_allclose(line(ax, "standard Wald")[0], [2 - reach, 2 + reach], rtol=1e-5)


def test_the_whole_line_fills_the_range_that_was_asked_for():
    ax = plots.confidence_set(ratio(0.5, 0.5), "t", statistic="ar", between=(-20, 20))
    assert ax.get_xlim() == (-20, 20) == tuple(line(ax, "set: (-inf, inf)")[0])


@pytest.mark.parametrize("finished", [False, True])
def test_an_empty_set_shows_the_statistic_above_the_critical_value(finished):
    fit = two_instruments(1.0, 1.0, 1.0, -0.5)
    given = [fit.confidence_set("t", statistic="ar")] if finished else [fit, "t"]
    ax = plots.confidence_set(*given, **({} if finished else {"statistic": "ar"}))
    assert "set: empty" in legend(ax) and not ax.patches
    assert line(ax, "critical")[1].max() < line(ax, "statistic")[1].min() < ax.get_ylim()[1]


def test_a_t_statistic_is_not_squared():
    ax = plots.confidence_set(ratio(1.5, 3.0), "g", statistic="t", alternative="greater")
    g, statistic = line(ax, "statistic")
    assert_allclose(statistic, 1.5 - g, atol=1e-6)
    assert_allclose(line(ax, "critical")[1], 1.644854, rtol=1e-6)


def test_a_region_holds_what_the_test_accepts():
    region = ratio(6.0, 3.0).confidence_set(["g", "t"])
    ax = plots.confidence_region(region)
    for point in [(6, 0.5), (8.2, 0.37), (8.7, 0.35), (6, 0.85), (6, 0.97), (4, 0.1)]:
        assert covers(ax, point) == (point in region)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("g", "t")


def test_a_region_thinner_than_its_grid_stays_in_one_piece():
    ax = plots.confidence_region(census().confidence_set(["pi1", "pi2"], critical_value="standard"))
    assert len(ax.collections[0].get_paths()[0].to_polygons()) == 1
    assert covers(ax, census().params[["pi1", "pi2"]]) and "thinner" in legend(ax)[0]


def test_regions_share_axes_and_say_if_they_are_unbounded():
    fit = ratio(1.5, 3.0)
    ax = plots.confidence_region(fit.confidence_set(["g", "t"], grid=15))
    plots.confidence_region(fit.confidence_set(["g", "t"], statistic="wald", grid=15), ax=ax)
    assert "unbounded" in legend(ax)[0] and legend(ax).count("estimate") == 1
    assert ax.get_yscale() == "symlog"
    assert len({drawn.get_color() for drawn in ax.lines if not len(drawn.get_xdata())}) == 2


def test_an_empty_region_says_so():
    fit = two_instruments(1.0, 1.0, 1.0, -0.5)
    ax = plots.confidence_region(fit.confidence_set(["g1", "t"], statistic="ar", grid=9))
    assert legend(ax)[0].endswith("empty") and not ax.collections


def test_mistakes():
    fit = ratio(1.5, 3.0)
    with pytest.raises(rp.ReparamError, match="Name one function"):
        plots.confidence_set(fit, ["g", "t"])
    with pytest.raises(rp.ReparamError, match="already computed"):
        plots.confidence_set(fit.confidence_set("g"), level=0.9)
    with pytest.raises(rp.ReparamError, match="between takes"):
        plots.confidence_set(fit, "g", between=(1, 0))
