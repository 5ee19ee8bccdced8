import pytest
import sympy as sp

from reparam.parser.expressions import parse
from reparam.parser.formulas import escape_latex, latex, text
from reparam.symbolic.functions import FUNCTIONS

a, b, x = sp.symbols("a b x")


def nested(levels):
    expression = a
    for _ in range(levels):
        expression = sp.atan(1 + expression)
    return expression


EXPRESSIONS = [
    sp.Mul(-1, a + b, x),
    sp.Mul(sp.Rational(-3, 2), x, 1 / (a + b)),
    sp.Mul(2, a + b, 1 / x),
    0.1 * x + (1 / 3) * a - 1e-300,
    (-2.5) ** x + x**-0.5 + x ** sp.Rational(-2, 3) + (a**b) ** x - 1 / sp.sqrt(x),
    sp.Piecewise((a, (x > 0) & ~((b < 1) | sp.Eq(a, 2))), (-sp.oo, True)),
    sp.Heaviside(x) + sp.Heaviside(a, 1) + sp.Max(a, b, 0) + sp.EulerGamma,
    FUNCTIONS["bivariate_normal_cdf"](a, b, x) * sp.besseli(1, x),
    nested(100),
]


@pytest.mark.parametrize("index", range(len(EXPRESSIONS)))
def test_text_reads_back_exactly(index):
    assert parse(text(EXPRESSIONS[index]), {}, "f").value == EXPRESSIONS[index]


def test_constants_and_names_are_kept_apart():
    pi = sp.Symbol("pi")
    assert text(pi * sp.pi) == "acos(-1)*pi"
    assert text(pi * sp.pi, frozenset("a")) == "pi*`pi`"


@pytest.mark.parametrize(
    "name, expected",
    [
        ("x", "x"),
        ("pi2", r"\pi_{2}"),
        ("λ_1", r"\lambda_{1}"),
        ("Sigma", r"\Sigma"),
        ("firm", r"\text{firm}"),
        ("beta_local", r"\beta_{\text{local}}"),
        ("a_b_c", r"\text{a\_b\_c}"),
        (r"}\input{x}$%", r"\text{\}\textbackslash{}input\{x\}\$\%}"),
        ("^^5c\r\n", r"\text{\textasciicircum{}\textasciicircum{}5c  }"),
    ],
)
def test_names_stay_text_in_latex(name, expected):
    symbol = sp.Symbol(name)
    assert latex(symbol) == expected
    assert expected in latex(FUNCTIONS["normal_cdf"](symbol**2) / 2)


def test_escape_latex():
    assert escape_latex("[a_1] & β < 5%") == r"{[}a\_1{]} \& $\beta$ \textless{} 5\%"
