"""h for a standalone module when there are no first integrals in symbols.

At the failure value of beta the model's outputs are constant along each curve, so a curve can be
followed by predicting along its tangent and correcting back to the same outputs. The text after
the marker runs on NumPy or jax, and the module supplies the names declared here.
"""

from typing import Any

import numpy as np

xp: Any = None
while_loop: Any = None
_FLOW: Any = None
_outputs: Any = None
_value: Any = None
_linearize: Any = None

# ---


def _to_new(theta: Any) -> list[Any]:
    theta = list(theta)
    moved = _replaced(theta, _FLOW["carried"], _follow(theta, _FLOW["reference"]))
    return [moved[i] for i in _FLOW["order"]]


def _to_original(new: Any) -> list[Any]:
    theta = _replaced(new, _FLOW["order"], new)
    start = _replaced(theta, _FLOW["pi"], _FLOW["reference"])
    return _replaced(theta, _FLOW["carried"], _follow(start, [theta[i] for i in _FLOW["pi"]]))


def _replaced(point: Any, places: Any, values: Any) -> list[Any]:
    changes = dict(zip(places, values, strict=True))
    return [changes.get(i, x) for i, x in enumerate(point)]


def _invariants(theta: Any) -> list[Any]:
    """The outputs at the failure value of beta, on rows of trial data, scaled to a common size."""
    pinned = _replaced(theta, _FLOW["beta"], xp.array(_FLOW["failure"]))
    outputs = _outputs(pinned, xp.array(_FLOW["rows"]))
    return [xp.array(w) * output for w, output in zip(_FLOW["scales"], outputs, strict=True)]


def _follow(theta: Any, target: Any) -> list[Any]:
    """The carried parameters at pi = `target`, on the curve through `theta`; NaN if it ends."""
    carried, pi, width = _FLOW["carried"], _FLOW["pi"], np.array(_FLOW["widths"])

    def gaps(x: Any, t: Any, theta: Any, target: Any) -> list[Any]:
        """How far the outputs have moved, a share `t` of the way there, with x in widths."""
        way = [theta[i] + t * (end - theta[i]) for i, end in zip(pi, target, strict=True)]
        here = _replaced(theta, [*carried, *pi], [*(x[k] * w for k, w in enumerate(width)), *way])
        return [a - b for a, b in zip(_invariants(here), _invariants(theta), strict=True)]

    plain = [_value(x) for x in theta], [_value(x) for x in target]

    def linearize(x: Any, t: Any) -> tuple[Any, Any, Any]:
        """The gaps, a left inverse of their Jacobian in x, and the curve's tangent."""
        gap, slopes = _linearize(lambda z: gaps(z[:-1], z[-1], *plain), xp.append(x, t))
        project = xp.linalg.pinv(xp.nan_to_num(slopes[:, :-1], posinf=0, neginf=0), 1e-14)
        return gap, project, -project @ slopes[:, -1]

    def correct(state: Any) -> Any:
        x, t, _, _, count = state
        gap, project, tangent = linearize(x, t)
        return x - project @ gap, t, tangent, xp.max(xp.abs(gap)), count + 1

    def corrected(x: Any, t: Any) -> Any:
        first = (x, t, xp.zeros_like(x), xp.array(1.0), 0)
        return while_loop(lambda state: (state[4] < 6) & (state[3] > 1e-13), correct, first)

    def advance(state: Any) -> Any:
        x, t, tangent, step, count = state
        ahead = xp.minimum(t + step, 1.0)
        guess = x + (ahead - t) * tangent
        found, _, turned, missed, _ = corrected(guess, ahead)
        # A small correction shows that the step has not jumped to another branch.
        good = (missed < 1e-8) & (xp.max(xp.abs(found - guess) / (1 + xp.abs(x - start))) < 0.01)
        kept = (xp.where(good, a, b) for a, b in ((found, x), (ahead, t), (turned, tangent)))
        return *kept, step * xp.where(good, 1.5, 0.3), count + 1

    start, zero = xp.stack([plain[0][i] for i in carried]) / width, xp.array(0.0)
    state = (start, zero, corrected(start, zero)[2], zero + 0.25, 0)
    x, t, *_ = while_loop(lambda s: (s[1] < 1) & (s[3] > 1e-10) & (s[4] < 1000), advance, state)
    x = xp.where(t == 1, x, xp.nan)
    project = linearize(x, 1.0)[1].reshape(len(carried), len(_FLOW["scales"]), -1)
    root = list(x)
    for _ in range(2):  # each Newton step from the root makes one more derivative exact
        gap = gaps(root, 1.0, theta, target)
        moves = [sum((w * g).sum() for w, g in zip(row, gap, strict=True)) for row in project]
        root = [x - move for x, move in zip(root, moves, strict=True)]
    return [x * w for x, w in zip(root, width, strict=True)]
