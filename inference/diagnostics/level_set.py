"""The level set of a model's continuously updated criterion: Forneron's step 2.i."""

from collections.abc import Callable, Sequence

import numpy as np

from reparam.inference.diagnostics.sampler import LevelSet, sample_level_set
from reparam.inference.diagnostics.search import Array
from reparam.inference.estimation import cue
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.estimation.polynomial import PolynomialMoments
from reparam.inference.output.progress import progress

_REACH = 20  # an infinite range is cut at this many times a parameter's size from the minima
_LEAST_N = np.exp(np.exp(1))


def default_bandwidth(nobs: float) -> float:
    """kappa_n. Below 16 observations log log n is under one, and is taken as one."""
    return float(np.sqrt(2 * np.log(np.log(max(nobs, _LEAST_N))) / nobs))


def default_cutoff(nobs: float) -> float:
    """lambda_n, which a singular value must exceed to count as identified."""
    return float(np.sqrt(2 * np.log(max(nobs, _LEAST_N)) / nobs))


class Surface:
    """g'V^-1 g over the parameters in `columns`, on a finite box.

    `complete` takes their values to whole points; by default they are all the parameters.
    """

    def __init__(
        self,
        landscape: Landscape,
        columns: Sequence[int] | None = None,
        complete: Callable[[Array], Array] | None = None,
    ) -> None:
        self.landscape, self.complete = landscape, complete or (lambda points: points)
        space, optima = landscape.model._space, landscape.optima
        self.columns = list(range(len(space.low)) if columns is None else columns)
        best = optima.x[0]
        errors = np.sqrt(np.diag(landscape.covariance(optima[:1])[0]))
        reach = _REACH * (np.abs(best) + errors + 1)
        self.low = np.where(np.isinf(space.low), best - reach, space.low)[self.columns]
        self.high = np.where(np.isinf(space.high), best + reach, space.high)[self.columns]
        self._known = np.clip(optima.x[:, self.columns], self.low, self.high)

    def __call__(self, points: Array) -> Array:
        """Infinite where a constraint is broken."""
        with np.errstate(all="ignore"):
            theta = self.complete(points)
        allowed = (self.landscape.model._space.slack(theta) >= -1e-12).all(axis=1)
        values = np.full(len(points), np.inf)
        values[allowed] = 2 * cue.criterion(self.landscape.moments, theta[allowed])
        return values

    def sample(self, bandwidth: float, draws: int, seed: int, method: str = "auto") -> LevelSet:
        """Uniform draws on the set within `bandwidth` squared of the minimum."""
        with progress(None, "level set") as bar:
            return sample_level_set(
                self,
                self.low,
                self.high,
                width=bandwidth**2,
                draws=draws,
                seed=seed,
                known=self._known,
                method=method,
                progress=bar.update,
                cheap=isinstance(self.landscape.moments, PolynomialMoments),
            )

    def cut_off(self, level_set: LevelSet) -> list[int]:
        """The parameters in which the set reaches the end of the box but not of their range."""
        space, margin = self.landscape.model._space, 0.05 * (self.high - self.low)
        below = level_set.points.min(axis=0) < self.low + margin
        above = level_set.points.max(axis=0) > self.high - margin
        cut = below & np.isinf(space.low[self.columns]) | above & np.isinf(space.high[self.columns])
        return [self.columns[j] for j in np.flatnonzero(cut)]
