"""A fit in words and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.errors import AssumptionError
from reparam.inference.estimation.active import active_limits
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.doubts import doubts
from reparam.inference.estimation.sources import Source, sources
from reparam.inference.hypotheses.overidentification import JTest, j_statistic
from reparam.inference.hypotheses.results import ConfidenceSet, intervals_text, is_standard
from reparam.inference.output.covariance_form import covariance_form
from reparam.inference.output.notes import gathered_notes
from reparam.inference.output.verdict import WEAK, verdict
from reparam.model.space import describe_point
from reparam.numerics.floors import TINY
from reparam.text.digits import least_gap, number, told_apart
from reparam.text.document import Block, Document, Heading, Table

if TYPE_CHECKING:
    import pandas as pd

_AGREE = 0.1  # of the standard interval's length, between the two sets' ends
_FEW_CLUSTERS = 30  # the usual rule of thumb; it decides only whether a caution is printed
_TIE = 1e-5  # on the chi-squared scale
_RIVAL = 10.0  # another minimum within this much of the best, on the chi-squared scale
_NAMED = 12  # the most parameters of a rival minimum, or of a source, that are printed


@dataclass(frozen=True)
class Row:
    """One function's estimate, its standard Wald interval, and its robust set if there is one.

    `summarize` fills in the verdict.
    """

    name: str
    estimate: float
    std_error: float
    standard: tuple[float, float]
    robust: ConfidenceSet | None = None
    verdict: str | None = None

    @property
    def has_robust_set(self) -> bool:
        """Whether there is a set, and its test allows for weak identification."""
        return self.robust is not None and not is_standard(self.robust.method)

    @property
    def gap(self) -> float:
        """The least difference that the row's printed numbers must show."""
        ends = [end for pair in self.robust or () for end in pair]
        return min(self.std_error or np.inf, least_gap(ends))

    @property
    def agrees(self) -> bool:
        """Whether the standard interval is close to the robust set."""
        assert self.robust is not None
        if len(self.robust.intervals) != 1 or np.isinf(self.std_error):
            return False
        gaps = np.abs(np.subtract(self.robust.intervals[0], self.standard))
        return bool((gaps <= _AGREE * np.ptp(self.standard)).all())


class Summary(Document):
    """The text of `Fit.summary`, with its table as `to_pandas()` and everything as `to_latex()`.

    Example:
        >>> # help(rp) defines fit
        >>> "estimate" in fit.summary("t", draws=256)
        True
    """

    rows: tuple[Row, ...] = ()
    _facts: Mapping[str, Any] = MappingProxyType({})

    def to_dict(self) -> dict[str, Any]:
        """The table by function, the remarks, the covariance's form and J, as plain values.

        Returns:
            A mapping, in which a row's "robust" entry is the set that was asked for, and its
            "verdict" is "identified", "weak", "one-sided" or "decided by the bounds". "methods"
            names the test behind each set, and "method" that behind the first.

        Example:
            >>> # help(rp) defines fit
            >>> round(fit.summary("t", draws=256).to_dict()["table"]["t"]["estimate"], 3)
            0.8
        """
        table = {
            row.name: {
                "estimate": row.estimate,
                "std_error": row.std_error,
                "standard": list(row.standard),
                **({"robust": row.robust.to_dict()["intervals"]} if row.robust else {}),
                "verdict": row.verdict,
            }
            for row in self.rows
        }
        return {
            "table": table,
            "remarks": [block for block in self.blocks if isinstance(block, str)],
            **self._facts,
        }

    def to_pandas(self) -> "pd.DataFrame":
        """The table of the summary.

        Returns:
            A data frame with one row for each function.

        Example:
            >>> # help(rp) defines fit
            >>> list(fit.summary("t", draws=256).to_pandas().index)
            ['t']
        """
        import pandas as pd

        table = pd.DataFrame.from_dict(self.to_dict()["table"], orient="index")
        return table[sorted(table, key=lambda column: column == "verdict")]


