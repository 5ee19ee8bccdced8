"""CSV and other delimited text."""

import contextlib
import csv
import io
import itertools
import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from reparam.data import layout, notation
from reparam.data.quotes import Quotes
from reparam.data.source import Source, fold
from reparam.data.summary_rows import FOOT, check_no_summary
from reparam.errors import DataError, ReparamWarning

_SEPARATORS = "\t;|,"
_SPACES = " "
_NO_SEPARATOR = "\x1f"  # for a file of one column
_DECLARATION = re.compile(r'\s*"?sep=([^\n"])"?[^\w\n]*\n', re.IGNORECASE)
_LINE = re.compile(r".*\n")
_LINE_END = re.compile(r"\r\r\n|\r\n?")  # the first is Windows' ending, translated twice
_WHOLE_OR_GROUPED = re.compile(r"[-+]?(\d{1,3}|[1-9]\d{0,2}\.\d{3})")  # 970 or 1.070
_LONGEST_CELL = 2**31 - 1  # the most that the csv module takes on every platform
_CSV_SETTING = threading.RLock()


class _Record(NamedTuple):
    cells: list[str]
    line: int
    end: int  # offset in the text


@dataclass(frozen=True)
class _Dialect:
    """A way to split the text, and the header and first records that result."""

    separator: str
    header: _Record
    sample: list[list[str]]

    @property
    def width(self) -> int:
        return layout.usual_width(self.sample or [self.header.cells])

    def plausibility(self) -> tuple[bool, float]:
        cells = [cell for row in self.sample[:20] for cell in row]
        values = sum(map(notation.is_value, cells)) / max(len(cells), 1)
        return len(self.header.cells) == self.width, values


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """The csv module has one limit on a cell for the whole process, so it is put back."""
    with _CSV_SETTING:
        before = csv.field_size_limit(_LONGEST_CELL)
        try:
            yield
        finally:
            csv.field_size_limit(before)


@_cells_of_any_length()
def read_delimited(text: str, origin: str, wanted: Sequence[str], labels: Sequence[str]) -> Source:
    """The table in `text`. The names in `wanted` help to tell the header from a title."""
    if "\r" in text:
        text = _LINE_END.sub("\n", text)
    if not text or text.isspace():
        raise DataError(f"{origin} is empty.")
    text += "" if text.endswith("\n") else "\n"
    dialect = _dialect(text, origin, wanted)
    if text.find('"', dialect.header.end) >= 0:
        head, rest = text[: dialect.header.end], text[dialect.header.end :]
        quotes = Quotes(rest, dialect.separator, len(_names(dialect)), dialect.header.line)
        text = head + quotes.mended(origin)
        dialect = _dialect(text, origin, wanted)
    header = _names(dialect)
    body = _without_foot(text[dialect.header.end :], dialect, origin)
    is_decimal = _conventions(dialect)
    as_text = _text_columns(dialect, header, labels, is_decimal)
    frame = _parse(body, dialect, header, as_text, "," if is_decimal.get(",") else ".", origin)

    @_cells_of_any_length()
    def row(index: int) -> str:
        records = _checked_records(body, dialect, header, origin)
        found = next(itertools.islice(records, index, None), None)
        return f"row {index + 1}" + (f" (line {found.line})" if found else "")

    @_cells_of_any_length()
    def blanks() -> list[int]:
        """An empty line is a row only where there is one column, and so no separator to show it."""
        if body.count("\n") == len(frame):
            return []
        found, rows = [], 0
        for record in _records(body, dialect.separator, blank=True):
            if "".join(record.cells).strip():
                rows += not record.cells[0].startswith("#") or len(record.cells) == len(header)
            elif len(record.cells) > 1 or len(header) == 1:
                found.append(rows)
        return [before for before in found if 0 < before < len(frame)]

    def column(position: int) -> Any:
        values = frame[position]
        if dialect.separator != "," and values.dtype.kind == "f":
            mixed = values.abs().max() < 1000 and 0 < (values % 1 == 0).sum() < values.count()
            if mixed and (cell := _doubtful_point(body, dialect, position)):
                warnings.warn(
                    f"Column {header[position]!r} of {origin} has whole numbers beside cells such "
                    f"as {cell!r}, whose point may be a thousands mark. It was read as a decimal "
                    "point. Remove the thousands marks, or write one more decimal place.",
                    ReparamWarning,
                    stacklevel=2,
                )
        return values

    return Source(header, column, origin, row, is_decimal, blanks=blanks)


