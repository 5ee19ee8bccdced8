"""Clocks for the benchmarks."""

import statistics
import time
from collections.abc import Callable
from typing import Any


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def warm(call: Callable[[], Any], repeats: int = 5) -> float:
    """The median seconds of further calls."""
    return statistics.median(once(call)[0] for _ in range(repeats))


def row(work: str, against: str, ours: float, theirs: float, note: str = "") -> dict[str, Any]:
    """One comparison."""
    return {
        "work": work,
        "against": against,
        "ours_seconds": ours,
        "theirs_seconds": theirs,
        "note": note,
    }