def summarize(
    analysis: Analysis, rows: Sequence[Row], level: float, refusals: Sequence[str]
) -> Summary:
    """`refusals` say why a robust set is missing."""
    rows = [
        replace(row, verdict=verdict(analysis, row.name, row.std_error, row.robust)) for row in rows
    ]
    sets = [row.robust for row in rows if row.robust is not None]
    j_test, form = _j_test(analysis), covariance_form(analysis)
    remarks = [
        _legend(sets),
        f"Covariance ({analysis.settings.covariance}): {form}.",
        _sources(analysis, rows),
        " ".join([*_assumptions(analysis, rows), *_comparison(analysis, rows)]),
        _overidentification(j_test, level),
        *gathered_notes(sets, analysis.model.names),
        *refusals,
        *doubts(analysis),
        _numerics(analysis),
    ]
    table = _table(rows, level, sets)
    summary = Summary([*_heading(analysis), table, *filter(None, dict.fromkeys(remarks))])
    summary.rows = tuple(rows)
    summary._facts = {
        "method": sets[0].method if sets else None,
        "methods": {found.function: found.method for found in sets},
        "covariance_form": form,
        "j_test": j_test.to_dict() if j_test else None,
    }
    return summary


def _table(rows: Sequence[Row], level: float, sets: Sequence[ConfidenceSet]) -> Table:
    """Without any `sets`, it ends with the standard intervals."""
    percent = f"{100 * level:g}%"
    header = ["", "estimate", "std. error", f"standard {percent}"]
    if sets:
        name = f"standard {sets[0].method.split(',')[0]}" if _all_standard(sets) else "robust"
        header += [f"{name} {percent}", "verdict"]
    cells = []
    for row in rows:
        estimate, standard = number(row.estimate, row.gap), intervals_text([row.standard], row.gap)
        line = [row.name, estimate, row.std_error, standard, _set_cell(row), row.verdict]
        cells.append(line[: len(header)])
    return Table(header, cells)


def _all_standard(sets: Sequence[ConfidenceSet]) -> bool:
    return all(is_standard(found.method) for found in sets)


def _set_cell(row: Row) -> str:
    if row.robust is None:
        return "not available"
    mark = "*" if row.robust.touches_bound else " "
    return intervals_text(row.robust.intervals, row.gap) + mark


def _legend(sets: Sequence[ConfidenceSet]) -> str:
    if not sets:
        return ""
    by_method: dict[str, list[str]] = {}
    for found in sets:
        by_method.setdefault(found.method, []).append(found.function)
    methods = list(by_method)
    if len(methods) > 1:
        methods = [f"{method} for {', '.join(names)}" for method, names in by_method.items()]
    column = "Second interval" if _all_standard(sets) else "Robust"
    words = [f"Standard: estimate and standard error. {column}: {'; '.join(methods)}."]
    if any(found.touches_bound for found in sets):
        words.append("* marks a set that the bounds cut off.")
    if leaning := [found for found in sets if found.leans_on]:
        held = dict.fromkeys(name for found in leaning for name in found.leans_on)
        words.append(
            f"The ends for {', '.join(found.function for found in leaning)} depend on the "
            f"bounds of {', '.join(held)}."
        )
    return " ".join(words)


def _heading(analysis: Analysis) -> list[Block]:
    criterion, settings, sample = analysis.criterion, analysis.settings, analysis.design.sample
    facts = [f"{analysis.nobs:,.10g} observations"]
    if sample.dropped:
        facts.append(f"{sample.dropped:,} dropped for missing values")
    loglik = analysis.loglik
    facts.append(
        f"criterion {analysis.value:.6g}" if loglik is None else f"log likelihood {loglik:.4f}"
    )
    if settings.scheme and (criterion.has_rows or not analysis.efficient):
        facts.append(f"{settings.scheme} weighting")
    return [Heading(criterion.title), "; ".join(facts) + "."]


def _sources(analysis: Analysis, rows: Sequence[Row]) -> str:
    """The grade of the weakest source of failure, and a line for each source."""
    if not (found := sources(analysis)):
        return ""
    opening = f"Identification is {_weakest(analysis)}."
    weak = [row.name for row in rows if row.verdict == WEAK]
    if weak and _weakest(analysis) == "strong":
        opening = f"No known source of failure is weak, yet the data say little of {_listed(weak)}."
    lines = [f"{opening} A strength up to sqrt(log n) = {analysis.kappa:.2f} counts as weak."]
    for source in found:
        lines.append(
            f"The strength is {source.strength:.3g} ({analysis.grade_of(source.strength)}) for "
            f"{_cause(source)}, which affects {_listed(source.affected)}."
        )
    return "\n".join(lines)


def _weakest(analysis: Analysis) -> str | None:
    """The grade of the weakest source, if there is one."""
    strengths = [source.strength for source in sources(analysis)]
    return analysis.grade_of(min(strengths)) if strengths else None


