"""Minimization without derivatives, for moments with indicators or simulated choices."""

import numpy as np

from reparam.criterion.objective import Objective
from reparam.errors import AssumptionError
from reparam.inference.estimation.search import Found, leaders
from reparam.numerics.newton import Solutions
from reparam.numerics.region import Region

_STARTS = 6
_SHARES = 0.1 * 0.3 ** np.arange(12)  # of a parameter's range, tried as a first step
_LEARNING = 0.6  # the weight of one generation in the covariance of the next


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
        values = objective.values(np.tile(points, (count, 1)), np.arange(count).repeat(len(points)))
        chosen = np.argsort(values.reshape(count, -1), axis=1)[:, :_STARTS]
        x = np.vstack([x, points[chosen.ravel()]])
        owner = np.concatenate([owner, np.arange(count).repeat(chosen.shape[1])])
    optima = descend(objective, objective.region(len(x)), x, owner)
    best = polish(objective, leaders(optima, 1).x)
    return Found(best, best + _apart(objective, optima, best), best[:0])


def polish(objective: Objective, start: np.ndarray) -> Solutions:
    """The minimum near start[i] on sample i. A rough criterion rewards several tries."""
    owner = np.arange(len(start)).repeat(3)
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
        x, inside = region.retract(start, region.width + 0 * start, 30)
        value = np.where(inside, objective.values(x, owner), np.inf)
        steps = _steps(objective, region, x, value, owner)
        converged = _evolve(objective, region, x, value, owner, steps, np.flatnonzero(inside))
        hessian = _secant_hessian(objective, region, x, value, owner)
    return Solutions(x, value, hessian, converged, owner)


def _evolve(
    objective: Objective,
    region: Region,
    x: np.ndarray,
    value: np.ndarray,
    owner: np.ndarray,
    scale: np.ndarray,
    live: np.ndarray,
) -> np.ndarray:
    """Improve `x` and `value` in place, and say which lanes settled."""
    d, rng = x.shape[1], np.random.default_rng(0)
    size, elite = 16 + 12 * d, 4 + 3 * d
    centre, spread = x.copy(), np.tile(np.eye(d), (len(x), 1, 1))
    converged, idle = np.zeros(len(x), dtype=bool), np.zeros(len(x))
    for _ in range(100 + 40 * d):
        if not len(live):
            break
        variances, axes = np.linalg.eigh(spread[live])
        moves = rng.standard_normal((len(live), size, d)) * np.sqrt(np.abs(variances))[:, None]
        points = centre[live, None] + moves @ axes.mT * scale[live, None]
        points[:, 0] = x[live]
        lanes = live.repeat(size)
        points, inside = region[lanes].retract(points.reshape(-1, d), scale[lanes], 8)
        values = np.where(inside, objective.values(points, owner[lanes]), np.inf)
        order = np.argsort(values.reshape(-1, size), axis=1, kind="stable")[:, :elite]
        order += size * np.arange(len(live))[:, None]
        points, values = points[order], values[order]
        points = np.where(np.isfinite(values)[:, :, None], points, points[:, :1])
        tolerance = 1e-3 * objective.unit(values[:, 0], owner[live])
        idle[live] = np.where(values[:, 0] < value[live] - tolerance, 0, idle[live] + 1)
        x[live], value[live] = points[:, 0], values[:, 0]
        # Spread about the old centre stretches the search along a slope it is still descending.
        moves = (points - centre[live, None]) / scale[live, None]
        spread[live] += _LEARNING * (moves.mT @ moves / elite - spread[live])
        centre[live] = points.mean(axis=1)
        level = values[:, -1] - values[:, 0] <= tolerance
        converged[live] = level | (idle[live] > 8 + 3 * d) | (variances[:, -1] < 1e-10)
        live = live[~converged[live]]
    return converged & np.isfinite(value)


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
    allowed = (2 * value + 10 / objective.nobs[owner])[:, None, None]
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
