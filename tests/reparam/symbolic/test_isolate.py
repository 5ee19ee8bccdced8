import pytest
import sympy as sp

from reparam.symbolic import functions as fn
from reparam.symbolic.isolate import isolate

x, a, y = sp.symbols("x a y")
ONE_TO_ONE = [sp.exp, sp.tan, sp.asin, sp.acos, sp.atan, sp.sinh, sp.tanh, sp.asinh, sp.atanh]


@pytest.mark.parametrize("at", [-0.6, 0.3])
@pytest.mark.parametrize(
    "left",
    [
        *(f(a * x) + 1 for f in (*ONE_TO_ONE, sp.sin, sp.cos, sp.cosh, sp.Abs, sp.erf)),
        *(f(x) / a for f in (fn.normal_cdf, fn.logistic, fn.expm1, fn.log1p)),
        fn.normal_quantile((x + 1) / 2),
        a**x,
        x**3,
        x**4,
        (x + 1) ** a,
        (a * x + 1) / (x - 2),
        x * (1 + a * (1 - x)),
        sp.exp(2 * x) + a * sp.exp(x),
        sp.exp(x) - sp.exp(-x),
        sp.tanh(x) / (2 + sp.tanh(x)),
        x + sp.log(1 + a * sp.exp(-x)),
    ],
    ids=str,
)
def test_one_candidate_is_the_point_it_came_from(left, at):
    values = {a: 0.7, y: left.subs({x: at, a: 0.7}).evalf()}
    found = [complex(c.subs(values).evalf()) for c in isolate(left, y, x)]
    assert min(abs(value - at) for value in found) < 1e-12


def test_a_quadratic_comes_in_the_form_that_survives_a_vanishing_leading_term():
    assert y in [c.subs(a, 0) for c in isolate(a * x**2 + x, y, x)]


@pytest.mark.parametrize("left", [a, x + sp.sin(x), x * sp.exp(x), x**5 + x, sp.gamma(x)], ids=str)
def test_no_closed_form(left):
    assert isolate(left, y, x) == []
