"""A confidence set for one function, by inverting a test over its whole range.

The search never takes its range from a Wald interval: sets can be disjoint, empty, unbounded, or
cut off by a bound. A critical value is simulated only where the verdict depends on it.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from reparam.errors import ReparamWarning
from reparam.inference.hypotheses.direct import solved_ends
from reparam.inference.hypotheses.layered import LayeredTester
from reparam.inference.hypotheses.results import ConfidenceSet, Trace, method
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.hypotheses.trials import Trials, signed_root
from reparam.inference.restrictions.outer import Interval, Outer
from reparam.text.progress import progress

_STEPS = np.array([1, 2, 3, 4.5, 8, 16, 40, 150, 1e3, 1e4])  # standard errors from the estimate
_SIZES = np.array([0.03, 1, 10, 1e3])  # the same in units of the function's own size
_EVEN = 13  # values spread evenly over a finite range
_ROUNDS = 8  # of finding the edges and then checking them by a full search
_FURTHER, _FARTHEST = 100.0, 1e140  # a step toward infinity, and the last distance that is tried
_PATIENCE = 20  # steps like the last, within which the statistic must be able to change the verdict


def search_scale(tester: Tester) -> float:
    """The standard error of one function, but no more than the function's own size."""
    size = _own_size(tester)
    return float(min(tester.scale[0], size) if 0 < tester.scale[0] < np.inf else size / 10)


def _own_size(tester: Tester) -> float:
    """Its estimate, and how much it changes over the typical ranges of the parameters."""
    restriction = tester.restriction
    space, (low, high) = restriction.scaling.space, restriction.ranges[0]
    slopes = np.nan_to_num(restriction.functions(space.middle[None])[1][0, 0], posinf=0, neginf=0)
    return float(min(high - low, abs(tester.centre[0]) + np.abs(slopes) @ space.width) or 1.0)


def _grid(tester: Tester, low: float, high: float) -> np.ndarray:
    """Values over a function's range: dense near its estimate, and far out if it has no end."""
    centre, scale = tester.centre[0], search_scale(tester)
    offsets = scale * _STEPS
    if np.isinf(high - low):
        offsets = np.concatenate([offsets, _own_size(tester) * _SIZES])
    values = [centre - offsets, centre + offsets]
    if np.isfinite(high - low):
        values.append(np.linspace(low, high, _EVEN))
    grid = np.unique(np.concatenate(values))
    crowded = np.diff(grid, prepend=-np.inf) < 0.05 * min(scale, (high - low) / _EVEN)
    marks = np.unique(tester.landmarks()[:, 0])
    marks = marks[np.isfinite(marks)]
    marks = marks[np.diff(marks, prepend=-np.inf) > 1e-6 * scale]
    marks = marks[np.abs(marks - centre) > 1e-6 * scale]
    grid = np.unique([*grid[~crowded], *marks, centre, 0, low, high])
    return np.asarray(grid[np.isfinite(grid) & (grid >= low) & (grid <= high)])


@dataclass(frozen=True)
class _Inverted:
    """The accepted values, and how the set ends.

    Attributes:
        walls: The ends that the bounds set. Beyond the `cliffs` the criterion is not finite.
        undecided: Values at which the search failed.
        holes: Single values inside the intervals that are rejected.
        trace: The values that were tried. `plotted` gives enough of them for a plot.
        errors: Gives each other end, and how far simulation error could move it.
    """

    intervals: list[Interval]
    trace: Trace
    plotted: Callable[[], Trace]
    errors: Callable[[], list[tuple[float, float]]]
    walls: list[float] = field(default_factory=list)
    cliffs: list[float] = field(default_factory=list)
    undecided: list[float] = field(default_factory=list)
    holes: list[float] = field(default_factory=list)
    leans_on: tuple[str, ...] = ()


