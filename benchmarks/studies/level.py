"""How often the default 5% test rejects a true null, in designs that break the standard one."""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd
from scipy import stats

import reparam as rp
from benchmarks.studies.coverage import truths
from benchmarks.studies.designs import DESIGNS, Design
from tests.support.catalogue import CATALOGUE


def design_named(name: str) -> Design:
    """One of `DESIGNS`; or "no_beta:" and a name in the catalogue, for that model without beta."""
    if name in DESIGNS:
        return DESIGNS[name]()
    entry = CATALOGUE[name.removeprefix("no_beta:")]
    model = entry.model.replace(beta=None)
    return Design(model, truths(entry), entry.study_n, entry.function, entry.fit_options)


def study(design: Design, replications: int, checkpoint: Path | None = None) -> rp.Study:
    """Of the default test."""
    arguments = (design.model, design.truth, design.n, design.function)
    return rp.monte_carlo(
        *arguments, replications=replications, tests=[{}], checkpoint=checkpoint, **design.options
    )


def percent_rejected(found: rp.Study) -> list[str]:
    """For each cell, by the default test and, in brackets, by its statistic against chi-squared."""
    rows = found.replications
    cell = list(found.table.columns[: list(found.table).index("null")])
    standard = pd.Series(rows.statistic > stats.chi2.isf(0.05, rows.df))
    rates = standard.groupby([rows[column] for column in cell], sort=False).mean()
    pairs = zip(found.table.rejection, rates, strict=True)
    return [f"{100 * own:.1f} ({100 * plain:.1f})" for own, plain in pairs]


def main() -> None:
    """Print the rows of a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help="all of DESIGNS by default")
    parser.add_argument("--catalogue", action="store_true", help="each model, without its beta")
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--checkpoints", type=Path, help="a folder, to resume from")
    arguments = parser.parse_args()
    everything = [f"no_beta:{name}" for name in CATALOGUE] if arguments.catalogue else DESIGNS
    for name in arguments.designs or everything:
        path = arguments.checkpoints and arguments.checkpoints / f"{name.replace(':', '_')}.jsonl"
        design, start = design_named(name), time.process_time()
        found = study(design, arguments.replications, path)
        cells = ", ".join(percent_rejected(found))
        failed, seconds = found.table.failed.sum(), time.process_time() - start
        print(f"| {name} | {design.n} | {cells} | {failed} | {seconds:.0f} s |", flush=True)
        failures = found.replications.failure.dropna().map(lambda text: text[:70])
        for failure, count in failures.value_counts().items():
            print(f"{count} failed: {failure}", file=sys.stderr)


if __name__ == "__main__":
    main()
