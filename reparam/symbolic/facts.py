"""What is known of an expression without simplifying it: its symbols, range and identity."""

from __future__ import annotations

import random
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import sympy as sp
from mpmath import iv

from reparam.symbolic import functions as fn

Bounds = Mapping[sp.Symbol, tuple[float, float]]
T = TypeVar("T")

_PRIME = 2**61 - 1


def fold(
    expr: sp.Basic,
    memo: dict[sp.Basic, T],
    visit: Callable[[Any], T],
    descend: Callable[[Any], bool] = lambda node: True,
) -> T:
    """Set `memo[node] = visit(node)` once for each distinct node, children first.

    Unlike a walk over `graph.nodes`, this does not look below a node that is already in `memo`.
    """
    stack = [expr]
    while stack:
        node = stack[-1]
        if node not in memo:
            waiting = [arg for arg in node.args if arg not in memo] if descend(node) else []
            if waiting:
                stack.extend(waiting)
                continue
            memo[node] = visit(node)
        stack.pop()
    return memo[expr]


def rebuild(node: sp.Basic, args: list[sp.Basic]) -> Any:
    """`node` with these arguments; the same object if they are its own."""
    return node if tuple(args) == node.args else node.func(*args)


class Fingerprints:
    """The values of expressions at one random point, in the integers modulo a large prime.

    Expressions with equal fingerprints are identical, but for a chance of about 1e-18. A test in
    floating point would not do: it takes Max(x - 50, 0) or logistic(50 - x) - 1 for zero. Any
    function counts as an unknown one, apart from the laws of exponents.
    """

    def __init__(self) -> None:
        self._random = random.Random(0)
        self._values: dict[sp.Basic, int] = {}
        self._unknowns: dict[Any, int] = {("root", 2, 2): 2**31}  # squared, 2 mod _PRIME

    def __call__(self, expr: sp.Basic) -> int:
        return fold(expr, self._values, self._visit)

    def _unknown(self, *key: Any) -> int:
        if key not in self._unknowns:
            self._unknowns[key] = self._random.randrange(2, _PRIME)
        return self._unknowns[key]

    def _power(self, value: int, exponent: int) -> int:
        return pow(value, exponent, _PRIME) if value or exponent > 0 else self._unknown("1/0")

    def _exponential(self, base: sp.Expr, exponent: sp.Expr) -> int:
        value = 1
        for term in sp.Add.make_args(exponent):
            count, rest = term.as_coeff_Mul(rational=True)
            if rest is sp.S.One:
                root = self(base) if count.q == 1 else self._unknown("root", self(base), count.q)
            else:
                root = self._unknown("power", self(base), self(rest), count.q)
            value = value * self._power(root, count.p) % _PRIME
        return value

    def _visit(self, node: Any) -> int:
        args = [self._values[arg] for arg in node.args]
        if node.is_Rational or node.is_Float:
            number = sp.Rational(node)
            return number.p * self._power(number.q % _PRIME, -1) % _PRIME
        if node.is_Add:
            return sum(args) % _PRIME
        if node.is_Mul:
            product = 1
            for arg in args:
                product = product * arg % _PRIME
            return product
        if node.is_Pow:
            return self._exponential(*node.args)
        if isinstance(node, sp.exp):
            return self._exponential(sp.E, node.args[0])
        if isinstance(node, fn.exp_slope) and args[:2] == [0, 0]:
            rise = self._exponential(sp.E, node.args[2]) - self._exponential(sp.E, node.args[3])
            return rise * self._power((args[2] - args[3]) % _PRIME, -1) % _PRIME
        return self._unknown(node.func, *args) if args else self._unknown(node)


class Facts:
    """Remembered facts about expressions whose parameters lie within `bounds`."""

    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds
        self.fingerprint = Fingerprints()
        self._symbols: dict[sp.Basic, frozenset[sp.Symbol]] = {}
        self._ranges: dict[sp.Basic, Any] = {}

    def symbols(self, expr: sp.Basic) -> frozenset[sp.Symbol]:
        def visit(node: sp.Basic) -> frozenset[sp.Symbol]:
            own = frozenset([node] if node.is_Symbol else [])
            return own.union(*(self._symbols[arg] for arg in node.args))

        return fold(expr, self._symbols, visit)

    def range(self, expr: sp.Expr) -> Any:
        """An interval that holds every value of `expr` within the bounds."""

        def visit(node: Any) -> Any:
            args = [self._ranges[arg] for arg in node.args]
            if node in self.bounds:
                return iv.mpf([float(end) for end in self.bounds[node]])
            if node.is_Rational or node.is_Float or node.is_NumberSymbol:
                return iv.mpf(float(node))
            if node.is_Add or node.is_Mul:
                return iv.fsum(args) if node.is_Add else iv.fprod(args)
            if node.is_Pow and node.exp.is_Integer:
                return args[0] ** int(node.exp)
            positive = isinstance(node, sp.exp | sp.Abs) or (node.is_Pow and node.exp.is_Rational)
            return iv.mpf([0 if positive else "-inf", "inf"])

        return fold(expr, self._ranges, visit)
