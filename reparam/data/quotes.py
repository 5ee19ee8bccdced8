"""Stray quotation marks in delimited text, which would swallow the rows between them."""

import itertools
import re
import warnings
from collections.abc import Iterator

from reparam.data import layout, notation
from reparam.errors import DataError, ReparamWarning

_LINE = re.compile(r".*\n")
_CLOSING = re.compile(r'(?:[^"]++|"")*+"?')


class Quotes:
    """Tells a cell with a line break from a stray mark: only the second spans whole rows.

    `body` is the text below the header, which has `width` names and ends on line `header_line`.
    """

    def __init__(self, body: str, separator: str, width: int, header_line: int) -> None:
        self._body, self._separator = body, separator
        self._width, self._header_line = width, header_line
        mark = re.escape(separator)
        quoted = r'"(?:[^"\n]++|"")*+"'
        closed = rf' *+(?:{quoted}|(?!"))[^{mark}\n]*+'
        # Everything up to the first mark that opens a cell and is not closed on its line.
        self._until_open = re.compile(rf'(?:{closed}[{mark}\n])*+ *+"')
        self._cell = re.compile(rf" *+({quoted} *?|[^{mark}]*+){mark}")
        rows = [row for row in self._rows(0, len(body)) if len(row) == width]
        self._numeric = [
            position
            for position, cells in enumerate(zip(*rows, strict=True))
            if any(map(_is_number, cells)) and 2 * sum(map(_is_value, cells)) > len(cells)
        ]

    def mended(self, origin: str) -> str:
        """The body with each stray mark made part of its cell's text."""
        body, pieces, copied, position, strays = self._body, [], 0, 0, []
        while found := self._until_open.match(body, position):
            start, end = body.rfind("\n", 0, found.end()) + 1, body.index("\n", found.end()) + 1
            closed = _CLOSING.match(body, found.end()).end()  # type: ignore[union-attr]
            last = body.find("\n", closed) + 1 or len(body)
            cells = self._split(body[start:end])
            below = [self._is_record(row) for row in self._rows(end, last)]
            if self._is_record(cells) and all(below):
                pieces += [body[copied:start], self._separator.join(map(_quoted, cells)), "\n"]
                strays.append(start)
                copied = position = end
            elif any(below) and (self._is_record(cells) or any(below[:-1]) or closed == len(body)):
                raise DataError(
                    f"{origin}, line {self._line(start)}: a quotation mark is never closed on this "
                    "line, so it would swallow the rows below. Remove it, or close it."
                )
            else:
                position = closed
        if strays:
            warnings.warn(
                f"{origin}, line {self._line(strays[0])}: a quotation mark is not closed on "
                "its line, and would join lines that are whole rows. Such marks were read as "
                f"plain text, {len(strays)} in all.",
                ReparamWarning,
                stacklevel=2,
            )
        return "".join([*pieces, body[copied:]])

    def _line(self, offset: int) -> int:
        return self._header_line + self._body.count("\n", 0, offset) + 1

    def _split(self, line: str) -> list[str]:
        """The cells of one line, where a mark counts only if it closes at the end of its cell."""
        return self._cell.findall(line.rstrip(" \n") + self._separator)

    def _rows(self, start: int, end: int) -> Iterator[list[str]]:
        """The first lines between two offsets that are not blank, each split on its own."""
        lines = (match[0] for match in _LINE.finditer(self._body, start, end) if match[0].strip())
        return map(self._split, itertools.islice(lines, layout.SAMPLE))

    def _is_record(self, cells: list[str]) -> bool:
        if len(cells) != self._width or not self._numeric:
            return False
        return all(_is_value(cells[position]) for position in self._numeric)


def _text(cell: str) -> str:
    whole = re.fullmatch(r'"((?:[^"]|"")*)" *', cell)
    return whole[1].replace('""', '"') if whole else cell


def _quoted(cell: str) -> str:
    return '"' + _text(cell).replace('"', '""') + '"' if cell.startswith('"') else cell


def _is_value(cell: str) -> bool:
    return notation.is_value(_text(cell))


def _is_number(cell: str) -> bool:
    return bool(notation.marks_for(notation.bare(_text(cell))))
