"""The transformed criterion and its derivatives, as jax functions of arrays alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from reparam.compiler.terms import term_rows
from reparam.derivation.charts import Chart
from reparam.model.base import Model

Programs = dict[str, Callable[..., Any]]

MAPS = ("to_original", "to_new")  # (point) -> point
OBJECTIVES = ("criterion", "gradient", "hessian")  # (new, table, weights, weighting)
BY_ROW = ("moments", "scores")  # (new, table) -> [rows, ...]; a model has one of the two


def names_for(model: Model) -> tuple[str, ...]:
    """The programs that `model` has."""
    return (*MAPS, *OBJECTIVES, "moments" if model._is_quadratic else "scores")


def build_programs(model: Model, chart: Chart) -> Programs:
    """Each program, not yet traced.

    `table` is [columns, rows], and `weights` has one entry for each row, in any unit.
    """
    rows, to_original = term_rows(model), jax.jit(chart.to_original.trace)

    def terms(new: Any, table: Any) -> Any:
        value = rows(to_original(new), table)
        # The logarithm of a negative number would otherwise have a finite derivative.
        return value * jnp.where(jnp.isfinite(value), 1.0, jnp.nan)

    def criterion(new: Any, table: Any, weights: Any, weighting: Any) -> Any:
        value = terms(new, table)
        weights = weights[table.shape[1] - value.shape[1] :]  # a function with lags has fewer rows
        mean = value @ weights / jnp.sum(weights)
        return mean @ weighting @ mean / 2 if model._is_quadratic else mean[0]

    programs: Programs = {
        "to_original": to_original,
        "to_new": chart.to_new.trace,
        "criterion": criterion,
        "gradient": jax.grad(criterion),
        "hessian": jax.hessian(criterion),
        "moments": lambda new, table: terms(new, table).T,
        "scores": jax.jacfwd(lambda new, table: -terms(new, table)[0]),
    }
    return {name: jax.jit(programs[name]) for name in names_for(model)}
