"""The rank and null space of the Jacobian in mu at the failure value of beta."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from reparam.caches import DropsCaches
from reparam.compiler import numeric
from reparam.derivation.jacobians import Jacobians, Probe
from reparam.errors import ModelError
from reparam.model.failure import exact
from reparam.model.space import Fixed, Space, is_relation
from reparam.symbolic import graph
from reparam.symbolic.budget import Budget

SURE = 1e-9  # a scaled singular value above this is no rounding error
DOUBTFUL = 3e-14  # between the two, mpmath decides
_WIDE = 10.0  # a longer range may be a user's way of saying "unknown"
_ZOOMS = 96  # boxes on random scales that are tried for a higher rank

# Tuned choices, which no theory fixes.
_MOST_ZOOMED = 15  # with this many parameters, random scales are not tried
_OFF_SCALE = 100  # times too wide or too narrow for the data, from which a range is not used
_MANY = 40  # with this many parameters, the rank is read at fewer points
_ABSENT, _FAINT = 1e-40, 1e-6  # a column's norm that is nothing; one lost beside the largest
_EXACT_SECONDS = 4.0  # allowed for one rank in mpmath
_ATTAINED = 1e-4  # a point has the rank if its last singular value is this share of the best one's
# Rounding turns a null basis by about _ROUNDING over that singular value, kept within these limits.
_ROUNDING, LEAST_TURN, _MOST_TURN = 1e-13, 1e-9, 1e-3
_MOST_NOISE, _MOST_NOISY_TURN = 1e-3, 3e-2  # past these a solver's error is no longer allowed for


def _is_wide(space: Space) -> np.ndarray:
    return np.asarray(np.isinf(space.high - space.low) | (space.width > _WIDE))


class _Reading(NamedTuple):
    """The Jacobians at a few points of `space`."""

    space: Space
    theta: np.ndarray
    jacobians: Jacobians
    unit: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class NullSpaces:
    """Orthonormal null vectors, in units of `scale`, at points where the rank is attained."""

    theta: np.ndarray  # [points, parameters]
    scale: np.ndarray  # [points, mu]
    basis: np.ndarray  # [points, mu, d_pi]
    tolerance: np.ndarray  # [points]: how far rounding can turn the basis


@dataclass(frozen=True, eq=False)
class Structure(DropsCaches):
    """What a model identifies where the parameters in `fixed` are held.

    With `anywhere`, they are held at random values instead, for comparison.
    """

    probe: Probe
    fixed: Fixed
    anywhere: bool = False

    @property
    def _held(self) -> Fixed:
        return {} if self.anywhere else self.fixed

    @property
    def space(self) -> Space:
        """Where the points are drawn: the model's own space, or a box in it on a better scale."""
        return self._first.space

    def _at(
        self, theta: np.ndarray, unit: np.ndarray | None = None, *, precise: bool = False
    ) -> Jacobians:
        moves = self.probe.model.space.along(theta, self.fixed) if is_relation(self.fixed) else None
        return self.probe.at(theta, unit, moves, precise=precise)

    @cached_property
    def free(self) -> list[int]:
        """The positions of mu in theta."""
        return [i for i in range(len(self.probe.model.names)) if i not in self.fixed]

    @cached_property
    def mu(self) -> list[sp.Symbol]:
        """The parameters other than beta."""
        return [list(self.probe.model.parameters)[i] for i in self.free]

    def points(self, count: int, seed: int = 0, *, corners: bool = False) -> np.ndarray:
        """Random points of the failure set."""
        rng = np.random.default_rng(seed)
        return self.space.sample(rng, count, self._held, corners=corners)

    def pinned(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """`expressions` with beta at its failure value."""
        symbols = list(self.probe.model.parameters)
        values = {symbols[i]: exact(value) for i, value in self.fixed.items()}
        plain = graph.substitute(expressions, values)
        if any(node in (sp.nan, sp.zoo) for node in graph.nodes(plain)):
            stable = numeric.stabilize(expressions, self.probe.model.parameters, rows=False)
            return graph.substitute(stable, values)
        return plain

    @cached_property
    def outputs(self) -> list[sp.Expr]:
        """The model at the failure value of beta."""
        return self.pinned(self.probe.model.outputs)

    @cached_property
    def _first(self) -> _Reading:
        reading = self._read(self.probe.model.space)
        reading = self._on_the_scale_of_the_data(reading) or reading
        reading = self._zoomed(reading) or reading
        reading = self._rebalanced(reading) or reading
        if not reading.jacobians.defined.any():
            where = advice = ""
            if self.fixed:
                where = " with beta at its failure value"
                advice = " If it holds a root of beta, make that root the parameter."
            raise ModelError(
                "The model is undefined, constant or infinitely steep at every point that was tried"
                f"{where}. Check the bounds, and declare the range of each column with data=."
                f"{advice}"
            )
        return reading

    def _read(self, space: Space) -> _Reading:
        count = 16 if len(self.free) < _MANY else 4
        theta = space.sample(np.random.default_rng(0), count, self._held)
        return _Reading(space, theta, self._at(theta))

    def _on_the_scale_of_the_data(self, reading: _Reading) -> _Reading | None:
        """For moments, a box of the sizes at which they could hold, if the bounds are far from it.

        With c a billion times x, the moment x - c is a constant but for its last digits.
        """
        space = reading.space
        if not self.probe.holds or not (wide := _is_wide(space)).any():
            return None
        anchor = np.clip(0.0, space.low, space.high)
        size = self.probe.natural_sizes(anchor)
        astray = wide & (np.abs(np.log(size / space.width)) > np.log(_OFF_SCALE))
        if not astray.any():
            return None
        box = self._box(space, astray, anchor - 2 * size, anchor + 2 * size)
        try:
            theta = box.sample(np.random.default_rng(0), len(reading.theta), self._held)
        except ModelError:  # the constraints exclude it
            return None
        unit = np.where(astray, 4 * size, space.width)
        ours, theirs = self._at(theta, unit), reading.jacobians
        is_flat = self.ranks(ours, SURE).max() < self.ranks(theirs, SURE).max()
        if is_flat and ours.spanned.max() <= theirs.spanned.max() and theirs.error.max() < _FAINT:
            return None
        return _Reading(box, theta, ours, unit)

    def _box(self, space: Space, changed: np.ndarray, low: np.ndarray, high: np.ndarray) -> Space:
        """`space` with new ends, within the bounds, for those `changed` that are not held."""
        bounds = self.probe.model.space
        changed = changed & ~np.isin(np.arange(len(low)), list(self._held))
        low, high = np.maximum(low, bounds.low), np.minimum(high, bounds.high)
        return replace(
            space, low=np.where(changed, low, space.low), high=np.where(changed, high, space.high)
        )

    def _zoomed(self, reading: _Reading) -> _Reading | None:
        """A box on another scale in which the rank is higher, if there is one.

        Wide or infinite bounds say little of a parameter's scale, and on the wrong scale an
        exponential or a distribution function is flat to the last digit.
        """
        space, rng = self.probe.model.space, np.random.default_rng(0)
        seen = self.ranks(reading.jacobians, SURE).max()
        open_ended, wide = np.isinf(space.high - space.low), _is_wide(space)
        if seen == len(self.free) or not wide.any():
            return None
        factors = [np.where(space.width > _WIDE, 4 / space.width, 1.0)] * 4
        if self.probe.model.outputs and len(self.free) < _MOST_ZOOMED:
            powers = rng.uniform(-8, np.where(open_ended, 8, 0), (_ZOOMS, len(wide)))
            factors += list(np.where(wide, 10**powers, 1.0))
        anchor = np.clip(0.0, space.low, space.high)
        low, high = (anchor + (end - anchor) * np.array(factors) for end in space.typical)
        theta = low + (high - low) * rng.random(low.shape)
        theta = space.pinned(theta, self._held)
        found = self._at(theta)
        usable = space.contains(theta) & (found.spanned >= reading.jacobians.spanned.max())
        ranks = self.ranks(found, 1e3 * SURE) * usable
        best = int(ranks.argmax())
        if ranks[best] <= seen or (self.probe.model.outputs and self._exact(theta[best]) <= seen):
            return None
        box = self._box(space, wide, low[best], high[best])
        points = np.vstack([theta[best], self._read(box).theta])
        return _Reading(box, points, self._at(points))

    def _rebalanced(self, reading: _Reading) -> _Reading | None:
        """Units in which the rank is higher, if some column was lost beside much larger ones."""
        norms = np.median(reading.jacobians.norms, axis=0)
        faint = (norms > _ABSENT) & (norms < _FAINT * norms.max())
        if not faint[self.free].any() or not self.probe.model.outputs:
            return None
        seen = self.ranks(reading.jacobians, SURE).max()
        unit = self.probe.model.space.width / np.where(faint, norms, 1.0)
        jacobians = self._at(reading.theta, unit)
        ranks = self.ranks(jacobians, DOUBTFUL)
        if ranks.max() <= seen or self._exact(reading.theta[ranks.argmax()], unit) < ranks.max():
            return None
        return reading._replace(jacobians=jacobians, unit=unit)

    def jacobians(self, theta: np.ndarray) -> Jacobians:
        """The Jacobians at theta [points, parameters]."""
        return self._at(theta, self._first.unit)

    def _exact(self, theta: np.ndarray, unit: np.ndarray | None = None) -> int:
        """The rank at one point, from derivatives right to the last digit; 0 if that is slow."""
        precisely = partial(self._at, theta[None], unit, precise=True)
        found = Budget(_EXACT_SECONDS).attempt("", _EXACT_SECONDS, precisely)
        return 0 if found is None else int(self.ranks(found, DOUBTFUL)[0])

    @property
    def narrowed(self) -> bool:
        """Whether the points come from a box on another scale than the model's bounds."""
        return self.space is not self.probe.model.space

    def singular_values(self, matrices: np.ndarray) -> np.ndarray:
        """The singular values [points, mu] of mu's columns in [points, rows, parameters]."""
        values = np.linalg.svd(matrices[:, :, self.free], compute_uv=False)
        return np.pad(values, [(0, 0), (0, len(self.free) - values.shape[1])])

    def ranks(self, jacobians: Jacobians, least: float) -> np.ndarray:
        """At each point, the number of singular values above both `least` and their own error.

        It is zero where rounding has hidden a moment, whose span would then pass for a slope.
        """
        floor = np.clip(jacobians.error, least, _MOST_NOISE)[:, None]
        trusted = jacobians.spanned == jacobians.spanned.max()
        if self.probe.holds and self.probe.model.outputs:
            trusted &= jacobians.error < max(_MOST_NOISE, 2 * jacobians.error.min())
        return np.asarray((self.singular_values(jacobians.stacked) > floor).sum(axis=1) * trusted)

    @cached_property
    def rank(self) -> int:
        """The largest rank at any point: a single point can come out too low, never too high."""
        _, theta, jacobians, unit = self._first
        sure, possible = (int(self.ranks(jacobians, least).max()) for least in (SURE, DOUBTFUL))
        if sure == possible or not self.probe.model.outputs:
            return sure
        return max(sure, self._exact(theta[self._clearest(possible)], unit))

    def _clearest(self, rank: int) -> int:
        """The point at which so many singular values stand furthest above their error."""
        jacobians = self._first.jacobians
        last = self.singular_values(jacobians.stacked)[:, rank - 1] if rank else jacobians.defined
        return int((last / np.maximum(jacobians.error, DOUBTFUL)).argmax())

    @cached_property
    def spectrum(self) -> np.ndarray:
        """The singular values at the point that shows the rank most clearly."""
        return np.asarray(
            self.singular_values(self._first.jacobians.stacked)[self._clearest(self.rank)]
        )

    @cached_property
    def noise(self) -> float:
        """The singular value that rounding, a solver or a quadrature could explain there."""
        return float(max(self._first.jacobians.error[self._clearest(self.rank)], DOUBTFUL))

    @property
    def blurred(self) -> bool:
        """Whether the singular values fade into rounding error with no gap to mark the rank."""
        return bool(self.d_pi and self.rank and self.spectrum[self.rank - 1] < SURE)

    @property
    def usual_spectrum(self) -> np.ndarray:
        """The median of each singular value over the points."""
        jacobians = self._first.jacobians
        return np.asarray(np.median(self.singular_values(jacobians.stacked[jacobians.defined]), 0))

    @property
    def d_pi(self) -> int:
        """The number of directions that are not identified."""
        return len(self.free) - self.rank

    @property
    def is_usual(self) -> bool:
        """Whether the rank is no higher with the parameters of `fixed` at other values."""
        elsewhere = self.space.sample(np.random.default_rng(0), 2)
        if self.ranks(self.jacobians(elsewhere), SURE).max() > self.rank:
            return False
        return Structure(self.probe, self.fixed, anywhere=True).rank <= self.rank

    @cached_property
    def mean_rank(self) -> int:
        """The rank of the Jacobian of mean moments, which Assumption Jac needs to equal `rank`."""
        jacobians = self._first.jacobians
        if not self.probe.holds:
            return self.rank
        of_means = jacobians._replace(stacked=jacobians.mean)
        return min(self.rank, int(self.ranks(of_means, DOUBTFUL).max()))

    @cached_property
    def is_lost_by_row(self) -> bool:
        """Whether each row's outputs are free of pi, and not only the moments that hold."""
        if not self.probe.holds or not self.d_pi:
            return True
        return Structure(self.probe.by_row(), self.fixed).rank == self.rank

    def null_spaces(self, theta: np.ndarray, jacobians: Jacobians | None = None) -> NullSpaces:
        """The null spaces at those `theta` that attain the rank, the best conditioned first."""
        jacobians = jacobians or self.jacobians(theta)
        _, values, right = np.linalg.svd(jacobians.stacked[:, :, self.free])
        gap = values[:, self.rank - 1] if self.rank else jacobians.defined.astype(float)
        order = np.argsort(-gap)
        order = order[gap[order] >= _ATTAINED * gap.max()]
        most = _MOST_TURN if self.noise < SURE else _MOST_NOISY_TURN
        return NullSpaces(
            theta[order],
            jacobians.scale[order][:, self.free],
            right[order, self.rank :].swapaxes(1, 2),
            np.clip(np.maximum(_ROUNDING, jacobians.error[order]) / gap[order], LEAST_TURN, most),
        )

    @cached_property
    def null(self) -> NullSpaces:
        """The null spaces at a few points."""
        return self.null_spaces(self._first.theta, self._first.jacobians)

    @cached_property
    def moving(self) -> np.ndarray:
        """For each entry of mu, whether it changes along the non-identification curves."""
        length = np.linalg.norm(self.null.basis, axis=2)
        return np.asarray((length > self.null.tolerance[:, None]).any(axis=0))

    def gradients(
        self, expressions: Sequence[sp.Expr], theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gradients in mu [points, expressions, mu], and their size before cancellation."""
        model = self.probe.model
        if is_relation(self.fixed):  # a parameter that is tied to others moves with them
            expressions = self.pinned(expressions)
        values = dict(zip(model.parameters, theta.T, strict=True))
        rows = self.probe.tables[0][np.arange(len(theta)) % len(self.probe.tables[0])]
        values.update(zip(model.column_symbols, rows.T, strict=True))
        duals = numeric.forward(expressions, values, self.mu)
        _, gradient, magnitude = numeric.stack(duals, expressions, (len(theta),), len(self.mu))
        assert gradient is not None and magnitude is not None
        return gradient, magnitude

    def invariant(
        self, expressions: Sequence[sp.Expr], null: NullSpaces | None = None
    ) -> np.ndarray:
        """Whether each expression is constant along the non-identification curves."""
        null = null or self.null
        gradient, magnitude = self.gradients(expressions, null.theta)
        with np.errstate(all="ignore"):
            drift = np.linalg.norm((gradient * null.scale[:, None]) @ null.basis, axis=2)
            size = np.linalg.norm(magnitude * null.scale[:, None], axis=2)
        defined = np.isfinite(drift + size)
        moves = defined & (drift > null.tolerance[:, None] * size)
        return np.asarray(defined.any(axis=0) & ~moves.any(axis=0))
