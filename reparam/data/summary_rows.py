"""Rows of totals, means and the like at the foot of a table, which would pass for observations."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from reparam.data import notation
from reparam.data.layout import Row
from reparam.data.source import fold
from reparam.errors import DataError

FOOT = 12  # the last rows that are examined: more than a usual block of summaries has
_ROUNDING = 0.05  # a tuned choice: the most, as a share, that rounding may move a summary

# Each word, and the statistics of a column [rows] that it may stand for.
_STATISTICS: dict[str, Callable[[np.ndarray], list[Any]]] = {
    r"(grand|sub)?(totals?|sum)|summe|gesamt|all|overall": lambda x: [x.sum(), x.mean(), len(x)],
    r"(grand)?(means?|averages?)|avg|ave?|mittelwert": lambda x: [x.mean()],
    r"median": lambda x: [np.median(x)],
    r"sd|std|std?dev|standarddeviation": lambda x: [x.std(ddof=1), x.std()],
    r"sem?|std?err(or)?|standarderror": lambda x: [x.std(ddof=1) / len(x) ** 0.5],
    r"var|variance": lambda x: [x.var(ddof=1), x.var()],
    r"cv|rsd": lambda x: [unit * x.std(ddof=1) / x.mean() for unit in (1, 100)],
    r"min|minimum": lambda x: [x.min()],
    r"max|maximum": lambda x: [x.max()],
    r"range": lambda x: [np.ptp(x)],
    r"n|count|n?obs": lambda x: [len(x)],
}
_SUMMARY = re.compile("|".join(_STATISTICS))
# These words need no proof. The others are also names: SD is South Dakota, and SE is Sweden.
_TOTAL = re.compile(r"(grand|sub)?(totals?|sum|summe|gesamt|mean|average)")
_PLAIN = re.compile(rf"{_TOTAL.pattern}|avg|mittelwert|median|(std?|standard)(dev|err).*")
_DECORATION = re.compile(r"\(.*\)|[\s.:=%*_-]")


def check_no_summary(
    first_rows: Sequence[Row],
    last_rows: Sequence[Row],
    all_rows: Callable[[], Sequence[Row]],
    origin: str,
) -> None:
    """Refuse a table that ends in summaries. `all_rows` is slow, so it is called only in doubt."""
    labels = [_label(row) for row in last_rows]
    for index, (row, position) in enumerate(zip(last_rows, labels, strict=True)):
        if position is None:
            continue
        word = _word(row[position])
        if any(_TOTAL.fullmatch(_word(cell)) for cell in _column(first_rows[:1], position)):
            continue  # the table begins with such a row too, so these are its subject
        at_end = None not in labels[index:]
        leads = at_end and not "".join(row[:position]).strip()
        others = [other for other in (*first_rows, *last_rows) if other != row]
        recurs = word in map(_word, _column(others, position))
        if leads and (_TOTAL if recurs else _PLAIN).fullmatch(word):
            raise _refusal(row[position], origin)
        if recurs or not (at_end or _PLAIN.fullmatch(word)):
            continue
        above = all_rows()[: index - len(last_rows)]
        among_numbers = len(above) > 1 and all(map(notation.is_value, _column(above, position)))
        if (leads and among_numbers) or any(_adds_up(word, row, above, mark) for mark in ".,"):
            raise _refusal(row[position], origin)


def _refusal(label: str, origin: str) -> DataError:
    return DataError(
        f"A row at the foot of {origin} is marked {label.strip()!r}, so it seems to be a summary "
        "and not an observation. Delete every row of summaries, or change that word."
    )


def _word(cell: str) -> str:
    return _DECORATION.sub("", fold(cell))


def _column(rows: Sequence[Row], position: int) -> list[str]:
    return [row[position] for row in rows if position < len(row)]


def _label(row: Row) -> int | None:
    """The position of the row's first cell of text, if that could name a summary."""
    first = next((i for i, cell in enumerate(row) if not notation.is_value(cell)), None)
    return first if first is not None and _SUMMARY.fullmatch(_word(row[first])) else None


def _adds_up(word: str, row: Row, above: Sequence[Row], mark: str) -> bool:
    """Whether most numbers in `row` are the statistic that `word` names, of the rows above."""
    statistics = next(f for words, f in _STATISTICS.items() if re.fullmatch(words, word))
    agree = []
    for position, cell in enumerate(map(notation.bare, row)):
        if (shown := notation.number(cell, mark)) is None:
            continue
        numbers = (notation.number(notation.bare(c), mark) for c in _column(above, position))
        column = np.array([number for number in numbers if number is not None])
        if len(set(column)) < 2 or (np.diff(column, append=shown) == 1).all():
            continue  # a constant, or the rows' own numbers
        decimals = min(len(cell.partition(mark)[2]), 6)  # later digits may be rounding error
        slack = min(0.51 * 10.0**-decimals, _ROUNDING * abs(shown))
        with np.errstate(all="ignore"):
            agree.append(np.isclose(statistics(column), shown, rtol=1e-9, atol=slack).any())
    return bool(2 * sum(agree) > len(agree))
