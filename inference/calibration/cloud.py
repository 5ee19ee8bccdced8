"""The points at which tangent planes stand for a whole surface.

Most parameters move the surface along a straight line for as far as noise can take them. The few
others are *curved*. They are put on a grid, and at each point of it the rest are fitted.
"""

from typing import NamedTuple

import numpy as np

from reparam.inference.calibration.planes import Nearest, Planes
from reparam.inference.calibration.surface import Distance, Surface
from reparam.numerics.newton import minimize
from reparam.numerics.region import FAR_STEPS, Region

# These are tuned choices. They decide how good the planes' answers are, and so how many draws need
# a search of their own. benchmarks/calibration.py would notice a bad change.
_PUSH = 3.0  # standard errors
_BENT, _SLIGHTLY_BENT, _STRAIGHT = 2.5, 0.2, 0.01  # misses after such a push, in units of QLR
_FIRST_STEPS = np.array([1.0, 2.0, 4.0, 10.0])  # of the grid, in standard errors
_FIRST_RANGES = np.array([0.1, 0.5, 3.0, 100.0])  # in typical ranges from the middle, if no end
_EVEN_RANGE = 0.1  # of a typical range, beyond which an endless grid thins out
_FIRST_EVEN = 9  # values over a finite range
_ROUNDS, _MOST_KNOTS = 5, 96  # of halving the gaps of one parameter's grid
_GAP, _GAP_PER_HEIGHT = 1.0, 0.4  # how much the distance may change between neighbours
_OUT_OF_REACH = 40.0  # a squared distance from the origin that noise does not make up for
_WORK, _FEWEST, _MOST = 1.5e6, 96, 400  # the entries of all planes, and limits on their number
_APART = 0.2  # of the grid, between two starts of a search
_IRRATIONALS = np.sqrt([2, 3, 7, 11, 13, 17, 19, 23])


def curved_parameters(
    surface: Surface,
    region: Region,
    probes: np.ndarray,
    linear: np.ndarray,
    given: np.ndarray,
    limit: float = _BENT,
) -> np.ndarray:
    """A mask of parameters, with those `given`, that leave the surface flat when they are held.

    The others are set free one at a time, the `linear` and the best determined first. One stays
    held if the plane misses the surface by more than `limit` when noise pushes it far.
    """
    origin = surface.origin[None]
    linearized = surface.linearized(origin, None)
    plane = Planes(surface, region, origin, given, linearized)
    if given.all() or _misses(plane, np.flatnonzero(~given), probes[:4]).max() <= limit:
        return given
    held = np.ones_like(given)
    for j in np.lexsort((plane.errors[0] / region.width, ~linear)):
        if not given[j]:
            held[j] = False
            trial = Planes(surface, region, origin, held, linearized)
            held[j] = _misses(trial, np.array([j]), probes[:6])[0] > limit
    return held


