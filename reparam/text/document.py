"""One description of a result, shown as terminal text, HTML or LaTeX."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from reparam.text.digits import number
from reparam.text.latex import escape_latex

_WIDTH = 96


@dataclass(frozen=True)
class Heading:
    """The title of what follows."""

    words: str


@dataclass(frozen=True)
class Table:
    """Rows of words and numbers. The first column names the row."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def cells(self) -> list[list[str]]:
        """The header and the rows as text."""
        return [[number(cell) for cell in row] for row in (self.header, *self.rows)]


class Side(Protocol):
    """One side of an equation."""

    def text(self) -> str:
        """The text to print in a terminal."""

    def latex(self) -> str:
        """The source for LaTeX's math mode."""


@dataclass(frozen=True)
class Equations:
    """Lines of left = right."""

    lines: Sequence[tuple[Side, Side]]


Block = str | Heading | Table | Equations


class Document(str):
    """Text that also knows its HTML and LaTeX. The user's words stay text in all three."""

    blocks: tuple[Block, ...]

    def __new__(cls, blocks: Sequence[Block]) -> "Document":
        document = super().__new__(cls, "\n\n".join(map(_as_text, blocks)))
        document.blocks = tuple(blocks)
        return document

    def __reduce__(self) -> tuple[Any, ...]:
        return Document, (self.blocks,)

    def __repr__(self) -> str:
        return str(self)

    def to_latex(self) -> str:
        """A fragment that needs only amsmath."""
        return "\n\n".join(map(_as_latex, self.blocks)) + "\n"

    def _repr_html_(self) -> str:
        return "\n".join(map(_as_html, self.blocks))


class Printable:
    """A result that shows itself through a `Document`."""

    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._document())

    def _repr_html_(self) -> str:
        return self._document()._repr_html_()

    def to_latex(self) -> str:
        """The printed result in LaTeX.

        Returns:
            Source for the body of a document, in which the user's words are escaped.

        Example:
            >>> # help(rp) defines fit
            >>> "0.8" in fit.to_latex()
            True
        """
        return self._document().to_latex()


def _as_text(block: Block) -> str:
    if isinstance(block, Heading):
        return f"{block.words}\n{'-' * len(block.words)}"
    if isinstance(block, Equations):
        sides = ((left.text(), right.text()) for left, right in block.lines)
        return "\n".join(f"  {left} = {right}".replace(" \n", "\n") for left, right in sides)
    if isinstance(block, Table):
        cells = block.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        padded = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
        return "\n".join("  ".join(row).rstrip() for row in padded)
    return "\n".join(textwrap.fill(line, _WIDTH) for line in block.splitlines())


def _aligned(block: Equations, environment: str) -> str:
    lines = " \\\\\n".join(f"{left.latex()} &= {right.latex()}" for left, right in block.lines)
    return f"\\begin{{{environment}}}\n{lines}\n\\end{{{environment}}}"


def _as_latex(block: Block) -> str:
    if isinstance(block, Heading):
        return rf"\paragraph{{{escape_latex(block.words)}}}"
    if isinstance(block, Equations):
        return _aligned(block, "align*")
    if isinstance(block, Table):
        header, *rows = (
            "{}" + " & ".join(map(escape_latex, row)) + r" \\" for row in block.cells()
        )
        opening = rf"\begin{{tabular}}{{l{'r' * (len(block.header) - 1)}}}"
        return "\n".join(
            [opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
        )
    return "\n\n".join(map(escape_latex, block.splitlines()))


def _words(text: str) -> str:
    """Text that neither a browser nor MathJax interprets."""
    return f'<span class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</span>'


def _as_html(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h4>{_words(block.words)}</h4>"
    if isinstance(block, Equations):
        return f"<div>$${html.escape(_aligned(block, 'aligned'))}$$</div>"
    if isinstance(block, Table):
        rows = (
            "<tr>" + "".join(f"<{tag}>{_words(cell)}</{tag}>" for cell in row) + "</tr>"
            for i, row in enumerate(block.cells())
            for tag in ["td" if i else "th"]
        )
        return f"<table>{''.join(rows)}</table>"
    return f"<p>{'<br>'.join(map(_words, block.splitlines()))}</p>"
