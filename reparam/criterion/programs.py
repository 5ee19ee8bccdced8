"""The few jax programs that estimation and inference need, with data as arguments.

Each is compiled once for a model and a size of chunk.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from reparam.criterion.indexes import Indexed, compile_inner, indexed
from reparam.data.sample import Sample
from reparam.model.rows import compile_rows, in_float64, output_rows

if TYPE_CHECKING:
    from reparam.criterion.base import Criterion

Call = Callable[..., Any]

# On these small programs XLA's older code generator compiles and runs about twice as fast.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


@cache
def _compiler_options() -> dict[str, Any] | None:
    """`_OPTIONS`, unless this version of XLA does not know them."""
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _OPTIONS


class Program:
    """A `function` that is handed to jax when it is first called, as starting jax takes time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def jitted(self) -> Callable[..., Any]:
        """jax's own compiled function."""
        return jax.jit(self._function, compiler_options=_compiler_options())

    @in_float64
    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*arguments)


class Programs:
    """The compiled forms of one criterion.

    Attributes:
        mean: (theta, table, mass), one of each for a lane -> the mean terms [lanes, terms].
        slopes: (theta, shift, root, table, mass) -> for each lane, flattened: the mean terms S,
            their Jacobian, and the Hessian of (shift + root'root S)'S with that multiplier fixed.
        slopes_along: `slopes` along the columns of a frame, which is the first argument.
        values: (theta, table) -> the outputs and what they are compared with [2, outputs, rows].
        linear: `values`, then the derivative in each parameter [2 + parameters, outputs, rows].
        heights: (theta for each lane, table) -> each row's height on the model's surface, then its
            derivative in each parameter [lanes, 1 + parameters, rows].
        along: (theta, directions, table) -> the derivative along each column of `directions`.
        mixed: (theta, null vectors) for each lane, table, mass -> the derivative in beta, and its
            derivative along each null vector, on each row or, for moments, on average
            [lanes, 1 + d_pi, d_beta, outputs, rows].
    """

    mean: Call
    slopes: Call
    slopes_along: Call
    along: Call
    values: Call
    linear: Call

    def __init__(self, criterion: "Criterion") -> None:
        self._criterion, self._model = criterion, criterion.model
        self._formulas = self._model.stable_outputs
        self._outputs, self._observed = output_rows(self._model), criterion.observed
        self.mean = Program(jax.vmap(self._mean))
        self.slopes = Program(jax.vmap(self._slopes))
        self.slopes_along = Program(jax.vmap(self._slopes_along, (None, 0, 0, 0, 0, 0)))
        self.along = Program(self._along)
        self.values = Program(self._values)
        self.linear = Program(self._linear)
        self.heights = Program(jax.vmap(self._heights, (0, None)))
        self.mixed = Program(jax.vmap(self._mixed, (0, 0, None, None)))

    def rows(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """`values` on the whole sample."""
        parts = [self.values(theta, table) for table in sample.chunks[0]]
        return np.concatenate(parts, axis=-1)[..., : len(sample.mass)]

    def _mean(self, theta: Any, table: Any, mass: Any) -> Any:
        return self._criterion.terms(theta, table) @ mass

    def _slopes(self, theta: Any, shift: Any, root: Any, table: Any, mass: Any) -> Any:
        if (form := indexed(self._model, self._criterion.needed)) is not None:
            return self._indexed_slopes(form, theta, shift, root, table, mass)
        return _expansion(lambda t: self._mean(t, table, mass), theta, shift, root)

    def _slopes_along(
        self, frame: Any, theta: Any, shift: Any, root: Any, table: Any, mass: Any
    ) -> Any:
        def mean(move: Any) -> Any:
            return self._mean(theta + frame @ move, table, mass)

        return _expansion(mean, jnp.zeros_like(theta), shift, root)

    def _along(self, theta: Any, directions: Any, table: Any) -> Any:
        def slope(direction: Any) -> Any:
            return jax.jvp(lambda t: self._outputs(t, table), (theta,), (direction,))[1]

        return jax.vmap(slope, 1)(directions)

    def _indexed_slopes(
        self, form: Indexed, theta: Any, shift: Any, root: Any, table: Any, mass: Any
    ) -> Any:
        columns, observed = form.columns(theta, table), self._observed(theta, table)

        def pulled(inner: Any) -> tuple[Any, Any]:
            terms, pull = jax.vjp(
                lambda z: self._criterion.terms_from(form.outputs(z, table), observed), inner
            )
            multiplier = jax.lax.stop_gradient(shift + root @ (terms @ mass) @ root)
            return terms, pull(multiplier[:, None] * jnp.ones_like(mass))[0]

        (terms, _), (first, second) = _in_each(pulled, form.inner(theta, columns))
        blocks = [
            jnp.concatenate([first[a], second[a][form.owners] * columns]) @ (columns[g] * mass).T
            for a, g in enumerate(form.groups)
        ]
        spread, count = np.eye(len(theta))[form.positions], len(terms)
        both = jnp.concatenate(blocks, axis=1) @ spread
        return jnp.concatenate(
            [terms @ mass, both[:count].ravel(), (spread.T @ both[count:]).ravel()]
        )

    def _values(self, theta: Any, table: Any) -> Any:
        value = self._outputs(theta, table)
        return jnp.stack([value, jnp.broadcast_to(self._observed(theta, table), value.shape)])

    def _linear(self, theta: Any, table: Any) -> Any:
        if (form := indexed(self._model, self._formulas)) is None:
            slopes = jnp.moveaxis(jax.jacfwd(self._outputs)(theta, table), -1, 0)
        else:
            columns = form.columns(theta, table)
            first = _in_each(lambda z: form.outputs(z, table), form.inner(theta, columns))[1]
            slopes = _in_parameters(form, first, columns, len(theta))
        return jnp.concatenate([self._values(theta, table), slopes])

    def _heights(self, theta: Any, table: Any) -> Any:
        criterion = self._criterion
        if (form := indexed(self._model, criterion.needed)) is None:
            value, along = jax.linearize(lambda point: criterion.heights(point, table), theta)
            slopes = jax.vmap(along)(jnp.eye(len(theta), dtype=theta.dtype))
        else:
            columns, observed = form.columns(theta, table), self._observed(theta, table)
            value, first = _in_each(
                lambda z: criterion.heights_from(form.outputs(z, table), observed),
                form.inner(theta, columns),
            )
            slopes = _in_parameters(form, first, columns, len(theta))
        return jnp.concatenate([value, slopes[:, 0]])

    def _mixed(self, theta: Any, null: Any, table: Any, mass: Any) -> Any:
        beta = np.eye(len(theta))[list(self._model.failure)]

        def function(point: Any) -> Any:
            value = self._outputs(point, table)
            return value @ mass[:, None] if self._criterion.has_moments else value

        def in_beta(point: Any) -> Any:
            return jax.vmap(lambda unit: jax.jvp(function, (point,), (unit,))[1])(beta)

        slope, bends = jax.vmap(lambda m: jax.jvp(in_beta, (theta,), (m,)), 1, (None, 0))(null)
        return jnp.concatenate([slope[None], bends])


class IndexPrograms(Programs):
    """The programs with `indexes` as the outputs, for a log likelihood `outer` in their `symbols`.

    Attributes:
        outer: (theta, table) -> its derivatives in the indexes, [k, rows] and [k, k, rows].
    """

    def __init__(
        self,
        criterion: "Criterion",
        indexes: tuple[sp.Expr, ...],
        symbols: Sequence[sp.Symbol],
        outer: sp.Expr,
    ) -> None:
        super().__init__(criterion)
        model = criterion.model
        self._formulas, self._outputs = indexes, compile_rows(model, indexes)
        self._loglik = compile_inner(model, symbols, [outer])
        self.outer = Program(self._outer)

    def _outer(self, theta: Any, table: Any) -> Any:
        first = jax.grad(lambda inner: self._loglik(inner, table).sum())
        return _in_each(first, self._outputs(theta, table))


def _expansion(mean: Callable[[Any], Any], point: Any, shift: Any, root: Any) -> Any:
    """What `Programs.slopes` returns, for any function `mean`."""

    def pulled(point: Any) -> tuple[Any, Any]:
        value, pull = jax.vjp(mean, point)
        multiplier = jax.lax.stop_gradient(shift + root @ value @ root)
        return jnp.concatenate([value, *pull(multiplier)]), value

    both, value = jax.jacfwd(pulled, has_aux=True)(point)
    return jnp.concatenate([value, both.ravel()])


def _in_parameters(form: Indexed, first: Any, columns: Any, count: int) -> Any:
    """Derivatives in the indexes, `first`, as derivatives in each of `count` parameters."""
    slopes = first[form.owners] * columns[:, None]
    if len(form.positions) == count:
        return slopes[np.argsort(form.positions)]
    return jnp.tensordot(np.eye(count)[form.positions].T, slopes, 1)


def _in_each(function: Callable[[Any], Any], inner: Any) -> tuple[Any, Any]:
    """The value of a function that works row by row, and its derivative in each inner variable."""
    units = jnp.broadcast_to(np.eye(len(inner))[:, :, None], (len(inner), *inner.shape))
    return jax.vmap(lambda unit: jax.jvp(function, (inner,), (unit,)), 0, (None, 0))(units)  # type: ignore[no-any-return]
