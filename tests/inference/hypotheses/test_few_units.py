"""AR, K and CLR with critical values from random signs."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from scipy import signal, stats

import reparam as rp
from benchmarks.studies import few_clusters
from tests.support.moments import FREE, least, linear_data, linear_model, linear_rows

pytestmark = pytest.mark.filterwarnings("error::reparam.errors.ReparamWarning")

STATISTICS = ("ar", "k", "clr")
MODEL, DATA = linear_model(), linear_data()


def groups(count, n=400):
    """Of unequal sizes."""
    return (count * np.log1p(3 * np.arange(n) / n) / np.log(4)).astype(int)


@pytest.fixture(scope="module")
def ten():
    return rp.fit(MODEL, DATA, cluster=groups(10))


@pytest.fixture(scope="module")
def thirty():
    return rp.fit(MODEL, DATA, cluster=groups(30))


def by_hand(b, labels):
    """AR, K and CLR for each pattern of signs, the sample's first, with the means taken out."""
    raw = np.array([DATA["y"] - b * DATA["x"], DATA["x"], DATA["z1"], DATA["z2"], DATA["z3"]])
    u, x, *z = raw - raw.mean(axis=1, keepdims=True)
    f, j = (z * column @ np.eye(labels.max() + 1)[labels] for column in (u, x))
    weight = np.linalg.inv(f @ f.T)
    left = j - j @ f.T @ weight @ f
    d = left.sum(axis=1)
    g = np.array(list(itertools.product([1, -1], repeat=f.shape[1]))) @ f.T
    ar, k = (g @ weight * g).sum(axis=1), (g @ weight @ d) ** 2 / (d @ weight @ d)
    rank = d @ np.linalg.solve(left @ left.T, d)
    clr = (ar - rank + np.sqrt((ar + rank) ** 2 - 4 * (ar - k) * rank)) / 2
    return {"ar": ar, "k": k, "clr": clr}


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("b", [0.9, 1.3])
def test_ten_clusters_get_every_pattern_of_signs(ten, statistic, b):
    law, result = by_hand(b, groups(10))[statistic], ten.test("b", b, statistic=statistic)
    assert result.method == f"{statistic.upper()}, calibrated critical value"
    assert result.statistic == pytest.approx(law[0], rel=1e-5)
    assert result.pvalue == np.mean(law >= law[0] * (1 - 1e-9))
    assert result.reject == (result.pvalue <= 0.05)
    assert result.simulation_error == 0
    assert "only 10 clusters" in result.notes[0] and "all 512 patterns" in result.notes[0]


