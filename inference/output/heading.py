"""What a summary says of the sample, above its table."""

from typing import Any

from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.corrections import nested_effects
from reparam.text.document import Block, Heading


def heading(analysis: Analysis, title: str | None = None) -> list[Block]:
    """The estimator, unless there is another `title`, and the facts of the fit."""
    criterion, settings, sample = analysis.criterion, analysis.settings, analysis.design.sample
    facts = [f"{analysis.nobs:,.10g} observations"]
    if sample.dropped:
        facts.append(f"{sample.dropped:,} dropped for missing values")
    loglik = analysis.loglik
    facts.append(
        f"criterion {analysis.value:.6g}" if loglik is None else f"log likelihood {loglik:.4f}"
    )
    if analysis.aic is not None:
        facts.append(f"AIC {analysis.aic:.2f}, BIC {analysis.bic:.2f}")
    if settings.scheme and (criterion.has_rows or not analysis.efficient):
        facts.append(f"{settings.scheme} weighting")
    return [
        Heading(title or criterion.title),
        "\n".join(["; ".join(facts) + ".", *_effects(analysis)]),
    ]


def absorbed_facts(analysis: Analysis) -> dict[str, Any] | None:
    """The absorbed effects, as plain values; None if there are none."""
    sample, absorbed = analysis.sample, analysis.absorbed
    if absorbed is None or sample.effects is None:
        return None
    return {
        "levels": {grouping.name: grouping.count for grouping in sample.effects.groupings},
        "nested": [grouping.name for grouping in nested_effects(sample)],
        "parameters": sample.effects.rank,
        "singletons": sample.effects.singletons,
        "replaced": list(absorbed.replaced),
    }


def _effects(analysis: Analysis) -> list[str]:
    if (facts := absorbed_facts(analysis)) is None:
        return []
    listed = [
        f"{name} ({count:,} levels{', nested in the clusters' if name in facts['nested'] else ''})"
        for name, count in facts["levels"].items()
    ]
    words = f"Absorbed effects: {', '.join(listed)}."
    if facts["replaced"]:
        words += f" They take the place of {', '.join(facts['replaced'])}."
    if facts["singletons"]:
        words += f" Rows left out as singletons, alone in a level: {facts['singletons']:,}."
    return [words]
