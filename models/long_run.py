"""Bansal and Yaron's long-run risks model, by simulated moments (Forneron, section 6)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

import reparam as rp
from reparam.models.equations import Bounds, declare
from reparam.models.sampling import Columns, Params

_BOUNDS = {
    "rho": (0.9, 0.995),
    "phi_e": (0, 0.1),
    "sigma": (1e-4, 0.1),
    "nu": (0, 0.995),
    "sigma_w": (0, 2e-5),
    "mu": (-0.035, 0.035),
    "mu_d": (-0.035, 0.035),
    "phi": (0, 10),
    "phi_d": (0, 10),
    "delta": (0.93, 1.2),
    "gamma": (0.05, 25),
    "inverse_ies": (0.01, 3),
}
_QUASI_DIFFERENCE = 0.95  # of the price-dividend ratio, which is too persistent in levels


def long_run_risks(
    columns: Sequence[str] = ("dc", "dd", "pd", "rm", "rf"),
    *,
    simulations: int = 2,
    seed: int = 314_159,
    bounds: Bounds | None = None,
) -> rp.Model:
    """Twelve monthly parameters from twelve moments of quarterly data. Fit it with `hac=`.

    The moments are the five means; the variances of all but the safe rate; the first two
    autocovariances of consumption growth; and the first of its square. They are NaN where prices
    are infinite. Several directions are weak and no parameter governs that, so there is no beta.

    The series are so persistent that a few hundred quarters are too few to estimate the moments'
    variance, and tests reject too often. AR, K and CLR warn of this.

    Args:
        columns: In logs and in time order: consumption growth, dividend growth, price over a year's
            dividends, the market return and the safe rate.
        simulations: How many samples of the data's length are simulated. The moments' variance
            includes their noise.
        seed: Of the simulated shocks, which are the same at every parameter value. Data simulated
            with this seed would share them.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `FunctionModel` with a simulator.

    Raises:
        ModelError: `columns` does not name five series, or `simulations` or `bounds` is not valid.

    References:
        The model is Bansal and Yaron's, as in Forneron, section 6.

    Example:
        >>> len(rp.models.long_run_risks().names)
        12
    """
    if isinstance(columns, str) or len(columns) != 5 or len(set(columns)) != 5:
        raise rp.ModelError(
            "columns must name five series: consumption growth, dividend growth, the "
            "price-dividend ratio, the market return and the safe rate."
        )
    if not isinstance(simulations, int | np.integer) or simulations < 1:
        raise rp.ModelError(f"simulations must be a positive whole number, not {simulations!r}.")
    names = tuple(columns)

    def moments(point: Any, data: Mapping[str, Any]) -> Any:
        from reparam.models.long_run_economy import draw_shocks, quarterly_series

        series = [data[name] for name in names]
        shocks = draw_shocks(np.random.default_rng(seed), simulations, len(series[0]))
        simulated = _statistics(quarterly_series(point, shocks)).mean(axis=(1, 2))
        rows = _statistics(series).T
        centre = rows.mean(axis=0)
        return (1 + 1 / simulations) ** 0.5 * (rows - centre) + (centre - simulated)

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        import jax

        from reparam.models.long_run_economy import draw_shocks, quarterly_series

        with jax.enable_x64(True):
            point = np.array([params[name] for name in _BOUNDS])
            series = np.array(quarterly_series(point, draw_shocks(rng, 1, n)))[:, 0]
        if not np.isfinite(series).all():
            raise rp.ModelError("Prices are infinite at these parameters. Lower delta.")
        return dict(zip(names, series, strict=True))

    return rp.FunctionModel(
        moments,
        declare(_BOUNDS, bounds=bounds, reads=map(sp.Symbol, names)),
        quantities={"ies": "1/inverse_ies", "early_resolution": "gamma - inverse_ies"},
        simulator=simulator,
    )


def _statistics(series: Sequence[Any]) -> Any:
    """The terms [12, ..., quarters - 2] whose means over time are matched."""
    import jax.numpy as jnp

    def centred(values: Any) -> Any:
        return values - values.mean(axis=-1, keepdims=True)

    growth, dividends, ratio, market, safe = series
    ratio = ratio[..., 2:] - _QUASI_DIFFERENCE * ratio[..., 1:-1]
    risky = [growth[..., 2:], dividends[..., 2:], ratio, market[..., 2:]]
    level, square = centred(growth), centred(growth**2)
    return jnp.stack(
        [
            *risky,
            safe[..., 2:],
            *(centred(values) ** 2 for values in risky),
            level[..., 2:] * level[..., 1:-1],
            level[..., 2:] * level[..., :-2],
            square[..., 2:] * square[..., 1:-1],
        ]
    )
