"""The sup-norm fit and the enclosing ellipsoid against the same programs in cvxpy.

cvxpy gets vectorized constraints on well-scaled points, the same solver, and for the ellipsoid
the same triangular form, which avoids the semidefinite and exponential cones of `log_det`.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from reparam.inference.diagnostics.ellipsoid import enclosing_ellipsoid
from reparam.inference.diagnostics.search import Array
from reparam.inference.diagnostics.supnorm import sup_norm_fit

Fit = tuple[Array, Array]


def _axes(points: Array, values: Array) -> Array:
    design = np.column_stack([np.ones(len(points)), points])
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    return np.linalg.svd(residuals, full_matrices=False)[2]


def _cvxpy_sup_norm(points: Array, values: Array) -> Fit:
    import cvxpy as cp

    design, total = np.column_stack([np.ones(len(points)), points]), 0
    for axis in _axes(points, values):
        line, bound = cp.Variable(design.shape[1]), cp.Variable()
        residual = values @ axis - design @ line
        cp.Problem(cp.Minimize(bound), [residual <= bound, -residual <= bound]).solve("CLARABEL")
        total = total + np.outer(line.value, axis)
    return total[0], total[1:].T


def _cvxpy_ellipsoid(points: Array) -> Fit:
    import cvxpy as cp

    count, d = points.shape
    entries = cp.Variable(d * (d + 1) // 2)
    root: Any = cp.vec_to_upper_tri(entries)
    shift: Any = cp.Variable((1, d))
    cones = cp.SOC(np.ones(count), points @ root - np.ones((count, 1)) @ shift, axis=1)
    problem = cp.Problem(cp.Maximize(cp.geo_mean(cp.diag(root))), [cones])
    problem.solve(solver="CLARABEL")
    inverse = np.linalg.inv(root.value)
    return shift.value[0] @ inverse, inverse.T @ inverse / d


def _compare(
    work: str, ours: Callable[[], Fit], theirs: Callable[[], Fit], loss: Callable[..., float]
) -> dict[str, Any]:
    seconds, optima = [], []
    for solve in (ours, theirs):
        start = time.perf_counter()
        fit = solve()
        seconds.append(time.perf_counter() - start)
        optima.append(loss(*fit))
    if not np.isclose(optima[0], optima[1], rtol=1e-5, atol=0):
        raise RuntimeError(f"{work}: the optima differ, {optima[0]} and {optima[1]}.")
    return {
        "work": work,
        "against": "cvxpy with clarabel",
        "ours_seconds": seconds[0],
        "theirs_seconds": seconds[1],
        "note": f"one run each; optima {optima[0]:.7f} and {optima[1]:.7f}",
    }


def run(draws: int = 10_000, d: int = 12) -> list[dict[str, Any]]:
    """Time both programs on uniform draws in an ellipsoid, with d mildly nonlinear moments."""
    import cvxpy  # noqa: F401  (so that its import is not timed)

    rng = np.random.default_rng(0)
    ball = rng.standard_normal((draws, d))
    ball *= rng.random((draws, 1)) ** (1 / d) / np.linalg.norm(ball, axis=1, keepdims=True)
    points = ball @ (np.eye(d) + 0.2 * rng.standard_normal((d, d)))
    values = points @ rng.standard_normal((d, d))
    values += 0.2 * np.square(points @ rng.standard_normal((d, d)))
    weights = np.ones(draws)

    def sup_norm(intercept: Array, slope: Array) -> float:
        residuals = (values - intercept - points @ slope.T) @ _axes(points, values).T
        return float(np.abs(residuals).max(axis=0).sum())

    def sup_covariance(centre: Array, sigma: Array) -> float:
        distances = ((points - centre) @ np.linalg.inv(sigma) * (points - centre)).sum(axis=1)
        return float(np.linalg.slogdet(sigma)[1] + distances.max())

    size = f"{draws:,} draws in {d} dimensions"
    return [
        _compare(
            f"sup-norm fit of {d} moments, {size}",
            lambda: sup_norm_fit(points, values, weights),
            lambda: _cvxpy_sup_norm(points, values),
            sup_norm,
        ),
        _compare(
            f"enclosing ellipsoid, {size}",
            lambda: enclosing_ellipsoid(points, weights),
            lambda: _cvxpy_ellipsoid(points),
            sup_covariance,
        ),
    ]
