"""Forneron's simulations: Figure 1 on an MA(1), and Table 2 on the consumption CAPM."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import reparam as rp
from benchmarks.papers.pictures import GUIDE, LIMIT, SAMPLE, panels
from benchmarks.papers.quasi_jacobians import projected_twice, slope_with_first
from benchmarks.papers.run import Run
from benchmarks.papers.tables import rate_error
from reparam.criterion.families import criterion_for
from reparam.data.noise import read_hac
from reparam.data.sample import read_sample
from reparam.inference.diagnostics.design import analysis_of
from reparam.inference.diagnostics.level_set import Surface, default_bandwidth, default_cutoff
from reparam.inference.diagnostics.linearization import linearize
from reparam.inference.estimation.estimate import estimate
from reparam.inference.estimation.landscape import Landscape
from reparam.inference.estimation.settings import read_settings
from reparam.inference.simulation.quiet import quietly

MA1_SIZES = (250, 1000, 4000)
MATRICES = ("Jacobian", "quasi-Jacobian", "scaled")
CAPM_SIZES = (100, 250, 500, 1000)
CAPM_TRUTH = {"delta": 0.97, "gamma": 1.3}
PROCESSES = ("rank-failure", "near-rank-failure", "full-rank")
COLUMNS = ["AR1", "AR2", "AR3", "t", "weak"]
CHI2_2, CHI2_3 = stats.chi2.isf(0.05, [2, 3])
_DRAWS = 200  # on each level set
_BATCH = 50
_HIS_TEST = {"statistic": "ar", "projection": True, "critical_value": "standard"}

#: His Table 2 in percent: COLUMNS for each of PROCESSES
_TABLE_2 = {
    (100, "delta"): ((1, 1, 3, 2, 100), (1, 1, 3, 2, 100), (4, 2, 5, 7, 14)),
    (100, "gamma"): ((5, 2, 5, 0, 0), (5, 2, 5, 0, 0), (4, 1, 4, 6, 0)),
    (250, "delta"): ((2, 2, 5, 9, 100), (2, 2, 3, 7, 100), (4, 2, 4, 5, 1)),
    (250, "gamma"): ((5, 2, 5, 0, 0), (5, 2, 5, 0, 0), (4, 2, 4, 6, 0)),
    (500, "delta"): ((2, 2, 4, 17, 100), (1, 1, 4, 8, 100), (5, 2, 5, 0, 0)),
    (500, "gamma"): ((4, 2, 4, 0, 0), (4, 2, 4, 0, 0), (6, 2, 6, 5, 0)),
    (1000, "delta"): ((2, 2, 5, 22, 100), (2, 2, 4, 5, 98), (5, 2, 5, 6, 0)),
    (1000, "gamma"): ((5, 2, 5, 0, 0), (4, 2, 4, 0, 0), (5, 2, 5, 5, 0)),
}
THEIRS = pd.DataFrame(
    {
        (process, *key): np.array(row[i]) / 100
        for i, process in enumerate(PROCESSES)
        for key, row in _TABLE_2.items()
    },
    COLUMNS,
).T.rename_axis(["process", "n", "parameter"])

_ma1, _capm = cache(rp.models.ma1), cache(rp.models.consumption_capm)


def _fits(
    model: rp.Model, truth: dict[str, float], n: int, count: int, stream: int
) -> Iterator[rp.Fit]:
    """What `fit` gives with hac=True on each of `count` samples, in less time."""
    for start in range(0, count, _BATCH):
        seeds = range(start, min(start + _BATCH, count))
        data = (model.simulator(truth, n, np.random.default_rng([stream, n, i])) for i in seeds)
        samples = [read_sample(model, one, hac=read_hac(True)) for one in data]
        settings = read_settings(model, dependent=True)
        estimates = estimate(criterion_for(model), None, samples, settings)
        yield from (rp.Fit(analysis_of(estimates, i, None, settings)) for i in range(len(samples)))


def _jacobian(landscape: Landscape) -> tuple[np.ndarray, np.ndarray]:
    """G and V at the continuously updated estimate."""
    moments, best = landscape.moments, landscape.best[None]
    mean, variance = moments.levels(best)
    return moments.slopes(best, 0 * mean).jacobian[0], variance[0]


def ma1_spectra(n: int, replications: int) -> pd.DataFrame:
    """The two singular values of each of MATRICES."""
    rows = []
    for fit in _fits(_ma1(invertible=False), {"theta": 0.5, "variance": 1.0}, n, replications, 0):
        surface = Surface(landscape := fit._testers.analysis.landscape)
        slope = linearize(surface, surface.sample(default_bandwidth(n), 1000, seed=0))
        spectra = [np.linalg.svdvals(_jacobian(landscape)[0])]
        spectra += [np.linalg.svdvals(slope.matrix), slope.spectrum()[0]]
        rows += [(matrix, n, *values) for matrix, values in zip(MATRICES, spectra, strict=True)]
    return pd.DataFrame(rows, columns=["matrix", "n", "largest", "smallest"])


def capm_tests(process: str, n: int, replications: int) -> pd.DataFrame:
    """One row for each replication and parameter."""
    fits = _fits(_capm(process=process), CAPM_TRUTH, n, replications, 1 + PROCESSES.index(process))
    rows = [row for fit in fits for row in _capm_rows(fit)]
    return pd.DataFrame(rows).assign(process=process, n=n)


def chain_t_statistics(n: int, replications: int) -> pd.DataFrame:
    """t for each parameter under rank failure, when the data come from Tauchen's chain."""
    model = _capm(process="rank-failure", economy="tauchen")
    fits = _fits(model, CAPM_TRUTH, n, replications, 1 + len(PROCESSES))
    landscapes = (fit._testers.analysis.landscape for fit in fits)
    return pd.DataFrame(map(_t_statistics, landscapes), columns=list(CAPM_TRUTH))


