"""The charts of a `Description`: descriptive statistics that need no model."""

from collections.abc import Mapping

import pandas as pd

from earndyn.descriptives.description import PERCENTILES, Description
from earndyn.numerics.tolerances import FEW_PEOPLE
from earndyn.results.chart import VARIANCE, Chart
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


def _several_lines(table: pd.DataFrame, columns: Mapping[str, str], series: str) -> pd.DataFrame:
    """Reshape columns of a table into a chart's long form, with one line for each column.

    `columns` maps each column to its line's label, which goes in a new column named by `series`.
    The column `thin` flags the rows that rest on few people.
    """
    chosen = table[list(columns)].rename(columns=columns).assign(thin=table["count"] < FEW_PEOPLE)
    long = chosen.melt("thin", var_name=series, ignore_index=False).reset_index()
    return long[[*long.columns.drop("thin"), "thin"]]


def _one_line(table: pd.DataFrame, column: str, count: str = "count") -> pd.DataFrame:
    """Return the data for plotting one column of a table as a line.

    The column is renamed `value`, and a column `thin` flags the points that rest on few people.
    `count` names the column that holds the number of people.
    """
    return pd.DataFrame({"value": table[column], "thin": table[count] < FEW_PEOPLE}).reset_index()


def description_charts(description: Description, since: int | None = None) -> dict[str, Chart]:
    """Return the charts of a description by name, without those that have no values to show.

    Changes in the gaps between quantiles are measured from the wave `since`, which by default is
    the first wave in which the gaps are known.
    """
    variances = {"total_variance": "total", "residual_variance": "residual"}
    if "raw" not in description.volatility.index.get_level_values(
        "measure"
    ) and description.by_year["total_variance"].equals(description.by_year["residual_variance"]):
        del variances["total_variance"]
    percentiles = {name: f"{name[1:]}%" for name in PERCENTILES}
    gaps = {gap: gap for gap in ("90-10", "90-50", "50-10")}
    shapes = {"skewness": "skewness", "excess_kurtosis": "excess kurtosis"}
    changes, changes_label = (
        description.volatility.reset_index(),
        f"{description.changes}-year changes",
    )
    changes["series"] = changes["measure"].where(
        changes["sample"] == "all", changes["measure"] + ", " + changes["sample"]
    )
    everyone = changes[changes["sample"] == "all"].set_index(["measure", "year"])
    known_gaps = description.quantiles[list(gaps)].dropna()
    if since is not None:
        require_wave("since", since, description.quantiles.index.tolist())
    since = known_gaps.index.min() if since is None else since
    counts = {"count": description.by_year["count"]}
    gap_changes = (
        description.quantiles[list(gaps)] - known_gaps.reindex([since]).to_numpy()
    ).assign(**counts)
    quantiles = description.quantiles.assign(**counts)
    charts = {
        "variance_by_year": Chart(
            "Variance of log earnings by year",
            _several_lines(description.by_year, variances, "series"),
            "year",
            VARIANCE,
            "series",
        ),
        "variance_by_age": Chart(
            "Variance of log earnings by age",
            _several_lines(description.by_age, variances, "series"),
            "age",
            VARIANCE,
            "series",
        ),
        "residual_quantiles": Chart(
            "Quantiles of residuals",
            _several_lines(quantiles, percentiles, "quantile"),
            "year",
            "Residual, in log points",
            "quantile",
        ),
        "residual_gaps": Chart(
            "Gaps between quantiles of residuals",
            _several_lines(quantiles, gaps, "gap"),
            "year",
            "Gap, in log points",
            "gap",
        ),
        "residual_gap_changes": Chart(
            f"Changes in the gaps of residuals since {since}",
            _several_lines(gap_changes, gaps, "gap"),
            "year",
            "Change in the gap, in log points",
            "gap",
        ),
        "residual_shape": Chart(
            "Shape of the residuals",
            _several_lines(description.by_year, shapes, "measure"),
            "year",
            "Value (zero for a normal)",
            facet="measure",
            shared_y=False,
        ),
        "volatility": Chart(
            f"Variance of {changes_label}",
            _one_line(changes.set_index(["series", "year"]), "variance"),
            "year",
            f"Variance of {changes_label}",
            "series",
        ),
        "change_percentiles": Chart(
            f"Percentiles of {changes_label}",
            _several_lines(everyone, percentiles, "quantile"),
            "year",
            "Change, in log points",
            "quantile",
            "measure",
        ),
        "window_variance": Chart(
            f"Transitory variance in {description.window_years}-year windows",
            _one_line(description.window, "transitory_variance", "people"),
            "year",
            VARIANCE,
        ),
        "autocovariances": Chart(
            "Autocovariances of residuals",
            _one_line(description.autocovariances, "autocovariance"),
            "lag",
            "Covariance of residuals",
        ),
        "coverage": Chart(
            "People by cohort and year",
            description.coverage.stack().rename("value").reset_index(),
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
