from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reparam as rp
from reparam import plots
from tests.inference.plots.drawn import ODD, legend, line, odd_names


@cache
def diagnosis():
    return rp.quasi_jacobian(*odd_names()[:2], draws=100, sensitivity=[2])


def test_the_level_set_shows_every_draw_in_the_two_least_certain_parameters():
    ax = plots.level_set(diagnosis())
    drawn, draws = ax.collections[0].get_offsets(), diagnosis().draws[list(ODD[1:])]
    assert_allclose(np.sort(drawn, axis=0), np.sort(draws, axis=0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == (" _x", r"a\$b")
    assert plots.level_set(diagnosis(), y="_x").get_xlabel() == r"a\$b"
    with pytest.raises(rp.ReparamError, match="different"):
        plots.level_set(diagnosis(), "_x", "_x")


def test_one_parameter_is_drawn_against_the_criterion_with_both_roots():
    model, data = rp.LinkModel(["a^2"], {"a": (-2, 2)}), rp.ReducedForm([1.0], [[0.01]], 100)
    ax = plots.level_set(rp.quasi_jacobian(model, data, draws=100, sensitivity=()))
    a, excess = np.asarray(ax.collections[0].get_offsets()).T
    assert_allclose(excess, 100 * (a**2 - 1) ** 2, atol=1e-6)
    assert_allclose(np.sort(line(ax, "distinct")[0]), [-1, 1], atol=1e-3)


def test_singular_values_are_split_at_the_cutoff_and_a_zero_stays_in_sight():
    ax = plots.singular_values(
        replace(diagnosis(), singular_values=np.array([5, 0.01, 0]), cutoff=0.1)
    )
    assert_allclose(line(ax, "above"), [[1], [5]])
    assert_allclose(line(ax, "cutoff")[1], 0.1)
    assert ax.get_ylim()[0] < line(ax, "weak, and off")[1][0] < 0.01
    assert "2 of 3" in ax.get_title() and "at 2 × the bandwidth" in legend(ax)
