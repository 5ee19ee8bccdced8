"""A first stage beside z*(y - a - b*x) is fitted, and gets robust sets, as it stands."""

import numpy as np
import pytest

import reparam as rp
from tests.support.corpus import CORPUS


def test_the_set_is_that_of_anderson_and_rubin():
    z, u, v = np.random.default_rng(3).normal(size=(3, 400))
    x = 0.14 * z + v
    data = {"z": z, "x": x, "y": 0.5 * x + 0.6 * u + 0.8 * v}
    fit = rp.fit(CORPUS["an irrelevant instrument"].build(), data)
    assert fit.params["b"] == pytest.approx(np.cov(z, data["y"])[0, 1] / np.cov(z, x)[0, 1])
    found = fit.confidence_set("b")
    wanted = rp.fit(CORPUS["instrumental variables"].build(), data).confidence_set(
        "b", statistic="ar"
    )
    assert "calibrated" in found.method
    np.testing.assert_allclose(found.intervals, wanted.intervals, atol=0.1)
    with pytest.raises(rp.AssumptionError, match="fitted value"):
        fit.test("b", 0, critical_value="type2")
