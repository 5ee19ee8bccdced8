"""Excel workbooks."""

import bisect
import io
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reparam.data import layout, notation
from reparam.data.packed import CELL_BYTES, Allowance, unzipped_size
from reparam.data.source import Source, fold
from reparam.data.summary_rows import FOOT, check_no_summary
from reparam.errors import DataError

_LAST_ROW = 1_048_576  # of any sheet


@dataclass(frozen=True)
class _Sheet:
    """The cells that hold something. One far away costs no more than one nearby."""

    rows: dict[int, dict[int, Any]]  # by the sheet's own numbers for rows, then for columns
    columns: list[int]
    merged: list[Any]  # openpyxl's ranges

    def texts(self, row: int) -> list[str]:
        return [str(self.rows[row].get(column, "")) for column in self.columns]


def read_workbook(raw: bytes, allowance: Allowance, wanted: Sequence[str]) -> Source:
    """The table on the only sheet that has one, or on the only one with the `wanted` columns."""
    import openpyxl

    origin = allowance.origin
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        allowance.check(unzipped_size(archive, allowance.limit))
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    sheets = {}
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        if table := _table(_read_sheet(book, sheet, allowance), origin, wanted):
            sheets[sheet.title] = table
    if not sheets:
        raise DataError(f"No sheet of {origin} has a row of column names with numbers below it.")
    names = set(map(fold, wanted))
    found = {title: len(names & set(map(fold, table.header))) for title, table in sheets.items()}
    best = [title for title in sheets if found[title] == max(found.values())]
    if len(best) > 1:
        raise DataError(
            f"{origin} has tables on several sheets: {', '.join(map(repr, best))}. Save the one "
            "you need as a file of its own, or pass pandas.read_excel(path, sheet_name=...)."
        )
    return sheets[best[0]]


def _read_sheet(book: Any, sheet: Any, allowance: Allowance) -> _Sheet:
    """The sheet, with the value of cells merged down a column in each of their rows.

    openpyxl's public readers make a cell for every empty place, so its parser is used directly.
    """
    from openpyxl.worksheet._reader import WorkSheetParser

    rows = {}
    with sheet._get_source() as xml:
        parser = WorkSheetParser(
            xml,
            sheet._shared_strings,
            True,
            book.epoch,
            book._date_formats,
            book._timedelta_formats,
        )
        for number, cells in parser.parse():
            if not 0 < number <= _LAST_ROW:
                raise ValueError(f"a sheet has no row {number}")
            if held := {c["column"]: c["value"] for c in cells if not _is_blank(c["value"])}:
                rows[number] = held
    numbers, columns = sorted(rows), sorted(set().union(*rows.values()))
    merged = list(parser.merged_cells.mergeCell) if parser.merged_cells else []
    covered = sum(area.max_row - area.min_row for area in merged)
    allowance.check(CELL_BYTES * (len(rows) * len(columns) + covered))
    for area in merged:
        value = rows.get(area.min_row, {}).get(area.min_col)
        below = slice(bisect.bisect(numbers, area.min_row), bisect.bisect(numbers, area.max_row))
        if value is not None:
            for number in numbers[below]:
                rows[number][area.min_col] = value
    return _Sheet(rows, columns, merged)


def _table(sheet: _Sheet, origin: str, wanted: Sequence[str]) -> Source | None:
    kept = sorted(sheet.rows)
    sample = [sheet.texts(row) for row in kept[: layout.SAMPLE]]
    top = layout.find_header(sample, wanted) if kept else None
    if top is None:
        return None
    header, body = sample[top], kept[top + 1 :]
    while body and layout.is_note(sheet.texts(body[-1]), sample[top + 1]):
        body.pop()
    if not body:
        return None
    last_rows = [sheet.texts(row) for row in body[-FOOT:]]
    check_no_summary(sample[top + 1 :], last_rows, lambda: list(map(sheet.texts, body)), origin)
    first_cells = (cell for row in body[: layout.SAMPLE] for cell in sheet.rows[row].values())
    if not any(notation.is_value(str(cell)) for cell in first_cells):
        return None

    def column(position: int) -> np.ndarray:
        number = sheet.columns[position]
        for area in sheet.merged:
            across = area.min_col < area.max_col and area.min_col <= number <= area.max_col
            value = sheet.rows.get(area.min_row, {}).get(area.min_col, "")
            if across and body[0] <= area.min_row <= body[-1] and value not in notation.MISSING:
                raise DataError(
                    f"Column {header[position]!r} of {origin}: the cells {area.coord} are merged "
                    "across columns, so their value may belong to any of them. Unmerge them."
                )
        return np.array([sheet.rows[row].get(number) for row in body], dtype=object)

    def blanks() -> list[int]:
        return np.repeat(np.arange(1, len(body)), np.diff(body) - 1).tolist()  # type: ignore[no-any-return]

    return Source(
        header, column, origin, lambda index: f"row {body[index]} of the sheet", blanks=blanks
    )


def _is_blank(cell: Any) -> bool:
    return cell is None or not str(cell).strip()
