"""The consumption CAPM (Forneron, section 5)."""

from __future__ import annotations

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import linalg, special

import reparam as rp
from reparam.errors import check_choice
from reparam.model.aliases import Data
from reparam.models.equations import Bounds, declare, require
from reparam.models.formulas import Formula, read_terms, variable
from reparam.models.sampling import Columns, Params, column_names, stored

_MEMORY = 50  # periods after which every process has forgotten its state, to rounding
# Tauchen's chain has this many points for each variable, over this many standard deviations on
# either side. They were chosen to match Forneron's t tests; see papers.md.
_POINTS, _SPREAD = 4, 3.0


class _Process(NamedTuple):
    """Log growth of (consumption, dividends): y' = drift + transition y + N(0, covariance)."""

    drift: Any
    transition: Any
    covariance: Any


# Forneron's Table 1 has 0.04 for the second drift, at which the stock's price would be infinite.
_PROCESSES = {
    "rank-failure": _Process(
        [0.018, 0.013], [[0, 0], [0, 0]], [[0.0012, 0.0017], [0.0017, 0.0146]]
    ),
    "near-rank-failure": _Process(
        [0.021, 0.004], [[-0.161, 0.017], [0.414, 0.117]], [[0.0012, 0.00177], [0.00177, 0.014]]
    ),
    "full-rank": _Process([0, 0], [[-0.5, 0], [0, -0.5]], [[0.01, 0], [0, 0.01]]),
}


def consumption_capm(
    returns: str = "r",
    growth: str = "g",
    instruments: Formula = None,
    *,
    process: str = "full-rank",
    economy: str = "gaussian",
    data: Data | None = None,
    bounds: Bounds | None = None,
) -> rp.Model:
    """The Euler equation E[(delta * returns * growth^-gamma - 1) * instruments] = 0.

    Identification depends on how well the instruments predict, and on no parameter, so there is
    no beta. `time_preference` is 1/delta - 1.

    Args:
        returns: The gross real return.
        growth: Consumption over that of the period before.
        instruments: A formula or a list of columns; by default `<returns>_lag` and `<growth>_lag`.
            The simulator also knows `_lag2` and so on, and fills any other column with noise.
        process: What the simulator draws from: "full-rank", "near-rank-failure" or "rank-failure".
        economy: "gaussian" simulates that autoregression itself. "tauchen" replaces it by Tauchen's
            Markov chain on 16 states, which ignores the correlation of the two shocks.
        data: Gives the levels of categorical terms.
        bounds: Bounds (low, high) that replace the defaults, by the parameter's name.

    Returns:
        A `MomentModel` with a simulator.

    Raises:
        ModelError: A column's name, a formula or `bounds` is not valid.
        ReparamError: `process` or `economy` is not one of those listed.

    References:
        Forneron, section 5. The chain is that of Tauchen (1986).

    Example:
        >>> rp.models.consumption_capm()
        MomentModel(parameters=[delta, gamma], columns=[g, g_lag, r, r_lag])
    """
    check_choice("process", process, _PROCESSES)
    check_choice("economy", economy, _ECONOMIES)
    r, g = variable(returns, "returns"), variable(growth, "growth")
    given = instruments or [f"{returns}_lag", f"{growth}_lag"]
    terms = require(read_terms(given, "instruments", data), "instruments").values()
    delta, gamma = sp.symbols("delta gamma")
    others = column_names(terms)

    def simulator(params: Params, n: int, rng: np.random.Generator) -> Columns:
        law = _Process(*(np.array(part, dtype=float) for part in _PROCESSES[process]))
        preferences = params["delta"], params["gamma"]
        path, ratio = _ECONOMIES[economy](law, *preferences, n + 2 * _MEMORY, rng)
        series = stored(r, (1 + ratio[1:]) / ratio[:-1] * np.exp(path[1:, 1]))
        series |= stored(g, np.exp(path[1:, 0]))
        columns = {name: values[-n:] for name, values in series.items()}
        for name in others:
            if (match := re.fullmatch(r"(.+)_lag([1-4]?\d?)", name)) and match[1] in series:
                columns[name] = np.roll(series[match[1]], int(match[2] or 1))[-n:]
            elif name not in columns:
                columns[name] = np.exp(rng.standard_normal(n) / 2)
        return columns

    return rp.MomentModel(
        [z * (delta * r * g**-gamma - 1) for z in terms],
        declare({"delta": (0.7, 1.1), "gamma": (0, 10)}, bounds=bounds, reads=[r, g, *terms]),
        quantities={"time_preference": 1 / delta - 1},
        simulator=simulator,
    )


