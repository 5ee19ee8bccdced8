"""Many one-dimensional roots at once, each from a bracket.

`regula_falsi` is for a function whose values are costly, and `bisect` for a yes-or-no condition.
scipy's `elementwise.find_root` replaces neither: it needs three or four times as many values for a
root that is tiny beside its bracket, and about ten times as long for a yes-or-no condition. A
single root of a cheap, smooth function is left to scipy's `brentq`.
"""

from collections.abc import Callable

import numpy as np

#: points -> whether each is on the same side as the first ends of the brackets
Condition = Callable[[np.ndarray], np.ndarray]

_ROUNDING = 4e-16  # the relative width of a bracket whose ends are neighbouring floats
# Tuned choices, which affect only how many steps a root takes.
_MOST_STEPS = 100
_OFF_THE_ENDS = 1e-6  # the least share of the bracket between a trial and either end
_MOST_REPEATS = 3  # of moving the same end, after which the bracket is halved
_LOPSIDED = 1e3  # it is also halved if the positive height is this many times 1 + the other's size


def regula_falsi(
    function: Callable[[np.ndarray], np.ndarray],
    ends: np.ndarray,
    heights: np.ndarray,
    close: np.ndarray,
    resolution: float,
) -> np.ndarray:
    """A root in each bracket, by regula falsi with the Anderson-Bjorck correction.

    Where that is slow, or a height is infinite, the bracket is halved instead.

    Args:
        function: The height at each of some points. It gets one from each unfinished bracket.
        ends: [2, brackets], in either order along the line.
        heights: At the `ends`: negative in the first row, and positive in the second.
        close: A point whose height is smaller than this [brackets] is a root.
        resolution: A bracket is finished when it has shrunk to this share of its first width, or
            of its distance from zero if that is less.

    Returns:
        The roots [brackets]. Where the function jumps over zero, the last point before the jump.
        At a multiple root the bracket shrinks slowly, so `close` and not `resolution` decides.
    """
    ends, heights = ends.astype(float), heights.astype(float)
    roots, span = ends[0].copy(), np.abs(ends[1] - ends[0])
    live, last_side, repeats = np.arange(len(span)), np.full(len(span), -1), np.zeros(len(span))
    for _ in range(_MOST_STEPS):
        (a, b), (fa, fb) = ends[:, live], heights[:, live]
        with np.errstate(invalid="ignore"):
            secant = a + np.clip(fa / (fa - fb), _OFF_THE_ENDS, 1 - _OFF_THE_ENDS) * (b - a)
        slow = np.isinf(fb - fa) | (repeats[live] >= _MOST_REPEATS) | (fb > _LOPSIDED * (1 - fa))
        trial = np.where(slow, _middle_at_any_scale(a, b, span[live]), secant)
        height = function(trial)
        side = (height > 0).astype(int)

        # When one end moves twice running, the other's height is scaled down to draw a trial to it.
        with np.errstate(invalid="ignore", divide="ignore"):
            factor = 1 - height / heights[side, live]
        repeated = (side == last_side[live]) & ~slow
        heights[1 - side, live] *= np.where(repeated, np.where(factor > 0, factor, 0.5), 1)
        ends[side, live], heights[side, live], last_side[live] = trial, height, side
        repeats[live] = np.where(repeated, repeats[live] + 1, 0)

        found = np.abs(height) < close[live]
        roots[live] = np.where(found, trial, ends[0, live])
        size = np.abs(ends[:, live]).max(axis=0)
        narrow = resolution * np.clip(size, 1e-30 * span[live], span[live]) + _ROUNDING * size
        live = live[~found & (np.abs(ends[1] - ends[0])[live] > narrow)]
        if not len(live):
            break
    return roots


def bisect(
    holds: Condition,
    inside: np.ndarray,
    outside: np.ndarray,
    steps: int,
    between: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda a, b: (a + b) / 2,
) -> tuple[np.ndarray, np.ndarray]:
    """The brackets after `steps` halvings, with the condition true `inside` and false `outside`.

    The ends may be points [brackets, d], if `holds` then returns [brackets, 1].
    """
    for _ in range(steps):
        middle = between(inside, outside)
        within = holds(middle)
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    return inside, outside


def neighbouring_floats(
    holds: Condition, inside: np.ndarray, outside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The two floats between `inside` and `outside` at which `holds` turns false.

    Halving the count of floats between the two, not their distance, takes 64 steps at any scale.
    """
    near, far = bisect(lambda k: holds(_unrank(k)), _rank(inside), _rank(outside), 64, _middle_rank)
    return _unrank(near), _unrank(far)


def _rank(x: np.ndarray) -> np.ndarray:
    """How many floats above zero each x is."""
    return np.asarray(np.abs(x).view(np.int64) * np.where(x < 0, -1, 1))


def _unrank(rank: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(rank).view(np.float64) * np.where(rank < 0, -1, 1))


def _middle_rank(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(a + b) // 2, without overflow."""
    return np.asarray(a // 2 + b // 2 + (a % 2 + b % 2) // 2)


def _middle_at_any_scale(a: np.ndarray, b: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The middle of each bracket: on a log scale if one end is far nearer to zero."""
    small, large = np.minimum(abs(a), abs(b)), np.maximum(abs(a), abs(b))
    share = np.divide(large, span, out=np.ones_like(large), where=span > 0)
    small = np.where(small > 0, small, large * np.minimum(0.25, share))
    logarithmic = (np.sign(a) * np.sign(b) >= 0) & (small < large / 10)
    return np.where(logarithmic, np.sign(a + b) * np.sqrt(small) * np.sqrt(large), (a + b) / 2)
