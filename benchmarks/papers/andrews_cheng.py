"""Andrews and Cheng's section 7, on a Box-Cox regression with instruments: Figures 1 to 5."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import reparam as rp
from benchmarks.papers.pictures import GUIDE, LIMIT, SAMPLE, THIRD, densities, panels
from benchmarks.papers.run import Run
from benchmarks.papers.tables import rate_error
from reparam.inference.hypotheses.options import read_options
from reparam.inference.limit.law import Draws
from tests.support import designs

N = 500
TRUE_POWERS = (1.5, 2.0, 3.0, 3.5)  # all but Figure 3 are at the first
SAMPLED = (0.0, 0.2, 0.4, 0.6, 1.0, 2.0, 4.0, 10.0, 30.0)  # b
GRID = (0.0, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 10.0, 15.0, 20.0, 30.0)
SYMBOLS = {"beta": "β", "power": "π"}
STATISTICS = {"wald": "|t|", "qlr": "QLR"}
PANELS = list(product(SYMBOLS, STATISTICS))
CHI2 = stats.chi2.isf(0.05, 1)
DRAWS = 32768
#: Their lowest coverages of beta
THEIRS = {
    ("wald", "standard", "finite sample"): 0.72,
    ("wald", "standard", "limit"): 0.68,
    ("qlr", "standard", "finite sample"): 0.93,
    ("qlr", "standard", "limit"): 0.93,
    ("wald", "theirs", "finite sample"): 0.915,
    ("wald", "theirs", "limit"): 0.95,
    ("qlr", "theirs", "finite sample"): 0.95,
    ("qlr", "theirs", "limit"): 0.95,
}


@cache
def model() -> rp.Model:
    """With covariance="classical", its weights are their (2.8)."""
    return rp.models.box_cox("y", "x1", endogenous="x2", instruments="z1 + I(z1**2) + z2 + z3")


@cache
def population() -> rp.Fit:
    """A fit to the design itself. Like theirs, its critical values use the true zeta."""
    return rp.fit(model(), designs.box_cox_population(), counts="count", covariance="classical")


def limit(name: str, statistic: str, b: float, power: float = TRUE_POWERS[0]) -> np.ndarray:
    """Draws of a statistic at the true value, or of the "estimate"."""
    at = {"power": power}
    return population().limit_distribution(name, b, at, statistic=statistic, draws=DRAWS)


def box_cox_samples(b: float, replications: int) -> pd.DataFrame:
    """The estimates of beta and pi, and both statistics at the true values."""
    truth = {"beta": b / N**0.5, "y_const": -2, "y_x2": 2, "power": TRUE_POWERS[0]}
    return rp.monte_carlo(
        model(),
        truth,
        N,
        list(SYMBOLS),
        replications=replications,
        tests={name: {"statistic": name, "critical_value": "standard"} for name in STATISTICS},
        seed=SAMPLED.index(b),
        covariance="classical",
    ).replications.assign(b=b)


def box_cox_quantiles() -> pd.Series:
    """Figure 3, with Wald in place of |t|."""
    keys = list(product(SYMBOLS, STATISTICS, GRID, TRUE_POWERS))
    index = pd.MultiIndex.from_tuples(keys, names=["function", "test", "b", "power"])
    return pd.Series([np.quantile(limit(*key), 0.95) for key in keys], index).sort_index()


def box_cox_coverage(samples: pd.DataFrame, quantiles: pd.Series) -> pd.DataFrame:
    """Figures 4 and 5, under three critical values.

    "theirs" is least favorable over their true values of pi, and "default" is the package's.
    """
    rows = {}
    for name, statistic in PANELS:
        tester = population()._testers.tester(name, read_options(True, statistic, draws=DRAWS))
        for b in GRID:
            null = b / N**0.5 if name == "beta" else TRUE_POWERS[0]
            own = quantiles[name, statistic]
            worst = own[b].max() if name == "beta" else own[:, null].max()
            critical = {"standard": CHI2, "theirs": max(worst, CHI2)}
            draws = limit(name, statistic, b)
            for rule, value in critical.items():
                rows[name, statistic, rule, "limit", b] = np.mean(draws <= value), DRAWS
            done = samples.query("function == @name and test == @statistic and b == @b")
            if len(done := done[done.failure.isna()]):
                seen = Draws(done.statistic.to_numpy(), done.strength.to_numpy(), *np.empty((2, 0)))
                critical["default"] = tester.rule_for(np.array([null]))(seen, 0.95)
                for rule, value in critical.items():
                    covered = np.mean(seen.statistic <= value)
                    rows[name, statistic, rule, "finite sample", b] = covered, len(done)
    names = ["function", "statistic", "critical value", "law", "b"]
    index = pd.MultiIndex.from_tuples(rows, names=names)
    table = pd.DataFrame(list(rows.values()), index, ["coverage", "draws"]).sort_index()
    return table.assign(error=rate_error(table.coverage, table.draws))


@cache
def _results(run: Run) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame]:
    samples = pd.concat([run.kept(box_cox_samples, b, run.count(1500)) for b in SAMPLED])
    quantiles = run.kept(box_cox_quantiles)
    return samples, quantiles, box_cox_coverage(samples, quantiles)


def lowest_coverage(run: Run, name: str) -> pd.DataFrame:
    """Over b, at pi = 1.5."""
    coverage = _results(run)[2].loc[name]
    lowest = coverage.loc[coverage.coverage.groupby(level=[0, 1, 2]).idxmin()].reset_index("b")
    lowest = lowest[["coverage", "error", "b"]]
    return lowest.assign(paper=pd.Series(THEIRS)) if name == "beta" else lowest


def tables(run: Run) -> dict[str, pd.DataFrame]:
    """By title."""
    failed = _results(run)[0].failure.notna().sum()
    size = f"{run.count(1500)} replications; {failed} tests failed"
    return {f"Lowest coverage of {name}, {size}": lowest_coverage(run, name) for name in SYMBOLS}


def draw(run: Run) -> None:
    """Figures 1 and 2, 3, and 4 and 5."""
    samples, quantiles, coverage = _results(run)
    done = samples.query("test == 'wald'").dropna(subset="estimate").groupby(["function", "b"])
    with panels(run.out / "andrews-cheng-1-2.png", 2, 4, (2.4, 1.9)) as axes:
        for (i, j), panel in np.ndenumerate(axes):
            name, b = list(SYMBOLS)[i], (0, 4, 10, 30)[j]
            densities(panel, done.get_group((name, b)).estimate, limit(name, "estimate", b))
            panel.set_title(f"b = {b}" if i == 0 else "")
            panel.set_ylabel(f"Figure {i + 1}: estimate of {SYMBOLS[name]}" if j == 0 else "")
    with panels(run.out / "andrews-cheng-3.png", 1, 4, (2.4, 2.3)) as axes:
        for panel, (name, statistic) in zip(axes[0], PANELS, strict=True):
            root = 0.5 if statistic == "wald" else 1
            for power, color in zip(TRUE_POWERS, (LIMIT, THIRD, "#d99a00", SAMPLE), strict=True):
                curve = quantiles[name, statistic][:, power] ** root
                panel.plot(curve, color=color, label=f"π₀ = {power}")
            _frame(panel, name, statistic, CHI2**root)
        axes[0, 0].set_ylabel("0.95 quantile")
    with panels(run.out / "andrews-cheng-4-5.png", 2, 4, (2.4, 2.1)) as axes:
        for (i, j), panel in np.ndenumerate(axes):
            curves, rule = coverage.loc[PANELS[j]], ("standard", "theirs")[i]
            panel.plot(curves.loc[rule, "limit"].coverage, color=LIMIT, label="limit")
            finite = curves.loc[rule, "finite sample"]
            style = {"fmt": ".", "color": SAMPLE, "label": "finite sample"}
            panel.errorbar(finite.index, finite.coverage, finite.error, **style)
            if i:
                default = curves.loc["default", "finite sample"].coverage
                label = "finite sample, default critical value"
                panel.plot(default, "o", color=THIRD, fillstyle="none", label=label)
            _frame(panel, *PANELS[j], 0.95)
        axes[0, 0].set_ylabel("Figure 4: standard sets")
        axes[1, 0].set_ylabel("Figure 5: robust sets")


def _frame(panel: Any, name: str, statistic: str, nominal: float) -> None:
    """b on a square-root scale, since the dips are under 1."""
    panel.axhline(nominal, color=GUIDE, ls=":", lw=0.8)
    panel.set_xscale(
        "function", functions=(lambda b: np.sign(b) * abs(b) ** 0.5, lambda r: r * abs(r))
    )
    title = f"{STATISTICS[statistic]} for {SYMBOLS[name]}"
    panel.set(xticks=[0, 1, 4, 10, 30], xlim=(-0.03, 32), xlabel="b", title=title)
