"""What the calibrated critical value costs, beside the chi-squared one."""

from collections.abc import Callable
from typing import Any

import reparam as rp
from benchmarks.studies import designs
from benchmarks.timing import once, row

_NUDGES = (0.01, 0.02, 0.03)  # each timing asks about a new null, so that nothing is remembered
Ask = Callable[[rp.Fit, float, str], object]


def _fit(design: designs.Design, n: int, strong: bool) -> rp.Fit:
    truth = design.truth
    if isinstance(truth, list):
        truth = truth[-strong]
    else:
        truth = {k: v[-strong] if isinstance(v, list) else v for k, v in truth.items()}
    return rp.fit(design.model, design.model.simulate(truth, n), **design.options)


def _seconds(design: designs.Design, n: int, strong: bool, ask: Ask, rule: str) -> float:
    """The median warm time of a question to a new fit, without that of the fit."""
    times = []
    for nudge in (0.0, *_NUDGES):
        fit = _fit(design, n, strong)
        times.append(once(lambda fit=fit, nudge=nudge: ask(fit, nudge, rule))[0])
    return sorted(times[1:])[1]


def _rows(name: str, n: int, strong: bool, work: str) -> dict[str, Any]:
    design = designs.DESIGNS[name]()

    def ask(fit: rp.Fit, nudge: float, rule: str) -> object:
        if work == "set":
            return fit.confidence_set(design.function, critical_value=rule)
        value = fit.params[design.function] + (1 + nudge) * fit.std_errors[design.function]
        return fit.test(design.function, value, critical_value=rule)

    ours, theirs = (_seconds(design, n, strong, ask, rule) for rule in ("calibrated", "standard"))
    label = f"calibrated {work}, {name}, {'strong' if strong else 'weak'}, {n:,} rows"
    return row(label, "chi-squared", ours, theirs, f"{len(design.model.names)} parameters")


def run() -> list[dict[str, Any]]:
    """Weak designs at 1,000 rows, strong ones, and tests at a hundred times the rows."""
    weak = ("second_term", "iv_10_instruments", "heckman", "bivariate_probit")
    cases = [(name, 1000, False, work) for name in weak for work in ("test", "set")]
    cases += [(name, 5000, True, "set") for name in ("second_term", "heckman")]
    cases += [(name, 100_000, False, "test") for name in ("second_term", "iv_10_instruments")]
    return [_rows(*case) for case in cases]
