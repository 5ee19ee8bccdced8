"""The level set of a model's continuously updated criterion: Forneron's step 2.i."""

from functools import cached_property

import numpy as np

from reparam.errors import AssumptionError, ConvergenceError
from reparam.inference.diagnostics.descent import Distance, fill_level_set
from reparam.inference.diagnostics.sampler import LevelSet, sample_level_set
from reparam.inference.diagnostics.search import Array
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.moments import cue
from reparam.text.progress import progress

_REACH = 20  # an infinite range is cut at this many times a parameter's size from the minima
_PATIENCE = 150_000  # evaluations in which a sampler must come down to the set
_LEAST_N = np.exp(np.exp(1))
DRAWS_PER_PARAMETER = 40  # the least with which a slope is fitted to a level set
_ROUNDING = 1e-12  # by which a constraint may be broken
_AT_THE_END = 0.05  # a draw within this share of the box from one of its faces has reached it


def default_bandwidth(nobs: float) -> float:
    """kappa_n. Below 16 observations log log n is under one, and is taken as one."""
    return float(np.sqrt(2 * np.log(np.log(max(nobs, _LEAST_N))) / nobs))


def default_cutoff(nobs: float) -> float:
    """lambda_n, which a singular value must exceed to count as identified."""
    return float(np.sqrt(2 * np.log(max(nobs, _LEAST_N)) / nobs))


class Surface:
    """g'V^-1 g over the parameters in `columns`, on a finite box.

    Those are all but the solved controls, which are concentrated out. An infinite range is cut
    at `reach` [parameters] from the minimum.
    """

    def __init__(self, landscape: Landscape, reach: Array | None = None) -> None:
        landscape.check_clusters()
        self.landscape, model = landscape, landscape.model
        space, optima = model.space, landscape.optima
        self.columns = [j for j in range(len(space.low)) if j not in landscape.solved]
        solved = [space.symbols[j] for j in landscape.solved]
        self._constraints = [i for i, slack in enumerate(space.slacks) if not slack.has(*solved)]
        best = optima.x[0]
        if reach is None:
            reach = _REACH * (np.abs(best) + landscape.errors + 1)
        self._box = (
            np.where(np.isinf(space.low), best - reach, space.low),
            np.where(np.isinf(space.high), best + reach, space.high),
        )
        self.low, self.high = (end[self.columns] for end in self._box)
        self._known = np.clip(optima.x[:, self.columns], self.low, self.high)

    def complete(self, points: Array) -> Array:
        """Whole points, from their `columns`."""
        moments = self.landscape.moments
        theta = np.tile(moments.origin, (len(points), 1))
        theta[:, self.columns] = points
        return moments.concentrated(theta)

    def __call__(self, points: Array) -> Array:
        """Infinite where a constraint is broken, unless it holds a solved control."""
        with np.errstate(all="ignore"):
            theta = self.complete(points)
        slack = self.landscape.model.space.slack(theta)[:, self._constraints]
        allowed = (slack >= -_ROUNDING).all(axis=1)
        values = np.full(len(points), np.inf)
        values[allowed] = 2 * cue.criterion(self.landscape.moments, theta[allowed])
        return values

    def sample(self, bandwidth: float, draws: int, seed: int, method: str = "auto") -> LevelSet:
        """Points of the set within `bandwidth` squared of the minimum; uniform, unless they come
        by "descent", to which "auto" turns if a sampler cannot reach the set."""
        if method == "descent":
            return self._by_descent(bandwidth, draws, seed)
        cheap = self.landscape.moments.cheap
        may_descend = method == "auto" and self.landscape.objective.smooth
        try:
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
                    cheap=cheap,
                    patience=_PATIENCE if may_descend and not cheap else np.inf,
                )
        except ConvergenceError:
            if not may_descend:
                raise
        return self._by_descent(bandwidth, draws, seed)

    @cached_property
    def distance(self) -> Distance:
        """Half the AR statistic over all the parameters, with V held at the estimate."""
        landscape, moments = self.landscape, self.landscape.moments
        root = moments.whitening(moments.levels(landscape.best[None])[1])[0] * landscape.nobs**0.5
        criterion = landscape.objective.criterion
        if criterion.has_moments and not moments.cheap and not landscape.solved:
            # The means alone are quicker than `levels`, which finds their variance too.
            return Distance.of_moments(
                criterion, moments.sample, lambda means: means @ moments.turn.T @ root.T, *self._box
            )
        return Distance(
            landscape.model, lambda theta, _: moments.levels(theta)[0] @ root.T, *self._box
        )

    def _by_descent(self, bandwidth: float, draws: int, seed: int) -> LevelSet:
        if not self.landscape.objective.smooth:
            raise AssumptionError('method="descent" needs smooth moments.')
        n, known = self.landscape.nobs, np.clip(self.landscape.optima.x, *self._box)
        with progress(None, "level set") as bar:

            def statistic(theta: Array) -> Array:
                bar.update()
                return n * self(theta[:, self.columns])

            rng = np.random.default_rng(seed)
            theta, values = fill_level_set(
                self.distance, statistic, known, n * bandwidth**2, draws, rng
            )
        points, least = theta[:, self.columns], float(values.min() / n)
        return LevelSet(
            points=points,
            values=values / n,
            minimum=least,
            best=points[values.argmin()],
            level=least + bandwidth**2,
            method="descent",
            evaluations=0,
            draws=len(points),
            effective=len(np.unique(points, axis=0)),
            low=self.low,
            high=self.high,
        )

    def cut_off(self, level_set: LevelSet) -> list[int]:
        """The parameters in which the set reaches the end of the box but not of their range."""
        space, margin = self.landscape.model.space, _AT_THE_END * (self.high - self.low)
        below = level_set.points.min(axis=0) < self.low + margin
        above = level_set.points.max(axis=0) > self.high - margin
        cut = below & np.isinf(space.low[self.columns]) | above & np.isinf(space.high[self.columns])
        return [self.columns[j] for j in np.flatnonzero(cut)]
