"""The covariance of the estimates, in the Gauss-Newton form of Andrews and Cheng's (5.14).

The design is factored by QR and its columns are scaled before anything is squared. That equals
working in (beta, zeta, pi) with the pi columns divided by beta, and stays finite as beta falls.
"""

from dataclasses import dataclass, replace

import numpy as np

from reparam.errors import DataError
from reparam.inference.estimation.design import Design
from reparam.symbolic import graph

_SINGULAR = 1e-12


@dataclass(frozen=True, eq=False)
class Covariance:
    """n times the covariance as root root', and the same for the inverse curvature H^-1.

    The columns of `null` are directions in which the criterion has no curvature at all.
    """

    root: np.ndarray
    curvature_root: np.ndarray
    null: np.ndarray  # [parameters, directions], orthonormal in units of `scale`
    scale: np.ndarray
    condition: float  # of the design with its columns scaled to length one

    def of(self, slopes: np.ndarray, *, curvature: bool = False) -> np.ndarray:
        """For functions with derivatives `slopes` [functions, parameters]."""
        carried = slopes @ (self.curvature_root if curvature else self.root)
        return np.asarray(carried @ carried.T)

    def errors(self, slopes: np.ndarray, nobs: float) -> np.ndarray:
        """Their standard errors; infinite for a function in which the criterion is flat."""
        errors = np.linalg.norm(slopes @ self.root, axis=1) / np.sqrt(nobs)
        return np.where(self.is_finite(slopes), errors, np.inf)

    def is_finite(self, slopes: np.ndarray) -> np.ndarray:
        """For each function, whether the criterion has any curvature that bears on it."""
        scaled = slopes * self.scale
        return np.asarray(
            np.linalg.norm(scaled @ self.null, axis=1) <= 1e-5 * np.linalg.norm(scaled, axis=1)
        )


def off_failure(design: Design) -> Design:
    """The design a hair away from the failure value, if the estimate is that close to it."""
    model, point = design.model, design.at.copy()
    beta, failure = list(model._failure), np.array(list(model._failure.values()))
    hair = 1e-8 * model._space.width[beta]
    if not beta or (np.abs(point[beta] - failure) >= hair).any():
        return design
    point[beta] = failure + np.where(failure + hair <= model._space.high[beta], hair, -hair)
    return replace(design, at=point)


def gauss_newton(design: Design) -> Covariance:
    """H^-1 V H^-1."""
    r, variance = design.factor(design.in_parameters(design.at))
    if not np.isfinite(r).all():
        inward = design.model._space.middle - design.at  # as for sqrt on a bound
        r, variance = design.factor(design.in_parameters(design.at + 1e-12 * inward))
    length = np.linalg.norm(r, axis=0)
    scale = np.divide(1, length, out=design.model._space.width.copy(), where=length > 1e-150)
    _, values, right = np.linalg.svd(r * scale)
    kept = values > _SINGULAR
    whiten = scale[:, None] * right[kept].T / values[kept]
    condition = values[0] / values[-1] if kept.all() else np.inf
    return Covariance(whiten @ _root(variance(whiten)), whiten, right[~kept].T, scale, condition)


def with_hessian(base: Covariance, hessian: np.ndarray, sigma2: float | None) -> Covariance | None:
    """With the observed `hessian` for H: as sigma2 H^-1, or as a sandwich. None if indefinite."""
    whiten = base.curvature_root
    values, vectors = np.linalg.eigh(whiten.T @ hessian @ whiten)
    if not (values > 1e-10).all():
        return None
    root = whiten @ vectors / np.sqrt(values)
    if sigma2 is not None:
        return replace(base, root=np.sqrt(sigma2) * root, curvature_root=root)
    meat = np.linalg.lstsq(whiten / base.scale[:, None], base.root / base.scale[:, None])[0]
    return replace(base, root=whiten @ (vectors / values) @ vectors.T @ meat, curvature_root=root)


def _root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def refuse_collinear(design: Design, expected: int) -> None:
    """Name the parameters that these data cannot tell apart anywhere, though the model could."""
    model = design.model
    others = model._space.sample(np.random.default_rng(0), 4)
    size = np.minimum(1, (np.abs(design.at) + 1e-2 * model._space.width) / model._space.width)
    for other in [*(design.at + 0.2 * size * (others[:2] - design.at)), *others[2:]]:
        moved = replace(design, at=other, sigma2=1.0)
        if np.isfinite(moved.factor(moved.in_parameters(other))[0]).all():
            null = gauss_newton(moved).null
            if null.shape[1] <= expected:
                return
            culprits = np.flatnonzero(np.linalg.norm(null, axis=1) > 1e-5)
            break
    else:
        return
    names = [model.names[j] for j in culprits]
    columns = _partners(design, names)
    via = f" They go with the columns {', '.join(columns)}." if columns else ""
    raise DataError(
        f"These data cannot separate the parameters {', '.join(names)}: their derivatives are "
        f"collinear, or zero on every row.{via} Remove a repeated or constant regressor."
    )


def _partners(design: Design, names: list[str]) -> list[str]:
    """The data columns that directly multiply the parameters `names`."""
    found: set[str] = set()
    for node in graph.nodes(design.model._outputs):
        factors = {str(arg.as_base_exp()[0]) for arg in node.args} if node.is_Mul else set()
        if factors & set(names):
            found |= factors & set(design.model.columns)
    return sorted(found)
