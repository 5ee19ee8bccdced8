import numpy as np
import pytest
import sympy as sp

import reparam as rp
from reparam.inference.restrictions.outer import layers

a, b = sp.symbols("a b")
LINE = [(-np.inf, np.inf)]


@pytest.mark.parametrize(
    ("function", "inner", "intervals", "image"),
    [
        (sp.exp(a), a, [(-np.inf, 0)], [(0, 1)]),
        (sp.exp(a), a, [(0, np.inf)], [(1, np.inf)]),
        (sp.log(a), a, LINE, LINE),
        (sp.log(a), a, [(-1, 1)], [(-np.inf, 0)]),
        (sp.sqrt(a), a, [(-3, 4)], [(0, 2)]),
        (1 / a, a, [(-1, 2)], [(-np.inf, -1), (0.5, np.inf)]),
        (1 / (a - 2010), a, [(2009, 2014)], [(-np.inf, -1), (0.25, np.inf)]),
        (a / (1 - a), a, [(0, np.inf)], [(-np.inf, -1), (0, np.inf)]),
        (a**2, a, [(-1, 3)], [(0, 9)]),
        (abs(a - 1), a, [(-3, 2)], [(0, 4)]),
        (a * (1 - a), a, [(0.1, 0.7)], [(0.09, 0.25)]),
        (a**3, a, [(-1, 2)], [(-1, 8)]),
        (sp.atan(a / b), a / b, LINE, [(-np.pi / 2, np.pi / 2)]),
        (a / b + (a / b) ** 3, a / b, [(1, 2)], [(2, 10)]),
        (sp.exp(a + b) / (1 + sp.exp(a + b)), a + b, LINE, [(0, 1)]),
        (rp.normal_cdf(a * b), a * b, [(0, np.inf)], [(0.5, 1)]),
    ],
)
def test_images_and_preimages(function, inner, intervals, image):
    outer, found = layers(function)
    assert found == inner
    np.testing.assert_allclose(outer.image(intervals), image, rtol=1e-12, atol=1e-300)
    values = np.array([np.clip(pair, -9, 9).mean() for pair in image])
    for value, branches in zip(values, outer.preimages(values), strict=True):
        assert np.isfinite(branches).any()
        np.testing.assert_allclose(outer(branches[np.isfinite(branches)]), value, atol=1e-11)


def test_every_branch_is_found_and_no_other():
    outer = layers(a**2)[0]
    np.testing.assert_array_equal(
        outer.preimages(np.array([4.0, 0.0, -1.0])), [[-2, 2], [0, 0], [np.nan, np.nan]]
    )


@pytest.mark.parametrize("function", [a, a * b, a + b, a / b, sp.sin(a), a + b + a * b])
def test_a_function_with_no_simple_layer_stays_whole(function):
    assert layers(function) == (None, function)
