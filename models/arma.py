"""Time series with a moving-average root: ARMA(1,1) and MA(1)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

import reparam as rp
from reparam.model.aliases import Data
from reparam.model.function import skips_missing
from reparam.models.equations import POSITIVE, REAL, Bounds, declare
from reparam.models.formulas import observed, variable
from reparam.models.sampling import Columns, Params, column_names, evaluate, stored


def arma11(series: str = "y", *, bounds: Bounds | None = None) -> rp.Model:
    """y[t] - mean = phi (y[t-1] - mean) + e[t] + theta e[t-1], by the exact Gaussian likelihood.

    The roots cancel, and `theta` is lost, where `gap` = phi + theta is zero. `phi` is a named
    quantity, as are the first `autocorrelation` and the `long_run` response to a shock.

    Args:
        series: A column in time order. A period that was not observed needs a missing value.
        bounds: Bounds (low, high) that replace the defaults, by name. `phi` may be among them.

    Returns:
        A `FunctionModel` with a simulator.

    Raises:
        ModelError: `bounds` is not valid, or lets `phi` reach -1 or 1.

    References:
        Andrews and Cheng (2012), "Estimation and inference with weak, semi-strong, and strong
        identification", Econometrica 80, which analyzes this model.

    Example:
        >>> rp.models.arma11("inflation").names
        ('gap', 'theta', 'mean', 'sigma')
    """
    y = variable(series, "series")
    own = {"gap": (-1.99, 1.99), "theta": (-0.95, 0.95), "mean": REAL, "sigma": POSITIVE}
    parameters = declare(own, {"phi": (-0.99, 0.99)}, bounds=bounds, reads=[y])
    low, high = parameters.pop("phi")
    if not -1 < low < high < 1:
        raise rp.ModelError("bounds: phi must stay strictly between -1 and 1.")

    @skips_missing
    def loglik(point: Any, data: Mapping[str, Any]) -> Any:
        import jax
        import jax.numpy as jnp

        gap, theta, mean, sigma = point
        phi = gap - theta

        def step(state: Any, period: Any) -> Any:
            """The innovations algorithm. The forecast's variance is sigma^2 (1 + excess)."""
            (forecast, excess), (value, missing) = state, period
            following = phi * value + theta * (value - forecast) / (1 + excess)
            updated = jnp.stack([following, theta**2 * excess / (1 + excess)])
            carried = jnp.stack([phi * forecast, phi**2 * excess + gap**2])
            return jnp.where(missing, carried, updated), state

        gaps = jnp.isnan(sum(data[name] for name in column_names([y])))
        centred = jnp.where(gaps, 0, evaluate(y, data, backend="jax")) - mean
        states = jax.lax.scan(step, jnp.stack([0.0, gap**2 / (1 - phi**2)]), (centred, gaps))[1]
        variance = sigma**2 * (1 + states[:, 1])
        return -(jnp.log(2 * jnp.pi * variance) + (centred - states[:, 0]) ** 2 / variance) / 2

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        from scipy.signal import lfilter

        phi, shocks = params["gap"] - params["theta"], rng.standard_normal(n + 1)
        stationary = shocks[:1] * params["gap"] / np.sqrt(1 - phi**2)
        path = lfilter([1, params["theta"]], [1, -phi], shocks[1:], zi=stationary)[0]
        return stored(y, params["mean"] + params["sigma"] * path)

    gap, theta = sp.symbols("gap theta")
    phi = gap - theta
    return rp.FunctionModel(
        loglik=loglik,
        parameters=parameters,
        beta=gap,
        constraints=[phi >= low, phi <= high],
        quantities={
            "phi": phi,
            "autocorrelation": gap * (1 + phi * theta) / (1 + 2 * phi * theta + theta**2),
            "long_run": (1 + theta) / (1 - phi),
        },
        simulator=simulator,
    )


def ma1(
    series: str = "y",
    lagged: str = "y_lag",
    *,
    invertible: bool = True,
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """y[t] = e[t] + theta e[t-1], from two autocovariances. Fit it with `hac=`.

    (theta, variance) and (1/theta, variance * theta^2) fit equally well, so the failure is global,
    and there is no beta.

    Args:
        series: A column of mean zero.
        lagged: Its value one period before.
        invertible: Whether `theta` lies in [-1, 1], which rules out the twin, or in [-4, 4].
        data: Scales the range of `variance`, which is otherwise [0.02, 2], by the mean square.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `MomentModel` with a simulator.

    Raises:
        ModelError: A column's name or `bounds` is not valid.

    References:
        Forneron, "Detecting identification failure in moment condition models".

    Example:
        >>> rp.models.ma1(invertible=False)
        MomentModel(parameters=[theta, variance], columns=[y, y_lag])
    """
    y, before = variable(series, "series"), variable(lagged, "lagged")
    reach = 1.0 if invertible else 4.0
    scale = 1.0 if data is None else float(np.mean(observed(y, data) ** 2))
    own = {"theta": (-reach, reach), "variance": (0.02 * scale, 2 * scale)}
    theta, variance = sp.symbols(list(own))

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        shocks = np.sqrt(params["variance"]) * rng.standard_normal(n + 2)
        path = shocks[1:] + params["theta"] * shocks[:-1]
        return stored(y, path[1:]) | stored(before, path[:-1])

    return rp.MomentModel(
        [y**2 - variance * (1 + theta**2), y * before - variance * theta],
        declare(own, bounds=bounds, reads=[y, before]),
        quantities={"autocorrelation": theta / (1 + theta**2)},
        simulator=simulator,
    )
