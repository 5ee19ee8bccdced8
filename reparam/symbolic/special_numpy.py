"""Every supported function in NumPy, under the name of its sympy class.

The text of this module is pasted into standalone exports, followed by that of `special_shared`.
So its functions use nothing else from reparam.
"""

from typing import Any

import numpy as xp
from scipy import special

from reparam.symbolic.special_shared import define_in

Array = Any

_NODES, _WEIGHTS = xp.polynomial.legendre.leggauss(24)

Abs, sqrt, tanh, expm1, power = xp.abs, xp.sqrt, xp.tanh, xp.expm1, xp.float_power
erfinv, beta, binomial, polygamma = special.erfinv, special.beta, special.binom, special.polygamma
normal_cdf, log_normal_cdf, normal_quantile = special.ndtr, special.log_ndtr, special.ndtri
logistic, exprel, Ei, besseli = special.expit, special.exprel, special.expi, special.iv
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


def sech(x: Array) -> Array:
    return 1 / cosh(x)


def csch(x: Array) -> Array:
    return 1 / sinh(x)


def _remainder_fraction(k: int, x: Array) -> Array:
    """mills_remainder by its continued fraction, for x <= -3, with the divisions cleared."""
    depth, u = k + 40, 1 / (x * x)
    # The fraction's tail is started at its fixed point.
    following, current = 2 / (1 + xp.sqrt(1 + 4 * (depth + 0.7) * u)), 1.0
    for j in range(depth, k, -1):
        following, current = current, current + j * u * following
    return -k * following / (x * current)


def _lower_orthant(h: Array, k: Array, slope: Array) -> Array:
    """The integral of normal_pdf(v)*normal_cdf(k + slope*v) over v < h, for |slope| <= 1.

    The integrand is a bell of nearly unit width. Only the tail that leads away from its mode is
    integrated, by Gauss-Legendre quadrature, so the error is small relative to the result.
    """
    stretch = 1 + slope * slope
    z = k + slope * h
    hazard = (xp.sqrt(z * z + 2.5) - z) / 2
    rate = slope * hazard - h
    length = 72 / (xp.abs(rate) + xp.sqrt(rate * rate + 72 * where(z < 0, stretch, 1.0)))
    step = where(rate > 0, -length, length)
    v = h[..., None] + step[..., None] * (_NODES + 1) / 2
    heights = normal_pdf(v) * normal_cdf(k[..., None] + slope[..., None] * v)
    tail = length * xp.sum(heights * _WEIGHTS, axis=-1) / 2
    return where(rate > 0, tail, normal_cdf(k / xp.sqrt(stretch)) - tail)


def bivariate_normal_cdf(x: Array, y: Array, rho: Array) -> Array:
    """Integrates over X - Y if rho >= 0 and over X + Y if not, whichever varies less."""
    x, y, rho = xp.broadcast_arrays(xp.clip(x, -40.0, 40.0), xp.clip(y, -40.0, 40.0), rho)
    x, y = xp.minimum(x, y), xp.maximum(x, y)
    side = where(rho < 0, -1.0, 1.0)
    major = xp.sqrt((1 + xp.abs(rho)) / 2)
    minor = xp.maximum(xp.sqrt((1 - xp.abs(rho)) / 2), 1e-100)
    corner = xp.clip((x - side * y) / (2 * minor), -60.0, 60.0)
    first = _lower_orthant(-side * corner, x / major, side * minor / major)
    second = _lower_orthant(corner, side * y / major, minor / major)
    return xp.clip(first + side * second, 0.0, 1.0)


def exprel_derivative(n: int, x: Array) -> Array:
    """The Taylor series near zero; elsewhere the recurrence from differentiating x*exprel(x)."""
    near = xp.abs(x) < 1
    small, large = where(near, x, 0.0), where(near, 1.0, x)
    series: Array = 0.0
    for j in range(18, -1, -1):
        series = series * small * (1 / (j + 1)) + 1 / (n + j + 1)
    value = xp.expm1(large) / large
    for j in range(1, int(n) + 1):
        value = (exp(large) - j * value) / large
    return where(near, series, value)


def log1prel_derivative(n: int, x: Array) -> Array:
    """A series in x/(1 + x) near zero; elsewhere the recurrence from x*log1prel(x)."""
    near = xp.abs(x) < 0.125
    small, large = where(near, x, 0.0), where(near, 1.0, x)
    ratio, series = small / (1 + small), 0.0
    for j in range(18, -1, -1):
        series = series * ratio + 1 / (n + j + 1)
    value, scale = log1p(large) / large, 1.0
    for j in range(1, int(n) + 1):
        value = (scale / (1 + large) ** j - j * value) / large
        scale *= -j
    return where(near, scale * series / (1 + small) ** (int(n) + 1), value)


def Min(first: Array, *others: Array) -> Array:
    for other in others:
        first = xp.minimum(first, other)
    return first


def Max(first: Array, *others: Array) -> Array:
    for other in others:
        first = xp.maximum(first, other)
    return first


def sinc(x: Array) -> Array:
    safe = where(x == 0, 1.0, x)
    return where(x == 0, 1.0, sin(safe) / safe)


def softplus(x: Array) -> Array:
    return xp.maximum(x, 0.0) + log1p(exp(-xp.abs(x)))


def log1prel(x: Array) -> Array:
    safe = where(x == 0, 1.0, x)
    return where(x == 0, 1.0, log1p(safe) / safe)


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


def box_cox_derivative(n: int, x: Array, p: Array) -> Array:
    logarithm = log(where(x == 0, 1.0, x))
    z = p * logarithm
    value = logarithm ** (int(n) + 1) * (exprel_derivative(n, z) if n else exprel(z))
    at_zero = where(p > 0, gamma(n + 1.0) / where(p > 0, p, 1.0) ** (int(n) + 1), xp.inf)
    return where(x == 0, (-1) ** (int(n) + 1) * at_zero, value)


def exp_slope(m: int, n: int, a: Array, b: Array) -> Array:
    """Factors out the larger exponential, so that nothing overflows before the result does."""
    gap = -xp.abs(a - b)

    def moment(own: int, other: int) -> Array:
        if other:
            return moment(own, other - 1) - moment(own + 1, other - 1)
        return exprel_derivative(own, gap) if own else exprel(gap)

    return exp(xp.maximum(a, b)) * where(a < b, moment(m, n), moment(n, m))


def expint(n: int, x: Array) -> Array:
    return special.expn(int(n), x)


define_in(globals())
