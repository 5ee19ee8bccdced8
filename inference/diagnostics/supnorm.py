"""The kernel-weighted sup-norm linear fit: Forneron's equation (4)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import solve_triangular

from reparam.errors import ReparamError
from reparam.inference.diagnostics.cones import (
    Array,
    Indices,
    add_constraints_as_needed,
    check_draws,
    largest,
    minimize_linear,
    spanning_points,
    whiten,
)

_NAME = "the sup-norm fit"


def sup_norm_fit(points: ArrayLike, values: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """The intercept A [k] and slope B [k, d] that minimize max_b K_b |g_b - A - B theta_b|.

    The rows of `points` [m, d] are the theta_b, those of `values` [m, k] the g_b, and `weights`
    [m] the K_b. The norm is Euclidean. Rows of zero weight are ignored.
    """
    x, kernel = check_draws(points, weights)
    g = np.asarray(values, dtype=float)
    if g.ndim != 2 or len(g) != len(x) or g.shape[1] == 0:
        raise ReparamError(f"values must have shape [{len(x)}, k], not {g.shape}.")
    x, g, kernel = x[kernel > 0], g[kernel > 0], kernel[kernel > 0]
    if not np.isfinite(g).all():
        raise ReparamError("Every value with a positive weight must be finite.")

    frame = whiten(x)
    kernel = kernel[:, None] / kernel.max()
    design = kernel * np.column_stack([np.ones(len(x)), frame.coordinates])
    mean = g.mean(axis=0)
    target = kernel * (g - mean)
    coefficients = np.linalg.lstsq(design, target)[0]

    # The solver sees only what least squares leaves, so its tolerance is relative to the
    # nonlinear part. Combinations of the values that are linear up to rounding stay exact.
    residuals = target - design @ coefficients
    _, sizes, directions = np.linalg.svd(residuals, full_matrices=False)
    directions = directions[sizes > 1e-14 * np.abs(target).max() * np.sqrt(len(x))]
    if len(directions):
        scale = np.abs(residuals).max()
        coefficients += scale * _chebyshev(design, residuals @ directions.T / scale) @ directions

    slope = solve_triangular(frame.root, coefficients[1:]).T
    return mean + coefficients[0] - slope @ frame.centre, slope


def _chebyshev(design: Array, target: Array) -> Array:
    """The matrix C that minimizes the longest row of `target - design @ C`."""
    columns, outputs = design.shape[1], target.shape[1]
    cone = outputs + 1

    def solve(working: Indices) -> tuple[Array, Array]:
        # The variables are C by rows, then the bound t. Each cone holds (t, residual).
        count = len(working)
        fitted = sparse.kron(design[working], sparse.eye(cone, outputs, k=-1), format="csc")
        bound = np.tile(np.eye(cone, 1), (count, 1))
        cost = np.append(np.zeros(columns * outputs), 1.0)
        offset = np.column_stack([np.zeros(count), target[working]]).ravel()
        cones = [cone] * count
        x = minimize_linear(cost, sparse.hstack([-fitted, bound]), offset, cones, _NAME)
        coefficients = x[:-1].reshape(columns, outputs)
        return coefficients, np.linalg.norm(target - design @ coefficients, axis=1) - x[-1]

    size = columns * (outputs + 3)
    working = np.union1d(_likely_active(design, target, size), spanning_points(design))
    return add_constraints_as_needed(solve, working, size // 2, _NAME)


def _likely_active(design: Array, target: Array, count: int) -> Indices:
    """The points worst fitted after Lawson's reweighted least squares, which nears the fit."""
    mass = np.ones(len(design))
    lengths = np.linalg.norm(target, axis=1)
    ridge = 1e-10 * np.eye(design.shape[1])
    for keep in (len(design), 8 * count, 4 * count):
        rows = largest(lengths, keep)
        x, y, u = design[rows], target[rows], mass[rows] + 1e-9
        for _ in range(10 if keep == len(design) else min(100, count)):
            weighted = x.T * u
            coefficients = np.linalg.solve(weighted @ x + ridge, weighted @ y)
            u = u * np.linalg.norm(y - x @ coefficients, axis=1) + 1e-30
            u /= u.max()
        mass[:] = 0
        mass[rows] = u
        lengths = np.linalg.norm(target - design @ coefficients, axis=1)
    return largest(lengths, count)
