"""Solving one equation for one unknown, without simplifying anything.

Every branch is returned, in each of its algebraic forms. The caller keeps the one that is right,
and most accurate, on its own points.
"""

from collections.abc import Callable, Iterator

import sympy as sp

from reparam.symbolic import functions as fn
from reparam.symbolic import graph

_FACTORED = 200  # nodes in the longest equation that is factored, which bounds the time

_INVERSES: dict[type, Callable[[sp.Expr], list[sp.Expr]]] = {
    sp.exp: lambda y: [sp.log(y)],
    sp.log: lambda y: [sp.exp(y)],
    sp.sin: lambda y: [sp.asin(y), sp.pi - sp.asin(y)],
    sp.cos: lambda y: [sp.acos(y), -sp.acos(y)],
    sp.tan: lambda y: [sp.atan(y)],
    sp.asin: lambda y: [sp.sin(y)],
    sp.acos: lambda y: [sp.cos(y)],
    sp.atan: lambda y: [sp.tan(y)],
    sp.sinh: lambda y: [sp.asinh(y)],
    sp.cosh: lambda y: [sp.acosh(y), -sp.acosh(y)],
    sp.tanh: lambda y: [sp.atanh(y)],
    sp.asinh: lambda y: [sp.sinh(y)],
    sp.atanh: lambda y: [sp.tanh(y)],
    sp.erf: lambda y: [sp.erfinv(y)],
    sp.erfc: lambda y: [sp.erfcinv(y)],
    sp.Abs: lambda y: [y, -y],
    fn.normal_cdf: lambda y: [fn.normal_quantile(y)],
    fn.normal_quantile: lambda y: [fn.normal_cdf(y)],
    fn.logistic: lambda y: [sp.log(y / (1 - y))],
    fn.expm1: lambda y: [fn.log1p(y)],
    fn.log1p: lambda y: [fn.expm1(y)],
}


def isolate(left: sp.Expr, right: sp.Expr, x: sp.Symbol) -> list[sp.Expr]:
    """Candidates for the `x` at which left = right, where `right` is free of `x`."""
    if left == x:
        return [right]
    moving = graph.depending_on([left], [x])
    inner = [arg for arg in left.args if arg in moving]
    if len(inner) == 1:
        return [s for y in _undo(left, inner[0], right) for s in isolate(inner[0], y, x)]
    if not inner:
        return []
    for difference in _forms(left, right, x, moving):
        for generator, t, rewritten in _generators(difference, x):
            if generator != left and (roots := _polynomial_roots(rewritten, t)):
                return [s for root in roots for s in isolate(generator, root, x)]
    return []


def _undo(node: sp.Expr, inner: sp.Expr, value: sp.Expr) -> list[sp.Expr]:
    """The values of `inner` at which `node` equals `value`."""
    others = [arg for arg in node.args if arg != inner]
    if node.is_Add:
        return [value - sp.Add(*others)]
    if node.is_Mul:
        return [value / sp.Mul(*others)]
    if node.is_Pow and inner == node.exp:
        return [sp.log(value) / sp.log(node.base)]
    if node.is_Pow:
        root = value ** (1 / node.exp)
        if not node.exp.is_Integer or node.exp == -1:
            return [root]
        odd = sp.sign(value) * sp.Abs(value) ** (1 / node.exp)
        return [root, -root] if node.exp.is_even else [root, odd]
    return _INVERSES[type(node)](value) if type(node) in _INVERSES else []


def _forms(left: sp.Expr, right: sp.Expr, x: sp.Symbol, moving: set[sp.Basic]) -> Iterator[sp.Expr]:
    """left - right, and the same equation with a logarithm among its terms undone."""
    yield left - right
    for term in left.args if left.is_Add else ():
        factor, varying = graph.split_factor(term, moving)
        if isinstance(varying, sp.log):
            exponent = sp.expand_mul((right - (left - term)) / factor)
            yield varying.args[0] - sp.exp(exponent)


def _generators(difference: sp.Expr, x: sp.Symbol) -> Iterator[tuple[sp.Expr, sp.Symbol, sp.Expr]]:
    """Functions g(x) through which alone `difference` holds x, with g written as a symbol t."""
    yield x, x, difference
    moving, t = graph.depending_on([difference], [x]), sp.Dummy()
    inside = [n for n in graph.nodes([difference]) if n in moving and n not in (x, difference)]
    for node in inside:
        if isinstance(node, sp.Expr) and not (hidden := difference.xreplace({node: t})).has(x):
            yield node, t, hidden
    exponentials = [node for node in inside if isinstance(node, sp.exp)]
    rates = [node.args[0].diff(x) for node in exponentials]
    if rates and not any(rate.has(x) for rate in rates):
        multiples = [sp.cancel(rate / rates[0]) for rate in rates]
        if all(multiple.is_Integer for multiple in multiples):
            for sign in (1, -1):
                powers = [
                    t ** (sign * k) * node.xreplace({x: 0})
                    for node, k in zip(exponentials, multiples, strict=True)
                ]
                hidden = difference.xreplace(dict(zip(exponentials, powers, strict=True)))
                if not hidden.has(x):
                    yield sp.exp(sign * rates[0] * x), t, hidden


def _rational_roots(difference: sp.Expr, t: sp.Symbol) -> list[sp.Expr]:
    """The roots of a numerator that splits into linear factors, as after a substitution."""
    if graph.size(difference) > _FACTORED or difference.has(sp.Float):
        return []
    if not difference.is_rational_function():
        return []
    numerator = sp.fraction(sp.cancel(sp.together(difference)))[0]
    factors = [sp.Poly(f, t) for f, _ in sp.factor_list(numerator)[1] if f.has(t)]
    if any(factor.degree() > 1 for factor in factors):
        return []
    return [sp.factor(-factor.TC()) / sp.factor(factor.LC()) for factor in factors]


def _polynomial_roots(difference: sp.Expr, t: sp.Symbol) -> list[sp.Expr]:
    """The roots of a rational function whose numerator has degree one or two in `t`."""
    moving = graph.depending_on([difference], [t])
    if not all(n == t or n.is_Add or n.is_Mul or (n.is_Pow and n.exp.is_Integer) for n in moving):
        return []
    # Multiplying out the parts without t would cost time, readability and accuracy.
    parts = {a: sp.Dummy() for n in moving for a in n.args if a not in moving and a.args}
    numerator = sp.fraction(sp.together(difference.xreplace(parts)))[0]
    coefficients = sp.Poly(numerator, t).terms_gcd()[1].all_coeffs()
    if len(coefficients) > 2 and (roots := _rational_roots(difference, t)):
        return roots
    if len(coefficients) not in (2, 3):
        return []
    back = {blank: part for part, blank in parts.items()}
    *leading, c = (sp.factor_terms(c).xreplace(back) for c in coefficients)
    if len(leading) == 1:
        return [-c / leading[0]]
    a, b = leading
    if b == 0:
        return [sp.sqrt(-c / a), -sp.sqrt(-c / a)]
    root = sp.sqrt(b**2 - 4 * a * c)
    return [form for r in (root, -root) for form in ((r - b) / (2 * a), -2 * c / (b + r))]
