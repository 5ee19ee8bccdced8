"""Roots of a few equations inside bounds, by damped Newton steps from several starts.

The text after the marker runs on NumPy or jax, and is pasted into standalone exports. The
backend supplies the three names that are declared here. That is why this stands apart from
`reparam.numerics`: it may import nothing, and must be traceable. It also solves systems of
equations, for which there is no bracket.
"""

from typing import Any

xp: Any = None
while_loop: Any = None
implicitly: Any = None

# ---
from typing import Any  # noqa: E402, F811


def bounded_root(residuals: Any, known: Any, starts: Any, low: Any, high: Any) -> Any:
    """The x with residuals(x, known) = 0: inside the bounds if it can be, NaN if there is none."""

    def search(given: Any, quick: bool = False) -> Any:
        """With `quick`, only a few steps from the most promising start, inside the bounds."""
        shape = xp.broadcast_shapes(*(xp.shape(value) for value in given))
        tail = (1,) * len(shape)
        first = xp.reshape(xp.array(starts), (len(starts), -1, *tail))
        floor, ceiling = (xp.reshape(xp.array(end), (-1, 1, *tail)) for end in (low, high))
        width = xp.ptp(first, axis=1, keepdims=True)
        x = xp.broadcast_to(first, (*first.shape[:2], *shape))

        def misfit(x: Any) -> Any:
            return xp.stack([xp.broadcast_to(r, x.shape[1:]) for r in residuals(x, given)])

        sizes = xp.nan_to_num(xp.abs(misfit(x)), nan=xp.inf, posinf=xp.inf)
        middle = xp.sum(xp.isfinite(sizes), axis=1, keepdims=True) // 2
        scale = xp.maximum(xp.take_along_axis(xp.sort(sizes, axis=1), middle, axis=1), 1e-300)
        if quick:
            x = _choose(x, xp.max(sizes / scale, axis=0))
        done = xp.zeros(x.shape[1:], dtype=bool)
        x, done = _newton(misfit, x, done, floor, ceiling, width, scale, 10 if quick else 80)
        if quick:
            return xp.where(done, x, xp.nan)[:, 0]
        x, done = _newton(misfit, x, done, -xp.inf, xp.inf, width, scale, 80)
        error = xp.max(xp.nan_to_num(xp.abs(misfit(x)) / scale, nan=xp.inf), axis=0)
        outside = xp.max(xp.maximum(xp.maximum(floor - x, x - ceiling), 0) / width, axis=0)
        ranking = xp.where(error < 1e-9, error + xp.maximum(outside - 1e-9, 0), xp.inf)
        return xp.where(xp.isfinite(xp.min(ranking, axis=0)), _choose(x, ranking)[:, 0], xp.nan)

    return implicitly(residuals, known, search)


def _choose(x: Any, ranking: Any) -> Any:
    return xp.take_along_axis(x, xp.argmin(ranking, axis=0)[None, None], axis=1)


def _newton(
    misfit: Any, x: Any, done: Any, low: Any, high: Any, width: Any, scale: Any, steps: int
) -> Any:
    """Improve each start x[:, i] until one of them is `done` or all have stalled."""
    size = len(x)
    identity = xp.eye(size)

    def active(done: Any, damping: Any) -> Any:
        return ~xp.any(done, axis=0) & (damping > 1e-6)

    def proceed(state: Any) -> Any:
        _, done, _, damping, count = state
        return (count < steps) & xp.any(active(done, damping))

    def step(state: Any) -> Any:
        x, done, value, damping, count = state
        # A longer difference sees through rounding where the function is flat and steps have
        # failed. A shorter one is needed next to a bound, where it may be singular.
        room = xp.minimum(high - x, x - low)
        nudge = 1e-7 * (width + xp.abs(x)) / xp.sqrt(xp.maximum(damping, 1e-6))
        nudge = xp.minimum(nudge, xp.where(room > 1e-10 * width, 1e-4 * room, xp.inf))
        nudge = nudge * xp.where(high - x < x - low, -1, 1)
        units = xp.reshape(identity, (size, size, *(1,) * (x.ndim - 1)))
        slopes = [
            (misfit(x + u * nudge) - value) / scale * (width / nudge)[j]
            for j, u in enumerate(units)
        ]
        matrix = xp.moveaxis(xp.nan_to_num(xp.stack(slopes, axis=-1), posinf=0, neginf=0), 0, -2)
        singular = xp.linalg.det(matrix)[..., None, None] == 0
        inverse = xp.linalg.inv(xp.where(singular, identity, matrix))

        def correction(value: Any) -> Any:
            return xp.einsum("...ij,j...->i...", inverse, value / scale)

        move = correction(value)
        length = xp.linalg.norm(move, axis=0)
        reach = 1 + xp.linalg.norm(x / width, axis=0)
        trial = xp.clip(x - damping * move * width / xp.maximum(1, length / reach), low, high)
        new = misfit(trial)
        left = xp.linalg.norm(correction(new), axis=0)
        moving = active(done, damping)
        better = moving & (left < length)
        x, value = xp.where(better, trial, x), xp.where(better, new, value)
        small = xp.max(xp.abs(value / scale), axis=0) < 1e-9
        settled = (length < 1e-12) | (better & (left < 1e-15))
        damping = xp.where(better, xp.minimum(1, 4 * damping), damping / 8)
        return x, done | (moving & small & settled), value, damping, count + 1

    return while_loop(proceed, step, (x, done, misfit(x), xp.ones(x.shape[1:]), 0))[:2]
