"""The global minimum: scattered starts, then profiles over whatever is nearly flat."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from reparam.derivation.result import Reparameterization
from reparam.inference.estimation.newton import Solutions, minimize
from reparam.inference.estimation.objective import GaussNewton, Objective
from reparam.inference.estimation.profiles import resolved_profiles
from reparam.inference.estimation.region import Region
from reparam.model.base import Model

_SWEEPS = 4  # parameters other than pi that are profiled
_RELEASED = 3  # points of each profile from which all parameters are set free again
_HOPELESS = 100  # statistical units behind on part of a sample, beyond which all of it won't help
_FLAT = 0.01  # a standard error above this share of its range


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
    if objective.model.kind == "regression":
        start = _descend(
            GaussNewton(thin.model, thin.samples), start, owner, iterations=500, tolerance=0.01
        ).x
    elif thin is not objective:
        start = _descend(thin, start, owner, tolerance=0.01).x
    best = polish(objective, start)
    return Found(best, best, best[:0])


def polish(objective: Objective, start: np.ndarray) -> Solutions:
    """The minimum that start[i] is already close to on sample i, to full precision."""
    return _descend(objective, start, np.arange(len(start)), iterations=400)


def global_minimum(
    objective: Objective,
    rep: Reparameterization | None,
    start: np.ndarray | None,
    known: Solutions | None = None,
) -> Found:
    """Search each sample's whole parameter space. Ties go to the minimum nearest `start`.

    The `known` minima of a criterion with other weights take the place of scattered starts.
    """
    thin, count = objective.thinned, len(objective.samples)
    own = None
    if start is not None:
        own = local_minimum(objective, start).best if known is None else polish(objective, start)
    if known is None:
        points, owner = _scattered(thin, 4 if own is not None or rep else 10)
        if rep is not None:  # profiles will cover pi, and without it the rest is quick to solve
            held = np.isin(objective.model.names, [symbol.name for symbol in rep.pi])
            region = Region.of(objective.model, len(points)).holding(held, points)
            rough = minimize(thin, region, points, owner, iterations=30, tolerance=0.01, race=True)
            rough = leaders(rough, 2)
            points, owner = rough.x, rough.owner
    else:
        points, owner = known.x, known.owner
    if start is not None and objective.model.kind == "regression":  # by full Newton steps too
        points, owner = np.vstack([start, points]), np.concatenate([np.arange(count), owner])
    optima = _descend(thin, points, owner, iterations=60, tolerance=1e-4, race=True)
    if thin is not objective:
        if own is not None:
            own_here = _descend(thin, own.x, own.owner, iterations=20, tolerance=1e-4)
            optima = own_here + optima
        optima = optima + _sweep(thin, rep, leaders(optima, 1))[0]
        optima = leaders(optima, 3, _separation(thin, optima))
        best = leaders(optima, 1).value[optima.owner]
        optima = optima[~(optima.value - best > _HOPELESS * thin.unit(best, optima.owner))]
        if own is not None:  # a point that the start leads to needs no second polish
            optima = optima[_separation(thin, optima)(optima.x, own_here.x[optima.owner]) > 1]
        optima = (
            _descend(objective, optima.x, optima.owner, tolerance=1e-4) if len(optima.x) else optima
        )
    optima = optima if own is None else own + optima
    released, profile = _sweep(objective, rep, leaders(optima, 1))
    optima = optima + released
    best = leaders(optima, 1)
    if own is not None:
        margin = 1e-4 * objective.unit(best.value, best.owner) + _floor(objective)
        best = (best + own)[np.arange(count) + count * (own.value <= best.value + margin)]
    if own is None or not np.array_equal(best.x, own.x):
        best = polish(objective, best.x)
    optima = best + optima
    return Found(best, leaders(optima, 6, _separation(objective, optima), first=count), profile)


def _floor(objective: Objective) -> np.ndarray:
    """A criterion that is zero but for rounding: 1e-22 of its value at ordinary points."""
    if objective.weights is None and objective.model.kind != "regression":
        return np.zeros(len(objective.samples))
    points, count = starting_points(objective.model)[:8], len(objective.samples)
    values = objective.thinned.values(np.tile(points, (count, 1)), np.arange(count).repeat(8))
    return np.asarray(1e-22 * np.nan_to_num(values.reshape(count, 8).min(axis=1), posinf=0))


def _descend(objective: Objective, x: np.ndarray, owner: np.ndarray, **options: float) -> Solutions:
    return minimize(objective, Region.of(objective.model, len(x)), x, owner, **options)  # type: ignore[arg-type]


def _separation(objective: Objective, solutions: Solutions) -> "_Distance":
    """A distance that is about 1 between points which differ by a tenth of a standard error."""
    best = leaders(solutions, 1)
    spread = np.minimum(
        standard_errors(objective, best), objective.model._space.width + np.abs(best.x)
    )
    return _Distance(
        np.maximum(0.1 * np.median(spread, axis=0), 1e-7 * np.abs(best.x).max(axis=0) + 1e-300)
    )


@dataclass(frozen=True)
class _Distance:
    unit: np.ndarray

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray((np.abs(a - b) / self.unit).max(axis=-1))


def leaders(
    solutions: Solutions, count: int, distance: _Distance | None = None, first: int = 0
) -> Solutions:
    """Each sample's `count` lowest lanes that are more than 1 apart, the `first` lanes ahead."""
    ahead = np.arange(len(solutions.x)) >= first
    ranked = solutions[np.lexsort((solutions.value, ahead, solutions.owner))]
    left, chosen = np.ones(len(ranked.x), dtype=bool), []
    for turn in range(count):
        lanes = np.flatnonzero(left & (np.isfinite(ranked.value) | (turn == 0)))
        owners, place = np.unique(ranked.owner[lanes], return_index=True)
        chosen.append(lanes[place])
        left[lanes[place]] = False
        if distance is not None and len(lanes):
            twin = lanes[place][np.searchsorted(owners, ranked.owner[lanes])]
            left[lanes] &= distance(ranked.x[lanes], ranked.x[twin]) > 1
    return ranked[np.sort(np.concatenate(chosen))]


