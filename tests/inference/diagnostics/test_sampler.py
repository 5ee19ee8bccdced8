import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from reparam.errors import ConvergenceError, ReparamError, ReparamWarning
from reparam.inference.diagnostics.sampler import sample_level_set

DRAWS = 2000
# The chance that a right sampler fails one test of uniformity.
SIZE = 1e-3


@dataclass
class Shape:
    """A set {objective <= 1}, with exact draws and statistics that are U(0, 1) under them."""

    objective: Callable
    low: np.ndarray
    high: np.ndarray
    exact: Callable
    uniforms: Callable

    def sample(self, seed=0, **options):
        options = {"width": 1.0, "level": 1.0, "draws": DRAWS} | options
        return sample_level_set(self.objective, self.low, self.high, seed=seed, **options)

    def pvalue(self, points):
        """Bonferroni's bound over a Kolmogorov-Smirnov test of each statistic."""
        columns = self.uniforms(points).T
        return len(columns) * min(stats.kstest(u, "uniform").pvalue for u in columns)


def ball(count, d, rng):
    z = rng.standard_normal((count, d))
    return z / np.linalg.norm(z, axis=1, keepdims=True) * rng.random((count, 1)) ** (1 / d)


def ball_uniforms(z):
    d = z.shape[1]
    margins = stats.beta.cdf((z + 1) / 2, (d + 1) / 2, (d + 1) / 2)
    return np.column_stack([np.linalg.norm(z, axis=1) ** d, margins])


def thin_ellipsoid(d=10, longest=0.3, shortest=1e-4):
    """Rotated, with parameters whose units run from 1e-4 to 1e4."""
    units = np.logspace(-4, 4, d)
    rotation = stats.ortho_group.rvs(d, random_state=0)
    root = np.geomspace(longest, shortest, d)[:, None] * rotation
    centre = np.linspace(-0.4, 0.4, d)

    def standard(x):
        return (x / units - centre) @ np.linalg.inv(root)

    return Shape(
        lambda x: np.square(standard(x)).sum(axis=1),
        -units,
        units,
        lambda count, rng: (centre + ball(count, d, rng) @ root) * units,
        lambda x: ball_uniforms(standard(x)),
    )


def curved_tube(d=10, radius=0.01):
    """A ball sheared along a curve. A shear keeps volume, so the position along it is uniform."""

    def curve(t):
        return np.column_stack([t**2 - 0.5, 0.4 * np.sin(3 * t), np.outer(t, np.full(d, 0.2))])

    def across(x):
        return (x[:, 1:] - curve(x[:, 0])[:, : d - 1]) / radius

    def exact(count, rng):
        t = rng.uniform(-1, 1, count)
        return np.column_stack([t, curve(t)[:, : d - 1] + radius * ball(count, d - 1, rng)])

    return Shape(
        lambda x: np.square(across(x)).sum(axis=1),
        -np.ones(d),
        np.ones(d),
        exact,
        lambda x: np.column_stack([(x[:, 0] + 1) / 2, ball_uniforms(across(x))]),
    )


def two_balls(d=10, radii=(0.02, 0.017)):
    centres = np.array([np.full(d, -0.5), np.linspace(0.2, 0.7, d)])
    radii = np.array(radii)
    small = radii[1] ** d / (radii**d).sum()

    def squares(x):
        return np.square(x[:, None] - centres).sum(axis=2) / radii**2

    def exact(count, rng, share=small):
        which = (rng.random(count) < share).astype(int)
        return centres[which] + radii[which, None] * ball(count, d, rng)

    def uniforms(x):
        which = squares(x).argmin(axis=1)
        within = ball_uniforms((x - centres[which]) / radii[which, None])
        volume = np.where(which, small * within[:, 0], small + (1 - small) * within[:, 0])
        return np.column_stack([volume, within])

    return Shape(lambda x: squares(x).min(axis=1), -np.ones(d), np.ones(d), exact, uniforms)


SHAPES = [thin_ellipsoid, curved_tube, two_balls]


def uniform_part(result):
    return result.points[: result.draws]


