"""Every supported function against mpmath, in value and two derivatives."""

import inspect

import numpy as np
import pytest
import sympy as sp

from reparam.compiler import numeric
from reparam.symbolic import special_jax, special_numpy
from reparam.symbolic.functions import FUNCTIONS, normal_cdf, unsupported
from tests.support.mpmath_reference import check, in_jax

x, y, z = sp.symbols("x y z")

POSITIVE = [1e-8, 0.03, 0.4, 1.3, 2.7, 9.5, 30.5]
NONZERO = [*POSITIVE, *(-point for point in POSITIVE)]
REAL = [0.0, *NONZERO]
WIDE = [*REAL, -800.0, 800.0]
INSIDE = [-0.999, -0.4, -1e-8, 0.0, 0.2, 0.9, 0.999]
OUTSIDE = [-1e6, -30.0, -1.001, 1.001, 2.5, 1e6]
PROBABILITY = [1e-100, 1e-12, 0.003, 0.3, 0.5, 0.8, 1 - 1e-9]
GAMMA = [-7.3, -2.6, -0.4, 1e-6, 0.4, 1.0, 3.0, 25.5, 140.0]
ABOVE_MINUS_ONE = [-0.999, -0.5, -0.13, -0.12, -1e-9, 0.0, 1e-9, 0.12, 0.13, 0.3, 4.0, 1e8]
PAIRS = [(0.3, 1.7), (2.5, -0.4), (-3.0, -1.0), (-0.2, 4.0)]
POWERS = [(b, p) for b in (1e-4, 0.7, 1.0, 40.0) for p in (-2.5, -1e-9, 0.0, 0.3, 2.0)]
SLOPES = [(0.0, 0.0), (1.0, 1.0 + 1e-9), (-3.0, 2.0), (0.4, -0.5), (-700.0, 5.0), (9.0, 8.0)]

# The names, the arguments and the points.
TABLE = [
    ("exp expm1 sin cos tan sec sinc atan sinh cosh asinh erf erfc re im conjugate", (x,), REAL),
    ("normal_pdf normal_cdf exprel", (x,), [*REAL, -37.0]),
    ("log_normal_cdf mills", (x,), [*REAL, -2.99, -3.01, -3.99, -29.9, -40.0, -1e4]),
    ("mills_reciprocal", (x,), [*REAL, -2.99, -3.01, -40.0]),
    ("logistic softplus tanh sech", (x,), WIDE),
    ("log ln log10 log2 sqrt cbrt", (x,), POSITIVE),
    ("Abs abs sign floor ceiling Heaviside DiracDelta cot csc acot", (x,), NONZERO),
    ("coth csch acsch", (x,), [*NONZERO, -800.0, 800.0]),
    ("asin acos atanh erfinv", (x,), INSIDE),
    ("asec acsc acoth", (x,), OUTSIDE),
    ("acosh", (x,), [1.001, 2.5, 1e6]),
    ("asech", (x,), [1e-6, 0.3, 0.999]),
    ("normal_quantile erfcinv", (x,), PROBABILITY),
    ("gamma factorial digamma trigamma", (x,), GAMMA),
    ("loggamma", (x,), [*POSITIVE, 1e6]),
    ("polygamma", (3, x), GAMMA),
    ("log1p log1prel", (x,), ABOVE_MINUS_ONE),
    ("log1prel_derivative", (1, x), ABOVE_MINUS_ONE),
    ("exprel_derivative", (2, x), [*REAL, -1.01, -0.99, 0.99, 1.01, -800.0]),
    ("mills_remainder", (1, x), [-1e4, -30.0, -3.99, -3.01, -2.99, -1.0, 0.0, 2.0, 5.0]),
    ("LambertW", (x,), [-0.367, -0.3, -0.2, -1e-9, 0.0, 0.5, 3.0, 1e3, 1e100]),
    ("LambertW", (x, -1), [-0.367, -0.3, -0.2, -1e-3, -1e-12]),
    ("lowergamma uppergamma", (sp.Rational(7, 3), x), [*POSITIVE, 200.0]),
    ("Ei", (x,), [*NONZERO, 39.0, 41.0, 300.0, -300.0]),
    ("expint", (1, x), [*POSITIVE, 1.99, 2.01, 300.0]),
    ("expint", (4, x), [*POSITIVE, 1.99, 2.01, 300.0]),
    ("besseli", (0, x), [*REAL, 49.0, 51.0, -300.0]),
    ("besseli", (3, x), [*REAL, 49.0, 51.0, -300.0]),
    ("Min Max min max atan2", (x, y), PAIRS),
    ("beta", (x, y), [(0.3, 1.7), (2.5, -0.4), (40.0, 90.0)]),
    ("binomial", (x, y), [(5.0, 2.0), (7.5, 0.3), (100.0, 40.0), (2.5, 4.0)]),
    ("box_cox", (x, y), POWERS),
    ("box_cox_derivative", (1, x, y), POWERS),
    ("exp_slope", (0, 0, x, y), SLOPES),
    ("exp_slope", (1, 1, x, y), SLOPES),
]
CASES = [(name, args, points) for names, args, points in TABLE for name in names.split()]

