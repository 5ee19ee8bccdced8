"""The functions a model may use: sympy's own, and those of statistics that sympy lacks.

The classes here are opaque to sympy, which therefore cannot rewrite them into forms that lose
their tails. Their derivatives are written in the same set of functions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import mpmath
import sympy as sp
from sympy.core.function import ArgumentIndexError
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom

from reparam.symbolic import precise

_GUARD_BITS = 30


class _RealFunction(sp.Function):
    """A real function of real arguments, evaluated by its namesake in `precise`."""

    _tex: ClassVar[str]
    _at_zero: ClassVar[sp.Expr | None] = None
    _positive: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        name = cls.__name__

        def implementation(*args: Any) -> Any:
            if any(isinstance(arg, mpmath.mpf) for arg in args):
                return getattr(precise, name)(*map(mpmath.mpf, args))
            from reparam.compile import special_numpy

            return getattr(special_numpy, name)(*args)

        cls._imp_ = staticmethod(implementation)

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if sp.nan in args:
            return sp.nan
        return cls._at_zero if args[-1] is sp.S.Zero else None

    def _partials(self, *args: Any) -> tuple[sp.Expr | None, ...]:
        """The derivative in each argument; None for an integer order."""
        raise NotImplementedError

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
        if not all(isinstance(arg, int | mpmath.mpf) for arg in args):
            return None
        with mpmath.workprec(prec + _GUARD_BITS):
            value = getattr(precise, type(self).__name__)(*map(mpmath.mpf, args))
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
    """The standard normal density."""

    _tex, _at_zero, _positive = r"\phi", 1 / sp.sqrt(2 * sp.pi), True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if x in (sp.oo, -sp.oo) else super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (-x * self,)


class normal_cdf(_RealFunction):
    """The standard normal distribution function."""

    _tex, _at_zero, _positive = r"\Phi", sp.S.Half, True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return sp.Integer(x is sp.oo) if x in (sp.oo, -sp.oo) else super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (normal_pdf(x),)


class log_normal_cdf(_RealFunction):
    """log(normal_cdf(x))."""

    _tex, _at_zero = r"\log\Phi", -sp.log(2)

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (mills(x),)


class normal_quantile(_RealFunction):
    """The inverse of normal_cdf."""

    _tex, _at_zero = r"{\Phi^{-1}}", -sp.oo

    @classmethod
    def eval(cls, p: sp.Expr) -> sp.Expr | None:
        if isinstance(p, normal_cdf):
            return p.args[0]
        return {sp.S.Half: sp.S.Zero, sp.S.One: sp.oo}.get(p, super().eval(p))

    def _partials(self, p: sp.Expr) -> tuple[sp.Expr]:
        return (1 / normal_pdf(self),)


class mills(_RealFunction):
    """The inverse Mills ratio, normal_pdf(x)/normal_cdf(x)."""

    _tex, _at_zero, _positive = r"\lambda", sp.sqrt(2 / sp.pi), True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (-self * mills_remainder(1, x),)


class mills_remainder(_RealFunction):
    """r(k, x), the k-th remainder of Laplace's continued fraction for the Mills ratio.

    r(1, x) = x + mills(x) and r(k + 1, x) = x + k/r(k, x). These sums cancel in the lower
    tail, so the derivatives of `mills` are written in the remainders themselves.
    """

    _tex, _positive = r"\operatorname{r}", True

    @classmethod
    def eval(cls, k: sp.Expr, x: sp.Expr) -> sp.Expr | None:
        return super().eval(k, x)

    def _partials(self, k: sp.Expr, x: sp.Expr) -> tuple[None, sp.Expr]:
        return None, self * (mills_remainder(k + 1, x) - self)


class bivariate_normal_cdf(_RealFunction):
    """P(X <= x, Y <= y) for standard normal X and Y with correlation rho."""

    _tex = r"\Phi_{2}"

    @classmethod
    def eval(cls, x: sp.Expr, y: sp.Expr, rho: sp.Expr) -> sp.Expr | None:
        if rho is sp.S.Zero or {x, y} & {sp.oo, -sp.oo}:
            return normal_cdf(x) * normal_cdf(y)
        return super().eval(x, y, rho)

    def _partials(self, x: sp.Expr, y: sp.Expr, rho: sp.Expr) -> tuple[sp.Expr, ...]:
        spread = sp.sqrt((1 - rho) * (1 + rho))
        return (
            normal_pdf(x) * normal_cdf((y - rho * x) / spread),
            normal_pdf(y) * normal_cdf((x - rho * y) / spread),
            normal_pdf(x) * normal_pdf((y - rho * x) / spread) / spread,
        )


class logistic(_RealFunction):
    """1/(1 + exp(-x))."""

    _tex, _at_zero, _positive = r"\Lambda", sp.S.Half, True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return sp.Integer(x is sp.oo) if x in (sp.oo, -sp.oo) else super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (self * logistic(-x),)


class softplus(_RealFunction):
    """log(1 + exp(x))."""

    _tex, _at_zero, _positive = r"\operatorname{softplus}", sp.log(2), True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (logistic(x),)


class expm1(_RealFunction):
    """exp(x) - 1."""

    _tex, _at_zero = r"\operatorname{expm1}", sp.S.Zero

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (sp.exp(x),)


class log1p(_RealFunction):
    """log(1 + x)."""

    _tex, _at_zero = r"\operatorname{log1p}", sp.S.Zero

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (1 / (1 + x),)


class exprel(_RealFunction):
    """(exp(x) - 1)/x, which is 1 at 0."""

    _tex, _at_zero, _positive = r"\operatorname{exprel}", sp.S.One, True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (exprel_derivative(1, x),)


class exprel_derivative(_RealFunction):
    """The n-th derivative of exprel at x."""

    _tex, _positive = r"\operatorname{Dexprel}", True

    @classmethod
    def eval(cls, n: sp.Expr, x: sp.Expr) -> sp.Expr | None:
        return 1 / (n + 1) if x is sp.S.Zero else super().eval(n, x)

    def _partials(self, n: sp.Expr, x: sp.Expr) -> tuple[None, sp.Expr]:
        return None, exprel_derivative(n + 1, x)


class log1prel(_RealFunction):
    """log(1 + x)/x, which is 1 at 0."""

    _tex, _at_zero = r"\operatorname{log1prel}", sp.S.One

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return super().eval(x)

    def _partials(self, x: sp.Expr) -> tuple[sp.Expr]:
        return (log1prel_derivative(1, x),)


class log1prel_derivative(_RealFunction):
    """The n-th derivative of log1prel at x."""

    _tex = r"\operatorname{Dlog1prel}"

    @classmethod
    def eval(cls, n: sp.Expr, x: sp.Expr) -> sp.Expr | None:
        return (-1) ** n * sp.factorial(n) / (n + 1) if x is sp.S.Zero else super().eval(n, x)

    def _partials(self, n: sp.Expr, x: sp.Expr) -> tuple[None, sp.Expr]:
        return None, log1prel_derivative(n + 1, x)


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
}

_STRUCTURE = (
    *(sp.Add, sp.Mul, sp.Pow, sp.Symbol, sp.Number, sp.NumberSymbol),
    *(sp.Piecewise, ExprCondPair, Relational, BooleanAtom, sp.And, sp.Or, sp.Not, sp.ITE),
)
_INTEGER_ORDER = (sp.polygamma, mills_remainder, exprel_derivative, log1prel_derivative)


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
    if isinstance(node, _INTEGER_ORDER) and not (first.is_Integer and first >= 0):
        return f"{name} of an order that is not a fixed whole number"
    if isinstance(node, sp.lowergamma | sp.uppergamma) and not first.is_number:
        return f"{name} of a shape that is not a fixed number"
    if isinstance(node, sp.LambertW) and node.args[1:] not in ((), (0,), (-1,)):
        return "LambertW on a complex branch"
    return None
