import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from reparam.errors import ConvergenceError
from reparam.inference.diagnostics.ellipsoid import enclosing_ellipsoid


@pytest.mark.parametrize("d", [1, 2, 6])
def test_a_cube_has_the_identity_at_any_scale(d):
    # The ball around [-1, 1]^d has squared radius d.
    rng = np.random.default_rng(0)
    cube = np.vstack([rng.uniform(-1, 1, (2000, d)), list(itertools.product([-1, 1], repeat=d))])
    root = rng.standard_normal((d, d)) * np.logspace(-6, 6, d)
    centre, sigma = enclosing_ellipsoid((cube + 5) @ root, np.full(len(cube), 0.5))
    inverse = np.linalg.inv(root)
    np.testing.assert_allclose(centre @ inverse, 5, atol=1e-4)
    np.testing.assert_allclose(inverse.T @ sigma @ inverse, np.eye(d), atol=1e-4)


def test_a_simplex_has_the_covariance_of_its_vertices():
    rng = np.random.default_rng(0)
    vertices = rng.standard_normal((13, 12))
    points = np.vstack([rng.dirichlet(np.ones(13), 3000) @ vertices, vertices, np.full(12, 99)])
    centre, sigma = enclosing_ellipsoid(points, np.append(np.ones(3013), 0))
    np.testing.assert_allclose(centre, vertices.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(sigma, np.cov(vertices.T, bias=True), atol=1e-4)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_unequal_weights_follow_equation_5(scale):
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, (400, 2))
    weights = 1 - np.square(z).sum(axis=1) / 2

    def terms(centre, root):
        log_det = 4 * np.log(scale) - 2 * np.log(abs(np.linalg.det(root)))
        return weights * (log_det + np.square((z - centre) @ root).sum(axis=1))

    def slack(x):
        return x[5] - terms(x[:2], np.array([[np.exp(x[2]), 0], [x[3], np.exp(x[4])]]))

    whole = minimize(
        lambda x: x[5],
        [0, 0, 0, 0, 0, 50],
        constraints={"type": "ineq", "fun": slack},
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 500},
    )
    centre, sigma = enclosing_ellipsoid(scale * z, weights)
    ours = terms(centre / scale, np.linalg.cholesky(np.linalg.inv(sigma / scale**2))).max()
    assert ours == pytest.approx(whole.fun, abs=1e-5)


def test_flat_points_are_refused():
    with pytest.raises(ConvergenceError, match="do not span"):
        enclosing_ellipsoid(np.outer(np.arange(9), [1, 2]), np.ones(9))


@pytest.mark.parametrize("scale", [1e-4, 100.0])
def test_a_kernel_that_vanishes_at_the_edge_is_solved(scale):
    rng = np.random.default_rng(0)
    z, radii = rng.standard_normal((2000, 5)), rng.random(2000) ** (1 / 5)
    points = scale * z * (radii / np.linalg.norm(z, axis=1))[:, None]
    weights = 1 - radii**2

    def loss(centre, sigma):
        distances = ((points - centre) @ np.linalg.inv(sigma) * (points - centre)).sum(axis=1)
        return (weights * (np.linalg.slogdet(sigma)[1] + distances)).max()

    centre, sigma = enclosing_ellipsoid(points, weights)
    assert loss(centre, sigma) < loss(*enclosing_ellipsoid(points, np.ones(2000)))
    assert loss(centre, sigma) < min(loss(centre, 0.99 * sigma), loss(centre, 1.01 * sigma))
