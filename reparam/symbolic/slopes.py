"""Divided differences of expressions, in forms that do not divide.

Let d be the distance of a parameter from a point. A regular expression e equals e0 + d*slope(e)
exactly, where e0 is its value at the point, and the slope follows from the structure of e.
"""

from __future__ import annotations

from typing import Any

import sympy as sp

from reparam.symbolic import functions as fn
from reparam.symbolic.facts import Facts, fold

_MAX_SLOPES = 5000  # for one point in one expression
_MAX_TERMS = 32  # of an expanded power or sum of exponentials
_NOT_FINITE = (sp.nan, sp.zoo, sp.oo, -sp.oo)
_LOBATTO = [  # nodes and weights on [0, 1]
    (sp.S.Zero, sp.Rational(1, 20)),
    (sp.S.Half - sp.sqrt(21) / 14, sp.Rational(49, 180)),
    (sp.S.Half, sp.Rational(16, 45)),
    (sp.S.Half + sp.sqrt(21) / 14, sp.Rational(49, 180)),
    (sp.S.One, sp.Rational(1, 20)),
]
_SHORT_STEPS = 32  # to the nearest singularity; over one of them, that rule is exact to rounding
_NOT_SMOOTH = (sp.sign, sp.floor, sp.ceiling, sp.Heaviside, sp.DiracDelta, sp.atan2, sp.acot)


def exact(expr: Any) -> Any:
    """A float as the decimal it was written as, so that weights such as 0.3 and 0.7 sum to 1."""
    return sp.Rational(f"{float(expr):.15g}") if expr.is_Float else expr


class NoSlope(Exception):
    """The expression is not smooth at the point, or no rule covers it."""


