"""What is not worth drawing: points that rest on few people, and bands that say nothing."""

from dataclasses import replace

import numpy as np
import pandas as pd

from earndyn.numerics.tolerances import FEW_PEOPLE
from earndyn.reporting.chart import RESULT, Chart
from earndyn.support.errors import listing

# With no natural scale, a band says nothing once it is this many times the largest value, or 1.
_TIMES_THE_VALUES = 4.0


def line_columns(chart: Chart) -> list[str]:
    return [column for column in (chart.facet, chart.series, chart.results and RESULT) if column]


def _without_thin(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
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


def _without_vacuous(frame: pd.DataFrame, chart: Chart) -> tuple[pd.DataFrame, list[str]]:
    if "lower" not in frame or chart.kind != "lines":
        return frame, []
    limit = chart.vacuous or _TIMES_THE_VALUES * max(frame["value"].abs().median(), 1.0)
    wide = frame["upper"] - frame["lower"] > limit
    columns = line_columns(chart)
    frame = frame.copy()
    whole, partly = [], []
    for key, line in frame.groupby(columns, sort=False) if columns else [((), frame)]:
        own = wide[line.index]
        if own.sum() > line["lower"].notna().sum() / 2:
            whole.append(", ".join(map(str, key)) or "this line")
            wide[line.index] = True
        else:
            partly += line.loc[own, chart.x].tolist()
    frame.loc[wide, ["lower", "upper"]] = np.nan
    notes = []
    if whole:
        more = f" and {len(whole) - 4} more" * (len(whole) > 4)
        notes.append(
            f"No band is drawn for {'; '.join(whole[:4])}{more}: it is too wide to tell anything."
        )
    if partly:
        where = f"in {listing(sorted(set(partly)), 6)}" if chart.x == "year" else "in places"
        notes.append(f"A band that is too wide to tell anything is left out {where}.")
    return frame, notes


def _without_crowded(frame: pd.DataFrame, chart: Chart) -> tuple[pd.DataFrame, list[str]]:
    """Keeps the bands of the outer and middle lines in a fan of quantiles."""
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
    """The chart as it is drawn, and a note of what it lost."""
    frame, thin = _without_thin(chart.frame)
    frame, crowded = _without_crowded(frame, chart)
    frame, wide = _without_vacuous(frame, chart)
    return replace(chart, frame=frame), " ".join([*thin, *crowded, *wide])
