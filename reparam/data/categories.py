"""Columns of categories: which levels they have, and each row's level as a number."""

from typing import Any

import numpy as np

from reparam.data import columns, notation
from reparam.data.source import Source, among
from reparam.data.tables import open_table
from reparam.errors import DataError
from reparam.model.levels import Levels, label_of


def holds_categories(data: Any, name: str) -> bool:
    """Whether the column `name` is categorical by its type, or because it holds words."""
    source = open_table(data, [name])
    if not among(source.header, [name]):
        return False
    position = source.find(name)
    return _declared_order(source, position) is not None or _holds_words(source, position)


def levels_in(data: Any, name: str) -> Levels:
    """The levels that occur in the column `name`: in its own order if it has one, else sorted."""
    source = open_table(data, [name])
    position = source.find(name)
    order = _declared_order(source, position) or [*source.value_labels.get(position, {}).values()]
    values: list[Any]
    try:
        if position in source.value_labels:
            raise DataError("Its numbers stand for labels.")
        numbers = columns.as_numbers(source, position)
        values = np.unique(numbers[~np.isnan(numbers)]).tolist()
        order = columns.as_numbers(Source([name], lambda _: list(order)), 0).tolist()
    except DataError:
        values, order = sorted(set(_texts(source, position)[1])), [*map(label_of, order)]
    ranks = {level: rank for rank, level in enumerate(dict.fromkeys(order))}
    return Levels(tuple(sorted(values, key=lambda level: ranks.get(level, len(ranks)))))


def positions_among(levels: Levels, source: Source, position: int) -> np.ndarray:
    """For each row, the position of its text among the `levels`; NaN if it is missing."""
    codes, texts = _texts(source, position)
    known = {level: float(i) for i, level in enumerate(levels.values)}
    for code, text in enumerate(texts):
        if text not in known:
            raise source.error(position, int((codes == code).argmax()), unseen(repr(text), levels))
    return np.array([*map(known.__getitem__, texts), np.nan])[codes]


def unseen(shown: str, levels: Levels) -> str:
    """The words for a value that is none of the `levels`."""
    return (
        f"{shown} is not among the levels that the model was built with, which are {levels}. "
        "Correct the value or leave out its rows, or build the model on data that have it."
    )


def _texts(source: Source, position: int) -> tuple[np.ndarray, list[str]]:
    """Each row's code, or -1, and the text of each code."""
    codes, cells = columns.as_labels(source, position)
    named = source.value_labels.get(position, {})
    return codes, [label_of(named.get(cell, cell)) for cell in cells]


def _declared_order(source: Source, position: int) -> list[Any] | None:
    """The categories of a pandas or polars column, if it orders them. None for other types."""
    dtype: Any = getattr(source.column(position), "dtype", None)
    if str(dtype).startswith("Categorical"):  # polars lists the levels of an Enum only
        return []
    return list(dtype.categories) if hasattr(dtype, "categories") else None


def _holds_words(source: Source, position: int) -> bool:
    """Whether the column is text. One of numbers with a slip in it is not, nor are dates."""
    try:
        columns.as_numbers(source, position)
    except DataError:
        codes, cells = columns.as_labels(source, position)
        are_words = np.array([isinstance(cell, str) and _is_word(cell) for cell in cells])
        return bool(are_words[codes[codes >= 0]].mean() > 0.5 or are_words.mean() >= 0.5)
    return False


def _is_word(text: str) -> bool:
    bare = notation.bare(text).removesuffix("%")
    return not notation.marks_for(bare) and not columns.looks_like_date(text)
