"""The global minimum: scattered starts, then profiles over whatever is nearly flat."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reparam.criterion.objective import GaussNewton, Objective
from reparam.criterion.transformed import TransformedObjective
from reparam.derivation.result import Reparameterization
from reparam.derivation.waves import waves_of
from reparam.inference.estimation.downhill import descend, resume
from reparam.inference.estimation.linear import projected
from reparam.inference.estimation.minima import (
    Distance,
    is_decided,
    leaders,
    separation,
    standard_errors,
)
from reparam.inference.estimation.profiles import resolved_profiles
from reparam.inference.estimation.twins import mirrored_minima, searched_minima
from reparam.numerics.newton import Solutions
from reparam.numerics.region import finite

_SWEEPS = 4  # parameters other than pi that are profiled
_RELEASED = 3  # points of each profile from which all parameters are set free again
_HOPELESS = 250  # statistical units behind on part of a sample, beyond which all of it won't help
_MAYBE_WEAK = 20  # standard errors of beta from failure, within which pi is always profiled
_FLAT = 0.01  # a parameter whose standard error is above this share of its range is profiled
_FLAT_PI, _FLAT_BESIDE_PI = 0.002, 0.05  # the same for pi, and for the others if there is a pi
_STARTS = 10  # of the best starting points, from which a descent is made
_FEW_STARTS = 4  # the same when the user gave a start, or when profiles will cover pi
_FOR_LIKE_PARTS = 4  # times as many for a mixture or a sum of like terms, which has many minima
_PEAKS = 4  # frequencies from which a descent is made
_SCORED = 64  # starting points whose linear parameters are solved for before they are compared
_KEPT = 12  # local minima of each sample
_TIE = 1e-6  # statistical units within which two minima are equally good
_MORE_ROWS = 8  # times as many are searched if part of a sample leaves its minimum in doubt
_PHASES = 4  # of a wave, that are tried at each frequency
_ORDINARY_POINTS, _ZERO = 8, 1e-22  # a criterion is zero at this share of its least value at those

# How hard each kind of descent tries. Tolerances are in statistical units. The NIST problems in
# tests/inference/estimation would notice too little effort, and benchmarks/fits.py too much.
_ROUGH, _RANKING = 0.01, 1e-4  # enough to supply a start, and to tell which minimum is lower
_GAUSS_NEWTON = {"iterations": 500, "tolerance": _ROUGH}  # its steps are safe, but can be short
_WITHOUT_PI: dict[str, Any] = {"iterations": 30, "tolerance": _ROUGH, "race": True}
_RACE = {"iterations": 60, "tolerance": _RANKING, "race": True}
_FROM_NEARBY = {"iterations": 20, "tolerance": _RANKING}
_LAST_RESORT_STEPS, _FULL_PRECISION = 300, 1e-10  # for a minimum that is slow to converge


@dataclass(frozen=True, eq=False)
class Found:
    """For each sample, the best point; and the other places from which to search again."""

    best: Solutions
    optima: Solutions
    profile: Solutions

    def only(self, owner: int) -> "Found":
        """What was found for one sample, which then has the number 0."""
        parts = [part[part.owner == owner] for part in (self.best, self.optima, self.profile)]
        return Found(*(Solutions(p.x, p.value, p.hessian, p.converged, 0 * p.owner) for p in parts))


def local_minimum(objective: Objective, start: np.ndarray) -> Found:
    """The nearest minimum to start[i] on sample i."""
    owner, thin = np.arange(len(start)), objective.thinned
    if objective.criterion.has_gauss_newton:
        rough = GaussNewton(thin.criterion, thin.samples, scaling=thin.scaling)
        start = _descend(rough, start, owner, **_GAUSS_NEWTON).x
    elif thin is not objective:
        start = _descend(thin, start, owner, tolerance=_ROUGH).x
    best = polish(objective, start)
    return Found(best, best, best[:0])


def polish(objective: Objective, start: np.ndarray) -> Solutions:
    """The minimum that start[i] is already close to on sample i, to full precision."""
    found = _descend(objective, start, np.arange(len(start)))
    slow = ~found.converged & np.isfinite(found.value)
    if not slow.any():
        return found
    region = objective.region(slow.sum())
    again = resume(
        objective, region, found[slow], iterations=_LAST_RESORT_STEPS, tolerance=_FULL_PRECISION
    )
    return found.updated(slow, again)


def global_minimum(
    objective: Objective,
    rep: Reparameterization | None,
    start: np.ndarray | None,
    known: Solutions | None = None,
) -> Found:
    """Search each sample's whole parameter space. Ties go to the minimum that `start` leads to.

    The `known` minima of a criterion with other weights take the place of scattered starts.
    """
    count, own = len(objective.samples), None
    if start is not None:
        own = local_minimum(objective, start).best if known is None else polish(objective, start)
    thin, earlier = objective.thinned, None
    while True:
        optima = _raced(thin, rep, start, known)
        if earlier is not None:
            optima = optima + _descend(thin, earlier.x, earlier.owner, **_RACE)
        if thin is objective:
            break
        own_here = None if own is None else _descend(thin, own.x, own.owner, **_FROM_NEARBY)
        optima = optima if own_here is None else own_here + optima
        released, profile = _sweep(thin, rep, leaders(optima, 1))
        if is_decided(thin, optima + released + profile):
            optima = _finalists(objective, thin, optima + released, own_here)
            break
        earlier = leaders(optima + released, _KEPT, separation(thin, optima))
        thin = objective.on_part(_MORE_ROWS * thin.rows)
    optima = optima if own is None else own + optima
    released, profile = _sweep(objective, rep, leaders(optima, 1))
    optima = optima + released
    best = leaders(optima, 1)
    if own is not None and start is not None:
        margin = _RANKING * objective.unit(best.value, best.owner) + _floor(objective)
        is_own = own.value <= best.value + margin
        best = (best + own)[np.arange(count) + count * is_own]
        # Among its twins, the minimum that the start led to is the one that was meant.
        start = np.where(is_own[:, None], own.x, start)
    if own is None or not np.array_equal(best.x, own.x):
        best = _polished(objective, best, optima)
    if objective.criterion.is_likelihood:  # any that are still lower were on their way up a spike
        optima = optima[~(optima.value < (best.value - 1 / objective.nobs)[optima.owner])]
    twins = _twins(objective, best)
    if len(twins.x):
        best = _preferred(objective, best, twins, start)
    optima = best + twins + optima
    distinct = leaders(optima, _KEPT, separation(objective, optima), first=count)
    return Found(best, distinct, profile)


def _raced(
    objective: Objective,
    rep: Reparameterization | None,
    start: np.ndarray | None,
    known: Solutions | None,
) -> Solutions:
    """The minima that scattered starts lead to, or else the `known` ones."""
    if known is None:
        tries = _FEW_STARTS if start is not None or rep else _STARTS
        if objective.criterion.mirrors.likely.any():
            tries *= _FOR_LIKE_PARTS
        points, owner = _rough_minima(objective.for_far_starts, rep, tries)
    else:
        points, owner = known.x, known.owner
    if start is not None and objective.criterion.has_gauss_newton:  # by full Newton steps too
        points, owner = np.vstack([start, points]), np.concatenate([np.arange(len(start)), owner])
    optima = _descend(objective, points, owner, **_RACE)
    return _with_frequencies(objective, optima) if known is None else optima


def _finalists(
    objective: Objective, thin: Objective, optima: Solutions, own: Solutions | None
) -> Solutions:
    """The minima on the whole sample that the plausible `optima` of its `thin` part lead to.

    The one that the user's start led to, `own`, has been there already.
    """
    optima = leaders(optima, _KEPT, separation(thin, optima))
    best = leaders(optima, 1).value[optima.owner]
    optima = optima[~(optima.value - best > _HOPELESS * thin.unit(best, optima.owner))]
    if own is not None:
        optima = optima[separation(thin, optima)(optima.x, own.x[optima.owner]) > 1]
    if not len(optima.x):
        return optima
    return _descend(objective, optima.x, optima.owner, tolerance=_RANKING)


def _with_frequencies(objective: Objective, optima: Solutions) -> Solutions:
    """`optima`, and the minima that the best rates of each of the model's waves lead to."""
    projection = projected(objective, objective.region(1))
    # An amplitude that is solved for takes either sign, and so covers half the phases.
    phases = _PHASES // 2 if projection else _PHASES
    for wave in waves_of(objective.model):
        best, starts = leaders(optima, 1), []
        for theta, whose in zip(best.x, best.owner, strict=True):
            points = wave.points(theta, objective.samples[whose].table, phases)
            points = np.vstack([theta, points[objective.space.contains(points)]])
            owner = np.full(len(points), whose)
            points = projection.solved(points, owner) if projection else points
            starts.append(points[np.resize(np.argsort(objective.values(points, owner)), _PEAKS)])
        x, owner = np.vstack(starts), best.owner.repeat(_PEAKS)
        optima = optima + _descend(objective, x, owner, **_RACE)
    return optima


