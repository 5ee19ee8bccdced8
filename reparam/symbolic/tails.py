"""Rewrites that keep an expression accurate in the tails of the distributions in it."""

from __future__ import annotations

import math
from typing import Any

import sympy as sp

from reparam.symbolic.facts import Fingerprints, fold, rebuild
from reparam.symbolic.functions import (
    log_normal_cdf,
    logistic,
    mills,
    mills_reciprocal,
    normal_cdf,
    normal_pdf,
    softplus,
)

_MAX_POWER = 4  # of a density that is recognized in an exponential
_MAX_DENOMINATOR = 1000  # of a fraction that is recognized in a float
_ROUNDING = 1e-15  # the relative error of such a float
_GAMMAS = (sp.gamma, sp.factorial, sp.binomial, sp.beta)


def stabilize_tails(expr: sp.Expr, memo: dict | None = None) -> sp.Expr:
    """An expression of the same value that neither cancels nor overflows in the tails.

    Complements, ratios and logarithms of normal and logistic probabilities become single
    functions. Under a logarithm, the arguments of gamma functions are taken to be positive.
    Calls on expressions with parts in common may share one `memo`.
    """
    memo = {} if memo is None else memo
    if Fingerprints not in memo:
        memo[Fingerprints] = Fingerprints()
    fingerprint = memo[Fingerprints]

    def visit(node: Any) -> sp.Basic:
        args = [memo[arg] for arg in node.args]
        if isinstance(node, sp.erfc):
            return 2 * normal_cdf(_scaled(-sp.sqrt(2), args[0]))
        node = rebuild(node, args)
        if node.is_Add:
            return _complements(node)
        if node.is_Mul:
            return _logistic_ratios(_mills_ratios(node, fingerprint), fingerprint)
        if node.is_Pow and node.exp.is_Integer and node.exp < 0:
            found = _one_plus_exp(node.base)
            return node if found is None else (logistic(-found[1]) / found[0]) ** -node.exp
        return _logarithm(node) if isinstance(node, sp.log) else node

    return fold(expr, memo, visit)


def _scaled(factor: sp.Expr, x: sp.Expr) -> sp.Expr:
    """factor*x, in which sqrt(2) cancels against a float such as 1/2**0.5."""
    terms = []
    for term in sp.Add.make_args(x):
        number, rest = term.as_coeff_Mul()
        product = factor * number
        if number.is_Float:
            simple = sp.Rational(float(product)).limit_denominator(_MAX_DENOMINATOR)
            if math.isclose(simple, product, rel_tol=_ROUNDING):
                product = simple
        terms.append(product * rest)
    return sp.Add(*terms)


def _complements(total: sp.Add) -> sp.Expr:
    """c - c*F(x) as c*F(-x) for a symmetric distribution F, and c + c*erf(x) likewise."""
    candidates = [
        (term, factor)
        for term in total.args
        for factor in sp.Mul.make_args(term)
        if isinstance(factor, normal_cdf | logistic | sp.erf)
    ]
    if not candidates:
        return total
    unused = {term.as_coeff_Mul()[1]: term for term in total.args}
    merged = []
    for term, call in candidates:
        own, weight = term.as_coeff_Mul()[1], term / call
        number, shape = weight.as_coeff_Mul()
        if own not in unused or shape not in unused:
            continue
        partner = unused[shape].as_coeff_Mul()[0]
        side = 1 if (partner - number).is_zero else -1 if (partner + number).is_zero else 0
        if isinstance(call, sp.erf) and side:
            merged.append(2 * side * weight * normal_cdf(_scaled(side * sp.sqrt(2), call.args[0])))
        elif side == -1:
            merged.append(-weight * call.func(-call.args[0]))
        else:
            continue
        del unused[own], unused[shape]
    return sp.Add(*merged, *unused.values()) if merged else total


def _powers(product: sp.Expr, function: Any) -> list[tuple[sp.Expr, int]]:
    """(x, n) for each factor function(x)**n with a whole n."""
    pairs: list[tuple[Any, Any]] = [factor.as_base_exp() for factor in sp.Mul.make_args(product)]
    return [(b.args[0], int(n)) for b, n in pairs if isinstance(b, function) and n.is_Integer]


def _take_exponential(
    product: sp.Expr, x: sp.Expr, sign: int, fingerprint: Fingerprints
) -> tuple[sp.Expr, int]:
    """(rest, n) with product = rest*exp(x)**(sign*n), where n > 0 if there is such a factor."""
    factors = sp.Mul.make_args(product)
    for index, factor in enumerate(factors):
        if isinstance(factor, sp.exp):
            exponent = factor.args[0]
            counts = {fingerprint(sign * n * x): n for n in range(1, _MAX_POWER + 1)}
            for part in (exponent, *sp.Add.make_args(exponent)):
                if count := counts.get(fingerprint(part)):
                    others = factors[:index] + factors[index + 1 :]
                    return sp.Mul(*others, sp.exp(exponent - part)), count
    return product, 0


