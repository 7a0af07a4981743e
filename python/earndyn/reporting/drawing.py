"""Drawing a chart with matplotlib: as a figure of its own, or into the user's axes."""

import io
import math
import re
import textwrap
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from earndyn.reporting import marks
from earndyn.reporting.arranging import Panels, panels_of
from earndyn.reporting.fonts import supply_letters
from earndyn.reporting.legends import component_keys, legend_of, note_of
from earndyn.reporting.screening import screened
from earndyn.reporting.styles import PLAIN_TEXT, RC
from earndyn.results.chart import Chart
from earndyn.support.errors import EarndynError

_X_LABELS = {
    "lag": "Years apart",
    "skill": "Skill, in log points of the base year",
    "cohort": "Year of birth",
    "percentile": "Percentile of people",
    "fitted": "Moment in the model",
}
_WIDTHS = {1: 6.5, 2: 8.0, 3: 9.5, 4: 11.0}  # In inches, by the columns of panels.
_NOTE = {"fontsize": 8, "color": "#444444"}


class _Figure(Figure):
    """A figure that displays itself in a notebook without being registered with pyplot."""

    def _repr_png_(self) -> bytes:
        """Return the figure as a PNG image, which a notebook displays."""
        return render(self, "png")


def render(figure: Figure, kind: str) -> bytes:
    """Return the bytes of the figure's file, where `kind` is a format such as "png" or "pdf".

    A PDF has no creation date and a PNG no software version, so reruns give the same bytes.
    """
    buffer = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else {"Software": None}
    figure.savefig(buffer, format=kind, dpi=150, metadata=undated)
    return buffer.getvalue()


def laid_out(figure: Any) -> Any:
    """Compute the figure's layout once, freeze it, and return the figure.

    Otherwise each save would draw the figure an extra time to lay it out again.
    """
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    return figure


def _draw_panel(axes: Any, title: str, frame: pd.DataFrame, chart: Chart, n_ticks: int) -> None:
    """Draw one panel into `axes`: the rows in `frame`, any closed forms, the title and labels."""
    x_label = chart.x_label or _X_LABELS.get(chart.x, chart.x.capitalize())
    axes.set(xlabel=x_label, ylabel=textwrap.fill(chart.y_label, 34))
    if title:
        axes.set_title("\n".join(textwrap.fill(part, 36) for part in title.rsplit(": ", 1)))
    marks.KINDS[chart.kind](axes, frame, chart)
    if (points := chart.points) is not None:
        panel_points = (
            points[points[chart.facet].isin(frame[chart.facet])] if chart.facet else points
        )
        marks.closed_forms(axes, panel_points, frame, chart)
    if frame[chart.x].dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(n_ticks, steps=[1, 2, 5, 10], integer=True))
        if frame[chart.x].nunique() == 1:  # Else a single year gets an axis of two centuries.
            axes.set_xlim(frame[chart.x].iloc[0] - 2, frame[chart.x].iloc[0] + 2)
    if frame["value"].isna().all():
        axes.text(0.5, 0.5, "not identified", ha="center", transform=axes.transAxes)


def _n_columns(panels: Panels) -> int:
    """Return the number of columns in the figure's grid of panels.

    Panels titled "first: second" get a row for each first name, if such a row fits.
    """
    row_titles = [title.rpartition(": ")[0] for title, _ in panels]
    if all(row_titles) and 1 < row_titles.count(row_titles[0]) <= max(_WIDTHS):
        return row_titles.count(row_titles[0])
    return 2 if len(panels) == 4 else min(len(panels), 3)


