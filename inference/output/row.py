"""One row of a summary."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from reparam.inference.estimation.analysis import Analysis
from reparam.inference.hypotheses.allowance import standard_allowance
from reparam.inference.hypotheses.results import ConfidenceSet, is_standard
from reparam.inference.hypotheses.statistics import Wald
from reparam.inference.restrictions.restriction import Restriction
from reparam.text.digits import least_gap

AGREE = 0.1  # of the standard interval's length, between the two sets' ends


@dataclass(frozen=True)
class Row:
    """One function's estimate, its standard Wald interval, and its robust set if there is one.

    Attributes:
        verdict: `summarize` fills it in.
        pvalue: Of the value zero, by the test behind the set if there is one, and otherwise by the
            standard error. NaN if the function cannot be zero, or the test has no answer.
        involved: The parameters that the function holds.
        refusal: Why a set that was asked for is missing.
    """

    name: str
    estimate: float
    std_error: float
    standard: tuple[float, float]
    robust: ConfidenceSet | None = None
    verdict: str | None = None
    pvalue: float = np.nan
    involved: tuple[str, ...] | None = None
    refusal: str = ""

    @property
    def has_robust_set(self) -> bool:
        """Whether there is a set, and its test allows for weak identification."""
        return self.robust is not None and not is_standard(self.robust.method)

    @property
    def gap(self) -> float:
        """The least difference that the row's printed numbers must show."""
        ends = [end for pair in self.robust or () for end in pair]
        return min(self.std_error or np.inf, least_gap(ends))

    @property
    def agrees(self) -> bool:
        """Whether the standard interval is close to the robust set."""
        assert self.robust is not None
        if len(self.robust.intervals) != 1 or np.isinf(self.std_error):
            return False
        gaps = np.abs(np.subtract(self.robust.intervals[0], self.standard))
        return bool((gaps <= AGREE * np.ptp(self.standard)).all())


def standard_row(analysis: Analysis, restriction: Restriction, level: float) -> Row:
    """The estimate, with the interval and the p-value that its standard error gives."""
    wald, allowance = Wald(analysis, restriction), standard_allowance(analysis)
    centre, error = float(wald.centre[0]), float(wald.errors[0])
    reach = allowance.widened(float(special.chdtri(1, 1 - level)), 1) ** 0.5 * error
    pvalue = np.nan
    if error > 0 and restriction.possible(np.zeros((1, 1)))[0]:
        pvalue = float(
            special.chdtrc(1, allowance.narrowed(min(abs(centre / error), 1e100) ** 2, 1))
        )
    involved = tuple(analysis.model.names[j] for j in restriction.functions.involved)
    interval = centre - reach, centre + reach
    return Row(restriction.labels[0], centre, error, interval, pvalue=pvalue, involved=involved)
