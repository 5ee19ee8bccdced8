"""The continuously updated criterion with the nuisance parameters concentrated out."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from reparam.errors import AssumptionError
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.estimation.restricted import RestrictedSearch
from reparam.inference.hypotheses.tester import BOWL_MARGIN, Tester
from reparam.inference.moments.liml import Liml
from reparam.inference.restrictions.restriction import Restriction
from reparam.numerics.region import Region


class ConcentratedTester(Tester):
    """A test built on the least criterion under the null. A missed minimum would over-reject.

    `met_lopsided` says whether a null was rejected because the moments are lopsided under it.
    """

    met_lopsided = False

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
        """r at each local minimum, and a few of that minimum's standard errors to each side."""
        optima = self.landscape.optima[:4]
        level, slopes = self.restriction.functions(optima.x)
        with np.errstate(all="ignore"):
            variance = slopes @ self.landscape.covariance(optima) @ slopes.mT
            errors = 3 * np.sqrt(np.diagonal(variance, axis1=1, axis2=2))
        return np.vstack([level, (level - errors)[1:], (level + errors)[1:]])

    def null_region(self, values: np.ndarray) -> Region:
        """For each of `values`, the parameters that give it."""
        return self.restriction.equations.region(values)

    @cached_property
    def _search(self) -> RestrictedSearch:
        landscape, optima = self.landscape, self.landscape.optima
        scattered = np.vstack([landscape.scattered, self.candidates])
        convex = self._liml is not None and self._liml.convex and not landscape.model.constraints
        equations = self.restriction.equations
        return RestrictedSearch(
            landscape.objective, optima, optima[:0], equations, scattered, wary=not convex
        )

    def remembering(self) -> AbstractContextManager[None]:
        """Within this, the restricted minimum for one null is a start for its neighbours."""
        return self._search.remembering() if self._liml is None else super().remembering()

    def concentrate(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False, floor: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The minimizer under each null, and AR there, as `statistics` has it.

        An AR under `floor` decides the test, and is not searched for any harder.
        """
        landscape, origin = self.landscape, self.landscape.moments.origin
        x, least = np.tile(origin, (len(values), 1)), np.full(len(values), np.inf)
        if self._liml is not None:
            moves, distance = self._liml(values - self._at_origin)
            x = origin + moves
            attained = np.isfinite(x).all(axis=1) & np.isfinite(distance)
            attained[attained] = landscape.model.space.contains(x[attained])
            least[attained] = distance[attained] / 2
        if (left := np.isinf(least)).any():
            unit = np.full(left.sum(), 1 / (2 * landscape.nobs))
            found = self._search(values[left], floor * unit, ceiling * unit, near)
            if (lost := np.isinf(found.value)).any():
                lopsided = landscape.moments.is_lopsided(found.x[lost])
                overflows = self._overflows(found.x[lost], values[left][lost])
                found.converged[lost] = lopsided | ~overflows
                self.met_lopsided |= bool(lopsided.any())
            found.value[self.restriction.only_at_pole(found.x, values[left])] = np.inf
            x[left], least[left] = found.x, np.where(found.converged, found.value, np.nan)
        return x, 2 * landscape.nobs * least

    def extremes(self, heights: np.ndarray) -> np.ndarray | None:
        """The points at which the function is least and greatest, with AR at these two `heights`.

        None unless the criterion is a plain bowl.
        """
        landscape = self.landscape
        rises = heights / (2 * landscape.nobs) - landscape.optima.value[0]
        return landscape.bowl.ends(self.restriction.functions, rises, max(self.margin, BOWL_MARGIN))

    def _overflows(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether the criterion is not finite at x only because some rows are too large.

        That rejects nothing, since the statistic divides the moments by their own size.
        """
        programs, sample = self.landscape.objective.programs, self.landscape.moments.sample
        overflows = self.restriction.possible(values)
        for i in np.flatnonzero(overflows):
            rows = programs.rows(x[i], sample)[0]
            finite = np.isfinite(rows).all(axis=0)
            overflows[i] = finite.all() or finite.any() and np.isinf(rows).any()
        return overflows