def invert(tester: Tester, level: float, threshold: float | None = None) -> ConfidenceSet:
    """The values that `tester` does not reject, or whose statistic is under `threshold`."""
    label = tester.restriction.labels[0]
    with progress(None, f"confidence set for {label}") as bar:
        if isinstance(tester, LayeredTester):
            [outer] = tester.restriction.outers
            assert outer is not None
            found = _mapped(_inverted(tester.inner, level, threshold, bar.update), outer)
        else:
            found = _inverted(tester, level, threshold, bar.update)
    notes = list(tester.notes)
    if found.holes:
        notes.append(
            f"The test rejects {label} = {_listed(found.holes)} exactly, though not the values "
            "beside it, at which another parameter can grow without limit. The set is given "
            "without that hole."
        )
    if found.cliffs:
        notes.append(
            f"The set ends at {_listed(found.cliffs)} because the model is undefined beyond, "
            "wherever it was tried, and not because the statistic reached its critical value."
        )
    if found.undecided:
        notes.append(
            f"For {label}, the search did not converge or overflowed at {_listed(found.undecided)}."
            " Such values were not rejected, so the set may be too long. Finite bounds may help."
        )
        warnings.warn(notes[-1], ReparamWarning, stacklevel=3)
    return ConfidenceSet(
        function=label,
        intervals=found.intervals,
        touches_bound=bool(found.walls),
        leans_on=found.leans_on,
        estimate=float(tester.centre[0]),
        level=level,
        method=method(tester.name, tester.rule),
        notes=tuple(notes),
        _error=lambda: max((error for _, error in found.errors()), default=0.0),
        _trace=found.trace,
        _plotted=found.plotted,
    )


def _listed(values: list[float]) -> str:
    shown = list(dict.fromkeys(f"{value:.4g}" for value in values))
    return ", ".join(shown) if len(shown) < 4 else f"values from {shown[0]} to {shown[-1]}"


def _inverted(
    tester: Tester, level: float, threshold: float | None, tick: Callable[[], object]
) -> _Inverted:
    """By solving for the ends where the set is plainly an interval, and otherwise by a scan."""
    if threshold is not None or (ends := solved_ends(tester, level)) is None:
        return _scanned(Trials(tester, level, threshold, tick))
    low, high = ends.values.tolist()
    return _Inverted(
        intervals=[(low, high)],
        trace=ends.trace(tester),
        plotted=partial(ends.finer_trace, tester),
        errors=partial(ends.errors, tester, level),
    )


def _scanned(trials: Trials) -> _Inverted:
    tester = trials.tester
    restriction, centre = tester.restriction, tester.centre[0]
    low, high = min(restriction.ranges[0, 0], centre), max(restriction.ranges[0, 1], centre)
    with tester.remembering():
        grid = trials.scan(_start(trials, low, high))
        if not restriction.has_exact_ranges and _overrun(trials, grid, low, high):
            low, high = -np.inf, np.inf
            grid = trials.scan(_start(trials, low, high))
        grid = _extended(trials, grid, low, high)
        for _ in range(_ROUNDS):
            accepted, edges, inside, outside = trials.edges_on(grid)
            if not trials.lowered_beside(edges, outside):
                break
            grid = np.union1d(grid, edges)
        else:
            _leave_open(trials, edges, outside)
            accepted, edges, inside, outside = trials.edges_on(grid)
        kept = _without_noisy_gaps(trials, edges, outside)
        edges, inside, outside = edges[kept], inside[kept], outside[kept]
        ends = np.concatenate([[low][: int(accepted[0])], edges, [high][: int(accepted[-1])]])
        sudden = trials.ends_suddenly(edges, outside)
        beyond = trials.beyond(edges, outside)[sudden]
        is_cliff = restriction.possible(beyond[:, None]) if len(beyond) else sudden[:0]
        leans_on = tester.bounds_met(edges[~sudden])
    walls = [end for end in ends if np.isfinite(end) and end in (low, high)]
    brackets = list(zip(edges, inside, outside, strict=True))
    trace = Trace(trials.values, trials.statistics, trials.critical)
    return _Inverted(
        intervals=[(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)],
        walls=[*walls, *edges[sudden][~is_cliff]] if restriction.is_bounded else [],
        cliffs=edges[sudden][is_cliff].tolist(),
        undecided=trials.values[np.isnan(trials.statistics)].tolist(),
        holes=[0.0] if trials.hole and np.searchsorted(ends, 0) % 2 else [],
        leans_on=leans_on,
        trace=trace,
        plotted=lambda: trace,
        errors=lambda: [(bracket[0], trials.edge_error(*bracket)) for bracket in brackets],
    )


