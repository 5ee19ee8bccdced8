"""A model seen through its linear indexes.

With covariates, many parameters reach a row only through a few sums such as x'b. Differentiating
in those sums, and leaving the rest to matrix products, saves most of the work on every row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy as sp

from reparam.compiler import codegen
from reparam.model.absorbing import Absorbing
from reparam.model.base import Model
from reparam.model.rows import Rows, compile_rows
from reparam.symbolic import graph

# An infinite column, such as the log of a zero dose, is held as this number. Where the model has a
# limit its derivative in the index is zero, and the product of the two must be zero as well.
_INFINITE = np.finfo(float).max


@dataclass(frozen=True, eq=False)
class Indexed:
    """Inner variable a is the sum over j in `groups[a]` of theta[positions[j]] times column j."""

    positions: np.ndarray
    groups: list[slice]
    columns: Rows  # (theta, data) -> [columns, rows]
    outputs: Callable[[Any, Any], Any]  # (inner [variables, rows], data) -> [outputs, rows]

    @property
    def owners(self) -> np.ndarray:
        """The inner variable that each column belongs to."""
        return np.concatenate([[a] * (g.stop - g.start) for a, g in enumerate(self.groups)])

    def inner(self, theta: Any, columns: Any) -> Any:
        """The inner variables [variables, rows]."""
        columns = jnp.where(jnp.abs(columns) == _INFINITE, columns * jnp.inf, columns)
        return jnp.stack([theta[self.positions[g]] @ columns[g] for g in self.groups])


@lru_cache(maxsize=64)
def indexed(model: Model, outputs: tuple[sp.Expr, ...]) -> Indexed | None:
    """`outputs` in their inner variables, if they are few enough to be worth it."""
    if isinstance(model, Absorbing):  # its rows depend on each other
        return None
    parameters = list(model.parameters)
    varying = graph.depending_on(outputs, parameters)
    indexes: dict[tuple[tuple[sp.Expr, sp.Expr], ...], sp.Symbol] = {}
    rebuilt: dict[sp.Basic, sp.Basic] = {}
    for node in graph.nodes(outputs):
        split = {term: graph.split_factor(term, varying) for term in node.args if node.is_Add}
        linear = {term: pair for term, pair in split.items() if pair[1] in model.parameters}
        rest = [rebuilt.get(arg, arg) for arg in node.args if arg not in linear]
        if len(linear) > 1 and not all(column.is_number for column, _ in linear.values()):
            pairs = sorted(linear.values(), key=lambda pair: parameters.index(pair[1]))
            sign = -1 if pairs[0][0].could_extract_minus_sign() else 1
            key = tuple((sign * column, parameter) for column, parameter in pairs)
            rebuilt[node] = sp.Add(sign * indexes.setdefault(key, sp.Dummy()), *rest)
        elif any(arg in rebuilt for arg in node.args):
            rebuilt[node] = node.func(*(rebuilt.get(arg, arg) for arg in node.args))
    inner_outputs = [rebuilt.get(output, output) for output in outputs]
    used = graph.symbols_in(inner_outputs)
    indexes |= {((sp.S.One, s),): s for s in parameters if s in used}
    if not outputs or 2 * len(indexes) > len(parameters):
        return None
    pairs = [pair for index in indexes for pair in index]
    ends = np.cumsum([len(index) for index in indexes]).tolist()
    columns = compile_rows(model, [column for column, _ in pairs])
    return Indexed(
        np.array([parameters.index(parameter) for _, parameter in pairs]),
        [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)],
        lambda theta, data: jnp.clip(columns(theta, data), -_INFINITE, _INFINITE),
        compile_inner(model, list(indexes.values()), inner_outputs),
    )


def compile_inner(model: Model, inner: Sequence[sp.Symbol], outputs: Sequence[sp.Basic]) -> Rows:
    """A function (`inner` [variables, rows], data) -> `outputs` [outputs, rows]."""
    inputs = {"z": inner, "x": model.column_symbols}
    function = codegen.load(codegen.generate("f", inputs, outputs), "f", "jax")
    return lambda z, x: jnp.stack([jnp.broadcast_to(v, x.shape[1:]) for v in function(z, x)])
