"""Derivatives for a standalone module that runs on jax.

The text after the marker is pasted into the module, which supplies the names declared here.
"""

import functools
from typing import Any

import jax
import jax.numpy as xp
import numpy as np

_terms: Any = None
_to_original: Any = None

# ---


def _numbers(given: Any) -> Any:
    """A float64 array; a traced one if the caller is inside jit, grad or vmap."""
    traced = [x for x in jax.tree.leaves(given) if isinstance(x, jax.core.Tracer)]
    if any(x.dtype != np.float64 for x in traced):
        raise TypeError(
            "Single precision would lose half the digits. Put the call under "
            "`with jax.enable_x64(True):`, and pass float64 arrays."
        )
    with jax.enable_x64(True):
        return xp.asarray(given) if traced else np.asarray(given, dtype=float)


def _compiled(function: Any, static: Any = ()) -> Any:
    """`function` under jit and in double precision, with no change to jax's global settings."""
    jitted = jax.jit(function, static_argnums=static)

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            value = jitted(*arguments)
        return value if isinstance(value, jax.core.Tracer) else np.array(value)

    return call


def _stacked_terms(new: Any, table: Any) -> Any:
    terms = _terms(xp.stack(_to_original(new)), table)
    value = xp.stack([xp.broadcast_to(term, table.shape[1:]) for term in terms], axis=1)
    # The logarithm of a negative number would otherwise have a finite derivative.
    return value * xp.where(xp.isfinite(value), 1.0, xp.nan)


@functools.partial(_compiled, static=0)
def _objective(order: int, new: Any, table: Any, mass: Any, weighting: Any) -> Any:
    """The criterion, or its derivative of the given order."""

    def value(point: Any) -> Any:
        mean = mass @ _stacked_terms(point, table)
        return mean[0] if weighting is None else mean @ weighting @ mean / 2

    return (value, jax.grad(value), jax.hessian(value))[order](new)


@_compiled
def _moment_rows(new: Any, table: Any) -> Any:
    return _stacked_terms(new, table)


@_compiled
def _score_rows(new: Any, table: Any) -> Any:
    return -jax.jacfwd(_stacked_terms)(new, table)[:, 0]


@functools.partial(_compiled, static=0)
def _mapped(direction: Any, points: Any) -> Any:
    return xp.vectorize(lambda point: xp.stack(direction(point)), signature="(d)->(d)")(points)


def _value(x: Any) -> Any:
    """`x` without its derivatives."""
    return jax.lax.stop_gradient(x)


def _linearize(function: Any, point: Any) -> tuple[Any, Any]:
    """The list that `function` returns as one vector, and its Jacobian."""

    def vector(x: Any) -> Any:
        return xp.ravel(xp.stack(function(list(x))))

    return vector(point), jax.jacfwd(vector)(point)
