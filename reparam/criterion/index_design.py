"""The bread of a sandwich for a likelihood with a beta: its curvature in its indexes.

Write a row's log likelihood as f(u), with indexes u that are free of pi at the failure value, and
let J be their Jacobian. Minus the observed Hessian is the mean of J'(-f'')J less that of f' u''.
The second term has mean zero, but does not vanish under weak identification, since the first
shrinks with beta too. Leaving it out is to a likelihood what Gauss-Newton is to a regression.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from reparam.criterion.design import Design, Slopes, triangle
from reparam.criterion.families import criterion_for
from reparam.criterion.programs import IndexPrograms
from reparam.derivation.invariant_indexes import invariant_indexes
from reparam.derivation.result import Reparameterization
from reparam.numerics.floors import TINY

_LEAST_PIVOT = 1e-3  # the curvature that must be left once the negative rows offset the others
_ROUNDING = 1e-13  # an eigenvalue of one row's curvature, beside the largest, that counts as zero


@dataclass(frozen=True, eq=False)
class IndexDesign(Design):
    """A design whose outputs are the indexes, with f' and f'' taken at the estimate.

    A row's curvature -f'' need not be positive. The columns carry its absolute value, which
    serves to find what they span, and `factor` puts the signs back.
    """

    index_programs: IndexPrograms = field(kw_only=True)

    @property
    def programs(self) -> IndexPrograms:
        """The programs for the indexes."""
        return self.index_programs

    @property
    def bread(self) -> str:
        """What H is, in words."""
        return "curvature in the likelihood's indexes"

    def _residuals(self, table: np.ndarray) -> np.ndarray:
        return np.asarray(self.programs.outer(self.estimate, table)[0])

    @cached_property
    def _roots(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each chunk, the result of `_signed_root`."""
        return [
            _signed_root(-np.asarray(self.programs.outer(self.estimate, table)[1]), mass)
            for table, mass in zip(*self.sample.chunks, strict=True)
        ]

    def _blocks(self, slopes: Slopes) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for table, mass, (root, _) in zip(*self.sample.chunks, self._roots, strict=True):
            values = slopes(table, mass)
            yield np.einsum("abr,cbr->car", root, values).reshape(len(values), -1), values, table

    def _signs(self, slopes: Slopes, r: np.ndarray) -> np.ndarray:
        """S with H = r'Sr, where r'r has each row's absolute curvature."""
        signs = np.eye(len(r))
        if np.isfinite(r).all() and any(negative.any() for _, negative in self._roots):
            length = np.hypot.reduce(r, axis=0, initial=TINY)
            for (block, _, _), (_, negative) in zip(self._blocks(slopes), self._roots, strict=True):
                against = triangle(block[:, negative.ravel()].T)
                whitened = np.linalg.lstsq((r / length).T, (against / length).T)[0]
                signs -= 2 * whitened @ whitened.T
        return signs

    def factor(self, slopes: Slopes) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """R with R'R = H, and a function from T to the variance of the gradient in T'X'."""
        r, variance = super().factor(slopes)
        return modified_cholesky(self._signs(slopes, r)) @ r, variance

    def is_definite(self) -> bool:
        """Whether the curvature in the parameters is finite and, where it is not flat, positive."""
        if not all(np.isfinite(root).all() for root, _ in self._roots):
            return False
        slopes = self.in_frame(self.at)
        signs = self._signs(slopes, super().factor(slopes)[0])
        return bool(np.linalg.eigvalsh(signs)[0] > _LEAST_PIVOT)


@lru_cache(maxsize=32)
def index_programs(rep: Reparameterization) -> IndexPrograms | None:
    """The programs for the indexes that are free of pi; None if they cannot be read."""
    indexes = invariant_indexes(rep)
    if indexes is None:
        return None
    return IndexPrograms(
        criterion_for(rep.model), indexes.expressions, indexes.symbols, indexes.outer
    )


def _signed_root(curvature: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A [k, k, rows] and `negative` [k, rows], with A' diag(+-1) A = mass * curvature by row."""
    if not np.isfinite(curvature).all():
        return np.full_like(curvature, np.nan), np.zeros(curvature.shape[1:], dtype=bool)
    size = np.sqrt(np.abs(np.einsum("aar->ar", curvature)) @ mass)
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(curvature.T / np.outer(size, size))
    values[np.abs(values) < _ROUNDING * np.abs(values).max(axis=1, keepdims=True)] = 0
    root = np.sqrt(np.abs(values) * mass[:, None])[:, None] * vectors * size[:, None]
    return root.T, (values < 0).T


def modified_cholesky(matrix: np.ndarray) -> np.ndarray:
    """Upper R with R'R = `matrix`, whose norm is at most 1, plus what makes its pivots positive.

    This is Gill and Murray's rule without pivoting. It adds nothing to a leading block that is well
    inside a positive matrix. The limit experiment orders its columns by importance, and the last
    may rest on so few rows that their curvature is negative by chance.
    """
    left, root = matrix.copy(), np.zeros_like(matrix)
    for j in range(len(matrix)):
        row = left[j, j + 1 :]
        root[j, j] = np.sqrt(max(abs(left[j, j]), np.square(row).max(initial=0), _LEAST_PIVOT))
        root[j, j + 1 :] = row / root[j, j]
        left[j + 1 :, j + 1 :] -= np.outer(root[j, j + 1 :], root[j, j + 1 :])
    return root
