"""Opening a data file, whose format is told from its content."""

import io
import os
from collections.abc import Sequence
from dataclasses import replace

from reparam.data.delimited import read_delimited
from reparam.data.frames import from_frame
from reparam.data.packed import CELL_BYTES, Allowance, gunzip
from reparam.data.source import Source, among
from reparam.data.workbook import read_workbook
from reparam.errors import DataError
from reparam.text.decoding import decode, read_bytes

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel file",
    b"$FL": "an SPSS file",
    b"RDX": "an R data file",
    b"ARROW1": "a Feather file",
    b"\x93NUMPY": "a NumPy file",
    b"%PDF": "a PDF file",
}


def open_file(path: str | os.PathLike[str], wanted: Sequence[str], labels: Sequence[str]) -> Source:
    """The table in the file at `path`."""
    origin = os.fspath(path)
    raw = read_bytes(origin, "data file")
    allowance = Allowance(origin, len(raw))
    if raw.startswith(b"\x1f\x8b"):
        raw = gunzip(raw, allowance)
    for signature, kind in _UNSUPPORTED.items():
        if raw.startswith(signature):
            raise DataError(f"{origin} is {kind}. Save it as CSV, .xlsx, Stata or Parquet.")
    if raw.startswith(b"PK\x03\x04"):
        return _binary("Excel (.xlsx)", raw, allowance, wanted)
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return _binary("Parquet", raw, allowance, wanted)
    if raw.startswith(b"<stata_dta>") or origin.lower().removesuffix(".gz").endswith(".dta"):
        return _binary("Stata", raw, allowance, wanted)
    return read_delimited(decode(raw, origin), origin, wanted, labels)


def _stata(raw: bytes, origin: str) -> Source:
    """The numbers that Stata itself computes with: codes for labels, and counts for dates."""
    import pandas as pd

    options = {"convert_categoricals": False, "convert_dates": False}
    with pd.read_stata(io.BytesIO(raw), iterator=True, **options) as reader:
        frame, tables = reader.read(), reader.value_labels()
        # pandas has no public name for the table of labels that each column uses.
        used = enumerate(getattr(reader, "_lbllist", frame.columns))
    labels = {j: dict(sorted(tables[name].items())) for j, name in used if name in tables}
    return replace(from_frame(frame, origin), value_labels=labels)


def _parquet(raw: bytes, allowance: Allowance, wanted: Sequence[str]) -> Source:
    """Only the `wanted` columns are read, so that no other can fail or fill the memory."""
    import pandas as pd
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(raw))
    names = file.schema_arrow.names
    needed = among(names, wanted)
    paths = tuple(f"{name}." for name in needed)  # the parts of a nested column follow a point
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    chunks = (group.column(i) for group in groups for i in range(group.num_columns))
    allowance.check(
        sum(
            max(chunk.total_uncompressed_size, CELL_BYTES * chunk.num_values)
            for chunk in chunks
            if f"{chunk.path_in_schema}.".startswith(paths)
        )
    )
    frame = pd.read_parquet(
        io.BytesIO(raw), columns=needed, dtype_backend="numpy_nullable", read_dictionary=needed
    )
    source = from_frame(frame, allowance.origin)
    unread = [name for name in names if name not in source.header and not name.startswith("__")]
    return replace(source, header=[*source.header, *unread])


def _binary(kind: str, raw: bytes, allowance: Allowance, wanted: Sequence[str]) -> Source:
    origin = allowance.origin
    try:
        if kind == "Stata":
            return _stata(raw, origin)
        if kind == "Parquet":
            return _parquet(raw, allowance, wanted)
        return read_workbook(raw, allowance, wanted)
    except DataError:
        raise
    except ImportError:
        raise DataError(
            f"Reading {origin} as {kind} needs the `files` extra: pip install 'reparam[files]'."
        ) from None
    except Exception as error:  # each library has many errors of its own for a damaged file
        raise DataError(
            f"Cannot read {origin} as {kind}: {error}. It is damaged, or in another format."
        ) from None
