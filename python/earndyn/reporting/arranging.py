"""Combining the charts of several results, and dividing a chart's rows among panels.

A panel is here one set of axes in a figure, given as its title and the rows that it shows.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from earndyn.results.chart import RESULT, Chart
from earndyn.support.errors import EarndynError

Panels = list[tuple[str, pd.DataFrame]]
# These lines are compared with each other, so they share a panel.
REFERENCES = {"fitted", "simulated", "data", "normal"}
# The components of each set play the same role in different models.
_AKIN = ({"skill", "profile"}, {"permanent", "persistent"})


class UnlikeError(EarndynError):
    """Raised when charts cannot be overlaid because they show different things."""


def overlay(charts: Mapping[str, Chart]) -> Chart:
    """Combine the charts of several results, keyed by name, into one with a `result` column.

    A sentence of the note that holds for only some results is followed by their names. Charts whose
    titles differ raise `UnlikeError`.
    """
    first = next(iter(charts.values()))
    if len({chart.title for chart in charts.values()}) > 1:
        titles = "; ".join(f"{name}: {chart.title}" for name, chart in charts.items())
        raise UnlikeError(
            f"These figures do not show the same thing ({titles}). Draw them separately, or give "
            "since=."
        )
    sentences: dict[str, list[str]] = {}
    for name, chart in charts.items():
        for sentence in filter(None, re.split(r"(?<=\.) ", chart.note)):
            sentences.setdefault(sentence, []).append(name)
    notes = (
        text if len(names) == len(charts) else f"{text[:-1]} ({'; '.join(names)})."
        for text, names in sentences.items()
    )
    frame = pd.concat([c.frame.assign(**{RESULT: name}) for name, c in charts.items()])
    return replace(
        first,
        frame=frame.reset_index(drop=True)[[RESULT, *frame.columns.drop(RESULT)]],
        note=" ".join(notes),
        components=tuple(name for chart in charts.values() for name in chart.components),
        vacuous=first.vacuous and max(chart.vacuous or 0 for chart in charts.values()),
        results=tuple(charts),
    )


def _panel_titles(chart: Chart, column: str) -> pd.Series:
    """Return, for each row of the chart, the title of its panel when split by `column`.

    Where results are overlaid and split by component, components with the same role share a title,
    such as "permanent or persistent", and the data go in the panel of the total.
    """
    frame = chart.frame
    titles = frame[column].astype(str)
    if column != "component" or not chart.results:
        return titles
    for akin in _AKIN:
        counts = frame[titles.isin(akin)].groupby(RESULT)[column].nunique()
        if akin <= set(titles) and counts.max() == 1:
            titles = titles.mask(titles.isin(akin), " or ".join(titles[titles.isin(akin)].unique()))
    return titles.replace("data", "total")


def _panels_by(chart: Chart, *columns: str | None) -> Panels:
    """Split the chart's rows into a titled panel for each combination of values in `columns`.

    A column that is None is skipped. A panel of the total comes after those of its components.
    """
    keys = [_panel_titles(chart, column) for column in columns if column]
    if not keys:
        return [("", chart.frame)]
    panels = list(chart.frame.groupby(keys, sort=False))
    order = list(dict.fromkeys(key[:-1] for key, _ in panels))
    panels.sort(key=lambda panel: (order.index(panel[0][:-1]), panel[0][-1] == "total"))
    return [(": ".join(key), frame) for key, frame in panels]


def panels_of(chart: Chart, n_axes: int | None = None) -> Panels:
    """Return the clearest division of the chart into panels that fits in `n_axes` axes.

    None sets no limit. Raises an error if every division needs more axes.
    """
    if chart.kind != "lines":
        options = [_panels_by(chart, RESULT if chart.results else None, chart.facet)]
    else:
        options = [_panels_by(chart, chart.facet)]
        apart = chart.results or chart.lines_apart
        if apart and chart.series and not set(chart.frame[chart.series]) <= REFERENCES:
            options.insert(0, _panels_by(chart, chart.facet, chart.series))
        if chart.series is None:
            options.append(_panels_by(chart))
    for panels in options:
        if n_axes is None or len(panels) <= n_axes:
            return panels
    raise EarndynError(
        f"This figure has {len(options[-1])} panels, and ax= gives {n_axes}. Pass a list of axes, "
        f"as from plt.subplots(1, {len(options[-1])})."
    )
