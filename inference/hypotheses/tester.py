"""What a test must offer to be run, and to be inverted into a confidence set."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy import optimize, special

from reparam.errors import ConvergenceError
from reparam.inference.restrictions.restriction import Restriction

# A bowl must hold up to at least this multiple of a critical value, to be trusted with a set.
BOWL_MARGIN = 2.25


class Tester(ABC):
    """A statistic for r(theta) = v that rejects when large, and its critical values.

    Attributes:
        name: The statistic, and `rule` its critical value, as results show them.
        df: The degrees of freedom of the standard chi-squared value.
        centre, scale: The estimate of r and a rough standard error, to place a search.
        margin: No critical value is expected above this multiple of the others that were seen.
        resolution: The share of a grid's step to which an edge is worth finding.
        simulated: Whether critical values are costly enough to be interpolated on a grid.
        gradual: Whether they change so gradually with the null that a verdict between two of them
            needs none of its own, and an edge is worth finding only to their simulation error.
        searches: Whether a statistic comes from a search, which may miss its minimum.
        notes: What the test assumes, or what the reader should doubt.
    """

    restriction: Restriction
    name: str
    rule: str
    df: int
    centre: np.ndarray
    scale: np.ndarray
    margin: float = 1.0
    resolution: float = 1e-7
    simulated: bool = False
    gradual: bool = False
    searches: bool = True
    notes: tuple[str, ...] = ()

    @abstractmethod
    def statistics(
        self, values: np.ndarray, ceiling: float = np.inf, near: bool = False
    ) -> np.ndarray:
        """At each of `values` [nulls, functions]. One above `ceiling` may be overstated.

        It is infinite where no parameters were found that meet the null and give a finite
        criterion, and NaN where a search failed, so that there is no verdict. With `near`, each
        value lies close between two that are remembered.
        """

    def remembering(self) -> AbstractContextManager[None]:
        """Within this, the work for one null may be used for its neighbours."""
        return nullcontext()

    def check(self) -> None:  # noqa: B027
        """Refuse a test that the theory does not cover, without simulating anything."""

    def landmarks(self) -> np.ndarray:
        """Values [points, functions] away from the centre at which the statistic may be small."""
        return self.centre[None]

    def brackets(self, level: float) -> np.ndarray | None:
        """Values that are known to bracket every edge of the set, which spare a search for them."""
        return None

    def ends(self, critical: np.ndarray) -> np.ndarray | None:
        """The values below and above the centre at which the statistic is at these two heights.

        None unless it is known to be higher everywhere beyond them.
        """
        return None

    def bounds_met(self, values: np.ndarray) -> tuple[str, ...]:
        """The parameters that a bound holds back under these nulls, which are remembered."""
        return ()

    def degrees(self, value: np.ndarray) -> int:
        """`df` under this null."""
        return self.df

    def floor(self, level: float) -> float:
        """A number that no critical value is below: by default the standard one."""
        return float(special.chdtri(self.df, 1 - level))

    def critical(self, value: np.ndarray, level: float) -> float:
        """The critical value for this null."""
        return self.floor(level)

    def simulation_error(self, value: np.ndarray, level: float) -> float:
        """The standard error of that critical value."""
        return 0.0

    def standard_pvalue(self, statistic: float) -> float:
        """The p-value if the critical value were always the floor."""
        return float(special.chdtrc(self.df, statistic))

    def pvalue(self, value: np.ndarray, statistic: float) -> float:
        """The smallest significance level at which the test rejects."""
        least = self.standard_pvalue(statistic)
        if not np.isfinite(statistic) or least > 1 - 1e-9:
            return least

        def excess(log_size: float) -> float:
            return statistic - self.critical(value, 1 - np.exp(log_size))

        low, high = np.log(max(least, 1e-15)), np.log(1 - 1e-9)
        if excess(low) >= -1e-9 * abs(statistic):
            return least
        # Critical values are simulated only up to a size of one half, and beyond it may turn back.
        if low < np.log(0.5) and excess(np.log(0.5)) > 0:
            high = np.log(0.5)
        elif excess(high) <= 0:
            return 1.0
        return float(np.exp(optimize.brentq(excess, low, high, xtol=1e-4)))

    def shown(self, statistic: float) -> float:
        """A statistic or a critical value on the scale that the user expects."""
        return statistic


def decided_statistic(tester: Tester, value: np.ndarray) -> float:
    """The statistic under one null, or a ConvergenceError if its search failed."""
    statistic = float(tester.statistics(value[None])[0])
    if np.isnan(statistic):
        raise ConvergenceError(
            f"The search under this null for {', '.join(tester.restriction.labels)} did not "
            "converge, or overflowed, so it can be neither rejected nor accepted. "
            "Finite bounds may help."
        )
    return statistic


def why_infinite(restriction: Restriction, value: np.ndarray) -> str:
    """What an infinite statistic says of the null."""
    if restriction.possible(value[None])[0]:
        return "The model is undefined, or fits infinitely badly, wherever this null was tried."
    if len(restriction) == 1 and restriction.has_exact_ranges:
        return "No parameters within the bounds meet this null."
    return "A search of the whole parameter space found no parameters that meet this null."
