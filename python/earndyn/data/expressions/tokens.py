"""Cutting the text of an expression into names, numbers, quoted text and marks."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

_MOST_TOKENS = 20_000
_TOKEN = re.compile(
    r"""(?P<text>"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')|`(?P<quoted>[^`]*)`"""
    r"|(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?![\w.])"
    r"|(?P<name>\w[\w.]*)|(?P<mark>%in%|%%|\*\*|//|##|&&|\|\||<>|[=!~<>]=|\S)"
)


class NotAllowedError(Exception):
    """Its text is the reason. A condition or a formula adds what it does allow."""


class Token(NamedTuple):
    kind: str  # text, quoted, number, name or mark
    text: str
    is_spaced: bool  # Whether it follows a space or starts a line.

    def is_mark(self, *marks: str) -> bool:
        return self.kind == "mark" and self.text in marks

    def __str__(self) -> str:
        return f"`{self.text}`" if self.kind == "quoted" else self.text


def written(tokens: Sequence[Token]) -> str:
    return "".join(" " * token.is_spaced + str(token) for token in tokens).strip()


def tokens_of(text: str, starts_comment: Callable[[Token | None, Token, str], bool]) -> list[Token]:
    """A comment runs to the end of its own line. `starts_comment` sees the token before a #, the
    # itself, and the rest of the line."""
    tokens: list[Token] = []
    for line in unicodedata.normalize("NFC", text).replace("\u00a0", " ").splitlines():
        previous = None
        for found in _TOKEN.finditer(line):
            kind = str(found.lastgroup)
            token = Token(kind, found[kind], line[found.start() - 1 : found.start()] in " \t")
            if token.is_mark("#", "##") and starts_comment(previous, token, line[found.end() :]):
                break
            if token.is_mark("\u2018", "\u2019", "\u201c", "\u201d"):
                raise NotAllowedError("text needs straight quotes")
            tokens.append(previous := token)
    if len(tokens) > _MOST_TOKENS:
        raise NotAllowedError("it is too long")
    return tokens
