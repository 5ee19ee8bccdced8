"""From samples to estimates. Several samples are estimated together, for Monte Carlo studies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from reparam.criterion.base import Criterion
from reparam.criterion.failures import MOST_SHOWN, why_undefined
from reparam.criterion.objective import Objective
from reparam.criterion.sizes import refitted_box, scaling_for
from reparam.data.sample import Sample
from reparam.derivation.derive import with_own_pi
from reparam.derivation.result import Reparameterization
from reparam.errors import DataError
from reparam.inference.estimation import nonsmooth
from reparam.inference.estimation.gmm import gmm_steps
from reparam.inference.estimation.infinity import runaways
from reparam.inference.estimation.search import Found, global_minimum, local_minimum
from reparam.inference.estimation.settings import Settings
from reparam.model.space import describe_point


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that the search found on one sample, as plain arrays.

    Attributes:
        found: The minimum, the other local minima, and the points of the profiles.
        root: R with W = R'R [moments, moments], for the weights that were used. None without any.
        typical: The lower and upper corner of a box of the parameters' natural sizes.
        starts: The starting points [points, parameters].
        frame: The directions of the Hessians in `found`, as columns. None for the axes.
        efficient: Whether the curvature is the gradient's variance, up to the dispersion.
        infinite: For each parameter, 1 or -1 if its optimum is at that infinity, and else 0.
    """

    found: Found
    root: np.ndarray | None
    typical: tuple[np.ndarray, np.ndarray]
    starts: np.ndarray
    frame: np.ndarray | None
    weights_settled: bool
    efficient: bool
    infinite: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimates:
    """The minima of several samples, with the objective that they share."""

    objective: Objective
    found: Found
    weights_settled: np.ndarray  # [samples], as is `efficient`
    efficient: np.ndarray
    infinite: np.ndarray  # [samples, parameters]

    def __getitem__(self, owner: int) -> Estimate:
        objective, found = self.objective.only(owner), self.found.only(owner)
        if not np.isfinite(found.best.value[0]):
            _refuse(objective, found.best.x[0])
        return Estimate(
            found=found,
            root=None if objective.roots is None else objective.roots[0],
            typical=refitted_box(objective, found.best),
            starts=objective.scaling.starts,
            frame=objective.scaling.frame,
            weights_settled=bool(self.weights_settled[owner]),
            efficient=bool(self.efficient[owner]),
            infinite=self.infinite[owner],
        )


def _refuse(objective: Objective, theta: np.ndarray) -> NoReturn:
    """Say why the search ended, at `theta`, with no finite minimum."""
    criterion = objective.criterion
    if criterion.is_likelihood:
        value, gradient, _ = objective.derivatives(theta[None], np.zeros(1, dtype=int))
        if np.isfinite(value) and np.isfinite(gradient).all():
            point = describe_point(criterion.model.names[:MOST_SHOWN], theta[:MOST_SHOWN])
            raise DataError(
                f"The likelihood has no maximum: it rises without limit near {point}, as when a "
                "variance shrinks onto rows that are fitted exactly. Check for a constant outcome, "
                "or bound that variance away from zero."
            )
    points = np.vstack([theta, objective.scaling.starts])
    raise why_undefined(criterion, objective.samples[0], points)


def estimate(
    criterion: Criterion,
    rep: Reparameterization | None,
    samples: Sequence[Sample],
    settings: Settings,
) -> Estimates:
    """Minimize the criterion on each sample. The first sample sets the parameters' sizes."""
    rep = rep and with_own_pi(rep)

    def search(objective: Objective, start: np.ndarray | None, before: Found | None) -> Found:
        if not objective.smooth:
            return nonsmooth.search(objective, start, settings.search == "local")
        if settings.search == "local" and start is not None:
            return local_minimum(objective, start)
        return global_minimum(objective, rep, start, before.optima if before else None)

    objective = Objective(criterion, samples, scaling=scaling_for(criterion, samples[0]))
    start = None if settings.start is None else np.tile(settings.start, (len(samples), 1))
    if criterion.has_moments:
        objective, found, settled, efficient = gmm_steps(objective, start, settings, search)
    else:
        found = search(objective, start, None)
        settled, efficient = np.full(len(samples), True), np.full(len(samples), settings.classical)
    infinite = runaways(objective, found.best) if objective.smooth else 0 * found.best.x
    return Estimates(objective, found, settled, efficient, infinite)
