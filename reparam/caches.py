"""Objects that can be pickled and copied although they cache compiled programs."""

from functools import cached_property
from typing import Any


class DropsCaches:
    """Leaves its cached properties out of a pickle or a copy, which then computes them again."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
