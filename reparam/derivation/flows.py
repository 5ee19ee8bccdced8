"""h without formulas: the null vector fields of Algorithm 3.1, integrated in jax.

zeta is where a point's curve meets pi = pi_ref. The null basis is the identity on the rows of
pi, so its flows commute, and following them one after another is the same as following their sum
along the straight line to the target. Newton steps then remove the error of integration, and
derivatives come from the implicit function theorem.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from scipy import linalg

from reparam.compiler import codegen
from reparam.derivation import holding
from reparam.derivation.charts import inverse_or_nan
from reparam.derivation.rank import SURE, Structure
from reparam.errors import ModelError
from reparam.model.rows import in_float64, output_rows
from reparam.numerics.floors import TINY

_BATCH = 16

# Tuned choices, which no theory fixes.
_NEAR_MIDDLE = 0.15  # pi_ref is the middle of its range if the median point is within this share
_FIRST_STEP, _MOST_STEPS = 0.25, 400  # of the integration, whose time runs from 0 to 1
_STEP_ERROR = 1e-7  # allowed in each of those steps, since Newton's steps remove it afterwards
_NEWTON_STEPS, _ARRIVED = 5, 1e-8  # their number, and the gap in the scaled outputs that may remain
_NOISY = 100  # times the error of the model's own solver, which may remain too
_CONSTANT = 1e-12  # an output that varies this little beside the others is left out

Follow = Callable[[Any, Any], Any]


class FlowChart:
    """Coordinates (beta, zeta, pi) from flows alone."""

    def __init__(self, structure: Structure, pi: Sequence[sp.Symbol]) -> None:
        self._arguments, model = (structure, pi), structure.probe.model
        symbols = list(model.parameters)
        self._beta = np.array(list(structure.fixed), dtype=int)
        self._pi = np.array([symbols.index(s) for s in pi], dtype=int)
        self._rest = np.array([i for i in structure.free if i not in self._pi], dtype=int)
        moving = np.array(structure.free)[structure.moving]
        self._carried = np.setdiff1d(moving, self._pi)
        self._order = np.concatenate([self._beta, self._rest, self._pi])
        self._is_pi = np.isin(np.arange(len(symbols)), self._pi)
        values = [sp.sympify(value) for value in structure.fixed.values()]
        source = codegen.generate("f", {"theta": symbols}, values)
        self._failure = {
            np: codegen.load(source, "f", "numpy"),
            jnp: codegen.load(source, "f", "jax"),
        }
        self._tied = np.array([not value.is_number for value in values], dtype=bool)
        self._noise = structure.noise if structure.noise > SURE else 0.0
        self._width = model.space.width
        self.reference = np.median(structure.points(201), axis=0)[self._pi]
        middle = np.mean(model.space.typical, axis=0)[self._pi]
        near = np.abs(self.reference - middle) < _NEAR_MIDDLE * self._width[self._pi]
        self.reference = np.where(near, middle, self.reference)
        self._outputs: Any = _invariants(structure) if len(self._carried) else jnp.zeros_like
        self._search = jax.jit(self._integrate)
        self._search_many = _batched(lambda theta, target: self._search(theta, target)[0])
        self._slopes = _batched(jax.jacfwd(self._pinned))
        self.to_new = _Map(self._to_new, self._follow, self._follow_many)
        self.to_original = _Map(self._to_original, self._follow, self._follow_many)

    def __reduce__(self) -> tuple[Any, ...]:
        return FlowChart, self._arguments  # its programs are compiled again

    def _to_new(self, theta: Any, follow: Follow, xp: Any) -> Any:
        moved = follow(theta, xp.zeros_like(theta[..., self._pi]) + self.reference)
        new = xp.where(self._is_pi, theta, moved) - self._origin(theta, xp)
        return new[..., self._order]

    def _origin(self, theta: Any, xp: Any) -> Any:
        """What a relation in beta measures its parameter from, and zero for the others."""
        origin, axes = xp.zeros_like(theta), np.eye(len(self._order))[self._beta]
        if self._tied.any():
            values = self._failure[xp](xp.moveaxis(theta, -1, 0))
            for k in np.flatnonzero(self._tied):
                origin = origin + values[k][..., None] * axes[k]
        return origin

    def _to_original(self, new: Any, follow: Follow, xp: Any) -> Any:
        theta, reference = new[..., np.argsort(self._order)], np.zeros(len(self._order))
        reference[self._pi] = self.reference
        moved = follow(xp.where(self._is_pi, reference, theta), theta[..., self._pi])
        return moved + self._origin(moved, xp)

    def dh(self, theta: np.ndarray) -> np.ndarray:
        """d theta / d (beta, zeta, pi) at theta [..., d]; NaN where it does not exist."""
        carried, d = self._carried, len(self._order)
        result = np.tile(np.eye(d), (*theta.shape[:-1], 1, 1))
        if len(carried):
            # The outputs at theta equal those at the reference point. Differentiate both sides.
            target = np.zeros_like(theta[..., self._pi]) + self.reference
            here, there = self._slopes(theta), self._slopes(self._follow_many(theta, target))
            push = there * ~self._is_pi - here * ~np.isin(np.arange(d), carried)
            q, r = np.linalg.qr(here[..., carried])
            result[..., carried, :] = inverse_or_nan(r) @ q.swapaxes(-1, -2) @ push
        structure = self._arguments[0]
        return np.asarray(structure.space.along(theta, structure.fixed) @ result)[..., self._order]

    def description(self) -> dict[str, Any]:
        """The positions and numbers with which other code can follow the same curves."""
        structure = self._arguments[0]
        if self._tied.any() or not structure.is_lost_by_row:
            raise ModelError(
                "These numerical coordinates cannot be written as a module. Export to a path that "
                "does not end in .py, and open that with load_compiled."
            )
        arrays = {
            "order": self._order,
            "beta": self._beta,
            "failure": np.array(list(structure.fixed.values())),
            "pi": self._pi,
            "reference": self.reference,
            "carried": self._carried,
            "widths": self._width[self._carried],
        }
        if len(self._carried):
            arrays |= {"rows": self._outputs.table, "scales": self._outputs.weight}
        return {name: array.tolist() for name, array in arrays.items()}

    def _pinned(self, theta: Any) -> Any:
        return self._outputs(theta.at[self._beta].set(jnp.array(self._failure[jnp](theta), float)))

    def _at(self, theta: Any, x: Any, pi: Any) -> Any:
        """The outputs with the carried parameters at `x`, in units of their widths."""
        carried = self._carried
        return self._pinned(theta.at[self._pi].set(pi).at[carried].set(x * self._width[carried]))

    def _follow_many(self, theta: np.ndarray, target: np.ndarray) -> np.ndarray:
        moved = np.array(theta, dtype=float)
        moved[..., self._pi] = target
        if len(self._carried):
            moved[..., self._carried] = (
                self._search_many(theta, target) * self._width[self._carried]
            )
        return moved

    def _follow(self, theta: Any, target: Any) -> Any:
        """The point with pi = `target` on the curve through `theta`."""
        moved, carried = theta.at[self._pi].set(target), self._carried
        if not len(carried):
            return moved
        root, project = self._search(*jax.lax.stop_gradient((theta, target)))
        level = self._pinned(theta)
        root = jax.lax.custom_root(
            lambda x: project @ (self._at(theta, x, target) - level),
            root,
            lambda _, x: x,
            lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y),
        )
        return moved.at[carried].set(root * self._width[carried])

    def _integrate(self, theta: Any, end: Any) -> tuple[Any, Any]:
        """The carried parameters at pi = `end`, and a left inverse of their Jacobian there."""
        start, first = theta[self._pi], (theta / self._width)[self._carried]

        def linearize(x: Any, t: Any) -> tuple[Any, Any]:
            def outputs(x_and_t: Any) -> Any:
                return self._at(theta, x_and_t[:-1], start + x_and_t[-1] * (end - start))

            slopes = jax.jacfwd(outputs)(jnp.append(x, t))
            q, r = jnp.linalg.qr(slopes[:, :-1])
            return jax.scipy.linalg.solve_triangular(r, q.T), slopes[:, -1]

        allowed = max(_STEP_ERROR, self._noise)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, _: -jnp.matmul(*linearize(x, t))),
            diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=_FIRST_STEP,
            y0=first,
            stepsize_controller=diffrax.PIDController(rtol=allowed, atol=allowed),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        level, project = self._pinned(theta), linearize(solution.ys[0], 1.0)[0]

        def newton(x: Any, _: None) -> tuple[Any, Any]:
            gap = self._at(theta, x, end) - level
            return x - project @ gap, jnp.abs(gap).max()

        root, missed = jax.lax.scan(newton, solution.ys[0], length=_NEWTON_STEPS)
        close = missed[-1] < max(_ARRIVED, _NOISY * self._noise)
        arrived = (solution.result == diffrax.RESULTS.successful) & close
        return jnp.where(arrived, root, jnp.nan), project


@dataclass(frozen=True, eq=False)
class _Invariants:
    """A model's outputs on the rows `keep` of `table`, times `weight`, as one vector."""

    rows: Callable[[Any, Any], Any]
    table: np.ndarray
    keep: np.ndarray
    weight: np.ndarray

    def __call__(self, point: Any) -> Any:
        return (self.rows(point, self.table)[:, self.keep] * self.weight).ravel()


