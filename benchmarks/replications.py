"""Monte Carlo replications of threshold crossing, against a loop of SciPy fits."""

from typing import Any

import numpy as np
from scipy import optimize

import reparam as rp
from benchmarks.confidence_set import limits, negative_loglik
from benchmarks.timing import once, row
from tests.support import designs

TRUTH = {"beta": 0.1, **designs.THRESHOLD_TRUTH}
STANDARD = {"statistic": "wald", "critical_value": "standard"}


def scipy_loop(count: int, starts: list[float]) -> np.ndarray:
    """The estimate of pi3 in each sample: the best of one SLSQP run from each of `starts`."""
    options, estimates = limits(), []
    for number in range(count):
        rng = np.random.default_rng([0, 0, number])
        shares = designs.threshold().simulate(TRUTH, 1000, rng)["count"] / 1000
        points = ([0.05, 0.25, 0.5, 0.5, start] for start in starts)
        fits = [
            optimize.minimize(negative_loglik, p, (shares,), tol=1e-11, **options) for p in points
        ]
        estimates.append(min(fits, key=lambda found: found.fun).x[4])
    return np.array(estimates)


def run() -> list[dict[str, Any]]:
    """The loop is timed on 100 samples and scaled to 2,000."""

    def study(test: dict[str, str], count: int = 2000) -> rp.Study:
        model = designs.threshold()
        return rp.monte_carlo(
            model, TRUTH, 1000, "pi3", replications=count, tests=[test], counts="count"
        )

    cold = once(lambda: study(STANDARD))[0]
    ours, result = once(lambda: study(STANDARD))
    rows = []
    for starts in ([0.0], [-0.9, -0.45, 0.0, 0.45, 0.9]):
        seconds, estimates = once(lambda starts=starts: scipy_loop(100, starts))
        missed = np.mean(np.abs(estimates - result.replications.estimate[:100]) > 0.01)
        against, note = (
            f"SLSQP from {len(starts)} start(s)",
            f"it ends elsewhere in {missed:.0%} of samples",
        )
        rows.append(row("2,000 replications, warm", against, ours, 20 * seconds, note))
    rows.insert(0, row("2,000 replications, cold", against, cold, 20 * seconds))
    robust = once(lambda: study({}))[0]
    return [*rows, row("2,000 replications with the default robust test", "", robust, 0)]
