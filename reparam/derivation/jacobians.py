"""The model's Jacobian at given parameters, stacked over random rows of data."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import mpmath
import numpy as np
import sympy as sp

from reparam.caches import DropsCaches
from reparam.compiler import numeric
from reparam.errors import ModelError
from reparam.model.base import Model
from reparam.model.domains import STYLES, random_rows, rare_rows
from reparam.model.function import FunctionModel
from reparam.numerics.floors import TINY
from reparam.symbolic import graph

_NUMBERS_AT_ONCE = 2e7
_HUGE = 1e200  # a row with a larger derivative is skipped, like one that is undefined
_NOISE = 1e-14  # a column this small, beside the largest of its row, is rounding error
_DIGITS, _STEP_DIGITS = 90, 40  # in mpmath, a step of 1e-40 leaves far more digits than float64 has


class Jacobians(NamedTuple):
    """At each point, matrices with the null space of the stacked and of the mean Jacobian.

    Their column j is the derivative in theta[j] times scale[j], so that no entry is far above
    one, and an entry that is the remainder of a cancellation is near 1e-16.
    """

    stacked: np.ndarray  # [points, parameters, parameters]
    mean: np.ndarray  # [points, outputs, parameters]
    scale: np.ndarray  # [points, parameters]
    norms: np.ndarray  # [points, parameters]: the size of each column, in the given units

    @property
    def defined(self) -> np.ndarray:
        """Whether any derivative exists and is not zero, at each point."""
        return np.asarray(self.norms.any(axis=1))


class Probe(DropsCaches):
    """Evaluates one model on one set of rows."""

    def __init__(self, model: Model, rows: np.ndarray | None = None) -> None:
        self.model = model
        count = STYLES * max(16, len(model.names)) if model.columns else 1
        drawn = random_rows(model, np.random.default_rng(0), count)
        if not isinstance(model, FunctionModel):
            self.tables = [np.vstack([rare_rows(model, np.random.default_rng(1), drawn), drawn])]
        elif rows is not None:
            self.tables = [rows]
        else:  # a function may run a filter down its rows, so that one bad row spoils the rest
            drawn = random_rows(model, np.random.default_rng(0), 4 * count)
            self.tables = [drawn[i::STYLES] for i in range(STYLES if model.columns else 1)]

    def at(
        self, theta: np.ndarray, unit: np.ndarray | None = None, *, precise: bool = False
    ) -> Jacobians:
        """The Jacobians in all parameters at theta [points, parameters].

        Columns are compared per `unit` of each parameter, by default the width of its range.
        """
        unit = self.model.space.width if unit is None else unit
        cost = len(self.tables[0]) * theta.shape[1] * self._node_count
        step = max(1, int(_NUMBERS_AT_ONCE / cost))
        chunks = (theta[i : i + step] for i in range(0, len(theta), step))
        parts = [self._reduce(chunk, unit, precise) for chunk in chunks]
        return Jacobians(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def difference(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The largest gap between the outputs at pairs of points, relative to their usual size."""
        with np.errstate(all="ignore"):
            usual = np.ma.median(np.ma.masked_invalid(np.abs(self._usual_outputs)), axis=0)
            a, b = self._outputs(first), self._outputs(second)
            gap = np.abs(a - b) / (np.abs(a) + usual.filled(np.inf) + TINY)
        return np.asarray(np.nan_to_num(gap).max(axis=1))

    @cached_property
    def _usual_outputs(self) -> np.ndarray:
        return self._outputs(self.model.space.sample(np.random.default_rng(0), 15))

    @cached_property
    def _outputs(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function from points to all outputs on all rows [points, rows * outputs]."""
        model = self.model
        if isinstance(model, FunctionModel):
            import jax

            from reparam.model.rows import in_float64, output_rows

            rows = in_float64(jax.jit(output_rows(model)))
            return lambda theta: np.array(
                [np.concatenate([rows(t, table.T) for table in self.tables], None) for t in theta]
            )
        symbols = [*model.parameters, *model.column_symbols]
        evaluate, table = numeric.vectorize(symbols, model.stable_outputs), self.tables[0][:64]
        return lambda theta: evaluate(
            np.hstack([theta.repeat(len(table), axis=0), np.tile(table, (len(theta), 1))])
        ).reshape(len(theta), -1)

    @cached_property
    def _node_count(self) -> int:
        return max(20, len(graph.nodes(self.model.stable_outputs)))

    def _reduce(self, theta: np.ndarray, unit: np.ndarray, precise: bool) -> Jacobians:
        points, d = theta.shape
        rng = np.random.default_rng(1)
        squares = np.zeros((points, d))
        stacked: Any = np.zeros((points, d, d))
        mean: Any = 0.0
        size: Any = 0.0
        for gradient, magnitude in self._blocks(theta, precise):
            usable = (np.maximum(np.abs(gradient), magnitude) < _HUGE).all((2, 3), keepdims=True)
            gradient = np.where(usable, gradient, 0) * unit
            magnitude = np.where(usable, magnitude, 0) * unit
            largest = magnitude.max(axis=3, keepdims=True)
            largest = np.where(largest > 1 / _HUGE, largest, np.inf)  # underflow has cost digits
            block = (gradient / largest).reshape(points, -1, d)
            stacked = np.linalg.qr(np.concatenate([stacked, block], axis=1), mode="r")
            squares += ((magnitude / largest) ** 2).sum(axis=(1, 2))
            top = magnitude.max(axis=(2, 3))
            weights = rng.exponential(size=top.shape[1]) / np.where(top > 1 / _HUGE, top, np.inf)
            mean = mean + np.einsum("pr,prkd->pkd", weights, gradient)
            size = size + np.einsum("pr,prkd->pkd", weights, magnitude)
        norms = np.sqrt(squares)
        noise = 1e3 * _NOISE if isinstance(self.model, FunctionModel) else _NOISE
        norms = np.where(norms > noise * norms.max(axis=1, keepdims=True), norms, 1e3)[:, None]
        mean = mean / norms / np.maximum((size / norms).max(axis=2, keepdims=True), 1e-290)
        return Jacobians(stacked / norms, mean, unit / norms[:, 0], np.sqrt(squares))

    def _blocks(self, theta: np.ndarray, precise: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Derivatives [points, rows, outputs, parameters], and their size before cancellation."""
        model, d = self.model, theta.shape[1]
        if isinstance(model, FunctionModel):
            for table in self.tables:
                gradient = self._traced(theta, table)
                yield gradient, np.abs(gradient)
            return
        outputs, step = model.stable_outputs, int(_NUMBERS_AT_ONCE / d / self._node_count) + 1
        for start in range(0, len(self.tables[0]), step):
            rows = self.tables[0][start : start + step]
            values = dict(zip(model.parameters, theta.T[:, :, None], strict=True))
            values.update(zip(model.column_symbols, rows.T[:, None, :], strict=True))
            duals = numeric.forward(outputs, values, list(model.parameters))
            value, slope, magnitude = numeric.stack(duals, outputs, (len(theta), len(rows)), d)
            assert slope is not None and magnitude is not None
            slope[~np.isfinite(value)] = np.nan
            if precise:
                for p, r in np.argwhere(np.isfinite(slope).all(axis=(2, 3))):
                    with suppress(ZeroDivisionError):  # mpmath refuses a row at a limit, as of k/x
                        slope[p, r] = self._precisely(theta[p], rows[r])
            yield slope, magnitude

    @cached_property
    def _traced(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        import jax

        from reparam.model.rows import in_float64, output_rows

        if not getattr(self.model, "smooth", True):
            raise ModelError(
                "A model with smooth=False has no Jacobian to derive from. Leave out beta, and "
                'use quasi_jacobian and statistic="ar".'
            )
        slope = in_float64(jax.jit(jax.jacfwd(output_rows(self.model))))
        return lambda theta, table: np.stack([slope(t, table.T) for t in theta]).swapaxes(1, 2)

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
