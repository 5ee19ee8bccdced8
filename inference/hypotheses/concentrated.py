"""The continuously updated criterion with the nuisance parameters concentrated out."""

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from reparam.errors import AssumptionError, ReparamWarning
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.estimation.liml import Liml
from reparam.inference.estimation.newton import Solutions
from reparam.inference.estimation.region import Region
from reparam.inference.estimation.search import leaders
from reparam.inference.hypotheses.restriction import Restriction
from reparam.inference.hypotheses.tester import Tester

_SCREENED = 3  # scattered points from which each restricted search also starts


class ConcentratedTester(Tester):
    """A test built on the least criterion under the null. A missed minimum would over-reject."""

    def __init__(self, landscape: Landscape, restriction: Restriction) -> None:
        self.landscape, self.restriction = landscape, restriction
        best = landscape.best[None]
        self.centre, slopes = (part[0] for part in restriction.functions(best))
        labels = ", ".join(restriction.labels)
        if not np.isfinite(self.centre).all():
            raise AssumptionError(f"{labels} is undefined at the estimate.")
        if len(restriction) > 1 and not self._independent():
            raise AssumptionError(f"The restrictions {labels} repeat each other. Leave one out.")
        self.candidates = np.zeros((0, best.shape[1]))
        self._solved: Solutions | None = None
        if not landscape.objective.smooth:
            self.resolution = 1e-2
        self._liml = None
        if landscape.linear is not None and restriction.functions.linear:
            self._liml = Liml(*landscape.linear, slopes)
            self._at_origin = restriction.functions(landscape.moments.origin[None])[0][0]

    @cached_property
    def scale(self) -> np.ndarray:  # type: ignore[override]
        """A rough standard error of each function."""
        best = self.landscape.optima[:1]
        slopes = self.restriction.functions(best.x)[1][0]
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diag(slopes @ self.landscape.covariance(best)[0] @ slopes.T))

    def _independent(self) -> bool:
        slopes = np.nan_to_num(self.restriction.functions(self.landscape.moments.nearby)[1])
        slopes = slopes * self.landscape.objective.space.width
        unit = slopes / (np.linalg.norm(slopes, axis=2, keepdims=True) + 1e-300)
        return bool(np.linalg.matrix_rank(unit, 1e-10).max() == len(self.restriction))

    def landmarks(self) -> np.ndarray:
        """r at each local minimum."""
        return self.restriction.functions(self.landscape.optima.x)[0]

    def null_region(self, values: np.ndarray) -> Region:
        """For each of `values`, the parameters that give it."""
        whole = self.landscape.objective.region(len(values))
        return replace(whole, equalities=self.restriction.functions, target=values)

    def concentrate(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The minimizer under each null, and AR there: infinite if no parameters meet the null."""
        landscape, origin = self.landscape, self.landscape.moments.origin
        x, least = np.tile(origin, (len(values), 1)), np.full(len(values), np.inf)
        if self._liml is not None:
            moves, distance = self._liml(values - self._at_origin)
            x = origin + moves
            attained = np.isfinite(x).all(axis=1) & np.isfinite(distance)
            attained[attained] = landscape.model._space.contains(x[attained])
            least[attained] = distance[attained] / 2
        if (left := np.isinf(least)).any():
            with np.errstate(all="ignore"):
                found = self._search(values[left], ceiling, near)
            x[left], least[left] = found.x, found.value
        return x, 2 * landscape.nobs * least

    def _search(self, values: np.ndarray, ceiling: float, near: bool) -> Solutions:
        landscape, count = self.landscape, len(values)
        starts = [
            self._predicted(landscape.optima[np.tile(np.arange(self._rivals), count)], values)
        ]
        if near and self._solved is not None:
            starts.append(self._predicted(self._neighbours(self._solved, values), values))
        elif self._liml is None or not self._liml.convex or landscape.model.constraints:
            starts.append(self._screened(values))
        x = np.concatenate(starts, axis=1)
        query = np.arange(count).repeat(x.shape[1])
        x, region = x.reshape(len(query), -1), self.null_region(values[query])
        if len(self.restriction) < x.shape[1]:
            found = landscape.descend(region, x, np.full(len(x), ceiling / (2 * landscape.nobs)))
        else:  # the null leaves nothing to choose
            x, inside = region.retract(x, region.width + 0 * x, 30)
            value = np.where(inside, landscape.values(x), np.inf)
            found = Solutions(x, value, np.zeros((*x.shape, x.shape[1])), inside, query)
        found = replace(leaders(replace(found, owner=query), 1), owner=np.zeros(count, dtype=int))
        if (~found.converged & (2 * landscape.nobs * found.value < min(ceiling, 30))).any():
            warnings.warn(
                "A search over the nuisance parameters stopped before it converged, so the "
                "statistic may be too large. Finite bounds may help.",
                ReparamWarning,
                stacklevel=2,
            )
        if len(self.restriction) == 1 and len((met := found[np.isfinite(found.value)]).x):
            self._solved = met if self._solved is None else (met + self._solved)[:512]
        return found

    @cached_property
    def _rivals(self) -> int:
        """How many of the minima are worth following."""
        values = self.landscape.optima.value
        return int(min(4, (2 * self.landscape.nobs * (values - values[0]) < 50).sum()))

    def _predicted(self, minima: Solutions, values: np.ndarray) -> np.ndarray:
        """Starts [nulls, starts, parameters]: `minima` moved as their quadratic models advise."""
        level, slopes = (
            np.nan_to_num(a, posinf=0, neginf=0) for a in self.restriction.functions(minima.x)
        )
        carried = self.landscape.covariance(minima) @ slopes.mT
        variance = slopes @ carried
        variance += (1e-12 * variance + 1e-200) * np.eye(level.shape[1])
        gaps = values.repeat(len(level) // len(values), axis=0) - level
        moves = np.nan_to_num((carried @ np.linalg.solve(variance, gaps[:, :, None]))[..., 0])
        return np.asarray((minima.x + moves).reshape(len(values), -1, moves.shape[1]))

    def _neighbours(self, solved: Solutions, values: np.ndarray) -> Solutions:
        """For each null, the nearest restricted minimum that is known on either side."""
        gaps = values - self.restriction.functions(solved.x)[0].T
        sides = [np.where(sign * gaps >= 0, np.abs(gaps), np.inf).argmin(1) for sign in (1, -1)]
        return solved[np.column_stack(sides).ravel()]

    def _screened(self, values: np.ndarray) -> np.ndarray:
        """Starts [nulls, starts, parameters]: the best of many points, each put on the null."""
        points = np.vstack([self.landscape.scattered, self.candidates])
        region = self.null_region(values.repeat(len(points), axis=0))
        if len(self.restriction) == points.shape[1] and self.restriction.functions.linear:
            return np.zeros((len(values), 0, points.shape[1]))
        x = np.tile(points, (len(values), 1))
        x, inside = region.retract(x, region.width + 0 * x, 12)
        heights = np.full(len(x), np.inf)
        heights[inside] = self.landscape.values(x[inside])
        order = np.argsort(heights.reshape(len(values), -1), axis=1)[:, :_SCREENED]
        return np.asarray(x[order + len(points) * np.arange(len(values))[:, None]])
