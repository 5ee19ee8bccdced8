"""Tables that are already in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from reparam.data.alignment import in_one_order
from reparam.data.source import Source, among
from reparam.errors import DataError


def from_memory(data: Any, wanted: Sequence[str] = ()) -> Source:
    """The table in a frame, a mapping or a structured array. Only `wanted` columns are touched."""
    if isinstance(data, Mapping):
        keys = {str(key): key for key in data}
        header = [str(key) for key in data]
        index, columns = in_one_order({name: data[keys[name]] for name in among(header, wanted)})
        return Source(header, lambda position: columns[header[position]], index=index)
    if isinstance(data, np.ndarray) and (fields := data.dtype.names):
        return Source(fields, lambda position: data[fields[position]])
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return replace(from_frame(data, "the data"), index=data.index)
    if hasattr(data, "collect_schema"):
        names = data.collect_schema().names()
        frame = data.lazy().select(among(names, wanted)).collect()
        return Source(names, lambda position: frame.get_column(names[position]))
    raise DataError(
        f"The data cannot be of type {type(data).__name__}. Give a pandas or polars frame, a "
        "mapping such as {'y': y, 'x': x}, a structured array or the path of a file."
    )


def from_frame(frame: Any, origin: str) -> Source:
    """The table in a pandas frame. Named levels of its index count as columns."""
    names = [str(name) for name in frame.columns]
    levels = [
        level
        for level, name in enumerate(frame.index.names)
        if name is not None and str(name) not in names
    ]

    def column(position: int) -> Any:
        if position < len(names):
            return frame.iloc[:, position]
        return frame.index.get_level_values(levels[position - len(names)])

    def row(index: int) -> str:
        return f"row {index + 1} (index {frame.index[index]})"

    header = [*names, *(str(frame.index.names[level]) for level in levels)]
    return Source(header, column, origin, row)
