"""Directions in which nearly collinear parameters are far apart.

The coefficients of a year and of its square have almost the same effect on every row, and a
Hessian in those parameters loses twice the digits that the data do. A frame is a matrix T whose
columns have orthogonal effects. Derivatives that are taken along them, row by row, lose none.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

_WORTHWHILE = 1e-4  # with less of a column left than this, a Hessian loses half its digits
_DEPENDENT = 1e-12  # with less left, the column repeats the others and only rounding remains


def frame_of(
    slopes: np.ndarray, order: np.ndarray, worthwhile: float = _WORTHWHILE
) -> np.ndarray | None:
    """The frame for derivatives `slopes` [rows, parameters], or None if they need none.

    The columns of T are made in the given `order` by Gram-Schmidt, so each moves only its own
    parameter and earlier ones. Each has as large an effect as its own parameter has alone.
    """
    sizes = _typical_sizes(slopes)
    rows = slopes / sizes
    rows = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]
    rows /= np.abs(rows).max(axis=1, keepdims=True)  # so that no one row hides the others
    lengths = np.linalg.norm(rows, axis=0)
    kept = order[lengths[order] > 0]
    while len(kept) > 1:
        triangle = np.linalg.qr(rows[:, kept] / lengths[kept], mode="r")
        left = np.zeros(len(kept))
        left[: len(triangle)] = np.abs(np.diag(triangle))
        if left.min() > worthwhile:
            break
        if left.min() > _DEPENDENT:
            units = (sizes * lengths)[kept]
            frame = np.eye(len(order))
            inverse = linalg.solve_triangular(triangle, np.eye(len(kept)))
            frame[np.ix_(kept, kept)] = inverse * units / units[:, None]
            return frame
        kept = np.delete(kept, np.argmax(left <= _DEPENDENT))
    return None


def _typical_sizes(slopes: np.ndarray) -> np.ndarray:
    """The geometric mean of each column's finite, nonzero entries."""
    usable = np.isfinite(slopes) & (slopes != 0)
    logs = np.log(np.abs(np.where(usable, slopes, 1.0)))
    return np.asarray(np.exp(logs.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)))


@dataclass(frozen=True, eq=False)
class Metric:
    """The coordinates of a step in each lane: a move m shifts the parameters by frame (scale m)."""

    scale: np.ndarray  # [lanes, parameters]
    frame: np.ndarray | None = None

    def __getitem__(self, lanes: np.ndarray) -> "Metric":
        return Metric(self.scale[lanes], self.frame)

    def shift(self, move: np.ndarray) -> np.ndarray:
        """The change [lanes, parameters] in the parameters."""
        scaled = move * self.scale
        return np.asarray(scaled if self.frame is None else scaled @ self.frame.T)

    def move(self, shift: np.ndarray) -> np.ndarray:
        """The inverse of `shift`."""
        along = shift if self.frame is None else np.linalg.solve(self.frame, shift.T).T
        return np.asarray(along / self.scale)

    def slopes(self, in_parameters: np.ndarray) -> np.ndarray:
        """Derivatives [lanes, functions, parameters] as derivatives in the move."""
        along = in_parameters if self.frame is None else in_parameters @ self.frame
        return np.asarray(along * self.scale[:, None])

    def projector(self, fixed: np.ndarray) -> np.ndarray:
        """For each lane, the projector on the moves that leave the `fixed` parameters alone."""
        identity = np.eye(fixed.shape[1])
        if self.frame is None or not fixed.any():
            return np.asarray(identity * ~fixed[:, None])
        normals = self._normals(fixed)
        return np.asarray(identity - np.linalg.pinv(normals) @ normals)

    def pressure(self, gradient: np.ndarray, on_bound: np.ndarray) -> np.ndarray:
        """The multiplier of each parameter that is `on_bound`: positive if it is pressed down."""
        if self.frame is None or not on_bound.any():
            return gradient
        return np.asarray((gradient[:, None] @ np.linalg.pinv(self._normals(on_bound)))[:, 0])

    def _normals(self, chosen: np.ndarray) -> np.ndarray:
        """Unit rows along which the `chosen` parameters rise, and zero rows for the others."""
        assert self.frame is not None
        rows = self.frame * self.scale[:, None]
        rows = rows / np.abs(rows).max(axis=2, keepdims=True)
        return np.asarray(np.nan_to_num(rows) * chosen[:, :, None])
