"""What a summary says below its table."""

from collections.abc import Sequence

import numpy as np

from reparam.errors import AssumptionError
from reparam.inference.estimation.active import active_limits
from reparam.inference.estimation.analysis import TIE, Analysis
from reparam.inference.estimation.doubts import doubts
from reparam.inference.estimation.sources import Source, sources
from reparam.inference.hypotheses.allowance import spare_units
from reparam.inference.hypotheses.overidentification import JTest, j_statistic
from reparam.inference.hypotheses.results import ConfidenceSet, is_standard
from reparam.inference.output.covariance_form import covariance_form
from reparam.inference.output.notes import gathered_notes
from reparam.inference.output.row import AGREE, Row
from reparam.inference.output.verdict import WEAK
from reparam.model.space import describe_point
from reparam.text.digits import number, told_apart

_FEW_CLUSTERS = 30  # the usual rule of thumb; it decides only whether a caution is printed
_RIVAL = 10.0  # another minimum within this much of the best, on the chi-squared scale
_NAMED = 12  # the most parameters of a rival minimum, or of a source, that are printed


def remarks(
    analysis: Analysis, rows: Sequence[Row], level: float, j_test: JTest | None, more: Sequence[str]
) -> list[str]:
    """Each thing once, with what is weak first. `more` come before the numerical details."""
    sets = [row.robust for row in rows if row.robust is not None]
    found = [
        _sources(analysis, rows),
        " ".join([*_assumptions(analysis, rows), *_comparison(analysis, rows)]),
        _legend(sets),
        f"Covariance ({analysis.settings.covariance_name}): {covariance_form(analysis)}.",
        _reference(analysis),
        _overidentification(j_test, level),
        *gathered_notes(sets, analysis.model.names),
        *(row.refusal for row in rows),
        *more,
        *doubts(analysis),
        _numerics(analysis),
    ]
    return list(filter(None, dict.fromkeys(found)))


def all_standard(sets: Sequence[ConfidenceSet]) -> bool:
    """Whether none of the `sets` allows for weak identification."""
    return all(is_standard(found.method) for found in sets)


def _legend(sets: Sequence[ConfidenceSet]) -> str:
    if not sets:
        return ""
    by_method: dict[str, list[str]] = {}
    for found in sets:
        by_method.setdefault(found.method, []).append(found.function)
    methods = list(by_method)
    if len(methods) > 1:
        methods = [f"{method} for {', '.join(names)}" for method, names in by_method.items()]
    column = "Second interval" if all_standard(sets) else "Robust"
    words = [f"Standard: estimate and standard error. {column}: {'; '.join(methods)}."]
    words.append("A p-value is that of zero, by the same test.")
    if any(found.touches_bound for found in sets):
        words.append("* marks a set that the bounds cut off.")
    if leaning := [found for found in sets if found.leans_on]:
        held = dict.fromkeys(name for found in leaning for name in found.leans_on)
        words.append(
            f"The ends for {', '.join(found.function for found in leaning)} depend on the "
            f"bounds of {', '.join(held)}."
        )
    return " ".join(words)


def _reference(analysis: Analysis) -> str:
    if not analysis.settings.small_sample:
        return ""
    return f"Standard intervals use t with {spare_units(analysis):,.0f} degrees of freedom."


def _sources(analysis: Analysis, rows: Sequence[Row]) -> str:
    """The grade of the weakest source of failure, and a line for each source."""
    if not (found := sources(analysis)):
        return ""
    opening = f"Identification is {_weakest(analysis)}."
    weak = [row.name for row in rows if row.verdict == WEAK]
    if weak and _weakest(analysis) == "strong" and len(analysis.twins):
        opening = (
            "No known source of failure is weak, but the estimate has a twin that fits as well."
        )
    elif weak and _weakest(analysis) == "strong":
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
            f"For {', '.join(agreeing)}, each end of the standard interval is within {AGREE:.0%} "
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


def j_test_of(analysis: Analysis) -> JTest | None:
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
    model = analysis.model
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
    points, gaps = analysis.rivals
    if len(gaps) and gaps[0] < _RIVAL:
        rival = zip(model.names[:_NAMED], points[0], analysis.theta, strict=False)
        point = ", ".join(f"{name} = {told_apart([x, best], 6)[0]}" for name, x, best in rival)
        worse = f"worse by {gaps[0]:.2g} in 2n times the criterion"
        standing = worse if gaps[0] > TIE else "equally good"
        words.append(f"A rival optimum, {standing}, is at {point}.")
    elif len(gaps):
        words.append("Other local optima were found, all much worse.")
    moved = np.flatnonzero(analysis.differs(analysis.twins).any(axis=0))
    if changed := [model.names[j] for j in moved]:
        words.append(
            f"So the estimates of {_listed(changed)} are not unique, and a standard interval "
            "covers only one twin."
        )
    words.append(
        f"The condition number of the scaled Jacobian is {analysis.information_form.condition:.3g}."
    )
    return " ".join(words)
