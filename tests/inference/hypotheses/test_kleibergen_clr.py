import numpy as np
import pytest
from scipy import stats

import reparam as rp
from reparam.inference.hypotheses.clr import combine, tail
from tests.support.moments import anderson_rubin, least, linear_data, linear_model, linear_rows

pytestmark = pytest.mark.filterwarnings("error::reparam.errors.ReparamWarning")

DATA = linear_data(strength=0.15)


def exponential_model(traced):
    """One parameter. With exp(b) for the slope, the moments are no polynomials."""
    slope = "exp(b)" if traced else "b"
    moments = [f"{z}*(y - {slope}*x - 1/2)" for z in ("z1", "z2", "z3", "1")]
    return rp.MomentModel(moments, {"b": (-3, 3)})


def kleibergen(b, c, free):
    """K, AR and rk as Kleibergen (2005) writes them, with D for the first `free` parameters."""
    rows = linear_rows(DATA, b, c)
    slopes = [linear_rows(DATA, b + db, c + dc) - rows for db, dc in np.eye(2)[:free]]
    joint, g = np.cov(np.hstack([rows, *slopes]).T, bias=True), rows.mean(axis=0)
    weight = np.linalg.inv(joint[:4, :4])
    d = (np.hstack(slopes).mean(axis=0) - joint[4:, :4] @ weight @ g).reshape(free, 4)
    score = 400 * (d @ weight @ g) @ np.linalg.solve(d @ weight @ d.T, d @ weight @ g)
    given = joint[4:8, 4:8] - joint[4:8, :4] @ weight @ joint[:4, 4:8]
    return score, anderson_rubin(rows), 400 * d[0] @ np.linalg.solve(given, d[0])


@pytest.mark.parametrize("traced", [False, True])
def test_the_statistics_follow_kleibergens_formulas(traced):
    fit, value = rp.fit(exponential_model(traced), DATA), np.log(0.6) if traced else 0.6
    score, ar, rank = kleibergen(0.6, 0.5, 1)
    clr = (ar - rank + np.sqrt((ar + rank) ** 2 - 4 * (ar - score) * rank)) / 2
    k, conditional = (fit.test("b", value, statistic=name) for name in ("k", "clr"))
    assert (k.statistic, k.pvalue) == pytest.approx((score, stats.chi2.sf(score, 1)))
    assert (conditional.statistic, conditional.pvalue) == pytest.approx(
        (clr, tail(clr, rank, 1, 3))
    )
    assert tail(conditional.critical_value, rank, 1, 3) == pytest.approx(0.05)
    assert k.notes == ()


def test_nuisance_parameters_are_concentrated_out_and_the_assumption_is_stated():
    c = least(lambda c: anderson_rubin(linear_rows(DATA, 0.6, c)), -2, 2)[0]
    fit = rp.fit(linear_model(), DATA)
    result = fit.test("b", 0.6, statistic="k")
    assert result.statistic == pytest.approx(kleibergen(0.6, c, 2)[0], rel=1e-5)
    assert "strongly identified" in result.notes[0]
    same = fit.test("b^3", 0.6**3, statistic="clr"), fit.test("b", 0.6, statistic="clr")
    assert same[0].pvalue == pytest.approx(same[1].pvalue, rel=1e-5)


@pytest.mark.parametrize("statistic", ["k", "clr"])
def test_the_pvalue_at_every_edge_is_the_level(statistic):
    fit = rp.fit(linear_model(), DATA)
    ends = np.ravel(fit.confidence_set("b", statistic=statistic, level=0.9).intervals)
    assert len(ends) >= (4 if statistic == "k" else 2)
    for end in ends[np.isfinite(ends)]:
        assert fit.test("b", end, statistic=statistic).pvalue == pytest.approx(0.1, rel=1e-3)
    region = fit.confidence_set(["b", "c"], statistic=statistic, grid=7)
    assert region.estimate in region and region.accepted.any()


@pytest.mark.parametrize(
    ("rank", "df", "spare"), [(0, 1, 3), (2.5, 1, 1), (12, 2, 5), (1e9, 3, 40)]
)
def test_the_conditional_law_against_simulation(rank, df, spare):
    rng = np.random.default_rng(0)
    draws = combine(rng.chisquare(df, 200_000), rng.chisquare(spare, 200_000), np.array(rank))
    for size in (0.5, 0.05):
        assert tail(np.quantile(draws, 1 - size), rank, df, spare) == pytest.approx(size, abs=0.004)
    assert tail(60, 0, df, spare) == pytest.approx(stats.chi2.sf(60, df + spare), rel=1e-7)
    assert tail(60, 1e14, df, spare) == pytest.approx(stats.chi2.sf(60, df), rel=1e-7)


@pytest.mark.slow
def test_clr_is_right_or_refused_where_the_moments_are_about_to_overflow():
    """A factor that all moments share changes no statistic. This one's square is up to 1e308."""
    moments = [f"{z}*(y - b*x - 1/2)*exp(340*(b - 1)^2)" for z in ("z1", "z2", "z3", "1")]
    fit = rp.fit(rp.MomentModel(moments, {"b": (-1, 3)}), DATA, start=[1.0], search="local")
    for b in (-0.005, -0.012, -0.016):
        with pytest.raises(rp.ConvergenceError, match="overflowed"):
            fit.test("b", b, statistic="clr")
    for b in (0.09, 0.2):
        score, ar, rank = kleibergen(b, 0.5, 1)
        clr = (ar - rank + np.sqrt((ar + rank) ** 2 - 4 * (ar - score) * rank)) / 2
        result = fit.test("b", b, statistic="clr")
        assert result.statistic == pytest.approx(clr, rel=1e-3)
        assert tail(result.critical_value, rank, 1, 3) == pytest.approx(0.05, rel=1e-3)


def test_too_few_moments_are_refused():
    fit = rp.fit(linear_model(("z1",)), DATA)
    with pytest.raises(rp.AssumptionError, match="as many independent moments"):
        fit.test("b", 1, statistic="k")


@pytest.mark.slow
def test_size_with_irrelevant_instruments_and_heteroskedasticity():
    rejections = []
    for seed in range(1000):
        fit = rp.fit(
            linear_model(), linear_data(1000, 0.0, seed=seed), start=[1, 0.5], search="local"
        )
        rejections.append([fit.test("b", 1, statistic=name).reject for name in ("ar", "k", "clr")])
    print("AR, K and CLR reject at the rates", rates := np.mean(rejections, axis=0))
    np.testing.assert_allclose(rates, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 1000))
