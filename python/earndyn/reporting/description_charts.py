"""The figures of a description."""

from collections.abc import Mapping

import pandas as pd

from earndyn.analysis.description import PERCENTILES, Description
from earndyn.reporting.chart import Chart
from earndyn.support.errors import require_wave

# The table that each figure is drawn from.
TABLE_OF = {
    "variance_by_year": "by_year",
    "variance_by_age": "by_age",
    "residual_quantiles": "quantiles",
    "residual_gaps": "quantiles",
    "residual_gap_changes": "quantiles",
    "residual_shape": "by_year",
    "volatility": "volatility",
    "change_percentiles": "volatility",
    "window_variance": "window",
    "autocovariances": "autocovariances",
    "coverage": "coverage",
}


def _long(table: pd.DataFrame, columns: Mapping[str, str], series: str) -> pd.DataFrame:
    chosen = table[list(columns)].rename(columns=columns)
    return chosen.melt(var_name=series, ignore_index=False).reset_index()


def description_charts(found: Description, since: int | None = None) -> dict[str, Chart]:
    variances = {"total_variance": "total", "residual_variance": "residual"}
    if "raw" not in found.volatility.index.get_level_values("measure") and found.by_year[
        "total_variance"
    ].equals(found.by_year["residual_variance"]):
        del variances["total_variance"]
    percentiles = {name: f"{name[1:]}%" for name in PERCENTILES}
    gaps = {gap: gap for gap in ("90-10", "90-50", "50-10")}
    shapes = {"skewness": "skewness", "excess_kurtosis": "excess kurtosis"}
    changes, span = found.volatility.reset_index(), f"{found.changes}-year changes"
    changes["series"] = changes["measure"].where(
        changes["sample"] == "all", changes["measure"] + ", " + changes["sample"]
    )
    everyone = changes[changes["sample"] == "all"].set_index(["measure", "year"])
    known = found.quantiles[list(gaps)].dropna()
    if since is not None:
        require_wave("since", since, found.quantiles.index.tolist())
    since = known.index.min() if since is None else since
    moves = found.quantiles[list(gaps)] - known.reindex([since]).to_numpy()
    charts = {
        "variance_by_year": Chart(
            "Variance of log earnings by year",
            _long(found.by_year, variances, "series"),
            "year",
            "Variance",
            "series",
        ),
        "variance_by_age": Chart(
            "Variance of log earnings by age",
            _long(found.by_age, variances, "series"),
            "age",
            "Variance",
            "series",
        ),
        "residual_quantiles": Chart(
            "Quantiles of residuals",
            _long(found.quantiles, percentiles, "quantile"),
            "year",
            "Log points",
            "quantile",
        ),
        "residual_gaps": Chart(
            "Gaps between quantiles of residuals",
            _long(found.quantiles, gaps, "gap"),
            "year",
            "Log points",
            "gap",
        ),
        "residual_gap_changes": Chart(
            f"Changes in the gaps of residuals since {since}",
            _long(moves, gaps, "gap"),
            "year",
            "Log points",
            "gap",
        ),
        "residual_shape": Chart(
            "Shape of the residuals",
            _long(found.by_year, shapes, "measure"),
            "year",
            "",
            facet="measure",
            shared_y=False,
        ),
        "volatility": Chart(
            f"Variance of {span}",
            changes[["series", "year", "variance"]].rename(columns={"variance": "value"}),
            "year",
            "Variance",
            "series",
        ),
        "change_percentiles": Chart(
            f"Percentiles of {span}",
            _long(everyone, percentiles, "quantile"),
            "year",
            "Log points",
            "quantile",
            "measure",
        ),
        "window_variance": Chart(
            f"Transitory variance in {found.window_years}-year windows",
            found.window["transitory_variance"].rename("value").reset_index(),
            "year",
            "Variance",
        ),
        "autocovariances": Chart(
            "Autocovariances of residuals",
            found.autocovariances["autocovariance"].rename("value").reset_index(),
            "lag",
            "Covariance",
        ),
        "coverage": Chart(
            "People by cohort and year",
            found.coverage.stack().rename("value").reset_index(),
            "year",
            "People",
            "cohort",
            kind="heatmap",
        ),
    }
    return {
        name: chart
        for name, chart in charts.items()
        if chart.frame["value"].notna().any() or name == "coverage"
    }
