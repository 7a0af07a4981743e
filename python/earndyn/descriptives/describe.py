"""The function `describe`, which tabulates what a panel shows without a model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np
import pandas as pd

from earndyn.data.first_stage import first_stage_of
from earndyn.data.grouping import By
from earndyn.data.intake.grid import Grid
from earndyn.data.levels import in_levels
from earndyn.data.panel import Panel, for_each_implicate, has_implicates, store_of
from earndyn.descriptives.description import LEVELS, PERCENTILES, Description, with_tables
from earndyn.descriptives.passes import Passes, SampleSummary, ages_of
from earndyn.descriptives.suppression import Suppression
from earndyn.moments.shown_sums import ShownSums
from earndyn.numerics.pooling import mean_table
from earndyn.results.groups import Groups, for_each, split_by
from earndyn.support.arrays import Ints
from earndyn.support.categories import DataWarning
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import EarndynError, require_whole, warn, within_memory
from earndyn.support.limits import MAX_YEAR_SPAN
from earndyn.support.text import how_many


def _levels(summary: SampleSummary, by: str, labels: Ints) -> pd.DataFrame:
    """Tabulate the total variance, and the residuals' variance, skewness and excess kurtosis.

    `by` is "year" or "age", and `labels` gives the year or age of each group.
    """
    rows = {}
    if ("raw", by) in summary.statistics:
        raw, residual = (summary.statistics[measure, by] for measure in ("raw", "residual"))
        rows = {labels[i]: (raw.counts[i], raw.shape(i)[0], *residual.shape(i)) for i in raw.groups}
    columns = ["count", "total_variance", "residual_variance", "skewness", "excess_kurtosis"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis(by)


def _quantiles(summary: SampleSummary, waves: Ints, min_count: int) -> pd.DataFrame:
    """Tabulate the residuals' percentiles by year, with the 90-10, 90-50 and 50-10 gaps."""
    residual = summary.statistics["residual", "year"]
    rows = {waves[i]: residual.quantiles(i, LEVELS, min_count) for i in residual.groups}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=PERCENTILES).rename_axis("year")
    return table.assign(
        **{f"{a}-{b}": table[f"p{a}"] - table[f"p{b}"] for a, b in ((90, 10), (90, 50), (50, 10))}
    )


def _volatility(summary: SampleSummary, waves: Ints, min_count: int) -> pd.DataFrame:
    """Tabulate the moments and percentiles of changes, by measure, sample and later year."""
    rows = [
        (
            *key,
            waves[i],
            changes.counts[i],
            *changes.shape(i),
            *changes.quantiles(i, LEVELS, min_count),
        )
        for key, changes in summary.statistics.items()
        if key[1] not in ("year", "age")
        for i in changes.groups
    ]
    index, shape = ["measure", "sample", "year"], ["variance", "skewness", "excess_kurtosis"]
    return pd.DataFrame(rows, columns=[*index, "count", *shape, *PERCENTILES]).set_index(index)


def _window(summary: SampleSummary, middles: Ints) -> pd.DataFrame:
    """Tabulate the window-averaging estimate of the transitory variance, by middle year.

    With n[i] observations of person i's residual y in the window, and weight w[i], it is::

        sum_i w[i] * sum_t (y[i,t] - mean_t y[i,t])^2 / sum_i w[i] * (n[i] - 1)
    """
    rows = {
        middle: (int(people), squares / freedom)
        for middle, people, squares, freedom in zip(middles, *summary.windows)
        if people
    }
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["people", "transitory_variance"]
    ).rename_axis("year")


def _coverage(summary: SampleSummary, grid: Grid) -> pd.DataFrame:
    """Tabulate the number of people by cohort and year, without empty cohorts or years."""
    cohorts = pd.Index(grid.births if grid.has_ages else ["all"], name="cohort")
    table = pd.DataFrame(summary.coverage, cohorts, pd.Index(grid.waves, name="year"))
    return table.loc[table.any(axis=1), table.any()]


def _autocovariances(grid: Grid, sums: np.ndarray) -> pd.DataFrame:
    """Tabulate the mean product of residuals, and the number of products, by lag in years.

    `sums` has shape (3, slots): the weighted products, weights and counts of each slot, which is a
    cohort and a pair of waves.
    """
    _, later, earlier, _ = grid.core.describe(2)
    products, weights, counts = (
        np.bincount(grid.waves[later] - grid.waves[earlier], by_slot) for by_slot in sums
    )
    lags = np.flatnonzero(counts)
    columns = {
        "count": counts[lags].astype(np.int64),
        "autocovariance": products[lags] / weights[lags],
    }
    return pd.DataFrame(columns, index=pd.Index(lags, name="lag"))


