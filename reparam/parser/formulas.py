"""Expressions as text that the parser reads back, and as LaTeX in which names stay text."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from reparam.parser.expressions import CONSTANTS
from reparam.parser.tokens import NAME, unquote
from reparam.symbolic import graph
from reparam.text.document import Equations
from reparam.text.latex import escape_latex, greek, is_safe_math

# Other ways to write a constant whose name a model has taken.
_STAND_INS = {
    "pi": "acos(-1)",
    "E": "exp(1)",
    "EulerGamma": "(-digamma(1))",
    "oo": "atanh(1)",
    "True": "(0 < 1)",
    "False": "(1 < 0)",
}
_LONGEST_FORMULA = 1500  # in nodes
_SUBSCRIPTED = re.compile(r"([^\W\d_]+)(?:([0-9]+)|_([^\W_]+))?")


class _Printer(StrPrinter):
    """Keeps users' names apart from built-in ones, and numbers exact."""

    def __init__(self, hidden: frozenset[str]) -> None:
        super().__init__()
        self.hidden = hidden
        self.printed: dict[sp.Basic, str] = {}

    def _print(self, node: Any, **options: Any) -> str:
        known = self.printed.get(node) if isinstance(node, sp.Basic) else None
        return known or str(super()._print(node, **options))

    def _constant(self, name: str) -> str:
        return _STAND_INS[name] if name in self.hidden else name

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        name = symbol.name
        is_word = re.fullmatch(NAME, name) and unquote(name) == name
        plain = is_word and (name in self.hidden or name not in CONSTANTS)
        return str(name if plain else "`" + name.replace("`", "``") + "`")

    _print_Dummy = _print_Symbol

    def _print_Float(self, number: sp.Expr) -> str:
        return repr(float(number))

    _print_GoldenRatio = _print_Catalan = _print_TribonacciConstant = _print_Float

    def _print_NumberSymbol(self, constant: sp.Basic) -> str:
        return self._constant(str(constant))

    _print_Pi = _print_Exp1 = _print_EulerGamma = _print_Infinity = _print_NumberSymbol
    _print_BooleanTrue = _print_BooleanFalse = _print_NumberSymbol

    def _print_NegativeInfinity(self, _: sp.Expr) -> str:
        return "-" + self._constant("oo")

    def _print_gamma(self, call: sp.Expr) -> str:
        return f"{'Gamma' if 'gamma' in self.hidden else 'gamma'}({self._print(call.args[0])})"

    def _print_Mul(self, product: sp.Expr) -> str:
        # Read back, x/(2*(a + b)) would become x/(2*a + 2*b).
        coefficient, rest = product.as_coeff_Mul(rational=True)
        if coefficient.q != 1 and any(f.is_Pow and f.base.is_Add for f in product.args):
            return f"{self._print(coefficient.p * rest)}/{coefficient.q}"
        return str(super()._print_Mul(product))


def text(expression: sp.Basic, hidden: frozenset[str] = frozenset()) -> str:
    """`expression` in the syntax of model files.

    `hidden` lists the names that the model declares: by default, those in `expression`.
    """
    printer = _Printer(
        hidden or frozenset(s.name for s in graph.symbols_in([sp.sympify(expression, strict=True)]))
    )
    for node in graph.nodes([expression]):  # from the leaves up, which keeps recursion shallow
        if isinstance(node, sp.Expr):
            printer.printed[node] = printer.doprint(node)
    return str(printer.doprint(expression))


def latex(expression: sp.Basic) -> str:
    """`expression` for LaTeX's math mode."""
    names = {symbol: _latex_name(symbol.name) for symbol in graph.symbols_in([expression])}
    return str(sp.latex(expression, symbol_names=names))


def _latex_name(name: str) -> str:
    """sympy's own rule would take the end of "firm" or "what" for a font or an accent."""
    if indexed := re.fullmatch(r"([^\W_]+)\[([-0-9, ]+)\]", name):
        return f"{_latex_word(indexed[1])}_{{{indexed[2]}}}"
    if set(name) & set("\\{^") and is_safe_math(name):
        return name if "^" not in name else f"{{{name}}}"  # a power may follow
    match = _SUBSCRIPTED.fullmatch(name)
    if not match:
        return rf"\text{{{escape_latex(name)}}}"
    stem, *subscript = (_latex_word(word) for word in match.groups() if word)
    return f"{stem}_{{{subscript[0]}}}" if subscript else stem


def _latex_word(word: str) -> str:
    if re.fullmatch("[A-Za-z]|[0-9]+", word):
        return word
    return greek(word) or rf"\text{{{escape_latex(word)}}}"


@dataclass(frozen=True)
class _Side:
    """A formula or a matrix; or words that say why there is none."""

    value: Any

    def text(self) -> str:
        value = self.value
        if isinstance(value, sp.MatrixBase):
            return "".join(f"\n      [{', '.join(map(text, row))}]" for row in value.tolist())
        if isinstance(value, sp.Derivative):
            return f"d {text(value.expr)} / d {text(value.variables[0])}"
        return value if isinstance(value, str) else text(value)

    def latex(self) -> str:
        if isinstance(self.value, str):
            return rf"\text{{{escape_latex(self.value)}}}"
        return latex(self.value)


def equations(lines: Iterable[tuple[sp.Basic, sp.Basic | sp.MatrixBase | str]]) -> Equations:
    """A block of a document with the lines left = right."""
    return Equations([(_Side(left), _Side(_if_short(right))) for left, right in lines])


def _if_short(right: Any) -> Any:
    entries = list(right) if isinstance(right, sp.MatrixBase) else [right]
    if not isinstance(right, str) and sum(map(graph.size, entries)) > _LONGEST_FORMULA:
        return "(too long to print)"
    return right
