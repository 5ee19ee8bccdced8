"""Which rows a missing value spoils: not those where it is only multiplied by zero."""

from typing import Any

import numpy as np
import sympy as sp

from reparam.compiler import numeric
from reparam.model.base import Model
from reparam.symbolic import graph


def spoiled_rows(model: Model, table: np.ndarray) -> np.ndarray:
    """For each row of table [columns, rows], whether a missing value reaches the model."""
    gaps = np.isnan(table)
    spoiled: np.ndarray = gaps.any(axis=0)
    if not spoiled.any() or not model.outputs:
        return spoiled
    roots = [*model.outputs, *model.observed, *model.quantities.values()]
    columns = dict(zip(model.column_symbols, table[:, spoiled], strict=True))
    with_parameters = graph.depending_on(roots, model.parameters)
    nodes = graph.nodes(roots)
    known = numeric.forward([n for n in nodes if n not in with_parameters], columns, [])
    lost: dict[sp.Basic, Any] = {}
    zero: dict[sp.Basic, Any] = {}
    for node in nodes:
        lost[node] = np.isnan(columns[node]) if node in columns else _any(lost, node.args)
        zero[node] = np.False_
        if node.is_Mul:
            zero[node] = _any(zero, node.args)
            lost[node] = lost[node] & ~zero[node]
        elif isinstance(node, sp.Piecewise):
            lost[node], undecided = np.False_, np.True_
            for branch, condition in node.args:
                taken = known[condition].value != 0 if condition in known else np.True_
                lost[node] = lost[node] | undecided & (lost[condition] | taken & lost[branch])
                undecided = undecided & ~taken if condition in known else undecided
        if node in known:
            zero[node] = zero[node] | (known[node].value == 0) & ~lost[node]
    spoiled[spoiled] = _any(lost, roots)
    return spoiled


def _any(flags: dict[sp.Basic, Any], nodes: Any) -> Any:
    result = np.False_
    for node in nodes:
        result = result | flags[node]
    return result


def filled(table: np.ndarray) -> np.ndarray:
    """`table` with an ordinary value of its column in each gap that does not matter."""
    for column in table:
        if (gaps := np.isnan(column)).any():
            present = np.sort(column[~gaps])
            column[gaps] = present[len(present) // 2] if len(present) else 1.0
    return table
