"""The noise of the limit experiment: the same draws for every (b, pi0) and every null value."""

from functools import lru_cache

import numpy as np
from scipy import special

from reparam.inference.limit.rotation import Rotation

BATCHES = 8  # independent scrambles, whose spread gives the simulation error


@lru_cache(maxsize=8)
def standard_normals(draws: int, dimension: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points [draws, dimension], in `BATCHES` equal runs, as normal deviates."""
    from scipy.stats import qmc

    each = -(-draws // BATCHES)
    engines = (qmc.Sobol(dimension, rng=rng) for rng in np.random.default_rng(seed).spawn(BATCHES))
    shares = [engine.random_base2((each - 1).bit_length())[:each] for engine in engines]
    return np.asarray(special.ndtri(np.concatenate(shares) + 2.0**-31))


def joint_variance(rotation: Rotation) -> np.ndarray:
    """The variance of the staying rows' own noise, and then of Y."""
    experiment, rows = rotation.experiment, rotation.in_zeta
    size = experiment.grid_frames.frame.shape[2]
    carry = np.zeros((len(rows) + size, experiment.rank + size))
    carry[: len(rows), : experiment.rank], carry[len(rows) :, experiment.rank :] = (
        rows,
        np.eye(size),
    )
    return carry @ carry.T if experiment.variance is None else carry @ experiment.variance @ carry.T


def noise(variance: np.ndarray, rows: int, draws: int, seed: int) -> np.ndarray:
    """Draws [draws, rows + R] with this `variance`. Y takes the same deviates whatever the rows."""
    root, inverse = _roots(variance[rows:, rows:])
    carried = variance[:rows, rows:] @ inverse
    own = _roots(variance[:rows, :rows] - carried @ carried.T)[0]
    z = standard_normals(draws, 4 * -(-(len(variance) + 1) // 4), seed)
    extra = np.concatenate([[0], np.arange(len(root) + 1, z.shape[1])])[:rows]
    main = z[:, 1 : 1 + len(root)]
    return np.hstack([main @ carried.T + z[:, extra] @ own, main @ root])


def _roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric root of a variance, and its inverse where the variance is not zero."""
    values, vectors = np.linalg.eigh(matrix)
    root = np.sqrt(np.where(values > 1e-14 * values.max(initial=0), values, 0))
    inverse = np.divide(1, root, out=np.zeros_like(root), where=root > 0)
    return (vectors * root) @ vectors.T, (vectors * inverse) @ vectors.T
