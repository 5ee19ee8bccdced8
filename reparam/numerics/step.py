"""One trust-region step for each lane, which stops exactly on the bounds that it meets."""

from typing import NamedTuple

import numpy as np

from reparam.numerics.frame import Metric
from reparam.numerics.region import Region, finite, solve_gram

_TOUCHING = 10  # an inequality within this many times its rounding error has no room left
_ON_BOUND_WEIGHT = 1e-4  # of a coordinate on its bound, when multipliers are estimated
_LEAST_PIVOT = 1e-5  # of a scaled Hessian's root, below which its flat directions need care
_RADIUS_SLACK, _DAMPINGS = 0.05, 8  # a step may overshoot its radius by this share; tries at that


class Step(NamedTuple):
    """Where the step ends, and what the quadratic model says of it."""

    x: np.ndarray
    decrease: np.ndarray
    length: np.ndarray  # in the metric
    cut_short: np.ndarray  # by the trust radius


class _Walls(NamedTuple):
    """The constraints, linearized in the metric. The last keeps the move orthogonal to `across`."""

    rows: np.ndarray  # unit normals [lanes, walls, d]
    norms: np.ndarray  # of the normals before they were scaled [lanes, walls]
    room: np.ndarray  # the distance to each wall [lanes, walls]
    active: np.ndarray  # whether the move must run along it [lanes, walls]
    equality: np.ndarray  # [walls]


def newton_step(
    region: Region,
    x: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    metric: Metric,
    radius: np.ndarray,
    across: np.ndarray,
) -> Step:
    """Descend the quadratic model, bending along each bound or inequality that is reached.

    The derivatives are along the metric's frame. Negative curvature counts as positive, which
    leads away from saddle points. The move is orthogonal to `across`, where that is not zero.
    """
    is_box = not (region.inequalities.count or region.equalities.count or across.any())
    if is_box and (step := _plain_step(region, x, gradient, hessian, metric, radius)):
        return step
    walls = _linearize(region, x, metric, across)
    at_low, at_high = x <= region.low, x >= region.high
    reduced = g = gradient * metric.scale
    if walls.active.any():
        multipliers = _multipliers(walls, g, metric.projector(at_low | at_high))
        walls.active[:] &= walls.equality | (multipliers > 0)  # leave a wall that does not press
        multipliers *= walls.active
        reduced = g - np.einsum("lc,lcd->ld", multipliers, walls.rows)
        bent = region.curvature(x, (multipliers / walls.norms)[:, :-1])
        if metric.frame is not None and np.ndim(bent):
            bent = metric.frame.T @ bent @ metric.frame
        hessian = hessian - bent  # of the Lagrangian
    pressure = metric.pressure(reduced, at_low | at_high)
    fixed = at_low & (pressure > 0) | at_high & (pressure < 0) | (at_low & at_high)
    h = finite(hessian * metric.scale[:, :, None] * metric.scale[:, None])
    return _bent_path(region, x, g, h, metric, radius, walls, fixed)


def _plain_step(
    region: Region,
    x: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    metric: Metric,
    radius: np.ndarray,
) -> Step | None:
    """Newton's own step, which is much quicker to find. None unless it serves in every lane."""
    held = region.low >= region.high
    if metric.frame is not None and held.any():
        return None
    scale = np.where(held, 0, metric.scale)
    g, h = gradient * scale, hessian * scale[:, :, None] * scale[:, None]
    h += held[:, None] * np.eye(x.shape[1])
    try:
        pivots = np.diagonal(np.linalg.cholesky(h), axis1=1, axis2=2)
    except np.linalg.LinAlgError:
        return None
    if not pivots.min() > _LEAST_PIVOT:
        return None
    move = np.linalg.solve(h, -g[:, :, None])[:, :, 0]
    end, length = x + metric.shift(move), np.sqrt((move * move).sum(axis=1))
    if not ((length <= radius).all() and ((end >= region.low) & (end <= region.high)).all()):
        return None
    return Step(end, -(g * move).sum(axis=1) / 2, length, np.zeros(len(x), dtype=bool))


def _linearize(region: Region, x: np.ndarray, metric: Metric, across: np.ndarray) -> _Walls:
    equality = np.append(region.is_equality, True)
    value, slopes, tolerance = region.constraints(x)
    rows = np.concatenate([metric.slopes(slopes), across[:, None]], axis=1)
    norms = np.maximum(np.linalg.norm(rows, axis=2), 1e-300)
    rows = finite(rows / norms[:, :, None])
    room = np.zeros(norms.shape)
    room[:, :-1] = np.where(value > _TOUCHING * tolerance, value, 0) / norms[:, :-1]
    return _Walls(rows, norms, room, (equality | (room == 0)) & rows.any(axis=2), equality)


