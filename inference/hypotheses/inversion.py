"""A confidence set for one function, by inverting a test over its whole range.

The search never takes its range from a Wald interval: sets can be disjoint, empty, unbounded, or
cut off by a bound. A critical value is simulated only where the verdict depends on it.
"""

import numpy as np

from reparam.inference.hypotheses.results import ConfidenceSet, Trace, method
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.output.progress import progress

_STEPS = np.array([1, 2, 3, 4.5, 8, 16, 40, 150, 1e3, 1e4])
_EVEN = 13  # values spread evenly over a finite range
_AGREEMENT = 2e-3  # between the statistic and the simulated critical value at an edge


def search_scale(tester: Tester) -> float:
    """The standard error of one function, or a stand-in where that is zero or infinite."""
    if 0 < tester.scale[0] < np.inf:
        return float(tester.scale[0])
    low, high = tester.restriction.ranges[0]
    return float(0.1 * min(high - low, abs(tester.centre[0]) + 1))


def _grid(tester: Tester) -> np.ndarray:
    """Values over a function's range: dense near its estimate, and far out if it has no end."""
    low, high = tester.restriction.ranges[0]
    centre, scale = tester.centre[0], search_scale(tester)
    low, high = min(low, centre), max(high, centre)
    far = (abs(centre) + scale) * np.array([1, 10, 1e3]) if np.isinf(high - low) else []
    offsets = np.concatenate([scale * _STEPS, far])
    values = [centre - offsets, centre + offsets, tester.landmarks()[:, 0], [low, high]]
    if np.isfinite(high - low):
        values.append(np.linspace(low, high, _EVEN))
    grid = np.concatenate(values)
    grid = np.unique(grid[np.isfinite(grid) & (grid >= low) & (grid <= high)])
    crowded = np.diff(grid, prepend=-np.inf) < 0.05 * min(scale, (high - low) / _EVEN)
    crowded[-1] = False
    return np.union1d(grid[~crowded], [centre])


def invert(tester: Tester, level: float) -> ConfidenceSet:
    """The values that `tester` does not reject."""
    search = _Search(tester, level)
    with progress(None, f"confidence set for {tester.restriction.labels[0]}") as bar:
        search.tick = bar.update
        grid, accepted = search.scan(), np.zeros(0, dtype=bool)
        # The critical values at the edges can show that more of the grid needs them.
        while not np.array_equal(accepted, accepted := search.verdicts(grid)):
            turns = np.flatnonzero(np.diff(accepted))
            inside, outside = grid[turns + ~accepted[turns]], grid[turns + accepted[turns]]
            edges = search.edges(inside, outside)
            if not len(edges):
                search.simulate(tester.centre[0])
    low, high = tester.restriction.ranges[0]
    ends = [
        *[min(low, grid[0])] * int(accepted[0]),
        *edges,
        *[max(high, grid[-1])] * int(accepted[-1]),
    ]
    walled = [search.walled(e, o) for e, o in zip(edges, outside, strict=True)]
    brackets = list(zip(edges, inside, outside, strict=True))
    return ConfidenceSet(
        function=tester.restriction.labels[0],
        intervals=[(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)],
        touches_bound=bool(
            accepted[0] and low > -np.inf or accepted[-1] and high < np.inf or any(walled)
        ),
        leans_on=tester.bounds_met(edges[~np.array(walled, dtype=bool)]),
        estimate=float(tester.centre[0]),
        level=level,
        method=method(tester.name, tester.rule),
        notes=tester.notes,
        _error=lambda: max((search.edge_error(*bracket) for bracket in brackets), default=0.0),
        _trace=Trace(search.values, search.statistics, search.critical),
    )


def signed_root(x: np.ndarray) -> np.ndarray:
    """The signed square root, in which a statistic is nearly linear in the null value."""
    return np.copysign(np.sqrt(np.abs(x)), x)


