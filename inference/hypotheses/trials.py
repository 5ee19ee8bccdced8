"""The null values that an inversion has tried, and the edges between their verdicts."""

from collections.abc import Callable

import numpy as np

from reparam.inference.hypotheses.tester import Tester
from reparam.numerics.bracketing import regula_falsi

_AGREEMENT = 2e-3  # between the statistic and the simulated critical value at an edge
_OF_ERROR = 0.5  # the same for a gradual one, as a share of its simulation error
# A gradual critical value stays within this factor of known ones: between two, and beyond them all.
_BETWEEN, _BEYOND = 1.15, 1.5
_ONWARD = 0.5  # of the last one's distance from the estimate, up to which it caps those beyond
_CLOSE = 1e-5  # between their roots, at which an edge is found
_EDGE_ROUNDS, _GRADUAL_ROUNDS = 8, 4  # of simulating at an edge and moving it
_HALVINGS = 8  # of the bracket of a gradual edge that those rounds have not found
_REFINEMENTS = 14  # rounds of looking closer at dips and peaks
_AT_ONCE = 6  # of them in each round, which bounds the work where a statistic is ragged
# Seen from afar, a narrow peak shows only its tails, as that beside a ratio's estimate does. So a
# peak may be this many times as high as it looks. A dip that reaches zero has a local minimum of
# the criterion in it, which the fit has most likely found.
_PEAK_REACH, _DIP_REACH = 100.0, 1.5
_HAIR, _LEAP = 1e-3, 0.1  # of the way from zero to the next value; a rise in the root over it
_MISSED = 1e-3  # a fall in a statistic's root that shows that an earlier search missed its minimum


def signed_root(x: np.ndarray) -> np.ndarray:
    """The signed square root, in which a statistic is nearly linear in the null value."""
    return np.copysign(np.sqrt(np.abs(x)), x)


def allowed_gap(tester: Tester, edge: float, critical: float, level: float) -> float:
    """By how much the statistic at an `edge` may miss the `critical` value there."""
    if tester.gradual:
        return max(_CLOSE * critical, _OF_ERROR * tester.simulation_error(np.array([edge]), level))
    return (_AGREEMENT if tester.simulated else _CLOSE) * abs(critical)


