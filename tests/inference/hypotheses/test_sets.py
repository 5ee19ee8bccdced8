"""Tests, and the sets that invert them."""

import json
import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import reparam as rp
from tests.support import designs

CHI2 = stats.chi2(1).ppf(0.95)


@pytest.fixture(scope="module")
def fit():
    return rp.fit(designs.threshold(), designs.counts("fertility_afam_samesex"), counts="count")


@pytest.mark.parametrize("level", [0.9, 0.95])
@pytest.mark.parametrize(
    ("function", "options"),
    [
        ("pi2 - pi1", {}),
        ("beta", {}),
        ("pi2/pi1", {"statistic": "wald"}),
        ("zeta", {"statistic": "wald", "critical_value": "least-favorable"}),
        ("pi2", {"statistic": "wald", "critical_value": "bonferroni", "draws": 2048}),
        ("pi2", {"statistic": "t", "alternative": "greater"}),
    ],
)
def test_the_p_value_at_an_edge_is_the_level(fit, function, options, level):
    found = fit.confidence_set(function, level=level, **options)
    low, high = fit._testers.restriction(function).ranges[0]
    edges = [edge for edge in np.ravel(found.intervals) if low < edge < high]
    assert edges
    for edge in edges:
        assert fit.test(function, edge, **options).pvalue == pytest.approx(1 - level, abs=2e-3)


def test_a_test_rejects_exactly_when_its_p_value_is_small(fit):
    for value in (0.3, 0.45, 0.5, 0.62, 0.76, 0.9):
        test = fit.test("pi2", value, statistic="wald")
        assert test.reject == (test.pvalue < 0.05) == (test.statistic > test.critical_value)
        assert test.pvalue >= stats.chi2(1).sf(test.statistic) * (1 - 1e-9)


@pytest.mark.slow
def test_under_strong_identification_the_default_set_is_the_standard_one():
    census = rp.fit(designs.threshold(), designs.counts("fertility_samesex"), counts="count")
    power = rp.fit(designs.box_cox(), designs.box_cox_sample(1, 2.5, 2000, 0))
    for strong, functions in (
        (census, ["beta", "zeta", "pi2 - pi1"]),
        (power, ["b", "z0", "p", "b*p"]),
    ):
        for function in functions:
            standard = strong.confidence_set(function, critical_value="standard")
            assert 1 - 1e-4 <= strong.confidence_set(function).length / standard.length < 1.05


def test_a_set_in_two_pieces_is_fiellers():
    model = designs.linear_iv(1).replace(parameters={"g1": (-5, 5), "t": (None, None)})
    fit = rp.fit(model, rp.ReducedForm([0.1, 0.4], np.eye(2) / 100, 100))
    found = fit.confidence_set("t", critical_value="standard")
    low, high = np.sort(np.roots([1 - CHI2, -8, 16 - CHI2]))
    np.testing.assert_allclose(found.intervals, [(-np.inf, low), (high, np.inf)], rtol=1e-4)
    assert 1e9 in found
    assert 0 not in found
    assert not found.touches_bound


def test_a_set_that_the_bounds_cut_off_says_so(fit):
    found = fit.confidence_set("pi3")
    assert found.touches_bound
    assert found.intervals[0][0] == -0.995
    assert not fit.confidence_set("pi2").touches_bound
    assert fit.test("pi2", 1.5).reject


def test_a_qlr_set_follows_a_monotone_change_of_the_function(fit):
    plain, logged = (
        fit.confidence_set(f, critical_value="standard").intervals for f in ("pi2", "log(pi2)")
    )
    np.testing.assert_allclose(np.exp(logged), plain, rtol=1e-4)


def test_t_is_the_signed_root_of_wald(fit):
    t, wald = (fit.test("pi2", 0.8, statistic=s) for s in ("t", "wald"))
    assert t.statistic == pytest.approx(-np.sqrt(wald.statistic))
    assert t.critical_value == pytest.approx(np.sqrt(wald.critical_value))
    less = fit.test("pi2", 0.8, statistic="t", alternative="less", critical_value="standard")
    assert (less.statistic, less.pvalue) == pytest.approx(
        (t.statistic, stats.norm.cdf(t.statistic))
    )
    assert less.critical_value == pytest.approx(stats.norm.ppf(0.05))


def test_every_way_to_write_a_hypothesis_is_the_same(fit):
    pi1, pi2 = sp.symbols("pi1 pi2", positive=True)
    ways = [
        ("pi2 - pi1", 0),
        ("pi2 = pi1",),
        (pi2 - pi1, 0.0),
        (sp.Eq(pi2, pi1),),
        (["pi2 - pi1"], [0]),
    ]
    assert len({round(fit.test(*way).statistic, 8) for way in ways}) == 1


def test_a_quantity_with_data_is_averaged_over_the_sample():
    model = designs.decay().replace(quantities={"lift": "b*exp(-k*x)"})
    data = model.simulate({"a": 0, "b": 3, "k": 1}, 300)
    fit = rp.fit(model, data)
    found = fit.confidence_set("lift")
    assert found.estimate == pytest.approx(
        np.mean(fit.params["b"] * np.exp(-fit.params["k"] * data["x"]))
    )
    assert found.estimate in found


