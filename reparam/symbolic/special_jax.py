"""Every supported function in jax, under the name of its sympy class.

Where automatic differentiation would lose a tail or be slow to compile, the derivative is given
in closed form. The text of this module is pasted into standalone exports, with that of
`special_shared`. So its functions use nothing else from reparam.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as xp
import numpy
from jax.scipy import special

from reparam.symbolic.special_shared import (
    _remainder_fraction,
    bivariate_normal_cdf,
    box_cox_derivative,
    csch,
    define_in,
    exp_slope,
    exprel_derivative,
    log1prel,
    log1prel_derivative,
    sech,
    softplus,
)

Array = Any

_NODES, _WEIGHTS = numpy.polynomial.legendre.leggauss(24)
_STEEP = 1e100


def _differentiable(*partials: Any, fixed: int = 0) -> Any:
    """Give a function its derivatives, each as `partial(value, *arguments)`.

    The first `fixed` arguments are Python numbers, and have no partial.
    """

    def decorate(function: Any) -> Any:
        static = tuple(range(fixed))
        custom = jax.custom_jvp(function, nondiff_argnums=static)

        def rule(*args: Any) -> tuple[Array, Array]:
            *constants, primals, tangents = args
            value = custom(*constants, *primals)
            terms = [
                partial(value, *constants, *primals) * tangent
                for partial, tangent in zip(partials, tangents, strict=True)
                if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
            ]
            if not terms:
                return value, xp.zeros_like(value)
            return value, xp.broadcast_to(functools.reduce(xp.add, terms), value.shape)

        custom.defjvp(rule, symbolic_zeros=True)

        @functools.wraps(function)
        def call(*args: Any) -> Array:
            return custom(*args[:fixed], *(xp.asarray(arg, float) for arg in args[fixed:]))

        return call

    return decorate


# A long formula is traced once for each order and shape, however often it is used.
_traced_once = functools.partial(jax.jit, static_argnums=0)

where = xp.where
exp, log, log1p = xp.exp, xp.log, xp.log1p
sign, floor, ceiling = xp.sign, xp.floor, xp.ceil
re, im, conjugate = xp.real, xp.imag, xp.conjugate
sin, cos, tan = xp.sin, xp.cos, xp.tan
asin, acos, atan, atan2 = xp.arcsin, xp.arccos, xp.arctan, xp.arctan2
sinh, cosh = xp.sinh, xp.cosh
asinh, acosh = xp.arcsinh, xp.arccosh
erf, erfc, erfinv = special.erf, special.erfc, special.erfinv


def _spread(rho: Array) -> Array:
    return xp.sqrt((1 - rho) * (1 + rho))


Abs = _differentiable(lambda _, x: sign(x))(lambda x: xp.abs(x))
expm1 = _differentiable(lambda _, x: exp(x))(lambda x: xp.expm1(x))
tanh: Any = _differentiable(lambda _, x: 4 * _logistic_slope(2 * x))(lambda x: xp.tanh(x))
atanh = _differentiable(lambda _, x: _atanh_slope(x))(lambda x: xp.arctanh(x))
gamma = _differentiable(lambda value, x: value * digamma(x))(lambda x: special.gamma(x))
loggamma = _differentiable(lambda _, x: digamma(x))(lambda x: special.gammaln(x))
digamma: Any = _differentiable(lambda _, x: polygamma(1, x))(lambda x: special.digamma(x))


@_differentiable(lambda value, x: 2 * x * value * value)
def _atanh_slope(x: Array) -> Array:
    return 1 / ((1 - x) * (1 + x))


def _raised(base: Array, exponent: Array) -> Array:
    """base**exponent. XLA's own takes five times as long, and shares no logarithm with others."""
    size = exp(where((exponent == 0) | (base == 1), 0.0, exponent * log(xp.abs(base))))
    is_even, is_whole = floor(exponent / 2) == exponent / 2, floor(exponent) == exponent
    return where((base < 0) & ~is_even, where(is_whole, -size, xp.nan), size)


