"""Compressed files, measured before they are unpacked so that a small one cannot fill memory."""

import copy
import gzip
import io
import zipfile
import zlib
from dataclasses import dataclass
from typing import IO

from reparam.errors import DataError

# Tables of numbers shrink by a factor of 3 to 30, and repeated bytes by 1,000 or far more.
MOST_GROWTH = 50
ALWAYS_ALLOWED = 32_000_000  # bytes; reading so many takes several hundred MB of memory
CELL_BYTES = 2  # a digit and a separator, the least that a cell takes as text
_PIECE = 1 << 20


@dataclass(frozen=True)
class Allowance:
    """How many bytes the data file `origin` may unpack to."""

    origin: str
    size: int  # on disk

    @property
    def limit(self) -> int:
        """The bytes allowed."""
        return max(ALWAYS_ALLOWED, MOST_GROWTH * self.size)

    def check(self, unpacked: float) -> None:
        """Refuse the file if it holds `unpacked` bytes."""
        if unpacked > self.limit:
            raise DataError(
                f"{self.origin} would unpack to more than {ALWAYS_ALLOWED // 10**6} MB and to more "
                f"than {MOST_GROWTH} times its own size, which is the limit. If you trust it, "
                "read it with pandas and pass the frame."
            )


def gunzip(raw: bytes, allowance: Allowance) -> bytes:
    """The content of a gzip file."""
    try:
        allowance.check(_length(gzip.GzipFile(fileobj=io.BytesIO(raw)), allowance.limit))
        return gzip.GzipFile(fileobj=io.BytesIO(raw)).read()
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{allowance.origin} is a damaged gzip file: {error}.") from None


def unzipped_size(archive: zipfile.ZipFile, limit: int) -> int:
    """The size of all entries, or some size over `limit`. Their own word for it is not taken."""
    entries = archive.infolist()
    declared = sum(entry.file_size for entry in entries)
    if declared > limit:
        return declared
    for entry in entries:
        # zipfile unpacks the other methods without any bound.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile("an entry is packed by another method than deflate")
        longer = copy.copy(entry)
        longer.file_size += 1
        if _length(archive.open(longer), entry.file_size) != entry.file_size:
            raise zipfile.BadZipFile("an entry does not have the size that it states")
    return declared


def _length(stream: IO[bytes] | gzip.GzipFile, limit: int) -> int:
    """The number of bytes in `stream`, counted only until they are over `limit`."""
    total = 0
    with stream:
        while total <= limit and (piece := stream.read(_PIECE)):
            total += len(piece)
    return total
