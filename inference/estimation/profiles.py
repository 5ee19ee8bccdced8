"""Profiles of the criterion: its least value with some parameters held on a grid.

The profile over pi is that of the transformed criterion, as Han and McCloskey define their
estimator: the least Q(beta, h(zeta, pi)) over beta and zeta. Each of its points starts with the
beta and zeta of the best point so far. The steps are then taken in the other original parameters,
which at a fixed pi are coordinates for beta and zeta in which the bounds are a box.
"""

from collections.abc import Iterator

import numpy as np

from reparam.criterion.objective import Objective
from reparam.criterion.transformed import Transformed
from reparam.model.space import Space
from reparam.numerics.newton import Solutions, minimize

_FINEST = 1000  # points of a profile, past which it is not refined
_IRRATIONALS = np.append((1 + 5**0.5) / 2, np.sqrt([2, 3, 7, 11, 13, 17, 19]))


def resolved_profiles(
    objective: Objective, transformed: Transformed | None, centres: Solutions, held: list[int]
) -> Iterator[tuple[Solutions, float]]:
    """Profiles, ever finer while one wiggles, as it does in a frequency; and the share of the
    range within which two of their points count as one."""
    count = 17 if transformed else 7
    while len(centres.x):
        grid = _grid(objective.space, held, centres.x[:, held], count)
        found = _profile(objective, transformed, centres, held, grid)
        yield found, min(0.2, 3.4 / count)
        if len(held) > 1 or transformed is None or count > _FINEST:
            return
        values = found.value.reshape(len(centres.x), -1)
        depth = (
            np.minimum(values[:, :-2], values[:, 2:])
            - 0.01 * objective.unit(centres.value, centres.owner)[:, None]
        )
        dips = (values[:, 1:-1] < depth).sum(axis=1)
        centres, count = centres[dips > count / 8], 4 * count - 3


def _profile(
    objective: Objective,
    transformed: Transformed | None,
    centres: Solutions,
    held: list[int],
    grid: np.ndarray,
) -> Solutions:
    """Minimize over all else with the `held` parameters on a grid."""
    x = centres.x[:, None].repeat(grid.shape[-2], axis=1)
    x[:, :, held] = grid
    if transformed is not None:
        along = transformed.with_pi(centres.x, x[:, :, held])
        x = np.where(np.isfinite(along).all(axis=2, keepdims=True), along, x)
    owner, x = centres.owner.repeat(x.shape[1]), x.reshape(-1, x.shape[2])
    region = objective.region(len(x)).holding(np.isin(np.arange(x.shape[1]), held), x)
    return minimize(objective, region, x, owner, iterations=4, tolerance=1e-3)


def _grid(space: Space, held: list[int], centres: np.ndarray, count: int) -> np.ndarray:
    """Values [centres, points, held] that cover the ranges, on a log scale where they are wide."""
    low, high = space.low[held], space.high[held]
    shares = np.linspace(0, 1, count)[:, None]
    if len(held) > 1:  # a lattice gives each axis many values; its outer points go on the bounds
        steps = np.arange(min(55 * (len(held) - 1), 160))[:, None]
        lattice = steps * np.append(1 / len(steps), np.resize(_IRRATIONALS, len(held) - 1)) % 1
        shares = np.clip(1.2 * lattice - 0.1, 0, 1)
    with np.errstate(all="ignore"):
        even = low + (high - low) * shares
        wide = (low > 0) & (high > 30 * low)
        bounded = np.where(wide, np.sqrt(even * low * (high / low) ** shares), even)
    reach = (np.abs(centres) + space.width[held] / 4)[:, None]
    open_ended = centres[:, None] + reach * np.tan(3 * (shares - 0.5))
    return np.clip(np.where(np.isfinite(high - low), bounded, open_ended), low, high)
