"""Absorbed effects, against explicit dummies in linearmodels and in our own models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy import optimize

import reparam as rp
from tests.support.panels import cigarettes, workers

IV = rp.models.linear_iv("y", "x", "z1 + z2 + z3", "w")
BOTH = ["firm", "year"]
DUMMIES = "y ~ 1 + w + C(firm) + C(year) + [x ~ z1 + z2 + z3]"


def test_the_cigarette_panel_has_the_published_elasticity_either_way():
    data, short = cigarettes(), rp.models.linear_iv("lq", "lp", "z", "linc")
    long = rp.models.linear_iv("lq", "lp", "z", "linc + C(year) + state", data=data)
    absorbed = rp.fit(short, data, absorb=["state", "year"], cluster="state")
    explicit = rp.fit(long, data, cluster="state")
    for fit in (absorbed, explicit):
        assert_allclose(
            [fit.params["lq_lp"], fit.std_errors["lq_lp"]], [-0.9380, 0.2009], atol=5e-5
        )
    for statistic in ("qlr", "ar"):
        sets = [
            f.confidence_set("lq_lp", statistic=statistic, draws=512) for f in (absorbed, explicit)
        ]
        assert_allclose(sets[0].intervals, sets[1].intervals, rtol=1e-6)
    assert_allclose(absorbed.first_stage(), explicit.first_stage(), rtol=1e-8)
    assert_allclose(absorbed.fitted, explicit.fitted, rtol=1e-10)
    text = explicit.summary(draws=512)
    assert text.index("lq_lp") < text.index("first stage") < text.index("Controls")
    assert "lq_state_WY" in text.split("Controls")[1]
    assert "state (48 levels, nested in the clusters)" in " ".join(str(absorbed).split())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"cov_type": "robust"}),
        ({"covariance": "hc1"}, {"cov_type": "robust", "debiased": True}),
        ({"cluster": "firm"}, {"cov_type": "clustered", "clusters": ["firm"]}),
        ({"cluster": BOTH}, {"cov_type": "clustered", "clusters": BOTH}),
        ({"weights": "mass"}, {"cov_type": "robust"}),
    ],
)
def test_two_effects_give_two_stage_least_squares_with_dummies(ours, theirs):
    data = workers(800, years=30)  # enough years for a two-way variance to be positive definite
    fit = rp.fit(IV, data, absorb=BOTH, weighting="2sls", **ours)
    if "clusters" in theirs:
        theirs = theirs | {"clusters": data[theirs["clusters"]].apply(lambda c: pd.factorize(c)[0])}
    peer = IV2SLS.from_formula(DUMMIES, data, weights=data.get(ours.get("weights"))).fit(**theirs)
    assert_allclose(fit.params[["y_x", "y_w"]], peer.params[["x", "w"]], rtol=1e-8)
    assert_allclose(
        fit.std_errors[["y_x", "y_w"]],
        np.diag(peer.cov.loc[["x", "w"], ["x", "w"]]) ** 0.5,
        rtol=1e-6,
    )
    assert_allclose(fit.residuals, peer.resids, atol=1e-7)


@pytest.mark.slow
def test_a_nonlinear_regression_absorbs_effects():
    data = workers().assign(y=lambda d: d.y - 1.5 * d.x + d.w + 6 * np.exp(-0.8 * d.mass))
    model = rp.RegressionModel("y", "a + b*exp(-k*mass)", {"a": None, "b": None, "k": (0.1, 5)})
    fit = rp.fit(model, data, absorb=BOTH)
    dummies = pd.get_dummies(data[BOTH].astype(str)).to_numpy(float)

    def squares(k):
        columns = np.column_stack([np.exp(-k * data.mass), dummies])
        return np.sum((data.y - columns @ np.linalg.lstsq(columns, data.y)[0]) ** 2)

    best = optimize.minimize_scalar(squares, bounds=(0.1, 5), options={"xatol": 1e-9})
    assert list(fit.params.index) == ["b", "k"]
    assert_allclose(fit.params["k"], best.x, rtol=1e-5)
    assert_allclose(np.sum(fit.residuals**2), best.fun, rtol=1e-9)
    with pytest.raises(rp.ModelError, match="taken the place of a"):
        fit.test("a")


def test_singletons_are_left_out_and_counted():
    data = workers()
    extra = data.iloc[:2].assign(firm=["alone", "apart"]).set_axis([1, 2])
    fit, plain = (rp.fit(IV, rows, absorb=BOTH) for rows in (pd.concat([data, extra]), data))
    assert (fit.nobs, fit.to_dict()["absorbed"]["singletons"]) == (400, 2)
    assert_allclose(fit.std_errors, plain.std_errors, rtol=1e-9)
    assert fit.fitted.loc[[1, 2]].isna().all()
    assert_allclose(pickle.loads(pickle.dumps(fit)).fitted, fit.fitted)


def test_predictions_add_the_effects_and_name_an_unseen_level():
    data = workers()
    fit = rp.fit(IV, data, absorb=BOTH)
    assert_allclose(fit.predict(data.drop(columns="y"))["estimate"], fit.fitted, atol=1e-9)
    with pytest.raises(rp.DataError, match="Row 2 has firm = new"):
        fit.predict(data.iloc[:2].assign(firm=["f1", "new"]))
    with pytest.raises(rp.AssumptionError, match="no confidence set"):
        fit.predict(data.iloc[:2], level=0.95)


def test_effects_that_no_rows_connect_predict_nothing():
    data = workers().assign(year=lambda d: d.year + 100 * (d.firm < "f2"))
    with pytest.raises(rp.DataError, match="not identified"):
        rp.fit(IV, data, absorb=BOTH).predict(data.iloc[:1].assign(firm="f1", year=2000))


def test_a_term_that_the_effects_explain_is_named():
    data = workers().assign(w=lambda d: d.year * 2.0)
    with pytest.warns(rp.ReparamWarning, match="explain all of w"):
        assert list(rp.fit(IV, data, absorb=BOTH).params.index) == ["y_x"]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (rp.LikelihoodModel("y*b*x - exp(b*x)", ["b"]), "cannot be removed"),
        (rp.RegressionModel("y", "exp(a + b*x)", ["a", "b"]), "intercept is inside"),
        (rp.models.iv_poisson(), "outcome - mean"),
    ],
)
def test_effects_that_do_not_add_are_refused(model, words):
    with pytest.raises(rp.AssumptionError, match=words):
        rp.fit(model, workers(), absorb="firm")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"cluster": BOTH}])
@pytest.mark.parametrize("per_firm", [2, 12])
def test_the_default_test_keeps_its_level_with_absorbed_effects(options, per_firm):
    def simulate(truth, n, rng):
        firm, year = np.arange(n) // per_firm, rng.integers(20, size=n)
        z1, z2, z3, w, u, v = rng.normal(size=(6, n))
        x = 0.1 * z1 + 0.8 * u + 0.6 * v
        y = rng.normal(size=n)[firm] + rng.normal(size=20)[year] + u * (1 + np.abs(z1))
        return {"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "z3": z3, "firm": firm, "year": year}

    design, tests = IV.replace(simulator=simulate), [{}, {"statistic": "ar"}]
    truth = dict.fromkeys(IV.names, 0)
    study = rp.monte_carlo(
        design, truth, 600, "y_x", tests=tests, absorb=BOTH, replications=500, **options
    )
    print(study.table.rejection.tolist())
    assert not study.table.failed.any() and (study.table.rejection < 0.075).all()
