"""The parameters that a printed summary sets aside, so that they do not bury the rest."""

from reparam.criterion.formulas import coefficients
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.first_stage import first_stage, is_linear_iv
from reparam.inference.estimation.sources import sources

_FEW = 10  # controls that still stand in the main table


def controls(analysis: Analysis) -> list[str]:
    """Plain coefficients that no source of failure involves, if there are many.

    Where that would be all the parameters, as in a linear regression, just those of dummies.
    """
    model = analysis.given[0]
    found = coefficients(model)
    if len(found) <= _FEW:
        return []
    if is_linear_iv(analysis):
        wanted = set(first_stage(analysis).endogenous)
    else:
        wanted = {name for s in sources(analysis) for name in (*s.failure, *s.affected)}
    aside = [name for name in found if name not in wanted]
    if not wanted or len(aside) == len(model.names):
        aside = [name for name in found if found[name]]
    return aside if _FEW < len(aside) < len(model.names) else []
