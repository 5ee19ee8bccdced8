"""Files to text, in the encodings that editors and spreadsheets write."""

import codecs
import os
import re
from pathlib import Path

from reparam.errors import DataError, suggest

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_UTF8 = re.compile(r"[\udc80-\udcff]+")


def read_bytes(path: str | os.PathLike[str], what: str, limit: int = -1) -> bytes:
    """The content of the file at `path`, up to `limit` bytes. `what` names it in messages."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a {what}, not a {type(path).__name__}.")
    full = Path(os.path.expanduser(path))
    try:
        with full.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # read() sets aside all that it is asked for
            return file.read(min(limit, size or limit))
    except FileNotFoundError:
        hint = suggest(full.name, (other.name for other in full.parent.glob("*")))
        raise DataError(f"The {what} {path} does not exist.{hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise DataError(f"Cannot read the {what} {str(path)[:200]}: {reason}.") from None


def decode(raw: bytes, path: str | os.PathLike[str]) -> str:
    """The text in `raw`, the content of `path`, without a byte-order or end-of-file mark."""
    encoding = _encoding(raw)
    try:
        text = _utf8_or_windows(raw) if encoding == "utf-8" else raw.decode(encoding)
    except UnicodeDecodeError:
        text = None
    if text is not None and "\0" not in text:
        return text.lstrip("\ufeff").removesuffix("\x1a")
    raise DataError(
        f"{path} is not text in UTF-8, UTF-16 or Windows-1252, or it is damaged. Save it as UTF-8."
    )


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _utf8_or_windows(raw: bytes) -> str:
    """Bytes that are not UTF-8 are read as Windows-1252, since a pasted file may mix the two."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return _NOT_UTF8.sub(
            lambda run: run.group().encode(errors="surrogateescape").decode("cp1252"),
            raw.decode(errors="surrogateescape"),
        )
