"""A time limit for sympy calls that works in any thread and on any platform.

Signals reach only the main thread and do not exist on Windows, and a child process would have to
import sympy again. So a timer raises an exception inside the working thread. That takes effect
between two lines of Python, so the parser must keep out numbers on which one operation is slow.
"""

import ctypes
import gc
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import mpmath

T = TypeVar("T")

_REPEAT_SECONDS = 0.05
_PATIENCE = 10  # a busy machine gets up to this many times as long, and so the same answer

# Until a new thread runs, it bears the identifier of the thread that started it. An interrupt meant
# for that one would kill it, and leave the starter waiting for ever.
_STARTING = threading.Lock()


class OutOfTime(Exception):
    """The call did not finish within its budget."""


def within(seconds: float, call: Callable[[], T]) -> T:
    """The result of `call()`, or `OutOfTime` once it has had `seconds` of processor time."""
    if seconds <= 0:
        raise OutOfTime

    class _Interrupt(BaseException):
        """Passes through the `except Exception` clauses inside sympy, and through inner limits."""

    worker = ctypes.c_ulong(threading.get_ident())
    finished = threading.Event()
    running = [True]
    processor_time = _own_clock()
    tracer, profiler, precision = sys.gettrace(), sys.getprofile(), mpmath.mp.prec

    def watch() -> None:
        wait, work, clock = seconds, processor_time(), time.monotonic()
        while not finished.wait(wait):
            used = max(processor_time() - work, (time.monotonic() - clock) / _PATIENCE)
            with _STARTING:
                if running[0] and used >= seconds and not _collecting(worker.value):
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(worker, ctypes.py_object(_Interrupt))
            wait = _REPEAT_SECONDS

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        try:
            with _STARTING:
                watcher.start()
            return call()
        finally:
            running[0] = False
            finished.set()
            if watcher.is_alive():
                watcher.join()
    except _Interrupt:
        finished.set()
        # The interrupt may have landed in a debugger's hook, which Python then removes, or before
        # mpmath could put its precision back.
        if sys.gettrace() is not tracer:
            sys.settrace(tracer)
        if sys.getprofile() is not profiler:
            sys.setprofile(profiler)
        mpmath.mp.prec = precision
        raise OutOfTime from None


def _own_clock() -> Callable[[], float]:
    """The processor time of this thread, as another can read it; failing that, of the process."""
    if not hasattr(time, "pthread_getcpuclockid"):
        return time.process_time
    return partial(time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident()))


def _collecting(thread: int) -> bool:
    """Whether `thread` is in a garbage collector's callback, which would print the interrupt."""
    frame = sys._current_frames().get(thread)
    return frame is not None and frame.f_code in [getattr(c, "__code__", 0) for c in gc.callbacks]


class Budget:
    """The time that one derivation may spend in sympy's open-ended solvers."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds
        self.ran_out: list[str] = []

    def attempt(
        self, task: str, seconds: float, call: Callable[[], T], *, least: float = 0.0
    ) -> T | None:
        """The result of `call()`, or None if sympy gives up or runs out of time on `task`.

        It gets `seconds`, or what is left, but no less than `least`. Only failures are charged.
        """
        allowed, start, result = max(least, min(seconds, self._left)), time.monotonic(), None
        try:
            result = within(allowed, call)
        except OutOfTime:
            self.ran_out.append(task)
        except Exception:  # sympy's solvers say "no method applies" with many exception types
            pass
        if result is None:
            self._left -= min(allowed, time.monotonic() - start)
        return result
