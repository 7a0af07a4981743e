"""The figures of any result, by name: as data frames and as matplotlib figures."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from earndyn.analysis.closed_forms import ClosedForms
from earndyn.analysis.description import Description
from earndyn.reporting.chart import Chart
from earndyn.reporting.description_charts import description_charts
from earndyn.reporting.fit_charts import fit_charts
from earndyn.reporting.overlays import OVERLAYS, overlaid
from earndyn.results.result import Result, contents_of
from earndyn.support.errors import EarndynError, listing, require_choice, require_type, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawable = Result | Description


def charts_of(
    result: Drawable, since: int | None = None, checks: ClosedForms | None = None
) -> dict[str, Callable[[], Chart]]:
    require_type(
        "result",
        result,
        (Result, Description),
        "Pass a fit, a bootstrap or describe(panel).",
    )
    if isinstance(result, Description):
        charts = description_charts(result, since)
        return {name: partial(charts.__getitem__, name) for name in charts}
    makers = fit_charts(contents_of(result), since)
    if checks is None:
        return makers
    require_type("checks", checks, ClosedForms, "Pass the result of closed_forms(panel).")

    def make(name: str) -> Chart:
        return overlaid(makers[name](), name, checks)

    return {name: partial(make, name) for name in makers}


def _chart(
    result: Drawable, name: str | None, since: int | None, checks: ClosedForms | None
) -> Chart:
    charts = charts_of(result, since, checks)
    name = next(iter(charts)) if name is None else name
    require_choice("figure", name, charts)
    if since is not None and not name.endswith("_gap_changes"):
        raise EarndynError(
            "since= is for residual_gap_changes and skill_gap_changes. Leave it out."
        )
    chart = charts[name]()
    if checks is not None and chart.points is None:
        warn(
            f"The closed forms have nothing to lay over this {name}. They go with "
            f"{listing(OVERLAYS)}, for components named as in the presets."
        )
    return chart


def figure_names(result: Drawable) -> list[str]:
    """The figures that a result has.

    Parameters
    ----------
    result : Fit, LikelihoodFit, Posterior, Bootstrap or Description
        What to draw.

    Returns
    -------
    list of str
        For `figure` and `figure_data`.

    Raises
    ------
    EarndynError
        If it is given anything else.

    Examples
    --------
    >>> ed.figure_names(fit)[:2]
    ['decomposition', 'shares']
    """
    return list(charts_of(result))


def figure_data(
    result: Drawable,
    name: str | None = None,
    *,
    since: int | None = None,
    checks: ClosedForms | None = None,
) -> pd.DataFrame:
    """A figure's numbers.

    Parameters
    ----------
    result : Fit, LikelihoodFit, Posterior, Bootstrap or Description
        What to draw.
    name : str, optional
        One of `figure_names(result)`. Left out, the first.
    since : int, optional
        For a figure of changes in gaps, the wave that they start from. Left out, the first.
    checks : ClosedForms, optional
        Lays them over `skill_prices`, `shock_variances` or `decomposition`.

    Returns
    -------
    pandas.DataFrame
        A long table with `value`, and with `lower` and `upper` where the figure has bands. Rows
        of closed forms have a `source`.

    Raises
    ------
    EarndynError
        If the result has no such figure.

    Examples
    --------
    >>> bool(ed.figure_data(fit, "shares")["upper"].max() <= 1)
    True
    """
    return _chart(result, name, since, checks).table


def figure(
    result: Drawable,
    name: str | None = None,
    *,
    since: int | None = None,
    checks: ClosedForms | None = None,
) -> "Figure":
    """Draw a figure.

    Parameters
    ----------
    result : Fit, LikelihoodFit, Posterior, Bootstrap or Description
        What to draw.
    name : str, optional
        One of `figure_names(result)`. Left out, the first, which for a fit is the decomposition.
    since : int, optional
        For a figure of changes in gaps, the wave that they start from. Left out, the first.
    checks : ClosedForms, optional
        Lays them over `skill_prices`, `shock_variances` or `decomposition`.

    Returns
    -------
    matplotlib.figure.Figure
        Which pyplot does not know of: show it in a notebook, or save it.

    Raises
    ------
    EarndynError
        If the result has no such figure.

    Examples
    --------
    >>> ed.figure(fit, "shares").savefig("shares.pdf")
    """
    from earndyn.reporting.drawing import draw

    return draw(_chart(result, name, since, checks))
