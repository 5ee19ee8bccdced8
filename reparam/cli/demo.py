"""`reparam demo`: a weak instrument in Census data."""

import csv
from importlib import resources

import numpy as np

import reparam as rp
from reparam.model.loading import read_model
from reparam.text.document import Block, Document, Heading, Table

_SAMPLE, _EFFECT = "fertility_boy1st", "pi2 - pi1"
_STORY = (
    "Does having a third child (d) change whether a mother works (y)? The instrument (z) is "
    "whether her first child is a boy, and its effect beta on d is small. In this threshold "
    "crossing model, pi1 and pi2 are the chances of working without and with a third child, and "
    "pi3 is the dependence between the two choices.\n"
    "Data: {nobs:,.0f} mothers in the 1980 US Census (Angrist and Evans 1998, via the R package "
    "AER)."
)


def run() -> None:
    """Print each part as soon as it is known."""
    folder = resources.files("reparam.cli")
    model = read_model(folder.joinpath("threshold.toml").read_text("utf-8"), "threshold.toml")
    table = csv.DictReader(folder.joinpath("counts.csv").read_text("utf-8").splitlines())
    rows = [row for row in table if row["sample"] == _SAMPLE]
    data = {name: np.array([float(row[name]) for row in rows]) for name in ("y", "d", "z", "count")}
    _print(Heading("A weak instrument in Census data"), _STORY.format(nobs=data["count"].sum()))
    print(rp.derive(model), end="\n\n", flush=True)

    fit = rp.fit(model, data, counts="count")
    found = fit.to_dict()
    estimates = [(name, found["params"][name], found["std_errors"][name]) for name in model.names]
    _print(Heading("Maximum likelihood"), Table(("", "estimate", "std. error"), estimates))

    [effect] = fit.summary([_EFFECT]).rows
    robust = effect.robust
    assert robust is not None
    sets = [("standard (Wald)", [effect.standard]), (f"robust ({robust.method})", robust.intervals)]
    ends = [(name, f"{low:.3f}", f"{high:.3f}") for name, pairs in sets for low, high in pairs]
    title = f"The effect of a third child, {_EFFECT} = {effect.estimate:.3f}"
    _print(Heading(title), Table(("95% interval", "from", "to"), ends))
    print(meaning(effect.standard, robust.intervals))


def meaning(standard: tuple[float, float], robust: list[tuple[float, float]]) -> str:
    """Two lines on what the standard interval claims, and what the robust set makes of that."""
    low, high = robust[0][0], robust[-1][1]
    ratio = sum(b - a for a, b in robust) / (standard[1] - standard[0])
    zero = "may be zero" if any(a <= 0 <= b for a, b in robust) else "is not zero"
    change = f"{abs(ratio - 1):.0%} {'wider' if ratio > 1 else 'narrower'}"
    return (
        "The standard interval, valid only if the instrument is strong, puts the effect at "
        f"{100 * standard[0]:+.0f} to {100 * standard[1]:+.0f} points.\n"
        f"The robust one, valid either way, is {change}: the effect is {100 * low:+.0f} to "
        f"{100 * high:+.0f} points, and {zero}."
    )


def _print(*blocks: Block) -> None:
    print(Document(blocks), end="\n\n", flush=True)
