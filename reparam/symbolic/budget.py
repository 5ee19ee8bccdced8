"""A time limit for sympy calls that works in any thread and on any platform.

Signals reach only the main thread and do not exist on Windows, and a child process would have to
import sympy again. So a timer raises an exception inside the working thread.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_REPEAT_SECONDS = 0.05


class OutOfTime(Exception):
    """The call did not finish within its budget."""


def within(seconds: float, call: Callable[[], T]) -> T:
    """The result of `call()`, or `OutOfTime`."""
    if seconds <= 0:
        raise OutOfTime

    class _Interrupt(BaseException):
        """Passes through the `except Exception` clauses inside sympy, and through inner limits."""

    worker = ctypes.c_ulong(threading.get_ident())
    finished = threading.Event()
    running = [True]

    def watch() -> None:
        wait = seconds
        while not finished.wait(wait):
            if running[0]:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(worker, ctypes.py_object(_Interrupt))
            wait = _REPEAT_SECONDS

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        try:
            watcher.start()
            return call()
        finally:
            running[0] = False
            finished.set()
            watcher.join()
    except _Interrupt:
        finished.set()
        raise OutOfTime from None


class Budget:
    """The time that one derivation may spend in sympy's open-ended solvers."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds
        self.ran_out: list[str] = []

    def attempt(self, task: str, seconds: float, call: Callable[[], T]) -> T | None:
        """The result of `call()`, or None if sympy gives up or runs out of time on `task`."""
        allowed = min(seconds, self._left)
        try:
            return within(allowed, call)
        except OutOfTime:
            self._left -= allowed
            self.ran_out.append(task)
        except Exception:  # sympy's solvers say "no method applies" with many exception types
            pass
        return None
