"""h under jit, vmap and two derivatives, against roots and differences in mpmath."""

import jax
import numpy as np
import pytest

import reparam as rp
from tests.support.implicit import h_in_mpmath, traced, two_derivatives
from tests.support.shared import structure_model
from tests.support.zoo import engel, zoo_model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("tc_amh", [0, 1e-8, -1e-8, -0.6, 0.7]),
        pytest.param("tc_fgm", [0, 1e-8, -0.6], marks=pytest.mark.slow),
        ("tc_frank", [0, 1e-8, -1e-4, -3, 6]),
        pytest.param("tc_clayton", [0.2, 3], marks=pytest.mark.slow),
        pytest.param("tc_gumbel", [1.1, 3], marks=pytest.mark.slow),
    ],
)
def test_h_of_a_copula_model(name, values):
    rep = rp.derive(structure_model(name))
    theta = np.array([[0.01, 0.4, 0.3, 0.6, p3] for p3 in values])
    new = rep.to_new(theta)
    found = traced(rep.to_original, new)
    for i, point in enumerate(new):
        expected = two_derivatives(h_in_mpmath(rep, theta[i]), point)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours[i], theirs, rtol=1e-10, atol=1e-11)
        np.testing.assert_allclose(rep.to_original(point), expected[0], rtol=0, atol=1e-13)
        np.testing.assert_allclose(rep.chart.dh(theta[i]), expected[1], rtol=1e-10, atol=1e-11)


@pytest.mark.slow
def test_a_root_in_two_unknowns():
    link = ["u + sin(v*w)/3 + u^3", "v + sin(u + w)/3 + v^3", "b*w", "b"]
    rep = rp.derive(rp.LinkModel(link, dict.fromkeys("buvw", (-1, 1)), beta="b"), pi="w")
    theta = np.array([[0.1, 0.3, -0.5, 0.7]])
    new = rep.to_new(theta)
    expected = two_derivatives(h_in_mpmath(rep, theta[0]), new[0])
    for ours, theirs in zip(traced(rep.to_original, new), expected, strict=True):
        np.testing.assert_allclose(ours[0], theirs, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(
    "name",
    ["garch", "lambert", pytest.param("gaussian threshold", marks=pytest.mark.slow)],
)
def test_there_and_back_is_the_identity_to_second_order(name):
    rep = rp.derive(zoo_model(name))
    theta = rep.structure.points(3)
    value, first, second = traced(lambda x: rep.to_original(rep.to_new(x)), theta)
    np.testing.assert_allclose(value, theta, rtol=0, atol=1e-10)
    np.testing.assert_allclose(first - np.eye(theta.shape[1]), 0, atol=1e-8)
    np.testing.assert_allclose(second, 0, atol=1e-6)


@pytest.mark.parametrize("transform", [jax.jit, jax.jacfwd, jax.vmap])
def test_single_precision_is_refused(transform):
    with jax.enable_x64(False), pytest.raises(rp.ReparamError, match="enable_x64"):
        transform(rp.derive(engel()).to_original)(np.full((2, 4), 0.5, dtype=np.float32))
