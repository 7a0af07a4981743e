"""The figures of any result, by name: as data frames and as matplotlib figures."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from earndyn.descriptives.description import Description
from earndyn.estimators.closed_forms.result import ClosedForms
from earndyn.projections.answer import Answer
from earndyn.reporting.answer_charts import answer_charts
from earndyn.reporting.arranging import overlay
from earndyn.reporting.description_charts import description_charts
from earndyn.reporting.fit_charts import fit_charts
from earndyn.reporting.overlays import OVERLAYS, overlaid
from earndyn.results.chart import Chart, Makers
from earndyn.results.contents import has_model
from earndyn.results.groups import named
from earndyn.results.result import Result, contents_of, model_contents_of
from earndyn.support.errors import EarndynError, listing, require_choice, require_type, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawable = Result | Description | Answer
Drawables = Drawable | Sequence[Any] | Mapping[Any, Any]


def _charts_of_one(result: Drawable, since: int | None, checks: ClosedForms | None) -> Makers:
    """Return, by name, functions that make each chart of one fit or of descriptive statistics.

    `checks` holds closed-form (model-free) estimates, which are added for comparison as points to
    the charts of a fit that they apply to.
    """
    if isinstance(result, Answer):
        return answer_charts(result)
    if isinstance(result, Description):
        charts = description_charts(result, since)
        return {name: partial(charts.__getitem__, name) for name in charts}
    contents = contents_of(result)
    if not has_model(contents) and (own := contents.estimates.charts(contents.tidy())):
        return own
    makers = fit_charts(model_contents_of(result), since)
    if checks is None:
        return makers
    require_type("checks", checks, ClosedForms, "Pass the result of closed_forms(panel).")

    def make(name: str) -> Chart:
        return overlaid(makers[name](), name, checks)

    return {name: partial(make, name) for name in makers}


def _first_shared_wave(results: Iterable[Drawable]) -> int | None:
    """Return the earliest wave that all of the results cover, or None if they share none."""
    waves = (
        result.quantiles.dropna().index
        if isinstance(result, Description)
        else model_contents_of(result).estimates.dated_model.calendar.waves
        for result in results
        if isinstance(result, Description)
        or (isinstance(result, Result) and has_model(contents_of(result)))
    )
    sets = [set(years.tolist()) for years in waves]
    return min(set.intersection(*sets) if sets else (), default=None)


def charts_of(
    result: Drawables, since: int | None = None, checks: ClosedForms | None = None
) -> Makers:
    """Return, by name, functions that make each chart of one result or of several.

    Several results have every figure that any one of them has, and each such chart overlays the
    results that have it. `since` is the wave from which changes in the gaps between quantiles are
    measured. `checks` holds closed-form estimates to add as points, for a single result only.
    """
    if isinstance(result, Drawable):
        return _charts_of_one(result, since, checks)
    remedy = "Pass a fit, a bootstrap or describe(panel), or several in a dict."
    require_type("result", result, (Mapping, list, tuple), remedy)
    if checks is not None:
        raise EarndynError("Closed forms are of one panel. With checks=, pass a single result.")
    results = named(result, kinds=(Result, Description, Answer))
    since = _first_shared_wave(results.values()) if since is None else since
    makers_by_result = {
        label: _charts_of_one(member, since, None) for label, member in results.items()
    }

    def make(name: str) -> Chart:
        chart = overlay(
            {label: makers[name]() for label, makers in makers_by_result.items() if name in makers}
        )
        if lacking := [label for label, makers in makers_by_result.items() if name not in makers]:
            note = f"{chart.note} There is no such figure for {'; '.join(lacking)}."
            return replace(chart, note=note.strip())
        return chart

    return {name: partial(make, name) for makers in makers_by_result.values() for name in makers}


def _named_chart(
    result: Drawables, name: str | None, since: int | None, checks: ClosedForms | None
) -> Chart:
    """Make the result's chart with this name, or its first chart if `name` is None.

    `since` is the wave from which changes in the gaps between quantiles are measured, and is
    refused for any other chart. `checks` holds closed-form estimates to add as points, and gives a
    warning if none applies to the chart.
    """
    charts = charts_of(result, since, checks)
    name = next(iter(charts)) if name is None else name
    require_choice("figure", name, charts)
    if since is not None and not name.endswith("_gap_changes"):
        raise EarndynError(
            "since= is only for the figures residual_gap_changes and skill_gap_changes. Leave out "
            "since=."
        )
    chart = charts[name]()
    if checks is not None and chart.points is None:
        warn(
            f"The closed forms have no points to add to the figure {name}. They go with "
            f"{listing(OVERLAYS)}, for components named as in the presets."
        )
    return chart


def figure_names(result: Drawables) -> list[str]:
    """Return the names of the figures that a result has.

    Parameters
    ----------
    result : result, Description, Groups, dict or list
        What to draw, which may be what `counterfactual` or its like returns. Several are
        overlaid, and a dict names them.

    Returns
    -------
    list of str
        The names that `figure` and `figure_data` accept.

    Raises
    ------
    EarndynError
        If `result` is none of the types above.

    Examples
    --------
    >>> ed.figure_names(fit)[:2]
    ['decomposition', 'shares']
    """
    return list(charts_of(result))


def figure_data(
    result: Drawables,
    name: str | None = None,
    *,
    since: int | None = None,
    checks: ClosedForms | None = None,
) -> pd.DataFrame:
    """Return the numbers that a figure shows, as a table.

    Parameters
    ----------
    result : result, Description, Groups, dict or list
        What to draw, which may be what `counterfactual` or its like returns. Several are
        overlaid, and a dict names them.
    name : str, optional
        One of `figure_names(result)`. By default the first.
    since : int, optional
        For a figure of changes in gaps, the wave that they start from. By default the first.
    checks : ClosedForms, optional
        Closed forms to draw as points over `skill_prices`, `shock_variances` or `decomposition`.

    Returns
    -------
    pandas.DataFrame
        A long table with `value`, and with `lower` and `upper` where the figure has bands. Rows
        of closed forms have a `source`, and those of several results a `result`. `thin` marks
        what rests on fewer than 20 people, and is not drawn.

    Raises
    ------
    EarndynError
        If the result has no such figure.

    Examples
    --------
    >>> bool(ed.figure_data(fit, "shares")["upper"].max() <= 1)
    True
    """
    return _named_chart(result, name, since, checks).table


def figure(
    result: Drawables,
    name: str | None = None,
    *,
    since: int | None = None,
    checks: ClosedForms | None = None,
    ax: Any = None,
) -> "Figure":
    """Draw a named figure of one result, or of several overlaid.

    Parameters
    ----------
    result : result, Description, Groups, dict or list
        What to draw, which may be what `counterfactual` or its like returns. Several are
        overlaid, and a dict names them.
    name : str, optional
        One of `figure_names(result)`. By default the first: for a fit, the decomposition.
    since : int, optional
        For a figure of changes in gaps, the wave that they start from. By default the first.
    checks : ClosedForms, optional
        Closed forms to draw as points over `skill_prices`, `shock_variances` or `decomposition`.
    ax : matplotlib axes or list of them, optional
        The axes to draw into. Given enough, overlaid results get a panel for each component.

    Returns
    -------
    matplotlib.figure.Figure
        The figure of `ax`, or a new one that pyplot does not know of. Show it in a notebook, or
        save it.

    Raises
    ------
    EarndynError
        If the result has no such figure.

    Examples
    --------
    >>> ed.figure(fit, "shares").savefig("shares.pdf")
    """
    from earndyn.reporting.drawing import draw, draw_into

    chart = _named_chart(result, name, since, checks)
    return draw(chart) if ax is None else draw_into(chart, ax)
