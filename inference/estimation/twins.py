"""Distant points that fit exactly as well as the estimate, because of a symmetry of the model.

The labels of a mixture's components can be swapped, and a scale that is only ever squared can
change its sign. A set that left such a twin out would reject a value whose statistic is zero.
"""

import numpy as np

from reparam.criterion.objective import Objective
from reparam.derivation.twins import twins_of
from reparam.derivation.waves import aliases
from reparam.inference.estimation.downhill import descend
from reparam.inference.estimation.linear import projected
from reparam.numerics.newton import Solutions

_CLOSE = 1.0  # statistical units within which a mirror image is worth a descent
_CLOSE_ON_PART = 10.0  # the same on a thinned sample, which a twin fits exactly as well too
_GUESSES = 4  # mirror images of a FunctionModel that get a descent in any case
_MOVED = 1e-6  # the relative change below which an image is the point itself
_STEPS = 40  # of a descent, which is short if the image is a twin


def searched_minima(objective: Objective, minima: Solutions) -> Solutions:
    """The twins of `minima` that are not mirror images, such as 1/theta in a moving average."""
    if not len(minima.x):
        return minima
    points, source = twins_of(objective.model, minima.x)
    aliased = _aliased(objective, minima)
    points, owner = np.vstack([points, aliased.x]), np.append(minima.owner[source], aliased.owner)
    if not len(points):
        return minima[:0]
    return descend(objective, objective.region(len(points)), points, owner, iterations=_STEPS)


def _aliased(objective: Objective, minima: Solutions) -> Solutions:
    """The best points with the frequencies that evenly spaced rows cannot tell from theirs."""
    found = minima[:0]
    for theta, whose in zip(minima.x, minima.owner, strict=True):
        for alias in aliases(objective.model, theta[None], objective.samples[whose].table.T):
            region = objective.region(1).holding(alias != theta, alias)
            found = found + descend(objective, region, alias, np.array([whose]), iterations=_STEPS)
    return found


def mirrored_minima(objective: Objective, minima: Solutions) -> Solutions:
    """The minima that the mirror images of `minima` lead to."""
    orders, signs, likely = objective.criterion.mirrors
    images = (minima.x[:, orders] * signs).reshape(-1, minima.x.shape[1])
    source = np.arange(len(minima.x)).repeat(len(orders))
    moved = np.abs(images - minima.x[source]) > _MOVED * np.abs(images)
    owner, projection = minima.owner[source], projected(objective, objective.region(1))
    if projection is not None and (moved := moved & ~projection.linear).any():
        lanes = np.flatnonzero(moved.any(axis=1))
        images[lanes] = projection.solved(images[lanes], owner[lanes])
    usable = moved.any(axis=1) & objective.space.contains(images)
    if not usable.any():
        return minima[:0]
    thin, values = objective.thinned, np.full((len(minima.x), len(orders)), np.inf)
    values.flat[usable] = thin.values(images[usable], owner[usable])
    limit = minima.value + _CLOSE * objective.unit(minima.value, minima.owner)
    if thin is objective:
        close = values <= limit[:, None]
    else:  # only an image that is close on a part of the sample is tried on all of it
        here = thin.values(minima.x, minima.owner)
        close = values <= (here + _CLOSE_ON_PART * thin.unit(here, minima.owner))[:, None]
        if (lanes := np.flatnonzero(close)).size:
            close.flat[lanes] = (
                objective.values(images[lanes], owner[lanes]) <= limit[source[lanes]]
            )
    chosen = likely | close
    if not objective.criterion.has_formulas:
        chosen |= np.argsort(np.argsort(values, axis=1), axis=1) < _GUESSES
    lanes = np.flatnonzero(chosen & np.isfinite(values))
    if not len(lanes):
        return minima[:0]
    region, ceiling = objective.region(len(lanes)), limit[source[lanes]]
    return descend(
        objective, region, images[lanes], owner[lanes], iterations=_STEPS, ceiling=ceiling
    )
