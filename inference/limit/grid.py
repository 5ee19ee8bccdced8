"""Nodes over Pi(zeta), closer together where the frame turns faster."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reparam.errors import AssumptionError
from reparam.inference.limit.frames import Frames
from reparam.inference.limit.orbit import FULLY_ROBUST, Orbit

# Tuned choices: finer ones cost time in every draw.
_KNOTS = {1: (17, 129), 2: (7, 25), 3: (5, 9), 4: (3, 5)}  # on each axis, at first and at most
_TURN = 0.06  # radians between neighbours
_STRETCH = 0.2  # relative change in the length of A between neighbours
_MOST_HALVINGS = 14
_MOST_DIRECTIONS = 8
_MOST_ON_OUTLINE = 64  # nodes, besides the extremes, where constraints cut the product of knots


@dataclass(frozen=True, eq=False)
class Grid:
    """The allowed points of a product of `knots`, and some on the outline."""

    orbit: Orbit
    knots: list[np.ndarray]
    nodes: np.ndarray  # [nodes, d_pi]

    def cells(self, pi: np.ndarray) -> np.ndarray:
        """The spacing of the knots around each pi, on each axis."""
        sizes = []
        for knots, values in zip(self.knots, pi.T, strict=True):
            gaps = np.diff(knots) if len(knots) > 1 else np.array([1e-12 * (1 + abs(knots[0]))])
            sides = [np.searchsorted(knots, values, side) - 1 for side in ("left", "right")]  # type: ignore[call-overload]
            sizes.append(gaps[np.clip(sides, 0, len(gaps) - 1)].max(axis=0))
        return np.stack(sizes, axis=1)

    def room(self, pi: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """How far [2, nodes, t], up to 1, pi may move each way along tangent [nodes, t, d_pi]."""
        start = np.broadcast_to(pi[:, None], (2, *tangent.shape))
        way = np.stack([-tangent, tangent])
        flat = (-1, pi.shape[1])
        end = self.orbit.reach(start.reshape(flat), (start + way).reshape(flat)).reshape(
            start.shape
        )
        with np.errstate(all="ignore"):
            shares = np.where(np.abs(way) > 1e-9 * self.cells(pi)[:, None], (end - start) / way, 1)
        return np.clip(shares.min(axis=3), 0, 1) * np.array([-1, 1])[:, None, None]


def adaptive_grid(orbit: Orbit, frames_at: Callable[[np.ndarray], Frames]) -> Grid:
    """Halve the intervals over which the frame changes most, while the budget lasts."""
    outline, p = orbit.outline, len(orbit.pi)
    if p > _MOST_DIRECTIONS:
        raise AssumptionError(
            f"{p} unidentified directions are more than the {_MOST_DIRECTIONS} that the limit "
            f"experiment can search. {FULLY_ROBUST}"
        )
    first, most = _KNOTS.get(p, (3, 3))
    knots = [np.unique(np.linspace(a.min(), a.max(), first)) for a in outline.T]
    for turn in itertools.count():
        nodes = np.array(list(itertools.product(*knots)))
        allowed = orbit.allows(nodes)
        if not allowed.all():
            nodes = np.vstack([nodes[allowed], outline[-2 * p :]])
            if p > 1:
                step = max(1, len(outline) // (8 * p * p))
                nodes = np.vstack([nodes, outline[::step][:_MOST_ON_OUTLINE]])
        frames = frames_at(nodes)
        q = frames.frame.shape[1]
        turning = np.linalg.norm(frames.turn, axis=(2, 3)) / _TURN
        speed = np.maximum(turning, np.linalg.norm(frames.stretch, axis=(2, 3)) / _STRETCH) / q**0.5
        finer = [_halved(*axis, most) for axis in zip(knots, nodes.T, speed.T, strict=True)]
        if turn == _MOST_HALVINGS or sum(map(len, finer)) == sum(map(len, knots)):
            break
        knots = finer
    return Grid(orbit, knots, np.unique(nodes, axis=0))


def _halved(knots: np.ndarray, values: np.ndarray, speed: np.ndarray, most: int) -> np.ndarray:
    """The knots of one axis, from the nodes' `values` and `speed` [nodes] along it."""
    touches = (values >= knots[:-1, None]) & (values <= knots[1:, None])
    change = np.diff(knots) * (touches * speed).max(axis=1, initial=0)
    worst = np.argsort(-change)[: most - len(knots)]
    worst = worst[change[worst] > max(1, change.max(initial=0) / 4)]
    return np.sort(np.concatenate([knots, (knots[worst] + knots[worst + 1]) / 2]))
