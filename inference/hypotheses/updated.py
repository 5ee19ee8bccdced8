"""The QLR statistic of the continuously updated criterion."""

import numpy as np

from reparam.inference.estimation.landscape import Landscape
from reparam.inference.hypotheses.concentrated import ConcentratedTester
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
        theta, least = self.concentrate(values, self.least + ceiling, near)
        for value, point, height in zip(values, theta, least, strict=True):
            self.fits[value.tobytes()] = point if np.isfinite(height) else None
        return np.asarray(np.maximum(least - self.least, 0))
