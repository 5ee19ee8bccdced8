"""Progress bars for long work: on standard error, and only where someone is watching."""

import sys
from typing import Any

_DELAY = 2.0  # seconds of work before a bar appears


def progress(total: int | None, task: str) -> Any:
    """A tqdm bar, as a context manager."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(total=total, desc=task, delay=_DELAY, leave=False, disable=not watched)
