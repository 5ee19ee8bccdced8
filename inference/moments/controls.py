"""Which parameters are controls: coefficients that have a moment of their own.

A control multiplies a column of data w in an index, and the model is a monotone function of that
index. Its own moment is w times the residual, which the instruments must offer, or its score.
Given the other parameters those moments always identify the controls strongly.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp
from scipy import linalg

from reparam.compiler import numeric
from reparam.criterion.families import criterion_for
from reparam.criterion.instruments import factored
from reparam.data.sample import Sample
from reparam.model.base import Model
from reparam.symbolic import graph

_DEPENDENT = 1e-13  # the share of a column that rounding can leave outside a span that holds it
_LARGEST = 2000  # nodes in an expression that sympy is asked to differentiate
_INDEX_VALUES = np.linspace(-4, 4, 16)  # at which a function must be seen to be monotone
_ROWS_CHECKED = 200


@dataclass(frozen=True, eq=False)
class Control:
    """The parameter at `position`, whose own moment is the combination `own` [moments]."""

    position: int
    own: np.ndarray
    linear: bool  # whether the residual is linear in it
    intercept: bool  # whether its regressor is the same on every row


@dataclass(frozen=True, eq=False)
class _Index:
    """A sum in some outputs, and the regressor of each parameter that is only a coefficient in it.

    `slopes` are the outputs' derivatives in the sum, for which `symbol` stands.
    """

    regressors: dict[int, sp.Expr]
    symbol: sp.Symbol
    slopes: list[sp.Expr]


def find_controls(model: Model, sample: Sample) -> list[Control]:
    """The controls, without any whose regressor repeats the others."""
    form = factored(model)
    if form is None:
        return [] if model.is_quadratic else _controls(model, sample, model.outputs, set(), None)
    instruments, found = _finite(form.instrument_rows(sample)), []
    for i, residual in enumerate(form.residuals):
        elsewhere = graph.symbols_in(form.residuals[:i] + form.residuals[i + 1 :])
        found += _controls(model, sample, (residual,), elsewhere, instruments * (form.group == i))
    return found


def _controls(
    model: Model,
    sample: Sample,
    outputs: tuple[sp.Expr, ...],
    elsewhere: Collection[sp.Symbol],
    instruments: np.ndarray | None,
) -> list[Control]:
    """Those of the index that has most. With no `instruments` [rows, moments], of the scores."""
    symbols, most = list(model.parameters), list[Control]()
    for index in _indexes(model, outputs):
        positions = np.array([j for j in index.regressors if symbols[j] not in elsewhere], int)
        if len(positions) <= len(most) or not _is_monotone(model, index, sample):
            continue
        regressors = _evaluator(model, tuple(index.regressors[j] for j in positions))(
            sample.table.T
        )
        regressors = _finite(regressors)
        if instruments is None:
            own, included = np.eye(len(symbols))[positions], np.arange(len(positions))
        else:
            own, included = _combinations(instruments, regressors)
        linear = all(slope.is_number for slope in index.slopes)
        chosen = included[_independent(regressors[:, included])]
        if len(chosen) > len(most):
            constant = np.ptp(regressors, axis=0) == 0
            most = [Control(int(positions[i]), own[i], linear, constant[i]) for i in chosen]
    return most


@lru_cache(maxsize=64)
def _indexes(model: Model, outputs: tuple[sp.Expr, ...]) -> list[_Index]:
    """The sums in which the slope of `outputs` holds no other parameter, the outermost first.

    A log likelihood must be concave, so there the slope is that of the score.
    """
    varying, found = graph.depending_on(outputs, model.parameters), []
    for node in reversed(graph.nodes(outputs)):
        if node not in varying or not (node.is_Add or node in outputs):
            continue
        symbol = sp.Dummy(real=True)
        outer = graph.substitute(outputs, {node: symbol})
        pairs = [graph.split_factor(term, varying) for term in sp.Add.make_args(node)]
        others = graph.symbols_in([*outer, *(part for _, part in pairs if not part.is_Symbol)])
        regressors = {
            j: sp.Add(*(regressor for regressor, part in pairs if part == parameter))
            for j, parameter in enumerate(model.parameters)
            if parameter not in others and any(part == parameter for _, part in pairs)
        }
        if not regressors or sum(map(graph.size, outer)) > _LARGEST:
            continue
        slopes = [sp.diff(e, symbol, max(criterion_for(model).linear_degree, 1)) for e in outer]
        unknown = any(slope.has(sp.Derivative, sp.DiracDelta) for slope in slopes)
        if not unknown and not graph.symbols_in(slopes) & set(model.parameters):
            found.append(_Index(regressors, symbol, slopes))
    return found


@lru_cache(maxsize=128)
def _evaluator(
    model: Model, expressions: Sequence[sp.Expr], *more: sp.Symbol
) -> Callable[[np.ndarray], np.ndarray]:
    """`expressions` as a function of [..., the data's columns and then `more`]."""
    return numeric.vectorize([*model.column_symbols, *more], expressions)


def _is_monotone(model: Model, index: _Index, sample: Sample) -> bool:
    """Whether each slope has one sign, on a spread of rows and of values of the index."""
    rows = sample.table.T[:: len(sample.mass) // _ROWS_CHECKED + 1]
    points = np.column_stack(
        [np.tile(rows, (len(_INDEX_VALUES), 1)), _INDEX_VALUES.repeat(len(rows))]
    )
    with np.errstate(all="ignore"):
        slopes = _evaluator(model, tuple(index.slopes), index.symbol)(points)
    rises, falls = (slopes > 0).any(axis=0), (slopes < 0).any(axis=0)
    return bool((rises | falls).any() and not (rises & falls).any())


def _finite(columns: np.ndarray) -> np.ndarray:
    """A factor such as log(x) may be infinite on a row where its whole term is zero."""
    return np.where(np.isfinite(columns), columns, 0.0)


def _combinations(instruments: np.ndarray, regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each regressor's coefficients on the instruments, and the regressors that they reproduce."""
    lengths = np.linalg.norm(instruments, axis=0)
    unit = instruments / np.where(lengths > 0, lengths, 1.0)
    basis = _independent(unit)
    orthogonal, triangle = linalg.qr(unit[:, basis], mode="economic")
    coefficients = linalg.solve_triangular(triangle, orthogonal.T @ regressors)
    left = np.linalg.norm(regressors - unit[:, basis] @ coefficients, axis=0)
    own = np.zeros((regressors.shape[1], len(lengths)))
    own[:, basis] = coefficients.T / lengths[basis]
    return own, np.flatnonzero(left <= _DEPENDENT * np.abs(coefficients).sum(axis=0))


def _independent(columns: np.ndarray) -> np.ndarray:
    """The positions of as many columns as are linearly independent, whatever their units."""
    lengths = np.linalg.norm(columns, axis=0)
    triangle, order = linalg.qr(
        columns / np.where(lengths > 0, lengths, 1.0), mode="r", pivoting=True
    )
    return np.sort(order[: (np.abs(np.diag(triangle)) > _DEPENDENT).sum()])
