import math
import operator

import pytest
import sympy as sp
from hypothesis import HealthCheck, assume, given, seed, settings
from hypothesis import strategies as st

from reparam.errors import ModelError
from reparam.parser import expressions, formulas
from reparam.parser.expressions import Parsed, parse

POINT = {"a": 0.7, "beta": -1.3, "lambda": 2.1, "pi": 0.4, "log wage": 1.9}
NAMES = {name: Parsed(sp.Symbol(name)) for name in POINT}
BINARY = {
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "^": (4, math.pow),
    "**": (4, math.pow),
}
UNARY = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "atan": math.atan,
    "abs": abs,
    "logistic": lambda x: 1 / (1 + math.exp(-x)),
    "normal_cdf": lambda x: math.erfc(-x / math.sqrt(2)) / 2,
    "-": operator.neg,
}
trees = st.recursive(
    st.sampled_from([*POINT, *POINT, 1, 2, 3, 0.5, 2.5e-1, 1.75]),
    lambda inner: (
        st.tuples(st.sampled_from(list(BINARY)), inner, inner)
        | st.tuples(st.sampled_from("+-*/"), inner, inner)
        | st.tuples(st.sampled_from(list(UNARY)), inner)
    ),
    max_leaves=10,
)
thorough = settings(
    max_examples=300, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def read(text):
    return parse(text, NAMES, "f").value


def write(tree, floor=0):
    """The tree's text, with only the parentheses that precedence demands."""
    if not isinstance(tree, tuple):
        return f"`{tree}`" if " " in str(tree) else str(tree)
    head, *parts = tree
    if len(parts) == 2:
        level = BINARY[head][0]
        left, right = (5, 3) if level == 4 else (level, level + 1)
        text = f"{write(parts[0], left)} {head}{write(parts[1], right)}"
    elif head == "-":
        level, text = 3, "-" + write(parts[0], 3)
    else:
        return f"{head}({write(parts[0])})"
    return f"({text})" if level < floor else text


def evaluate(tree):
    if not isinstance(tree, tuple):
        return POINT.get(tree, tree)
    head, *parts = tree
    try:
        value = (BINARY[head][1] if len(parts) == 2 else UNARY[head])(*map(evaluate, parts))
    except (ArithmeticError, ValueError):
        value = math.nan
    assume(1e-3 < abs(value) < 1e3)
    return value


def at_point(expression):
    values = {sp.Symbol(name): sp.Float(value) for name, value in POINT.items()}
    return complex(expression.xreplace(values))


@seed(1)
@thorough
@given(trees)
def test_value_agrees_with_the_tree_and_survives_printing(tree):
    expected = evaluate(tree)
    parsed = read(write(tree))
    assert at_point(parsed) == pytest.approx(expected, rel=1e-8)
    again = read(formulas.text(parsed, frozenset(NAMES)))
    assert at_point(again) == pytest.approx(expected, rel=1e-8)


PIECES = [*"ax019(()),+-*/^<&|~`.'[; ", "==", "2.5", "1e308", "oo", "True"]
PIECES += ["exp(", "log(", "gamma(", "max(", "Piecewise(", "ITE(", "polygamma(", "mills("]


@pytest.mark.slow
@seed(2)
@settings(thorough, max_examples=600)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_garbage_gives_an_expression_or_a_model_error(text):
    try:
        assert isinstance(read(text), sp.Basic)
    except ModelError as error:
        assert str(error).startswith("f: ")


@pytest.mark.parametrize(
    "text, value",
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("8/-2*4", -16),
        ("8/4/2", 1),
        ("1 - -2*3", 7),
        ("2 × 3 − 1", 5),
        ("3*(1 < 2 <= 2)", 3),
        ("Piecewise((1, 1 > 2 | 2 > 1 & ~(1 > 2)), (0, True))", 1),
        ("Gamma(4) + beta(1, 1)*0", 6),
        ("0.999^5000", 0.999**5000),
        ("max(" + ",".join(map(str, range(30))) + ")", 29),
        ("(" * 200 + "1" + ")" * 200, 1),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, value):
    assert float(read(text)) == pytest.approx(value)


def test_a_declared_name_beats_a_built_in_one():
    assert read("pi") == sp.Symbol("pi")
    assert parse("pi", {}, "f").value == sp.pi
    assert read("S + I + gamma + `E`") == sum(sp.symbols("S I gamma E"))


@pytest.mark.parametrize(
    "text, message",
    [
        ("a + ", "ends early, at position 5"),
        ("2a", r"position 2.*Write \* for a product"),
        ("a(1 + x)", r"Write \* for a product"),
        ("beta(1 - x)", r"beta is a name.*Write \*"),
        ("normal_cfd(a)", "Did you mean 'normal_cdf'"),
        ("a*(1 + x", "never closed, at position 3"),
        ("a)", "never opened"),
        ("0,5*a", "decimal mark is a point"),
        ("(0,5)*a", "decimal mark is a point"),
        ("exp(a, a)", "exp does not take 2 arguments"),
        ("a/0", "undefined"),
        ("a/0.0", "undefined"),
        ("sqrt(-1)", "not a real number"),
        ("a.real", "unexpected character"),
        ("__import__('os')", "unknown function"),
        ("9**9**9", "too large"),
        ("9.0**9.0**9.0", "too large"),
        ("((a + 1)^1000)^1000", "too large"),
        ("E^(9^9*log(9))", "too large"),
        ("exp(a*(x + 9^9*log(9)))", "too large"),
        ("factorial(10^9)", "too large"),
        ("exp(exp(exp(100)))", "too large"),
        ("1e999", "too large"),
        ("(" * 201 + "a" + ")" * 201, "deeper than 200"),
        ("-" * 5000 + "a", "deeper than 200"),
        ("a^" * 5000 + "a", "deeper than 200"),
        ("a+" * 200_001 + "a", "more than 200,000 terms"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(ModelError, match=message):
        read(text)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(ModelError, match="unknown name 'bta'.*Did you mean 'beta'"):
        parse("a + bta", NAMES, "f", None)


def test_running_out_of_time_is_a_model_error(monkeypatch):
    monkeypatch.setattr(expressions, "_SECONDS", 0)
    with pytest.raises(ModelError, match="could not build"):
        read("a")
