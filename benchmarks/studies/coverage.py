"""Coverage and length of the default set on the ready-made models."""

import argparse
from pathlib import Path

import reparam as rp
from tests.support.catalogue import CATALOGUE, Entry

WEAK = 3.0  # the strength near which standard intervals do worst
RIVALS = {
    "robust Wald": {"statistic": "wald"},
    "projected AR": {"statistic": "ar", "projection": True},
}


def truths(entry: Entry) -> list[dict[str, float]]:
    """No identification, a strength of about WEAK, and the catalogue's own truth.

    A model whose parameters mark no failure has only the last.
    """
    if not entry.failure:
        return [entry.truth]
    fit = rp.fit(entry.model, entry.model.simulate(entry.truth, entry.n), **entry.fit_options)
    strength = fit.strength or min(
        fit.params[name] / fit.std_errors[name] for name in entry.failure
    )
    strength *= (entry.study_n / entry.n) ** 0.5
    return [entry.weak(share) for share in (0.0, round(min(WEAK / strength, 0.5), 3), 1.0)]


def coverage(entry: Entry, replications: int, checkpoint: Path | None = None) -> rp.Study:
    """Of the default set and of the standard Wald interval."""
    arguments = (entry.model, truths(entry), entry.study_n, entry.function)
    return rp.monte_carlo(
        *arguments, replications=replications, checkpoint=checkpoint, **entry.fit_options
    )


def lengths(entry: Entry, replications: int) -> rp.Study:
    """Of three sets, under weak identification."""
    arguments = (entry.model, truths(entry)[1], entry.study_n, entry.function)
    tests = {"default": {}, **RIVALS}
    return rp.monte_carlo(
        *arguments, replications=replications, tests=tests, lengths=True, **entry.fit_options
    )


def main() -> None:
    """Print one of two Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="names in the catalogue; all by default")
    parser.add_argument("--lengths", action="store_true", help="median lengths, not coverage")
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--checkpoints", type=Path, help="a folder, to resume from")
    arguments = parser.parse_args()
    for name in arguments.models or [name for name, entry in CATALOGUE.items() if entry.failure]:
        entry = CATALOGUE[name]
        if arguments.lengths:
            table = lengths(entry, arguments.replications).table
            cells = [f"{length:.3g}" for length in table.median_length]
        else:
            path = arguments.checkpoints and arguments.checkpoints / f"{name}.jsonl"
            study = coverage(entry, arguments.replications, path)
            table = study.table
            pairs = zip(table.coverage[::2], table.coverage[1::2], strict=True)
            cells = [f"{a:.3f} ({b:.3f})" for a, b in pairs]
        failed = table.failed.max() if arguments.lengths else table.failed[::2].sum()
        print(
            f"| {name} | `{entry.function}` | {entry.study_n} | {' | '.join(cells)} | {failed} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
