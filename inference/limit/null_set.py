"""The values of pi that meet a null hypothesis, or come nearest to it."""

from collections.abc import Callable

import numpy as np

from reparam.inference.limit.experiment import Experiment, Places

#: places -> the gaps to close [nodes, equations], and their derivatives [nodes, equations, d_pi]
Gaps = Callable[[Places], tuple[np.ndarray, np.ndarray]]

_MET, _NEARLY_MET = 1e-9, 1e-6  # the gap at which the steps stop, and at which a point is kept
# Tuned choices. The distances are in cells of the grid.
_STEPS = 12  # of Gauss-Newton
_WITHIN_REACH = 0.8  # a node is a start if its first step is no longer
_STILL = 1e-7  # a point that moves less has stopped
_DISTINCT = 0.3  # points that are closer count as one


def meeting(experiment: Experiment, gaps: Gaps) -> tuple[Places, bool]:
    """Points of Pi(zeta) with no gap, about one to a cell; or else the nearest, and False."""
    grid, places = experiment.grid, experiment.nodes
    gap, slopes = gaps(places)
    move = _least_move(gap, slopes, grid.cells(places.pi))
    near = (np.abs(move) <= _WITHIN_REACH * grid.cells(places.pi)).all(axis=1)
    near[np.linalg.norm(gap, axis=1).argmin()] = True
    pi, move = places.pi[near], move[near]
    for _ in range(_STEPS):
        cells = grid.cells(pi)
        step = move / np.maximum(1, np.abs(move / cells).max(axis=1, keepdims=True))
        before, pi = pi, grid.orbit.reach(pi, pi + step, 3)
        places = experiment.places(pi)
        gap, slopes = gaps(places)
        error = np.linalg.norm(gap, axis=1)
        if ((error < _MET) | (np.abs(pi - before) < _STILL * cells).all(axis=1)).all():
            break
        move = _least_move(gap, slopes, cells)
        at_end = (pi <= grid.nodes.min(axis=0)) & (move < 0)
        at_end |= (pi >= grid.nodes.max(axis=0)) & (move > 0)
        move = _least_move(gap, slopes * ~at_end[:, None], cells)
    kept: list[int] = []
    for i in np.flatnonzero(error < _NEARLY_MET).tolist():
        if not (np.abs(pi[kept] - pi[i]) < _DISTINCT * cells[i]).all(axis=1).any():
            kept.append(i)
    chosen = kept or [int(error.argmin())]
    parts = (places.pi, places.theta, places.in_zeta, places.in_pi)
    return Places(*(part[chosen] for part in parts)), bool(kept)


def _least_move(gap: np.ndarray, slopes: np.ndarray, cells: np.ndarray) -> np.ndarray:
    inverse = np.linalg.pinv(slopes * cells[:, None], rcond=1e-9)
    return np.asarray(-np.einsum("npe,ne->np", inverse, gap) * cells)
