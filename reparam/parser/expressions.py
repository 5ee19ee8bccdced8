"""Text to sympy, by a parser that never evaluates the text."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import sympy as sp

from reparam.errors import ModelError, suggest
from reparam.parser import operations, tokens
from reparam.parser.operations import CALLS, RELATIONS
from reparam.parser.tokens import MAX_DEPTH, TOO_DEEP, Token
from reparam.symbolic import budget, graph

NUMBERS = {"pi": sp.pi, "E": sp.E, "EulerGamma": sp.EulerGamma, "oo": sp.oo}
CONSTANTS = {**NUMBERS, "True": sp.true, "False": sp.false}

_SECONDS = 20.0  # a last resort, for a formula within the limits on which sympy still hangs
_MAX_DIGITS = 400
_SUM, _PRODUCT, _UNARY, _POWER = 4, 5, 6, 7
_BINDING = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(RELATIONS, 3),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/", _PRODUCT),
    "**": _POWER,
}


class Parsed(NamedTuple):
    """An expression, and the number of names and numbers in its own text."""

    value: Any
    size: int = 1
    numbers: frozenset[str] = frozenset()  # the names, such as pi, that were read as numbers


def parse(
    text: str,
    names: Mapping[str, Parsed],
    where: str,
    unknown: Callable[[str], sp.Symbol] | None = sp.Symbol,
) -> Parsed:
    """Parse `text`, found at `where`. `unknown` makes a symbol of a name that is not in `names`."""
    size = tokens.measure(text, where, {}).size
    parser = _Parser(text, names, where, unknown)
    try:
        value = budget.within(_SECONDS, parser.whole)
    except RecursionError:
        raise ModelError(f"{where}: the expression is nested too deeply. Simplify it.") from None
    except budget.OutOfTime:
        raise ModelError(
            f"{where}: sympy could not build the expression in {_SECONDS:g} seconds. Simplify it, "
            "starting with nested conditions, min, max and abs."
        ) from None
    if graph.depth([value]) > MAX_DEPTH:
        parser.fail(TOO_DEEP, 0)
    return Parsed(value, size, frozenset(parser.numbers))


def outcome_columns(text: str) -> list[str]:
    """The built-in names that must be columns, as an outcome such as "log(E)" is no constant."""
    tokens.measure(text, "outcome", {})
    pairs = itertools.pairwise(tokens.tokenize(text, "outcome"))
    names = {
        token.text
        for token, following in itertools.takewhile(lambda pair: pair[0].kind != "end", pairs)
        if token.kind in ("name", "quoted") and following.text != "("
    }
    return sorted(names & NUMBERS.keys()) if names <= CONSTANTS.keys() else []


def clash(name: str) -> str:
    """What to write when `name` is both a built-in number and a column."""
    spelling = {"pi": "acos(-1)", "E": "exp(1)"}.get(name, "its value")
    return f"Write `{name}` in backticks for the column, or {spelling} for the number."


class _Parser:
    """Precedence climbing, with Python's precedence except that & and | bind most loosely."""

    def __init__(
        self,
        text: str,
        names: Mapping[str, Parsed],
        where: str,
        unknown: Callable[[str], sp.Symbol] | None,
    ) -> None:
        self.text, self.names, self.where, self.unknown = text, names, where, unknown
        self.tokens = tokens.tokenize(text, where)
        self.token = next(self.tokens)
        self.numbers: set[str] = set()

    def fail(self, problem: str, position: int, advice: str = "") -> NoReturn:
        tokens.fail(self.text, self.where, problem, position, advice)

    def advance(self) -> Token:
        current, self.token = self.token, next(self.tokens)
        return current

    def unexpected(self) -> NoReturn:
        advice = " Write * for a product, or backticks around a name with spaces."
        if self.token.kind == "operator" and self.token.text != "(":
            advice = " The decimal mark is a point." if self.token.text == "," else ""
        self.fail(f"unexpected {self.token.text!r}", self.token.position, advice)

    def whole(self) -> sp.Basic:
        value = self.climb(0, 0)
        if self.token.kind != "end":
            self.unexpected()
        if isinstance(value, tuple):
            self.fail("a pair is allowed only inside Piecewise", 0, " The decimal mark is a point.")
        return value

    def climb(self, floor: int, depth: int) -> Any:
        if depth > 2 * MAX_DEPTH:
            self.fail(TOO_DEEP, self.token.position)
        value = self.operand(floor, depth)
        while (binding := _BINDING.get(self.token.text, 0)) > floor:
            position = self.token.position
            operators, operands = [], [value]
            while _BINDING.get(self.token.text) == binding:
                operators.append(self.advance().text)
                operands.append(self.climb(min(binding, _UNARY), depth + 1))
            value = self.build(position, operations.combine, operators, operands)
        return value

    def operand(self, floor: int, depth: int) -> Any:
        token = self.advance()
        if token.text == "~":
            return self.build(
                token.position, operations.call, "Not", [self.climb(_UNARY, depth + 1)]
            )
        if token.text in ("-", "+"):
            # The sign covers the whole product, or -(a + b)*c would become (-a - b)*c.
            inner = self.climb(max(floor, _SUM), depth + 1)
            return self.build(token.position, operations.combine, [token.text], [sp.S.Zero, inner])
        if token.text == "(":
            items = self.arguments(token, depth)
            return items[0] if len(items) == 1 else tuple(items)
        if token.kind == "name" and self.token.text == "(":
            if token.text not in CALLS:
                product = " Write * for a product."
                advice = product if token.text in self.names else suggest(token.text, CALLS)
                self.fail(f"unknown function {token.text!r}", token.position, advice or product)
            arguments = self.arguments(self.advance(), depth)
            self.check_not_product(token, arguments)
            return self.build(token.position, operations.call, token.text, arguments)
        return self.leaf(token)

    def check_not_product(self, name: Token, arguments: list[Any]) -> None:
        """In beta(1 - x) and gamma(1 - x), a parameter would silently turn into a function."""
        if name.text in ("beta", "gamma") and name.text in self.names and len(arguments) == 1:
            function = "Gamma(x)" if name.text == "gamma" else "beta(x, y)"
            advice = f" Write * for a product, or {function} for the function."
            self.fail(f"{name.text} is a name in this model", name.position, advice)

    def arguments(self, opening: Token, depth: int) -> list[Any]:
        items = [self.climb(0, depth + 1)]
        while self.token.text == ",":
            self.advance()
            items.append(self.climb(0, depth + 1))
        if self.token.kind == "end":
            self.fail("this parenthesis is never closed", opening.position)
        if self.token.text != ")":
            self.unexpected()
        self.advance()
        return items

    def leaf(self, token: Token) -> sp.Basic:
        if token.kind == "number":
            if len(token.text) > _MAX_DIGITS or not math.isfinite(float(token.text)):
                self.fail("the number is too large", token.position)
            whole = token.text.isdigit()
            return sp.Integer(int(token.text)) if whole else sp.Float(float(token.text))
        if token.kind not in ("name", "quoted"):
            problem = f"unexpected {token.text!r}" if token.text else "the expression ends early"
            self.fail(problem, token.position)
        name = tokens.unquote(token.text)
        if name in self.names:
            self.numbers |= self.names[name].numbers
            return self.names[name].value
        if token.kind == "name" and name in CONSTANTS:
            self.numbers |= NUMBERS.keys() & {name}
            return CONSTANTS[name]
        if self.unknown is None:
            listed = ", ".join(list(self.names)[: tokens.MOST_NAMES])
            known = f" Known names: {listed}." if self.names else ""
            self.fail(f"unknown name {name!r}", token.position, suggest(name, self.names) or known)
        return self.unknown(name)

    def build(self, position: int, constructor: Callable[..., Any], *arguments: Any) -> sp.Basic:
        try:
            return operations.checked(constructor(*arguments))
        except RecursionError:
            raise
        except Exception as error:  # sympy refuses an argument with many exception types
            reason = str(error).strip().partition("\n")[0].rstrip(".")
            self.fail(reason or "the value is undefined", position)
