"""A costly objective on the unit cube, with a record of its calls, and a local search on it."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from reparam.errors import ReparamError
from reparam.numerics.cross_entropy import descend_in_cube

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Objective = Callable[[Array], ArrayLike]

# The minimum is sought to this share of the level set's width.
_PRECISION = 2e-3
# Tuned choices.
_RESTARTS = 5  # of the local search
_ENOUGH_TO_JUDGE = 10  # values of one mode
_HOPELESS = 3  # times their range, by which they must lie above the target to be given up


class Search:
    """Evaluates the objective in unit-cube coordinates, and keeps the best point so far."""

    def __init__(
        self,
        objective: Objective,
        low: Array,
        high: Array,
        *,
        width: float = 0.0,
        level: float | None = None,
        budget: float = np.inf,
        progress: Callable[[], None] | None = None,
    ) -> None:
        self.objective, self.low, self.high = objective, low, high
        self.width, self.level, self.budget, self.progress = width, level, budget, progress
        self.dimension = len(low)
        self.evaluations = 0
        self.minimum = np.inf
        self.best = np.full(len(low), np.nan)
        self._polished = np.inf

    @property
    def target(self) -> float:
        """The level to sample under, as far as is known. It never rises."""
        return self.minimum + self.width if self.level is None else self.level

    @property
    def remaining(self) -> float:
        """How many evaluations the budget still allows."""
        return self.budget - self.evaluations

    def left(self, limit: float) -> float:
        """How many it allows before their count reaches `limit`."""
        return min(self.budget, limit) - self.evaluations

    def to_box(self, unit: Array) -> Array:
        return np.clip(self.low + unit * (self.high - self.low), self.low, self.high)

    def to_unit(self, points: Array) -> Array:
        return (points - self.low) / (self.high - self.low)

    def __call__(self, unit: Array) -> Array:
        """The values at points [m, d]: inf where infeasible and, at no cost, outside the cube."""
        values = np.full(len(unit), np.inf)
        inside = in_cube(unit)
        count = int(inside.sum())
        if count == 0:
            return values
        found = np.asarray(self.objective(self.to_box(unit[inside])), dtype=float)
        if found.shape != (count,):
            raise ReparamError(
                f"The objective must return one value a point, shape ({count},), not {found.shape}."
            )
        self.evaluations += count
        values[inside] = np.where(np.isfinite(found), found, np.inf)
        if values.min() < self.minimum:
            self.minimum, self.best = float(values.min()), unit[values.argmin()].copy()
        return values

    def is_hopeless(self, values: Array) -> bool:
        """Whether the values of one mode lie too far above the target, for their spread."""
        if len(values) < _ENOUGH_TO_JUDGE:
            return False
        return bool(values.min() - _HOPELESS * np.ptp(values) >= self.target)

    def level_that_keeps(self, groups: Iterable[Array], share: float) -> float:
        """The lowest level that leaves `share` of each group of values that may reach the target.

        Without it, a mode whose values fall fast would pull the level below all draws of another.
        """
        hopeful = [g for g in groups if len(g) >= _ENOUGH_TO_JUDGE and not self.is_hopeless(g)]
        return max((float(np.quantile(g, share, method="lower")) for g in hopeful), default=-np.inf)

    def end_stage(self) -> None:
        if self.progress is not None:
            self.progress()

    def polish(self, root: Array, rng: np.random.Generator, limit: float = np.inf) -> None:
        """Lower the minimum by a local search, unless the best point came from one.

        Uniform draws alone will not do: in a dozen dimensions the best of a thousand lies a
        third of the way up a quadratic bowl.
        """
        tolerance = _PRECISION * self.width
        if self.level is not None or self.minimum >= self._polished - tolerance:
            return
        # A search that has gone far may have narrowed too soon, so it starts again from there.
        for _ in range(_RESTARTS):
            start = self.minimum
            descend_in_cube(
                self,
                self.best,
                root,
                rng,
                tolerance=tolerance,
                stop=lambda _: self.left(limit) <= 0,
            )
            if self.minimum > start - self.width:
                break
        self._polished = self.minimum


def in_cube(unit: Array) -> Mask:
    return np.asarray(((unit >= 0) & (unit <= 1)).all(axis=1))
