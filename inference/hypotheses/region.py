"""A confidence region for two functions, by inverting a test on a grid."""

import itertools

import numpy as np
from scipy import interpolate

from reparam.inference.hypotheses.inversion import search_grid
from reparam.inference.hypotheses.results import ConfidenceRegion, method
from reparam.inference.hypotheses.tester import Tester
from reparam.inference.output.progress import progress

_STEPS = np.array([1.5, 3, 6, 20, 1e3])
_SIMULATED = 5  # critical values on each axis, between which the rest are interpolated


def invert_pair(tester: Tester, level: float, points: int) -> ConfidenceRegion:
    """Find the region's extent on a coarse grid over both ranges, then fill it in."""
    floor = tester.floor(level)
    ceiling = tester.margin * max(floor, tester.critical(tester.centre, level))
    coarse = [search_grid(tester, row, _STEPS, 9) for row in (0, 1)]
    statistics = _on_grid(tester, coarse, ceiling)
    possible = statistics <= max(min(ceiling, 2 * floor * tester.margin**0.5), statistics.min())
    possible |= statistics <= ceiling / tester.margin
    axes, unbounded = [], False
    for row, grid in enumerate(coarse):
        seen = np.flatnonzero(possible.any(axis=1 - row))
        low, high = grid[max(seen[0] - 1, 0)], grid[min(seen[-1] + 1, len(grid) - 1)]
        if (
            np.isfinite(np.ptp(tester.restriction.ranges[row]))
            or not 0 < tester.scale[row] < np.inf
        ):
            axes.append(np.linspace(low, high, points))
        else:  # even near the estimate, and logarithmic far from it
            centre, scale = tester.centre[row], 4 * tester.scale[row]
            first, last = np.arcsinh((np.array([low, high]) - centre) / scale)
            values = centre + scale * np.sinh(np.linspace(first, last, points))
            axes.append(np.clip(values, low, high))
    statistics = _on_grid(tester, axes, ceiling)
    critical = _critical_values(tester, axes, statistics, level)
    accepted, touches = statistics <= critical, False
    for row, side in itertools.product((0, 1), (0, -1)):
        if accepted.take(side, axis=row).any():
            open_ended = bool(np.isinf(tester.restriction.ranges[row, side]))
            unbounded, touches = unbounded or open_ended, touches or not open_ended

    def accepts(given: object) -> bool:
        value = tester.restriction.values(given)
        statistic = tester.statistics(value[None])[0]
        return bool(
            statistic <= floor
            or np.isfinite(statistic)
            and statistic <= tester.critical(value, level)
        )

    return ConfidenceRegion(
        functions=tester.restriction.labels,
        axes=(axes[0], axes[1]),
        statistics=statistics,
        critical_values=critical,
        touches_bound=touches,
        unbounded=unbounded,
        estimate=tuple(tester.centre.tolist()),
        level=level,
        method=method(tester.name, tester.rule),
        simulation_error=tester.simulation_error(tester.centre, level),
        notes=tester.notes,
        _accepts=accepts,
    )


def _on_grid(tester: Tester, axes: list[np.ndarray], ceiling: float) -> np.ndarray:
    values = np.array(list(itertools.product(*axes)))
    parts = []
    with progress(len(values), "confidence region") as bar:
        for part in np.array_split(values, -(-len(values) // 200)):
            parts.append(tester.statistics(part, 2 * ceiling))
            bar.update(len(part))
    return np.concatenate(parts).reshape(len(axes[0]), len(axes[1]))


def _critical_values(
    tester: Tester, axes: list[np.ndarray], statistics: np.ndarray, level: float
) -> np.ndarray:
    if not tester.simulated:
        exact = [tester.critical(np.array(value), level) for value in itertools.product(*axes)]
        return np.reshape(exact, statistics.shape)
    knots = [
        np.unique(np.linspace(0, len(axis) - 1, _SIMULATED).round().astype(int)) for axis in axes
    ]
    pairs = list(itertools.product(axes[0][knots[0]], axes[1][knots[1]]))
    with progress(len(pairs), "critical values") as bar:
        known = [(tester.critical(np.array(pair), level), bar.update())[0] for pair in pairs]
    between = interpolate.RegularGridInterpolator(knots, np.reshape(known, list(map(len, knots))))
    return np.asarray(between(np.moveaxis(np.indices(statistics.shape), 0, -1)))
