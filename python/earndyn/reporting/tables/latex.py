"""A table in LaTeX that keeps within the text, with no package but booktabs and longtable.

Widths are reckoned here, in ems, since scaling a box would need another package and cannot be done
to a table that runs over pages.
"""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from earndyn.reporting.tables.content import MEAN, Content
from earndyn.reporting.tables.symbols import as_plain, pieces
from earndyn.support.latex import latex_escaped, latex_mathematics, requirements
from earndyn.support.text import display_width

_LONG_TABLE = 45  # The most lines that fit on a page.
# The narrowest text of the standard classes, at 10 to 12 points, in ems of each size.
_SIZES = {"": 32.8, r"\small": 35.4, r"\footnotesize": 38.4, r"\scriptsize": 42.0}
_GAP = 0.6  # Between columns.
# The room that labels must have, in ems, for each size to be taken once cells wrap.
_LEAST_STUBS = {r"\small": 16.0, r"\footnotesize": 11.0, r"\scriptsize": 8.0}
_MOST_COLUMNS = 6
_WRAP = 11  # Characters in a line of a heading or a footer's cell, where room is short.
_NOTE_WIDTH = 70  # Characters in a line of the notes.
_NUMBER_OR_INTERVAL = rf"[-\d.,()e+]*{MEAN}?|\[\S+, \S+\]"  # These stay on one line.


def _with_math(text: str) -> str:
    """Escape the text for LaTeX, but leave any mathematics between dollar signs as it is."""
    return "".join(
        f"${latex_mathematics(piece)}$" if is_math else latex_escaped(piece)
        for piece, is_math in pieces(text)
    )


def _ems(text: str) -> float:
    """Estimate a text's width in ems, at half an em for each digit or letter."""
    return 0.5 * display_width(text.replace(MEAN, ""))


def _wrapped(text: str, wraps: bool) -> list[str]:
    """Return a cell's text as lines, wrapped if `wraps` unless it is a number or an interval."""
    if not wraps or re.fullmatch(_NUMBER_OR_INTERVAL, text):
        return [text]
    return textwrap.wrap(text, _WRAP)


def _cell(texts: Sequence[str], wraps: bool, align: str = "t") -> str:
    """Return the LaTeX for one cell that stacks the texts, each above the next.

    `align` is "t" or "b", to align the top or bottom line with the row. The dagger of a mean hangs
    beside the digits, so that it does not shift them.
    """
    lines = [
        re.sub(r"(?<!\w)-(?=\d)", "$-$", latex_escaped(line.removesuffix(MEAN)))
        + (r"\rlap{$^\dagger$}" if line.endswith(MEAN) else "")
        for text in texts
        for line in _wrapped(text, wraps)
        if line
    ]
    if len(lines) < 2:
        return "".join(lines)
    return rf"\begin{{tabular}}[{align}]{{@{{}}c@{{}}}}" + r" \\ ".join(lines) + r"\end{tabular}"


class _Layout(NamedTuple):
    """A table's font size and widths, whether its cells wrap, and whether it fits the text."""

    size: str
    wraps: bool
    label_share: float  # The share of the text's width that the column of labels takes.
    table_share: float  # The share that the whole table takes.
    fits: bool


def _layout(table: Content) -> _Layout:
    """Choose the table's layout, with the largest font in which the labels need not wrap much."""
    lines = [line for row in table.rows for line in (row.upper_line(), row.lower_line())]
    columns = list(zip(table.columns, *lines, *table.footer.values()))
    stubs = [*(f"  {row.stub}" for row in table.rows), *table.footer]
    stub_width = max(_ems(as_plain(text)) for text in stubs) + 1
    word = max(_ems(word) for text in stubs for word in as_plain(text).split() or [""]) + 1
    options = [("", False, stub_width), (r"\small", False, stub_width)]
    options += [
        (size, True, min(stub_width, max(least_width, word)))
        for size, least_width in _LEAST_STUBS.items()
    ]
    for size, wraps, least_width in options:
        widths = (
            max(_ems(x) for text in column for x in _wrapped(text, wraps)) for column in columns
        )
        width_left = _SIZES[size] - sum(width + _GAP for width in widths) - 0.5
        if width_left >= least_width:
            break
    spare = max(width_left - stub_width - 2.5 * len(columns), 0)
    return _Layout(
        size,
        wraps,
        min(stub_width, width_left) / _SIZES[size],
        1 - spare / _SIZES[size],
        width_left >= least_width,
    )


def _spanning_cell(table: Content, width: float, text: str) -> str:
    """Return a cell that spans all columns, with `width` as a share of the line's width."""
    form = rf"@{{}}p{{{width - 0.01:.2f}\linewidth}}@{{}}"
    return rf"\multicolumn{{{len(table.columns) + 1}}}{{{form}}}{{\raggedright {text}}}"


