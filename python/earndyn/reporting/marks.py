"""Drawing the lines, bands, points or heat map of one panel on matplotlib axes."""

import textwrap
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from earndyn.reporting.arranging import REFERENCES
from earndyn.reporting.screening import line_columns
from earndyn.reporting.styles import DASHES, INK, MARKERS, OTHERS, component_style, cycled
from earndyn.results.chart import RESULT, Chart

_LOWEST_DENSITY = 1e-4  # On a log scale, as a share of the highest.
# Beyond this many results, shaded bands would hide each other, and bars stand in for them.
MOST_SHADED = 2
_MOST_MARKERS = 8
_LEAST_COLOUR_RANGE = 0.4  # A narrower scale would make noise look like a pattern.
FAINT = "#999999"


def _groups(frame: pd.DataFrame, column: str | None) -> list[tuple[Any, pd.DataFrame]]:
    """Split the rows by `column` into (value, rows) pairs, or into one pair if it is None."""
    return [(None, frame)] if column is None else list(frame.groupby(column, sort=False))


def result_style(number: int) -> dict[str, Any]:
    """Return the dash and marker settings of the overlaid result at position `number`."""
    style = {"linestyle": cycled(DASHES, number), "marker": cycled(MARKERS, number)}
    return style | {"markersize": 4.5, "linewidth": 1.4} | ({"mfc": "white"} if number % 2 else {})


def _line_style(
    key: dict[str, Any], number: int, chart: Chart, shares_colour: bool
) -> dict[str, Any]:
    """Return the colour, dash and marker of one line, as keywords for matplotlib's `plot`.

    `key` holds the line's value in each column that tells lines apart, and `number` is its position
    among the panel's lines of one result.

    With `shares_colour`, the panel has several lines of one component. Each then takes a colour of
    its own, since bands of one colour could not be told apart.
    """
    name = key.get(chart.series or "")
    result = chart.results.index(key[RESULT]) if chart.results else 0
    if name == "data":
        marker = cycled(MARKERS, result)
        point = {"linestyle": "none", "marker": marker, "markersize": 4, "mfc": "none"}
        colour = FAINT if "component" in key else cycled(OTHERS, result)
        return point | {"color": colour if chart.results else INK}
    if name == "normal":
        return {"color": INK, "linestyle": DASHES[1], "linewidth": 1.1}
    component = key.get("component", chart.component)
    colour, dash = cycled(OTHERS, result if chart.results else number), cycled(DASHES, number)
    if component is not None and not shares_colour:
        colour, component_dash = component_style(component, chart.components)
        dash = component_dash if chart.series == "component" else dash
    style = {"color": colour, "linestyle": dash, "linewidth": 1.8}
    if chart.results:
        style |= result_style(result)
        if number and chart.series != "component" and name not in REFERENCES:
            style["linestyle"] = dash
        if name in REFERENCES:  # Markers are for the data.
            style["marker"] = ""
    return style | ({"linewidth": 1.1, "marker": ""} if component == "total" else {})


def _is_alone(known: pd.Series) -> pd.Series:
    """Flag the known points of a line that have no known neighbour on either side."""
    return known & ~known.shift(1, fill_value=False) & ~known.shift(-1, fill_value=False)


