"""The derivative in beta along the orbit, as a moving orthonormal frame.

With zeta profiled out, the limit experiment observes Y = A(pi0) b + noise, and xi(pi) is minus
half the squared length of Y's projection on the columns of A(pi). Write A = QR. Then c = Q'Y
stands for beta, and only the way Q turns tells one pi from another.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Frames:
    """At each node, with q components of beta, p of pi, r of zeta and a space of dimension R."""

    frame: np.ndarray  # Q' [nodes, q, R]
    turn: np.ndarray  # dQ'/dpi, orthogonal to Q [nodes, p, q, R]
    to_beta: np.ndarray  # R^-1 [nodes, q, q]
    stretch: np.ndarray  # (dR/dpi) R^-1 [nodes, p, q, q]
    overlap: (
        np.ndarray
    )  # beta's columns in the basis of zeta's, and its derivative [nodes, 1 + p, r, q]
    independence: (
        np.ndarray
    )  # the least singular value of A, with columns of length 1 before profiling


def frames_of(overlap: np.ndarray, columns: np.ndarray) -> Frames:
    """From beta's columns and their slopes [nodes, 1 + p, q, ...], inside and outside zeta's."""
    whole = np.sqrt((columns[:, 0] ** 2).sum(axis=2) + (overlap[:, 0] ** 2).sum(axis=2)) + 1e-300
    q = columns.shape[2]
    columns = np.pad(columns, [(0, 0)] * 3 + [(0, max(0, q - columns.shape[3]))])
    frame, triangle = np.linalg.qr(columns[:, 0].swapaxes(1, 2))
    sign = np.where(np.diagonal(triangle, axis1=1, axis2=2) < 0, -1.0, 1.0)
    frame, triangle = frame * sign[:, None], triangle * sign[:, :, None]
    independence = np.linalg.svd(triangle / whole[:, None], compute_uv=False)[:, -1]
    to_beta = np.linalg.inv(np.where(independence[:, None, None] > 1e-14, triangle, np.eye(q)))
    moved = to_beta.swapaxes(1, 2)[:, None] @ columns[:, 1:]
    stretch = moved @ frame[:, None]
    turn = moved - stretch @ frame.swapaxes(1, 2)[:, None]
    return Frames(
        frame.swapaxes(1, 2),
        turn,
        to_beta,
        stretch.swapaxes(2, 3),
        overlap.swapaxes(2, 3),
        independence,
    )


def principal_axes(vectors: np.ndarray) -> np.ndarray:
    """Axes, as columns, in order of importance to `vectors` [count, size].

    Quasi-random draws reward that order. Uneven weights break ties and fix the signs, so that the
    axes turn with the vectors, and the order of the data's rows does not matter.
    """
    place = np.arange(len(vectors))
    weights = np.sqrt(1 + place / len(vectors))[:, None]
    axes = np.linalg.svd(vectors * weights, full_matrices=len(vectors) < vectors.shape[1])[2].T
    return np.asarray(axes * np.where(np.cos(place**2) @ vectors @ axes < 0, -1, 1))
