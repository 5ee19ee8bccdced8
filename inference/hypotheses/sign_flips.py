"""AR, K and CLR with critical values from random signs on the units' moments.

Ours, with no proof; see methods.md, "What is ours". The variance is uncentred, so signs leave it
as it is. Kleibergen's D, and with it CLR's rank statistic, is held at its value in the sample. Each
statistic is then a direct function of the redrawn mean of the moments.
"""

from abc import abstractmethod

import numpy as np
from scipy import special

from reparam.inference.hypotheses.anderson_rubin import AndersonRubin
from reparam.inference.hypotheses.clr import ConditionalLikelihoodRatio, combine
from reparam.inference.hypotheses.concentrated import ConcentratedTester
from reparam.inference.hypotheses.kleibergen import Kleibergen
from reparam.inference.hypotheses.signs import SignDraws
from reparam.inference.moments.by_row import turned_rows

# An uncentred statistic cannot exceed the number of units, so its quantiles lie below the
# chi-squared ones. A search for a set needs limits on them, as shares of the chi-squared value.
# The lower one is imposed. It binds only where a few units carry nearly all the variance.
_LOWEST, _HIGHEST = 0.5, 1.25
_TIE = 1e-6  # a draw within this share of the statistic counts as reaching it


class SignFlips(ConcentratedTester):
    """What the three tests share. Their landscape is uncentred, and `calibrate` completes them."""

    def calibrate(self, signs: SignDraws) -> None:
        """Take the critical values from these draws."""
        self._signs, self.rule = signs, "calibrated"
        self.margin *= _HIGHEST / _LOWEST
        self._fits: dict[bytes, tuple[np.ndarray, float]] = {}

    @abstractmethod
    def redrawn(self, theta: np.ndarray, white: np.ndarray) -> np.ndarray:
        """The statistic [draws] at the restricted fit theta, if sqrt(n) W g were `white`."""

    def concentrate(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False, floor: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The minimizer under each null, and AR there. They are remembered for the draws."""
        theta, least = self._without_search(values)
        if (left := np.isinf(least)).any():
            theta[left], least[left] = super().concentrate(values[left], ceiling, near, floor)
        for value, point, height in zip(values, theta, least, strict=True):
            self._fits[value.tobytes()] = point, height
        return theta, least

    def _without_search(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same where a linear null fixes all but the solved controls; elsewhere AR is infinite.

        The criterion is quadratic in those controls, so only their bounds call for a search.
        """
        landscape, functions = self.landscape, self.restriction.functions
        theta = np.tile(landscape.moments.origin, (len(values), 1))
        fixed = np.setdiff1d(np.arange(theta.shape[1]), landscape.solved)
        at_origin, slopes = (part[0] for part in functions(landscape.moments.origin[None]))
        square = functions.linear and len(fixed) == len(self.restriction)
        if not (square and len(values) and np.linalg.det(slopes[:, fixed])):
            return theta, np.full(len(values), np.inf)
        theta[:, fixed] += np.linalg.solve(slopes[:, fixed], (values - at_origin).T).T
        with np.errstate(all="ignore"):
            theta = landscape.moments.concentrated(theta)
        return theta, 2 * landscape.nobs * landscape.values(theta)

    def _fit(self, value: np.ndarray) -> tuple[np.ndarray, float]:
        if value.tobytes() not in self._fits:
            self.concentrate(value[None])
        return self._fits[value.tobytes()]

    def _law(self, value: np.ndarray) -> np.ndarray | None:
        """The draws of the statistic, largest first; None if this null has no restricted fit."""
        (theta, least), moments = self._fit(value), self.landscape.moments
        if not np.isfinite(least):
            return None
        with np.errstate(all="ignore"):
            whitening = moments.whitening(moments.levels(theta[None])[1])[0]
            draws = self.redrawn(theta, self._signs(turned_rows(moments, theta) @ whitening.T))
        # A draw that is undefined counts against rejecting.
        return np.sort(np.nan_to_num(draws * (1 + _TIE), nan=self._out_of_reach(value)))[::-1]

    def _out_of_reach(self, value: np.ndarray) -> float:
        """A number above the statistic, and above every sum of the units with other signs."""
        return max(self._signs.units, self._fit(value)[1]) * (1 + _TIE)

    def _place(self, level: float) -> int:
        """The most draws that may reach a statistic that rejects; -1 if none can reject."""
        return int((1 - level) * (len(self._signs) + 1) + _TIE) - 1

    def floor(self, level: float) -> float:
        """A number that no critical value is below."""
        return _LOWEST * super().floor(level)

    def critical(self, value: np.ndarray, level: float) -> float:
        """The quantile of the draws, among which the sample counts as one."""
        if (law := self._law(value)) is None:
            return super().floor(level)
        place = self._place(level)
        return max(
            float(law[place]) if place >= 0 else self._out_of_reach(value), self.floor(level)
        )

    def simulation_error(self, value: np.ndarray, level: float) -> float:
        """Half the gap between the draws a binomial standard error either side of the quantile."""
        place = self._place(level)
        if self._signs.exhaustive or place < 0 or (law := self._law(value)) is None:
            return 0.0
        step = np.sqrt(len(law) * level * (1 - level))
        above, below = np.interp([place - step, place + step], np.arange(len(law)), law)
        return float(above - below) / 2

    def pvalue(self, value: np.ndarray, statistic: float) -> float:
        """The share of the draws that reach the statistic, with the sample among them."""
        if not np.isfinite(statistic) or (law := self._law(value)) is None:
            return self.standard_pvalue(statistic)
        share = (1 + np.count_nonzero(law >= statistic)) / (len(law) + 1)
        return float(max(share, special.chdtrc(self.df, statistic / _LOWEST)))


class CalibratedAndersonRubin(SignFlips, AndersonRubin):
    """AR* is the square of the part of a draw that the strong nuisance directions cannot absorb."""

    def redrawn(self, theta: np.ndarray, white: np.ndarray) -> np.ndarray:
        """AR* [draws]."""
        absorbed = white @ self.strong_span(theta)
        return np.asarray(np.square(white).sum(axis=1) - np.square(absorbed).sum(axis=1))


class CalibratedKleibergen(SignFlips, Kleibergen):
    """K* is the square of the part of a draw that lies along the tested part of D."""

    def redrawn(self, theta: np.ndarray, white: np.ndarray) -> np.ndarray:
        """K* [draws]."""
        return self.split(theta[None]).parts(white)[0]


class CalibratedLikelihoodRatio(SignFlips, ConditionalLikelihoodRatio):
    """CLR* combines K* and J* with the sample's own rank statistic."""

    def redrawn(self, theta: np.ndarray, white: np.ndarray) -> np.ndarray:
        """CLR* [draws]."""
        split = self.split(theta[None])
        return combine(*split.parts(white), self.rank_statistic(theta[None], split))
