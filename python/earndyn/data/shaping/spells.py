"""Spells with a first and a last date, split over the calendar years that they span."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.columns import Roles
from earndyn.data.intake.dates import Spans, first_days, spans_of, years_and_months
from earndyn.data.intake.derived import Derived, as_column, as_read, numbers_of, rows_as_read
from earndyn.data.intake.schema import Schema
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import Request, Source, plain_name
from earndyn.data.shaping.hidden_codes import hidden_codes
from earndyn.support.arrays import Floats, Ints, spread
from earndyn.support.data_checks import DataCheck, counted
from earndyn.support.errors import EarndynError
from earndyn.support.messages import DataMessage
from earndyn.support.text import how_many

SPELL_DAYS = "spell_days"
LOWEST_AGE_CODE = 96


class _WithColumn(Derived):
    """A source with one made column, `made`, which hides any stored column of that name."""

    made: str

    def _is_made(self, name: str) -> bool:
        """Return whether this is the name of the made column."""
        return plain_name(name) == plain_name(self.made)

    def has(self, name: str) -> bool:
        return self._is_made(name) or self.source.has(name)

    def value_labels(self, name: str) -> Mapping[Any, str]:
        return {} if self._is_made(name) else self.source.value_labels(name)

    def may_hold_text(self, name: str) -> bool:
        return not self._is_made(name) and self.source.may_hold_text(name)

    def is_from_names(self, name: str) -> bool:
        return not self._is_made(name) and self.source.is_from_names(name)

    def column_warnings(self, name: str) -> list[DataMessage]:
        return [] if self._is_made(name) else self.source.column_warnings(name)

    def _stored(self, wanted: Sequence[Request]) -> dict[Request, pd.Series]:
        """Read all but the made column from the source."""
        stored = [request for request in wanted if not self._is_made(request[0])]
        return dict(zip(stored, self.source.columns(stored)))


class SpellDays(_WithColumn):
    """A table of spells, with a column that counts the days of each."""

    made = SPELL_DAYS

    def __init__(
        self, source: Source, schema: Schema, spell: tuple[str, str], day_first: bool
    ) -> None:
        """Add the days from the first column of `spell` to the second, both included."""
        super().__init__(source, schema)
        self.spell = spell
        self.day_first = day_first
        self.names = [*source.names, SPELL_DAYS]
        self.computed = source.computed | {SPELL_DAYS}

    @cached_property
    def spans(self) -> Spans:
        """The first and the last day of each spell."""
        begin, end = (
            spans_of(as_read(self), name, self.schema.codes, self.day_first) for name in self.spell
        )
        return Spans(begin.first, end.last)

    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        stored = self._stored(wanted)
        return [
            stored[request]
            if request in stored
            else as_column(self.spans.last - self.spans.first + 1, *request)
            for request in wanted
        ]


def _exclusive_end_warnings(name: str, counts: Ints) -> list[DataMessage]:
    """Return a data warning if nearly all spells end on the first of a month, given both counts."""
    on_the_first, spells = counts
    if not on_the_first > 0.9 * spells >= 10:
        return []
    return [
        DataMessage(
            f"Nearly every date in {name!r} is the first of a month, and was taken as the spell's "
            "last day. If the dates stand for whole months, write them as 2001-12. If they are the "
            "day after the spell, move them back by a day."
        )
    ]


def _daily_rate_warnings(name: str, sums: Floats) -> list[DataMessage]:
    """Return a data warning if long spells pay little more than short ones, as daily wages do.

    `sums` holds the cross-products of one, log days and log earnings.
    """
    if (count := sums[0, 0]) < 30:
        return []
    (days, cross), (_, earnings) = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / count
    if days < 1e-3 * count or cross / days + 3 * np.sqrt(abs(earnings) / days / count) > 0.5:
        return []
    return [
        DataMessage(
            f"Long spells have little more {name!r} than short ones, so it does not seem to be "
            "each spell's total, as which it was split and added up. If it is a daily wage, give "
            f'earnings="{name} * {SPELL_DAYS}".'
        )
    ]


class Dated(Derived):
    """The spells that have both their dates."""

    rules = ("spell dates present",)

    def __init__(self, source: Source, schema: Schema, days: SpellDays) -> None:
        """Keep the spells of `source` for which `days`, an earlier step, has both dates."""
        super().__init__(source, schema)
        self.days = days

    @cached_property
    def _all_spans(self) -> Spans:
        """The first and the last day of each of the source's rows."""
        rows = rows_as_read(self.source)
        return Spans(*(days[rows] for days in self.days.spans))

    @cached_property
    def rows(self) -> Ints:
        first, last = self._all_spans
        if len(reversed_rows := np.flatnonzero(last < first)):
            begin, end = self.days.spell
            raise EarndynError(
                f"In {how_many(len(reversed_rows), 'row')}, starting with "
                f"{self.source.place(reversed_rows[0])}, {end!r} is before {begin!r}. Check the "
                "order of the two columns in spell=. Correct such rows, or leave them out with "
                f'where="{SPELL_DAYS} > 0".'
            )
        return np.flatnonzero(last >= first)

    @property
    def spans(self) -> Spans:
        """The first and the last day of each spell that is kept."""
        return Spans(*(days[self.rows] for days in self._all_spans))

    def own_checks(self, used: Ints | slice) -> list[DataCheck]:
        first, last = self._all_spans
        # Without its dates, a spell has no outcome if that is a daily wage times its days.
        is_spell = (
            ~np.isnan(first)
            | ~np.isnan(last)
            | self.source.column(self.roles.outcome).notna().to_numpy()
        )
        begin, end = self.days.spell
        ends = self.spans.last
        on_the_first = np.count_nonzero(ends == first_days(*years_and_months(ends)))
        return [
            counted(
                "",
                (is_spell & np.isnan(last - first)).sum(),
                " spell was",
                " spells were",
                f" dropped because {begin!r} or {end!r} is missing or open, as 9999-12-31 is. "
                "Their earnings cannot be split over years, and are left out of the totals. To "
                "keep a spell that has not ended, give it the last date that its earnings cover.",
            ),
            DataCheck(
                "ends", np.array([on_the_first, len(ends)]), partial(_exclusive_end_warnings, end)
            ),
        ]


