"""A result as plain text, and for notebooks."""

import html
import textwrap
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

_WIDTH = 88


def number(value: float) -> str:
    if np.isnan(value):
        return ""
    if value == 0 or 1e-2 <= abs(value) < 1e4:
        return f"{value:.4f}"
    return f"{value:.6f}" if 1e-4 <= abs(value) < 1e-2 else f"{value:.2e}"


def aligned(rows: Iterable[Iterable[str]], left: tuple[int, ...] = (0,)) -> list[str]:
    cells = [list(row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    pads = [str.ljust if i in left else str.rjust for i in range(len(widths))]
    return [
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths)).rstrip()
        for row in cells
    ]


def paragraph(label: str, text: str) -> str:
    return textwrap.fill(f"{label}{text}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def render_summary(
    title: str,
    model: str,
    facts: Mapping[str, str],
    warnings: Iterable[str],
    table: pd.DataFrame,
    remarks: Iterable[str],
) -> str:
    rows = [[name, *map(number, values), note] for name, *values, note in table.itertuples()]
    header, *body = aligned(
        [["", "estimate", "std. error", "[95%", "interval]", ""], *rows], left=(0, 5)
    )
    blocks = [
        [title, paragraph("", model)],
        aligned(facts.items(), left=(0, 1)),
        [paragraph("Warning: ", warning) for warning in warnings],
        [header, "-" * len(header), *body],
        [paragraph("", remark) for remark in remarks],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def summary_html(
    title: str, facts: Mapping[str, str], notes: Iterable[str], table: pd.DataFrame
) -> str:
    line = html.escape("; ".join(f"{name}: {value}" for name, value in facts.items()))
    items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
    body = table.to_html(na_rep="", float_format=number)
    return f"<div><p><b>{title}</b><br>{line}</p><ul>{items}</ul>{body}</div>"
