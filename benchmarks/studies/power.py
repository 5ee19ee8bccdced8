"""What the calibrated test gives up: its power beside CLR's, and its sets beside others."""

import argparse
import itertools
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import reparam as rp
from benchmarks.studies import coverage, designs
from benchmarks.studies.designs import Design, Truth
from tests.support.catalogue import CATALOGUE

ALTERNATIVES = [(10, -0.5), (10, 1.0), (1000, -0.07), (1000, 0.07)]  # concentration, true slope
WEAK_SETS = {
    "calibrated": {"critical_value": "calibrated"},
    "type2": {"critical_value": "type2"},
    "robust Wald": {"statistic": "wald"},
    "projected AR": {"statistic": "ar", "projection": True},
}
STRONG_SETS = {rule: {"critical_value": rule} for rule in ("calibrated", "standard")}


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


def _median_lengths(design: Design, sets: dict, count: int, stem: Path | None) -> list[str]:
    """Of each of `sets`, on the same samples. Those that gave no set are counted in brackets."""
    cells = []
    for label, test in sets.items():
        path = stem and stem.with_name(f"{stem.name}_{label.replace(' ', '_')}.jsonl")
        arguments = (design.model, design.truth, design.n, design.function)
        options = {"tests": [test], "lengths": True, "checkpoint": path, **design.options}
        row = rp.monte_carlo(*arguments, replications=count, **options).table.iloc[0]
        cells.append(f"{row.median_length:.3g}" + (f" ({row.failed})" if row.failed else ""))
    return cells


def weak(name: str, replications: int, folder: Path | None) -> list[str]:
    """The median lengths of `WEAK_SETS` for a ready-made model under weak identification."""
    entry = CATALOGUE[name]
    truth = coverage.truths(entry)[1]
    design = Design(entry.model, truth, entry.study_n, entry.function, entry.fit_options)
    return _median_lengths(design, WEAK_SETS, replications, folder and folder / f"weak_{name}")


def weakest(name: str, replications: int, folder: Path | None) -> list[str]:
    """Those of the calibrated and the type 2 set in the first cell of a hard design."""
    design = designs.DESIGNS[name]()
    design = replace(design, truth=_cells(design)[0])
    sets = {rule: WEAK_SETS[rule] for rule in ("calibrated", "type2")}
    return _median_lengths(design, sets, replications, folder and folder / f"weakest_{name}")


def strong(name: str, replications: int, folder: Path | None) -> list[str]:
    """Those of the calibrated and the chi-squared set under strong identification."""
    entry = CATALOGUE[name]
    design = Design(entry.model, entry.truth, entry.n, entry.function, entry.fit_options)
    return _median_lengths(design, STRONG_SETS, replications, folder and folder / f"strong_{name}")


def _cells(design: Design) -> list[Truth]:
    """Each true value of a design."""
    if isinstance(design.truth, list):
        return design.truth
    grid = itertools.product(*map(np.atleast_1d, design.truth.values()))
    return [dict(zip(design.truth, values, strict=True)) for values in grid]


def built(name: str, replications: int, folder: Path | None) -> list[str]:
    """In each cell of a hard design, how often the default set holds the true parameter.

    In brackets is the number of samples in which the test of that value says otherwise.
    """
    design, cells = designs.DESIGNS[name](), []
    for number, truth in enumerate(_cells(design)):
        covered, differ, value = 0, 0, truth[design.function]
        for seed in range(number * replications, (number + 1) * replications):
            sample = design.model.simulate(truth, design.n, seed=seed)
            fit = rp.fit(design.model, sample, **design.options)
            holds = value in fit.confidence_set(design.function)
            covered += holds
            differ += holds == fit.test(design.function, value).reject
        cells.append(f"{covered / replications:.3f} ({differ})")
    return cells


def main() -> None:
    """Print the rows of a Markdown table."""
    studies = {study.__name__: study for study in (power, weak, weakest, strong, built)}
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
