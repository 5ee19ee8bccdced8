"""The user's words as LaTeX text."""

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


def escape_latex(words: str) -> str:
    """`words` for LaTeX's text mode."""
    return "".join(map(_escape, words))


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
