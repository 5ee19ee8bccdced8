"""The first stage of a linear IV fit, as a summary shows it."""

from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.first_stage import first_stage, is_linear_iv
from reparam.text.document import Block, Table

_FOR_ONE = {"effective_F": "effective F", "critical_value": "critical value"}
_FOR_SEVERAL = {"conditional_F": "conditional F", "robust_conditional_F": "robust conditional F"}


def first_stage_blocks(analysis: Analysis) -> list[Block]:
    """A table and how to read it; nothing for another model, or with no endogenous regressor."""
    if not is_linear_iv(analysis) or analysis.exact:
        return []
    if not (statistics := first_stage(analysis).statistics):
        return []
    shown = {"F": "F", "robust_F": "robust F", "partial_r2": "partial R^2"}
    if len(statistics) > 1:
        shown |= _FOR_SEVERAL
        words = "With several endogenous regressors, the conditional F is the one to read."
    else:
        shown |= _FOR_ONE
        [found] = statistics.values()
        words = "The effective F exceeds its critical value for a bias of 10%."
        if found["effective_F"] <= found["critical_value"]:
            words = (
                "THE INSTRUMENTS MAY BE WEAK: the effective F is below its critical value for a "
                "bias of 10%. Report a robust set, and not the standard interval."
            )
    rows = [
        [name, *(float(f"{row[key]:.4g}") for key in shown)] for name, row in statistics.items()
    ]
    return [Table(["first stage", *shown.values()], rows), words]
