"""The two passes over a sample that gather the sums for its descriptive statistics.

Each pass visits every shard, which is a part of the sample that holds whole people.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.grid import Grid
from earndyn.data.readers.cells import ColumnType
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.shard import Shard
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register import Register
from earndyn.descriptives.description import LEVELS
from earndyn.descriptives.weighted import (
    FirstPassSums,
    SecondPassPlan,
    SecondPassSums,
    Statistics,
    Values,
)
from earndyn.moments.sums import shard_sums
from earndyn.support.arrays import Flags, Floats, Ints, add_each
from earndyn.support.blocks import ROWS_A_BLOCK, ranges_of_people
from earndyn.support.errors import EarndynError
from earndyn.support.runtime import thread_count

# The measure, raw or residual, and then "year" or "age" for its levels, or its changes' sample.
Key = tuple[str, str]
Sums = tuple[Any, ...]  # Arrays, and last a dict by key.


class SampleSummary(NamedTuple):
    """All that the two passes gather, from which the descriptive tables are made."""

    statistics: dict[Key, Statistics]
    slot_sums: Floats  # By cohort and pair of waves: weighted products, weights and counts.
    windows: Floats  # By middle year: people, squared deviations and degrees of freedom.
    coverage: Ints  # The number of people, by cohort and wave.


def ages_of(grid: Grid) -> Ints:
    """Return every age from the lowest to the highest that the grid's cohorts and waves allow."""
    return np.arange(grid.waves[0] - grid.births[-1], grid.waves[-1] - grid.births[0] + 1)


