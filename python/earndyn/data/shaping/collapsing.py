"""Making one row of a person's several rows in a year, by adding them up or keeping the largest."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.columns import Roles
from earndyn.data.intake.derived import Derived, as_column, numbers_of
from earndyn.data.intake.schema import Schema
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import Request, Source, plain_name
from earndyn.data.shaping.collapse_checks import (
    ROWS_SUMMED,
    Groups,
    merged_people_checks,
    sum_checks,
)
from earndyn.data.shaping.spells import SPELL_DAYS, Split
from earndyn.support.arrays import Floats, Ints, run_starts
from earndyn.support.data_checks import DataCheck
from earndyn.support.messages import DataMessage


class Largest(Derived):
    """The row with the highest outcome among each person's rows in a year.

    The first of several outcomes chooses the row for all. A row with no id or year is passed on.
    """

    rules = ("largest row of a person and year",)

    def __init__(
        self, source: Source, schema: Schema, outcomes: Sequence[Roles], implicate: str | None
    ) -> None:
        """Collapse a source, whose column `implicate`, if any, has been dealt with already."""
        super().__init__(source, schema)
        self.implicate = implicate
        self.outcomes = outcomes

    def numbers(self, name: str) -> Floats:
        """Read a column of the source as floats, with NaN for declared codes."""
        return numbers_of(self.source, self.schema, name)

    @cached_property
    def groups(self) -> Groups:
        """The source's rows by person and year, each from its highest outcome to its lowest."""
        schema, source = self.schema, self.source
        reader, calendar = schema.calendar(source)
        years = reader.by_row(calendar + schema.timing.lag)
        ids = source.columns([schema.label_request(name) for name in self.roles.ids])
        person = schema.people(ids, reader.codes)[0].astype(np.int64)
        is_placed = (person >= 0) & ~np.isnan(years)
        key = person * 10_000 + np.nan_to_num(years).astype(np.int64)
        key = np.where(is_placed, key, np.arange(len(key)) - len(key))
        names = [roles.outcome for roles in self.outcomes if source.has(roles.outcome)]
        ranks = [-self.numbers(name) for name in names]
        if self.roles.age:  # Monthly pay is often tied, and birthdays fall within the year.
            ranks.append(self.numbers(self.roles.age))
        order = np.lexsort([*ranks[::-1], key])
        starts = run_starts(key[order]) if len(key) else np.zeros(1, dtype=np.int64)
        firsts = order[starts[:-1]]
        return Groups(order, starts, np.where(is_placed, years, np.nan)[firsts], person[firsts])

    @cached_property
    def rows(self) -> Ints:
        return self.groups.order[self.groups.starts[:-1]]

    def own_checks(self, used: Ints | slice) -> list[DataCheck]:
        return merged_people_checks(self.source, self.schema, self.groups, self.implicate)

    def behind(self, used: Ints | slice) -> Ints | slice:
        return slice(None)  # A code in any row may decide which is the largest.