@pytest.mark.parametrize("make", SHAPES)
@pytest.mark.parametrize(("d", "method"), [(10, "population"), (2, "population"), (2, "sobol")])
def test_draws_are_uniform(make, d, method):
    shape = make(d, shortest=0.01) if (make, d) == (thin_ellipsoid, 2) else make(d)
    result = shape.sample(method=method)
    assert (result.method, result.draws) == (method, DRAWS)
    assert result.effective >= 0.95 * DRAWS
    assert result.values.max() <= 1
    np.testing.assert_allclose(result.values, shape.objective(result.points))
    assert shape.pvalue(uniform_part(result)) > SIZE


@pytest.mark.slow
@pytest.mark.parametrize("make", SHAPES)
def test_draws_pooled_over_seeds_are_uniform(make):
    shape = make()
    assert shape.pvalue(np.vstack([uniform_part(shape.sample(s)) for s in range(10)])) > SIZE


@pytest.mark.parametrize("make", SHAPES)
def test_the_check_accepts_exact_draws_and_rejects_a_pull_to_the_minimum(make):
    shape, rng = make(), np.random.default_rng(0)
    points = shape.exact(10 * DRAWS, rng)
    assert shape.pvalue(points[:DRAWS]) > SIZE
    tempered = points[rng.random(len(points)) < np.exp(-1.5 * shape.objective(points))]
    assert shape.pvalue(tempered[:DRAWS]) < SIZE


def test_the_check_rejects_a_tube_with_a_lost_end():
    shape = curved_tube()
    points = shape.exact(2 * DRAWS, np.random.default_rng(0))
    assert shape.pvalue(points[points[:, 0] < 0.85][:DRAWS]) < SIZE


@pytest.mark.parametrize("share", [0.0, 0.08, 0.25, 0.5])
def test_the_check_rejects_wrong_mode_weights(share):
    shape = two_balls()
    assert shape.pvalue(shape.exact(DRAWS, np.random.default_rng(0), share)) < SIZE


def test_a_tiny_set_in_twelve_dimensions_with_an_unknown_minimum():
    shape = thin_ellipsoid(12, longest=0.2, shortest=1e-4)
    result = sample_level_set(
        lambda x: 7 + shape.objective(x), shape.low, shape.high, width=1, draws=DRAWS, seed=0
    )
    assert result.minimum == pytest.approx(7, abs=0.005)
    assert result.level == result.minimum + 1
    assert result.values.min() == result.minimum
    assert shape.pvalue(uniform_part(result)) > SIZE
    assert result.evaluations < 250_000


@pytest.mark.parametrize(("d", "method"), [(2, "sobol"), (6, "population")])
@pytest.mark.parametrize(("floor", "share"), [(0.0, 0.5), (5.0, 1.0)])
def test_a_known_mode_without_a_basin_gets_its_share(d, method, floor, share):
    def objective(x):
        well = np.square(x - 0.7).sum(axis=1) / 1e-8
        return np.where(well < 2, well, floor + np.square(x + 0.5).sum(axis=1) / 1e-8)

    box = -np.ones(d), np.ones(d)
    known = np.full((1, d), 0.7)
    result = sample_level_set(
        objective, *box, width=1, draws=DRAWS, seed=0, known=known, method=method
    )
    hits = int((uniform_part(result)[:, 0] > 0).sum())
    assert stats.binomtest(hits, DRAWS, share).pvalue > SIZE


@pytest.mark.parametrize("method", ["sobol", "population"])
def test_a_known_mode_too_small_for_a_draw_is_among_the_points(method):
    known = np.array([0.2, 0.7])
    result = two_balls(2, radii=(0.1, 1e-6)).sample(known=known, method=method)
    assert np.abs(result.points - known).max(axis=1).min() < 1e-12


@pytest.mark.parametrize("method", ["sobol", "population"])
def test_infeasible_points_and_the_box_are_respected(method):
    def objective(x):
        assert np.all((x >= 0) & (x <= 1))
        return np.where(x[:, 0] > x[:, 1], np.nan, x.sum(axis=1))

    result = sample_level_set(
        objective, [0, 0], [1, 1], width=0.1, draws=DRAWS, seed=0, method=method
    )
    assert result.minimum == pytest.approx(0, abs=1e-3)
    assert np.all(result.points[:, 0] <= result.points[:, 1])
    area = (uniform_part(result).sum(axis=1) / result.level) ** 2
    assert stats.kstest(area, "uniform").pvalue > SIZE


