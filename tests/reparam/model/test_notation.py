"""sympy as people write it gives the model that they mean."""

import numpy as np
import pytest
import sympy as sp
from scipy import integrate, special, stats

import reparam as rp
from reparam.compiler import numeric

a, k, x, s, i = sp.symbols("a k x s i")
A, K, X = 1.3, 0.7, 2.0
WAYS = {
    "sum": (sp.Sum((k * x) ** i, (i, 0, 3)), sum((K * X) ** j for j in range(4))),
    "infinite sum": (sp.Sum(k**i / sp.factorial(i), (i, 0, sp.oo)), np.exp(K)),
    "product": (sp.Product(1 + k * x / i, (i, 1, 2)), (1 + K * X) * (1 + K * X / 2)),
    "derivative": (sp.Derivative(sp.exp(k * x), x), K * np.exp(K * X)),
    "determinant": (sp.Determinant(sp.Matrix([[k, x], [x, 1]])), K - X**2),
    "integral": (sp.Integral(sp.exp(-k * s), (s, 0, x)), (1 - np.exp(-K * X)) / K),
    "finite quadrature": (
        sp.Integral(sp.exp(k * sp.sin(s)), (s, 0, x)),
        integrate.quad(lambda t: np.exp(K * np.sin(t)), 0, X)[0],
    ),
    "normal quadrature": (
        sp.Integral(rp.logistic(x + k * s) * rp.normal_pdf(s), (s, -sp.oo, sp.oo)),
        stats.norm.expect(lambda t: special.expit(X + K * t)),
    ),
    "delta": (k * sp.KroneckerDelta(x, 2), K),
    "complex": (sp.Abs(1 - k * sp.exp(sp.I * x)) ** 2, abs(1 - K * np.exp(1j * X)) ** 2),
    "gamma cdf": (sp.lowergamma(k, x) / sp.gamma(k), stats.gamma.cdf(X, K)),
    "beta cdf": (sp.betainc_regularized(k, 2, 0, x / 4), stats.beta.cdf(X / 4, K, 2)),
    "bessel": (sp.besselk(k, x) + sp.besselj(0, k * x), special.kv(K, X) + special.j0(K * X)),
}
SLOW = ("finite quadrature", "normal quadrature")


def regression(way):
    return rp.RegressionModel("y", a * way + x, dict.fromkeys((a, k), (0.2, 3)), data={x: (0.1, 3)})


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in WAYS]
)
def test_the_value_is_the_one_meant_and_survives_a_file(name, tmp_path):
    way, wanted = WAYS[name]
    model = regression(way)
    model.save(tmp_path / "m.toml")
    for version in (model, rp.load_model(tmp_path / "m.toml")):
        mean = numeric.vectorize([*version.parameters, x], version.outputs)([A, K, X])
        assert mean == pytest.approx([A * wanted + X], rel=1e-8)


@pytest.mark.slow
def test_a_fit_says_when_its_rows_are_beyond_the_quadrature():
    model, t = regression(WAYS["finite quadrature"][0]).replace(data={}), np.linspace(1, 90, 50)
    y = [integrate.quad(lambda u: np.exp(np.sin(u)), 0, end, limit=200)[0] + end for end in t]
    with pytest.warns(rp.ReparamWarning, match="quadrature"):
        rp.fit(model, {"x": t, "y": y + np.sin(9 * t)})


def test_indexed_parameters_matrix_entries_and_equations():
    phi, matrix = sp.IndexedBase("phi"), sp.MatrixSymbol("M", 1, 2)
    mean = sp.Sum(phi[i] * x**i, (i, 0, 1)) + matrix[0, 1] * x**2
    moments = [sp.Eq(sp.Symbol("y") * x**j, mean * x**j) for j in range(3)]
    model = rp.MomentModel(moments, [phi[0], phi[1], matrix[0, 1]])
    t = np.linspace(-1, 1, 30)
    y = 1 + t**2 + np.sin(25 * t)
    fit = rp.fit(model, {"x": t, "y": y})
    assert list(fit.params.index) == ["phi[0]", "phi[1]", "M[0, 1]"]
    np.testing.assert_allclose(fit.params, np.polyfit(t, y, 2)[::-1], atol=1e-8)


def test_latex_names_typeset_and_commands_do_not():
    names = [sp.Symbol(n) for n in (r"\sigma_{u}", r"\input{secret}")]
    latex = rp.derive(rp.LinkModel([sp.prod(names)], dict.fromkeys(names, (1, 2)))).to_latex()
    assert r"\sigma_{u}" in latex and r"\input{" not in latex
