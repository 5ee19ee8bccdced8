"""Robust critical values. Each plugs in zeta, imposes the null, and is the standard one or more."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from reparam.inference.limit.draws import BATCHES
from reparam.inference.limit.law import Draws
from reparam.inference.limit.scan import Scan, quantile
from reparam.inference.limit.setting import Null

KAPPA = 1.5
_D = 1.0  # standard errors of beta past the worst b, up to which Delta 1 corrects the size
_REFERENCE = 0.95  # the level at which the search is refined, so that all levels share its points
_RESOLVED = 16  # the fewest draws in a tail that is simulated
_SIZES = np.array([0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.035, 0.025, 0.01, 0.005, 0.002, 0.001])

#: The critical value for each draw of the data
Rule = Callable[[Draws], np.ndarray]


class LeastFavorable:
    """Andrews and Cheng's (5.28): the largest quantile over (b, pi0)."""

    detailed = False

    def __init__(self, null: Null, standard: Callable[[float], float], *, signed: bool) -> None:
        self.standard = standard
        self._known: dict[tuple[float, int], list[Rule]] = {}
        null = replace(null, law=replace(null.law, detailed=self.detailed))
        self.scan = Scan(null, standard(_REFERENCE), signed=signed)
        self.scan.climb(
            lambda draws: quantile(draws.statistic, _REFERENCE), 1.02 * standard(_REFERENCE)
        )

    def deciding(self, level: float) -> np.ndarray:
        """The points that need all the draws."""
        return self.scan.leading(quantile(self.scan.screened.statistic, level))

    def rule(self, draws: Draws, points: np.ndarray, level: float) -> Rule:
        """The rule that `draws` at `points` lead to."""
        worst = self.worst(draws, level)
        return lambda data: np.full(data.strength.shape, worst)

    def worst(self, draws: Draws, level: float) -> float:
        """The least-favorable value over the points of `draws`."""
        return max(self.standard(level), float(quantile(draws.statistic, level).max()))

    def __call__(self, data: Draws, level: float) -> np.ndarray:
        """The critical value for each of `data`."""
        return self._values(data, level, 1)[0]

    def by_batch(self, data: Draws, level: float) -> np.ndarray:
        """The critical values that each batch of draws would give alone."""
        return self._values(data, level, BATCHES)

    def _values(self, data: Draws, level: float, parts: int) -> np.ndarray:
        """Simulated at the usual levels. Between and beyond them, the excess over the standard
        value is interpolated, so that the critical value rises smoothly with the level."""
        sizes = _SIZES[min(_RESOLVED / self.scan.law.draws, 0.05) <= _SIZES]
        place = round(np.interp(-np.log(1 - level), -np.log(sizes), np.arange(len(sizes))), 9)
        ratio: Any = 1.0
        for i in {int(np.floor(place)), int(np.ceil(place))}:
            standard = self.standard(1 - sizes[i])
            values = np.array([rule(data) for rule in self._rules(1 - sizes[i], parts)])
            least = standard if parts == 1 else standard / 2
            ratio = ratio * (np.maximum(values, least) / standard) ** (1 - abs(place - i))
        standard = self.standard(level)
        return np.asarray(standard + abs(standard) * (ratio - 1))

    def _rules(self, level: float, parts: int) -> list[Rule]:
        if (level, parts) not in self._known:
            points = self.deciding(level)
            draws = self.scan.full(points)
            batches = (draws.map(lambda a, i=i: np.split(a, parts, -1)[i]) for i in range(parts))
            self._known[level, parts] = [self.rule(batch, points, level) for batch in batches]
        return self._known[level, parts]


class Type1(LeastFavorable):
    """Han and McCloskey's section 6.1: the standard value once A_n exceeds sqrt(log n)."""

    def rule(self, draws: Draws, points: np.ndarray, level: float) -> Rule:
        """The rule that `draws` at `points` lead to."""
        kappa = np.sqrt(np.log(self.scan.law.rotation.experiment.nobs))
        worst = self.worst(draws, level)
        return lambda data: np.where(data.strength > kappa, self.standard(level), worst)


def transition(strength: np.ndarray) -> np.ndarray:
    """s(A - kappa), kept a hair inside (0, 1)."""
    return np.exp(-2 * np.clip(strength - KAPPA, 1e-9, 100))


