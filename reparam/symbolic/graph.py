"""Walks over expressions that visit each shared subexpression once, without recursion."""

from collections.abc import Iterable, Mapping

import sympy as sp


def nodes(roots: Iterable[sp.Basic]) -> list[sp.Basic]:
    """Every distinct subexpression of `roots`, each after its arguments."""
    seen: set[sp.Basic] = set()
    order = []
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return order


def symbols_in(roots: Iterable[sp.Basic]) -> set[sp.Symbol]:
    """The symbols of `roots`."""
    return {node for node in nodes(roots) if node.is_Symbol}


def depending_on(roots: Iterable[sp.Basic], symbols: Iterable[sp.Symbol]) -> set[sp.Basic]:
    """The subexpressions of `roots` that hold any of `symbols`, and the symbols themselves."""
    found = set(symbols)
    for node in nodes(roots):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found


def substitute(roots: Iterable[sp.Basic], values: Mapping[sp.Basic, object]) -> list[sp.Basic]:
    """`roots` with each key of `values` replaced."""
    roots = list(roots)
    new = {key: sp.sympify(value, strict=True) for key, value in values.items()}
    for node in nodes(roots):
        if node not in new and any(arg in new for arg in node.args):
            new[node] = node.func(*(new.get(arg, arg) for arg in node.args))
    return [new.get(root, root) for root in roots]


def sizes(roots: Iterable[sp.Basic]) -> dict[sp.Basic, int]:
    """The number of nodes in each subexpression, written out as a tree."""
    size: dict[sp.Basic, int] = {}
    for node in nodes(roots):
        size[node] = 1 + sum(size[arg] for arg in node.args)
    return size


def size(root: sp.Basic) -> int:
    """The number of nodes in `root`, written out as a tree."""
    return sizes([root])[root]


def depth(roots: Iterable[sp.Basic]) -> int:
    """The deepest nesting in `roots`."""
    levels: dict[sp.Basic, int] = {}
    for node in nodes(roots):
        levels[node] = 1 + max((levels[arg] for arg in node.args), default=-1)
    return max(levels.values(), default=0)


def split_factor(expression: sp.Expr, varying: set[sp.Basic]) -> tuple[sp.Expr, sp.Expr]:
    """`expression` as (the factors outside `varying`) times (the factors in it)."""
    factors = sp.Mul.make_args(expression)
    return (
        sp.Mul(*(factor for factor in factors if factor not in varying)),
        sp.Mul(*(factor for factor in factors if factor in varying)),
    )
