import jax
import numpy as np
import pytest
from statsmodels.api import Probit

import reparam as rp
from reparam.criterion.families import criterion_for
from reparam.criterion.indexes import indexed
from reparam.model.rows import output_rows

FREE = dict.fromkeys("abcdefgh", (None, None))
FIRST, SECOND = "(a + b*x + c*z + d*x*z)", "(e - f*x - g*z + b*z**2)"
MODELS = [
    rp.RegressionModel("y", f"exp({FIRST})*sin(h - {SECOND})", FREE),
    rp.LikelihoodModel(f"log(normal_cdf(y - {FIRST})) - ({SECOND} - y)**2*exp(h)", FREE),
    rp.MomentModel([f"x*(y - {FIRST})", f"z*tanh({SECOND})*h", f"{FIRST}*{SECOND}"], FREE),
]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_derivatives_through_linear_indexes_are_those_of_plain_differentiation(model):
    assert len(indexed(model, model.stable_outputs).groups) <= 4
    rng = np.random.default_rng(0)
    theta, table, mass = rng.normal(0, 0.3, 8), rng.normal(size=(3, 8)), rng.random(8)
    count = len(model.outputs)
    shift, weight = rng.normal(size=count), np.eye(count)
    programs = criterion_for(model).programs
    found = programs.slopes(*(a[None] for a in (theta, shift, weight, table, mass)))[0]
    with jax.enable_x64(True):

        def mean(point):
            return criterion_for(model).terms(point, table) @ mass

        value, slope, bend = jax.jit(
            lambda t: (mean(t), jax.jacfwd(mean)(t), jax.hessian(mean)(t))
        )(theta)
        by_row = jax.jit(jax.jacfwd(output_rows(model)))(theta, table)
    expected = np.concatenate([value, slope, np.tensordot(shift + np.array(value), bend, 1)], None)
    np.testing.assert_allclose(found, expected, atol=1e-11)
    np.testing.assert_allclose(
        programs.linear(theta, table)[2:], np.moveaxis(by_row, -1, 0), atol=1e-12
    )


def test_a_new_sample_size_or_null_value_compiles_nothing_new():
    model = rp.RegressionModel("y", "a*exp(b*x)", {"a": (0, 5), "b": (-1, 1)})
    for n in (700, 3000, 9000):
        x, e = np.random.default_rng(n).normal(size=(2, n))
        rp.fit(model, {"x": x, "y": np.exp(x / 2) + e}).test("b", n / 20_000)
    assert criterion_for(model).programs.slopes.__wrapped__._cache_size() == 1


def test_computing_only_the_observed_probability_changes_no_likelihood():
    x, e = np.random.default_rng(0).normal(size=(2, 200))
    cells = {1: "normal_cdf(a + b*x)", 0: "normal_cdf(-a - b*x)"}
    model = rp.DiscreteModel("y", cells, dict.fromkeys("ab", (None, None)))
    assert len(criterion_for(model).needed) == 1
    peer = Probit(x > e, np.column_stack([x**0, x])).fit(disp=0)
    assert rp.fit(model, {"y": x > e, "x": x}).loglik == pytest.approx(peer.llf)
