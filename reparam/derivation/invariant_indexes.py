"""A log likelihood as f(u), where no index u depends on pi at the failure value of beta.

In y*m - exp(m) with m = a + b*exp(-k*x), the one index is m. The indexes are the smallest
subexpressions that hide pi, so that f keeps as much of the likelihood's curvature as it can.
"""

from dataclasses import dataclass

import sympy as sp

from reparam.derivation.rank import Structure
from reparam.derivation.result import Reparameterization
from reparam.symbolic import graph

_POINTS = 64  # each with its own row of data, so that a term that is often zero is seen to move


@dataclass(frozen=True)
class InvariantIndexes:
    """`outer` is the log likelihood with `symbols` in place of the `expressions`."""

    expressions: tuple[sp.Expr, ...]
    symbols: tuple[sp.Symbol, ...]
    outer: sp.Expr


def invariant_indexes(rep: Reparameterization) -> InvariantIndexes | None:
    """The indexes of a model with one output. None if it is a function, with no formula."""
    if not (outputs := rep.model.stable_outputs):
        return None
    varying = graph.depending_on(outputs, rep.model.parameters)
    nodes = [node for node in graph.nodes(outputs) if node in varying]
    moving = _moving(rep.structure, nodes)
    if outputs[0] in moving:
        return None
    smallest = {n for n in nodes if n not in moving and (n.is_Symbol or moving & set(n.args))}
    symbols: dict[sp.Basic, sp.Symbol] = {}
    outer: dict[sp.Basic, sp.Basic] = {}
    for node in nodes:
        if node in moving:
            continue
        if node in smallest:
            outer[node] = symbols.setdefault(node, sp.Dummy(real=True))
        elif node.is_Add:
            # A linear combination of indexes is one index. That only saves work.
            linear = [t for t in node.args if {t, graph.split_factor(t, varying)[1]} & smallest]
            terms = [outer.get(term, term) for term in node.args if term not in linear]
            if linear:
                terms.append(symbols.setdefault(sp.Add(*linear), sp.Dummy(real=True)))
            outer[node] = sp.Add(*terms)
        else:
            outer[node] = node.func(*(outer.get(arg, arg) for arg in node.args))
    present = graph.symbols_in([outer[outputs[0]]])
    used = {expression: symbol for expression, symbol in symbols.items() if symbol in present}
    return InvariantIndexes(tuple(used), tuple(used.values()), outer[outputs[0]])


def _moving(structure: Structure, nodes: list[sp.Basic]) -> set[sp.Basic]:
    """Those of `nodes` that change with pi at the failure value. Arguments must come first."""
    numbers = [node for node in nodes if isinstance(node, sp.Expr)]
    invariant = structure.invariant(numbers, structure.null_spaces(structure.points(_POINTS)))
    moving: set[sp.Basic] = {n for n, stays in zip(numbers, invariant, strict=True) if not stays}
    for node in nodes:
        if not isinstance(node, sp.Expr) and moving & set(node.args):  # as a condition does
            moving.add(node)
    return moving
