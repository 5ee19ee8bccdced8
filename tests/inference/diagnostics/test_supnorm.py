import numpy as np
import pytest
from scipy.optimize import linprog

from reparam.errors import ConvergenceError, ReparamError
from reparam.inference.diagnostics.supnorm import sup_norm_fit


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12, np.logspace(-8, 8, 5)])
def test_linear_values_are_fitted_exactly(scale):
    rng = np.random.default_rng(0)
    points = (3 + rng.standard_normal((500, 5))) * scale
    intercept, slope = rng.standard_normal(7), rng.standard_normal((7, 5)) / scale
    fit = sup_norm_fit(points, intercept + points @ slope.T, rng.random(500))
    np.testing.assert_allclose(fit[0], intercept, rtol=1e-9)
    np.testing.assert_allclose(fit[1], slope, rtol=1e-9)


def test_chebyshevs_line_for_a_cubic_leaves_a_linear_value_exact():
    x = np.linspace(-1, 1, 2001)
    intercept, slope = sup_norm_fit(x[:, None], np.column_stack([x**3, 2 - x]), np.ones(2001))
    np.testing.assert_allclose([intercept[0], slope[0, 0]], [0, 0.75], atol=1e-7)
    np.testing.assert_allclose([intercept[1], slope[1, 0]], [2, -1], atol=1e-12)


def test_a_value_that_no_line_fits_leaves_the_others_their_own_lines_however_rotated():
    x = np.linspace(-1, 1, 2001).repeat(2)
    rotation = np.array([[0.6, 0.8], [-0.8, 0.6]])
    values = np.column_stack([x**3, np.resize([-9, 9], len(x))]) @ rotation
    slope = sup_norm_fit(x[:, None], values, np.ones(len(x)))[1]
    np.testing.assert_allclose(rotation @ slope[:, 0], [0.75, 0], atol=1e-6)


def test_weights_multiply_the_residuals_and_zero_drops_a_row():
    points, values = [[0], [0], [1], [1], [9]], [[0], [1], [2], [3], [np.nan]]
    intercept, slope = sup_norm_fit(points, values, [1, 3, 1, 3, 0])
    np.testing.assert_allclose([intercept[0], slope[0, 0]], [0.75, 2], atol=1e-7)


def test_many_points_agree_with_the_whole_linear_program():
    rng = np.random.default_rng(0)
    points, weights = rng.uniform(-1, 1, (3000, 4)), rng.random(3000)
    values = np.exp(points @ rng.standard_normal(4)) + np.abs(points[:, 0])
    design = weights[:, None] * np.column_stack([np.ones(3000), points])
    rows = np.column_stack([np.vstack([design, -design]), -np.ones(6000)])
    target = np.append(weights * values, -weights * values)
    exact = linprog(np.eye(6)[5], rows, target, bounds=(None, None)).x
    intercept, slope = sup_norm_fit(points, values[:, None], weights)
    np.testing.assert_allclose(np.append(intercept, slope), exact[:5], atol=1e-5)


def test_bad_input():
    points = np.random.default_rng(0).random((9, 2))
    with pytest.raises(ConvergenceError, match="do not span"):
        sup_norm_fit(points[:, [0, 0]], points, np.ones(9))
    with pytest.raises(ConvergenceError, match="The 0 draws"):
        sup_norm_fit(points, points, np.zeros(9))
    with pytest.raises(ReparamError, match="negative"):
        sup_norm_fit(points, points, -np.ones(9))
    with pytest.raises(ReparamError, match="finite"):
        sup_norm_fit(points, points * np.inf, np.ones(9))
    with pytest.raises(ReparamError, match="shape"):
        sup_norm_fit(points, points[:, 0], np.ones(9))
