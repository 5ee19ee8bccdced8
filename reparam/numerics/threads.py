"""Linear algebra on one thread, which is faster for our many small and narrow matrices.

NumPy and SciPy each keep a pool of threads that spin after a call, against each other and jax's.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  # its library must be loaded before it can be found
from threadpoolctl import ThreadpoolController

_lock, _limit = threading.Lock(), ExitStack()
_users: list[object] = []


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The user's own setting returns when the last of any overlapping uses ends."""
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()
