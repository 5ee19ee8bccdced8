"""Rewrites that remove 0/0 points from an expression.

Let d be the distance of a parameter from a point at which a denominator vanishes. A regular
expression e equals e0 + d*slope(e) exactly, where e0 is its value at the point and the slope, a
divided difference, follows from the structure of e without any division by d. So if e0 is zero,
e/d is slope(e): one formula that holds at the point, next to it and far from it.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import sympy as sp
from mpmath import iv

from reparam.symbolic import functions as fn

Bounds = Mapping[sp.Symbol, tuple[float, float]]
T = TypeVar("T")

_MAX_ORDER = 4  # of a zero or a pole
_MAX_SLOPES = 5000  # for one point in one expression
_MAX_TERMS = 32  # of an expanded sum of exponentials
_MAX_PROBED = 6  # symbols in a nonlinear denominator whose zeros are looked for
_PRIME = 2**61 - 1
_NOT_FINITE = (sp.nan, sp.zoo, sp.oo, -sp.oo)
_LOBATTO = [  # nodes and weights on [0, 1]
    (sp.S.Zero, sp.Rational(1, 20)),
    (sp.S.Half - sp.sqrt(21) / 14, sp.Rational(49, 180)),
    (sp.S.Half, sp.Rational(16, 45)),
    (sp.S.Half + sp.sqrt(21) / 14, sp.Rational(49, 180)),
    (sp.S.One, sp.Rational(1, 20)),
]
_NOT_SMOOTH = (sp.sign, sp.floor, sp.ceiling, sp.Heaviside, sp.DiracDelta, sp.atan2, sp.acot)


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


def fold(
    expr: sp.Basic,
    memo: dict[sp.Basic, T],
    visit: Callable[[Any], T],
    descend: Callable[[Any], bool] = lambda node: True,
) -> T:
    """Set `memo[node] = visit(node)` once for each distinct node, children first."""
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
        self._unknowns: dict[Any, int] = {("root", 2, 2): 2**31}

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


class _Finder:
    """Finds the points within the bounds at which a denominator vanishes."""

    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds
        self.fingerprint = Fingerprints()
        self._symbols: dict[sp.Basic, frozenset[sp.Symbol]] = {}
        self._ranges: dict[sp.Basic, Any] = {}
        self._zeros: dict[sp.Basic, tuple[tuple[sp.Symbol, sp.Expr], ...]] = {}
        self._points: dict[tuple[sp.Symbol, sp.Expr], _Point] = {}

    def point(self, parameter: sp.Symbol, location: sp.Expr) -> _Point:
        if (parameter, location) not in self._points:
            self._points[parameter, location] = _Point(self, parameter, location)
        return self._points[parameter, location]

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
                    location = sp.Add(*(_exact(term) for term in sp.Add.make_args(location)))
                    if parameter not in self.symbols(location):
                        return [(parameter, location)]
        if len(symbols) > _MAX_PROBED:
            return []
        return [
            (parameter, location)
            for parameter in parameters
            for location in (sp.S.Zero, sp.S.One)
            if self.bounds[parameter][0] <= location <= self.bounds[parameter][1]
            and self.point(parameter, location).vanishes(denominator)
        ]


def _exact(expr: Any) -> Any:
    """A float as the decimal it was written as, so that weights such as 0.3 and 0.7 sum to 1."""
    return sp.Rational(f"{float(expr):.15g}") if expr.is_Float else expr


class _NoSlope(Exception):
    """The expression is not smooth at the point, or no rule covers it."""


@dataclass(frozen=True)
class _Form:
    """A node rewritten: it equals `value`, and also `regular/d**pole` unless that is None."""

    value: Any
    regular: Any
    pole: int = 0


class _Point:
    """Divided-difference arithmetic around `parameter = location`."""

    def __init__(self, finder: _Finder, parameter: sp.Symbol, location: sp.Expr) -> None:
        self.finder, self.parameter, self.location = finder, parameter, location
        self.d = parameter - location
        self._forms: dict[sp.Basic, _Form] = {}
        self._values: dict[sp.Basic, Any] = {}
        self._slopes: dict[sp.Basic, sp.Expr] = {}
        self._written_as: dict[sp.Expr, sp.Expr] = {}
        self._allowance = 0

    def moves(self, expr: sp.Basic) -> bool:
        return self.parameter in self.finder.symbols(expr)

    def at(self, expr: sp.Basic) -> Any:
        """The value at the point; None if it is not finite."""
        return fold(expr, self._values, self._value_at, self.moves)

    def vanishes(self, expr: sp.Expr) -> bool:
        value = self.at(expr)
        return value is not None and self.finder.fingerprint(value) == 0

    def _value_at(self, node: Any) -> Any:
        if node == self.parameter or not self.moves(node):
            return self.location if node == self.parameter else node
        args = [self._values[arg] for arg in node.args]
        if any(arg is None for arg in args):
            return None
        try:
            value = node.func(*map(_exact, args))
        except (TypeError, ValueError):  # sympy refuses to compare numbers that are not real
            return None
        if value in _NOT_FINITE:
            return None
        if (value.is_Add or value.is_Mul) and self.finder.fingerprint(value) in (0, 1):
            return sp.Integer(self.finder.fingerprint(value))
        return value

    # Cancelling poles against zeros.

    def remove(self, expr: sp.Expr) -> sp.Expr:
        self._allowance = _MAX_SLOPES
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
        except (_NoSlope, RecursionError):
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
                    raise _NoSlope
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
        raise _NoSlope

    def _divide(self, factors: list[sp.Expr], pole: int) -> tuple[sp.Expr, int]:
        """The product over d**pole, with as much of the pole cancelled as the factors allow."""
        if pole > _MAX_ORDER:
            raise _NoSlope
        for index, factor in enumerate(factors):
            while pole and self.moves(factor):
                quotient = self.slope(factor) if self.vanishes(factor) else self._conjugate(factor)
                if quotient is None:
                    break
                factors[index] = factor = quotient
                pole -= 1
        return sp.Mul(*factors), pole

    def _conjugate(self, expr: sp.Expr) -> sp.Expr | None:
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
        if not self.vanishes(product) or self.finder.range(self.at(weight * rest)).a > 0:
            return None
        numerator, denominator = self.slope(product), weight * root - rest
        if self.finder.range(weight * rest).b <= 0:
            return numerator / denominator
        opposed = weight * rest < 0
        return _either(opposed, numerator, expr) / _either(opposed, denominator, self.d)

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

    # Slopes.

    def slope(self, expr: sp.Expr) -> sp.Expr:
        """(expr - its value at the point)/d, in a form that does not divide by d."""
        if expr == self.parameter or not self.moves(expr):
            return sp.S.One if expr == self.parameter else sp.S.Zero
        if expr not in self._slopes:
            self._allowance -= 1
            if self._allowance < 0 or self.at(expr) is None:
                raise _NoSlope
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
            raise _NoSlope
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
            raise _NoSlope
        if exponent is sp.S.Half:
            return self.slope(base) / (expr + self.at(expr))
        if exponent0 == 0:
            return self.slope(exponent) * fn.box_cox(base, exponent)
        if not self.moves(exponent):
            growth = fn.box_cox(base / base0, exponent) / fn.exprel(sp.log(base / base0))
            return self.at(expr) * exponent * self.slope(base) / base0 * growth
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

    def _exponentials(self, expr: sp.Expr) -> dict[int, tuple[sp.Expr, sp.Expr]] | None:
        """A short sum of terms c*exp(k) equal to `expr`, keyed by the fingerprint of k."""
        if not self.moves(expr):
            return {0: (expr, sp.S.Zero)}
        if isinstance(expr, sp.exp):
            return {self.finder.fingerprint(expr.args[0]): (sp.S.One, expr.args[0])}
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
            key = self.finder.fingerprint(k)
            collected[key] = (c + collected.get(key, (0,))[0], k)
        return {key: term for key, term in collected.items() if self.finder.fingerprint(term[0])}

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
        for branch, condition in branches:
            if self.at(condition) is sp.true and not condition.has(sp.Eq):
                return self._near_or_quotient(condition, self.slope(branch), expr)
        raise _NoSlope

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
                    raise _NoSlope
                terms.append(weight * self.slope(call.args[index]) * derivative)
        near = [steps[i] ** 2 <= (_smooth_radius(call, starts[i]) / 32) ** 2 for i in moving]
        return self._near_or_quotient(sp.And(*near), sp.Add(*terms), call)

    def _near_or_quotient(self, condition: sp.Basic, near: sp.Expr, expr: sp.Expr) -> sp.Expr:
        # The idle branch divides by 1, so that it cannot put a NaN into a derivative.
        return _either(condition, near, (expr - self.at(expr)) / _either(condition, 1, self.d))


def _either(condition: sp.Basic, if_true: sp.Expr, if_false: sp.Expr) -> sp.Expr:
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
