"""The functions of `reparam.symbolic.functions` in mpmath, at its working precision."""

from __future__ import annotations

import mpmath as mp
from mpmath import mpf


def _tail_bits(x: mpf) -> int:
    """The bits lost in forming exp(-x**2/2)."""
    return 10 + 2 * max(mp.mag(x), 0) if mp.isfinite(x) and x else 10


def normal_pdf(x: mpf) -> mpf:
    with mp.extraprec(_tail_bits(x)):
        return mp.npdf(x)


def normal_cdf(x: mpf) -> mpf:
    with mp.extraprec(_tail_bits(x)):
        return mp.ncdf(x)


def log_normal_cdf(x: mpf) -> mpf:
    return mp.log1p(-normal_cdf(-x)) if x > 0 else mp.log(normal_cdf(x))


def normal_quantile(p: mpf) -> mpf:
    if not 0 < p < 1:
        return {0: -mp.inf, 1: mp.inf}.get(p, mp.nan)
    if p > 0.5:
        return -normal_quantile(1 - p)
    if p > 0.01:
        return mp.sqrt(2) * mp.erfinv(2 * p - 1)
    # Newton's method on the concave log_normal_cdf rises to the root from below.
    x = -mp.sqrt(-2 * mp.log(p))
    for _ in range(8 + mp.mp.prec.bit_length()):
        x -= (log_normal_cdf(x) - mp.log(p)) / mills(x)
    return x


def mills(x: mpf) -> mpf:
    return mp.inf if x == -mp.inf else normal_pdf(x) / normal_cdf(x)


def mills_remainder(k: mpf, x: mpf) -> mpf:
    with mp.extraprec(int(k) * _tail_bits(x)):
        remainder = x + mills(x)
        for order in range(1, int(k)):
            remainder = x + order / remainder
        return remainder


def bivariate_normal_cdf(x: mpf, y: mpf, rho: mpf) -> mpf:
    """The value at rho = -1 plus the integral of the density over rho: no term is negative.

    The variable of integration is atanh(rho), in which the integrand is log-concave.
    """
    if not abs(rho) <= 1:
        return mp.nan
    x, y = min(x, y), max(x, y)
    if rho == 1 or mp.isinf(x) or mp.isinf(y):
        return normal_cdf(x)
    floor = max(normal_cdf(x) - normal_cdf(-y), mpf(0))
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
    area = mp.quad(lambda s: mp.exp(log_density(s) - top), sorted(knots), method="gauss-legendre")
    return floor + area * mp.exp(top) / mp.pi


def logistic(x: mpf) -> mpf:
    return 1 / (1 + mp.exp(-x))


def softplus(x: mpf) -> mpf:
    return mp.log1p(mp.exp(x))


def expm1(x: mpf) -> mpf:
    return mp.expm1(x)


def log1p(x: mpf) -> mpf:
    return mp.log1p(x)


def exprel(x: mpf) -> mpf:
    return mp.expm1(x) / x if x else mpf(1)


def exprel_derivative(n: mpf, x: mpf) -> mpf:
    return mp.hyp1f1(n + 1, n + 2, x) / (n + 1)


def log1prel(x: mpf) -> mpf:
    return mp.log1p(x) / x if x else mpf(1)


def log1prel_derivative(n: mpf, x: mpf) -> mpf:
    return (-1) ** n * mp.factorial(n) * mp.hyp2f1(n + 1, n + 1, n + 2, -x) / (n + 1)
