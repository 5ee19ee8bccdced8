"""Linear models against statsmodels and linearmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from scipy import optimize

import reparam as rp

FREE = dict.fromkeys("abc", (None, None))
REGRESSION = rp.RegressionModel("y", "a + b*w + c*x", FREE)
IV = rp.MomentModel([f"{z}*(y - a - b*w - c*x)" for z in ("1", "w", "z1", "z2")], FREE)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    w, z1, z2, v, e = rng.normal(size=(5, 300))
    group = np.arange(300) // 6
    x = z1 + 0.5 * z2 + v
    u = (
        np.convolve(e, [1, 0.6, 0.3], "same") * (1 + 0.5 * np.abs(w))
        + rng.normal(size=50)[group]
        + v
    )
    frame = pd.DataFrame({"y": 1 + 2 * w - x + u, "w": w, "x": x, "z1": z1, "z2": z2, "one": 1.0})
    return frame.assign(group=[f"g{i}" for i in group], weight=rng.uniform(0.5, 3, 300))


def agree(fit, params, errors):
    np.testing.assert_allclose(fit.params, params, rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, errors, rtol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["classical", "robust", "cluster", "hac"])
def test_regression_matches_statsmodels(data, kind, weighted):
    ours, theirs = {
        "classical": ({"covariance": "classical"}, {}),
        "robust": ({}, {"cov_type": "HC0"}),
        "cluster": (
            {"cluster": "group"},
            {
                "cov_type": "cluster",
                "cov_kwds": {"groups": pd.factorize(data.group)[0], "use_correction": False},
            },
        ),
        "hac": ({"hac": 4}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}}),
    }[kind]
    peer = sm.WLS(data.y, data[["one", "w", "x"]], data.weight if weighted else 1.0).fit(**theirs)
    agree(
        rp.fit(REGRESSION, data, weights="weight" if weighted else None, **ours),
        peer.params,
        peer.bse,
    )


@pytest.mark.parametrize(
    ("ours", "theirs"), [("bartlett",) * 2, ("parzen",) * 2, ("quadratic-spectral", "qs")]
)
def test_hac_kernels_match_linearmodels(data, ours, theirs):
    peer = IV2SLS(data.y, data[["one", "w", "x"]], None, None).fit(
        cov_type="kernel", kernel=theirs, bandwidth=5
    )
    agree(rp.fit(REGRESSION, data, hac=(ours, 5)), peer.params, peer.std_errors)


def test_automatic_bandwidth_follows_andrews_for_an_ar1():
    rng = np.random.default_rng(1)
    y = np.zeros(20_000)
    for t, shock in enumerate(rng.normal(size=len(y))):
        y[t] = 0.5 * y[t - 1] + shock
    fit = rp.fit(rp.RegressionModel("y", "m", {"m": (None, None)}), {"y": y}, hac="qs")
    bandwidth = fit._testers.analysis.design.sample.noise.hac.bandwidth
    assert bandwidth == pytest.approx(1.3221 * (16 * len(y)) ** 0.2, rel=0.05)
    assert fit.std_errors["m"] == pytest.approx(2 / np.sqrt(len(y)), rel=0.08)


def iv_arguments(data):
    return data.y, data[["one", "w"]], data.x, data[["z1", "z2"]]


def test_two_step_and_iterated_gmm_match_linearmodels(data):
    for weighting, limit in (("two-step", 2), ("iterated", 100)):
        peer = IVGMM(*iv_arguments(data)).fit(iter_limit=limit, tol=1e-14)
        agree(rp.fit(IV, data, weighting=weighting), peer.params, peer.std_errors)


def test_clustered_gmm_matches_linearmodels(data):
    clusters = pd.factorize(data.group)[0]
    peer = IVGMM(*iv_arguments(data), weight_type="clustered", clusters=clusters)
    peer = peer.fit(cov_type="clustered", clusters=clusters)
    agree(rp.fit(IV, data, cluster="group"), peer.params, peer.std_errors)


def test_given_weights_and_classical_variance_give_2sls(data):
    z = data[["one", "w", "z1", "z2"]].to_numpy()
    peer = IV2SLS(*iv_arguments(data))
    robust, plain = peer.fit(), peer.fit(cov_type="unadjusted")
    agree(rp.fit(IV, data, weighting=np.linalg.inv(z.T @ z)), robust.params, robust.std_errors)
    agree(rp.fit(IV, data, covariance="classical"), plain.params, plain.std_errors)


def test_continuous_updating(data):
    liml = IVLIML(*iv_arguments(data)).fit()
    fit = rp.fit(IV, data, weighting="cue", covariance="classical")
    np.testing.assert_allclose(fit.params, liml.params, rtol=1e-6)

    def criterion(theta):
        u = data.y - data[["one", "w", "x"]] @ theta
        g = data[["one", "w", "z1", "z2"]].to_numpy() * u.to_numpy()[:, None]
        return g.mean(0) @ np.linalg.solve(g.T @ g / len(g), g.mean(0)) / 2

    best = optimize.minimize(criterion, liml.params, method="Nelder-Mead", tol=1e-12)
    np.testing.assert_allclose(rp.fit(IV, data, weighting="cue").params, best.x, rtol=1e-5)


def test_likelihood_variances_match_statsmodels(data):
    frame = data.assign(
        k=np.random.default_rng(2).negative_binomial(2, 1 / (1 + np.exp(0.3 * data.w)))
    )
    model = rp.LikelihoodModel("k*(a + b*w + c*x) - exp(a + b*w + c*x) - loggamma(k + 1)", FREE)
    peer = sm.Poisson(frame.k, frame[["one", "w", "x"]])
    plain, sandwich = peer.fit(disp=0), peer.fit(disp=0, cov_type="HC0")
    agree(rp.fit(model, frame, covariance="hessian"), plain.params, plain.bse)
    agree(rp.fit(model, frame, covariance="robust"), sandwich.params, sandwich.bse)
    scores = peer.score_obs(plain.params)
    fit = rp.fit(model, frame)
    agree(fit, plain.params, np.sqrt(np.diag(np.linalg.inv(scores.T @ scores))))
    assert fit.loglik == pytest.approx(plain.llf)


def test_minimum_distance_is_generalized_least_squares():
    design = np.array([[1, 0], [1, 1], [1, 2.0]])
    estimates, variance = (
        np.array([1.1, 1.9, 3.2]),
        np.array([[4, 1, 0], [1, 3, 1], [0, 1, 5]]) / 100,
    )
    model = rp.LinkModel(["a", "a + b", "a + 2*b"], dict.fromkeys("ab", (None, None)))
    covariance = np.linalg.inv(design.T @ np.linalg.solve(variance, design))
    expected = covariance @ design.T @ np.linalg.solve(variance, estimates)
    agree(
        rp.fit(model, rp.ReducedForm(estimates, variance, 200)),
        expected,
        np.sqrt(np.diag(covariance)),
    )
