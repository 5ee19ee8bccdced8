"""Progress bars for long work: on standard error, and only where someone is watching."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DELAY = 2.0  # seconds of work before a bar appears
_inside = ContextVar("inside a progress bar", default=False)


@contextmanager
def progress(total: int | None, task: str) -> Iterator[Any]:
    """A tqdm bar. In a notebook only the outermost shows, as a cell cannot stack them."""
    from tqdm import tqdm

    in_notebook = "ipykernel" in sys.modules and not _inside.get()
    watched = in_notebook or bool(sys.stderr and sys.stderr.isatty())
    token = _inside.set(True)
    try:
        with tqdm(total=total, desc=task, delay=_DELAY, leave=False, disable=not watched) as bar:
            yield bar
    finally:
        _inside.reset(token)
