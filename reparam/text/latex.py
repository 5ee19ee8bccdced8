"""The user's words as LaTeX text, and the names that may stand in math as they are."""

import re
import unicodedata

from sympy.printing.latex import greek_letters_set, tex_greek_dictionary

_LATEX_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},  # special after \\, ! or ?
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}

# All that a name may use if it is to be typeset as written. None needs more than amsmath.
_ACCENTS = "hat|widehat|tilde|widetilde|bar|overline|underline|dot|ddot|vec|check|breve"
_FONTS = "mathrm|mathbf|mathit|mathsf|boldsymbol|text"
_GREEK = sorted({*greek_letters_set, "Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi"} - {"omicron"})
_SIGNS = "|".join(_GREEK) + (
    "|Sigma|Upsilon|Phi|Psi|Omega|varepsilon|vartheta|varpi|varrho|varsigma|varphi"
    "|ell|infty|star|ast|prime|dagger|max|min"
)
_PIECE = rf"(?:[A-Za-z0-9,+*()\[\]-]|\\(?:{_SIGNS})(?![A-Za-z])|#)"  # "#" is a group, once checked
_SCRIPTS = rf"(?:_{_PIECE}(?:\^{_PIECE})?|\^{_PIECE}(?:_{_PIECE})?)?"
_MATH = re.compile(rf"(?:(?:\\(?:{_ACCENTS})(?![A-Za-z]) ?)?{_PIECE}{_SCRIPTS} ?)+")
_WORD_IN_FONT = re.compile(rf"\\(?:{_FONTS})\{{[A-Za-z0-9 ]+\}}")
_GROUP = re.compile(r"\{([^{}]*)\}")
_QUOTED = re.compile(r"`([^`\s]*\\[^`]*)`")  # with a command in it
_LONGEST_NAME = 80


def is_safe_math(name: str) -> bool:
    """Whether `name` is well-formed math of letters, accents and scripts, with no other command."""
    if "#" in name or len(name) > _LONGEST_NAME:
        return False
    rest = _WORD_IN_FONT.sub("{a}", name)
    while group := _GROUP.search(rest):
        if not _MATH.fullmatch(group[1]):
            return False
        rest = f"{rest[: group.start()]}#{rest[group.end() :]}"
    return bool(_MATH.fullmatch(rest))


def escape_latex(words: str) -> str:
    """`words` for LaTeX's text mode. A name in backticks is typeset, if it is safe LaTeX."""
    pieces = _QUOTED.split(words)
    return "".join(_name(p) if i % 2 else "".join(map(_escape, p)) for i, p in enumerate(pieces))


def _name(name: str) -> str:
    return f"${name}$" if is_safe_math(name) else "".join(map(_escape, f"`{name}`"))


def _escape(character: str) -> str:
    if not character.isascii() and (command := greek(character)):
        return f"${command}$"
    return _LATEX_ESCAPES.get(character, character if character.isprintable() else " ")


def greek(word: str) -> str | None:
    """The LaTeX for a Greek letter, given as the letter or as its name."""
    letter = len(word) == 1 and re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(word, "")
    )
    if letter:
        word = letter[2].replace("LAMDA", "LAMBDA").lower()
        word = word.title() if letter[1] == "CAPITAL" else word
    return tex_greek_dictionary.get(word) or ("\\" + word if word in greek_letters_set else None)
