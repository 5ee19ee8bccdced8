"""Rejection of true nulls in four designs: `python -m benchmarks.studies.size [design ...]`."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import reparam as rp
from tests.support import designs

N = 500
TESTS = {
    "default": {},
    "standard QLR": {"critical_value": "standard"},
    "standard Wald": {"statistic": "wald", "critical_value": "standard"},
}
OTHERS = {
    rule: {"critical_value": rule, "draws": 2048}
    for rule in ("least-favorable", "type1", "bonferroni", "bonferroni-joint")
}


class Design(NamedTuple):
    """`truth(s)` has a strength of about s."""

    model: Callable[[], rp.Model]
    truth: Callable[[float], dict[str, float]]
    function: str
    options: dict[str, Any]


DESIGNS = {
    "vector-beta": Design(
        lambda: designs.linear_iv(3),
        lambda s: {"g1": s / N**0.5, "g2": s / N**0.5, "g3": -s / N**0.5, "t": 0.5},
        "t",
        {},
    ),
    "two-directions": Design(
        designs.transition,
        lambda s: {"a0": 0, "a1": 1, "b": 0.3 * s, "slope": 5, "place": 0},
        "place",
        {},
    ),
    "clusters": Design(
        designs.decay, lambda s: {"a": 0, "b": 0.6 * s, "k": 2}, "k", {"cluster": "group"}
    ),
    "nonlinear-function": Design(
        designs.box_cox, lambda s: {"b": 0.12 * s, "z0": -2, "c": 2, "p": 1.5}, "b*p", {}
    ),
}
STRENGTHS = (0, 1.5, 4, 12)


def study(name: str, tests: dict[str, Any] = TESTS, replications: int = 2000) -> rp.Study:
    """One design at each of STRENGTHS."""
    design = DESIGNS[name]
    truths = [design.truth(strength) for strength in STRENGTHS]
    return rp.monte_carlo(
        design.model(),
        truths,
        N,
        design.function,
        replications=replications,
        tests=tests,
        **design.options,
    )


def main() -> None:
    """Print percentages as a Markdown table. OTHERS get the first 500 samples."""
    header = ["design", "median strength", *TESTS, *OTHERS, "failed"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in sys.argv[1:] or DESIGNS:
        first, second = study(name), study(name, OTHERS, 500)
        strengths = first.replications.strength.to_numpy().reshape(len(STRENGTHS), -1)
        rates, failed = (
            np.hstack(
                [s.table[column].to_numpy().reshape(len(STRENGTHS), -1) for s in (first, second)]
            )
            for column in ("rejection", "failed")
        )
        for strength, row, lost in zip(strengths, rates, failed, strict=True):
            cells = " | ".join(f"{value:.1f}" for value in [np.nanmedian(strength), *100 * row])
            print(f"| {name} | {cells} | {lost.max()} |", flush=True)


if __name__ == "__main__":
    main()