@dataclass(frozen=True, eq=False)
class Passes:
    """The settings of `describe`, and the two passes over a sample that use them.

    `changes` and `window` are lengths in years, `middles` holds the windows' middle years, and
    `imputed` names the column that flags imputed rows.
    """

    changes: int
    window: int
    middles: Ints
    imputed: str | None
    min_count: int

    def over(self, sample: Sample | Register) -> SampleSummary:
        """Read a sample twice, and return the statistics behind its descriptive tables.

        The first pass finds means and histograms. The second uses them for central moments and
        exact quantiles.
        """
        *sums, totals = reduce(_merged, sample.map_with_columns(self._first_pass, "Describing"))
        foci = {
            key: series_totals.focus(LEVELS, self.min_count)
            for key, series_totals in totals.items()
        }
        second = partial(self._second_pass, foci)
        (details,) = reduce(_merged, sample.map_with_columns(second, "Describing"))
        return SampleSummary(
            {key: Statistics(totals[key], foci[key], details[key]) for key in totals}, *sums
        )

    def _first_pass(self, covariates: Covariates, shard: Shard) -> Sums:
        """Return the sums for descriptive statistics that one shard (some people's rows) gives.

        This is the first of two passes over the data. The sums are the products of residuals by
        cohort and pair of waves (for autocovariances), the sums for the window-averaging transitory
        variance, the people by cohort and wave, and each series' totals and histograms.
        """
        rows, grid = shard.rows, shard.rows.grid
        cell = (rows.by_row(rows.cohort * len(grid.waves)) + rows.wave)[~np.isnan(shard.values)]
        coverage = np.bincount(cell, minlength=len(grid.births) * len(grid.waves))
        pieces = map(shard.between, ranges_of_people(rows.records.starts, ROWS_A_BLOCK))
        return (
            shard_sums(2, 0, thread_count(None), shard),
            sum(map(self._window_sums, pieces)),
            coverage.reshape(-1, len(grid.waves)),
            {key: FirstPassSums.of(values) for key, values in self._series(covariates, shard)},
        )

    def _second_pass(
        self, foci: dict[Key, SecondPassPlan], covariates: Covariates, shard: Shard
    ) -> Sums:
        """Return the sums for variance, skewness and kurtosis, and the values near each quantile.

        They are for each series of earnings or changes in one shard (some people's rows). `foci`
        holds what a first pass over the data found: the means, and the bins where the quantiles
        lie.
        """
        return (
            {
                key: SecondPassSums.of(values, foci[key])
                for key, values in self._series(covariates, shard)
            },
        )

    def _series(self, covariates: Covariates, shard: Shard) -> Iterator[tuple[Key, Values]]:
        """Yield each series to be described in a shard (some people's rows), with its key.

        The series are raw and residual log earnings by year and by age, and their changes by later
        year, for all rows and for those not imputed.
        """
        rows, grid = shard.rows, shard.rows.grid
        weight = np.ones(len(shard.values)) if (given := rows.row_weights) is None else given
        measures = {"raw": rows.records.log_earnings, "residual": shard.values}
        kept = ~np.isnan(shard.values)
        groupings = {"year": (rows.wave, len(grid.waves))}
        if grid.has_ages:
            groupings["age"] = rows.age - ages_of(grid)[0], len(ages_of(grid))
        for by, (group, size) in groupings.items():
            for measure, values in measures.items():
                is_ranked = (measure, by) == ("residual", "year")
                yield (
                    (measure, by),
                    Values(group[kept], values[kept], weight[kept], size, is_ranked),
                )
        earlier = rows.earlier(self.changes)
        samples = {"all": kept}
        if self.imputed is not None:
            samples["not imputed"] = kept & _is_reported(covariates, shard, self.imputed)
        for measure in measures if covariates.roles.residual is None else ["residual"]:
            for sample, usable in samples.items():
                now = np.flatnonzero(usable & (earlier >= 0) & usable[earlier])
                change = measures[measure][now] - measures[measure][earlier[now]]
                series = Values(rows.wave[now], change, weight[now], len(grid.waves), True)
                yield (measure, sample), series

    def _window_sums(self, shard: Shard) -> Floats:
        """Return the sums for the transitory variance within each window of years.

        That variance is of residuals about each person's own mean in the window. The sums cover one
        shard (some people's rows), and have shape (3, windows). The rows are the number of people
        seen more than once in the window, the weighted squared deviations from people's own means,
        and the weighted degrees of freedom.
        """
        rows = shard.rows
        table = rows.by_wave(shard.values, np.nan)
        inside = 1.0 * (np.abs(rows.grid.waves[:, None] - self.middles) <= self.window // 2)
        is_seen = ~np.isnan(table)
        table[~is_seen] = 0
        counts, totals, squares = (part @ inside for part in (1.0 * is_seen, table, table**2))
        deviations = (squares - totals**2 / counts.clip(1)).clip(0)
        weight = _window_weights(shard, inside)
        amounts = counts > 1, weight * deviations, weight * (counts - 1).clip(0)
        return np.array([amount.sum(axis=0) for amount in amounts])


def _window_weights(shard: Shard, inside: Floats) -> Floats:
    """Return each person's weight in each window, which is that of their latest row in it.

    `inside` is waves by windows, and marks the waves of each.
    """
    rows = shard.rows
    if rows.weights is None or not rows.has_yearly_weights:
        return np.ones((1, 1)) if rows.weights is None else rows.weights[:, None]
    table = rows.by_wave(np.where(np.isnan(shard.values), np.nan, rows.weights), np.nan)
    last = len(inside) - 1 - inside[::-1].argmax(axis=0)
    return pd.DataFrame(table).ffill(axis=1).fillna(0).to_numpy()[:, last]


def _is_reported(covariates: Covariates, shard: Shard, name: str) -> Flags:
    """Flag the rows that are not imputed: those where the named column is zero or missing."""
    flags = covariates.read({name: ColumnType.VALUES}, shard.rows)[name]
    if flags.dtype.kind != "f":
        raise EarndynError(
            f"Column {name!r} must be numeric: zero for a reported value, and anything "
            "else for an imputed one."
        )
    return flags.fillna(0).to_numpy() == 0


def _merged(a: Sums, b: Sums) -> Sums:
    """Add the sums for descriptive statistics from two separate sets of people.

    The arrays are added item by item, and the final dict key by key.
    """
    return *add_each(a[:-1], b[:-1]), {key: a[-1][key] + b[-1][key] for key in a[-1]}