@_differentiable(
    lambda _, k, base, exponent: (
        exponent * _power_log(k, base, exponent - 1)
        + (k * _power_log(k - 1, base, exponent - 1) if k else 0.0)
    ),
    lambda _, k, base, exponent: _power_log(k + 1, base, exponent),
    fixed=1,
)
def _power_log(k: int, base: Array, exponent: Array) -> Array:
    """base**exponent * log(base)**k, a family closed under differentiation.

    An infinite value at base 0 is replaced by a huge one: the chain rule multiplies it by zero
    when the base vanishes with the data, as in (dose/p)**hill, and the product must be zero.
    """
    value = _raised(base, exponent) * (log(base) ** k if k else 1.0)
    at_zero = where(exponent > 0, 0.0, (-1) ** k * _STEEP)
    return where((base == 0) & ((exponent != 0) | (k > 0)), at_zero, value)


@_differentiable(
    lambda _, base, exponent: exponent * _power_log(0, base, exponent - 1),
    lambda _, base, exponent: _power_log(1, base, exponent),
)
def power(base: Array, exponent: Array) -> Array:
    return _raised(base, exponent)


@_differentiable(lambda value, x: where(x == 0, _STEEP, 0.5 / where(x == 0, 1.0, value)))
def sqrt(x: Array) -> Array:
    return xp.sqrt(x)


def sinc(x: Array) -> Array:
    near = xp.abs(x) < 0.5
    small, large = where(near, x, 0.0), where(near, 1.0, x)
    series: Array = 0.0
    for j in range(8, -1, -1):
        series = series * small * small + (-1) ** j / math.factorial(2 * j + 1)
    return where(near, series, sin(large) / large)


@_differentiable(lambda value, x: -value * tanh(x / 2))
def _logistic_slope(x: Array) -> Array:
    small = exp(-xp.abs(x))
    return small / (1 + small) ** 2


@_differentiable(lambda _, x: _logistic_slope(x))
def logistic(x: Array) -> Array:
    return 1 / (1 + exp(-x))


@_differentiable(lambda _, x: exprel_derivative(1, x))
def exprel(x: Array) -> Array:
    return where(x == 0, 1.0, xp.expm1(x) / where(x == 0, 1.0, x))


@_differentiable(lambda _, n, x: polygamma(n + 1, x), fixed=1)
@_traced_once
def polygamma(n: int, x: Array) -> Array:
    """By reflection below zero, where jax's own keeps only seven digits."""
    if not n:
        return special.digamma(x)
    part = x - floor(x)
    points = xp.stack([where(x < 0, part, x), 1 - xp.minimum(x, 0.0), where(x < 0, 1 - part, 1.0)])
    own, mirrored, mirrored_part = special.polygamma(int(n), points)
    return own + (-1) ** int(n) * (mirrored - mirrored_part)


def _gamma_sign(x: Array) -> Array:
    return where((x < 0) & (floor(x) % 2 == 1), -1.0, 1.0)


def beta(a: Array, b: Array) -> Array:
    size = exp(loggamma(a) + loggamma(b) - loggamma(a + b))
    return size * _gamma_sign(a) * _gamma_sign(b) * _gamma_sign(a + b)


def binomial(n: Array, k: Array) -> Array:
    size = exp(loggamma(n + 1.0) - loggamma(k + 1.0) - loggamma(n - k + 1.0))
    return size * _gamma_sign(n + 1.0) * _gamma_sign(k + 1.0) * _gamma_sign(n - k + 1.0)


@_differentiable(lambda w, branch, x: exp(-w) / (1 + w), fixed=1)
def _lambert(branch: int, x: Array) -> Array:
    """Newton's method on w + log(w/x) = 0, from the expansion at -1/e or from the logarithm."""
    p = xp.sqrt(2 * (math.e * x + 1)) * (-1 if branch else 1)
    series = -1 + p * (1 + p * (-1 / 3 + p * (11 / 72 + p * (-43 / 540 + p * 769 / 17280))))
    far = log(-x) - log(-log(-x)) if branch else log1p(x) * (1 - log1p(log1p(x)) / (2 + log1p(x)))
    w = where(x < -0.25, series, far)
    for _ in range(5):
        w = w - w * (w + log(w / x)) / (1 + w)
    return where(xp.abs(p) < 0.005, series, where(x == 0, -xp.inf if branch else 0.0, w))


