"""Where each lane of a search may go: a box, the model's inequalities, and equalities."""

from dataclasses import dataclass, replace

import numpy as np

from reparam.inference.estimation.functions import Functions, plain_functions
from reparam.model.base import Model


@dataclass(frozen=True, eq=False)
class Region:
    """low <= x <= high, inequalities(x) >= 0 and equalities(x) = target, lane by lane."""

    low: np.ndarray  # [lanes, parameters]
    high: np.ndarray
    width: np.ndarray  # [parameters]: a typical size of each range
    inequalities: Functions
    equalities: Functions
    target: np.ndarray  # [lanes, equalities]

    @classmethod
    def of(cls, model: Model, lanes: int) -> "Region":
        """The model's own parameter space."""
        space = model._space
        low, high = (np.tile(end, (lanes, 1)) for end in (space.low, space.high))
        slacks, none = plain_functions(model, space.slacks), plain_functions(model, ())
        return cls(low, high, space.width, slacks, none, np.zeros((lanes, 0)))

    def holding(self, held: np.ndarray, x: np.ndarray) -> "Region":
        """With the coordinates marked in `held` fixed at their values in `x`."""
        x = np.clip(x, self.low, self.high)
        return replace(self, low=np.where(held, x, self.low), high=np.where(held, x, self.high))

    def __getitem__(self, lanes: np.ndarray) -> "Region":
        return Region(
            self.low[lanes],
            self.high[lanes],
            self.width,
            self.inequalities,
            self.equalities,
            self.target[lanes],
        )

    @property
    def is_equality(self) -> np.ndarray:
        """For each constraint, whether it is an equality."""
        return np.arange(self.inequalities.count + self.equalities.count) >= self.inequalities.count

    def constraints(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their values, their derivatives, and the size of a value that counts as zero."""
        value, slopes = self.inequalities(x)
        if self.equalities.count:
            level, more = self.equalities(x)
            value = np.concatenate([value, level - self.target], axis=1)
            slopes = np.concatenate([slopes, more], axis=1)
        size = np.einsum("lcd,ld->lc", np.abs(slopes), np.abs(x) + 1e-3 * self.width)
        size[:, self.inequalities.count :] += np.abs(self.target)
        return value, slopes, 1e-13 * size

    def curvature(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray | float:
        """The Hessian of multipliers'constraints."""
        first, second = np.split(multipliers, [self.inequalities.count], axis=1)
        return self.inequalities.curvature(x, first) + self.equalities.curvature(x, second)

    def retract(
        self, x: np.ndarray, scale: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points of the region near `x` in units of `scale`, and whether each was reached."""
        x, equality = np.clip(x, self.low, self.high), self.is_equality
        if not len(equality):
            return x, np.ones(len(x), dtype=bool)
        for step in range(steps + 1):
            value, slopes, tolerance = self.constraints(x)
            broken = ~((value >= -tolerance) & (~equality | (value <= tolerance)))
            if step == steps or not (broken & np.isfinite(value)).any():
                break
            tight = broken | equality | (value <= tolerance) & (step > 0)
            rows = np.nan_to_num(slopes * scale[:, None] * tight[:, :, None], posinf=0, neginf=0)
            gap = np.nan_to_num(value * broken, posinf=0, neginf=0)
            move = -_least_norm(rows * (self.low < self.high)[:, None], gap)
            stuck = (x <= self.low) & (move <= 0) | (x >= self.high) & (move >= 0)
            if stuck.any():
                move = -_least_norm(rows * ~stuck[:, None], gap)
            move *= scale
            if not self.equalities.linear or not self.inequalities.linear:
                far = (np.abs(move) / (0.5 * self.width + 4 * np.abs(x))).max(axis=1, keepdims=True)
                move /= np.maximum(1, far)
            x = np.clip(x + move, self.low, self.high)
        return x, ~broken.any(axis=1)


def _least_norm(rows: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """The shortest x with rows x = gap, ignoring zero rows."""
    length = np.linalg.norm(rows, axis=2)
    inverse = np.divide(1, length, out=np.zeros_like(length), where=length > 0)
    unit = rows * inverse[:, :, None]
    return np.asarray(np.einsum("lc,lcd->ld", solve_gram(unit, gap * inverse), unit))


def solve_gram(rows: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(rows rows')^-1 right, for rows of at most unit length, some of them zero or repeated."""
    gram = rows @ rows.swapaxes(1, 2) + 1e-14 * np.eye(rows.shape[1])
    if right.ndim == 3:
        return np.linalg.solve(gram, right)
    return np.linalg.solve(gram, right[:, :, None])[:, :, 0]
