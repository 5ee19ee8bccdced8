"""Models with a nonlinear term, from which fixed effects are removed anew at each point."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import sympy as sp

from reparam.model.base import Model
from reparam.model.kinds import MomentModel, RegressionModel

# The rows' weights are such a column, and so is each set of effects, which holds its levels.
WEIGHT = sp.Symbol("weight of the row")


def effect_columns(count: int) -> list[sp.Symbol]:
    """The columns that hold the levels of so many sets of effects."""
    return [sp.Symbol(f"level of effect {number + 1}") for number in range(count)]


class Absorbing(Model):
    """A model whose residuals are those of its formulas, less the effects that fit them best.

    Its formulas still say which parameters are linear, how large they are, and what fails. But no
    row can be evaluated without the others.

    Attributes:
        effects: The number of sets of effects.
    """

    effects: int

    def __init__(self, *, effects: int, **arguments: Any) -> None:
        self._set(effects=effects)
        super().__init__(**arguments)

    @cached_property
    def column_symbols(self) -> tuple[sp.Symbol, ...]:
        """The formulas' columns, then the weights, then the levels of the effects."""
        return (*super().column_symbols, WEIGHT, *effect_columns(self.effects))

    def within(self, rows: Any, table: Any) -> Any:
        """`rows` [values, rows] less the effects that fit them best, inside a jax trace."""
        return _within(rows, table[-self.effects - 1], table[-self.effects :])


class AbsorbingRegression(Absorbing, RegressionModel):
    """Its outcome is a column from which the effects are already removed."""

    own_fields = ("outcome", "mean", "effects")  # type: ignore[assignment]


class AbsorbingMoments(Absorbing, MomentModel):
    """Each moment is a column from which the effects are already removed, times a residual."""

    own_fields = ("moments", "effects")  # type: ignore[assignment]


_TOLERANCE, _MOST_STEPS = 1e-12, 10_000  # of the conjugate gradients


def _within(rows: Any, weight: Any, codes: Sequence[Any]) -> Any:
    import jax
    import jax.numpy as jnp

    levels, root = jnp.asarray(codes).astype(int), jnp.sqrt(weight)

    def sums(values: Any) -> Any:
        return jnp.stack([jax.ops.segment_sum(values, level, len(values)) for level in levels])

    totals = sums(weight)
    scale = jnp.where(totals > 0, totals, 1) ** -0.5

    def spread(effects: Any) -> Any:
        return root * jnp.take_along_axis(scale * effects, levels, axis=1).sum(axis=0)

    def gathered(values: Any) -> Any:
        return scale * sums(root * values)

    def project(_: Any, values: Any) -> Any:
        limits = {"tol": 0.0, "atol": _TOLERANCE * jnp.linalg.norm(values), "maxiter": _MOST_STEPS}
        effects = jax.scipy.sparse.linalg.cg(
            lambda e: gathered(spread(e)), gathered(values), **limits
        )[0]
        return values - spread(effects)

    # The projection is linear and symmetric. Declared as such, it is its own derivative, and each
    # derivative gets a tolerance that suits its own size.
    def projected(values: Any) -> Any:
        found = jax.lax.custom_linear_solve(lambda v: v, root * values, project, symmetric=True)
        return found / jnp.where(root > 0, root, 1)

    return jax.vmap(projected)(rows)