class Summed(Largest):
    """A row for each person and year, with the totals of its rows' outcomes and time worked.

    The survey weight is the rows' mean, and any other column is that of the largest row. The new
    column `rows_summed` counts the rows that have an outcome.
    """

    rules = ("rows of a person and year added up",)

    def __init__(
        self, source: Source, schema: Schema, outcomes: Sequence[Roles], implicate: str | None
    ) -> None:
        """Collapse a source, and note which of its columns are combined over rows."""
        super().__init__(source, schema, outcomes, implicate)
        roles = self.roles
        self.in_logs = {plain_name(each.outcome): each.earnings is None for each in outcomes}
        times = [roles.weeks, roles.hours, SPELL_DAYS if isinstance(source, Split) else None]
        self.times = {plain_name(name) for name in times if name} - self.in_logs.keys()
        weights = [plain_name(roles.weight)] if roles.weight else []
        self.combined = {*self.in_logs, *self.times, *weights}
        self.computed = source.computed | self.combined | {ROWS_SUMMED}

    def has(self, name: str) -> bool:
        return plain_name(name) == ROWS_SUMMED or self.source.has(name)

    def _is_count(self, name: str) -> bool:
        """Return whether this names the count of rows, and no column of the file."""
        return plain_name(name) == ROWS_SUMMED and not self.source.has(name)

    def value_labels(self, name: str) -> Mapping[Any, str]:
        return {} if self._is_count(name) else super().value_labels(name)

    def may_hold_text(self, name: str) -> bool:
        return not self._is_count(name) and super().may_hold_text(name)

    def column_warnings(self, name: str) -> list[DataMessage]:
        return [] if self._is_count(name) else super().column_warnings(name)

    def _total(self, values: Floats) -> Floats:
        """Return each person-year's sum of the known values, or NaN if it has none."""
        is_known = ~np.isnan(values)
        totals = self.groups.reduced(np.add, np.where(is_known, values, 0))
        return np.where(self.groups.reduced(np.logical_or, is_known), totals, np.nan)

    def _total_in_logs(self, logs: Floats) -> Floats:
        """Return the log of each person-year's sum of levels. A single row keeps its very value."""
        highest = self.groups.reduced(np.fmax, logs)
        return highest + np.log(self._total(np.exp(logs - self.groups.by_row(highest))))

    def _time(self, name: str, values: Floats) -> Floats:
        """Return the total time worked in the rows that have an outcome, or the mean weekly hours.

        It is missing if a row has earnings and no time, because the wage would be too high.
        """
        roles = self.roles
        outcome = self.numbers(roles.outcome)
        has_outcome = ~np.isnan(outcome)
        is_paid = has_outcome & (outcome != 0) if roles.earnings else has_outcome
        if roles.weeks and roles.hours and plain_name(name) == plain_name(roles.hours):
            weeks = np.where(has_outcome & ~np.isnan(values), self.numbers(roles.weeks), np.nan)
            with np.errstate(all="ignore"):
                totals = self._total(values * weeks) / self._total(weeks)
            totals = np.where(np.isfinite(totals), totals, np.nan)
        else:
            totals = self._total(np.where(has_outcome, values, np.nan))
        return np.where(
            self.groups.reduced(np.logical_or, is_paid & ~(values >= 0)), np.nan, totals
        )

    def _combined(self, stored: pd.Series, name: str) -> Floats:
        """Return each person-year's value of an outcome, a time worked or the weight."""
        if self._is_count(name):
            return self.groups.reduced(np.add, 1.0 * ~np.isnan(self.numbers(self.roles.outcome)))
        values = numbers_of(self.source, self.schema, name, stored)
        if plain_name(name) in self.in_logs:
            return (self._total_in_logs if self.in_logs[plain_name(name)] else self._total)(values)
        if plain_name(name) in self.times:
            return self._time(name, values)
        # The mean is taken round the lowest, so that equal weights stay as they are.
        lowest = self.groups.reduced(np.fmin, values)
        excess = self._total(values - self.groups.by_row(lowest))
        mean = lowest + excess / self._total(values * 0 + 1)
        return np.where(lowest < 0, lowest, mean)  # A negative weight is refused later.

    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        names = [self.roles.outcome if self._is_count(name) else name for name, _ in wanted]
        is_combined = [plain_name(name) in self.combined for name in names]
        asked = [(n, ColumnType.VALUES) if c else r for n, r, c in zip(names, wanted, is_combined)]
        return [
            as_column(self._combined(stored, name), name, column_type)
            if flag
            else self.taken(stored)
            for stored, (name, column_type), flag in zip(
                self.source.columns(asked), wanted, is_combined
            )
        ]

    def own_checks(self, used: Ints | slice) -> list[DataCheck]:
        return super().own_checks(used) + sum_checks(self.source, self.schema, self.groups)
