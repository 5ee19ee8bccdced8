"""The QLR statistics of many draws, from the planes, corrected by searches of the surface."""

from collections.abc import Callable

import numpy as np

from reparam.inference.calibration.cloud import Cloud
from reparam.inference.calibration.planes import Nearest
from reparam.inference.calibration.surface import Distance, Surface
from reparam.numerics.newton import minimize

#: theta [points, parameters] -> the derivatives of the null's equations
Tested = Callable[[np.ndarray], np.ndarray]

# Tuned choices. Errors are in the square root of QLR, which is about a t statistic.
_FIRST_SEARCHES, _MOST_SEARCHES = 24, 160
_BAND = 1.5  # of the planes' typical error, within which a draw may be on either side of the aim
_CONTENDING = 3.0  # a second start is searched if its plane is within this much of the best
_STEPS, _TOLERANCE = 12, 5e-3  # of one round of a search
_ROUNDS, _SETTLED = 4, 0.05  # a search that still gains this much in its last round has failed
_SCALED = 64  # draws whose scales stand for the rest, where the scale hardly varies


class Ratios:
    """QLR for each row of `noise`. A draw whose search fails has an infinite one."""

    def __init__(
        self, surface: Surface, whole: Cloud, null: Cloud, noise: np.ndarray, tested: Tested
    ) -> None:
        self._surface, self._noise, self._tested = surface, noise, tested
        self._clouds = whole, null
        self._nearest = free, held = whole.nearest(noise), null.nearest(noise)
        gains = held.distances[:, 0] - free.distances[:, 0]
        some = np.arange(_SCALED if surface.wild is None else len(noise))
        scales = self._scales(free.theta[some, 0], some)
        self.rough = _root(gains / (np.median(scales) if surface.wild is None else scales))
        self._searched = np.full(len(noise), np.nan)
        self._priority = np.random.default_rng(0).random(len(noise))

    @property
    def failures(self) -> int:
        """The number of draws so far whose search failed."""
        return int(np.isinf(self._searched).sum())

    def near(self, aim: Callable[[np.ndarray], float]) -> np.ndarray:
        """QLR for every draw, most accurate around the value that `aim` reads from their roots.

        Some draws are searched, and each of the others gets the correction of the searched draw
        whose rough value is closest to its own. The worse the planes, the more are searched.
        """
        rough = self.rough
        if not self._surface.smooth:
            return rough**2
        # The first searches are spread evenly over the values up to the aim, and a little beyond.
        crowding = np.exp(-(np.minimum(rough, min(aim(rough), 3)) ** 2) / 2)
        chosen = np.argsort(self._priority * crowding)[:_FIRST_SEARCHES]
        roots = self._corrected(chosen)
        errors = roots[chosen] - rough[chosen]
        band = _BAND * np.std(np.clip(errors, -3, 3)) + 1e-9
        gaps = np.abs(
            rough + np.median(errors[np.isfinite(errors)] if self._any else 0) - aim(roots)
        )
        count = min(int((gaps < band).sum()), _MOST_SEARCHES - _FIRST_SEARCHES)
        more = np.argsort(self._priority * (1 + (gaps / band) ** 4))[:count]
        return self._corrected(np.union1d(chosen, more)) ** 2

    @property
    def _any(self) -> bool:
        return bool(np.isfinite(self._searched).any())

    def _corrected(self, chosen: np.ndarray) -> np.ndarray:
        if len(new := chosen[np.isnan(self._searched[chosen])]):
            self._searched[new] = self._search(new)
        rough, known = self.rough, chosen[np.isfinite(self._searched[chosen])]
        roots = np.full(len(rough), np.inf)
        if len(known):
            known = known[np.argsort(rough[known])]
            closest = known[np.searchsorted((rough[known[1:]] + rough[known[:-1]]) / 2, rough)]
            roots = np.maximum(rough + self._searched[closest] - rough[closest], 0)
        roots[chosen] = self._searched[chosen]
        return roots

    def _search(self, draws: np.ndarray) -> np.ndarray:
        """The root of QLR for these draws, from both minima on the surface itself."""
        theta, free, settled = self._minima(self._clouds[0], self._nearest[0], draws)
        held = self._minima(self._clouds[1], self._nearest[1], draws)[1]
        # A restricted search that stops short only makes QLR too large.
        found = settled & np.isfinite(free) & np.isfinite(held)
        return np.where(found, _root((held - free) / self._scales(theta, draws)), np.inf)

    def _minima(
        self, cloud: Cloud, nearest: Nearest, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each draw the best point, its squared distance, and whether its search settled."""
        distances, theta = nearest.distances[draws], nearest.theta[draws]
        values, settled = np.full(distances.shape, np.inf), np.ones(distances.shape, dtype=bool)
        live = distances <= distances[:, :1] + _CONTENDING
        objective = Distance(self._surface, self._noise)
        for turn in range(_ROUNDS):
            owner = draws[np.nonzero(live)[0]]
            region = cloud.planes.region[np.zeros(len(owner), dtype=int)]
            found = minimize(
                objective, region, theta[live], owner, iterations=_STEPS, tolerance=_TOLERANCE
            )
            settled[live] = found.converged | (values[live] - 2 * found.value < _SETTLED)
            theta[live], values[live] = found.x, 2 * found.value
            lost = np.isinf(values).all(axis=1) & (turn == 0)
            theta[lost, 0] = self._surface.origin  # where the planes led, the model is undefined
            live = ~settled & (values == values.min(axis=1, keepdims=True)) & np.isfinite(values)
            live[lost, 0] = True
            if not live.any():
                break
        best = np.arange(len(draws)), values.argmin(axis=1)
        return theta[best], values[best], settled[best]

    def _scales(self, theta: np.ndarray, draws: np.ndarray) -> np.ndarray:
        scales = self._surface.scales(theta, self._noise[draws], self._tested(theta))
        return np.where(np.isfinite(scales) & (scales > 1e-12), scales, 1.0)


def _root(ratios: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.clip(np.nan_to_num(ratios), 0, 1e12)))
