"""The covariance of the estimates, in the Gauss-Newton form of Andrews and Cheng's (5.14).

The design is factored by QR and its columns are scaled before anything is squared. That equals
working in (beta, zeta, pi) with the pi columns divided by beta, and stays finite as beta falls.
"""

from dataclasses import dataclass, replace

import numpy as np

from reparam.criterion.design import Design
from reparam.criterion.index_design import IndexDesign, index_programs
from reparam.derivation.result import Reparameterization
from reparam.errors import DataError
from reparam.numerics.floors import TINY

_SINGULAR = 1e-12
_ROUNDING = 1e-14
# The share of the observed curvature in beta and zeta that the indexes may miss. They miss only
# noise if the formula suits them, and about all of it if, say, a square was multiplied out.
_MISSED = 0.3
_TRIED = 6  # starting points at which data must be collinear before they are blamed
_NEARBY, _LEAST_SIZE = 0.2, 1e-2  # the first two move this share of the estimate's size, or more
_INVOLVED = 1e-5  # a function with more than this part in a flat direction has no standard error
_HAIR = 1e-8  # of beta's range: far enough from failure for the columns of pi to have a direction
_INWARD = 1e-12  # of the way to the middle, from a bound on which a derivative is infinite
_SHORTEST = 1e-290  # a column that can be scaled to length one without overflow
_DEFINITE = 1e-10  # the least eigenvalue of a whitened Hessian that counts as positive


@dataclass(frozen=True, eq=False)
class Covariance:
    """n times the covariance as root root', and the same for the inverse curvature H^-1.

    Both are for coordinates along the columns of `frame`. The columns of `null` are directions
    in which the criterion has no curvature at all.
    """

    root: np.ndarray
    curvature_root: np.ndarray
    null: np.ndarray  # [parameters, directions], orthonormal in units of `scale`
    scale: np.ndarray
    frame: np.ndarray
    condition: float  # of the design with its columns scaled to length one
    infinite: np.ndarray  # for each parameter, whether its optimum is at infinity
    bread: str  # what H is, in words

    def carried(self, slopes: np.ndarray, *, curvature: bool = False) -> np.ndarray:
        """A root of the covariance of functions with derivatives `slopes` [..., parameters]."""
        return np.asarray(slopes @ self.frame @ (self.curvature_root if curvature else self.root))

    def of(self, slopes: np.ndarray, *, curvature: bool = False) -> np.ndarray:
        """For functions with derivatives `slopes` [functions, parameters]."""
        carried = self.carried(slopes, curvature=curvature)
        return np.asarray(carried @ carried.T)

    def errors(self, slopes: np.ndarray, nobs: float) -> np.ndarray:
        """Their standard errors; infinite for a function in which the criterion is flat."""
        errors = np.hypot.reduce(self.carried(slopes), axis=1, initial=0) / np.sqrt(nobs)
        return np.where(self.is_finite(slopes), errors, np.inf)

    def is_finite(self, slopes: np.ndarray) -> np.ndarray:
        """For each function, whether the criterion has any curvature that bears on it."""
        scaled = slopes @ self.frame * self.scale
        scaled /= np.abs(scaled).max(axis=1, keepdims=True) + TINY
        flat_part = np.linalg.norm(scaled @ self.null, axis=1)
        curved = flat_part <= _INVOLVED * np.linalg.norm(scaled, axis=1)
        return np.asarray(curved & ~slopes[:, self.infinite].any(axis=1))


def off_failure(design: Design) -> Design:
    """The design a hair away from the failure value, if the estimate is that close to it."""
    model, point = design.model, design.at.copy()
    beta = list(model.failure)
    failure = model.space.pinned(point, model.failure)[beta]
    hair = _HAIR * design.scaling.space.width[beta]
    if not beta or (np.abs(point[beta] - failure) >= hair).any():
        return design
    point[beta] = failure + np.where(failure + hair <= model.space.high[beta], hair, -hair)
    return replace(design, at=point)


def gauss_newton(design: Design) -> Covariance:
    """H^-1 V H^-1."""
    space, frame = design.scaling.space, design.scaling.frame
    r, variance = design.factor(design.in_frame(design.at))
    if not np.isfinite(r).all():
        inward = space.middle - design.at  # as for sqrt on a bound
        r, variance = design.factor(design.in_frame(design.at + _INWARD * inward))
    length = np.hypot.reduce(r, axis=0, initial=0)
    scale = np.divide(1, length, out=space.width.copy(), where=length > _SHORTEST)
    _, values, right = np.linalg.svd(r * scale)
    frame = np.eye(len(scale)) if frame is None else frame
    # A frame enlarges what rounding leaves of a column that repeats the others.
    kept = values > max(_SINGULAR, _ROUNDING * np.abs(frame * scale / scale[:, None]).max())
    whiten = scale[:, None] * right[kept].T / values[kept]
    condition = values[0] / values[-1] if kept.all() else np.inf
    root, nowhere = whiten @ root_of(variance(whiten)), np.zeros(len(scale), dtype=bool)
    return Covariance(root, whiten, right[~kept].T, scale, frame, condition, nowhere, design.bread)


