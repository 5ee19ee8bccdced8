"""covariance="robust" on a likelihood with a beta, against statsmodels and least squares."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tools.numdiff import approx_hess3

import reparam as rp
from reparam.criterion.index_design import modified_cholesky

BOUNDS = {"a": (-3, 4), "b": (-4, 4), "k": (0.3, 5)}
INDEX = "(a + b*exp(-k*x))"
N = 400
GROUPS = np.arange(N) // 5


def counts(truth, n, rng):
    """With the right mean for a Poisson model, and a variance up to seven times as large."""
    x = rng.uniform(0, 3, n)
    mean, excess = np.exp(truth["a"] + truth["b"] * np.exp(-truth["k"] * x)), 6 * np.exp(-x)
    y = rng.poisson(rng.gamma(mean / excess, excess))
    return {"x": x, "y": 1.0 * y, "g": np.arange(n) // 5, "w": rng.uniform(0.5, 2, n)}


def sample(b):
    return counts({"a": 1, "b": b, "k": 1.5}, N, np.random.default_rng(0))


def poisson_rows(theta, data, exp=jnp.exp):
    index = theta[0] + theta[1] * exp(-theta[2] * data["x"])
    return data["y"] * index - exp(index)


@cache
def poisson(kind="formula"):
    if kind == "function":
        return rp.FunctionModel(loglik=poisson_rows, parameters=BOUNDS, beta="b", simulator=counts)
    return rp.LikelihoodModel(f"y*{INDEX} - exp({INDEX})", BOUNDS, beta="b", simulator=counts)


def linearized(theta, x):
    """The index, and its Jacobian [rows, parameters]."""
    a, b, k = theta
    decay = np.exp(-k * x)
    return a + b * decay, np.column_stack([x**0, decay, -b * x * decay])


def glm_errors(family, fit, data, *, cov_type="HC0", weights=None, **settings):
    """statsmodels' sandwich for the linearized index, held at our estimate."""
    index, jacobian = linearized(fit.params.to_numpy(), data["x"])
    glm = sm.GLM(data["y"], jacobian, family, offset=index, var_weights=data.get(weights))
    found = glm.fit(np.zeros(3), cov_type=cov_type, cov_kwds=settings)
    np.testing.assert_allclose(found.params, 0, atol=1e-4)
    return found.bse


NOISES = [
    ({"covariance": "robust"}, {}),
    ({"weights": "w"}, {"weights": "w"}),
    ({"cluster": "g"}, {"cov_type": "cluster", "groups": GROUPS, "use_correction": False}),
    ({"hac": 4}, {"cov_type": "HAC", "maxlags": 4, "use_correction": False}),
]


@pytest.mark.parametrize(("ours", "theirs"), NOISES)
def test_short_of_strong_identification_the_bread_is_that_of_a_glm(ours, theirs):
    data = sample(0.8)
    fit = rp.fit(poisson(), data, **ours)
    expected = glm_errors(sm.families.Poisson(), fit, data, **theirs)
    assert "curvature in the likelihood's indexes" in fit.to_dict()["covariance_form"]
    np.testing.assert_allclose(fit.std_errors, expected, rtol=1e-4)
    assert fit.strength == pytest.approx(fit.params["b"] / expected[1], rel=1e-4)
    wald = fit.test("k", 1, statistic="wald", critical_value="standard").statistic
    assert wald == pytest.approx(((fit.params["k"] - 1) / expected[2]) ** 2, rel=1e-3)


def test_a_discrete_model_has_the_sandwich_of_a_glm():
    data = sample(1.5)
    data["y"] = 1.0 * (data["y"] > 3)
    cells = {(1,): f"logistic{INDEX}", (0,): f"1 - logistic{INDEX}"}
    fit = rp.fit(rp.DiscreteModel(["y"], cells, BOUNDS, beta="b"), data, cluster="g")
    expected = glm_errors(sm.families.Binomial(), fit, data, **NOISES[2][1])
    np.testing.assert_allclose(fit.std_errors, expected, rtol=1e-4)


@pytest.mark.parametrize("kind", ["formula", "function"])
def test_under_strong_identification_the_sandwich_is_that_without_a_beta(kind):
    data = sample(2.5)
    fit = rp.fit(poisson(kind), data, cluster="g")
    theta = fit.params.to_numpy()
    index, jacobian = linearized(theta, data["x"])
    scores = ((data["y"] - np.exp(index))[:, None] * jacobian).reshape(-1, 5, 3).sum(axis=1)
    bread = np.linalg.inv(approx_hess3(theta, lambda t: -poisson_rows(t, data, np.exp).sum()))
    expected = bread @ scores.T @ scores @ bread
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-4)
    assert fit.strength == pytest.approx(theta[1] / expected[1, 1] ** 0.5, rel=1e-4)
    held = sm.GLM(
        data["y"], linearized([0, 1, 1], data["x"])[1][:, :2], sm.families.Poisson()
    ).fit()
    rise = poisson_rows(theta, data, np.exp) - poisson_rows([*held.params, 1], data, np.exp)
    scaled = 2 * rise.sum() * bread[2, 2] / expected[2, 2]
    assert fit.test("k", 1, critical_value="standard").statistic == pytest.approx(scaled, rel=1e-4)