class Split(_WithColumn):
    """A row for each spell and calendar year, with the spell's totals shared out by days."""

    source: Dated

    def __init__(self, source: Dated, schema: Schema, outcomes: Sequence[Roles]) -> None:
        """Split the spells, and add a column of years. All the `outcomes` are shared out."""
        super().__init__(source, schema)
        self.made = self.roles.year
        # Whether each total is in logs. Beside weeks, hours are weekly, and so no total.
        time = self.roles.weeks or self.roles.hours or SPELL_DAYS
        self.totals = {SPELL_DAYS: False, plain_name(time): False}
        self.totals |= {plain_name(roles.outcome): roles.earnings is None for roles in outcomes}
        self.names = list(dict.fromkeys([self.made, *source.names]))
        self.rules = ["spells from {} to {} split into years".format(*source.days.spell)]
        ages = [plain_name(self.roles.age)] if self.roles.age else []
        self.computed = source.computed | {*self.totals, *ages}

    @cached_property
    def _rows_and_years(self) -> tuple[Ints, Ints]:
        """The spell and the calendar year of each row."""
        first, last = (years_and_months(days)[0] for days in self.source.spans)
        return spread(first, last + 1)

    @cached_property
    def rows(self) -> Ints:
        return self._rows_and_years[0]

    @property
    def spans(self) -> Spans:
        """The first and the last day of each row, which lie in one year."""
        (rows, years), (first, last) = self._rows_and_years, self.source.spans
        return Spans(
            np.maximum(first[rows], first_days(years)),
            np.minimum(last[rows], first_days(years + 1) - 1),
        )

    def behind(self, used: Ints | slice) -> Ints | slice:
        return slice(None)  # No later step drops a spell.

    def _column(self, stored: pd.Series, name: str, column_type: ColumnType) -> pd.Series:
        """Return a column of the spells for each of their years."""
        rows, years = self._rows_and_years
        is_age = self.roles.age is not None and plain_name(name) == plain_name(self.roles.age)
        if not is_age and plain_name(name) not in self.totals:
            return self.taken(stored)
        values = numbers_of(self.source, self.schema, name, stored)[rows]
        whole, part = self.source.spans, self.spans
        days, all_days = part.last - part.first + 1, (whole.last - whole.first + 1)[rows]
        if is_age:  # An undeclared code is left as it is, so that it can be recognised.
            elapsed = years - years_and_months(whole.first)[0][rows]
            values = values + elapsed * ((values > 0) & (values < LOWEST_AGE_CODE))
        elif self.totals[plain_name(name)]:
            values = values + np.log(days / all_days)
        else:
            values = np.where(days == all_days, values, values * days / all_days)
        return as_column(values, name, column_type)

    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        stored = self._stored(wanted)
        return [
            self._column(stored[request], *request)
            if request in stored
            else as_column(self._rows_and_years[1], *request)
            for request in wanted
        ]

    def own_checks(self, used: Ints | slice) -> list[DataCheck]:
        """Return the data checks that the totals are no daily wages, and hold no codes."""
        outcome, (first, last) = self.roles.outcome, self.source.spans
        logs = numbers_of(self.source, self.schema, outcome)
        logs = np.log(np.where(logs > 0, logs, np.nan)) if self.roles.earnings else logs
        terms = np.stack([logs**0, np.log(last - first + 1), logs])[:, np.isfinite(logs)]
        checks = [DataCheck("daily rate", terms @ terms.T, partial(_daily_rate_warnings, outcome))]
        for name in filter(None, (self.roles.outcome, self.roles.weeks, self.roles.hours)):
            values = numbers_of(self.source, self.schema, name)
            consequence = "They were used as the values of spells."
            checks.append(hidden_codes(name, values, ~np.isnan(values), self, consequence))
        return checks
