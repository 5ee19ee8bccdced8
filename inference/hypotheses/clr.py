"""The conditional likelihood ratio test, in Kleibergen's (2005) form for GMM.

    CLR = (K + J - rk + sqrt((K + J + rk)^2 - 4 J rk)) / 2

rk measures how far the Jacobian is from losing rank. Given rk, K and J are independent
chi-squared variables. With one endogenous regressor and homoskedasticity this is Moreira's test.
"""

import numpy as np
from scipy import optimize, special

from reparam.inference.estimation.landscape import Landscape
from reparam.inference.hypotheses.kleibergen import ScoreTester, Split
from reparam.inference.moments.moments import inverse_root
from reparam.inference.restrictions.restriction import Restriction

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_SINE, _COSINE = np.sin(np.pi / 4 * (_NODES + 1)), np.cos(np.pi / 4 * (_NODES + 1))


class ConditionalLikelihoodRatio(ScoreTester):
    """Close to K when identification is strong, and to AR when it is weak."""

    name, rule = "clr", "conditional"

    def __init__(self, landscape: Landscape, restriction: Restriction) -> None:
        super().__init__(landscape, restriction)
        self._spare = landscape.rank - len(landscape.model.names)
        # The ratio of the extreme critical values is greatest at the lowest level allowed.
        self.margin = float(
            special.chdtri(self.df + self._spare, 0.5) / special.chdtri(self.df, 0.5)
        )
        self._known: dict[bytes, tuple[float, float]] = {}

    def statistics(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """At each of `values` [nulls, functions]."""
        if len(values) == 1 and (key := values[0].tobytes()) in self._known:
            return np.array(self._known[key][:1])
        theta, statistics = self.concentrate(values, near=near)
        ranks = np.zeros(len(values))
        if (met := np.isfinite(statistics)).any():
            split = self.split(theta[met])
            ranks[met] = self.rank_statistic(theta[met], split)
            statistics[met] = self.trusted(combine(split.score, split.rest, ranks[met]), split)
        for value, statistic, rank in zip(values, statistics, ranks, strict=True):
            self._known[value.tobytes()] = (statistic, rank)
        return statistics

    def rank_statistic(self, theta: np.ndarray, split: Split) -> np.ndarray:
        """The Wald statistic of D's weakest tested direction, with D's variance given g."""
        if not self._spare:  # J is zero, so CLR is K whatever the rank
            return np.zeros(len(theta))
        at, count, q = split.at, len(theta), self.df
        columns, triangle = np.linalg.qr(at.jacobian @ split.directions)
        least = np.abs(np.diagonal(triangle, axis1=1, axis2=2)).min(axis=1)
        flat = least < self.landscape.moments.rounding
        triangle[flat] = np.eye(q)
        joint = self.landscape.moments.joint_variance(
            theta, split.directions @ np.linalg.inv(triangle)
        )
        flat |= ~np.isfinite(joint).all(axis=(1, 2, 3, 4))  # rk = 0 makes CLR the AR test
        joint[flat] = 0
        whitening, outside = at.whitening[:, None, None], split.outside[:, None, None]
        blocks = whitening @ joint.transpose(0, 1, 3, 2, 4) @ whitening.mT
        blocks = outside @ blocks @ outside  # the nuisance parameters use up the rest of g
        given = blocks[:, 1:, 1:] - blocks[:, 1:, :1] @ blocks[:, :1, 1:]
        sizes, vectors = np.linalg.eigh(np.trace(given, axis1=3, axis2=4))
        weakest, size = vectors[:, :, -1], np.maximum(sizes[:, -1], 1e-30)
        variance = np.einsum("la,lb,labij->lij", weakest, weakest, given) / size[:, None, None]
        white = inverse_root(variance) @ columns @ weakest.reshape(count, q, 1)
        return np.where(flat, 0, self.landscape.nobs * np.square(white).sum(axis=(1, 2)) / size)

    def _rank(self, value: np.ndarray) -> float:
        if value.tobytes() not in self._known:
            self.statistics(value[None])
        return self._known[value.tobytes()][1]

    def critical(self, value: np.ndarray, level: float) -> float:
        """The quantile of CLR given this null's rk."""
        low, rank = self.floor(level), self._rank(value)
        high = float(special.chdtri(self.df + self._spare, 1 - level))

        def excess(x: float) -> float:
            return float(np.log(tail(x, rank, self.df, self._spare) / (1 - level)))

        if not self._spare or excess(low) <= 0:
            return low
        return high if excess(high) >= 0 else float(optimize.brentq(excess, low, high, xtol=1e-8))

    def pvalue(self, value: np.ndarray, statistic: float) -> float:
        """The probability of a larger CLR, given this null's rk."""
        return tail(statistic, self._rank(value), self.df, self._spare)


def combine(score: np.ndarray, rest: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """CLR from K, J and rk, without cancellation when rk is large."""
    half = (score + rest - rank) / 2
    larger = np.abs(half) + np.hypot(half, np.sqrt(score * rank))
    return np.where(half >= 0, larger, score * rank / (larger + 1e-300))


def tail(x: float, rank: float, df: int, spare: int) -> float:
    """P(CLR > x | rk) = P(K / x + J / (x + rk) > 1), by quadrature over J."""
    if not spare or not 0 < x < np.inf:
        return float(special.chdtrc(df, max(x, 0)))
    top = min(x + rank, 2 * x + 3 * spare + 100)
    rest = top * _SINE**2
    density = np.exp(spare / 2 * np.log(rest / 2) - rest / 2 - special.gammaln(spare / 2))
    beyond = special.chdtrc(df, x * (1 - rest / (x + rank)))
    inner = np.pi / 2 * (_WEIGHTS * _COSINE / _SINE * density) @ beyond
    return float(min(1.0, inner + special.chdtrc(spare, top)))