class Trials:
    """The values tried so far, in order, with their statistics and any critical values.

    A value whose search failed has the statistic NaN, and is not rejected. With a `threshold`,
    that is the critical value everywhere. `hole` says that zero is rejected, but was stepped over.
    """

    def __init__(
        self, tester: Tester, level: float, threshold: float | None, tick: Callable[[], object]
    ) -> None:
        self.tester, self.level, self.threshold, self.tick = tester, level, threshold, tick
        self.floor = tester.floor(level) if threshold is None else threshold
        self.margin = tester.margin if threshold is None else 1.0
        self.ceiling = 8 * self.margin * max(self.floor, 2)
        self.values, self.statistics, self.critical = np.zeros(0), np.zeros(0), np.zeros(0)
        self.hole = False

    def add(self, values: np.ndarray, near: bool) -> np.ndarray:
        """The statistics at `values`, which are remembered in place of any earlier ones."""
        statistics = self.tester.statistics(values[:, None], self.ceiling, near)
        critical = np.full(len(values), np.nan)
        if self.tester.simulated:  # these are costly, and do not depend on the search
            again = np.isin(values, self.values)
            critical[again] = self.critical[np.searchsorted(self.values, values[again])]
        self.values, first = np.unique(np.concatenate([values, self.values]), return_index=True)
        self.statistics = np.concatenate([statistics, self.statistics])[first]
        self.critical = np.concatenate([critical, self.critical])[first]
        self.tick()
        return statistics

    def at(self, values: np.ndarray) -> np.ndarray:
        """The statistics at values that were tried."""
        return np.asarray(self.statistics[np.searchsorted(self.values, values)])

    def simulate(self, value: float) -> float:
        """The critical value at a value that was tried, which is remembered."""
        i = np.searchsorted(self.values, value)
        if self.threshold is not None:
            self.critical[i] = self.threshold
        elif np.isnan(self.critical[i]):
            self.critical[i] = self.tester.critical(self.values[[i]], self.level)
            self.tick()
        return float(self.critical[i])

    def guess(self, values: np.ndarray) -> np.ndarray:
        """The critical values, interpolated between those that are known.

        The two sides of the estimate can differ greatly, so each keeps to its own, if it has any.
        """
        known, centre = ~np.isnan(self.critical), self.tester.centre[0]
        guessed = np.full(len(values), self.floor)
        if not known.any():
            return guessed
        for side in (-1, 1):
            asked = side * (values - centre) >= 0
            own = known & (side * (self.values - centre) >= 0)
            used = own if own.any() else known
            guessed[asked] = np.interp(values[asked], self.values[used], self.critical[used])
        return guessed

    def scan(self, grid: np.ndarray) -> np.ndarray:
        """The grid, with more values around the dips and peaks of the statistic."""
        beside_zero = _HAIR * np.abs(grid[grid != 0]).min(initial=1) * np.array([-1, 1])
        if not (self.tester.searches and 0 in grid[1:-1]):
            beside_zero = beside_zero[:0]
        self.add(np.union1d(grid, beside_zero), near=False)
        if len(beside_zero):
            self._step_over_zero(beside_zero)
        for _ in range(_REFINEMENTS):
            if not len(closer := self._extremes()):
                break
            self.add(closer, near=True)
        return self.values.copy()

    def _step_over_zero(self, beside: np.ndarray) -> None:
        """Keep either zero or the values `beside` it: those, if the statistic leaps at zero alone.

        It does for g in g*t with no bound on t. Chasing that hole's edges would find only rounding.
        """
        at_zero, near = self.at(np.zeros(1))[0], self.at(beside)
        leaps = signed_root(at_zero) > signed_root(near.max()) + _LEAP
        if leaps:
            self.hole = bool(at_zero > self.floor and at_zero > self.simulate(0.0))
        kept = ~np.isin(self.values, 0 if leaps else beside)
        self.values, self.statistics = self.values[kept], self.statistics[kept]
        self.critical = self.critical[kept]

    def verdicts(self, grid: np.ndarray) -> np.ndarray:
        """Which of `grid` are accepted. Those within reach of a critical value get their own."""
        statistics = self.at(grid)
        accepted = ~(statistics > self.floor)
        for i in np.flatnonzero(~accepted)[np.argsort(statistics[~accepted])]:
            if statistics[i] > self.margin * np.nanmax([self.floor, *self.critical]):
                break
            low, high = self._plausible(grid[i])
            is_open = low < statistics[i] <= high
            accepted[i] = not statistics[i] > (self.simulate(grid[i]) if is_open else high)
        return accepted

    def _plausible(self, value: float) -> tuple[float, float]:
        """Limits on a gradual critical value, from those that are known on either side."""
        known = ~np.isnan(self.critical)
        if not (self.tester.gradual and known.any()) or value in self.values[known]:
            return -np.inf, np.inf
        place = np.searchsorted(self.values[known], value)
        beside = self.critical[known][max(place - 1, 0) : place + 1]
        if len(beside) == 1:
            nearest = self.values[known][max(int(place) - 1, 0)]
            is_near = abs(value - nearest) <= _ONWARD * abs(nearest - self.tester.centre[0])
            return beside[0] / _BEYOND, beside[0] * _BEYOND if is_near else np.inf
        return beside.min() / _BETWEEN, beside.max() * _BETWEEN

    def _extremes(self) -> np.ndarray:
        """Values beside each dip or peak that could hide a piece of the set, or a gap in it."""
        y = signed_root(np.minimum(self.statistics, 1e100))
        before, here, after = y[:-2], y[1:-1], y[2:]
        change = np.maximum(np.abs(before - here), np.abs(after - here))
        floor, top = signed_root(np.array([self.floor, self.floor * self.margin]))
        # Between the lowest and the highest critical value, only a marked change can matter.
        least = np.where((here > floor) & (here < top), 0.02, 100 * self.tester.resolution)
        dip = (here < before) & (here < after) & (here > floor) & (here - _DIP_REACH * change < top)
        peak = (here > before) & (here > after) & (here < top)
        peak &= here + _PEAK_REACH * change > floor
        i = np.flatnonzero((dip | peak) & (change > least) & (change < 1e40))
        i = i[np.argsort(np.abs(here[i] - floor) / change[i])[:_AT_ONCE]] + 1
        thirds = [
            (2 * self.values[i + a] + self.values[i + b]) / 3
            for a, b in ((-1, 0), (0, -1), (0, 1), (1, 0))
        ]
        return np.setdiff1d(thirds, self.values)

    def edges_on(self, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The verdicts on `grid`, the edges, and the accepted and rejected value around each."""
        accepted = np.zeros(0, dtype=bool)
        # The critical values at the edges can show that more of the grid needs them.
        for _ in range(len(grid)):
            if np.array_equal(accepted, verdicts := self.verdicts(grid)):
                break
            accepted, turns = verdicts, np.flatnonzero(np.diff(verdicts))
            inside, outside = grid[turns + ~accepted[turns]], grid[turns + accepted[turns]]
            edges = self._edges(inside, outside)
            if not len(edges):
                self.simulate(self.tester.centre[0])
        return accepted, edges, inside, outside

    def _edges(self, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """Critical values are costly, so each round solves for the edges with interpolated ones,
        and then simulates the ones there."""
        inside, outside, edges = inside.copy(), outside.copy(), inside.copy()
        live = np.arange(len(inside))
        for _ in range(_GRADUAL_ROUNDS if self.tester.gradual else _EDGE_ROUNDS):
            if not len(live):
                break
            edges[live] = self._crossing(inside[live], outside[live])
            expected = self.guess(edges[live])
            critical = np.array([self.simulate(value) for value in edges[live]])
            rejected = self.at(edges[live]) > critical
            inside[live[~rejected]] = edges[live[~rejected]]
            outside[live[rejected]] = edges[live[rejected]]
            if self.threshold is not None:
                break
            pairs = zip(edges[live], critical, strict=True)
            allowed = [allowed_gap(self.tester, *pair, self.level) for pair in pairs]
            live = live[np.abs(critical - expected) > allowed]
            if self.tester.gradual:  # one that climbs with the statistic is not chased step by step
                for i in live[~(self.at(outside[live]) > self.ceiling)]:
                    self._bracket(edges[i], outside[i])
        for i in live if self.tester.gradual else ():
            edges[i] = self._halved(edges[i], inside[i], outside[i])
        return edges

    def _halved(self, edge: float, inside: float, outside: float) -> float:
        """An edge that interpolation missed by far, as it does where the critical value leaps."""
        for _ in range(_HALVINGS):
            statistic, critical = self.at(np.array([edge]))[0], self.simulate(edge)
            if np.isnan(statistic) or critical / _BETWEEN < statistic < critical * _BETWEEN:
                break
            inside, outside = (inside, edge) if statistic > critical else (edge, outside)
            edge = (inside + outside) / 2
            self.add(np.array([edge]), near=True)
        return edge

    def _bracket(self, edge: float, outside: float) -> None:
        """Simulate at `outside`, if no critical value is known on that side of `edge`."""
        known = self.values[~np.isnan(self.critical)]
        if not ((known - edge) * (outside - edge) > 0).any():
            self.simulate(outside)

    def _excess(self, values: np.ndarray) -> np.ndarray:
        """Positive where the value is rejected, and minus infinity where its search failed."""
        excess = signed_root(self.at(values)) - signed_root(self.guess(values))
        return np.where(np.isnan(excess), -np.inf, excess)

    def _crossing(self, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """Where the statistic meets the interpolated critical value, between each pair."""

        def excess(values: np.ndarray) -> np.ndarray:
            self.add(values, near=True)
            return self._excess(values)

        heights = np.stack(
            [np.minimum(self._excess(inside), -1e-12), np.maximum(self._excess(outside), 1e-12)]
        )
        close = _CLOSE * np.clip(100 * np.abs(heights).min(axis=0), 1e-5, 1)  # where it is flat
        ends = np.stack([inside, outside])
        return regula_falsi(excess, ends, heights, close, self.tester.resolution)

    def beyond(self, edges: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """The value that was tried next to each edge, on its rejected side."""
        places = np.searchsorted(self.values, edges) + np.where(outside > edges, 1, -1)
        return np.asarray(self.values[np.clip(places, 0, len(self.values) - 1)])

    def _jumps(self, edges: np.ndarray) -> np.ndarray:
        return np.asarray(~(self._excess(edges) > -0.01))

    def falls_short(self, edges: np.ndarray) -> np.ndarray:
        """Whether the statistic at each edge is too far below its critical value to have met it."""
        critical = self.guess(edges)
        pairs = zip(edges, critical, strict=True)
        allowed = np.array([allowed_gap(self.tester, *pair, self.level) for pair in pairs])
        return np.asarray(self._jumps(edges) & (self.at(edges) < critical - 2 * allowed))

    def lowered_beside(self, edges: np.ndarray, outside: np.ndarray) -> bool:
        """Whether a full search at the edges, and just outside them, finds lower minima.

        If it does, every rejected value is tried again from what is now known.
        """
        at_edges = np.where(self._jumps(edges), self.beyond(edges, outside), edges)
        values = np.unique([*at_edges, *outside])
        values = values[~np.isnan(self.at(values))]
        if not len(values) or not self.tester.searches:
            return False
        before = signed_root(np.minimum(self.at(values), self.ceiling))
        after = signed_root(np.minimum(self.add(values, near=False), self.ceiling))
        moved = np.abs(after - before) > _MISSED + 10 * self.tester.resolution
        matters = np.isin(values, at_edges) | (self._excess(values) <= 0)
        if not (moved & matters).any():
            return False
        if (rejected := self._excess(self.values) > 0).any():
            self.add(self.values[rejected], near=True)
        return True

    def is_noise(self, low: float, high: float) -> bool:
        """Whether simulation error alone could have rejected all between these two edges."""
        between = self.values[(self.values > low) & (self.values < high)]
        edges = np.array([low, high])
        if not self.tester.gradual or (self.at(between) > _BETWEEN * self.guess(between)).any():
            return False
        return any(self.tester.simulation_error(edge, self.level) > 0 for edge in edges[:, None])

    def ends_suddenly(self, edges: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """Whether the statistic leaps from below its critical value to infinity at each edge."""
        return np.asarray(np.isinf(self.at(self.beyond(edges, outside))) & self._jumps(edges))

    def edge_error(self, edge: float, inside: float, outside: float) -> float:
        """How far the simulation error of the critical value could move an edge."""
        error = self.tester.simulation_error(np.array([edge]), self.level)
        rise = np.diff(signed_root(np.nan_to_num(self.at(np.array([inside, outside])))))[0]
        shift = error / (2 * max(abs(self.simulate(edge)), 1e-6) ** 0.5)
        return float(abs(outside - inside) * min(1, shift / max(abs(rise), 1e-12)))
