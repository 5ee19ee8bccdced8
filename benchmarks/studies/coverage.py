"""Coverage of the default set on the ready-made models."""

import argparse
from pathlib import Path

import reparam as rp
from tests.support.catalogue import CATALOGUE, Entry

WEAK = 3.0  # the strength near which standard intervals do worst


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


def main() -> None:
    """Print the rows of a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="names in the catalogue; all by default")
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--checkpoints", type=Path, help="a folder, to resume from")
    arguments = parser.parse_args()
    for name in arguments.models or [name for name, entry in CATALOGUE.items() if entry.failure]:
        entry = CATALOGUE[name]
        path = arguments.checkpoints and arguments.checkpoints / f"{name}.jsonl"
        table = coverage(entry, arguments.replications, path).table
        pairs = zip(table.coverage[::2], table.coverage[1::2], strict=True)
        cells = [f"{a:.3f} ({b:.3f})" for a, b in pairs]
        failed = table.failed[::2].sum()
        print(
            f"| {name} | `{entry.function}` | {entry.study_n} | {' | '.join(cells)} | {failed} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
