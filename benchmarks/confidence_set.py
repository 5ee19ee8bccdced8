"""The default robust set for the effect, against a chi-squared profile interval by SLSQP."""

from typing import Any

import numpy as np
from scipy import optimize, special

import reparam as rp
from benchmarks.timing import once, row, warm
from tests.support import designs


def negative_loglik(theta: np.ndarray, counts: np.ndarray) -> float:
    """Of the eight cells, less a constant."""
    return float(-counts @ np.log(np.maximum(2 * designs.threshold_shares(*theta), 1e-300)))


def limits() -> dict[str, Any]:
    """The model's bounds and constraints, for SLSQP."""
    inside = optimize.LinearConstraint([1, 1, 0, 0, 0], 0.005, 0.995)
    return {
        "method": "SLSQP",
        "bounds": list(designs.threshold().parameters.values()),
        "constraints": [inside],
    }


def profile_interval(fit: rp.Fit, counts: np.ndarray) -> list[float]:
    """Each end by Brent's method, with every restricted fit started from the last."""
    theta, n, options = fit.params.to_numpy(), counts.sum(), limits()
    ends = []
    for sign in (-1, 1):
        last = [theta]

        def excess(value: float, last: list[np.ndarray] = last) -> float:
            effect = optimize.LinearConstraint([0, 0, -1, 1, 0], value, value)
            restricted = {**options, "constraints": [*options["constraints"], effect]}
            found = optimize.minimize(
                negative_loglik, last[0], (counts / n,), tol=1e-11, **restricted
            )
            last[0] = found.x
            return np.sqrt(max(2 * (n * found.fun + fit.loglik), 0)) - special.ndtri(0.975)

        centre = theta[3] - theta[2]
        ends.append(optimize.brentq(excess, centre, centre + 0.45 * sign, xtol=1e-5))
    return ends


def run() -> list[dict[str, Any]]:
    """Both sides include our `fit`."""
    table = designs.counts("fertility_boy1st")
    counts = designs.CELLS.merge(table)["count"].to_numpy(float)

    def fit() -> rp.Fit:
        return rp.fit(designs.threshold(), table, counts="count")

    cold, found = once(lambda: fit().confidence_set("pi2 - pi1"))
    expected = profile_interval(fit(), counts)
    theirs, against = warm(lambda: profile_interval(fit(), counts), 9), "fit, then SLSQP and brentq"
    note = f"ends {np.round(found.intervals[0], 4).tolist()} and {np.round(expected, 4).tolist()}"
    ours = warm(lambda: fit().confidence_set("pi2 - pi1"), 9)
    return [
        row("fit and robust set, threshold crossing, cold", against, cold, theirs, note),
        row("fit and robust set, threshold crossing, warm", against, ours, theirs),
    ]
