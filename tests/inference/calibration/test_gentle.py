"""The law of QLR on gently curved surfaces, against closed forms and plain simulation."""

import numpy as np
import pytest
from scipy import optimize, stats

import reparam as rp
from reparam.inference.calibration.gentle import PROBED_AT, law_of
from reparam.inference.hypotheses.options import read_options


def test_no_shift_leaves_the_flat_law():
    assert law_of(np.zeros((2, 8))) == pytest.approx((1, 0))


def test_normal_shifts_add_their_variance():
    spread = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, scale=0.3)
    assert law_of(np.stack([spread, -spread])).factor == pytest.approx(1 + 0.3**2, rel=1e-3)


@pytest.mark.parametrize("shift", [np.nan, PROBED_AT])
def test_one_failed_or_wild_draw_calls_for_the_whole_simulation(shift):
    assert law_of(np.array([[0, 0, shift], [0, 0, 0]])) is None


def test_the_factor_of_a_curved_mean_is_that_of_plain_simulation():
    # A normal pair whose mean lies on a parabola, with the null at its vertex.
    model = rp.LinkModel(["t", "0.15*t^2"], {"t": (-30, 30)})
    fit = rp.fit(model, rp.ReducedForm([1.0, 0.15], np.eye(2), nobs=100))
    options = read_options(False, "qlr", "calibrated", "two-sided", False, 200_000, 0)
    law = fit._testers.tester("t", options).calibration(np.zeros(1)).gentle

    t, y = np.linspace(0, 9, 1801), np.linspace(-5, 5, 201)[:, None]
    weights = stats.norm.pdf(y[:, 0]) / stats.norm.pdf(y[:, 0]).sum()

    def size(critical):  # given y, QLR is above `critical` from the least such x on
        with np.errstate(divide="ignore"):
            x = (critical + t**2 + (y - 0.15 * t**2) ** 2 - y**2) / (2 * t)
        return weights @ (2 * stats.norm.sf(x.min(axis=1)))

    exact = optimize.brentq(lambda critical: size(critical) - 0.05, 3, 6) / stats.chi2.ppf(0.95, 1)
    assert exact > 1.01
    assert law.factor == pytest.approx(exact, abs=0.03)
