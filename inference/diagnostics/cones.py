"""What the sup-norm fit and the enclosing ellipsoid share: scaling, clarabel, working sets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from reparam.errors import ConvergenceError, ReparamError
from reparam.inference.diagnostics.search import Array, Indices

_MAX_ROUNDS = 100
_FEASIBLE = 1e-7  # the violation that is asked of the solver; ten times as much is accepted
_GAP = 1e-9  # between the primal and the dual value, at which the solver stops
_STEP_SHARES = (0.99, 0.8)  # of the way to a cone's edge: clarabel's default, then a safer one
_FLAT = 1e13  # a condition number at which the thinnest direction of the points is only rounding


@dataclass(frozen=True)
class Whitened:
    """Points as `centre + coordinates @ root`, where the coordinates have unit covariance."""

    coordinates: Array
    centre: Array
    root: Array


def check_draws(points: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """Points [m, d] and kernel weights [m] as arrays, or an error that says what is wrong."""
    x, w = np.asarray(points, dtype=float), np.asarray(weights, dtype=float)
    if x.ndim != 2 or x.shape[1] == 0 or w.shape != x.shape[:1]:
        raise ReparamError(
            f"points must have shape [m, d] and weights [m], not {x.shape} and {w.shape}."
        )
    if not np.all(np.isfinite(w) & (w >= 0)):
        raise ReparamError("Kernel weights must be finite and not negative.")
    if not np.isfinite(x[w > 0]).all():
        raise ReparamError("Every point with a positive weight must be finite.")
    return x, w


def whiten(points: Array) -> Whitened:
    """Standardize points that span their space. The root is upper triangular."""
    count, dimension = points.shape
    if count > dimension and np.ptp(points, axis=0).all():
        centre = points.mean(axis=0)
        scale = np.abs(points - centre).max(axis=0)
        q, r = np.linalg.qr((points - centre) / scale)
        if np.linalg.cond(r) < _FLAT:
            return Whitened(q * np.sqrt(count), centre, r * scale / np.sqrt(count))
    raise ConvergenceError(
        f"The {count} draws with a positive weight do not span all {dimension} dimensions. "
        "Use more draws or a wider bandwidth."
    )


def minimize_linear(cost: Array, matrix: Any, offset: Array, sizes: list[int], name: str) -> Array:
    """Minimize cost'x with `offset + matrix @ x` in second-order cones of the given sizes."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = _GAP
    settings.tol_feas = _FEASIBLE
    no_quadratic = sparse.csc_matrix((len(cost), len(cost)))
    constraints = sparse.csc_matrix(-matrix)
    cones = [clarabel.SecondOrderConeT(size) for size in sizes]
    heads = np.cumsum(sizes) - sizes
    for step in _STEP_SHARES:
        settings.max_step_fraction = step
        result = clarabel.DefaultSolver(
            no_quadratic, cost, constraints, offset, cones, settings
        ).solve()
        # Near the optimum clarabel's slack variables can drift and spoil its status although x
        # is right. So x is judged directly: feasible, and as good as the dual bound.
        x = np.asarray(result.x)
        slack = offset - constraints @ x
        radii = slack[heads]
        slack[heads] = 0
        outside = np.sqrt(np.add.reduceat(slack**2, heads)) - radii
        gap = abs(result.obj_val - result.obj_val_dual) / max(1.0, abs(result.obj_val))
        if np.max([outside.max(), gap, result.r_dual]) <= 10 * _FEASIBLE:
            return x
    raise ConvergenceError(
        f"The solver stopped on {name} with status {result.status}. "
        "Try the uniform kernel or another number of draws."
    )


def add_constraints_as_needed(
    solve: Callable[[Indices], tuple[Array, Array]], working: Indices, step: int, name: str
) -> Array:
    """Solve a program with one constraint a point, on a growing subset of the points.

    `solve` returns the solution on a subset, and by how much it violates each point's
    constraint. A solution that violates none solves the whole program. Each round adds the
    `step` points nearest to violation, since those just inside tend to be violated next.
    """
    for _ in range(_MAX_ROUNDS):
        solution, violation = solve(working)
        violation[working] = -np.inf
        if violation.max() <= _FEASIBLE:
            return solution
        working = np.union1d(working, largest(violation, step))
    raise ConvergenceError(f"The active points of {name} did not settle. Try fewer draws.")


def largest(scores: Array, count: int) -> Indices:
    """The positions of the `count` largest scores, in no order."""
    if count >= len(scores):
        return np.arange(len(scores))
    return np.argpartition(scores, -count)[-count:]


def spanning_points(design: Array) -> Indices:
    """As many well-separated rows as there are columns, so that a subset has full rank."""
    rest, chosen = design.copy(), []
    for _ in range(design.shape[1]):
        lengths = np.einsum("ij,ij->i", rest, rest)
        row = int(lengths.argmax())
        chosen.append(row)
        rest -= np.outer(rest @ rest[row], rest[row] / lengths[row])
    return np.array(chosen)