def _records(
    text: str, separator: str, lines_before: int = 0, *, blank: bool = False
) -> Iterator[_Record]:
    """The records that are not blank, or with `blank` all of them."""
    end = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for match in _LINE.finditer(text):
            end, line = match.end(), match.group()
            yield line.replace("\t", " ").strip() + "\n" if separator == _SPACES else line

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if blank or "".join(cells).strip():
            yield _Record(cells, lines_before + reader.line_num, end)


def _dialect(text: str, origin: str, wanted: Sequence[str]) -> _Dialect:
    declared = _DECLARATION.match(text)
    skipped = declared.end() if declared else 0

    def attempt(separator: str) -> _Dialect | None:
        try:
            first = list(itertools.islice(_records(text, separator), layout.SAMPLE))
        except csv.Error:
            return None
        first = [record for record in first if record.end > skipped]
        rows = [record.cells for record in first]
        if separator == _SPACES and rows and rows[0][0] == "#":  # as numpy.savetxt writes it
            del rows[0][0]
        index = layout.find_header(rows, wanted) if rows else None
        if index is None:
            return None
        if index + 1 < len(rows) and layout.is_rule(rows[index + 1]):
            header = first[index + 1]._replace(cells=rows[index])
            return _Dialect(separator, header, rows[index + 2 :])
        return _Dialect(separator, first[index], rows[index + 1 :])

    if declared and (dialect := attempt(declared.group(1))):
        return dialect
    split = [
        dialect
        for separator in _SEPARATORS
        if (dialect := attempt(separator)) and min(len(dialect.header.cells), dialect.width) > 1
    ]
    if split:
        return max(split, key=lambda dialect: dialect.plausibility()[::-1])
    others = [dialect for separator in _NO_SEPARATOR + _SPACES if (dialect := attempt(separator))]
    if not others:
        raise DataError(f"{origin} has no header. Put a row of column names above the numbers.")
    return max(others, key=lambda dialect: dialect.plausibility()[::-1])


def _names(dialect: _Dialect) -> list[str]:
    """The header, with an empty name for each column that has none."""
    names = [re.sub(r"^#\s+(?=\S)", "", dialect.header.cells[0]), *dialect.header.cells[1:]]
    counted = [row[0] for row in dialect.sample] == [str(i + 1) for i in range(len(dialect.sample))]
    one_more = all(len(row) == len(names) + 1 for row in dialect.sample)
    if counted and one_more and len(dialect.sample) > 1 and any(r[-1] for r in dialect.sample):
        return ["", *names]  # R's write.table gives the row numbers no name
    return names


def _without_foot(body: str, dialect: _Dialect, origin: str) -> str:
    """`body` without the blank rows and remarks that end it. Rows of summaries are refused."""
    if not dialect.sample:
        return ""
    last_rows: list[list[str]] = []
    kept = end = len(body)
    while end and len(last_rows) < FOOT:
        start = body.rfind("\n", 0, end - 1) + 1
        line = body[start:end]
        if line.count('"') % 2:
            break
        last = next(_records(line, dialect.separator), None)
        if last and (last_rows or not layout.is_note(last.cells, dialect.sample[0])):
            last_rows.insert(0, last.cells)
        if not last_rows:
            kept = start
        end = start

    def all_rows() -> list[list[str]]:
        return [record.cells for record in _records(body[:kept], dialect.separator)]

    check_no_summary(dialect.sample, last_rows, all_rows, origin)
    return body[:kept]


@_cells_of_any_length()
def _doubtful_point(body: str, dialect: _Dialect, position: int) -> str | None:
    """A cell such as 1.070 in a column such as 760, 970, 1.070, where nothing proves the point.

    A program that writes 970 and not 970.000 would also write 1.07, so this is probably 1070.
    """

    def numbers(rows: Iterable[list[str]]) -> list[str]:
        cells = (notation.bare(row[position]) for row in rows if position < len(row))
        return [cell for cell in cells if notation.marks_for(cell)]

    if not all(map(_WHOLE_OR_GROUPED.fullmatch, numbers(dialect.sample))):
        return None
    if notation.proven_marks(cell for row in dialect.sample for cell in row):
        return None
    cells = numbers(record.cells for record in _records(body, dialect.separator))
    if not all(map(_WHOLE_OR_GROUPED.fullmatch, cells)):
        return None
    if all("." in cell or int(cell) == 0 for cell in cells):
        return None
    return next((cell for cell in cells if "." in cell and cell.endswith("0")), None)


