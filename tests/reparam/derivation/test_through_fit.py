"""The two routes use different zeta, which must not show in any result."""

import numpy as np
import pytest

import reparam as rp
from tests.support.shared import structure_model
from tests.support.zoo import engel, zoo_model

pytestmark = pytest.mark.slow
N = 1000


def engel_sample(rng):
    b, p1, p2, p3 = 0.05, 0.4, 0.5, 0.2
    y, noise = rng.uniform(0.5, 3, N), rng.normal(0, 0.1, (2, N))
    w1 = p1 * (p2 + p3 + b * np.log(p1 * y)) + noise[0]
    w2 = (1 - p1) * (p2 + b * np.log((1 - p1) * y)) + noise[1]
    return engel(), {"y": y, "w1": w1, "w2": w2}, "p2", p2


def amh_sample(rng):
    z = rng.integers(2, size=N)
    v, p1, p2 = 0.4 + 0.1 * z, 0.6, 0.4
    c1, c2 = (p * v / (1 - 0.4 * (1 - p) * (1 - v)) for p in (p1, p2))
    cell = (rng.random(N) > np.cumsum([c2, p1 - c1, v - c2], axis=0)).sum(axis=0)
    return zoo_model("amh threshold"), {"y": cell < 2, "d": cell % 2 == 0, "z": z}, "p2", p2


def roy_sample(rng):
    z1, x1, x2, choice, noise = rng.normal(size=(5, N))
    d = 0.2 + 0.05 * z1 + choice > 0
    y = np.where(d, 1 + x1, -x2) + 0.4 * choice + noise
    return structure_model("roy_k3"), {"y": y, "d": d, "z1": z1, "x1": x1, "x2": x2}, "a0", 1.0


@pytest.mark.parametrize("sample", [engel_sample, amh_sample, roy_sample])
def test_estimates_and_robust_critical_values_agree(sample):
    model, data, name, truth = sample(np.random.default_rng(0))
    symbolic, numeric = (rp.fit(rp.derive(model, method=m), data) for m in ("symbolic", "numeric"))
    np.testing.assert_allclose(numeric.params, symbolic.params, rtol=0, atol=1e-6)
    # At failure, the Roy model's last instrument is a constant, and so Wald has no limit law.
    for statistic in ("qlr",) if sample is roy_sample else ("qlr", "wald"):
        options = {"statistic": statistic, "draws": 1000}
        ours, theirs = (fit.test(name, truth, **options) for fit in (numeric, symbolic))
        assert ours.statistic == pytest.approx(theirs.statistic, abs=1e-6)
        assert ours.critical_value == pytest.approx(theirs.critical_value, rel=1e-4)
