"""Null hypotheses r(theta) = v as equations that a search can follow, and the points on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reparam.criterion.functions import Functions, region_of
from reparam.criterion.scaling import Scaling
from reparam.model.base import Model
from reparam.numerics.bracketing import bisect
from reparam.numerics.region import Region

_TRIES = 6  # points from which each null is approached
_HALVINGS = 30  # of a segment on which an equation changes sign
_CLOUD = 40  # points of each sort that are spread over the parameter space
_CLOUD_IF_AVERAGED = 6  # since each point then costs a pass over the sample


@dataclass(frozen=True, eq=False)
class Equations:
    """top(theta) = v bottom(theta), which says top / bottom = v and has no pole.

    Attributes:
        bottom: None if every denominator is one.
        coordinates: If each function is just one parameter, their positions.
    """

    model: Model
    scaling: Scaling
    top: Functions
    bottom: Functions | None = None
    coordinates: list[int] | None = None

    @property
    def involved(self) -> list[int]:
        """The positions of the parameters that the equations hold."""
        return sorted({*self.top.involved, *(self.bottom.involved if self.bottom else ())})

    @property
    def fixes_everything(self) -> bool:
        """Whether a null is a single point."""
        return len(self.coordinates or ()) == len(self.model.names)

    @cached_property
    def tied(self) -> np.ndarray:
        """For each parameter, whether a curved null ties it to others."""
        count = self.top.count
        curved = len(self.involved) > count and not self.region(np.zeros((0, count))).linear
        return np.isin(np.arange(len(self.model.names)), self.involved) & curved

    def gaps_of(
        self, x: np.ndarray, source: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """top - v bottom [lanes, equations] and its derivatives, at x[source[i]] for values[i]."""
        level, slopes = (part[source] for part in self.top(x))
        if self.bottom is None:
            return level - values, slopes
        below, rates = (part[source] for part in self.bottom(x))
        with np.errstate(all="ignore"):
            return level - values * below, slopes - values[:, :, None] * rates

    def at(self, x: np.ndarray) -> np.ndarray:
        """r [points, equations]."""
        with np.errstate(all="ignore"):
            return self.top(x)[0] / (1 if self.bottom is None else self.bottom(x)[0])

    def region(self, values: np.ndarray) -> Region:
        """For each of `values`, the parameters that give it."""
        whole = region_of(self.model, len(values), self.scaling.space)
        if self.coordinates is None:
            return replace(whole, equalities=self.top, target=values, denominators=self.bottom)
        # A value outside the bounds leaves a box whose ends have crossed, which holds no point.
        low, high, held = whole.low, whole.high, self.coordinates
        low[:, held] = np.maximum(low[:, held], values)
        high[:, held] = np.minimum(high[:, held], values)
        return whole

    @cached_property
    def cloud(self) -> np.ndarray:
        """Points all over the parameter space: near the estimate, in the corners, and far out."""
        space, rng = self.scaling.space, np.random.default_rng(0)
        count = _CLOUD_IF_AVERAGED if self.top.averaged else _CLOUD
        corners = space.sample(rng, count, corners=True)
        far = space.stretched(space.sample(rng, count), 10 ** rng.uniform(0, 4, corners.shape))
        far = np.where(np.isinf(space.high - space.low), far, corners[::-1])
        plain = self.model.space.sample(rng, count, corners=True)
        points = np.vstack([space.middle, corners, self.scaling.starts[:count], plain, far])
        return np.asarray(points[space.contains(points)])

    @cached_property
    def _on_cloud(self) -> tuple[np.ndarray, np.ndarray]:
        level = self.top(self.cloud)[0]
        return level, np.ones_like(level) if self.bottom is None else self.bottom(self.cloud)[0]

    @cached_property
    def has_pole(self) -> np.ndarray:
        """For each function, whether its denominator changes sign inside the parameter space."""
        below = self._on_cloud[1]
        return np.asarray((below > 0).any(axis=0) & (below < 0).any(axis=0))

    def points_on(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points that meet the nulls `values`, and the number of the null that each one meets.

        Where one equation changes sign between two points of the cloud, a root lies between them.
        Otherwise Newton's method starts from the points that come closest.
        """
        level, below = self._on_cloud
        with np.errstate(all="ignore"):
            gaps = level - values[:, None] * below  # [nulls, cloud, equations]
            sizes = np.median(np.nan_to_num(np.abs(gaps)), axis=1, keepdims=True) + 1e-300
            misses = np.nan_to_num(np.abs(gaps / sizes).sum(axis=2), nan=np.inf)
        nearest = np.argsort(misses, axis=1)[:, :_TRIES]
        null, x = np.arange(len(values)).repeat(nearest.shape[1]), self.cloud[nearest.ravel()]
        if values.shape[1] == 1:
            x = self._bracketed(x, values[null], gaps[null, :, 0], misses[null], nearest.ravel())
        region = self.region(values[null])
        with np.errstate(all="ignore"):
            x, met = region.retract(x, region.width + np.abs(x), 60)
        return x[met], null[met]

    def _bracketed(
        self,
        x: np.ndarray,
        values: np.ndarray,
        gaps: np.ndarray,
        misses: np.ndarray,
        place: np.ndarray,
    ) -> np.ndarray:
        """Each x, which is cloud[place], moved toward a point with a gap of the other sign."""
        sign = np.sign(gaps[np.arange(len(x)), place])
        opposite = np.sign(gaps) == -sign[:, None]
        paired = opposite.any(axis=1) & (not self.top.linear or self.bottom is not None)
        if not paired.any():
            return x
        far = self.cloud[np.where(opposite, misses, np.inf).argmin(axis=1)[paired]]

        def same_sign(points: np.ndarray) -> np.ndarray:
            gap = self.gaps_of(points, np.arange(len(points)), values[paired])[0]
            return np.asarray(np.sign(gap) == sign[paired, None])

        x[paired] = bisect(same_sign, x[paired], far, _HALVINGS)[0]
        return x
