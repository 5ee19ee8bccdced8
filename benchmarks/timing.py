"""Clocks for the benchmarks."""

import resource
import statistics
import sys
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


def peak_megabytes(usage: resource.struct_rusage | None = None) -> float:
    """Of the process whose `usage` is given, or of this one."""
    peak = (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def row(
    work: str, against: str | None, ours: float, theirs: float | None, note: str = ""
) -> dict[str, Any]:
    """One comparison."""
    return {
        "work": work,
        "against": against,
        "ours_seconds": ours,
        "theirs_seconds": theirs,
        "note": note,
    }
