"""A confidence region for two functions, by inverting a test on a grid."""

import itertools
import math

import numpy as np
from scipy import interpolate

from reparam.inference.hypotheses.inversion import invert, search_scale
from reparam.inference.hypotheses.results import ConfidenceRegion, method
from reparam.inference.hypotheses.tester import Tester
from reparam.text.progress import progress

# Tuned choices, which no theory fixes.
_BORDER = np.array([-0.06, 0.06])  # the margins of an axis, as shares of the region's extent
_SIMULATED = 5  # critical values on each axis, between which the rest are interpolated
_ENLARGEMENTS = 4  # the most grids that are tried, while the region reaches a grid's edge
_FAR = 100  # how much further an axis follows an infinite end, in units of the search scale
_EVEN = 4  # in those units, how far an axis with an infinite range stays about evenly spaced
_ON_BOUND = 1e-9  # the relative gap within which an end lies on a bound
_AT_ONCE = 200  # points of the grid, between updates of the progress bar


def _shadow(marginal: Tester, threshold: float) -> list[float]:
    """The ends, in order, of the region's projection on one axis, which we call its shadow.

    The statistic of one function is the least joint one, so it is held to the joint threshold.
    """
    return [end for pair in invert(marginal, 0.95, threshold) for end in pair]


def _axis(marginal: Tester, ends: list[float], points: int) -> np.ndarray:
    """Values around `ends`: even, or in an infinite range logarithmic far from the estimate."""
    low, high = marginal.restriction.ranges[0]
    centre, scale = marginal.centre[0], search_scale(marginal)
    seen = np.array([centre, *(ends or [centre - 3 * scale, centre + 3 * scale])])
    far = 3 * np.abs(seen[np.isfinite(seen)] - centre).max() + _FAR * scale
    unit = _EVEN * scale if np.isinf(high - low) else 1e3 * (high - low)
    places = np.arcsinh(np.clip(seen - centre, -far, far) / unit)
    limits = np.arcsinh((np.array([low, high]) - centre) / unit)
    first, last = np.clip([places.min(), places.max()] + np.ptp(places) * _BORDER, *limits)
    values = centre + unit * np.sinh(np.linspace(first, last, points))
    values[[0, -1]] = np.where([first, last] == limits, [low, high], values[[0, -1]])
    return np.asarray(values)


def invert_pair(
    tester: Tester, marginals: list[Tester], level: float, points: int
) -> ConfidenceRegion:
    """Fill in the box that the region's shadows span, which no thinness of the region can hide."""
    floor, ranges = tester.floor(level), tester.restriction.ranges
    threshold = max(floor, tester.critical(tester.centre, level))
    for _ in range(_ENLARGEMENTS):
        shadows = [_shadow(marginal, threshold) for marginal in marginals]
        axes = [_axis(m, ends, points) for m, ends in zip(marginals, shadows, strict=True)]
        statistics = _on_grid(tester, axes, tester.margin * threshold)
        critical = _critical_values(tester, axes, statistics, level)
        accepted = ~(statistics > critical)
        rims = np.array([accepted[[0, -1]].any(axis=1), accepted[:, [0, -1]].any(axis=0)])
        walls = np.array([axis[[0, -1]] for axis in axes]) == ranges
        endless = np.array([[-np.inf in ends, np.inf in ends] for ends in shadows])
        if not (rims & ~walls & ~endless).any():
            break
        threshold = max(2 * threshold, critical[accepted].max())  # it is higher out there
    if (least := float(critical.min())) != threshold:
        shadows = [_shadow(marginal, least) for marginal in marginals]
    extent = []
    for row, (axis, ends) in enumerate(zip(axes, shadows, strict=True)):
        inside = [*ends, *axis[accepted.any(axis=1 - row)], *ranges[row, rims[row] & ~walls[row]]]
        if inside:
            extent.append((float(min(inside)), float(max(inside))))
    if len(extent) < 2:
        extent = []

    def accepts(given: object) -> bool:
        value = tester.restriction.values(given)
        statistic = tester.statistics(value[None])[0]
        if not statistic > floor:
            return True
        return bool(np.isfinite(statistic) and statistic <= tester.critical(value, level))

    notes = tester.notes
    if failed := np.isnan(statistics).sum():
        notes += (f"The search failed at {failed} points of the grid, which were not rejected.",)

    return ConfidenceRegion(
        functions=tester.restriction.labels,
        axes=(axes[0], axes[1]),
        statistics=statistics,
        critical_values=critical,
        extent=extent,
        touches_bound=bool(
            extent and (np.isfinite(ranges) & np.isclose(extent, ranges, _ON_BOUND, 0)).any()
        ),
        unbounded=bool(np.isinf(extent).any()),
        estimate=tuple(tester.centre.tolist()),
        level=level,
        method=method(tester.name, tester.rule),
        simulation_error=tester.simulation_error(tester.centre, level),
        notes=notes,
        _accepts=accepts,
    )


def _on_grid(tester: Tester, axes: list[np.ndarray], ceiling: float) -> np.ndarray:
    """The statistics [first axis, second axis]."""
    values = np.array(list(itertools.product(*axes)))
    parts = []
    with progress(len(values), "confidence region") as bar, tester.remembering():
        for part in np.array_split(values, math.ceil(len(values) / _AT_ONCE)):
            parts.append(tester.statistics(part, 2 * ceiling))
            bar.update(len(part))
    return np.concatenate(parts).reshape(len(axes[0]), len(axes[1]))


def _critical_values(
    tester: Tester, axes: list[np.ndarray], statistics: np.ndarray, level: float
) -> np.ndarray:
    """The critical values [first axis, second axis]. Simulated ones are interpolated."""
    if not tester.simulated:
        exact = [tester.critical(np.array(value), level) for value in itertools.product(*axes)]
        return np.reshape(exact, statistics.shape)
    knots = [
        np.unique(np.linspace(0, len(axis) - 1, _SIMULATED).round().astype(int)) for axis in axes
    ]
    pairs = list(itertools.product(axes[0][knots[0]], axes[1][knots[1]]))
    known = []
    with progress(len(pairs), "critical values") as bar:
        for pair in pairs:
            known.append(tester.critical(np.array(pair), level))
            bar.update()
    between = interpolate.RegularGridInterpolator(knots, np.reshape(known, list(map(len, knots))))
    return np.asarray(between(np.moveaxis(np.indices(statistics.shape), 0, -1)))
