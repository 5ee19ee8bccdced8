"""GARCH(1,1), by the Gaussian likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

import reparam as rp
from reparam.model.function import skips_missing
from reparam.models.equations import POSITIVE, REAL, Bounds, declare
from reparam.models.formulas import variable
from reparam.models.sampling import Columns, Params, evaluate, stored

_BURN_IN = 500  # periods that the simulator discards


def garch11(series: str = "y", *, bounds: Bounds | None = None) -> rp.Model:
    """y[t] = mean + e[t], where e[t] has the variance h[t] = omega + alpha e[t-1]^2 + beta h[t-1].

    The recursion starts with both e^2 and h at the sample mean of e^2. The named quantities are the
    `persistence` alpha + beta, which is at most one, and the `long_run_variance`. Where `alpha` is
    near zero, the data say little of `beta`. For errors that are not normal, fit with
    covariance="robust".

    Args:
        series: A column in time order. A period that was not observed needs a missing value.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `FunctionModel` with a simulator.

    Raises:
        ModelError: The column's name or `bounds` is not valid.

    References:
        Bollerslev (1986). The start-up is that of the benchmark of Fiorentini, Calzolari and
        Panattoni (1996).

    Example:
        >>> rp.models.garch11("returns").names
        ('mean', 'omega', 'alpha', 'beta')
    """
    y = variable(series, "series")
    own = {"mean": REAL, "omega": POSITIVE, "alpha": (0, 1), "beta": (0, 1)}

    @skips_missing
    def loglik(theta: Any, data: Mapping[str, Any]) -> Any:
        return _loglik(evaluate(y, data, backend="jax"), *theta)

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        shocks, variance = rng.standard_normal(n + _BURN_IN), params["omega"]
        for t in range(len(shocks)):
            shocks[t] *= variance**0.5
            variance = (
                params["omega"] + params["alpha"] * shocks[t] ** 2 + params["beta"] * variance
            )
        return stored(y, params["mean"] + shocks[_BURN_IN:])

    omega, alpha, beta = sp.symbols("omega alpha beta")
    return rp.FunctionModel(
        loglik=loglik,
        parameters=declare(own, bounds=bounds, reads=[y]),
        constraints=[alpha + beta <= 1],
        quantities={"persistence": alpha + beta, "long_run_variance": omega / (1 - alpha - beta)},
        simulator=simulator,
    )


def _loglik(y: Any, mean: Any, omega: Any, alpha: Any, beta: Any) -> Any:
    """Of each period. One that is missing adds nothing, and passes on its expected square."""
    import jax
    import jax.numpy as jnp

    seen = ~jnp.isnan(y)
    squares = jnp.where(seen, jnp.where(seen, y, 0) - mean, 0) ** 2

    def step(variance: Any, period: Any) -> tuple[Any, Any]:
        square = jnp.where(period[1], period[0], variance)
        return omega + alpha * square + beta * variance, variance

    first = omega + (alpha + beta) * squares.sum() / seen.sum()
    variances = jax.lax.scan(step, first, (squares, seen))[1]
    return jnp.where(seen, -(jnp.log(2 * jnp.pi * variances) + squares / variances) / 2, 0)
