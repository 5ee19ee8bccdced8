"""The quasi-Jacobian of a sampled level set, and its normalization: Forneron's steps 2 and 3."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reparam.inference.diagnostics.ellipsoid import enclosing_ellipsoid
from reparam.inference.diagnostics.level_set import Surface
from reparam.inference.diagnostics.sampler import LevelSet
from reparam.inference.diagnostics.search import Array
from reparam.inference.diagnostics.supnorm import sup_norm_fit

#: Functions of the distance from the minimum, which is one at the set's edge
KERNELS: dict[str, Callable[[Array], Array]] = {
    "uniform": np.ones_like,
    "epanechnikov": lambda x: 1 - x**2,
    "cosine": lambda x: np.cos(np.pi / 2 * x),
}


@dataclass(frozen=True, eq=False)
class Linearization:
    """The moments' slope over a level set, in the given `coordinates` of its points."""

    coordinates: Array
    weights: Array
    whitening: Array  # the inverse root of V averaged over the set
    whitened: Array  # that times the quasi-Jacobian B

    @property
    def matrix(self) -> Array:
        """B [moments, coordinates]."""
        return np.asarray(np.linalg.solve(self.whitening, self.whitened))

    def spectrum(self, scale: Array | float = 1.0, tested: int = 0) -> tuple[Array, Array]:
        """The singular values of V^-1/2 B P Sigma^-1/2, falling, and their directions as rows.

        Coordinates are in units of `scale`, directions in their own. P drops the first `tested`.
        Section 2.1 has a second P on the right. Appendix G's code, followed here, has none, and so
        does not depend on the units of what is tested.
        """
        spread = np.ptp(self.coordinates, axis=0)
        units = scale * np.ones(len(spread))
        shape = enclosing_ellipsoid(self.coordinates / spread, self.weights > 0)[1]
        # Sigma itself may be too badly scaled to decompose, so its root is.
        axes, lengths, _ = np.linalg.svd(np.linalg.cholesky(shape) * (spread / units)[:, None])
        inverse = ((axes / lengths) @ axes.T * units[:, None])[tested:]
        _, values, right = np.linalg.svd(self.whitened[:, tested:] @ inverse)
        count = len(spread) - tested
        return np.pad(values, (0, count))[:count], right[:count] @ inverse.T


def linearize(
    surface: Surface, level_set: LevelSet, kernel: str = "uniform", coordinates: Array | None = None
) -> Linearization:
    """Fit the whitened moments in sup norm. `coordinates` default to the points themselves."""
    moments = surface.landscape.moments
    rise = (level_set.values - level_set.minimum) / (level_set.level - level_set.minimum)
    weights = KERNELS[kernel](np.sqrt(np.clip(rise, 0, 1)))
    means, variances = moments.levels(surface.complete(level_set.points))
    drawn = slice(level_set.draws)
    average = np.average(variances[drawn], axis=0, weights=weights[drawn])
    whitening = moments.whitening(average[None])[0]
    x = level_set.points if coordinates is None else coordinates
    slope = sup_norm_fit(x, means @ whitening.T, weights)[1]
    return Linearization(x, weights, whitening @ moments.turn, slope)
