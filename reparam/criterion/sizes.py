"""The sizes of the parameters on one sample: where to start, how far to look, and along what."""

from dataclasses import replace

import numpy as np

from reparam.criterion.balance import balanced_points
from reparam.criterion.base import Criterion
from reparam.criterion.objective import Objective
from reparam.criterion.scaling import Scaling, plain_scaling, starting_points
from reparam.data.sample import Sample
from reparam.model.base import Model
from reparam.numerics.floors import TINY
from reparam.numerics.frame import frame_of
from reparam.numerics.newton import Solutions

_SUGGESTED = 48  # starting points on the data's scale
_FRAME_POINTS, _FRAME_ROWS = 3, 200  # on which collinearity must show for a frame to be made
_ORDINARY = 30.0  # columns within this factor of one suit the parameters' default sizes
_LADDER = np.outer([-1, 1], 10.0 ** np.arange(-45, 45.1, 0.75)).ravel()
_CLIMBED, _SWEEPS = 4, 2  # points of a FunctionModel that try the ladder, and how often
_CLEAR_GAIN = 1e-3  # only this moves a parameter, or one with no effect would wander off
_PLACES = np.linspace(0.05, 0.95, 7)  # quantiles of each column, where a threshold might lie
_DRAWN, _FRAME_TRIES = 8, 4  # points that are tried for each suggested one, and each of a frame's
_BULK = 0.75  # the quantile of the suggested points that sizes the box, which ignores wild ones


def scaling_for(criterion: Criterion, sample: Sample) -> Scaling:
    """The scaling that suits `sample`."""
    model = criterion.model
    scaling = plain_scaling(model)
    with np.errstate(all="ignore"):
        if criterion.has_formulas:
            points = balanced_points(criterion, sample.table, _SUGGESTED)
            reach = 2 * np.quantile(np.abs(points - points[0]), _BULK, axis=0)
            scaling = _scaling_around(model, points, reach)
        elif np.isinf(model.space.high - model.space.low).any() and _unusual(sample.table):
            points = _probed_points(criterion, sample)
            scaling = _scaling_around(model, points, _natural_units(criterion, sample, points[0]))
        if not criterion.smooth:
            return scaling
        return replace(scaling, frame=_frame(criterion, sample, scaling.starts))


def _scaling_around(model: Model, points: np.ndarray, reach: np.ndarray) -> Scaling:
    usable = np.isfinite(reach) & (reach > 0)
    fallback = np.maximum(np.abs(points[0]), model.space.width / 2)
    space = model.space.around(points[0], np.where(usable, reach, fallback))
    return Scaling(space, starting_points(space, points))


def _frame(criterion: Criterion, sample: Sample, starts: np.ndarray) -> np.ndarray | None:
    """From the derivatives at several points, so that only lasting collinearity counts."""
    table = _spread_rows(sample)
    step = max(1, table.shape[1] // _FRAME_ROWS)
    blocks = []
    for point in starts[: _FRAME_TRIES * _FRAME_POINTS]:
        slopes = np.asarray(criterion.programs.linear(point, table))[2:, :, ::step]
        if np.isfinite(slopes).all():
            blocks.append(slopes.reshape(len(point), -1).T)
        if len(blocks) == (1 if criterion.linear.all() else _FRAME_POINTS):
            break
    if not blocks:
        return None
    return frame_of(np.vstack(blocks), np.argsort(~criterion.linear, kind="stable"))


def _spread_rows(sample: Sample) -> np.ndarray:
    """One chunk's worth of rows from all over the sample."""
    tables = sample.chunks[0]
    if len(tables) == 1:
        return np.asarray(tables[0])
    return sample.table[:, np.linspace(0, len(sample.mass) - 1, tables.shape[2]).astype(int)]


def _unusual(table: np.ndarray) -> bool:
    sizes = np.abs(table).max(axis=1)
    return bool(((sizes > _ORDINARY) | (sizes > 0) & (sizes < 1 / _ORDINARY)).any())


def _probed_points(criterion: Criterion, sample: Sample) -> np.ndarray:
    """For a function that cannot be read: points made of the data's sizes, best first.

    The best few then try every order of magnitude, for one parameter after another.
    """
    space, rng = criterion.model.space, np.random.default_rng(0)
    places = np.quantile(sample.table, _PLACES, axis=1).ravel()
    spreads = np.append(1, sample.table.std(axis=1))
    sizes = np.divide.outer(spreads, spreads).ravel()
    words = np.concatenate([places, sizes, -sizes, 0 * places])
    drawn = rng.choice(words[np.isfinite(words)], (_DRAWN * _SUGGESTED, len(space.low)))
    unbounded = np.isinf(space.high - space.low)
    drawn = np.where((drawn < space.low) | (drawn > space.high), -drawn, drawn)
    points = np.where(unbounded, drawn, space.sample(rng, len(drawn)))
    points = np.vstack([space.middle, points])
    misfit = _misfit(criterion, sample, points)
    points = points[np.append(0, np.argsort(misfit[1:])[: _SUGGESTED - 1] + 1)]
    tried = np.concatenate([_LADDER, places])
    for point in points[:_CLIMBED]:
        for j in np.tile(np.flatnonzero(unbounded), _SWEEPS):
            trials = np.tile(point, (1 + len(tried), 1))
            trials[1:, j] = tried
            misfit = _misfit(criterion, sample, trials)
            if misfit.min() < misfit[0] - _CLEAR_GAIN:
                point[j] = trials[misfit.argmin(), j]
    return np.asarray(points[np.argsort(_misfit(criterion, sample, points), kind="stable")])


def _misfit(criterion: Criterion, sample: Sample, points: np.ndarray) -> np.ndarray:
    """Free of units: minus the log likelihood, or the sum of the logs of the moments' sizes."""
    misfit, inside = np.full(len(points), np.inf), criterion.model.space.contains(points)
    if criterion.has_moments:
        rows = (criterion.programs.rows(point, sample)[0] for point in points[inside])
        misfit[inside] = [np.log(np.abs(values) @ sample.mass + TINY).sum() for values in rows]
    elif inside.any():
        owner = np.zeros(inside.sum(), dtype=int)
        misfit[inside] = Objective(criterion, [sample]).values(points[inside], owner)
    return np.where(np.isfinite(misfit), misfit, np.inf)


def _natural_units(criterion: Criterion, sample: Sample, point: np.ndarray) -> np.ndarray:
    """The change in each parameter that changes some output by about its own size."""
    if not criterion.smooth:
        return np.abs(point)
    parts = np.abs(np.asarray(criterion.programs.linear(point, _spread_rows(sample)))).mean(axis=2)
    sizes = parts[0] if criterion.has_moments else 1.0
    return np.asarray(2 / (parts[2:] / sizes).max(axis=1))


def refitted_box(objective: Objective, best: Solutions) -> tuple[np.ndarray, np.ndarray]:
    """The typical box moved to one sample's minimum, and no wider than is natural there."""
    space, theta = objective.space, best.x[0]
    rise = objective.nobs[0] * objective.unit(best.value, best.owner)[0]
    with np.errstate(all="ignore"):
        natural = 2 * np.sqrt(rise / np.abs(np.diag(best.hessian[0])))
    known = space.width / 2 + np.abs(theta)
    return space.around(theta, np.where(natural > 0, np.fmin(natural, known), known)).typical