def test_blocks_of_time_are_clusters():
    blocks = rp.fit(MODEL, DATA, hac=10).test("b", 0.9, statistic="clr")
    clusters = rp.fit(MODEL, DATA, cluster=np.arange(400) * 15 // 400)
    expected = clusters.test("b", 0.9, statistic="clr")
    assert "only 15 blocks of time" in blocks.notes[0]
    assert (blocks.statistic, blocks.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_the_default_test_names_its_few_blocks():
    notes = rp.fit(MODEL, DATA, hac=10).test("b", 0.9).notes
    assert any("only 15 blocks of time" in note for note in notes)


def test_the_draws_are_seeded_and_their_error_is_reported(thirty):
    tests = [thirty.test("b", 1, statistic="ar", draws=1024, seed=seed) for seed in range(40)]
    spread = np.std([test.critical_value for test in tests])
    assert np.mean([test.simulation_error for test in tests]) == pytest.approx(spread, rel=0.35)
    again = pickle.loads(pickle.dumps(thirty)).test("b", 1, statistic="ar", draws=1024)
    assert again.critical_value == tests[0].critical_value
    assert "1,024 draws" in again.notes[0]


@pytest.mark.parametrize("statistic", STATISTICS)
def test_a_set_holds_what_the_test_accepts(thirty, statistic):
    options = {"statistic": statistic, "draws": 512}
    found = thirty.confidence_set("b", **options)
    for end in filter(np.isfinite, np.ravel(found.intervals)):
        result = thirty.test("b", end, **options)
        assert result.statistic == pytest.approx(result.critical_value, rel=1e-3)
    for value in np.linspace(0, 2, 21):
        assert (value in found) != thirty.test("b", value, **options).reject
    assert found.simulation_error > 0


def test_a_region_holds_what_the_test_accepts(thirty):
    options = {"statistic": "ar", "draws": 512}
    region = thirty.confidence_set(["b", "c"], grid=7, **options)
    tests = [thirty.test(["b", "c"], pair, **options) for pair in itertools.product(*region.axes)]
    assert region.accepted.any() and not region.accepted.all()
    assert region.accepted.ravel().tolist() == [not test.reject for test in tests]


def test_projection_keeps_the_nuisance_directions(ten):
    plain, projected = (ten.test("b", 1, statistic="ar", projection=p) for p in (False, True))
    assert (plain.df, projected.df) == (3, 4)
    assert plain.statistic == projected.statistic
    assert plain.critical_value < projected.critical_value


def test_a_bound_on_a_solved_control_still_holds(ten):
    fit = rp.fit(linear_model(c=(0.8, 5)), DATA, cluster=groups(10))
    held, free = (each.test("b", 1, statistic="ar") for each in (fit, ten))
    assert held.statistic > free.statistic + 1


def test_five_clusters_cannot_reject_at_five_percent():
    fit = rp.fit(linear_model(("z1", "1")), DATA, cluster=groups(5))
    assert fit.test("b", 3, statistic="ar").pvalue >= 1 / 16
    assert fit.confidence_set("b", statistic="ar").intervals == [FREE]


def test_the_standard_value_is_centred_and_warns(ten):
    with pytest.warns(rp.ReparamWarning, match="only 10 clusters") as caught:
        result = ten.test("b", 0.9, statistic="ar", critical_value="standard")

    def criterion(c):
        rows = linear_rows(DATA, 0.9, c)
        sums = np.eye(10)[groups(10)].T @ (rows - rows.mean(axis=0))
        return rows.sum(axis=0) @ np.linalg.solve(sums.T @ sums, rows.sum(axis=0))

    assert caught[0].filename == __file__
    assert result.statistic == pytest.approx(least(criterion, -2, 2)[1])
    assert result.critical_value == pytest.approx(stats.chi2.isf(0.05, 3))


@pytest.mark.parametrize(
    ("rows", "options", "calibrated"),
    [
        (400, {}, False),
        (400, {"cluster": np.arange(400) // 4}, False),
        (400, {"cluster": np.maximum(np.arange(400), 200)}, True),
        (400, {"weights": np.where(np.arange(400) < 10, 100.0, 1.0)}, True),
        (60, {}, True),
        (30, {"counts": np.full(30, 20)}, False),
        (30, {"covariance": "classical"}, False),
    ],
)
def test_only_few_effective_units_are_calibrated(rows, options, calibrated):
    fit = rp.fit(MODEL, linear_data(rows), **options)
    assert ("calibrated" in fit.test("b", 1, statistic="k").method) == calibrated


def test_counts_are_redrawn_as_repeated_rows():
    data = linear_data(6)
    model, counts = linear_model(("z1", "1")), np.array([1, 2, 3, 1, 2, 3])
    counted = rp.fit(model, data, counts=counts)
    repeated = rp.fit(model, {k: v.repeat(counts) for k, v in data.items()}, cluster=np.arange(12))
    a, b = (fit.test("b", 0.5, statistic="ar") for fit in (counted, repeated))
    assert (a.statistic, a.critical_value) == pytest.approx((b.statistic, b.critical_value))


@pytest.mark.parametrize(
    ("rows", "options"),
    [(800, {}), (2000, {}), (2000, {"hac": 1}), (800, {"covariance": "classical"})],
)
def test_forced_draws_on_many_units_give_the_chi_squared_value(rows, options):
    fit = rp.fit(MODEL, linear_data(rows), **options)
    result = fit.test("b", 1, statistic="ar", critical_value="calibrated")
    assert result.critical_value == pytest.approx(stats.chi2.isf(0.05, 3), rel=0.06)
    assert result.notes[0].startswith("As asked") and result.simulation_error > 0


def test_a_reduced_form_cannot_be_redrawn():
    model = rp.LinkModel(["m", "m"], {"m": (-2, 2)})
    fit = rp.fit(model, rp.ReducedForm([0.5, 0.6], np.eye(2) / 100, 100))
    assert "calibrated" not in fit.test("m", 0.5, statistic="ar").method
    with pytest.raises(rp.AssumptionError, match="reduced form"):
        fit.test("m", 0.5, statistic="ar", critical_value="calibrated")


def test_a_regressions_scores_are_redrawn_as_its_moments_are():
    regression = rp.RegressionModel("y", "c + b*x", {"b": FREE, "c": FREE})
    models = regression, linear_model(("x", "1"))
    a, b = (rp.fit(m, DATA, cluster=groups(10)).test("b", 1.3, statistic="ar") for m in models)
    assert (a.statistic, a.critical_value) == pytest.approx((b.statistic, b.critical_value))


def autoregressions(root, n=300):
    shocks = np.random.default_rng(0).normal(size=(2, n))
    return dict(zip("yz", signal.lfilter([1], [1, -root], shocks), strict=True))


@pytest.mark.parametrize("critical_value", [None, "standard"])
def test_moments_too_persistent_for_their_variance_warn(critical_value):
    warnings.filterwarnings("ignore", "The sample has only")
    model = rp.MomentModel(["y - m", "z"], {"m": FREE})
    options = {"statistic": "ar", "critical_value": critical_value}
    rp.fit(model, autoregressions(0.5), hac=True).test("m", **options)
    with pytest.warns(rp.ReparamWarning, match="too persistent"):
        result = rp.fit(model, autoregressions(0.97), hac=5).test("m", **options)
    assert "too persistent" in result.notes[-1]


def test_persistence_that_a_control_absorbs_does_not_warn():
    data = DATA | {"y": DATA["y"] + 3 * autoregressions(0.97, 400)["y"]}
    rp.fit(MODEL, data, hac=5).test("b", 1, statistic="ar")


def test_a_study_gives_the_verdicts_of_single_tests():
    design = few_clusters.DESIGNS["15 clusters"]
    found = few_clusters.study(design, 1.0, 6, nulls=[0.15]).replications
    model = few_clusters.model(design, 1.0)
    for row in found.itertuples():
        rng = np.random.default_rng([0, 0, row.replication])
        fit = rp.fit(model, model.simulator({"a": 0, "t": 0}, design.n, rng), **design.options)
        assert fit.test("t", 0.15, **few_clusters.TESTS[row.test]).reject == row.reject


@pytest.mark.slow
@pytest.mark.parametrize("strength", few_clusters.SLOPES)
@pytest.mark.parametrize("name", few_clusters.DESIGNS)
def test_the_level_is_kept_without_being_wasted(name, strength):
    design = few_clusters.DESIGNS[name]
    table = few_clusters.study(design, few_clusters.SLOPES[strength], 2000).table
    assert not table["failed"].any()
    assert table["rejection"].between(0.025, 0.075 if 0 < design.clusters < 20 else 0.065).all()


@pytest.mark.slow
@pytest.mark.parametrize("second", [0.0, 1.0], ids=["unidentified", "strong"])
def test_ar_keeps_its_level_beside_a_second_endogenous_regressor(second):
    design, tests = few_clusters.Design(600, 10, second=second), {"ar": few_clusters.TESTS["ar"]}
    [rate] = few_clusters.study(design, 1.0, 300, tests).table["rejection"]
    print(f"AR rejects {rate:.1%}")
    assert rate <= 0.075