def _mills_ratios(product: sp.Expr, fingerprint: Fingerprints) -> sp.Expr:
    """Pair normal densities with the distribution functions on the other side of the fraction."""
    for x, _ in _powers(product, normal_cdf):
        powers = dict(_powers(product, normal_cdf))
        if x not in powers:
            continue
        sign = 1 if powers[x] < 0 else -1
        mirror = next((y for y in powers if fingerprint(y) == fingerprint(-x)), -x)
        lower, upper = abs(powers[x]), max(-sign * powers.get(mirror, 0), 0)

        rest, count = _take_exponential(product, -(x**2) / 2, sign, fingerprint)
        rest *= sp.sqrt(2 * sp.pi) ** (sign * count)
        for y, n in _powers(rest, normal_pdf):
            if sign * n > 0 and fingerprint(y) in (fingerprint(x), fingerprint(-x)):
                rest, count = rest / normal_pdf(y) ** n, count + abs(n)
        if not count:
            continue

        # One density serves both tails at once: pdf/(cdf*(1 - cdf)) = mills(x) + mills(-x).
        both = min(lower, upper, count, max(lower + upper - count, 0))
        left = min(lower - both, count - both)
        right = min(upper - both, count - both - left)
        one_sided = mills if sign > 0 else lambda y: 1 / mills_reciprocal(y)
        ratio = (
            ((mills(x) + mills(mirror)) * normal_cdf(x) * normal_cdf(mirror)) ** both
            * (one_sided(x) * normal_cdf(x)) ** left
            * (one_sided(mirror) * normal_cdf(mirror)) ** right
            * normal_pdf(x) ** (count - both - left - right)
        )
        product = rest * ratio**sign
    return product


def _logistic_ratios(product: sp.Expr, fingerprint: Fingerprints) -> sp.Expr:
    """exp(-x)*logistic(x) as logistic(-x)."""
    for x, n in _powers(product, logistic):
        if n > 0:
            rest, count = _take_exponential(product, -x, 1, fingerprint)
            used = min(count, n)
            if used:
                product = rest * (logistic(-x) / logistic(x)) ** used * sp.exp((used - count) * x)
    return product


def _one_plus_exp(total: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(c, x) such that total = c*(1 + exp(x)) for a number c."""
    if not total.is_Add or len(total.args) != 2:
        return None
    constant, term = total.as_coeff_Add()
    number, rest = term.as_coeff_Mul()
    factors = sp.Mul.make_args(rest)
    if not constant or not (number - constant).is_zero:
        return None
    if not all(isinstance(factor, sp.exp) for factor in factors):
        return None
    return constant, sp.Add(*(factor.args[0] for factor in factors))


def _logarithm(call: sp.log) -> sp.Expr:
    """Take the factors that can overflow or underflow out of a logarithm."""
    factors = sp.Mul.make_args(call.args[0])
    counting = any(isinstance(factor.as_base_exp()[0], _GAMMAS) for factor in factors)
    terms, rest = [], []
    for factor in factors:
        term = _log_of_positive(factor)
        if term is None and counting and factor.is_Pow and not factor.exp.is_number:
            term = _log_of_power(*factor.args)
        if term is None:
            rest.append(factor)
        else:
            terms.append(term)
    return sp.Add(*terms, sp.log(sp.Mul(*rest))) if terms else call


def _log_of_power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr | None:
    """The logarithm of rate**count beside a factorial, where 0**0 is 1."""
    if base.is_negative:
        return None
    return exponent * sp.log(sp.Piecewise((1, sp.Eq(base, 0) & sp.Eq(exponent, 0)), (base, True)))


def _log_of_positive(factor: sp.Expr) -> sp.Expr | None:
    if factor.is_Pow:
        inner = _log_of_positive(factor.base)
        return None if inner is None else factor.exp * inner
    if (found := _one_plus_exp(factor)) is not None and found[0] > 0:
        return sp.log(found[0]) + softplus(found[1])
    match factor, factor.args:
        case sp.exp(), (x,):
            return x
        case normal_cdf(), (x,):
            return log_normal_cdf(x)
        case normal_pdf(), (x,):
            return -(x**2) / 2 - sp.log(2 * sp.pi) / 2
        case mills(), (x,):
            return -(x**2) / 2 - sp.log(2 * sp.pi) / 2 - log_normal_cdf(x)
        case mills_reciprocal(), (x,):
            return x**2 / 2 + sp.log(2 * sp.pi) / 2 + log_normal_cdf(x)
        case logistic(), (x,):
            return -softplus(-x)
        case sp.gamma(), (x,):
            return sp.loggamma(x)
        case sp.factorial(), (x,):
            return sp.loggamma(x + 1)
        case sp.binomial(), (n, k):
            return sp.loggamma(n + 1) - sp.loggamma(k + 1) - sp.loggamma(n - k + 1)
        case sp.beta(), (a, b):
            return sp.loggamma(a) + sp.loggamma(b) - sp.loggamma(a + b)
    return None
