"""Local minimization from many points at once, by Newton steps that never leave the region.

Weak identification makes narrow, curved valleys, which a long step leaves. So a step that fails
is first corrected across its own direction, back to the valley floor, and only then shortened.
"""

from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from reparam.numerics.frame import Metric
from reparam.numerics.region import Region
from reparam.numerics.step import newton_step

#: The value [points], the gradient [points, d] and the Hessian [points, d, d]
Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]

_ROUNDING = 1e-15
_WARM_UP = 5  # steps over which a lane's pace is judged
_PATIENCE = 50  # steps like its last, within which a racing lane must be able to catch up


class TwiceDifferentiable(Protocol):
    """What `minimize` needs. owner[i] says which of several problems theta[i] belongs to."""

    @property
    def frame(self) -> np.ndarray | None:
        """The directions, as columns, along which derivatives are taken; None for the axes."""

    def derivatives(self, theta: np.ndarray, owner: np.ndarray) -> Derivatives:
        """At each point."""

    def unit(self, value: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The change in value that counts as one unit of tolerance."""


@dataclass(frozen=True, eq=False)
class Solutions:
    """Where each lane ended. The value is infinite if the lane found no point of its region.

    The Hessian is along the frame of the function that was minimized.
    """

    x: np.ndarray
    value: np.ndarray
    hessian: np.ndarray
    converged: np.ndarray
    owner: np.ndarray

    def __getitem__(self, lanes: np.ndarray | slice) -> "Solutions":
        return Solutions(*(getattr(self, field.name)[lanes] for field in fields(self)))

    def updated(self, lanes: np.ndarray, new: "Solutions") -> "Solutions":
        """With `new` in the place of `lanes`."""
        order = np.arange(len(self.x))
        order[lanes] = len(self.x) + np.arange(len(new.x))
        return (self + new)[order]

    def __add__(self, other: "Solutions") -> "Solutions":
        names = [field.name for field in fields(self)]
        return Solutions(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))


def minimize(
    objective: TwiceDifferentiable,
    region: Region,
    start: np.ndarray,
    owner: np.ndarray,
    *,
    iterations: int = 100,
    tolerance: float = 1e-10,
    ceiling: np.ndarray | None = None,
    race: bool = False,
) -> Solutions:
    """Descend from each start until a step would gain less than `tolerance` statistical units.

    A lane that plainly cannot get below its `ceiling` stops early. In a `race`, so does one that
    gains too slowly ever to catch the best lane of its sample.
    """
    with np.errstate(all="ignore"):
        return _minimize(objective, region, start, owner, iterations, tolerance, ceiling, race)


def _evaluate(
    objective: TwiceDifferentiable,
    region: Region,
    x: np.ndarray,
    owner: np.ndarray,
    inside: np.ndarray,
) -> Derivatives:
    value, gradient, hessian = objective.derivatives(x, owner)
    # A derivative may be infinite on a bound, as that of sqrt is. The point still counts.
    steep = ~np.isfinite(gradient + hessian.sum(axis=2)).all(axis=1) & np.isfinite(value)
    if steep.any():
        near = x[steep] + 1e-10 * (region.middle - x[steep])
        _, gradient[steep], hessian[steep] = objective.derivatives(near, owner[steep])
    defined = inside & np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
    return np.where(defined, value, np.inf), gradient, hessian


def _minimize(
    objective: TwiceDifferentiable,
    region: Region,
    start: np.ndarray,
    owner: np.ndarray,
    iterations: int,
    tolerance: float,
    ceiling: np.ndarray | None,
    race: bool,
) -> Solutions:
    frame = objective.frame
    x, inside = region.retract(start, region.width + 0 * start, 30, frame)
    value, gradient, hessian = (np.array(a) for a in _evaluate(objective, region, x, owner, inside))
    base = (x, gradient, hessian)
    probe = tuple(array.copy() for array in base)  # where the next step starts
    across, scale = np.zeros_like(x), np.full(x.shape, np.inf)
    radius, promised, length = (np.full(len(x), np.inf) for _ in range(3))
    recent = [value.copy()]
    first_unit = np.abs(objective.unit(value, owner))
    converged, live = np.zeros(len(x), dtype=bool), np.flatnonzero(np.isfinite(value))
    for iteration in range(iterations):
        if not len(live):
            break
        here, old = region[live], value[live]
        unit = objective.unit(old, owner[live])
        correcting = np.asarray(across[live].any(axis=1))
        reach = np.where(
            np.isinf(here.high - here.low), region.width + np.abs(x[live]), region.width
        )
        bend = np.abs(np.diagonal(hessian[live], axis1=1, axis2=2))
        fresh = 1 / np.sqrt(bend + (unit[:, None] + 1e-200) / reach**2)
        scale[live] = np.where(correcting[:, None], scale[live], np.minimum(fresh, 4 * scale[live]))
        origin, slope, curve = (a[live] for a in probe)
        metric = Metric(scale[live], frame)
        step = newton_step(here, origin, slope, curve, metric, radius[live], across[live])
        promised[live] = np.where(correcting, promised[live], step.decrease)
        length[live] = np.where(correcting, length[live], step.length)
        trial, inside = here.retract(step.x, scale[live], 8, frame)
        new = _evaluate(objective, here, trial, owner[live], inside)
        rounding = _ROUNDING * np.abs(old)
        tiny = 1e-20 * np.minimum(reach, 100 * scale[live] * np.sqrt(first_unit[live, None]))
        still = (np.abs(step.x - x[live]) <= 1e-13 * np.abs(x[live]) + tiny).all(axis=1)
        finished = ~correcting & (still | (step.decrease <= np.maximum(tolerance * unit, rounding)))
        ratio = (old - new[0]) / promised[live]
        better = (ratio > 1e-3) | finished & (new[0] <= old + 1e-7 * unit + 4 * rounding)
        retry = ~(better | correcting | finished) & np.isfinite(new[0])
        value[live] = np.where(better, new[0], old)
        across[live] = np.where(retry[:, None], metric.move(trial - x[live]), 0)
        for kept, probed, found in zip(base, probe, (trial, *new[1:]), strict=True):
            kept[live[better]] = found[better]
            probed[live] = kept[live]
            probed[live[retry]] = found[retry]
        grown = np.maximum(radius[live], np.where(ratio > 0.7, 2.5 * length[live], 0))
        changed = np.where(ratio > 0.25, grown, length[live] / np.where(better, 2, 4))
        radius[live] = np.where(retry, np.minimum(radius[live], length[live]), changed)
        # A lane whose radius has shrunk to nothing is at a kink, or at the limit of rounding.
        converged[live] = finished & ~(step.cut_short & ~np.isfinite(new[0]))
        if ceiling is not None:
            trusted = (ratio > 0.5) & (ratio < 1.5) & ~step.cut_short
            finished |= trusted & (value[live] - 4 * promised[live] > ceiling[live])
            if iteration >= _WARM_UP:
                pace = np.maximum(promised[live], (recent[0][live] - value[live]) / _WARM_UP)
                finished |= value[live] - _PATIENCE * pace > ceiling[live]
            recent = [*recent, value.copy()][-_WARM_UP:]
        if tolerance >= 1e-3:  # a rough search trusts a full step that kept its promise
            finished |= (np.abs(ratio - 1) < 1e-4) & ~step.cut_short & ~correcting
        if race and iteration >= 3:
            leader = np.full(owner.max() + 1, np.inf)
            np.minimum.at(leader, owner, value)
            best = leader[owner[live]]
            gap = value[live] - best - 10 * objective.unit(best, owner[live])
            finished |= better & (ratio < 1.5) & (gap > _PATIENCE * promised[live])
        live = live[~finished]
    return Solutions(x, value, hessian, converged, owner)
