"""The export file: a zip of a manifest, the model, the change of coordinates and jax programs."""

import io
import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any

from reparam.data.packed import unzipped_size
from reparam.errors import ReparamError
from reparam.text.decoding import read_bytes

FORMAT = 2
MANIFEST, MODEL, CHART = "reparam.json", "model.toml", "chart.json"
_MAX_BYTES = 256_000_000  # packed or unpacked
_MAX_TEXT = 16_000_000  # parsed JSON takes up to 25 times the memory of its text


def program_entry(name: str) -> str:
    """Where the program `name` is kept."""
    return f"programs/{name}.jaxexport"


def as_json(value: Any) -> bytes:
    """Strict JSON."""
    return json.dumps(value, allow_nan=False).encode()


def pack(manifest: Mapping[str, Any], entries: Mapping[str, bytes]) -> bytes:
    """The content of a file. It does not depend on the clock or the operating system."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in {MANIFEST: as_json({"format": FORMAT, **manifest}), **entries}.items():
            info = zipfile.ZipInfo(name)
            info.create_system, info.external_attr = 3, 0o644 << 16
            archive.writestr(info, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def unpack(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The manifest and every entry, each checked against its checksum."""
    raw = read_bytes(path, "export", _MAX_BYTES)
    if not raw.startswith(b"PK\x03\x04"):
        raise _foreign(path)
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            infos = archive.infolist()
            if MANIFEST not in archive.namelist():
                raise _foreign(path)
            text = sum(i.file_size for i in infos if i.filename in (MANIFEST, MODEL, CHART))
            if text > _MAX_TEXT or unzipped_size(archive, _MAX_BYTES) > _MAX_BYTES:
                raise damaged(
                    path,
                    f"it would unpack to more than {_MAX_BYTES // 10**6} MB, or to more than "
                    f"{_MAX_TEXT // 10**6} MB of text",
                )
            entries = {info.filename: archive.read(info) for info in infos}
        manifest = json.loads(entries[MANIFEST])
        version = manifest["format"]
    except ReparamError:
        raise
    except Exception:  # zipfile, zlib and json have a dozen ways to say it
        raise damaged(path, "it is cut short, or its bytes have changed") from None
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no valid format number")
    if version > FORMAT:
        raise ReparamError(
            f"{path} has format {version}, and this version of reparam reads up to format "
            f"{FORMAT}. Upgrade reparam to read it."
        )
    if version == 1:  # it kept nothing of a FunctionModel but its names
        manifest["function"] = None
    return manifest, entries


def damaged(path: str | os.PathLike[str], reason: str) -> ReparamError:
    """The error for an export that cannot be used."""
    return ReparamError(f"{path} is damaged: {reason}. Copy it again, or export the model again.")


def _foreign(path: str | os.PathLike[str]) -> ReparamError:
    advice = {
        ".py": " Import a standalone module as you would any other.",
        ".toml": " Read a model file with load_model(path).",
    }
    suffix = os.path.splitext(path)[1].lower()
    return ReparamError(f"{path} is not a compiled model from reparam.{advice.get(suffix, '')}")
