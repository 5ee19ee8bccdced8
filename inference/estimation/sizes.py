"""The sizes of the parameters on one sample: where to start, how far to look, and along what."""

from dataclasses import replace

import numpy as np

from reparam.inference.estimation.balance import balanced_points
from reparam.inference.estimation.frame import frame_of
from reparam.inference.estimation.linear import linear_parameters
from reparam.inference.estimation.objective import Objective
from reparam.inference.estimation.programs import programs_for
from reparam.inference.estimation.sample import Sample
from reparam.inference.estimation.scaling import Scaling, plain_scaling, starting_points
from reparam.model.base import Model

_SUGGESTED = 48  # starting points on the data's scale
_FRAME_POINTS, _FRAME_ROWS = 3, 200  # on which collinearity must show for a frame to be made
_ORDINARY = 30.0  # columns within this factor of one suit the parameters' default sizes
_LADDER = np.outer([-1, 1], 10.0 ** np.arange(-45, 45.1, 0.75)).ravel()
_CLIMBED, _SWEEPS = 4, 2  # points of a FunctionModel that try the ladder, and how often


def scaling_for(model: Model, sample: Sample) -> Scaling:
    """The scaling that suits `sample`."""
    scaling = plain_scaling(model)
    with np.errstate(all="ignore"):
        if model._outputs:
            points = balanced_points(model, sample.table, _SUGGESTED)
            reach = 2 * np.quantile(np.abs(points - points[0]), 0.75, axis=0)
            scaling = _scaling_around(model, points, reach)
        elif np.isinf(model._space.high - model._space.low).any() and _unusual(sample.table):
            points = _probed_points(model, sample)
            scaling = _scaling_around(model, points, _natural_units(model, sample, points[0]))
        if not getattr(model, "smooth", True):
            return scaling
        return replace(scaling, frame=_frame(model, sample, scaling.starts))


def _scaling_around(model: Model, points: np.ndarray, reach: np.ndarray) -> Scaling:
    usable = np.isfinite(reach) & (reach > 0)
    fallback = np.maximum(np.abs(points[0]), model._space.width / 2)
    space = model._space.around(points[0], np.where(usable, reach, fallback))
    return Scaling(space, starting_points(space, points))


def _frame(model: Model, sample: Sample, starts: np.ndarray) -> np.ndarray | None:
    """From the derivatives at several points, so that only lasting collinearity counts."""
    table = _spread_rows(sample)
    step = max(1, table.shape[1] // _FRAME_ROWS)
    blocks = []
    for point in starts[: 4 * _FRAME_POINTS]:
        slopes = np.asarray(programs_for(model).linear(point, table))[2:, :, ::step]
        if np.isfinite(slopes).all():
            blocks.append(slopes.reshape(len(point), -1).T)
        if len(blocks) == _FRAME_POINTS:
            break
    if not blocks:
        return None
    return frame_of(np.vstack(blocks), np.argsort(~linear_parameters(model), kind="stable"))


def _spread_rows(sample: Sample) -> np.ndarray:
    """One chunk's worth of rows from all over the sample."""
    tables = sample.chunks[0]
    if len(tables) == 1:
        return np.asarray(tables[0])
    return sample.table[:, np.linspace(0, len(sample.mass) - 1, tables.shape[2]).astype(int)]


def _unusual(table: np.ndarray) -> bool:
    sizes = np.abs(table).max(axis=1)
    return bool(((sizes > _ORDINARY) | (sizes > 0) & (sizes < 1 / _ORDINARY)).any())


def _probed_points(model: Model, sample: Sample) -> np.ndarray:
    """For a function that cannot be read: points made of the data's sizes, best first.

    The best few then try every order of magnitude, for one parameter after another.
    """
    space, rng = model._space, np.random.default_rng(0)
    places = np.quantile(sample.table, np.linspace(0.05, 0.95, 7), axis=1).ravel()
    spreads = np.append(1, sample.table.std(axis=1))
    sizes = np.divide.outer(spreads, spreads).ravel()
    words = np.concatenate([places, sizes, -sizes, 0 * places])
    drawn = rng.choice(words[np.isfinite(words)], (8 * _SUGGESTED, len(model.names)))
    unbounded = np.isinf(space.high - space.low)
    drawn = np.where((drawn < space.low) | (drawn > space.high), -drawn, drawn)
    points = np.where(unbounded, drawn, space.sample(rng, len(drawn)))
    points = np.vstack([space.middle, points])
    misfit = _misfit(model, sample, points)
    points = points[np.append(0, np.argsort(misfit[1:])[: _SUGGESTED - 1] + 1)]
    tried = np.concatenate([_LADDER, places])
    for point in points[:_CLIMBED]:
        for j in np.tile(np.flatnonzero(unbounded), _SWEEPS):
            trials = np.tile(point, (1 + len(tried), 1))
            trials[1:, j] = tried
            misfit = _misfit(model, sample, trials)
            # Only a clear gain moves a parameter, or one with no effect would wander off.
            if misfit.min() < misfit[0] - 1e-3:
                point[j] = trials[misfit.argmin(), j]
    return np.asarray(points[np.argsort(_misfit(model, sample, points), kind="stable")])


def _misfit(model: Model, sample: Sample, points: np.ndarray) -> np.ndarray:
    """Free of units: minus the log likelihood, or the sum of the logs of the moments' sizes."""
    misfit, inside = np.full(len(points), np.inf), model._space.contains(points)
    if model._is_quadratic:
        rows = (programs_for(model).rows(point, sample)[0] for point in points[inside])
        misfit[inside] = [np.log(np.abs(values) @ sample.mass + 1e-300).sum() for values in rows]
    elif inside.any():
        owner = np.zeros(inside.sum(), dtype=int)
        misfit[inside] = Objective(model, [sample]).values(points[inside], owner)
    return np.where(np.isfinite(misfit), misfit, np.inf)


def _natural_units(model: Model, sample: Sample, point: np.ndarray) -> np.ndarray:
    """The change in each parameter that changes some output by about its own size."""
    if not getattr(model, "smooth", True):
        return np.abs(point)
    parts = np.abs(np.asarray(programs_for(model).linear(point, _spread_rows(sample)))).mean(axis=2)
    sizes = parts[0] if model._is_quadratic else 1.0
    return np.asarray(2 / (parts[2:] / sizes).max(axis=1))


def refitted(objective: Objective, theta: np.ndarray, hessian: np.ndarray, unit: float) -> Scaling:
    """The scaling with its typical box moved to the estimate, and no wider than is natural there.

    `unit` is the rise in the criterion at one standard error.
    """
    scaling, space = objective.scaling, objective.space
    with np.errstate(all="ignore"):
        natural = 2 * np.sqrt(objective.nobs[0] * unit / np.abs(np.diag(hessian)))
    known = space.width / 2 + np.abs(theta)
    reach = np.where(natural > 0, np.fmin(natural, known), known)
    return replace(scaling, space=space.around(theta, reach))
