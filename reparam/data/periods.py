"""Leaving out incomplete rows without making neighbours of periods that were not.

Where order matters, a row that is left out keeps its place, with a count of zero. Whether order
matters to a jax function, and which of its rows a missing value reaches, is found by trying it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from reparam.data.missing import filled, spoiled_rows
from reparam.errors import DataError, ModelError
from reparam.model.base import Model
from reparam.model.function import FunctionModel

#: (theta, table [columns, rows]) -> a function's values [outputs, its last rows]
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
_AtOnePoint = Callable[[np.ndarray], np.ndarray]

_POINTS = 32  # tried for one at which the function is defined; some are on a tenth of their bounds
_SHRINKS = (1, 1e-2, 1e-4, 1e-8)  # of those points, for data so large that they overflow
_FILLS = 10  # random values tried in each gap, for a function that only compares them
_SAME = 1e-7  # of an output's range: more than another order of summation leaves in a solver


@dataclass(frozen=True)
class Rows:
    """The rows to evaluate a model on."""

    table: np.ndarray  # [columns, rows]
    extras: np.ndarray  # counts, weights and groups [roles, rows]; a count of 0 only holds a place
    places: np.ndarray  # where the values of each stand in the given table
    lost: np.ndarray  # for each row of the given table, whether a missing value cost it


def usable_rows(
    model: Model, table: np.ndarray, extras: np.ndarray, evaluate: Evaluate, *, hac: bool = False
) -> Rows:
    """The complete rows of positive weight. `evaluate` is called only for a `FunctionModel`."""
    lost = spoiled_rows(model, table) | np.isnan(extras).any(axis=0)
    counted = ~lost & (extras[0] > 0) & (extras[1] > 0)
    places = np.flatnonzero(counted)
    if counted.all() and not np.isnan(table).any():
        return Rows(table, extras, places, lost)
    closed = Rows(filled(table[:, places]), extras[:, places], places, lost)
    if not len(places) or places[-1] - places[0] < len(places):
        return closed

    span = np.arange(places[0], places[-1] + 1)
    latest = np.maximum.accumulate(np.where(counted[span], span, 0))
    if isinstance(model, FunctionModel):
        if not hac and _ignores_order(model, evaluate, closed.table):
            return closed
        kept, reached = _with_gaps(model, evaluate, table[:, span], span)
        lost[span] = reached | np.isnan(extras[:, span]).any(axis=0)
        counted = ~lost & (extras[0] > 0) & (extras[1] > 0)
        places = span
    elif hac:
        kept, places = filled(table[:, latest]), latest
    else:
        return closed
    place_holder = np.array([0.0, 1.0, *extras[2:, span[0]]])[:, None]
    return Rows(kept, np.where(counted[span], extras[:, span], place_holder), places, lost)


def _at_one_point(model: Model, evaluate: Evaluate, table: np.ndarray) -> _AtOnePoint:
    """The function at a point that is nothing special, where it is defined on the most rows."""
    space = model.space
    drawn = space.sample(np.random.default_rng(0), _POINTS)
    points = np.concatenate([space.stretched(drawn, np.array(shrink)) for shrink in _SHRINKS])
    best, most = drawn[0], 0.0
    for theta in points[space.contains(points)]:
        defined = np.isfinite(evaluate(theta, table)).mean()
        if defined > most:
            best, most = theta, defined
        if defined == 1:
            break
    return partial(evaluate, best)


def _ignores_order(model: Model, evaluate: Evaluate, table: np.ndarray) -> bool:
    """Whether shuffling the rows of `table` only shuffles those of the function."""
    try:
        function = _at_one_point(model, evaluate, table)
    except ModelError:  # it needs its full number of rows
        return False
    order = np.random.default_rng(0).permutation(table.shape[1])
    values = function(table)
    if values.shape[1] != len(order) or not np.isfinite(values).any():
        return False
    return not _differs(values[:, order], function(table[:, order]), _SAME).any()


def _differs(first: np.ndarray, second: np.ndarray, tolerance: float) -> np.ndarray:
    """For each row of two sets of values [outputs, rows], whether they differ."""
    spread = np.ptp(np.where(np.isfinite(first), first, 0), axis=1, keepdims=True)
    same = np.isclose(first, second, rtol=0, atol=tolerance * spread, equal_nan=True)
    return np.asarray(~same.all(axis=0))


def _with_gaps(
    model: FunctionModel, evaluate: Evaluate, table: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The table to give the function, and the rows whose values depend on a missing one."""
    incomplete = np.isnan(table).any(axis=0)
    if not incomplete.any() or model.skips_missing:
        return table, incomplete
    whole = _refilled(table, np.random.default_rng(0))
    function = _at_one_point(model, evaluate, whole)
    one_gap = whole.copy()
    one_gap[np.isnan(table).any(axis=1), len(places) // 4] = np.nan
    if not np.isfinite(function(whole)).all() or _reached(function, whole, one_gap)[-1]:
        raise DataError(
            f"Row {places[incomplete.argmax()] + 1} has a missing value. The model's function "
            "reads its rows in order and cannot be worked out around a gap, and dropping the row "
            "would join two periods that are not adjacent. Fit a stretch without gaps, or fill "
            "them. If order does not matter, drop the incomplete rows first."
        )
    return whole, _reached(function, whole, table)


def _reached(function: _AtOnePoint, whole: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each row, whether its value changes with what stands in the gaps of `table`."""
    rng, values = np.random.default_rng(1), function(whole)
    ends = (whole.min(axis=1, keepdims=True), whole.max(axis=1, keepdims=True))
    trials = [table, *(np.where(np.isnan(table), end, table) for end in ends)]
    changed = np.any([_differs(values, function(trial), 0) for trial in trials], axis=0)
    for _ in range(_FILLS):
        changed |= _differs(values, function(_refilled(table, rng)), 0)
    return np.concatenate([np.zeros(table.shape[1] - len(changed), dtype=bool), changed])


def _refilled(table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A copy of `table` with random values of its column in each gap."""
    result = table.copy()
    for column in result:
        gaps = np.isnan(column)
        column[gaps] = rng.choice(column[~gaps], gaps.sum())
    return result
