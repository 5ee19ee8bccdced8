"""Where each lane of a search may go: a box, cut by inequalities and equalities."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from reparam.numerics.frame import Metric

_ROUNDING = 1e-13  # of a constraint's terms
FAR_STEPS, NEAR_STEPS = 30, 8  # of `retract`: from any start, and from just outside the region


class Constraints(Protocol):
    """Some functions of x. `involved` lists the coordinates that they depend on."""

    count: int
    linear: bool
    involved: list[int]

    def __call__(self, x: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]:
        """Values [points, functions] and derivatives [points, functions, d]."""

    def curvature(
        self, x: np.ndarray, multipliers: np.ndarray, width: np.ndarray, /
    ) -> np.ndarray | float:
        """The Hessian [points, d, d] of multipliers'functions, or 0 if it is not worth finding."""


@dataclass(frozen=True, eq=False)
class Region:
    """low <= x <= high, inequalities(x) >= 0 and equalities(x) = target, lane by lane.

    With `denominators`, the equalities are equalities(x) = target denominators(x), which say
    that ratios have their targets, and have no pole.
    """

    low: np.ndarray  # [lanes, parameters]
    high: np.ndarray
    width: np.ndarray  # [parameters]: a typical size of each range
    middle: np.ndarray  # [parameters]: a point well inside the box
    inequalities: Constraints
    equalities: Constraints
    target: np.ndarray  # [lanes, equalities]
    denominators: Constraints | None = None

    def holding(self, held: np.ndarray, x: np.ndarray) -> "Region":
        """With the coordinates marked in `held` fixed at their values in `x`."""
        x = np.clip(x, self.low, self.high)
        return replace(self, low=np.where(held, x, self.low), high=np.where(held, x, self.high))

    def __getitem__(self, lanes: np.ndarray) -> "Region":
        return Region(
            self.low[lanes],
            self.high[lanes],
            self.width,
            self.middle,
            self.inequalities,
            self.equalities,
            self.target[lanes],
            self.denominators,
        )

    @property
    def is_equality(self) -> np.ndarray:
        """For each constraint, whether it is an equality."""
        return np.arange(self.inequalities.count + self.equalities.count) >= self.inequalities.count

    def constraints(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their values, their derivatives, and the size of a value that counts as zero."""
        value, slopes, wanted = self._evaluate(x)
        steepness = finite(np.abs(slopes))
        rounding = _ROUNDING * (steepness @ np.abs(x)[:, :, None])[:, :, 0]
        rounding[:, self.inequalities.count :] += _ROUNDING * finite(np.abs(wanted))
        # A parameter that is zero has no rounding error, so its typical range lends it one.
        near_zero = 1e-3 * _ROUNDING * self.width
        lent = steepness @ near_zero
        if not self.linear and ((np.abs(value) > rounding) & (np.abs(value) <= lent)).any():
            # Next to a singular point the slope is huge, and would excuse any gap.
            aside = self._evaluate(x + 1e-6 * (self.middle - x))[1]
            lent = np.minimum(lent, finite(np.abs(aside)) @ near_zero)
        return value, slopes, rounding + lent

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The constraints' values and derivatives, and the right sides of the equalities."""
        value, slopes = self.inequalities(x)
        if not self.equalities.count:
            return value, slopes, self.target
        (level, more), wanted = self.equalities(x), self.target
        if self.denominators is not None:
            below, rates = self.denominators(x)
            wanted, more = self.target * below, more - self.target[:, :, None] * rates
        value = np.concatenate([value, level - wanted], axis=1)
        return value, np.concatenate([slopes, more], axis=1), wanted

    def curvature(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray | float:
        """The Hessian of multipliers'constraints."""
        first, second = np.split(multipliers, [self.inequalities.count], axis=1)
        total = self.inequalities.curvature(x, first, self.width)
        total = total + self.equalities.curvature(x, second, self.width)
        if self.denominators is None:
            return total
        return total - self.denominators.curvature(x, second * self.target, self.width)

    @property
    def linear(self) -> bool:
        """Whether every constraint is linear."""
        parts = (self.inequalities, self.equalities, self.denominators)
        return all(part is None or part.linear for part in parts)

    def retract(
        self, x: np.ndarray, scale: np.ndarray, steps: int, frame: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points of the region near `x`, and whether each was reached.

        Distance is in units of `scale` along the columns of `frame`, or else along the axes.
        """
        metric = Metric(scale, frame)
        x, equality = np.clip(x, self.low, self.high), self.is_equality
        in_box = np.asarray((self.low <= self.high).all(axis=1))
        if not len(equality):
            return x, in_box
        for step in range(steps + 1):
            value, slopes, tolerance = self.constraints(x)
            broken = ~((value >= -tolerance) & (~equality | (value <= tolerance)))
            if step == steps or not (broken & np.isfinite(value)).any():
                break
            tight = broken | equality | (value <= tolerance) & (step > 0)
            rows = finite(metric.slopes(slopes) * tight[:, :, None])
            gap = finite(value * broken)
            move = _closing(rows, gap, metric, self.low >= self.high)
            stuck = (x <= self.low) & (move <= 0) | (x >= self.high) & (move >= 0)
            if stuck.any():
                move = _closing(rows, gap, metric, stuck)
            if not self.linear:
                far = (np.abs(move) / (0.5 * self.width + 4 * np.abs(x))).max(axis=1, keepdims=True)
                move /= np.maximum(1, far)
            x = np.clip(x + move, self.low, self.high)
        return x, in_box & ~broken.any(axis=1) & np.isfinite(value).all(axis=1)


def _closing(rows: np.ndarray, gap: np.ndarray, metric: Metric, fixed: np.ndarray) -> np.ndarray:
    """The shortest shift that closes `gap` and leaves `fixed` alone, ignoring zero rows."""
    rows = rows @ metric.projector(fixed)
    length = np.linalg.norm(rows, axis=2)
    inverse = np.divide(1, length, out=np.zeros_like(length), where=length > 0)
    unit = rows * inverse[:, :, None]
    move = np.einsum("lc,lcd->ld", solve_gram(unit, -gap * inverse), unit)
    return np.where(fixed, 0, metric.shift(move))


def solve_gram(rows: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(rows rows')^-1 right, for rows of at most unit length, some of them zero or repeated."""
    gram = rows @ rows.swapaxes(1, 2) + 1e-14 * np.eye(rows.shape[1])
    if right.ndim == 3:
        return np.linalg.solve(gram, right)
    return np.linalg.solve(gram, right[:, :, None])[:, :, 0]


def finite(array: np.ndarray) -> np.ndarray:
    """With zero in the place of whatever is infinite or NaN."""
    return np.where(np.isfinite(array), array, 0.0)
