"""The words of a formula, and how large it would be, found without building it."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple, NoReturn

from reparam.errors import ModelError

MAX_DEPTH = 200
MAX_SIZE = 200_000  # names and numbers in one expression, with its definitions written out
TOO_DEEP = f"nesting is deeper than {MAX_DEPTH} levels"
# So that a message stays readable: its list of names, its problem, and its excerpt on each side.
MOST_NAMES, MOST_CHARACTERS, _EXCERPT = 20, 200, 30

NAME = r"[^\W\d]\w*(?:\[-?[0-9]+(?:, ?-?[0-9]+)*\])?"  # perhaps with indexes, as in A[0, 1]
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_QUOTED = r"`(?:[^`]++|``)++`"
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})|(?P<name>{NAME})|(?P<quoted>{_QUOTED})"
    r"|(?P<operator>\*\*|<=|>=|==|!=|[-+*/^(),<>&|~−–×·≤≥])|(?P<other>\S)"
)
_WORD = re.compile(rf"[()]|{NAME}|{_NUMBER}|{_QUOTED}")
_SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="}
_ADVICE = {
    **dict.fromkeys("'\"", " A formula holds no text. Make a column of 0 and 1 for that level."),
    **dict.fromkeys("[]{}", " Use round parentheses."),
    "=": " Write only one side of an equation, or == for a condition.",
    ".": " Put a name that has a point in backticks, as in `log.wage`.",
}


class Token(NamedTuple):
    """A number, name, quoted name or operator, or the end of the text."""

    kind: str
    text: str
    position: int


class Extent(NamedTuple):
    """The names and numbers in a formula, and the depth of its parentheses."""

    size: int = 1
    depth: int = 0


def fail(text: str, where: str, problem: str, position: int, advice: str = "") -> NoReturn:
    """Refuse the formula `text`, found at `where`."""
    excerpt = text[max(0, position - _EXCERPT) : position + _EXCERPT]
    problem = problem[:MOST_CHARACTERS]
    message = f"{where}: {problem}, at position {position + 1} in {excerpt!r}.{advice}"
    raise ModelError(message) from None


def tokenize(text: str, where: str) -> Iterator[Token]:
    """The tokens of `text`, and then its end for ever."""
    for match in _TOKEN.finditer(text):
        word = match.group()
        if match.lastgroup == "other":
            problem = f"unexpected character {word!r}"
            fail(text, where, problem, match.start(), _ADVICE.get(word, ""))
        yield Token(str(match.lastgroup), _SPELLINGS.get(word, word), match.start())
    while True:
        yield Token("end", "", len(text))


def unquote(word: str) -> str:
    """The name that `word` spells, with or without backticks."""
    if word.startswith("`"):
        return word[1:-1].replace("``", "`")
    return word.replace(" ", "").replace(",", ", ")


def words_in(text: str) -> set[str]:
    """The names in `text`, along with its numbers and parentheses."""
    return set(map(unquote, set(_WORD.findall(text))))


def measure(text: str, where: str, definitions: Mapping[str, Extent]) -> Extent:
    """The extent of `text` with `definitions` written in. Refuses one beyond the limits."""
    size = depth = level = 0
    for match in _WORD.finditer(text):
        word = match.group()
        if word in "()":
            level += 1 if word == "(" else -1
            depth = max(depth, level)
        elif definitions and (inner := definitions.get(unquote(word))):
            size, depth = size + inner.size, max(depth, level + inner.depth)
        else:
            size += 1
        if level < 0:
            fail(text, where, "this parenthesis was never opened", match.start())
        if depth > MAX_DEPTH:
            fail(text, where, TOO_DEEP, match.start())
        if size > MAX_SIZE:
            problem = f"the expression expands to more than {MAX_SIZE:,} terms"
            fail(text, where, problem, match.start())
    return Extent(size, depth)
