"""Swaps of parameters and changes of their signs, which often leave a model as it is."""

import itertools
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from reparam.model.base import Model
from reparam.symbolic import graph

_FEW = 10  # parameters, up to which every swap of two and every change of two signs is tried
_MOST_ALIKE = 6  # subexpressions of one shape whose parameters are swapped


class Mirrors(NamedTuple):
    """Images theta[order] * sign, and which of them the model's own formulas suggest."""

    orders: np.ndarray  # [images, parameters]
    signs: np.ndarray
    likely: np.ndarray  # [images]


@lru_cache(maxsize=32)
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
