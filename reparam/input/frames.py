"""Tables that are already in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from reparam.errors import DataError
from reparam.input.source import Source


def from_memory(data: Any) -> Source:
    """The table in a frame, a mapping of columns or a structured array."""
    if isinstance(data, Mapping):
        keys = list(data)
        return Source([str(key) for key in keys], lambda position: data[keys[position]])
    if isinstance(data, np.ndarray) and (fields := data.dtype.names):
        return Source(fields, lambda position: data[fields[position]])
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return from_frame(data, "the data")
    if hasattr(data, "collect_schema"):
        frame = data.lazy().collect()
        return Source(frame.columns, frame.to_series)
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