def _with_markers(line: pd.DataFrame, style: dict[str, Any], result: int) -> dict[str, Any]:
    """Return `style` with the choice of which points of the line get a marker.

    A point with no neighbours always gets one, since it would otherwise not show. A style with
    markers also gets evenly spaced ones, staggered by `result`, the position of the line's result.
    """
    if style["linestyle"] == "none":
        return style
    marked = _is_alone(line["value"].notna()).to_numpy()
    if style.get("marker"):
        step = -(-len(line) // _MOST_MARKERS)
        marked = marked | (np.arange(len(line)) % step == result % step)
    elif marked.any():
        style = style | {"marker": "o", "markersize": 3}
    return style | {"markevery": list(marked)}


def _draw_band(axes: Any, line: pd.DataFrame, chart: Chart, colour: str, result: int) -> None:
    """Draw the confidence band of one line, which belongs to the result at position `result`.

    The band is shaded, or outlined where it has the colour of another result's. With more than
    `MOST_SHADED` results, it is a few vertical bars.
    """
    x, lower, upper = line[chart.x], line["lower"], line["upper"]
    if len(chart.results) > MOST_SHADED:
        step = -(-len(line) // _MOST_MARKERS)
        at = slice(result % step, None, step)
        axes.vlines(x.iloc[at], lower.iloc[at], upper.iloc[at], color=colour, alpha=0.45, lw=1)
        return
    # This band has the same colour as the first result's, so only its edges are drawn.
    if result and ("component" in line or chart.component):
        for edge in (lower, upper):
            axes.plot(x, edge, color=colour, linestyle=cycled(DASHES, result), linewidth=0.6)
        return
    axes.fill_between(x, lower, upper, color=colour, alpha=0.15, linewidth=0)
    alone = _is_alone(lower.notna())
    axes.vlines(x[alone], lower[alone], upper[alone], color=colour, alpha=0.15, linewidth=3)


def _draw_lines(axes: Any, frame: pd.DataFrame, chart: Chart) -> None:
    """Draw one panel of a line chart: each line in `frame`, with its confidence band."""
    columns = line_columns(chart)
    varied = [column for column in columns if frame[column].nunique() > 1]
    shares_colour = (
        chart.series in varied
        and chart.series != "component"
        and not set(frame[chart.series]) <= REFERENCES
    )
    kinds: list[tuple[Any, ...]] = []
    drawn: set[tuple[Any, ...]] = set()
    for values, line in frame.groupby(columns, sort=False) if columns else [((), frame)]:
        key = dict(zip(columns, values))
        if (kind := tuple(v for column, v in key.items() if column != RESULT)) not in kinds:
            kinds.append(kind)
        if key.get(chart.series or "") == "data":  # Models of one sample share their data.
            if (values := (*kind, *line["value"].round(12).fillna(0))) in drawn:
                continue
            drawn.add(values)
        style = _line_style(key, kinds.index(kind), chart, shares_colour)
        result = chart.results.index(key[RESULT]) if chart.results else 0
        label = ", ".join(str(key[column]) for column in varied or columns[-1:])
        # Matplotlib leaves out of a legend what starts with an underscore.
        if label.startswith("_"):
            label = "\N{ZERO WIDTH SPACE}" + label
        axes.plot(line[chart.x], line["value"], label=label, **_with_markers(line, style, result))
        if "lower" in line and key.get("component") != "total":
            _draw_band(axes, line, chart, style["color"], result)
    if chart.log_y:
        top = frame["value"].max()
        axes.set(yscale="log", ylim=(_LOWEST_DENSITY * top, 2 * top))
    elif not chart.whole_bands:
        keep_lines_readable(axes, frame)


def closed_forms(axes: Any, points: pd.DataFrame, frame: pd.DataFrame, chart: Chart) -> None:
    """Draw closed-form estimates as points with error bars, over the fit's lines in `frame`.

    A point has the colour of the component that it checks.
    """
    for marker, (source, source_points) in zip("Ds", _groups(points, "source")):
        for number, (name, line) in enumerate(_groups(source_points, chart.series)):
            bar_lengths = [line["value"] - line["lower"], line["upper"] - line["value"]]
            colour = component_style(name, chart.components)[0] if name else OTHERS[marker == "s"]
            axes.errorbar(
                line[chart.x], line["value"], np.abs(bar_lengths), fmt=marker, color=colour,
                markersize=4, linewidth=0.8, label=None if number else textwrap.fill(source, 16),
            )  # fmt: skip
    if len(points):
        axes.autoscale(axis="y")
        keep_lines_readable(axes, pd.concat([frame, points]))


def keep_lines_readable(axes: Any, frame: pd.DataFrame) -> None:
    """Limit the vertical axis, so that a very wide band is cut off and the lines stay readable."""
    low, high = frame["value"].min(), frame["value"].max()
    if "lower" in frame and high > low:
        margin = max(high - low, 0.5 * max(abs(low), abs(high)))
        if frame["lower"].min() < low - margin or frame["upper"].max() > high + margin:
            axes.set_ylim(
                max(frame["lower"].min(), low - margin), min(frame["upper"].max(), high + margin)
            )


def _draw_family(axes: Any, frame: pd.DataFrame, chart: Chart) -> None:
    """Draw up to six evenly spaced lines of an ordered family, such as years, in graded colours."""
    members = _groups(frame, chart.series)
    shown = np.unique(np.linspace(0, len(members) - 1, 6).round().astype(int))
    for number, (name, line) in enumerate(members[i] for i in shown):
        colour = matplotlib.colormaps["viridis"](0.85 * number / max(len(shown) - 1, 1))
        axes.plot(
            line[chart.x],
            line["value"],
            label=str(name),
            color=colour,
            linestyle=DASHES[number],
            linewidth=1.8,
        )


def _draw_scatter(axes: Any, frame: pd.DataFrame, chart: Chart) -> None:
    """Draw a scatter plot with a 45-degree line, with each point's area in proportion to count."""
    sizes = 24 * frame["count"] / frame["count"].max()
    axes.scatter(
        frame[chart.x],
        frame["value"],
        s=sizes,
        color=OTHERS[0],
        alpha=0.45,
        linewidths=0,
        rasterized=len(frame) > 2000,
    )
    middle = frame[chart.x].median()
    axes.axline((middle, middle), slope=1, color=INK, linewidth=0.9)


def _draw_heatmap(axes: Any, frame: pd.DataFrame, chart: Chart) -> None:
    """Draw the values as a heat map of cohorts by years, with a colour bar and zeros left blank."""
    table = frame.pivot(index=chart.series, columns=chart.x, values="value")
    table = table.reindex(columns=range(table.columns.min(), table.columns.max() + 1))
    if table.index.dtype.kind == "i":
        table = table.reindex(range(table.index.min(), table.index.max() + 1))
        rows = np.append(table.index, table.index[-1] + 1) - 0.5
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        rows = np.array([0, 1])
        axes.set_yticks([0.5], list(table.index))
    mesh = axes.pcolormesh(
        np.append(table.columns, table.columns[-1] + 1) - 0.5,
        rows,
        table.where(table > 0),
        cmap="cividis_r",
        vmin=0,
    )
    axes.grid(False)
    axes.figure.colorbar(mesh, label=chart.y_label)
    axes.set_ylabel("Year of birth")


def _draw_surface(axes: Any, frame: pd.DataFrame, chart: Chart) -> None:
    """Draw the values as a heat map by two ranks, on a scale of colours that all panels share."""
    table = frame.pivot(index=chart.series, columns=chart.x, values="value")
    low, high = chart.frame["value"].min(), chart.frame["value"].max()
    margin = max(_LEAST_COLOUR_RANGE - (high - low), 0) / 2
    mesh = axes.pcolormesh(
        table.columns, table.index, table, cmap="viridis", vmin=low - margin, vmax=high + margin
    )
    axes.grid(False)
    axes.figure.colorbar(mesh, label=chart.y_label)
    axes.set_ylabel(f"Rank of the {chart.series} value")


KINDS = {
    "surface": _draw_surface,
    "lines": _draw_lines,
    "family": _draw_family,
    "scatter": _draw_scatter,
    "heatmap": _draw_heatmap,
}
