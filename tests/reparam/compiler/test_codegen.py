"""Generated source, and forward-mode derivatives in NumPy."""

import jax
import numpy as np
import pytest
import sympy as sp

from reparam.compiler import codegen, numeric
from tests.support.mpmath_reference import check, in_jax

x, y = sp.symbols("x y")
ROOT = sp.sqrt(sp.log(x))
PIECEWISE = {
    "idle logarithm": sp.Piecewise((y * sp.log(x), x > 0), (y * x**2, True)),
    "idle at one": sp.Piecewise((y * sp.log(x - 1), x > 1), (sp.log(1 - x) * y, True)),
    "shared with the condition": sp.Piecewise((y / x, x**-2 < 1), (y**3, True)),
    "overflow": sp.Piecewise((sp.exp(-900 * x) * y, x > 0.1), (x * y, True)),
    "nested": sp.Piecewise(
        (sp.sin(sp.Piecewise((ROOT * y, x > 1), (sp.log(x), True))), x > 0), (x * y, True)
    ),
    "shared by two": sp.Piecewise((ROOT, x > 1), (y, True))
    * sp.Piecewise((ROOT, x > 3), (x, True)),
    "logic": sp.Piecewise((ROOT, (x > 1) & (y > 0)), (y**2, (x < -1) | ~(y > 0)), (x * y, True)),
}


def compiled(inputs, outputs, backend, **options):
    return codegen.load(codegen.generate("f", inputs, outputs, **options), "f", backend)


@pytest.mark.parametrize("name", PIECEWISE)
def test_idle_branches_reach_no_derivative(name):
    points = [(-2.0, 0.7), (0.3, -1.2), (2.0, 0.7), (4.0, 1.5)]
    check(PIECEWISE[name], [x, y], points, atol=1e-30)
    assert all(np.isfinite(part).all() for part in in_jax(PIECEWISE[name], [x, y], [(0.0, 0.7)]))


def test_nested_branches_give_source_of_linear_size():
    expr = x
    for k in range(8):
        expr = sp.Piecewise((sp.sin(expr), y > k), (sp.cos(expr), True), evaluate=False)
    assert codegen.generate("f", {"x": [x, y]}, [expr]).count("\n") < 150


def test_no_branch_taken_is_not_a_number():
    assert np.isnan(numeric.vectorize([x], [sp.Piecewise((x, x > 0))])([-1.0]))


@pytest.mark.parametrize("power", [3, -2, 2.0, sp.S.Half, -sp.S.Half, 0.5, sp.Rational(7, 3), y])
def test_powers(power):
    check(y * x**power + 2**x, [x, y], [(0.3, 1.7), (5.0, -0.4)], atol=1e-30)


@pytest.mark.parametrize("expr", [(y / x) ** x, sp.sqrt(x * y), y**x])
def test_a_base_that_vanishes_with_the_data_has_zero_derivatives(expr):
    function = compiled({"p": [x], "d": [y]}, [expr], "jax")
    with jax.enable_x64(True):
        first = jax.grad(lambda p: function([p], [0.0])[0])
        assert first(0.6) == 0 and jax.grad(first)(0.6) == 0
    assert numeric.forward([expr], {x: np.array(0.6), y: np.array(0.0)}, [x])[expr].gradient == 0


def test_names_of_symbols_do_not_matter():
    symbols = [sp.Symbol(name) for name in ("pi", "exp", "lambda", "a b", "v0")]
    expr = sp.pi * symbols[0] + sp.exp(symbols[1]) + sp.Mul(*symbols[2:])
    found = numeric.vectorize(symbols, [expr, sp.Integer(3)])([1, 2, 3, 4, 5])
    np.testing.assert_allclose(found, [np.pi + np.exp(2) + 60, 3], 1e-15)


def test_a_long_sum():
    symbols = sp.symbols("a:3000")
    assert numeric.vectorize(symbols, [sp.Add(*symbols)])(np.ones(3000)) == 3000


def test_indexes_become_products_that_idle_rows_do_not_spoil():
    weights, columns = sp.symbols("b:4"), sp.symbols("c:4")
    index = sp.Add(*(b * sp.log(c) for b, c in zip(weights, columns, strict=True)))
    outputs = [sp.Piecewise((sp.sqrt(index), columns[0] > 0), (weights[0] ** 2, True))]
    inputs = {"theta": weights, "data": columns}
    assert "@" in codegen.generate("f", inputs, outputs, indexes=True)
    theta, data = np.arange(1.0, 5.0), np.linspace(2, 3, 12).reshape(4, 3)
    data[0, 1] = -1
    points = np.hstack([np.tile(theta, (3, 1)), data.T])
    value, gradient = numeric.jacobian(outputs, weights + columns, points)
    with np.errstate(invalid="ignore"):
        found = compiled(inputs, outputs, "numpy", indexes=True)(theta, data)[0]
    np.testing.assert_allclose(found, value[:, 0], 1e-14)
    function = compiled(inputs, outputs, "jax", indexes=True)
    with jax.enable_x64(True):
        found = jax.jit(jax.jacrev(lambda theta: function(theta, data)[0]))(theta)
    np.testing.assert_allclose(found, gradient[:, 0, :4], 1e-14, equal_nan=False)


def test_the_magnitude_is_the_gradient_without_cancellation():
    expr = sp.sin(x) ** 2 + sp.cos(x) ** 2
    dual = numeric.forward([expr], {x: np.array(0.4)}, [x])[expr]
    assert abs(dual.gradient) < 1e-15
    assert dual.magnitude == pytest.approx(2 * np.sin(0.8))


def test_an_infinite_derivative_stays_in_its_own_column():
    _, gradient = numeric.jacobian([sp.sqrt(x) + 2 * y], [x, y], np.array([0.0, 1.0]))
    assert gradient.tolist() == [[np.inf, 2.0]]
