"""The law of QLR on a surface that is only gently curved, from a few draws.

On a plane, the root of QLR is the size of the noise in the tested direction. Gentle curvature
shifts that root by an amount which depends on the rest of the noise. So only the shift is
simulated, where the root is near its critical value, and the tested direction is integrated out.
The result is one factor for all levels, as in Bartlett's correction.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from reparam.inference.calibration.planes import Planes
from reparam.inference.calibration.surface import Distance
from reparam.numerics.newton import minimize

PROBED_AT = 2.0  # standard errors along the tested direction, which is near a critical value

# Tuned choices, which benchmarks/studies/level.py checks.
_LARGEST_SHIFT = 1.5  # beyond which the whole simulation is called for
_ROUND: dict[str, Any] = {"iterations": 6, "tolerance": 0.03, "last_step": False}  # of a search
_ROUNDS, _SETTLED = 5, 0.05  # a search that still gains this much in its last round has failed


class Gentle(NamedTuple):
    """The critical value over that of a plane, and the standard error of that `factor`."""

    factor: float
    error: float


def shifts(whole: Planes, null: Planes, noise: np.ndarray) -> np.ndarray:
    """For each draw, the root of QLR on the surface less that on the planes, in standard errors.

    The noise in the tested direction must be `PROBED_AT` of those. NaN if a search fails.
    """
    (free_on_plane, free), (held_on_plane, held) = (_minima(p, noise) for p in (whole, null))
    ratios = np.maximum(held - free, 0) / (held_on_plane - free_on_plane)
    return np.asarray(PROBED_AT * (np.sqrt(ratios) - 1))


def law_of(shifted: np.ndarray) -> Gentle | None:
    """From the shifts [2, pairs] of some draws and of their opposites; None unless it is gentle."""
    if not (shifted < _LARGEST_SHIFT).all():
        return None
    tail, limit = special.ndtr(-PROBED_AT), PROBED_AT + _LARGEST_SHIFT

    def excess(root: float) -> float:
        return float(special.ndtr(shifted - root).mean() - tail)

    if excess(0) < 0:
        return None
    root = optimize.brentq(excess, 0, limit)
    tails = special.ndtr(shifted - root).mean(axis=0)
    density = np.exp(-((shifted - root) ** 2) / 2).mean() / np.sqrt(2 * np.pi)
    error = tails.std(ddof=1) / np.sqrt(len(tails)) / density
    return Gentle((root / PROBED_AT) ** 2, float(2 * root * error / PROBED_AT**2))


def _minima(plane: Planes, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's squared distance to the plane, and to the surface; NaN if its search fails."""
    [distances], [inside] = plane.solve(noise, walls=False)
    theta, live = plane.points[0] + (plane.steps[0] @ inside).T, np.arange(len(noise))
    objective, values = Distance(plane.surface, noise), np.full(len(noise), np.inf)
    for _ in range(_ROUNDS):
        region = plane.region[0 * live]
        found = minimize(objective, region, theta[live], live, **_ROUND)
        settled = found.converged | (values[live] - 2 * found.value < _SETTLED)
        theta[live], values[live] = found.x, 2 * found.value
        if not len(live := live[~settled]):
            break
    values[live] = np.nan
    return distances, values
