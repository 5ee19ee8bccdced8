"""The calibrated critical value of QLR under one null, as the manual's methods describe it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from reparam.inference.calibration import flat
from reparam.inference.calibration.cloud import clouds, curved_parameters, most_curved
from reparam.inference.calibration.gentle import PROBED_AT, Gentle, law_of, shifts
from reparam.inference.calibration.planes import Planes
from reparam.inference.calibration.ratios import Ratios, Tested
from reparam.inference.calibration.surface import Surface
from reparam.inference.calibration.units import multipliers
from reparam.numerics.floors import TINY
from reparam.numerics.region import Region, finite

# Tuned choices.
_PAIRS = 6  # of opposite draws that probe the surface
_FLAT = 0.03  # the shift in the root of a critical value that probes may show on a flat surface
NEAR_BOUND = 3.0  # standard errors, within which a bound can change the law of QLR
# A chi-squared quantile from N draws has a relative error of about 1.9 / sqrt(N). Within a little
# more than that, the flat value replaces it, which adds under a point to a 5% test's level.
_QUANTILE_NOISE, _INDISTINCT = 2.2, 0.05
_ON_BOUND = 1e-3  # standard errors
_IMPLAUSIBLE = 0.005  # a probability, which bounds what cutting the data's noise adds to the level
_ONE_SIZE = 0.9  # a chi-squared law needs the noise in every tested direction this nearly equal
_SAME = 0.02  # the gap in the noise below which two ways of drawing count as one
_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 1 << 18, 1024, 8192  # in all the noise; draws by default
# On a gentle surface, pairs of draws are added until the critical value is so precise, as a share.
_GENTLE_PAIRS, _PRECISE = (8, 32), 0.025
_ROUGHER = 4  # times that share, where the verdict is clear
_DRAWS_PER_PAIR = 64  # of those that were asked for, which one such pair is at least as good as
_LARGEST_FACTOR = 1.3  # a larger one calls for the whole simulation
_ALIKE = 2.5  # the factor within which standard errors must be those at the estimate
_MOST_ON_LATTICE = 2048  # with several curved parameters, each draw meets hundreds of planes


@dataclass(frozen=True, eq=False)
class Question:
    """One null, with all that calibration must know of it besides the surface.

    Attributes:
        whole, null: The parameter space and the null's part of it, each for one search.
        rivals: The data's minima [points, parameters] that are nearly as low as the best.
        linear: A mask of the parameters that are known to enter linearly.
        curved: Gives a mask of those that bend the surface elsewhere, and so may here.
        own_bounds: The position of the parameter that is tested, if the null fixes just one.
        bowl_errors: If the data's criterion is one plain bowl, the parameters' standard errors in
            the plane at the estimate.
        is_clear: Whether the data's statistic is so far from the usual critical values that a
            rough one will do.
    """

    whole: Region
    null: Region
    tested: Tested
    rivals: np.ndarray
    linear: np.ndarray
    curved: Callable[[], np.ndarray]
    reference: flat.Reference
    own_bounds: int | None
    bowl_errors: np.ndarray | None
    is_clear: bool


class Calibration:
    """The law of QLR around `surface.origin`, which is the restricted fit."""

    def __init__(self, surface: Surface, question: Question, draws: int | None, seed: int) -> None:
        self.surface, self.question, self.seed = surface, question, seed
        self._given_draws = draws
        self._known: dict[float, tuple[float, float]] = {}

    @cached_property
    def _linearized(self) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return self.surface.linearized(self.surface.origin[None], None)

    def _plane(self, region: Region) -> Planes:
        origin = self.surface.origin
        with np.errstate(all="ignore"):
            return Planes(
                self.surface, region, origin[None], np.zeros(len(origin), bool), self._linearized
            )

    @cached_property
    def _whole(self) -> Planes:
        return self._plane(self.question.whole)

    @cached_property
    def _null(self) -> Planes:
        return self._plane(self.question.null)

    @property
    def errors(self) -> np.ndarray:
        """The parameters' standard errors in the plane at the origin."""
        return np.asarray(self._whole.errors[0])

    @cached_property
    def draws(self) -> int:
        """The number that was asked for, or else a power of two that the surface can afford."""
        limit = _MOST_ON_LATTICE if self.curved.sum() > 1 else _MOST_DRAWS
        most = np.clip(_NUMBERS // len(self.surface.own), _FEWEST_DRAWS, limit)
        return self._given_draws or 1 << int(most).bit_length() - 1

    @cached_property
    def _tested_noise(self) -> np.ndarray:
        """How each multiplier moves orthonormal tested directions [units, restrictions]."""
        directions = self._whole.directions(self.question.tested(self.surface.origin[None])[0])
        basis, triangle = np.linalg.qr(directions.T)
        return np.asarray(self.surface.mixing @ (basis * np.sign(np.diag(triangle))))

    def _noise(self, numbers: np.ndarray, along: np.ndarray | None) -> np.ndarray:
        """From multipliers, whose parts in the tested direction are set to `along`."""
        if along is not None:
            direction = self._tested_noise[:, 0] / (np.linalg.norm(self._tested_noise[:, 0]) + TINY)
            numbers = numbers + np.outer(along - numbers @ direction, direction)
        noise = np.ascontiguousarray(numbers @ self.surface.mixing)
        if self.surface.solved:
            controls = finite(self._linearized[1][0, list(self.surface.solved)])
            noise = _keeping(np.linalg.qr(controls.T).Q.T, noise, self.surface.own)
        return noise

    @property
    def _plausible_own(self) -> np.ndarray:
        """The data's own noise, cut back to what the null makes plausible.

        Its part along the nuisance directions is zero, but for how far the data lie beyond the
        bounds that hold the restricted fit. Kept whole, that would excuse any distance from them.
        """
        basis, own = self._null.basis[0], self.surface.own
        bounds = max(int((self._null.room[0] < _ON_BOUND).sum()), 1)
        part, spread = basis @ own, self.surface.mixing @ (basis.T @ (basis @ own))
        most = special.chdtri(bounds, _IMPLAUSIBLE) ** 0.5 * np.linalg.norm(spread)
        return np.asarray(own * min(1, most / (part @ part + TINY)))

    @cached_property
    def probes(self) -> np.ndarray:
        """A few draws, and then their opposites, whose QLR is about critical on a flat surface."""
        return self._opposite_draws(_PAIRS, 0)

    def _opposite_draws(self, pairs: int, seed: int) -> np.ndarray:
        numbers = multipliers(None, pairs, self.surface.mixing.shape[0], seed)
        along = np.repeat([PROBED_AT, -PROBED_AT], pairs)
        return self._noise(np.vstack([numbers, -numbers]), along)

    @cached_property
    def gentle(self) -> Gentle | None:
        """The law, if the data's criterion is a bowl and the surface here is like that one."""
        usual = self.question.bowl_errors
        if usual is None or self.surface.wild is not None or self._whole.room.min() < NEAR_BOUND:
            return None
        if not ((self.errors < usual * _ALIKE) & (self.errors > usual / _ALIKE)).all():
            return None
        least, known = (self._given_draws or 0) // _DRAWS_PER_PAIR, np.zeros((2, 0))
        for pairs in np.unique(np.maximum(_GENTLE_PAIRS, least)):
            noise = self._opposite_draws(pairs, self.seed).reshape(2, pairs, -1)
            with np.errstate(all="ignore"):
                new = shifts(self._whole, self._null, np.concatenate(noise[:, known.shape[1] :]))
            known = np.hstack([known, new.reshape(2, -1)])
            law = law_of(known)
            if law is None or law.error < _PRECISE * (_ROUGHER if self.question.is_clear else 1):
                break
            if law.factor + 2 * law.error < 1 + _INDISTINCT:  # it will be dropped in any case
                break
        return law if law and law.factor < _LARGEST_FACTOR else None

    @cached_property
    def curved(self) -> np.ndarray:
        """A mask of parameters that leave the surface flat when they are held."""
        question = self.question
        with np.errstate(all="ignore"):
            return curved_parameters(
                self.surface, question.whole, self.probes, question.linear, question.curved()
            )

    @cached_property
    def is_flat(self) -> bool:
        """Whether the surface is a plane with normal noise, with no bound near but the tested one.

        A miss that changes sign with the noise moves a two-sided critical value only by its square.
        """
        question, d = self.question, len(self.surface.origin)
        room = self._whole.room[0].copy()
        if question.own_bounds is not None:
            room[[question.own_bounds, d + question.own_bounds]] = np.inf
        if self.surface.wild is not None or len(question.rivals) > 1 or (room < NEAR_BOUND).any():
            return False
        sizes = np.linalg.svd(self._tested_noise, compute_uv=False)
        if sizes.min() < _ONE_SIZE * sizes.max() or self.curved.any():
            return False
        with np.errstate(all="ignore"):
            free, _, miss = self._whole.misses(self.probes, walls=False)
            held, _, other = self._null.misses(self.probes, walls=False)
            shifts = np.sqrt(np.abs(held + other - free - miss)) - np.sqrt(np.abs(held - free))
            first, opposite = shifts.reshape(2, -1) * PROBED_AT / np.sqrt(np.mean(held - free))
            even, odd = (first + opposite) / 2, (first - opposite) / 2
            return bool(np.abs(even).mean() + np.square(odd).mean() < _FLAT)

    @cached_property
    def gridded(self) -> np.ndarray:
        """A mask of the parameters that are put on a grid."""
        if self.curved.any():
            return self.curved
        return most_curved(self._whole, self.probes, self.question.linear)

    @cached_property
    def schemes(self) -> list[Ratios]:
        """The plug-in draws; and the tangent ones, unless they give the same statistics."""
        surface, question = self.surface, self.question
        numbers = multipliers(surface.wild, self.draws, surface.mixing.shape[0], self.seed)
        along = None
        if surface.wild is None:  # evenly spread values remove most of the simulation error
            along = special.ndtri((np.arange(self.draws) + 0.5) / self.draws)
            along = np.random.default_rng(self.seed).permutation(along)
        plug_in = self._noise(numbers, along)
        tangent = _keeping(self._null.basis[0], plug_in, self._plausible_own)
        with np.errstate(all="ignore"):
            parts = clouds(
                surface, question.whole, question.null, self.gridded, question.rivals, self.probes
            )
            found = [Ratios(surface, *parts, plug_in, question.tested)]
            if np.abs(tangent - plug_in).max() > _SAME:
                found.append(Ratios(surface, *parts, tangent, question.tested))
        return found

    def _simulated(self, aim: Callable[[np.ndarray], float]) -> list[np.ndarray]:
        """Each scheme's statistics in order, most accurate around `aim`."""
        with np.errstate(all="ignore"):
            return [np.sort(scheme.near(aim)) for scheme in self.schemes]

    @property
    def failures(self) -> float:
        """The share of the draws whose search has failed so far."""
        if self.gentle or self.is_flat:
            return 0.0
        return max(scheme.failures for scheme in self.schemes) / self.draws

    def _without_draws(self, level: float) -> float:
        """The least critical value, which is the right one if the surface is flat or gentle."""
        critical, j = self.question.reference.quantile(level), self.question.own_bounds
        if self.gentle:
            return flat.above(critical, critical * self.gentle.factor, _INDISTINCT)
        if j is None or not self.is_flat:
            return critical
        spread = np.linalg.norm(self._tested_noise)
        room = self._whole.room[0, [j, len(self.surface.origin) + j]] / spread
        return critical * flat.feldman_cousins(room, level) / float(special.chdtri(1, 1 - level))

    def _raised(self, least: float, simulated: float) -> float:
        """`simulated`, unless it cannot be told from `least` with this many draws."""
        return flat.above(least, simulated, min(_INDISTINCT, _QUANTILE_NOISE / self.draws**0.5))

    def critical(self, level: float) -> tuple[float, float]:
        """The largest of the schemes' quantiles and the flat one, and its simulation error."""
        if level not in self._known:
            critical, error = self._without_draws(level), 0.0
            if self.gentle:
                least = self.question.reference.quantile(level)
                error = least * self.gentle.error if critical > least else 0.0
            elif not self.is_flat:
                simulated = self._simulated(lambda roots: _quantile(np.sort(roots), level))
                highest = max(simulated, key=lambda ratios: _quantile(ratios, level))
                critical, least = self._raised(critical, _quantile(highest, level)), critical
                error = _quantile_error(highest, level) if critical > least else 0.0
            self._known[level] = critical, error
        return self._known[level]

    def pvalue(self, statistic: float) -> float:
        """The smallest significance level at which `statistic` is above the critical value."""
        has_draws = not (self.gentle or self.is_flat)
        simulated = self._simulated(lambda roots: statistic**0.5) if has_draws else []

        def excess(log_size: float) -> float:
            level = -float(np.expm1(log_size))
            critical = self._without_draws(level)
            if simulated:
                critical = self._raised(critical, max(_quantile(each, level) for each in simulated))
            return float(np.clip(statistic - critical, -1e9, 1e9))

        low, high = np.log(1e-15), np.log1p(-1e-9)
        if excess(high) <= 0 or excess(low) > 0:
            return 1.0 if excess(high) <= 0 else 0.0
        return float(np.exp(optimize.brentq(excess, low, high, xtol=1e-9)))


def _keeping(basis: np.ndarray, noise: np.ndarray, own: np.ndarray) -> np.ndarray:
    """`noise` with the part of `own` along the rows of `basis`."""
    return np.asarray(noise + (own - noise) @ basis.T @ basis)


def _quantile(ordered: np.ndarray, level: float) -> float:
    """What a statistic must exceed for (1 + draws that reach it) / (1 + draws) <= 1 - level."""
    place = int(np.ceil(level * (len(ordered) + 1) - 1e-9)) - 1
    return float(ordered[max(place, 0)]) if place < len(ordered) else np.inf


def _quantile_error(ordered: np.ndarray, level: float) -> float:
    """A quarter of the gap between the quantiles two binomial standard errors to either side."""
    reach = 2 * np.sqrt(level * (1 - level) / len(ordered))
    low, high = (_quantile(ordered, min(level + side * reach, 1 - 1e-12)) for side in (-1, 1))
    return (min(high, ordered[-1]) - low) / 4 if np.isfinite(low) else np.inf