def _polished(objective: Objective, best: Solutions, optima: Solutions) -> Solutions:
    """`best` to full precision. Where it turns out to be a spike, the next best takes its place."""
    found = polish(objective, best.x)
    lost = np.isinf(found.value) & np.isfinite(best.value)
    if not lost.any():
        return found
    others = _descend(objective, optima.x[lost[optima.owner]], optima.owner[lost[optima.owner]])
    return leaders(found + others, 1)


def _twins(objective: Objective, best: Solutions) -> Solutions:
    """`best` and the distinct minima among its mirror images and theirs; none if it has none."""
    found = newest = best[np.isfinite(best.value)]
    distance = separation(objective, best)
    while len(newest.x) and len(found.x) < _KEPT * len(best.x):
        images = mirrored_minima(objective, newest)
        if newest is found:
            images = images + searched_minima(objective, newest)
        images = leaders(images[images.converged], _KEPT, distance)
        same = (distance(images.x[:, None], found.x) <= 1) & (images.owner[:, None] == found.owner)
        images = images[~same.any(axis=1)]
        found = found + images
        limit = best.value + _TIE * objective.unit(best.value, best.owner)
        newest = images[images.value <= limit[images.owner]]
    return found if len(found.x) > len(best.x) else best[:0]


def _preferred(
    objective: Objective, best: Solutions, twins: Solutions, start: np.ndarray | None
) -> Solutions:
    """Of equally good minima, the one nearest `start`, or else the same one in any units.

    That is the one with the fewest negative parameters, and then the first in dictionary order.
    """
    pool = best + twins
    least = leaders(pool, 1)
    limit = least.value + _TIE * objective.unit(least.value, least.owner) + _floor(objective)
    worse = pool.value > limit[pool.owner]
    distance = separation(objective, best)
    if start is not None:
        keys = [(np.abs(pool.x - start[pool.owner]) / distance.unit).sum(axis=1)]
    else:
        places = np.round((pool.x - least.x[pool.owner]) / distance.unit)
        keys = [*places.T[::-1], (pool.x < 0).sum(axis=1)]
    order = np.lexsort([*keys, worse, pool.owner])
    return pool[order[np.unique(pool.owner[order], return_index=True)[1]]]


