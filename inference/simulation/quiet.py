"""Silencing reparam's warnings in one thread.

`warnings.catch_warnings` saves and restores the filters of the whole process, so threads that use
it at once leave each other's filters behind.
"""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from reparam.errors import ReparamWarning

_QUIET = ContextVar("quiet", default=False)


class _WhereQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _QUIET.get() and issubclass(category, ReparamWarning)


class _Silenced(Warning, metaclass=_WhereQuiet):
    """As a filter's category, it matches reparam's warnings, but only in a quiet thread."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Ignore every `ReparamWarning` of this thread, by a filter that is then taken out again."""
    filters: Any = warnings.filters
    entry, token = ("ignore", None, _Silenced, None, 0), _QUIET.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _QUIET.reset(token)
        with contextlib.suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)
