"""The marks inside a methods section's text, and their translation to Markdown, LaTeX and HTML.

A section is a list of blocks. A block is a displayed `Equation`, or a paragraph in which LaTeX
stands between dollar signs. A user's own words may hold any character, so they enter a paragraph
only through `code` or `verbatim`, which fence them with control characters.
"""

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from earndyn.support.latex import latex_escaped, requirements
from earndyn.support.text import WIDTH, how_many, markdown_escaped

MethodsFormat = Literal["markdown", "latex"]
_MARKED = re.compile(r"\x02(.*?)\x03|\x04(.*?)\x03|\$(.*?)\$", re.DOTALL)
_UNBREAKABLE_SPACE = "\0"


class Equation(str):
    """The LaTeX of an equation that stands on a line of its own."""


class Section(NamedTuple):
    """One part of a methods section, such as the model, with its paragraphs and equations."""

    title: str
    blocks: list[str]


def _on_one_line(text: object) -> str:
    """Return text with each run of white space or control characters replaced by one space."""
    return re.sub(r"[\x00-\x20]+", " ", str(text)).strip()


def code(text: object) -> str:
    """Mark a user's formula, condition or name to be set in typewriter type."""
    return f"\x02{_on_one_line(text)}\x03"


def verbatim(text: object) -> str:
    """Mark a user's words to be set as ordinary text, whatever characters they hold."""
    return f"\x04{_on_one_line(text)}\x03"


def sentences(*parts: str) -> str:
    """Join sentences into a paragraph, and pass over any that is empty."""
    return " ".join(filter(None, parts))


def counted(number: int, singular: str, plural: str = "") -> str:
    """Return a number with its noun, as in "one moment" or "5,718 moments"."""
    return f"one {singular}" if number == 1 else how_many(number, singular, plural)


def _translated(paragraph: str, *forms: Callable[[str], str]) -> str:
    """Apply the four `forms` to a paragraph's prose, code, verbatim words and mathematics."""
    pieces = enumerate(_MARKED.split(paragraph))
    return "".join(forms[number % 4](piece) for number, piece in pieces if piece)


def _wrapped(paragraph: str) -> str:
    """Break a paragraph into lines, at ordinary spaces only."""
    lines = textwrap.fill(paragraph, WIDTH, break_long_words=False, break_on_hyphens=False)
    # A line that opens with a number and a full stop would start a list in Markdown.
    return re.sub(r"\n(\d+[.)])(?=\s)", r" \1", lines).replace(_UNBREAKABLE_SPACE, " ")


def _inline_math(latex: str) -> str:
    """Return mathematics between dollar signs, to be kept on one line."""
    return f"${latex}$".replace(" ", _UNBREAKABLE_SPACE)


def _markdown_code(text: str) -> str:
    """Return a Markdown code span, with a longer fence if the text holds backticks itself."""
    return (f"`` {text} ``" if "`" in text else f"`{text}`").replace(" ", _UNBREAKABLE_SPACE)


def as_markdown(sections: Sequence[Section]) -> str:
    """Return the sections as Markdown, with LaTeX between dollar signs."""
    blocks = []
    for section in sections:
        blocks.append(f"## {section.title}")
        blocks += [
            f"$$\n{block}\n$$"
            if isinstance(block, Equation)
            else _wrapped(_translated(block, str, _markdown_code, markdown_escaped, _inline_math))
            for block in section.blocks
        ]
    return "\n\n".join(blocks) + "\n"


def _latex_code(text: str) -> str:
    """Return text in LaTeX's typewriter type."""
    return rf"\texttt{{{latex_escaped(text)}}}"


def as_latex(sections: Sequence[Section]) -> str:
    """Return the sections as LaTeX for the body of a paper, which needs the package amsmath."""
    text = "\\begin{sloppypar}\n"
    for section in sections:
        text += f"\n\\subsection*{{{section.title}}}\n"
        for block in section.blocks:
            if isinstance(block, Equation):
                text += f"\\begin{{equation}}\n{block}\n\\end{{equation}}\n"
                continue
            # What follows an equation goes on with the same paragraph.
            text += "" if text.endswith("\\end{equation}\n") else "\n"
            forms = latex_escaped, _latex_code, latex_escaped, _inline_math
            text += _wrapped(_translated(block, *forms)) + "\n"
    return f"{requirements(text, 'amsmath')}\n{text}\\end{{sloppypar}}\n"


def as_html(sections: Sequence[Section]) -> str:
    """Return the sections as HTML, with the mathematics in MathML, which needs no script."""
    from latex2mathml.converter import convert

    def as_code(text: str) -> str:
        return f"<code>{html.escape(text)}</code>"

    blocks = []
    for section in sections:
        blocks.append(f"<h4>{section.title}</h4>")
        blocks += [
            f'<div class="scroll equation">{convert(block, display="block")}</div>'
            if isinstance(block, Equation)
            else f"<p>{_translated(block, html.escape, as_code, html.escape, convert)}</p>"
            for block in section.blocks
        ]
    return "\n".join(blocks)
