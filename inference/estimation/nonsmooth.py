"""Minimization without derivatives, for moments with indicators or simulated choices."""

import numpy as np

from reparam.criterion.objective import Objective
from reparam.errors import AssumptionError
from reparam.inference.estimation.minima import leaders
from reparam.inference.estimation.search import Found
from reparam.numerics.cross_entropy import evolve
from reparam.numerics.newton import Solutions
from reparam.numerics.region import FAR_STEPS, Region

# Tuned choices.
_STARTS = 6  # of the scattered points
_TRIES = 3  # from one start, when polishing
_SHARES = 0.1 * 0.3 ** np.arange(12)  # of a parameter's range, tried as a first step
_MODEST = 10  # a first step may double n times the criterion, and add this much


def search(objective: Objective, start: np.ndarray | None, local: bool) -> Found:
    """Each sample's minimum, from `start` and, unless `local`, from the best scattered points."""
    count, model = len(objective.samples), objective.model
    if objective.roots is None:
        raise AssumptionError(
            "A log likelihood with smooth=False has no scores, so it has no standard errors or "
            "tests. Give its estimating equations as moments=."
        )
    x, owner = np.zeros((0, len(model.names))), np.zeros(0, dtype=int)
    if start is not None:
        x, owner = start, np.arange(count)
    if not local:
        points = objective.scaling.starts
        chosen = np.argsort(objective.on_each_sample(points), axis=1)[:, :_STARTS]
        x = np.vstack([x, points[chosen.ravel()]])
        owner = np.concatenate([owner, np.arange(count).repeat(chosen.shape[1])])
    optima = descend(objective, objective.region(len(x)), x, owner)
    best = polish(objective, leaders(optima, 1).x)
    return Found(best, best + _apart(objective, optima, best), best[:0])


def polish(objective: Objective, start: np.ndarray) -> Solutions:
    """The minimum near start[i] on sample i. A rough criterion rewards several tries."""
    owner = np.arange(len(start)).repeat(_TRIES)
    return leaders(descend(objective, objective.region(len(owner)), start[owner], owner), 1)


def _apart(objective: Objective, optima: Solutions, best: Solutions) -> Solutions:
    """The minima that a ridge separates from the best: the others are only its roughness."""
    middle = objective.values((optima.x + best.x[optima.owner]) / 2, optima.owner)
    return optima[middle > optima.value + 1 / objective.nobs[optima.owner]]


def descend(
    objective: Objective, region: Region, start: np.ndarray, owner: np.ndarray
) -> Solutions:
    """From each start, by drawing generations of points from a normal fitted to the best ones.

    The Hessian is a stand-in, from secants about as long as a confidence interval.
    """
    with np.errstate(all="ignore"):
        x, inside = region.retract(start, region.width + 0 * start, FAR_STEPS)
        value = np.where(inside, objective.values(x, owner), np.inf)
        steps = _steps(objective, region, x, value, owner)
        converged = evolve(objective, region, x, value, owner, steps, np.flatnonzero(inside))
        hessian = _secant_hessian(objective, region, x, value, owner)
    return Solutions(x, value, hessian, converged, owner)


def _along_axes(region: Region, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """x moved up and down by steps [lanes, sizes, d], as [2, lanes, sizes, d, parameters]."""
    moves = steps[..., None] * np.eye(x.shape[1])
    moved = x[:, None, None] + np.stack([moves, -moves])
    return np.asarray(np.clip(moved, region.low[:, None, None], region.high[:, None, None]))


def _steps(
    objective: Objective, region: Region, x: np.ndarray, value: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """For each parameter, the longest step that does not take the criterion far up."""
    reach = region.width + np.where(np.isinf(region.high - region.low), np.abs(x), 0)
    points = _along_axes(region, x, _SHARES[:, None] * reach[:, None])
    owners = np.broadcast_to(owner[:, None, None], points.shape[:-1])
    values = objective.values(points.reshape(-1, x.shape[1]), owners.ravel()).reshape(owners.shape)
    allowed = (2 * value + _MODEST / objective.nobs[owner])[:, None, None]
    modest = ((values <= allowed) | np.isinf(values)).all(axis=0) & np.isfinite(values).any(axis=0)
    return np.asarray(reach * _SHARES[np.where(modest.any(axis=1), modest.argmax(axis=1), -1)])


def _secant_hessian(
    objective: Objective, region: Region, x: np.ndarray, value: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    assert objective.roots is not None
    count, d = x.shape
    points = _along_axes(region, x, _steps(objective, region, x, value, owner)[:, None])[:, :, 0]
    means = objective.means(points.reshape(-1, d), np.tile(owner.repeat(d), 2))
    up, down = means.reshape(2, count, d, -1)
    slopes = np.nan_to_num((up - down) / (points[0] - points[1]).sum(axis=2, keepdims=True))
    white = slopes @ objective.roots[owner].mT
    return np.asarray(white @ white.mT)
