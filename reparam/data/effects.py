"""Fixed effects: the groups of each row, and what is left of a column without their means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from reparam.caches import DropsCaches
from reparam.errors import ConvergenceError

# Of the conjugate gradients, relative to the size of a column. Two effects that few rows connect
# lose several digits beyond this, and estimates still agree with those of explicit dummies to 1e-8.
TOLERANCE = 1e-13
MOST_STEPS = 100_000


@dataclass(frozen=True, eq=False)
class Grouping:
    """One set of effects, with one for each combination of the labels in some columns.

    Attributes:
        codes: The level [rows] of each row, from 0 and with no gaps.
        labels: For each column's name, its label [levels] at each level.
    """

    name: str
    codes: np.ndarray
    labels: dict[str, np.ndarray]

    @cached_property
    def count(self) -> int:
        """The number of levels."""
        return int(self.codes.max()) + 1

    def is_nested_in(self, clusters: np.ndarray) -> bool:
        """Whether each level lies within one cluster."""
        cluster_of = np.zeros(self.count, dtype=int)
        cluster_of[self.codes] = clusters
        return bool((cluster_of[self.codes] == clusters).all())


@dataclass(frozen=True, eq=False)
class Effects(DropsCaches):
    """The effects of one sample, whose rows have the weights `mass`.

    Attributes:
        singletons: The observations that were left out because an effect fits them exactly.
    """

    groupings: tuple[Grouping, ...]
    mass: np.ndarray
    singletons: int

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each grouping's levels start among all the effects, and then their number."""
        return np.cumsum([0, *(grouping.count for grouping in self.groupings)])

    @cached_property
    def _dummies(self) -> sparse.csr_array:
        """[rows, effects]."""
        places = np.column_stack([g.codes for g in self.groupings]) + self.offsets[:-1]
        starts = np.arange(0, places.size + 1, places.shape[1])
        return sparse.csr_array((np.ones(places.size), places.ravel(), starts))

    @cached_property
    def _gram(self) -> sparse.csr_array:
        return sparse.csr_array(self._dummies.T @ (self._dummies * self.mass[:, None]))

    def solved(self, column: np.ndarray) -> np.ndarray:
        """The effects that fit `column` [rows] best, in weighted least squares."""
        scale = 1 / np.sqrt(self._gram.diagonal())
        scaled = linalg.LinearOperator(
            self._gram.shape, lambda v: scale * (self._gram @ (scale * v)), dtype=float
        )
        mean = self.mass @ column
        centred = column - mean
        right = scale * (self._dummies.T @ (self.mass * centred))
        tolerance = TOLERANCE * np.sqrt(self.mass @ centred**2)
        if not tolerance:
            right[:] = 0
        effects, failed = linalg.cg(scaled, right, rtol=0, atol=tolerance, maxiter=MOST_STEPS)
        if failed:
            raise ConvergenceError(
                "The absorbed effects could not be solved for, as happens when very few rows "
                "connect their levels. Absorb fewer of them."
            )
        effects *= scale
        effects[: self.offsets[1]] += mean
        return np.asarray(effects)

    def on_rows(self, effects: np.ndarray) -> np.ndarray:
        """The sum [rows] of each row's `effects`."""
        return np.asarray(self._dummies @ effects)

    def within(self, column: np.ndarray) -> np.ndarray:
        """`column` [rows] less the effects that fit it best."""
        centred = column - self.mass @ column
        return centred - self.on_rows(self.solved(centred))

    @cached_property
    def rank(self) -> int:
        """How many parameters the effects amount to.

        This is exact for one or two groupings. For more it can be too high, which is cautious.
        """
        total = self.groupings[0].count
        for j, grouping in enumerate(self.groupings[1:], 1):
            total += grouping.count - max(_components(grouping, g) for g in self.groupings[:j])
        return total


def _components(first: Grouping, second: Grouping) -> int:
    """The number of sets of levels that no row connects. Each makes one effect redundant."""
    size = first.count + second.count
    pairs = (first.codes, first.count + second.codes)
    links = sparse.coo_array((np.ones(len(first.codes), dtype=bool), pairs), shape=(size, size))
    return int(csgraph.connected_components(links, directed=False)[0])


def singletons(codes: list[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """A mask of the rows that are alone in a level, or are so once other such rows are gone."""
    left = counts.copy()
    while True:
        alone = np.any([np.bincount(c, left > 0)[c] == 1 for c in codes], axis=0)
        alone &= (left > 0) & (left <= 1)
        if not alone.any():
            return np.asarray((left == 0) & (counts > 0))
        left[alone] = 0


def renumbered(codes: np.ndarray) -> np.ndarray:
    """Whole numbers from 0, in their order and without gaps."""
    codes = codes.astype(int)
    if codes.max() > 4 * len(codes):
        return np.unique(codes, return_inverse=True)[1]
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def crossed(*codes: np.ndarray) -> np.ndarray:
    """One code [rows] for each combination of several."""
    result = renumbered(codes[0])
    for other in map(renumbered, codes[1:]):
        result = renumbered(result * (other.max() + 1) + other)
    return result
