"""Text with simple LaTeX between dollar signs, for formats that have no LaTeX."""

import html
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

# As in Pandoc, so that "between $500 and $900" stays text.
_MATH = re.compile(r"\$(?=\S)([^$]+)(?<=\S)\$(?!\d)")
_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|.", re.DOTALL)
_COMMANDS = {
    "times": "\N{MULTIPLICATION SIGN}", "cdot": "\N{MIDDLE DOT}", "pm": "\N{PLUS-MINUS SIGN}",
    "le": "\N{LESS-THAN OR EQUAL TO}", "ge": "\N{GREATER-THAN OR EQUAL TO}", ",": " ",
    "dagger": "\N{DAGGER}", "infty": "\N{INFINITY}", "mathrm": "", "text": "",
}  # fmt: skip
_ACCENTS = {"hat": "\u0302", "tilde": "\u0303", "bar": "\u0304"}


class Run(NamedTuple):
    text: str
    level: str = ""  # "^" or "_"


def pieces(text: str) -> list[tuple[str, bool]]:
    """Each with whether it is mathematics."""
    return [(piece, bool(number % 2)) for number, piece in enumerate(_MATH.split(text)) if piece]


def _letter(token: str) -> str:
    if not token.startswith("\\"):
        return token
    word = token[1:].removeprefix("var").replace("ambda", "amda")  # As Unicode spells it.
    try:
        return unicodedata.lookup(
            f"GREEK {'CAPITAL' if word[:1].isupper() else 'SMALL'} LETTER {word}"
        )
    except KeyError:
        return _COMMANDS.get(token[1:], token[1:])


def _argument(tokens: Iterator[str], token: str) -> str:
    if token[1:] in _ACCENTS:
        return _argument(tokens, next(tokens, "")) + _ACCENTS[token[1:]]
    if token != "{":
        return _letter(token)
    return "".join(_argument(tokens, t) for t in iter(lambda: next(tokens, "}"), "}"))


def runs(text: str) -> list[Run]:
    found = []
    for piece, is_math in pieces(text):
        tokens = iter(_TOKEN.findall(piece) if is_math else ())
        found += [] if is_math else [Run(piece)]
        for token in tokens:
            level = token if token in "^_" else ""
            found.append(Run(_argument(tokens, next(tokens, "") if level else token), level))
    return found


def as_plain(text: str) -> str:
    return "".join(run.level + run.text for run in runs(text))


def as_html(text: str) -> str:
    forms = {"": "{}", "^": "<sup>{}</sup>", "_": "<sub>{}</sub>"}
    return "".join(forms[run.level].format(html.escape(run.text)) for run in runs(text))