def _t_statistics(landscape: Landscape) -> np.ndarray:
    """Of the true values, with (G'V^-1 G)^-1 / n at the continuously updated estimate."""
    jacobian, variance = _jacobian(landscape)
    covariance = np.linalg.inv(jacobian.T @ np.linalg.solve(variance, jacobian)) / landscape.nobs
    return (landscape.best - list(CAPM_TRUTH.values())) / np.sqrt(np.diag(covariance))


def _capm_rows(fit: rp.Fit) -> list[dict[str, Any]]:
    """Searches and level sets are left out where they cannot change a verdict."""
    landscape, truth = fit._testers.analysis.landscape, np.array(list(CAPM_TRUTH.values()))
    n = landscape.nobs
    statistics = [2 * n * landscape.values(truth[None])[0]] * 2  # an upper bound on each
    if statistics[0] > CHI2_2:
        with quietly():  # his test is the standard one, however few the blocks of time
            statistics = [fit.test(*null, **_HIS_TEST).statistic for null in CAPM_TRUTH.items()]
    rows = [
        {"parameter": name, "ar": ar, "t": t, "once": np.nan, "twice": np.nan}
        for name, ar, t in zip(CAPM_TRUTH, statistics, _t_statistics(landscape), strict=True)
    ]
    if any(CHI2_2 < ar <= CHI2_3 for ar in statistics):
        surface = Surface(landscape)
        level_set = surface.sample(default_bandwidth(n), _DRAWS, seed=0, method="population")
        for j, row in enumerate(rows):
            slope = slope_with_first(surface, level_set, [j])
            row |= {"once": slope.spectrum(tested=1)[0][0], "twice": projected_twice(slope, 1)[0]}
    return rows


def table_2(run: Run) -> pd.DataFrame:
    """AR1 and weak follow his section 2.1, and the default ones his appendix G, as `test` does.

    weak is a share of the replications in which the degrees of freedom decide a test.
    """
    cells = product(PROCESSES, CAPM_SIZES)
    tests = pd.concat([run.kept(capm_tests, *cell, run.count(500)) for cell in cells])
    cutoff, rates = tests.n.map(default_cutoff), tests[THEIRS.index.names].copy()
    rates["AR2"], rates["AR3"] = tests.ar > CHI2_3, tests.ar > CHI2_2
    rates["t"] = tests.t.abs() > stats.norm.isf(0.025)
    for label, values in (("", tests.twice), ("default ", tests.once)):
        rates[f"{label}AR1"] = rates.AR2 | rates.AR3 & (values > cutoff)
        rates[f"{label}weak"] = np.where(values.isna(), np.nan, values <= cutoff)
    means = rates.groupby(THEIRS.index.names).mean()
    return means.loc[THEIRS.index, [*COLUMNS, "default AR1", "default weak"]]


