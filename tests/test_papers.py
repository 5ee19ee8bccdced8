"""The papers' results, as `python -m benchmarks.papers` rebuilds them.

The slow tests reuse the simulations in the folder that REPARAM_PAPERS names, if it is set.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import reparam as rp
from benchmarks.papers import andrews_cheng, forneron, han_mccloskey, long_run_risks, thin_sets
from benchmarks.papers.__main__ import main
from benchmarks.papers.run import Run
from reparam.inference.diagnostics.descent import Distance
from tests.support import designs


@pytest.mark.slow
def test_the_command_prints_tables_draws_and_reuses_its_simulations(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(andrews_cheng, "GRID", (0.0, 0.4, 4.0))
    monkeypatch.setattr(andrews_cheng, "SAMPLED", (0.0, 4.0, 10.0, 30.0))
    monkeypatch.setattr(andrews_cheng, "DRAWS", 1024)
    main(["andrews_cheng", "--replications", "4", "--out", str(tmp_path)])
    assert "| wald | standard | limit | 0.6" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 3
    monkeypatch.delattr(andrews_cheng, "model")
    assert len(Run(tmp_path).kept(andrews_cheng.box_cox_samples, 4.0, 4)) == 16


@pytest.mark.parametrize("given", [["ketz"], ["--replications", "0"], ["--out", __file__]])
def test_a_mistake_exits_with_status_2(given):
    with pytest.raises(SystemExit, match="2"):
        main(given)


def test_descents_find_the_profile_of_a_curved_set():
    """AR is a^2 + 100^2 (b - a^2)^2, whatever c is."""
    model = rp.LinkModel(["a", "b", "c"], dict.fromkeys("abc", (-5, 5)))

    def residuals(theta, lane):
        return np.column_stack([theta[:, 0], 100 * (theta[:, 1] - theta[:, 0] ** 2)])

    distance = Distance(model, residuals, np.full(3, -5.0), np.full(3, 5.0))
    axes = {"a": np.linspace(-2.2, 2.2, 9), "c": np.linspace(-5, 5, 3)}
    least = thin_sets.profile(distance, axes, np.zeros((1, 3)), ceiling=9)
    np.testing.assert_allclose(least.T, np.tile(axes["a"] ** 2, (3, 1)), atol=0.01)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(Path(os.environ.get("REPARAM_PAPERS") or tmp_path_factory.mktemp("papers")))


@pytest.mark.slow
def test_han_and_mccloskeys_limits_approximate_the_finite_samples(run):
    gaps = han_mccloskey.agreement(run)
    assert gaps[["gap, estimate", "gap, Wald"]].max(axis=None) < 0.1
    assert gaps.loc[0.0, "gap, Wald"].max() < gaps.loc[0.0, "gap, Wald from chi-squared"].min()


@pytest.mark.slow
def test_robust_wald_has_more_power_than_projection(run):
    power = han_mccloskey.power(run)
    lead = power.xs("robust Wald", level="test") - power.xs("projected SR-AR", level="test")
    assert (lead.loc[0.4] >= 0).all()
    assert (lead.loc[0.2, 0.2:0.6] > 0).all()
    assert power[0.4].max() < 0.05 + 2 * (0.05 * 0.95 / 200) ** 0.5


def targets(keys, missed):
    """The page docs/papers.md discusses each miss."""
    short = pytest.mark.xfail(reason="over 0.02 from the paper")
    return [
        pytest.param(key, marks=[short] * (key in missed), id=" ".join(map(str, key)))
        for key in keys
    ]


MISSED_COVERAGE = {("wald", "standard", "limit"), ("wald", "theirs", "finite sample")}
MISSED_RATES = {
    ("rank-failure", 100, "delta", "AR3"),
    *(("rank-failure", n, "delta", "t") for n in (250, 500, 1000)),
    ("near-rank-failure", 100, "delta", "AR3"),
    ("near-rank-failure", 500, "delta", "AR1"),
    *(("near-rank-failure", n, "delta", "t") for n in (100, 500)),
    *(("near-rank-failure", n, "gamma", "t") for n in forneron.CAPM_SIZES),
    *(("full-rank", 100, "gamma", test) for test in ("AR1", "AR3", "t")),
    ("full-rank", 500, "delta", "t"),
}


@pytest.mark.slow
@pytest.mark.parametrize("key", targets(andrews_cheng.THEIRS, MISSED_COVERAGE))
def test_andrews_and_chengs_lowest_coverage(run, key):
    lowest = andrews_cheng.lowest_coverage(run, "beta").coverage[key]
    assert lowest == pytest.approx(andrews_cheng.THEIRS[key], abs=0.02)


@cache
def _population_variance(power):
    """Of the estimate of beta in 500 rows, from the design's own Jacobian at this power."""
    rows = designs.box_cox_population()
    ones, root, log = np.ones(len(rows["y"])), np.sqrt(rows["count"]), np.log(abs(rows["x1"]))
    z = np.array([ones, rows["z1"], rows["z1"] ** 2, rows["z2"], rows["z3"]]) * root
    term = np.expm1(power * log) / power
    x = np.array([term, ones, rows["x2"], (np.exp(power * log) * log - term) / power]) * root
    return 0.25 * np.square(np.linalg.pinv(np.linalg.qr(z.T)[0].T @ x.T)[0]).sum()


