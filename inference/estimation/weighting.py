"""GMM and minimum distance: the variance of the moments, and the weights built from it."""

import numpy as np

from reparam.errors import DataError
from reparam.inference.estimation.instruments import factored, homoskedastic_form
from reparam.inference.estimation.programs import programs_for
from reparam.inference.estimation.sample import Sample
from reparam.model.base import Model

SCHEMES = ("two-step", "identity", "iterated", "cue")


def moment_rows(model: Model, theta: np.ndarray, sample: Sample) -> np.ndarray:
    """The moments [rows, moments]."""
    return np.asarray(programs_for(model).rows(theta, sample)[0].T)


def omega(model: Model, theta: np.ndarray, sample: Sample, classical: bool) -> np.ndarray:
    """The variance of sqrt(n) times the mean moments, uncentred."""
    if sample.given_variance is not None:
        return sample.given_variance
    if classical:
        return homoskedastic_form(model).classical_variance(theta, sample)
    return sample.noise.covariance(moment_rows(model, theta, sample))


def efficient_weight(variance: np.ndarray, sample: Sample | None = None) -> np.ndarray:
    """The inverse of `variance`. Moments that make it singular are named, never dropped."""
    spread = np.sqrt(np.diag(variance))
    spread = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(variance / np.outer(spread, spread))
    if values[0] < 1e-13 * max(values[-1], 1):
        clusters = None if sample is None else sample.noise.clusters
        if clusters is not None and clusters.max() < len(variance):
            raise DataError(
                f"{clusters.max() + 1} clusters are too few to weight {len(variance)} moments. "
                'Use fewer moments, or weighting="identity".'
            )
        null = vectors[:, values < 1e-13 * max(values[-1], 1)]
        culprits = ", ".join(str(j + 1) for j in np.flatnonzero(np.abs(null).max(axis=1) > 1e-4))
        raise CollinearMoments(
            f"The moments numbered {culprits} (from 1) are collinear, or zero, so their variance "
            'has no inverse. Remove one, or use weighting="identity"; statistic="ar" allows them.',
            np.flatnonzero(np.abs(null).max(axis=1) > 1e-4).tolist(),
        )
    return np.asarray((vectors / values) @ vectors.T / np.outer(spread, spread))


class CollinearMoments(DataError):
    """The variance of the moments is singular."""

    def __init__(self, message: str, positions: list[int] | None = None) -> None:
        super().__init__(message)
        self.positions = positions or []


def first_step_weight(model: Model, pilot: np.ndarray, sample: Sample) -> np.ndarray:
    """Weights free of units: (Z'Z)^-1 for each residual, over that residual's size at `pilot`."""
    if sample.given_variance is not None:
        return efficient_weight(sample.given_variance)
    if (form := factored(model)) is None:
        squares = sample.mass @ moment_rows(model, pilot, sample) ** 2
        return np.diag(1 / np.where(squares > 0, squares, 1.0))
    squares = sample.mass @ form.residual_rows(pilot, sample) ** 2
    squares = np.where(np.isfinite(squares) & (squares > 0), squares, 1.0)
    return efficient_weight(form.gram(sample) * form.same_group) / squares[form.group]


def needs_pilot(model: Model) -> bool:
    """Whether the first step's estimate depends on the pilot point."""
    form = factored(model)
    return model.kind != "link" and (form is None or len(form.residuals) > 1)
