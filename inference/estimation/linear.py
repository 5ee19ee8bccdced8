"""Parameters in which the criterion is quadratic are solved for, not searched.

This is Golub and Pereyra's variable projection. It straightens valleys such as that of
a*exp(b*year), along which a changes by dozens of orders of magnitude.
"""

from dataclasses import replace

import numpy as np

from reparam.criterion.objective import Objective
from reparam.numerics.newton import Derivatives, Solutions, minimize
from reparam.numerics.region import Region

_RIDGE = 1e-13  # keeps the solution finite where the linear parameters are collinear
_STEPS, _TOLERANCE = 40, 1e-2  # of a descent, which another in all the parameters will finish


class Projected:
    """`objective` as a function of the other parameters, with the `linear` ones at their best."""

    def __init__(self, objective: Objective, linear: np.ndarray) -> None:
        self.objective, self.unit, self.linear = objective, objective.unit, linear
        identity = np.eye(len(linear))
        axes = identity if objective.frame is None else objective.frame
        self._own_axes = axes[np.ix_(linear, linear)]
        self.frame = None if objective.frame is None else np.where(linear[:, None], identity, axes)

    def solved(self, theta: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """`theta` with the best linear parameters, cut back to their bounds.

        They are found from zero, since a step from values that are far too large would cancel.
        """
        linear, space = self.linear, self.objective.space
        x = np.where(linear, 0.0, theta)
        with np.errstate(all="ignore"):
            _, gradient, hessian = self.objective.derivatives(x, owner)
            move = _solve(hessian[:, linear][:, :, linear], -gradient[:, linear, None])
            x[:, linear] = move[:, :, 0] @ self._own_axes.T
        return np.clip(x, space.low, space.high)

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        """The Schur complements of the full derivatives."""
        x, space = self.solved(theta, owner), self.objective.space
        value, gradient, hessian = self.objective.derivatives(x, owner)
        free = self.linear & (x > space.low) & (x < space.high)
        coupling = hessian * free[:, :, None]
        response = _solve(coupling * free[:, None], coupling)
        gradient = gradient - (gradient[:, None] @ response)[:, 0]
        hessian = hessian - coupling.mT @ response
        others = ~self.linear
        return value, gradient * others, hessian * np.outer(others, others)

    def descend(
        self, region: Region, starts: np.ndarray, owner: np.ndarray, *, race: bool = False
    ) -> Solutions:
        """Roughly to the nearest minimum. The Hessians of the result are not the criterion's."""
        held = region.holding(self.linear, starts)
        found = minimize(
            self, held, starts, owner, iterations=_STEPS, tolerance=_TOLERANCE, race=race
        )
        x = np.where(np.isfinite(found.value)[:, None], self.solved(found.x, owner), starts)
        return replace(found, x=x)


def projected(objective: Objective, region: Region) -> Projected | None:
    """For the linear parameters that `region` leaves free; None if there are none."""
    linear = objective.criterion.linear & (region.low < region.high).all(axis=0)
    for functions in (region.equalities, region.denominators):
        if functions is not None:
            linear[functions.involved] = False
    if not linear.any() or not objective.quadratic_in_linear:
        return None
    if objective.frame is not None and objective.frame[np.ix_(~linear, linear)].any():
        return None
    return Projected(objective, linear)


def _solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrices^-1 right for nonnegative definite matrices, whatever their units."""
    usable = np.isfinite(matrices).all(axis=(1, 2))[:, None, None]
    matrices = np.where(usable, matrices, 0)
    diagonal = np.abs(np.diagonal(matrices, axis1=1, axis2=2))[:, :, None]
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
    scaled = matrices * scale * scale.mT + _RIDGE * np.eye(matrices.shape[1])
    return np.asarray(scale * np.linalg.solve(scaled, scale * right))
