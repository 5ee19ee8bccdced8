"""The sup-norm covariance of a set of points: Forneron's equation (5)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.optimize import minimize_scalar

from reparam.errors import ConvergenceError
from reparam.inference.diagnostics.cones import (
    add_constraints_as_needed,
    check_draws,
    largest,
    minimize_linear,
    spanning_points,
    whiten,
)
from reparam.inference.diagnostics.search import Array, Indices

_NAME = "the enclosing ellipsoid"
_MOST_GROWTH = 10  # in the log of the size, from the solution for equal weights
_SIZE_STEPS, _SIZE_SETTLED = 30, 1e-3  # of Newton's method; the change in log size that ends it
# The rest only guess which points bind, so they affect the time and not the answer.
_SOFTENING = 1e-3  # keeps a point with no room, or no mass, in the running
_RIDGE, _LEAST_MASS = 1e-10, 1e-30  # keep the weighted points of full rank
_ALL_STEPS, _STAGES = 20, ((24, 60), (8, 200), (3, 400))  # (points kept over points wanted, steps)
_MANY = 8  # columns, below which the steps fall with the square of their number
_WORKING = 1.5  # points in the first working set, for each that can bind


def enclosing_ellipsoid(points: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """The mu [d] and Sigma [d, d] that minimize max_b K_b (log|Sigma| + |theta_b - mu|^2).

    The norm is that of Sigma^-1. The rows of `points` [m, d] are the theta_b and `weights` [m]
    the K_b. Rows of zero weight are ignored.

    With equal weights the smallest ellipsoid around the points is |theta - mu|^2 <= d, so Sigma
    is already that ellipsoid's matrix divided by the dimension. With unequal weights the answer
    depends on the points' units, because K_b multiplies log|Sigma| too: for a small set that
    term is negative, and the points of least weight count most.
    """
    x, kernel = check_draws(points, weights)
    x, kernel = x[kernel > 0], kernel[kernel > 0]
    frame = whiten(x)
    dimension = x.shape[1]
    design = np.column_stack([np.ones(len(x)), frame.coordinates])
    size = int(_WORKING * (dimension + 1) * (dimension + 2) / 2)
    working = np.union1d(_likely_active(design, size), spanning_points(design))

    # With equal weights the shape does not depend on the size, which then has a closed form.
    affine = _sup_covariance(design, np.ones(len(x)), 0.0, 1.0, working)
    affine *= np.sqrt(dimension / np.square(design @ affine.T).sum(axis=1).max())
    if np.ptp(kernel) > 0:
        units = 2 * np.log(np.abs(np.diag(frame.root))).sum()
        affine = _reweigh(design, kernel, units, affine, size)

    inverse = solve_triangular(affine[:, 1:], np.eye(dimension), lower=True)
    root = inverse.T @ frame.root
    return frame.centre - affine[:, 0] @ root, root.T @ root


def _reweigh(design: Array, kernel: Array, units: float, affine: Array, count: int) -> Array:
    """Newton's method on the size of Sigma, from the solution for equal weights.

    `units` is what whitening the points took off log|Sigma|. Each step starts from the `count`
    points that bind most.
    """
    d = len(affine)

    def log_size(affine: Array) -> float:
        return float(np.log(np.diag(affine[:, 1:])).mean())

    # The optimum has the sign of the unweighted one, which tells whose weight sets its scale.
    kernel = kernel / (kernel.min() if units - 2 * d * log_size(affine) + d < 0 else kernel.max())
    shape = np.square(design @ affine.T).sum(axis=1)
    log_det = units - 2 * d * log_size(affine)
    growth = minimize_scalar(
        lambda y: (kernel * (log_det - 2 * d * y + np.exp(2 * y) * shape)).max(),
        bounds=(-_MOST_GROWTH, _MOST_GROWTH),
        method="bounded",
    )
    affine = affine * np.exp(growth.x)
    spanning = spanning_points(design)
    for _ in range(_SIZE_STEPS):
        previous = log_size(affine)
        log_det = units - 2 * d * previous
        distances = np.square(design @ affine.T).sum(axis=1)
        room = (kernel * (log_det + distances)).max() / kernel - log_det
        binding = largest((distances + _SOFTENING) / (room + _SOFTENING), count)
        working = np.union1d(binding, spanning)
        affine = _sup_covariance(design, kernel, log_det, np.exp(previous), working)
        if abs(log_size(affine) - previous) < _SIZE_SETTLED:
            return affine
    raise ConvergenceError(f"The size of {_NAME} did not settle. Try the uniform kernel.")


def _sup_covariance(
    design: Array, kernel: Array, log_det: float, size: float, working: Indices
) -> Array:
    """The matrix [c, L], L lower triangular, with Sigma^-1 = L'L and c = -L mu.

    It minimizes t subject to log|Sigma| + |c + L z_b|^2 <= t / K_b. With g the geometric mean of
    L's diagonal over `size`, log|Sigma| is `log_det` - 2d log g. Here log g is replaced by
    (g - 1/g) / 2, which matches it to second order at g = 1 and needs only second-order cones:
    the solver often stalls on exponential ones.
    """
    d = design.shape[1] - 1
    row, column = np.tril_indices(d, k=1, m=d + 1)
    entries = len(row)
    leaves = max(2, 1 << (d - 1).bit_length())
    # The variables are the entries of [c, L] / size, a binary tree of geometric means with g at
    # its root, a bound on 1/g, and t - log_det.
    variables = np.eye(entries + leaves + 1)
    g, reciprocal, bound = variables[[entries, -2, -1]]
    tree = [*variables[entries:-2], *variables[:entries][column == row + 1], *[g] * (leaves - d)]
    triples = [(tree[2 * i + 1], tree[2 * i + 2], tree[i]) for i in range(leaves - 1)]
    # The cone |(u - v, 2w)| <= u + v says that w^2 <= uv. In the last one w is the constant 1.
    head = np.vstack([[u + v, u - v, 2 * w] for u, v, w in [*triples, (g, reciprocal, 0 * g)]])
    head_offset = np.append(np.zeros(len(head) - 1), 2.0)
    change = d * (reciprocal - g)

    def solve(working: Indices) -> tuple[Array, Array]:
        # With s = t / K - log|Sigma|, |y|^2 <= s is |(s/a^2 - 1, 2y/a)| <= s/a^2 + 1, which is
        # best conditioned when a^2 is near s.
        count, inverse = len(working), 1 / kernel[working, None]
        squared = d + np.abs((log_det + d) * (inverse - 1))
        body = np.zeros((count, d + 2, len(variables)))
        body[:, :2] = ((inverse * bound - change) / squared)[:, None]
        scaled = 2 * size * design[working] / np.sqrt(squared)
        body[:, 2 + row, np.arange(entries)] = scaled[:, column]
        offset = np.zeros((count, d + 2))
        offset[:, :2] = log_det * (inverse - 1) / squared + [1.0, -1.0]
        x = minimize_linear(
            bound,
            sparse.csc_matrix(np.vstack([head, *body])),
            np.append(head_offset, offset),
            [3] * leaves + [d + 2] * count,
            _NAME,
        )
        affine = np.zeros((d, d + 1))
        affine[row, column] = size * x[:entries]
        room = (bound @ x + log_det) / kernel - (change @ x + log_det)
        return affine, (np.square(design @ affine.T).sum(axis=1) - room) / d

    return add_constraints_as_needed(solve, working, entries // 2 + 1, _NAME)


def _likely_active(design: Array, count: int) -> Indices:
    """The outermost points after Titterington's multiplicative steps on the dual program."""
    mass = np.full(len(design), 1 / len(design))
    lengths = np.square(design).sum(axis=1)
    ridge = _RIDGE * np.eye(design.shape[1])
    stages = [(multiple * count, steps) for multiple, steps in _STAGES]
    for keep, steps in [(len(design), _ALL_STEPS), *stages]:
        rows = largest(lengths, keep)
        x, u = design[rows], mass[rows] + _SOFTENING / len(design)
        for _ in range(steps * min(design.shape[1], _MANY) ** 2 // _MANY**2):
            precision = np.linalg.inv((x.T * u) @ x + ridge)
            u = u * np.einsum("ij,ij->i", x @ precision, x) / design.shape[1] + _LEAST_MASS
        mass[:] = 0
        mass[rows] = u
        lengths = np.einsum("ij,ij->i", design @ precision, design)
    return largest(lengths, count)
