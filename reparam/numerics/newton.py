"""Local minimization from many points at once, by Newton steps that never leave the region.

Weak identification makes narrow, curved valleys, which a long step leaves. So a step that fails
is first corrected across its own direction, back to the valley floor, and only then shortened.

A lane is one search from one start. All lanes step together, so that each step is one call of the
objective. Values are compared in the objective's `unit`.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Protocol

import numpy as np

from reparam.numerics.frame import Metric
from reparam.numerics.region import FAR_STEPS, NEAR_STEPS, Region
from reparam.numerics.step import Step, newton_step

#: The value [points], the gradient [points, d] and the Hessian [points, d, d]
Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]

_ROUNDING = 1e-15  # of a value
_STILL = 1e-13  # of a coordinate: a smaller move is rounding

# The rest are tuned choices. The first group is the usual trust-region scheme, in which "ratio" is
# the actual decrease over the promised one. tests/reparam/numerics and the NIST problems in
# tests/inference/estimation would notice a bad change, and benchmarks/fits.py a slow one.
_ACCEPTABLE, _POOR, _GOOD = 1e-3, 0.25, 0.7  # ratios
_GROW, _SHRINK_ACCEPTED, _SHRINK_REJECTED = 2.5, 0.5, 0.25  # times the last step's length
_SCALE_GROWTH = 4  # the most that a coordinate's scale may grow in one step
_HARMLESS = 1e-7  # units too few to matter, whether lost in a last step or left ungained

# When to give a lane up early.
_TRUSTED_LOW, _TRUSTED_HIGH = 0.5, 1.5  # the ratios between which the quadratic model is believed
_OPTIMISM = 4  # a believed model may still understate what is left to gain by this factor
_WARM_UP = 5  # steps over which a lane's pace is judged
_PATIENCE = 50  # steps like its last, within which a lane must be able to catch up
_HEAD_START, _CONTENDING = 3, 10  # no lane loses a race in these steps, or within these units
_ROUGH, _EXACT = 1e-3, 1e-4  # from this tolerance up, a ratio this near to 1 ends the search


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
    last_step: bool = True,
) -> Solutions:
    """Descend from each start until a step would gain less than `tolerance` statistical units.

    A lane that plainly cannot get below its `ceiling` stops early. In a `race`, so does one that
    gains too slowly ever to catch the best lane of its sample. Without the `last_step`, which gains
    less than the tolerance, each lane spares one evaluation.
    """
    with np.errstate(all="ignore"):
        lanes = _Lanes(objective, region, start, owner)
        live = np.flatnonzero(np.isfinite(lanes.value))
        recent = [lanes.value.copy()]
        for iteration in range(iterations):
            if not len(live):
                break
            outcome = lanes.advance(live, tolerance, last_step)
            finished = outcome.finished
            if ceiling is not None:
                earlier = recent[0][live] if iteration >= _WARM_UP else None
                finished |= _stays_above(ceiling[live], lanes.value[live], earlier, outcome)
                recent = [*recent, lanes.value.copy()][-_WARM_UP:]
            if tolerance >= _ROUGH:
                finished |= (np.abs(outcome.ratio - 1) < _EXACT) & outcome.plain
            if race and iteration >= _HEAD_START:
                finished |= lanes.outrun(live, outcome)
            live = live[~finished]
    return Solutions(lanes.x, lanes.value, lanes.hessian, lanes.converged, owner)


class _Outcome(NamedTuple):
    """What one step did in each live lane. All arrays are [live lanes]."""

    finished: np.ndarray
    accepted: np.ndarray
    promised: np.ndarray  # the decrease in the quadratic model
    ratio: np.ndarray
    cut_short: np.ndarray  # by the trust radius
    plain: np.ndarray  # neither cut short nor a correction


class _Lanes:
    """The state of every search. Arrays are [lanes], [lanes, d] or [lanes, d, d]."""

    def __init__(
        self, objective: TwiceDifferentiable, region: Region, start: np.ndarray, owner: np.ndarray
    ) -> None:
        self.objective, self.region, self.owner = objective, region, owner
        self.frame = objective.frame
        self.x, inside = region.retract(start, region.width + 0 * start, FAR_STEPS, self.frame)
        found = _evaluate(objective, region, self.x, owner, inside)
        self.value, self.gradient, self.hessian = (np.array(array) for array in found)
        self.first_unit = np.abs(objective.unit(self.value, owner))
        self.converged, self.walled = np.zeros((2, len(start)), dtype=bool)
        # The next step starts from the probe: x, or else the failed point that it is to correct.
        self.probe = (self.x.copy(), self.gradient.copy(), self.hessian.copy())
        self.across = np.zeros_like(self.x)  # the failed move, or zero
        self.scale = np.full(self.x.shape, np.inf)
        self.radius, self.promised, self.length = np.full((3, len(start)), np.inf)

    def advance(self, live: np.ndarray, tolerance: float, last_step: bool) -> _Outcome:
        """Try one step in each of the `live` lanes, and keep it where it helps."""
        region, x, old, owner = self.region[live], self.x[live], self.value[live], self.owner[live]
        unit = self.objective.unit(old, owner)
        correcting = np.asarray(self.across[live].any(axis=1))
        reach = np.where(np.isinf(region.high - region.low), region.width + np.abs(x), region.width)
        metric = self._rescale(live, unit, reach, correcting)
        step = self._propose(live, region, metric, correcting)
        trial, inside = region.retract(step.x, metric.scale, NEAR_STEPS, self.frame)
        tried = last_step | correcting | step.cut_short | (step.decrease > tolerance * unit)
        new, gradient, hessian = np.full(len(x), np.inf), self.gradient[live], self.hessian[live]
        if tried.any():
            new[tried], gradient[tried], hessian[tried] = _evaluate(
                self.objective, region, trial[tried], owner[tried], inside[tried]
            )

        rounding = _ROUNDING * np.abs(old)
        # At zero, where there is no rounding, a move is judged against the coordinate's scale.
        tiny = 1e-20 * np.minimum(reach, 100 * metric.scale * np.sqrt(self.first_unit[live, None]))
        still = (np.abs(step.x - x) <= _STILL * np.abs(x) + tiny).all(axis=1)
        finished = ~correcting & (still | (step.decrease <= np.maximum(tolerance * unit, rounding)))
        promised = self.promised[live]
        ratio = (old - new) / np.abs(promised)  # which may be minus zero
        accepted = (ratio > _ACCEPTABLE) | finished & (new <= old + _HARMLESS * unit + 4 * rounding)
        retry = ~(accepted | correcting | finished) & np.isfinite(new)

        self.value[live] = np.where(accepted, new, old)
        self.across[live] = np.where(retry[:, None], metric.move(trial - x), 0)
        self._move(live, (trial, gradient, hessian), accepted, retry)
        self.radius[live] = next_radius(
            self.radius[live], self.length[live], ratio, accepted, retry
        )
        # A lane whose radius has shrunk to nothing is at a kink, or at the limit of rounding. But
        # if its last failed step found the criterion undefined, that alone is what holds it back.
        self.walled[live] = np.where(accepted, self.walled[live], ~np.isfinite(new))
        held_back = finished & step.cut_short & self.walled[live]
        if held_back.any():  # unless there is nothing left to gain, as next to an undefined bound
            held_back &= ~(self._left_to_gain(live, region, metric) <= _HARMLESS * unit)
        self.converged[live] = finished & ~held_back
        plain = ~step.cut_short & ~correcting
        return _Outcome(finished, accepted, promised, ratio, step.cut_short, plain)

    def _rescale(
        self, live: np.ndarray, unit: np.ndarray, reach: np.ndarray, correcting: np.ndarray
    ) -> Metric:
        """Scale each coordinate by its curvature, or by its `reach` where it is flat."""
        bend = np.abs(np.diagonal(self.hessian[live], axis1=1, axis2=2))
        fresh, old = 1 / np.sqrt(bend + (unit[:, None] + 1e-200) / reach**2), self.scale[live]
        scale = np.where(correcting[:, None], old, np.minimum(fresh, _SCALE_GROWTH * old))
        self.scale[live] = scale
        return Metric(scale, self.frame)

    def _propose(
        self, live: np.ndarray, region: Region, metric: Metric, correcting: np.ndarray
    ) -> Step:
        """The next step. A correction is judged by the promise of the step that it corrects."""
        x, gradient, hessian = (array[live] for array in self.probe)
        radius, across = self.radius[live], self.across[live]
        step = newton_step(region, x, gradient, hessian, metric, radius, across)
        self.promised[live] = np.where(correcting, self.promised[live], step.decrease)
        self.length[live] = np.where(correcting, self.length[live], step.length)
        return step

    def _left_to_gain(self, live: np.ndarray, region: Region, metric: Metric) -> np.ndarray:
        """The decrease that a step from the best point would promise with no trust radius."""
        x, gradient, hessian = self.x[live], self.gradient[live], self.hessian[live]
        radius, across = np.full(len(live), np.inf), np.zeros_like(x)
        return newton_step(region, x, gradient, hessian, metric, radius, across).decrease

    def _move(
        self, live: np.ndarray, trial: Derivatives, accepted: np.ndarray, retry: np.ndarray
    ) -> None:
        """Take the `trial` point, gradient and Hessian as the best, or as the probe to `retry`."""
        best = (self.x, self.gradient, self.hessian)
        for kept, probed, found in zip(best, self.probe, trial, strict=True):
            kept[live[accepted]] = found[accepted]
            probed[live] = kept[live]
            probed[live[retry]] = found[retry]

    def outrun(self, live: np.ndarray, outcome: _Outcome) -> np.ndarray:
        """Which `live` lanes gain too slowly to catch the best lane of their problem."""
        leader = np.full(self.owner.max() + 1, np.inf)
        np.minimum.at(leader, self.owner, self.value)
        best = leader[self.owner[live]]
        gap = self.value[live] - best - _CONTENDING * self.objective.unit(best, self.owner[live])
        steady = outcome.accepted & (outcome.ratio < _TRUSTED_HIGH)
        return np.asarray(steady & (gap > _PATIENCE * outcome.promised))


def next_radius(
    radius: np.ndarray,
    length: np.ndarray,
    ratio: np.ndarray,
    accepted: np.ndarray,
    retry: np.ndarray,
) -> np.ndarray:
    """The trust radius after a step of this `length`. All arrays are [lanes]."""
    grown = np.where(ratio > _GOOD, np.maximum(radius, _GROW * length), radius)
    shrunk = length * np.where(accepted, _SHRINK_ACCEPTED, _SHRINK_REJECTED)
    return np.where(retry, np.minimum(radius, length), np.where(ratio > _POOR, grown, shrunk))


def _stays_above(
    ceiling: np.ndarray, value: np.ndarray, earlier: np.ndarray | None, outcome: _Outcome
) -> np.ndarray:
    """Which lanes cannot get below `ceiling`, by their model or by their pace since `earlier`."""
    trusted = (outcome.ratio > _TRUSTED_LOW) & (outcome.ratio < _TRUSTED_HIGH) & ~outcome.cut_short
    hopeless = trusted & (value - _OPTIMISM * outcome.promised > ceiling)
    if earlier is not None:
        pace = np.maximum(outcome.promised, (earlier - value) / _WARM_UP)
        hopeless |= value - _PATIENCE * pace > ceiling
    return np.asarray(hopeless)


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
