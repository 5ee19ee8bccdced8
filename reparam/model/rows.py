"""A model's outputs on every row of data, as one jax function."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from reparam.compiler import codegen, numeric
from reparam.errors import ModelError, ReparamError
from reparam.model.absorbing import Absorbing, AbsorbingMoments
from reparam.model.base import Model
from reparam.model.function import FunctionModel
from reparam.symbolic import graph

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
    if isinstance(model, AbsorbingMoments):
        varying = graph.depending_on(model.outputs, model.parameters)
        instruments, parts = zip(
            *(graph.split_factor(e, varying) for e in model.outputs), strict=True
        )
        distinct = list(dict.fromkeys(parts))
        group = np.array([distinct.index(part) for part in parts])
        left, right = compile_rows(model, instruments), residual_rows(model, distinct)
        return lambda theta, table: left(theta, table) * right(theta, table)[group]
    if isinstance(model, Absorbing):
        return residual_rows(model, model.outputs)
    return compile_rows(model, model.stable_outputs)


def residual_rows(model: Model, residuals: Sequence[sp.Expr]) -> Rows:
    """`compile_rows` for residuals, which are cleared of any effects that the model absorbs."""
    rows = compile_rows(model, numeric.stabilize(residuals, model.parameters))
    if isinstance(model, Absorbing):
        return lambda theta, table: model.within(rows(theta, table), table)
    return rows


def in_float64(function: F) -> F:
    """`function` with jax in double precision, in whichever thread it is called."""

    @wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(True):
            try:
                return function(*args, **kwargs)
            except jax.errors.JaxRuntimeError as error:
                causes = re.findall(r"RuntimeError: ([^\n]+)", str(error))
                if not causes:
                    raise
                raise ModelError(
                    f"The model's function stopped with an error: {causes[-1].rstrip('.')}. If "
                    "that comes from a solver, narrow the bounds or pass it throw=False."
                ) from None

    return wrapped  # type: ignore[return-value]


def check_traced(value: Any) -> None:
    """Refuse a value that the caller's own jit or grad has already cut to single precision."""
    if value.dtype != jnp.float64:
        raise ReparamError(
            f"This was called inside jax.jit, grad or vmap with {value.dtype} values, which would "
            "silently lose half the digits. Put the call under `with jax.enable_x64(True):`, or "
            'run jax.config.update("jax_enable_x64", True) first, and pass float64 arrays.'
        )
