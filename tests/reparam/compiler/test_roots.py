import jax
import numpy as np
import pytest
import sympy as sp
from scipy import optimize, special

from reparam.compiler import codegen
from reparam.compiler.chain import Chain, Formula, Root, root_finder

x, y, a, c = sp.symbols("x y a c")


def solver(residual, low, high):
    starts = np.linspace(max(low, -2), min(high, 2), 8)[1:-1, None]
    return Chain([a], [Root([x], [residual], starts, np.array([low]), np.array([high]))], [x])


def in_jax(chain, points):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(chain.trace))(points))


@pytest.fixture(params=[Chain.evaluate, in_jax], ids=["numpy", "jax"])
def run(request):
    return lambda chain, values: request.param(chain, np.array(values, float)[:, None])[:, 0]


def test_keplers_equation(run):
    values = np.linspace(-2, 2, 41)
    expected = [
        optimize.brentq(lambda e, m=m: e - 0.95 * np.sin(e) - m, -3, 3, xtol=1e-15) for m in values
    ]
    found = run(solver(x - 0.95 * sp.sin(x) - a, -3, 3), values)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


def test_the_root_inside_the_bounds_then_one_outside_then_nan(run):
    found = run(solver(x**2 - a, -1, 0.2), [0.25, 0.81, 9, -1, np.nan])
    np.testing.assert_allclose(found[:2], [-0.5, -0.9], rtol=1e-14)
    np.testing.assert_allclose(np.abs(found[2:]), [3, np.nan, np.nan], rtol=1e-14)


def test_a_function_on_which_plain_newton_diverges(run):
    values = np.array([-1.55, 0, 1.55])
    found = run(solver(sp.atan(50 * x) - a, -np.inf, np.inf), values)
    np.testing.assert_allclose(found, np.tan(values) / 50, rtol=1e-12, atol=1e-15)


def test_a_root_next_to_where_the_function_ends(run):
    values = np.array([-15, -1, 0])
    np.testing.assert_allclose(run(solver(sp.log(x) - a, 0, 1), values), np.exp(values), rtol=1e-8)


def test_a_system_after_a_formula_keeps_the_shape_of_the_batch():
    starts = np.array([[0.2, 0.1], [1.0, 0.5], [2.0, 0.3]])
    root = Root([x, y], [x**2 + y**2 - c, x - 2 * y], starts, np.zeros(2), np.full(2, 3.0))
    chain = Chain([a], [Formula(c, 5 * a**2), root], [y, x])
    points = np.linspace(0.1, 1, 6).reshape(2, 3, 1)
    np.testing.assert_allclose(chain.evaluate(points), points * [1, 2], rtol=1e-13)
    np.testing.assert_allclose(chain.evaluate(points[0, 0]), [0.1, 0.2], rtol=1e-13)
    assert chain.evaluate(points[:0]).shape == (0, 3, 2)


def test_two_derivatives_of_lamberts_w():
    chain, z = solver(x * sp.exp(x) - a, 0, 5), 1.7
    w = special.lambertw(z).real
    with jax.enable_x64(True):
        slope = jax.grad(lambda t: chain.trace(t[None])[0])
        found = jax.jit(jax.value_and_grad(slope))(z)
    expected = w / (z * (1 + w)), -(w**2) * (w + 2) / (z**2 * (1 + w) ** 3)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_the_source_runs_by_itself():
    source = root_finder("numpy") + solver(x**3 - a, 0, 5).source("cube_root")
    assert codegen.load(source, "cube_root", "numpy")([8.0]) == pytest.approx([2])
