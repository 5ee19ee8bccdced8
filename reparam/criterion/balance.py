"""Starting points on the data's own scale, read off the model's formulas.

Each formula is walked from the top, and each parameter is given the value that keeps its term in
balance with the rest. The argument of a function such as exp gets a size of about one. The terms
of a sum get the size of the data in it, and its last term cancels the others on a random row, so
that m in x - m lies among the values of x. A change of units changes the points in step.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.criterion.base import Criterion
from reparam.model.base import Model
from reparam.symbolic import graph

_ROWS = 48  # spread over the sample
_JITTER = 1.0  # the standard deviation of the logarithm of a random size
_LARGEST_LOG = 600.0  # whose exponential is still finite
_NEAR = 0.25  # the spread of a positive quantity over its level, which seldom lets it change sign
_CANCELLED = 0.1  # the share of a sum's variation by which its last term misses cancelling it
_SMALL_DECADES, _NEARLY_ZERO = 2, 1e-9  # by which small slopes, and the first point's, are shrunk
_ROUNDING = 1e-14  # of a mean: values that vary less are constant


class Aim(NamedTuple):
    """For each point, a value near `level`, off by about `spread`."""

    level: np.ndarray
    spread: np.ndarray


def balanced_points(criterion: Criterion, table: np.ndarray, count: int) -> np.ndarray:
    """Points [count, parameters] inside the bounds. In the first, every slope is nearly zero."""
    model, (roots, columns, holds) = criterion.model, _formulas(criterion)
    spaced = np.linspace(0, table.shape[1] - 1, min(_ROWS, table.shape[1])).astype(int)
    rows = table[:, spaced]
    for j in np.flatnonzero(np.ptp(rows, axis=1) == 0):  # such as a dummy that is seldom on
        rows[j, -1] = table[j, np.abs(table[j] - rows[j, 0]).argmax()]
    walk = _Walk(model, holds, dict(zip(columns, rows[:, None], strict=True)), count)
    with np.errstate(all="ignore"):
        for node in [*roots, *model.parameters]:
            walk.place(node, walk.unit)
    return np.hstack([walk.values[symbol] for symbol in model.parameters])


@lru_cache(maxsize=32)
def _formulas(
    criterion: Criterion,
) -> tuple[list[sp.Expr], list[sp.Symbol], dict[sp.Basic, frozenset[sp.Symbol]]]:
    """What the fit makes small, simplest first; the table's rows; each subexpression's symbols."""
    model, (roots, columns) = criterion.model, criterion.misfits
    holds: dict[sp.Basic, frozenset[sp.Symbol]] = {}
    for node in graph.nodes([*roots, *model.parameters]):
        own = frozenset([node] if node.is_Symbol else [])
        holds[node] = own.union(*(holds[arg] for arg in node.args))
    roots.sort(key=lambda root: len(holds[root] & model.parameters.keys()))
    return roots, columns, holds


class _Walk:
    """`values` holds the columns [1, rows] and the parameters [points, 1] that are placed."""

    def __init__(
        self,
        model: Model,
        holds: dict[sp.Basic, frozenset[sp.Symbol]],
        columns: dict[sp.Symbol, np.ndarray],
        count: int,
    ) -> None:
        self.bounds, self.holds, self.count = model.parameters, holds, count
        self.values, self.columns = dict(columns), set(columns)
        self.open, self.seen = set(model.parameters), set[sp.Basic]()
        self.rng = np.random.default_rng(0)
        self.unit = Aim(np.zeros(count), np.ones(count))
        shares = self.rng.random((count, len(model.names)))
        anywhere = model.space.typical[0] + model.space.width * shares
        self.anywhere = dict(zip(model.parameters, anywhere.T, strict=True))
        # A third of the points have small slopes, which are safe where an index is long.
        small = 10 ** self.rng.uniform(-_SMALL_DECADES, 0, count)
        self.shrink = np.where(np.arange(count) % 3, 1, small)
        self.shrink[0] = _NEARLY_ZERO

    def is_open(self, node: sp.Basic) -> bool:
        return not self.open.isdisjoint(self.holds[node])

    def has_data(self, node: sp.Basic) -> bool:
        return not self.columns.isdisjoint(self.holds[node])

    def value(self, node: sp.Basic) -> np.ndarray:
        """[points, rows], or with one column if the node holds no data."""
        if node in self.values:
            found = self.values[node]
        else:
            known = {symbol: self.values[symbol] for symbol in self.holds[node]}
            found = np.atleast_2d(numeric.forward([node], known, [])[node].value)
        return np.broadcast_to(found, (self.count, found.shape[1]))

    def on_a_row(self, values: np.ndarray, usable: np.ndarray, default: float) -> np.ndarray:
        """For each point, the value on a random row among those that are `usable`."""
        rows = (usable * (1 + self.rng.random(values.shape))).argmax(axis=1)
        return np.where(usable.any(axis=1), values[np.arange(self.count), rows], default)

    def drawn(self, aim: Aim, shrink: np.ndarray | float = 1.0) -> np.ndarray:
        sizes = np.exp(_JITTER * self.rng.standard_normal(self.count))
        signs = np.where(self.rng.random(self.count) < 0.5, -1, 1)
        return np.asarray(aim.level + aim.spread * shrink * sizes * signs)

    def place(self, node: sp.Basic, aim: Aim | None) -> None:
        """Give values to the parameters of `node`. With no aim, only to those it has a size for."""
        if not self.is_open(node) or (aim is None and node in self.seen):
            return
        self.seen.add(node)
        if node.is_Symbol:
            if aim is not None:
                self.assign(node, self.drawn(aim, self.shrink))
        elif node.is_Add:
            self.place_sum(list(node.args), aim)
        elif node.is_Mul:
            self.place_product(node, aim)
        elif node.is_Pow:
            self.place_power(node, aim)
        elif isinstance(node, sp.exp):
            self.place(node.args[0], Aim(self.logarithm(aim), self.unit.spread))
        elif isinstance(node, sp.log):
            level = np.exp(np.clip((aim or self.unit).level, -_LARGEST_LOG, _LARGEST_LOG))
            self.place_positive(node.args[0], Aim(level, _NEAR * level))
        elif isinstance(node, sp.Piecewise):
            for pair in sorted(node.args, key=lambda pair: not self.has_data(pair.expr)):
                self.place(pair.cond, None)
                self.place(pair.expr, aim)
        else:
            keeps_size = isinstance(node, sp.Abs | sp.Max | sp.Min) or not isinstance(node, sp.Expr)
            for arg in node.args:
                self.place(arg, aim if keeps_size else self.unit)

    def assign(self, symbol: sp.Symbol, wanted: np.ndarray) -> None:
        """The wanted value; failing that its negative, or that far inside the bounds."""
        low, high = self.bounds[symbol]
        chosen = self.anywhere[symbol]
        for value in (high - np.abs(wanted), low + np.abs(wanted), -wanted, wanted):
            chosen = np.where((value > low) & (value < high), value, chosen)
        self.values[symbol] = chosen[:, None]
        self.open.remove(symbol)

    def logarithm(self, aim: Aim | None) -> np.ndarray:
        size = np.ones(self.count) if aim is None else np.abs(aim.level) + aim.spread
        return np.asarray(np.nan_to_num(np.log(size), posinf=0, neginf=0))

    def place_sum(self, terms: list[sp.Expr], aim: Aim | None, *, positive: bool = False) -> None:
        """A `positive` sum, such as K + x below a fraction's bar, must stay away from zero."""
        waiting = sorted((term for term in terms if self.is_open(term)), key=self.urgency)
        known = [self.value(term) for term in terms if not self.is_open(term)]
        total: np.ndarray = sum(known, np.zeros((self.count, 1)))
        size = np.abs(self.on_a_row(total, np.isfinite(total) & (total != 0), 0))
        variation = _deviation(total)
        spread = np.where(variation > 0, variation, size if aim is None else aim.spread)
        if not spread.any() and aim is None:
            for term in waiting:
                self.place(term, None)
            return
        for term in waiting[:-1]:
            self.place(term, Aim(self.unit.level, spread / len(waiting) ** 0.5))
            total = total + self.value(term)
        rest = self.on_a_row(total, np.isfinite(total), 0)
        if positive and size.any():
            self.place(waiting[-1], Aim(rest * np.abs(self.drawn(self.unit)), 0 * spread))
        elif aim is None and not variation.any():
            self.place(waiting[-1], Aim(self.unit.level, spread))
        else:
            level = 0 if aim is None else aim.level
            miss = spread * np.where(variation > 0, _CANCELLED, 1)
            self.place(waiting[-1], Aim(level - rest, miss))

    def urgency(self, term: sp.Expr) -> tuple[bool, bool]:
        """Terms with data say most about sizes, and among them those with a function."""
        has_function = any(f.is_Function and self.is_open(f) for f in sp.Mul.make_args(term))
        return not self.has_data(term), not has_function

    def place_product(self, node: sp.Expr, aim: Aim | None) -> None:
        """Factors that have a size of their own go first, and a bare parameter takes up the aim."""
        order = sorted(node.args, key=lambda f: (not self.has_data(f), f.is_Symbol))
        waiting = [factor for factor in order if self.is_open(factor)]
        for factor in waiting[:-1]:
            self.place(factor, None)
        if aim is None:
            self.place(waiting[-1], None)
            return
        waiting = [factor for factor in waiting if self.is_open(factor)]
        if not waiting:
            return
        for factor in waiting[:-1]:
            self.place(factor, Aim(self.unit.spread, self.unit.spread))
        others = np.ones((self.count, 1))
        for factor in node.args:
            if factor != waiting[-1]:
                others = others * self.value(factor)
        self.place(waiting[-1], self.divided(aim, others))

    def divided(self, aim: Aim, values: np.ndarray) -> Aim:
        """Half the points go by the size of `values`, and half by how much they vary."""
        divisor = self.on_a_row(values, np.isfinite(values) & (values != 0), 1)
        variation = _deviation(values)
        by_variation = (variation > 0) & (self.rng.random(self.count) < 0.5)
        size = np.where(by_variation, variation, np.abs(divisor))
        return Aim(aim.level / divisor, aim.spread / size)

    def place_power(self, node: sp.Expr, aim: Aim | None) -> None:
        base, exponent = node.args
        if not self.is_open(base):  # an exponential in disguise
            wanted = Aim(self.logarithm(aim), self.unit.spread)
            self.place(exponent, self.divided(wanted, np.log(np.abs(self.value(base)))))
            return
        self.place(exponent, Aim(self.unit.spread, self.unit.spread / 2))
        if aim is None and not exponent.is_Number:
            aim = self.unit
        inner = None
        if aim is not None:
            powers = self.value(exponent)
            power = self.on_a_row(powers, np.isfinite(powers) & (powers != 0), 1)
            size = np.abs(self.drawn(aim)) ** (1 / power)
            inner = Aim(size, _NEAR * size)
        if exponent.is_Integer and exponent > 0:
            self.place(base, inner)
        else:
            self.place_positive(base, inner)

    def place_positive(self, node: sp.Basic, aim: Aim | None) -> None:
        if node.is_Add and self.is_open(node):
            self.place_sum(list(node.args), aim, positive=True)
        self.place(node, aim)


def _deviation(values: np.ndarray) -> np.ndarray:
    """For each point, the mean distance of its finite values from their mean."""
    finite = np.isfinite(values)
    counts = np.maximum(finite.sum(axis=1, keepdims=True), 1)
    mean = np.where(finite, values, 0).sum(axis=1, keepdims=True) / counts
    deviation = (np.where(finite, np.abs(values - mean), 0) / counts).sum(axis=1)
    return np.where(deviation > _ROUNDING * np.abs(mean[:, 0]), deviation, 0)
