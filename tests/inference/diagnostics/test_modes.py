import numpy as np
import pytest

from reparam.inference.diagnostics.modes import distinct_solutions
from reparam.inference.diagnostics.sampler import LevelSet, sample_level_set


def level_set(objective, points, extra=0):
    values, d, draws = objective(points), points.shape[1], len(points) - extra
    best, box = points[values.argmin()], (-np.ones(d), np.ones(d))
    return LevelSet(points, values, values.min(), best, 1.0, "exact", 0, draws, draws, *box)


def ball(count, d):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((count, d))
    return z / np.linalg.norm(z, axis=1, keepdims=True) * rng.random((count, 1)) ** (1 / d)


def balls(centres, radius):
    return lambda x: np.square(x[:, None] - centres).sum(axis=2).min(axis=1) / radius**2


@pytest.mark.parametrize(("d", "count", "radius"), [(10, 1000, 0.01), (2, 60, 1e-4)])
def test_a_curved_tube_is_one_piece_even_with_sparse_draws(d, count, radius):
    def curve(t):
        return 0.5 * np.sin(np.outer(t, np.linspace(3, 1, d - 1)))

    def objective(x):
        return np.square(x[:, 1:] - curve(x[:, 0])).sum(axis=1) / radius**2

    t = np.random.default_rng(1).uniform(-1, 1, count)
    points = np.column_stack([t, curve(t) + radius * ball(count, d - 1)])
    assert [s.share for s in distinct_solutions(objective, level_set(objective, points))] == [1]


@pytest.mark.parametrize("d", [1, 2, 10])
@pytest.mark.parametrize(
    ("distance", "shares"), [(0.7, [0.2, 0.8]), (0.25, [0.2, 0.8]), (0.1, [1])]
)
def test_two_balls_are_two_pieces_unless_they_overlap(d, distance, shares):
    centres = np.outer([0, distance], np.eye(d)[0])
    objective = balls(centres, 0.1)
    points = np.repeat(centres, [400, 100], axis=0) + 0.1 * ball(500, d)
    solutions = distinct_solutions(objective, level_set(objective, points))
    assert sorted(s.share for s in solutions) == shares
    assert solutions[0].value == objective(points).min()


def test_a_known_minimum_without_draws_is_a_piece_of_share_zero():
    centres = np.array([[0.0, 0.0], [0.5, 0.5]])
    objective = balls(centres, 0.01)
    points = np.vstack([0.01 * ball(200, 2), centres[1]])
    (point, value, share), _ = distinct_solutions(objective, level_set(objective, points, extra=1))
    assert (list(point), value, share) == ([0.5, 0.5], 0, 0)


def test_both_roots_of_a_moving_average_are_found():
    def objective(x):
        theta, variance = x.T
        return 1000 * ((variance * (1 + theta**2) - 1.16) ** 2 + (variance * theta - 0.4) ** 2)

    sample = sample_level_set(objective, [-4, 0.02], [4, 2], width=4, draws=1000, seed=0)
    roots = sorted(s.point[0] for s in distinct_solutions(objective, sample))
    np.testing.assert_allclose(roots, [0.4, 2.5], rtol=0.05)


def test_a_cross_with_thin_arms_is_one_piece():
    def objective(x):
        return np.square(x[:, 0] * x[:, 1] / 1e-3)

    sample = sample_level_set(objective, [-1, -1], [1, 1], width=1, draws=1000, seed=0)
    assert len(distinct_solutions(objective, sample)) == 1
