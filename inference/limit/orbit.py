"""Pi(zeta): the values of pi that the bounds allow at the estimated zeta, with beta at failure."""

from functools import cached_property, lru_cache

import numpy as np

from reparam.derivation.result import Reparameterization
from reparam.derivation.verify import round_trip_fails
from reparam.errors import AssumptionError

FULLY_ROBUST = 'Neither critical_value="calibrated" nor statistic="ar" assumes that.'
MOVING_MOMENTS = "pi still moves the sample's moments at the failure value of beta"
_SECTIONS = 15  # points tried at once on a segment, since a call costs more than a point does
_STRAY_SHARE = 0.02  # tuned: the round trip may fail at this share of points, as rounding makes it
_UNBOUNDED = 1e6  # a range of pi counts as infinite at this multiple of its typical size


class Orbit:
    """The non-identification curve, or surface, through the estimate."""

    def __init__(self, rep: Reparameterization, estimate: np.ndarray) -> None:
        self.rep, self.space = rep, rep.model.space
        self.beta = list(rep.model.failure)
        self.pi = rep.pi_positions or []
        self.base = self.space.pinned(estimate, rep.model.failure)
        self.estimated_beta = (estimate - self.base)[self.beta]  # less its failure value
        self._new = rep.chart.to_new.evaluate(self.base)
        self._check()

    def _check(self) -> None:
        names, space = self.rep.model.names, self.space
        for j in self.beta:
            if self.base[j] in (space.low[j], space.high[j]):
                raise AssumptionError(
                    f"The failure value of {names[j]} is on the edge of its range, where the limit "
                    f"theory does not hold. Widen its bounds to both sides. {FULLY_ROBUST}"
                )
        rep = self.rep
        if not rep.structure.is_lost_by_row:
            raise AssumptionError(
                f"The limit theory does not hold, because {MOVING_MOMENTS}. Put the first stage's "
                f"fitted value in place of the regressor. {FULLY_ROBUST}"
            )
        local = (
            not rep.regular and round_trip_fails(rep, _failure_points(rep)).mean() > _STRAY_SHARE
        )
        if local or not np.isfinite(self._new).all():
            raise AssumptionError(
                "No one set of coordinates (zeta, pi) covers these bounds, so the unidentified "
                f"set cannot be traced. Narrow the bounds until verify() passes. {FULLY_ROBUST}"
            )

    def points(self, pi: np.ndarray) -> np.ndarray:
        """theta [..., parameters] at pi [..., d_pi]; NaN where there is none."""
        new = np.broadcast_to(self._new, (*pi.shape[:-1], len(self._new))).copy()
        new[..., -len(self.pi) :] = pi
        return self.rep.chart.to_original.evaluate(new)

    def allows(self, pi: np.ndarray) -> np.ndarray:
        """Whether each pi is in Pi(zeta)."""
        return self.space.contains(self.points(pi))

    def slopes(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """d theta / d zeta and d theta / d pi."""
        dh = self.rep.chart.dh(theta)
        moves = np.isin(np.arange(dh.shape[-1]), self.rep.affected)  # the rest is rounding error
        return dh[..., len(self.beta) : -len(self.pi)], dh[..., -len(self.pi) :] * moves[:, None]

    def reach(self, start: np.ndarray, end: np.ndarray, rounds: int = 2) -> np.ndarray:
        """The last allowed point on the way from each allowed `start` to `end`."""
        end = np.clip(end, self.space.low[self.pi], self.space.high[self.pi])
        if not len(end) or not (blocked := ~self.allows(end)).any():
            return end
        near, far = start[blocked], end[blocked]
        shares = np.arange(_SECTIONS + 2)[:, None] / (_SECTIONS + 1)
        for _ in range(rounds):
            line = near[:, None] + shares * (far - near)[:, None]
            last = self.allows(line[:, 1:-1]).cumprod(axis=1).sum(axis=1)
            near, far = line[np.arange(len(line)), last], line[np.arange(len(line)), last + 1]
        end[blocked] = near
        return end

    @cached_property
    def outline(self) -> np.ndarray:
        """Allowed points [points, d_pi], among them the extremes of each coordinate."""
        p, centre = len(self.pi), self.base[self.pi]
        low, high, width = (a[self.pi] for a in (self.space.low, self.space.high, self.space.width))
        rng = np.random.default_rng(0)
        shares = np.linspace(0, 1, 33)[:, None] if p == 1 else rng.random((200 * p, p))
        rays = np.vstack([np.eye(p), rng.normal(size=(4 * (p - 1), p))])
        powers = np.arange(-6, 0.1 if np.isfinite(high - low).all() else 8.1, 0.5)
        around = (10.0 ** powers[:, None, None] * np.vstack([rays, -rays])).reshape(-1, p) * width
        box = self.space.typical[0][self.pi] + width * shares
        cloud = np.clip(np.vstack([centre, centre + around, box]), low, high)
        cloud = cloud[self.allows(cloud)]
        self._check_cloud(cloud, width + np.abs(centre))
        widenings = 3 if p > 1 else 0  # the rays alone find both ends of a scalar pi
        for _ in range(widenings):
            size = np.ptp(cloud, axis=0) + 1e-6 * width
            more = np.clip(
                cloud.min(axis=0) + size * (2 * rng.random(shares.shape) - 0.5), low, high
            )
            cloud = np.vstack([cloud, more[self.allows(more)]])
        ends = cloud[np.concatenate([cloud.argmin(axis=0), cloud.argmax(axis=0)])]
        outward = np.vstack([-np.eye(p), np.eye(p)]) * (3 * np.ptp(cloud, axis=0) + 1e-6 * width)
        return np.vstack([cloud, self.reach(ends, ends + outward, 4)])

    def _check_cloud(self, cloud: np.ndarray, size: np.ndarray) -> None:
        names = self.rep.model.names
        if not len(cloud):
            raise AssumptionError(
                "At the estimated zeta, the constraints allow no point with beta at its failure "
                'value, so there is no limit experiment. Use critical_value="calibrated".'
            )
        unbounded = np.ptp(cloud, axis=0) > _UNBOUNDED * size
        if unbounded.any():
            k = unbounded.argmax()
            raise AssumptionError(
                f"The range of {names[self.pi[k]]} is unbounded, and robust Wald and QLR critical "
                f"values need a bounded Pi. Give it finite bounds. {FULLY_ROBUST}"
            )
        if not self.space.slacks:
            return
        for j in self.beta:
            hair = 1e-7 * self.space.width * (np.arange(len(names)) == j)
            theta = _failure_points(self.rep)
            if not all(self.space.contains(theta + side * hair).any() for side in (1, -1)):
                raise AssumptionError(
                    f"A constraint puts the failure value of {names[j]} on the edge of its range, "
                    f"where the limit theory does not hold. {FULLY_ROBUST}"
                )


@lru_cache(maxsize=32)
def _failure_points(rep: Reparameterization) -> np.ndarray:
    return rep.structure.points(100)
