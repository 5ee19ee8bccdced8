"""What a search can learn from a model's formulas: which parameters enter linearly."""

from collections.abc import Collection

import numpy as np
import sympy as sp

from reparam.model.base import Model
from reparam.symbolic import graph


def linear_parameters(model: Model, most: int) -> np.ndarray:
    """A mask of parameters in which the outputs are together of degree `most` or less."""
    if not most or not model.outputs:
        return np.zeros(len(model.names), dtype=bool)
    nodes = graph.nodes(model.outputs)
    inside = [node for node in nodes if node.args and not _is_arithmetic(node)]
    excluded = graph.symbols_in([*inside, *model.space.slacks])
    chosen = [symbol for symbol in model.parameters if symbol not in excluded]
    if _degree(nodes, set(chosen)) > most:
        candidates = sorted(chosen, key=lambda s: np.isfinite(model.parameters[s]).sum())
        chosen = []
        for symbol in candidates:
            if _degree(nodes, {*chosen, symbol}) <= most:
                chosen.append(symbol)
    return np.array([symbol in chosen for symbol in model.parameters])


def _is_arithmetic(node: sp.Basic) -> bool:
    if node.is_Pow:
        return bool(node.exp == 2)
    return bool(node.is_Add or node.is_Mul or isinstance(node, sp.Piecewise | sp.Tuple))


def _degree(nodes: list[sp.Basic], symbols: Collection[sp.Symbol]) -> int:
    """The highest degree in `symbols`, which only arithmetic holds."""
    degrees: dict[sp.Basic, int] = {}
    for node in nodes:
        parts = [degrees[arg] for arg in node.args]
        if node.is_Mul:
            degrees[node] = sum(parts)
        elif node.is_Pow:
            degrees[node] = 2 * parts[0]
        else:
            degrees[node] = max(parts, default=int(node in symbols))
    return max(degrees.values())


def columns_beside(model: Model, names: list[str]) -> list[str]:
    """The data columns that directly multiply the parameters `names`."""
    found: set[str] = set()
    for node in graph.nodes(model.outputs):
        factors = {str(arg.as_base_exp()[0]) for arg in node.args} if node.is_Mul else set()
        if factors & set(names):
            found |= factors & set(model.columns)
    return sorted(found)


def coefficients(model: Model) -> dict[str, bool]:
    """The parameters that only multiply a term of data in a sum, and whether it is a dummy."""
    nodes, parameters = graph.nodes(model.outputs), model.parameters.keys()
    varying = graph.depending_on(model.outputs, parameters)
    found, others = {}, set()
    for node in nodes:
        held = [arg for arg in node.args if arg in varying]
        for symbol in parameters & set(held):
            if node.is_Add or node.is_Mul and len(held) == 1:
                found[symbol.name] = node.is_Mul and any(arg.is_Piecewise for arg in node.args)
            else:
                others.add(symbol.name)
    return {name: found[name] for name in model.names if name in found.keys() - others}
