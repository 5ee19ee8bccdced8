"""h without formulas: the null vector fields of Algorithm 3.1, integrated in jax.

zeta is where a point's curve meets pi = pi_ref. The null basis is the identity on the rows of
pi, so its flows commute, and following them one after another is the same as following their sum
along the straight line to the target. Newton steps then remove the error of integration, and
derivatives come from the implicit function theorem.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from reparam.compile.rows import in_float64, output_rows
from reparam.derivation.charts import inverse_or_nan
from reparam.derivation.rank import Structure
from reparam.errors import ModelError

_BATCH = 16


class FlowChart:
    """Coordinates (beta, zeta, pi) from flows alone."""

    def __init__(self, structure: Structure, pi: Sequence[sp.Symbol]) -> None:
        model = structure.probe.model
        symbols = list(model.parameters)
        self._beta = np.array(list(structure.fixed), dtype=int)
        self._pi = np.array([symbols.index(s) for s in pi], dtype=int)
        self._rest = np.array([i for i in structure.free if i not in self._pi], dtype=int)
        moving = np.array(structure.free)[structure.moving]
        self._carried = np.setdiff1d(moving, self._pi)
        self._order = np.concatenate([self._beta, self._rest, self._pi])
        self._failure = np.array(list(structure.fixed.values()))
        self._width = model._space.width
        self.reference = np.median(structure.points(201), axis=0)[self._pi]
        middle = sum(model._space.typical)[self._pi] / 2  # type: ignore[index]
        near = np.abs(self.reference - middle) < 0.15 * self._width[self._pi]
        self.reference = np.where(near, middle, self.reference)
        self._outputs = _invariants(structure)
        self.to_new = _TracedMap(self._to_new)
        self.to_original = _TracedMap(self._to_original)

    def _to_new(self, theta: Any) -> Any:
        moved = self._follow(theta, jnp.asarray(self.reference))
        return moved.at[self._pi].set(theta[self._pi])[self._order]

    def _to_original(self, new: Any) -> Any:
        theta = new[np.argsort(self._order)]
        return self._follow(theta.at[self._pi].set(self.reference), theta[self._pi])

    def dh(self, theta: np.ndarray) -> np.ndarray:
        """d theta / d (beta, zeta, pi) at theta [..., d]; NaN where it does not exist."""
        return inverse_or_nan(self._slopes.evaluate(theta))

    @cached_property
    def _slopes(self) -> "_TracedMap":
        return _TracedMap(jax.jacfwd(self._to_new))

    def _follow(self, theta: Any, target: Any) -> Any:
        """The point with pi = `target` on the curve through `theta`."""
        carried, pi, width = self._carried, self._pi, self._width[self._carried]
        if not len(carried):
            return theta.at[pi].set(target)

        def outputs(base: Any, x: Any, at: Any) -> Any:
            point = base.at[self._beta].set(self._failure).at[pi].set(at)
            return self._outputs(point.at[carried].set(x * width))

        base, end = jax.lax.stop_gradient((theta, target))
        start, first = base[pi], base[carried] / width

        def left_inverse(x: Any, at: Any) -> Any:
            q, r = jnp.linalg.qr(jax.jacfwd(outputs, 1)(base, x, at))
            return jax.scipy.linalg.solve_triangular(r, q.T)

        def field(t: Any, x: Any, _: Any) -> Any:
            at = start + t * (end - start)
            push = jax.jvp(lambda p: outputs(base, x, p), (at,), (end - start,))[1]
            return -left_inverse(x, at) @ push

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=0.25,
            y0=first,
            stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-7),
            adjoint=diffrax.ForwardMode(),
            max_steps=400,
            throw=False,
        )
        level = outputs(base, first, start)
        project = left_inverse(solution.ys[0], end)
        root = jax.lax.fori_loop(
            0, 4, lambda _, x: x - project @ (outputs(base, x, end) - level), solution.ys[0]
        )
        missed = jnp.abs(outputs(base, root, end) - level).max()
        arrived = (solution.result == diffrax.RESULTS.successful) & (missed < 1e-8)
        traced_level = outputs(theta, theta[carried] / width, theta[pi])
        root = jax.lax.custom_root(
            lambda x: project @ (outputs(theta, x, target) - traced_level),
            jnp.where(arrived, root, jnp.nan),
            lambda _, x: x,
            lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y),
        )
        return theta.at[pi].set(target).at[carried].set(root * width)


@in_float64
def _invariants(structure: Structure) -> Callable[[Any], Any]:
    """The model's outputs on the rows where it is always defined, scaled to a common size."""
    model = structure.probe.model
    rows, theta = output_rows(model), structure.points(32, seed=3)
    evaluate = jax.jit(jax.vmap(rows, (0, None)))
    tables = [table.T for table in structure.probe.tables]
    values = [np.asarray(evaluate(theta, table)) for table in tables]
    best = int(np.argmax([np.isfinite(v).mean() for v in values]))
    table, value = tables[best], values[best]
    keep = np.flatnonzero(np.isfinite(value).all(axis=(0, 1)))[: 16 + 2 * len(model.names)]
    if not len(keep):
        raise ModelError(
            "The numerical route needs the model to be defined everywhere within its bounds. "
            "Narrow them, or declare the range of each column with data=."
        )
    spread = value[:, :, keep].std(axis=0)
    weight = np.where(spread > 1e-12 * spread.max(), 1 / np.maximum(spread, 1e-300), 0)
    if model._outputs:  # rows of a symbolic model do not depend on each other
        table, keep = table[:, keep], np.arange(len(keep))
    return lambda point: (rows(point, table)[:, keep] * weight).ravel()


@dataclass(frozen=True, eq=False)
class _TracedMap:
    trace: Callable[[Any], Any]

    @cached_property
    def _batched(self) -> Callable[[Any], Any]:
        return in_float64(jax.jit(jax.vmap(self.trace)))

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, points.shape[-1])
        padded = np.resize(flat, (max(1, -(-len(flat) // _BATCH)), _BATCH, flat.shape[1]))
        values = np.concatenate([self._batched(batch) for batch in padded])[: len(flat)]
        return values.reshape(*points.shape[:-1], *values.shape[1:])
