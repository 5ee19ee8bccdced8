"""The parameter space: a box, cut by inequalities."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from reparam.caches import DropsCaches
from reparam.compiler import numeric
from reparam.errors import ModelError

_ROUNDING = 1e-12
_ATTEMPTS, _DOUBLINGS = 12, 8  # batches of draws, and how often their size may double
_CORNER_SHAPE = 0.3  # of a beta distribution, which puts over half of the draws in the outer tenths
_MARGIN = 0.001  # of a range, kept from its ends, where a model is often undefined

#: Where some parameters are held, by position: at a number, or at a formula in the others.
Fixed = Mapping[int, float | sp.Expr]


@dataclass(frozen=True, eq=False)
class Space(DropsCaches):
    """The points theta with low <= theta <= high and every one of `slacks` at least zero."""

    symbols: tuple[sp.Symbol, ...]
    low: np.ndarray
    high: np.ndarray
    slacks: tuple[sp.Expr, ...] = field(default=())
    suited: tuple[np.ndarray, np.ndarray] | None = None  # a finite box that suits some data

    @cached_property
    def slack(self) -> Callable[[np.ndarray], np.ndarray]:
        """The values [..., constraints] of `slacks`."""
        return numeric.vectorize(self.symbols, self.slacks)

    @cached_property
    def typical(self) -> tuple[np.ndarray, np.ndarray]:
        """A finite box to draw from. Without data, a few units stand in for an infinite end."""
        return self.suited or finite_range(self.low, self.high)

    def around(self, centre: np.ndarray, reach: np.ndarray) -> "Space":
        """The same space, with a typical box that has infinite ends `reach` away from `centre`."""
        reach = np.maximum(reach, _ROUNDING * np.abs(centre))
        low = np.where(np.isfinite(self.low), self.low, centre - reach)
        high = np.where(np.isfinite(self.high), self.high, centre + reach)
        return self.sized((low, high))

    def sized(self, typical: tuple[np.ndarray, np.ndarray]) -> "Space":
        """The same space with the typical box `typical`."""
        other = replace(self, suited=typical)
        other.__dict__["slack"] = self.slack  # which is compiled already
        return other

    @cached_property
    def middle(self) -> np.ndarray:
        """The centre of the typical box."""
        return (self.typical[0] + self.typical[1]) / 2

    @cached_property
    def width(self) -> np.ndarray:
        """The sides of the typical box."""
        return self.typical[1] - self.typical[0]

    def contains(self, theta: np.ndarray) -> np.ndarray:
        """Whether each of theta[..., parameters] is in the space, up to rounding."""
        margin = _ROUNDING * self.width
        inside = ((theta >= self.low - margin) & (theta <= self.high + margin)).all(axis=-1)
        return np.asarray(inside & (self.slack(theta) >= -_ROUNDING).all(axis=-1))

    def pinned(self, theta: np.ndarray, fixed: Fixed) -> np.ndarray:
        """theta [..., parameters] with the coordinates in `fixed` held."""
        result = np.array(theta, dtype=float)
        for j, value in fixed.items():
            is_formula = isinstance(value, sp.Expr)
            result[..., j] = _evaluator(self.symbols, value)(theta)[..., 0] if is_formula else value
        return result

    def gaps(self, theta: np.ndarray, fixed: Fixed) -> np.ndarray:
        """How far theta is from `fixed` [..., fixed], which for beta's failure is beta itself."""
        return np.asarray((theta - self.pinned(theta, fixed))[..., list(fixed)])

    def gap_slopes(self, theta: np.ndarray, fixed: Fixed) -> np.ndarray:
        """The derivatives [..., fixed, parameters] of `gaps`."""
        slopes = np.tile(np.eye(len(self.symbols))[list(fixed)], (*theta.shape[:-1], 1, 1))
        for k, value in enumerate(fixed.values()):
            if isinstance(value, sp.Expr):
                slopes[..., k, :] -= numeric.jacobian([value], self.symbols, theta)[1][..., 0, :]
        return slopes

    def along(self, theta: np.ndarray, fixed: Fixed) -> np.ndarray:
        """d theta / d (the gaps in the places of `fixed`, and the other parameters in theirs)."""
        moves = np.tile(np.eye(len(self.symbols)), (*theta.shape[:-1], 1, 1))
        moves[..., list(fixed), :] = 2 * moves[..., list(fixed), :] - self.gap_slopes(theta, fixed)
        return moves

    def sample(
        self,
        rng: np.random.Generator,
        count: int,
        fixed: Fixed | None = None,
        *,
        corners: bool = False,
    ) -> np.ndarray:
        """Random points of the space, with the coordinates in `fixed` held.

        With `corners`, the draws favour the ends of each range.
        """
        found = np.empty((0, len(self.symbols)))
        for attempt in range(_ATTEMPTS):
            shape = (count << min(attempt, _DOUBLINGS), len(self.symbols))
            if corners:
                shares = _MARGIN + (1 - 2 * _MARGIN) * rng.beta(_CORNER_SHAPE, _CORNER_SHAPE, shape)
            else:
                shares = rng.random(shape)
            theta = self.typical[0] + self.width * shares
            if attempt % 2:  # the constraints may hold only far out along an infinite range
                stretch = 10 ** rng.uniform(0, attempt / 2, (shape[0], 1))
                theta = np.where(
                    np.isinf(self.high - self.low), self.stretched(theta, stretch), theta
                )
            theta = self.pinned(theta, fixed or {})
            found = np.concatenate([found, theta[self.contains(theta)]])
            if len(found) >= count:
                return found[:count]
        if not len(found):
            where = " with beta at its failure value" if fixed else ""
            raise ModelError(
                f"No point inside the bounds{where} was found that meets the constraints. "
                "Check their directions, or narrow the bounds around the region they allow."
            )
        return found[np.arange(count) % len(found)]

    def stretched(self, theta: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """`theta` moved away from its finite bound, or from the middle, by `factor`."""
        anchor = np.where(
            np.isfinite(self.low),
            self.low,
            np.where(np.isfinite(self.high), self.high, self.middle),
        )
        return np.asarray(anchor + (theta - anchor) * factor)


@lru_cache(maxsize=256)
def _evaluator(
    symbols: tuple[sp.Symbol, ...], value: sp.Expr
) -> Callable[[np.ndarray], np.ndarray]:
    return numeric.vectorize(symbols, [value])


def is_relation(fixed: Fixed) -> bool:
    """Whether any parameter is held at a formula in the others."""
    return any(isinstance(value, sp.Expr) for value in fixed.values())


def finite_range(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ranges with each infinite end replaced by one at a moderate distance."""
    start = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
    reach = 2 * np.maximum(1.0, np.abs(start))
    return (
        np.where(np.isfinite(low), low, start - reach),
        np.where(np.isfinite(high), high, start + reach),
    )


def describe_point(symbols: Sequence[object], values: Sequence[float] | np.ndarray) -> str:
    """A point as "a = 1, b = 2"."""
    return ", ".join(f"{s} = {value:.6g}" for s, value in zip(symbols, values, strict=True))
