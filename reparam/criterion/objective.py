"""The criterion and two derivatives, at many points and on many samples at once."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from reparam.criterion.base import Criterion
from reparam.criterion.batches import in_batches, lanes_for
from reparam.criterion.functions import region_of
from reparam.criterion.scaling import Scaling, plain_scaling
from reparam.data.sample import Sample
from reparam.model.space import Space
from reparam.numerics.newton import Derivatives
from reparam.numerics.region import Region

_PIECE, _LONG_PIECE = 256, 1024  # rows in one lane; the second is for samples of `_LONG` rows
_LONG = 20_000
_THIN_ROWS, _THIN_ROWS_EACH = 980, 30  # of a thinned sample: at least, and for each parameter
_WORTH_THINNING = 4  # times as many rows, below which a second search costs more than it saves


class Objective:
    """Each point theta[i] is evaluated on the sample numbered owner[i].

    `roots` [samples, moments, moments] are the R with W = R'R in g'Wg/2, and None for the other
    kinds. W itself is never formed, since it loses twice the digits that R does.
    """

    efficient = False  # whether W is the inverse of the moments' variance
    quadratic_in_linear = True  # whether parameters that enter the model linearly can be solved for
    bends = True  # whether the Hessian of g'Wg/2 holds the second derivatives of g

    def __init__(
        self,
        criterion: Criterion,
        samples: Sequence[Sample],
        roots: np.ndarray | None = None,
        scaling: Scaling | None = None,
    ) -> None:
        self.criterion, self.samples, self.roots = criterion, samples, roots
        self.model, self.programs, self.smooth = (
            criterion.model,
            criterion.programs,
            criterion.smooth,
        )
        self.scaling = scaling or plain_scaling(self.model)
        self.nobs = np.array([sample.nobs for sample in samples])
        self.rows = max(len(sample.mass) for sample in samples)
        # A thinned sample takes this over, so that it needs no programs of its own.
        self.piece = _PIECE if self.rows < _LONG else _LONG_PIECE

    @property
    def space(self) -> Space:
        """The parameter space, with typical sizes that suit the data."""
        return self.scaling.space

    @property
    def frame(self) -> np.ndarray | None:
        """The directions, as columns, along which `derivatives` are taken; None for the axes."""
        return self.scaling.frame

    def region(self, lanes: int) -> Region:
        """The whole parameter space, for each of `lanes` searches."""
        return region_of(self.model, lanes, self.space)

    def changed(self, **attributes: Any) -> "Objective":
        """With other `roots`, `efficient`, `scaling`, or `samples` that have the same rows."""
        other = copy.copy(self)
        vars(other).update(attributes)
        thin = vars(other).pop("thinned", self)
        if thin is not self and "samples" not in attributes:
            other.thinned = thin.changed(**attributes)
        return other

    @property
    def for_far_starts(self) -> "Objective":
        """For moments under fixed weights, with the Gauss-Newton matrix; otherwise itself.

        Far from a minimum that takes half as many steps, and each is cheaper.
        """
        is_fixed = self.roots is not None and self.quadratic_in_linear
        return self.changed(bends=False) if is_fixed else self

    def only(self, owner: int) -> "Objective":
        """The criterion of one sample."""
        if len(self.samples) == 1:
            return self
        roots = None if self.roots is None else self.roots[[owner]]
        one = type(self)(self.criterion, [self.samples[owner]], roots, self.scaling)
        one.efficient = self.efficient
        return one

    @cached_property
    def thinned(self) -> "Objective":
        """The criterion on a part of a large sample, for searching cheaply; otherwise itself."""
        return self.on_part(max(_THIN_ROWS, _THIN_ROWS_EACH * len(self.model.names)))

    def on_part(self, rows: int) -> "Objective":
        """The criterion on about so many `rows` of each sample; itself if that saves little."""
        if self.rows <= _WORTH_THINNING * rows or self.samples[0].whole:
            return self
        parts = [sample.thinned(rows) for sample in self.samples]
        thin = Objective(self.criterion, parts, self.roots, self.scaling)
        thin.efficient, thin.piece = self.efficient, self.piece
        return thin

    @cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        """Tables [samples, pieces, columns, rows] and masses [samples, pieces, rows]."""
        rows = min(self.piece, max(sample.padded_rows for sample in self.samples))
        pieces = [sample.chunked(rows, -(-self.rows // rows)) for sample in self.samples]
        tables, masses = (
            np.stack(part) if part[1:] else part[0][None] for part in zip(*pieces, strict=True)
        )
        return tables, masses

    def _summed(
        self, program: Callable[..., Any], owner: np.ndarray, *arrays: np.ndarray
    ) -> np.ndarray:
        """`program` for each point, summed over the pieces of its sample.

        A lane is one point on one piece, so one compiled program serves samples of any size.
        """
        tables, masses = self._data
        point, piece = np.divmod(np.arange(len(owner) * masses.shape[1]), masses.shape[1])

        def evaluate(point: np.ndarray, piece: np.ndarray) -> np.ndarray:
            where = (owner[point], piece)
            if piece[-1] - piece[0] == len(piece) - 1 and point[0] == point[-1]:
                where = (owner[point[0]], slice(piece[0], piece[-1] + 1))  # type: ignore[assignment]
            return program(*(array[point] for array in arrays), tables[where], masses[where])  # type: ignore[no-any-return]

        lanes = lanes_for(tables.shape[-1] * _PIECE // self.piece)
        parts = in_batches(evaluate, lanes, point, piece)
        return np.asarray(parts.reshape(len(owner), masses.shape[1], -1).sum(axis=1))

    def means(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The mean terms [points, terms]: the mean moments, or the criterion itself."""
        return self._summed(self.programs.mean, owner, theta)

    def values(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The criterion; infinite where it is undefined."""
        with np.errstate(all="ignore"):
            value = self._criterion(self.means(theta, owner), owner)
        return np.where(np.isfinite(value), value, np.inf)

    def on_each_sample(self, points: np.ndarray) -> np.ndarray:
        """The criterion [samples, points]."""
        count = len(self.samples)
        owner = np.arange(count).repeat(len(points))
        return self.values(np.tile(points, (count, 1)), owner).reshape(count, -1)

    def _criterion(self, means: np.ndarray, owner: np.ndarray) -> np.ndarray:
        if self.roots is None:
            return means[:, 0]
        return np.asarray(np.square(self.roots[owner] @ means[:, :, None]).sum(axis=(1, 2)) / 2)

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        """The criterion, its gradient and its Hessian."""
        count, d = theta.shape
        if self.roots is None:
            shift, root = np.ones((count, 1)), np.zeros((count, 1, 1))
        else:
            root = self.roots[owner] * self.bends
            shift = np.zeros(root.shape[:2])
            if self.bends and self._data[1].shape[1] > 1:  # no piece sees the whole mean
                shift = (root.mT @ (root @ self.means(theta, owner)[:, :, None]))[:, :, 0]
                root = np.zeros_like(root)
        program = self.programs.slopes
        if self.frame is not None:
            program = partial(self.programs.slopes_along, self.frame)
        packed, k = self._summed(program, owner, theta, shift, root), shift.shape[1]
        means, slopes = packed[:, :k], packed[:, k:].reshape(count, k + d, d)
        jacobian, hessian = slopes[:, :k], slopes[:, k:]
        if self.roots is None:
            return means[:, 0], jacobian[:, 0], hessian
        white, rates = self.roots[owner] @ means[:, :, None], self.roots[owner] @ jacobian
        return self._criterion(means, owner), (white.mT @ rates)[:, 0], hessian + rates.mT @ rates

    def unit(self, value: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """About the change in the criterion that one standard error of a parameter causes."""
        unit = self.criterion.unit(value, self.nobs[owner])
        return np.maximum(unit, 1 / self.nobs[owner]) if self.efficient else unit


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
                slopes = parts[2:] if self.frame is None else self.frame.T @ parts[2:]
                rows = np.vstack([parts[0] - parts[1], slopes])
                gram[lane] += (rows * mass) @ rows.T
        return gram[:, 0, 0] / 2, gram[:, 0, 1:], gram[:, 1:, 1:]
