"""The shard: some people's rows with their current values, which the C++ core works on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from earndyn import _core
from earndyn.data.expressions.within_person import People
from earndyn.data.intake.account import Entry
from earndyn.data.intake.rows import Rows, count_by_person
from earndyn.data.rules.attrition import Reweighting
from earndyn.data.rules.statements import Rule
from earndyn.data.rules.steps import FewWaves, Regression, Rescaled, Step, TrimStep
from earndyn.data.rules.trimmed import TrimKey, Trimmed
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.blas import serial_blas
from earndyn.support.blocks import each_block, each_block_of_people
from earndyn.support.errors import EarndynError


@dataclass(frozen=True, eq=False)
class Shard:
    """All the rows of some people, with the values that the steps so far have left in them.

    A sample in memory is one shard, and so is each file of a register. `values` has an element for
    each row, which is NaN where the row has been dropped. `regression` is the last first stage, and
    `trims` records what each trim did. Standard errors need both.
    """

    rows: Rows
    values: Floats
    regression: Regression | None = None
    stage_residuals: Floats | None = None  # Later steps may drop rows that the regression had.
    frequency: Floats | None = None  # How often a bootstrap replicate drew each person.
    trims: Mapping[TrimKey, Trimmed] = field(default_factory=dict)
    reweighting: Reweighting | None = None  # The logit of attrition, whose `start` is its estimate.

    @property
    def people(self) -> People:
        """The person and year of each row, as person functions such as lag(x) need them."""
        return People(self.rows.records.starts, self.rows.records.year, self.values)

    @property
    def weights(self) -> Floats | None:
        """The weights times the bootstrap frequencies, by person or row, or None without both."""
        return self._weights_times(self.frequency)

    @property
    def contribution_weights(self) -> Floats | None:
        """The weight of each person's moment contribution, or None if all weights are one.

        It is the survey weight times sqrt(f), since a person who is drawn f times counts as f
        independent people in a sum of squares.
        """
        return self._weights_times(None if self.frequency is None else np.sqrt(self.frequency))

    @property
    def for_core(self) -> tuple[_core.Layout, Floats, Floats | None, Floats]:
        """The data that the C++ code needs to trim, regress or select these rows.

        They are the rows' layout, log earnings, weights and current values.
        """
        return self.rows.layout, self.rows.records.log_earnings, self.weights, self.values

    def _weights_times(self, factor: Floats | None) -> Floats | None:
        """Return the weights times each person's `factor`, where None stands for all ones."""
        survey = self.rows.weights
        if factor is not None and self.rows.has_yearly_weights:
            factor = self.rows.by_row(factor)
        return survey if factor is None else factor if survey is None else survey * factor

    def halves(self) -> Iterator["Shard"]:
        """Yield the rows and values of the first half of the people, then of the second half."""
        middle = self.rows.n_people // 2
        return map(self.between, ((0, middle), (middle, self.rows.n_people)))

    def between(self, people: tuple[int, int]) -> "Shard":
        """Return the rows and values of just the people whose indices lie in `range(*people)`."""
        rows, row_range = self.rows.between(*people)
        return Shard(
            rows,
            self.values[row_range],
            self.regression and replace(self.regression, bundle=self.regression.bundle[row_range]),
            None if self.stage_residuals is None else self.stage_residuals[row_range],
            None if self.frequency is None else self.frequency[slice(*people)],
            {key: trim.take(row_range) for key, trim in self.trims.items()},
        )

    def reweighted(self, step: Reweighting, coefficients: Floats) -> "Shard":
        """Return the shard with the weights for attrition that a logit's `coefficients` give."""
        rows = step.applied(coefficients, self.rows)
        return replace(self, rows=rows, reweighting=replace(step, start=coefficients))

    def after(
        self, step: Step | Reweighting, values: Floats | None = None, threads: int = 1
    ) -> "Shard":
        """Return the shard after a step, such as a trim or a regression.

        The step is computed from this shard's rows alone, unless the `values` that it leaves are
        given.
        """
        if isinstance(step, Reweighting):
            return self.reweighted(step, step.fitted(self.frequency))
        if values is None:
            with serial_blas():
                values = step.core(self.rows).apply(self.for_core, threads)
        after = replace(self, values=values, trims=self._trims_after(step, values))
        if isinstance(step, Regression):
            return replace(after, regression=step, stage_residuals=values)
        if isinstance(step, Rescaled):  # Standard errors need both kinds of residual in one unit.
            return replace(after, stage_residuals=values)
        return after

    def _trims_after(self, step: Step, values: Floats) -> Mapping[TrimKey, Trimmed]:
        """Return the records that let standard errors allow for trimming, updated for a step.

        `values` are what the step leaves. A trim adds a record, and a regression or a minimum of
        waves is noted in the earlier ones. A bootstrap replicate needs no records.
        """
        trims, rows = self.trims, self.rows
        if self.frequency is not None:  # A replicate has no standard errors.
            return trims
        if isinstance(step, TrimStep):
            ranked = rows.records.log_earnings if step.on_earnings else self.values
            return {**trims, (0, len(trims)): Trimmed.of(step, ranked, self.values, values)}
        if isinstance(step, Regression):
            return {key: trim.before_stage() for key, trim in trims.items()}
        if isinstance(step, FewWaves) and trims:
            kept = ~np.isnan(values)
            vital = kept & rows.by_row(count_by_person(kept, rows.records.starts) == step.fewest)
            return {key: trim.with_vital(vital, len(trims)) for key, trim in trims.items()}
        return trims

    def compacted(self) -> "Shard":
        """Return the shard without its dropped rows, and so without empty waves or cohorts.

        If any row was dropped, the result has no record of the first stage, trims or frequencies.
        """
        kept = ~np.isnan(self.values)
        if kept.all():
            return self
        rows = Rows.arranged(replace(self.rows.records, log_earnings=self.values).keep(kept))
        return Shard(rows, rows.records.log_earnings)

    def on_calendar(self, waves: Ints, births: Ints) -> "Shard":
        """Return a replicate's rows on a grid of just these waves and birth cohorts.

        Other rows are left out, and every cohort spans all the waves. A shard that already has
        these waves and cohorts is returned as it is.
        """
        rows = self.rows
        records = self.rows.records
        if np.array_equal(np.unique(rows.grid.waves), waves) and np.array_equal(
            rows.grid.births, births
        ):
            return self
        kept = np.isin(records.year, waves)
        if records.births is not None:
            kept &= rows.by_row(np.isin(records.births, births))
        grid = rows.grid.within(waves, births)
        frequency = (
            None
            if self.frequency is None
            else self.frequency[count_by_person(kept, records.starts) > 0]
        )
        return Shard(Rows(records.keep(kept), grid), self.values[kept], frequency=frequency)

    def tally(self, rule: Rule | str) -> Entry:
        """Count the rows and people left after `rule`, as a line of the sample-selection table."""

        def count(starts: Ints, values: Floats) -> tuple[int, int]:
            kept = ~np.isnan(values)
            return int(np.count_nonzero(kept)), int(np.count_nonzero(count_by_person(kept, starts)))

        counts = each_block_of_people(count, self.rows.records.starts, self.values)
        return Entry(str(rule), *map(sum, zip((0, 0), *counts)))

    def waves_seen(self) -> Flags:
        """Flag the waves of the grid that still have a row."""
        return self._waves_seen

    @cached_property
    def _waves_seen(self) -> Flags:
        """The cached result of `waves_seen`."""

        def count(wave: Ints, values: Floats) -> Ints:
            return np.bincount(wave[~np.isnan(values)], minlength=len(self.rows.grid.waves))

        return np.any(each_block(count, self.rows.wave, self.values), axis=0)

    def differenced(self, years: int) -> tuple[Floats, Ints | None]:
        """Return the changes in the values over `years` years, and each row's earlier row.

        A row with no earlier row has NaN and -1. If the values already are such changes, or are
        levels and `years` is zero, they are returned as they are, with None for the indices.
        """
        if years == (differences := self.rows.records.differences):
            return self.values, None
        if differences:
            raise EarndynError(
                f"The panel holds {differences}-year changes, so it has no "
                f"{f'{years}-year changes' if years else 'levels'}. Make the panel from a column "
                "of levels and do not call changes(), or fit by minimum distance with no "
                "differences= in the design."
            )
        earlier = self.rows.earlier(years)
        return np.where(earlier >= 0, self.values - self.values[earlier], np.nan), earlier
