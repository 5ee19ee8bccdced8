import warnings

import numpy as np
import pytest
from scipy import linalg, special, stats

import reparam as rp
from reparam.criterion.families import criterion_for
from reparam.data.sample import read_sample
from reparam.inference.diagnostics import level_set
from reparam.inference.diagnostics.design import analysis_of
from reparam.inference.estimation.estimate import estimate
from reparam.inference.estimation.settings import read_settings
from tests.support.moments import (
    FREE,
    anderson_rubin,
    least,
    linear_data,
    linear_model,
    linear_rows,
    product_data,
    product_model,
)

pytestmark = pytest.mark.filterwarnings("error::reparam.errors.ReparamWarning")

DATA = linear_data()
TRACED = rp.FunctionModel(
    lambda t, d: [z * (d["y"] - t[0] * d["x"] - t[1]) for z in (d["z1"], d["z2"], d["z3"], 1)],
    {"b": FREE, "c": FREE},
)
KERNELS = {
    "cluster": DATA["g"][:, None] == DATA["g"],
    "hac": linalg.toeplitz(np.maximum(1 - np.arange(400) / 4, 0)),
}


@pytest.fixture
def samplings(monkeypatch):
    calls, sample = [], level_set.sample_level_set

    def counted(objective, low, *args, **options):
        calls.append(len(low))
        return sample(objective, low, *args, **options)

    monkeypatch.setattr(level_set, "sample_level_set", counted)
    return calls


@pytest.mark.parametrize("model", [linear_model(), TRACED], ids=["compressed", "traced"])
@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"hac": 3}, {"weights": "w"}], ids=str)
def test_the_statistic_is_the_least_centred_criterion(model, options):
    warnings.filterwarnings("ignore", "The sample has only")
    mass = DATA["w"] / DATA["w"].sum() if "weights" in options else np.full(400, 1 / 400)
    kernel = KERNELS.get(next(iter(options), None), np.eye(400)) * np.outer(mass, mass)

    def criterion(c):
        mean = mass @ (rows := linear_rows(DATA, 0.8, c))
        return mean @ np.linalg.solve((rows - mean).T @ kernel @ (rows - mean), mean)

    fit = rp.fit(model, DATA, **options)
    result = fit.test("b", 0.8, statistic="ar", projection=True, critical_value="standard")
    assert result.statistic == pytest.approx(least(criterion, -2, 2)[1], rel=1e-7)
    assert (result.df, result.pvalue) == (4, pytest.approx(stats.chi2.sf(result.statistic, 4)))


@pytest.mark.slow
def test_counts_equal_repeated_rows():
    repeated = {name: column.repeat(DATA["m"]) for name, column in DATA.items()}
    fits = rp.fit(linear_model(), DATA, counts="m"), rp.fit(TRACED, repeated)
    a, b = (fit.test("b", 0.8, statistic="ar", projection=True).statistic for fit in fits)
    assert a == pytest.approx(b)


def test_the_level_set_is_drawn_once_and_never_for_exogenous_coefficients(samplings):
    fit = rp.fit(linear_model(), DATA)
    assert (fit.test("b", 1, statistic="ar").df, samplings) == (3, [])
    for end in fit.confidence_set("c", statistic="ar").intervals[0]:
        result = fit.test("c", end, statistic="ar")
        assert (result.df, result.pvalue) == (3, pytest.approx(0.05, rel=1e-3))
    assert samplings == [2]


@pytest.mark.parametrize(("strength", "df"), [(0.0, 3), (0.5, 2)])
def test_an_endogenous_nuisance_parameter_counts_only_if_strong(strength, df, samplings):
    moments = [f"{z}*(y - b*x - c - d*z3)" for z in ("z1", "z2", "z3", "1")]
    model = rp.MomentModel(moments, dict.fromkeys("bcd", FREE))
    fit = rp.fit(model, linear_data(strength=strength), covariance="classical")
    assert fit.test("d", 0, statistic="ar").df == df
    assert samplings == [2]  # c is concentrated out


