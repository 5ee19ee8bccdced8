"""The limit of an expression as a term of the data falls to zero, by short asymptotic series.

With t for that term and L = -log(t), a series maps (p, q) to the coefficient of t**p * L**q.
A coefficient of NaN stands for a remainder of at most that order. The powers p may hold
parameters, so a limit can depend on signs that the bounds leave open. Each is tried both ways.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from reparam.symbolic import functions as fn
from reparam.symbolic import graph, verbatim
from reparam.symbolic.extremes import Extremes
from reparam.symbolic.facts import fold

Order = tuple[sp.Expr, sp.Expr]
Series = dict[Order, sp.Expr]

_ZERO, _ONE = sp.S.Zero, sp.S.One
_CONSTANT, _LOG = (_ZERO, _ZERO), (_ZERO, _ONE)
_LOG_LOG = (_ZERO, sp.S.Half)  # a bound on log(L)
_NEGLIGIBLE = (sp.Integer(1000), _ZERO)  # a bound on what falls faster than every power
_MAX_DEGREE = 2  # of a Taylor polynomial: enough for (exp(x) - 1 - x)/x**2
_MAX_PAIRS = 400  # of terms in one product. These two only bound the work.
_MAX_TRIALS = 64  # of assumed signs, for one limit

_SMOOTH = {sp.sin, sp.cos, sp.atan, sp.sinh, sp.cosh, sp.asinh, sp.erf, fn.exprel}
_SMOOTH |= {fn.normal_cdf, fn.log_normal_cdf, fn.mills}
_SMOOTH_AT_ZERO = (sp.tan, sp.asin, sp.atanh, sp.LambertW)
_IN_EXP_AND_LOG: dict[Any, Callable[..., sp.Expr]] = {
    fn.logistic: lambda u: 1 / (1 + sp.exp(-u)),
    fn.normal_pdf: lambda u: sp.exp(-(u**2) / 2) / sp.sqrt(2 * sp.pi),
    fn.expm1: lambda u: sp.exp(u) - 1,
    fn.log1p: lambda u: sp.log(1 + u),
    fn.box_cox: lambda u, p: (u**p - 1) / p,
    sp.tanh: lambda u: 1 - 2 / (1 + sp.exp(2 * u)),
}


@dataclass(frozen=True, eq=False)
class Approach:
    """A term of the data falls to 0 as `columns` move. `known` has the series that this gives."""

    columns: frozenset[sp.Symbol]
    known: dict[sp.Basic, Series]

    @classmethod
    def of(cls, zero: sp.Expr, facts: Extremes, side: int = 1) -> Approach:
        """The approach of the term `zero` from above, or with `side` -1 from below."""
        small = (_ONE, _ZERO)
        known: dict[sp.Basic, Series] = {zero: {small: sp.Integer(side)}}
        for column in sorted(facts.columns(zero), key=sp.default_sort_key):
            rest, term = zero.as_independent(column, as_Add=True)
            if column not in facts.symbols(slope := term / column):
                known[column] = _sum({small: side / slope}, {_CONSTANT: -rest / slope})
                return cls(frozenset([column]), known)
        return cls(facts.columns(zero), known)


class _NoLimit(Exception):
    """There is none, or no rule finds it."""


class _TooCoarse(_NoLimit):
    """The known terms have cancelled, and a remainder leads."""


class _OpenSign(Exception):
    """The result depends on the sign of args[0], which can be any of args[1]."""


def limits_at(
    expr: sp.Expr, zero: sp.Expr, facts: Extremes, mended: Mapping[sp.Basic, sp.Expr]
) -> list[verbatim.Case]:
    """The limits of `expr`, finite or not, where `zero` falls to 0 and an argument diverges.

    The parts of `expr` that stay put are written as in `mended`.
    """
    above, below = (Approach.of(zero, facts, side) for side in (1, -1))
    cases = []
    trials: list[tuple[dict[sp.Expr, int], int]] = [({}, 0)]
    for _ in range(_MAX_TRIALS):
        if not trials:
            break
        signs, degree = trials.pop()
        expansion = _Expansion(facts, mended, above, signs, degree)
        try:
            if not any(expansion.diverges(expansion.series(arg)) for arg in expr.args):
                continue
            value = expansion.limit(expr)
        except _OpenSign as question:
            unknown, answers = question.args
            trials += [({**signs, unknown: answer}, degree) for answer in answers]
        except _TooCoarse:
            if degree < _MAX_DEGREE:
                trials.append((signs, degree + 1))
        except _NoLimit:
            pass
        else:
            if not _Expansion(facts, mended, below, signs, degree).jumps_from(value, expr):
                cases.append((value, [verbatim.Equality(zero, 0), *expansion.tests(expr, value)]))
    return cases


def _sum(*parts: Series) -> Series:
    total: Series = {}
    for part in parts:
        for order, coefficient in part.items():
            total[order] = total.get(order, _ZERO) + coefficient
    return {order: coefficient for order, coefficient in total.items() if coefficient != 0}


def _product(left: Series, right: Series) -> Series:
    if len(left) * len(right) > _MAX_PAIRS:
        raise _NoLimit
    return _sum(
        *({(p + r, q + s): a * b for (r, s), b in right.items()} for (p, q), a in left.items())
    )


def _remainder(series: Series) -> Series:
    return dict.fromkeys(series, sp.nan)


class _Expansion:
    """Series along one approach, under assumed `signs`, with Taylor polynomials of `degree`."""

    def __init__(
        self,
        facts: Extremes,
        mended: Mapping[sp.Basic, sp.Expr],
        approach: Approach,
        signs: dict[sp.Expr, int],
        degree: int,
    ) -> None:
        self.facts, self.mended, self.approach = facts, mended, approach
        self.signs, self.degree = signs, degree
        self._series = dict(approach.known)
        self._divisors: dict[sp.Expr, None] = {}

    def limit(self, expr: sp.Expr) -> sp.Expr:
        large, constant, _ = self._split(self.series(expr))
        if large:
            return self._sign(self._leading(large)[1]) * sp.oo
        return constant

    def jumps_from(self, value: sp.Expr, expr: sp.Expr) -> bool:
        """Whether `expr` has a finite limit other than `value`, as x/Abs(x) has from below."""
        try:
            own = self.limit(expr)
        except (_NoLimit, _OpenSign):
            return False
        return own not in (sp.oo, -sp.oo) and self.facts.fingerprint(own - value) != 0

    def tests(self, expr: sp.Expr, value: sp.Expr) -> Iterator[sp.Basic]:
        """What must hold on a row for `expr` to tend to `value` there."""
        for unknown, sign in self.signs.items():
            if sign > 0:
                yield verbatim.StrictGreaterThan(unknown, 0)
            elif sign < 0:
                yield verbatim.StrictGreaterThan(0, unknown)
            else:
                yield verbatim.Equality(unknown, 0)
        yield from (verbatim.Unequality(divisor, 0) for divisor in self._divisors)
        # Another column may be at a limit of its own, and a race between two has no winner.
        # Only a zero beside logarithms wins regardless, as in y*log(y/mu).
        wins = value == 0 and self.facts.is_logarithmic(expr)
        moving = [node for node in graph.nodes([expr]) if self._moves(node)]
        for part in dict.fromkeys(arg for node in moving for arg in node.args):
            if part.is_Atom or self._moves(part):
                continue
            fixed = self.mended[part]
            if wins or not self.facts.can_be_infinite(part):
                yield verbatim.Equality(fixed, fixed)
            else:
                yield verbatim.StrictGreaterThan(fixed, -sp.oo)
                yield verbatim.StrictGreaterThan(sp.oo, fixed)

    def diverges(self, series: Series) -> bool:
        return any(self._trend(order) > 0 for order in self._present(series))

    def series(self, expr: sp.Expr) -> Series:
        return fold(expr, self._series, self._visit, self._moves)

    def _moves(self, node: sp.Basic) -> bool:
        return not self.approach.columns.isdisjoint(self.facts.symbols(node))

    def _visit(self, node: Any) -> Series:
        if not isinstance(node, sp.Expr):
            raise _NoLimit
        if not self._moves(node):
            return _sum({_CONSTANT: self.mended.get(node, node)})
        args = [self._series[arg] for arg in node.args]
        if node.is_Add:
            return _sum(*args)
        if node.is_Mul:
            total = args[0]
            for factor in args[1:]:
                total = _product(total, factor)
            return total
        if node.is_Pow and self._moves(node.exp):
            return self._exp(_product(args[1], self._log(args[0])))
        if node.is_Pow:
            return self._power(args[0], args[1].get(_CONSTANT, _ZERO))
        if node.func in _IN_EXP_AND_LOG:
            return self.series(_IN_EXP_AND_LOG[node.func](*node.args))
        if len(args) != 1:
            raise _NoLimit
        return self._call(node.func, args[0])

    def _call(self, function: Any, series: Series) -> Series:
        if function is sp.exp:
            return self._exp(series)
        if function is sp.log:
            return self._log(series)
        if function is sp.Abs:
            return _product(series, {_CONSTANT: sp.Integer(self._sign(self._leading(series)[1]))})
        large, constant, small = self._split(series)
        if function is fn.softplus:
            rising = bool(large) and self._sign(self._leading(large)[1]) > 0
            falling = _product(series, {_CONSTANT: -_ONE}) if rising else series
            excess = self._log(_sum({_CONSTANT: _ONE}, self._exp(falling)))
            return _sum(series, excess) if rising else excess
        if not large and (function in _SMOOTH or (constant == 0 and function in _SMOOTH_AT_ZERO)):
            return self._taylor(function, constant, small)
        if not large or function not in (fn.normal_cdf, fn.log_normal_cdf):
            raise _NoLimit
        order, coefficient = self._leading(large)
        square = {(2 * order[0], 2 * order[1]): -(coefficient**2) / 2}
        rising = self._sign(coefficient) > 0
        if function is fn.log_normal_cdf and not rising:
            return _remainder(square)
        level = _ONE if function is fn.normal_cdf and rising else _ZERO
        return _sum({_CONSTANT: level}, _remainder(self._exp(square)))

    def _power(self, series: Series, exponent: sp.Expr) -> Series:
        if exponent in (2, 3):
            return _product(series, self._power(series, exponent - 1) if exponent > 2 else series)
        (p, q), coefficient, rest = self._factored(series)
        if not exponent.is_Integer and self._sign(coefficient) < 0:
            raise _NoLimit
        leading = {(p * exponent, q * exponent): coefficient**exponent}
        return _product(leading, self._taylor(lambda u: u**exponent, _ONE, rest))

    def _log(self, series: Series) -> Series:
        (p, q), coefficient, rest = self._factored(series, positive=True)
        leading = {_LOG: -p, _CONSTANT: sp.log(coefficient), _LOG_LOG: sp.nan if q else _ZERO}
        return _sum(leading, self._taylor(sp.log, _ONE, rest))

    def _exp(self, series: Series) -> Series:
        large, constant, small = self._split(series)
        if large.keys() <= {_LOG} and sp.nan not in large.values():
            leading = {(-large.get(_LOG, _ZERO), _ZERO): sp.exp(constant)}
            return _product(leading, self._taylor(sp.exp, _ZERO, small))
        (p, q), coefficient = self._leading(large)
        if self._sign(coefficient) > 0 or self._trend((p, q - 1)) <= 0:
            raise _NoLimit
        return {_NEGLIGIBLE: sp.nan}

    def _taylor(self, function: Callable[..., Any], centre: sp.Expr, small: Series) -> Series:
        u = sp.Dummy(real=True)
        derivative, power, terms = function(u), {_CONSTANT: _ONE}, []
        for n in range(self.degree + 1):
            derivative = derivative.diff(u) if n else derivative
            value = derivative.xreplace({u: centre}) / math.factorial(n)
            terms.append(_product(power, {_CONSTANT: value}))
            power = _product(power, small)
        return _sum(*terms, _remainder(power))

    def _factored(self, series: Series, positive: bool = False) -> tuple[Order, sp.Expr, Series]:
        """(order, c, rest) such that the series is c times that order times 1 + rest."""
        series = self._present(series)
        (p, q), coefficient = self._leading(series)
        if positive and self._sign(coefficient) < 0:
            raise _NoLimit
        if not positive and 0 in self.facts.range(coefficient):
            self._divisors[coefficient] = None
        rest = {(r - p, s - q): c / coefficient for (r, s), c in series.items() if (r, s) != (p, q)}
        return (p, q), coefficient, rest

    def _split(self, series: Series) -> tuple[Series, sp.Expr, Series]:
        """The terms that diverge, the constant, and the terms that vanish."""
        series = self._present(series)
        large = {order: c for order, c in series.items() if self._trend(order) > 0}
        small = {order: c for order, c in series.items() if self._trend(order) < 0}
        constant = sp.Add(*(c for order, c in series.items() if self._trend(order) == 0))
        if constant is sp.nan and not large:
            raise _TooCoarse
        return large, constant, small

    def _leading(self, series: Series) -> tuple[Order, sp.Expr]:
        """The largest term. Terms are compared with each other only if they tend the same way."""
        if not series:
            raise _NoLimit
        top = max(map(self._trend, series))
        best, *others = (order for order in series if self._trend(order) == top)
        for order in others:
            trend = self._trend((order[0] - best[0], order[1] - best[1]))
            if trend == 0:
                raise _NoLimit
            best = order if trend > 0 else best
        if series[best] is sp.nan:
            raise _TooCoarse
        return best, series[best]

    def _present(self, series: Series) -> Series:
        """Without the terms that cancel, or that are a logarithm times data that are zero."""
        kept = {}
        for (p, q), coefficient in series.items():
            if coefficient is not sp.nan and self.facts.fingerprint(coefficient) == 0:
                continue
            if p == 0 and q != 0:
                factors = sp.Mul.make_args(sp.factor_terms(coefficient))
                weights = [f for f in factors if self.facts.is_data(f)]
                if any(self._assumed_sign(weight, (1, -1, 0)) == 0 for weight in weights):
                    continue
            kept[p, q] = coefficient
        return kept

    def _trend(self, order: Order) -> int:
        """1 if t**p * L**q grows, -1 if it vanishes, and 0 if it is constant."""
        p, q = (_ZERO if self.facts.fingerprint(power) == 0 else power for power in order)
        if p != 0:
            return -self._sign(p)
        return self._sign(q) if q != 0 else 0

    def _sign(self, expr: sp.Expr) -> int:
        """1 or -1. A row on which `expr` is zero gets no limit."""
        sign = math.prod(self._assumed_sign(factor, (1, -1)) for factor in sp.Mul.make_args(expr))
        if sign == 0:
            raise _NoLimit
        return sign

    def _assumed_sign(self, expr: sp.Expr, answers: tuple[int, ...]) -> int:
        values = self.facts.range(expr.evalf() if expr.is_number else expr)
        if values.a > 0 or values.b < 0:
            return 1 if values.a > 0 else -1
        if expr.could_extract_minus_sign():
            return -self._assumed_sign(-expr, answers)
        if expr not in self.signs:
            never_negative = values.a == 0 or (expr.is_Pow and not expr.exp.is_Integer)
            raise _OpenSign(expr, [a for a in answers if a >= 0 or not never_negative])
        return self.signs[expr]
