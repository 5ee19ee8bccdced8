"""Rewrites that remove 0/0 points from an expression.

Let d be the distance of a parameter from a point at which a denominator vanishes. If an
expression e vanishes there too, e/d is its slope, which `slopes` writes without any division by
d: one formula that holds at the point, next to it and far from it.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import sympy as sp

from reparam.symbolic.facts import Bounds, Facts, fold, rebuild
from reparam.symbolic.slopes import NoSlope, Slopes, either, exact

_MAX_ORDER = 4  # of a zero or a pole
_MAX_PROBED = 6  # symbols in a nonlinear denominator whose zeros are looked for


def remove_singularities(expr: sp.Expr, bounds: Bounds, memo: dict | None = None) -> sp.Expr:
    """An expression of the same value that is accurate at and near its removable 0/0 points.

    `bounds` holds the parameters; any other symbol is data. Real poles, and points outside the
    bounds, are left as they are. Calls with the same bounds may share one `memo`.
    """
    memo = {} if memo is None else memo
    if _Finder not in memo:
        memo[_Finder] = _Finder(bounds)
    finder = memo[_Finder]
    for parameter, location in finder.zeros(expr):
        expr = finder.point(parameter, location).remove(expr)
    return expr


class _Finder(Facts):
    """Finds the points within the bounds at which a denominator vanishes."""

    def __init__(self, bounds: Bounds) -> None:
        super().__init__(bounds)
        self._zeros: dict[sp.Basic, tuple[tuple[sp.Symbol, sp.Expr], ...]] = {}
        self._points: dict[tuple[sp.Symbol, sp.Expr], _Point] = {}

    def point(self, parameter: sp.Symbol, location: sp.Expr) -> _Point:
        if (parameter, location) not in self._points:
            self._points[parameter, location] = _Point(self, parameter, location)
        return self._points[parameter, location]

    def zeros(self, expr: sp.Expr) -> tuple[tuple[sp.Symbol, sp.Expr], ...]:
        def visit(node: Any) -> tuple[tuple[sp.Symbol, sp.Expr], ...]:
            found = [zero for arg in node.args for zero in self._zeros[arg]]
            if node.is_Pow and node.exp.is_Integer and node.exp < 0:
                found += self._zeros_of(node.base)
            return tuple(dict.fromkeys(found))

        return fold(expr, self._zeros, visit)

    def _zeros_of(self, denominator: sp.Expr) -> list[tuple[sp.Symbol, sp.Expr]]:
        symbols = self.symbols(denominator)
        parameters = sorted(symbols & self.bounds.keys(), key=sp.default_sort_key)
        if not parameters or 0 not in self.range(denominator):
            return []
        if len(parameters) == len(symbols):
            terms = denominator.as_coefficients_dict()
            for parameter in parameters:
                if parameter in terms:
                    location = parameter - denominator / terms[parameter]
                    location = sp.Add(*(exact(term) for term in sp.Add.make_args(location)))
                    if parameter not in self.symbols(location):
                        return [(parameter, location)]
        if len(symbols) > _MAX_PROBED:
            return []
        candidates = [
            (parameter, location)
            for parameter in parameters
            for location in (sp.S.Zero, sp.S.One)
            if self.bounds[parameter][0] <= location <= self.bounds[parameter][1]
        ]
        candidates += itertools.combinations(parameters, 2)
        return [zero for zero in candidates if self.point(*zero).vanishes(denominator)]


@dataclass(frozen=True)
class _Form:
    """A node rewritten: it equals `value`, and also `regular/d**pole` unless that is None."""

    value: Any
    regular: Any
    pole: int = 0


class _Point(Slopes):
    """Cancels poles against zeros at `parameter = location`."""

    def __init__(self, facts: Facts, parameter: sp.Symbol, location: sp.Expr) -> None:
        super().__init__(facts, parameter, location)
        self._forms: dict[sp.Basic, _Form] = {}
        self._written_as: dict[sp.Expr, sp.Expr] = {}

    def remove(self, expr: sp.Expr) -> sp.Expr:
        self.renew_allowance()
        return self._form(expr).value

    def _form(self, expr: sp.Expr) -> _Form:
        return fold(expr, self._forms, self._visit, self.moves)

    def _visit(self, node: Any) -> _Form:
        if not node.args or not self.moves(node):
            return _Form(node, node)
        forms = [self._forms[arg] for arg in node.args]
        value = rebuild(node, [form.value for form in forms])
        if any(form.regular is None for form in forms):
            return _Form(value, None)
        try:
            found = self._cancel(node, forms)
        except (NoSlope, RecursionError):
            return _Form(value, None)
        if found is not None:
            regular, pole = found
            if pole > 0:
                return _Form(value, regular, pole)
            value = regular * self.d**-pole
        elif isinstance(value, sp.Piecewise):
            value = self._without_patch(value)
        self._written_as.setdefault(value, node)
        return _Form(value, value)

    def _cancel(self, node: Any, forms: list[_Form]) -> tuple[sp.Expr, int] | None:
        """`node` as regular/d**pole, or None if nothing in it is singular."""
        if node.is_Pow and node.exp.is_Integer:
            base, pole = forms[0].regular, forms[0].pole
            while node.exp < 0 and self.vanishes(base):
                base, pole = self.slope(base), pole - 1
                if pole < -_MAX_ORDER:
                    raise NoSlope
            return (base**node.exp, pole * int(node.exp)) if pole else None
        if not any(form.pole for form in forms):
            return None
        if node.is_Mul:
            return self._divide([form.regular for form in forms], sum(form.pole for form in forms))
        if node.is_Add:
            pole = max(form.pole for form in forms)
            terms = [form.regular * self.d ** (pole - form.pole) for form in forms if form.pole]
            total, pole = self._divide([sp.Add(*terms)], pole)
            rest = sp.Add(*(form.regular for form in forms if not form.pole))
            return total + rest * self.d**pole, pole
        if node.is_Pow and not forms[0].pole:
            exponent, pole = self._divide([sp.log(forms[0].value), forms[1].regular], forms[1].pole)
            if not pole:
                return sp.exp(exponent), 0
        raise NoSlope

    def _divide(self, factors: list[sp.Expr], pole: int) -> tuple[sp.Expr, int]:
        """The product over d**pole, with as much of the pole cancelled as the factors allow."""
        if pole > _MAX_ORDER:
            raise NoSlope
        for index, factor in enumerate(factors):
            while pole and self.moves(factor):
                vanishes = self.vanishes(factor)
                quotient = self.slope(factor) if vanishes else self._conjugate(factor, factors)
                if quotient is None:
                    break
                factors[index] = factor = quotient
                pole -= 1
        return sp.Mul(*factors), pole

    def _conjugate(self, expr: sp.Expr, beside: list[sp.Expr]) -> sp.Expr | None:
        """(rest + radical)/d, where the two cancel at the point if their signs differ."""
        terms = sp.Add.make_args(expr)
        roots = [
            (factor, term)
            for term in terms
            for factor in sp.Mul.make_args(term)
            if factor.is_Pow and factor.exp is sp.S.Half and self.moves(factor)
        ]
        if len({root for root, _ in roots}) != 1 or len(roots) == len(terms):
            return None
        root = roots[0][0]
        weight = sp.Add(*(term / root for _, term in roots))
        rest = expr - sp.Add(*(term for _, term in roots))
        product = weight**2 * root.base - rest**2
        if not self.vanishes(product) or self.facts.range(self.at(weight * rest)).a > 0:
            return None
        numerator, denominator = self.slope(product), weight * root - rest
        if self.facts.range(weight * rest).b <= 0:
            return numerator / denominator
        opposed = weight * rest < 0
        # A factor that cancels against one of those `beside` stays outside the branches.
        shared = sp.Mul(*(f for f in sp.Mul.make_args(numerator) if 1 / f in beside))
        above = either(opposed, numerator / shared, expr)
        return shared * above / either(opposed, denominator, self.d * shared)

    def _without_patch(self, expr: sp.Piecewise) -> sp.Expr:
        """Drop a branch that only supplies the limit at the point, and so has no derivative."""
        if len(expr.args) != 2 or expr.args[1].cond is not sp.true:
            return expr
        (patch, condition), (general, _) = expr.args
        if isinstance(condition, sp.Ne):
            patch, general = general, patch
        elif not isinstance(condition, sp.Eq):
            return expr
        gap = condition.lhs - condition.rhs
        if gap in (self.d, -self.d) and self.vanishes(general - patch):
            return general
        return expr

    def _without_cancellation(self, x: sp.Expr) -> sp.Expr:
        """`x` over one denominator, if its constants then cancel and leave only exponentials."""
        written = self._written_as.get(x, x)
        fractions = [self._split_fraction(term) for term in sp.Add.make_args(written)]
        denominators = {denominator for _, denominator in fractions} - {sp.S.One}
        if len(fractions) < 2 or len(denominators) != 1:
            return x
        (common,) = denominators
        terms = self._exponentials(sp.Add(*(top * (common / bottom) for top, bottom in fractions)))
        if terms is None or 0 in terms:
            return x
        form = self._form(sp.Add(*(c * sp.exp(k) for c, k in terms.values())) / common)
        return x if form.regular is None or form.pole else form.value
