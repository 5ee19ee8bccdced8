"""IV on a million rows with two absorbed effects and clusters, against pyfixest.

Our time includes the default robust set, and pyfixest's is that of the estimate with its errors.
Our peak memory is read before pyfixest is imported.
"""

from typing import Any

import numpy as np
import pandas as pd

import reparam as rp
from benchmarks.timing import once, peak_megabytes, row, warm

ROWS, WORKERS, FIRMS = 1_000_000, 200_000, 5_000


def panel() -> pd.DataFrame:
    """Workers who move among firms at random, with an endogenous x and a control w."""
    rng = np.random.default_rng(0)
    worker, firm = rng.integers(WORKERS, size=ROWS), rng.integers(FIRMS, size=ROWS)
    effects = rng.normal(size=WORKERS)[worker] + rng.normal(size=FIRMS)[firm]
    z1, z2, w, u, v = rng.normal(size=(5, ROWS))
    x = 0.01 * (z1 + z2) + effects + 0.6 * u + v
    columns = {"y": x - w + effects + u, "x": x, "w": w, "z1": z1, "z2": z2}
    return pd.DataFrame(columns | {"worker": worker, "firm": firm})


def run() -> list[dict[str, Any]]:
    """The first call of each, and then later ones."""
    data, model = panel(), rp.models.linear_iv("y", "x", "z1 + z2", "w")
    options: dict[str, Any] = {"absorb": ["worker", "firm"], "cluster": "firm", "weighting": "2sls"}

    def ours() -> float:
        fit = rp.fit(model, data, **options)
        assert fit.params["y_x"] in fit.confidence_set("y_x")
        return float(fit.params["y_x"])

    (cold, estimate), later = once(ours), warm(ours, 3)
    note = f"our peak is {peak_megabytes():.0f} MB"
    import pyfixest

    def theirs() -> float:
        formula = "y ~ w | worker + firm | x ~ z1 + z2"
        return float(pyfixest.feols(formula, data, vcov={"CRV1": "firm"}).coef()["x"])

    (their_cold, expected), their_later = once(theirs), warm(theirs, 3)
    np.testing.assert_allclose(estimate, expected, rtol=1e-6)
    work = "IV and robust set, a million rows, two effects"
    return [
        row(f"{work}, cold", "pyfixest's estimate", cold, their_cold, note),
        row(f"{work}, warm", "pyfixest's estimate", later, their_later),
    ]
