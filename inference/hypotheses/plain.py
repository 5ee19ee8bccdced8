"""Wald, t and QLR tests on the fit's own criterion, with the chi-squared critical value."""

from contextlib import AbstractContextManager

import numpy as np

from reparam.inference.hypotheses.statistics import QuasiLikelihoodRatio, Wald
from reparam.inference.hypotheses.tester import BOWL_MARGIN, Tester

_ROUGH_RESOLUTION = 1e-2  # a criterion that is not smooth has no sharper edges to find
_PROFILE_LANDMARKS = 6  # about this many points of the profile are tried as null values


class PlainTester(Tester):
    """The test of one `statistic`. Subclasses give it other critical values."""

    def __init__(self, statistic: Wald) -> None:
        self.statistic, self.analysis = statistic, statistic.analysis
        self.restriction, self.df = statistic.restriction, len(statistic.restriction)
        self.centre, self.scale = statistic.centre, statistic.errors
        self.searches = isinstance(statistic, QuasiLikelihoodRatio)
        if not self.analysis.criterion.smooth:
            self.resolution = _ROUGH_RESOLUTION

    def statistics(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """At each of `values` [nulls, functions]. One above `ceiling` may be overstated."""
        return self.statistic(values, ceiling, near)

    def remembering(self) -> AbstractContextManager[None]:
        """Within this, the restricted fit for one null is a start for its neighbours."""
        if isinstance(self.statistic, QuasiLikelihoodRatio):
            return self.statistic.search.remembering()
        return super().remembering()

    def ends(self, critical: np.ndarray) -> np.ndarray | None:
        """Those of QLR, where the criterion is a plain bowl."""
        if isinstance(self.statistic, QuasiLikelihoodRatio):
            return self.statistic.ends(critical, max(self.margin, BOWL_MARGIN))
        return None

    def landmarks(self) -> np.ndarray:
        """r at the other minima and along the profile."""
        found = self.analysis.found
        points = found.optima + found.profile[:: max(1, len(found.profile.x) // _PROFILE_LANDMARKS)]
        return self.restriction.functions(points.x[np.isfinite(points.value)])[0]

    def bounds_met(self, values: np.ndarray) -> tuple[str, ...]:
        """The parameters that a bound holds back under these nulls, which are remembered."""
        if not isinstance(self.statistic, QuasiLikelihoodRatio) or not len(values):
            return ()
        model, theta = self.analysis.model, self.statistic.search.nearest(values)
        held = ((theta == model.space.low) | (theta == model.space.high)).any(axis=0)
        return tuple(model.names[j] for j in np.flatnonzero(held))


class PlainRatio(PlainTester):
    """The QLR test of a regression or a likelihood.

    Attributes:
        minima: The unrestricted ones [points, parameters], and `heights` the statistic at each.
        fits: The restricted fit of each null so far; None if no parameters meet it.
    """

    def __init__(self, ratio: QuasiLikelihoodRatio) -> None:
        super().__init__(ratio)
        optima, unit = self.analysis.found.optima, ratio.scales(self.centre[None])[0]
        self.minima, self.fits = optima.x, ratio.fits
        self.heights = 2 * self.analysis.nobs * np.maximum(optima.value - self.analysis.value, 0)
        self.heights /= unit
        self._unit = unit / (2 * self.analysis.nobs)

    def is_bowl(self, critical: float) -> bool:
        """Whether the criterion is a plain bowl for as far as this critical value needs."""
        return self.analysis.bowl.holds(max(self.margin, BOWL_MARGIN) * critical * self._unit)
