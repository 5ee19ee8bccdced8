"""The kernel-weighted sup-norm linear fit: Forneron's equation (4)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from reparam.errors import ReparamError
from reparam.inference.diagnostics.cones import (
    add_constraints_as_needed,
    check_draws,
    largest,
    minimize_linear,
    spanning_points,
    whiten,
)
from reparam.inference.diagnostics.search import Array, Indices

_NAME = "the sup-norm fit"
_ROUNDING = 1e-14  # of the largest value
# The rest only guess which points bind, so they affect the time and not the answer.
_WORKING = 6  # points for each coefficient in the first working set
_KEPT = (8, 4)  # times as many stay in the second and third stage of reweighting
_ALL_STEPS, _MOST_STEPS = 10, 100  # of the first stage, and of a later one
_RIDGE, _FIRST_MASS, _LEAST_MASS = 1e-10, 1e-9, 1e-30  # keep the weighted points of full rank


def sup_norm_fit(points: ArrayLike, values: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """The intercept A [k] and slope B [k, d] that minimize max_b K_b |u'(g_b - A - B theta_b)|.

    The rows of `points` [m, d] are the theta_b, those of `values` [m, k] the g_b, and `weights`
    [m] the K_b. Rows of zero weight are ignored. The u are the principal axes of what least
    squares leaves, so the fit does not depend on how g is rotated. Under the Euclidean norm, an
    axis that no slope can fit would set the maximum alone, and leave the other slopes arbitrary.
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
    directions = directions[sizes > _ROUNDING * np.abs(target).max() * np.sqrt(len(x))]
    for axis in directions:
        scale = np.abs(left := residuals @ axis).max()
        coefficients += scale * np.outer(_chebyshev(design, left / scale), axis)

    slope = solve_triangular(frame.root, coefficients[1:]).T
    return mean + coefficients[0] - slope @ frame.centre, slope


def _chebyshev(design: Array, target: Array) -> Array:
    """The c that minimizes the largest entry of |`target` - `design` c|."""
    columns = design.shape[1]

    def solve(working: Indices) -> tuple[Array, Array]:
        # The variables are c, then the bound t. Each cone holds (t, residual).
        matrix, offset = np.zeros((len(working), 2, columns + 1)), np.zeros((len(working), 2))
        matrix[:, 0, -1], matrix[:, 1, :-1], offset[:, 1] = 1, -design[working], target[working]
        cost, cones = np.eye(columns + 1)[-1], [2] * len(working)
        x = minimize_linear(cost, matrix.reshape(-1, columns + 1), offset.ravel(), cones, _NAME)
        return x[:-1], np.abs(target - design @ x[:-1]) - x[-1]

    size = _WORKING * columns
    working = np.union1d(_likely_active(design, target, size), spanning_points(design))
    return add_constraints_as_needed(solve, working, size // 2, _NAME)


def _likely_active(design: Array, target: Array, count: int) -> Indices:
    """The points worst fitted after Lawson's reweighted least squares, which nears the fit."""
    mass = np.ones(len(design))
    lengths = np.abs(target)
    ridge = _RIDGE * np.eye(design.shape[1])
    for keep in (len(design), *(multiple * count for multiple in _KEPT)):
        rows = largest(lengths, keep)
        x, y, u = design[rows], target[rows], mass[rows] + _FIRST_MASS
        for _ in range(_ALL_STEPS if keep == len(design) else min(_MOST_STEPS, count)):
            weighted = x.T * u
            coefficients = np.linalg.solve(weighted @ x + ridge, weighted @ y)
            u = u * np.abs(y - x @ coefficients) + _LEAST_MASS
            u /= u.max()
        mass[:] = 0
        mass[rows] = u
        lengths = np.abs(target - design @ coefficients)
    return largest(lengths, count)