def _gaussian(
    process: _Process, delta: float, gamma: float, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Log growth [n, 2] and the price-dividend ratio [n] under the autoregression itself."""
    path = _growth(process, n, rng)
    return path, _price_dividend(process, delta, gamma, path)


def _tauchen(
    process: _Process, delta: float, gamma: float, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same under the chain, whose ratios p solve p = A (1 + p) for the state prices A."""
    states, moves = _chain(process)
    prices = delta * moves * np.exp(states @ (-gamma, 1))
    if np.abs(np.linalg.eigvals(prices)).max() >= 1:
        raise _infinite_prices(delta, gamma)
    ratios = np.linalg.solve(np.eye(len(states)) - prices, prices.sum(axis=1))
    following = (rng.random((n, 1, 1)) > moves.cumsum(axis=1)[:, :-1]).sum(axis=2)
    visited = np.zeros(n, dtype=int)
    for period in range(1, n):
        visited[period] = following[period, visited[period - 1]]
    return states[visited], ratios[visited]


_ECONOMIES = {"gaussian": _gaussian, "tauchen": _tauchen}


def _chain(process: _Process) -> tuple[np.ndarray, np.ndarray]:
    """Equally spaced states [states, 2], and the probabilities [from, to] of moving among them.

    Each variable goes to the point nearest to where its own normal shock would take it.
    """
    mean = np.linalg.solve(np.eye(2) - process.transition, process.drift)
    variance = linalg.solve_discrete_lyapunov(process.transition, process.covariance)
    offsets = np.sqrt(np.diag(variance))[:, None] * np.linspace(-_SPREAD, _SPREAD, _POINTS)
    points = mean[:, None] + offsets
    states = np.array(list(itertools.product(*points)))
    expected = process.drift + states @ process.transition.T
    borders = (points[:, 1:] + points[:, :-1]) / 2 - expected[:, :, None]
    below = special.ndtr(borders / np.sqrt(np.diag(process.covariance))[:, None])
    cells = np.diff(below, prepend=0, append=1)
    return states, (cells[:, 0, :, None] * cells[:, 1, None]).reshape(len(states), -1)


def _infinite_prices(delta: float, gamma: float) -> rp.ModelError:
    return rp.ModelError(
        f"At delta = {delta:g} and gamma = {gamma:g} prices are infinite. Lower delta."
    )


def _growth(process: _Process, n: int, rng: np.random.Generator) -> np.ndarray:
    """A path [n, 2] of the autoregression, summed by doubling the horizon."""
    path = process.drift + rng.standard_normal((n, 2)) @ np.linalg.cholesky(process.covariance).T
    lag, power = 1, process.transition
    while lag < _MEMORY:
        path[lag:] += path[:-lag] @ power.T
        lag, power = 2 * lag, power @ power
    return np.asarray(path)


def _price_dividend(process: _Process, delta: float, gamma: float, path: np.ndarray) -> np.ndarray:
    """The sum of the prices of all future dividends, each of which is log-linear in the state."""
    level, slope, total = 0.0, np.zeros(2), np.zeros(len(path))
    for _ in range(_MEMORY):
        exposure = slope + (-gamma, 1)
        step = np.log(delta) + exposure @ (process.drift + process.covariance @ exposure / 2)
        level, slope = level + step, exposure @ process.transition
        total += (price := np.exp(level + path @ slope))
    if step >= 0:
        raise _infinite_prices(delta, gamma)
    return np.asarray(total + price / np.expm1(-step))
