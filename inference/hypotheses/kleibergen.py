"""Kleibergen's (2005) K: the part of AR that lies along the decorrelated Jacobian D.

D is asymptotically independent of the moments, so K is chi-squared with one degree of freedom
for each restriction, however weakly the tested functions are identified.
"""

from typing import NamedTuple

import numpy as np

from reparam.errors import AssumptionError
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.hypotheses.concentrated import ConcentratedTester
from reparam.inference.moments import cue
from reparam.inference.restrictions.restriction import Restriction

_SWOLLEN = 1e6  # a moment's variance over its usual square

# Tuned choices, which no theory fixes.
_NEGLIGIBLE = 1e-12  # a singular value of the scaled D that counts as zero
_REACH, _GRID = 1e5, 33  # the search for maxima of AR: its reach in units of `scale`, its points
_PROMINENCE = 1e-9  # the share by which a maximum must exceed its neighbours, to be no rounding
_ZOOMS, _TRIALS = 8, 7  # rounds that narrow in on each maximum, and the points tried in each


class Split(NamedTuple):
    """The whitened moments at restricted minima, split along the nuisance and tested parts of D."""

    at: cue.Expansion
    outside: np.ndarray  # [points, moments, moments] the projector off the nuisance part
    directions: np.ndarray  # [points, parameters, q] in the frame, with D orthogonal to that part
    tested: np.ndarray  # [points, moments, q] an orthonormal basis of D along those directions
    score: np.ndarray  # [points] K
    rest: np.ndarray  # [points] Kleibergen's J: what no column of D explains

    def parts(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K and J [draws] at the first point, if sqrt(n) W g were `white` [draws, moments]."""
        score = np.square(white @ self.tested[0]).sum(axis=1)
        return score, np.maximum(np.square(white @ self.outside[0]).sum(axis=1) - score, 0)


class ScoreTester(ConcentratedTester):
    """What K and CLR share."""

    def __init__(self, landscape: Landscape, restriction: Restriction) -> None:
        name, d = self.name.upper(), len(landscape.model.names)
        if not landscape.objective.smooth:
            raise AssumptionError(
                f"{name} needs the derivative of each row's moments, which a model with "
                'smooth=False lacks. Use statistic="ar".'
            )
        if landscape.rank < d:
            raise AssumptionError(
                f"{name} needs as many independent moments as parameters, but there are "
                f'{landscape.rank} for {d}. Use statistic="ar".'
            )
        super().__init__(landscape, restriction)
        self.df = len(restriction)
        if self.df < d:
            self.notes = (
                f"{name} assumes that the nuisance parameters are strongly identified under the "
                'null. statistic="ar" does not.',
            )

    def split(self, theta: np.ndarray) -> Split:
        """Split the moments at the restricted minima theta [points, parameters].

        The nuisance score, which is not zero on a bound, is projected out.
        """
        with np.errstate(all="ignore"):
            at = cue.expand(self.landscape.moments, theta)
        slopes, q, n = self.restriction.functions(theta)[1], self.df, self.landscape.nobs
        if not (np.isfinite(at.jacobian).all() and np.isfinite(slopes).all()):
            raise AssumptionError(
                f"{self.name.upper()} needs derivatives that are undefined under this null. "
                'Narrow the bounds, or use statistic="ar".'
            )
        slopes = slopes @ self.landscape.moments.frame
        lengths = np.linalg.norm(at.jacobian, axis=1)
        scale = 1 / np.where(lengths > 0, lengths, 1.0)
        axes = np.linalg.qr((slopes * scale[:, None]).mT, mode="complete")[0] * scale[:, :, None]
        basis, coefficients = _spans(at.jacobian @ axes[:, :, q:], _NEGLIGIBLE)
        outside = np.eye(at.mean.shape[1]) - basis @ basis.mT
        shared = coefficients @ basis.mT @ at.jacobian @ axes[:, :, :q]
        directions = axes[:, :, :q] - axes[:, :, q:] @ shared
        tested = _spans(at.jacobian @ directions, self.landscape.moments.rounding)[0]
        score = n * np.square(at.mean[:, None] @ tested).sum(axis=(1, 2))
        total = n * np.square(at.mean[:, None] @ outside).sum(axis=(1, 2))
        return Split(at, outside, directions, tested, score, np.maximum(total - score, 0))

    def trusted(self, statistics: np.ndarray, split: Split) -> np.ndarray:
        """NaN for a statistic that could reject and is only rounding error.

        Far from the estimate, a few rows can be so large that the others are lost beside them.
        """
        moments, variance = self.landscape.moments, split.at.variance
        squares = np.diagonal(variance, axis1=1, axis2=2)
        swollen = (squares > _SWOLLEN * moments.sizes**2).any(axis=1)
        lost = swollen & (statistics > self.floor(0.5))
        lost[lost] = moments.rank(variance[lost]) < self.landscape.rank
        return np.where(lost, np.nan, statistics)


def _spans(columns: np.ndarray, zero: float) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases, padded with zero columns, and the coefficients that give them."""
    basis, values, right = np.linalg.svd(columns, full_matrices=False)
    kept = (values > zero)[:, None]
    return basis * kept, right.mT * kept / np.maximum(values, zero)[:, None]


class Kleibergen(ScoreTester):
    """K is zero wherever AR is flat, so its sets have a piece around each maximum of AR too."""

    name, rule = "k", "chi-squared"

    def statistics(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """K [nulls] at `values` [nulls, functions]."""
        theta, statistics = self.concentrate(values, near=near)
        if (met := np.isfinite(statistics)).any():
            split = self.split(theta[met])
            statistics[met] = self.trusted(split.score, split)
        return statistics

    def pvalue(self, value: np.ndarray, statistic: float) -> float:
        """The smallest significance level at which the test rejects."""
        return self.standard_pvalue(statistic)

    def landmarks(self) -> np.ndarray:
        """r at the minima and the maxima of AR. The pieces around the latter can be narrow."""
        minima = super().landmarks()
        if self.df > 1 or self.landscape.rank == len(self.landscape.model.names):
            return minima
        (low, high), scale = self.restriction.ranges[0], self.scale[0]
        if not 0 < scale < np.inf:
            return minima
        ends = (np.array([low, high]) - self.centre) / scale
        first, last = np.arcsinh(np.clip(ends, -_REACH, _REACH))
        grid = self.centre + scale * np.sinh(np.linspace(first, last, _GRID))
        grid = np.clip(grid, low, high)
        heights = self.concentrate(grid[:, None])[1]
        around = np.maximum(heights[:-2], heights[2:])
        inner = heights[1:-1]
        peaks = np.flatnonzero((inner > around * (1 + _PROMINENCE)) & np.isfinite(inner))
        if not len(peaks):
            return minima
        left, right = grid[peaks], grid[peaks + 2]
        for _ in range(_ZOOMS):
            trials = np.linspace(left, right, _TRIALS + 2, axis=1)
            heights = self.concentrate(trials[:, 1:-1].reshape(-1, 1), near=True)[1]
            top = heights.reshape(-1, _TRIALS).argmax(axis=1)
            left, right = (trials[np.arange(len(peaks)), top + side] for side in (0, 2))
        return np.vstack([minima, (left + right)[:, None] / 2])
