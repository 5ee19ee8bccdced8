"""The bounds and constraints that an estimate is on."""

import numpy as np

from reparam.inference.estimation.analysis import Analysis
from reparam.parser import formulas
from reparam.text.digits import number

_TIGHT = 1e-9  # of the change in a constraint's slack across the typical range of the parameters


def active_limits(analysis: Analysis) -> list[str]:
    """The bounds and constraints that hold with equality at the estimate."""
    model, theta, space = analysis.model, analysis.theta, analysis.model.space
    on_bound = np.flatnonzero((theta == space.low) | (theta == space.high))
    tight = space.slack(theta) <= _TIGHT * np.abs(
        space.slack(space.typical[1]) - space.slack(space.typical[0])
    )
    bounds = [f"{model.names[j]} = {number(float(theta[j]), space.width[j])}" for j in on_bound]
    constraints = [
        formulas.text(c) for c, is_tight in zip(model.constraints, tight, strict=True) if is_tight
    ]
    return [*bounds, *constraints]