def test_a_normal_likelihood_has_the_limit_experiment_of_least_squares():
    data = sample(0.3)
    bounds = {**BOUNDS, "a": (-9, 9), "b": (-9, 9)}
    normal = rp.LikelihoodModel(f"-(y - {INDEX})**2 / 7", bounds, beta="b")
    squares = rp.RegressionModel("y", INDEX, bounds, beta="b")
    ours, expected = (rp.fit(model, data, cluster="g") for model in (normal, squares))
    np.testing.assert_allclose(ours.std_errors, expected.std_errors, rtol=1e-5)
    for null in (("b", 0.5), ("k", 2)):
        first, second = (
            fit.test(*null, critical_value="type2", draws=2048) for fit in (ours, expected)
        )
        assert first.statistic == pytest.approx(second.statistic, rel=1e-4)
        assert first.critical_value == pytest.approx(second.critical_value, rel=0.01)
        assert not first.notes


def test_rows_with_negative_curvature_count_against_the_others():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, N)
    data = {"x": x, "y": 1 + np.exp(-1.5 * x) + rng.standard_t(3, N)}
    cauchy = rp.LikelihoodModel(f"-log(1 + (y - {INDEX})**2)", BOUNDS, beta="b")
    fit = rp.fit(cauchy, data, covariance="robust")
    index, jacobian = linearized(fit.params.to_numpy(), x)
    e = data["y"] - index
    bread = np.linalg.inv(jacobian.T * 2 * (1 - e**2) / (1 + e**2) ** 2 @ jacobian)
    scores = jacobian.T * 2 * e / (1 + e**2)
    np.testing.assert_allclose(fit.covariance, bread @ scores @ scores.T @ bread, rtol=1e-5)
    draws = fit.limit_distribution("b", 3000, {"k": fit.params["k"]}, statistic="estimate")
    assert draws.std() == pytest.approx(fit.std_errors["b"], rel=0.02)


@pytest.mark.parametrize("model", ["function", "multiplied out"])
def test_a_likelihood_without_usable_indexes_says_so(model):
    square = "(y - a)*b*exp(-k*x) - (y - a)**2/2 - b**2*exp(-2*k*x)/2"
    model = poisson(model) if model == "function" else rp.LikelihoodModel(square, BOUNDS, beta="b")
    fit = rp.fit(model, sample(0.5), covariance="robust")
    assert "observed Hessian" in fit.to_dict()["covariance_form"]
    with pytest.warns(rp.ReparamWarning, match="do not carry the sandwich"):
        test = fit.test("k", 1, critical_value="type2", draws=512)
    assert "cannot carry" in fit.test("k", 1, draws=512).notes[0]
    assert "do not carry the sandwich" in test.notes[0]
    assert not fit.test("k", 1, critical_value="standard").notes


def test_an_indefinite_hessian_still_gives_a_sandwich():
    """The rescaled outer product is right if the variance is a multiple of the mean, here four."""
    rng, x = np.random.default_rng(0), sample(0)["x"]
    for _ in range(30):  # with b = 0, k often ends on a bound where the criterion is concave
        data = {"x": x, "y": 4.0 * rng.poisson(5, N)}
        fit = rp.fit(poisson("function"), data, covariance="robust")
        if "rescaled" in fit.to_dict()["covariance_form"]:
            break
    assert "rescaled" in fit.to_dict()["covariance_form"]
    index, jacobian = linearized(fit.params.to_numpy(), x)
    expected = 4 * np.linalg.inv(jacobian.T * np.exp(index) @ jacobian)
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(expected)), rtol=0.3)


def test_the_modified_cholesky_factor_changes_only_what_is_not_positive():
    matrix = np.array([[0.6, 0.2, 0.1], [0.2, 0.5, 0.1], [0.1, 0.1, -0.2]])
    root = modified_cholesky(matrix)
    np.testing.assert_allclose(root[:2, :2], np.linalg.cholesky(matrix[:2, :2]).T)
    np.testing.assert_allclose((root.T @ root)[:2], matrix[:2])
    assert root[2, 2] > 0


@pytest.mark.slow
@pytest.mark.parametrize("b", [0.0, 0.15, 0.5])
def test_the_level_holds_with_overdispersed_counts(b):
    """The sample is large, since a sandwich is too small in a few hundred skewed rows."""
    tests = {name: {"statistic": name, "draws": 512} for name in ("qlr", "wald")}
    truth, options = {"a": 1, "b": b, "k": 1.5}, {"tests": tests, "covariance": "robust"}
    study = rp.monte_carlo(poisson(), truth, 4000, ["b", "k"], replications=400, **options)
    assert (study.table.failed == 0).all()
    assert (study.table.rejection < 0.08).all()
