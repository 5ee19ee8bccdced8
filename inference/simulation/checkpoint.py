"""A study's finished batches on disk: a header, then one line of JSON for each batch."""

import json
import os
from pathlib import Path

from reparam.errors import ReparamError
from reparam.inference.simulation.plan import Batch
from reparam.inference.simulation.replicate import Record
from reparam.output.files import write_atomically

FORMAT = 1


class Checkpoint:
    """The batches in `done` survive a kill. A line that the kill cut short is done again."""

    def __init__(self, path: str | os.PathLike[str], fingerprint: str) -> None:
        self.path = Path(path).expanduser()
        self.done: dict[Batch, list[Record]] = {}
        header = json.dumps({"reparam_study": FORMAT, "plan": fingerprint}).encode()
        try:
            lines = self.path.read_bytes().splitlines() if self.path.exists() else []
        except OSError as error:
            raise ReparamError(f"Cannot read the checkpoint {path}: {error.strerror}.") from None
        if lines and lines[0] != header:
            other = "another study" if lines[0].startswith(b'{"reparam_study"') else "no study"
            raise ReparamError(f"{path} holds {other}, and was left as it is. Choose another path.")
        kept = [header]
        for line in lines[1:]:
            try:
                batch, records = json.loads(line)
                self.done[Batch(*batch)] = records
            except (ValueError, TypeError):
                continue
            kept.append(line)
        write_atomically(self.path, b"\n".join(kept) + b"\n")

    def add(self, batch: Batch, records: list[Record]) -> None:
        """Append one batch."""
        try:
            with self.path.open("ab") as file:
                file.write(json.dumps([batch, records]).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise ReparamError(
                f"Cannot write the checkpoint {self.path}: {error.strerror}."
            ) from None
