"""The least criterion under restrictions r(theta) = v, for many values v at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from reparam.criterion.objective import Objective
from reparam.criterion.scaling import Scaling
from reparam.inference.estimation import nonsmooth
from reparam.inference.estimation.bowl import Bowl
from reparam.inference.estimation.downhill import descend, resume
from reparam.inference.estimation.linear import projected
from reparam.inference.estimation.minima import curvature_roots, leaders
from reparam.inference.restrictions.equations import Equations
from reparam.numerics.floors import TINY
from reparam.numerics.newton import Solutions
from reparam.numerics.region import finite

_TOLERANCE = 1e-6  # statistical units
_STEPS = 30  # of a first descent
_PROMISING = 2  # known points from which each search starts, besides the nearest and the first
_QUADRATIC = 0.1  # a rise within this share of the promised one shows a plain, regular valley
_SCREENED = 24  # scattered points that are put on each null and compared
_SCREENED_IF_COSTLY = 6  # the same if the null averages over the data
_SCREEN_STEPS = 12  # within which the best of them must overtake the minimum in hand
_FEW = 6  # nulls, as at the edges of a set, up to which several of those points get a descent
_DESCENTS, _DESCENTS_IF_TIED = 3, 10  # how many; a curved null has more branches to try
_APART = 0.2  # of a typical range, between those points
_FAR = 3  # typical ranges from the middle, beyond which all of them count as one place
_LOWER = 0.5  # statistical units by which a minimum must be lower to suggest a better valley
_STAGES = 4  # of a walk from a known minimum to a null
_STAGE = {"iterations": 12, "tolerance": 0.01}  # rough, as it only supplies the next one's start
_ROUNDS, _ITERATIONS = 6, 100  # that a search which has not converged is given
_SETTLED = 0.03  # a round's gain, over the statistic's excess, below which the verdict stands
_LONGEST_WALK = 1e20  # statistical units; a cap that keeps the stages finite
_HUGE, _RIDGE = 1e150, 1e-12  # keep a predicted move finite where a null is flat or undefined


def restricted_minimum(
    objective: Objective,
    pool: Solutions,
    equations: Equations,
    values: np.ndarray,
    owner: np.ndarray,
    ceiling: np.ndarray | None = None,
) -> tuple[Solutions, np.ndarray]:
    """For each values[i] on sample owner[i], from the known points `pool`; and what they promised.

    The starts are the points whose quadratic models promise most, the nearest, and the sample's
    first. A lane may stop above its `ceiling`. An infinite value says only that no start worked.
    """
    pool = pool[np.isfinite(pool.value)]
    query, source = np.nonzero(owner[:, None] == pool.owner)
    starts, promise, stride = _predicted(objective, pool, source, equations, values[query])
    small = objective.thinned is objective
    picks = [_lowest(promise, query, _PROMISING if small else 1), _lowest(stride, query, 1)]
    if small:
        picks.append(_lowest(source, query, 1))
    lanes = np.unique(np.concatenate(picks))
    solved = _best_of(objective, equations, starts[lanes], query[lanes], values, owner, ceiling)
    return solved, promise[_lowest(promise, query, 1)]


def _predicted(
    objective: Objective,
    pool: Solutions,
    source: np.ndarray,
    equations: Equations,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """pool[source] moved onto `values` as its quadratic model advises.

    Also the criterion that the model promises there, and the move's length in typical ranges.
    """
    space, roots = objective.space, curvature_roots(objective, pool)[source]
    gap, slopes = equations.gaps_of(pool.x, source, values)
    with np.errstate(all="ignore"):
        white = finite(slopes @ roots)
        lengths = np.hypot.reduce(white, axis=2, initial=0)[:, :, None] + TINY
        white, gap = white / lengths, np.nan_to_num(gap[:, :, None] / lengths, nan=_HUGE)
        ridge = _RIDGE * np.eye(values.shape[1])
        multipliers = np.linalg.solve(white @ white.mT + ridge, np.clip(gap, -_HUGE, _HUGE))
        move = -np.nan_to_num(roots @ (white.mT @ multipliers))[:, :, 0]
        promise = pool.value[source] + (gap * multipliers).sum(axis=(1, 2)) / 2
        strides = np.abs(move) / space.width
    beyond = np.where(np.isfinite(space.high - space.low), strides, 0).max(axis=1)
    return pool.x[source] + move / np.maximum(1, beyond)[:, None], promise, strides.max(axis=1)


def _best_of(
    objective: Objective,
    equations: Equations,
    starts: np.ndarray,
    query: np.ndarray,
    values: np.ndarray,
    owner: np.ndarray,
    ceiling: np.ndarray | None,
    **options: Any,
) -> Solutions:
    """For each null, the lowest minimum that its starts lead to. Start i is for null query[i]."""
    region, limit = equations.region(values[query]), None if ceiling is None else ceiling[query]
    if objective.smooth:
        options = {"iterations": _STEPS, "tolerance": _TOLERANCE, "ceiling": limit, **options}
        found = descend(objective, region, starts, owner[query], **options)
    else:
        found = nonsmooth.descend(objective, region, starts, owner[query])
    return replace(leaders(replace(found, owner=query), 1), owner=owner[np.unique(query)])


def _lowest(score: np.ndarray, query: np.ndarray, count: int) -> np.ndarray:
    """The `count` lanes with the lowest score for each query."""
    order = np.lexsort((score, query))
    return order[np.arange(len(order)) - np.searchsorted(query, query[order]) < count]


def _far_apart(
    places: np.ndarray, heights: np.ndarray, query: np.ndarray, count: int
) -> np.ndarray:
    """For each query, up to `count` lowest lanes, none of them close to a lower one."""
    chosen = []
    for _ in range(count):
        chosen.append(lanes := _lowest(heights, query, 1))
        close = (np.abs(places - places[lanes][query]) <= _APART).all(axis=1)
        heights = np.where(close, np.inf, heights)
    return np.unique(chosen)


class RestrictedSearch:
    """Restricted minima on one sample, searched for harder wherever they would reject.

    A minimum that is missed makes a statistic too large, and never too small.

    Args:
        optima: The unrestricted minima, lowest first. `profile` holds other known low points.
        scattered: Points from all over the parameter space.
        wary: Whether to try scattered starts even where the criterion looks quadratic.
        bowl: Where it holds, a minimum that is low or near its promise needs no second search.
    """

    def __init__(
        self,
        objective: Objective,
        optima: Solutions,
        profile: Solutions,
        equations: Equations,
        scattered: np.ndarray,
        *,
        wary: bool = False,
        bowl: Bowl | None = None,
    ) -> None:
        self._bowl = bowl
        self.objective, self.equations, self.wary = objective, equations, wary
        self.optima, self.pool = optima[np.isfinite(optima.value)], optima + profile
        count = _SCREENED_IF_COSTLY if equations.top.averaged else _SCREENED * (1 + wary)
        points = scattered[np.unique(np.linspace(0, len(scattered) - 1, count).astype(int))]
        # A linear parameter needs its own units only if the null keeps it from being solved for.
        unsolved = equations.tied & objective.criterion.linear
        self.scattered = Scaling(objective.space, points).in_units_of(self.optima.x[0], unsolved)
        self._history: tuple[np.ndarray, Solutions] | None = None

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """Within this, the minima under earlier nulls are starts for their neighbours."""
        self._history = self.equations.at(self.optima.x[:1]), self.optima[:1]
        try:
            yield
        finally:
            self._history = None

    def __call__(
        self, values: np.ndarray, floor: np.ndarray, ceiling: np.ndarray, near: bool = False
    ) -> Solutions:
        """The minimum under each of `values` [nulls, equations]; infinite if none was found.

        A criterion under `floor` decides the test, and one above `ceiling` may be overstated.
        `converged` is false only where the search failed to decide between the two.
        With `near`, each value lies between two that are remembered, and only those are used.
        """
        with np.errstate(all="ignore"):
            if near and self._history is not None:
                found = self._from_neighbours(values, ceiling)
            else:
                found = self._from_everywhere(values, floor, ceiling)
            found = self._settled(found, values, floor, ceiling)
        if self._history is not None:
            met = np.isfinite(found.value)
            self._history = (
                np.vstack([values[met], self._history[0]]),
                found[met] + self._history[1],
            )
        return found

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """For each value of one function, the remembered minimum that comes closest."""
        assert self._history is not None
        return np.asarray(self._history[1].x[np.abs(self._history[0] - values).argmin(axis=0)])

    def _solve(
        self,
        starts: np.ndarray,
        query: np.ndarray,
        values: np.ndarray,
        ceiling: np.ndarray | None,
        **options: Any,
    ) -> Solutions:
        owner = np.zeros(len(values), dtype=int)
        return _best_of(
            self.objective, self.equations, starts, query, values, owner, ceiling, **options
        )

    def _from_everywhere(
        self, values: np.ndarray, floor: np.ndarray, ceiling: np.ndarray
    ) -> Solutions:
        owner, least = np.zeros(len(values), dtype=int), self.optima.value[0]
        found, promise = restricted_minimum(
            self.objective, self.pool, self.equations, values, owner, ceiling
        )
        if self.equations.fixes_everything:
            return found
        regular = np.abs(found.value - promise) <= _QUADRATIC * (promise - least)
        if len(self.pool.x) > 1:  # the fit met a flat parameter or a rival
            regular = self._within_bowl(found, regular, floor)
        attempts = [self._walked, self._screened]
        if self._history is not None:  # neighbours serve as the stages of a walk
            attempts[:1] = [self._from_neighbours] if len(self._history[0]) > 1 else []
        for attempt in attempts:
            doubtful = np.flatnonzero((found.value > floor) & (self.wary | ~regular))
            if len(doubtful):
                limit = np.minimum(ceiling, found.value)[doubtful]
                found = _improved(found, doubtful, attempt(values[doubtful], limit))
        lost = np.flatnonzero(np.isinf(found.value))
        if len(lost):  # the null may hold only far from every known point
            starts, null = self.equations.points_on(values[lost])
            if len(null):
                again = self._solve(starts, lost[null], values, ceiling)
                found = _improved(found, np.unique(lost[null]), again)
        return found

    def _within_bowl(self, found: Solutions, promised: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """Which minima the bowl vouches for. It is checked only if that could spare a search."""
        if self._bowl is None or not self.equations.top.linear or self.equations.bottom is not None:
            return np.zeros_like(promised)
        is_low = found.value - self.optima.value[0] < self._bowl.lowest_rim
        plain = (promised | is_low) & found.converged & (found.value > floor)
        return np.asarray(plain & (plain.any() and self._bowl.holds(self._bowl.lowest_rim)))

    def _from_neighbours(self, values: np.ndarray, ceiling: np.ndarray) -> Solutions:
        """From the nearest remembered minimum on each side.

        Those can all lie in one poor valley, so a repeated null also tries the nearest lower one.
        """
        assert self._history is not None
        known, minima = self._history
        gaps = values[:, None] - known
        distance = np.abs(gaps / (np.ptp(known, axis=0) + TINY)).sum(axis=2)
        # A null's own earlier minimum may be a poor one, so it never stands in for a neighbour.
        groups = [distance == 0, distance > 0]
        if self.objective.thinned is self.objective:
            groups[1:] = [groups[1] & (gaps[:, :, 0] >= 0), groups[1] & (gaps[:, :, 0] < 0)]
        own = np.where(distance == 0, minima.value, np.inf).min(axis=1, keepdims=True)
        raised = minima.value + _LOWER * self.objective.unit(minima.value, minima.owner)
        groups.append(np.isfinite(own) & (raised < own))
        group, query = np.nonzero(np.any(groups, axis=2))
        nearest = np.where(groups, distance, np.inf).argmin(axis=2)[group, query]
        pairs = np.unique([query, nearest], axis=1)
        used, source = np.unique(pairs[1], return_inverse=True)
        return self._continued(minima[used], source, pairs[0], values, ceiling)

    def _continued(
        self,
        minima: Solutions,
        source: np.ndarray,
        query: np.ndarray,
        values: np.ndarray,
        ceiling: np.ndarray | None,
        **options: Any,
    ) -> Solutions:
        """From minima[source] moved onto the nulls; or not moved, where that ends far too high."""
        starts = _predicted(self.objective, minima, source, self.equations, values[query])[0]
        found = self._solve(starts, query, values, ceiling, **options)
        lost = np.isinf(found.value)[query]
        if ceiling is not None:
            lost |= (found.value > ceiling)[query] & (minima.value[source] < ceiling[query])
        if not lost.any():
            return found
        again = self._solve(minima.x[source[lost]], query[lost], values, ceiling, **options)
        return _improved(found, np.unique(query[lost]), again)

    def _walked(self, values: np.ndarray, ceiling: np.ndarray) -> Solutions:
        """From the most promising minimum in stages, which lengthen as they leave it behind."""
        count, optima = len(values), self.optima
        query, source = np.divmod(np.arange(count * len(optima.x)), len(optima.x))
        promise = _predicted(self.objective, optima, source, self.equations, values[query])[1]
        chosen, lanes = _lowest(promise, query, 1), np.arange(count)
        here = optima[source[chosen]]
        origin = np.nan_to_num(self.equations.at(here.x))
        rise = (promise[chosen] - here.value) / self.objective.unit(here.value, here.owner)
        length = np.arcsinh(np.sqrt(np.clip(np.nan_to_num(rise), 1, _LONGEST_WALK)))
        for stage in range(1, _STAGES):
            share = np.sinh(length * stage / _STAGES) / np.sinh(length)
            between = origin + share[:, None] * (values - origin)
            step = self._continued(here, lanes, lanes, between, None, **_STAGE)
            here = here.updated(np.isfinite(step.value), step[np.isfinite(step.value)])
        return self._continued(here, lanes, lanes, values, ceiling)

    def _screened(self, values: np.ndarray, ceiling: np.ndarray) -> Solutions:
        """From the best of the scattered points, each put on the null."""
        thin, tied, space = self.objective.thinned, self.equations.tied, self.scattered.space
        query = np.arange(len(values)).repeat(len(self.scattered.starts))
        region = self.equations.region(values[query])
        x = np.tile(self.scattered.starts, (len(values), 1))
        x, inside = region.retract(x, space.width + 0 * x, _SCREEN_STEPS)
        heights, owner = np.full(len(x), np.inf), np.zeros(inside.sum(), dtype=int)
        if inside.any():
            if thin.smooth and (projection := projected(thin, region[inside])) is not None:
                x[inside] = projection.solved(x[inside], owner)
            heights[inside] = thin.values(x[inside], owner)
        lanes = _lowest(heights, query, 1)
        if not (self.wary or self._history is None or len(values) <= _FEW):
            return self._solve(x[lanes], query[lanes], values, ceiling, iterations=_SCREEN_STEPS)
        places = np.clip((x - space.middle) / space.width, -_FAR, _FAR)
        places[:, thin.criterion.linear & ~tied] = 0
        lanes = _far_apart(places, heights, query, _DESCENTS_IF_TIED if tied.any() else _DESCENTS)
        alone, null = self._one_at_a_time(values, tied)
        starts, query = np.vstack([x[lanes], alone]), np.concatenate([query[lanes], null])
        return self._solve(starts, query, values, ceiling, iterations=_SCREEN_STEPS)

    def _one_at_a_time(self, values: np.ndarray, tied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate put on each null by moving one `tied` parameter alone, and which null.

        There can be a minimum for each parameter that gives way, as under a b = 0.
        """
        query, moved = np.nonzero(np.tile(tied, (len(values), 1)))
        x = self.optima.x[:1].repeat(len(query), axis=0)
        if not len(query):
            return x, query
        region = self.equations.region(values[query])
        x, inside = region.retract(x, region.width * np.eye(len(tied))[moved], _SCREEN_STEPS)
        return x[inside], query[inside]

    def _settled(
        self, found: Solutions, values: np.ndarray, floor: np.ndarray, ceiling: np.ndarray
    ) -> Solutions:
        """Go on with the searches that stopped short, until their verdict is beyond doubt."""
        decided = found.converged | np.isinf(found.value) | (not self.objective.smooth)
        decided |= found.value > ceiling
        for _ in range(_ROUNDS):
            lanes = np.flatnonzero(~decided)
            if not len(lanes):
                break
            region, before = self.equations.region(values[lanes]), found[lanes]
            after = resume(
                self.objective, region, before, iterations=_ITERATIONS, tolerance=_TOLERANCE
            )
            gain, excess = before.value - after.value, after.value - floor[lanes]
            decided[lanes] = after.converged | (excess <= 0) | (gain <= _SETTLED * excess)
            found = found.updated(lanes, after)
        return replace(found, converged=decided)


def _improved(found: Solutions, lanes: np.ndarray, other: Solutions) -> Solutions:
    """`found`, with `other` in the place of those of `lanes` at which it is lower."""
    lower = other.value < found.value[lanes]
    return found.updated(lanes[lower], other[lower])
