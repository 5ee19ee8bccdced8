"""Data, from a frame, a mapping or a file, as float64 columns."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from reparam.errors import DataError
from reparam.input import columns
from reparam.input.data_file import open_file
from reparam.input.frames import from_memory
from reparam.input.source import Source, tidy

if TYPE_CHECKING:
    import pandas as pd


def read_columns(
    data: Any, names: Sequence[str], labels: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """The columns `names` and `labels` of `data` as float64, with NaN for missing values.

    `labels` may hold any text, and come back as codes 0, 1, ... in order of first appearance.
    A column in both lists keeps its numbers. The arrays may share memory with `data`.
    """
    if not labels and (ready := _ready(data, names)) is not None:
        return ready
    labels = [label for label in labels if label not in names]
    source = _open(data, [*names, *labels], labels)
    positions = _positions(source, [*names, *labels])
    result = {name: columns.as_numbers(source, positions[name]) for name in names}
    result |= {label: columns.as_codes(source, positions[label]) for label in labels}
    _check_lengths(result, source)
    return result


def read_table(data: Any) -> "pd.DataFrame":
    """All named columns of `data`: float64 where every cell is a number, otherwise as found.

    Categorical columns of a frame stay categorical. A text column that is mostly numbers stays
    text, so check the columns that must be numeric with `read_columns`.
    """
    import pandas as pd

    source = _open(data)
    table: dict[str, Any] = {}
    for position, name in enumerate(source.header):
        if tidy(name) in table:
            raise DataError(
                f"Column {tidy(name)!r} appears more than once in {source.origin}. "
                "Rename or remove all but one."
            )
        if tidy(name):
            table[tidy(name)] = _converted(source, position)
    _check_lengths(table, source)
    return pd.DataFrame(table)


def column_names(data: Any) -> list[str]:
    """The names of the columns of `data`, without stray spaces."""
    return [tidy(name) for name in _open(data).header if tidy(name)]


def _ready(data: Any, names: Sequence[str]) -> dict[str, np.ndarray] | None:
    """The columns themselves, if `data` maps the names to valid float64 vectors."""
    if not isinstance(data, dict):
        return None
    result: dict[str, np.ndarray] = {}
    for name in names:
        column = data.get(name)
        if type(column) is not np.ndarray or column.dtype != np.float64 or column.ndim != 1:
            return None
        if not 0 < len(column) == len(data[names[0]]) or np.count_nonzero(np.isinf(column)):
            return None
        result[name] = column
    return result


def _open(data: Any, wanted: Sequence[str] = (), labels: Sequence[str] = ()) -> Source:
    if isinstance(data, str | os.PathLike):
        return open_file(data, wanted, labels)
    return from_memory(data)


def _positions(source: Source, names: Sequence[str]) -> dict[str, int]:
    owners: dict[int, str] = {}
    for name in names:
        position = source.find(name)
        if owners.setdefault(position, name) != name:
            raise DataError(
                f"{owners[position]!r} and {name!r} both match the column "
                f"{source.header[position]!r} of {source.origin}. Spell them alike if they are "
                "the same, or add the missing column."
            )
    return {name: position for position, name in owners.items()}


def _converted(source: Source, position: int) -> Any:
    import pandas as pd

    column = source.column(position)
    if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        return pd.Categorical(column)
    if isinstance(column, pd.Series | np.ndarray) and column.dtype.kind == "f" and column.ndim == 1:
        return pd.Series(column).to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        return columns.as_numbers(source, position)
    except DataError:
        return columns.as_labels(source, position)


def _check_lengths(table: Mapping[str, Any], source: Source) -> None:
    by_length = {len(column): name for name, column in table.items()}
    if len(by_length) > 1:
        lengths = ", ".join(f"{name!r} has {length}" for length, name in by_length.items())
        raise DataError(f"The columns of {source.origin} differ in length: {lengths} rows.")
    if 0 in by_length:
        raise DataError(f"There are no rows in {source.origin}.")
