"""What a search can learn from a model's formulas: linear parameters, and likely symmetries."""

import itertools
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import sympy as sp

from reparam.model.base import Model
from reparam.symbolic import graph

_FEW = 10  # parameters, up to which every swap of two and every change of two signs is tried
_MOST_ALIKE = 6  # subexpressions of one shape whose parameters are swapped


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


class Mirrors(NamedTuple):
    """Images theta[order] * sign, and which of them the model's own formulas suggest."""

    orders: np.ndarray  # [images, parameters]
    signs: np.ndarray
    likely: np.ndarray  # [images]


def mirrors(model: Model) -> Mirrors:
    """Swaps of like parts of the formulas, of pairs of parameters, and changes of sign."""
    d = len(model.names)
    swaps = _swaps_of_like_parts(model)
    likely = len(swaps)
    flips: list[tuple[int, ...]] = [(j,) for j in range(d)]
    if d <= _FEW:
        pairs = list(itertools.combinations(range(d), 2))
        swaps += [{i: j, j: i} for i, j in pairs]
        flips += [*pairs, tuple(range(d))]
    orders = np.tile(np.arange(d), (len(swaps) + len(flips), 1))
    signs = np.ones(orders.shape)
    for order, swap in zip(orders, swaps, strict=False):
        order[list(swap)] = list(swap.values())
    for sign, flip in zip(signs[len(swaps) :], flips, strict=True):
        sign[list(flip)] = -1
    return Mirrors(orders, signs, np.arange(len(orders)) < likely)


def _swaps_of_like_parts(model: Model) -> list[dict[int, int]]:
    """The exchanges of parameters that turn one nonlinear part of the model into another."""
    position = {symbol: j for j, symbol in enumerate(model.parameters)}
    shapes: dict[object, int] = {}
    shape: dict[sp.Basic, int] = {}
    held: dict[sp.Basic, list[int]] = {}  # the parameters, in an order that the shape decides
    curved: set[sp.Basic] = set()
    alike = defaultdict(list)
    for node in graph.nodes(model.outputs):
        args = sorted(node.args, key=shape.__getitem__) if node.is_Add or node.is_Mul else node.args
        if node in position:
            key, held[node] = None, [position[node]]
        else:
            key = (node.func, *(shape[arg] for arg in args)) if args else node
            held[node] = list(dict.fromkeys(j for arg in args for j in held[arg]))
        shape[node] = shapes.setdefault(key, len(shapes))
        is_plain = node.is_Add or node.is_Mul or not args
        if held[node] and (not is_plain or curved.intersection(args)):
            curved.add(node)
            alike[shape[node], len(held[node])].append(held[node])
    swaps = []
    for group in alike.values():
        for first, second in itertools.combinations(group[:_MOST_ALIKE], 2):
            pairs = {(i, j) for i, j in zip(first, second, strict=True) if i != j}
            pairs |= {(j, i) for i, j in pairs}
            if pairs and len(dict(pairs)) == len(pairs) and pairs not in swaps:
                swaps.append(pairs)
    return [dict(sorted(pairs)) for pairs in swaps if not any(pairs < other for other in swaps)]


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
