"""Rebuild the papers' results: Markdown tables on standard output, and pictures in a folder."""

import argparse
import importlib
from pathlib import Path

from benchmarks.papers.run import Run
from benchmarks.papers.tables import markdown

NAMES = ("han_mccloskey", "andrews_cheng", "forneron", "long_run_risks")


def main(given: list[str] | None = None) -> None:
    """Each name is a module with `tables(run)` and `draw(run)`."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument(
        "--replications", type=int, metavar="N", help="for every study, in place of its own number"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("build/papers"),
        metavar="DIR",
        help="for the pictures, and for the simulations, which later runs reuse (%(default)s)",
    )
    arguments = parser.parse_args(given)
    for name in set(arguments.names) - set(NAMES):
        parser.error(f"{name!r} is not one of {', '.join(NAMES)}")
    if arguments.replications is not None and arguments.replications < 2:
        parser.error("--replications must be at least 2")
    try:
        (arguments.out / "raw").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out: {error}")
    for name in arguments.names or NAMES:
        paper = importlib.import_module(f"benchmarks.papers.{name}")
        run = Run(arguments.out, arguments.replications)
        print(f"## {name}\n", flush=True)
        for title, table in paper.tables(run).items():
            print(f"{title}\n\n{markdown(table)}\n", flush=True)
        paper.draw(run)
        print(f"CPU time of the simulations: {sum(run.seconds.values()):.0f} s\n")


if __name__ == "__main__":
    main()
