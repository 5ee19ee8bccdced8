"""A change of coordinates as JSON, so that it can be compiled again without being derived again.

A formula is stored as it is computed, with the rewriting that keeps it accurate: a list of nodes,
each an input, a number, or a known operation on earlier nodes. No text is parsed or run.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from reparam.compiler.chain import Chain, Formula, Root
from reparam.derivation.charts import Chart, FormulaChart
from reparam.derivation.jacobians import Probe
from reparam.derivation.rank import Structure
from reparam.derivation.result import Reparameterization
from reparam.model.base import Model
from reparam.symbolic import graph
from reparam.symbolic.functions import FUNCTIONS, unsupported

_OPERATIONS: dict[str, Any] = {
    operation.__name__: operation
    for operation in (
        *(sp.Add, sp.Mul, sp.Pow, sp.Piecewise, sp.And, sp.Or, sp.Not, sp.ITE),
        *(sp.Eq, sp.Ne, sp.Lt, sp.Le, sp.Gt, sp.Ge, ExprCondPair),
        *(function for function in FUNCTIONS.values() if isinstance(function, type)),
    )
}


def chart_to_json(rep: Reparameterization) -> dict[str, Any]:
    """Both directions as steps or, for flows, pi and the value of it at which zeta is read."""
    chart: Any = rep.chart
    if not isinstance(chart, FormulaChart):
        stored = {"pi": [s.name for s in rep.pi], "reference": chart.reference.tolist()}
        own = rep.structure.probe.own
        return stored if own is None else stored | {"rows": own.tolist()}
    return {"to_new": _chain_json(chart.to_new), "to_original": _chain_json(chart.to_original)}


def chart_from_json(stored: dict[str, Any], model: Model) -> Chart:
    """The chart that `chart_to_json` stored. Anything else raises one of Python's own errors."""
    if "reference" in stored:
        from reparam.derivation.flows import FlowChart

        symbols = dict(zip(model.names, model.parameters, strict=True))
        pi = [symbols[name] for name in stored["pi"]]
        rows = np.array(stored["rows"], dtype=float) if "rows" in stored else None
        chart = FlowChart(Structure(Probe(model, rows), model.failure), pi)
        chart.reference = np.array(stored["reference"], dtype=float)
        return chart
    to_new, to_original = (
        _chain(stored[key], len(model.names)) for key in ("to_new", "to_original")
    )
    return FormulaChart(to_new, to_original, to_original if to_new.has_roots else to_new)


def _chain_json(chain: Chain) -> dict[str, Any]:
    known, steps = list(chain.inputs), []
    for step in chain.steps:
        if isinstance(step, Formula):
            steps.append({"formula": _graph_json([step.value], known)})
            known.append(step.symbol)
        else:
            known.extend(step.unknowns)
            box = {
                key: getattr(step, key).astype(str).tolist() for key in ("starts", "low", "high")
            }
            steps.append({"root": _graph_json(step.residuals, known), **box})
    return {"steps": steps, "outputs": [known.index(s) for s in chain.outputs]}


def _chain(stored: dict[str, Any], size: int) -> Chain:
    known = [sp.Dummy() for _ in range(size)]
    steps: list[Formula | Root] = []
    for step in stored["steps"]:
        if "formula" in step:
            [value] = _graph(step["formula"], known)
            known.append(sp.Dummy())
            steps.append(Formula(known[-1], value))
        else:
            starts, low, high = (np.array(step[k], dtype=float) for k in ("starts", "low", "high"))
            known += (unknowns := [sp.Dummy() for _ in low])
            steps.append(Root(unknowns, _graph(step["root"], known), starts, low, high))
    return Chain(known[:size], steps, [known[j] for j in stored["outputs"]])


def _graph_json(roots: Sequence[sp.Basic], known: list[sp.Symbol]) -> dict[str, Any]:
    place = {node: i for i, node in enumerate(graph.nodes(roots))}

    def entry(node: sp.Basic) -> list[Any]:
        if node.is_Symbol:
            return ["input", known.index(node)]
        if node in (sp.true, sp.false):
            return ["truth", bool(node)]
        if node.is_Atom:
            return ["integer", int(node)] if node.is_Integer else ["float", repr(float(node))]
        return [node.func.__name__, *(place[arg] for arg in node.args)]

    return {"nodes": list(map(entry, place)), "results": [place[root] for root in roots]}


def _graph(stored: dict[str, Any], known: list[sp.Symbol]) -> list[sp.Basic]:
    atoms: dict[str, Any] = {
        "input": known.__getitem__,
        "truth": lambda value: sp.true if value else sp.false,
        "integer": lambda value: sp.Integer(int(value)),
        "float": lambda value: sp.Float(float(value)),
    }
    nodes: list[sp.Basic] = []
    for name, *arguments in stored["nodes"]:
        if name in atoms:
            nodes.append(atoms[name](*arguments))
        else:
            # Only the code generator will read the node, so sympy gets no chance to rewrite it.
            nodes.append(sp.Basic.__new__(_OPERATIONS[name], *(nodes[i] for i in arguments)))
            if name in ("Add", "Mul", "Pow"):
                nodes[-1].is_commutative = True
            elif name in ("And", "Or"):
                nodes[-1] = _OPERATIONS[name](*nodes[-1]._args, evaluate=False)
    results = [nodes[i] for i in stored["results"]]
    if any(map(unsupported, results)):
        raise ValueError("unsupported formula")
    return results
