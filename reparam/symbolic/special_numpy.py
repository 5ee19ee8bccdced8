"""Every supported function in NumPy, under the name of its sympy class.

The text of this module is pasted into standalone exports, with that of `special_shared`.
So its functions use nothing else from reparam.
"""

import math  # noqa: F401 (the shared functions use it)
from typing import Any

import numpy as xp
from scipy import special

from reparam.symbolic.special_shared import _remainder_fraction, define_in

Array = Any

_NODES, _WEIGHTS = xp.polynomial.legendre.leggauss(24)

Abs, sqrt, tanh, expm1, power = xp.abs, xp.sqrt, xp.tanh, xp.expm1, xp.float_power
erfinv, beta, binomial, polygamma = special.erfinv, special.beta, special.binom, special.polygamma
normal_cdf, log_normal_cdf, normal_quantile = special.ndtr, special.log_ndtr, special.ndtri
logistic, exprel, Ei = special.expit, special.exprel, special.expi
besseli, besselj, besselk, bessely = special.iv, special.jv, special.kv, special.yv
where = xp.where
exp, log, log1p = xp.exp, xp.log, xp.log1p
sign, floor, ceiling = xp.sign, xp.floor, xp.ceil
re, im, conjugate = xp.real, xp.imag, xp.conjugate
sin, cos, tan = xp.sin, xp.cos, xp.tan
asin, acos, atan, atan2 = xp.arcsin, xp.arccos, xp.arctan, xp.arctan2
sinh, cosh = xp.sinh, xp.cosh
asinh, acosh, atanh = xp.arcsinh, xp.arccosh, xp.arctanh
erf, erfc, gamma, digamma = special.erf, special.erfc, special.gamma, special.digamma
loggamma = special.gammaln


def sinc(x: Array) -> Array:
    safe = where(x == 0, 1.0, x)
    return where(x == 0, 1.0, sin(safe) / safe)


def LambertW(x: Array, branch: int = 0) -> Array:
    value = special.lambertw(x, int(branch), tol=1e-12)
    return where(value.imag == 0, value.real, xp.nan)


def normal_pdf(x: Array) -> Array:
    return exp(-x * x / 2) / (2 * xp.pi) ** 0.5


def mills(x: Array) -> Array:
    return (2 / xp.pi) ** 0.5 / special.erfcx(-x / 2**0.5)


def mills_reciprocal(x: Array) -> Array:
    return (xp.pi / 2) ** 0.5 * special.erfcx(-x / 2**0.5)


def mills_remainder(k: int, x: Array) -> Array:
    central = xp.maximum(x, -3.0)
    value = central + mills(central)
    for j in range(1, int(k)):
        value = central + j / value
    return where(x < -3, _remainder_fraction(int(k), xp.minimum(x, -3.0)), value)


def lowergamma(a: Array, x: Array) -> Array:
    return special.gammainc(a, x) * gamma(a)


def uppergamma(a: Array, x: Array) -> Array:
    return special.gammaincc(a, x) * gamma(a)


def incomplete_beta(x: Array, a: Array, b: Array) -> Array:
    return special.betainc(a, b, x) * beta(a, b)


def expint(n: int, x: Array) -> Array:
    return special.expn(int(n), x)


# NumPy's own copies of the shared formulas, which replace the imported one.
define_in(globals())