@pytest.mark.parametrize("bounds", [FREE, (0.55, 2)])
def test_the_closed_form_agrees_with_a_search(bounds):
    fit = rp.fit(linear_model(b=bounds, c=bounds), DATA, covariance="classical")
    z = np.column_stack([DATA["z1"], DATA["z2"], DATA["z3"], np.ones(400)])

    def criterion(b, c):
        u = DATA["y"] - b * DATA["x"] - c
        explained = u @ z @ np.linalg.lstsq(z, u)[0]
        return 396 * explained / (u @ u - explained)

    low = max(bounds[0], -2)
    expected = {
        "b = 0.9": least(lambda c: criterion(0.9, c), low, 2),
        "c = 0.6": least(lambda b: criterion(b, 0.6), low, 2),
        "b - 2*c = -0.2": least(lambda c: criterion(2 * c - 0.2, c), low, 1.1),
        "b*c = 0.6": least(lambda c: criterion(0.6 / c, c), max(low, 0.1), 1),
    }
    for null, (_, value) in expected.items():
        found = fit.test(null, statistic="ar", projection=True).statistic
        assert found == pytest.approx(value, rel=1e-6)
    interval = fit.confidence_set("b", statistic="ar").intervals[0]
    for end in interval:
        assert fit.test("b", end, statistic="ar").pvalue == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize(("c", "df"), [(0, 2), (10, 1)])
def test_fornerons_degrees_of_freedom(c, df):
    data, t1 = product_data(c, np.random.default_rng(0)), c / np.sqrt(1000) + 0.01
    fit = rp.fit(product_model(), data)
    result = fit.test("t1", t1, statistic="ar")
    assert (result.df, result.critical_value) == (df, pytest.approx(stats.chi2.isf(0.05, df)))
    assert result.statistic == pytest.approx(_profile(data, t1), rel=1e-6)
    assert fit.test("t2", 5, statistic="ar").df == 1
    assert fit.test("t1", 3, statistic="ar").statistic == np.inf


@pytest.mark.parametrize(("c", "df"), [(0, 2), (30, 1)])
def test_degrees_of_freedom_for_a_nonlinear_function(c, df):
    fit = rp.fit(product_model(), product_data(c, np.random.default_rng(0)))
    assert fit.test("t1*t2", 0.1, statistic="ar").df == df


def _profile(data, t1):
    """AR for t1, by ever finer grids over t2."""
    x = np.stack([data["x1"], data["x2"]])
    rows = np.vstack([x * (data["y"] - t1 * x[0]), -t1 * x * x[1]])
    mean, v = rows.mean(axis=1), np.cov(rows, bias=True)
    t2 = np.linspace(-20, 20, 201)
    for _ in range(3):
        g = mean[:2, None] + t2 * mean[2:, None]
        s = v[:2, :2, None] + t2 * (v[:2, 2:] + v[2:, :2])[:, :, None] + t2**2 * v[2:, 2:, None]
        form = s[1, 1] * g[0] ** 2 - 2 * s[0, 1] * g[0] * g[1] + s[0, 0] * g[1] ** 2
        values = x.shape[1] * form / (s[0, 0] * s[1, 1] - s[0, 1] ** 2)
        t2 = np.linspace(*t2[np.clip(values.argmin() + np.array([-1, 1]), 0, 200)], 201)
    return values.min()


def test_a_redundant_moment_changes_nothing():
    extra = linear_model(("z1", "z2", "z3", "1", "(z1 + 2*z2)"))
    for covariance in ("robust", "classical"):
        singular = rp.fit(extra, DATA, weighting="identity", covariance=covariance)
        regular = rp.fit(linear_model(), DATA, covariance=covariance)
        for statistic in ("k", "clr", "ar"):
            a, b = (fit.test("b", 0.8, statistic=statistic) for fit in (singular, regular))
            assert (a.df, a.pvalue) == (b.df, pytest.approx(b.pvalue, rel=1e-6))
        assert "SR-AR" in a.notes[0]


def test_a_combination_with_no_variance_must_have_mean_zero():
    model = rp.MomentModel(["x - a", "x - b", "y - c"], dict.fromkeys("abc", (-3, 3)))
    fit = rp.fit(model, DATA, weighting="identity")
    met, broken = (fit.test(["a", "b", "c"], [0, b, 0.5], statistic="ar") for b in (0, 1e-3))
    rows = np.column_stack([DATA["x"], DATA["y"] - 0.5])
    assert (met.df, met.statistic) == (2, pytest.approx(anderson_rubin(rows)))
    assert broken.pvalue == 0
    alone = fit.test("a", 0.05, statistic="ar", projection=True)
    assert alone.statistic == pytest.approx(400 * (DATA["x"].mean() - 0.05) ** 2 / DATA["x"].var())


@pytest.mark.slow
def test_scores_of_a_regression_lose_rank_where_identification_fails():
    data = product_data(1, np.random.default_rng(0), 300)
    model = rp.RegressionModel("y", "t1*x1 + t1*t2*x2", product_model().parameters)
    fit, x = rp.fit(model, data), np.column_stack([data["x1"], data["x2"]])
    u = data["y"] - x @ [0.1, 0.3]
    regular, failed = (fit.test(["t1", "t2"], [t1, 3], statistic="ar") for t1 in (0.1, 0))
    assert (regular.df, regular.statistic) == (2, pytest.approx(anderson_rubin(x * u[:, None])))
    score = data["y"] * (x @ [1, 3])
    assert (failed.df, failed.statistic) == (
        1,
        pytest.approx(300 * score.mean() ** 2 / score.var()),
    )
    explained = u @ x @ np.linalg.lstsq(x, u)[0]
    classical = rp.fit(model, data, covariance="classical").test(
        ["t1", "t2"], [0.1, 3], statistic="ar"
    )
    assert classical.statistic == pytest.approx(298 * explained / (u @ u - explained))


