from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize

import reparam as rp
from reparam.criterion.families import criterion_for
from reparam.criterion.scaling import plain_scaling
from reparam.data.sample import read_sample
from reparam.inference.estimation.estimate import estimate
from reparam.inference.estimation.settings import read_settings
from reparam.inference.moments import cue
from reparam.inference.moments.anchor import Anchor
from reparam.inference.moments.polynomial import compress
from reparam.inference.moments.traced import TracedMoments
from tests.support.moments import linear_data, linear_model, linear_rows

DATA = linear_data()
TWO_EQUATIONS = rp.MomentModel(
    ["z1*(y - a*b*x - b^2)", "z2*(y - a*b*x - b^2)", "z1*(x - a*z3)", "z3*(x - a*z3)"],
    {"a": (-3, 3), "b": (-3, 3)},
)


@pytest.mark.parametrize("classical", [False, True])
def test_compressed_and_traced_moments_agree_and_have_the_right_derivatives(classical):
    sample, origin = read_sample(TWO_EQUATIONS, DATA, weights="w"), np.array([0.3, 0.9])
    frame, turn = np.array([[1.0, 0.5], [0.0, 2.0]]), np.eye(4) + np.diag([0.7, 0, -2], -1)
    anchor = Anchor(origin, np.ones(2), replace(plain_scaling(TWO_EQUATIONS), frame=frame))
    arguments = (TWO_EQUATIONS, sample, anchor, turn, classical, True)
    forms = [make(*arguments) for make in (compress, TracedMoments)]
    theta, owner = np.array([[0.5, 1.2]]), np.zeros(1, dtype=int)
    compressed, traced = (cue.UpdatedObjective([form], None) for form in forms)
    value, gradient, hessian = compressed.derivatives(theta, owner)
    for ours, theirs in zip(
        (value, gradient, hessian), traced.derivatives(theta, owner), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    np.testing.assert_allclose(compressed.values(theta, owner), value)
    up, down = (compressed.derivatives(theta + h * frame.T, owner.repeat(2)) for h in (1e-5, -1e-5))
    np.testing.assert_allclose((up[0] - down[0]) / 2e-5, gradient[0], rtol=1e-6)
    np.testing.assert_allclose((up[1] - down[1]) / 2e-5, hessian[0], rtol=1e-6)


def test_the_estimate_minimizes_the_updated_criterion():
    def criterion(theta):
        rows = linear_rows(DATA, *theta)
        sums = rows.reshape(-1, 5, 4).sum(axis=1)
        return rows.mean(axis=0) @ np.linalg.solve(sums.T @ sums / 400, rows.mean(axis=0)) / 2

    expected = optimize.minimize(criterion, [1, 0.5], method="Nelder-Mead", tol=1e-10)
    fit = rp.fit(linear_model(), DATA, weighting="cue", cluster="g")
    np.testing.assert_allclose(fit.params, expected.x, rtol=1e-6)
    assert fit.converged and fit.criterion == pytest.approx(expected.fun)
    held = optimize.minimize_scalar(lambda c: criterion([0.9, c]), (0, 1)).fun
    assert fit.test("b", 0.9).statistic == pytest.approx(800 * (held - expected.fun), rel=1e-5)


def test_with_a_classical_variance_it_is_liml_for_each_of_several_samples():
    model, datasets = linear_model(), [linear_data(seed=seed) for seed in range(3)]
    settings = read_settings(model, "cue", "classical")
    estimates = estimate(
        criterion_for(model), None, [read_sample(model, data) for data in datasets], settings
    )
    for i, data in enumerate(datasets):
        z = np.column_stack([data["z1"], data["z2"], data["z3"], np.ones(400)])
        w = np.column_stack([data["y"], data["x"], np.ones(400)])
        vector = linalg.eigh(w.T @ z @ np.linalg.lstsq(z, w)[0], w.T @ w)[1][:, 0]
        np.testing.assert_allclose(estimates[i].found.best.x[0], -vector[1:] / vector[0], rtol=1e-7)
