"""The TOML of a model file: its content, and the line on which a key stands."""

import re
import tomllib
from typing import Any

from reparam.errors import ModelError
from reparam.model import fields
from reparam.parser.tokens import MOST_CHARACTERS

_MAX_PUNCTUATION = 10 * fields.MAX_EXPRESSIONS
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u202f\u3000−–", '"""\'\'   --', "\u200b\ufeff")
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|(?:#[^\n]*+\s*+)++",
    re.DOTALL,
)
_LONG_KEY = re.compile(r"(?:\.[\w\- \t]*+){10}")
_LONG_NUMBER = re.compile(r"\b0[xob]\w{1000}")  # Python refuses to print it, even in a message
_ADVICE = {
    "Cannot overwrite": "A key appears twice, or one such as beta stands below a [table] heading.",
    "Cannot declare": "Each [table] heading may appear only once.",
    "Invalid value": "Formulas and names go in quotes, and numbers are written as 0.5 or inf.",
    "Unclosed array": "Separate the items of a list with commas, and end it with ].",
    "Expected '='": 'Write key = value, with quotes around a key such as "1,0".',
}


def read_document(source: str) -> dict[str, Any]:
    """The TOML in `source`, where quotes and spaces may have been through a word processor."""
    try:
        return _loads(source)
    except ValueError as error:
        problem = str(error)
    if not source.isascii():
        try:
            return _loads(source.translate(_TYPOGRAPHY))
        except ValueError as error:
            problem = str(error)
    advice = next((f" {text}" for start, text in _ADVICE.items() if problem.startswith(start)), "")
    raise ModelError(f"This is not valid TOML: {problem[:MOST_CHARACTERS]}.{advice}")


def _loads(source: str) -> dict[str, Any]:
    # A TOML parser needs seconds for megabytes of entries, and more for a long dotted key.
    skeleton = _STRING_OR_COMMENT.sub("", source)
    if sum(map(skeleton.count, ",=[.")) > _MAX_PUNCTUATION:
        raise ModelError(
            f"The file has too many entries. The limits are {fields.MAX_PARAMETERS:,} parameters "
            f"and {fields.MAX_EXPRESSIONS:,} expressions."
        )
    if _LONG_NUMBER.search(skeleton):
        raise ModelError("A number in the file is too large. Write inf for an open bound.")
    try:
        if not _LONG_KEY.search(skeleton):
            return tomllib.loads(source)
    except RecursionError:
        pass
    raise ModelError("The file's lists or keys are nested too deeply.")


def line_of(message: str, source: str) -> int | None:
    """The line of the key, such as define.v or moments[2], with which `message` begins."""
    match = re.match(r'([\w-]+)(?:\."?([^:"]{1,200})"?|\[(\d+)\])?:', message)
    if not match:
        return None
    table, key, item = match.groups()
    start = 0
    for name in filter(None, (table, key)):
        pattern = rf"^[ \t]*+\[?[ \t]*+[\"']?{re.escape(name)}[\"']?[ \t]*+[=\]]"
        found = re.compile(pattern, re.MULTILINE).search(source, start)
        if not found:
            return None
        start = found.end()
    remaining = int(item or 0)
    for string in _STRING_OR_COMMENT.finditer(source, start) if remaining else ():
        remaining -= not string.group().startswith("#")
        if not remaining:
            start = string.start()
            break
    return source.count("\n", 0, start) + 1
