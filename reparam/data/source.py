"""What every reader of data hands on: a header, and columns that are not yet numbers."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from reparam.errors import DataError, suggest

_LISTED = 30


def _numbered_row(index: int) -> str:
    return f"row {index + 1}"


@dataclass(frozen=True)
class Source:
    """A table as it was found."""

    header: Sequence[str]
    column: Callable[[int], Any]
    origin: str = "the data"
    row: Callable[[int], str] = _numbered_row
    # Whether the mark in 1.234, and that in 1,234, is the decimal mark. Absent if unknown.
    is_decimal: Mapping[str, bool] = field(default_factory=lambda: {".": True})
    index: Any = None  # the pandas labels of the rows, if the user gave any
    # For each blank row that was skipped inside a file's table, the number of rows before it.
    blanks: Callable[[], Sequence[int]] = tuple
    # For the position of a column whose numbers stand for labels, as in Stata, each one's label.
    value_labels: Mapping[int, Mapping[Any, str]] = field(default_factory=dict)

    def find(self, name: str) -> int:
        """The position of the column `name`: as spelt, else apart from spaces and letter case."""
        for form in (str, tidy, fold):
            found = [i for i, other in enumerate(self.header) if form(other) == form(name)]
            if len(found) == 1:
                return found[0]
            if found:
                places = " and ".join(f"{i + 1} ({self.header[i]!r})" for i in found[:_LISTED])
                raise DataError(
                    f"Column {name!r} appears more than once in {self.origin}, as columns "
                    f"{places}. Rename or remove all but one."
                )
        known = [tidy(other) for other in self.header if tidy(other)]
        listing = ", ".join(repr(other[:60]) for other in known[:_LISTED]) or "none"
        more = f" and {len(known) - _LISTED} more" if len(known) > _LISTED else ""
        raise DataError(
            f"Column {name!r} is missing from {self.origin}.{suggest(name, known)} "
            f"The columns are: {listing}{more}."
        )

    def error(self, position: int, index: int, problem: str) -> DataError:
        """The error for one cell."""
        name = tidy(self.header[position])
        return DataError(f"Column {name!r} of {self.origin}, {self.row(index)}: {problem}")


def among(header: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The names in `header` that `Source.find` could pick for `wanted`; all, if none is wanted."""
    if not wanted:
        return list(header)
    exact = set(header).intersection(wanted)
    loose = {fold(name) for name in wanted if name not in exact}
    return [name for name in header if name in exact or (loose and fold(name) in loose)]


def tidy(name: str) -> str:
    """`name` without stray or invisible spaces."""
    visible = name.replace("\ufeff", "").replace("\u200b", "")
    return unicodedata.normalize("NFC", " ".join(visible.split()))


def fold(name: str) -> str:
    """`name` apart from stray spaces and letter case."""
    return tidy(name).casefold()
