"""The least AR on a grid of two parameters, by descents that spread from cell to cell.

Where the moments are undefined on most of the bounds, a leap onto a null value seldom lands.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from reparam.criterion.functions import Functions
from reparam.inference.diagnostics.descent import Distance
from reparam.inference.restrictions.restriction import read_restriction

Starts = dict[tuple[int, int], np.ndarray]

_STIFFNESS = 300
_RESTARTS = 8
_GAIN = 0.5  # in AR, for which a neighbour is worth another descent
_NEIGHBOURS = ((0, 1), (0, -1), (1, 0), (-1, 0))


def _held(distance: Distance, functions: Functions, values: np.ndarray) -> Distance:
    """Each lane is drawn to its null by a penalty."""

    def residuals(theta: np.ndarray, lane: np.ndarray) -> np.ndarray:
        level, slopes = functions(theta)
        gaps = (level - values[lane]) / (np.abs(slopes) @ (distance.high - distance.low))
        return np.hstack([distance.residuals(theta, lane), _STIFFNESS * gaps])

    return replace(distance, residuals=residuals)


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
    near = _held(distance, functions, grid[cells]).descend(np.array(list(starts.values())), 40)
    found = distance.descend(near.x, 30, equalities=functions, target=grid[cells])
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
