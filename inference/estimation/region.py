"""Where each lane of a search may go: a box, the model's inequalities, and equalities."""

from dataclasses import dataclass, replace

import numpy as np

from reparam.inference.estimation.frame import Metric
from reparam.inference.estimation.functions import Functions, plain_functions
from reparam.model.base import Model
from reparam.model.space import Space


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
    inequalities: Functions
    equalities: Functions
    target: np.ndarray  # [lanes, equalities]
    denominators: Functions | None = None

    @classmethod
    def of(cls, model: Model, lanes: int, space: Space | None = None) -> "Region":
        """The model's own parameter space. `space` is the same with sizes that suit the data."""
        space = space or model._space
        low, high = (np.tile(end, (lanes, 1)) for end in (space.low, space.high))
        slacks, none = plain_functions(model, space.slacks), plain_functions(model, ())
        return cls(low, high, space.width, space.middle, slacks, none, np.zeros((lanes, 0)))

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
        value, slopes = self.inequalities(x)
        wanted = self.target
        if self.equalities.count:
            level, more = self.equalities(x)
            if self.denominators is not None:
                below, rates = self.denominators(x)
                wanted, more = self.target * below, more - self.target[:, :, None] * rates
            value = np.concatenate([value, level - wanted], axis=1)
            slopes = np.concatenate([slopes, more], axis=1)
        steepness = np.nan_to_num(np.abs(slopes), posinf=0)
        size = np.einsum("lcd,ld->lc", steepness, np.abs(x) + 1e-3 * self.width)
        size[:, self.inequalities.count :] += np.nan_to_num(np.abs(wanted), posinf=0)
        return value, slopes, 1e-13 * size

    def curvature(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray | float:
        """The Hessian of multipliers'constraints."""
        first, second = np.split(multipliers, [self.inequalities.count], axis=1)
        total = self.inequalities.curvature(x, first) + self.equalities.curvature(x, second)
        if self.denominators is None:
            return total
        return total - self.denominators.curvature(x, second * self.target)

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
        if not len(equality):
            return x, np.ones(len(x), dtype=bool)
        for step in range(steps + 1):
            value, slopes, tolerance = self.constraints(x)
            broken = ~((value >= -tolerance) & (~equality | (value <= tolerance)))
            if step == steps or not (broken & np.isfinite(value)).any():
                break
            tight = broken | equality | (value <= tolerance) & (step > 0)
            rows = np.nan_to_num(metric.slopes(slopes) * tight[:, :, None], posinf=0, neginf=0)
            gap = np.nan_to_num(value * broken, posinf=0, neginf=0)
            move = _closing(rows, gap, metric, self.low >= self.high)
            stuck = (x <= self.low) & (move <= 0) | (x >= self.high) & (move >= 0)
            if stuck.any():
                move = _closing(rows, gap, metric, stuck)
            if not self.linear:
                far = (np.abs(move) / (0.5 * self.width + 4 * np.abs(x))).max(axis=1, keepdims=True)
                move /= np.maximum(1, far)
            x = np.clip(x + move, self.low, self.high)
        return x, ~broken.any(axis=1)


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
