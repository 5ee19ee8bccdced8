"""Run each benchmark in a process of its own, so that its cold times and memory are its own."""

import argparse
import importlib
import json
import os
import subprocess
import sys

from benchmarks.timing import peak_megabytes

NAMES = """analyses cold derivation critical_value calibration confidence_set startup fits
replications card_sets absorbed convex_fits scaling""".split()  # noqa: SIM905


def main() -> None:
    """Print one Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        rows = importlib.import_module(f"benchmarks.{arguments.names[0]}").run()
        print(json.dumps([rows, peak_megabytes()]))
        return
    print("| work | ours, s | against | theirs, s | theirs / ours | peak MB | note |")
    print("|---|---|---|---|---|---|---|")
    for name in arguments.names or NAMES:
        command = [sys.executable, "-m", "benchmarks", "--here", name]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ).stdout
        rows, peak = json.loads(output.splitlines()[-1])
        for row in rows:
            ours, theirs = row["ours_seconds"], row["theirs_seconds"]
            compared = f"{theirs:.3g} | {theirs / ours:.3g}" if theirs else "|"
            cells = (row["work"], f"{ours:.3g}", row["against"], compared, round(peak), row["note"])
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
