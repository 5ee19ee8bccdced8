"""Excel workbooks."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from reparam.errors import DataError
from reparam.input import layout, notation
from reparam.input.source import Source, fold


def read_workbook(raw: bytes, origin: str, wanted: Sequence[str]) -> Source:
    """The table on the only sheet that has one, or on the only one with the `wanted` columns."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    sheets = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record a size that is too small
        rows = list(sheet.iter_rows(values_only=True))
        if sheet.sheet_state == "visible" and (table := _table(rows, origin, wanted)):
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


def _table(rows: list[tuple[Any, ...]], origin: str, wanted: Sequence[str]) -> Source | None:
    width = max(map(len, rows), default=0)
    grid = [(*row, *[None] * (width - len(row))) for row in rows]
    kept = [i for i, row in enumerate(grid) if any(cell.strip() for cell in _texts(row))]
    sample = [_texts(grid[i]) for i in kept[: layout.SAMPLE]]
    top = layout.find_header(sample, wanted) if kept else None
    if top is None:
        return None
    header, body = sample[top], kept[top + 1 :]
    while body and layout.is_note(_texts(grid[body[-1]]), sample[top + 1]):
        body.pop()
    if not body:
        return None
    layout.check_not_total(_texts(grid[body[-1]]), sample[top + 1], origin)
    if not any(any(_is_value(cell) for cell in grid[i]) for i in body[: layout.SAMPLE]):
        return None
    return Source(
        header,
        lambda position: np.array([grid[i][position] for i in body], dtype=object),
        origin,
        lambda index: f"row {body[index] + 1} of the sheet",
    )


def _is_value(cell: Any) -> bool:
    return cell is not None and notation.is_value(str(cell))


def _texts(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]
