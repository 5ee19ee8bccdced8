"""The ends of a set that is plainly an interval, solved for with no scan of its range."""

from typing import NamedTuple

import numpy as np

from reparam.inference.hypotheses.results import Trace
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.hypotheses.trials import allowed_gap

_ROUNDS = 5  # of solving for the ends and finding the critical values there
_SLIGHT = 0.04  # a change in a critical value that moves the end too little to change it again
_USUAL = 1.5  # a critical value beyond this multiple of the standard one calls for a scan
_TRACED = np.linspace(-0.5, 1.5, 17)  # shares of the interval at which a plot shows the statistic


class Ends(NamedTuple):
    """The two `values` at which the statistic meets its `critical` values."""

    values: np.ndarray
    critical: np.ndarray

    def trace(self, tester: Tester) -> Trace:
        """The ends, and the estimate between them."""
        values = np.insert(self.values, 1, tester.centre[0])
        return Trace(values, np.insert(self.critical, 1, 0), np.insert(self.critical, 1, np.nan))

    def finer_trace(self, tester: Tester) -> Trace:
        """The statistic across the interval and beyond."""
        values = self.values[0] + _TRACED * np.ptp(self.values)
        critical = np.full(len(values), np.nan)
        critical[np.isin(_TRACED, [0, 1])] = self.critical
        return Trace(values, tester.statistics(values[:, None]), critical)

    def errors(self, tester: Tester, level: float) -> list[tuple[float, float]]:
        """Each end, and how far the simulation error of its critical value could move it."""
        noise = np.array([tester.simulation_error(end, level) for end in self.values[:, None]])
        shifts = np.abs(self.values - tester.centre[0]) * noise / (2 * self.critical)
        return list(zip(self.values.tolist(), shifts.tolist(), strict=True))


def solved_ends(tester: Tester, level: float) -> Ends | None:
    """None if the tester cannot solve for them, or its critical values do not settle."""
    standard = Tester.floor(tester, level)
    wanted, live = np.full(2, standard), [0, 1]
    for _ in range(_ROUNDS):
        if (values := tester.ends(wanted)) is None:
            return None
        before = wanted.copy()
        for side in live:
            critical = tester.critical(values[[side]], level)
            if not standard / _USUAL < critical < standard * _USUAL:
                return None
            if abs(critical - wanted[side]) > allowed_gap(tester, values[side], critical, level):
                wanted[side] = critical
        if (wanted == before).all():
            return Ends(values, wanted)
        live = np.flatnonzero(np.abs(wanted - before) > _SLIGHT * before).tolist()
    return None
