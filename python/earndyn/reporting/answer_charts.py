"""The charts of counterfactuals, forecasts, lifetimes and income processes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pandas as pd

from earndyn.projections.answer import Answer, contents_behind
from earndyn.projections.counterfactual import Counterfactual
from earndyn.projections.forecast import Forecast
from earndyn.projections.income import IncomeProcess
from earndyn.projections.lifetime import LifetimeInequality
from earndyn.reporting.fit_charts import CURVES, band_note
from earndyn.results.chart import RESIDUAL_VARIANCE, Chart, Makers


def _banded(
    answer: Answer,
    table: Callable[[], pd.DataFrame],
    title: str,
    y_label: str = RESIDUAL_VARIANCE,
    x: str = "year",
    series: str | None = "component",
    facet: str | None = None,
) -> Chart:
    """Return the chart of one of an answer's tables with bands, which `table` computes."""
    frame, contents = table().reset_index(), contents_behind(answer)
    assert contents is not None
    chart = Chart(title, frame, x, y_label, series, facet, note=band_note(contents, frame, x))
    components = tuple(contents.estimates.dated_model.parts)
    return replace(chart, components=components, whole_bands=series is None)


def _counterfactual_charts(answer: Counterfactual) -> Makers:
    """Return the makers of a counterfactual's charts: totals, components and any quantiles."""

    def lines(*names: str) -> Callable[[], pd.DataFrame]:
        return lambda: answer.comparison().loc[list(names)]

    banded = partial(_banded, answer)
    makers: Makers = {
        "counterfactual": partial(
            banded, lines("fitted", "counterfactual"), "Total variance", series="series"
        ),
        "difference": partial(
            banded, lines("difference"), "Fitted less counterfactual variance", series=None
        ),
        "decomposition": partial(banded, answer.bands, "Counterfactual variance by component"),
    }
    for name, table in answer.quantiles().items():
        title, *layout = CURVES[name]
        makers[name] = partial(banded, table.copy, f"{title}, counterfactual", *layout)
    return makers


def _forecast_charts(answer: Forecast) -> Makers:
    """Return the makers of a forecast's charts. The total's band would cover the components'."""
    banded, total = partial(_banded, answer), answer.bands().xs("total").copy
    return {
        "decomposition": partial(banded, answer.bands, "Forecast of the variance by component"),
        "total": partial(banded, total, "Forecast of the total variance", series=None),
    }


def _income_charts(process: IncomeProcess) -> Makers:
    """Return the makers of the charts of an income process's moments and of its mean income."""
    columns = {
        (moment, line): process.check[prefix + name]
        for moment, name in (
            ("Variance", "variance"),
            ("Covariance with the next age", "autocovariance"),
        )
        for line, prefix in (("model", "fitted_"), ("chain", ""))
    }
    moments = pd.concat(columns, names=["moment", "series"]).dropna().rename("value").reset_index()
    means = (process.levels * process.distribution).sum(axis=1)
    by_age = pd.DataFrame({"age": process.ages, "value": means})
    title, label = "The chain beside the model", "Moment of log income"
    return {
        "check": partial(Chart, title, moments, "age", label, "series", "moment"),
        "mean_income": partial(Chart, "Mean income by age", by_age, "age", "Income"),
    }


def answer_charts(answer: Answer) -> Makers:
    """Return, by name, the functions that make each chart of an answer."""
    match answer:
        case Counterfactual():
            return _counterfactual_charts(answer)
        case Forecast():
            return _forecast_charts(answer)
        case LifetimeInequality():
            title = "A cohort's variance by age"
            by_age = partial(_banded, answer, answer.by_age, title, x="age", series="series")
            return {"variance_by_age": by_age}
    assert isinstance(answer, IncomeProcess)
    return _income_charts(answer)
