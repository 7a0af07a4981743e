"""Several results in one chart, and a chart's rows shared out among panels."""

import re
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from earndyn.reporting.chart import RESULT, Chart
from earndyn.support.errors import EarndynError

Panels = list[tuple[str, pd.DataFrame]]
# Lines that are read against each other, and so share a panel.
REFERENCES = {"fitted", "simulated", "data", "normal"}
# Components that play one part in different models.
_AKIN = ({"skill", "profile"}, {"permanent", "persistent"})


class UnlikeError(EarndynError):
    pass


def overlay(charts: Mapping[str, Chart]) -> Chart:
    first = next(iter(charts.values()))
    if len({chart.title for chart in charts.values()}) > 1:
        titles = "; ".join(f"{name}: {chart.title}" for name, chart in charts.items())
        raise UnlikeError(
            f"These figures do not show the same thing ({titles}). Draw them apart, or give since=."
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


def _titles(chart: Chart, column: str) -> pd.Series:
    frame = chart.frame
    titles = frame[column].astype(str)
    if column != "component" or not chart.results:
        return titles
    for kin in _AKIN:
        counts = frame[titles.isin(kin)].groupby(RESULT)[column].nunique()
        if kin <= set(titles) and counts.max() == 1:
            titles = titles.mask(titles.isin(kin), " or ".join(titles[titles.isin(kin)].unique()))
    return titles.replace("data", "total")


def _by(chart: Chart, *columns: str | None) -> Panels:
    keys = [_titles(chart, column) for column in columns if column]
    if not keys:
        return [("", chart.frame)]
    panels = list(chart.frame.groupby(keys, sort=False))
    order = list(dict.fromkeys(key[:-1] for key, _ in panels))
    panels.sort(key=lambda panel: (order.index(panel[0][:-1]), panel[0][-1] == "total"))
    return [(": ".join(key), frame) for key, frame in panels]


def panels_of(chart: Chart, room: int | None = None) -> Panels:
    """The clearest arrangement that fits in so many axes."""
    if chart.kind != "lines":
        options = [_by(chart, RESULT if chart.results else None, chart.facet)]
    else:
        options = [_by(chart, chart.facet)]
        apart = chart.results or chart.lines_apart
        if apart and chart.series and not set(chart.frame[chart.series]) <= REFERENCES:
            options.insert(0, _by(chart, chart.facet, chart.series))
        if chart.series is None:
            options.append(_by(chart))
    for panels in options:
        if room is None or len(panels) <= room:
            return panels
    raise EarndynError(
        f"This figure has {len(options[-1])} panels, and ax= gives {room}. Pass a list of axes, as "
        f"from plt.subplots(1, {len(options[-1])})."
    )
