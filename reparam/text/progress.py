"""Progress bars for long work: on standard error, and only where someone is watching."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DELAY = 2.0  # seconds of work before a bar appears
_inside = ContextVar("inside a progress bar", default=False)


class _Unwatched:
    """In place of a bar that nobody would see."""

    def update(self, count: int = 1) -> None:
        """Nothing is shown."""


@contextmanager
def progress(total: int | None, task: str) -> Iterator[Any]:
    """A tqdm bar. In a notebook only the outermost shows, as a cell cannot stack them."""
    in_notebook = "ipykernel" in sys.modules and not _inside.get()
    if not (in_notebook or sys.stderr and sys.stderr.isatty()):
        yield _Unwatched()
        return
    from tqdm import tqdm

    token = _inside.set(True)
    try:
        with tqdm(total=total, desc=task, delay=_DELAY, leave=False) as bar:
            yield bar
    finally:
        _inside.reset(token)
