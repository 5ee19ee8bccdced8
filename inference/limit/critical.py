"""Robust critical values. Each plugs in zeta, imposes the null, and is the standard one or more.

The published equations come first, as functions. The classes simulate their constants, and hold
our changes to them, which docs/methods.md lists under "What is ours". In the draws, `statistic`
and `strength` are [points, draws], and a point is one true value (b, pi0).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from reparam.inference.limit.draws import BATCHES
from reparam.inference.limit.law import Draws, breakdown
from reparam.inference.limit.scan import REFERENCE_LEVEL, Scan, quantile
from reparam.inference.limit.setting import Null

# The papers' choices.
KAPPA = 1.5  # the strength up to which the type 2 value is c_B
_DECAY = 2  # s(x) = exp(-2x)
_D = 1.0  # standard errors of beta past the worst b, up to which Delta 1 corrects the size
_BONFERRONI_A = 0.5  # one less the coverage of the set for b

# Our tuned choices, which no theory fixes. Each moves the default critical value. The size that
# results is checked in tests/inference/limit/test_critical.py and benchmarks/studies/size.py.
_CEILING_EXCESS = 0.5  # the ceiling lies above c_LF by this share of c_LF's excess over standard
_PEAK_SHARPNESS = 60  # a quantile 1/60 below the highest has 1/e of its say in where the peak is
_EDGE_DECAY = 3  # per standard error of beta, of a point's say in Delta 1 once it is outside H_1
_WORTHWHILE = 1.02  # a quantile within this multiple of the standard value is not looked into
_FEWEST_IN_TAIL = 16  # draws, for a size below 5% to be simulated and not extrapolated
_SIZES = np.array([0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.035, 0.025, 0.01, 0.005, 0.002, 0.001])

# A critical value above these is taken for a numerical failure. QLR is a chi-squared process times
# a ratio of variances. Wald's law can grow with the square of the range of pi, so it has more room.
_ABSURD_QLR, _ABSURD_WALD = 1e6, 1e12

# These only bound the work of the Bonferroni rules.
_MOST_POINTS = 48
_RUNG_WIDTH = 0.15  # in log(1 + radius)

#: The critical value for each draw of the data
Rule = Callable[[Draws], np.ndarray]


def least_favorable_value(statistic: np.ndarray, level: float, standard: float) -> float:
    """Andrews and Cheng's (5.28): c_LF, the largest quantile of `statistic` [points, draws]."""
    return float(quantile(statistic, level).max(initial=standard))


def type1_value(strength: np.ndarray, c_lf: float, standard: float, nobs: float) -> np.ndarray:
    """Han and McCloskey's section 6.1: c_LF, or the standard value if A_n exceeds sqrt(log n)."""
    return np.where(strength > np.sqrt(np.log(nobs)), standard, c_lf)


def type2_value(strength: np.ndarray, c_big: float, c_small: float) -> np.ndarray:
    """Andrews and Cheng's (5.30): c_S + (c_B - c_S) s(A_n - kappa), and c_B up to kappa."""
    return c_small + (c_big - c_small) * transition(strength)


def transition(strength: np.ndarray) -> np.ndarray:
    """s(A - kappa), kept a hair inside (0, 1) so that both s and 1 - s can be divided by."""
    return np.exp(-_DECAY * np.clip(strength - KAPPA, 1e-9, 100))


def big_to_accept(draws: Draws, c_small: float) -> np.ndarray:
    """(5.30) solved for c_B: the least that accepts each draw [points, draws].

    With the standard value as c_S, its quantile at a point h is c_LF + Delta 1(h).
    """
    weight = transition(draws.strength)
    return np.asarray((draws.statistic - c_small * (1 - weight)) / weight)


def small_to_accept(draws: Draws, c_big: float) -> np.ndarray:
    """(5.30) solved for c_S: the least that accepts each draw [points, draws].

    Its quantile at a point h is the standard value plus Delta 2(h).
    """
    weight = transition(draws.strength)
    return np.asarray((draws.statistic - c_big * weight) / (1 - weight))


