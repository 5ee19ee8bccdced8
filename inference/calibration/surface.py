"""A model as a surface in Euclidean space, and the data as a noisy point near it.

QLR is the squared distance from that point to the null's part of the surface, less the squared
distance to all of it. A draw is the point of the restricted fit plus new noise.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from reparam.numerics.newton import Derivatives


class Surface(Protocol):
    """A model around the parameters `origin`, in units in which the noise is about one.

    A residual is the vector from the surface to a draw. `theta` is [points, parameters], and
    `noise` is [points, coordinates], or None for a draw with no noise.

    Attributes:
        frame: The directions, as columns, along which a search takes derivatives, or None.
        own: The noise [coordinates] of the data themselves.
        mixing: [units, coordinates]. Noise is a row of multipliers times this.
        wild: The values that a multiplier takes. None if multipliers are standard normal.
        solved: The positions of the parameters along whose derivatives nothing is redrawn.
        smooth: Whether the derivatives are exact enough for a search to converge.
    """

    origin: np.ndarray
    frame: np.ndarray | None
    own: np.ndarray
    mixing: np.ndarray | sparse.csr_array
    wild: np.ndarray | None
    solved: tuple[int, ...]
    smooth: bool

    def linearized(
        self, theta: np.ndarray, noise: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their slopes [points, parameters, coordinates]."""

    def residuals(self, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The residuals alone."""

    def response(self, theta: np.ndarray) -> np.ndarray | None:
        """The matrix [points, coordinates, coordinates] by which noise moves each residual.

        None stands for the identity.
        """

    def scales(self, theta: np.ndarray, noise: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """What QLR is divided by, for draws whose unrestricted minima are `theta`.

        `tested` [points, restrictions, parameters] are the derivatives of the null's equations.
        """


class Distance:
    """Half the squared distance to draw number owner[i], as `minimize` needs it."""

    def __init__(self, surface: Surface, noise: np.ndarray | None) -> None:
        self.surface, self.noise, self.frame = surface, noise, surface.frame

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        """The value, its gradient and the Gauss-Newton matrix."""
        noise = None if self.noise is None else self.noise[owner]
        residuals, slopes = self.surface.linearized(theta, noise)
        if self.frame is not None:
            slopes = self.frame.T @ slopes
        gradient = (slopes @ residuals[:, :, None])[:, :, 0]
        return squared(residuals) / 2, gradient, slopes @ slopes.mT

    def unit(self, value: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """One, since the noise is."""
        return np.ones(len(value))


def squared(vectors: np.ndarray) -> np.ndarray:
    """The squared lengths of `vectors` [..., coordinates]."""
    return np.asarray(np.einsum("...i,...i->...", vectors, vectors))
