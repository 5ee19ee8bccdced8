"""Calling a compiled program on many points, a fixed number at a time, on several cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

_ROWS_A_CALL, _MOST_LANES = 2048, 96  # more lanes would mostly be padding
_MOST_THREADS = 4  # more would mostly wait for the interpreter
_BATCHES_EACH = 2  # that a thread must get, to be worth waking


def lanes_for(rows: int) -> int:
    """How many points one call evaluates: enough to outweigh the cost of calling."""
    return min(max(round(_ROWS_A_CALL / max(rows, 1)), 1), _MOST_LANES)


def in_batches(program: Callable[..., Any], lanes: int, *arrays: np.ndarray) -> np.ndarray:
    """`program` on the entries of `arrays`, `lanes` at a time, with the last batch padded."""
    count = len(arrays[0])
    order = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
    first = np.asarray(program(*(array[order[0]] for array in arrays)))  # this one compiles it
    results = np.empty((len(order), *first.shape), first.dtype)
    results[0], errors = first, np.geterr()

    def run(numbers: range) -> None:
        with np.errstate(**errors):  # jax works on each call while the next ones are being made
            pending = [program(*(array[order[number]] for array in arrays)) for number in numbers]
        for number, result in zip(numbers, pending, strict=True):
            results[number] = result

    threads = max(min(_cores(), (len(order) - 1) // _BATCHES_EACH), 1)
    own, *shares = (range(1 + k, len(order), threads) for k in range(threads))
    jobs = [_helpers(os.getpid()).submit(run, share) for share in shares]
    run(own)
    for job in jobs:
        job.result()
    return results.reshape(-1, *first.shape[1:])[:count]


@cache
def _cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _MOST_THREADS)


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """The threads of one `process`, since a forked one inherits none."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "reparam")
