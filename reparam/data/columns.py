"""One column of any type to float64."""

import datetime
import decimal
import math
import numbers
import re
from typing import Any

import numpy as np

from reparam.data import notation
from reparam.data.source import Source
from reparam.errors import DataError

_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b|\d{1,2}:\d\d")
_DATE_ADVICE = "Convert dates and times to numbers, such as years or days since a start."


def as_numbers(source: Source, position: int) -> np.ndarray:
    """The column at `position`, with NaN for missing values."""
    values = _array(source, position)
    if values.dtype.kind in "biuf":
        result = values.astype(np.float64, copy=False)
    elif values.dtype.kind in "mM" and len(values):
        raise source.error(position, 0, f"{values[0]} is a date or time. {_DATE_ADVICE}")
    else:
        result = _from_cells(source, position, values)
    if (infinite := np.isinf(result)).any():
        advice = "Correct it, or mark it as missing."
        raise source.error(position, int(infinite.argmax()), f"the value is infinite. {advice}")
    return result


def as_codes(source: Source, position: int) -> np.ndarray:
    """The labels at `position`, numbered from 0 as they first appear, with NaN for missing."""
    codes = as_labels(source, position)[0]
    return np.where(codes < 0, np.nan, codes)


def as_labels(source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, or -1 if it is missing, and the distinct labels as they first appear."""
    values = _array(source, position, exact=True)
    if values.dtype.kind in "biuf":
        return _numbers_as_labels(values)
    import pandas as pd

    codes, distinct = _factorize(source, position, values)
    labels = np.full(len(distinct) + 1, None)
    for code, cell in enumerate(distinct):
        label = cell.strip() if isinstance(cell, str) else cell
        if not (isinstance(label, str) and label in notation.MISSING):
            labels[code] = label
    merged, labels = pd.factorize(labels)
    return merged[codes], labels


def _numbers_as_labels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`as_labels` without pandas, which is slow to import."""
    codes, present = np.full(len(values), -1), ~np.isnan(values)
    labels, first, where = np.unique(values[present], return_index=True, return_inverse=True)
    order = np.argsort(first)
    codes[present] = np.argsort(order)[where]
    return codes, labels[order]


def looks_like_date(cell: Any) -> bool:
    """Whether a cell is a date or a time, as an object or in text."""
    dates = (datetime.date, datetime.time, datetime.timedelta, np.datetime64)
    return isinstance(cell, dates) or bool(_DATE.match(str(cell)))


def _array(source: Source, position: int, exact: bool = False) -> np.ndarray:
    """A NumPy vector. `exact` keeps long integers from being rounded beside missing values."""
    column = source.column(position)
    try:
        values = _to_numpy(column, exact)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim == 2 and values.shape[1] == 1:
        return values[:, 0]
    if values.ndim != 1:
        found = f"has shape {values.shape}" if values.ndim else f"is a {type(column).__name__}"
        raise DataError(
            f"Column {source.header[position]!r} of {source.origin} {found}. "
            "Give a list or vector with one value for each row."
        )
    return values


def _to_numpy(column: Any, exact: bool) -> np.ndarray:
    if isinstance(column, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(column), np.array(None), column.data)
    dtype = getattr(column, "dtype", np.dtype(object))
    # NumPy has no counterpart to polars' widest integers.
    if not isinstance(dtype, np.dtype) and (exact or str(dtype).endswith("Int128")):
        column = column.to_list() if hasattr(column, "to_list") else column.tolist()
    values = np.asarray(column)
    # From a list, NumPy would turn numbers into text, or round long integers.
    if isinstance(column, list | tuple) and (exact or values.dtype.kind in "US"):
        return np.array(column, dtype=object)
    return values


def _factorize(source: Source, position: int, values: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Each row's code (-1 if missing) and the distinct cells, so that each is read only once."""
    import pandas as pd

    try:
        codes, distinct = pd.factorize(values.astype(object, copy=False))
    except TypeError:
        index = next((i for i, cell in enumerate(values) if cell.__hash__ is None), 0)
        raise source.error(position, index, "the cell holds several values.") from None
    return codes, [c.decode(errors="replace") if isinstance(c, bytes) else c for c in distinct]


def _from_cells(source: Source, position: int, values: np.ndarray) -> np.ndarray:
    codes, distinct = _factorize(source, position, values)

    def refusal(code: int, problem: str) -> DataError:
        shown = repr(str(distinct[code])[:60])
        return source.error(position, int((codes == code).argmax()), f"{shown} {problem}")

    result = np.full(len(distinct) + 1, np.nan)
    texts = {}
    for code, cell in enumerate(distinct):
        if isinstance(cell, str):
            text = notation.bare(cell)
            if text.lower() in notation.WORDS:
                result[code] = notation.WORDS[text.lower()]
            else:
                texts[code] = text
        elif isinstance(cell, numbers.Real | np.bool_ | decimal.Decimal):
            result[code] = _float(cell)
        else:
            raise refusal(code, _why_not(cell))

    mark = _decimal_mark(texts, source)
    for code, text in texts.items():
        value = notation.number(text, mark or ".")
        if value is None and notation.marks_for(text):
            raise refusal(code, "has another decimal mark than other rows. Use one throughout.")
        if value is None:
            raise refusal(code, _why_not(text))
        if mark is None and value != notation.number(text, ","):
            raise refusal(
                code,
                "is ambiguous: its mark may be a decimal mark or a thousands mark. "
                "Remove thousands marks, or write one more decimal place.",
            )
        result[code] = value
    return result[codes]


def _float(cell: Any) -> float:
    try:
        return float(cell)
    except OverflowError:
        return math.inf


def _decimal_mark(texts: dict[int, str], source: Source) -> str | None:
    """The column's decimal mark: from its own cells, else from the file; None if unknown."""
    used: set[str] = set()
    for text in texts.values():
        if present := [mark for mark in ".," if mark in text]:
            marks = notation.marks_for(text)
            if len(marks) == 1:
                return marks[0]
            used.update(present if marks else ())
    if not used <= source.is_decimal.keys():
        return None
    readings = {mark if source.is_decimal[mark] else notation.OTHER_MARK[mark] for mark in used}
    return readings.pop() if len(readings) == 1 else None


def _why_not(cell: Any) -> str:
    if looks_like_date(cell):
        return f"is a date or time. {_DATE_ADVICE}"
    if str(cell).endswith("%"):
        return "is ambiguous: 5% may stand for 5 or for 0.05. Write it without the percent sign."
    return (
        "is not a number. Correct it, or leave it empty if it is missing. If the column holds "
        "categories, pass data= to a ready-made model, or declare its levels in your own."
    )
