"""Local searches of a criterion, which do not give up easily and are not fooled by a spike."""

from dataclasses import replace
from typing import Any

import numpy as np

from reparam.criterion.objective import Objective
from reparam.inference.estimation.linear import projected
from reparam.numerics.newton import Solutions, minimize
from reparam.numerics.region import Region

_COLLAPSED = 1e-7  # a standard error, over its parameter's typical range, that only a spike has
_STILL_RISING = 0.1  # statistical units that a Newton step in one parameter would gain


def descend(
    objective: Objective, region: Region, starts: np.ndarray, owner: np.ndarray, **options: Any
) -> Solutions:
    """`minimize`, but a lane that ends on a spike of a likelihood has an infinite value."""
    found = minimize(objective, region, starts, owner, **options)
    return replace(found, value=np.where(on_spike(objective, region, found), np.inf, found.value))


def resume(
    objective: Objective, region: Region, found: Solutions, *, iterations: int, tolerance: float
) -> Solutions:
    """Go on from `found`, first with the linear parameters solved for. No lane gets worse."""
    x = found.x
    if (projection := projected(objective, region)) is not None:
        rough = projection.descend(region, x, found.owner)
        x = np.where((rough.value < found.value)[:, None], rough.x, x)
    again = descend(objective, region, x, found.owner, iterations=iterations, tolerance=tolerance)
    return found.updated(np.isfinite(again.value), again[np.isfinite(again.value)])


def on_spike(objective: Objective, region: Region, found: Solutions) -> np.ndarray:
    """The lanes in which a likelihood rises without limit, as a variance shrinks onto one row.

    Such a point is no estimate. It has an enormous curvature, and yet it is not stationary.
    """
    spike = np.zeros(len(found.x), dtype=bool)
    if not objective.criterion.is_likelihood:
        return spike
    unit = objective.unit(found.value, found.owner)[:, None]
    bend = np.abs(np.diagonal(found.hessian, axis1=1, axis2=2))
    with np.errstate(all="ignore"):
        sharp = (bend * (_COLLAPSED * region.width) ** 2 > unit).any(axis=1)
        sharp &= np.isfinite(found.value)
        if sharp.any():
            x, inside = found.x[sharp], region[sharp]
            gradient = objective.derivatives(x, found.owner[sharp])[1]
            free = (x > inside.low) & (x < inside.high)
            for functions in (region.inequalities, region.equalities, region.denominators):
                if functions is not None:
                    free[:, functions.involved] = False
            rising = gradient**2 > _STILL_RISING * unit[sharp] * bend[sharp]
            rising |= np.isnan(gradient)  # so far up that the slope has overflowed
            spike[sharp] = (free & rising).any(axis=1)
    return spike
