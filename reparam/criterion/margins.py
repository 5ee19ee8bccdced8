"""Marginal effects: how a model's mean changes with one of its columns."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.criterion.means import Mean
from reparam.data.sample import Sample
from reparam.errors import ModelError, suggest
from reparam.model.base import Model
from reparam.model.levels import Levels, label_of
from reparam.symbolic import graph


def marginal_effects(mean: Mean, sample: Sample, names: Sequence[str] | None) -> dict[str, sp.Expr]:
    """The effect on a row of each of the columns `names`, by label; by default, of all.

    It is a derivative, or for a column of 0 and 1 the change between them. A categorical column
    has the change from its base level to each of the others.
    """
    model, known = mean.model, {column.name: column for column in mean.columns}
    effects: dict[str, sp.Expr] = {}
    for name in known if names is None else names:
        if name not in known:
            hint = suggest(name, known) or f" Its columns are {', '.join(known) or 'none'}."
            raise ModelError(f"The mean of {mean.name} does not depend on a column {name!r}.{hint}")
        column = known[name]
        if column not in model.column_symbols:
            raise ModelError(f"function: {name} is not among the columns of the fitted model.")
        values = np.unique(sample.table[model.column_symbols.index(column)])
        tested = _tested_values(mean.formula, column)
        if tested or np.isin(values, [0, 1]).all():
            effects |= _changes(mean, column, values, tested)
        elif (slope := _slope(mean.formula, column)) != 0:
            effects[name] = slope
        elif names is not None:
            raise ModelError(f"{name} enters through a step, which has no derivative.")
    return {label: _averaged_if_linear(model, e, sample) for label, e in effects.items()}


def _averaged_if_linear(model: Model, effect: sp.Expr, sample: Sample) -> sp.Expr:
    """An effect that is linear in the parameters, with each term of data replaced by its mean.

    It is then a plain function of the parameters, whose sets cost much less.
    """
    involved = [symbol for symbol in model.parameters if effect.has(symbol)]
    slopes = [effect.diff(symbol) for symbol in involved]
    if not graph.symbols_in(slopes).isdisjoint(involved):
        return effect
    terms = numeric.stabilize([effect.xreplace(dict.fromkeys(involved, sp.S.Zero)), *slopes], {})
    means = sample.mass @ numeric.vectorize(model.column_symbols, terms)(sample.table.T)
    if not np.isfinite(means).all():
        return effect
    return sp.Add(
        *(_number(mean) * symbol for mean, symbol in zip(means, [1, *involved], strict=True))
    )


def _number(mean: float) -> sp.Expr:
    """A whole number, if rounding alone keeps the mean from being one."""
    is_whole = np.isclose(mean, round(mean), rtol=1e-12, atol=0)
    return sp.Integer(round(mean)) if is_whole else sp.Float(mean, 17)


def _slope(formula: sp.Expr, column: sp.Symbol) -> sp.Expr:
    real = sp.Dummy(real=True)  # sympy differentiates abs and sign only in a real variable
    return formula.xreplace({column: real}).diff(real).xreplace({real: column})


def _tested_values(formula: sp.Expr, column: sp.Symbol) -> set[float]:
    """The values that dummies compare the column with. None of them if it also enters otherwise."""
    parents = [node for node in graph.nodes([formula]) if column in node.args]
    if all(isinstance(node, sp.Eq) and node.rhs.is_Number for node in parents):
        return {float(node.rhs) for node in parents}
    return set()


def _changes(
    mean: Mean, column: sp.Symbol, values: np.ndarray, tested: set[float]
) -> dict[str, sp.Expr]:
    """From the base level, which is the first that has no dummy, to each other one."""
    base = next((value for value in values.tolist() if value not in tested), values[0])
    levels = mean.model.data.get(column)
    labels = (
        dict(zip(levels.codes, levels.values, strict=True)) if isinstance(levels, Levels) else {}
    )

    def at(value: float) -> sp.Expr:
        return graph.substitute([mean.formula], {column: sp.nsimplify(value, rational=True)})[0]

    if not tested:
        return {column.name: at(1) - at(0)}
    others = sorted(tested - {base})
    return {f"{column.name} = {label_of(labels.get(v, v))}": at(v) - at(base) for v in others}