@pytest.mark.slow
def test_scores_of_the_two_likelihood_kinds():
    x, d = DATA["x"], (DATA["y"] > 0.5).astype(float)
    p, bounds = "logistic(a + b*x)", {"a": (-4, 4), "b": (-4, 4)}
    discrete = rp.DiscreteModel(["d"], {(1,): p, (0,): f"1 - {p}"}, bounds)
    likelihood = rp.LikelihoodModel(f"d*log({p}) + (1 - d)*log(1 - {p})", bounds)
    fitted, z = special.expit(0.1 + 2 * x), np.column_stack([np.ones(400), x])
    scores = z * (d - fitted)[:, None]
    information = (z.T * fitted * (1 - fitted)) @ z
    expected = [scores.sum(0) @ np.linalg.solve(information, scores.sum(0)), anderson_rubin(scores)]
    for model, value in zip((discrete, likelihood), expected, strict=True):
        result = rp.fit(model, {"x": x, "d": d}).test(["a", "b"], [0.1, 2], statistic="ar")
        assert result.statistic == pytest.approx(value)


def test_a_link_model_gives_fiellers_set():
    model = rp.LinkModel(["a", "a*r"], {"a": FREE, "r": FREE})
    fit = rp.fit(model, rp.ReducedForm([0.1, 1.0], 0.01 * np.eye(2), 100))
    q = 0.01 * stats.chi2.isf(0.05, 2)
    roots = np.sort(np.roots([0.01 - q, -0.2, 1 - q]))
    found = fit.confidence_set("r", statistic="ar", projection=True).intervals
    np.testing.assert_allclose(found, [(-np.inf, roots[0]), (roots[1], np.inf)], rtol=1e-4)


def test_a_region_in_two_dimensions():
    region = rp.fit(linear_model(), DATA).confidence_set(["b", "c"], statistic="ar", grid=9)
    expected = [
        [anderson_rubin(linear_rows(DATA, b, c)) for c in region.axes[1]] for b in region.axes[0]
    ]
    np.testing.assert_allclose(region.statistics, expected, rtol=1e-7)
    assert region.accepted.any() and not region.unbounded
    assert region.estimate in region and (3, 3) not in region


def test_refusals():
    with pytest.raises(rp.AssumptionError, match="repeat"):
        rp.fit(linear_model(), DATA).test(["b", "2*b"], [1, 2], statistic="ar")
    with pytest.raises(rp.AssumptionError, match="hessian"):
        rp.fit(linear_model(), DATA, covariance="hessian").test("b", 1, statistic="ar")
    fit = rp.fit(linear_model(), DATA, cluster=DATA["g"] % 4, weighting="identity")
    with pytest.raises(rp.DataError, match="4 clusters are too few"):
        fit.test("b", 1, statistic="ar")


@pytest.mark.slow
@pytest.mark.parametrize("c", [10, 0, 1, 2, 4, 6, 8])
def test_coverage_in_fornerons_design(c):
    """Only a statistic between the two critical values needs the level set for its verdict."""
    model, rng, t1 = product_model(), np.random.default_rng(c), c / np.sqrt(1000)
    low, high = stats.chi2.isf(0.05, [1, 2])
    missed, doubtful, smaller = 0, [], []
    for i in range(4000):
        statistic = _profile(data := product_data(c, rng), t1)
        if i < 100 or low < statistic <= high:
            doubtful.append((read_sample(model, data), statistic))
        else:
            missed += statistic > high
    estimates = estimate(
        criterion_for(model), None, [sample for sample, _ in doubtful], read_settings(model)
    )
    for i, (_, statistic) in enumerate(doubtful):
        result = rp.Fit(analysis_of(estimates, i, None, read_settings(model))).test(
            "t1", t1, statistic="ar"
        )
        assert result.statistic == pytest.approx(statistic, rel=1e-4, abs=1e-5)
        missed += result.reject
        smaller.append(result.df == 1)
    coverage, share = 1 - missed / 4000, np.mean(smaller[:100])
    print(f"c = {c}: coverage {coverage:.4f}, smaller critical value {share}")
    assert coverage >= 0.94
    assert c < 10 or share >= 0.95
