"""What is wrong with an estimate, or what a reader must be told before relying on it."""

import contextlib
from functools import lru_cache

import numpy as np

from reparam.criterion.failures import quadrature_error, refuse_constant
from reparam.derivation.jacobians import Probe
from reparam.derivation.rank import Structure
from reparam.errors import AssumptionError, ModelError
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.covariance import refuse_collinear
from reparam.model.base import Model

_ROUGH_RULE = 1e-4  # the relative error of a quadrature that is worth a warning: a tuned choice

NO_NOISE = (
    "The model fits every row exactly, so the residuals are zero and say nothing of the sampling "
    "error."
)


def refuse_degenerate(analysis: Analysis) -> None:
    """Refuse constant or collinear data. An under-identified model keeps its flat directions."""
    if analysis.exact:
        refuse_constant(analysis.model, analysis.sample)
    if analysis.criterion.smooth and np.isinf(analysis.information_form.condition):
        with contextlib.suppress(ModelError, AssumptionError):  # its rank cannot be read
            refuse_collinear(analysis.design, _unidentified_directions(analysis.model))


def doubts(analysis: Analysis) -> list[str]:
    """Each doubt as a few sentences."""
    found = []
    if analysis.estimate.infinite.any():
        found.append(_at_infinity(analysis))
    elif not analysis.converged:
        found.append(
            "The search did not converge. The criterion may fall without end toward an infinite "
            "bound; try finite bounds, or start=."
        )
    elif stranded := _stranded(analysis):
        found.append(
            f"The criterion is flat in {', '.join(stranded)} where the search ended, though it is "
            "not flat everywhere. The search may have missed the minimum; try start=, or bounds."
        )
    if (error := quadrature_error(*analysis.given, analysis.theta)) > _ROUGH_RULE:
        found.append(
            f"At the estimate, the quadrature of an Integral has a relative error of {error:.1g} "
            "on some rows. Declare the ranges of its columns with data=, and narrow the bounds."
        )
    if analysis.exact:
        found.append(f"{NO_NOISE} There are estimates, but no tests or confidence sets.")
    return found


def _at_infinity(analysis: Analysis) -> str:
    pairs = zip(analysis.model.names, analysis.estimate.infinite, strict=True)
    limits = ", ".join(f"{name} goes to {sign * np.inf:+}" for name, sign in pairs if sign)
    cause = "That is separation if some rows are predicted perfectly. "
    return (
        f"There is no finite estimate: the fit keeps improving as {limits}. "
        f"{cause if analysis.criterion.is_likelihood else ''}Such a value is only where the "
        "search stopped, and has no standard error. Its QLR confidence set is one-sided."
    )


def _stranded(analysis: Analysis) -> list[str]:
    """Parameters with no effect at an estimate that is on no bound, in an identified model."""
    space, theta = analysis.scaling.space, analysis.theta
    if not analysis.criterion.smooth or ((theta == space.low) | (theta == space.high)).any():
        return []
    covariance = analysis.information_form
    if not covariance.null.size:
        return []
    try:
        if covariance.null.shape[1] <= _unidentified_directions(analysis.model):
            return []
    except (ModelError, AssumptionError):  # its rank cannot be read
        return []
    flat = ~covariance.is_finite(np.eye(len(theta)))
    return [analysis.model.names[j] for j in np.flatnonzero(flat)]


@lru_cache(maxsize=32)
def _unidentified_directions(model: Model) -> int:
    """How many directions the model leaves unidentified, whatever the data."""
    structure = Structure(Probe(model), {})
    return len(structure.free) - structure.mean_rank