def _multipliers(walls: _Walls, g: np.ndarray, off_bounds: np.ndarray) -> np.ndarray:
    """Of the active walls [lanes, walls], by least squares on the projector `off_bounds`."""
    inner = off_bounds + _ON_BOUND_WEIGHT * np.eye(g.shape[1])
    weighted = walls.rows * walls.active[:, :, None] @ inner
    return solve_gram(weighted, (weighted @ inner @ g[:, :, None])[:, :, 0])


def _bent_path(
    region: Region,
    x: np.ndarray,
    g: np.ndarray,
    h: np.ndarray,
    metric: Metric,
    radius: np.ndarray,
    walls: _Walls,
    fixed: np.ndarray,
) -> Step:
    """Go toward the model's minimum as far as the first bound or wall, hold that, and go on.

    `g` and `h` are in the metric. This uses up `g`, `walls` and `fixed` [lanes, d].
    """
    (count, d), (rows, _, room, active, equality) = x.shape, walls
    end, decrease, cut_short = x.copy(), np.zeros(count), np.zeros(count, dtype=bool)
    left, i = radius.copy(), np.arange(count)  # the radius that is left, and the lanes still going
    for _ in range(d + len(equality)):
        move, slope, bend, cut = _in_subspace(
            g[i], h[i], metric[i].projector(fixed[i]), rows[i] * active[i, :, None], left[i]
        )
        shift = np.where(fixed[i], 0, metric[i].shift(move))
        wall = np.where(shift < 0, region.low[i], region.high[i])
        rate = np.einsum("lcd,ld->lc", rows[i], move)
        closing = (rate < 0) & ~active[i] & ~equality
        shares = np.concatenate(
            [
                np.where(shift != 0, (wall - end[i]) / shift, np.inf),
                np.where(closing, room[i] / -rate, np.inf),
            ],
            axis=1,
        )
        share = np.clip(shares.min(axis=1), 0, 1)
        hits = shares <= share[:, None]
        end[i] = np.where(hits[:, :d], wall, end[i] + share[:, None] * shift)
        decrease[i] += share * slope - share**2 * bend / 2
        cut_short[i] |= cut
        blocked = share < 1
        if not blocked.any():
            break
        fixed[i] |= hits[:, :d]
        active[i] |= hits[:, d:]
        room[i] += share[:, None] * rate
        g[i] += share[:, None] * np.einsum("lij,lj->li", h[i], move)
        left[i] -= share * np.linalg.norm(move, axis=1)
        i = i[blocked]
    return Step(end, decrease, np.linalg.norm(metric.move(end - x), axis=1), cut_short)


def _in_subspace(
    g: np.ndarray, h: np.ndarray, projector: np.ndarray, rows: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The step s in the range of `projector`, orthogonal to `rows` and within `radius`.

    Also -g's, s'|h|s, and whether the radius cut it short.
    """
    identity = np.eye(g.shape[1])
    if rows.any():
        rows = rows @ projector
        rows = rows / np.maximum(np.linalg.norm(rows, axis=2, keepdims=True), 1e-100)
        projector = projector - rows.swapaxes(1, 2) @ solve_gram(rows, rows)
    curvature, vectors = np.linalg.eigh(projector @ h @ projector + identity - projector)
    curvature = np.abs(curvature)
    curvature += 1e-15 * curvature.max(axis=1, keepdims=True) + 1e-300
    vectors = projector @ vectors
    pull = -np.einsum("ld,ldk->lk", np.einsum("lij,lj->li", projector, g), vectors)
    move = pull / curvature
    cut = np.linalg.norm(move, axis=1) > radius
    if cut.any():
        move = _damped(pull, curvature, radius, cut)
    step = np.einsum("ldk,lk->ld", vectors, move)
    return step, (pull * move).sum(axis=1), (curvature * move**2).sum(axis=1), cut


def _damped(
    pull: np.ndarray, curvature: np.ndarray, radius: np.ndarray, cut: np.ndarray
) -> np.ndarray:
    """pull / (curvature + damping) [lanes, d], which is about `radius` long in the `cut` lanes.

    The damping comes from Newton's method on 1/length, which is nearly linear in it.
    """
    move = pull / curvature
    for _ in range(_DAMPINGS):
        length = np.linalg.norm(move, axis=1)
        excess = np.where(cut, length / radius - 1, 0)
        if not (excess > _RADIUS_SLACK).any():
            break
        more = finite(excess * length**2 / (move**2 / curvature).sum(axis=1))
        curvature = curvature + more[:, None]
        move = pull / curvature
    return np.asarray(move)
