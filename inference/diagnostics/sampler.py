"""Uniform draws on a level set of a costly objective (Forneron's step 2.i and appendix F)."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from reparam.errors import ConvergenceError, ReparamError, ReparamWarning, check_choice
from reparam.inference.diagnostics.population import sample_population
from reparam.inference.diagnostics.search import Array, Objective, Search
from reparam.inference.diagnostics.sobol import sample_sobol

# "auto" tries Sobol points up to this dimension, while this share of them falls in the set.
_SOBOL_DIMENSIONS = 3
_SOBOL_RATE = 0.03
_CHEAP_SOBOL_RATE = 0.002
_ROUNDING = 1e-9  # of a range, by which a known point may lie outside it
_ENOUGH = 0.8  # the share of the draws that must be effective, or there is a warning
_SPENT = 0.1  # with less of the budget left, the warning advises fewer draws


@dataclass(frozen=True)
class LevelSet:
    """Points of {objective <= level} in the box from `low` to `high`.

    The first `draws` rows of `points` and `values` are uniform on the set. Some may be repeats:
    `effective` is Kish's sample size, draws^2 over the sum of squared multiplicities. The other
    rows are the known minima that lie in the set, and the best point, so that a mode too small
    to receive a draw is still there. `method` is the one that made the draws.
    """

    points: Array
    values: Array
    minimum: float
    best: Array
    level: float
    method: str
    evaluations: int
    draws: int
    effective: int
    low: Array
    high: Array


def sample_level_set(
    objective: Objective,
    low: ArrayLike,
    high: ArrayLike,
    *,
    width: float,
    draws: int,
    seed: int,
    known: ArrayLike | None = None,
    level: float | None = None,
    method: str = "auto",
    progress: Callable[[], None] | None = None,
    max_evaluations: int = 3_000_000,
    cheap: bool = False,
    patience: float = np.inf,
) -> LevelSet:
    """Draw uniformly on {objective <= minimum + width}, or on {objective <= level} if given.

    `objective` maps points [m, d] to values [m], not finite where infeasible. It is called only
    inside the box, on batches of varying size. Without `level`, the minimum is refined by a
    local search from the best draw. `known` [j, d] holds local minima: a mode whose basin is
    narrow at every level is found only through them. `method` is "sobol", "population" or
    "auto", which tries the first in up to three dimensions. `progress` is called once a stage.
    If the objective is `cheap`, "auto" puts up with more wasted Sobol points.

    Warns if the effective number of draws is under 80% of `draws`, and raises ConvergenceError
    if they are too few to span the set. Sampling stops at about `max_evaluations`, or with
    that error if the population has not come down to the set within `patience` of them.
    """
    check_choice("method", method, ("auto", "sobol", "population"))
    lower, upper = _check_box(low, high)
    d = len(lower)
    if level is None and not 0 < width < np.inf:
        raise ReparamError(f"width must be positive and finite, not {width}.")
    if level is not None and not np.isfinite(level):
        raise ReparamError(f"level must be finite, not {level}.")
    if not isinstance(draws, int | np.integer) or draws < d + 2:
        raise ReparamError(f"draws must be a whole number of at least {d + 2}, not {draws}.")

    search = Search(
        objective, lower, upper, width=width, level=level, budget=max_evaluations, progress=progress
    )
    rng = np.random.default_rng(seed)
    minima = search.to_unit(_check_known(known, lower, upper))
    minima_values = search(minima)

    used = method
    if method == "auto":
        used = "sobol" if d <= _SOBOL_DIMENSIONS else "population"
    if used == "sobol":
        least_rate = 0.0
        if method == "auto":
            least_rate = _CHEAP_SOBOL_RATE if cheap else _SOBOL_RATE
        points, values = sample_sobol(search, draws, minima, minima_values, rng, least_rate)
        if method == "auto" and len(values) < draws and search.remaining > 0:
            used = "population"
    if used == "population":
        points, values = sample_population(search, draws, minima, minima_values, rng, patience)
    effective = _check_enough(search, points, draws, used)

    extra, first = np.unique(np.vstack([minima, search.best]), axis=0, return_index=True)
    extra_values = np.append(minima_values, search.minimum)[first]
    inside = extra_values <= search.target
    return LevelSet(
        points=search.to_box(np.vstack([points, extra[inside]])),
        values=np.append(values, extra_values[inside]),
        minimum=search.minimum,
        best=search.to_box(search.best),
        level=float(search.target),
        method=used,
        evaluations=search.evaluations,
        draws=len(values),
        effective=effective,
        low=lower,
        high=upper,
    )


def _check_box(low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
    lower, upper = np.array(low, dtype=float), np.array(high, dtype=float)
    if lower.ndim != 1 or lower.shape != upper.shape or len(lower) == 0:
        raise ReparamError(
            f"low and high must be vectors of one length, not {lower.shape} and {upper.shape}."
        )
    for i, (a, b) in enumerate(zip(lower, upper, strict=True)):
        if not -np.inf < a < b < np.inf:
            raise ReparamError(
                f"Sampling needs finite bounds with low < high; coordinate {i} has ({a}, {b})."
            )
    return lower, upper


def _check_known(known: ArrayLike | None, low: Array, high: Array) -> Array:
    if known is None or np.size(known) == 0:
        return np.empty((0, len(low)))
    points = np.atleast_2d(np.asarray(known, dtype=float))
    if points.shape[1:] != low.shape:
        raise ReparamError(f"known must have shape [j, {len(low)}], not {points.shape}.")
    rounding = _ROUNDING * (high - low)
    inside = ((points >= low - rounding) & (points <= high + rounding)).all(axis=1)
    if not inside.all():
        raise ReparamError(f"Row {inside.argmin()} of known is not a point inside the bounds.")
    return np.clip(points, low, high)


def _check_enough(search: Search, points: Array, draws: int, method: str) -> int:
    """The effective number of draws, after an error or a warning if it is too small."""
    repeats = np.unique(points, axis=0, return_counts=True)[1]
    effective = int(len(points) ** 2 // max(np.square(repeats).sum(), 1))
    if not np.isfinite(search.minimum):
        raise ConvergenceError(
            f"The objective was not finite at any of {search.evaluations:,} points. "
            "Narrow the bounds, or give a feasible point."
        )
    if search.minimum > search.target:
        raise ConvergenceError(
            f"No point under the level {search.target:.6g} was found in {search.evaluations:,} "
            f"evaluations; the least value was {search.minimum:.6g}. The set may be empty."
        )
    if effective < max(_ENOUGH * draws, search.dimension + 2):
        remedies = ["narrower bounds", "a wider level set"]
        if method == "sobol":
            remedies.append('method="population"')
        if search.remaining < _SPENT * search.budget:
            remedies.append("fewer draws")
        message = (
            f"The level set has only {effective:,} effective draws of the {draws:,} asked for, "
            f"after {search.evaluations:,} evaluations. Try {' or '.join(remedies)}."
        )
        if effective < search.dimension + 2:
            raise ConvergenceError(message)
        warnings.warn(message, ReparamWarning, stacklevel=3)
    return effective
