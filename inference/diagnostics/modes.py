"""The connected pieces of a sampled level set: the model's distinct solutions."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from reparam.inference.diagnostics.sampler import LevelSet
from reparam.inference.diagnostics.search import Array, Indices, Mask, Objective, Search
from reparam.numerics.cross_entropy import descend_in_cube
from reparam.numerics.floors import TINY

# Tuned choices: larger ones cost evaluations, and smaller ones may split a piece in two.
_NEIGHBOURS = 8  # of each point, to which a straight path is tried
_PAIRS = 12  # of nearest points, in each view, by which a piece may join another
_BENDS = 4  # how many times a path may be halved and bent
_NEAR_HALVINGS, _FAR_HALVINGS = 3, 4  # of a path that is checked between neighbours, and pieces
_SIDESTEP = 1 / 8  # of a path's length: the spread of the first tries at bending it
_PRECISION = 0.02  # of the set's depth, to which the lowest bend is sought


class Solution(NamedTuple):
    """A piece of the level set: its best sampled point, the value there, its share of the draws."""

    point: Array
    value: float
    share: float


def distinct_solutions(objective: Objective, level_set: LevelSet) -> list[Solution]:
    """The connected pieces of the level set, lowest value first.

    Two points are joined when the objective stays under the level along a path between them:
    straight between neighbours, and bent between pieces that no straight path joins. Paths are
    checked at 7 points (15 between pieces), so a narrower gap than that spacing can be missed.
    A piece that holds a known minimum but no draw has share zero.
    """
    search = Search(objective, level_set.low, level_set.high, level=level_set.level)
    unique, first, rows = np.unique(
        level_set.points, axis=0, return_index=True, return_inverse=True
    )
    points, values = search.to_unit(unique), level_set.values[first]
    views = _views(points)
    labels = _join_neighbours(search, points, views)
    labels = _join_pieces(search, points, views, labels, level_set.level - level_set.minimum)

    drawn = labels[rows.ravel()[: level_set.draws]]
    solutions = []
    for piece in np.unique(labels):
        best = np.where(labels == piece, values, np.inf).argmin()
        solutions.append(
            Solution(unique[best], float(values[best]), float(np.mean(drawn == piece)))
        )
    return sorted(solutions, key=lambda solution: solution.value)


def _views(points: Array) -> list[Array]:
    """Coordinates in which to look for neighbours: by the box, by the set's range, whitened."""
    centred = points - points.mean(axis=0)
    ranges = np.maximum(np.ptp(points, axis=0), TINY)
    return [points, centred / ranges, np.linalg.svd(centred, full_matrices=False)[0]]


def _straight(search: Search, starts: Array, ends: Array, halvings: int) -> Mask:
    """Which segments stay in the set, checked at ever finer points while they do."""
    inside = np.ones(len(starts), dtype=bool)
    for depth in range(1, halvings + 1):
        fractions = (np.arange(1, 2**depth, 2) / 2**depth)[:, None, None]
        path = starts[inside] + fractions * (ends[inside] - starts[inside])
        values = search(path.reshape(-1, starts.shape[1])).reshape(path.shape[:2])
        inside[inside] = (values <= search.target).all(axis=0)
    return inside


def _relabel(labels: Indices, starts: Indices, ends: Indices) -> Indices:
    """The labels of the pieces after linking these pairs of points."""
    size = labels.max() + 1
    links = coo_array((np.ones(len(starts)), (labels[starts], labels[ends])), shape=(size, size))
    return connected_components(links, directed=False)[1][labels]


def _join_neighbours(search: Search, points: Array, views: list[Array]) -> Indices:
    """Label the points by trying near neighbours that are not yet in the same piece."""
    labels = np.arange(len(points))
    ranks = list(range(2, min(_NEIGHBOURS + 1, len(points)) + 1))
    for view in views:
        if labels.max() == 0:
            break
        for ends in KDTree(view).query(view, k=ranks)[1].T:
            # One link is enough for each pair of pieces.
            pairs = np.sort(np.column_stack([labels, labels[ends]]), axis=1)
            starts = np.unique(pairs, axis=0, return_index=True)[1]
            starts = starts[labels[starts] != labels[ends[starts]]]
            starts = starts[_straight(search, points[starts], points[ends[starts]], _NEAR_HALVINGS)]
            labels = _relabel(labels, starts, ends[starts])
    return labels


def _closest_pairs(view: Array, inside: Mask, count: int) -> Indices:
    """The nearest pairs [count, 2] of a point in a piece and a point outside it."""
    own, others = np.flatnonzero(inside), np.flatnonzero(~inside)
    ranks = list(range(1, min(count, len(others)) + 1))
    distances, nearest = KDTree(view[others]).query(view[own], k=ranks)
    row, rank = np.unravel_index(np.argsort(distances, axis=None)[:count], distances.shape)
    return np.column_stack([own[row], others[nearest[row, rank]]])


def _join_pieces(
    search: Search, points: Array, views: list[Array], labels: Indices, depth: float
) -> Indices:
    """Link each piece to those nearest to it, until no path that is tried stays in the set."""
    rng = np.random.default_rng(0)
    tried: set[frozenset[int]] = set()
    while labels.max() > 0:
        pieces = [labels == piece for piece in range(labels.max() + 1)]
        pairs = np.array(
            [
                np.resize(_closest_pairs(view, piece, _PAIRS), (_PAIRS, 2))
                for piece in pieces
                for view in views
            ]
        )
        starts, ends = np.unique(np.sort(pairs.reshape(-1, 2), axis=1), axis=0).T
        linked = _straight(search, points[starts], points[ends], _FAR_HALVINGS)
        if linked.any():
            labels = _relabel(labels, starts[linked], ends[linked])
            continue
        for start, end in pairs[:, 0]:
            if labels[start] != labels[end] and frozenset((start, end)) not in tried:
                tried.add(frozenset((start, end)))
                if _bent(search, points[start], points[end], _BENDS, _PRECISION * depth, rng):
                    labels = _relabel(labels, np.array([start]), np.array([end]))
        if labels.max() + 1 == len(pieces):
            break
    return labels


def _bent(
    search: Search, start: Array, end: Array, bends: int, tolerance: float, rng: np.random.Generator
) -> bool:
    """Whether a path joins the points, found by moving its midpoints sideways into the set."""
    if _straight(search, start[None], end[None], _FAR_HALVINGS)[0]:
        return True
    if bends == 0 or len(start) == 1:
        return False
    sideways = null_space((end - start)[None]).T * np.linalg.norm(end - start) * _SIDESTEP
    middle, value = descend_in_cube(
        search,
        (start + end) / 2,
        sideways,
        rng,
        tolerance=tolerance,
        stop=lambda least: least <= search.target,
    )
    return value <= search.target and all(
        _bent(search, a, b, bends - 1, tolerance, rng) for a, b in ((start, middle), (middle, end))
    )
