"""A function as a numerator over a denominator, so that an equation in it has no pole."""

import sympy as sp

from reparam.symbolic import graph
from reparam.symbolic.facts import Bounds, Facts
from reparam.symbolic.isolate import isolate

_DIGITS = 50
_LARGEST = 300  # nodes of a function that is put over one denominator


def fraction(function: sp.Expr, bounds: Bounds) -> tuple[sp.Expr, sp.Expr]:
    """The numerator and the denominator if the latter can vanish, or if both are linear.

    Any other function stays whole, over one, as does one in which a factor may cancel.
    """
    if graph.size(function) > _LARGEST:
        return function, sp.S.One
    top, bottom = _split(function)
    if _is_linear(top) and _is_linear(bottom) or 0 in Facts(bounds).range(bottom):
        factors = (factor.as_base_exp()[0] for factor in sp.Mul.make_args(bottom))
        if not any(_may_cancel(top, factor) for factor in factors if not factor.is_number):
            return top, bottom
    return function, sp.S.One


def _may_cancel(top: sp.Expr, factor: sp.Expr) -> bool:
    """Whether `top` may be zero wherever `factor` is, as 1 - exp(-k) is wherever k is.

    The function then has no pole there, and top = v bottom would hold for every v.
    """
    symbols = sorted(top.free_symbols | factor.free_symbols, key=str)
    for symbol in sorted(factor.free_symbols, key=str):
        if roots := isolate(factor, sp.S.Zero, symbol):
            point = {s: sp.Rational(3 + 2 * i, 7 + 3 * i) for i, s in enumerate(symbols)}
            return not all(_is_nonzero(top, point, symbol, root) for root in roots)
    return True


def _is_nonzero(
    top: sp.Expr, point: dict[sp.Symbol, sp.Rational], symbol: sp.Symbol, root: sp.Expr
) -> bool:
    """Whether `top` at `point`, with `root` for `symbol`, keeps its value as digits are added.

    Rounding error does not, and no threshold could tell it from a value in tiny units.
    """
    rough, fine = (
        top.evalf(digits, subs={**point, symbol: root.subs(point).evalf(digits)})
        for digits in (_DIGITS, 2 * _DIGITS)
    )
    return bool(rough.is_finite and fine.is_finite and abs(rough - fine) < abs(fine) / 2)


def _split(node: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    if isinstance(node, sp.tan):
        return sp.sin(*node.args), sp.cos(*node.args)
    if node.is_number:
        return node, sp.S.One
    if node.is_Pow and node.exp.is_Integer:
        top, bottom = _split(node.base)
        if node.exp < 0:
            top, bottom = bottom, top
        return top ** abs(node.exp), bottom ** abs(node.exp)
    if not (node.is_Mul or node.is_Add):
        return node, sp.S.One
    tops, bottoms = zip(*map(_split, node.args), strict=True)
    if node.is_Mul:
        return sp.Mul(*tops), sp.Mul(*bottoms)
    powers: dict[sp.Expr, sp.Expr] = {}
    for bottom in bottoms:
        for base, power in (factor.as_base_exp() for factor in sp.Mul.make_args(bottom)):
            base, power = (base, power) if power.is_Number else (base**power, sp.S.One)
            powers[base] = max(power, powers.get(base, sp.S.Zero))
    common = sp.Mul(*(base**power for base, power in powers.items()))
    terms = (top * (common / bottom) for top, bottom in zip(tops, bottoms, strict=True))
    return sp.Add(*terms), common


def _is_linear(expression: sp.Expr) -> bool:
    terms = sp.Add.make_args(sp.expand_mul(expression))
    factors = (term.as_independent(*term.free_symbols, as_Add=False)[1] for term in terms)
    return all(factor.is_Atom for factor in factors)