def chain_rates(run: Run) -> pd.DataFrame:
    """How often the t tests reject under rank failure with Tauchen's chain, beside his rates."""
    statistics = {n: run.kept(chain_t_statistics, n, run.count(1000)) for n in CAPM_SIZES}
    rejected = pd.concat(statistics, names=["n"]).abs() > stats.norm.isf(0.025)
    ours = rejected.groupby("n").mean().rename_axis(columns="parameter").stack()
    error = rate_error(ours, run.count(1000))
    return pd.DataFrame({"his": THEIRS.t["rank-failure"], "ours": ours, "error": error})


def _spectra(run: Run) -> pd.DataFrame:
    return pd.concat([run.kept(ma1_spectra, n, run.count(100)) for n in MA1_SIZES])


def figure_1(run: Run) -> pd.DataFrame:
    """Median singular values, and how often each is under the cutoff."""
    spectra = _spectra(run).set_index(["matrix", "n"])
    under = spectra.le(spectra.index.get_level_values("n").map(default_cutoff), axis=0)
    medians, shares = spectra.groupby(level=[0, 1]).median(), under.groupby(level=[0, 1]).mean()
    return medians.join(shares.add_suffix(" under the cutoff")).loc[list(MATRICES)]


def tables(run: Run) -> dict[str, pd.DataFrame]:
    """By title."""
    ours = table_2(run)
    shown = ours.map("{:.3f}".format)
    shown[COLUMNS] += THEIRS.map(" ({:.2f})".format)
    return {
        f"Figure 1, {run.count(100)} replications": figure_1(run),
        f"Table 2, {run.count(500)} replications; his values in parentheses": shown,
        f"t with Tauchen's chain, {run.count(1000)} replications": chain_rates(run),
    }


def draw(run: Run) -> None:
    """Figure 1, and Table 2's rates against his."""
    spectra, places = _spectra(run).groupby(["matrix", "n"]), np.arange(len(MA1_SIZES))
    with panels(run.out / "forneron-1.png", 1, 3, (2.8, 2.8), sharey=True) as axes:
        for panel, matrix in zip(axes[0], MATRICES, strict=True):
            for which, color, shift in (("largest", LIMIT, -0.17), ("smallest", SAMPLE, 0.17)):
                boxes = [spectra.get_group((matrix, n))[which] for n in MA1_SIZES]
                lines = {f"{part}props": {"color": color} for part in ("box", "median", "whisker")}
                where = {"positions": places + shift, "widths": 0.25, "whis": (5, 95)}
                panel.boxplot(boxes, sym="", showcaps=False, label=which, **where, **lines)
            cutoffs = list(map(default_cutoff, MA1_SIZES))
            panel.plot(places, cutoffs, "D", color="k", markersize=4, label="cutoff")
            panel.set(yscale="log", title=matrix, xlabel="n", xticks=places, xticklabels=MA1_SIZES)
        axes[0, 0].set_ylabel("singular value")
    ours = table_2(run)
    with panels(run.out / "forneron-table-2.png", 1, 4, (2.4, 2.4)) as axes:
        for panel, column in zip(axes[0], COLUMNS[:4], strict=True):
            ends = np.array([0, 0.01 + max(ours[column].max(), THEIRS[column].max())])
            panel.fill_between(
                ends, ends - 0.02, ends + 0.02, color=GUIDE, alpha=0.15, label="within 0.02"
            )
            for name, color, shift in (("delta", LIMIT, -5e-4), ("gamma", SAMPLE, 5e-4)):
                x, y = (table[column].xs(name, level="parameter") for table in (THEIRS, ours))
                error = rate_error(y, run.count(500))
                panel.errorbar(x + shift, y, error, fmt=".", lw=0.6, color=color, label=name)
            panel.set(title=column, xlabel="his rejection rate", ylim=(0, None))
        axes[0, 0].set_ylabel("ours")
