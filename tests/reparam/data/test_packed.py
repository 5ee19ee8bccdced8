"""A small file that unpacks into a huge one is refused before it is unpacked."""

import gzip
import io
import struct
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import reparam as rp
from reparam.data.tables import read_columns
from reparam.exporting.archive import unpack

MEGABYTES = 40


def zipped(name, method=zipfile.ZIP_DEFLATED, *, lie=False):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        archive.writestr(name, bytes(MEGABYTES * 10**6))
    raw = bytearray(buffer.getvalue())
    if lie:
        struct.pack_into("<I", raw, raw.rindex(b"PK\1\2") + 24, 100)
    return raw


def parquet():
    buffer, table = io.BytesIO(), pa.table({"x": np.zeros(10**6, dtype=bool)})
    with pq.ParquetWriter(buffer, table.schema) as writer:
        for _ in range(MEGABYTES):
            writer.write_table(table)
    return buffer.getvalue()


def read_data(path):
    return read_columns(path, ["x"])


@pytest.mark.parametrize(
    ("content", "read", "message"),
    [
        (lambda: gzip.compress(b"x,y\n" * 250_000) * MEGABYTES, read_data, "32 MB"),
        (parquet, read_data, "32 MB"),
        (lambda: zipped("xl/workbook.xml"), read_data, "32 MB"),
        (lambda: zipped("[Content_Types].xml", lie=True), read_data, "damaged"),
        (lambda: zipped("reparam.json"), unpack, "16 MB of text"),
        (lambda: zipped("reparam.json", lie=True), unpack, "damaged"),
        (lambda: zipped("reparam.json", zipfile.ZIP_BZIP2, lie=True), unpack, "damaged"),
    ],
)
def test_it_is_refused_in_little_memory(content, read, message, tmp_path):
    import pandas  # noqa: F401  (so that its import is not counted)

    (tmp_path / "file").write_bytes(content())
    tracemalloc.start()
    try:
        with pytest.raises(rp.ReparamError, match=message):
            read(tmp_path / "file")
        assert tracemalloc.get_traced_memory()[1] < MEGABYTES * 10**6 / 4
    finally:
        tracemalloc.stop()


def test_a_cell_in_the_far_corner_costs_nothing(tmp_path):
    book = openpyxl.Workbook()
    for row in [["x", "y"], [1, 2], [3, 4]]:
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    assert read_data(tmp_path / "a.xlsx")["x"].tolist() == [1, 3]