def LambertW(x: Array, branch: int = 0) -> Array:
    return _lambert(int(branch), x)


def normal_pdf(x: Array) -> Array:
    return exp(-x * x / 2) * (2 * math.pi) ** -0.5


@_differentiable(lambda _, x: normal_pdf(x))
def normal_cdf(x: Array) -> Array:
    return erfc(-x * 0.5**0.5) / 2


@_differentiable(lambda value, p: 1 / normal_pdf(value))
def normal_quantile(p: Array) -> Array:
    return special.ndtri(p)


@_differentiable(lambda _, x: mills(x))
def log_normal_cdf(x: Array) -> Array:
    tail = normal_cdf(-xp.abs(x))
    far = xp.minimum(x, -30.0)
    series: Array = 1.0
    for j in range(13, 0, -2):  # the asymptotic one, which from here on is exact to rounding
        series = 1 - j * series * far**-2
    near = where(x > 0, 1 - tail, tail)
    rounding = where(x > 0, (near - 1 + tail) / near, 0.0)  # so one logarithm serves as log1p too
    scaled = where(x < -30, (2 * math.pi) ** -0.5 * series / -far, near)
    return log(scaled) - where(x < -30, x * x / 2, rounding)


@_differentiable(lambda _, x: _mills_slope(x))
def mills(x: Array) -> Array:
    central, far = xp.maximum(x, -3.0), xp.minimum(x, -3.0)
    return where(x < -3, _remainder_fraction(1, far) - x, normal_pdf(central) / normal_cdf(central))


def _mills_curvature(slope: Array, x: Array) -> Array:
    first, second, third = (mills_remainder(k, x) for k in (1, 2, 3))
    return -slope * first * second * (third - second)


@_differentiable(_mills_curvature)
def _mills_slope(x: Array) -> Array:
    return -mills(x) * mills_remainder(1, x)


@_differentiable(lambda value, x: value * mills_remainder(1, x))
def mills_reciprocal(x: Array) -> Array:
    return 1 / mills(x)


def _remainder_slope(value: Array, k: int, x: Array) -> Array:
    slope = value * (mills_remainder(k + 1, x) - value)
    return where(x > 0, 1 + _mills_slope(x), slope) if k == 1 else slope


@_differentiable(_remainder_slope, fixed=1)
def mills_remainder(k: int, x: Array) -> Array:
    central = xp.maximum(x, -3.0)
    value = central + normal_pdf(central) / normal_cdf(central)
    for j in range(1, int(k)):
        value = central + j / value
    return where(x < -3, _remainder_fraction(int(k), xp.minimum(x, -3.0)), value)


def _series(ratio: Any, terms: int, like: Array) -> Array:
    """1 + ratio(1)*(1 + ratio(2)*(1 + ...)), as a loop, which compiles faster than its terms."""
    return jax.lax.fori_loop(
        0,
        terms,
        lambda i, total: 1 + ratio(1.0 * (terms - i)) * total,
        xp.ones_like(like),
        unroll=4,
    )


def _fraction(deepen: Any, depth: int, last: Array) -> Array:
    """A continued fraction from its far end: `deepen(j, rest)` for j from `depth` down to 1."""
    return jax.lax.fori_loop(0, depth, lambda i, rest: deepen(1.0 * (depth - i), rest), last)


@_differentiable(lambda value, n, x: -expint(n - 1, x) if n else -value * (1 + 1 / x), fixed=1)
@_traced_once
def expint(n: int, x: Array) -> Array:
    """Upward recurrence from the series of order 1 below x = 2; a continued fraction above."""
    if not n:
        return exp(-x) / x
    near = x * _series(lambda j: -x * j / (j + 1) ** 2, 24, x) - log(x) - numpy.euler_gamma
    for j in range(1, int(n)):
        near = (exp(-x) - where(x == 0, 0.0, x * near)) / j
    far = _fraction(lambda j, rest: x + n + 2 * (j - 1) - j * (n + j - 1) / rest, 60, x + n + 120)
    return where(x < 2, near, exp(-x) / far)


