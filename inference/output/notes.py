"""The notes of a summary's sets, with each thing said once."""

import re
from collections import defaultdict
from collections.abc import Sequence

from reparam.inference.hypotheses.results import ConfidenceSet

_NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"
_MOST_ALIKE = 2  # notes of one pattern that are all printed


def gathered_notes(sets: Sequence[ConfidenceSet], parameters: Sequence[str]) -> list[str]:
    """Each note with the rows that it is for. One stands for many that differ only in detail.

    The details are numbers, and the names of the rows and of the `parameters`.
    """
    names = sorted({*parameters, *(found.function for found in sets)}, key=len, reverse=True)
    detail = rf"(?<!\w)(?:{'|'.join([*map(re.escape, names), _NUMBER])})(?!\w)"
    details = re.compile(rf"{detail}(?:, {detail})*")
    alike: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for found in sets:
        for note in dict.fromkeys(found.notes):
            alike[details.sub("#", note)][note].append(found.function)
    remarks = []
    for variants in alike.values():
        shown = [_addressed(note, rows, len(sets)) for note, rows in variants.items()]
        if len(shown) > _MOST_ALIKE:
            others = [row for rows in list(variants.values())[1:] for row in rows]
            shown = [f"{shown[0]} The sets for {', '.join(others)} have notes like this one."]
        remarks += shown
    return remarks


def _addressed(note: str, rows: list[str], count: int) -> str:
    """`note`, after the names of its `rows` unless they are all `count` or it starts with them."""
    opening = f"For {', '.join(rows)}"
    return note if len(rows) == count or note.startswith(f"{opening},") else f"{opening}: {note}"
