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
    loading: np.ndarray  # beta and the rows as functions of c [nodes, 1 + t, q + rows, q]
    on_zeta: np.ndarray  # the rows as functions of z [nodes, 1 + t, rows, m]
    level: np.ndarray  # the rows as functions of pi: zero for those that stay [nodes, 1 + t, rows]
    true_zeta: np.ndarray  # the mean of z as a function of the true c [nodes, m, q]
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

    on_c, on_zeta = rotation.loadings(places, frames)
    staying = (len(rotation.staying), 0)
    return Table(
        places.pi,
        tangent,
        grid.room(places.pi, tangent).swapaxes(0, 1),
        along(frames.frame, frames.turn),
        along(on_c[:, 0], on_c[:, 1:]),
        along(on_zeta[:, 0], on_zeta[:, 1:]),
        np.pad(along(level, slopes.swapaxes(1, 2)), [(0, 0), (0, 0), staying]),
        rotation.zeta_axes @ frames.overlap[:, 0] @ frames.to_beta,
        np.ones(len(level), dtype=bool),
    )
