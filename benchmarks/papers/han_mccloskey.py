"""Han and McCloskey's section 7, on threshold crossing: Figures 1 to 9."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import reparam as rp
from benchmarks.papers.pictures import GUIDE, LIMIT, SAMPLE, THIRD, densities, panels
from benchmarks.papers.run import Run
from benchmarks.papers.tables import rate_error
from reparam.inference.hypotheses import local
from reparam.inference.limit.setting import Setting
from tests.support import designs

N = 1000
TRUTH = designs.THRESHOLD_TRUTH
BETAS = (0.0, 0.1, 0.2, 0.4)
POWER_BETAS = (0.2, 0.4)
TRUE_PI2 = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
SYMBOLS = {"beta": "β", "zeta": "ζ", "pi3": "π₃", "pi1": "π₁", "pi2": "π₂"}
ROBUST = {
    "robust Wald": {"statistic": "wald", "critical_value": "bonferroni", "draws": 2048},
    "robust QLR": {"draws": 2048},
}
PROJECTED = {"projected SR-AR": {"statistic": "ar", "projection": True}}
CHI2 = stats.chi2.isf(0.05, 1)
_AT = {"pi3": TRUTH["pi3"]}
_NODES = np.linspace(-0.995, 0.995, 11)


def threshold_samples(replications: int) -> pd.DataFrame:
    """Each parameter's estimate and its Wald statistic at the true value."""
    wald = {"statistic": "wald", "critical_value": "standard"}
    truth = TRUTH | {"beta": list(BETAS)}
    return rp.monte_carlo(
        designs.threshold(), truth, N, replications=replications, tests=wald, counts="count"
    ).replications


def threshold_power(beta: float, replications: int) -> pd.DataFrame:
    """Tests of pi2 = 0.4. All three see the same samples, and SR-AR the scores' own variance."""
    truth = TRUTH | {"beta": beta, "pi2": list(TRUE_PI2)}
    studies = [
        rp.monte_carlo(
            designs.threshold(),
            truth,
            N,
            "pi2",
            nulls=TRUTH["pi2"],
            replications=replications,
            tests=tests,
            counts="count",
            covariance=covariance,
        )
        for tests, covariance in ((ROBUST, "classical"), (PROJECTED, "robust"))
    ]
    return pd.concat([study.replications for study in studies]).assign(beta=beta)


@cache
def limit(name: str, beta: float, statistic: str) -> np.ndarray:
    """Draws of the "estimate" or of the "wald" statistic, from a fit to the expected counts."""
    population, b = designs.threshold_population(n=N), beta * N**0.5
    if statistic == "estimate" and name in ("pi1", "pi2"):
        return _with_noise_of_zeta(population, name, b)
    return population.limit_distribution(name, b, _AT, statistic=statistic)


def _with_noise_of_zeta(population: rp.Fit, name: str, b: float) -> np.ndarray:
    """Their h(zeta + tau/sqrt(n), pi*), to first order in tau. `limit_distribution` has no tau.

    A law holds one function of zeta jointly with pi*. So each node of pi has a law of its own,
    for the slope of h there, and supplies the draws whose pi* is nearest to it.
    """
    rep, experiment = population.reparameterization, population._testers.experiment
    zeta, row = rep.to_new(population.params.to_numpy())[1:-1], rep.model.names.index(name)
    truth, local_b, parts = local.true_place(experiment, _AT), np.array([b]), []

    def h(zeta: np.ndarray, pi: np.ndarray) -> np.ndarray:
        new = np.column_stack([0 * pi, np.broadcast_to(zeta, (len(pi), len(rep.zeta))), pi])
        return rep.to_original(new)[:, row]

    for k, node in enumerate(_NODES):
        pi, steps = np.full(len(zeta), node), 1e-6 * np.eye(len(zeta))
        slopes = (h(zeta + steps, pi) - h(zeta, pi)) / 1e-6
        r = population._testers.restriction(slopes @ np.array(rep.zeta)).functions
        setting = Setting(experiment, r, "error", 32768, seed=k)
        law = replace(setting.under(truth, local_b), detailed=True)
        best = local._at_truth(law, local_b).estimate[-1, 0]
        noise = local.estimator_draws(setting, truth, local_b) - slopes @ zeta
        own = np.abs(best[:, None] - _NODES).argmin(axis=1) == k
        parts.append(h(zeta, best[own].clip(_NODES[0], _NODES[-1])) + noise[own])
    return np.concatenate(parts)


