"""What the calibrated test gives up: its power beside CLR's, and its sets beside others."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import reparam as rp
from benchmarks.studies import coverage, designs
from tests.support.catalogue import CATALOGUE

ALTERNATIVES = [(10, -0.5), (10, 1.0), (1000, -0.07), (1000, 0.07)]  # concentration, true slope
SETS = {
    "calibrated": {"critical_value": "calibrated"},
    "type2": {"critical_value": "type2"},
    "projected AR": {"statistic": "ar", "projection": True},
}


def power(name: str, replications: int, folder: Path | None) -> list[str]:
    """Of the default test, and of Moreira's, with ten instruments and homoskedastic errors."""
    design = designs.linear_iv(10, 500, heteroskedastic=False)
    truth = [{"y_const": mu, "y_x": slope} for mu, slope in ALTERNATIVES]
    rates = []
    for covariance, test in (("robust", {}), ("classical", {"statistic": "clr"})):
        path = folder and folder / f"power_{covariance}.jsonl"
        options = {"nulls": [0], "tests": [test], "covariance": covariance, "checkpoint": path}
        study = rp.monte_carlo(
            design.model, truth, design.n, "y_x", replications=replications, **options
        )
        rates.append(study.table.rejection)
    return [f"{ours:.3f} of {clr:.3f}" for ours, clr in zip(*rates, strict=True)]


def _median_lengths(name: str, weak: bool, tests: dict, count: int, path: Path | None) -> list[str]:
    entry = CATALOGUE[name]
    truth = coverage.truths(entry)[1] if weak else entry.truth
    arguments = (entry.model, truth, entry.study_n if weak else entry.n, entry.function)
    options = {"tests": tests, "lengths": True, "checkpoint": path, **entry.fit_options}
    table = rp.monte_carlo(*arguments, replications=count, **options).table
    return [f"{length:.3g}" for length in table.median_length]


def weak(name: str, replications: int, folder: Path | None) -> list[str]:
    """The median lengths of `SETS` under weak identification."""
    path = folder and folder / f"weak_{name}.jsonl"
    return _median_lengths(name, True, SETS, replications, path)


def strong(name: str, replications: int, folder: Path | None) -> list[str]:
    """Those of the calibrated and the chi-squared set under strong identification."""
    tests = {rule: {"critical_value": rule} for rule in ("calibrated", "standard")}
    path = folder and folder / f"strong_{name}.jsonl"
    return _median_lengths(name, False, tests, replications, path)


def built(name: str, replications: int, folder: Path | None) -> list[str]:
    """In each cell of a hard design, how often the default set holds the true parameter."""
    design, shares = designs.DESIGNS[name](), []
    [(varied, values)] = [(k, v) for k, v in design.truth.items() if isinstance(v, list)]
    for truth in (design.truth | {varied: value} for value in values):
        samples = (design.model.simulate(truth, design.n, seed=s) for s in range(replications))
        fits = (rp.fit(design.model, sample, **design.options) for sample in samples)
        hits = [truth[design.function] in fit.confidence_set(design.function) for fit in fits]
        shares.append(f"{np.mean(hits):.3f}")
    return shares


def main() -> None:
    """Print the rows of a Markdown table."""
    studies = {study.__name__: study for study in (power, weak, strong, built)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*", default=[""], help="catalogue models, or designs")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--checkpoints", type=Path, help="a folder, to resume from")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rp.ReparamWarning)
    for name in arguments.names:
        cells = studies[arguments.study](name, arguments.replications, arguments.checkpoints)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
