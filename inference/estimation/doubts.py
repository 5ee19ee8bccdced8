"""What a reader must be told about an estimate before relying on it."""

import numpy as np

from reparam.derivation.jacobians import Probe
from reparam.derivation.rank import Structure
from reparam.errors import AssumptionError, ModelError
from reparam.inference.estimation.estimate import Estimate
from reparam.model.base import Model

NO_NOISE = (
    "The model fits every row exactly, so the residuals are zero and say nothing of the sampling "
    "error."
)


def doubts(estimate: Estimate) -> list[str]:
    """Each doubt as a few sentences."""
    found = []
    if estimate.infinite.any():
        found.append(_at_infinity(estimate))
    elif not (estimate.found.best.converged[0] and estimate.weights_settled):
        found.append(
            "The search did not converge. The criterion may fall without end toward an infinite "
            "bound; try finite bounds, or start=."
        )
    elif stranded := _stranded(estimate):
        found.append(
            f"The criterion is flat in {', '.join(stranded)} where the search ended, though it is "
            "not flat everywhere. The search may have missed the minimum; try start=, or bounds."
        )
    if estimate.exact:
        found.append(f"{NO_NOISE} There are estimates, but no tests or confidence sets.")
    return found


def _at_infinity(estimate: Estimate) -> str:
    pairs = zip(estimate.model.names, estimate.infinite, strict=True)
    limits = ", ".join(f"{name} goes to {sign * np.inf:+}" for name, sign in pairs if sign)
    cause = "That is separation if some rows are predicted perfectly. "
    return (
        f"There is no finite estimate: the fit keeps improving as {limits}. "
        f"{cause if estimate.objective.is_likelihood else ''}Such a value is only where the "
        "search stopped, and has no standard error. Its QLR confidence set is one-sided."
    )


def _stranded(estimate: Estimate) -> list[str]:
    """Parameters with no effect at an estimate that is on no bound, in an identified model."""
    space, theta = estimate.objective.space, estimate.theta
    if not estimate.objective.smooth or ((theta == space.low) | (theta == space.high)).any():
        return []
    covariance = estimate.information_form
    if not covariance.null.size:
        return []
    try:
        if covariance.null.shape[1] <= unidentified_directions(estimate.model):
            return []
    except (ModelError, AssumptionError):  # its rank cannot be read
        return []
    flat = ~covariance.is_finite(np.eye(len(theta)))
    return [estimate.model.names[j] for j in np.flatnonzero(flat)]


def unidentified_directions(model: Model) -> int:
    """How many directions the model leaves unidentified, whatever the data."""
    structure = Structure(Probe(model), {})
    return len(structure.free) - structure.mean_rank
