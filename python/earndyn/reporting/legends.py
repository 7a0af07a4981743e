"""A figure's legend and note, which say what its lines and bands stand for."""

from typing import Any

from matplotlib.lines import Line2D

from earndyn.reporting import marks
from earndyn.reporting.arranging import Panels
from earndyn.reporting.styles import INK, OTHERS, component_style, cycled
from earndyn.results.chart import Chart


def legend_of(grid: Any, panels: Panels, chart: Chart) -> dict[str, Any]:
    """Return the legend for the drawn axes in `grid`, as matplotlib handles by label.

    Overlaid results get one entry each. Otherwise each series gets one, unless it is a panel's
    title. The legend is empty where there is nothing to tell apart.
    """
    entries: dict[str, Any] = {}
    for axes in grid[::-1]:
        handles, labels = axes.get_legend_handles_labels()
        entries = dict(zip(labels, handles)) | entries
    if chart.kind != "lines" or not chart.results:
        has_series = chart.series is not None and len(entries) > 1
        titles = {title for title, _ in panels}
        shown = {label: handle for label, handle in entries.items() if label not in titles}
        return shown if has_series or chart.points is not None else {}
    is_coloured = "component" not in chart.frame and chart.component is None
    return {
        name: Line2D(
            [], [], color=cycled(OTHERS, i) if is_coloured else INK, **marks.result_style(i)
        )
        for i, name in enumerate(chart.results)
    }


def component_keys(chart: Chart) -> dict[str, Any]:
    """Return legend entries by name: a coloured line for each component, a marker for the data."""
    names = chart.frame["component"].unique()
    keys = {
        name: Line2D([], [], color=component_style(name, chart.components)[0]) for name in names
    }
    data = Line2D([], [], color=marks.FAINT, linestyle="none", marker="o", markersize=4, mfc="none")
    return keys | ({"data": data} if "data" in keys else {})


def note_of(chart: Chart) -> str:
    """Return the note beneath a figure, reworded for when several results share the figure.

    It then says where confidence bands are drawn as bars or thin lines, and which marks are the
    data and the normal density.
    """
    if chart.kind != "lines" or not chart.results:
        return chart.note
    note = chart.note
    if len(chart.results) > marks.MOST_SHADED:
        note = note.replace("Bands are", "Bars are").replace("The bands", "The bars")
    elif len(chart.results) > 1 and ("component" in chart.frame or chart.component):
        note = note.replace("Bands are", f"Bands (thin lines for {chart.results[1]}) are")
    series = set(chart.frame[chart.series]) if chart.series else set()
    meanings = {
        "data": " Points with no line are the data.",
        "normal": " The black line is the normal.",
    }
    return note + "".join(text for name, text in meanings.items() if name in series)
