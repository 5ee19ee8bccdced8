"""Minimization without derivatives: draw from a normal, refit it to the best draws, and repeat.

The best draws of a generation are its elite. Their spread is taken about the old centre, which
stretches the search along a slope that it is still descending.

`evolve` runs many small searches on a rough function, and keeps the best point in each generation.
`descend_in_cube` runs one large search, which shrinks faster, along given directions. They stay
apart because the first needs a fifth to a third fewer points and the second half as many calls, and
because they draw and refit differently, so one rule for both would change seeded results. The sizes
and rates of both are tuned choices.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from reparam.numerics.region import NEAR_STEPS, Region

_LEARNING = 0.6  # the weight of one generation in the covariance of the next
_TOLERANCE = 1e-3  # units of the objective
_COLLAPSED = 1e-10  # the largest variance, over the first one, at which a search has ended

_CUBE_GENERATIONS = 60
_CUBE_DRAWS_PER_ELITE = 5
_CUBE_LEARNING, _CUBE_MEMORY = 0.8, 0.1  # the weights of the elite's covariance and the last one


class Rough(Protocol):
    """What `evolve` needs. owner[i] says which of several problems theta[i] belongs to."""

    def values(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """At each point [points], and infinite where there is none."""

    def unit(self, value: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The change in value that counts as one unit of tolerance."""


def evolve(
    objective: Rough,
    region: Region,
    x: np.ndarray,
    value: np.ndarray,
    owner: np.ndarray,
    scale: np.ndarray,
    live: np.ndarray,
) -> np.ndarray:
    """Improve `x` [lanes, d] and its `value` in place in the `live` lanes, and say which settled.

    The first draws have the standard deviations `scale` [lanes, d].
    """
    d, rng = x.shape[1], np.random.default_rng(0)
    size, elite, generations, patience = 16 + 12 * d, 4 + 3 * d, 100 + 40 * d, 8 + 3 * d
    centre, spread = x.copy(), np.tile(np.eye(d), (len(x), 1, 1))
    converged, idle = np.zeros(len(x), dtype=bool), np.zeros(len(x))
    for _ in range(generations):
        if not len(live):
            break
        variances, axes = np.linalg.eigh(spread[live])
        moves = rng.standard_normal((len(live), size, d)) * np.sqrt(np.abs(variances))[:, None]
        points = centre[live, None] + moves @ axes.mT * scale[live, None]
        points[:, 0] = x[live]
        lanes = live.repeat(size)
        points, inside = region[lanes].retract(points.reshape(-1, d), scale[lanes], NEAR_STEPS)
        values = np.where(inside, objective.values(points, owner[lanes]), np.inf)

        order = np.argsort(values.reshape(-1, size), axis=1, kind="stable")[:, :elite]
        order += size * np.arange(len(live))[:, None]
        points, values = points[order], values[order]  # [live, elite, d] and [live, elite]
        points = np.where(np.isfinite(values)[:, :, None], points, points[:, :1])
        moves = (points - centre[live, None]) / scale[live, None]
        spread[live] += _LEARNING * (moves.mT @ moves / elite - spread[live])
        centre[live] = points.mean(axis=1)

        tolerance = _TOLERANCE * objective.unit(values[:, 0], owner[live])
        idle[live] = np.where(values[:, 0] < value[live] - tolerance, 0, idle[live] + 1)
        x[live], value[live] = points[:, 0], values[:, 0]
        level = values[:, -1] - values[:, 0] <= tolerance
        converged[live] = level | (idle[live] > patience) | (variances[:, -1] < _COLLAPSED)
        live = live[~converged[live]]
    return converged & np.isfinite(value)


def descend_in_cube(
    function: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
    *,
    tolerance: float,
    stop: Callable[[float], bool],
) -> tuple[np.ndarray, float]:
    """The best point of the unit cube, and its value, from first draws `start + normal @ root`.

    The search stays in the span of the rows of `root` [rank, d]. It ends when the elite's values
    agree to `tolerance`, or when `stop` is true of the least value so far.
    """
    rank = len(root)
    elite = 6 * rank + 10
    centre, best, minimum = start, start, np.inf
    for _ in range(_CUBE_GENERATIONS):
        steps = rng.standard_normal((_CUBE_DRAWS_PER_ELITE * elite, rank))
        points = np.clip(centre + steps @ root, -1.0, 2.0)
        # Draws beyond a face are scored on it, so that a minimum on the boundary is reached.
        clipped = np.clip(points, 0.0, 1.0)
        values = function(clipped)
        order = np.argsort(values)[:elite]
        order = order[np.isfinite(values[order])]
        if len(order) and values[order[0]] < minimum:
            best, minimum = clipped[order[0]], float(values[order[0]])
        if stop(minimum):
            break
        if len(order) <= rank:  # too few to fit a normal to
            centre, root = best, root / 2
            continue
        if values[order[-1]] - values[order[0]] <= tolerance:
            break
        spread = _CUBE_LEARNING * steps[order].T @ steps[order] / len(order)
        spread += _CUBE_MEMORY * np.eye(rank)
        centre, root = points[order].mean(axis=0), np.linalg.cholesky(spread).T @ root
    return best, minimum
