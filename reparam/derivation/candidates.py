"""The values of parameters, and the relations among them, at which a model may well fail."""

import itertools
from collections.abc import Collection

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.errors import ModelError
from reparam.model.base import Model
from reparam.model.failure import exact, failure_of
from reparam.symbolic import graph

_SHORT = 14  # nodes in the longest part of a model whose zeros are sought
_GRID, _MOST_ROOTS, _HALVINGS = 201, 4, 60
_VANISHES = 1e-9  # of a part's median size; a change of sign that leaves more is a pole


def special_values(model: Model) -> list[tuple[int, float]]:
    """By position: 0, 1, -1, each value at which a short part with one parameter vanishes, and
    each at which a power repeats another power of the same base."""
    values = {symbol: [0.0, 1.0, -1.0] for symbol in model.parameters}
    for part, held in _short_parts(model):
        if len(held) == 1 and not part.is_Mul and not (part.is_Pow and part.exp.is_number):
            values[held[0]] += _roots(part, held[0], model)
    powers = [node.args for node in graph.nodes(model.outputs) if node.is_Pow]
    for base, exponent in (pair for pair in powers if pair[1] in values):
        values[exponent] += [float(k) for other, k in powers if other == base and k.is_Number]
    return [
        (i, value)
        for i, (symbol, (low, high)) in enumerate(model.parameters.items())
        for value in dict.fromkeys(values[symbol])
        if low <= value <= high
    ]


def _short_parts(model: Model) -> list[tuple[sp.Expr, list[sp.Symbol]]]:
    """The short subexpressions with no data, and the parameters of each."""
    with_data = graph.depending_on(model.outputs, model.column_symbols)
    return [
        (node, [symbol for symbol in model.parameters if node.has(symbol)])
        for node, size in graph.sizes(model.outputs).items()
        if isinstance(node, sp.Expr) and 1 < size < _SHORT and node not in with_data
    ]


def _roots(part: sp.Expr, symbol: sp.Symbol, model: Model) -> list[float]:
    """By bisection, on a grid that reaches far along an infinite range."""
    j = list(model.parameters).index(symbol)
    low, high = (end[j] for end in model.space.typical)
    evaluate, far = numeric.vectorize([symbol], [part]), np.geomspace(1, 1e9, 40)
    grid = np.concatenate([low - far[::-1], np.linspace(low, high, _GRID), high + far])
    grid = np.unique(np.clip(grid, *model.parameters[symbol]))
    values = evaluate(grid[:, None])[:, 0]
    crossing = np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0)
    zeros = np.flatnonzero((values[1:-1] == 0) & (values[:-2] != 0) & (values[2:] != 0)) + 1
    left, right = grid[crossing], grid[crossing + 1]
    for _ in range(_HALVINGS if len(crossing) else 0):
        middle = (left + right) / 2
        before = np.sign(evaluate(middle[:, None])[:, 0]) == np.sign(values[crossing])
        left, right = np.where(before, middle, left), np.where(before, right, middle)
    small = np.abs(evaluate(right[:, None])[:, 0]) < _VANISHES * np.abs(values[crossing]) + 1e-15
    roots = sorted([*right[small], *grid[zeros]], key=abs)[:_MOST_ROOTS]
    return [_tidy(float(root)) for root in roots]


def _tidy(root: float) -> float:
    short = round(root, 9)
    return short + 0.0 if abs(short - root) < 1e-14 * max(1, abs(root)) else float(exact(root))


def relations(model: Model, slopes: Collection[sp.Symbol]) -> list[sp.Expr]:
    """The model's own short sums of parameters, then a - b and a + b for any two but `slopes`."""
    own = [part for part, held in _short_parts(model) if part.is_Add and len(held) > 1]
    pairs = list(itertools.combinations([s for s in model.parameters if s not in slopes], 2))
    found: dict[sp.Expr, None] = {}
    for relation in [*own, *(a - b for a, b in pairs), *(a + b for a, b in pairs)]:
        if -relation not in found:
            found[relation] = None
    points = model.space.sample(np.random.default_rng(0), 100, corners=True)
    values = numeric.vectorize(list(model.parameters), list(found))(points)
    met = np.asarray((values > 0).any(axis=0) & (values < 0).any(axis=0))
    return [r for r in itertools.compress(found, met) if _can_be_solved(r, model)]


def _can_be_solved(relation: sp.Expr, model: Model) -> bool:
    try:
        failure_of({relation: 0.0}, model.parameters)
    except ModelError:
        return False
    return True