@dataclass(frozen=True, eq=False)
class _Span(_Invariants):
    """The projection of some fixed vectors on the span of the moments, which is all that stays."""

    def __call__(self, point: Any) -> Any:
        used = np.flatnonzero(self.weight.any(axis=1))
        basis = jnp.linalg.qr((self.rows(point, self.table)[:, self.keep] * self.weight)[used].T).Q
        vectors = np.random.default_rng(0).normal(size=(len(self.keep), len(used)))
        return (basis @ (basis.T @ vectors)).ravel()


@in_float64
def _invariants(structure: Structure) -> _Invariants:
    """The model's outputs on the rows where it is always defined, scaled to a common size."""
    model = structure.probe.model
    rows, theta = output_rows(model), structure.points(32 + structure.rank, seed=3)
    direction = np.isin(np.arange(len(model.names)), structure.free).astype(float)

    def where_smooth(point: Any, table: Any) -> Any:
        value, slope = jax.jvp(lambda p: rows(p, table), (point,), (direction,))
        return jnp.where(jnp.isfinite(slope), value, jnp.nan)

    evaluate = jax.jit(jax.vmap(where_smooth, (0, None)))
    tables = [table.T for table in structure.probe.tables]
    values = [np.asarray(evaluate(theta, table)) for table in tables]
    best = int(np.argmax([np.isfinite(v).mean() for v in values]))
    table, value = tables[best], values[best]
    keep = np.flatnonzero(np.isfinite(value).all(axis=(0, 1)))
    if not len(keep):
        raise ModelError(
            "The numerical route needs the model to be defined everywhere within its bounds. "
            "Narrow them, or declare the range of each column with data=."
        )
    if not structure.is_lost_by_row:
        keep = keep[_varied(value[:, :, keep], 16 + 2 * len(model.names) + value.shape[1])]
        by_row, by_moment = holding.common_weights(np.abs(value[:, :, keep]).mean(axis=0).T[None])
        kept = holding.span_of(value[0][:, keep].T * by_moment, by_row[0]).kept
        used = np.isin(np.arange(value.shape[1]), kept)
        return _Span(rows, table, keep, np.outer(by_moment * used, by_row))
    keep = keep[_varied(value[:, :, keep], 16 + 2 * len(model.names))]
    spread = value[:, :, keep].std(axis=0)
    weight = np.where(spread > _CONSTANT * spread.max(), 1 / np.maximum(spread, TINY), 0)
    if model.outputs:  # rows of a symbolic model do not depend on each other
        table, keep = table[:, keep], np.arange(len(keep))
    return _Invariants(rows, table, keep, weight)


