"""The few jax programs that estimation and inference need, with data as arguments.

Each is compiled once for a model and a size of chunk, and gives NumPy arrays back.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from reparam.compile.rows import in_float64, output_rows
from reparam.compile.terms import observed_rows, term_rows
from reparam.inference.estimation.sample import Sample
from reparam.model.base import Model


def lanes_for(rows: int) -> int:
    """How many points one call evaluates: enough to outweigh the cost of calling."""
    return int(np.clip(1 << (4096 // rows).bit_length() >> 1, 1, 32))


def in_batches(program: Callable[..., Any], lanes: int, *arrays: np.ndarray) -> np.ndarray:
    """`program` on the entries of `arrays`, `lanes` at a time, with the last batch padded."""
    count = len(arrays[0])
    order = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
    return np.concatenate([program(*(a[batch] for a in arrays)) for batch in order])[:count]


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return in_float64(jax.jit(function))


class Programs:
    """The compiled forms of one model."""

    def __init__(self, model: Model) -> None:
        outputs, observed, terms = output_rows(model), observed_rows(model), term_rows(model)
        beta = np.eye(len(model.names))[list(model._failure)]

        def mean(theta: Any, table: Any, mass: Any) -> Any:
            return terms(theta, table) @ mass

        def slopes(theta: Any, shift: Any, weight: Any, table: Any, mass: Any) -> Any:
            def pulled(point: Any) -> tuple[Any, Any]:
                value, pull = jax.vjp(lambda t: mean(t, table, mass), point)
                multiplier = jax.lax.stop_gradient(shift + weight @ value)
                return jnp.concatenate([value, *pull(multiplier)]), value

            both, value = jax.jacfwd(pulled, has_aux=True)(theta)
            return jnp.concatenate([value, both.ravel()])

        def values(theta: Any, table: Any) -> Any:
            value = outputs(theta, table)
            return jnp.stack([value, jnp.broadcast_to(observed(theta, table), value.shape)])

        def linear(theta: Any, table: Any) -> Any:
            slope, both = jax.jacfwd(lambda t: (outputs(t, table), values(t, table)), has_aux=True)(
                theta
            )
            return jnp.concatenate([both, jnp.moveaxis(slope, -1, 0)])

        def mixed(theta: Any, null: Any, table: Any, mass: Any) -> Any:
            def function(point: Any) -> Any:
                value = outputs(point, table)
                return value @ mass[:, None] if model._is_quadratic else value

            def in_beta(point: Any) -> Any:
                return jax.vmap(lambda unit: jax.jvp(function, (point,), (unit,))[1])(beta)

            along = jax.vmap(lambda m: jax.jvp(in_beta, (theta,), (m,)), 1, (None, 0))
            slope, bends = along(null)
            return jnp.concatenate([slope[None], bends])

        #: (theta, table, mass), one of each for a lane -> the mean terms [lanes, terms]
        self.mean = _compiled(jax.vmap(mean))
        #: The mean terms S, their Jacobian, and the Hessian of (shift + weight S)'S with that
        #: multiplier held fixed, flattened for each lane.
        self.slopes = _compiled(jax.vmap(slopes))
        #: (theta, table) -> the outputs and what they are compared with [2, outputs, rows]
        self.values = _compiled(values)
        #: `values`, then the derivative in each parameter [2 + parameters, outputs, rows]
        self.linear = _compiled(linear)
        #: The derivative in beta, and its derivative along each null vector, on each row or,
        #: for moments, on average [lanes, 1 + d_pi, d_beta, outputs, rows]
        self.mixed = _compiled(jax.vmap(mixed, (0, 0, None, None)))

    def rows(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """`values` on the whole sample."""
        parts = [self.values(theta, table) for table in sample.chunks[0]]
        return np.concatenate(parts, axis=-1)[..., : len(sample.mass)]


@lru_cache(maxsize=32)
def programs_for(model: Model) -> Programs:
    """The programs of `model`, shared by all its fits."""
    return Programs(model)