class _Search:
    """The values tried so far, in order, with their statistics and any critical values."""

    def __init__(self, tester: Tester, level: float) -> None:
        self.tester, self.level, self.floor = tester, level, tester.floor(level)
        self.ceiling = 8 * tester.margin * max(self.floor, 2)
        self.values, self.statistics, self.critical = np.zeros(0), np.zeros(0), np.zeros(0)
        self.tick = lambda: None

    def add(self, values: np.ndarray, near: bool) -> np.ndarray:
        """The statistics at `values`, which are remembered."""
        statistics = self.tester.statistics(values[:, None], self.ceiling, near)
        self.values, first = np.unique(np.concatenate([self.values, values]), return_index=True)
        self.statistics = np.concatenate([self.statistics, statistics])[first]
        self.critical = np.concatenate([self.critical, np.full(len(values), np.nan)])[first]
        self.tick()
        return statistics

    def at(self, values: np.ndarray) -> np.ndarray:
        """The statistics at values that were tried."""
        return np.asarray(self.statistics[np.searchsorted(self.values, values)])

    def simulate(self, value: float) -> float:
        """The critical value at a value that was tried, which is remembered."""
        i = np.searchsorted(self.values, value)
        if np.isnan(self.critical[i]):
            self.critical[i] = self.tester.critical(self.values[[i]], self.level)
            self.tick()
        return float(self.critical[i])

    def guess(self, values: np.ndarray) -> np.ndarray:
        """The critical values, interpolated between those that are known."""
        known = ~np.isnan(self.critical)
        if not known.any():
            return np.full(len(values), self.floor)
        return np.interp(values, self.values[known], self.critical[known])

    def scan(self) -> np.ndarray:
        """The grid, with more values around the dips and peaks of the statistic."""
        known = self.tester.brackets(self.level)
        self.add(_grid(self.tester) if known is None else known, near=False)
        for _ in range(6):
            if not len(closer := self._extremes()):
                break
            self.add(closer, near=True)
        return self.values.copy()

    def verdicts(self, grid: np.ndarray) -> np.ndarray:
        """Which of `grid` are accepted. Those within reach of a critical value get their own."""
        statistics = self.at(grid)
        accepted = statistics <= self.floor
        for i in np.argsort(statistics)[accepted.sum() :]:
            if not statistics[i] <= self.tester.margin * np.nanmax([self.floor, *self.critical]):
                break
            accepted[i] = statistics[i] <= self.simulate(grid[i])
        return accepted

    def _extremes(self) -> np.ndarray:
        """Midpoints beside each dip or peak that could hide a piece of the set, or a gap in it."""
        y = signed_root(np.minimum(self.statistics, 1e100))
        before, here, after = y[:-2], y[1:-1], y[2:]
        change = np.maximum(np.abs(before - here), np.abs(after - here))
        floor, top = signed_root(np.array([self.floor, self.floor * self.tester.margin]))
        dip = (here < before) & (here < after) & (here > floor) & (here - change < top)
        peak = (here > before) & (here > after) & (here < top) & (here + change > floor)
        i = np.flatnonzero((dip | peak) & (change > 0.02) & (change < 1e40)) + 1
        return np.concatenate([(self.values[i] + self.values[i + side]) / 2 for side in (-1, 1)])

    def edges(self, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """The edge between each accepted and rejected value. Critical values are costly, so each
        round solves for the edge with interpolated ones and then simulates the one there."""
        inside, outside, edges = inside.copy(), outside.copy(), inside.copy()
        live, agreement = np.arange(len(inside)), _AGREEMENT if self.tester.simulated else 1e-5
        for _ in range(8):
            if not len(live):
                break
            edges[live] = self._crossing(inside[live], outside[live])
            expected = self.guess(edges[live])
            critical = np.array([self.simulate(value) for value in edges[live]])
            accepted = self.at(edges[live]) <= critical
            inside[live[accepted]], outside[live[~accepted]] = (
                edges[live[accepted]],
                edges[live[~accepted]],
            )
            live = live[np.abs(critical - expected) > agreement * np.abs(critical)]
        return edges

    def _crossing(self, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """By regula falsi with the Anderson-Bjorck correction; by halving next to a wall."""

        def excess(values: np.ndarray) -> np.ndarray:
            return np.asarray(signed_root(self.at(values)) - signed_root(self.guess(values)))

        ends = np.stack([inside, outside])
        heights = np.stack([np.minimum(excess(inside), -1e-12), np.maximum(excess(outside), 1e-12)])
        best, live, span = inside.copy(), np.arange(len(inside)), np.abs(outside - inside)
        last, least = np.full(len(inside), -1), self.tester.resolution * span
        for _ in range(50):
            (a, b), (fa, fb) = ends[:, live], heights[:, live]
            share = np.where(np.isfinite(fb), fa / (fa - np.minimum(fb, 1e100)), 0.5)
            trial = a + np.clip(share, 1e-6, 1 - 1e-6) * (b - a)
            self.add(trial, near=True)
            height = excess(trial)
            side = (height > 0).astype(int)
            with np.errstate(invalid="ignore"):
                factor = 1 - height / heights[side, live]
            repeated = side == last[live]
            heights[1 - side, live] *= np.where(repeated, np.where(factor > 0, factor, 0.5), 1)
            ends[side, live], heights[side, live], last[live] = trial, height, side
            close = np.abs(height) < 1e-5
            best[live] = np.where(close, trial, ends[0, live])
            live = live[~close & (np.abs(ends[1] - ends[0])[live] > least[live])]
            if not len(live):
                break
        return best

    def walled(self, edge: float, outside: float) -> bool:
        """Whether the set ends here because no parameters give the values beyond."""
        beyond = self.statistics[np.searchsorted(self.values, edge) + (1 if outside > edge else -1)]
        return bool(np.isinf(beyond) and self.at(np.array(edge)) < 0.99 * self.simulate(edge))

    def edge_error(self, edge: float, inside: float, outside: float) -> float:
        """How far the simulation error of the critical value could move an edge."""
        error = self.tester.simulation_error(np.array([edge]), self.level)
        rise = np.diff(signed_root(self.at(np.array([inside, outside]))))[0]
        shift = error / (2 * max(abs(self.simulate(edge)), 1e-6) ** 0.5)
        return float(abs(outside - inside) * min(1, shift / max(abs(rise), 1e-12)))
