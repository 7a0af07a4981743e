"""Drawing a chart with matplotlib. Lines differ in dash as well as colour, for print."""

import io
import math
import textwrap
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from earndyn.reporting.chart import Chart

# Okabe and Ito's colour-blind safe palette.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
_DASHES = (
    "-",
    (0, (5, 2)),
    (0, (4, 1.5, 1, 1.5)),
    (0, (1, 1.3)),
    (0, (8, 2, 1, 2, 1, 2)),
    (0, (2.5, 1)),
)
_LOWEST_DENSITY = 1e-4  # On a log scale, as a share of the highest.
_STYLE: Any = {
    "font.size": 10, "axes.titlesize": 10, "axes.spines.top": False, "axes.spines.right": False,
    "axes.grid": True, "grid.color": "#e8e8e8", "axes.axisbelow": True, "legend.frameon": False,
    "text.parse_math": False, "text.usetex": False, "axes.formatter.useoffset": False,
}  # fmt: skip


class _Figure(Figure):
    """Shows itself in a notebook, though pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else {"Software": None}
    figure.savefig(buffer, format=kind, dpi=150, metadata=undated)
    return buffer.getvalue()


def _groups(frame: pd.DataFrame, column: str | None) -> list[tuple[Any, pd.DataFrame]]:
    return [(None, frame)] if column is None else list(frame.groupby(column, sort=False))


def _lines(axes: Any, frame: pd.DataFrame, chart: Chart) -> None:
    for number, (name, line) in enumerate(_groups(frame, chart.series)):
        x = line[chart.x]
        label = None if name is None else str(name)
        style: dict[str, Any] = {"color": _COLOURS[number % 7], "linestyle": _DASHES[number % 6]}
        if name == "normal":
            style = {"color": "#333333", "linestyle": _DASHES[1], "linewidth": 1.1}
        elif name == "data":
            style = {
                "color": "#333333",
                "linestyle": "none",
                "marker": "o",
                "markersize": 4,
                "markerfacecolor": "none",
            }
        elif name == "total" and chart.series == "component":
            style = {"color": "#333333", "linestyle": "-", "linewidth": 1.1}
        else:  # A point with no neighbours would otherwise not show.
            alone = line["value"].shift(1).isna() & line["value"].shift(-1).isna()
            style |= {
                "linewidth": 1.8,
                **(
                    {"marker": "o", "markersize": 3, "markevery": list(alone)}
                    if (alone & line["value"].notna()).any()
                    else {}
                ),
            }
        axes.plot(x, line["value"], label=label, **style)
        if "lower" in line and name != "total":
            _band(axes, line, x, style["color"])
    if chart.log_y:
        top = frame["value"].max()
        axes.set(yscale="log", ylim=(_LOWEST_DENSITY * top, 2 * top))
    else:
        _keep_lines_readable(axes, frame)


def _points(axes: Any, points: pd.DataFrame, frame: pd.DataFrame, chart: Chart) -> None:
    """A point has the colour of the line that it checks."""
    lines = [name for name, _ in _groups(frame, chart.series)]
    for marker, (source, own) in zip("Ds", _groups(points, "source")):
        for number, (name, line) in enumerate(_groups(own, chart.series)):
            reach = [line["value"] - line["lower"], line["upper"] - line["value"]]
            colour = _COLOURS[lines.index(name) if chart.series else 1 + (marker == "s")]
            axes.errorbar(
                line[chart.x], line["value"], np.abs(reach), fmt=marker, color=colour, markersize=4,
                linewidth=0.8, label=None if number else textwrap.fill(source, 16),
            )  # fmt: skip
    if len(points):
        axes.autoscale(axis="y")
        _keep_lines_readable(axes, pd.concat([frame, points]))


def _band(axes: Any, line: pd.DataFrame, x: pd.Series, colour: str) -> None:
    axes.fill_between(x, line["lower"], line["upper"], color=colour, alpha=0.15, linewidth=0)
    alone = line["lower"].notna() & line["lower"].shift(1).isna() & line["lower"].shift(-1).isna()
    axes.vlines(
        x[alone], line["lower"][alone], line["upper"][alone], color=colour, alpha=0.15, linewidth=3
    )


def _keep_lines_readable(axes: Any, frame: pd.DataFrame) -> None:
    """A band far wider than the lines runs off the panel instead of flattening them."""
    low, high = frame["value"].min(), frame["value"].max()
    if "lower" in frame and high > low:
        room = max(high - low, 0.5 * max(abs(low), abs(high)))
        if frame["lower"].min() < low - room or frame["upper"].max() > high + room:
            axes.set_ylim(
                max(frame["lower"].min(), low - room), min(frame["upper"].max(), high + room)
            )


def _family(axes: Any, frame: pd.DataFrame, chart: Chart) -> None:
    members = _groups(frame, chart.series)
    shown = np.unique(np.linspace(0, len(members) - 1, 6).round().astype(int))
    for number, (name, line) in enumerate(members[i] for i in shown):
        colour = matplotlib.colormaps["viridis"](0.85 * number / max(len(shown) - 1, 1))
        axes.plot(
            line[chart.x],
            line["value"],
            label=str(name),
            color=colour,
            linestyle=_DASHES[number],
            linewidth=1.8,
        )


def _scatter(axes: Any, frame: pd.DataFrame, chart: Chart) -> None:
    sizes = 24 * frame["count"] / frame["count"].max()
    axes.scatter(
        frame[chart.x],
        frame["value"],
        s=sizes,
        color=_COLOURS[0],
        alpha=0.45,
        linewidths=0,
        rasterized=len(frame) > 2000,
    )
    middle = frame[chart.x].median()
    axes.axline((middle, middle), slope=1, color="#333333", linewidth=0.9)


def _heatmap(axes: Any, frame: pd.DataFrame, chart: Chart) -> None:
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
    axes.set_ylabel(str(chart.series).capitalize())


def draw(chart: Chart) -> Figure:
    panels = _groups(chart.frame, chart.facet)
    n_columns = 2 if len(panels) == 4 else min(len(panels), 3)
    n_rows = math.ceil(len(panels) / n_columns)
    width = {1: 6.5, 2: 8.0, 3: 9.5}[n_columns]
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=(width, 1.3 + 2.9 * n_rows), layout="constrained")
        grid = figure.subplots(n_rows, n_columns, squeeze=False, sharey=chart.shared_y).ravel()
        for number, (axes, (name, frame)) in enumerate(zip(grid, panels)):
            axes.set(
                xlabel=chart.x_label or chart.x.capitalize(),
                ylabel="" if number % n_columns else chart.y_label,
                title=name or "",
            )
            {"lines": _lines, "family": _family, "scatter": _scatter, "heatmap": _heatmap}[
                chart.kind
            ](axes, frame, chart)
            if (points := chart.points) is not None:
                _points(
                    axes,
                    points[points[chart.facet] == name] if chart.facet else points,
                    frame,
                    chart,
                )
            if frame[chart.x].dtype.kind == "i":
                axes.xaxis.set_major_locator(
                    MaxNLocator(nbins=8 if n_columns == 1 else 5, steps=[1, 2, 5, 10], integer=True)
                )
            if frame["value"].isna().all():
                axes.text(0.5, 0.5, "not identified", ha="center", transform=axes.transAxes)
        if chart.shared_y and len(panels) > 1 and chart.kind == "lines":
            grid[0].autoscale(axis="y")
            _keep_lines_readable(grid[0], chart.frame)
        for axes in grid[len(panels) :]:
            axes.remove()
        handles, labels = grid[0].get_legend_handles_labels()
        if len(labels) > 1 or chart.points is not None:
            figure.legend(handles, labels, loc="outside right center", handlelength=2.8)
        figure.suptitle(chart.title, x=0.01, ha="left", fontweight="bold", fontsize=11)
        if chart.note:
            figure.supxlabel(
                textwrap.fill(chart.note, int(width * 16)),
                x=0.01,
                ha="left",
                fontsize=8,
                color="#444444",
            )
    return figure