def test_a_region_of_a_linear_model_is_its_ellipse():
    model = rp.LinkModel(["a", "a + b"], dict.fromkeys("ab", (None, None)))
    fit = rp.fit(model, rp.ReducedForm([1, 3], np.eye(2) / 100, 100))
    region = fit.confidence_set(["a", "b"], grid=15)
    a, b = np.meshgrid(*region.axes, indexing="ij")
    np.testing.assert_array_equal(
        region.accepted, (a - 1) ** 2 + (a + b - 3) ** 2 <= stats.chi2(2).ppf(0.95) / 100
    )
    assert region.accepted.sum() > 15
    assert not region.unbounded
    assert (1, 2) in region
    assert (1.2, 2.2) not in region


def test_a_thin_region_has_the_extent_of_its_ellipse():
    model = rp.LinkModel(["a", "b"], {"a": (-50, 50), "b": (None, None)})
    fit = rp.fit(model, rp.ReducedForm([1, 3], [[1, 0.99999], [0.99999, 1]], 100))
    reach = stats.chi2(2).ppf(0.95) ** 0.5
    for statistic in ("qlr", "wald", "ar"):
        region = fit.confidence_set(["a", "b"], statistic=statistic, grid=8)
        np.testing.assert_allclose(region.extent, np.add.outer([1, 3], [-reach, reach]), atol=1e-3)
        assert not region.touches_bound


@pytest.mark.slow
def test_a_region_for_a_weak_ratio_is_unbounded():
    model = rp.LinkModel(["g", "g*t"], dict.fromkeys("gt", (None, None)))
    region = rp.fit(model, rp.ReducedForm([1.5, 3], np.eye(2), 100)).confidence_set(["g", "t"])
    assert region.unbounded
    assert region.extent[1] == (-np.inf, np.inf)
    assert region.extent[0][1] == pytest.approx(1.5 + stats.chi2(2).ppf(0.95) ** 0.5, abs=1e-3)


def test_a_set_names_the_bounds_that_its_ends_depend_on():
    weak, strong = (
        rp.fit(designs.threshold(), table, counts="count").confidence_set("pi2 - pi1")
        for table in (designs.counts("fertility_boy1st"), designs.threshold_sample(0.4, 10**5, 0))
    )
    assert (weak.leans_on, strong.leans_on) == (("pi3",), ())
    assert "bounds of pi3" in str(weak)


def test_a_robust_region_agrees_with_its_test(fit):
    region = fit.confidence_set(["beta", "pi2"], grid=11, draws=2048)
    table = region.to_pandas().sample(12, random_state=0)
    assert [pair in region for pair in table.index] == table.accepted.tolist()
    assert region.accepted.any()


@pytest.mark.slow
@settings(max_examples=4, derandomize=True, deadline=None)
@given(
    x_unit=st.sampled_from([1e-4, 1e3]),
    y_unit=st.sampled_from([1e-5, 1e6]),
    seed=st.integers(0, 99),
)
def test_units_and_order_change_no_verdict(x_unit, y_unit, seed):
    model = designs.decay()
    data = model.simulate({"a": 0, "b": 0.7, "k": 2}, 300, seed)
    order = np.random.default_rng(seed).permutation(300)
    changed = {"x": data["x"][order] * x_unit, "y": data["y"][order] * y_unit}
    bounds = {**model.parameters, sp.Symbol("k"): (0.3 / x_unit, 5 / x_unit)}
    fits = rp.fit(model, data), rp.fit(model.replace(parameters=bounds), changed)
    for name, value, unit in (("k", 2, 1 / x_unit), ("b", 0.3, y_unit), ("a", 0.1, y_unit)):
        first, second = fits[0].test(name, value), fits[1].test(name, value * unit)
        assert (first.statistic, first.critical_value) == pytest.approx(
            (second.statistic, second.critical_value), rel=1e-3, abs=1e-6
        )


def test_results_are_plain_values(fit):
    test, found = fit.test("pi2", 0.5), fit.confidence_set("pi2")
    assert (
        json.loads(json.dumps(test.to_dict()))["pvalue"] == pickle.loads(pickle.dumps(test)).pvalue
    )
    assert json.loads(json.dumps(found.to_dict()))["intervals"] == [list(found.intervals[0])]
    assert json.loads(json.dumps(fit.to_dict()))["params"] == fit.params.to_dict()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("pi4", 0), {}, "unknown name 'pi4'"),
        ((sp.Symbol("rho"), 0), {}, "unknown name 'rho'"),
        (("1 + 1", 0), {}, "no parameter"),
        ((["pi1", "pi2"], [1, 2, 3]), {}, "one finite value"),
        ((["pi1", "2*pi1"], [0.5, 1]), {}, "repeat each other"),
        (("pi2", 0.4), {"level": 95}, "confidence level"),
        (("pi2", 0.4), {"statistic": "lr"}, "statistic must be"),
        (("pi2", 0.4), {"critical_value": "type3"}, "Did you mean"),
        (("pi2", 0.4), {"draws": 3}, "draws"),
        (("pi2", 0.4), {"alternative": "less"}, 'statistic="t"'),
    ],
)
def test_a_mistake_is_named(fit, arguments, options, message):
    with pytest.raises(rp.ReparamError, match=message):
        fit.test(*arguments, **options)


def test_a_function_that_only_jumps_is_refused():
    x = np.linspace(0, 1, 40)
    fit = rp.fit(rp.RegressionModel("y", "b*x", ["b"]), {"x": x, "y": x + np.sin(40 * x)})
    with pytest.raises(rp.ModelError, match="only in steps"):
        fit.confidence_set("floor(100*b)")