@overload
def describe(
    panel: Panel,
    *,
    changes: int | None = ...,
    window: int | None = ...,
    imputed: str | None = ...,
    by: None = ...,
) -> Description: ...
@overload
def describe(
    panel: Panel,
    *,
    changes: int | None = ...,
    window: int | None = ...,
    imputed: str | None = ...,
    by: By,
) -> Groups[Description]: ...


@within_memory
def describe(
    panel: Panel,
    *,
    changes: int | None = None,
    window: int | None = None,
    imputed: str | None = None,
    by: By | None = None,
) -> Description | Groups[Description]:
    """Describe a panel's inequality, volatility and autocovariances, with no model.

    Parameters
    ----------
    panel : Panel
        The panel, which may be held in memory or be a register that is read file by file. The
        statistics of several implicates are averaged.
    changes : int, optional
        The number of years that a change spans. The default is two, or the shortest gap between
        waves if no two waves are two years apart.
    window : int, optional
        An odd number of calendar years to average over. The default is nine, or as many as fit.
    imputed : str, optional
        A column that is not zero for imputed rows. Volatility is then also given without them.
    by : str, dict or list, optional
        Groups to describe apart, as in `fit_groups`.

    Returns
    -------
    Description, or Groups of them
        The tables, which can also be passed to `figure` and `write_report`.

    Raises
    ------
    EarndynError
        If the window is even.

    Examples
    --------
    >>> len(ed.describe(panel).by_year)
    6
    """
    if by is not None:
        options: Any = {"changes": changes, "window": window, "imputed": imputed}
        return for_each(split_by(panel, by), lambda group, _: describe(group, **options))
    return _described(panel, changes, window, imputed, store_of(panel).disclosure, ())


def _described(
    panel: Panel,
    changes: int | None,
    window: int | None,
    imputed: str | None,
    disclosure: DisclosurePolicy,
    all_shown_sums: Sequence[ShownSums],
) -> Description:
    """Compute the descriptive tables of one panel, and blank what the disclosure policy forbids.

    `all_shown_sums` holds the sums that other results of the same sample show, from which a reader
    could subtract these figures.
    """
    if has_implicates(panel):
        options: Any = changes, window, imputed, disclosure, all_shown_sums
        first, *_ = each = for_each_implicate(panel, lambda one: _described(one, *options))
        tables = {name: mean_table([one.tables[name] for one in each]) for name in first.tables}
        again = partial(_described, panel, changes, window, imputed)
        return replace(with_tables(first, tables), _again=again)
    sample = in_levels(panel, "describe")
    grid, waves = sample.grid, np.array(sample.years)
    if changes is None:
        changes = (
            2 if np.isin(waves - 2, waves).any() or len(waves) < 2 else int(np.diff(waves).min())
        )
    if window is None:
        window = int(np.clip(np.ptp(waves) // 2 * 2 + 1, 3, 9))
    if require_whole("window", window, 3) % 2 == 0:
        raise EarndynError(f"window must be odd, so that it has a middle year; {window} is not.")
    require_whole("changes", changes, 1, MAX_YEAR_SPAN)
    if len(waves) > 1 and not np.isin(waves - changes, waves).any():
        warn(
            f"No two waves are {how_many(changes, 'year')} apart, so the volatility table is "
            "empty. Check changes=.",
            category=DataWarning,
        )
    middles = waves[(waves - window // 2 >= waves[0]) & (waves + window // 2 <= waves[-1])]
    min_count = disclosure.minimum
    summary = Passes(changes, window, middles, imputed, min_count).over(sample)
    description = Description(
        by_year=_levels(summary, "year", grid.waves),
        by_age=_levels(summary, "age", ages_of(grid)),
        quantiles=_quantiles(summary, grid.waves, min_count),
        volatility=_volatility(summary, grid.waves, min_count),
        window=_window(summary, middles),
        autocovariances=_autocovariances(grid, summary.slot_sums),
        coverage=_coverage(summary, grid),
        account=panel.account,
        changes=changes,
        window_years=window,
        warnings=disclosure.messages(sample.warnings),
        first_stage=first_stage_of(sample, min_count),
        min_count=disclosure.min_count,
        _again=partial(_described, panel, changes, window, imputed),
    )
    return Suppression(sample, summary.slot_sums[2], disclosure, all_shown_sums).of(description)
