"""A model's outputs on every row of data, as one jax function."""

from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import sympy as sp

from reparam.compiler import codegen
from reparam.errors import ReparamError
from reparam.model.base import Model
from reparam.model.function import FunctionModel

Rows = Callable[[Any, Any], Any]
F = TypeVar("F", bound=Callable[..., Any])


def compile_rows(model: Model, expressions: Sequence[sp.Expr]) -> Rows:
    """A function (theta, data [columns, rows]) -> `expressions` [expressions, rows]."""
    inputs = {"theta": list(model.parameters), "x": model.column_symbols}
    function = codegen.load(codegen.generate("f", inputs, expressions, indexes=True), "f", "jax")

    def rows(theta: Any, data: Any) -> Any:
        values = function(theta, data)
        return jnp.stack([jnp.broadcast_to(v, data.shape[1:]).astype(theta.dtype) for v in values])

    return rows


@lru_cache(maxsize=64)
def output_rows(model: Model) -> Rows:
    """The functions whose Jacobian decides what `model` identifies, as [outputs, rows]."""
    if isinstance(model, FunctionModel):
        return lambda theta, data: model.evaluate(theta, data).T
    return compile_rows(model, model.stable_outputs)


def in_float64(function: F) -> F:
    """`function` with jax in double precision, in whichever thread it is called."""

    @wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped  # type: ignore[return-value]


def check_traced(value: Any) -> None:
    """Refuse a value that the caller's own jit or grad has already cut to single precision."""
    if value.dtype != jnp.float64:
        raise ReparamError(
            f"This was called inside jax.jit, grad or vmap with {value.dtype} values, which would "
            "silently lose half the digits. Put the call under `with jax.enable_x64(True):`, or "
            'run jax.config.update("jax_enable_x64", True) first, and pass float64 arrays.'
        )
