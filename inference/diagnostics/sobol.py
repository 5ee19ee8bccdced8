"""Uniform draws on a level set in few dimensions: Sobol points in boxes that close in on it."""

import numpy as np
from scipy.stats import qmc

from reparam.inference.diagnostics.search import Array, Search
from reparam.numerics.floors import TINY

# Tuned choices.
_STAGE = 4096  # points in a stage, or a quarter of that in one or two dimensions
_SURVIVING = 0.125  # the share of them that lie under the next level
_PADDING, _CLEARANCE = 0.25, 0.05  # of its sides: added to a hull, and needed for it to be settled
_MAX_STAGES = 60
_MAX_BATCH = 2**16
_SPARE_FACTOR, _SPARE = 1.05, 64  # enlarge a batch, so that it is usually the last
_LEAST_IN_BOX = 256  # points of a stage
_POLISH_STEPS = 20  # first steps of the local search that span a box
_LEAST_TO_DIVIDE, _GAP = 20, 1 / 3  # points; the share of their range at which a gap divides them
_THINNEST = 1e-15  # a margin that keeps a box from having no volume


def sample_sobol(
    search: Search,
    draws: int,
    known: Array,
    known_values: Array,
    rng: np.random.Generator,
    least_rate: float,
) -> tuple[Array, Array]:
    """At most `draws` uniform points of the unit cube under `search.target`, with their values.

    It gives up, with too few, if the set fills less than `least_rate` of the boxes around it.
    """
    d = search.dimension
    boxes = _zoom(search, known, known_values, rng, least_rate)
    points, values = np.empty((0, d)), np.empty(0)
    if boxes is None:
        return points, values
    sides = boxes[:, 1] - boxes[:, 0]
    volumes = np.prod(sides / sides.max(axis=0), axis=1)
    edges = np.append(0.0, np.cumsum(volumes)) / volumes.sum()
    engine = qmc.Sobol(d, seed=rng, bits=52)
    count = 1 << int(np.ceil(np.log2(draws)))
    while len(values) < draws and search.remaining > 0:
        # The first coordinate picks a box in proportion to its volume, and then a place in it.
        unit = engine.random(count)[: int(min(count, search.remaining))]
        box = np.searchsorted(edges[1:-1], unit[:, 0], side="right")
        unit[:, 0] = (unit[:, 0] - edges[box]) / (edges[box + 1] - edges[box])
        batch = boxes[box, 0] + unit * sides[box]
        points, values = np.vstack([points, batch]), np.append(values, search(batch))
        _polish(search, boxes, rng)
        points, values = points[values <= search.target], values[values <= search.target]
        search.end_stage()
        rate = max(len(values), 1) / engine.num_generated
        if rate < least_rate:
            break
        count = int(min(_SPARE_FACTOR * (draws - len(values)) / rate + _SPARE, _MAX_BATCH))
    return points[:draws], values[:draws]


def _zoom(
    search: Search, points: Array, values: Array, rng: np.random.Generator, least_rate: float
) -> Array | None:
    """Disjoint boxes [boxes, 2, d] that hold the target set, or None if it was not reached."""
    d = search.dimension
    boxes = np.array([[np.zeros(d), np.ones(d)]])
    level, size = np.inf, _STAGE if d > 2 else _STAGE // 4
    for stage in range(_MAX_STAGES):
        # Boxes get equal numbers of points whatever their size, which keeps small modes.
        power = int(np.log2(max((2 if stage == 0 else 1) * size // len(boxes), _LEAST_IN_BOX)))
        unit = qmc.Sobol(d, seed=rng).random_base2(power)
        batch = np.vstack([low + unit * (high - low) for low, high in boxes])
        if len(batch) > search.remaining:
            return None
        found = search(batch)
        search.end_stage()
        points, values = np.vstack([points, batch]), np.append(values, found)
        if not np.isfinite(search.minimum):
            continue
        # A box that closes in on a minimum above the target must not hold the level up.
        by_box = found.reshape(len(boxes), -1)
        useful = [g for g in by_box if not search.is_hopeless(g[g < level])] or list(by_box)
        found = np.concatenate(useful)
        proposal = min(level, np.sort(found)[int(_SURVIVING * len(found))])
        under = found[found < level]
        if proposal == level and len(under):
            if len(under) < least_rate * len(found) and level > search.target:
                return None
            proposal = np.median(under)
        groups = (g[g < level] for g in useful)
        proposal = max(proposal, search.level_that_keeps(groups, _SURVIVING))
        if proposal <= search.target:
            _polish(search, boxes, rng)
        level = max(proposal, search.target)
        keep = np.isfinite(values) & (values <= level)
        points, values = points[keep], values[keep]

        hulls = [np.array([g.min(axis=0), g.max(axis=0)]) for g in _groups(points)]
        spacing = 2 * 2 ** (-power / d)
        wider = [_pad(hull, _PADDING, spacing * _sides_at(boxes, hull[0])) for hull in hulls]
        # A set that nears an inner face may go on beyond it, and one that the last points all
        # missed has an unknown extent.
        settled = all(
            _within(_pad(hull, _CLEARANCE, np.zeros(d)), boxes) and np.all(hull[1] > hull[0])
            for hull in hulls
        )
        boxes = _disjoint(wider)
        if level == search.target and settled:
            return boxes
    return None


def _polish(search: Search, boxes: Array, rng: np.random.Generator) -> None:
    search.polish(np.diag(_sides_at(boxes, search.best)) / _POLISH_STEPS, rng)


def _sides_at(boxes: Array, point: Array) -> Array:
    """The sides of the box that holds the point, or is nearest to it."""
    outside = np.maximum(boxes[:, 0] - point, point - boxes[:, 1]).max(axis=1)
    low, high = boxes[outside.argmin()]
    return high - low


def _groups(points: Array) -> list[Array]:
    """The points, divided wherever a gap along an axis is a large share of their range."""
    if len(points) < _LEAST_TO_DIVIDE:
        return [points]
    ordered = np.sort(points, axis=0)
    gaps = np.diff(ordered, axis=0) / np.maximum(ordered[-1] - ordered[0], TINY)
    if gaps.max() < _GAP:
        return [points]
    row, axis = np.unravel_index(gaps.argmax(), gaps.shape)
    below = points[:, axis] <= ordered[row, axis]
    return _groups(points[below]) + _groups(points[~below])


def _pad(hull: Array, share: float, least: Array) -> Array:
    margin = np.maximum(share * (hull[1] - hull[0]), np.maximum(least, _THINNEST))
    return np.clip(hull + np.array([-margin, margin]), 0.0, 1.0)


def _within(hull: Array, boxes: Array) -> bool:
    return bool(((boxes[:, 0] <= hull[0]) & (hull[1] <= boxes[:, 1])).all(axis=1).any())


def _disjoint(boxes: list[Array]) -> Array:
    """The boxes, with those that overlap replaced by one around them."""
    done: list[Array] = []
    while boxes:
        box = boxes.pop()
        for i, other in enumerate(done):
            if np.all(box[0] < other[1]) and np.all(other[0] < box[1]):
                del done[i]
                boxes.append(np.array([np.minimum(box, other)[0], np.maximum(box, other)[1]]))
                break
        else:
            done.append(box)
    return np.array(done)
