"""Closed-form estimates, added as points to the charts of a fitted model as a check on it."""

from dataclasses import replace

import pandas as pd

from earndyn.estimators.closed_forms.result import ClosedForms
from earndyn.results.chart import Chart

_COLUMNS = ["value", "std_error", "lower", "upper"]
_RIP_PARTS = {
    "profile.var_level": "profile",
    "persistent": "persistent",
    "transitory.var": "transitory",
}


def _price_points(chart: Chart, checks: ClosedForms) -> pd.DataFrame:
    """Return model-free estimates of skill prices, as points to check the fitted prices against.

    Each closed-form path of prices is one in its base year. It is rescaled to equal the fitted
    linear price in that year, so that the two are in the same units.
    """
    fitted = chart.frame[chart.frame["term"] == "linear"].set_index("year")["value"]
    points = checks.prices.rename(columns={"estimate": "value"}).reset_index()
    base_years = points[points["std_error"] == 0].set_index("priced")["year"]
    points[_COLUMNS] = points[_COLUMNS].mul(points["priced"].map(base_years).map(fitted), axis=0)
    source = "closed form, pricing " + points.pop("priced").astype(str)
    return points.assign(term="linear", source=source)


def _permanent_variance_points(chart: Chart, checks: ClosedForms) -> pd.DataFrame:
    """Return the closed-form variances of permanent shocks, each at the middle of its years."""
    points = checks.permanent_variances.rename(columns={"estimate": "value"}).reset_index()
    points["year"] = (points.pop("first") + points.pop("last")) / 2
    return points.assign(component="permanent", source="closed form, across cohorts")


def _decomposition_points(chart: Chart, checks: ClosedForms) -> pd.DataFrame:
    """Return the closed-form variances of the RIP model as points for the decomposition chart.

    RIP stands for restricted income profiles. There are no points if the chart lacks one of the
    components that they estimate.
    """
    points = checks.rip.rename(columns={"estimate": "value"}).filter(list(_RIP_PARTS), axis=0)
    components = points.index.map(_RIP_PARTS)
    if not set(components) <= set(chart.frame["component"]):
        return points[:0].assign(component="")
    return points.assign(
        component=components, year=checks.rip_year, source="closed form"
    ).reset_index(drop=True)


OVERLAYS = {
    "skill_prices": _price_points,
    "shock_variances": _permanent_variance_points,
    "decomposition": _decomposition_points,
}


def overlaid(chart: Chart, name: str, checks: ClosedForms) -> Chart:
    """Return a fitted model's chart with model-free estimates added as points, to check the fit.

    `name` is the chart's name, and `checks` holds the estimates, which come from closed-form
    formulas. A note on the points is added. The chart is returned unchanged if they estimate
    nothing that it shows.
    """
    if name not in OVERLAYS:
        return chart
    points = OVERLAYS[name](chart, checks)
    column = str(chart.facet or chart.series)
    points = points[points[column].isin(chart.frame[column])].dropna(subset="value")
    if points.empty:
        return chart
    note = "Points are closed forms, with their own 95% intervals."
    if name == "skill_prices":
        note += " Each path is scaled to equal the fit in one year, where it has no bar."
    return replace(chart, points=points, note=f"{chart.note} {note}".strip())