@pytest.mark.parametrize(("d", "method"), [(1, "sobol"), (1, "population"), (8, "population")])
def test_a_flat_objective_fills_the_box(d, method):
    result = sample_level_set(
        lambda x: np.zeros(len(x)), [0] * d, [1] * d, width=1, draws=DRAWS, seed=0, method=method
    )
    assert d * min(stats.kstest(u, "uniform").pvalue for u in uniform_part(result).T) > SIZE


@pytest.mark.slow
def test_auto_leaves_sobol_when_boxes_fit_the_set_badly():
    assert two_balls(2).sample().method == "sobol"
    assert thin_ellipsoid(2, shortest=1e-6).sample().method == "population"


@pytest.mark.parametrize("method", ["sobol", "population"])
def test_seed_count_and_progress(method):
    shape, sizes, stages = two_balls(2), [], []
    first = shape.sample(method=method)
    assert not np.array_equal(first.points, shape.sample(seed=1, method=method).points)
    plain = shape.objective
    shape.objective = lambda x: (sizes.append(len(x)), plain(x))[1]
    second = shape.sample(method=method, progress=lambda: stages.append(None))
    np.testing.assert_array_equal(first.points, second.points)
    assert second.evaluations == sum(sizes)
    assert 0 < len(stages) <= len(sizes)


def test_too_few_draws_are_reported():
    with pytest.warns(ReparamWarning, match="effective draws"):
        result = curved_tube(2).sample(method="sobol", max_evaluations=60_000)
    assert result.effective == result.draws < DRAWS
    with pytest.raises(ConvergenceError):
        thin_ellipsoid().sample(max_evaluations=10_000)


@pytest.mark.parametrize("method", ["sobol", "population"])
def test_an_empty_set_is_an_error(method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(ConvergenceError, match="may be empty"):
            two_balls(2).sample(level=-1.0, method=method)
        with pytest.raises(ConvergenceError, match="not finite"):
            sample_level_set(
                lambda x: np.full(len(x), np.nan),
                [0],
                [1],
                width=1,
                draws=10,
                seed=0,
                method=method,
                max_evaluations=50_000,
            )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"high": [1, np.inf]}, "coordinate 1"),
        ({"high": [1]}, "one length"),
        ({"width": 0}, "width"),
        ({"level": np.nan}, "level"),
        ({"draws": 3}, "at least 4"),
        ({"method": "sobel"}, "Did you mean 'sobol'"),
        ({"known": [[0.5, 2.0]]}, "Row 0"),
        ({"known": [[0.5]]}, "shape"),
        ({"objective": lambda x: x}, "one value a point"),
    ],
)
def test_bad_requests(change, message):
    request = {"objective": lambda x: x[:, 0], "low": [0, 0], "high": [1, 1], "width": 1}
    with pytest.raises(ReparamError, match=message):
        sample_level_set(**(request | {"draws": 10, "seed": 0} | change))


@pytest.mark.slow
def test_a_minimum_on_four_bounds_in_twelve_dimensions():
    def objective(x):
        return x[:, :4].sum(axis=1) + np.square(x[:, 4:] - 0.5).sum(axis=1)

    result = sample_level_set(objective, [0] * 12, [1] * 12, width=0.01, draws=DRAWS, seed=0)
    volume = (result.values[:DRAWS] / result.level) ** (4 + 8 / 2)
    assert result.minimum == pytest.approx(0, abs=1e-4)
    assert stats.kstest(volume, "uniform").pvalue > SIZE


def test_six_modes_in_twelve_dimensions_keep_equal_weights():
    centres = np.random.default_rng(0).uniform(-0.8, 0.8, (6, 12))

    def squares(x):
        return np.square(x[:, None] - centres).sum(axis=2)

    result = sample_level_set(
        lambda x: squares(x).min(axis=1), [-1] * 12, [1] * 12, width=0.01, draws=DRAWS, seed=0
    )
    counts = np.bincount(squares(uniform_part(result)).argmin(axis=1), minlength=6)
    assert stats.chisquare(counts).pvalue > SIZE
