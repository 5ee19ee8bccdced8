"""How numbers, truth values and missing values are written in a cell."""

import math
import re
from collections.abc import Iterable

MISSING = (
    *("", "NA", "N/A", "n/a", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "-nan"),
    *("NULL", "null", "None", "missing", "\\N", ".", "..", "...", "?", "-", "--", "–", "—"),
)
WORDS = {
    **dict.fromkeys(map(str.lower, MISSING), math.nan),
    **{f".{letter}": math.nan for letter in "abcdefghijklmnopqrstuvwxyz"},  # Stata and SAS
    **dict.fromkeys(("true", "yes"), 1.0),
    **dict.fromkeys(("false", "no"), 0.0),
    **dict.fromkeys(("inf", "+inf", "infinity"), math.inf),
    **dict.fromkeys(("-inf", "-infinity"), -math.inf),
}
OTHER_MARK = {".": ",", ",": "."}

_VARIANTS = str.maketrans("−–’\u00a0\u202f\u2009", "--'   ")
_CURRENCY = re.compile(r"^([-+]?)[$€£¥] ?| ?[$€£¥]$")
_NO_GROUPS = {mark: str.maketrans(mark, ".", f"{other} '") for mark, other in OTHER_MARK.items()}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:([{other} '])\d{{3}}(?:\1\d{{3}})*|(?:[{other}]\d\d)+[{other}]\d{{3}})"
        rf"(?:[{mark}]\d*)?)",
        re.ASCII,
    )
    for mark, other in OTHER_MARK.items()
}


def bare(cell: str) -> str:
    """`cell` without padding, typographic signs or a currency symbol."""
    text = cell.strip()
    if text.isascii() and "$" not in text:
        return text
    return _CURRENCY.sub(r"\1", text.translate(_VARIANTS)) or text


def number(text: str, mark: str) -> float | None:
    """The number that the bare cell `text` spells if `mark` is the decimal mark."""
    return float(text.translate(_NO_GROUPS[mark])) if _NUMBER[mark].fullmatch(text) else None


def marks_for(text: str) -> list[str]:
    """The decimal marks under which the bare cell `text` is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {marks[0] for cell in cells if len(marks := marks_for(bare(cell))) == 1}


def is_value(cell: str) -> bool:
    """Whether `cell` is a number, a truth value or a missing value."""
    text = bare(cell)
    return text.lower() in WORDS or bool(marks_for(text))