def _varied(values: np.ndarray, count: int) -> np.ndarray:
    """`count` rows of `values` [points, outputs, rows] that respond in different ways.

    The first rows of sorted data would not do: a rare group may be all that identifies something.
    """
    centred = values - values.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=(0, 2), keepdims=True), TINY)
    order = linalg.qr(centred.reshape(-1, values.shape[2]), mode="r", pivoting=True)[1]
    return np.sort(order[:count])


def _batched(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """`function` of vectors over any leading axes, compiled for one shape."""
    compiled = in_float64(jax.jit(jax.vmap(function)))

    def evaluate(*arrays: np.ndarray) -> np.ndarray:
        shape = arrays[0].shape[:-1]
        count = int(np.prod(shape))
        batches = max(1, -(-count // _BATCH))
        padded = [np.resize(np.asarray(a, float), (batches, _BATCH, a.shape[-1])) for a in arrays]
        values = np.concatenate([compiled(*batch) for batch in zip(*padded, strict=True)])
        return values[:count].reshape(*shape, *values.shape[1:])

    return evaluate


@dataclass(frozen=True, eq=False)
class _Map:
    """One direction of the chart, written once for NumPy and jax."""

    direction: Callable[[Any, Follow, Any], Any]
    follow_one: Follow
    follow_many: Follow

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.direction(points, self.follow_many, np))

    def trace(self, point: Any) -> Any:
        return self.direction(jnp.asarray(point), self.follow_one, jnp)
