"""How far the Jacobian of the moments stands out from its own noise.

For each parameter, its column of the Jacobian is cleared of the other columns, and its squared
length is divided by what noise alone would give. In linear IV this is an effective first-stage F
statistic, as in Montiel Olea and Pflueger, with the fit's own weights.
"""

import numpy as np

from reparam.criterion.design import Design
from reparam.criterion.instruments import factored
from reparam.numerics.floors import TINY

_ROUNDING = 1e-9  # a residual, a variance or a singular value of this relative size counts as zero


def relevance(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """F for each parameter, and the correlations [parameters, parameters] of the estimates.

    F is infinite for a column with no noise, such as that of a regressor that is its own
    instrument. The design must be that of smooth moments on rows.
    """
    assert design.root is not None
    sample, count = design.sample, len(design.at)
    statistics = np.full(count, np.inf)
    columns = design.columns(design.in_parameters(design.at)).T
    instruments, group, slopes = _factors(design)
    if not (np.isfinite(columns).all() and np.isfinite(slopes).all()):
        return statistics, np.eye(count)
    residuals = _first_stage_residuals(instruments, group, slopes, sample.mass)
    noisy = np.abs(residuals).max(axis=(1, 2)) > _ROUNDING * np.abs(slopes).max(axis=(1, 2))
    residuals = residuals[noisy]

    lengths = np.linalg.norm(columns, axis=0) + TINY
    left, values, right = np.linalg.svd(columns / lengths)
    rank = int((values > _ROUNDING).sum())
    root = right[:rank].T / values[:rank]  # of the inverse curvature, for columns of length one
    root /= np.linalg.norm(root, axis=1, keepdims=True) + TINY
    for j in np.flatnonzero(noisy):
        # Along `direction` the weighted moments move by the unit vector `signal`, which is
        # orthogonal to the other parameters' columns. Noise along those columns does no harm.
        direction = right[:rank].T / values[:rank] @ root[j] / lengths
        signal = left[:, :rank] @ root[j]
        axes = design.root.T @ np.column_stack([signal, left[:, rank:]])
        rows = instruments * np.tensordot(direction[noisy], residuals, 1)[group].T
        noise = np.trace(sample.noise.covariance(rows @ axes))
        if noise > _ROUNDING:
            statistics[j] = sample.nobs / noise
    return statistics, root @ root.T


def _factors(design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moments' derivatives as instruments [rows, moments] times those of some residuals.

    Also gives each moment's residual, and the derivatives [parameters, residuals, rows]. Moments
    with no such form are their own residuals, with 1 as the instrument.
    """
    assert design.root is not None
    sample, count = design.sample, design.root.shape[1]
    if (form := factored(design.model)) is None:
        instruments, group = np.ones((len(sample.mass), count)), np.arange(count)
    else:
        instruments = np.nan_to_num(form.instrument_rows(sample), posinf=0, neginf=0)
        group = form.group
    member = np.eye(group.max() + 1)[group].T  # [residuals, moments]
    parts, start = [], 0
    for table in sample.chunks[0]:
        z = instruments[start : start + table.shape[1]].T
        moments = np.asarray(design.programs.linear(design.at, table))[2:, :, : z.shape[1]]
        parts.append(member @ (moments * z) / (member @ z**2 + TINY))
        start += table.shape[1]
    return instruments, group, np.concatenate(parts, axis=2)


def _first_stage_residuals(
    instruments: np.ndarray, group: np.ndarray, slopes: np.ndarray, mass: np.ndarray
) -> np.ndarray:
    """`slopes` [parameters, residuals, rows] less their regression on each one's instruments."""
    residuals, weights = np.empty_like(slopes), np.sqrt(mass)[:, None]
    for g in range(slopes.shape[1]):
        z = instruments[:, group == g]
        z = z / (np.linalg.norm(z * weights, axis=0) + TINY)
        coefficients = np.linalg.lstsq(z * weights, slopes[:, g].T * weights)[0]
        residuals[:, g] = slopes[:, g] - (z @ coefficients).T
    return residuals