def inverse_curvature(solutions: Solutions, width: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """A positive definite stand-in for each inverse Hessian, which no parameter's range exceeds."""
    hessian = np.nan_to_num(solutions.hessian, posinf=0, neginf=0)
    floor = (np.nan_to_num(unit, posinf=1)[:, None] + 1e-200) / (width + np.abs(solutions.x)) ** 2
    scale = 1 / np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)) + floor)
    curvature, vectors = np.linalg.eigh(hessian * scale[:, :, None] * scale[:, None])
    least = np.einsum("ld,ldk->lk", floor * scale**2, vectors**2) + 1e-15
    root = vectors * scale[:, :, None] / np.sqrt(np.abs(curvature) + least)[:, None]
    return np.asarray(root @ root.swapaxes(1, 2))


def standard_errors(objective: Objective, solutions: Solutions) -> np.ndarray:
    """Rough ones, from the curvature of the criterion."""
    unit = np.nan_to_num(objective.unit(solutions.value, solutions.owner), posinf=1)
    inverse = inverse_curvature(solutions, objective.model._space.width, unit)
    return np.asarray(np.sqrt(np.abs(unit[:, None]) * np.diagonal(inverse, axis1=1, axis2=2)))


@lru_cache(maxsize=32)
def starting_points(model: Model) -> np.ndarray:
    """Central points, random points, and random points at other orders of magnitude."""
    space, rng = model._space, np.random.default_rng(0)
    plain = space.sample(rng, min(24 + 8 * len(model.names), 128))
    unbounded = np.isinf(space.high - space.low)
    powers = rng.uniform(-4, 3, (len(plain), 1)) + rng.uniform(-1, 1, plain.shape)
    wide = (space.low > 0) & (space.high > 100 * space.low) & ~unbounded
    with np.errstate(all="ignore"):
        logarithmic = space.low * (space.high / space.low) ** ((plain - space.low) / space.width)
    middle = space.middle
    shrunk = middle + (plain - middle) * 10 ** np.minimum(powers, 0)
    other = np.where(
        unbounded, space.stretched(plain, 10**powers), np.where(wide, logarithmic, shrunk)
    )
    points = np.vstack([middle + 1e-9 * (plain[:1] - middle), plain, other])
    return np.asarray(points[space.contains(points)])


def _scattered(objective: Objective, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each sample: the centre, the `count` best candidates, and a few whatever their value."""
    points, samples = starting_points(objective.model), len(objective.samples)
    values = objective.values(np.tile(points, (samples, 1)), np.arange(samples).repeat(len(points)))
    values = values.reshape(samples, -1)
    defined = np.isfinite(values)
    values[defined & (defined.cumsum(axis=1) <= 1 + count // 2)] = -np.inf
    chosen = np.argsort(values, axis=1, kind="stable")[:, : 1 + count // 2 + count]
    return points[chosen.ravel()], np.arange(samples).repeat(chosen.shape[1])


def _sweep(
    objective: Objective, rep: Reparameterization | None, best: Solutions
) -> tuple[Solutions, Solutions]:
    """The minima that the profiles around `best` lead to, and the profiles themselves."""
    model, space = objective.model, objective.model._space
    best = best[np.isfinite(best.value)]
    errors = standard_errors(objective, best)
    flatness = errors / space.width * np.isfinite(space.high - space.low)
    groups: list[tuple[list[Any], Any]] = []
    if rep is not None and rep.d_pi:
        pi = [model.names.index(s.name) for s in rep.pi]
        flatness[:, [*model._failure, *np.array(rep._structure.free)[rep._structure.moving]]] = 0
        size = np.where(np.isinf(space.high - space.low), np.abs(best.x), space.width)
        beta = list(model._failure)
        weak = (np.abs(best.x[:, beta] - list(model._failure.values())) < 20 * errors[:, beta]).all(
            1
        )
        groups.append((pi, weak | (errors > 0.2 * _FLAT * size)[:, pi].any(axis=1)))
    rank = np.argsort(np.argsort(-flatness, axis=1), axis=1)
    flat = (rank < _SWEEPS) & (flatness > (5 * _FLAT if groups else _FLAT))
    groups += [([j], flat[:, j]) for j in np.flatnonzero(flat.any(axis=0))]
    released, profiles = [best[:0]], [best[:0]]
    for turn, (held, wanted) in enumerate(groups):
        if wanted.any():
            along = rep if turn == 0 and rep is not None and rep.d_pi else None
            is_held = np.isin(np.arange(len(space.low)), held)
            for found, spacing in resolved_profiles(objective, along, best[wanted], held):
                apart = _Distance(np.where(is_held, spacing * space.width, np.inf))
                released.append(leaders(found, _RELEASED + (len(held) > 1) if along else 2, apart))
                profiles.append(found)
    starts = sum(released[1:], released[0])
    if len(starts.x):
        starts = _descend(
            objective, starts.x, starts.owner, iterations=60, tolerance=1e-4, race=True
        )
    return starts, sum(profiles[1:], profiles[0])