def _conventions(dialect: _Dialect) -> dict[str, bool]:
    """What the first rows prove about the marks in 1.234 and 1,234."""
    proven = notation.proven_marks(cell for row in dialect.sample for cell in row)
    if proven == {"."}:
        return {".": True, ",": False}
    if proven == {","} and dialect.separator != ",":
        return {".": False, ",": True}
    if proven == {","} or dialect.separator == ";" or (proven and dialect.separator != ","):
        return {}
    return {".": True}


def _text_columns(
    dialect: _Dialect, header: list[str], labels: Sequence[str], is_decimal: dict[str, bool]
) -> list[int]:
    """The columns that pandas must leave as text: labels, and those where 1.234 is in doubt."""
    labelled = set(map(fold, labels))

    def in_doubt(position: int) -> bool:
        cells = [row[position] for row in dialect.sample if position < len(row)]
        return not is_decimal and "." not in notation.proven_marks(cells)

    return [i for i, name in enumerate(header) if fold(name) in labelled or in_doubt(i)]


def _parse(
    body: str, dialect: _Dialect, header: list[str], as_text: list[int], decimal: str, origin: str
) -> Any:
    """The frame of `body`. Irregular rows are checked and evened out first, which is slower."""
    import pandas as pd

    def read(text: str, separator: str) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == _SPACES else separator,
            header=None,
            dtype=dict.fromkeys(as_text, object),
            decimal=decimal,
            na_values=notation.MISSING,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **_exact_numbers(),
        )

    try:
        frame = read(body, dialect.separator)
        if _is_regular(frame, body, dialect.separator, len(header)):
            return frame
    except (ValueError, OverflowError):
        pass
    evened = io.StringIO()
    writer = csv.writer(evened, delimiter="\t", quoting=csv.QUOTE_ALL)
    writer.writerows(record.cells for record in _checked_records(body, dialect, header, origin))
    if not evened.tell():
        return pd.DataFrame(columns=range(len(header)))
    return read(evened.getvalue(), "\t")


@cache
def _exact_numbers() -> dict[str, Any]:
    """The option that makes pandas read every digit. Newer versions do, and deprecate it."""
    import pandas as pd

    cells = ["0.00000000000000001234", "0.12345678901234568", "-1.2654214710460525"]
    read = pd.read_csv(io.StringIO("\n".join(cells)), header=None)[0].tolist()
    return {} if read == list(map(float, cells)) else {"float_precision": "round_trip"}


def _is_regular(frame: Any, body: str, separator: str, width: int) -> bool:
    """Whether no row was blank or short. pandas pads a short row, and refuses a long one."""
    if frame.shape[1] < width or frame.iloc[:, width:].notna().any(axis=None):
        return False
    if not frame.iloc[:, -1].hasnans:
        return True
    if separator == _SPACES or frame.isna().all(axis=1).any():
        return False
    unquoted = "".join(body.split('"')[::2])
    return bool(unquoted.count(separator) == len(frame) * (frame.shape[1] - 1))


def _checked_records(
    body: str, dialect: _Dialect, header: list[str], origin: str
) -> Iterator[_Record]:
    """The records of `body`, each as long as the header."""
    width, named, line = len(header), layout.extent(header), dialect.header.line
    try:
        for record in _records(body, dialect.separator, line):
            cells = record.cells
            if record.end == len(body) and cells[-1].endswith("\n") and body[-2] != '"':
                raise csv.Error
            if len(cells) == width:
                yield record
            elif len(cells) >= named and layout.extent(cells) <= width:
                yield record._replace(cells=(cells + [""] * width)[:width])
            elif not cells[0].startswith("#") or notation.is_value(cells[0]):
                advice = (
                    "Quote any value that contains the separator, such as a decimal comma."
                    if len(cells) > width
                    else "Give every column a value, with NA for a missing one."
                )
                values = "values" if len(cells) > 1 else "value"
                raise DataError(
                    f"{origin}, line {record.line}: the row has {len(cells)} "
                    f"{values} but the header has {width}. {advice}"
                )
            line = record.line
    except csv.Error:
        raise DataError(f"{origin}, after line {line}: a quotation mark is never closed.") from None
