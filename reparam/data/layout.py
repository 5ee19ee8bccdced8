"""Where the table lies among the titles and notes of a sheet or text file."""

import re
from collections import Counter
from collections.abc import Sequence

from reparam.data import notation
from reparam.data.source import fold

SAMPLE = 200  # rows that decide the layout
_RULE = re.compile(r"[-=:+| \t]*")

Row = Sequence[str]


def filled(row: Row) -> int:
    """The number of cells that are not blank."""
    return sum(bool(cell.strip()) for cell in row)


def extent(row: Row) -> int:
    """The number of cells up to the last that is not blank."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def is_rule(row: Row) -> bool:
    """Whether the row is a line of dashes drawn under the header."""
    return any("---" in cell or "===" in cell for cell in row) and all(map(_RULE.fullmatch, row))


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest length of the rows, counting only those with numbers if there are any."""
    with_numbers = [row for row in rows if _has_number(row)]
    return Counter(map(len, reversed(with_numbers or rows))).most_common(1)[0][0]


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> int | None:
    """Which of the first rows, none blank, has the most names before the numbers begin."""
    width = usual_width(rows)
    full = sorted(map(filled, rows))[len(rows) // 2]
    names = set(map(fold, wanted))
    candidates: list[tuple[int, bool, int, bool, int]] = []
    for index, row in enumerate(rows):
        words = {fold(cell) for cell in row if not notation.is_value(cell)}
        if words and not is_rule(row) and len(row) >= width - 1:
            asked = 0 if candidates and _has_number(row) else len(words & names)
            fits = extent(row) <= width
            rank = -index if asked else index  # a repeated header must not hide the rows above it
            candidates.append((asked, fits, len(words), len(row) >= width, rank))
        if filled(row) >= min(full, width) and len(words) < filled(row) and len(row) == width:
            unseen = not any(candidate[0] for candidate in candidates)
            if unseen and any(_names_only(below, names) for below in rows[index + 1 : index + 10]):
                continue  # a title with a number in it, such as "Year,2020"
            return abs(max(candidates)[-1]) if candidates else None
    return abs(max(candidates, key=lambda candidate: candidate[:-1])[-1]) if candidates else None


def _names_only(row: Row, names: set[str]) -> bool:
    return bool(names) and not _has_number(row) and names <= set(map(fold, row))


def _has_number(row: Row) -> bool:
    return any(notation.marks_for(notation.bare(cell)) for cell in row)


def is_note(row: Row, first_row: Row) -> bool:
    """Whether a row at the foot is a remark, and not a record like `first_row`."""
    while row and first_row and not (row[0] + first_row[0]).strip():  # a margin
        row, first_row = row[1:], first_row[1:]
    if len(first_row) < 2 or notation.is_value(row[0]):
        return False
    if any(cell.strip() and notation.is_value(cell) for cell in row):
        return False
    remark = row[0].startswith(("#", "*", "(")) or ":" in row[0] or len(row) < len(first_row)
    return (filled(row) == 1 or len(row) != len(first_row)) and (
        remark or _has_number(first_row[:1])
    )
