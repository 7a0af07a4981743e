"""The figures of the distribution's moments, alone or beside those of a fitted process."""

import math
from functools import partial

import pandas as pd

from earndyn.estimators.simulated.layout import (
    CHANGE_RANKS,
    HORIZONS,
    LOG_CHANGE_RANKS,
    OF_ARC_CHANGES,
    OF_LOG_CHANGES,
)
from earndyn.results.chart import Chart, Makers

WORDS = {
    "nonemployment": "Share who do not work",
    "geometric_mean": "Geometric mean of earnings",
    "variance": "Variance of log earnings",
    "arc_sd": "Standard deviation",
    "arc_skewness": "Skewness",
    "arc_kurtosis": "Kurtosis",
    "p90_p10": "90-10 gap",
    "kelley": "Kelley's skewness",
    "crow_siddiqui": "Crow and Siddiqui's kurtosis",
}
_RANK = "Percentile of recent earnings"
_SHOWN_IMPULSES = {10: "5-10", 70: "50-70", 95: "90-95"}
_SHOWN_LIFETIMES = {10: "5-10", 30: "20-30", 60: "50-60", 90: "80-90", 99: "97-99", 100: "99-100"}


def _middles(ranks: pd.Series, ends: tuple[int, ...]) -> pd.Series:
    """Return the percentile in the middle of each rank group."""
    return ranks.map({end: (start + end) / 2 for start, end in zip((0, *ends), ends)}).astype(float)


def _chart(
    title: str, rows: pd.DataFrame, x: str, y_label: str, x_label: str | None = None
) -> Chart:
    """Return the chart of rows that have the columns `panel` and `line`, either of which may be "".

    Where a fit's rows have a `source`, that tells the lines apart, and each `line` gets a panel.
    """
    note = (
        "Bands are pointwise 95% intervals."
        if "lower" in rows and rows["lower"].notna().any()
        else ""
    )
    if "source" in rows:
        panel = (rows["panel"] + ": " + rows["line"]).str.strip(": ")
        rows = rows.assign(panel=panel, line=rows["source"])
    columns = rows.columns.intersection(["panel", "line", x, "value", "lower", "upper"])
    frame = rows[columns].astype({x: int if x in ("age", "year", "at_most") else float})
    series, facet = (name if frame[name].ne("").any() else None for name in ("line", "panel"))
    return Chart(
        title,
        frame,
        x,
        y_label,
        series,
        facet,
        note=note,
        shared_y=False,
        x_label=x_label,
        vacuous=math.inf,
    )


def _with_shocks(table: pd.DataFrame) -> pd.DataFrame:
    """Return some of the responses, each with the mean shock of its cell as `size`."""
    cell = ["age", "rank", "shock", *table.columns.intersection(["source"])]
    rows = table[(table["statistic"] == "response") & table["rank"].isin(_SHOWN_IMPULSES)]
    if "size" not in rows:
        shocks = table.loc[table["statistic"] == "shock", [*cell, "value"]]
        rows = rows.merge(shocks.rename(columns={"value": "size"}), on=cell)
    panel = (
        "From age "
        + rows["age"].astype(str)
        + ": percentiles "
        + rows["rank"].map(_SHOWN_IMPULSES).astype(str)
    )
    if "source" in rows:  # A fit's figure has room for one horizon.
        return rows.assign(panel=panel, line="")[rows["horizon"] == min(rows["horizon"].max(), 5)]
    years = rows["horizon"].astype(str) + " years on"
    return rows.assign(panel=panel, line=years.replace("1 years on", "1 year on"))[
        rows["horizon"].isin([1, 3, 10])
    ]


def moment_charts(table: pd.DataFrame) -> Makers:
    """Return the makers of the figures that a long table of moments has rows for."""
    table = table.assign(panel=table["statistic"].map(WORDS).fillna(""), line="")
    statistic, plans = table["statistic"], {}
    for horizon in HORIZONS:
        rows = table[statistic.isin(OF_ARC_CHANGES) & table["horizon"].isin([horizon])]
        rows = rows.assign(
            line="from age " + rows["age"].astype(str), rank=_middles(rows["rank"], CHANGE_RANKS)
        )
        plans[f"arc_changes_{horizon}"] = (
            f"{horizon}-year arc changes",
            rows,
            "rank",
            "Moment",
            _RANK,
        )
    rows = _with_shocks(table) if (statistic == "response").any() else table[:0]
    title = "Responses to a change in earnings, by rank of recent earnings"
    if "source" in rows and len(rows):
        title += f", at a horizon of {rows['horizon'].max()}"
    plans["responses"] = (
        title,
        rows,
        "size",
        "Later arc change",
        "One-year arc change",
    )
    rows = table[(statistic == "lifetime_earnings") & table["rank"].isin(_SHOWN_LIFETIMES)]
    rows = rows.assign(panel="Percentiles " + rows["rank"].map(_SHOWN_LIFETIMES).astype(str))
    plans["lifetime_earnings"] = (
        "Earnings by rank of lifetime earnings",
        rows,
        "age",
        "Mean earnings",
        "Age",
    )
    rows = table[
        statistic.isin(["variance", "nonemployment", "geometric_mean"]) & table["age"].notna()
    ]
    plans["by_age"] = "Earnings and work by age", rows, "age", "Moment", "Age"
    rows = table[statistic == "years_worked"]
    plans["years_worked"] = (
        "Years of work",
        rows,
        "at_most",
        "Percent who work at most so long",
        "Years",
    )
    for by in ("year", "age", "rank"):
        rows = table[statistic.isin(OF_LOG_CHANGES[3:]) & table[by].notna()]
        rows = rows.assign(line=rows["horizon"].astype(str) + "-year changes")
        rows = rows.assign(rank=_middles(rows["rank"], LOG_CHANGE_RANKS))
        x_label = _RANK if by == "rank" else f"{by.capitalize()} at the start"
        plans[f"log_changes_by_{by}"] = (
            f"Changes in log earnings, by {by}",
            rows,
            by,
            "Measure",
            x_label,
        )
    return {name: partial(_chart, *plan) for name, plan in plans.items() if len(plan[1])}
