"""The functions a model may use: sympy's own, and those of statistics that sympy lacks.

The classes here are opaque to sympy, which therefore cannot rewrite them into forms that lose
their tails. Their derivatives are written in the same set of functions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import mpmath as mp
import sympy as sp
from mpmath import mpf
from sympy.core.function import ArgumentIndexError
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom

_GUARD_BITS = 30
_SPARE_BITS = 10  # besides those that a tail is known to lose
_FAR_TAIL = 0.01  # a probability below which 2p - 1 starts to lose digits
_SPARE_STEPS = 8  # of Newton's method, before each one doubles the digits
_SINC_TERMS = 8  # of the series of sinc's slope, which give full precision for |x| < 1/2
# Central differences of the eighth order, and a step that balances their error against rounding.
_STENCIL = [sp.Rational(*weight) for weight in ((4, 5), (-1, 5), (4, 105), (-1, 280))]
_SHAPE_STEP = sp.Rational(1, 256)


def _tail_bits(x: mpf) -> int:
    """The bits lost in forming exp(-x**2/2)."""
    return _SPARE_BITS + (2 * max(mp.mag(x), 0) if mp.isfinite(x) and x else 0)


class _RealFunction(sp.Function):
    """A real function of real arguments, which `precise` evaluates in mpmath."""

    nargs = 1
    precise: ClassVar[Callable[..., mpf]]
    _partials: ClassVar[Callable[..., tuple[sp.Expr | None, ...]]]  # None for an order
    _tex: ClassVar[str]
    _at_zero: ClassVar[sp.Expr | None] = None
    _positive: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()

        def implementation(*args: Any) -> Any:
            if any(isinstance(arg, mpf) for arg in args):
                return cls.precise(*map(mpf, args))
            from reparam.symbolic import special_numpy

            return getattr(special_numpy, cls.__name__)(*args)

        cls._imp_ = staticmethod(implementation)

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if sp.nan in args:
            return sp.nan
        return cls._at_zero if args[-1] is sp.S.Zero else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        partials = self._partials(*self.args)
        if not 1 <= argindex <= len(partials) or partials[argindex - 1] is None:
            raise ArgumentIndexError(self, argindex)
        return partials[argindex - 1]

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        if not all(arg.is_number for arg in self.args):
            return None
        try:
            args = [arg._to_mpmath(prec + _GUARD_BITS) for arg in self.args]
        except ValueError:
            return None
        if not all(isinstance(arg, int | mpf) for arg in args):
            return None
        with mp.workprec(prec + _GUARD_BITS):
            value = self.precise(*map(mpf, args))
        return sp.Expr._from_mpmath(value, prec)

    def _eval_is_real(self) -> bool | None:
        return all(arg.is_real for arg in self.args) or None

    def _eval_is_positive(self) -> bool | None:
        return (self._positive and self._eval_is_real()) or None

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        args = ", ".join(printer._print(arg) for arg in self.args)
        head = self._tex if exp is None else rf"{self._tex}^{{{exp}}}"
        return rf"{head}\left({args}\right)"


class normal_pdf(_RealFunction):
    """The standard normal density.

    It takes `x`, a number or a sympy expression, and returns a sympy expression.

    Example:
        >>> round(float(rp.normal_pdf(1)), 4)
        0.242
    """

    _tex, _at_zero, _positive = r"\phi", 1 / sp.sqrt(2 * sp.pi), True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if x in (sp.oo, -sp.oo) else super().eval(x)

    @staticmethod
    def precise(x: mpf) -> mpf:
        with mp.extraprec(_tail_bits(x)):
            return mp.npdf(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (-x * self,)


class normal_cdf(_RealFunction):
    """The standard normal distribution function. It stays accurate far into the lower tail.

    It takes `x`, a number or a sympy expression, and returns a sympy expression.

    Example:
        >>> round(float(rp.normal_cdf(1.96)), 3)
        0.975
    """

    _tex, _at_zero, _positive = r"\Phi", sp.S.Half, True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return sp.Integer(x is sp.oo) if x in (sp.oo, -sp.oo) else super().eval(x)

    @staticmethod
    def precise(x: mpf) -> mpf:
        with mp.extraprec(_tail_bits(x)):
            return mp.ncdf(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (normal_pdf(x),)


class log_normal_cdf(_RealFunction):
    """log(normal_cdf(x))."""

    _tex, _at_zero = r"\log\Phi", -sp.log(2)

    @staticmethod
    def precise(x: mpf) -> mpf:
        return mp.log1p(-normal_cdf.precise(-x)) if x > 0 else mp.log(normal_cdf.precise(x))

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (mills(x),)


class normal_quantile(_RealFunction):
    """The inverse of normal_cdf.

    It takes a probability `p`, as a number or a sympy expression, and returns a sympy expression.

    Example:
        >>> round(float(rp.normal_quantile(0.975)), 2)
        1.96
    """

    _tex, _at_zero = r"{\Phi^{-1}}", -sp.oo

    @classmethod
    def eval(cls, p: sp.Expr) -> sp.Expr | None:
        if isinstance(p, normal_cdf):
            return p.args[0]
        return {sp.S.Half: sp.S.Zero, sp.S.One: sp.oo}.get(p, super().eval(p))

    @staticmethod
    def precise(p: mpf) -> mpf:
        if not 0 < p < 1:
            return {0: -mp.inf, 1: mp.inf}.get(p, mp.nan)
        if p > 0.5:
            return -normal_quantile.precise(1 - p)
        if p > _FAR_TAIL:
            return mp.sqrt(2) * mp.erfinv(2 * p - 1)
        # Newton's method on the concave log_normal_cdf rises to the root from below.
        x = -mp.sqrt(-2 * mp.log(p))
        for _ in range(_SPARE_STEPS + mp.mp.prec.bit_length()):
            x -= (log_normal_cdf.precise(x) - mp.log(p)) / mills.precise(x)
        return x

    def _partials(self, p: sp.Expr) -> tuple[sp.Expr]:
        return (1 / normal_pdf(self),)


class mills(_RealFunction):
    """The inverse Mills ratio, normal_pdf(x)/normal_cdf(x).

    It stays accurate in the lower tail, where the ratio as written would be 0/0.

    It takes `x`, a number or a sympy expression, and returns a sympy expression.

    Example:
        >>> round(float(rp.mills(-50)), 2)
        50.02
    """

    _tex, _at_zero, _positive = r"\lambda", sp.sqrt(2 / sp.pi), True

    @staticmethod
    def precise(x: mpf) -> mpf:
        return mp.inf if x == -mp.inf else normal_pdf.precise(x) / normal_cdf.precise(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (-self * mills_remainder(1, x),)


class mills_reciprocal(_RealFunction):
    """normal_cdf(x)/normal_pdf(x). Written as 1/mills(x), its derivative would overflow."""

    _tex, _at_zero, _positive = r"\operatorname{R}", sp.sqrt(sp.pi / 2), True

    @staticmethod
    def precise(x: mpf) -> mpf:
        return mp.inf if x == mp.inf else 1 / mills.precise(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (self * mills_remainder(1, x),)


class mills_remainder(_RealFunction):
    """r(k, x), the k-th remainder of Laplace's continued fraction for the Mills ratio.

    r(1, x) = x + mills(x) and r(k + 1, x) = x + k/r(k, x). These sums cancel in the lower
    tail, so the derivatives of `mills` are written in the remainders themselves.
    """

    nargs = 2
    _tex, _positive = r"\operatorname{r}", True

    @staticmethod
    def precise(k: mpf, x: mpf) -> mpf:
        with mp.extraprec(int(k) * _tail_bits(x)):
            remainder = x + mills.precise(x)
            for order in range(1, int(k)):
                remainder = x + order / remainder
            return remainder

    def _partials(self, k: sp.Expr, x: sp.Expr) -> tuple[None, sp.Expr]:
        return None, self * (mills_remainder(k + 1, x) - self)


class bivariate_normal_cdf(_RealFunction):
    """P(X <= x, Y <= y) for standard normal X and Y with correlation rho.

    It takes the upper limits `x` and `y`, and `rho` between -1 and 1. Each is a number or a sympy
    expression, and the result is a sympy expression.

    Example:
        >>> rp.bivariate_normal_cdf(0, 0, 0)
        1/4
    """

    _tex = r"\Phi_{2}"

    @classmethod
    def eval(cls, x: sp.Expr, y: sp.Expr, rho: sp.Expr) -> sp.Expr | None:
        if rho is sp.S.Zero or {x, y} & {sp.oo, -sp.oo}:
            return normal_cdf(x) * normal_cdf(y)
        return super().eval(x, y, rho)

    @staticmethod
    def precise(x: mpf, y: mpf, rho: mpf) -> mpf:
        """The value at rho = -1 plus the integral of the density over rho: no term is negative.

        The variable of integration is atanh(rho), in which the integrand is log-concave.
        """
        if not abs(rho) <= 1:
            return mp.nan
        x, y = min(x, y), max(x, y)
        if rho == 1 or mp.isinf(x) or mp.isinf(y):
            return normal_cdf.precise(x)
        floor = max(normal_cdf.precise(x) - normal_cdf.precise(-y), mpf(0))
        if rho == -1:
            return floor
        a, b, end = (x + y) ** 2 / 8, (x - y) ** 2 / 8, mp.atanh(rho)

        def log_density(s: mpf) -> mpf:
            growth = mp.exp(2 * s)
            return s - a * (1 + 1 / growth) - b * (1 + growth) - mp.log1p(growth)

        peak = min(end, mp.log((a + 0.25) / (b + 0.25)) / 4)
        top = log_density(peak)
        knots = [peak]
        for direction in (-1, 1):
            s, step = peak, 1 / (1 + a * mp.exp(-2 * peak) + b * mp.exp(2 * peak))
            while (direction < 0 or s < end) and log_density(s) > top - mp.mp.prec:
                s, step = min(s + direction * step, end), 2 * step
                knots.append(s)
        area = mp.quad(
            lambda s: mp.exp(log_density(s) - top), sorted(knots), method="gauss-legendre"
        )
        return floor + area * mp.exp(top) / mp.pi

    def _partials(self, x: sp.Expr, y: sp.Expr, rho: sp.Expr) -> tuple[sp.Expr, ...]:
        spread = sp.sqrt((1 - rho) * (1 + rho))
        return (
            normal_pdf(x) * normal_cdf((y - rho * x) / spread),
            normal_pdf(y) * normal_cdf((x - rho * y) / spread),
            normal_pdf(x) * normal_pdf((y - rho * x) / spread) / spread,
        )


class logistic(_RealFunction):
    """The logistic distribution function, 1/(1 + exp(-x)).

    It takes `x`, a number or a sympy expression, and returns a sympy expression.

    Example:
        >>> rp.logistic(0)
        1/2
    """

    _tex, _at_zero, _positive = r"\Lambda", sp.S.Half, True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return sp.Integer(x is sp.oo) if x in (sp.oo, -sp.oo) else super().eval(x)

    @staticmethod
    def precise(x: mpf) -> mpf:
        return 1 / (1 + mp.exp(-x))

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (self * logistic(-x),)


class softplus(_RealFunction):
    """log(1 + exp(x))."""

    _tex, _at_zero, _positive = r"\operatorname{softplus}", sp.log(2), True

    @staticmethod
    def precise(x: mpf) -> mpf:
        return mp.log1p(mp.exp(x))

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (logistic(x),)


class expm1(_RealFunction):
    """exp(x) - 1."""

    _tex, _at_zero = r"\operatorname{expm1}", sp.S.Zero

    @staticmethod
    def precise(x: mpf) -> mpf:
        return mp.expm1(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (sp.exp(x),)


class log1p(_RealFunction):
    """log(1 + x)."""

    _tex, _at_zero = r"\operatorname{log1p}", sp.S.Zero

    @staticmethod
    def precise(x: mpf) -> mpf:
        return mp.log1p(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (1 / (1 + x),)


class exprel(_RealFunction):
    """(exp(x) - 1)/x, which is 1 at 0."""

    _tex, _at_zero, _positive = r"\operatorname{exprel}", sp.S.One, True

    @staticmethod
    def precise(x: mpf) -> mpf:
        return mp.expm1(x) / x if x else mpf(1)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (exprel_derivative(1, x),)


class exprel_derivative(_RealFunction):
    """The n-th derivative of exprel at x."""

    _tex, _positive = r"\operatorname{Dexprel}", True

    @classmethod
    def eval(cls, n: sp.Expr, x: sp.Expr) -> sp.Expr | None:
        return 1 / (n + 1) if x is sp.S.Zero else super().eval(n, x)

    @staticmethod
    def precise(n: mpf, x: mpf) -> mpf:
        return mp.hyp1f1(n + 1, n + 2, x) / (n + 1)

    def _partials(self, n: sp.Expr, x: sp.Expr) -> tuple[None, sp.Expr]:
        return None, exprel_derivative(n + 1, x)


class log1prel(_RealFunction):
    """log(1 + x)/x, which is 1 at 0."""

    _tex, _at_zero = r"\operatorname{log1prel}", sp.S.One

    @staticmethod
    def precise(x: mpf) -> mpf:
        return mp.log1p(x) / x if x else mpf(1)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (log1prel_derivative(1, x),)


class log1prel_derivative(_RealFunction):
    """The n-th derivative of log1prel at x."""

    _tex = r"\operatorname{Dlog1prel}"

    @classmethod
    def eval(cls, n: sp.Expr, x: sp.Expr) -> sp.Expr | None:
        return (-1) ** n * sp.factorial(n) / (n + 1) if x is sp.S.Zero else super().eval(n, x)

    @staticmethod
    def precise(n: mpf, x: mpf) -> mpf:
        return (-1) ** n * mp.factorial(n) * mp.hyp2f1(n + 1, n + 1, n + 2, -x) / (n + 1)

    def _partials(self, n: sp.Expr, x: sp.Expr) -> tuple[None, sp.Expr]:
        return None, log1prel_derivative(n + 1, x)


class box_cox(_RealFunction):
    """(x**p - 1)/p, which is log(x) at p = 0."""

    _tex = r"\operatorname{BoxCox}"

    @classmethod
    def eval(cls, x: sp.Expr, p: sp.Expr) -> sp.Expr | None:
        return sp.log(x) if p.is_Number and p.is_zero else super().eval(x, p)

    @staticmethod
    def precise(x: mpf, p: mpf) -> mpf:
        return mp.expm1(p * mp.log(x)) / p if p else mp.log(x)

    def _partials(self, x: sp.Expr, p: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        return x ** (p - 1), box_cox_derivative(1, x, p)


class box_cox_derivative(_RealFunction):
    """The n-th derivative of box_cox(x, p) in p."""

    nargs = 3
    _tex = r"\operatorname{DBoxCox}"

    @staticmethod
    def precise(n: mpf, x: mpf, p: mpf) -> mpf:
        if x == 0 and p > 0:
            return mp.factorial(n) / (-p) ** (n + 1)
        return mp.log(x) ** (n + 1) * exprel_derivative.precise(n, p * mp.log(x))

    def _partials(self, n: sp.Expr, x: sp.Expr, p: sp.Expr) -> tuple[None, sp.Expr, sp.Expr]:
        return None, x ** (p - 1) * sp.log(x) ** n, box_cox_derivative(n + 1, x, p)


class exp_slope(_RealFunction):
    """(exp(a) - exp(b))/(a - b), differentiated m times in a and n times in b."""

    _tex, _positive = r"\operatorname{expslope}", True

    @classmethod
    def eval(cls, m: sp.Expr, n: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        if a == b:
            return sp.exp(a) * sp.factorial(m) * sp.factorial(n) / sp.factorial(m + n + 1)
        return super().eval(m, n, a, b)

    @staticmethod
    def precise(m: mpf, n: mpf, a: mpf, b: mpf) -> mpf:
        return mp.exp(b) * mp.beta(m + 1, n + 1) * mp.hyp1f1(m + 1, m + n + 2, a - b)

    def _partials(
        self, m: sp.Expr, n: sp.Expr, a: sp.Expr, b: sp.Expr
    ) -> tuple[None, None, sp.Expr, sp.Expr]:
        return None, None, exp_slope(m + 1, n, a, b), exp_slope(m, n + 1, a, b)


class incomplete_beta(_RealFunction):
    """The integral of t**(a - 1)*(1 - t)**(b - 1) from 0 to x."""

    _tex = r"\operatorname{B}"

    @classmethod
    def eval(cls, x: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        return {sp.S.Zero: sp.S.Zero, sp.S.One: sp.beta(a, b)}.get(x, super().eval(x, a, b))

    @staticmethod
    def precise(x: mpf, a: mpf, b: mpf) -> mpf:
        return mp.betainc(a, b, 0, x)

    def _partials(self, x: sp.Expr, a: sp.Expr, b: sp.Expr) -> tuple[sp.Expr, ...]:
        return x ** (a - 1) * (1 - x) ** (b - 1), _in_shape(self, 1), _in_shape(self, 2)


def _in_shape(call: sp.Expr, index: int) -> sp.Expr:
    """The derivative in a shape or an order, which has no closed form, to about 12 digits."""
    shape = call.args[index]
    step = _SHAPE_STEP if isinstance(call, _BESSEL) else _SHAPE_STEP * shape / (1 + shape)

    def at(steps: int) -> sp.Expr:
        return call.func(*call.args[:index], shape + steps * step, *call.args[index + 1 :])

    return sp.Add(*(w * (at(k) - at(-k)) for k, w in enumerate(_STENCIL, 1))) / step


_BESSEL = (sp.besseli, sp.besselj, sp.besselk, sp.bessely)
_OWN = _RealFunction.__subclasses__()
_SYMPY = [
    *(sp.exp, sp.log, sp.Abs, sp.sign, sp.Min, sp.Max, sp.floor, sp.ceiling),
    *(sp.Heaviside, sp.DiracDelta, sp.re, sp.im, sp.conjugate),
    *(sp.sin, sp.cos, sp.tan, sp.cot, sp.sec, sp.csc, sp.sinc),
    *(sp.asin, sp.acos, sp.atan, sp.acot, sp.asec, sp.acsc, sp.atan2),
    *(sp.sinh, sp.cosh, sp.tanh, sp.coth, sp.sech, sp.csch),
    *(sp.asinh, sp.acosh, sp.atanh, sp.acoth, sp.asech, sp.acsch),
    *(sp.erf, sp.erfc, sp.erfinv, sp.erfcinv, sp.LambertW),
    *(sp.gamma, sp.loggamma, sp.digamma, sp.trigamma, sp.polygamma),
    *(sp.beta, sp.factorial, sp.binomial, sp.lowergamma, sp.uppergamma),
    *(sp.Ei, sp.expint, *_BESSEL),
]
_CLASSES = frozenset(_OWN + _SYMPY)

FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {
    **{function.__name__: function for function in _OWN + _SYMPY},
    "ln": sp.log,
    "log10": lambda x: sp.log(x, 10),
    "log2": lambda x: sp.log(x, 2),
    "sqrt": lambda x: sp.sqrt(x),
    "cbrt": lambda x: sp.cbrt(x),
    "abs": sp.Abs,
    "min": sp.Min,
    "max": sp.Max,
    "betainc": lambda a, b, low, high: incomplete_beta(high, a, b) - incomplete_beta(low, a, b),
    "betainc_regularized": lambda a, b, *ends: FUNCTIONS["betainc"](a, b, *ends) / sp.beta(a, b),
}

_STRUCTURE = (
    *(sp.Add, sp.Mul, sp.Pow, sp.Symbol, sp.Number, sp.NumberSymbol),
    *(sp.Piecewise, ExprCondPair, Relational, BooleanAtom, sp.And, sp.Or, sp.Not, sp.ITE),
)
# The range of the whole numbers that lead the arguments of a family of functions.
_ORDERS = {
    sp.polygamma: [range(21)],
    sp.expint: [range(1, 21)],
    mills_remainder: [range(1, 7)],
    exprel_derivative: [range(7)],
    log1prel_derivative: [range(7)],
    box_cox_derivative: [range(7)],
    exp_slope: [range(7), range(7)],
}


def unsupported(expr: sp.Basic) -> str | None:
    """The name of the first node of `expr` that cannot be compiled, or None."""
    seen: set[sp.Basic] = set()
    stack = [expr]
    while stack:
        node = stack.pop()
        if node in seen:
            continue
        seen.add(node)
        if (fault := _fault(node)) is not None:
            return fault
        stack.extend(reversed(node.args))
    return None


def _fault(node: sp.Basic) -> str | None:
    name = type(node).__name__
    if isinstance(node, _STRUCTURE):
        return "nan" if node is sp.nan else None
    if type(node) not in _CLASSES:
        return {sp.I: "the imaginary unit", sp.zoo: "complex infinity"}.get(node, name)
    first = node.args[0]
    for order, allowed in zip(node.args, _ORDERS.get(type(node), ()), strict=False):
        if not (order.is_Integer and int(order) in allowed):
            return (
                f"{name} of an order other than a whole number from {allowed[0]} to {allowed[-1]}"
            )
    if isinstance(node, sp.lowergamma | sp.uppergamma) and first.is_nonpositive:
        return f"{name} of a shape that is not positive"
    if isinstance(node, sp.LambertW) and node.args[1:] not in ((), (0,), (-1,)):
        return "LambertW on a complex branch"
    return None


def partial_derivative(call: sp.Expr, index: int) -> sp.Expr:
    """The derivative of a supported call in `call.args[index]`, itself a supported expression.

    This is `fdiff`, except where sympy leaves that unevaluated or makes it 0/0 at zero.
    """
    x = call.args[0]
    if isinstance(call, sp.sign | sp.floor | sp.ceiling | sp.Heaviside | sp.DiracDelta | sp.im):
        return sp.S.Zero
    if isinstance(call, sp.re | sp.conjugate):
        return sp.S.One
    if isinstance(call, (sp.lowergamma, sp.uppergamma, *_BESSEL)) and index == 0:
        return _in_shape(call, 0)
    if isinstance(call, sp.tanh):
        return 4 * logistic(2 * x) * logistic(-2 * x)
    if isinstance(call, sp.LambertW):
        return sp.exp(-call) / (1 + call)
    if isinstance(call, sp.sinc):
        near = x**2 < sp.Rational(1, 4)
        series = [
            (-1) ** j * 2 * j * x ** (2 * j - 1) / sp.factorial(2 * j + 1)
            for j in range(1, _SINC_TERMS + 1)
        ]
        far = (sp.cos(x) - call) / sp.Piecewise((1, near), (x, True))
        return sp.Piecewise((sp.Add(*series), near), (far, True))
    return call.fdiff(index + 1)
