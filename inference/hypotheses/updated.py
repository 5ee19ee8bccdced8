"""The QLR statistic of the continuously updated criterion."""

import numpy as np

from reparam.inference.calibration.units import in_blocks
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.hypotheses.concentrated import ConcentratedTester
from reparam.inference.moments import cue
from reparam.inference.moments.anchor import anchors
from reparam.inference.restrictions.restriction import Restriction


def updated_landscape(analysis: Analysis) -> Landscape:
    """The criterion to calibrate. A robust variance is uncentred, and sums over the units."""
    if analysis.settings.classical or not analysis.criterion.has_rows:
        return analysis.landscape
    sample = in_blocks(analysis.design.sample, len(analysis.estimate.root))
    [anchor] = anchors(analysis.objective, analysis.found.best)
    moments = cue.moments_of(analysis.model, sample, anchor, classical=False, centred=False)
    return Landscape(moments, analysis.found, classical=False)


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