@_differentiable(lambda _, x: exp(x) / x)
@jax.jit
def Ei(x: Array) -> Array:
    near = x * _series(lambda j: x * j / (j + 1) ** 2, 120, x) + log(x) + numpy.euler_gamma
    far = exp(x) / x * _series(lambda j: j / x, 40, x)
    return where(x < 0, -expint(1, -x), where(x < 40, near, far))


# jax's own forms of the functions from here on have no second derivative in a shape or an order.
# These take a fixed number of smooth steps, which it can differentiate any number of times.
def _floats(*arguments: Array) -> list[Array]:
    return xp.broadcast_arrays(*(xp.asarray(argument, float) for argument in arguments))


@jax.jit
def _incomplete_gammas(a: Array, x: Array) -> tuple[Array, Array]:
    """The lower part by its series below x = a + 1, and the upper by Legendre's fraction above."""
    a, x = _floats(a, x)
    near = x < a + 1
    small, large = where(near & (x != 0), x, a), where(near, a + 1, x)
    lower = exp(a * log(small) - small) / a * _series(lambda j: small / (a + j), 140, a)
    lower = where(x == 0, 0.0, lower)
    start = large - a
    rest = _fraction(lambda j, rest: start + 2 * j - 1 - j * (j - a) / rest, 100, start + 201)
    upper = exp(a * log(large) - large) / rest
    return where(near, lower, gamma(a) - upper), where(near, gamma(a) - lower, upper)


def lowergamma(a: Array, x: Array) -> Array:
    return _incomplete_gammas(a, x)[0]


def uppergamma(a: Array, x: Array) -> Array:
    return _incomplete_gammas(a, x)[1]


@jax.jit
def incomplete_beta(x: Array, a: Array, b: Array) -> Array:
    """The continued fraction of DLMF 8.17.22, for whichever tail it converges in quickly."""
    x, a, b = _floats(x, a, b)
    near = x < (a + 1) / (a + b + 2)
    t, p, q = where(near, x, 1 - x), where(near, a, b), where(near, b, a)
    u = where(t == 0, 0.01, t)

    def deepen(m: Array, rest: Array) -> Array:
        even = m * (q - m) * u / ((p + 2 * m - 1) * (p + 2 * m))
        odd = -(p + m - 1) * (p + q + m - 1) * u / ((p + 2 * m - 2) * (p + 2 * m - 1))
        return 1 + odd / (1 + even / rest)

    tail = exp(p * log(u) + q * log1p(-u)) / p / _fraction(deepen, 70, xp.ones_like(u))
    tail = where(t == 0, 0.0, tail)
    return where(near, tail, beta(a, b) - tail)


def _bessel_series(order: Array, x: Array, side: float, terms: int) -> Array:
    total = _series(lambda j: side * x * x / (4 * j * (j + order)), terms, x)
    return power(x / 2, order) / gamma(order + 1) * total


def _reflected(function: Any, side: float, order: Array, x: Array) -> Array:
    """I or J, which for a constant whole order also take negative orders and arguments."""
    if not (isinstance(order, int | float) and order % 1 == 0):
        return function(*_floats(order, x))
    size = function(*_floats(abs(order), where(x < 0, -x, x)))
    return size * where(x < 0, (-1.0) ** order, 1.0) * (side**order if order < 0 else 1.0)


def besseli(order: Array, x: Array) -> Array:
    return _reflected(lambda n, y: _bessel_series(n, y, 1.0, 480), 1.0, order, x)


def _reach(inverse: Any, order: Array, x: Array) -> Array:
    """The t past which exp(|order| t - x f(t)) is negligible, given the `inverse` of f."""
    reach = xp.zeros_like(x)
    for _ in range(4):
        reach = inverse((40 + xp.abs(order) * reach) / x)
    return jax.lax.stop_gradient(reach)


