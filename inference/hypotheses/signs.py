"""Draws of a sum of moments, made by giving each independent unit a random sign."""

import numpy as np
from scipy import sparse

from reparam.data.noise import Noise
from reparam.inference.calibration.units import SIGNS, multipliers, row_counts, unit_labels

_MOST_SIGNS = 1000  # a sum over more units is drawn as a normal vector, which bounds the memory


class SignDraws:
    """The same signs for every null. The sample's own signs are not among those enumerated.

    Attributes:
        units: Their number.
        exhaustive: Whether the draws are all the patterns of signs, up to a common sign.
    """

    def __init__(self, noise: Noise, moments: int, draws: int, seed: int) -> None:
        self._draws, self._seed = draws, seed
        labels, rows = unit_labels(noise, moments), np.flatnonzero(noise.mass > 0)
        if labels is not None:
            weights = noise.mass[rows] * np.sqrt(noise.nobs)
            units = np.unique(labels[rows], return_inverse=True)[1]
            self.units = int(units.max()) + 1
        else:
            copies = np.round(row_counts(noise)[rows]).astype(int)
            self.units = int(copies.sum())
            if self.units > _MOST_SIGNS:
                copies = np.ones_like(copies)
            weights = np.sqrt(noise.square_mass[rows] / copies).repeat(copies)
            rows, units = rows.repeat(copies), np.arange(copies.sum())
        shape = (units.max() + 1, len(noise.mass))
        self._pooling = sparse.csr_array((weights, (units, rows)), shape)
        self.exhaustive = self.units - 1 <= np.log2(draws)
        self._signs = None
        if self.exhaustive:
            bits = np.arange(1, 2 ** (self.units - 1))[:, None] >> np.arange(self.units) & 1
            self._signs = 1.0 - 2 * bits
        elif self.units <= _MOST_SIGNS:
            self._signs = multipliers(SIGNS, draws, self.units, seed)

    def __len__(self) -> int:
        return self._draws if self._signs is None else len(self._signs)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """sqrt(n) times the mean [draws, columns] of `rows` [rows, columns] in each draw."""
        sums = self._pooling @ rows
        if self._signs is not None:
            return np.asarray(self._signs @ sums)
        values, vectors = np.linalg.eigh(sums.T @ sums)
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T  # continuous in the rows
        return np.asarray(multipliers(None, self._draws, len(root), self._seed) @ root)
