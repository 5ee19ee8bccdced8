"""A smaller problem on which the robust tests of a linear IV model give the same answers.

Those tests solve each untested control from its own moment, which is to partial it out. Doing that
once, to the data, spares them a matrix of derivatives for every control at every step.
"""

from dataclasses import replace

import numpy as np

from reparam.criterion.families import criterion_for
from reparam.criterion.instruments import factored
from reparam.criterion.partialled import LinearColumns, free_parameters
from reparam.inference.diagnostics.design import analysis_of
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.estimate import estimate
from reparam.inference.estimation.first_stage import is_linear_iv
from reparam.inference.estimation.settings import Settings
from reparam.inference.restrictions.restriction import Restriction

_FEWEST = 4  # controls, below which a second estimate costs more than it saves


def reduced(analysis: Analysis, restriction: Restriction) -> tuple[Analysis, Restriction] | None:
    """Without the controls that `restriction` leaves alone; None if that gains nothing."""
    if len(analysis.theta) <= _FEWEST or analysis.settings.classical or restriction.averaged:
        return None
    form = factored(analysis.model)
    if form is None or not is_linear_iv(analysis):
        return None
    columns = LinearColumns(form, analysis.design.sample)
    controls = columns.is_control & free_parameters(analysis.model, restriction.expressions)
    if np.count_nonzero(controls) < _FEWEST:
        return None
    model, sample = columns.reduced(controls)
    settings = Settings("two-step", "robust", None, "global")
    smaller = analysis_of(
        estimate(criterion_for(model), None, [sample], settings), 0, None, settings
    )
    return smaller, replace(restriction, model=model, sample=sample, scaling=smaller.scaling)
