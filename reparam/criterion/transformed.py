"""A criterion in the coordinates (beta, zeta, pi): Han and McCloskey's transformed objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from reparam.criterion.base import Criterion
from reparam.derivation.charts import Chart, inverse_or_nan

#: Compiled functions of arrays, by name
Functions = dict[str, Callable[..., Any]]

MAPS = ("to_original", "to_new")  # (point) -> point
OBJECTIVES = ("criterion", "gradient", "hessian")  # (new, table, weights, weighting)


def by_row_name(criterion: Criterion) -> str:
    """The name of the program (new, table) -> [rows, ...]."""
    return "moments" if criterion.has_moments else "scores"


def program_names(criterion: Criterion) -> tuple[str, ...]:
    """The programs that the transformed criterion has."""
    return (*MAPS, *OBJECTIVES, by_row_name(criterion))


@dataclass(frozen=True, eq=False)
class Transformed:
    """Q(beta, h(zeta, pi)), for the criterion Q and the `chart` that holds h."""

    criterion: Criterion
    chart: Chart

    def programs(self) -> Functions:
        """Each program, not yet traced. `weights` has one entry for each row, in any unit."""
        criterion, to_original = self.criterion, jax.jit(self.chart.to_original.trace)

        def terms(new: Any, table: Any) -> Any:
            value = criterion.terms(to_original(new), table)
            # The logarithm of a negative number would otherwise have a finite derivative.
            return value * jnp.where(jnp.isfinite(value), 1.0, jnp.nan)

        def objective(new: Any, table: Any, weights: Any, weighting: Any) -> Any:
            value = terms(new, table)
            weights = weights[table.shape[1] - value.shape[1] :]  # lags leave fewer rows
            mean = value @ weights / jnp.sum(weights)
            return mean @ weighting @ mean / 2 if criterion.has_moments else mean[0]

        programs: Functions = {
            "to_original": to_original,
            "to_new": self.chart.to_new.trace,
            "criterion": objective,
            "gradient": jax.grad(objective),
            "hessian": jax.hessian(objective),
            "moments": lambda new, table: terms(new, table).T,
            "scores": jax.jacfwd(lambda new, table: -terms(new, table)[0]),
        }
        return {name: jax.jit(programs[name]) for name in program_names(criterion)}

    def with_pi(self, theta: np.ndarray, pi: np.ndarray) -> np.ndarray:
        """The points [centres, grid, d] with the beta and zeta of each theta, and each pi.

        `theta` is [centres, d] and `pi` is [centres, grid, d_pi]. NaN where there is no point.
        """
        new = self.chart.to_new.evaluate(theta)[:, None].repeat(pi.shape[1], axis=1)
        new[:, :, -pi.shape[2] :] = pi
        return self.chart.to_original.evaluate(new)

    def coordinates(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(beta, zeta, pi) at theta, and its derivatives [coordinates, parameters]."""
        return self.chart.to_new.evaluate(theta), inverse_or_nan(self.chart.dh(theta[None]))[0]
