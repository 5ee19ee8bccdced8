import threading

import jax
import numpy as np
import pytest

import reparam as rp
from tests.reparam.exporting.cases import SLOPE, WRITTEN, case, compiled, rows, slow


@pytest.mark.parametrize(
    ("name", "values"), [("engel", [0.1, 0.5, 0.9]), ("threshold", [-0.9, 0, 1e-8, 0.9])]
)
def test_the_criterion_is_flat_in_pi_at_zero_beta(name, values):
    (rep, data, theta, options), c = case(name), compiled(name)
    assert rep.method == "symbolic"

    def along_pi(beta, function):
        zeta = rep.to_new([beta, *theta[1:]])[1:-1]
        return np.array([function([beta, *zeta, pi], data, **options) for pi in values])

    assert np.ptp(along_pi(0.0, c.criterion)) < 1e-10
    assert np.abs(along_pi(0.0, c.gradient)[:, -1]).max() < 1e-10
    assert np.ptp(along_pi(0.1, c.criterion)) > 1e-5


@pytest.mark.parametrize("name", ["engel", "threshold"])
def test_the_criterion_at_the_estimate_is_that_of_the_fit(name):
    (rep, data, _, options), c = case(name), compiled(name)
    fit = rp.fit(rep, data, **options)
    value = c.criterion(c.to_new(fit.params), data, **options)
    assert value == pytest.approx(fit.criterion, rel=1e-10, abs=1e-18)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WRITTEN, *slow("function", "flow")])
def test_derivatives_match_differences(name):
    given, c = case(name), compiled(name)
    for low, high in [(c.criterion, c.gradient), (c.gradient, c.hessian)]:
        ahead, behind = (
            np.array([low(given.new + step, given.data, **given.options) for step in steps])
            for steps in (1e-5 * np.eye(len(given.new)), -1e-5 * np.eye(len(given.new)))
        )
        exact = high(given.new, given.data, **given.options)
        np.testing.assert_allclose(exact, (ahead - behind) / 2e-5, rtol=1e-6, atol=1e-8)


def test_rows_add_up_to_the_criterion():
    given, c = case("engel"), compiled("engel")
    mean = c.moments(given.new, given.data).mean(axis=0)
    assert c.criterion(given.new, given.data) == pytest.approx(mean @ mean / 2, rel=1e-12)
    given, c = case("given"), compiled("given")
    mean = c.scores(given.new, given.data).mean(axis=0)
    np.testing.assert_allclose(c.gradient(given.new, given.data), -mean, rtol=1e-12)


def test_a_lagged_function_weights_its_last_rows():
    given, c = case("function"), compiled("function")
    mean = np.average(c.moments(given.new, given.data), axis=0, weights=given.data["w"][2:])
    assert c.criterion(given.new, given.data, weights="w") == pytest.approx(mean @ mean / 2)


def test_names_and_double_precision_in_any_thread():
    given, c, found = case("threshold"), compiled("threshold"), []
    assert c.coordinates == ("beta", "zeta", "zeta1", "zeta2", "pi3")
    assert (c.model, c.parameters, c.columns) == (given.rep.model, c.model.names, ("d", "y", "z"))
    by_name = dict(zip(c.coordinates, given.new, strict=True))
    thread = threading.Thread(target=lambda: found.append(c.gradient(by_name, given.data)))
    thread.start()
    thread.join()
    assert found[0].dtype == np.float64
    np.testing.assert_array_equal(found[0], c.gradient(given.new, given.data))
    assert not jax.config.jax_enable_x64


def test_incomplete_rows_are_dropped_aloud():
    given, c = case("given"), compiled("given")
    holed = {name: np.insert(column, 3, np.nan) for name, column in given.data.items()}
    with pytest.warns(rp.ReparamWarning, match="1 of 41 rows were dropped.*row 4"):
        assert c.criterion(given.new, holed) == c.criterion(given.new, given.data)
    with pytest.raises(rp.DataError, match="Only 0 of 1 rows"):
        c.criterion(given.new, {"x": [np.nan], "y": [3.0]})


def test_an_undefined_point_is_never_a_silent_nan():
    given, c = case("threshold"), compiled("threshold")
    outside = [0.1, 0.4, -0.2, 0.3, 0.0]
    assert c.criterion(outside, given.data) == np.inf
    with pytest.warns(rp.ReparamWarning, match="undefined at beta = 0.1"):
        c.gradient(outside, given.data)
    with pytest.raises(rp.ConvergenceError, match="undefined"):
        c.to_original([0.1, 0.0, 0.2, 0.3, 0.0])


def test_mistakes_are_named():
    (_, data, _, _), c, new = case("threshold"), compiled("threshold"), case("threshold").new
    mistakes = {
        "one finite number for each of beta": lambda: c.criterion(new[:3], data),
        "one point": lambda: c.criterion([new, new], data),
        "Column 'z' is missing": lambda: c.criterion(new, data[["y", "d"]]),
        "not among the model's outcomes": lambda: c.criterion(new, data.assign(y=2)),
        "must not be negative": lambda: c.criterion(new, data, counts=-data["count"]),
        "for moment and link models": lambda: c.criterion(new, data, weighting=np.eye(4)),
        "Use scores": lambda: c.moments(new, data),
        "inside jax.jit": lambda: jax.grad(c.criterion)(new, data),
        "takes ReducedForm": lambda: compiled("root").criterion([1, 1, 1], rows()),
        "a 3 by 3 matrix": lambda: compiled("function").criterion([1, 1, 1], rows(), weighting=1),
        "load_model": lambda: rp.compile("model.toml"),
        "smooth=False": lambda: rp.compile(rp.FunctionModel(max, SLOPE, smooth=False)),
    }
    for message, call in mistakes.items():
        with pytest.raises(rp.ReparamError, match=message):
            call()
