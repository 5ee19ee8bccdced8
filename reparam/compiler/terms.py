"""Each kind's criterion as the mean over rows of some terms.

The mean is the criterion itself for a likelihood or a regression. For moments and links it is
the vector g of g'Wg/2. A link's one row of data holds its reduced-form estimates.
"""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import sympy as sp

from reparam.compiler import numeric
from reparam.compiler.rows import Rows, compile_rows, output_rows
from reparam.model.base import Model
from reparam.model.kinds import DiscreteModel, LinkModel, RegressionModel


@lru_cache(maxsize=64)
def observed_rows(model: Model) -> Rows:
    """What the outputs are compared with, as [outputs, rows]: zero for moments."""
    if isinstance(model, RegressionModel):
        return compile_rows(model, numeric.stabilize(model._observed, model.parameters))
    if isinstance(model, LinkModel):
        return lambda theta, data: data
    if isinstance(model, DiscreteModel):
        columns = [model.columns.index(outcome.name) for outcome in model.outcomes]
        cells = list(model.probabilities)
        return lambda theta, data: jnp.stack(
            [
                jnp.stack([data[j] == v for j, v in zip(columns, cell, strict=True)]).all(0)
                for cell in cells
            ]
        ).astype(theta.dtype)
    return lambda theta, data: jnp.zeros((1, 1), theta.dtype)


@lru_cache(maxsize=64)
def term_rows(model: Model) -> Rows:
    """A function (theta, data [columns, rows]) -> terms [terms, rows]."""
    needed, observed = needed_outputs(model), observed_rows(model)
    outputs = output_rows(model) if needed is model._stable_outputs else compile_rows(model, needed)
    return lambda theta, data: as_terms(model, outputs(theta, data), observed(theta, data))


def needed_outputs(model: Model) -> tuple[sp.Expr, ...]:
    """The outputs; or, if every probability is a call of one function, just the observed one."""
    outputs = model._stable_outputs
    alike = len({type(p) for p in outputs}) == 1 and outputs[0].is_Function
    if not isinstance(model, DiscreteModel) or not alike or outputs[0].is_Piecewise:
        return outputs
    cells = (sp.And(*map(sp.Eq, model.outcomes, cell)) for cell in model.probabilities)
    indicators = [sp.Piecewise((1, cell), (0, True)) for cell in cells]
    arguments = (
        given[0] if len(set(given)) == 1 else sp.Add(*map(sp.Mul, indicators, given))
        for given in zip(*(p.args for p in outputs), strict=True)
    )
    return (outputs[0].func(*arguments),)


def as_terms(model: Model, outputs: Any, observed: Any) -> Any:
    """The terms [terms, rows] from the model's outputs and what they are compared with."""
    if isinstance(model, RegressionModel):
        return (outputs - observed) ** 2 / 2
    if isinstance(model, DiscreteModel):
        return -jnp.log(jnp.where(observed > 0, outputs, 0).sum(0, keepdims=True))
    return outputs - observed if model._is_quadratic else -outputs
