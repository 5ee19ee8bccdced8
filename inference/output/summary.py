"""A fit in words and tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.inference.estimation.estimate import Estimate
from reparam.inference.hypotheses.results import ConfidenceSet, intervals_text
from reparam.model.space import describe_point
from reparam.output import formulas
from reparam.output.document import Block, Document, Heading, Table, number

if TYPE_CHECKING:
    import pandas as pd

_TITLES = {"regression": "Least squares", "link": "Minimum distance"}
_AGREE = 0.1  # of the standard interval's length, between the two sets' ends
_RIVAL = 10.0  # another minimum within this much of the best, on the chi-squared scale


@dataclass(frozen=True)
class Row:
    """One function's estimate, its standard Wald interval, and its robust set if there is one."""

    name: str
    estimate: float
    std_error: float
    standard: tuple[float, float]
    robust: ConfidenceSet | None = None

    @property
    def agrees(self) -> bool:
        """Whether the standard interval is close to the robust set."""
        assert self.robust is not None
        if len(self.robust.intervals) != 1 or np.isinf(self.std_error):
            return False
        gaps = np.abs(np.subtract(self.robust.intervals[0], self.standard))
        return bool((gaps <= _AGREE * np.ptp(self.standard)).all())


class Summary(Document):
    """The text of `Fit.summary`, with its table as `to_pandas()` and everything as `to_latex()`."""

    rows: tuple[Row, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The table by function, and the remarks, as plain values."""
        table = {
            row.name: {
                "estimate": row.estimate,
                "std_error": row.std_error,
                "standard": list(row.standard),
                **({"robust": row.robust.to_dict()["intervals"]} if row.robust else {}),
            }
            for row in self.rows
        }
        return {
            "table": table,
            "remarks": [block for block in self.blocks if isinstance(block, str)],
        }

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each function."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.to_dict()["table"], orient="index")


def summarize(
    estimate: Estimate, rows: Sequence[Row], level: float, refusals: Sequence[str]
) -> Summary:
    """`refusals` say why a robust set is missing."""
    robust = next((row.robust for row in rows if row.robust), None)
    percent = f"{100 * level:g}%"
    header = [
        "",
        "estimate",
        "std. error",
        f"standard {percent}",
        *[f"robust {percent}"] * bool(robust),
    ]
    cells = [
        [row.name, row.estimate, row.std_error, intervals_text([row.standard]), _robust(row)][
            : len(header)
        ]
        for row in rows
    ]
    blocks: list[Block] = [*_heading(estimate), Table(header, cells)]
    if robust:
        cut = " * marks a set that the bounds cut off." * any(
            r.robust and r.robust.touches_bound for r in rows
        )
        if leaning := [row.robust for row in rows if row.robust and row.robust.leans_on]:
            held = dict.fromkeys(name for found in leaning for name in found.leans_on)
            cut += (
                f" The ends for {', '.join(found.function for found in leaning)} depend on the "
                f"bounds of {', '.join(held)}."
            )
        blocks.append(f"Standard: estimate and standard error. Robust: {robust.method}.{cut}")
    blocks += [_identification(estimate, rows), *dict.fromkeys(refusals), _numerics(estimate)]
    summary = Summary(blocks)
    summary.rows = tuple(rows)
    return summary


def _robust(row: Row) -> str:
    if row.robust is None:
        return "not available"
    return intervals_text(row.robust.intervals) + ("*" if row.robust.touches_bound else " ")


def _heading(estimate: Estimate) -> list[Block]:
    model, settings, sample = estimate.model, estimate.settings, estimate.design.sample
    title = _TITLES.get(model.kind, "GMM" if model._is_quadratic else "Maximum likelihood")
    facts = [f"{estimate.nobs:,.10g} observations"]
    if sample.dropped:
        facts.append(f"{sample.dropped:,} dropped for missing values")
    loglik = estimate.loglik
    facts.append(
        f"criterion {estimate.criterion:.6g}" if loglik is None else f"log likelihood {loglik:.4f}"
    )
    if settings.scheme and (model.kind != "link" or not estimate.efficient):
        facts.append(f"{settings.scheme} weighting")
    if model.kind != "link":
        kind = sample.noise if settings.covariance == "robust" else settings.covariance
        facts.append(f"covariance: {kind}")
    return [Heading(title), "; ".join(facts) + "."]


def _identification(estimate: Estimate, rows: Sequence[Row]) -> str:
    rep, strength = estimate.rep, estimate.strength
    flat = [row.name for row in rows if np.isinf(row.std_error)]
    unidentified = f" The criterion is flat at the estimate in {', '.join(flat)}." * bool(flat)
    if rep is None or strength is None:
        if any(row.robust and "standard" not in row.robust.method for row in rows):
            return f"The standard intervals assume strong identification.{unidentified}"
        return (
            "The model declares no beta, so this is standard inference, which assumes strong "
            f"identification.{unidentified}"
        )
    kappa, grade = estimate.kappa, estimate.grade
    failure = describe_point(list(rep.model.beta), list(rep.model.beta.values()))
    affected = [s.name for s, moves in zip(rep.mu, rep._structure.moving, strict=True) if moves]
    words = (
        f"Identification is {grade}: the strength statistic is {strength:.3g}, and values up to "
        f"sqrt(log n) = {kappa:.2f} count as weak. It fails at {failure}, which affects "
        f"{', '.join(affected)}.{unidentified}"
    )
    compared = [row for row in rows if row.robust]
    differing = [row.name for row in compared if not row.agrees]
    if differing:
        return (
            f"{words} The standard intervals for {', '.join(differing)} differ from the robust "
            "sets and should not be trusted."
        )
    if compared:
        return (
            f"{words} The standard intervals agree with the robust sets, and can be trusted here."
        )
    return words if grade == "strong" else f"{words} Standard intervals may mislead."


def active_limits(estimate: Estimate) -> list[str]:
    """The bounds and constraints that hold with equality at the estimate."""
    model, theta, space = estimate.model, estimate.theta, estimate.model._space
    on_bound = np.flatnonzero((theta == space.low) | (theta == space.high))
    tight = space.slack(theta) <= 1e-9 * np.abs(
        space.slack(space.typical[1]) - space.slack(space.typical[0])
    )
    constraints = [
        formulas.text(c) for c, is_tight in zip(model.constraints, tight, strict=True) if is_tight
    ]
    return [*(f"{model.names[j]} = {number(float(theta[j]))}" for j in on_bound), *constraints]


def _numerics(estimate: Estimate) -> str:
    optima, model = estimate.found.optima, estimate.model
    search = (
        "global search" if estimate.settings.search == "global" else "local search from the start"
    )
    words = [
        f"The {search} {'converged' if estimate.found.best.converged[0] else 'DID NOT CONVERGE'}."
    ]
    if not estimate.weights_settled:
        words.append("The iterated weights DID NOT SETTLE.")
    if limits := active_limits(estimate):
        words.append(
            f"Active bounds and constraints: {', '.join(limits)}; standard errors ignore them."
        )
    gaps = 2 * estimate.nobs * (optima.value - estimate.criterion) / max(estimate.sigma2, 1e-300)
    rivals = [i for i in np.argsort(gaps) if i and optima.converged[i]]
    if rivals and gaps[rivals[0]] < _RIVAL:
        point = describe_point(model.names[:12], optima.x[rivals[0], :12])
        words.append(
            f"A rival optimum, worse by {max(gaps[rivals[0]], 0):.2g} in 2n times the criterion, "
            f"is at {point}."
        )
    elif rivals:
        words.append("Other local optima were found, all much worse.")
    words.append(
        f"The condition number of the scaled Jacobian is {estimate.information_form.condition:.3g}."
    )
    return " ".join(words)
