"""Random-coefficients logit: its inversion, its derivatives, and pyblp's answer."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reparam as rp
from reparam import models

TRUTH = {"mean_price": -1.0, "mean_const": -3.0, "variance_price": 0.3}


@pytest.fixture(scope="module")
def uneven():
    """Shuffled markets of 10 products and one of 5, and the moments' mean as a function."""
    frame = pd.DataFrame(models.random_coefficients_logit().simulate(TRUTH, 45))
    shuffled = frame.sample(frac=1, random_state=0)
    model = models.random_coefficients_logit(data=shuffled)
    columns = {name: shuffled[name].to_numpy() for name in shuffled}
    with jax.enable_x64(True):
        yield shuffled, jax.jit(lambda point: model.moments(point, columns))


def test_the_inverted_utilities_give_back_the_shares(uneven):
    frame, moments = uneven
    utility = np.asarray(moments(np.array([0, 0, 0.3])))[:, 0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    odds = pd.DataFrame(np.exp(utility[:, None] + np.outer(frame["price"], 0.3**0.5 * nodes)))
    choices = odds / (1 + odds.groupby(frame["market"].to_numpy()).transform("sum"))
    assert_allclose(choices @ weights / weights.sum(), frame["share"], rtol=1e-7)


@pytest.mark.slow
def test_two_derivatives_in_a_variance_hold_at_zero_and_inside(uneven):
    def mean(variance):
        return uneven[1](jax.numpy.array([-1, -3, variance]))[:, 0].mean()

    slopes, step = jax.jit(jax.jacfwd(jax.value_and_grad(mean))), 1e-4
    for variance in (0.0, 0.3):
        a, b, c, d = (float(mean(variance + k * step)) for k in range(4))
        first, second = map(float, slopes(variance))
        assert first == pytest.approx((4 * b - 3 * a - c) / (2 * step), rel=1e-5)
        assert second == pytest.approx((2 * a - 5 * b + 4 * c - d) / step**2, rel=1e-3)


def test_shares_without_an_outside_good_are_refused():
    with pytest.raises(rp.DataError, match="market 2 leave nothing"):
        models.random_coefficients_logit(data={"share": [0.2, 0.4, 0.6], "market": [1, 2, 2]})


@pytest.mark.slow
def test_nevos_cereal_against_pyblp(monkeypatch):
    pyblp = pytest.importorskip("pyblp")
    monkeypatch.setattr(pyblp.options, "verbose", False)
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    problem = pyblp.Problem(
        (
            pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
            pyblp.Formulation("1 + prices + sugar + mushy"),
        ),
        products,
        integration=pyblp.Integration("product", 3),
    )
    solver = pyblp.Optimization("bfgs", {"gtol": 1e-7})
    theirs = problem.solve(np.diag([0.3, 2.4, 0.02, 0.2]), optimization=solver, method="1s")

    instruments = list(products.filter(like="demand_instruments"))
    for name in ("market_ids", "product_ids"):
        products[name] = pd.factorize(products[name])[0]
    model = models.random_coefficients_logit(
        "shares",
        "market_ids",
        "prices",
        instruments,
        random="prices + sugar + mushy",
        absorb="product_ids",
        nodes=3,
        data=products,
    )
    fit = rp.fit(model, products, weighting=theirs.W)
    assert 2 * fit.nobs * fit.criterion == pytest.approx(theirs.objective.item(), rel=1e-6)
    assert fit.params["mean_prices"] == pytest.approx(theirs.beta.item(), rel=1e-5)
    assert_allclose(fit.params[1:], np.diag(theirs.sigma) ** 2, rtol=1e-4, atol=1e-7)
