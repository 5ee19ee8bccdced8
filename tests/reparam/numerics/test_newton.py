"""Newton's method on problems with known answers."""

import numpy as np
import pytest

from reparam.numerics.frame import frame_of
from reparam.numerics.newton import minimize, next_radius
from tests.support.problems import CONSTRAINED, ROSENBROCK, UNIT_DISC, Smooth, region

STARTS = np.array([[-1.2, 1.0], [2.0, 2.0], [0.1, -0.5]])
OWNER = np.zeros(3, dtype=int)
# Minima near -1 and 1, of which the first is lower by about 100.
TWO_WELLS = Smooth(
    lambda x: 1000 * (x[0] ** 2 - 1) ** 2 + 50 * x[0],
    lambda x: 4000 * x * (x**2 - 1) + 50,
    lambda x: [12000 * x**2 - 4000],
)


@pytest.mark.parametrize("d", [2, 3, 10])
def test_rosenbrock(d):
    starts = np.array([np.zeros(d), np.full(d, 2.0)])
    found = minimize(ROSENBROCK, region(2, d), starts, OWNER[:2])
    assert found.converged.all()
    np.testing.assert_allclose(found.x, 1, atol=1e-7)


def test_a_lane_does_not_depend_on_the_others():
    together = minimize(ROSENBROCK, region(3, 2), STARTS, OWNER)
    alone = minimize(ROSENBROCK, region(1, 2), STARTS[:1], OWNER[:1])
    np.testing.assert_allclose([together.x[0], alone.x[0]], 1, atol=1e-7)


@pytest.mark.parametrize("name", CONSTRAINED)
def test_bounds_and_constraints(name):
    objective, limits, answer = CONSTRAINED[name]
    found = minimize(objective, region(3, 2, **limits), STARTS, OWNER)
    assert found.converged.all()
    np.testing.assert_allclose(found.x, [answer] * 3, atol=1e-7)


def test_a_bound_is_met_exactly():
    found = minimize(ROSENBROCK, region(3, 2, high=[0.5, 2]), STARTS, OWNER)
    assert (found.x[:, 0] == 0.5).all()


def test_an_empty_region_gives_an_infinite_value():
    found = minimize(ROSENBROCK, region(3, 2, low=2, inequalities=[UNIT_DISC]), STARTS, OWNER)
    assert np.isinf(found.value).all()
    assert not found.converged.any()


def test_running_out_of_iterations_is_not_convergence():
    assert not minimize(ROSENBROCK, region(3, 2), STARTS, OWNER, iterations=2).converged.any()


def test_negative_curvature_leads_away_from_a_maximum():
    found = minimize(TWO_WELLS, region(2, 1), np.array([[-0.05], [0.05]]), OWNER[:2])
    roots = np.sort(np.roots([4000, 0, -4000, 50]))
    np.testing.assert_allclose(found.x[:, 0], roots[[0, 2]], atol=1e-8)


@pytest.mark.parametrize("option", [{"race": True}, {"ceiling": np.zeros(2)}])
def test_only_the_hopeless_lane_is_given_up(option):
    found = minimize(TWO_WELLS, region(2, 1), np.array([[-1.1], [3.0]]), OWNER[:2], **option)
    assert found.converged.tolist() == [True, False]


def test_a_frame_solves_a_cubic_in_the_year():
    year = np.arange(1990.0, 2021)
    design = year[:, None] ** np.arange(4)
    truth = (np.polynomial.Polynomial([-2005, 1]) ** 3).coef
    outcome, frame = (year - 2005) ** 3, frame_of(design, np.arange(4))
    assert np.linalg.cond(design / np.linalg.norm(design, axis=0)) > 1e8
    along = design @ frame
    squares = Smooth(
        lambda x: np.square(design @ x - outcome).sum() / 2,
        lambda x: (design @ x - outcome) @ along,
        lambda x: along.T @ along,
        frame,
    )
    found = minimize(squares, region(1, 4), np.zeros((1, 4)), OWNER[:1])
    np.testing.assert_allclose(found.x[0], truth, rtol=1e-7)


def test_the_radius_follows_the_ratio():
    ratio = np.array([0.9, 0.5, 0.1, -1, -1])
    radius = next_radius(np.full(5, 2.0), np.ones(5), ratio, ratio > 0, np.arange(5) == 4)
    assert radius.tolist() == [2.5, 2, 0.5, 0.25, 1]


@pytest.mark.parametrize("wall", [0.3, 0.5, 0.7, 0.9])
def test_a_lane_that_an_undefined_region_holds_back_has_not_converged(wall):
    cut = Smooth(
        lambda x: (x[0] - 2) ** 2 if x[0] < wall else np.nan, lambda x: 2 * (x - 2), lambda x: [[2]]
    )
    found = minimize(cut, region(1, 1), np.zeros((1, 1)), OWNER[:1])
    assert found.x[0, 0] == pytest.approx(wall) and not found.converged[0]


def test_a_lane_has_converged_next_to_a_bound_that_is_the_only_undefined_point():
    open_end = Smooth(
        lambda x: (x[0] + 2) ** 2 if x[0] > 0 else np.nan, lambda x: 2 * (x + 2), lambda x: [[2]]
    )
    found = minimize(open_end, region(1, 1, low=0), np.ones((1, 1)), OWNER[:1])
    assert 0 < found.x[0, 0] < 1e-8 and found.converged[0]
