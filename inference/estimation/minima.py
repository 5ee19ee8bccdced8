"""Comparing local minima: which are the lowest, how far apart they are, and how sharp."""

from dataclasses import dataclass

import numpy as np

from reparam.criterion.objective import Objective
from reparam.numerics.floors import TINY
from reparam.numerics.newton import Solutions
from reparam.numerics.region import finite

_SAME, _SAME_DIGITS = 0.1, 1e-7  # minima are one within this share of a standard error, or of size
_DOUBTFUL, _TIED_ON_PART = 25, 1e-3  # statistical units above the minimum on part of a sample
_STRETCH = 3  # times as far as the quadratic would put it, from which a low point is a rival
_LEAST_UNIT, _RIDGE = 1e-200, 1e-15  # keep the inverse curvature finite at an exact fit


def separation(objective: Objective, solutions: Solutions) -> "Distance":
    """A distance that is about 1 between points which differ by a tenth of a standard error."""
    best = leaders(solutions, 1)
    spread = np.minimum(standard_errors(objective, best), objective.space.width + np.abs(best.x))
    least = _SAME_DIGITS * np.abs(best.x).max(axis=0) + TINY
    return Distance(np.maximum(_SAME * np.median(spread, axis=0), least))


@dataclass(frozen=True)
class Distance:
    """The largest gap between two points in any parameter, each in its own `unit`."""

    unit: np.ndarray

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray((np.abs(a - b) / self.unit).max(axis=-1))


def leaders(
    solutions: Solutions, count: int, distance: Distance | None = None, first: int = 0
) -> Solutions:
    """Each sample's `count` lowest lanes that are more than 1 apart, the `first` lanes ahead."""
    ahead = np.arange(len(solutions.x)) >= first
    ranked = solutions[np.lexsort((solutions.value, ahead, solutions.owner))]
    left, chosen = np.ones(len(ranked.x), dtype=bool), []
    for turn in range(count):
        lanes = np.flatnonzero(left & (np.isfinite(ranked.value) | (turn == 0)))
        owners, place = np.unique(ranked.owner[lanes], return_index=True)
        chosen.append(lanes[place])
        left[lanes[place]] = False
        if distance is not None and len(lanes):
            twin = lanes[place][np.searchsorted(owners, ranked.owner[lanes])]
            left[lanes] &= distance(ranked.x[lanes], ranked.x[twin]) > 1
    return ranked[np.sort(np.concatenate(chosen))]


def curvature_roots(objective: Objective, solutions: Solutions, ranges: float = 1.0) -> np.ndarray:
    """For each lane, R such that RR' is a positive definite stand-in for the inverse Hessian.

    No standard error from it is longer than so many typical `ranges` of its parameter.
    """
    hessian = finite(solutions.hessian)
    unit = np.nan_to_num(objective.unit(solutions.value, solutions.owner), posinf=1)
    reach = ranges * (objective.space.width + np.abs(finite(solutions.x)))
    floor = np.sqrt(np.abs(unit[:, None]) + _LEAST_UNIT) / reach
    scale = 1 / np.hypot(np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2))), floor)
    curvature, vectors = np.linalg.eigh(finite(hessian * scale[:, :, None] * scale[:, None]))
    least = np.einsum("ld,ldk->lk", (floor * scale) ** 2, vectors**2) + _RIDGE
    roots = vectors * scale[:, :, None] / np.sqrt(np.abs(curvature) + least)[:, None]
    return np.asarray(roots if objective.frame is None else objective.frame @ roots)


def standard_errors(objective: Objective, solutions: Solutions) -> np.ndarray:
    """Rough ones, from the curvature of the criterion."""
    unit = np.nan_to_num(objective.unit(solutions.value, solutions.owner), posinf=1)
    lengths = np.hypot.reduce(curvature_roots(objective, solutions), axis=2, initial=0)
    return np.asarray(np.sqrt(np.abs(unit[:, None])) * lengths)


def is_decided(thin: Objective, explored: Solutions) -> bool:
    """Whether part of a sample singles out its minimum: all other low points are close to it.

    If not, the minimum of the whole sample may be lost in that part's noise. Points that tie with
    the best are taken to be its twins, which more rows would not tell apart.
    """
    best = leaders(explored, 1)
    errors, units = standard_errors(thin, best), thin.unit(best.value, best.owner)
    for error, unit, least, whose in zip(errors, units, best.value, best.owner, strict=True):
        points = explored[(explored.owner == whose) & (explored.value < least + _DOUBTFUL * unit)]
        rises = (points.value - least) / (unit + TINY)
        twins = points.x[rises < _TIED_ON_PART]
        distances = Distance(error + TINY)(points.x[:, None], twins).min(axis=1, initial=np.inf)
        if (distances > _STRETCH * np.sqrt(np.maximum(2 * rises, 1))).any():
            return False
    return True
