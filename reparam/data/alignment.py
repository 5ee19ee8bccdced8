"""Matching pandas Series by their index."""

from collections.abc import Mapping
from typing import Any

from reparam.errors import DataError

_BY_POSITION = "To match rows by position, pass arrays, as from .to_numpy()."


def has_index(column: Any) -> bool:
    """Whether `column` is a pandas object, found without importing pandas."""
    return hasattr(column, "iloc")


def aligned(column: Any, index: Any, name: str) -> Any:
    """The entries of `column` for the labels `index`. One that has no labels stays as it is."""
    if not has_index(column) or column.index.equals(index):
        return column
    if not column.index.is_unique:
        repeated = column.index[column.index.duplicated()][0]
        raise DataError(
            f"The index of {name} differs from that of the data, and has the label {repeated} "
            f"more than once, so their rows cannot be matched. {_BY_POSITION}"
        )
    places = column.index.to_flat_index().get_indexer(index.to_flat_index())
    if (places < 0).any():
        raise DataError(
            f"The index of {name} lacks the label {index[places.argmin()]}, which the data have. "
            f"Give them the same index. {_BY_POSITION}"
        )
    return column.iloc[places]


def in_one_order(columns: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The index of the first Series, or None, and `columns` with every Series in its order.

    Series with different labels are refused and not joined: y[1:] beside y[:-1] may mean a lag.
    """
    series = [name for name, column in columns.items() if has_index(column)]
    if not series:
        return None, dict(columns)
    first, index = series[0], columns[series[0]].index
    result = dict(columns)
    for name in series:
        if columns[name].index.equals(index):
            continue
        if len(series) < len(columns) or len(columns[name]) != len(index) or not index.is_unique:
            raise DataError(
                f"The Series {first!r} and {name!r} differ in length or index, so their rows "
                f"cannot be matched with certainty. Put all columns in one frame. {_BY_POSITION}"
            )
        result[name] = aligned(columns[name], index, repr(name))
    return index, result
