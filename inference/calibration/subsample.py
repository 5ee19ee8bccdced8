"""Some rows that stand for a large sample, so that calibrating it costs no more."""

from dataclasses import dataclass

import numpy as np

from reparam.criterion.design import triangle
from reparam.data.noise import Noise, rows_by
from reparam.inference.calibration import units
from reparam.numerics.floors import TINY

_ROWS, _ROWS_PER_PARAMETER = 1024, 16  # that stand for independent ones
# With fewer rows the clusters look more unequal than they are, which raises the critical value.
_ROWS_PER_CLUSTER, _CLUSTERED_ROWS = 128, 4096
_UNRESOLVED = 1e-3  # a singular value of a cluster's whitened derivatives that counts as zero


@dataclass(frozen=True, eq=False)
class Subsample:
    """The rows `kept`, with larger weights in `noise`.

    Attributes:
        groups: For dependent rows, the cluster [all rows] of each. Where there were very many
            clusters or blocks of time, each is a union of them.
        shares: The part [kept rows] that each is of what it stands for.
    """

    kept: np.ndarray
    noise: Noise
    groups: np.ndarray | None
    shares: np.ndarray

    def matched(self, own: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The noise of dependent rows, carried over to those that are kept.

        What `features` [features, rows] explain of `own` within a cluster is shared by its rows,
        and grows with a row's weight. The rest is each row's own, and does not. Both arguments are
        weighted by the root of each row's mass.
        """
        assert self.groups is not None
        white, shared = _whitened(features), np.zeros(len(own))
        for rows in rows_by(self.groups):
            columns = white[:, rows].T
            shared[rows] = columns @ np.linalg.lstsq(columns, own[rows], rcond=_UNRESOLVED)[0]
        return np.asarray((own - shared)[self.kept] + shared[self.kept] / np.sqrt(self.shares))


def size_for(noise: Noise, parameters: int) -> int:
    """How many rows stand for a sample. One that has no more is kept whole."""
    count = max(_ROWS, _ROWS_PER_PARAMETER * parameters)
    if (labels := units.unit_labels(noise)) is None:
        return count
    clusters = min(labels.max() + 1, units.MANY)
    wanted = min(clusters * _ROWS_PER_CLUSTER, _CLUSTERED_ROWS)
    return int(max(count, wanted, clusters * 2 * parameters))


def subsample(noise: Noise, slopes: np.ndarray, own: np.ndarray) -> Subsample:
    """Rows chosen by their derivatives `slopes` [parameters, rows], equally many from each cluster.

    A row's chance is the sum of its shares of the mass, of the leverage, and of the variance that
    its noise `own` gives the estimates. So neither a rare category nor an outlier is lost.
    """
    leverage = np.square(_whitened(slopes * np.sqrt(noise.mass))).sum(axis=0)
    variance = leverage * own**2
    chance = noise.mass + leverage / (leverage.sum() + TINY) + variance / (variance.sum() + TINY)
    labels, count = units.unit_labels(noise), size_for(noise, len(slopes))
    groups = np.zeros(len(chance), dtype=int)
    if labels is not None:
        groups = labels * min(labels.max() + 1, units.MANY) // (labels.max() + 1)
    order = np.argsort(groups, kind="stable")
    chance /= np.bincount(groups, chance)[groups] + TINY
    totals = np.cumsum(chance[order])
    picks = order[np.searchsorted(totals, totals[-1] * (np.arange(count) + 0.5) / count)]
    kept, times = np.unique(picks, return_counts=True)
    factor, among = times / chance[kept], groups[kept]
    represented = np.bincount(among, factor * noise.mass[kept])
    factor *= np.bincount(groups, noise.mass)[among] / represented[among]
    mass, square_mass = factor * noise.mass[kept], factor * noise.square_mass[kept]
    if labels is None:
        return Subsample(kept, Noise(noise.nobs, mass, square_mass), None, 1 / factor)
    return Subsample(kept, Noise(noise.nobs, mass, square_mass, among), groups, 1 / factor)


def _whitened(columns: np.ndarray) -> np.ndarray:
    """Combinations of the rows of `columns` that are orthonormal, or zero."""
    unit = columns / (np.linalg.norm(columns, axis=1, keepdims=True) + TINY)
    return np.asarray(np.linalg.pinv(triangle(unit.T)).T @ unit)