def _floor(objective: Objective) -> np.ndarray:
    """A criterion that is zero but for rounding, judged by its values at ordinary points."""
    if objective.criterion.is_likelihood:
        return np.zeros(len(objective.samples))
    points = objective.scaling.starts[:_ORDINARY_POINTS]
    return np.asarray(_ZERO * finite(objective.thinned.on_each_sample(points).min(axis=1)))


def _descend(objective: Objective, x: np.ndarray, owner: np.ndarray, **options: Any) -> Solutions:
    return descend(objective, objective.region(len(x)), x, owner, **options)


def _rough_minima(
    objective: Objective, rep: Reparameterization | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and their samples, from which a descent in all the parameters is short."""
    samples, starts = len(objective.samples), objective.scaling.starts
    pi = np.isin(np.arange(starts.shape[1]), rep and rep.pi_positions or [])
    searched = ~objective.criterion.linear
    projection = projected(objective, objective.region(1))
    if projection is not None:
        starts = starts[: _SCORED if (searched & ~pi).any() else 1 + 2 * count * searched.any()]
    points, owner = np.tile(starts, (samples, 1)), np.arange(samples).repeat(len(starts))
    if projection is not None:
        points = projection.solved(points, owner)
    chosen = _promising(objective.values(points, owner).reshape(samples, -1), count)
    points, owner = points[chosen], owner[chosen]
    # Profiles will cover pi, and without it the rest is quick to solve.
    region = objective.region(len(points)).holding(pi, points)
    if (searched & ~pi).any() and (projection := projected(objective, region)) is not None:
        points = projection.descend(region, points, owner, race=True).x
    if rep is not None:
        rough = leaders(descend(objective, region, points, owner, **_WITHOUT_PI), 2)
    elif not objective.bends and searched.any():
        rough = descend(objective, region, points, owner, **_RACE)
        rough = leaders(rough, _KEPT, separation(objective, rough))
    else:
        return points, owner
    return rough.x, rough.owner


def _promising(values: np.ndarray, count: int) -> np.ndarray:
    """Of values [samples, points]: each sample's first few that are defined, and `count` best."""
    defined = np.isfinite(values)
    ranks = np.where(defined & (defined.cumsum(axis=1) <= 1 + count // 2), -np.inf, values)
    chosen = np.argsort(ranks, axis=1, kind="stable")[:, : 1 + count // 2 + count]
    return np.asarray(chosen + values.shape[1] * np.arange(len(values))[:, None]).ravel()


def _sweep(
    objective: Objective, rep: Reparameterization | None, best: Solutions
) -> tuple[Solutions, Solutions]:
    """The minima that the profiles around `best` lead to, and the profiles themselves."""
    model, space = objective.model, objective.space
    best = best[np.isfinite(best.value)]
    errors = standard_errors(objective, best)
    flatness = errors / space.width * np.isfinite(space.high - space.low)
    groups: list[tuple[list[Any], Any]] = []
    transformed = None
    if rep is not None and (pi := rep.pi_positions):
        transformed = TransformedObjective(objective, rep)
        beta = list(model.failure)
        # The profile of pi follows one valley, and a beta that is not linear can have another. At
        # the failure value pi is arbitrary, and so is the standard error of beta.
        gaps = np.abs(space.gaps(best.x, model.failure))
        flatness[:, beta] += (gaps == 0) & (flatness[:, beta] > 0)
        flatness[:, beta] *= ~objective.criterion.linear[beta]
        flatness[:, rep.affected] = 0
        size = np.where(np.isinf(space.high - space.low), np.abs(best.x), space.width)
        weak = (gaps < _MAYBE_WEAK * errors[:, beta]).all(axis=1)
        groups.append((pi, weak | (errors > _FLAT_PI * size)[:, pi].any(axis=1)))
    rank = np.argsort(np.argsort(-flatness, axis=1), axis=1)
    # Where amplitudes are solved for, any of them may be near zero, and not only beta.
    linear = objective.criterion.linear
    like_pi = ~linear & linear.any()
    least = np.where(like_pi, _FLAT, _FLAT_BESIDE_PI) if groups else _FLAT
    flat = (rank < _SWEEPS) & (flatness > least)
    groups += [([j], flat[:, j]) for j in np.flatnonzero(flat.any(axis=0))]
    released, profiles = [best[:0]], [best[:0]]
    for turn, (held, wanted) in enumerate(groups):
        if wanted.any():
            along = transformed if turn == 0 else None
            is_held = np.isin(np.arange(len(space.low)), held)
            fine = along is not None or bool(like_pi[held].all())
            for found, spacing in resolved_profiles(objective, along, best[wanted], held, fine):
                apart = Distance(np.where(is_held, spacing * space.width, np.inf))
                released.append(leaders(found, _RELEASED + (len(held) > 1) if fine else 2, apart))
                profiles.append(found)
    starts = sum(released[1:], released[0])
    if len(starts.x):
        starts = _descend(objective, starts.x, starts.owner, **_RACE)
    return starts, sum(profiles[1:], profiles[0])