def _body(table: Content, layout: _Layout, is_long: bool) -> list[str]:
    """Return the LaTeX lines below the table's header: the estimates, footer and notes.

    `is_long` says that the table runs over pages, where no page may end on a heading.
    """
    indent = r"\leftskip=0.7em " if any(row.heading for row in table.rows) else ""
    lines: list[str] = []
    for row in table.rows:
        if row.heading:
            heading = _spanning_cell(
                table, layout.table_share, rf"\emph{{{_with_math(row.heading)}}}"
            )
            if lines:
                lines.append(r"\addlinespace")
            lines.append(heading + r" \\" + ("*" if is_long else ""))
        # An estimate and its standard error are one cell, so a label that wraps does not part them.
        stub = rf"\raggedright {indent}{_with_math(row.stub)}"
        cells = (_cell(pair, layout.wraps) for pair in zip(row.upper_line(), row.lower_line()))
        lines.append(" & ".join([stub, *cells]) + rf" \\ % {row.name}")
    if table.footer:
        lines.append(r"\midrule")
    for name, texts in table.footer.items():
        cells = (_cell([text], layout.wraps) for text in texts)
        lines.append(" & ".join([rf"\raggedright {_with_math(name)}", *cells]) + r" \\")
    size = layout.size if layout.size == r"\scriptsize" else r"\footnotesize"
    tied = _with_math(table.notes).replace(f"{latex_escaped(MEAN)} ", f"{latex_escaped(MEAN)}~")
    notes = _spanning_cell(table, layout.table_share, f"{size} {tied}")
    return [*lines, r"\bottomrule", *([notes] if table.notes else [])]


def _tabular(table: Content, is_long: bool) -> list[str]:
    """Return the LaTeX lines of a whole table: a longtable if `is_long`, or else a tabular*."""
    layout = _layout(table)
    layout = layout._replace(table_share=1.0) if is_long else layout
    names = (_cell([name], layout.wraps, "b") for name in table.columns)
    head = [r"\toprule", " & ".join(["", *names]) + r" \\", r"\midrule"]
    body = _body(table, layout, is_long)
    form = (
        rf"{{@{{\extracolsep{{\fill}}}}p{{{layout.label_share:.3f}\linewidth}}"
        rf"{'c' * len(table.columns)}@{{\hspace{{0.4em}}}}}}"
    )
    settings = rf"\begingroup{layout.size}\setlength{{\tabcolsep}}{{{_GAP / 2}em}}"
    if not is_long:
        opening = rf"\noindent\begin{{tabular*}}{{{layout.table_share:.2f}\linewidth}}{form}"
        return [settings, opening, *head, *body, r"\end{tabular*}\endgroup"]
    caption = [_caption(table) + r" \\"] if table.caption or table.label else []
    return [
        settings + r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}",
        rf"\begin{{longtable}}{form}",
        *caption, *head, r"\endfirsthead", *head, r"\endhead",
        *body,
        r"\end{longtable}\endgroup",
    ]  # fmt: skip


def _caption(table: Content) -> str:
    """Return the LaTeX command for the table's caption, followed by its label if it has one."""
    label = rf"\label{{{table.label}}}" if table.label else ""
    return rf"\caption{{{_with_math(table.caption)}}}{label}"


def _some_columns(table: Content, columns: slice, is_first: bool, is_last: bool) -> Content:
    """Return the table cut down to a slice of its columns, without the rows left empty.

    Only the first part keeps the caption and label, and only the last keeps the notes.
    """
    rows, heading = [], ""
    for row in table.rows:
        row = row._replace(cells=row.cells[columns], heading=row.heading or heading)
        is_empty = not any(row.upper_line() + row.lower_line())
        heading = row.heading if is_empty else ""
        rows += [] if is_empty else [row]
    return replace(
        table,
        columns=table.columns[columns],
        rows=rows,
        footer={name: cells[columns] for name, cells in table.footer.items()},
        caption=table.caption if is_first else "",
        label=table.label if is_first else "",
        notes=table.notes if is_last else "",
    )


def _panels(table: Content) -> list[Content]:
    """Split the table by columns into as few parts as fit the text's width, to be stacked."""
    n_columns = len(table.columns)
    for count in range(-(-n_columns // _MOST_COLUMNS), n_columns + 1):
        step = -(-n_columns // count)
        starts = range(0, n_columns, step)
        parts = [_some_columns(table, slice(i, i + step), i == 0, i == starts[-1]) for i in starts]
        if all(_layout(part).fits for part in parts):
            break
    return parts


def _height(table: Content) -> float:
    """Estimate the table's height in lines, with half a line of space above each heading."""
    rows = sum(2 + 1.5 * bool(row.heading) for row in table.rows)
    wraps = _layout(table).wraps
    footer = sum(max(len(_wrapped(c, wraps)) for c in cells) for cells in table.footer.values())
    return rows + footer + len(textwrap.wrap(table.notes, _NOTE_WIDTH)) + 4


def _in_float(table: Content, lines: list[str]) -> list[str]:
    """Wrap a tabular's lines in a floating table environment with the table's caption."""
    return [
        r"\begin{table}[htbp]",
        r"\centering",
        _caption(table),
        r"\smallskip",
        *lines,
        r"\end{table}",
    ]


def to_latex(table: Content) -> str:
    """Return the table as LaTeX source, split into stacked parts if it is too wide.

    A table longer than a page is a longtable. A shorter one floats if it has a caption or label.
    """
    parts = _panels(table)
    is_long = max(map(_height, parts)) > _LONG_TABLE
    first, *others = (_tabular(part, is_long) for part in parts)
    keep_number = r"\addtocounter{table}{-1}"  # Each longtable or float takes a number.
    floats = not is_long and bool(table.caption or table.label)
    if floats and sum(map(_height, parts)) > _LONG_TABLE:
        continued = replace(table, caption="Continued", label="")
        later = (_in_float(continued, lines) for lines in others)
        lines = _in_float(table, first) + [
            x for top, *rest in later for x in (top, keep_number, *rest)
        ]
    else:
        lines = first + [
            x
            for part_lines in others
            for x in (keep_number if is_long else r"\par\medskip", *part_lines)
        ]
        lines = _in_float(table, lines) if floats else lines
    body = "\n".join([*lines, ""])
    return f"{requirements(body, 'booktabs,longtable' if is_long else 'booktabs')}\n{body}"