def draw(chart: Chart, is_narrow: bool = False) -> Figure:
    """Draw the chart as a new matplotlib figure, with its title, legend and note.

    With `is_narrow`, the figure is laid out for a phone's screen.
    """
    chart, omissions = screened(chart)
    panels = panels_of(chart)
    n_columns = min(_n_columns(panels), 2 if is_narrow else 4)
    n_rows = math.ceil(len(panels) / n_columns)
    width = 4.6 if is_narrow else _WIDTHS[n_columns]
    height = 1.3 + n_rows * (1.9 if is_narrow and n_columns > 1 else 2.9 if n_rows == 1 else 2.3)
    with matplotlib.rc_context(RC | PLAIN_TEXT):
        figure = _Figure(figsize=(width, height + 0.6 * is_narrow), layout="constrained")
        shares_x = chart.kind == "lines" and not chart.log_y
        grid = figure.subplots(n_rows, n_columns, squeeze=False, sharey=chart.shared_y).ravel()
        n_ticks = 8 if width / n_columns > 6 else 5 if width / n_columns > 2.8 else 3
        for number, (axes, (title, frame)) in enumerate(zip(grid, panels)):
            _draw_panel(axes, title, frame, chart, n_ticks)
            if number % n_columns and chart.kind != "heatmap":
                axes.set_ylabel("")
            if shares_x and number + n_columns < len(panels):
                axes.set_xlabel("")
        if chart.shared_y and len(panels) > 1 and chart.kind == "lines" and not chart.whole_bands:
            grid[0].autoscale(axis="y")
            marks.keep_lines_readable(grid[0], chart.frame)
        for axes in grid[len(panels) :]:
            axes.remove()
        note = textwrap.fill(f"{note_of(chart)} {omissions}".strip(), int(width * 16))
        title = textwrap.fill(chart.title, int(width * 9))
        if legend := legend_of(grid[: len(panels)], panels, chart):
            labels = [textwrap.fill(label, 24) for label in legend]
            place: Any = {"loc": "outside right center"}
            if is_narrow:  # Beneath the title, whose blank lines keep the room for it.
                n_lines = sum(label.count("\n") + 1 for label in labels[::2])
                top = 1 - 0.22 * (title.count("\n") + 1) / figure.get_figheight()
                place = {"loc": "upper left", "bbox_to_anchor": (0, top), "ncols": 2}
                title += "\n" * math.ceil(1.2 * n_lines)
            figure.legend(legend.values(), labels, handlelength=2.8, **place)
        figure.suptitle(title, x=0.01, ha="left", fontweight="bold", fontsize=11)
        if note:
            figure.supxlabel(note, x=0.01, ha="left", **_NOTE)
    supply_letters(figure)
    return figure


def draw_into(chart: Chart, ax: Any) -> Figure:
    """Draw the chart into the user's axes, or list of axes, and return their figure.

    The user's style and titles are kept. Of the chart's note, only the sentences on what was left
    out are written, beneath the first axes.
    """
    grid = np.ravel(np.array(ax, dtype=object)).tolist()
    if not grid or not all(isinstance(axes, Axes) for axes in grid):
        raise EarndynError("ax must be matplotlib axes, or a list of them, as from plt.subplots().")
    chart, omissions = screened(chart)
    panels = panels_of(chart, len(grid))
    with matplotlib.rc_context(PLAIN_TEXT):
        for axes, (title, frame) in zip(grid, panels):
            _draw_panel(axes, title, frame, chart, 5)
        first = grid[0]
        legend = dict(zip(*first.get_legend_handles_labels()[::-1]))
        if chart.results and "component" in chart.frame:  # Colours and dashes, not every pair.
            colours = component_keys(chart) if len(panels) == 1 else {}
            legend = colours | legend_of(grid[: len(panels)], panels, chart)
        if len(legend) > 1:
            style = {"frameon": False, "fontsize": "small", "handlelength": 2.8}
            first.legend(legend.values(), legend, ncols=1 + (len(legend) > 5), **style)
            if len(legend) > 5 and not chart.log_y:  # Room for it above the lines.
                low, high = first.get_ylim()
                first.set_ylim(low, high + 0.25 * (high - low))
        unidentified = re.findall(
            r"(?:What is not identified .*?|A skewness is )left out[^.]*\.", chart.note
        )
        omissions = " ".join([*unidentified, omissions]).strip()
        if omissions:
            first.annotate(
                textwrap.fill(omissions, 60), (0.5, 0), (0, -4), first.xaxis.label, "offset points",
                ha="center", va="top", **_NOTE,
            )  # fmt: skip
    for axes in grid:
        supply_letters(axes)
    return first.figure.figure
