"""Forneron's section 6, on simulated data: Table 3 and Figure 4."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import reparam as rp
from benchmarks.papers import thin_sets
from benchmarks.papers.pictures import GUIDE, LIMIT, SAMPLE, panels
from benchmarks.papers.quasi_jacobians import projected_twice
from benchmarks.papers.run import Run
from benchmarks.papers.tables import rate_error
from reparam.criterion.families import criterion_for
from reparam.criterion.weighting import moment_rows
from reparam.data.noise import read_hac
from reparam.data.sample import Sample, read_sample
from reparam.inference.calibration.units import unit_labels
from reparam.inference.diagnostics.descent import Distance
from reparam.inference.diagnostics.linearization import Linearization
from reparam.inference.hypotheses import few_units
from reparam.inference.hypotheses.signs import SignDraws
from tests.support.catalogue import CATALOGUE

QUARTERS = 271
LAGS = 5  # the usual rule, 4 (n/100)^(2/9)
BANSAL_YARON = CATALOGUE["long_run_risks"].truth
TRUTH = np.array(list(BANSAL_YARON.values()))
AXES = {"gamma": np.linspace(0.05, 25, 21), "inverse_ies": np.linspace(0.01, 3, 21)}
PROJECTION = stats.chi2.isf(0.05, len(TRUTH))
#: His Table 3 without and with the projection; he prints the last two of the first as < 0.01.
THEIRS = {
    "all": [2e8, 1e7, 1e6, 4e5, 2e4, 208, 0.94, 0.42, 0.06, 0.01],
    "nuisance": [2e8, 1e7, 1e6, 4e5, 2e4, 208, 0.95, 0.06, 0.04, 0.01],
}
_VARIANCES = {f"HAC, {LAGS} lags": LAGS, "HAC, automatic": True}

_model = cache(rp.models.long_run_risks)


def _sample(seed: int, hac: Any = LAGS) -> Sample:
    data = _model().simulate(BANSAL_YARON, QUARTERS, seed)
    return read_sample(_model(), data, hac=read_hac(hac))


def _mean_and_variance(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Of the mean moments at TRUTH. Simulated moments have the same variance at every point."""
    rows = moment_rows(_model(), TRUTH, sample)
    centred = rows - rows.mean(axis=0)
    return rows.mean(axis=0), sample.tuned(rows).noise.covariance(centred) / sample.nobs


def long_run_analysis() -> dict[str, Any]:
    """The diagnosis of one sample, and its least AR at each point of AXES."""
    model, data = _model(), _model().simulate(BANSAL_YARON, QUARTERS)
    found = rp.quasi_jacobian(model, data, hac=LAGS, start=BANSAL_YARON, sensitivity=())
    root = np.linalg.inv(np.linalg.cholesky(_mean_and_variance(sample := _sample(0))[1]))
    points, box = found.draws.to_numpy(), (model.space.low, model.space.high)
    distance = Distance.of_moments(criterion_for(model), sample, lambda means: means @ root.T, *box)
    whitening = root / sample.nobs**0.5
    tested_first = np.roll(points, len(AXES), axis=1), np.ones(len(points))
    slope = Linearization(*tested_first, whitening, whitening @ np.roll(found.matrix, len(AXES), 1))
    spectra = {
        "all": found.singular_values,
        "nuisance": projected_twice(slope, len(AXES)),
        "nuisance, default": slope.spectrum(tested=len(AXES))[0],
    }
    return {
        "points": points,
        "spectra": pd.DataFrame(map(pd.Series, spectra.values()), list(spectra)),
        "cutoff": found.cutoff,
        "profile": thin_sets.profile(distance, AXES, points, 1.2 * PROJECTION),
    }


def long_run_size(replications: int) -> pd.Series:
    """How often AR rejects all twelve true values at 5%, by the estimate of the variance."""
    statistics = {}
    for label, hac in _VARIANCES.items():
        draws = [_mean_and_variance(_sample(seed, hac)) for seed in range(replications)]
        statistics[label] = [mean @ np.linalg.solve(variance, mean) for mean, variance in draws]
    means = np.array([mean for mean, _ in draws])
    variance = 1.5 * np.cov(means.T)  # the two simulated samples add a half
    statistics["across samples"] = [mean @ np.linalg.solve(variance, mean) for mean in means]
    return (pd.DataFrame(statistics) > PROJECTION).mean()


