"""Data, from a frame, a mapping or a file, as float64 columns."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from reparam.data import columns
from reparam.data.data_file import open_file
from reparam.data.frames import from_memory
from reparam.data.source import Source
from reparam.errors import DataError


def read_columns(
    data: Any, names: Sequence[str], labels: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """The columns `names` and `labels` of `data` as float64, with NaN for missing values.

    `labels` may hold any text, and come back as codes 0, 1, ... in order of first appearance.
    A column in both lists keeps its numbers. The arrays may share memory with `data`.
    """
    return columns_of(open_table(data, names, labels), names, labels)


def columns_of(
    source: Source, names: Sequence[str], labels: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """`read_columns`, from a table that is already open."""
    labels = [label for label in labels if label not in names]
    positions = _positions(source, [*names, *labels])
    result = {name: columns.as_numbers(source, positions[name]) for name in names}
    result |= {label: columns.as_codes(source, positions[label]) for label in labels}
    check_lengths(result, source)
    return result


def open_table(data: Any, names: Sequence[str] = (), labels: Sequence[str] = ()) -> Source:
    """The table in `data`, of which `names` and `labels` will be read; by default, all of it."""
    wanted = list(dict.fromkeys([*names, *labels]))
    if isinstance(data, str | os.PathLike):
        return open_file(data, wanted, [label for label in labels if label not in names])
    return from_memory(data, wanted)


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


def check_lengths(table: Mapping[str, Any], source: Source) -> None:
    """Refuse columns of different lengths, or with no rows."""
    by_length = {len(column): name for name, column in table.items()}
    if len(by_length) > 1:
        lengths = ", ".join(f"{name!r} has {length}" for length, name in by_length.items())
        raise DataError(f"The columns of {source.origin} differ in length: {lengths} rows.")
    if 0 in by_length:
        raise DataError(f"There are no rows in {source.origin}.")
