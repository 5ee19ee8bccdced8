"""A least-favorable Wald critical value, against a fixed grid in NumPy.

The baseline is handed the profiled process and its variances on 500 values of pi for nothing,
and searches b as Andrews and Cheng do. Our time includes building the limit experiment.
"""

from typing import Any

import numpy as np

import reparam as rp
from benchmarks.timing import once, row, warm
from reparam.inference.limit.rotation import Rotation
from reparam.inference.limit.table import tabulate
from tests.support import designs

DRAWS = 20_000
B_GRID = np.concatenate([np.arange(0, 10, 0.2), np.arange(10, 20), np.arange(20, 31, 2)])


def baseline(fit: rp.Fit, function: str, truths: list[float], b_unit: float) -> Any:
    """A call that gives the largest 0.95 quantile over B_GRID and `truths` for pi."""
    experiment = fit._testers.experiment
    pi = np.linspace(*experiment.grid.knots[0][[0, -1]], 500)
    places = experiment.places(pi[:, None])
    rotation = Rotation.of(experiment, fit._testers.restriction(function).functions)
    table = tabulate(rotation, places, experiment.frames(places))
    frame, speed = table.frame[:, 0, 0], table.bend[:, 0, 0, 0, 0]
    own = np.linalg.norm(table.on_zeta[0, 0])

    def call() -> float:
        noise = np.random.default_rng(0).standard_normal((DRAWS, frame.shape[1] + 1))
        draws, worst = np.arange(DRAWS), 0.0
        for true in np.searchsorted(pi, truths):
            for size in B_GRID * b_unit / table.loading[true, 0, 0, 0]:
                process = (noise[:, 1:] + size * frame[true]) @ frame.T
                best = np.abs(process).argmax(axis=1)
                c = process[draws, best]
                if len(rotation.moving):
                    level, slope = table.level[:, :, 0].T
                    wald = c**2 * ((level - level[true]) ** 2 * speed / slope**2)[best]
                else:
                    load, slope = table.loading[:, :, 1, 0].T
                    variance = own**2 + load**2 + slope**2 / speed
                    wald = (own * noise[:, 0] + load[best] * c - load[true] * size) ** 2 / variance[
                        best
                    ]
                worst = max(worst, np.quantile(wald, 0.95))
        return worst

    return call


def run() -> list[dict[str, Any]]:
    """Threshold crossing, where the null fixes pi0, and Box-Cox, where it does not."""
    power = rp.fit(designs.box_cox(), designs.box_cox_sample(0, 1.5, 500, 0))
    rows = []
    for name, fit, function, value, truths, b_unit in (
        ("threshold crossing, pi3", designs.threshold_population(), "pi3", 0.4, [0.4], 1.0),
        ("Box-Cox, intercept", power, "z0", -2.0, [1.0, 1.5, 2.0, 3.0, 4.0], 0.3),
    ):
        options = {"statistic": "wald", "critical_value": "least-favorable", "draws": DRAWS}

        def ours(fit: rp.Fit = fit, null: Any = (function, value), options: Any = options) -> float:
            return rp.Fit(fit._testers.analysis).test(*null, **options).critical_value

        cold, found = once(ours)
        seconds, expected = once(baseline(fit, function, truths, b_unit))
        against, note = "NumPy, 500-point grid", f"critical values {found:.2f} and {expected:.2f}"
        rows.append(row(f"least-favorable value, {name}, cold", against, cold, seconds, note))
        rows.append(row(f"least-favorable value, {name}, warm", against, warm(ours), seconds))
    return rows