def _wald_by_hand(b, seed, n=500):
    """2SLS on a grid of powers.

    The classical statistic, the sandwich one of their (5.14), and one with the population variance.
    """
    data, powers = designs.box_cox_sample(b / n**0.5, 1.5, n, seed), np.linspace(1, 4, 61)
    z = np.column_stack([np.ones(n), data["z1"], data["z1"] ** 2, data["z2"], data["z3"]])
    q, log = np.linalg.qr(z)[0], np.log(abs(data["x1"]))
    terms, x = np.expm1(log[:, None] * powers) / powers, np.column_stack([np.ones(n), data["x2"]])
    rest = (np.eye(5) - q.T @ x @ np.linalg.pinv(q.T @ x)) @ q.T
    k = ((rest @ data["y"] @ (rest @ terms)) ** 2 / ((rest @ terms) ** 2).sum(axis=0)).argmax()
    x = np.column_stack([terms[:, k], x])
    estimate = np.linalg.lstsq(q.T @ x, q.T @ data["y"])[0]
    u, slope = data["y"] - x @ estimate, (np.exp(powers[k] * log) * log - terms[:, k]) / powers[k]
    influence = q @ np.linalg.pinv(q.T @ np.column_stack([x, slope]))[0]
    variances = [*influence**2 @ np.c_[np.full(n, u.var()), u**2], _population_variance(powers[k])]
    return (estimate[0] - b / n**0.5) ** 2 / np.array(variances)


@pytest.mark.slow
def test_a_direct_simulation_has_our_robust_wald_coverage(run):
    ours = andrews_cheng.lowest_coverage(run, "beta").loc["wald", "theirs", "finite sample"]
    critical = np.quantile(andrews_cheng.limit("beta", "wald", ours.b), 0.95)
    direct = np.mean([_wald_by_hand(ours.b, [i, 4]) < critical for i in range(10_000)], axis=0)
    print(f"classical {direct[0]}, sandwich {direct[1]}")
    assert direct[:2] == pytest.approx(ours.coverage, abs=0.02)


@pytest.mark.slow
def test_robust_wald_covers_with_the_population_variance():
    critical = np.quantile(andrews_cheng.limit("beta", "wald", 0.4), 0.95)
    direct = np.mean([_wald_by_hand(0.4, [i, 4]) < critical for i in range(10_000)], axis=0)
    print(f"classical, sandwich and population variance: {direct}")
    assert direct[2] == pytest.approx(0.95, abs=0.01)


@pytest.mark.slow
def test_only_the_quasi_jacobian_sees_the_second_root(run):
    under = forneron.figure_1(run)["smallest under the cutoff"]
    assert under["scaled"].min() >= 0.95
    assert under["Jacobian", 4000] <= 0.05
    assert forneron.figure_1(run).largest["scaled"].is_monotonic_increasing


@pytest.fixture(scope="module")
def table_2(run):
    return forneron.table_2(run)


RATES = forneron.THEIRS.drop(columns="weak").stack()


@pytest.mark.slow
@pytest.mark.parametrize("key", targets(RATES.index, MISSED_RATES))
def test_fornerons_rejection_rate(table_2, key):
    assert round(abs(table_2.loc[key[:3], key[3]] - RATES[key]), 6) <= 0.02


@pytest.mark.slow
def test_tauchens_chain_gives_fornerons_t_rates(run):
    rates = forneron.chain_rates(run)
    assert ((rates.ours - rates.his).abs() <= 0.005 + 3 * rates.error).all()  # his are rounded


@pytest.mark.slow
def test_the_standard_ar_test_keeps_its_level_in_the_capm(table_2):
    assert table_2["default AR1"].max() < 0.05 + 3 * (0.05 * 0.95 / 500) ** 0.5


@pytest.mark.slow
def test_long_run_risks_in_a_quarter_of_an_hour(run):
    analysis = run.kept(long_run_risks.long_run_analysis)
    assert run.seconds["long_run_analysis"] < 900
    assert (analysis["spectra"].loc["all"] < analysis["cutoff"]).sum() >= 3
    truth = [
        np.abs(axis - long_run_risks.BANSAL_YARON[name]).argmin()
        for name, axis in long_run_risks.AXES.items()
    ]
    assert analysis["profile"][tuple(truth)] < stats.chi2.isf(0.05, 2)
