"""Opening a data file, whose format is told from its content."""

import gzip
import io
import os
import zlib
from collections.abc import Sequence

from reparam.errors import DataError
from reparam.input.delimited import read_delimited
from reparam.input.frames import from_frame
from reparam.input.source import Source
from reparam.input.text import decode, read_bytes
from reparam.input.workbook import read_workbook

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
    raw = _content(origin)
    for signature, kind in _UNSUPPORTED.items():
        if raw.startswith(signature):
            raise DataError(f"{origin} is {kind}. Save it as CSV, .xlsx, Stata or Parquet.")
    if raw.startswith(b"PK\x03\x04"):
        return _binary("Excel (.xlsx)", raw, origin, wanted)
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return _binary("Parquet", raw, origin, wanted)
    if raw.startswith(b"<stata_dta>") or origin.lower().removesuffix(".gz").endswith(".dta"):
        return _binary("Stata", raw, origin, wanted)
    return read_delimited(decode(raw, origin), origin, wanted, labels)


def _content(origin: str) -> bytes:
    raw = read_bytes(origin, "data file")
    try:
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{origin} is a damaged gzip file: {error}.") from None


def _binary(kind: str, raw: bytes, origin: str, wanted: Sequence[str]) -> Source:
    import pandas as pd

    try:
        if kind == "Stata":
            return from_frame(pd.read_stata(io.BytesIO(raw), convert_categoricals=False), origin)
        if kind == "Parquet":
            frame = pd.read_parquet(io.BytesIO(raw), dtype_backend="numpy_nullable")
            return from_frame(frame, origin)
        return read_workbook(raw, origin, wanted)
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
