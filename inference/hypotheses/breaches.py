"""Which assumptions of the limit theory a fit breaks. The default test is then calibrated."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from reparam.inference.calibration import units
from reparam.inference.calibration.calibrate import NEAR_BOUND
from reparam.inference.calibration.cloud import curved_parameters
from reparam.inference.calibration.reweighted import Reweighted
from reparam.inference.calibration.rows import Rows
from reparam.inference.calibration.surface import Surface
from reparam.inference.estimation.analysis import Analysis
from reparam.inference.estimation.sources import sources
from reparam.inference.hypotheses.allowance import shrinkage
from reparam.inference.limit.orbit import MOVING_MOMENTS
from reparam.inference.restrictions.restriction import Restriction
from reparam.model.space import describe_point
from reparam.numerics.region import finite

# Tuned choices, which benchmarks/studies/level.py checks.
_WEAK_SOURCE = 5.0  # a strength that noise alone all but never gives
_FEW_EFFECTIVE = 30  # units, counted by their leverage on the tested function
# If beta's signal takes unrelated shapes as pi moves, the critical value lies far out in the tail,
# where an uncertain variance does more harm. Shapes are unrelated below this correlation.
_FEW_FOR_MANY_SHAPES, _UNRELATED, _SHAPES = 100, 0.5, 16
_SHRUNK = 1.1  # a variance that is too small by this factor makes a 5% test reject 6.2%
_PLAINLY_BENT = 4.0  # in units of QLR. It is more than a small sample alone bends a surface by.
_FAR_FROM_FAILURE = 2.5  # times sqrt(log n), for the root of beta's Wald statistic


class Breaches:
    """`family` is called when the surface is first needed. Each breach is a clause in words."""

    def __init__(self, analysis: Analysis, family: Callable[[], Rows | Reweighted]) -> None:
        self.analysis, self._family = analysis, family

    def first(self, restriction: Restriction) -> str | None:
        """The first one that bears on a test of `restriction`, the cheapest to find first."""
        return (
            self._moving_moments()
            or self.of_sample
            or self._weak_source
            or self._few_effective(restriction)
            or self._weak_direction
        )

    @cached_property
    def of_sample(self) -> str | None:
        """One that shows without any search."""
        return (
            self._few_units()
            or self._many_parameters()
            or self._near_bound()
            or self._failure_near_edge()
        )

    def _moving_moments(self) -> str | None:
        rep = self.analysis.rep
        return None if rep is None or rep.structure.is_lost_by_row else MOVING_MOMENTS

    def _many_parameters(self) -> str | None:
        analysis = self.analysis
        if analysis.settings.correction or shrinkage(analysis, len(analysis.theta)) < _SHRUNK:
            return None
        return "the parameters and absorbed effects are many for so few rows"

    def _few_units(self) -> str | None:
        analysis = self.analysis
        if not analysis.criterion.has_rows:
            return None
        noise = analysis.design.sample.noise
        if (labels := units.unit_labels(noise)) is None:
            count, name = analysis.nobs, "observations"
        else:
            count, name = labels.max() + 1, "blocks of time" if noise.hac else "clusters"
        return f"there are only {count:g} {name}" if count < units.FEW else None

    def _few_effective(self, restriction: Restriction) -> str | None:
        theta = self.analysis.theta
        with np.errstate(all="ignore"):
            count = self._family().effective_units(theta, restriction.functions(theta[None])[1][0])
        if count >= _FEW_FOR_MANY_SHAPES or (count >= _FEW_EFFECTIVE and not self._has_many_shapes):
            return None
        return f"the variance rests on the equivalent of only {count:.0f} equal rows or clusters"

    @cached_property
    def _surface(self) -> Surface:
        """The one around the estimate, for a test of beta's failure."""
        theta, rep = self.analysis.theta, self.analysis.rep
        assert rep is not None
        return self._family().at(theta, rep.model.space.gap_slopes(theta, rep.model.failure))

    @cached_property
    def _has_many_shapes(self) -> bool:
        """Whether beta moves the surface in unrelated directions at different values of pi."""
        analysis, rep = self.analysis, self.analysis.rep
        assert rep is not None
        space, failure, pi = rep.model.space, rep.model.failure, rep.pi_positions or rep.affected
        scattered = analysis.scaling.starts[:_SHAPES]
        points = np.tile(analysis.theta, (len(scattered), 1))
        points[:, pi] = scattered[:, pi]
        with np.errstate(all="ignore"):
            slopes = finite(self._surface.linearized(space.pinned(points, failure), None)[1])
            identified = np.delete(slopes[0], list(failure), axis=0)
            signals = slopes[:, list(failure)].swapaxes(0, 1)
            signals = signals - signals @ np.linalg.pinv(identified) @ identified
            signals /= np.linalg.norm(signals, axis=2, keepdims=True)
            return bool((np.abs(signals @ signals.mT) < _UNRELATED).any())

    def _errors(self, slopes: np.ndarray) -> np.ndarray:
        return self.analysis.information_form.errors(finite(slopes), self.analysis.nobs)

    def _near_bound(self) -> str | None:
        """The theory allows for the bounds of what beta's failure affects, and for no others."""
        analysis, theta = self.analysis, self.analysis.theta
        region, affected = (
            analysis.objective.region(1),
            analysis.rep.affected if analysis.rep else [],
        )
        room = np.minimum(theta - region.low[0], region.high[0] - theta)
        near = room < NEAR_BOUND * self._errors(np.eye(len(theta)))
        near[affected] = False
        if near.any():
            names = ", ".join(np.array(analysis.model.names)[near])
            return f"the estimate of {names} is within {NEAR_BOUND:g} standard errors of a bound"
        slack, slopes = (part[0] for part in region.inequalities(theta[None]))
        identified = ~slopes[:, affected].any(axis=1)
        if len(slack) and (identified & (slack < NEAR_BOUND * self._errors(slopes))).any():
            return f"the estimate is within {NEAR_BOUND:g} standard errors of a constraint"
        return None

    def _failure_near_edge(self) -> str | None:
        model = self.analysis.model
        failure = model.space.pinned(self.analysis.theta, model.failure)
        for j in model.failure:
            room = min(failure[j] - model.space.low[j], model.space.high[j] - failure[j])
            [error] = self._errors(np.eye(len(model.names))[[j]])
            if room < NEAR_BOUND * error or room <= 0:
                return f"the failure value of {model.names[j]} is on or beside an edge of its range"
        return None

    @cached_property
    def _weak_source(self) -> str | None:
        for source in sources(self.analysis):
            if not source.declared and source.failure and source.strength < _WEAK_SOURCE:
                point = describe_point(list(source.failure), list(source.failure.values()))
                return (
                    f"another source of failure, {point}, has a strength of {source.strength:.2g}"
                )
        return None

    @cached_property
    def _weak_direction(self) -> str | None:
        """A parameter that bends the surface, though beta's distance from failure does not say so.

        This finds a weak source that is at no special value of any parameter.
        """
        analysis, rep = self.analysis, self.analysis.rep
        assert rep is not None
        assert analysis.strength is not None
        theta = analysis.theta
        is_far = analysis.strength * len(rep.model.beta) ** 0.5 > _FAR_FROM_FAILURE * analysis.kappa
        explained = np.isin(np.arange(len(theta)), rep.pi_positions or rep.affected)
        explained &= not is_far or len(rep.model.beta) == 1
        with np.errstate(all="ignore"):
            surface = self._surface
            probes = units.multipliers(None, 6, surface.mixing.shape[0], 0) @ surface.mixing
            region, linear = analysis.objective.region(1), self._family().linear
            curved = curved_parameters(surface, region, probes, linear, explained, _PLAINLY_BENT)
        if not (names := np.array(analysis.model.names)[curved & ~explained]).size:
            return None
        return f"{', '.join(names)} is weakly identified for a reason other than beta's failure"
