"""Many small systems of equations at once, by Levenberg and Marquardt's steps inside a box.

`newton.minimize` stops at a statistical tolerance. This goes on to rounding error, and takes
systems whose solutions are not isolated.
"""

from collections.abc import Callable

import numpy as np

#: (x [lanes, d], the number of each lane) -> residuals [lanes, m] and their slopes [lanes, m, d]
System = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# Tuned choices, which no theory fixes.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-24, 1e6  # beside the largest curvature
_SOLVED = 1e-14
_PATIENCE, _PROGRESS = 8, 0.9  # a lane stops if so many steps leave this share of its residual


def solve(
    system: System,
    starts: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    width: np.ndarray,
    steps: int = 80,
) -> tuple[np.ndarray, np.ndarray]:
    """Where each start ends, and the length of its residual. A `width` of zero holds a variable."""
    x, live = starts.copy(), np.arange(len(starts))
    residual, slopes, length = _evaluated(system, x, live)
    damping, earlier = np.full(len(x), _FIRST_DAMPING), length.copy()
    for step in range(1, steps + 1):
        live = live[(length[live] > _SOLVED) & (length[live] < np.inf)]
        live = live[damping[live] < _MOST_DAMPING]
        if not len(live):
            break
        descent = -np.einsum("lmd,lm->ld", slopes[live], residual[live])
        blocked = ((x[live] <= box[0]) & (descent < 0)) | ((x[live] >= box[1]) & (descent > 0))
        scale = np.where(blocked, 0.0, width)
        left, values, right = np.linalg.svd(slopes[live] * scale[:, None], full_matrices=False)
        shrunk = values / (values**2 + damping[live, None] * values[:, :1] ** 2 + 1e-300)
        move = np.einsum("lkd,lk->ld", right, shrunk * (residual[live, None] @ left)[:, 0])
        trial = np.clip(x[live] - move * scale, *box)
        found = _evaluated(system, trial, live)
        better = found[2] < length[live]
        for whole, part in zip((x, residual, slopes, length), (trial, *found), strict=True):
            whole[live[better]] = part[better]
        damping[live] = np.maximum(damping[live] * np.where(better, 0.1, 6), _LEAST_DAMPING)
        if step % _PATIENCE == 0:
            live, earlier = live[length[live] < _PROGRESS * earlier[live]], length.copy()
    return x, length


def _evaluated(system: System, x: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, ...]:
    with np.errstate(all="ignore"):
        residual, slopes = system(x, lanes)
        length = np.linalg.norm(residual, axis=1)
        defined = np.isfinite(length) & (np.abs(slopes) < 1e100).all(axis=(1, 2))
    return residual, slopes, np.where(defined, length, np.inf)
