"""Python source from sympy expressions.

The source runs in the namespace of `special_numpy` or `special_jax`. No name of the user's
appears in it: inputs are read by position.
"""

import importlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp

from reparam.symbolic import graph

_LEAST_INDEX_TERMS = 3  # shorter sums gain nothing from a matrix product
_LONGEST_CHAIN = 50  # Python's compiler recurses once for each operator in a line
_JOINERS = {sp.Add: " + ", sp.Mul: " * ", sp.And: " & ", sp.Or: " | "}


def generate(
    name: str,
    inputs: dict[str, Sequence[sp.Symbol]],
    outputs: Sequence[sp.Basic],
    *,
    indexes: bool = False,
) -> str:
    """A function of one sequence for each of `inputs`, which returns the list of `outputs`.

    With `indexes`, the first input is a vector of parameters and the second holds data columns,
    and sums of parameter times column become one matrix product. That keeps the traced program
    small however many regressors there are.
    """
    known = {s: f"{key}[{i}]" for key, symbols in inputs.items() for i, s in enumerate(symbols)}
    writer = _Writer(next(iter(inputs.items())), outputs, indexes)
    results = writer.emit(outputs, known, indexes)
    body = [*writer.lines, f"return [{', '.join(results)}]"]
    return f"def {name}({', '.join(inputs)}):\n" + "".join(f"    {line}\n" for line in body)


def load(source: str, name: str, backend: str) -> Callable[..., Any]:
    """The function `name` of generated `source`, on the backend "numpy" or "jax"."""
    namespace = dict(vars(importlib.import_module(f"reparam.compile.special_{backend}")))
    exec(compile(source, f"<reparam {name}>", "exec"), namespace)
    return namespace[name]  # type: ignore[no-any-return]


class _Writer:
    def __init__(
        self, first: tuple[str, Sequence[sp.Symbol]], outputs: Sequence[sp.Basic], indexes: bool
    ) -> None:
        self.lines: list[str] = []
        self.counter = itertools.count()
        self.vector, parameters = first
        self.position = {symbol: i for i, symbol in enumerate(parameters)}
        self.varying = graph.depending_on(outputs, parameters) if indexes else set()

    def assign(self, code: str) -> str:
        variable = f"v{next(self.counter)}"
        self.lines.append(f"{variable} = {code}")
        return variable

    def emit(
        self, roots: Sequence[sp.Basic], known: dict[sp.Basic, str], indexes: bool
    ) -> list[str]:
        stack = list(reversed(roots))
        while stack:
            node = stack[-1]
            if node in known:
                stack.pop()
                continue
            terms = self.index_terms(node) if indexes and node.is_Add else {}
            needs = [a for a in self.operands(node, terms) if a not in known]
            if needs:
                stack.extend(reversed(needs))
            elif node.is_Atom:
                known[node] = _literal(node)
            elif isinstance(node, sp.Piecewise):
                known[node] = self.piecewise(node, known)
            else:
                known[node] = self.assign(self.code(node, terms, known))
        return [known[root] for root in roots]

    def operands(self, node: sp.Basic, terms: dict[sp.Expr, Any]) -> list[sp.Basic]:
        if isinstance(node, sp.Piecewise):
            return [pair.cond for pair in node.args]
        return [terms[arg][0] if arg in terms else arg for arg in node.args]

    def index_terms(self, node: sp.Expr) -> dict[sp.Expr, tuple[sp.Expr, int]]:
        """The terms (function of data) * parameter of a sum, where there are enough of them."""
        terms = {}
        for term in node.args:
            column, rest = graph.split_factor(term, self.varying)
            if rest in self.position and not column.is_number:
                terms[term] = (column, self.position[rest])
        return terms if len(terms) >= _LEAST_INDEX_TERMS else {}

    def code(self, node: sp.Basic, terms: dict[sp.Expr, Any], known: dict[sp.Basic, str]) -> str:
        arguments = [known[arg] for arg in node.args if arg not in terms]
        if terms:
            columns = ", ".join(known[column] for column, _ in terms.values())
            places = [place for _, place in terms.values()]
            arguments.append(f"{self.vector}[xp.array({places})] @ xp.stack([{columns}])")
        if node.func in _JOINERS:
            joiner = _JOINERS[node.func]
            while len(arguments) > _LONGEST_CHAIN:
                arguments[:_LONGEST_CHAIN] = [self.assign(joiner.join(arguments[:_LONGEST_CHAIN]))]
            return joiner.join(arguments)
        if node.is_Pow:
            return _power(arguments[0], arguments[1], node.exp)
        if node.is_Relational:
            return f"{arguments[0]} {node.rel_op} {arguments[1]}"
        function = {sp.Not: "xp.logical_not", sp.ITE: "where"}.get(node.func, node.func.__name__)
        return f"{function}({', '.join(arguments)})"

    def piecewise(self, node: sp.Piecewise, known: dict[sp.Basic, str]) -> str:
        """Each branch sees its inputs only where it is taken, so an idle NaN reaches no gradient."""
        branches, taken = [], "False"
        for pair in node.args:
            active = self.assign(f"xp.logical_and({known[pair.cond]}, xp.logical_not({taken}))")
            taken = self.assign(f"xp.logical_or({taken}, {active})")
            symbols = sorted(graph.symbols_in([pair.expr]), key=known.__getitem__)
            gated = {s: self.assign(f"where({active}, {known[s]}, 1.0)") for s in symbols}
            branches.append((active, self.emit([pair.expr], gated, False)[0]))
        result = "xp.nan"
        for active, value in reversed(branches):
            result = self.assign(f"where({active}, {value}, {result})")
        return result


def _literal(atom: sp.Basic) -> str:
    if atom in (sp.true, sp.false):
        return str(bool(atom))
    code = repr(float(atom)).replace("inf", "xp.inf").replace("nan", "xp.nan")
    return f"({code})" if code.startswith("-") else code


def _power(base: str, exponent_code: str, exponent: sp.Expr) -> str:
    if exponent.is_Number and exponent == int(exponent) and abs(exponent) < 2**31:
        whole = abs(int(exponent))
        positive = base if whole == 1 else f"{base} ** {whole}"
        return positive if exponent >= 0 else f"1.0 / {positive}"
    if abs(exponent) == sp.S.Half:
        return f"sqrt({base})" if exponent > 0 else f"1.0 / sqrt({base})"
    return f"power({base}, {exponent_code})"
