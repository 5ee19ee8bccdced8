"""Profiles of the criterion: its least value with some parameters held on a grid.

The profile over pi is that of the transformed criterion, as Han and McCloskey define their
estimator: the least Q(beta, h(zeta, pi)) over beta and zeta. Each of its points starts with the
beta and zeta of the best point so far, and steps in them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from reparam.criterion.objective import Objective
from reparam.criterion.transformed import TransformedObjective
from reparam.model.space import Space
from reparam.numerics.newton import Solutions, minimize
from reparam.numerics.region import FAR_STEPS, Region

_FINEST = 1000  # points of a profile, past which it is not refined
_IRRATIONALS = np.append((1 + 5**0.5) / 2, np.sqrt([2, 3, 7, 11, 13, 17, 19]))
_EFFORT: dict[str, Any] = {"iterations": 4, "tolerance": 1e-3}  # the best points are polished later
# The rest are tuned choices. A coarser grid is quicker, but may miss a narrow valley.
_POINTS_IN_PI, _POINTS = 17, 7  # of a first profile over pi or its like, and over another
_NEIGHBOURS, _MOST_NEAR = 3.4, 0.2  # points count as one within so many steps, or this share
_DIP, _WIGGLY = 0.01, 1 / 8  # statistical units; the share of points in dips that asks for more
_REFINEMENT = 4  # new steps in each old one
_LATTICE_EACH, _LATTICE = 55, 160  # points for each dimension after the first, and at most
_OVERHANG = 0.1  # of a range: the part of a lattice beyond each bound, which is put on the bound
_WIDE = 30  # a positive range whose ends differ by this factor is covered partly on a log scale
_LEAST_REACH, _ANGLE = 0.25, 3  # an open range is covered by tangents, on this share of its width


def resolved_profiles(
    objective: Objective,
    transformed: TransformedObjective | None,
    centres: Solutions,
    held: list[int],
    fine: bool,
) -> Iterator[tuple[Solutions, float]]:
    """Profiles, ever finer while one wiggles, as it does in a frequency; and the share of the
    range within which two of their points count as one. Only a `fine` one is refined."""
    count = _POINTS_IN_PI if fine else _POINTS
    while len(centres.x):
        grid = _grid(objective.space, held, centres.x[:, held], count)
        found = _profile(objective, transformed, centres, held, grid)
        yield found, min(_MOST_NEAR, _NEIGHBOURS / count)
        if len(held) > 1 or not fine or count > _FINEST:
            return
        values = found.value.reshape(len(centres.x), -1)
        unit = objective.unit(centres.value, centres.owner)[:, None]
        depth = np.minimum(values[:, :-2], values[:, 2:]) - _DIP * unit
        dips = (values[:, 1:-1] < depth).sum(axis=1)
        centres, count = centres[dips > _WIGGLY * count], _REFINEMENT * (count - 1) + 1


def _profile(
    objective: Objective,
    transformed: TransformedObjective | None,
    centres: Solutions,
    held: list[int],
    grid: np.ndarray,
) -> Solutions:
    """Minimize over all else with the `held` parameters on a grid."""
    x = centres.x[:, None].repeat(grid.shape[-2], axis=1)
    x[:, :, held] = grid
    if transformed is not None:
        new = transformed.to_new(centres.x)[:, None].repeat(x.shape[1], axis=1)
        new[:, :, held] = grid
        along = transformed.to_original(new)
        x = np.where(np.isfinite(along).all(axis=2, keepdims=True), along, x)
    owner, x = centres.owner.repeat(x.shape[1]), x.reshape(-1, x.shape[2])
    region = objective.region(len(x)).holding(np.isin(np.arange(x.shape[1]), held), x)
    if transformed is None or not transformed.replaced.any():  # then h is the identity
        return minimize(objective, region, x, owner, **_EFFORT)
    return _in_new_coordinates(transformed, region, x, owner)


def _in_new_coordinates(
    transformed: TransformedObjective, region: Region, theta: np.ndarray, owner: np.ndarray
) -> Solutions:
    """From each theta, by steps in beta and zeta. `region` and the result are in the parameters.

    Where h is singular or undefined, as it can be on a bound, a lane steps in the parameters.
    """
    with np.errstate(all="ignore"):
        # A curve of constant zeta can leave the bounds, and h need not exist beyond them.
        inside = region.retract(theta, region.width + 0 * theta, FAR_STEPS, transformed.frame)[0]
        new = transformed.to_new(inside)
        found = minimize(transformed, transformed.region(region, new), new, owner, **_EFFORT)
        found = transformed.in_original(found)
    lost = ~np.isfinite(found.value + found.hessian.sum(axis=(1, 2)))
    if not lost.any():
        return found
    again = minimize(transformed.objective, region[lost], theta[lost], owner[lost], **_EFFORT)
    return found.updated(lost, again)


def _grid(space: Space, held: list[int], centres: np.ndarray, count: int) -> np.ndarray:
    """Values [centres, points, held] that cover the ranges, on a log scale where they are wide."""
    low, high = space.low[held], space.high[held]
    shares = np.linspace(0, 1, count)[:, None]
    if len(held) > 1:  # a lattice gives each axis many values
        steps = np.arange(min(_LATTICE_EACH * (len(held) - 1), _LATTICE))[:, None]
        lattice = steps * np.append(1 / len(steps), np.resize(_IRRATIONALS, len(held) - 1)) % 1
        shares = np.clip((1 + 2 * _OVERHANG) * lattice - _OVERHANG, 0, 1)
    with np.errstate(all="ignore"):
        even = low + (high - low) * shares
        wide = (low > 0) & (high > _WIDE * low)
        bounded = np.where(wide, np.sqrt(even * low * (high / low) ** shares), even)
    reach = (np.abs(centres) + _LEAST_REACH * space.width[held])[:, None]
    open_ended = centres[:, None] + reach * np.tan(_ANGLE * (shares - 0.5))
    return np.clip(np.where(np.isfinite(high - low), bounded, open_ended), low, high)
