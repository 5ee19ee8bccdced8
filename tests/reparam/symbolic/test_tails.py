"""Accuracy in the tails of expressions written as in a textbook."""

import math

import pytest
import sympy as sp

from reparam.symbolic.functions import logistic, mills, normal_cdf, normal_pdf
from reparam.symbolic.tails import stabilize_tails
from tests.support.mpmath_reference import check

x, y = sp.symbols("x y")
DENSITY = sp.exp(-(x**2) / 2) / sp.sqrt(2 * sp.pi)
BY_ERFC = sp.erfc(-x / sp.sqrt(2)) / 2
BY_ERF = (1 + sp.erf(x / sp.sqrt(2))) / 2

NORMAL = {
    "mills by erfc": DENSITY / BY_ERFC,
    "mills by erf": DENSITY / BY_ERF,
    "hazard by erfc": DENSITY / (sp.erfc(x / sp.sqrt(2)) / 2),
    "hazard by erf": DENSITY / (1 - BY_ERF),
    "mills proper": sp.sqrt(sp.pi / 2) * sp.exp(x**2 / 2) * sp.erfc(x / sp.sqrt(2)),
    "scaled erfc": sp.exp(x**2 / 4) * sp.erfc(x / 2),
    "hazard": normal_pdf(x) / (1 - normal_cdf(x)),
    "reciprocal": BY_ERFC / DENSITY,
    "probit weight": DENSITY / (BY_ERFC * (1 - BY_ERFC)),
    "log cdf": sp.log(BY_ERFC),
    "log survival": sp.log(1 - normal_cdf(x)),
    "log density": sp.log(3 * normal_pdf(x)),
}
LOGISTIC = {
    "probability": sp.exp(x) / (1 + sp.exp(x)),
    "log probability": sp.log(1 / (1 + sp.exp(-x))),
    "log complement": sp.log(1 - sp.exp(x) / (1 + sp.exp(x))),
    "complement": 1 - logistic(x),
    "softplus": sp.log(1 + sp.exp(x)),
    "density": sp.exp(x) / (1 + sp.exp(x)) ** 2,
}


@pytest.mark.parametrize("name", NORMAL)
def test_normal_tails(name):
    check(NORMAL[name], [x], [-30, -9, -1.5, 0.3, 9, 30], digits=500)


@pytest.mark.parametrize("name", LOGISTIC)
def test_logistic_tails(name):
    check(LOGISTIC[name], [x], [-800, -40, -1.5, 0.3, 40, 800], digits=800)


@pytest.mark.parametrize("name", ["mills by erfc", "mills by erf", "hazard by erfc"])
def test_mills_ratio_of_an_index(name):
    expr = NORMAL[name].subs(x, x + 2 * y - 1)
    check(expr, [x, y], [(-33, 2), (0.3, 0.1), (27, 2)], digits=500)


def test_the_mills_ratio_is_recognized():
    assert stabilize_tails(NORMAL["mills by erfc"]) == mills(x)


def test_the_mills_ratio_is_recognized_in_floats():
    written = sp.exp(-0.5 * x**2) / (2 * math.pi) ** 0.5 / (0.5 * sp.erfc(-x / 2**0.5))
    assert float(stabilize_tails(written) / mills(x)) == pytest.approx(1, rel=1e-15)


def test_a_poisson_probability_under_a_logarithm():
    expr = sp.log(x**y * sp.exp(-x) / sp.factorial(y))
    check(expr, [x, y], [(2.5, 3.0), (900.0, 1000.0)])