def _without_noisy_gaps(trials: Trials, edges: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """A mask of the edges to keep. Closing a gap only makes the set larger."""
    kept = np.ones(len(edges), dtype=bool)
    for i in np.flatnonzero((outside > edges)[:-1]):
        if trials.threshold is None and trials.is_noise(edges[i], edges[i + 1]):
            kept[[i, i + 1]] = False
    return kept


def _leave_open(trials: Trials, edges: np.ndarray, outside: np.ndarray) -> None:
    """Withdraw the rejections beyond each edge that is only as far as the search has come.

    There the statistic is still short of its critical value, and each round moved the edge on.
    """
    provisional = trials.falls_short(edges)
    for edge, step in zip(edges[provisional], np.sign(outside - edges)[provisional], strict=True):
        onward = np.flatnonzero(step * (trials.values - edge) > 0)[:: int(step)]
        rejected = trials.statistics[onward] > trials.floor
        stretch = np.cumsum(np.diff(rejected, prepend=False))
        trials.statistics[onward[stretch == 1]] = np.nan


def _start(trials: Trials, low: float, high: float) -> np.ndarray:
    known = trials.tester.brackets(trials.level) if trials.threshold is None else None
    return _grid(trials.tester, low, high) if known is None else known


def _overrun(trials: Trials, grid: np.ndarray, low: float, high: float) -> bool:
    """Whether the set reaches an end of the range that a search found, and goes on beyond it."""
    step = 1e-3 * search_scale(trials.tester)
    reached = trials.verdicts(grid)[[0, -1]] & np.isfinite([low, high])
    probes = np.array([low - step, high + step])[reached]
    return bool(len(probes) and trials.tester.restriction.possible(probes[:, None]).any())


def _extended(trials: Trials, grid: np.ndarray, low: float, high: float) -> np.ndarray:
    """With values further toward each infinite end, for as long as the verdict could change."""
    centre = trials.tester.centre[0]
    for side, end in ((-1, low), (1, high)):
        distances = np.sort(side * (grid - centre))
        if np.isfinite(end) or distances[-1] <= 0:
            continue
        distance = distances[-1]
        earlier = distances[np.searchsorted(distances, distance / 5, side="right") - 1]
        before = trials.at(grid[[np.abs(side * (grid - centre) - earlier).argmin()]])[0]
        value = grid[0 if side < 0 else -1]
        while distance < _FARTHEST and _may_cross(trials, before, value):
            before, distance = trials.at(np.array([value]))[0], distance * _FURTHER
            value = centre + side * distance
            trials.add(np.array([value]), near=False)
            grid = np.union1d(grid, [value])
    return grid


def _may_cross(trials: Trials, before: float, value: float) -> bool:
    """Whether the statistic, which was `before`, is heading for the critical value at `value`."""
    statistic = trials.at(np.array([value]))[0]
    if not (np.isfinite(before) and statistic < trials.ceiling):
        return False
    critical = trials.simulate(value)
    old, new, aim = signed_root(np.array([before, statistic, critical]))
    growing = 1e-8 < new < aim and new > 3 * old > 0
    return bool(growing or 0 < (aim - new) / (new - old or np.inf) < _PATIENCE)


def _mapped(inner: _Inverted, outer: Outer) -> _Inverted:
    """The image of the set of an inner function."""
    intervals = outer.image(inner.intervals)
    ends = np.ravel(intervals)

    def at_ends(points: list[float]) -> list[float]:
        return [v for v in outer(np.array(points)) if np.isfinite(v) and (v == ends).any()]

    def errors() -> list[tuple[float, float]]:
        pairs = [outer(np.array([edge, edge + error])) for edge, error in inner.errors()]
        return [(at, abs(beside - at)) for at, beside in pairs if np.isfinite(beside - at)]

    def moved(trace: Trace) -> Trace:
        values = outer(trace.values)
        order = np.argsort(values)[: (~np.isnan(values)).sum()]
        order = order[np.isfinite(values[order])]
        return Trace(values[order], trace.statistics[order], trace.critical_values[order])

    return replace(
        inner,
        intervals=intervals,
        walls=at_ends(inner.walls),
        cliffs=at_ends(inner.cliffs),
        undecided=outer(np.array(inner.undecided)).tolist(),
        holes=outer(np.array(inner.holes)).tolist(),
        trace=moved(inner.trace),
        plotted=lambda: moved(inner.plotted()),
        errors=errors,
    )