def with_hessian(base: Covariance, hessian: np.ndarray, sigma2: float | None) -> Covariance | None:
    """With the observed `hessian`, along the frame, for H: as sigma2 H^-1, or as a sandwich.

    None if it is indefinite.
    """
    whitened = base.curvature_root.T @ hessian @ base.curvature_root
    return _with_bread(base, whitened, "observed Hessian", sigma2)


def k_class(base: Covariance, bread: np.ndarray, efficient: bool) -> Covariance:
    """LIML's covariance, with X'(I - kappa M)X as its `bread`; `base` if that is indefinite."""
    whitened = base.curvature_root.T @ bread @ base.curvature_root
    return _with_bread(base, whitened, "k-class matrix", 1.0 if efficient else None) or base


def with_pi_held(
    base: Covariance, hessian: np.ndarray, affected: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Axes along which the `affected` parameters stay, and the observed `hessian` on those axes.

    The axes are orthonormal columns, in the coordinates in which the H of `base` is the identity.
    """
    moves = base.carried(np.eye(len(hessian))[affected], curvature=True)
    axes = np.linalg.qr(moves.T, mode="complete").Q[:, len(affected) :]
    directions = base.curvature_root @ axes
    return axes, directions.T @ hessian @ directions


def with_partial_hessian(
    base: Covariance, hessian: np.ndarray, affected: list[int]
) -> Covariance | None:
    """A sandwich for when the observed `hessian` is positive only with the `affected` held.

    In their directions, the H of `base` is scaled by the mean ratio of the two in the others.
    None if even that is indefinite.
    """
    axes, held = with_pi_held(base, hessian, affected)
    rest = np.eye(len(axes)) - axes @ axes.T
    whitened = axes @ held @ axes.T + np.trace(held) / max(len(held), 1) * rest
    return _with_bread(base, whitened, f"observed Hessian (in pi, a rescaled {base.bread})", None)


def _with_bread(
    base: Covariance, whitened: np.ndarray, bread: str, sigma2: float | None
) -> Covariance | None:
    """With another H, which is `whitened` where that of `base` is the identity."""
    if not np.isfinite(whitened).all():
        return None
    whiten, (values, vectors) = base.curvature_root, np.linalg.eigh(whitened)
    if not (values > _DEFINITE).all():
        return None
    curvature_root = whiten @ vectors / np.sqrt(values)
    if sigma2 is not None:
        root = np.sqrt(sigma2) * curvature_root
    else:
        meat = np.linalg.lstsq(whiten / base.scale[:, None], base.root / base.scale[:, None])[0]
        root = whiten @ (vectors / values) @ vectors.T @ meat
    return replace(base, root=root, curvature_root=curvature_root, bread=bread)


def root_of(matrix: np.ndarray) -> np.ndarray:
    """R with RR' = `matrix`, whose negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def refuse_collinear(design: Design, expected: int) -> None:
    """Name the parameters that these data cannot tell apart anywhere, though the model could."""
    model, starts = design.model, design.scaling.starts
    width = design.scaling.space.width
    size = np.minimum(1, (np.abs(design.at) + _LEAST_SIZE * width) / width)
    flattest: list[Covariance] = []
    for other in [*(design.at + _NEARBY * size * (starts[1:3] - design.at)), *starts[1:]]:
        moved = replace(design, at=other, sigma2=1.0)
        with np.errstate(all="ignore"):
            if not np.isfinite(moved.factor(moved.in_frame(other))[0]).all():
                continue
            flattest.append(gauss_newton(moved))
        if flattest[-1].null.shape[1] <= expected:
            return
        if len(flattest) == _TRIED:
            break
    if not flattest:
        return
    least = min(flattest, key=lambda found: found.null.shape[1])
    culprits = np.flatnonzero(~least.is_finite(np.eye(len(width))))
    names = [model.names[j] for j in culprits]
    columns = design.criterion.columns_beside(names)
    via = f" They go with the columns {', '.join(columns)}." if columns else ""
    raise DataError(
        f"These data cannot separate the parameters {', '.join(names)}: their derivatives are "
        f"collinear, or zero on every row.{via} Remove a repeated or constant regressor."
    )


def through_indexes(design: Design, rep: Reparameterization, hessian: np.ndarray) -> Design:
    """`design` with the curvature in the indexes; or as it is, if the form does not allow that.

    `hessian` is the observed one, along the frame. With pi held it has no term to leave out, so
    there the indexes must account for it.
    """
    if (programs := index_programs(rep)) is None or not np.isfinite(hessian).all():
        return design
    candidate = IndexDesign(**vars(design), index_programs=programs)
    if not candidate.is_definite():
        return design
    found = gauss_newton(candidate)
    if found.null.size and found.null.size > gauss_newton(design).null.size:
        return design
    held = with_pi_held(found, hessian, rep.affected)[1]
    return candidate if (np.abs(np.linalg.eigvalsh(held) - 1) < _MISSED).all() else design
