"""The noise of the limit experiment: the same draws for every (b, pi0) and every null value."""

from functools import lru_cache

import numpy as np
from scipy import special

from reparam.inference.limit.rotation import Rotation

BATCHES = 8  # independent scrambles, whose spread gives the simulation error
_SOBOL_DIMENSIONS = 12  # tuned: the later columns carry little, and are pseudo-random


@lru_cache(maxsize=4)
def _sobol_normals(draws: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    each, streams = draws // BATCHES, np.random.default_rng(seed).spawn(BATCHES)
    engines = (qmc.Sobol(_SOBOL_DIMENSIONS, rng=rng) for rng in streams)
    shares = [engine.random_base2((each - 1).bit_length())[:each] for engine in engines]
    return np.asarray(special.ndtri(np.concatenate(shares) + 2.0**-31))


def standard_normals(draws: int, dimension: int, seed: int) -> np.ndarray:
    """[draws, dimension], in `BATCHES` equal runs. A column does not depend on how many there are.

    The first columns, which matter most, are scrambled Sobol points.
    """
    leading = _sobol_normals(draws, seed)[:, :dimension]
    if dimension <= _SOBOL_DIMENSIONS:
        return leading
    rest = np.random.default_rng([seed, 1]).standard_normal((dimension - _SOBOL_DIMENSIONS, draws))
    return np.hstack([leading, rest.T])


def joint_variance(rotation: Rotation) -> np.ndarray:
    """The variance of z, the part of zeta's coordinates that the rows feel, and then of Y."""
    experiment, rows = rotation.experiment, rotation.zeta_axes
    size = experiment.grid_frames.frame.shape[2]
    carry = np.zeros((len(rows) + size, experiment.rank + size))
    carry[: len(rows), : experiment.rank] = rows
    carry[len(rows) :, experiment.rank :] = np.eye(size)
    return carry @ carry.T if experiment.variance is None else carry @ experiment.variance @ carry.T


def noise(variance: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """Draws [draws, size] with this `variance`. No entry depends on those after it."""
    spread = np.sqrt(np.maximum(np.diag(variance), 0))
    unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    root = np.linalg.cholesky(variance * np.outer(unit, unit) + 1e-9 * np.eye(len(unit)))
    return np.asarray(standard_normals(draws, len(unit), seed) @ (root.T * spread))
