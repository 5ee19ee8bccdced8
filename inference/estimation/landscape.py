"""The centred, continuously updated criterion of a fitted sample, and its minima.

Whatever criterion gave the estimate, this one underlies the level set and the AR, K and CLR tests.
"""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from reparam.errors import ConvergenceError, DataError
from reparam.inference.estimation import nonsmooth
from reparam.inference.estimation.bowl import Bowl
from reparam.inference.estimation.minima import curvature_roots
from reparam.inference.estimation.search import Found
from reparam.inference.moments import cue, liml
from reparam.inference.moments.controls import Control, find_controls
from reparam.inference.moments.moments import Moments
from reparam.inference.moments.solved import SolvedMoments
from reparam.numerics.newton import Solutions, minimize
from reparam.numerics.region import Region

_SCATTERED = 48  # points kept of the fit's valleys, and as many of its starts
_DESCENTS = 3  # from the best of those points, besides the fit's own minima
_TOLERANCE = 1e-7  # statistical units, far below the digits to which a statistic is shown
_SAME = 0.1  # standard errors within which two minima are one


class Landscape:
    """The criterion is half the AR statistic over n. `found` holds what the fit explored.

    Attributes:
        rank: Of the moments' variance, at all but special points.
        solved: The positions of the controls that are solved from their own moments.
        linear: The homoskedastic linear equation whose minima have a closed form, or None.
    """

    def __init__(self, moments: Moments, found: Found, classical: bool) -> None:
        self.moments, self._found = moments, found
        self.model, self.nobs = moments.model, moments.sample.nobs
        self.solved = moments.solved
        variance = moments.levels(moments.nearby)[1]
        self.rank = int(moments.rank(variance).max())
        whitening = moments.whitening(variance[:1])
        self.objective = cue.UpdatedObjective([moments], whitening @ moments.turn)
        self._solving: dict[tuple[Control, ...], Landscape] = {}
        self.linear = None
        if classical and self.rank:
            self.linear = liml.residual_form(moments, whitening[0])

    def check_clusters(self) -> None:
        """Refuse too few clusters. Solved controls need one between them, and not one each."""
        clusters, count = self.moments.sample.noise.clusters, len(self.moments.sizes)
        if clusters is not None and clusters.max() <= self.rank - len(self.solved) < count:
            raise DataError(
                f"{clusters.max() + 1} clusters are too few to estimate the variance of "
                f"{count} moments or scores."
            )

    @cached_property
    def controls(self) -> list[Control]:
        """The coefficients that have a moment of their own."""
        return find_controls(self.model, self.moments.sample)

    def solving(self, tested: Collection[int]) -> "Landscape":
        """With the controls solved from their own moments, but for those at `tested` positions.

        This landscape itself if there are none, or if their solution lies at infinity.
        """
        controls = tuple(control for control in self.controls if control.position not in tested)
        if self.solved or not controls:
            return self
        if controls not in self._solving:
            moments = SolvedMoments(self.moments, controls)
            if not moments.solvable:
                return self
            self._solving[controls] = Landscape(moments, self._found, classical=False)
        return self._solving[controls]

    def for_test(self, tested: Collection[int]) -> "Landscape":
        """With the untested controls solved, if any could inflate a robust variance.

        A control can do that through a few rows. An intercept moves all rows alike.
        """
        varying = (c for c in self.controls if c.position not in tested and not c.intercept)
        return self.solving(tested) if any(varying) else self

    def values(self, theta: np.ndarray) -> np.ndarray:
        """The criterion; infinite outside the parameter space."""
        inside = self.model.space.contains(theta)
        values = np.full(len(theta), np.inf)
        values[inside] = cue.criterion(self.moments, theta[inside])
        return values

    def descend(
        self, region: Region, starts: np.ndarray, ceiling: np.ndarray | None = None, **options: Any
    ) -> Solutions:
        """The nearest minimum to each start. A lane may stop above its `ceiling`."""
        owner = np.zeros(len(starts), dtype=int)
        if not self.objective.smooth:
            return nonsmooth.descend(self.objective, region, starts, owner)
        return minimize(
            self.objective, region, starts, owner, tolerance=_TOLERANCE, ceiling=ceiling, **options
        )

    @cached_property
    def scattered(self) -> np.ndarray:
        """Points all over the parameter space, and along the valleys that the fit explored."""
        explored = self._found.optima + self._found.profile
        groups = (explored.x[np.isfinite(explored.value)], self.objective.scaling.starts)
        return np.vstack([group[:: -(-len(group) // _SCATTERED)] for group in groups])

    @cached_property
    def _liml(self) -> np.ndarray | None:
        """The minimum in closed form, if there is one and the bounds allow it."""
        if self.linear is None:
            return None
        free = liml.Liml(*self.linear, np.zeros((0, len(self.model.names))))
        x = self.moments.origin + free(np.zeros((1, 0)))[0][0]
        return x if np.isfinite(x).all() and self.model.space.contains(x) else None

    @cached_property
    def best(self) -> np.ndarray:
        """The continuously updated estimate."""
        if self.solved:  # this is the first of `optima`, and spares the search for the others
            nearest = self.descend(self.objective.region(1), self.moments.origin[None])
            if np.isfinite(nearest.value[0]):
                return np.asarray(nearest.x[0])
        return self.optima.x[0] if self._liml is None else self._liml

    @cached_property
    def optima(self) -> Solutions:
        """The local minima that were found, lowest first.

        With solved controls the one nearest the estimate comes first. Lower ones can lie very far
        off, where a few rows carry all the weight.
        """
        if self._liml is not None:
            x, owner = self._liml[None], np.zeros(1, dtype=int)
            value, _, hessian = self.objective.derivatives(x, owner)
            return Solutions(x, value, hessian, np.ones(1, dtype=bool), owner)
        others = self.scattered[np.argsort(self.values(self.scattered))[:_DESCENTS]]
        starts = np.unique(np.vstack([self._found.optima.x, others]), axis=0)
        found = self.descend(self.objective.region(len(starts)), starts, race=not self.solved)
        if not np.isfinite(found.value).any():
            raise ConvergenceError(
                "The variance of the moments is undefined at the estimate and at every other "
                "point that was tried. Narrow the bounds to where the model is smooth."
            )
        ahead = (starts == self.moments.origin).all(axis=1) & bool(self.solved)
        order = np.lexsort((found.value, ~ahead))
        found = found[order[np.isfinite(found.value[order])]]
        errors = np.sqrt(np.diagonal(self.covariance(found[:1])[0]))
        twins = (np.abs(found.x[:, None] - found.x) <= _SAME * errors).all(axis=2)
        return found[~np.tril(twins, -1).any(axis=1)]

    @cached_property
    def bowl(self) -> Bowl:
        """The criterion around the first of `optima`."""
        return Bowl(self.objective, self.optima, self.scattered, self.values(self.scattered))

    @cached_property
    def errors(self) -> np.ndarray:
        """Rough standard errors of the continuously updated estimate."""
        return np.sqrt(np.diag(self.covariance(self.optima[:1])[0]))

    def covariance(self, minima: Solutions) -> np.ndarray:
        """A rough covariance of theta around each of `minima`, always finite, to guide a search."""
        roots = curvature_roots(self.objective, minima)
        return np.asarray(roots @ roots.mT / self.nobs)
