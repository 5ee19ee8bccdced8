"""The outer layer f of a function f(inner(theta)), in monotone pieces.

The null f(inner) = v is the null inner = t for each t with f(t) = v. So a test of exp(b) or of
log(2)/k is run as a test of b or of k, and its set is the image of theirs.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.numerics.bracketing import neighbouring_floats
from reparam.symbolic import graph
from reparam.symbolic.isolate import isolate

Interval = tuple[float, float]

_MOST_PIECES = 6  # more than this, as of a sine, and the layer stays part of the function
_LARGEST = 300  # nodes of a function whose layers are looked for
_LARGEST_SOLVED = 20  # and of an inner function that is solved for one of its parameters
_OVERFLOWING = 1e150  # a value whose square is not finite, where only the floats end a set
_HUGE = 1e300
_MAGNITUDES = 10.0 ** np.concatenate([np.arange(-300, 301, 5), np.arange(-8, 8, 0.025)])
_T = sp.Dummy("t")


@dataclass(frozen=True)
class Piece:
    """f is continuous and monotone from `low` to `high`, and tends there to `limits`."""

    low: float
    high: float
    limits: Interval


@dataclass(frozen=True, eq=False)
class Outer:
    """The function `formula` of t, and its pieces in order."""

    formula: sp.Expr
    pieces: list[Piece]

    @cached_property
    def _evaluate(self) -> Callable[[np.ndarray], np.ndarray]:
        return numeric.vectorize([_T], [self.formula])

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """f at each t."""
        return np.asarray(self._evaluate(np.asarray(t, dtype=float)[..., None])[..., 0])

    def preimages(self, values: np.ndarray) -> np.ndarray:
        """For each value, the t in each piece that gives it [values, pieces]; NaN if none does."""
        ends = np.array([[piece.low, piece.high] for piece in self.pieces]).T
        first, last = self(ends)
        values, rising = values[:, None], np.where(last >= first, 1, -1)
        low, high = (np.broadcast_to(end, (len(values), len(end))) for end in ends)
        low, high = neighbouring_floats(lambda t: rising * self(t) < rising * values, low, high)
        with np.errstate(all="ignore"):
            t = np.where(np.abs(self(low) - values) < np.abs(self(high) - values), low, high)
        t = np.where(self(np.zeros(1)) == values, np.clip(0, *ends), t)  # f may underflow near 0
        met = (values >= np.minimum(first, last)) & (values <= np.maximum(first, last))
        return np.where(met | np.isclose(self(t), values, 1e-14, 0), t, np.nan)

    def image(self, intervals: Iterable[Interval]) -> list[Interval]:
        """The values that f takes on `intervals`, as disjoint intervals in order."""
        parts = []
        for low, high in intervals:
            for piece in self.pieces:
                if low <= piece.high and high >= piece.low:
                    first = piece.limits[0] if low <= piece.low else float(self(np.array(low)))
                    last = piece.limits[1] if high >= piece.high else float(self(np.array(high)))
                    ends = sorted(v * np.inf if abs(v) > _OVERFLOWING else v for v in (first, last))
                    parts.append((ends[0], ends[1]))
        merged: list[Interval] = []
        for low, high in sorted(parts):
            if merged and (low <= merged[-1][1] or np.isclose(low, merged[-1][1], 1e-14, 0)):
                merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
            else:
                merged.append((low, high))
        return merged


@lru_cache(maxsize=256)
def layers(function: sp.Expr) -> tuple[Outer | None, sp.Expr]:
    """f and the innermost `inner` with function = f(inner); or None and the function itself."""
    if graph.size(function) > _LARGEST:
        return None, function
    symbols = graph.symbols_in([function])
    parts = [node for node in graph.nodes([function])[:-1] if isinstance(node, sp.Expr)]
    whole = [part for part in parts if graph.symbols_in([part]) == symbols]
    for inner in sorted(whole, key=sp.count_ops):
        if (formula := _as_function_of(function, inner)) is not None:
            [formula] = numeric.stabilize([formula], {_T: (-np.inf, np.inf)}, rows=False)
            if 0 < len(pieces := _pieces(formula)) <= _MOST_PIECES:
                return Outer(formula, pieces), inner
    return None, function


def _as_function_of(function: sp.Expr, inner: sp.Expr) -> sp.Expr | None:
    """f(t) with function = f(inner), if there is one."""
    [formula] = graph.substitute([function], {inner: _T})
    if graph.symbols_in([formula]) == {_T}:
        return formula
    # sympy multiplies out (a/b)**3 and 2*(a + b), so `inner` may be there without standing whole.
    first, *others = symbols = sorted(graph.symbols_in([function]), key=str)
    kinked = function.has(sp.Piecewise, sp.Max, sp.Min, sp.Heaviside, sp.Abs, sp.sign)
    if (
        kinked
        or graph.size(inner) > _LARGEST_SOLVED
        or len(roots := isolate(inner, _T, first)) != 1
    ):
        return None
    rng = np.random.default_rng(0)
    fixed = {symbol: sp.Integer(1 + i) for i, symbol in enumerate(others)}
    [formula] = graph.substitute(graph.substitute([function], {first: roots[0]}), fixed)
    if formula.has(sp.zoo, sp.nan, sp.I):
        return None
    points = rng.normal(size=(64, len(symbols))) * 10 ** rng.uniform(-2, 2, (64, 1))
    level, inside = numeric.vectorize(symbols, [function, inner])(points).T
    rebuilt = numeric.vectorize([_T], [formula])(inside[:, None])[:, 0]
    agrees = np.isfinite(level).sum() > 8 and np.allclose(level, rebuilt, 1e-9, 0, equal_nan=True)
    return formula if agrees else None


def _pieces(formula: sp.Expr) -> list[Piece]:
    """Read on a grid of all magnitudes, about zero and about each constant of the formula."""

    def evaluate(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope = numeric.jacobian([formula], [_T], t[..., None])
        return value[..., 0], np.sign(np.nan_to_num(slope[..., 0, 0]))

    constants = [float(n) for n in graph.nodes([formula]) if n.is_Number and abs(n) > 4][:4]
    centres = np.outer([-1, 1], [0, *constants]).ravel()
    grid = np.unique(np.add.outer(centres, np.concatenate([-_MAGNITUDES, [0], _MAGNITUDES])))
    value, direction = evaluate(grid)
    level = _keeps_on(value[:-1], value[1:], 1) & _keeps_on(value[:-1], value[1:], -1)
    level &= value[1:] != 0
    direction[np.append(True, level) & np.append(level, True)] = 0  # there it is only rounding
    runs = _runs(value, direction)
    if len(runs) > _MOST_PIECES or any(sign == 0 for _, _, sign in runs):
        return []
    pieces = []
    for first, last, sign in runs:
        inside, outward = np.array([first, last]), np.array([-1, 1])
        outside = np.clip(inside + outward, 0, len(grid) - 1)

        def belongs(t: np.ndarray, inside: np.ndarray = inside, sign: float = sign) -> np.ndarray:
            level, slope = evaluate(t)
            onward = _keeps_on(value[inside], level, sign * np.array([-1, 1]))
            return np.asarray(np.isfinite(level) & (slope != -sign) & onward)

        ends, beyond = neighbouring_floats(belongs, grid[inside], grid[outside])
        beyond = np.where(np.abs(ends) >= _HUGE, outward * np.inf, beyond)
        past = evaluate(beyond)[0]
        limits = _limits(evaluate(ends)[0], past, sign * outward, value[inside])
        limits = np.where(np.isinf(beyond) & np.isfinite(past), past, limits)
        pieces.append(Piece(float(ends[0]), float(ends[1]), (float(limits[0]), float(limits[1]))))
    return pieces


def _keeps_on(before: np.ndarray, after: np.ndarray, sign: np.ndarray | float) -> np.ndarray:
    """Whether f has not turned back by more than rounding."""
    with np.errstate(all="ignore"):
        return np.asarray(sign * (after - before) >= -1e-9 * np.maximum(abs(before), abs(after)))


def _runs(value: np.ndarray, direction: np.ndarray) -> Sequence[tuple[int, int, float]]:
    """The first and last node, and the direction, of each stretch on which f is monotone."""
    runs: list[tuple[int, int, float]] = []
    onward = {sign: _keeps_on(value[:-1], value[1:], sign) for sign in (-1, 0, 1)}
    for i in np.flatnonzero(np.isfinite(value)).tolist():
        if runs and runs[-1][1] == i - 1:
            first, _, sign = runs[-1]
            if sign * direction[i] >= 0 and onward[int(sign)][i - 1]:
                runs[-1] = (first, i, sign or direction[i])
                continue
        runs.append((i, i, direction[i]))
    return runs


def _limits(
    at_ends: np.ndarray, beyond: np.ndarray, outward: np.ndarray, on_grid: np.ndarray
) -> np.ndarray:
    """Infinite at a pole, at an overflow, and where f grows without end."""
    with np.errstate(all="ignore"):
        jumps = np.sign(beyond) == -outward
        pole = jumps & (np.abs(at_ends) > 1e6 * np.abs(on_grid))
    return np.where(np.isinf(beyond) | pole | (np.abs(at_ends) > 1e100), outward * np.inf, at_ends)
