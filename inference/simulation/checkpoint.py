"""A study's finished batches on disk: a header, then one line of JSON for each batch."""

import dataclasses
import json
import os
import warnings
from pathlib import Path
from typing import Any

from reparam.errors import ReparamError, ReparamWarning
from reparam.inference.simulation import first_format
from reparam.inference.simulation.identity import Identity
from reparam.inference.simulation.plan import Batch, Plan
from reparam.inference.simulation.replicate import Record
from reparam.text.files import write_atomically

FORMAT = 2


class Checkpoint:
    """The batches in `done` survive a kill. A line that the kill cut short is done again.

    Attributes:
        plan: The plan to go on with. A study keeps the defaults under which it began.
    """

    def __init__(self, path: str | os.PathLike[str], plan: Plan) -> None:
        self.path = Path(path).expanduser()
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise ReparamError(f"Cannot read the checkpoint {path}: {error.strerror}.") from None
        identity, lines = Identity.of(plan), content.splitlines()
        self.done, self.plan = _batches(lines[1:]), plan
        if lines:
            header = self._header(lines[0])
            stored = Identity(header["plan"], header.get("function", []))
            if not identity.matches(stored):
                self.plan = first_format.as_released(plan)
                identity = Identity.of(self.plan)
            if header["reparam_study"] == 1:
                self._vet_first_format(header, self.plan, content)
            elif not identity.matches(stored):
                raise self._holds("another study")
        changed = [test for test in plan.tests.values() if test not in self.plan.tests.values()]
        if any(test.statistic == "qlr" for test in changed):
            warnings.warn(
                f"{self.path} was begun when the default critical value was never calibrated, and "
                "goes on with that rule. For today's default, choose another path.",
                ReparamWarning,
                stacklevel=3,
            )
        entries = [{"reparam_study": FORMAT, **dataclasses.asdict(identity)}, *self.done.items()]
        write_atomically(self.path, "".join(f"{json.dumps(e)}\n" for e in entries).encode())

    def _holds(self, what: str) -> ReparamError:
        return ReparamError(
            f"{self.path} holds {what}, and was left as it is. Choose another path."
        )

    def _header(self, line: bytes) -> dict[str, Any]:
        try:
            header = dict(json.loads(line))
            newer = header["reparam_study"] > FORMAT
        except (ValueError, TypeError, KeyError):
            raise self._holds("no study") from None
        if newer:
            raise ReparamError(
                f"{self.path} has format {header['reparam_study']}, and this version of reparam "
                f"reads format {FORMAT}. Upgrade reparam to resume it."
            )
        if "plan" not in header:
            raise self._holds("no study")
        return header

    def _vet_first_format(self, header: dict[str, Any], plan: Plan, content: bytes) -> None:
        """Keep only the cells whose results this plan gives again."""
        if header["plan"] != first_format.fingerprint(plan):
            raise self._holds("another study")
        unsure = []
        for cell in sorted({batch.cell for batch in self.done}):
            batch = min(batch for batch in self.done if batch.cell == cell)
            verdict = first_format.replayed(plan, batch, self.done[batch])
            if verdict == "other":
                raise self._holds("another study")
            if verdict == "unsure":
                unsure.append(cell)
        if unsure:
            backup = self.path.with_name(f"{self.path.name}.old")
            write_atomically(backup, content)
            self.done = {b: records for b, records in self.done.items() if b.cell not in unsure}
            warnings.warn(
                f"The results in {self.path} differ from this study's in {len(unsure)} of "
                f"{len(plan.cells)} cells, which are done again. The old file is now {backup}.",
                ReparamWarning,
                stacklevel=4,
            )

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


def _batches(lines: list[bytes]) -> dict[Batch, list[Record]]:
    done = {}
    for line in lines:
        try:
            batch, records = json.loads(line)
            done[Batch(*batch)] = records
        except (ValueError, TypeError):
            continue
    return done
