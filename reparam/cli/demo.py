"""`reparam demo`: weak instruments in two real data sets."""

import csv
from collections.abc import Iterable, Sequence
from importlib import resources

import numpy as np

import reparam as rp
from reparam.model.loading import read_model
from reparam.text.document import Block, Document, Heading, Table

Interval = tuple[float, float]

_SAMPLE, _EFFECT = "fertility_boy1st", "pi2 - pi1"
_STORY = (
    "Does having a third child (d) change whether a mother works (y)? The instrument (z) is "
    "whether her first child is a boy, and its effect beta on d is small. In this threshold "
    "crossing model, pi1 and pi2 are the chances of working without and with a third child, and "
    "pi3 is the dependence between the two choices.\n"
    "Data: {nobs:,.0f} mothers in the 1980 US Census (Angrist and Evans 1998, via the R package "
    "AER)."
)
_RATES_STORY = (
    "Does consumption growth move one for one with the real interest rate, as it does under log "
    "utility? Regress the rate on growth, with four lagged variables as instruments. They predict "
    "growth poorly. This model names no beta, so its critical value is calibrated.\n"
    "Data: {nobs} US quarters, 1947 to 1998 (Yogo 2004)."
)


def run() -> None:
    """Print each part as soon as it is known."""
    _census()
    _interest_rates()


def _table(name: str) -> list[dict[str, str]]:
    text = resources.files("reparam.cli").joinpath(name).read_text("utf-8")
    return list(csv.DictReader(text.splitlines()))


def _columns(rows: list[dict[str, str]], names: Sequence[str]) -> dict[str, np.ndarray]:
    return {name: np.array([float(row[name]) for row in rows]) for name in names}


def _census() -> None:
    text = resources.files("reparam.cli").joinpath("threshold.toml").read_text("utf-8")
    model = read_model(text, "threshold.toml")
    rows = [row for row in _table("counts.csv") if row["sample"] == _SAMPLE]
    data = _columns(rows, ["y", "d", "z", "count"])
    _print(Heading("A weak instrument in Census data"), _STORY.format(nobs=data["count"].sum()))
    print(rp.derive(model), end="\n\n", flush=True)

    fit = rp.fit(model, data, counts="count")
    found = fit.to_dict()
    estimates = [(name, found["params"][name], found["std_errors"][name]) for name in model.names]
    _print(Heading("Maximum likelihood"), Table(("", "estimate", "std. error"), estimates))
    _, robust = _compare(fit, _EFFECT, "The effect of a third child")
    if robust.leans_on:
        _print(
            f"The robust set's ends come from the bounds of {', '.join(robust.leans_on)}, which "
            "the standard interval ignores. That is why the robust set is the shorter."
        )


def _interest_rates() -> None:
    instruments, rows = ["z1", "z2", "z3", "z4"], _table("consumption.csv")
    _print(Heading("What a standard interval gets wrong"), _RATES_STORY.format(nobs=len(rows)))
    model = rp.models.linear_iv("rate", "growth", instruments)
    fit = rp.fit(model, _columns(rows, ["rate", "growth", *instruments]))
    print(meaning(*_compare(fit, "rate_growth", "The slope")))


def _compare(fit: rp.Fit, function: str, title: str) -> tuple[Interval, rp.ConfidenceSet]:
    """Print the standard interval and the robust set, and return them."""
    [row] = fit.summary([function]).rows
    assert row.robust is not None
    sets = [("standard (Wald)", row.standard)]
    sets += [(f"robust ({row.robust.method})", pair) for pair in row.robust.intervals]
    ends = [(name, f"{low:.3f}", f"{high:.3f}") for name, (low, high) in sets]
    heading = Heading(f"{title}, {function} = {row.estimate:.3f}")
    _print(heading, Table(("95% interval", "from", "to"), ends))
    return row.standard, row.robust


def meaning(standard: Interval, robust: Iterable[Interval]) -> str:
    """Two lines on what the standard interval claims, and what the robust set makes of that."""
    low, high = standard
    shared = sum(max(min(b, high) - max(a, low), 0) for a, b in robust) / (high - low)
    rejected = f"{1 - shared:.0%} of those values" if shared else "every one of those values"
    return (
        f"The standard interval, valid only with strong instruments, is {low:.2f} to {high:.2f}.\n"
        f"The robust set, valid either way, rejects {rejected}."
    )


def _print(*blocks: Block) -> None:
    print(Document(blocks), end="\n\n", flush=True)
