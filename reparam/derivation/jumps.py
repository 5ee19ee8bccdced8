"""Where an expression can jump, which no derivative shows."""

from collections.abc import Iterable

import sympy as sp

from reparam.symbolic import graph

_STEPS = (sp.Heaviside, sp.sign, sp.floor, sp.ceiling)


def switches(expressions: Iterable[sp.Expr], symbols: Iterable[sp.Symbol]) -> list[sp.Expr]:
    """The functions of `symbols` whose values choose a branch or a step of `expressions`."""
    roots = list(expressions)
    varying = graph.depending_on(roots, symbols)
    return [
        node.lhs - node.rhs if node.is_Relational else node.args[0]
        for node in graph.nodes(roots)
        if node in varying and (node.is_Relational or isinstance(node, _STEPS))
    ]


def only_jumps(expression: sp.Expr, symbols: Iterable[sp.Symbol]) -> bool:
    """Whether `symbols` move `expression` by steps alone, so that its derivative is always zero."""
    moved: set[sp.Basic] = set(symbols)
    for node in graph.nodes([expression]):
        if not (node.is_Relational or isinstance(node, _STEPS)) and moved.intersection(node.args):
            moved.add(node)
    return expression not in moved
