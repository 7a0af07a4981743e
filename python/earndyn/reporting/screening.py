"""Removing what is not worth drawing: points that rest on few people, and uninformative bands."""

from dataclasses import replace

import numpy as np
import pandas as pd

from earndyn.numerics.tolerances import FEW_PEOPLE
from earndyn.results.chart import RESULT, Chart
from earndyn.support.errors import listing

# With no natural scale, a band is uninformative once its width is this many times the median
# absolute value, or this many times 1 if that is larger.
_TIMES_THE_VALUES = 4.0


def line_columns(chart: Chart) -> list[str]:
    """Return the columns of a chart's data that tell which plotted line a row belongs to.

    They are those that the chart has of its facet (the panel), its series (the line within a panel)
    and its result (where several are overlaid).
    """
    return [column for column in (chart.facet, chart.series, chart.results and RESULT) if column]


def _without_thin_points(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Blank the points that rest on few people, and return the frame and sentences that say so.

    If most points rest on few people, all are kept and the sentence warns of that.
    """
    if "thin" not in frame:
        return frame, []
    known = frame["value"].notna()
    thin = frame["thin"].eq(True) & known
    if not thin.any():
        return frame, []
    if thin.sum() > known.sum() / 2:
        return frame, [f"Most points rest on fewer than {FEW_PEOPLE} people."]
    blanked = frame.copy()
    blanked.loc[thin, frame.columns.intersection(["value", "lower", "upper"])] = np.nan
    return blanked, [f"Points that rest on fewer than {FEW_PEOPLE} people are left out."]


def _without_wide_bands(frame: pd.DataFrame, chart: Chart) -> tuple[pd.DataFrame, list[str]]:
    """Blank the bands too wide to be informative, and return the frame and sentences on them.

    A line whose band is too wide at most of its points loses the whole band.
    """
    if "lower" not in frame or chart.kind != "lines":
        return frame, []
    limit = chart.vacuous or _TIMES_THE_VALUES * max(frame["value"].abs().median(), 1.0)
    wide = frame["upper"] - frame["lower"] > limit
    columns = line_columns(chart)
    frame = frame.copy()
    bandless, wide_at = [], []
    for key, line in frame.groupby(columns, sort=False) if columns else [((), frame)]:
        is_wide = wide[line.index]
        if is_wide.sum() > line["lower"].notna().sum() / 2:
            bandless.append(", ".join(map(str, key)) or "this line")
            wide[line.index] = True
        else:
            wide_at += line.loc[is_wide, chart.x].tolist()
    frame.loc[wide, ["lower", "upper"]] = np.nan
    sentences = []
    if bandless:
        more = f" and {len(bandless) - 4} more" if len(bandless) > 4 else ""
        sentences.append(
            f"No band is drawn for {'; '.join(bandless[:4])}{more}: it is too wide to tell "
            "anything."
        )
    if wide_at:
        where = f"in {listing(sorted(set(wide_at)), 6)}" if chart.x == "year" else "in places"
        sentences.append(f"A band that is too wide to tell anything is left out {where}.")
    return frame, sentences


def _without_crowded_bands(frame: pd.DataFrame, chart: Chart) -> tuple[pd.DataFrame, list[str]]:
    """Blank the bands of all but the outer and middle lines in a fan of over three quantiles.

    Returns the frame, and a sentence that says so if any band was blanked.
    """
    if chart.series != "quantile" or chart.results or "lower" not in frame:
        return frame, []
    quantiles = frame["quantile"].unique()
    if len(quantiles) <= 3 or frame["lower"].isna().all():
        return frame, []
    frame = frame.copy()
    kept = quantiles[[0, len(quantiles) // 2, -1]]
    frame.loc[~frame["quantile"].isin(kept), ["lower", "upper"]] = np.nan
    return frame, ["Only the lowest, middle and highest quantiles have their bands drawn."]


def screened(chart: Chart) -> tuple[Chart, str]:
    """Return the chart without what would mislead or clutter, and a note on what was left out.

    That is the points that rest on few people, and confidence bands that are too wide or too
    crowded to read.
    """
    frame, thin = _without_thin_points(chart.frame)
    frame, crowded = _without_crowded_bands(frame, chart)
    frame, wide = _without_wide_bands(frame, chart)
    return replace(chart, frame=frame), " ".join([*thin, *crowded, *wide])
