"""Reading moments under the distributions in which they hold.

A distribution is a weight on each row of data, and the moments hold in it if that weight is
orthogonal to each of them. So a change in the moments goes unseen by all such distributions just
when it is a combination of the moments themselves. Projecting them out leaves what can be seen.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from reparam.numerics.floors import TINY

# A moment that the others explain but for this share adds nothing to their span. It is just above
# rounding error, since x - c is a constant to nine digits if c is a billion.
_DEPENDENT = 1e-13
_EVEN = 1e-3  # of a distribution's weight, that is spread over all the rows


class Span(NamedTuple):
    """An orthonormal `basis` [rows, k] of the moments, made from the k moments that are `kept`."""

    basis: np.ndarray
    triangle: np.ndarray
    kept: np.ndarray


def common_weights(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights for the rows [points, rows] and the moments [points, moments] that even out `sizes`.

    All the moments of a row share its weight, or their span would change.
    """
    ordered = np.sort(sizes, axis=1)
    middle = sizes.shape[1] - 1 - (sizes > 0).sum(axis=1, keepdims=True) // 2
    usual = np.take_along_axis(ordered, middle, axis=1)[:, 0]
    by_moment = np.divide(1, usual, out=np.zeros_like(usual), where=usual > 1e-150)
    largest = (sizes * by_moment[:, None]).max(axis=2)
    return np.divide(1, largest, out=np.zeros_like(largest), where=largest > 1e-100), by_moment


def span_of(moments: np.ndarray, row_weights: np.ndarray) -> Span:
    """Of `moments` [rows, moments], less any that would put a constant into it.

    No distribution gives a constant the mean zero. Such moments, as y - a beside y - b, restrict
    the parameters themselves, and so a change in them is seen.
    """
    weighted = moments * row_weights[:, None]
    weighted = weighted / (np.linalg.norm(weighted, axis=0) + TINY)
    one = row_weights / (np.linalg.norm(row_weights) + TINY)
    r, order = linalg.qr(weighted - np.outer(one, one @ weighted), mode="r", pivoting=True)
    kept = order[: (np.abs(np.diag(r)) > _DEPENDENT).sum()]
    return Span(*np.linalg.qr(weighted[:, kept]), kept)


def without_span(span: Span, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `slopes` [rows, moments, d] have outside `span`, and the size [d] of their weights.

    Rounding error in the moments is multiplied by those weights.
    """
    flat = slopes.reshape(len(slopes), -1)
    inside = span.basis.T @ flat
    weights = np.linalg.solve(span.triangle, inside).reshape(-1, slopes.shape[2])
    return (flat - span.basis @ inside).reshape(slopes.shape), np.linalg.norm(weights, axis=0)


def distribution(moments: np.ndarray) -> np.ndarray:
    """Positive weights [rows] under which `moments` [rows, moments] have the mean zero.

    They are all zero if the rows allow none.
    """
    equations = np.vstack([moments.T, np.ones(len(moments))])
    even, wanted = np.full(len(moments), _EVEN / len(moments)), np.eye(len(equations))[-1]
    more, misfit = optimize.nnls(equations, wanted - equations @ even)
    return np.asarray((even + more) * (misfit < _DEPENDENT))
