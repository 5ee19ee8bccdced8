"""The centred, continuously updated criterion of a fitted sample, and its minima.

Whatever criterion gave the estimate, this one underlies the level set and the AR, K and CLR tests.
"""

from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from reparam.errors import AssumptionError, ConvergenceError, DataError
from reparam.inference.estimation import cue, liml, nonsmooth
from reparam.inference.estimation.newton import Solutions, minimize
from reparam.inference.estimation.region import Region
from reparam.inference.estimation.search import curvature_roots, leaders

if TYPE_CHECKING:
    from reparam.inference.estimation.estimate import Estimate

_SCATTERED = 48
_KNOWN: "WeakKeyDictionary[Estimate, Landscape]" = WeakKeyDictionary()


def landscape_of(estimate: "Estimate") -> "Landscape":
    """The landscape of this estimate, built once."""
    if estimate not in _KNOWN:
        _KNOWN[estimate] = Landscape(estimate)
    return _KNOWN[estimate]


class Landscape:
    """The criterion is half the AR statistic over n.

    Attributes:
        rank: Of the moments' variance, at all but special points.
        weight: The inverse of that variance at the estimate.
        linear: The homoskedastic linear equation whose minima have a closed form, or None.
    """

    def __init__(self, estimate: "Estimate") -> None:
        if estimate.settings.covariance == "hessian":
            raise AssumptionError(
                'covariance="hessian" serves standard inference only. Fit with '
                'covariance="robust" or "classical".'
            )
        self.model, self.nobs, self._found = estimate.model, estimate.nobs, estimate.found
        sample, classical = estimate.objective.samples[0], estimate.settings.classical
        if sample.noise.hac is not None and sample.noise.hac.bandwidth is None:
            sample = estimate.design.sample
        self.moments = cue.moments_of(self.model, sample, estimate.theta, classical, centred=True)
        variance = self.moments.levels(self.moments.nearby)[1]
        self.rank = int(self.moments.rank(variance).max())
        clusters = sample.noise.clusters
        if clusters is not None and clusters.max() <= self.rank < variance.shape[1]:
            raise DataError(
                f"{clusters.max() + 1} clusters are too few to estimate the variance of "
                f"{variance.shape[1]} moments or scores."
            )
        whitening = self.moments.whitening(variance[:1])
        self.weight = whitening[0].T @ whitening[0]
        self.objective = cue.UpdatedObjective([self.moments], whitening, estimate.objective.scaling)
        self.linear = None
        if classical and self.rank:
            self.linear = liml.residual_form(self.moments, whitening[0])

    def values(self, theta: np.ndarray) -> np.ndarray:
        """The criterion; infinite outside the parameter space."""
        inside = self.model._space.contains(theta)
        values = np.full(len(theta), np.inf)
        values[inside] = cue.criterion(self.moments, theta[inside])
        return values

    def descend(
        self, region: Region, starts: np.ndarray, ceiling: np.ndarray | None = None
    ) -> Solutions:
        """The nearest minimum to each start. A lane may stop above its `ceiling`."""
        owner = np.zeros(len(starts), dtype=int)
        if not self.objective.smooth:
            return nonsmooth.descend(self.objective, region, starts, owner)
        return minimize(self.objective, region, starts, owner, tolerance=1e-7, ceiling=ceiling)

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
        return x if np.isfinite(x).all() and self.model._space.contains(x) else None

    @property
    def best(self) -> np.ndarray:
        """The continuously updated estimate."""
        return self.optima.x[0] if self._liml is None else self._liml

    @cached_property
    def optima(self) -> Solutions:
        """The local minima that were found, lowest first."""
        if self._liml is not None:
            x, owner = self._liml[None], np.zeros(1, dtype=int)
            value, _, hessian = self.objective.derivatives(x, owner)
            return Solutions(x, value, hessian, np.ones(1, dtype=bool), owner)
        others = self.scattered[np.argsort(self.values(self.scattered))[:3]]
        starts = np.unique(np.vstack([self._found.optima.x, others]), axis=0)
        found = self.descend(self.objective.region(len(starts)), starts)
        if not np.isfinite(found.value).any():
            raise ConvergenceError(
                "The variance of the moments is undefined at the estimate and at every other "
                "point that was tried. Narrow the bounds to where the model is smooth."
            )
        lowest = leaders(found, 1)
        errors = np.sqrt(np.diagonal(self.covariance(lowest)[0]))
        found = found[np.argsort(found.value)[: np.isfinite(found.value).sum()]]
        twins = (np.abs(found.x[:, None] - found.x) <= 0.1 * errors).all(axis=2)
        return found[~np.tril(twins, -1).any(axis=1)]

    def covariance(self, minima: Solutions) -> np.ndarray:
        """A rough covariance of theta around each of `minima`, always finite, to guide a search."""
        roots = curvature_roots(self.objective, minima)
        return np.asarray(roots @ roots.mT / self.nobs)
