"""Everything that the simulation looks up at a node."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from reparam.inference.limit.experiment import Places
from reparam.inference.limit.frames import Frames
from reparam.inference.limit.rotation import Rotation


@dataclass(frozen=True, eq=False)
class Table:
    """Nodes around each of which pi may move by delta' tangent, for delta between the `room`s.

    There are t directions to move in. Derivatives are in delta.
    """

    pi: np.ndarray  # [nodes, p]
    tangent: np.ndarray  # [nodes, t, p]
    room: np.ndarray  # [nodes, 2, t]
    frame: np.ndarray  # Q' and its derivatives [nodes, 1 + t, q, R]
    loading: np.ndarray  # beta and the staying rows as functions of c [nodes, 1 + t, q + rows, q]
    level: np.ndarray  # the moving rows [nodes, 1 + t, rows]
    coarse: np.ndarray  # [nodes]: searched first. The rest serve only to refine a scalar pi.

    def __add__(self, other: "Table") -> "Table":
        names = [field.name for field in fields(self)]
        return Table(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    @cached_property
    def bend(self) -> np.ndarray:
        """dQ_k' dQ_l [nodes, t, t, q, q]."""
        return np.asarray(np.einsum("nkar,nlbr->nklab", self.frame[:, 1:], self.frame[:, 1:]))


def tabulate(
    rotation: Rotation, places: Places, frames: Frames, *, within_null: bool = False
) -> Table:
    """The table of `places`, free to move a cell along each axis or only `within_null`."""
    grid = rotation.experiment.grid
    level, slopes = rotation.levels(places)
    cells = grid.cells(places.pi)
    tangent = cells[:, None] * np.eye(cells.shape[1])
    if within_null:
        tangent = np.linalg.svd(slopes * cells[:, None])[2][:, level.shape[1] :] * cells[:, None]

    def along(value: np.ndarray, in_pi: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [value[:, None], np.einsum("ntp,np...->nt...", tangent, in_pi)], axis=1
        )

    loadings = rotation.loadings(places, frames)
    return Table(
        places.pi,
        tangent,
        grid.room(places.pi, tangent).swapaxes(0, 1),
        along(frames.frame, frames.turn),
        along(loadings[:, 0], loadings[:, 1:]),
        along(level, slopes.swapaxes(1, 2)),
        np.ones(len(level), dtype=bool),
    )