class Type2(LeastFavorable):
    """Andrews and Cheng's (5.30) to (5.32): a smooth passage from c_B to c_S.

    A draw is rejected exactly when a size correction is below some function of that draw, so each
    correction is a quantile. Where the worst b lies far beyond kappa, s(A - kappa) is tiny there
    and Delta 1 runs into the thousands. So the curve is cut off at a ceiling, which is the same
    as a larger kappa, and Delta 2 is found for the curve as cut.
    """

    def __init__(self, null: Null, standard: Callable[[float], float], *, signed: bool) -> None:
        super().__init__(null, standard, signed=signed)
        curve = self._curve(self.scan.screened, np.arange(len(self.scan.points)), _REFERENCE)
        worthwhile = 1.02 * standard(_REFERENCE)
        self.scan.climb(lambda draws: self._needed_small(draws, *curve, _REFERENCE), worthwhile)

    def _needed_big(self, draws: Draws, points: np.ndarray, level: float) -> np.ndarray:
        """c_LF + Delta 1(h) on H_1, whose edge is soft so that the result is continuous."""
        scan, standard = self.scan, self.standard(level)
        weight = transition(draws.strength)
        needed = quantile((draws.statistic - standard * (1 - weight)) / weight, level)
        heights = quantile(scan.screened.statistic[: scan.on_ladder], level)
        shares = np.exp(60 * (heights - heights.max()) / (np.abs(heights).max() + 1e-9))
        peak = np.expm1(shares @ np.log1p(scan.radius[: scan.on_ladder]) / shares.sum())
        fade = np.exp(-3 * np.maximum(scan.radius[points] - peak - _D, 0))
        return np.where(points < scan.on_ladder, needed * fade, -np.inf)

    def _curve(self, draws: Draws, points: np.ndarray, level: float) -> tuple[float, float]:
        """c_B, and the ceiling: c_LF plus half its excess over the standard value."""
        worst = self.worst(draws, level)
        big = max(worst, float(self._needed_big(draws, points, level).max()))
        return big, min(big, worst + (worst - self.standard(level)) / 2)

    def _needed_small(self, draws: Draws, big: float, ceiling: float, level: float) -> np.ndarray:
        """The standard value plus Delta 2(h)."""
        weight = transition(draws.strength)
        needed = (draws.statistic - big * weight) / (1 - weight)
        return quantile(np.where(draws.statistic > ceiling, draws.statistic, needed), level)

    def deciding(self, level: float) -> np.ndarray:
        """The points that need all the draws."""
        scan, everywhere = self.scan, np.arange(len(self.scan.points))
        points = super().deciding(level)
        if self.worst(scan.full(points), level) > 1.02 * self.standard(level):
            needed = self._needed_big(scan.screened, everywhere, level)
            points = np.union1d(points, scan.leading(needed))
            needed = self._needed_small(
                scan.screened, *self._curve(scan.full(points), points, level), level
            )
            points = np.union1d(points, scan.leading(needed))
        return points

    def rule(self, draws: Draws, points: np.ndarray, level: float) -> Rule:
        """The rule that `draws` at `points` lead to."""
        big, ceiling = self._curve(draws, points, level)
        small = max(self._needed_small(draws, big, ceiling, level).max(), self.standard(level))
        return lambda data: np.minimum(small + (big - small) * transition(data.strength), ceiling)


class Bonferroni(LeastFavorable):
    """Han and McCloskey's section 6.2 with a = 0.5, on their second set: one for b alone.

    The law is symmetric in b, and for a vector the directions are too many to list. So a point is
    in the set when its length is, in the metric of the estimate's variance. The nearest point
    always counts. The adjustment is simulated for this same rule.
    """

    detailed = True
    joint = False
    _MOST_POINTS = 48

    @cached_property
    def _points(self) -> np.ndarray:
        """The highest point on each rung of the ladder, and an even choice of the others."""
        scan = self.scan
        order = np.argsort(-quantile(scan.screened.statistic, _REFERENCE))
        rungs = np.round(np.log1p(scan.radius[order]) / 0.15)
        highest = order[np.unique(rungs, return_index=True)[1]]
        count = max(self._MOST_POINTS - len(highest), 0)
        return np.union1d(highest, np.linspace(0, len(order) - 1, count).astype(int))

    def deciding(self, level: float) -> np.ndarray:
        """The points that need all the draws."""
        return self._points

    def _members(self, data: Draws) -> np.ndarray:
        """Whether each point is in the set that each draw gives [points, ...]."""
        law, points = self.scan.law, self.scan.points[self._points]
        b, q = law.b(points), law.q
        size = len(data.estimate) if self.joint else q
        estimate = np.moveaxis(data.estimate, 0, -1)
        variance = np.moveaxis(data.variance, (0, 1), (-2, -1))[..., :size, :size]
        variance = variance * (1 + 1e-10 * np.eye(size))
        of_b = np.linalg.inv(variance[..., :q, :q])
        length = np.sqrt(
            np.einsum("...i,...ij,...j->...", estimate[..., :q], of_b, estimate[..., :q])
        )
        lengths = np.sqrt(
            np.abs(np.tensordot(b[:, :, None] * b[:, None], of_b, ([1, 2], [-2, -1])))
        )
        distance = (lengths - length) ** 2
        if self.joint:
            gap = (1 - lengths / (length + 1e-150))[..., None] * estimate[..., :q]
            pi = law.table.pi[points.node].reshape(len(b), *[1] * length.ndim, -1)
            gap = np.concatenate([gap, estimate[..., q:] - pi], axis=-1)
            distance = np.einsum("k...i,...ij,k...j->k...", gap, np.linalg.inv(variance), gap)
        return np.asarray(distance <= np.maximum(special.chdtri(size, 0.5), distance.min(axis=0)))

    def _largest(self, members: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        order = np.argsort(-quantiles)
        return np.asarray(quantiles[order][members[order].argmax(axis=0)])

    @cached_property
    def _simulated_members(self) -> np.ndarray:
        draws = self.scan.full(self._points)
        each = (draws.map(lambda a, k=k: a[..., k, :]) for k in range(len(self._points)))
        return np.stack([self._members(one) for one in each], axis=1)

    def rule(self, draws: Draws, points: np.ndarray, level: float) -> Rule:
        """The rule that `draws` at `points` lead to."""
        quantiles, members = quantile(draws.statistic, level), self._simulated_members
        if draws.statistic.shape != members.shape[1:]:
            members = self._members(draws)
        adjustment = quantile(draws.statistic - self._largest(members, quantiles), level).max()
        return lambda data: self._largest(self._members(data), quantiles) + adjustment


class JointBonferroni(Bonferroni):
    """On their first set: a Wald set for (b, pi0)."""

    joint = True


RULES: dict[str, type[LeastFavorable]] = {
    "type2": Type2,
    "type1": Type1,
    "least-favorable": LeastFavorable,
    "bonferroni": Bonferroni,
    "bonferroni-joint": JointBonferroni,
}
