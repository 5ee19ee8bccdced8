"""Which parts of an expression a row of data can make zero or infinite, whatever the parameters.

The answers err towards yes. A false yes costs a test on each row, and changes no number.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import sympy as sp

from reparam.symbolic import functions as fn
from reparam.symbolic.budget import Budget
from reparam.symbolic.facts import Bounds, Facts, fold, rebuild

# For the sympy calls of one set of expressions. An ordinary model needs under a second in all.
# If they run out, a row at a limit stays undefined.
SECONDS_EACH, _SECONDS_IN_ALL = 5.0, 10.0

_BELOW, _ABOVE, _BOTH = (-1,), (1,), (-1, 1)
#: The signs of the infinite arguments at which each function levels off.
FLAT_ENDS: dict[Any, tuple[int, ...]] = {
    **dict.fromkeys((sp.exp, fn.expm1, fn.softplus, sp.Max), _BELOW),
    **dict.fromkeys((fn.log_normal_cdf, fn.mills, sp.Min, sp.lowergamma, sp.uppergamma), _ABOVE),
    **dict.fromkeys((fn.logistic, fn.normal_cdf, fn.normal_pdf, fn.bivariate_normal_cdf), _BOTH),
    **dict.fromkeys((sp.tanh, sp.atan, sp.erf, sp.erfc, sp.sech), _BOTH),
}
_QUANTILES = (fn.normal_quantile, sp.atanh, sp.erfinv, fn.log1p)  # infinite at an end of a range
_LOGARITHMS = (sp.log, fn.softplus, fn.log_normal_cdf, *_QUANTILES)


class Extremes(Facts):
    """Facts about expressions in which every symbol without `bounds` is a column of data."""

    def __init__(self, bounds: Bounds) -> None:
        super().__init__(bounds)
        self.budget = Budget(_SECONDS_IN_ALL)
        self._infinite: dict[sp.Basic, bool] = {}
        self._unbounded_inside: dict[sp.Basic, bool] = {}
        self._zero: dict[sp.Basic, bool] = {}
        self._logarithmic: dict[sp.Basic, bool] = {}
        self._at_level: dict[int, dict[sp.Basic, sp.Basic]] = {0: {}, 1: {}}

    def columns(self, expr: sp.Basic) -> frozenset[sp.Symbol]:
        return frozenset(s for s in self.symbols(expr) if s not in self.bounds)

    def is_data(self, expr: sp.Basic) -> bool:
        """Whether `expr` holds columns and no parameter."""
        return 0 < len(self.columns(expr)) == len(self.symbols(expr))

    def can_be_infinite(self, expr: sp.Basic) -> bool:
        return fold(expr, self._infinite, self._visit_infinite)

    def holds_infinite(self, expr: sp.Basic) -> bool:
        """Whether `expr` or any part of it can be infinite."""

        def visit(node: sp.Basic) -> bool:
            return self.can_be_infinite(node) or any(self._unbounded_inside[a] for a in node.args)

        return fold(expr, self._unbounded_inside, visit)

    def can_be_zero(self, expr: sp.Basic) -> bool:
        if expr not in self._zero:
            self._zero[expr] = bool(self.columns(expr)) and self._finds_zero(expr)
        return self._zero[expr]

    def is_logarithmic(self, expr: sp.Basic) -> bool:
        """Whether `expr` can be infinite only as a logarithm is, and not as a pole is."""
        return fold(expr, self._logarithmic, self._visit_logarithmic)

    def _visit_logarithmic(self, node: Any) -> bool:
        known = self._logarithmic
        if not self.can_be_infinite(node) or isinstance(node, _LOGARITHMS):
            return True
        if node.is_Pow:
            return bool(node.exp.is_Number and node.exp > 0) and known[node.base]
        if isinstance(node, sp.Piecewise):
            return all(known[pair.expr] for pair in node.args)
        keeps_order = isinstance(node, sp.Add | sp.Mul | sp.Abs | sp.Max | sp.Min | fn.mills)
        return keeps_order and all(known[arg] for arg in node.args)

    def _visit_infinite(self, node: Any) -> bool:
        if not node.args or not isinstance(node, sp.Expr) or not self.columns(node):
            return False
        if isinstance(node, sp.Piecewise):
            return any(self._infinite[pair.expr] for pair in node.args)
        if node.is_Pow:
            base, exponent = node.args
            powers = self.range(exponent)
            if self._infinite[exponent] or (powers.b > 0 and self._infinite[base]):
                return True
            return bool(powers.a < 0) and self.can_be_zero(base)
        if any(self._infinite[arg] for arg in node.args):
            return FLAT_ENDS.get(node.func) != _BOTH
        first = node.args[0]
        if isinstance(node, fn.box_cox):
            return bool(self.range(node.args[1]).a <= 0) and self.can_be_zero(first)
        if isinstance(node, _QUANTILES):
            return self.is_data(first) or self.holds_infinite(first) or self.can_be_zero(first)
        return isinstance(node, sp.log) and self.can_be_zero(first)

    def _finds_zero(self, node: Any) -> bool:
        if 0 not in self.range(node):
            return False
        if self.is_data(node) or self.holds_infinite(node):
            return True
        if node.is_Mul:
            return any(map(self.can_be_zero, node.args))
        if node.is_Pow:
            return self.can_be_zero(node.base)
        if isinstance(node, sp.Piecewise):
            return any(pair.expr == 0 or self.can_be_zero(pair.expr) for pair in node.args)
        if isinstance(node, sp.Max | sp.Min) and 0 in node.args:
            return True
        return any(
            self.budget.attempt("a zero", SECONDS_EACH, partial(self._vanishes_at, node, level))
            for level in self._at_level
        )

    def _vanishes_at(self, expr: sp.Expr, level: int) -> bool:
        """Whether `expr` is zero when its data terms are all at `level`, as 1 - exp(-k*x) is."""
        values = self._at_level[level]

        def visit(node: sp.Basic) -> sp.Basic:
            if isinstance(node, sp.Expr) and self.is_data(node):
                return sp.Integer(level)
            return rebuild(node, [values[arg] for arg in node.args])

        return self.fingerprint(fold(expr, values, visit)) == 0