def _samples(run: Run) -> pd.DataFrame:
    return run.kept(threshold_samples, run.count(2000))


def agreement(run: Run) -> pd.DataFrame:
    """The largest gaps between distribution functions, and the standard Wald set's coverage."""
    rows = {}
    for (beta, name), group in _samples(run).groupby(["beta", "function"]):
        done, wald = group[group.failure.isna()], limit(name, beta, "wald")
        rows[beta, name] = {
            "gap, estimate": _gap(done.estimate, limit(name, beta, "estimate")),
            "gap, Wald": _gap(done.statistic, wald),
            "gap, Wald from chi-squared": stats.kstest(done.statistic, stats.chi2(1).cdf).statistic,
            "coverage": np.mean(done.statistic <= CHI2),
            "limit coverage": np.mean(wald <= CHI2),
            "failed": len(group) - len(done),
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["beta", "parameter"])


def _gap(sample: pd.Series, draws: np.ndarray) -> float:
    """Rounding makes two estimates on the same bound equal."""
    return float(stats.ks_2samp(sample.round(6), draws.round(6), method="asymp").statistic)


def _tests(run: Run) -> pd.DataFrame:
    return pd.concat([run.kept(threshold_power, beta, run.count(200)) for beta in POWER_BETAS])


def power(run: Run) -> pd.DataFrame:
    """Rejection rates by true pi2. A test that failed counts as no rejection."""
    tests = _tests(run)
    rejected = tests.assign(reject=tests.reject.fillna(False).astype(float))
    return rejected.pivot_table("reject", ["beta", "test"], "pi2")


def tables(run: Run) -> dict[str, pd.DataFrame]:
    """By title."""
    failed = _tests(run).failure.notna().sum()
    return {
        f"Figures 1 to 8, {run.count(2000)} replications": agreement(run),
        f"Figure 9, {run.count(200)} replications; {failed} tests failed": power(run),
    }


def draw(run: Run) -> None:
    """Figures 1 to 4, 5 to 8, and 9."""
    samples = _samples(run).dropna(subset="statistic").groupby(["beta", "function"])
    for first, statistic in ((1, "estimate"), (5, "wald")):
        with panels(run.out / f"han-mccloskey-{first}-{first + 3}.png", 4, 5, (2, 1.6)) as axes:
            for (i, j), panel in np.ndenumerate(axes):
                beta, name = BETAS[i], list(SYMBOLS)[j]
                sample, draws = samples.get_group((beta, name)), limit(name, beta, statistic)
                if statistic == "estimate":
                    densities(panel, sample.estimate, draws)
                else:
                    densities(panel, sample.statistic, draws, (0, 6), 24)
                    edges = np.linspace(0, 6, 25)
                    heights = np.diff(stats.chi2.cdf(edges, 1)) / np.diff(edges)
                    panel.plot(edges[1:] - 0.125, heights, "k", lw=0.8, label="chi-squared")
                    panel.set(yscale="log", ylim=(0.003, 5))
                panel.set_title(SYMBOLS[name] if i == 0 else "")
                panel.set_ylabel(f"Figure {first + i}: β = {beta:g}" if j == 0 else "")
    rates, colors = power(run), zip([*ROBUST, *PROJECTED], (LIMIT, THIRD, SAMPLE), strict=True)
    with panels(run.out / "han-mccloskey-9.png", 1, 2, (4, 2.8), sharey=True) as axes:
        for test, color in colors:
            for panel, beta in zip(axes[0], POWER_BETAS, strict=True):
                rate = rates.loc[beta, test]
                error = rate_error(rate, run.count(200))
                panel.errorbar(TRUE_PI2, rate, error, color=color, marker=".", label=test)
                panel.axhline(0.05, color=GUIDE, ls=":", lw=0.8)
                panel.set(title=f"β = {beta}", xlabel="true π₂")
        axes[0, 0].set_ylabel("rejection of π₂ = 0.4")
