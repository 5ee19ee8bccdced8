"""Columns that take one of a few listed values, such as the names of regions."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from reparam.errors import ModelError

_LISTED = 12  # levels that a message shows


@dataclass(frozen=True)
class Levels:
    """The values that a column can take.

    A formula sees numbers as they are. If any level is text, it sees each level's position.
    """

    values: tuple[float | str, ...]

    @property
    def are_text(self) -> bool:
        """Whether a formula sees positions."""
        return any(isinstance(value, str) for value in self.values)

    @property
    def codes(self) -> np.ndarray:
        """What a formula sees for each level."""
        return np.array(range(len(self.values)) if self.are_text else self.values, dtype=float)

    def __str__(self) -> str:
        shown = [repr(v) if isinstance(v, str) else label_of(v) for v in self.values[:_LISTED]]
        more = len(self.values) - _LISTED
        return ", ".join(shown) + (f" and {more} more" if more > 0 else "")


def label_of(cell: Any) -> str:
    """The text by which a cell is matched with a level, so that 1, 1.0 and "1" are one."""
    if isinstance(cell, Real | np.bool_):
        return repr(float(cell)).removesuffix(".0")
    return str(cell).strip()


def read_levels(given: Any, where: str) -> Levels:
    """From a list of distinct numbers or words."""
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        raise ModelError(f"{where}: levels must be a list, not {given!r}.")
    cells = list(given)
    are_numbers = all(isinstance(cell, Real | np.bool_) for cell in cells)
    values = tuple(float(cell) if are_numbers else label_of(cell) for cell in cells)
    if len(values) < 2 or len(set(values)) < len(values):
        raise ModelError(f"{where}: list two or more levels, each of them once.")
    if are_numbers and not np.isfinite(values).all():
        raise ModelError(f"{where}: a level must be a finite number, or text.")
    return Levels(values)


class Category(sp.Symbol):
    """A column's symbol that declares its levels to any model whose formulas hold it."""

    __slots__ = ("levels",)
    levels: Levels

    def __new__(cls, name: str, levels: Levels) -> "Category":
        symbol = sp.Symbol.__xnew__(cls, name)
        symbol.levels = levels
        return symbol  # type: ignore[no-any-return]

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.name, self.levels), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), repr(self.levels))
