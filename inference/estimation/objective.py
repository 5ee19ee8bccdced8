"""The criterion and two derivatives, at many points and on many samples at once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from reparam.inference.estimation.programs import in_batches, lanes_for, programs_for
from reparam.inference.estimation.sample import Sample
from reparam.model.base import Model

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]

_PIECE = 512  # rows in one lane
_THIN_ROWS = 980


class Objective:
    """Each point theta[i] is evaluated on the sample numbered owner[i].

    `weights` [samples, moments, moments] are those of g'Wg/2, and None for the other kinds.
    """

    def __init__(
        self, model: Model, samples: Sequence[Sample], weights: np.ndarray | None = None
    ) -> None:
        self.model, self.samples, self.weights = model, samples, weights
        self.programs = programs_for(model)
        self.smooth: bool = getattr(model, "smooth", True)
        self.nobs = np.array([sample.nobs for sample in samples])
        self.rows = max(len(sample.mass) for sample in samples)

    def with_weights(self, weights: np.ndarray | None) -> "Objective":
        """The same samples under other weights."""
        other = Objective(self.model, self.samples, weights)
        other._data = self._data
        if self.thinned is not self:
            other.thinned = self.thinned.with_weights(weights)
        return other

    def only(self, owner: int) -> "Objective":
        """The criterion of one sample."""
        if len(self.samples) == 1:
            return self
        weights = None if self.weights is None else self.weights[[owner]]
        return type(self)(self.model, [self.samples[owner]], weights)

    @cached_property
    def thinned(self) -> "Objective":
        """The criterion on a part of a large sample, for searching cheaply; otherwise itself."""
        rows = max(_THIN_ROWS, 30 * len(self.model.names))
        if self.rows <= 4 * rows or self.samples[0].whole:
            return self
        return Objective(self.model, [s.thinned(rows) for s in self.samples], self.weights)

    @cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        """Tables [samples, pieces, columns, rows] and masses [samples, pieces, rows]."""
        rows = min(_PIECE, max(sample.padded_rows for sample in self.samples))
        pieces = [sample.chunked(rows, -(-self.rows // rows)) for sample in self.samples]
        tables, masses = (
            np.stack(part) if part[1:] else part[0][None] for part in zip(*pieces, strict=True)
        )
        return tables, masses

    def _summed(self, name: str, owner: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        """The program `name` for each point, summed over the pieces of its sample.

        A lane is one point on one piece, so one compiled program serves samples of any size.
        """
        program, (tables, masses) = getattr(self.programs, name), self._data
        point, piece = np.divmod(np.arange(len(owner) * masses.shape[1]), masses.shape[1])

        def evaluate(point: np.ndarray, piece: np.ndarray) -> np.ndarray:
            where = (owner[point], piece)
            if piece[-1] - piece[0] == len(piece) - 1 and point[0] == point[-1]:
                where = (owner[point[0]], slice(piece[0], piece[-1] + 1))  # type: ignore[assignment]
            return program(*(array[point] for array in arrays), tables[where], masses[where])  # type: ignore[no-any-return]

        parts = in_batches(evaluate, lanes_for(tables.shape[-1]), point, piece)
        return np.asarray(parts.reshape(len(owner), masses.shape[1], -1).sum(axis=1))

    def means(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The mean terms [points, terms]: the mean moments, or the criterion itself."""
        return self._summed("mean", owner, theta)

    def values(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The criterion; infinite where it is undefined."""
        with np.errstate(all="ignore"):
            value = self._criterion(self.means(theta, owner), owner)
        return np.where(np.isfinite(value), value, np.inf)

    def _criterion(self, means: np.ndarray, owner: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return means[:, 0]
        return np.asarray(np.einsum("li,lij,lj->l", means, self.weights[owner], means) / 2)

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        """The criterion, its gradient and its Hessian."""
        count, d = theta.shape
        if self.weights is None:
            shift, weight = np.ones((count, 1)), np.zeros((count, 1, 1))
        else:
            weight = self.weights[owner]
            shift = np.zeros(weight.shape[:2])
            if self._data[1].shape[1] > 1:  # no piece sees the whole mean, so find it first
                shift = np.einsum("lij,lj->li", weight, self.means(theta, owner))
                weight = np.zeros_like(weight)
        packed, k = self._summed("slopes", owner, theta, shift, weight), shift.shape[1]
        means, slopes = packed[:, :k], packed[:, k:].reshape(count, k + d, d)
        jacobian, hessian = slopes[:, :k], slopes[:, k:]
        if self.weights is None:
            return means[:, 0], jacobian[:, 0], hessian
        weighted = self.weights[owner] @ jacobian
        gradient = np.einsum("lk,lkd->ld", means, weighted)
        return self._criterion(means, owner), gradient, hessian + jacobian.swapaxes(1, 2) @ weighted

    def unit(self, value: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """About the change in the criterion that one standard error of a parameter causes."""
        if self.weights is not None:
            return np.abs(value)
        return np.asarray((2 * value if self.model.kind == "regression" else 1) / self.nobs[owner])


class GaussNewton(Objective):
    """A regression's criterion without the residuals' part of the Hessian.

    Far from a minimum that part is large and misleading.
    """

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        """The criterion, its gradient and the Gauss-Newton matrix."""
        gram = np.zeros((len(theta), theta.shape[1] + 1, theta.shape[1] + 1))
        for lane, (point, whose) in enumerate(zip(theta, owner, strict=True)):
            for table, mass in zip(*self.samples[whose].chunks, strict=True):
                parts = np.asarray(self.programs.linear(point, table))[:, 0]
                rows = np.vstack([parts[0] - parts[1], parts[2:]])
                gram[lane] += (rows * mass) @ rows.T
        return gram[:, 0, 0] / 2, gram[:, 0, 1:], gram[:, 1:, 1:]
