"""The functions whose formulas are the same in NumPy and in jax.

Each backend supplies the names that are declared here, and takes its own copy of the functions
after the marker. In a standalone export, that text stands in the place of the call to `define_in`.
"""

from types import FunctionType
from typing import Any

Array = Any

_SUPPLIED: Any = None
xp = special = where = sign = sin = cos = tan = asin = acos = atan2 = _SUPPLIED
sinh = cosh = tanh = asinh = acosh = atanh = exp = log = log1p = exprel = gamma = _SUPPLIED
polygamma = normal_pdf = normal_cdf = normal_quantile = math = _NODES = _WEIGHTS = _SUPPLIED


def define_in(namespace: dict[str, Any]) -> None:
    """Copy the functions below into a backend's `namespace`, where they look up their names."""
    for name, value in globals().items():
        if isinstance(value, FunctionType) and value is not define_in:
            namespace[name] = FunctionType(value.__code__, namespace, name, value.__defaults__)


# ---
def Heaviside(x: Array, h0: Array = 0.5) -> Array:
    return where(x == 0, h0, (1 + sign(x)) / 2)


def DiracDelta(x: Array, order: int = 0) -> Array:
    return xp.zeros(xp.shape(x))


def cot(x: Array) -> Array:
    return 1 / tan(x)


def sec(x: Array) -> Array:
    return 1 / cos(x)


def csc(x: Array) -> Array:
    return 1 / sin(x)


def asec(x: Array) -> Array:
    return acos(1 / x)


def acsc(x: Array) -> Array:
    return asin(1 / x)


def coth(x: Array) -> Array:
    return 1 / tanh(x)


def acoth(x: Array) -> Array:
    return atanh(1 / x)


def asech(x: Array) -> Array:
    return acosh(1 / x)


def acsch(x: Array) -> Array:
    return asinh(1 / x)


def acot(x: Array) -> Array:
    return atan2(where(x < 0, -1.0, 1.0), where(x < 0, -x, x))


def trigamma(x: Array) -> Array:
    return polygamma(1, x)


def factorial(x: Array) -> Array:
    return gamma(x + 1.0)


def erfcinv(x: Array) -> Array:
    return -normal_quantile(x / 2) / 2**0.5


def box_cox(x: Array, p: Array) -> Array:
    return box_cox_derivative(0, x, p)


def sech(x: Array) -> Array:
    return 1 / cosh(x)


def csch(x: Array) -> Array:
    return 1 / sinh(x)


def Min(first: Array, *others: Array) -> Array:
    for other in others:
        first = xp.minimum(first, other)
    return first


def Max(first: Array, *others: Array) -> Array:
    for other in others:
        first = xp.maximum(first, other)
    return first


def softplus(x: Array) -> Array:
    return xp.maximum(x, 0.0) + log1p(exp(-xp.abs(x)))


def log1prel(x: Array) -> Array:
    return where(x == 0, 1.0, log1p(x) / where(x == 0, 1.0, x))


def _remainder_fraction(k: int, x: Array) -> Array:
    """mills_remainder by its continued fraction, for x <= -3, with the divisions cleared."""
    depth, u = k + 40, 1 / (x * x)
    # The fraction's tail is started at its fixed point.
    following: Array = 2 / (1 + xp.sqrt(1 + 4 * (depth + 0.7) * u))
    current: Array = 1.0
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
    ratio = small / (1 + small)
    series: Array = 0.0
    for j in range(18, -1, -1):
        series = series * ratio + 1 / (n + j + 1)
    value, scale = log1p(large) / large, 1.0
    for j in range(1, int(n) + 1):
        value = (scale / (1 + large) ** j - j * value) / large
        scale *= -j
    return where(near, scale * series / (1 + small) ** (int(n) + 1), value)


def box_cox_derivative(n: int, x: Array, p: Array) -> Array:
    logarithm = log(where(x == 0, 1.0, x))
    z = p * logarithm
    value = logarithm ** (int(n) + 1) * (exprel_derivative(n, z) if n else exprel(z))
    at_zero = where(p > 0, math.factorial(int(n)) / where(p > 0, p, 1.0) ** (int(n) + 1), xp.inf)
    return where(x == 0, (-1) ** (int(n) + 1) * at_zero, value)


def exp_slope(m: int, n: int, a: Array, b: Array) -> Array:
    """Factors out the larger exponential, so that nothing overflows before the result does."""
    gap = -xp.abs(a - b)

    def moment(own: int, other: int) -> Array:
        if other:
            return moment(own, other - 1) - moment(own + 1, other - 1)
        return exprel_derivative(own, gap) if own else exprel(gap)

    return exp(xp.maximum(a, b)) * where(a < b, moment(m, n), moment(n, m))
