import jax
import numpy as np
import pytest
import threadpoolctl
from statsmodels.api import Probit

import reparam as rp
from reparam.criterion import batches
from reparam.criterion.families import criterion_for
from reparam.criterion.indexes import indexed
from reparam.criterion.linear_programs import LinearPrograms
from reparam.criterion.programs import Programs
from reparam.model.rows import output_rows
from reparam.numerics.threads import one_blas_thread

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
    assert criterion_for(model).programs.slopes.jitted._cache_size() == 1


def test_computing_only_the_observed_probability_changes_no_likelihood():
    x, e = np.random.default_rng(0).normal(size=(2, 200))
    cells = {1: "normal_cdf(a + b*x)", 0: "normal_cdf(-a - b*x)"}
    model = rp.DiscreteModel("y", cells, dict.fromkeys("ab", (None, None)))
    assert len(criterion_for(model).needed) == 1
    peer = Probit(x > e, np.column_stack([x**0, x])).fit(disp=0)
    assert rp.fit(model, {"y": x > e, "x": x}).loglik == pytest.approx(peer.llf)


def test_linear_moments_in_numpy_give_what_their_compiled_programs_give():
    rng = np.random.default_rng(0)
    moments = [f"{z}*(log(y) - a - b*x - c*x*w)" for z in ("1", "z", "w^2", "z*w")]
    criterion = criterion_for(rp.MomentModel(moments, ["a", "b", "c"]))
    ours, compiled = criterion.programs, Programs(criterion)
    assert isinstance(ours, LinearPrograms)
    theta, tables = rng.normal(size=(2, 3)), rng.uniform(1, 2, (2, 4, 9))
    frame, mass = rng.normal(size=(3, 3)), rng.uniform(size=(2, 9))
    weights = rng.normal(size=(2, 4)), rng.normal(size=(2, 4, 4))
    calls = {
        "mean": (theta, tables, mass),
        "slopes": (theta, *weights, tables, mass),
        "slopes_along": (frame, theta, *weights, tables, mass),
        "values": (theta[0], tables[0]),
        "linear": (theta[0], tables[0]),
        "along": (theta[0], frame[:, :2], tables[0]),
    }
    for name, arguments in calls.items():
        expected = getattr(compiled, name)(*arguments)
        np.testing.assert_allclose(getattr(ours, name)(*arguments), expected, atol=1e-12)


def test_batches_come_back_in_order_from_several_threads(monkeypatch):
    monkeypatch.setattr(batches, "_cores", lambda: 3)
    numbers = np.arange(101.0)
    np.testing.assert_array_equal(batches.in_batches(np.add, 4, numbers, numbers), 2 * numbers)


def test_the_users_own_number_of_threads_comes_back():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with one_blas_thread(), one_blas_thread():
            inside = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        assert {library["num_threads"] for library in inside} == {1}
        assert threadpoolctl.threadpool_info() == before
