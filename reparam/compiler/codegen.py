"""Python source from sympy expressions.

The source runs in the namespace of `special_numpy` or `special_jax`. No name of the user's
appears in it: inputs are read by position.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from reparam.symbolic import graph, verbatim

_LEAST_INDEX_TERMS = 3  # shorter sums gain nothing from a matrix product
_LONGEST_CHAIN = 50  # Python's compiler recurses once for each operator in a line
_JOINERS = {sp.Add: " + ", sp.Mul: " * ", sp.And: " & ", verbatim.And: " & ", sp.Or: " | "}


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
    writer = _Writer(inputs, outputs, indexes)
    results = writer.write(outputs)
    body = [f"{variable} = {code}" for code, variable in writer.variables.items()]
    body.append(f"return [{', '.join(results)}]")
    return f"def {name}({', '.join(inputs)}):\n" + "".join(f"    {line}\n" for line in body)


def load(source: str, name: str, backend: str) -> Callable[..., Any]:
    """The function `name` of generated `source`, on the backend "numpy" or "jax".

    Idle branches are evaluated too, so NumPy may warn of values that it then discards.
    """
    namespace = dict(vars(importlib.import_module(f"reparam.symbolic.special_{backend}")))
    exec(compile(source, f"<reparam {name}>", "exec"), namespace)
    return namespace[name]  # type: ignore[no-any-return]


class _Writer:
    """Writes one line for each distinct subexpression.

    In reverse mode, an idle branch of a Piecewise multiplies its derivatives by zero, which does
    not remove a NaN. So each subexpression has the set of branches that use it, and reads its
    operands through `where`, which passes no derivative, wherever none of them is taken.
    """

    def __init__(
        self, inputs: dict[str, Sequence[sp.Symbol]], outputs: Sequence[sp.Basic], indexes: bool
    ) -> None:
        self.variables: dict[str, str] = {}  # code -> the variable that holds its value
        self.inputs = {s: f"{key}[{i}]" for key, row in inputs.items() for i, s in enumerate(row)}
        self.vector, parameters = next(iter(inputs.items()))
        self.position = {symbol: i for i, symbol in enumerate(parameters)}
        self.varying = graph.depending_on(outputs, parameters) if indexes else set()
        self.constant: set[sp.Basic] = set()
        self.terms: dict[sp.Basic, dict[sp.Expr, tuple[sp.Expr, int]]] = {}
        self.conditions: dict[sp.Basic, str] = {}
        for node in graph.nodes(outputs):
            if not node.is_Symbol and self.constant.issuperset(node.args):
                self.constant.add(node)
            elif indexes and node.is_Add:
                self.terms[node] = self.index_terms(node)

    def write(self, outputs: Sequence[sp.Basic]) -> list[str]:
        """The code of each output, once the lines that it needs are written."""
        tests = [node.cond for node in graph.nodes(outputs) if isinstance(node, ExprCondPair)]
        # Conditions have no derivative, and so need no gates.
        for node in self.order(tests, conditions=True):
            self.conditions[node] = self.emit(node, self.conditions, {})
        order = self.order(outputs, conditions=False)
        masks = self.masks(order, outputs)
        known: dict[sp.Basic, str] = {}
        for node in order:
            known[node] = self.emit(node, known, masks)
        return [known[output] for output in outputs]

    def assign(self, code: str) -> str:
        return self.variables.setdefault(code, f"v{len(self.variables)}")

    def index_terms(self, node: sp.Expr) -> dict[sp.Expr, tuple[sp.Expr, int]]:
        """The terms (function of data) * parameter of a sum, where there are enough of them."""
        terms = {}
        for term in node.args:
            column, rest = graph.split_factor(term, self.varying)
            if rest in self.position and not column.is_number:
                terms[term] = (column, self.position[rest])
        return terms if len(terms) >= _LEAST_INDEX_TERMS else {}

    def operands(self, node: sp.Basic) -> list[sp.Basic]:
        if isinstance(node, sp.Piecewise):
            return [pair.expr for pair in node.args]
        terms = self.terms.get(node, {})
        return [terms[arg][0] if arg in terms else arg for arg in node.args]

    def order(self, roots: Sequence[sp.Basic], conditions: bool) -> list[sp.Basic]:
        """The nodes that `roots` need, each after its operands and, if asked, its conditions."""
        done: dict[sp.Basic, None] = {}
        stack = list(reversed(roots))
        while stack:
            node = stack[-1]
            needs = [] if node in done else self.operands(node)
            if needs and conditions and isinstance(node, sp.Piecewise):
                needs += [pair.cond for pair in node.args]
            if waiting := [need for need in needs if need not in done]:
                stack.extend(reversed(waiting))
            else:
                done[stack.pop()] = None
        return list(done)

    def masks(self, order: list[sp.Basic], outputs: Sequence[sp.Basic]) -> dict[sp.Basic, str]:
        """Where each node is used, for those that are not used everywhere."""
        uses: dict[sp.Basic, set[str]] = {output: {"True"} for output in outputs}
        masks = {}
        for node in reversed(order):
            mask = "True"
            if node.args and node not in self.constant and "True" not in uses[node]:
                mask = masks[node] = self.join(sorted(uses[node]), " | ")
            operands = self.operands(node)
            shares = [mask] * len(operands)
            if isinstance(node, sp.Piecewise):
                shares = self.branches(node, mask)
            for operand, share in zip(operands, shares, strict=True):
                uses.setdefault(operand, set()).add(share)
        return masks

    def branches(self, node: sp.Piecewise, mask: str) -> list[str]:
        """Where each branch is taken, within `mask`."""
        taken = []
        for pair in node.args:
            if pair.cond is sp.true:
                taken.append(mask)
            else:
                condition = self.conditions[pair.cond]
                taken.append(self.assign(f"xp.logical_and({mask}, {condition})"))
                mask = self.assign(f"xp.logical_and({mask}, xp.logical_not({condition}))")
        return taken

    def emit(self, node: sp.Basic, known: dict[sp.Basic, str], masks: dict[sp.Basic, str]) -> str:
        if node.is_Symbol:
            return self.assign(self.inputs[node])
        if node.is_Atom:
            return _literal(node)
        mask = masks.get(node)

        def gate(code: str) -> str:
            return code if mask is None else self.assign(f"where({mask}, {code}, 1.0)")

        def read(arg: sp.Basic) -> str:
            return (
                known[arg] if arg in self.constant or masks.get(arg) == mask else gate(known[arg])
            )

        if isinstance(node, sp.Piecewise):
            result = "xp.nan"
            for branch, condition in reversed(node.args):
                choice = f"where({self.conditions[condition]}, {known[branch]}, {result})"
                result = known[branch] if condition is sp.true else self.assign(choice)
            return gate(result)
        terms = self.terms.get(node, {})
        arguments = [read(arg) for arg in node.args if arg not in terms]
        if terms:
            columns = ", ".join(known[column] for column, _ in terms.values())
            matrix = self.assign(f"xp.stack(xp.broadcast_arrays({columns}), axis=-1)")
            if mask is not None:
                matrix = self.assign(f"where(xp.asarray({mask})[..., None], {matrix}, 1.0)")
            places = [place for _, place in terms.values()]
            weights = f"xp.asarray({self.vector})[xp.array({places})]"
            arguments.append(gate(self.assign(f"{matrix} @ {weights}")))
        return self.apply(node, arguments)

    def apply(self, node: sp.Basic, arguments: list[str]) -> str:
        if node.func in _JOINERS:
            return self.join(arguments, _JOINERS[node.func])
        if node.is_Pow:
            return self.assign(_power(arguments[0], arguments[1], node.exp))
        if node.is_Relational:
            return self.assign(f"{arguments[0]} {node.rel_op} {arguments[1]}")
        function = {sp.Not: "xp.logical_not", sp.ITE: "where"}.get(node.func, node.func.__name__)
        return self.assign(f"{function}({', '.join(arguments)})")

    def join(self, arguments: list[str], joiner: str) -> str:
        while len(arguments) > 1:
            arguments[:_LONGEST_CHAIN] = [self.assign(joiner.join(arguments[:_LONGEST_CHAIN]))]
        return arguments[0]


def _literal(atom: sp.Basic) -> str:
    if atom in (sp.true, sp.false):
        return str(bool(atom))
    code = repr(float(atom)).replace("inf", "xp.inf").replace("nan", "xp.nan")
    return f"({code})" if code.startswith("-") else code


def _power(base: str, exponent_code: str, exponent: sp.Expr) -> str:
    number = float(exponent) if exponent.is_Number else math.nan
    if number.is_integer() and abs(number) < 2**31:
        whole = abs(int(number))
        positive = base if whole == 1 else f"{base} ** {whole}"
        return positive if number >= 0 else f"1.0 / {positive}"
    if abs(number) == 0.5:
        return f"sqrt({base})" if number > 0 else f"1.0 / sqrt({base})"
    return f"power({base}, {exponent_code})"