class Slopes:
    """Divided-difference arithmetic around `parameter = location`."""

    def __init__(self, facts: Facts, parameter: sp.Symbol, location: sp.Expr) -> None:
        self.facts, self.parameter, self.location = facts, parameter, location
        self.d = parameter - location
        self._values: dict[sp.Basic, Any] = {}
        self._slopes: dict[sp.Basic, sp.Expr] = {}
        self._allowance = _MAX_SLOPES

    def renew_allowance(self) -> None:
        self._allowance = _MAX_SLOPES

    def moves(self, expr: sp.Basic) -> bool:
        return self.parameter in self.facts.symbols(expr)

    def at(self, expr: sp.Basic) -> Any:
        """The value at the point; None if it is not finite."""
        return fold(expr, self._values, self._value_at, self.moves)

    def vanishes(self, expr: sp.Expr) -> bool:
        value = self.at(expr)
        return value is not None and self.facts.fingerprint(value) == 0

    def _value_at(self, node: Any) -> Any:
        if node == self.parameter or not self.moves(node):
            return self.location if node == self.parameter else node
        args = [self._values[arg] for arg in node.args]
        if any(arg is None for arg in args):
            return None
        try:
            value = node.func(*map(exact, args))
        except (TypeError, ValueError):  # sympy refuses to compare numbers that are not real
            return None
        if value in _NOT_FINITE:
            return None
        if (value.is_Add or value.is_Mul) and self.facts.fingerprint(value) in (0, 1):
            return sp.Integer(self.facts.fingerprint(value))
        return value

    def slope(self, expr: sp.Expr) -> sp.Expr:
        """(expr - its value at the point)/d, in a form that does not divide by d."""
        if expr == self.parameter or not self.moves(expr):
            return sp.S.One if expr == self.parameter else sp.S.Zero
        if expr not in self._slopes:
            self._allowance -= 1
            if self._allowance < 0 or self.at(expr) is None:
                raise NoSlope
            self._slopes[expr] = self._slope(expr)
        return self._slopes[expr]

    def _slope(self, expr: Any) -> sp.Expr:
        if expr.is_Add:
            return self._sum_slope(expr)
        if expr.is_Mul:
            return self._product_slope(expr)
        if expr.is_Pow:
            return self._power_slope(expr)
        if isinstance(expr, sp.Piecewise | sp.Max | sp.Min | sp.Abs):
            return self._branch_slope(expr)
        x = expr.args[-1]
        if isinstance(expr, sp.log | fn.log1p):
            return self._log_slope(x if isinstance(expr, sp.log) else 1 + x)
        if isinstance(expr, sp.exp | fn.expm1):
            x0 = self.at(x)
            return self.slope(x) * (fn.exprel(x) if x0 == 0 else fn.exp_slope(0, 0, x, x0))
        if isinstance(expr, fn.exprel | fn.exprel_derivative) and self.vanishes(x):
            n = expr.args[0] + 1 if len(expr.args) == 2 else 1
            return self.slope(x) * (fn.exprel(x) - fn.exprel_derivative(n, x)) / n
        if isinstance(expr, fn.box_cox):
            logarithm = sp.log(expr.args[0])
            return self.slope(logarithm * fn.exprel(x * logarithm))
        if not isinstance(expr, sp.Function) or isinstance(expr, _NOT_SMOOTH):
            raise NoSlope
        return self._quadrature_slope(expr)

    def _sum_slope(self, expr: sp.Add) -> sp.Expr:
        # A sum of exponentials may be far below 1. Measuring each against 1 would lose it, so
        # they are measured against the first.
        parts = [self._split_exponential(term) for term in expr.args]
        if self.vanishes(expr) and all(self.moves(x) and self.vanishes(x) for _, x in parts):
            first = parts[0][1]
            return sp.exp(first) * sp.Add(*(self.slope(c * sp.exp(x - first)) for c, x in parts))
        return sp.Add(*map(self.slope, expr.args))

    def _split_exponential(self, expr: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """(c, x) such that expr = c*exp(x)."""
        factors = sp.Mul.make_args(expr)
        moving = [f for f in factors if isinstance(f, sp.exp) and self.moves(f)]
        rest = sp.Mul(*(f for f in factors if f not in moving))
        return rest, sp.Add(*(f.args[0] for f in moving))

    def _split_fraction(self, expr: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        factors = sp.Mul.make_args(expr)
        below = [
            f for f in factors if f.is_Pow and f.exp.is_Integer and f.exp < 0 and self.moves(f)
        ]
        return sp.Mul(*(f for f in factors if f not in below)), sp.Mul(*(1 / f for f in below))

    def _product_slope(self, expr: sp.Expr) -> sp.Expr:
        factors = expr.args
        for index, factor in enumerate(factors):
            if self.moves(factor) and self.vanishes(factor):
                return sp.Mul(self.slope(factor), *factors[:index], *factors[index + 1 :])
        numerator, denominator = self._split_fraction(expr)
        if denominator != 1:
            return (self.slope(numerator) - self.at(expr) * self.slope(denominator)) / denominator
        rest, exponent = self._split_exponential(expr)
        if (merged := rest * sp.exp(exponent)) != expr:
            return self.slope(merged)
        moving = [factor for factor in factors if self.moves(factor)]
        terms = [
            sp.Mul(*map(self.at, moving[:index]), self.slope(factor), *moving[index + 1 :])
            for index, factor in enumerate(moving)
        ]
        return sp.Mul(*(factor for factor in factors if factor not in moving), sp.Add(*terms))

    def _power_slope(self, expr: sp.Pow) -> sp.Expr:
        base, exponent = expr.args
        base0, exponent0 = self.at(base), self.at(exponent)
        if not self.moves(base):
            return self.at(expr) * self.slope(exponent) * fn.box_cox(base, exponent - exponent0)
        if exponent.is_Integer and exponent < 0:
            return -self.slope(1 / expr) * expr * self.at(expr)
        if exponent.is_Integer and exponent <= _MAX_TERMS:
            powers = [base**j * base0 ** (exponent - 1 - j) for j in range(exponent)]
            return self.slope(base) * sp.Add(*powers)
        if self.vanishes(base):
            raise NoSlope
        if exponent is sp.S.Half:
            return self.slope(base) / (expr + self.at(expr))
        if exponent0 == 0:
            return self.slope(exponent) * fn.box_cox(base, exponent)
        if not self.moves(exponent):
            ratio = base / base0
            growth = fn.exprel(exponent * sp.log(ratio)) / fn.exprel(sp.log(ratio))
            near = self.at(expr) * exponent * self.slope(base) / base0 * growth
            if self.facts.range(ratio).a > 0:
                return near
            # The base may reach zero, or pass it if the exponent is a whole number.
            return self._near_or_quotient(ratio > sp.S.Half, near, expr)
        change = self.slope(exponent) * fn.box_cox(base, exponent - exponent0)
        return self.slope(base**exponent0) + base**exponent0 * change

    def _log_slope(self, x: sp.Expr) -> sp.Expr:
        rest, exponent = self._split_exponential(x)
        if exponent != 0:
            return self.slope(exponent) + self._log_slope(rest)
        if not self.moves(x):
            return sp.S.Zero
        # log(r)/(r - 1) is well conditioned in r, both near 1 and near 0.
        x0 = self.at(x)
        return self.slope(x) / (x0 * fn.exprel(sp.log(self._without_cancellation(x) / x0)))

    def _without_cancellation(self, x: sp.Expr) -> sp.Expr:
        """The form in which the argument of a logarithm is best evaluated."""
        return x

    def _exponentials(self, expr: sp.Expr) -> dict[int, tuple[sp.Expr, sp.Expr]] | None:
        """A short sum of terms c*exp(k) equal to `expr`, keyed by the fingerprint of k."""
        if not self.moves(expr):
            return {0: (expr, sp.S.Zero)}
        if isinstance(expr, sp.exp):
            return {self.facts.fingerprint(expr.args[0]): (sp.S.One, expr.args[0])}
        self._allowance -= 1
        if self._allowance < 0 or not (expr.is_Add or expr.is_Mul):
            return None
        terms = [] if expr.is_Add else [(sp.S.One, sp.S.Zero)]
        for arg in expr.args:
            if (part := self._exponentials(arg)) is None:
                return None
            if expr.is_Add:
                terms += part.values()
            else:
                terms = [(a * b, j + k) for a, j in terms for b, k in part.values()]
            if len(terms) > _MAX_TERMS:
                return None
        collected: dict[int, tuple[sp.Expr, sp.Expr]] = {}
        for c, k in terms:
            key = self.facts.fingerprint(k)
            collected[key] = (c + collected.get(key, (0,))[0], k)
        return {key: term for key, term in collected.items() if self.facts.fingerprint(term[0])}

    def _branch_slope(self, expr: Any) -> sp.Expr:
        """The slope of the branch that holds at the point; the plain quotient off that branch."""
        if isinstance(expr, sp.Piecewise):
            if not any(self.moves(pair.cond) for pair in expr.args):
                return sp.Piecewise(*((self.slope(pair.expr), pair.cond) for pair in expr.args))
            branches, earlier = [], sp.false
            for branch, condition in expr.args:
                branches.append((branch, condition & ~earlier))
                earlier = earlier | condition
        else:
            args = (expr.args[0], -expr.args[0]) if isinstance(expr, sp.Abs) else expr.args
            beats = sp.Lt if isinstance(expr, sp.Min) else sp.Gt
            branches = [(a, sp.And(*(beats(a, b) for b in args if b != a))) for a in args]
        # Which branch holds at the point may depend on the other symbols.
        held = [
            (self.slope(branch), condition & at_point)
            for branch, condition in branches
            if (at_point := self.at(condition)) not in (None, sp.false) and not condition.has(sp.Eq)
        ]
        if not held:
            raise NoSlope
        near = sp.Piecewise(*held[:-1], (held[-1][0], True))
        return self._near_or_quotient(sp.Or(*(condition for _, condition in held)), near, expr)

    def _quadrature_slope(self, call: sp.Function) -> sp.Expr:
        """Near the point, the mean derivative along the chord, by a rule of degree seven."""
        starts = [self.at(arg) for arg in call.args]
        steps = [arg - start for arg, start in zip(call.args, starts, strict=True)]
        moving = [index for index, arg in enumerate(call.args) if self.moves(arg)]
        terms = []
        for node, weight in _LOBATTO:
            args = [start + node * step for start, step in zip(starts, steps, strict=True)]
            inner = call.func(*args, evaluate=False)
            for index in moving:
                derivative = fn.partial_derivative(inner, index).xreplace({inner: call.func(*args)})
                if self.at(derivative) is None:
                    raise NoSlope
                terms.append(weight * self.slope(call.args[index]) * derivative)
        longest = {i: _smooth_radius(call, starts[i]) / _SHORT_STEPS for i in moving}
        near = [steps[i] ** 2 <= longest[i] ** 2 for i in moving]
        return self._near_or_quotient(sp.And(*near), sp.Add(*terms), call)

    def _near_or_quotient(self, condition: sp.Basic, near: sp.Expr, expr: sp.Expr) -> sp.Expr:
        # The idle branch divides by 1, so that it cannot put a NaN into a derivative.
        return either(condition, near, (expr - self.at(expr)) / either(condition, 1, self.d))


def either(condition: sp.Basic, if_true: sp.Expr, if_false: sp.Expr) -> sp.Expr:
    return sp.Piecewise((if_true, condition), (if_false, True))


def _smooth_radius(call: sp.Function, x: sp.Expr) -> sp.Expr:
    """About the distance from x to the nearest singularity of the function, up to 1."""
    if isinstance(call, sp.gamma | sp.loggamma | sp.polygamma | sp.beta | sp.Ei | sp.expint):
        return x / sp.sqrt(1 + x**2)
    if isinstance(call, fn.normal_quantile):
        return x * (1 - x)
    if isinstance(call, sp.asin | sp.acos | sp.atanh | sp.erfinv):
        return (1 - x**2) / 2
    return sp.cos(x) if isinstance(call, sp.tan | sp.sec) else sp.S.One
