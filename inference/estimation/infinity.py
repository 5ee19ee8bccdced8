"""Estimates that do not exist, because the criterion keeps falling as a parameter grows.

A dummy that predicts its rows perfectly is the usual cause, which is known as separation.
"""

import numpy as np

from reparam.criterion.objective import Objective
from reparam.inference.estimation.downhill import descend
from reparam.inference.estimation.minima import curvature_roots
from reparam.numerics.newton import Solutions

_FAR = 3.0  # times a parameter's size and typical range
_LEVEL = 1e-4  # statistical units within which the criterion counts as no higher
_MOST = 40  # parameters of one sample that are tried
_LONGEST = 1e3  # typical ranges: a cap on standard errors that leaves the flat ones standing out
_STEPS, _TOLERANCE = 30, 1e-6  # of the descent far away, which must resolve _LEVEL


def runaways(objective: Objective, best: Solutions) -> np.ndarray:
    """For each sample and parameter: 1 or -1 if its optimum is at that infinity, and else 0.

    A parameter with hardly any curvature is held far away on either side. Its optimum is at
    infinity if the criterion is then no higher on one side, and higher on the other.
    """
    space, signs = objective.space, np.zeros(best.x.shape)
    unit = objective.unit(best.value, best.owner)
    size = np.abs(best.x) + space.width
    with np.errstate(all="ignore"):
        roots = curvature_roots(objective, best, _LONGEST)
        flatness = np.linalg.norm(roots, axis=2) * np.sqrt(unit)[:, None] / size
    flat = (flatness > 1) | ~best.converged[:, None]
    flat &= np.isinf(space.high - space.low) & np.isfinite(best.value)[:, None]
    flat &= np.argsort(np.argsort(-flatness, axis=1), axis=1) < _MOST
    sample, j = np.nonzero(flat)
    if not len(j):
        return signs
    x, lanes = best.x[sample], np.arange(len(j))
    valley = (roots[sample] @ roots[sample, j][:, :, None])[:, :, 0]
    directions = np.stack([valley, x * flat[sample], x, np.eye(x.shape[1])[j]])
    level = []
    for side in (-1, 1):
        far = np.clip(x[lanes, j] + side * _FAR * size[sample, j], space.low[j], space.high[j])
        with np.errstate(all="ignore"):
            lengths = (far - x[lanes, j]) / directions[:, lanes, j]
            starts = x + np.nan_to_num(lengths[..., None] * directions, posinf=0, neginf=0)
        starts[:, lanes, j] = far
        limit = best.value[sample] + _LEVEL * unit[sample]
        level.append(_stays_below(objective, starts, j, best.owner[sample], limit))
    down, up = level
    signs[sample, j] = np.where(up & ~down & np.isinf(space.high[j]), 1, 0)
    signs[sample, j] -= np.where(down & ~up & np.isinf(space.low[j]), 1, 0)
    return signs


def _stays_below(
    objective: Objective, starts: np.ndarray, held: np.ndarray, owner: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    """Whether any of starts [tries, cases, d] gets under `limit`, with parameter `held` fixed."""
    tries, _, d = starts.shape
    held, owner, limit = (np.tile(array, tries) for array in (held, owner, limit))
    x = starts.reshape(-1, d)
    region = objective.region(len(x)).holding(np.arange(d) == held[:, None], x)
    found = descend(
        objective, region, x, owner, iterations=_STEPS, tolerance=_TOLERANCE, ceiling=limit
    )
    return np.asarray((found.value <= limit).reshape(tries, -1).any(axis=0))