def long_run_blocks(replications: int) -> pd.DataFrame:
    """The same for the default, which gives random signs to blocks of time, and its warning."""
    records = []
    for seed, (label, hac) in product(range(replications), _VARIANCES.items()):
        rows = moment_rows(_model(), TRUTH, sample := _sample(seed, hac))
        noise = sample.tuned(rows).noise
        sums = np.eye(len(rows))[unit_labels(noise, len(TRUTH))].T @ rows / len(rows) ** 0.5
        white = rows @ np.linalg.inv(np.linalg.cholesky(sums.T @ sums)).T
        draws = np.square(SignDraws(noise, len(TRUTH), 999, seed=0)(white)).sum(axis=1)
        reached = (draws >= len(rows) * np.square(white.mean(axis=0)).sum()).sum()
        root = few_units.largest_root(rows)
        missed = few_units.missed_share(root, noise, len(TRUTH), in_blocks=True)
        records.append((label, reached < 50, missed > few_units.MISSED, root, missed))
    columns = ["variance", "rejection", "warning", "root", "missed"]
    return pd.DataFrame(records, columns=columns).groupby("variance").mean()


def _degrees(analysis: dict[str, Any]) -> int:
    return len(TRUTH) - int((analysis["spectra"].loc["nuisance"] > analysis["cutoff"]).sum())


def regions(run: Run) -> pd.DataFrame:
    """The extent of the 95% region on the grid, with his degrees of freedom and with all twelve."""
    analysis, rows = run.kept(long_run_analysis), {}
    for df in (_degrees(analysis), len(TRUTH)):
        accepted = np.nonzero(analysis["profile"] <= stats.chi2.isf(0.05, df))
        rows[df] = {
            f"{name} {end}": find(axis[places])
            for (name, axis), places in zip(AXES.items(), accepted, strict=True)
            for end, find in (("from", np.min), ("to", np.max))
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("degrees of freedom")


def tables(run: Run) -> dict[str, pd.DataFrame]:
    """By title."""
    analysis, count = run.kept(long_run_analysis), max(run.count(200), 50)
    his = pd.DataFrame.from_dict(THEIRS, "index")
    parts = {"his": his, "ours": analysis["spectra"]}
    spectra = pd.concat(parts, names=["", "directions"]).rename(columns=lambda j: j + 1)
    size = run.kept(long_run_size, count).rename_axis("variance").to_frame("rejection")
    seconds = run.seconds[long_run_analysis.__name__]
    return {
        f"Table 3, {len(analysis['points'])} points; cutoff {analysis['cutoff']:.2f}": spectra,
        f"Figure 4; the diagnosis and the region took {seconds:.0f} s of CPU": regions(run),
        f"AR at the truth, {count} samples": size.assign(error=rate_error(size.rejection, count)),
        "The same with random signs on blocks of time": run.kept(long_run_blocks, count),
    }


def draw(run: Run) -> None:
    """Table 3 and Figure 4."""
    analysis = run.kept(long_run_analysis)
    with panels(run.out / "forneron-long-run.png", 1, 2, (4.4, 3.1)) as axes:
        left, right = axes[0]
        ours, his = analysis["spectra"].loc["all"], THEIRS["all"]
        left.semilogy(1 + np.arange(len(ours)), ours, "o-", color=LIMIT, label="ours")
        left.semilogy(1 + np.arange(len(his)), his, "s-", color=SAMPLE, label="his, on US data")
        left.axhline(analysis["cutoff"], color=GUIDE, ls=":", label="cutoff")
        left.set(title="Singular values", xlabel="rank")
        heights, critical = analysis["profile"].T, stats.chi2.isf(0.05, _degrees(analysis))
        accepted = np.ma.masked_greater(heights, critical)
        colors = right.pcolormesh(*AXES.values(), accepted, cmap="Blues_r", vmin=0, vmax=critical)
        right.figure.colorbar(colors, label="AR, up to its critical value")
        truth = [BANSAL_YARON[name] for name in AXES]
        right.plot(*truth, "o", color="w", markeredgecolor="k", label="truth")
        right.set(title="95% AR region", xlabel="risk aversion γ", ylabel="1/ψ")
