"""GMM and minimum distance: the variance of the moments, and the weights built from it.

Weights W are kept as a root R with W = R'R. A variance is kept as a function of a rotation that
is applied to each row before anything is squared, so that nearly collinear moments lose no digits.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reparam.criterion.families import criterion_for
from reparam.criterion.instruments import factored, homoskedastic_form
from reparam.data.sample import Sample
from reparam.errors import DataError
from reparam.model.base import Model
from reparam.numerics.floors import TINY
from reparam.parser import formulas

SCHEMES = ("two-step", "identity", "iterated", "cue", "2sls", "liml")

#: A matrix A -> the variance of A times the moments
Variance = Callable[[np.ndarray], np.ndarray]

_RESOLVED = 1e-6  # eigenvalues above this share of the largest are known to ten digits
_COLLINEAR = 1e-24  # a combination of moments with this share of their variance is only rounding
_SINGULAR = 1e-13  # the same for a matrix that was given squared, or is already whitened
_STAND_IN = 1e-8  # for the variance of a combination that the parameters can make exactly zero
_PASSES = 4  # of whitening, enough to get from _RESOLVED down to _COLLINEAR
_RIDGE = 1e-10  # of each moment's size, since the pilot may be a point where some are collinear
_IN_SPAN = 1e-5  # a unit vector that a regression misses by less lies in the regressors' span
_INVOLVED = 1e-4  # a moment with a larger part in an empty combination is named
_SHOWN, _SHOWN_LENGTH = 4, 60  # moments that a message writes out, and characters of each


class CollinearMoments(DataError):
    """The variance of the moments is singular."""

    def __init__(self, message: str, positions: list[int] | None = None) -> None:
        super().__init__(message)
        self.positions = positions or []


def moment_rows(model: Model, theta: np.ndarray, sample: Sample) -> np.ndarray:
    """The moments [rows, moments]."""
    return np.asarray(criterion_for(model).programs.rows(theta, sample)[0].T)


def moment_variance(model: Model, theta: np.ndarray, sample: Sample, classical: bool) -> Variance:
    """The variance of sqrt(n) times the mean moments, uncentred."""
    if (given := sample.given_variance) is not None:
        return lambda rotation: rotation @ given @ rotation.T
    if classical:
        root = homoskedastic_form(model).classical_root(theta, sample)
        return _squared(root * np.sqrt(sample.nobs / sample.noise.spare(0)))
    rows = moment_rows(model, theta, sample)
    return lambda rotation: sample.noise.covariance(rows @ rotation.T)


def variance_for_weights(
    model: Model, theta: np.ndarray, sample: Sample, classical: bool
) -> Variance:
    """`moment_variance`, unless two-way clusters make it indefinite.

    The sum of the two one-way variances then takes its place. That is larger, and never indefinite.
    """
    variance, noise = moment_variance(model, theta, sample, classical), sample.noise
    if classical or noise.crossing is None:
        return variance
    rows = moment_rows(model, theta, sample)
    ways = [replace(noise, clusters=way, crossing=None) for way in noise.ways]

    def summed(rotation: np.ndarray) -> np.ndarray:
        return ways[0].covariance(rows @ rotation.T) + ways[1].covariance(rows @ rotation.T)

    units = np.diag(1 / (np.linalg.norm(rows, axis=0) + TINY))
    values = np.linalg.eigvalsh(variance(units))
    return summed if values[0] < -_RESOLVED * values[-1] else variance


def _squared(rows: np.ndarray) -> Variance:
    def variance(rotation: np.ndarray) -> np.ndarray:
        rotated = rows @ rotation.T
        return np.asarray(rotated.T @ rotated)

    return variance


def inverse_root(variance: Variance, count: int, least: float = _COLLINEAR) -> np.ndarray:
    """R with R V R' = I. Moments that make V singular are named, never dropped.

    Each pass whitens what the last one could not resolve.
    """
    spread = np.sqrt(np.diag(plain := variance(np.eye(count))))
    spread = np.where(spread > 0, spread, 1.0)
    root, rotated = np.diag(1 / spread), plain / np.outer(spread, spread)
    for _ in range(_PASSES):
        values, vectors = np.linalg.eigh(rotated)
        root = vectors.T @ root / np.sqrt(np.maximum(values, _RESOLVED**2))[:, None]
        combinations = root * spread
        lengths = np.linalg.norm(combinations, axis=1)
        if values[0] > _RESOLVED * values[-1] > 0 or lengths.max() ** 2 * least >= 1:
            break
        rotated = variance(root)
    empty = lengths**2 * least >= 0.5
    if empty.any():
        raise _collinear(combinations[empty] / lengths[empty, None])
    return np.asarray(root)


def _collinear(combinations: np.ndarray) -> CollinearMoments:
    culprits = np.flatnonzero(np.abs(combinations).max(axis=0) > _INVOLVED)
    return CollinearMoments(
        f"The moments numbered {', '.join(str(j + 1) for j in culprits)} (from 1) are collinear, "
        'or zero, so their variance has no inverse. Remove one, or use weighting="identity"; '
        'statistic="ar" allows them.',
        culprits.tolist(),
    )


def first_step_root(model: Model, pilot: np.ndarray, sample: Sample) -> np.ndarray:
    """Weights that are free of the data's units and origins.

    They are (Z'Z)^-1 for each residual, over that residual's size at `pilot`. Moments of another
    form get the inverse of their second moments there.
    """
    try:
        return _first_step_root(model, pilot, sample)
    except CollinearMoments as error:
        texts = [formulas.text(model.outputs[j]) for j in error.positions[:_SHOWN]]
        shown = "; ".join(text[:_SHOWN_LENGTH] for text in texts)
        raise DataError(f"{error} They are: {shown}.") from None


def _first_step_root(model: Model, pilot: np.ndarray, sample: Sample) -> np.ndarray:
    if sample.given_variance is not None:
        given = moment_variance(model, pilot, sample, False)
        return inverse_root(given, len(sample.given_variance), _SINGULAR)
    weights = np.sqrt(sample.mass)[:, None]
    if (form := factored(model)) is None:
        rows = moment_rows(model, pilot, sample) * weights
        sizes = np.linalg.norm(rows, axis=0)
        ridge = np.diag(np.where(sizes > 0, _RIDGE * sizes, 1.0))
        return inverse_root(_squared(np.vstack([rows, ridge])), len(sizes))
    sizes = np.linalg.norm(form.residual_rows(pilot, sample) * weights, axis=0)
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    return inverse_root(_squared(form.separate_roots(sample, sizes)), len(form.group))


def efficient_root(
    variance: Variance, first: np.ndarray, slopes: Callable[[], np.ndarray], sample: Sample
) -> np.ndarray:
    """The root of the inverse of `variance`, which is found in the basis of the `first` weights.

    The moment of a dummy for one cluster has no variance, since its coefficient makes it zero.
    Such a direction lies in the span of the Jacobian, where no weight changes the estimate. In an
    exactly identified model every direction does. `slopes()` is that Jacobian, transposed.
    """
    values, vectors = np.linalg.eigh(variance(first))
    largest = values[-1] if values[-1] > 0 else 1.0
    empty = values < _SINGULAR * largest
    if empty.any():
        rates = slopes().T
        rates /= np.linalg.norm(rates, axis=0) + TINY
        null = vectors[:, empty]
        if np.abs(null - rates @ np.linalg.lstsq(rates, null)[0]).max() > _IN_SPAN:
            raise _singular(null.T @ first * np.sqrt(np.diag(variance(np.eye(len(first))))), sample)
    spread = np.sqrt(np.where(empty, _STAND_IN * largest, values))
    return np.asarray(vectors.T @ first / spread[:, None])


def _singular(combinations: np.ndarray, sample: Sample) -> DataError:
    clusters, count = sample.noise.clusters, combinations.shape[1]
    if clusters is not None and clusters.max() < count:
        return DataError(
            f"{clusters.max() + 1} clusters are too few to weight {count} moments. Use "
            'weighting="2sls" or fewer moments, or give any group dummies to absorb=.'
        )
    return _collinear(combinations / (np.abs(combinations).max(axis=1, keepdims=True) + TINY))


def needs_pilot(model: Model) -> bool:
    """Whether the first step's estimate depends on the pilot point."""
    form = factored(model)
    return form is None or len(form.residuals) > 1
