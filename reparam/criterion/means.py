"""What a model predicts for a row: the mean of its outcome, read from its formulas."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.criterion.instruments import Factored, factored
from reparam.errors import AssumptionError, ModelError
from reparam.model import fields
from reparam.model.base import Model
from reparam.model.domains import random_rows
from reparam.model.kinds import DiscreteModel, LikelihoodModel, RegressionModel
from reparam.parser.formulas import text
from reparam.symbolic import graph

_POINTS, _SAME = 24, 1e-8  # at which two formulas are compared, and their relative difference
_ADVICE = 'Say what to predict, as in fit.predict(rows, function="exp(a + b*x)").'


@dataclass(frozen=True)
class Mean:
    """A `formula` in the parameters and columns of `model`, and the `outcome` that it predicts."""

    model: Model
    name: str
    formula: sp.Expr
    outcome: sp.Expr | None = None

    @property
    def columns(self) -> list[sp.Symbol]:
        """Those that the formula reads."""
        return sorted(graph.symbols_in([self.formula]) - self.model.parameters.keys(), key=str)

    def values(self, theta: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The formula [rows] on `table`, which holds `columns`."""
        stable = numeric.stabilize([self.formula], self.model.parameters)
        return self._evaluated(stable, theta, table)[:, 0]

    def on_sample(self, theta: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The formula and the outcome [2, rows], on a table of all the model's columns."""
        assert self.outcome is not None
        symbols = self.model.column_symbols
        own = table[[symbols.index(column) for column in self.columns]]
        outcome = numeric.vectorize(symbols, numeric.stabilize([self.outcome], {}))(table.T)
        return np.array([self.values(theta, own), outcome[:, 0]])

    def _evaluated(self, nodes: list[sp.Expr], theta: np.ndarray, table: np.ndarray) -> np.ndarray:
        points = np.hstack([np.broadcast_to(theta, (table.shape[1], len(theta))), table.T])
        return numeric.vectorize([*self.model.parameters, *self.columns], nodes)(points)

    def on_rows(self, theta: np.ndarray, table: np.ndarray) -> Iterator[sp.Expr]:
        """For each row of `table`, the formula as a function of the parameters alone.

        A part that is saturated, as logistic(h*log(dose)) is at a dose of zero, becomes the number
        that it is at `theta`.
        """
        nodes = [node for node in graph.nodes([self.formula]) if isinstance(node, sp.Expr)]
        for row, values in zip(table.T, self._evaluated(nodes, theta, table), strict=True):
            at = dict(zip(nodes, values.tolist(), strict=True))
            known = dict(zip(self.columns, row.tolist(), strict=True))
            for node in nodes:
                has_infinite_part = any(np.isinf(at.get(arg, 0)) for arg in node.args)
                is_power_of_zero = node.is_Pow and at[node.base] == 0
                if (has_infinite_part or is_power_of_zero) and np.isfinite(at[node]):
                    known[node] = at[node]
            yield self.formula.xreplace(
                {node: fields.literal(value) for node, value in known.items()}
            )


def given_mean(model: Model, function: object) -> Mean:
    """The user's own formula in parameters and columns, or the name of a quantity."""
    if isinstance(function, str) and function in model.quantities:
        return Mean(model, function, model.quantities[function])
    reader = fields.Reader([*model.parameters, *model.column_symbols])
    formula = reader.expression(function, "function")
    if graph.symbols_in([formula]).isdisjoint(model.parameters):
        raise ModelError(f"function: {text(formula)} holds no parameter.")
    return Mean(model, function.strip() if isinstance(function, str) else text(formula), formula)


@lru_cache(maxsize=32)
def mean_of(model: Model) -> Mean:
    """The mean of the model's outcome given its other columns, where its formulas show that."""
    found = None
    if isinstance(model, RegressionModel):
        found = model.outcome, model.mean
    elif isinstance(model, DiscreteModel):
        terms = (
            fields.literal(cell[0]) * chance
            for cell, chance in zip(model.probabilities, model.outputs, strict=True)
        )
        found = model.outcomes[0], sp.Add(*terms)
    elif isinstance(model, LikelihoodModel):
        found = _binary_mean(model) or _root_of_scores(model)
    elif (form := factored(model)) is not None and len(form.residuals) == 1:
        found = _root_of_residual(form)
    if found is None:
        raise AssumptionError(
            f"The formulas of this {type(model).__name__} do not show the mean of one outcome. "
            + _ADVICE
        )
    return Mean(model, text(found[0]), found[1], found[0])


def _root_of_residual(form: Factored) -> tuple[sp.Expr, sp.Expr] | None:
    """The outcome, and the value of it at which the residual is zero."""
    model, [residual] = form.model, form.residuals
    varying = graph.depending_on([residual], model.parameters)
    free = [term for term in sp.Add.make_args(residual) if term not in varying]
    if (outcome := sp.Add(*(term for term in free if not term.is_number))) != 0:
        if outcome.could_extract_minus_sign():
            outcome, residual = -outcome, -residual
        return outcome, outcome - residual
    others = graph.symbols_in([residual]) - graph.symbols_in(form.instruments)
    columns = [y for y in model.column_symbols if y in others and _is_affine(model, residual, y)]
    return (columns[0], _root(residual, columns[0])) if len(columns) == 1 else None


def _binary_mean(model: LikelihoodModel) -> tuple[sp.Expr, sp.Expr] | None:
    """The column whose values 0 and 1 have likelihoods that sum to one, and that of 1."""
    for y in model.column_symbols:
        chances = [sp.exp(_at(model.outputs[0], y, value)) for value in (0, 1)]
        if not sp.Add(*chances).has(sp.nan, sp.zoo) and _agree(model, sp.Add(*chances), sp.S.One):
            return y, chances[1]
    return None


def _root_of_scores(model: LikelihoodModel) -> tuple[sp.Expr, sp.Expr] | None:
    """A score has mean zero. So where one is affine in the outcome, its root is that one's mean.

    The outcome is the column in which the most scores are affine, as in an exponential family.
    """
    scores = [model.outputs[0].diff(symbol) for symbol in model.parameters]
    affine = {y: [s for s in scores if _is_affine(model, s, y)] for y in model.column_symbols}
    ranked = sorted(affine, key=lambda y: -len(affine[y]))
    counts = [*(len(affine[y]) for y in ranked), 0]
    if counts[0] == counts[1]:
        return None
    roots = [_root(score, ranked[0]) for score in affine[ranked[0]]]
    shortest = min(roots, key=graph.size)
    return (ranked[0], shortest) if all(_agree(model, shortest, root) for root in roots) else None


def _at(formula: sp.Expr, y: sp.Symbol, value: object) -> sp.Expr:
    return graph.substitute([formula], {y: sp.sympify(value, strict=True)})[0]


def _root(affine: sp.Expr, y: sp.Symbol) -> sp.Expr:
    return -_at(affine, y, 0) / affine.diff(y)


def _is_affine(model: Model, formula: sp.Expr, y: sp.Symbol) -> bool:
    """Whether `formula` is a + b*y with b other than zero, even at y = 0."""
    slope = formula.diff(y)
    if slope == 0 or slope.has(y) or _at(formula, y, 0).has(sp.nan, sp.zoo):
        return False
    return _agree(model, formula, _at(formula, y, 0) + slope * y)


def _agree(model: Model, first: sp.Expr, second: sp.Expr) -> bool:
    """Whether two formulas are equal at random parameters and rows, wherever both are finite."""
    rng = np.random.default_rng(0)
    points = np.hstack([model.space.sample(rng, _POINTS), random_rows(model, rng, _POINTS)])
    stable = numeric.stabilize([first, second], model.parameters)
    values = numeric.vectorize([*model.parameters, *model.column_symbols], stable)(points)
    values = values[np.isfinite(values).all(axis=1)]
    return len(values) > 0 and np.allclose(values[:, 0], values[:, 1], rtol=_SAME, atol=_SAME)