@dataclass(frozen=True)
class CappedType2:
    """Ours: the type 2 value under a ceiling.

    Where the worst b lies far beyond kappa, s(A - kappa) is tiny there and Delta 1 runs into the
    thousands. Cutting the curve off is the same as taking a larger kappa.
    """

    c_big: float
    c_small: float
    ceiling: float

    def __call__(self, data: Draws) -> np.ndarray:
        """The critical value for each of `data`."""
        return np.minimum(type2_value(data.strength, self.c_big, self.c_small), self.ceiling)


def _soft_membership(radius: np.ndarray, ladder: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Ours: how far each `radius` counts as in H_1, whose b reach D past the worst one.

    The worst b is an average of the radii on the `ladder`, weighted toward the highest quantiles
    in `heights`. With that and a soft edge, the critical value is continuous in the data.
    """
    shares = np.exp(_PEAK_SHARPNESS * (heights - heights.max()) / (np.abs(heights).max() + 1e-9))
    peak = np.expm1(shares @ np.log1p(ladder) / shares.sum())
    return np.asarray(np.exp(-_EDGE_DECAY * np.maximum(radius - peak - _D, 0)))


class LeastFavorable:
    """The least-favorable value under one null. `standard` gives the usual one at a level."""

    detailed = False

    def __init__(self, null: Null, standard: Callable[[float], float], *, signed: bool) -> None:
        self.standard = standard
        self._known: dict[tuple[float, int], list[Rule]] = {}
        null = replace(null, law=replace(null.law, detailed=self.detailed))
        self.scan = Scan(null, standard(REFERENCE_LEVEL), signed=signed)
        self._worthwhile = _WORTHWHILE * standard(REFERENCE_LEVEL)
        self.scan.climb(lambda draws: quantile(draws.statistic, REFERENCE_LEVEL), self._worthwhile)

    def deciding(self, level: float) -> np.ndarray:
        """The points that need all the draws."""
        return self.scan.leading(quantile(self.scan.screened.statistic, level))

    def rule(self, draws: Draws, points: np.ndarray, level: float) -> Rule:
        """The rule that `draws` at `points` lead to."""
        worst = self.worst(draws, level)
        return lambda data: np.full(data.strength.shape, worst)

    def worst(self, draws: Draws, level: float) -> float:
        """The least-favorable value over the points of `draws`."""
        worst = least_favorable_value(draws.statistic, level, self.standard(level))
        self._check(worst)
        return worst

    def _check(self, values: np.ndarray | float) -> None:
        """Refuse critical values that are not numbers, or are too large to be believed."""
        largest = np.abs(values).max(initial=0)
        if not largest < (_ABSURD_QLR if self.scan.law.statistic == "qlr" else _ABSURD_WALD):
            raise breakdown(f"it gave a critical value of {largest:.3g}")

    def __call__(self, data: Draws, level: float) -> np.ndarray:
        """The critical value for each of `data`."""
        return self._values(data, level, 1)[0]

    def by_batch(self, data: Draws, level: float) -> np.ndarray:
        """The critical values that each batch of draws would give alone."""
        return self._values(data, level, BATCHES)

    def _values(self, data: Draws, level: float, parts: int) -> np.ndarray:
        """Simulated at the usual levels. Between and beyond them, the excess over the standard
        value is interpolated, so that the critical value rises smoothly with the level."""
        sizes = _SIZES[min(_FEWEST_IN_TAIL / self.scan.law.draws, 0.05) <= _SIZES]
        place = round(np.interp(-np.log(1 - level), -np.log(sizes), np.arange(len(sizes))), 9)
        ratio: np.ndarray | float = 1.0
        for i in {int(np.floor(place)), int(np.ceil(place))}:
            standard = self.standard(1 - sizes[i])
            values = np.array([rule(data) for rule in self._rules(1 - sizes[i], parts)])
            self._check(values)
            # One batch may fall below the standard value, or the spread would be understated.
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
    """The type 1 value under one null."""

    def rule(self, draws: Draws, points: np.ndarray, level: float) -> Rule:
        """The rule that `draws` at `points` lead to."""
        worst, nobs = self.worst(draws, level), self.scan.law.rotation.experiment.nobs
        return lambda data: type1_value(data.strength, worst, self.standard(level), nobs)


class Type2(LeastFavorable):
    """Andrews and Cheng's (5.30) to (5.32) under one null, with our ceiling and soft H_1.

    A draw is rejected exactly when a size correction is below some function of that draw, so each
    correction is a quantile. Delta 2 is found for the curve as cut by the ceiling.
    """

    def __init__(self, null: Null, standard: Callable[[float], float], *, signed: bool) -> None:
        super().__init__(null, standard, signed=signed)
        everywhere = np.arange(len(self.scan.points))
        big, ceiling = self._big_and_ceiling(self.scan.screened, everywhere, REFERENCE_LEVEL)
        self.scan.climb(
            lambda draws: self._needed_small(draws, big, ceiling, REFERENCE_LEVEL), self._worthwhile
        )

    def _needed_big(self, draws: Draws, points: np.ndarray, level: float) -> np.ndarray:
        """c_LF + Delta 1(h) [points]. Only the ladder counts, as the other points are random."""
        scan, ladder = self.scan, slice(self.scan.on_ladder)
        needed = quantile(big_to_accept(draws, self.standard(level)), level)
        heights = quantile(scan.screened.statistic[ladder], level)
        membership = _soft_membership(scan.radius[points], scan.radius[ladder], heights)
        return np.where(points < scan.on_ladder, needed * membership, -np.inf)

    def _big_and_ceiling(
        self, draws: Draws, points: np.ndarray, level: float
    ) -> tuple[float, float]:
        worst = self.worst(draws, level)
        big = max(worst, float(self._needed_big(draws, points, level).max()))
        return big, min(big, worst + _CEILING_EXCESS * (worst - self.standard(level)))

    def _needed_small(self, draws: Draws, big: float, ceiling: float, level: float) -> np.ndarray:
        """The standard value plus Delta 2(h) [points]. No c_S accepts a draw over the ceiling."""
        over = draws.statistic > ceiling
        return quantile(np.where(over, draws.statistic, small_to_accept(draws, big)), level)

    def deciding(self, level: float) -> np.ndarray:
        """The points that need all the draws."""
        scan, everywhere = self.scan, np.arange(len(self.scan.points))
        points = super().deciding(level)
        if self.worst(scan.full(points), level) > _WORTHWHILE * self.standard(level):
            needed = self._needed_big(scan.screened, everywhere, level)
            points = np.union1d(points, scan.leading(needed))
            big, ceiling = self._big_and_ceiling(scan.full(points), points, level)
            needed = self._needed_small(scan.screened, big, ceiling, level)
            points = np.union1d(points, scan.leading(needed))
        return points

    def rule(self, draws: Draws, points: np.ndarray, level: float) -> Rule:
        """The rule that `draws` at `points` lead to."""
        big, ceiling = self._big_and_ceiling(draws, points, level)
        small = max(self._needed_small(draws, big, ceiling, level).max(), self.standard(level))
        return CappedType2(big, small, ceiling)


class Bonferroni(LeastFavorable):
    """Han and McCloskey's section 6.2 with a = 0.5, on their second set: one for b alone.

    The law is symmetric in b, and for a vector the directions are too many to list. So a point is
    in the set when its length is, in the metric of the estimate's variance. The nearest point
    always counts. The adjustment is simulated for this same rule.
    """

    detailed = True
    joint = False

    @cached_property
    def _points(self) -> np.ndarray:
        """The highest point on each rung of the ladder, and an even choice of the others."""
        scan = self.scan
        order = np.argsort(-quantile(scan.screened.statistic, REFERENCE_LEVEL))
        rungs = np.round(np.log1p(scan.radius[order]) / _RUNG_WIDTH)
        highest = order[np.unique(rungs, return_index=True)[1]]
        count = max(_MOST_POINTS - len(highest), 0)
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
        edge = special.chdtri(size, _BONFERRONI_A)
        return np.asarray(distance <= np.maximum(edge, distance.min(axis=0)))

    def _largest(self, members: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """For each draw, the largest of `quantiles` [points] over the points in its set."""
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
