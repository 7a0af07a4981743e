"""Numbers, columns and paragraphs as plain text."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np

WIDTH = 88
_MOST_DECIMALS = 8


def number(value: float) -> str:
    """Format a number with four decimals, six if it is small, or an exponent if it is extreme.

    NaN gives an empty string.
    """
    if np.isnan(value):
        return ""
    if value == 0 or 1e-2 <= abs(value) < 1e4:
        return f"{value:.4f}"
    return f"{value:.6f}" if 1e-5 <= abs(value) < 1e-2 else f"{value:.2e}"


def decimals_for(values: Iterable[float], fewest: int) -> int:
    """Return the decimals needed to show two digits of each value, and at least `fewest`.

    A value that is zero but for rounding asks for none.
    """
    sizes = [abs(value) for value in values if 10.0 ** (1 - _MOST_DECIMALS) <= abs(value) < np.inf]
    return max([fewest, *(1 - int(np.floor(np.log10(size))) for size in sizes)])


def fixed(value: float, decimals: int) -> str:
    """Format a number with no exponent, and a decimal less for each digit of tens, hundreds, etc.

    NaN gives an empty string.
    """
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value)
    whole_digits = len(f"{abs(value):.0f}")
    return f"{value:z.{max(decimals - whole_digits + 1, 0)}f}"


def p_value(value: float) -> str:
    """Format a p-value with three decimals, or as "<0.001". NaN gives an empty string."""
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def in_words(items: Iterable[str]) -> str:
    """Join one or more items as in "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def how_many(count: int, singular: str, plural: str = "") -> str:
    """Return a count with its noun, as in "1 row" or "1,200 rows". The default plural adds an s.

    A head count in a data warning must be a `Count` instead, so that it can be blurred.
    """
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def display_width(text: str) -> int:
    """Return the columns that a text takes on a screen, where an East Asian character takes two."""
    if text.isascii():
        return len(text)
    marks = (mark for mark in text if not unicodedata.combining(mark))
    return sum(1 + (unicodedata.east_asian_width(mark) in "WF") for mark in marks)


def markdown_escaped(text: str) -> str:
    """Return the text with a backslash before each character that is special in Markdown."""
    return re.sub(r"([\\`*_|\[\]<>&$~])", r"\\\1", text)


def aligned(rows: Iterable[Iterable[str]], left: tuple[int, ...] = (0,)) -> list[str]:
    """Return rows of texts as lines with aligned columns.

    The columns whose positions are in `left` are aligned left, and the others right.
    """
    cells = [list(row) for row in rows]
    widths = [max(map(display_width, column)) for column in zip(*cells)]
    pads = [str.ljust if i in left else str.rjust for i in range(len(widths))]
    return [
        "  ".join(
            pad(cell, width - display_width(cell) + len(cell))
            for pad, cell, width in zip(pads, row, widths)
        ).rstrip()
        for row in cells
    ]


def paragraph(label: str, text: str) -> str:
    """Return the label followed by the text, wrapped to `WIDTH` with later lines indented."""
    return textwrap.fill(f"{label}{text}", WIDTH, subsequent_indent="  ", break_on_hyphens=False)
