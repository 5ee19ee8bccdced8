"""Numbers as text, with enough digits to tell apart what the reader will compare."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

_OF_A_GAP = 2  # significant digits of a gap or a standard error that its neighbours must show
_EXACT = 15  # beyond so many digits, only the shortest exact form shows no rounding noise


def number(value: Any, gap: float = math.inf, least: int = 5) -> str:
    """A float to `least` significant digits, or more if needed to show a change of `gap`.

    Anything but a float is shown as it is.
    """
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "n/a"
    digits = least
    if 0 < gap < abs(value) < math.inf:
        needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(gap)) + _OF_A_GAP
        digits = max(least, needed)
    return exact(value) if digits > _EXACT else f"{value + 0.0:.{digits}g}"


def exact(value: float) -> str:
    """The shortest text that reads back as `value`, for a number that the user chose."""
    return repr(float(value) + 0.0).removesuffix(".0")


def least_gap(values: Iterable[float]) -> float:
    """The least distance between two different finite `values`; infinite if there are no two."""
    ordered = sorted({float(value) for value in values if math.isfinite(value)})
    return min((high - low for low, high in itertools.pairwise(ordered)), default=math.inf)


def told_apart(values: Iterable[float], least: int = 5) -> list[str]:
    """`values` with enough digits that different ones look different."""
    floats = [float(value) for value in values]
    gap = least_gap(floats)
    return [number(value, gap, least) for value in floats]
