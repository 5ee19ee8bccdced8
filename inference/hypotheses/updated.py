"""The QLR statistic of the continuously updated criterion."""

import numpy as np

from reparam.inference.estimation.landscape import Landscape
from reparam.inference.hypotheses.concentrated import ConcentratedTester
from reparam.inference.hypotheses.statistics import LEAST_CRITICAL
from reparam.inference.hypotheses.tester import BOWL_MARGIN
from reparam.inference.restrictions.restriction import Restriction


class UpdatedRatio(ConcentratedTester):
    """The least n g'V^-1 g under the null, less the least of all."""

    name, rule = "qlr", "standard"

    def __init__(self, landscape: Landscape, restriction: Restriction) -> None:
        super().__init__(landscape, restriction)
        self.df, optima = len(restriction), landscape.optima
        self.heights = 2 * landscape.nobs * optima.value
        self.least, self.minima = float(self.heights.min()), optima.x
        self.centre = restriction.functions(optima.x[[self.heights.argmin()]])[0][0]
        self.fits: dict[bytes, np.ndarray | None] = {}

    def statistics(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """At each of `values` [nulls, functions]. One above `ceiling` may be overstated."""
        floor = self.least + LEAST_CRITICAL
        theta, least = self.concentrate(values, self.least + ceiling, near, floor)
        for value, point, height in zip(values, theta, least, strict=True):
            self.fits[value.tobytes()] = point if np.isfinite(height) else None
        return np.asarray(np.maximum(least - self.least, 0))

    def ends(self, critical: np.ndarray) -> np.ndarray | None:
        """As `Tester.ends` has them, where the criterion is a plain bowl."""
        if (points := self.extremes(self.least + critical)) is None:
            return None
        values = self.restriction.functions(points)[0]
        self.fits.update(zip((value.tobytes() for value in values), points, strict=True))
        return np.asarray(values[:, 0])

    def is_bowl(self, critical: float) -> bool:
        """Whether the criterion is a plain bowl for as far as this critical value needs."""
        rise = critical / (2 * self.landscape.nobs)
        return self.landscape.bowl.holds(max(self.margin, BOWL_MARGIN) * rise)
