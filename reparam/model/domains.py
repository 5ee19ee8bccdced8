"""Random data rows, on which a model's structure is read before any data are seen."""

import itertools
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.model.fields import Domain, ends_of, is_whole
from reparam.model.levels import Levels
from reparam.model.space import finite_range
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget
from reparam.symbolic.functions import unsupported
from reparam.symbolic.isolate import isolate

if TYPE_CHECKING:
    from reparam.model.base import Model

STYLES = 4
_POOL, _MOST_VALUES = 4096, 10**7  # rows searched for rare ones; rows times subexpressions
_ROWS_EACH = 6  # on which each branch should be on, and off
# Of each style but the last: the least value and the range, which keep clear of 0 and 1.
_RANGES = ((0.05, 0.9), (0.2, 2.8), (-2, 4))
_NEAR = (0.9, 0.2)  # the same for the last style, as multiples of a parameter's value
_WHOLE = (3, 8, 20, 60)  # how far whole numbers reach, in each style
_LANDMARKS, _KNOTS = 16, 8  # parameter points that supply those values, and that place a break
_AT_BREAKS = 0.6  # the share of rows put around breaks, and of those exactly on a fixed one
_SHORT = 30  # terms of a condition that is solved for its break
_SECONDS, _SECONDS_EACH = 1.0, 0.5  # for solving all the conditions, and one


def random_rows(model: "Model", rng: np.random.Generator, count: int) -> np.ndarray:
    """Rows [count, columns] from the declared domains.

    An undeclared column could be anything, so the rows take turns: shares in (0, 1), positive
    numbers, numbers of both signs, and values that the parameters can take, as a threshold needs.
    Callers skip the rows at which the model is undefined.
    """
    rows = np.empty((count, len(model.columns)))
    style = np.arange(count) % STYLES
    landmarks = model.space.sample(rng, _LANDMARKS).ravel()
    for j, column in enumerate(model.column_symbols):
        domain, share = model.data.get(column), rng.random(count)
        if isinstance(domain, Levels):
            rows[:, j] = domain.codes[(share * len(domain.values)).astype(int)]
        elif domain == "binary":
            rows[:, j] = share < 0.5
        elif is_whole(column, domain):
            rows[:, j] = _whole_numbers(*_ends(column, domain), share, style)
        elif domain is None:
            near = rng.choice(landmarks, count) * (_NEAR[0] + _NEAR[1] * share)
            choices = [*(least + span * share for least, span in _RANGES), near]
            rows[:, j] = np.choose(style, choices)
        else:
            low, high = finite_range(*np.array(domain))
            rows[:, j] = low + (high - low) * share
    for column, (knots, levels) in _breaks(model, rng).items():
        j, domain = model.column_symbols.index(column), model.data.get(column)
        if domain != "binary" and not isinstance(domain, Levels):
            drawn = _around(np.unique([*knots, *levels]), rng, count)
            if levels:
                drawn = np.where(rng.random(count) < _AT_BREAKS, rng.choice(levels, count), drawn)
            drawn = np.round(drawn) if is_whole(column, domain) else drawn
            least, most = _ends(column, domain)
            taken = (rng.random(count) < _AT_BREAKS) & (drawn >= least) & (drawn <= most)
            rows[:, j] = np.where(taken, drawn, rows[:, j])
    return rows


def _ends(column: sp.Symbol, domain: Domain | None) -> tuple[float, float]:
    if domain is not None:
        return ends_of(domain)
    if column.is_integer and column.is_nonnegative:
        return 1.0 if column.is_positive else 0.0, np.inf
    return -np.inf, np.inf


def _whole_numbers(low: float, high: float, share: np.ndarray, style: np.ndarray) -> np.ndarray:
    """Each style reaches further from the end that is nearest zero, and the last covers a range."""
    low, high = np.ceil(low), np.floor(high)
    reach = np.choose(style, [*_WHOLE[:-1], high - low if np.isfinite(high - low) else _WHOLE[-1]])
    start = np.clip(0.0, low, high)
    first, last = np.maximum(low, start - reach), np.minimum(high, start + reach)
    return np.asarray(np.floor(first + (last - first + 1) * share))


def rare_rows(model: "Model", rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
    """More rows, for each branch or product of dummies that `rows` seldom switch on or off."""
    outputs = model.outputs
    with_data = graph.depending_on(outputs, model.column_symbols)
    nodes = [node for node in graph.nodes(outputs) if node in with_data]
    is_discrete = (is_whole(column, model.data.get(column)) for column in model.column_symbols)
    if not any(is_discrete) and not any(map(_sides, nodes)):
        return rows[:0]
    pool = np.vstack([rows, random_rows(model, rng, min(_POOL, _MOST_VALUES // len(nodes)))])
    values = dict(zip(model.parameters, model.space.sample(rng, 1).T, strict=True))
    values.update(zip(model.column_symbols, pool.T, strict=True))
    duals = numeric.forward(outputs, values, [])
    chosen = np.arange(len(pool)) < len(rows)
    for value in (duals[node].value for node in nodes if node in duals):
        for state in (value == 0, np.isfinite(value) & (value != 0)):
            missing = max(0, _ROWS_EACH - (state & chosen).sum())
            chosen[np.flatnonzero(state & ~chosen)[:missing]] = True
    return pool[chosen][len(rows) :]


def _sides(node: sp.Basic) -> list[tuple[sp.Expr, sp.Expr]]:
    """The pairs that `node` compares to choose its branch."""
    if node.is_Relational or isinstance(node, sp.Max | sp.Min):
        return list(itertools.combinations(node.args, 2))
    return [(node.args[0], sp.S.Zero)] if isinstance(node, sp.Heaviside | sp.sign | sp.Abs) else []


def _breaks(
    model: "Model", rng: np.random.Generator
) -> dict[sp.Symbol, tuple[list[float], list[float]]]:
    """The values of each column at which a branch changes: moving ones, and fixed ones."""
    found: dict[sp.Symbol, tuple[list[float], list[float]]] = {}
    budget, columns = Budget(_SECONDS), set(model.column_symbols)
    for left, right in itertools.chain(*map(_sides, graph.nodes(model.outputs))):
        held = graph.symbols_in([left, right]) & columns
        if len(held) != 1 or graph.size(left) + graph.size(right) > _SHORT:
            continue
        [column] = held
        solve = partial(isolate, left - right, sp.S.Zero, column)
        roots = budget.attempt("", _SECONDS_EACH, solve) or []
        for root in (root for root in roots if unsupported(root) is None):
            at = numeric.vectorize(list(model.parameters), [root])(model.space.sample(rng, _KNOTS))
            if len(at := np.unique(at[np.isfinite(at)])):
                found.setdefault(column, ([], []))[root.is_number].extend(at.tolist())
    return found


def _around(knots: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Values that fall as often in each gap between `knots` as beyond each end."""
    reach = np.ptp(knots) / len(knots) or abs(knots[0]) / 2 or 1.0
    ends = np.concatenate([[knots[0] - reach], knots, [knots[-1] + reach]])
    return np.interp(rng.uniform(0, len(ends) - 1, count), np.arange(len(ends)), ends)
