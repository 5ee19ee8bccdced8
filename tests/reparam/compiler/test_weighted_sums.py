import numpy as np
import pytest
import sympy as sp

import reparam as rp
from reparam.compiler import numeric

a, b, x = sp.symbols("a b x", real=True)


@pytest.mark.parametrize(
    "formula",
    [
        rp.normal_cdf(a + b * x) - rp.normal_cdf(a),
        sp.Piecewise((a * sp.log(b * x), x > 0), (a * b, True)),
        sp.sqrt(a * x) + x**b,
        a * a * sp.exp(a * b * x),
        x + 1,
    ],
)
def test_reverse_derivatives_are_the_forward_ones(formula):
    rows, weights = np.array([[0.0, 0.5, 2.0]]), np.array([0.2, 0.3, 0.5])
    values = {a: np.array([[0.7], [1.5]]), b: np.array([[1.2], [2.0]]), x: rows}
    duals = numeric.forward([formula], values, [a, b])
    value, gradient, _ = numeric.stack(duals, [formula], (2, 3), 2)
    sums, slopes = numeric.weighted_sums([formula], values, [a, b], weights)
    np.testing.assert_allclose(sums, np.einsum("r,prf->pf", weights, value))
    np.testing.assert_allclose(slopes, np.einsum("r,prfv->pfv", weights, gradient))
    assert np.isfinite(slopes).all()