# Derivatives in a shape or an order come from differences, which keep fewer digits.
SHAPED = [(0.4, 0.3), (1.7, 2.2), (3.2, 0.6), (8.5, 11.0), (2.5, 30.0)]
SHARES = [(0.3, 0.6, 1.8), (0.9, 2.5, 0.7), (0.02, 3.0, 12.5), (0.55, 20.0, 16.0)]
WITH_SHAPES = {
    **dict.fromkeys(("lowergamma", "uppergamma"), ((x, y), SHAPED[:4])),
    **{f"bessel{kind}": ((x, y), SHAPED) for kind in "ijky"},
    "incomplete_beta": ((x, y, z), SHARES),
    "betainc": ((y, z, 0, x), SHARES),
    "betainc_regularized": ((y, z, 0, x), SHARES),
}


def test_the_table_covers_every_function():
    covered = {name for name, _, _ in CASES} | set(WITH_SHAPES) | {"bivariate_normal_cdf"}
    assert covered == set(FUNCTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_SHAPES)
def test_a_function_with_a_free_shape(name):
    args, points = WITH_SHAPES[name]
    symbols = [x, y, z][: len(points[0])]
    check(FUNCTIONS[name](*args), symbols, points, digits=80, rtol=1e-8, jit=True)


@pytest.mark.parametrize(("name", "args", "points"), CASES, ids=[case[0] for case in CASES])
def test_function(name, args, points):
    expr = FUNCTIONS[name](*args)
    assert unsupported(expr) is None
    symbols = [arg for arg in args if isinstance(arg, sp.Symbol)]
    # Where an argument is 0, 1/2 or 1, a result may be exactly zero and have no relative error.
    plain = [point for point in points if not np.isin(point, (0, 0.5, 1)).any()]
    check(expr, symbols, plain, digits=300 if name in ("normal_cdf", "lowergamma") else 130)
    if rest := [point for point in points if point not in plain]:
        check(expr, symbols, rest, atol=1e-25)


def test_choosing_more_than_there_are():
    assert special_numpy.binomial(3.0, 5.0) == 0
    assert special_jax.binomial(3.0, 5.0) == 0


def test_bivariate_normal_cdf():
    points = [(0.3, -0.8, 0.5), (-6.0, -5.0, -0.6), (2.0, 1.5, 0.99), (-12.0, 1.0, 0.2)]
    check(FUNCTIONS["bivariate_normal_cdf"](x, y, z), [x, y, z], points[:1], digits=48)
    expr = FUNCTIONS["bivariate_normal_cdf"](x, y, z)
    expected = [float(expr.func(*point).evalf(17)) for point in points]
    np.testing.assert_allclose(numeric.vectorize([x, y, z], [expr])(points)[:, 0], expected, 1e-11)
    np.testing.assert_allclose(in_jax(expr, [x, y, z], np.array(points))[0], expected, 1e-11)


def test_bivariate_normal_cdf_in_closed_form():
    rho = np.array([-1.0, -0.999, -0.3, 0.0, 0.7, 0.999999, 1.0])
    found = special_numpy.bivariate_normal_cdf(0.0, 0.0, rho)
    np.testing.assert_allclose(found, 0.25 + np.arcsin(rho) / (2 * np.pi), 1e-11, 1e-15)
    found = special_numpy.bivariate_normal_cdf(-9.0, np.inf, 0.4)
    assert found == pytest.approx(float(normal_cdf(-9)), rel=1e-11, abs=0)


def test_a_correlation_beyond_one_is_not_a_number():
    with np.errstate(invalid="ignore"):
        assert np.isnan(special_numpy.bivariate_normal_cdf(0.1, 0.2, 1.5))


@pytest.mark.parametrize("module", [special_numpy, special_jax])
def test_backends_are_self_contained(module):
    source = inspect.getsource(module)
    assert "import reparam" not in source and "from reparam " not in source
    exec(source, {})


@pytest.mark.parametrize(
    "expr", [sp.zeta(x), sp.airyai(x), sp.I * x, sp.LambertW(x, 2), sp.expint(y, x)]
)
def test_unsupported_expressions_are_named(expr):
    assert unsupported(1 + sp.exp(expr))
