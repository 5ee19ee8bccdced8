"""The quasi-Jacobian in the forms that Forneron reports, where the package chooses another."""

import numpy as np

from reparam.inference.diagnostics.ellipsoid import enclosing_ellipsoid
from reparam.inference.diagnostics.level_set import Surface
from reparam.inference.diagnostics.linearization import Linearization, linearize
from reparam.inference.diagnostics.sampler import LevelSet


def slope_with_first(surface: Surface, level_set: LevelSet, tested: list[int]) -> Linearization:
    """The quasi-Jacobian, with the `tested` parameters as its first columns."""
    others = [j for j in range(level_set.points.shape[1]) if j not in tested]
    return linearize(surface, level_set, coordinates=level_set.points[:, tested + others])


def projected_twice(slope: Linearization, tested: int) -> np.ndarray:
    """Of V^-1/2 B P Sigma^-1/2 P (section 2.1). `Linearization.spectrum` has no second P."""
    spread = np.ptp(slope.coordinates, axis=0)
    shape = enclosing_ellipsoid(slope.coordinates / spread, slope.weights > 0)[1]
    axes, lengths, _ = np.linalg.svd(np.linalg.cholesky(shape) * spread[:, None])
    inverse = (axes / lengths) @ axes.T
    return np.linalg.svdvals(slope.whitened[:, tested:] @ inverse[tested:, tested:])