def _cause(source: Source) -> str:
    if not source.failure:
        return "the Jacobian of the moments (the first stage)"
    values = [describe_point([name], [value]) for name, value in source.failure.items()]
    return f"the failure at {_listed(values)}"


def _listed(words: Sequence[str]) -> str:
    more = f" and {len(words) - _NAMED} more" if len(words) > _NAMED else ""
    return ", ".join(words[:_NAMED]) + more


def _assumptions(analysis: Analysis, rows: Sequence[Row]) -> list[str]:
    words = []
    if analysis.rep is None and any(row.has_robust_set for row in rows):
        words.append("The standard intervals assume strong identification.")
    elif analysis.rep is None:
        words.append("This is standard inference, which assumes strong identification.")
    if flat := [row.name for row in rows if np.isinf(row.std_error)]:
        words.append(f"The criterion is flat at the estimate in {', '.join(flat)}.")
    return words


def _comparison(analysis: Analysis, rows: Sequence[Row]) -> list[str]:
    """What was compared with what. Agreement shows no more than that weakness does no harm."""
    compared, words = [row for row in rows if row.has_robust_set], []
    if differing := [row.name for row in compared if not row.agrees]:
        words.append(
            f"The standard intervals for {', '.join(differing)} differ from the robust sets and "
            "should not be trusted."
        )
    if agreeing := [row.name for row in compared if row.agrees]:
        words.append(
            f"For {', '.join(agreeing)}, each end of the standard interval is within {_AGREE:.0%} "
            "of its length from that of the robust set. Both assume a correct model and a large "
            "sample."
        )
    if not compared and (weakest := _weakest(analysis)) is not None:
        words.append("The standard intervals were not compared with robust sets.")
        if weakest != "strong":
            words.append("They may mislead.")
    clusters = analysis.design.sample.noise.clusters
    if clusters is not None and (count := clusters.max() + 1) < _FEW_CLUSTERS:
        calibrated = all(row.robust and "calibrated" in row.robust.method for row in rows)
        which = "the standard intervals" if calibrated else "every interval here"
        words.append(f"With only {count} clusters, {which} may be too short.")
    return words


def _j_test(analysis: Analysis) -> JTest | None:
    """The modified J test, if the fit is overidentified and efficient."""
    try:
        return j_statistic(analysis, modified=True)
    except AssumptionError:
        return None


def _overidentification(test: JTest | None, level: float) -> str:
    if test is None:
        return ""
    words = (
        f"Ketz's modified J test of the overidentifying restrictions gives J = "
        f"{number(test.statistic)} with df = {test.df}, and a p-value of {test.pvalue:.3g}. It "
        "assumes strong identification."
    )
    if test.pvalue < 1 - level:
        words += (
            f" J REJECTS THE MODEL at the {100 * (1 - level):g}% level, and every interval here "
            "assumes that the model holds."
        )
    return words


def _numerics(analysis: Analysis) -> str:
    optima, model = analysis.found.optima, analysis.model
    search = (
        "global search" if analysis.settings.search == "global" else "local search from the start"
    )
    words = [
        f"The {search} {'converged' if analysis.found.best.converged[0] else 'DID NOT CONVERGE'}."
    ]
    if not analysis.estimate.weights_settled:
        words.append("The iterated weights DID NOT SETTLE.")
    words += doubts(analysis)
    if limits := active_limits(analysis):
        words.append(
            f"Active bounds and constraints: {', '.join(limits)}; standard errors ignore them."
        )
    gaps = 2 * analysis.nobs * (optima.value - analysis.value) / max(analysis.dispersion, TINY)
    rivals = [i for i in np.argsort(gaps) if i and optima.converged[i]]
    if rivals and gaps[rivals[0]] < _RIVAL:
        rival = zip(model.names[:_NAMED], optima.x[rivals[0]], analysis.theta, strict=False)
        point = ", ".join(f"{name} = {told_apart([x, best], 6)[0]}" for name, x, best in rival)
        worse = f"worse by {gaps[rivals[0]]:.2g} in 2n times the criterion"
        standing = worse if gaps[rivals[0]] > _TIE else "equally good"
        words.append(f"A rival optimum, {standing}, is at {point}.")
    elif rivals:
        words.append("Other local optima were found, all much worse.")
    words.append(
        f"The condition number of the scaled Jacobian is {analysis.information_form.condition:.3g}."
    )
    return " ".join(words)
