"""Functions of the parameters in NumPy, for constraints and hypotheses. Nothing is compiled."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.data.sample import Sample
from reparam.model.base import Model
from reparam.model.space import Space
from reparam.numerics.region import Region, finite
from reparam.symbolic import graph

_AVERAGED_AT_ONCE = 20_000
_SHORT = 30  # distinct subexpressions
_COSTLY = 2000  # rows times parameters, above which a curvature costs more than the steps it saves
_STEP = 1e-6  # of a difference, as a share of a parameter's size
_OF_RANGE, _OF_VALUE = 1e-2, 1e-4  # keep that size off zero, and above a large value's rounding


class Functions:
    """Values and derivatives of `expressions`. Those with data are averaged over `sample`.

    Attributes:
        involved: The positions of the parameters that they hold.
        averaged: Whether any holds data, so that it is costly.
    """

    _written: "_Written | None" = None

    def __init__(
        self, model: Model, expressions: Sequence[sp.Expr], sample: Sample | None = None
    ) -> None:
        self._symbols = list(model.parameters)
        self._stable = numeric.stabilize(expressions, model.parameters)
        used = graph.symbols_in(expressions)
        self.involved = [j for j, symbol in enumerate(self._symbols) if symbol in used]
        self.count, self._mass, self._columns = len(expressions), np.ones(1), {}
        if sample is not None and used - set(self._symbols):
            self._mass = sample.mass
            rows = sample.table[:, -len(sample.mass) :]
            pairs = zip(model.column_symbols, rows, strict=True)
            self._columns = {symbol: column for symbol, column in pairs if symbol in used}
        terms = [t.as_coeff_Mul()[1] for e in expressions for t in sp.Add.make_args(e)]
        self.averaged = bool(self._columns)
        self.linear = not self._columns and all(t.is_Atom for t in terms)
        if not self.linear and not self.averaged and _is_elementary(self._stable):
            self._written = _Written(self._symbols, self.involved, self._stable)
        if self.linear:
            self._origin = self._evaluate(np.zeros((1, len(self._symbols))))

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values [points, functions] and derivatives [points, functions, parameters]."""
        if self._written is not None:
            return self._written.first(theta)
        if not self.linear:
            return self._evaluate(theta)
        offset, slopes = self._origin
        return offset + theta @ slopes[0].T, slopes.repeat(len(theta), axis=0)

    def _evaluate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variables = [self._symbols[j] for j in self.involved]
        value = np.zeros((len(theta), self.count))
        slopes = np.zeros((*value.shape, theta.shape[1]))
        step = max(1, _AVERAGED_AT_ONCE // max(len(theta), 1))
        for start in range(0, len(self._mass), step):
            mass = self._mass[start : start + step]
            known = dict(zip(self._symbols, theta.T[:, :, None], strict=True))
            known.update({s: c[None, start : start + step] for s, c in self._columns.items()})
            part, gradient = numeric.weighted_sums(self._stable, known, variables, mass)
            value += part
            slopes[:, :, self.involved] += gradient
        return value, slopes

    def curvature(
        self, theta: np.ndarray, multipliers: np.ndarray, width: np.ndarray
    ) -> np.ndarray | float:
        """The Hessian of multipliers'functions, by differences. It only speeds a search up.

        `width` is the typical range of each parameter.
        """
        costly = len(self._mass) * len(self.involved) > _COSTLY
        if self.linear or costly or not multipliers.any():
            return 0.0
        if self._written is not None:
            return self._written.second(theta, multipliers)
        count, d = theta.shape
        sizes = np.minimum(width + _OF_VALUE * np.abs(theta), np.abs(theta) + _OF_RANGE * width)
        steps = _STEP * sizes[:, self.involved]
        moves = np.zeros((count, 1 + len(self.involved), d))
        moves[:, 1 + np.arange(len(self.involved)), self.involved] = steps
        slopes = self((theta[:, None] + moves).reshape(-1, d))[1].reshape(count, -1, self.count, d)
        pulled = np.einsum("pf,pmfd->pmd", multipliers, slopes)
        hessian = np.zeros((count, d, d))
        hessian[:, self.involved] = (pulled[:, 1:] - pulled[:, :1]) / steps[:, :, None]
        return finite((hessian + hessian.swapaxes(1, 2)) / 2)


def _is_elementary(expressions: Sequence[sp.Expr]) -> bool:
    """Whether they are short, and have derivatives that need no care."""
    nodes = graph.nodes(expressions)
    calls = [node for node in nodes if node.args and not (node.is_Add or node.is_Mul)]
    return len(nodes) <= _SHORT and all(
        isinstance(call, sp.exp | sp.log) or call.is_Pow and call.exp.is_Integer for call in calls
    )


class _Written:
    """Derivatives that are written out once, which is ten times as fast as walking the formula."""

    def __init__(
        self, symbols: list[sp.Symbol], involved: list[int], expressions: Sequence[sp.Expr]
    ) -> None:
        self._symbols, self._involved, self._count = symbols, involved, len(expressions)
        self._slopes = [e.diff(symbols[j]) for e in expressions for j in involved]
        self._first = numeric.vectorize(symbols, [*expressions, *self._slopes])

    @cached_property
    def _second(self) -> Callable[[np.ndarray], np.ndarray]:
        bends = [slope.diff(self._symbols[j]) for slope in self._slopes for j in self._involved]
        return numeric.vectorize(self._symbols, bends)

    def first(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both, slopes = self._first(theta), np.zeros((len(theta), self._count, theta.shape[1]))
        shape = (len(theta), self._count, len(self._involved))
        slopes[:, :, self._involved] = both[:, self._count :].reshape(shape)
        return both[:, : self._count], slopes

    def second(self, theta: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        (count, d), used = theta.shape, np.array(self._involved)
        bends = multipliers[:, None] @ self._second(theta).reshape(count, self._count, -1)
        hessian = np.zeros((count, d, d))
        hessian[:, used[:, None], used] = finite(bends).reshape(count, len(used), len(used))
        return hessian


class OfAverages(Functions):
    """Expressions in the parameters and in the names of the model's averaged quantities.

    So log(ate) is the logarithm of the average, and not the average of logarithms.
    """

    def __init__(self, model: Model, expressions: Sequence[sp.Expr], sample: Sample) -> None:
        parameters = list(model.parameters)
        names = sorted(graph.symbols_in(expressions) - set(parameters), key=str)
        self._averages = Functions(model, [model.quantities[s.name] for s in names], sample)
        self._arguments, self._mass = [*parameters, *names], sample.mass
        self._stable = numeric.stabilize(expressions, model.parameters, rows=False)
        direct = [j for j, s in enumerate(parameters) if s in graph.symbols_in(expressions)]
        self.involved = sorted({*direct, *self._averages.involved})
        self.count, self.averaged, self.linear = len(expressions), True, False

    def _evaluate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, rates = self._averages(theta)
        value, slopes = numeric.jacobian(self._stable, self._arguments, np.hstack([theta, means]))
        direct, through = np.split(slopes, [theta.shape[1]], axis=2)
        with np.errstate(all="ignore"):
            return value, direct + through @ rates


def functions_of(model: Model, expressions: Sequence[sp.Expr], sample: Sample | None) -> Functions:
    """Of expressions in the parameters and the averaged quantities, which need a `sample`."""
    if graph.symbols_in(expressions) <= set(model.parameters):
        return plain_functions(model, tuple(expressions))
    assert sample is not None
    return OfAverages(model, expressions, sample)


@lru_cache(maxsize=128)
def plain_functions(model: Model, expressions: tuple[sp.Expr, ...]) -> Functions:
    """`Functions` of the parameters alone, built once."""
    return Functions(model, expressions)


def region_of(model: Model, lanes: int, space: Space) -> Region:
    """The whole parameter space, for each of `lanes` searches. `space` gives its typical sizes."""
    low, high = (np.tile(end, (lanes, 1)) for end in (space.low, space.high))
    slacks, none = plain_functions(model, space.slacks), plain_functions(model, ())
    return Region(low, high, space.width, space.middle, slacks, none, np.zeros((lanes, 0)))
