"""Writing a file whole or not at all."""

import contextlib
import os
import shutil
import uuid
from pathlib import Path

from reparam.errors import ReparamError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace `path` with `content`. A failure leaves whatever was there before."""
    try:
        _replace(Path(os.path.realpath(os.path.expanduser(path))), content)
    except FileNotFoundError:
        raise ReparamError(f"Cannot write {path}: its folder does not exist.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ReparamError(f"Cannot write {path}: {reason}.") from None


def _replace(target: Path, content: bytes) -> None:
    if target.exists() and not target.is_file():
        raise OSError("it is a folder or a device, not a file")
    scratch = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with scratch.open("xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, scratch)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
