"""Source for the first two derivatives of each function that a NumPy module calls."""

import itertools
from collections.abc import Iterable

import sympy as sp
from sympy.core.function import Application

from reparam.compiler import codegen
from reparam.symbolic import graph
from reparam.symbolic.notation import slope


def partials_source(expressions: Iterable[sp.Basic], data: Iterable[sp.Symbol]) -> str:
    """A rule for each call that holds a symbol other than `data`, and the lines that attach it."""
    expressions = list(expressions)
    moving = graph.depending_on(expressions, graph.symbols_in(expressions) - set(data))
    patterns: dict[type, dict[tuple[sp.Expr | None, ...], None]] = {}
    for node in graph.nodes(expressions):
        if node in moving and _is_call(node):
            pattern = tuple(arg if arg.is_number else None for arg in node.args)
            patterns.setdefault(node.func, {})[pattern] = None
    rules, attachments = [], []
    for function, found in patterns.items():
        name, table = function.__name__, []
        for i, pattern in enumerate(found):
            rule = f"_{name}_partials{i + 1}"
            rules.append(_rule(rule, function, pattern))
            key = tuple(None if arg is None else float(arg) for arg in pattern)
            table.append(f"{key}: {rule}".replace("inf,", "np.inf,").replace("inf)", "np.inf)"))
        attachments.append(f"{name} = _for_jets({name}, {{{', '.join(table)}}})")
    return "\n".join([*rules, *attachments])


def _is_call(node: sp.Basic) -> bool:
    is_function = isinstance(node, Application) and isinstance(node, sp.Expr)
    return is_function and not isinstance(node, sp.Piecewise)


def _rule(name: str, function: type, pattern: tuple[sp.Expr | None, ...]) -> str:
    arguments = [sp.Dummy(real=True) if fixed is None else fixed for fixed in pattern]
    free = [argument for argument in arguments if argument.is_Symbol]
    first = [slope(function(*arguments, evaluate=False), x) for x in free]
    pairs = itertools.combinations_with_replacement(range(len(free)), 2)
    return codegen.generate(
        name, {"x": free}, [*first, *(slope(first[p], free[q]) for p, q in pairs)]
    )
