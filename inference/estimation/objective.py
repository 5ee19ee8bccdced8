"""The criterion and two derivatives, at many points and on many samples at once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from reparam.inference.estimation.programs import lanes_for, programs_for
from reparam.inference.estimation.sample import Sample
from reparam.model.base import Model

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]

_THIN_ROWS = 1000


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

    def with_weights(self, weights: np.ndarray) -> "Objective":
        """The same samples under other weights."""
        return Objective(self.model, self.samples, weights)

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
        """Tables [chunks, samples, columns, rows] and masses [chunks, samples, rows]."""
        if len(self.samples) == 1:
            tables, masses = self.samples[0].chunks
            return tables[:, None], masses[:, None]
        rows = max(sample.padded_rows for sample in self.samples)
        chunked = [sample.chunked(rows, -(-self.rows // rows)) for sample in self.samples]
        return np.stack([c[0] for c in chunked], axis=1), np.stack([c[1] for c in chunked], axis=1)

    def _summed(self, name: str, owner: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        """The program `name` for each lane, summed over the chunks of its sample."""
        program, (tables, masses) = getattr(self.programs, name), self._data
        count, lanes = len(owner), lanes_for(tables.shape[-1])
        order = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
        pending = []
        for batch in order:
            whose = slice(owner[batch[0]], owner[batch[0]] + 1) if lanes == 1 else owner[batch]
            given = [array[batch] for array in arrays]
            chunks = zip(tables, masses, strict=True)
            pending.append([program(*given, table[whose], mass[whose]) for table, mass in chunks])
        return np.concatenate([sum(map(np.asarray, parts)) for parts in pending])[:count]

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
            if len(self._data[0]) > 1:  # no chunk sees the whole mean, so find it first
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
