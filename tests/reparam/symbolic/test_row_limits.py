"""Terms on a row where they have only a limit, against that limit worked out by hand."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

from reparam.compiler import codegen, numeric
from reparam.parser.expressions import parse
from tests.support.mpmath_reference import reference

BOUNDS = {"a": (-5, 5), "b": (-np.inf, np.inf), "e": (0.05, 50), "h": (-5, 5), "k": (0, 9)}
POINT = {"a": 0.3, "b": 1.7, "e": 2.5, "h": 1.3, "k": 0.05}
ORDINARY = {"x": 0.4, "y": 0.6, "z": 0.7}
HILLS = [
    "1/(1 + (e/x)^h)",
    "x^h/(e^h + x^h)",
    "(x/e)^h/(1 + (x/e)^h)",
    "1 - 1/(1 + (x/e)^h)",
    "logistic(h*log(x/e))",
    "1/(1 + exp(h*(log(e) - log(x))))",
    "1/(1 + 10^((a - log(x, 10))*h))",
    "normal_cdf(a + h*log(x))",
    "(1 + tanh(h*log(x/e)))/2",
    "1 - exp(-(x/e)^h)",
    "1 - exp(-exp(h*(log(x) - log(e))))",
    "(1 + (e/x)^h)^(-k)",
]
CES = "b*(a*x^h + (1 - a)*z^h)^(1/h)"
# The term, where it differs from POINT and ORDINARY, and its limit there: None if it has none.
CASES = [
    *((f"a + b*({hill})", "x=0", "a") for hill in HILLS),
    *((f"a + b*({hill})", "x=0 h=-0.7", "a + b") for hill in HILLS),
    *((f"y*log({hill}) + (1 - y)*log(1 - ({hill}))", "x=0 y=0", "0") for hill in HILLS),
    *((f"y*log({hill}) + (1 - y)*log(1 - ({hill}))", "x=0 y=1 h=-2", "0") for hill in HILLS),
    *((f"y*log({hill}) + (1 - y)*log(1 - ({hill}))", "x=0 y=1", None) for hill in HILLS[::4]),
    ("y*log(exp(-e/x)) + (1 - y)*log(1 - exp(-e/x))", "x=0 y=0", "0"),
    ("y*log(1 - exp(-e*x)) - (z - y)*e*x", "x=0 y=0", "0"),
    ("y*log(a + (1 - a)*logistic(h*log(x)))", "x=0", "y*log(a)"),
    ("y*(a + h*log(x)) - log(1 + exp(a + h*log(x)))", "x=0 y=0", "0"),
    ("y*(a + h*log(x)) - log(1 + exp(a + h*log(x)))", "x=0 y=1 h=-2", "0"),
    ("y*(a + h*log(x)) - exp(a + h*log(x))", "x=0 y=0", "0"),
    ("y*log(b*x) - b*x", "x=0 y=0", "0"),
    ("y*log(b*x) - b*x", "x=0", None),
    ("y*log(b*x)", "y=0 b=-1", None),
    ("y*log(y/(b*x)) + b", "y=0", "b"),
    ("y*log(y/(b*x)) + b", "y=0 x=0", "b"),
    ("y*(log(y) - log(b*x)) + b", "y=0 x=0", "b"),
    ("y*log(y/(a + b*x))", "y=0 b=-3", None),
    ("(z - y)*log((z - y)/(z - a)) + b", "y=0.7", "b"),
    ("(z - y)*log(1 - y/z)*b", "y=0.7", "0"),
    ("a + b*x*log(x/e)", "x=0", "a"),
    ("a + x^k*log(x)^2", "x=0", "a"),
    ("a + x^h*log(x)", "x=0 h=-1", None),
    ("a + (1 - x)*log((1 - x)/e)", "x=1", "a"),
    ("a + b/(1 + (e/(1 - x))^h)", "x=1", "a"),
    ("a + b*(x/e)^k", "x=0", "a"),
    ("a + sqrt(e*x)", "x=0", "a"),
    ("a + b/(1 + e/x)", "x=0", "a"),
    ("b*(e/x)/(1 + e/x)", "x=0", "b"),
    ("a + exp(-e/x)", "x=0", "a"),
    ("a + exp(-e/x)/x^2", "x=0", "a"),
    ("a + exp(-(log(x) - b)^2/e)/x", "x=0", "a"),
    ("a + b*atan(e/x)", "x=0", "a + b*pi/2"),
    ("Min(e/x, b)", "x=0", "b"),
    ("(x^h - 1)/h", "x=0", "-1/h"),
    ("((x/e)^h - 1)/h", "x=0", "-1/h"),
    ("(exp(h*log(x)) - 1)/h", "x=0", "-1/h"),
    ("(x^h - 1)/h", "x=0 h=-1", None),
    ("logistic(a + b*(x^h - 1)/h)", "x=0 h=-1", "0"),
    ("(1 - exp(-x/e))/(x/e)", "x=0", "1"),
    ("(1 - exp(-b*x))/x", "x=0", "b"),
    ("(exp(b*x) - 1 - b*x)/x^2", "x=0", "b^2/2"),
    ("(x^b - 1)/(x - 1)", "x=1", "b"),
    ("sin(b*x)/x", "x=0", "b"),
    ("(1 + b*x)^(1/x)", "x=0", "exp(b)"),
    ("x^2*log(1 + exp(e/x^2))", "x=0", "e"),
    (CES, "x=0", "b*(1 - a)^(1/h)*z"),
    (CES, "x=0 h=-0.5", "0"),
    (CES, "x=0 z=0", "0"),
    (CES, "x=0 z=0 h=-0.5", "0"),
    ("b*(a*x^(-e) + (1 - a)*z^(-e))^(-1/e)", "x=0 z=0", "0"),
    ("log(a*x^h + (1 - a)*z^h)/h", "x=0", "log(1 - a)/h + log(z)"),
    ("log(a*x^h + (1 - a)*z^h)/h", "x=0 h=-0.5", None),
    ("a + exp(h*log(x) + b*log(z))", "x=0 z=0", "a"),
    ("b*x^h/(e^h + x^h)*z^h/(k^h + z^h)", "x=0 z=0 h=-1", "b"),
    ("b*x^h/(e^h + x^h)*z^h/(k^h + z^h)", "x=0 h=-1", "b*z^h/(k^h + z^h)"),
    ("logistic(a + h*log(x) + b*y*log(x))", "x=0 y=1 h=-1", "0"),
    ("logistic(a + h*log(x) + b*y*log(z))", "z=0 y=0", "logistic(a + h*log(x))"),
    ("logistic(a + h*log(x) + b*log(x)^2)", "x=0", "1"),
    ("Min(e/x, b/z)", "x=0 z=0", None),
    ("Min(e/x, b/z)", "x=0", "b/z"),
    ("logistic(h*log(x) + b*log(z))", "x=0 z=0 h=-1", None),
    ("x^h/(x^h + z^h)", "x=0 z=0 h=-1", None),
    ("b*x/(x + e*z)", "x=0 z=0", None),
    ("b*y/x", "x=0 y=0", None),
    ("b*x/Abs(x)", "x=0", None),
    ("a + b*log(x)", "x=0", None),
    ("a + b*log(x)", "x=0 b=0", None),
    ("a + exp(e/x)", "x=0", None),
]
PARAMETERS, COLUMNS = sp.symbols(list(BOUNDS)), sp.symbols(list(ORDINARY))
RANGES = dict(zip(PARAMETERS, BOUNDS.values(), strict=True))


def read(text):
    return parse(text, {}, "term", sp.Symbol).value


def exact(text, values):
    """The value, gradient and Hessian in the parameters, from mpmath."""
    row = {column: sp.Rational(str(values[column.name])) for column in COLUMNS}
    return reference(read(text).subs(row), PARAMETERS, [values[name] for name in BOUNDS])


def compiled(text, changes, in_jax):
    """The rows tried, and each way of computing (order of derivative, [rows, ...]) on them."""
    row = POINT | ORDINARY | {k: float(v) for k, v in (c.split("=") for c in changes.split())}
    theta = np.array([row[name] for name in BOUNDS])
    table = np.array([[row[name], ORDINARY[name]] for name in ORDINARY])
    [stable] = numeric.stabilize([read(text)], RANGES)
    known = dict(zip([*PARAMETERS, *COLUMNS], [*theta[:, None], *table], strict=True))
    dual = numeric.stack(numeric.forward([stable], known, PARAMETERS), [stable], (2,), len(theta))
    points = np.hstack([np.tile(theta, (2, 1)), table.T])
    values = numeric.vectorize([*PARAMETERS, *COLUMNS], [stable])(points)
    found = [(0, values[:, 0]), (0, dual.value[:, 0]), (1, dual.gradient[:, 0])]
    if in_jax:
        source = codegen.generate("f", {"theta": PARAMETERS, "x": COLUMNS}, [stable], indexes=True)
        function = codegen.load(source, "f", "jax")

        def rows(point):
            return jnp.broadcast_to(function(point, jnp.asarray(table))[0], (2,))

        modes = (jax.jacfwd, jax.jacrev)
        with jax.enable_x64(True):
            found += [(0, rows(theta)), *((1, mode(rows)(theta)) for mode in modes)]
            found += [(2, f(g(rows))(theta)) for f, g in itertools.product(modes, modes)]
    return (row, row | ORDINARY), found


def compare(text, changes, limit, in_jax):
    (edge, ordinary), found = compiled(text, changes, in_jax)
    if limit is None:
        assert not any(np.isfinite(values[0]) for order, values in found if order == 0)
        return
    expected = exact(limit, edge), exact(text, ordinary)
    for order, values in found:
        np.testing.assert_allclose(values, [row[order] for row in expected], rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize(("text", "changes", "limit"), CASES)
def test_values_and_gradients_in_numpy(text, changes, limit):
    compare(text, changes, limit, in_jax=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "changes", "limit"),
    [
        case if i % 16 == 0 else pytest.param(*case, marks=pytest.mark.slow)
        for i, case in enumerate(CASES)
    ],
)
def test_derivatives_in_every_mode_of_jax(text, changes, limit):
    compare(text, changes, limit, in_jax=True)


@pytest.mark.parametrize(
    "text",
    [
        "a + b*log(x) + h*log(x)^2",
        "a + b*x^e/(k^e + x^e)",
        "b*x/(e + x)",
        "y*log(logistic(a + b*x)) + (1 - y)*log(1 - logistic(a + b*x))",
        "y*log(a + b*x) - log(1 + e*x)",
        "(x^h - 1)/h",
    ],
)
def test_a_term_that_needs_no_limit_is_left_as_it_is(text):
    term = [read(text)]
    assert numeric.stabilize(term, RANGES) == numeric.stabilize(term, RANGES, rows=False)
