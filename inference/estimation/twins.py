"""Distant points that fit exactly as well as the estimate, because of a symmetry of the model.

The labels of a mixture's components can be swapped, and a scale that is only ever squared can
change its sign. A set that left such a twin out would reject a value whose statistic is zero.
"""

import itertools
from collections import defaultdict
from functools import lru_cache

import numpy as np
import sympy as sp

from reparam.inference.estimation.downhill import descend
from reparam.inference.estimation.newton import Solutions
from reparam.inference.estimation.objective import Objective
from reparam.model.base import Model
from reparam.symbolic import graph

_FEW = 10  # parameters, up to which every swap of two and every change of two signs is tried
_MOST_ALIKE = 6  # subexpressions of one shape whose parameters are swapped
_CLOSE = 1.0  # statistical units within which a mirror image is worth a descent
_GUESSES = 4  # mirror images of a FunctionModel that get a descent in any case


def mirrored_minima(objective: Objective, minima: Solutions) -> Solutions:
    """The minima that the mirror images of `minima` lead to."""
    orders, signs, likely = _mirrors(objective.model)
    images = (minima.x[:, orders] * signs).reshape(-1, minima.x.shape[1])
    source = np.arange(len(minima.x)).repeat(len(orders))
    moved = (np.abs(images - minima.x[source]) > 1e-6 * np.abs(images)).any(axis=1)
    usable, owner = moved & objective.space.contains(images), minima.owner[source]
    if not usable.any():
        return minima[:0]
    values = np.full((len(minima.x), len(orders)), np.inf)
    values.flat[usable] = objective.values(images[usable], owner[usable])
    limit = minima.value + _CLOSE * objective.unit(minima.value, minima.owner)
    chosen = likely | (values <= limit[:, None])
    if not objective.model._outputs:
        chosen |= np.argsort(np.argsort(values, axis=1), axis=1) < _GUESSES
    lanes = np.flatnonzero(chosen & np.isfinite(values))
    if not len(lanes):
        return minima[:0]
    region, ceiling = objective.region(len(lanes)), limit[source[lanes]]
    return descend(objective, region, images[lanes], owner[lanes], iterations=40, ceiling=ceiling)


@lru_cache(maxsize=32)
def _mirrors(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Images theta[order] * sign, and which of them the model's own formulas suggest."""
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
    return orders, signs, np.arange(len(orders)) < likely


def _swaps_of_like_parts(model: Model) -> list[dict[int, int]]:
    """The exchanges of parameters that turn one nonlinear part of the model into another."""
    position = {symbol: j for j, symbol in enumerate(model.parameters)}
    shapes: dict[object, int] = {}
    shape: dict[sp.Basic, int] = {}
    held: dict[sp.Basic, list[int]] = {}  # the parameters, in an order that the shape decides
    curved: set[sp.Basic] = set()
    alike = defaultdict(list)
    for node in graph.nodes(model._outputs):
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
