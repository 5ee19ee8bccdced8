"""Roots of a few equations inside bounds, by damped Newton steps from several starts.

The text after the marker runs on NumPy or jax, and is pasted into standalone exports. The
backend supplies the three names that are declared here.
"""

from typing import Any

xp: Any
while_loop: Any
implicitly: Any

# ---
from typing import Any  # noqa: E402, F811


def bounded_root(residuals: Any, known: Any, starts: Any, low: Any, high: Any) -> Any:
    """The x with residuals(x, known) = 0: inside the bounds if it can be, NaN if there is none."""

    def search(given: Any) -> Any:
        shape = xp.broadcast_shapes(*(xp.shape(value) for value in given))
        tail = (1,) * len(shape)
        first = xp.reshape(xp.array(starts), (len(starts), -1, *tail))
        floor, ceiling = (xp.reshape(xp.array(end), (-1, 1, *tail)) for end in (low, high))
        width = xp.ptp(first, axis=1, keepdims=True)
        x = xp.broadcast_to(first, (*first.shape[:2], *shape))

        def misfit(x: Any) -> Any:
            return xp.stack([xp.broadcast_to(r, x.shape[1:]) for r in residuals(x, given)])

        sizes = xp.abs(misfit(x))
        scale = xp.nanmedian(xp.where(xp.isfinite(sizes), sizes, xp.nan), axis=1, keepdims=True)
        x = _newton(misfit, x, floor, ceiling, width, scale)
        x = _newton(misfit, x, -xp.inf, xp.inf, width, scale)
        error = xp.max(xp.nan_to_num(xp.abs(misfit(x)) / scale, nan=xp.inf), axis=0)
        outside = xp.max(xp.maximum(xp.maximum(floor - x, x - ceiling), 0) / width, axis=0)
        ranking = xp.where(error < 1e-9, error + xp.maximum(outside - 1e-9, 0), xp.inf)
        best = xp.take_along_axis(x, xp.argmin(ranking, axis=0)[None, None], axis=1)[:, 0]
        return xp.where(xp.isfinite(xp.min(ranking, axis=0)), best, xp.nan)

    return implicitly(residuals, known, search)


def _newton(misfit: Any, x: Any, low: Any, high: Any, width: Any, scale: Any) -> Any:
    """Improve each start x[:, i] until one of them has converged or all have stalled."""
    size = len(x)
    identity = xp.eye(size)

    def proceed(state: Any) -> Any:
        _, value, damping, count = state
        solved = xp.any(xp.max(xp.abs(value / scale), axis=0) < 1e-17, axis=0)
        return (count < 80) & xp.any(~solved & xp.any(damping > 1e-6, axis=0))

    def step(state: Any) -> Any:
        x, value, damping, count = state
        nudge = 1e-7 * (width + xp.abs(x)) * xp.where(high - x < x - low, -1, 1)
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
        better = xp.linalg.norm(correction(new), axis=0) < length
        shrunk = xp.where(length < 1e-13, 0, damping / 8)
        damping = xp.where(better, xp.minimum(1, 4 * damping), shrunk)
        return xp.where(better, trial, x), xp.where(better, new, value), damping, count + 1

    return while_loop(proceed, step, (x, misfit(x), xp.ones(x.shape[1:]), 0))[0]
