"""The functions whose formulas are the same in NumPy and in jax.

Each backend supplies the names that are declared here, and takes its own copy of the functions
after the marker. That text is also pasted into standalone exports.
"""

from types import FunctionType
from typing import Any

Array = Any

_SUPPLIED: Any = None
xp = special = where = sign = sin = cos = tan = asin = acos = atan2 = _SUPPLIED
tanh = asinh = acosh = atanh = gamma = polygamma = normal_quantile = box_cox_derivative = _SUPPLIED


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


def lowergamma(a: Array, x: Array) -> Array:
    return special.gammainc(a, x) * gamma(a)


def uppergamma(a: Array, x: Array) -> Array:
    return special.gammaincc(a, x) * gamma(a)


def box_cox(x: Array, p: Array) -> Array:
    return box_cox_derivative(0, x, p)
