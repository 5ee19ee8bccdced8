"""The model's Jacobian at given parameters, stacked over random rows of data or the user's own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import mpmath
import numpy as np
import sympy as sp

from reparam.caches import DropsCaches
from reparam.compiler import numeric
from reparam.derivation import holding
from reparam.derivation.traced import FAINT_ROW, Traced
from reparam.model.base import Model
from reparam.model.domains import STYLES, random_rows, rare_rows
from reparam.model.function import FunctionModel
from reparam.symbolic import graph

_NUMBERS_AT_ONCE = 2e7
_HUGE = 1e200  # a row with a larger derivative is skipped, like one that is undefined
_NOISE = 1e-14  # a column this small, beside the largest of its row, is rounding error
_DIGITS, _STEP_DIGITS = 90, 40  # in mpmath, a step of 1e-40 leaves far more digits than float64 has
_ROUNDING = 2e-16
_CHECKED_ROWS = 256  # on which a quadrature is compared with a finer one
_MARGIN = 30  # a singular value must exceed a measured error by this factor to count


class Jacobians(NamedTuple):
    """At each point, matrices with the null space of the stacked and of the mean Jacobian.

    Their column j is the derivative in theta[j] times scale[j], so that no entry is far above
    one, and an entry that is the remainder of a cancellation is near 1e-16.
    """

    stacked: np.ndarray  # [points, parameters, parameters]
    mean: np.ndarray  # [points, outputs, parameters]
    scale: np.ndarray  # [points, parameters]
    norms: np.ndarray  # [points, parameters]: the size of each column, in the given units
    error: np.ndarray  # [points]: a singular value that a solver or a quadrature could explain
    spanned: np.ndarray  # [points]: the number of independent moments that were projected out

    @property
    def defined(self) -> np.ndarray:
        """Whether any derivative exists and is not zero, at each point."""
        return np.asarray(self.norms.any(axis=1))


class Block(NamedTuple):
    """The outputs [points, rows, outputs], their derivatives [..., parameters], and the size that
    those would have without cancellation."""

    value: np.ndarray
    slopes: np.ndarray
    magnitude: np.ndarray


class Probe(DropsCaches):
    """Evaluates one model on one set of rows, which are random unless the user's `own` are given.

    Attributes:
        holds: Whether the outputs are moments, and are read under distributions in which they
            hold. `by_row` turns that off.
    """

    def __init__(
        self, model: Model, own: np.ndarray | None = None, *, by_row: bool = False
    ) -> None:
        self.model, self.own = model, own
        self.holds = model.is_quadratic and bool(model.columns) and not by_row
        size = max(16, len(model.names), len(model.outputs) * model.is_quadratic)
        count, rng = STYLES * size if model.columns else 1, np.random.default_rng(0)
        if own is not None:
            self.tables = [own]
        elif isinstance(model, FunctionModel):
            self.tables = self.traced.fit_to_run(random_rows(model, rng, 4 * count))
        else:
            drawn = random_rows(model, rng, count)
            self.tables = [np.vstack([rare_rows(model, np.random.default_rng(1), drawn), drawn])]

    @cached_property
    def traced(self) -> Traced:
        """The function of a `FunctionModel`."""
        assert isinstance(self.model, FunctionModel)
        return Traced(self.model)

    def by_row(self) -> "Probe":
        """This probe, but reading the moments of each row as they are."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), holds=False)
        return other

    def at(
        self,
        theta: np.ndarray,
        unit: np.ndarray | None = None,
        moves: np.ndarray | None = None,
        *,
        precise: bool = False,
    ) -> Jacobians:
        """The Jacobians in all parameters at theta [points, parameters].

        Columns are compared per `unit` of each parameter, by default the width of its range. With
        `moves` [points, parameters, parameters], they are the derivatives along its columns.
        """
        unit = self.model.space.width if unit is None else unit
        cost = len(self.tables[0]) * theta.shape[1] * self.node_count
        step, parts = max(1, int(_NUMBERS_AT_ONCE / cost)), []
        for chunk in (slice(i, i + step) for i in range(0, len(theta), step)):
            blocks = self._blocks(theta[chunk], precise)
            if moves is not None:
                along = moves[chunk, None]
                blocks = (Block(v, s @ along, m @ np.abs(along)) for v, s, m in blocks)
            parts.append(self._reduce((_usable(block, unit) for block in blocks), unit))
        found = Jacobians(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
        return found._replace(error=_MARGIN * (found.error + self._approximation_error(theta)))

    @cached_property
    def node_count(self) -> int:
        """The number of subexpressions, to which the cost of a derivative is proportional."""
        return max(20, len(graph.nodes(self.model.stable_outputs)))

    def _reduce(self, blocks: Iterator[Block], unit: np.ndarray) -> Jacobians:
        if self.holds:
            whole = Block(*(np.concatenate(part, axis=1) for part in zip(*blocks, strict=True)))
            slopes, magnitude, rounding, spanned = _beyond_the_moments(whole)
            weights = np.random.default_rng(1).exponential(size=slopes.shape[1])
            mean, size = (np.einsum("r,prkd->pkd", weights, a) for a in (slopes, magnitude))
            scaled: Any = [(slopes, magnitude)]
        else:
            scaled, mean, size = (_each_to_one(b, self._least_share) for b in blocks), None, None
            rounding = spanned = np.zeros(1)
        stacked: Any = None
        squares: Any = 0.0
        for slopes, magnitude in scaled:
            points, d = len(slopes), slopes.shape[3]
            earlier = np.zeros((points, d, d)) if stacked is None else stacked
            rows = np.concatenate([earlier, slopes.reshape(points, -1, d)], axis=1)
            stacked, squares = np.linalg.qr(rows, mode="r"), squares + (magnitude**2).sum((1, 2))
        norms = np.sqrt(squares)
        noise = 1e3 * _NOISE if isinstance(self.model, FunctionModel) else _NOISE
        norms = np.where(norms > noise * norms.max(axis=1, keepdims=True), norms, 1e3)[:, None]
        stacked = stacked / norms
        if mean is None or size is None:
            mean = stacked
        else:
            mean = mean / norms / np.maximum((size / norms).max(axis=2, keepdims=True), 1e-290)
        error = (rounding / norms[:, 0]).max(axis=1)
        spanned = np.broadcast_to(spanned, error.shape)
        return Jacobians(stacked, mean, unit / norms[:, 0], np.sqrt(squares), error, spanned)

    def _blocks(self, theta: np.ndarray, precise: bool) -> Iterator[Block]:
        if isinstance(self.model, FunctionModel):
            yield from (self.block(theta, table) for table in self.tables)
            return
        step = int(_NUMBERS_AT_ONCE / theta.shape[1] / self.node_count) + 1
        for start in range(0, len(self.tables[0]), step):
            rows = self.tables[0][start : start + step]
            block = self.block(theta, rows)
            if precise:
                for p, r in np.argwhere(np.isfinite(block.slopes).all(axis=(2, 3))):
                    with suppress(ZeroDivisionError):  # mpmath refuses a row at a limit, as of k/x
                        block.slopes[p, r] = self._precisely(theta[p], rows[r])
            yield block

    def block(self, theta: np.ndarray, rows: np.ndarray) -> Block:
        """At theta [points, parameters] on `rows` [rows, columns]."""
        if isinstance(self.model, FunctionModel):
            value, gradient = self.traced.at(theta, rows)
            return Block(value, gradient, np.abs(gradient))
        return self._block_of(self.model.stable_outputs, theta, rows)

    def _block_of(self, outputs: Sequence[sp.Expr], theta: np.ndarray, rows: np.ndarray) -> Block:
        model = self.model
        values = dict(zip(model.parameters, theta.T[:, :, None], strict=True))
        values.update(zip(model.column_symbols, rows.T[:, None, :], strict=True))
        duals = numeric.forward(outputs, values, list(model.parameters), exact_zeros=True)
        shape = (len(theta), len(rows))
        value, slopes, magnitude = numeric.stack(duals, outputs, shape, theta.shape[1])
        assert slopes is not None and magnitude is not None
        slopes[~np.isfinite(value)] = np.nan
        return Block(value, slopes, magnitude)

    def natural_sizes(self, theta: np.ndarray) -> np.ndarray:
        """The change in each parameter that moves the outputs at `theta` by their own size.

        It is NaN for a parameter that has no effect there.
        """
        value, slopes, _ = self.block(theta[None], self.tables[0])
        with np.errstate(all="ignore"):
            ratios = np.abs(value[0, :, :, None] / slopes[0]).reshape(-1, len(theta)).T
        usable = [column[(column > 0) & (column < np.inf)] for column in ratios]
        return np.array([np.median(column) if len(column) else np.nan for column in usable])

    def values(self, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The outputs [points, rows, outputs] alone."""
        if isinstance(self.model, FunctionModel):
            return self.traced.at(theta, rows)[0]
        return self._evaluate(_paired(theta, rows))

    @cached_property
    def _evaluate(self) -> Callable[[np.ndarray], np.ndarray]:
        model = self.model
        return numeric.vectorize([*model.parameters, *model.column_symbols], model.stable_outputs)

    def _approximation_error(self, theta: np.ndarray) -> np.ndarray | float:
        """The relative error in the slopes: a solver's, or at each point a quadrature's."""
        if isinstance(self.model, FunctionModel):
            return self._solver_error
        if not self.model.finer_outputs:
            return 0.0
        model, rows = self.model, self.tables[0][:_CHECKED_ROWS]
        ours, finer = (
            self._block_of(outputs, theta, rows)
            for outputs in (model.stable_outputs, model.finer_outputs)
        )
        with np.errstate(all="ignore"):
            sizes = (finer.magnitude * model.space.width).max(axis=3, keepdims=True)
            errors = np.abs(ours.slopes - finer.slopes) * model.space.width / sizes
        return np.asarray(np.nan_to_num(errors, posinf=0).max(axis=(1, 2, 3)))

    @cached_property
    def _least_share(self) -> float:
        model = self.model
        has_solver = isinstance(model, FunctionModel) and model.iterates(self.tables[0].T.shape)
        return FAINT_ROW if has_solver else 0.0

    @cached_property
    def _solver_error(self) -> float:
        return self.traced.solver_error(self.tables)

    @cached_property
    def _in_mpmath(self) -> Callable[..., list[Any]]:
        symbols = [*self.model.parameters, *self.model.column_symbols]
        blanks = [sp.Dummy() for _ in symbols]
        outputs = graph.substitute(
            self.model.stable_outputs, dict(zip(symbols, blanks, strict=True))
        )
        return sp.lambdify(blanks, outputs, "mpmath", cse=True)

    def _precisely(self, theta: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The Jacobian of one row by 90-digit differences."""
        with mpmath.workdps(_DIGITS):
            point = [mpmath.mpf(value) for value in (*theta, *row)]
            centre, columns = np.array(self._in_mpmath(*point), dtype=object), []
            for j, width in enumerate(self.model.space.width):
                step = mpmath.mpf(width) / 10**_STEP_DIGITS
                moved = self._in_mpmath(*point[:j], point[j] + step, *point[j + 1 :])
                columns.append([float(mpmath.re(v)) for v in (np.array(moved) - centre) / step])
        return np.array(columns).T


def _paired(theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each point beside each row [points, rows, parameters + columns]."""
    return np.dstack([theta[:, None].repeat(len(rows), axis=1), np.tile(rows, (len(theta), 1, 1))])


def _usable(block: Block, unit: np.ndarray) -> Block:
    """`block` per `unit` of each parameter, with zeros on the rows where it is undefined."""
    value, slopes, magnitude = block
    usable = (np.maximum(np.abs(slopes), magnitude) < _HUGE).all((2, 3), keepdims=True)
    usable &= (np.abs(value) < np.inf).all(axis=2)[:, :, None, None]
    slopes, magnitude = (np.where(usable, part, 0) * unit for part in (slopes, magnitude))
    return Block(np.where(usable[..., 0], value, 0), slopes, magnitude)


def _each_to_one(block: Block, least_share: float) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and magnitudes, with the largest for each output on each row scaled to one.

    A row that is under `least_share` of the median one is scaled only as if it were that large.
    """
    largest = block.magnitude.max(axis=3, keepdims=True)
    if least_share:
        largest = np.maximum(largest, least_share * np.median(largest, axis=1, keepdims=True))
    largest = np.where(largest > 1 / _HUGE, largest, np.inf)  # underflow has cost digits
    return block.slopes / largest, block.magnitude / largest


def _beyond_the_moments(block: Block) -> tuple[np.ndarray, ...]:
    """The scaled slopes less the moments' span, their magnitudes and errors, and its size."""
    sizes = np.maximum(block.magnitude.max(axis=3), np.abs(block.value))
    by_row, by_moment = holding.common_weights(sizes)
    weights = (by_row[:, :, None] * by_moment[:, None])[..., None]
    slopes, magnitude = block.slopes * weights, block.magnitude * weights
    # A moment whose parameters hardly move it still counts in full.
    largest = magnitude.max(axis=(1, 3), keepdims=True)
    largest = np.where(largest > 1 / _HUGE, largest, np.inf)
    slopes, magnitude, growth, spanned = slopes / largest, magnitude / largest, [], []
    for p, value in enumerate(block.value):
        span = holding.span_of(value * by_moment[p], by_row[p])
        slopes[p], size = holding.without_span(span, slopes[p])
        growth.append(size)
        spanned.append(len(span.kept))
    return slopes, magnitude, _ROUNDING * np.array(growth), np.array(spanned)
