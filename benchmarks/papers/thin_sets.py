"""Level sets and AR regions by Gauss-Newton steps, for moments whose variance is constant.

A set that is thin and curved in a dozen dimensions rejects nearly every draw of a sampler.
A descent follows it, and needs no second derivatives.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from reparam.inference.estimation.functions import Functions
from reparam.inference.estimation.newton import Solutions, minimize
from reparam.inference.estimation.objective import Derivatives, Objective
from reparam.inference.estimation.region import Region
from reparam.inference.estimation.sample import Sample
from reparam.inference.hypotheses.restriction import read_restriction
from reparam.model.base import Model

Starts = dict[tuple[int, int], np.ndarray]

_STEP = 1e-8  # of a forward difference, as a share of each range
_LANES = 200
_STIFFNESS = 300
_RESTARTS = 8
_GAIN = 0.5  # in AR, for which a neighbour is worth another descent
_NEIGHBOURS = ((0, 1), (0, -1), (1, 0), (-1, 0))


class Distance(Objective):
    """Half of |Wg|^2, which is AR. `whitening` is W."""

    def __init__(self, model: Model, sample: Sample, whitening: np.ndarray) -> None:
        super().__init__(model, [sample])
        self.whitening, self.space = whitening, model._space

    def whitened(self, theta: np.ndarray) -> np.ndarray:
        """Wg [points, moments]."""
        return self.means(theta, np.zeros(len(theta), dtype=int)) @ self.whitening.T

    def statistics(self, theta: np.ndarray) -> np.ndarray:
        """AR; infinite where the moments are undefined."""
        return np.nan_to_num(np.square(self.whitened(theta)).sum(axis=1), nan=np.inf)

    def residuals(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The terms whose squares are summed."""
        return self.whitened(theta)

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        """The criterion, its gradient and the Gauss-Newton matrix."""
        d, steps = theta.shape[1], _STEP * self.space.width
        points = theta[:, None] + np.vstack([np.zeros(d), np.diag(steps)])
        rows = self.residuals(points.reshape(-1, d), owner.repeat(d + 1))
        rows = rows.reshape(len(theta), d + 1, -1)
        rows[:, 1:] = (rows[:, 1:] - rows[:, :1]) / steps[:, None]
        gram = rows @ rows.mT
        return gram[:, 0, 0] / 2, gram[:, 0, 1:], gram[:, 1:, 1:]

    def unit(self, value: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The change in the criterion that one standard error causes."""
        return np.ones(len(owner))

    def descend(
        self, starts: np.ndarray, iterations: int, region: Region | None = None
    ) -> Solutions:
        """From each start, within the bounds or within `region`."""
        region, lanes = region or Region.of(self.model, len(starts)), np.arange(len(starts))
        return minimize(self, region, starts, lanes, iterations=iterations, tolerance=2e-3)


class _Pulled(Distance):
    """Each lane aims at random moments of length `radius`, and weakly at a random point."""

    def __init__(self, plain: Distance, radius: float, rng: np.random.Generator) -> None:
        super().__init__(plain.model, plain.samples[0], plain.whitening)
        normal = rng.standard_normal((_LANES, len(self.whitening)))
        self.aims = radius * normal / np.linalg.norm(normal, axis=1, keepdims=True)
        self.places = rng.uniform(self.space.low, self.space.high, (_LANES, len(self.space.low)))

    def residuals(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The terms whose squares are summed."""
        pull = (theta - self.places[owner]) / self.space.width
        return np.hstack([self.whitened(theta) - self.aims[owner], pull])


class _Held(Distance):
    """Each lane is drawn to its null by a penalty. A leap might land where g is undefined."""

    def __init__(self, plain: Distance, functions: Functions, values: np.ndarray) -> None:
        super().__init__(plain.model, plain.samples[0], plain.whitening)
        self.functions, self.values_of_null = functions, values

    def residuals(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The terms whose squares are summed."""
        level, slopes = self.functions(theta)
        gaps = (level - self.values_of_null[owner]) / (np.abs(slopes) @ self.space.width)
        return np.hstack([self.whitened(theta), _STIFFNESS * gaps])


def minima(distance: Distance, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The ends of descents from `start`, and from the best points of a random scatter."""
    scatter = rng.uniform(distance.space.low, distance.space.high, (4000, len(start)))
    best = scatter[np.argsort(distance.statistics(scatter))[:24]]
    return distance.descend(np.vstack([start, best]), 200).x


def fill_level_set(
    distance: Distance, known: np.ndarray, width: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """At least `count` points with AR within `width` of its minimum, spread but not uniform.

    That is enough for a uniform kernel, with which only the extent of the set matters.
    """
    points, values = known, distance.statistics(known)
    while len(inside := points[values <= values.min() + width]) < count:
        pulled = _Pulled(distance, (values.min() + width) ** 0.5, rng)
        found = pulled.descend(rng.choice(inside, _LANES), 20).x
        points, values = np.vstack([points, found]), np.append(values, distance.statistics(found))
    return inside


def profile(
    distance: Distance, axes: dict[str, np.ndarray], points: np.ndarray, ceiling: float
) -> np.ndarray:
    """The least AR on a grid of two parameters; infinite away from where it is under `ceiling`.

    A cell starts from one of `points` that falls in it, and from any lower neighbour. One that
    stays far above a neighbour may be stuck, and starts again from others of `points`.
    """
    functions = read_restriction(distance.model, list(axes), None).functions
    grid = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    least, rng = np.full(grid.shape[:2], np.inf), np.random.default_rng(0)
    places = [
        np.abs(column[:, None] - axis).argmin(axis=1).tolist()
        for column, axis in zip(functions(points)[0].T, axes.values(), strict=True)
    ]
    starts = dict(zip(zip(*places, strict=True), points, strict=True))
    for _ in range(_RESTARTS):
        while starts:
            starts = _improve(distance, functions, grid, least, starts, ceiling)
        nearby = ndimage.minimum_filter(least, 3)
        stuck = np.argwhere((least > nearby + 3) & (nearby < ceiling))
        starts = {(i, j): rng.choice(points) for i, j in stuck.tolist()}
    return least


def _improve(
    distance: Distance,
    functions: Functions,
    grid: np.ndarray,
    least: np.ndarray,
    starts: Starts,
    ceiling: float,
) -> Starts:
    """Lower `least` in place at the cells of `starts`, and return starts for their neighbours."""
    cells = tuple(np.transpose(list(starts)))
    near = _Held(distance, functions, grid[cells]).descend(np.array(list(starts.values())), 40)
    null = replace(Region.of(distance.model, len(starts)), equalities=functions, target=grid[cells])
    found = distance.descend(near.x, 30, null)
    improved = np.flatnonzero(2 * found.value < np.minimum(least[cells] - _GAIN, ceiling))
    least[cells] = np.minimum(least[cells], 2 * found.value)
    following = {}
    for k in improved[np.argsort(-found.value[improved])]:  # the best neighbour is written last
        for a, b in _NEIGHBOURS:
            i, j = cells[0][k] + a, cells[1][k] + b
            inside = 0 <= i < least.shape[0] and 0 <= j < least.shape[1]
            if inside and least[i, j] > 2 * found.value[k] + _GAIN:
                following[i, j] = found.x[k]
    return following
