"""The critical values of a flat surface, which are known without simulation."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from reparam.inference.calibration.units import MANY

_NEGLIGIBLE = 0.04  # a likelihood's small-sample allowance below this share is dropped


@dataclass(frozen=True)
class Reference:
    """The law of QLR for `df` restrictions on a flat surface with normal noise.

    Attributes:
        spare: The observations less the parameters, if the noise's variance is estimated from
            them. QLR is then `df` times an F statistic, which with many is chi-squared.
        nobs: For a likelihood, the observations. We allow it the law of the likelihood ratio in a
            normal linear regression, since normal noise on its surface misses a small sample's.
    """

    df: int
    spare: float = np.inf
    nobs: float | None = None

    def quantile(self, level: float) -> float:
        """The critical value."""
        chi_squared = float(special.chdtri(self.df, 1 - level))
        if np.isinf(self.spare):
            return chi_squared
        exact = self.df * float(special.fdtri(self.df, self.spare, level))
        if self.nobs is None:
            return exact if self.spare < MANY and exact > chi_squared else chi_squared
        return above(chi_squared, self.nobs * float(np.log1p(exact / self.spare)), _NEGLIGIBLE)


def above(reference: float, value: float, share: float) -> float:
    """`reference` until `value` exceeds it by `share`, and `value` from twice that share on."""
    excess = value - reference
    return reference + max(0.0, min(excess, 2 * (excess - share * reference)))


def feldman_cousins(room: np.ndarray, level: float) -> float:
    """The quantile of QLR for a normal mean that is `room` standard errors from its two bounds.

    It is never taken below the value on a single bound. See Feldman and Cousins (1998).
    """

    def excess(critical: float) -> float:
        with np.errstate(all="ignore"):
            beyond = np.where(room**2 < critical, (critical + room**2) / (2 * room), critical**0.5)
        return float(special.ndtr(-beyond).sum()) - (1 - level)

    low, high = on_one_bound(level), float(special.chdtri(1, 1 - level))
    if excess(high) >= -1e-12:
        return high
    return low if excess(low + 1e-12) <= 0 else float(optimize.brentq(excess, low + 1e-12, high))


def on_one_bound(level: float) -> float:
    """The quantile of QLR for a normal mean that lies on its bound."""
    return max(float(special.ndtri(level)), 0) ** 2