@jax.jit
def besselk(order: Array, x: Array) -> Array:
    """The trapezoid rule on DLMF 10.32.9."""
    order, x = _floats(order, x)
    step = _reach(lambda y: acosh(1 + y), order, x) / 128
    t = step[..., None] * (xp.arange(128) + 0.5)
    turn, decay = order[..., None] * t, x[..., None] * cosh(t)
    return step * xp.sum(exp(turn - decay) + exp(-turn - decay), axis=-1) / 2


@jax.jit
def _cylinder(order: Array, x: Array) -> tuple[Array, Array]:
    """J and Y: Schlaefli's integrals (DLMF 10.9.6 and 7) below x = 100, Hankel's series above."""
    order, x = _floats(order, x)
    nodes, weights = numpy.polynomial.legendre.leggauss(160)
    share, small, large = (nodes + 1) / 2, where(x < 100, x, 100.0), where(x < 100, 100.0, x)
    phase = small[..., None] * sin(math.pi * share) - order[..., None] * math.pi * share
    reach = _reach(asinh, order, small)
    t = reach[..., None] * share
    turn, decay = order[..., None] * t, small[..., None] * sinh(t)
    rising, falling = (exp(s * turn - decay) @ weights * reach / (2 * math.pi) for s in (1, -1))
    first = cos(phase) @ weights / 2 - sin(math.pi * order) * falling
    second = sin(phase) @ weights / 2 - rising - cos(math.pi * order) * falling
    total = _series(lambda j: 1j * (4 * order**2 - (2 * j - 1) ** 2) / (8 * j * large), 40, x + 0j)
    far = xp.sqrt(2 / (math.pi * large)) * exp(1j * (large - (order + 0.5) * math.pi / 2)) * total
    return where(x < 100, first, far.real), where(x < 100, second, far.imag)


def _first_kind(order: Array, x: Array) -> Array:
    near = x * x < 16 * (xp.abs(order) + 1)  # where J is too small for the integrals
    series = _bessel_series(order, where(near, x, 1.0), -1.0, 40)
    return where(near, series, _cylinder(order, where(near, 1.0, x))[0])


def besselj(order: Array, x: Array) -> Array:
    return _reflected(_first_kind, -1.0, order, x)


def bessely(order: Array, x: Array) -> Array:
    return _cylinder(order, x)[1]


# The shared formulas, with their derivatives. jax's own copies replace the imported ones first.
define_in(globals())
sech = _differentiable(lambda value, x: -value * tanh(x))(sech)
csch = _differentiable(lambda value, x: -value / tanh(x))(csch)
softplus = _differentiable(lambda _, x: logistic(x))(softplus)
log1prel = _differentiable(lambda _, x: log1prel_derivative(1, x))(log1prel)
_remainder_fraction = _traced_once(_remainder_fraction)
bivariate_normal_cdf = _differentiable(
    lambda _, x, y, rho: normal_pdf(x) * normal_cdf((y - rho * x) / _spread(rho)),
    lambda _, x, y, rho: normal_pdf(y) * normal_cdf((x - rho * y) / _spread(rho)),
    lambda _, x, y, rho: normal_pdf(x) * normal_pdf((y - rho * x) / _spread(rho)) / _spread(rho),
)(jax.jit(bivariate_normal_cdf))
exprel_derivative = _differentiable(lambda _, n, x: exprel_derivative(n + 1, x), fixed=1)(
    _traced_once(exprel_derivative)
)
log1prel_derivative = _differentiable(lambda _, n, x: log1prel_derivative(n + 1, x), fixed=1)(
    _traced_once(log1prel_derivative)
)
box_cox_derivative = _differentiable(
    lambda _, n, x, p: _power_log(n, x, p - 1),
    lambda _, n, x, p: box_cox_derivative(n + 1, x, p),
    fixed=1,
)(box_cox_derivative)
exp_slope = _differentiable(
    lambda _, m, n, a, b: exp_slope(m + 1, n, a, b),
    lambda _, m, n, a, b: exp_slope(m, n + 1, a, b),
    fixed=2,
)(exp_slope)
