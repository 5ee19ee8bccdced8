"""The least criterion under restrictions r(theta) = v, for many values v at once."""

from dataclasses import replace

import numpy as np

from reparam.inference.estimation import nonsmooth
from reparam.inference.estimation.functions import Functions
from reparam.inference.estimation.newton import Solutions, minimize
from reparam.inference.estimation.objective import Objective
from reparam.inference.estimation.search import Found, curvature_roots, leaders

_STARTS = 2


def restricted_minimum(
    objective: Objective,
    found: Found,
    r: Functions,
    values: np.ndarray,
    owner: np.ndarray,
    ceiling: np.ndarray | None = None,
    *,
    near: bool = False,
) -> Solutions:
    """For each values[i] on sample owner[i]. The value is infinite where no theta has r = v.

    The starts are the known minima and profile points whose quadratic models promise most, each
    moved onto the restriction as its own model advises. A lane may stop above its `ceiling`.
    With `near`, the points are restricted minima themselves, and only the closest are used.
    """
    pool = found.optima + found.profile
    pool = pool[np.isfinite(pool.value)]
    width, roots = objective.space.width, curvature_roots(objective, pool)
    level, slopes = (np.nan_to_num(a, posinf=0, neginf=0) for a in r(pool.x))
    white = slopes @ roots
    carried, variance = roots @ white.mT, white @ white.mT
    ridge = 1e-12 * np.diagonal(variance, axis1=1, axis2=2)[:, None] * np.eye(r.count)
    precision = np.linalg.inv(variance + ridge + 1e-200 * np.eye(r.count))
    query, source = np.nonzero(owner[:, None] == pool.owner)
    gap = values[query] - level[source]
    with np.errstate(all="ignore"):
        multipliers = np.einsum("lij,lj->li", precision[source], gap)
        move = np.nan_to_num(np.einsum("ldi,li->ld", carried[source], multipliers))
        reach = np.where(
            np.isinf(objective.model._space.high - objective.model._space.low), np.inf, width
        )
        stride = np.abs(move / reach).max(axis=1)
        promise = pool.value[source] + (gap * multipliers).sum(axis=1) / 2
    starts = pool.x[source] + move / np.maximum(1, stride)[:, None]
    small = objective.thinned is objective
    if near:
        sides = (
            np.where(sign * gap[:, 0] >= 0, np.abs(gap).sum(axis=1), np.inf) for sign in (1, -1)
        )
        chosen = np.union1d(*(_lowest(side, query, 1) for side in sides))
        chosen = chosen if small else _lowest(np.abs(gap).sum(axis=1), query, 1)
    else:
        chosen = _lowest(promise, query, _STARTS if small else 1)
        others = [stride, source] if small else [stride]  # the nearest point, and the estimate
        chosen = np.unique(np.concatenate([chosen, *(_lowest(s, query, 1) for s in others)]))
    query = query[chosen]
    limit = None if ceiling is None else ceiling[query]
    solved = continued(objective, r, starts[chosen], values[query], owner[query], limit)
    lost = np.setdiff1d(np.arange(len(values)), query[np.isfinite(solved.value)])
    if len(lost):  # the restriction may hold only far from every known point
        far = objective.space.sample(np.random.default_rng(0), 12, corners=True)
        again = lost.repeat(len(far))
        limit = None if ceiling is None else ceiling[again]
        points = np.tile(far, (len(lost), 1))
        solved = solved + continued(objective, r, points, values[again], owner[again], limit)
        query = np.concatenate([query, again])
    return replace(leaders(replace(solved, owner=query), 1), owner=owner)


def continued(
    objective: Objective,
    r: Functions,
    starts: np.ndarray,
    values: np.ndarray,
    owner: np.ndarray,
    ceiling: np.ndarray | None = None,
) -> Solutions:
    """The nearest restricted minimum to each start."""
    region = replace(objective.region(len(starts)), equalities=r, target=values)
    if not objective.smooth:
        return nonsmooth.descend(objective, region, starts, owner)
    return minimize(objective, region, starts, owner, tolerance=1e-6, ceiling=ceiling)


def _lowest(score: np.ndarray, query: np.ndarray, count: int) -> np.ndarray:
    """The `count` lanes with the lowest score for each query."""
    order = np.lexsort((score, query))
    return order[np.arange(len(order)) - np.searchsorted(query, query[order]) < count]
