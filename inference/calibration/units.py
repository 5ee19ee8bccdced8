"""The independent units of a sample, and the random numbers that redraw them.

A unit is a row, a cluster, or a block of consecutive periods.
"""

from dataclasses import replace

import numpy as np

from reparam.data.noise import Noise
from reparam.data.sample import Sample

# With fewer effective units than FEW, a standard 5% test can reject more than 6.5% of the time,
# so the default critical value is calibrated. From MANY on, the squared t quantile is within 2.5%
# of the chi-squared one, and sums over the units are taken to be normal.
FEW, MANY = 50, 100
_LEAST_BLOCKS = 15  # longer blocks would be more nearly independent, but too few to draw from
_BLOCKS_PER_MOMENT = 2
_BANDWIDTHS = 4  # the length of a block, where the series is long enough

SIGNS = np.array([-1.0, 1.0])
WEBB = np.sqrt([0.5, 1.0, 1.5, 0.5, 1.0, 1.5]) * SIGNS.repeat(3)  # Webb's (2023) six points


def unit_labels(noise: Noise, moments: int = 1) -> np.ndarray | None:
    """The unit [rows] of each row; None if rows are independent. A HAC bandwidth must be set."""
    if noise.hac is None:
        return noise.clusters
    assert noise.hac.bandwidth is not None
    counted = np.cumsum(noise.mass > 0)
    periods = int(counted[-1])
    natural = int(periods / (_BANDWIDTHS * noise.hac.bandwidth + 1))
    blocks = min(periods, max(natural, _LEAST_BLOCKS, _BLOCKS_PER_MOMENT * moments))
    return np.asarray(np.maximum(counted - 1, 0) * blocks // periods)


def in_blocks(sample: Sample, moments: int) -> Sample:
    """`sample` with blocks of time as its clusters, if it has too few of them to trust a kernel."""
    labels = unit_labels(sample.noise, moments)
    if sample.noise.hac is None or labels is None or labels[-1] >= MANY:
        return sample
    return replace(sample, noise=replace(sample.noise, hac=None, clusters=labels))


def row_counts(noise: Noise) -> np.ndarray:
    """How many observations of equal weight each row stands for; at least one."""
    squares = np.where(noise.square_mass > 0, noise.square_mass, np.inf)
    return np.asarray(np.maximum(noise.nobs * noise.mass**2 / squares, 1))


def effective_units(noise: Noise, shares: np.ndarray, moments: int = 1) -> float:
    """The number of equal units that would estimate a variance as well as these do.

    `shares` [rows] are the rows' parts of that variance. This is the effective number of clusters
    of Carter, Schnepel and Steigerwald (2017).
    """
    labels = unit_labels(noise, moments)
    squares = shares**2 / row_counts(noise) if labels is None else np.bincount(labels, shares) ** 2
    return float(shares.sum() ** 2 / squares.sum()) if squares.any() else 1.0


def multipliers(points: np.ndarray | None, draws: int, units: int, seed: int) -> np.ndarray:
    """Random numbers [draws, units], each one of `points`, or else standard normal."""
    rng = np.random.default_rng([seed, units])
    if points is None:
        return rng.standard_normal((draws, units))
    return np.asarray(points[rng.integers(len(points), size=(draws, units), dtype=np.uint8)])
