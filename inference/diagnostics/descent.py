"""Points of a level set by Gauss-Newton descents to random targets.

A set that is thin and curved in a dozen dimensions rejects nearly every draw of a sampler. A
descent follows it. The points are spread but not uniform, which is enough for a sup-norm fit and
an enclosing ellipsoid, as those depend on the extent of the set alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reparam.criterion.base import Criterion
from reparam.criterion.functions import region_of
from reparam.criterion.objective import Objective
from reparam.data.sample import Sample
from reparam.errors import ConvergenceError
from reparam.inference.diagnostics.search import Array
from reparam.model.base import Model
from reparam.numerics.newton import Derivatives, Solutions, minimize

_STEP = 1e-8  # of a forward difference, as a share of each range
# The rest are tuned choices.
_LANES = 200  # descents in a round
_TOLERANCE = 2e-3  # of a descent, which only has to end inside the set
_GROWTH = 1.03  # of the extent in a round, below which the set counts as explored
_ROUNDS = 10  # times the number that would do if every descent ended in the set
_SCATTER = 300  # random points for each parameter, the best of which start the first descents
_FIRST_STEPS, _LATER_STEPS = 200, 20  # of those descents, and of ones that start inside the set
_JITTER = 0.1  # of an aim, as a share of its length, so that lanes with one start part ways


@dataclass(frozen=True, eq=False)
class Distance:
    """Half the squared length of `residuals`(points, lanes), in a finite box."""

    model: Model
    residuals: Callable[[Array, np.ndarray], Array]
    low: Array
    high: Array
    frame = None

    @classmethod
    def of_moments(
        cls,
        criterion: Criterion,
        sample: Sample,
        whiten: Callable[[Array], Array],
        low: Array,
        high: Array,
    ) -> "Distance":
        """With the mean moments [points, moments], passed through `whiten`, as the residuals."""
        plain = Objective(criterion, [sample])
        return cls(
            criterion.model, lambda theta, lane: whiten(plain.means(theta, 0 * lane)), low, high
        )

    def derivatives(self, theta: Array, owner: np.ndarray) -> Derivatives:
        """The criterion, its gradient and the Gauss-Newton matrix."""
        d, steps = theta.shape[1], _STEP * (self.high - self.low)
        points = theta[:, None] + np.vstack([np.zeros(d), np.diag(steps)])
        rows = self.residuals(points.reshape(-1, d), owner.repeat(d + 1))
        rows = rows.reshape(len(theta), d + 1, -1)
        rows[:, 1:] = (rows[:, 1:] - rows[:, :1]) / steps[:, None]
        gram = rows @ rows.mT
        return gram[:, 0, 0] / 2, gram[:, 0, 1:], gram[:, 1:, 1:]

    def unit(self, value: Array, owner: np.ndarray) -> Array:
        """The change in the criterion that one standard error causes."""
        return np.ones(len(owner))

    def descend(self, starts: Array, iterations: int, **equalities: Any) -> Solutions:
        """From each start. `equalities` are fields of a `Region`."""
        low, high = (np.tile(end, (len(starts), 1)) for end in (self.low, self.high))
        region = replace(
            region_of(self.model, len(starts), self.model.space), low=low, high=high, **equalities
        )
        lanes = np.arange(len(starts))
        return minimize(self, region, starts, lanes, iterations=iterations, tolerance=_TOLERANCE)

    def pulled(self, radius: float, toward: Array, rng: np.random.Generator) -> "Distance":
        """Each lane aims at residuals of length `radius`, in a random direction near `toward`,
        and weakly at a random point."""
        aims = toward + rng.normal(0, _JITTER * radius / toward.shape[1] ** 0.5, toward.shape)
        aims *= radius / np.linalg.norm(aims, axis=1, keepdims=True)
        places = rng.uniform(self.low, self.high, (_LANES, len(self.low)))

        def residuals(theta: Array, lane: np.ndarray) -> Array:
            pull = (theta - places[lane]) / (self.high - self.low)
            return np.hstack([self.residuals(theta, lane) - aims[lane], pull])

        return replace(self, residuals=residuals)


def fill_level_set(
    distance: Distance,
    statistic: Callable[[Array], Array],
    known: Array,
    width: float,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """`count` or more points whose `statistic` is within `width` of the least, and its values.

    `statistic` decides what is in the set. `distance`, on the same scale, only steers.
    """
    d = len(distance.low)
    scatter = rng.uniform(distance.low, distance.high, (_SCATTER * d, d))
    starts = np.vstack([known, scatter[np.argsort(statistic(scatter))[: 2 * d]]])
    points = np.vstack([known, distance.descend(starts, _FIRST_STEPS).x])
    values, moments = statistic(points), distance.residuals(known[:1], np.zeros(1, int)).shape[1]
    extent = np.zeros(d)
    for _ in range(_ROUNDS * math.ceil(count / _LANES)):
        kept = values <= values.min() + width
        inside = points[kept]
        before, extent = extent, np.ptp(inside, axis=0)
        if len(inside) >= count and (extent <= _GROWTH * before).all():
            return inside, values[kept]
        # Only d of the residuals' directions can be reached.
        radius = min(values.min() + width, 2 * width * max(moments / d, 1)) ** 0.5
        extremes = inside[np.append(inside.argmin(axis=0), inside.argmax(axis=0))]
        starts = np.vstack([rng.choice(pool, _LANES // 2) for pool in (inside, extremes)])
        outward = distance.residuals(starts, np.arange(_LANES))
        outward[::2] = 0
        found = distance.pulled(radius, outward, rng).descend(starts, _LATER_STEPS).x
        points, values = np.vstack([points, found]), np.append(values, statistic(found))
    raise ConvergenceError(
        f"Descents found {len(inside):,} points of the level set, but not its full extent. "
        "Try narrower bounds."
    )