def most_curved(plane: Planes, probes: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """A mask of the one parameter whose grid would help `plane` most, or of none."""
    misses = np.zeros(len(linear))
    if not linear.all():
        misses[~linear] = _misses(plane, np.flatnonzero(~linear), probes[:4])
    return np.asarray((np.arange(len(linear)) == misses.argmax()) & (misses > _SLIGHTLY_BENT))


def _misses(plane: Planes, pushed: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """How far `plane` misses the surface, on average, when noise pushes each of some parameters."""
    if plane.lacks_slope:
        return np.full(len(pushed), np.inf)
    directions = plane.directions(np.eye(plane.points.shape[1])[pushed])[:, None]
    pushes = _PUSH * np.resize([1, -1], (len(probes), 1)) - probes @ directions.mT
    noise = (probes + pushes * directions).reshape(-1, probes.shape[1])
    return np.asarray(np.abs(plane.misses(noise)[1:]).reshape(2, len(pushed), -1).mean(2).max(0))


class Cloud(NamedTuple):
    """Planes that stand for a part of the surface, and which of them are far apart."""

    planes: Planes
    apart: np.ndarray

    def nearest(self, noise: np.ndarray) -> Nearest:
        """The planes' answer to each draw's search."""
        return self.planes.nearest(noise, self.apart)


def clouds(
    surface: Surface,
    whole: Region,
    null: Region,
    curved: np.ndarray,
    rivals: np.ndarray,
    probes: np.ndarray,
) -> tuple[Cloud, Cloud]:
    """For the whole surface and for the null's part. `rivals` are the data's other minima."""
    origin = surface.origin[None]
    profiles = [_profile(surface, whole, curved, int(j), probes) for j in np.flatnonzero(curved)]
    others = np.vstack([rivals, _lattice(surface, curved, profiles)])
    points = np.vstack([origin, *profiles, _within_reach(surface, whole, others, curved)])
    # A curved parameter moves onto the null only if no other can.
    lanes = np.zeros(len(points), dtype=int)
    ease = np.where(curved, 1e-4, 1) * (whole.width + np.abs(points))
    moved, met = null[lanes].retract(points, ease, FAR_STEPS)
    held = _curved_on_null(surface, null, curved, probes)
    met[0] = False  # the origin is on the null already
    if curved.any():  # points that differ only in what is fitted would end up the same
        met &= np.isin(np.arange(len(met)), _distinct((moved / whole.width)[:, held]))
    on_null = _within_reach(surface, null, moved[met], held)
    return (
        _cloud(surface, whole, points, curved),
        _cloud(surface, null, np.vstack([origin, on_null]), held),
    )


def _curved_on_null(
    surface: Surface, null: Region, curved: np.ndarray, probes: np.ndarray
) -> np.ndarray:
    """`curved`, without those that the null makes straight, as t = v does for b in t b."""
    held = curved.copy()
    for j in np.flatnonzero(curved & (null.low[0] < null.high[0])):
        held[j] = False
        plane = Planes(surface, null, surface.origin[None], held)
        held[j] = _misses(plane, np.array([j]), probes[:6])[0] > _STRAIGHT
    return held


def _distinct(points: np.ndarray) -> np.ndarray:
    padded = np.column_stack([points.round(6), np.zeros(len(points))])
    return np.unique(padded, axis=0, return_index=True)[1]


def _cloud(surface: Surface, region: Region, points: np.ndarray, curved: np.ndarray) -> Cloud:
    apart = ~np.eye(len(points), dtype=bool)
    if curved.any():
        values = points[:, curved].T
        ranks = np.array([np.searchsorted(np.sort(row), row) for row in values]) / len(points)
        apart = (np.abs(ranks[:, :, None] - ranks[:, None]) > _APART).any(axis=0)
    return Cloud(Planes(surface, region, points, curved), apart)


def _fitted(
    surface: Surface, region: Region, points: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`points` as near to the origin's point as they get with `held` fixed, and how near."""
    lanes = np.zeros(len(points), dtype=int)
    fixed = region[lanes].holding(held, points)
    found = minimize(Distance(surface, None), fixed, points, lanes, iterations=8, tolerance=0.05)
    return found.x, 2 * found.value


def _within_reach(
    surface: Surface, region: Region, points: np.ndarray, held: np.ndarray
) -> np.ndarray:
    if not len(points):
        return points
    points, distances = _fitted(surface, region, points, held)
    return np.asarray(points[distances < _OUT_OF_REACH])


def _first_knots(surface: Surface, region: Region, j: int) -> np.ndarray:
    centre, low, high = surface.origin[j], region.low[0, j], region.high[0, j]
    nothing = np.zeros(len(surface.origin), dtype=bool)
    error = Planes(surface, region, surface.origin[None], nothing).errors[0, j]
    reach = region.width[j] + abs(centre)
    offsets = min(error, reach) * _FIRST_STEPS
    if np.isinf(high - low):
        even = region.middle[j] + region.width[j] * np.outer([-1, 1], _FIRST_RANGES).ravel()
        offsets, even = np.append(offsets, reach * _FIRST_RANGES[-1]), np.append(even, [low, high])
    else:
        even = np.linspace(low, high, _FIRST_EVEN)
    knots = np.concatenate([centre - offsets, [centre], centre + offsets, even])
    return np.unique(np.clip(knots[np.isfinite(knots)], low, high))


def _profile(
    surface: Surface, region: Region, curved: np.ndarray, j: int, probes: np.ndarray
) -> np.ndarray:
    """Points in order of parameter j, so close that the distances of `probes` change little."""
    held, knots = np.arange(len(curved)) == j, _first_knots(surface, region, j)
    new = np.where(held, knots[:, None], surface.origin)
    points, offsets, distances = new[:0], np.zeros(0), np.zeros((0, len(probes)))
    for _ in range(1 + _ROUNDS - (curved.sum() > 1)):
        new, offset = _fitted(surface, region, new, held)
        found = Planes(surface, region, new, curved).solve(probes)[0]
        order = np.argsort(np.append(points[:, j], new[:, j]))
        points, offsets = np.vstack([points, new])[order], np.append(offsets, offset)[order]
        distances = np.vstack([distances, found])[order]
        lower = np.minimum(offsets[1:], offsets[:-1])
        change = np.abs(np.diff(np.minimum(distances, 1e9), axis=0)).mean(axis=1)
        excess = change / (_GAP + _GAP_PER_HEIGHT * lower) * (lower < _OUT_OF_REACH / 2)
        wide = np.argsort(-excess)[: min((excess > 1).sum(), _MOST_KNOTS - len(points))]
        if not len(wide):
            break
        new = _between(points[wide], points[wide + 1], j, region)
        nearer = points[np.where(offsets[wide] < offsets[wide + 1], wide, wide + 1)]
        steep = np.maximum(offsets[wide], offsets[wide + 1]) > _OUT_OF_REACH
        new = np.where(steep[:, None] & ~held, nearer, new)
    return np.asarray(points[offsets < _OUT_OF_REACH])


def _between(left: np.ndarray, right: np.ndarray, j: int, region: Region) -> np.ndarray:
    """Halfway in parameter j, on a scale that is logarithmic far from its typical range."""
    middle, unit = region.middle[j], _EVEN_RANGE * region.width[j]
    if np.isfinite(region.high[0, j] - region.low[0, j]):
        return (left + right) / 2
    places = np.arcsinh((np.stack([left[:, j], right[:, j]]) - middle) / unit)
    share = (middle + unit * np.sinh(places.mean(axis=0)) - left[:, j]) / (right - left)[:, j]
    return np.asarray(left + np.nan_to_num(share, nan=0.5).clip(0, 1)[:, None] * (right - left))


def _lattice(surface: Surface, curved: np.ndarray, profiles: list[np.ndarray]) -> np.ndarray:
    """Points spread over several curved parameters at once, each as densely as its profile."""
    if len(profiles) < 2:
        return np.zeros((0, len(curved)))
    count = int(np.clip(_WORK / len(surface.own) / (1 + (~curved).sum()), _FEWEST, _MOST))
    rates = np.append(1 / count, np.resize(_IRRATIONALS, len(profiles) - 1))
    shares = np.clip(1.1 * (np.arange(count)[:, None] * rates % 1) - 0.05, 0, 1)
    points = np.tile(surface.origin, (count, 1))
    for j, profile, share in zip(np.flatnonzero(curved), profiles, shares.T, strict=True):
        if len(profile):
            points[:, j] = np.interp(share, np.linspace(0, 1, len(profile)), profile[:, j])
    return points
