"""Moments whose variance follows theta. A likelihood or a regression offers its scores."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reparam.data.sample import Sample
from reparam.inference.moments.anchor import Anchor
from reparam.model.base import Model
from reparam.numerics.floors import ROOT_TINY, TINY

_SINGULAR = 1e-12  # an eigenvalue of the moments' correlation matrix that counts as zero
_CONSTANT = 1e-24  # a moment's variance, over its usual square, that is only rounding
_HUGE = 1e250  # a variance that counts as undefined, since that of the derivatives may overflow
_DEPENDENT = 1e-10  # a singular value of unit columns that counts as zero: a tuned choice


class Slopes(NamedTuple):
    """Derivatives at a fixed multiplier a. The first three are [points, moments, parameters]."""

    jacobian: np.ndarray  # G
    with_moments: np.ndarray  # cov(dg, a'g), so that Kleibergen's D is G less this at a = V^-1 g
    with_jacobian: np.ndarray  # cov(g, a'dg)
    curvature: np.ndarray  # the Hessian of a'g - a'Va/2


class Moments(ABC):
    """The mean g(theta) of one sample's moments, and the variance V(theta) of sqrt(n) g.

    The moments are the model's own times `turn`, and derivatives are along the `anchor`'s frame.
    Neither changes a statistic. They keep the digits that nearly collinear columns would lose.

    Attributes:
        cheap: Whether an evaluation costs nothing that grows with the sample.
        solved: The positions of the controls that are solved from their own moments.
        rounding: The share of a derivative that may be numerical error.
    """

    cheap = False
    rounding = 1e-12
    solved: tuple[int, ...] = ()

    def __init__(self, model: Model, sample: Sample, anchor: Anchor, turn: np.ndarray) -> None:
        self.model, self.sample, self.anchor, self.turn = model, sample, anchor, turn
        self.origin, self.nearby, self.frame = anchor.origin, anchor.nearby, anchor.frame

    @abstractmethod
    def levels(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g [points, moments] and V [points, moments, moments]."""

    @abstractmethod
    def slopes(self, theta: np.ndarray, multiplier: np.ndarray) -> Slopes:
        """The derivatives at each point, with its own multiplier."""

    @abstractmethod
    def beside(self, theta: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
        """`levels`, and the covariance [points, moments, moments] with the moments at `other`."""

    def evaluated_at(self, theta: np.ndarray) -> np.ndarray:
        """The points whose rows give the variance at `theta`."""
        return theta

    def is_lopsided(self, theta: np.ndarray) -> np.ndarray:
        """Whether each point is left out because too few rows carry its moments."""
        return np.zeros(len(theta), dtype=bool)

    def tangent(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g [points, moments] and its Jacobian [points, moments, parameters]."""
        mean = self.levels(theta)[0]
        return mean, self.slopes(theta, 0 * mean).jacobian

    @abstractmethod
    def joint_variance(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The variance of g and its derivatives along directions [points, parameters, q].

        The axes are [points, 1 + q, moments, 1 + q, moments].
        """

    def concentrated(self, theta: np.ndarray) -> np.ndarray:
        """Each point with the solved controls that minimize the criterion."""
        return theta

    @cached_property
    def sizes(self) -> np.ndarray:
        """The root mean square of each moment near the origin."""
        mean, variance = self.levels(self.nearby)
        squares = np.nan_to_num(mean**2 + np.diagonal(variance, axis1=1, axis2=2), posinf=0)
        return np.sqrt(np.where(squares.any(axis=0), squares.max(axis=0), 1.0))

    def _correlation(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V scaled to a unit diagonal, but for constant moments, and the scale: NaN if V is."""
        defined = (np.abs(variance) < _HUGE).all(axis=(1, 2))
        variance = np.where(defined[:, None, None], variance, 0)
        squares, usual = np.diagonal(variance, axis1=1, axis2=2), self.sizes**2
        scale = 1 / np.sqrt(np.where(squares > _CONSTANT * usual, squares, usual))
        correlation = variance * scale[:, :, None] * scale[:, None]
        return correlation, np.where(defined[:, None], scale, np.nan)

    def rank(self, variance: np.ndarray) -> np.ndarray:
        """The rank [points] of each V [points, moments, moments]."""
        return np.asarray((np.linalg.eigvalsh(self._correlation(variance)[0]) > _SINGULAR).sum(1))

    def whitening(self, variance: np.ndarray) -> np.ndarray:
        """For each V, an invertible W that makes n |Wg|^2 Andrews and Guggenberger's SR-AR.

        A combination of the moments with no variance adds nothing if its mean is zero too.
        Otherwise it adds so much that every test rejects, as SR-AR requires.
        """
        correlation, scale = self._correlation(variance)
        return np.asarray(inverse_root(correlation) * scale[:, None])

    def distance(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """|Wg|^2, by elimination on all the points at once, which is faster than finding W."""
        correlation, scale = self._correlation(variance)
        left, right = np.moveaxis(correlation, 0, -1).copy(), (mean * scale).T.copy()
        total = np.zeros(len(mean))
        for j in range(len(right)):
            pivot = np.abs(left[j, j]) + _SINGULAR
            total += right[j] ** 2 / pivot
            ratios = left[j + 1 :, j] / pivot
            right[j + 1 :] -= ratios * right[j]
            left[j + 1 :, j + 1 :] -= ratios[:, None] * left[j, j + 1 :]
        return total


def inverse_root(matrices: np.ndarray) -> np.ndarray:
    """W with W'W the inverse of each matrix of size about one, its zero eigenvalues made tiny."""
    try:
        return np.linalg.inv(np.linalg.cholesky(matrices + _SINGULAR * np.eye(matrices.shape[1])))
    except np.linalg.LinAlgError:  # rounding, or two-way clusters, took an eigenvalue below zero
        values, vectors = np.linalg.eigh(matrices)
        return np.asarray(vectors.mT / np.sqrt(np.abs(values) + _SINGULAR)[:, :, None])


def square_root(variance: np.ndarray) -> np.ndarray:
    """R with R'R = `variance`."""
    spread = np.sqrt(np.abs(np.diag(variance))) + ROOT_TINY
    values, vectors = np.linalg.eigh(variance / np.outer(spread, spread))
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * spread)


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns' span, whatever their units."""
    lengths = np.linalg.norm(columns, axis=0) + TINY
    basis, values, _ = np.linalg.svd(columns / lengths, full_matrices=False)
    return np.asarray(basis[:, values > _DEPENDENT])
