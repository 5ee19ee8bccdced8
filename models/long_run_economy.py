"""Prices and paths of the long-run risks economy, in jax.

Expected growth is x' = rho x + phi_e s e, and the variance is
s'^2 = sigma^2 + nu (s^2 - sigma^2) + sigma_w w. Returns are linearized around the mean log
price-dividend ratio, whose logistic is kappa. The usual exponent (1 - gamma)/(1 - 1/psi) is
cancelled throughout, so that the formulas also hold at psi = 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_RATIOS = np.linspace(-2, 14, 65)  # where a mean log price-dividend ratio is looked for
_BLOCK = 32  # months of an autoregression that one matrix product advances


class Prices(NamedTuple):
    """Each of `ratio` and `safe` is a mean, and slopes in x and in s^2 - sigma^2."""

    ratio: tuple[Any, Any, Any]  # the log of price over a month's dividend
    safe: tuple[Any, Any, Any]


def prices(point: Any) -> Prices:
    """Solve the Euler equations of the claims to consumption and to dividends."""
    rho, phi_e, sigma, nu, sigma_w, mu, mu_d, phi, phi_d, delta, gamma, inverse_ies = point

    def utility(kappa: Any) -> tuple[Any, Any, Any]:
        """Lifetime utility's exposures to e and w, and the growth that risk costs it."""
        to_e = kappa * phi_e / (1 - kappa * rho)
        to_w = kappa * (1 - gamma) * (1 + to_e**2) / (2 * (1 - kappa * nu))
        return to_e, to_w, (1 - gamma) * ((1 + to_e**2) * sigma**2 + (to_w * sigma_w) ** 2) / 2

    wealth = _mean_ratio(lambda k: jnp.log(delta) + (1 - inverse_ies) * (mu + utility(k)[2]))
    to_e, to_w, cost = utility(jax.nn.sigmoid(wealth))
    early = gamma - inverse_ies
    price_e, price_w = early * to_e, early * to_w
    discount = jnp.log(delta) - inverse_ies * mu + early * cost
    discount_slope = early * (1 - gamma) * (1 + to_e**2) / 2

    def market(kappa: Any) -> tuple[Any, Any, Any]:
        """The ratio's two slopes, and the log kappa that they imply."""
        in_x = (phi - inverse_ies) / (1 - kappa * rho)
        risk = (gamma**2 + (kappa * in_x * phi_e - price_e) ** 2 + phi_d**2) / 2
        in_variance = (discount_slope + risk) / (1 - kappa * nu)
        variance_risk = ((kappa * in_variance - price_w) * sigma_w) ** 2 / 2
        return in_x, in_variance, discount + mu_d + risk * sigma**2 + variance_risk

    ratio = _mean_ratio(lambda k: market(k)[2])
    precaution = (gamma**2 + price_e**2) / 2
    safe = -discount - precaution * sigma**2 - (price_w * sigma_w) ** 2 / 2
    return Prices(
        (ratio, *market(jax.nn.sigmoid(ratio))[:2]),
        (safe, inverse_ies, -discount_slope - precaution),
    )


def _mean_ratio(implied: Callable[[Any], Any]) -> Any:
    """The lowest z with log(kappa) = implied(kappa) at kappa = logistic(z), or NaN if none."""

    def excess(z: Any) -> Any:
        return jax.nn.log_sigmoid(z) - implied(jax.nn.sigmoid(z))

    grid = jnp.asarray(_RATIOS)
    values = jax.lax.stop_gradient(excess(grid))
    above = jnp.argmax(values > 0)
    low, high = grid[above - 1], grid[above]

    def newton(_: int, z: Any) -> Any:
        value, slope = jax.jvp(excess, (z,), (1.0,))
        return jnp.clip(z - value / slope, low - 1e-6, high)

    secant = low + (high - low) * values[above - 1] / (values[above - 1] - values[above])
    return jax.lax.fori_loop(0, 4, newton, jnp.where(above > 0, secant, jnp.nan))


def draw_shocks(rng: np.random.Generator, samples: int, quarters: int) -> np.ndarray:
    """(e, w, eta, u) [4, samples, months], with one more quarter in front for growth rates."""
    return rng.standard_normal((4, samples, 3 * quarters + 4))


@jax.jit
def quarterly_series(point: Any, shocks: Any) -> list[Any]:
    """The five series [samples, quarters]. The first month's shocks give a stationary start."""
    rho, phi_e, sigma, nu, sigma_w, mu, mu_d, phi, phi_d = point[:9]
    e, w, eta, u = shocks
    excess = sigma_w * _autoregression(nu, w)
    # Calvet and Czellar's smooth extension of the square root to variances below the mean
    root = jnp.sqrt(sigma**2 + jnp.where(excess >= 0, excess, -excess))
    volatility = jnp.where(excess >= 0, root, sigma**2 / root)[:, :-1]
    x = phi_e * _autoregression(rho, jnp.hstack([sigma * e[:, :1], volatility * e[:, 1:]]))
    growth = mu + x[:, :-1] + volatility * eta[:, 1:]
    dividends = mu_d + phi * x[:, :-1] + phi_d * volatility * u[:, 1:]

    solved = prices(point)
    ratio, safe = (mean + a * x + b * excess for mean, a, b in solved)
    centre = solved.ratio[0]
    gain = jax.nn.softplus(centre) + jax.nn.sigmoid(centre) * (ratio[:, 1:] - centre)
    market = gain - ratio[:, :-1] + dividends
    paid, dividend_growth = _aggregate(dividends)
    return [
        _aggregate(growth)[1],
        dividend_growth,
        (ratio[:, 3::3] - paid - np.log(4))[:, 1:],
        _total(market),
        _total(safe[:, :-1]),
    ]


def _total(monthly: Any) -> Any:
    """The sum over each quarter but the first."""
    return monthly[:, 3::3] + monthly[:, 4::3] + monthly[:, 5::3]


def _aggregate(growth: Any) -> tuple[Any, Any]:
    """In logs: each quarter's flow over its last month's, and the growth of that flow."""
    second, third = growth[:, 1::3], growth[:, 2::3]
    flow = jnp.log(1 + jnp.exp(-third) + jnp.exp(-third - second))
    return flow, _total(growth) + flow[:, 1:] - flow[:, :-1]


def _autoregression(root: Any, shocks: Any) -> Any:
    """The stationary y[t] = root y[t-1] + shocks[t] along the last axis."""
    return _filter(root, shocks.at[:, 0].divide(jnp.sqrt(1 - root**2)))


def _filter(root: Any, shocks: Any) -> Any:
    """The same recursion from zero: within blocks, and then between their ends."""
    samples, length = shocks.shape
    size = min(length, _BLOCK)
    powers = jnp.stack([jnp.ones_like(root), root])
    while len(powers) <= size:
        powers = jnp.concatenate([powers, powers * powers[-1] * root])
    lags = np.arange(size) - np.arange(size)[:, None]
    blocks = jnp.pad(shocks, [(0, 0), (0, -length % size)]).reshape(samples, -1, size)
    within = blocks @ jnp.where(lags >= 0, powers[abs(lags)], 0)
    if length > size:
        carried = jnp.pad(_filter(powers[size], within[:, :-1, -1]), [(0, 0), (1, 0)])
        within += carried[..., None] * powers[1 : size + 1]
    return within.reshape(samples, -1)[:, :length]
