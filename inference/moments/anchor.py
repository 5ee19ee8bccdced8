"""A point near the estimate, and the parameters' natural sizes and directions there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reparam.criterion.objective import Objective
from reparam.criterion.scaling import Scaling
from reparam.numerics.newton import Solutions

_NEAR = 1e-2  # units: enough to leave a special value, and too little to change the moments' sizes


@dataclass(frozen=True, eq=False)
class Anchor:
    """`units` [parameters] are the changes that move each row by about its own noise."""

    origin: np.ndarray
    units: np.ndarray
    scaling: Scaling

    @cached_property
    def frame(self) -> np.ndarray:
        """The directions, as columns, along which derivatives are taken."""
        return np.eye(len(self.origin)) if self.scaling.frame is None else self.scaling.frame

    @cached_property
    def inverse_frame(self) -> np.ndarray:
        """The matrix that turns a shift of the parameters into a move along the frame."""
        ratios = self.units[:, None] / self.units
        return np.asarray(np.linalg.inv(self.frame / ratios) * ratios)

    @cached_property
    def nearby(self) -> np.ndarray:
        """The origin, and two points around it that share none of its special values."""
        toward = self.scaling.starts[1:3] - self.origin
        shares = _NEAR * self.units / (self.scaling.space.width + np.abs(toward))
        return np.vstack([self.origin, self.origin + shares * toward])


def anchors(objective: Objective, best: Solutions) -> list[Anchor]:
    """One at each of the minima `best`, with units from the curvature of `objective`."""
    rise = objective.nobs[best.owner] * objective.unit(best.value, best.owner)
    width = objective.space.width
    with np.errstate(all="ignore"):
        units = np.sqrt(rise[:, None] / np.abs(np.diagonal(best.hessian, axis1=1, axis2=2)))
    units = np.where(units > 0, np.minimum(units, width), width)
    return [Anchor(*pair, objective.scaling) for pair in zip(best.x, units, strict=True)]
