"""Placing each row of a source with its person and year."""

import operator
import re
from functools import partial
from typing import Any

import numpy as np

from earndyn.data.intake.account import PLACED, ROWS_READ, Entry, NoRowsError, Stage, lost_waves
from earndyn.data.intake.derived import Derived, as_read
from earndyn.data.intake.duplicates import DuplicatesError, diagnose
from earndyn.data.intake.grid import distinct
from earndyn.data.intake.schema import Schema
from earndyn.data.intake.split_people import split_people
from earndyn.data.intake.strata import Strata
from earndyn.data.intake.suspects import suspect_ids
from earndyn.data.intake.years import WAVES_HINT, are_periods, distinct_cells
from earndyn.data.layouts.stack import Stack
from earndyn.data.layouts.wide import TEMPLATE, stubs_of, wave_columns, wave_key
from earndyn.data.readers.cells import ColumnType, cell_text
from earndyn.data.readers.source import Source, plain_name
from earndyn.support.arrays import Array, Flags, Floats, Ints, run_starts, spread
from earndyn.support.blocks import taken
from earndyn.support.data_checks import DataCheck, stated
from earndyn.support.errors import EarndynError, listing
from earndyn.support.limits import MAX_WAVES
from earndyn.support.messages import Count, DataMessage, Private
from earndyn.support.text import how_many

CHECK_WAVES = "Check that the file has usable values of that column in every wave."
_WAVE_NAME = re.compile("wave|round|welle|vague|sweep|cycle|ronda|ola")


def _unplaced_warnings(evidence: tuple[int, list[str]]) -> list[DataMessage]:
    """Return a data warning of rows with no id or year, given their count and the first's place."""
    count, places = evidence
    fact = Count(
        count,
        " row has a missing id or year and was dropped",
        " rows have a missing id or year and were dropped",
    )
    return [DataMessage(fact, Private(f", the first being {places[0]}"), ".")] if count else []


def _add_unplaced(ours: tuple[int, list[str]], theirs: tuple[int, list[str]]) -> Any:
    """Add two files' counts of rows with no id or year, and keep the first such row's place."""
    return ours[0] + theirs[0], (ours[1] + theirs[1])[:1]


def _unseen_warnings(name: str, waves: set[int | str]) -> list[DataMessage]:
    """Return a data warning of the waves that `waves=` lists and that no row has, if any."""
    listed = listing(map(repr, sorted(waves, key=str)), MAX_WAVES)
    text = f"waves= lists {listed}, but no row has such a {name!r}. Check that no file is left out."
    return [DataMessage(text)] if waves else []


class Placing:
    """The first half of reading a source: its named columns, with the rows in order.

    `Intake` adds the second half, which checks the values.
    """

    def __init__(self, source: Source, schema: Schema) -> None:
        """Read from `source` the columns that `schema` names, ready to be checked and sorted."""
        self.source = source
        self.schema = schema
        self.roles = roles = schema.roles
        self.strata: tuple[Strata, ...] = ()
        self._require_columns()
        earlier = source.stage() if isinstance(source, Derived) else Stage()
        self.account = list(earlier.entries)
        labels = roles.labels
        wanted = [
            schema.year_request,
            *map(schema.label_request, labels),
            *(
                (n, ColumnType.YEARS if n == roles.birth_year else ColumnType.VALUES)
                for n in roles.measures
            ),
        ]
        self.time, *columns = source.columns(wanted)
        self.labels = dict(zip(labels, columns))
        self.columns = dict(zip(roles.measures, columns[len(labels) :]))
        self.checks = stated(
            warning for name in dict(wanted) for warning in source.column_warnings(name)
        )
        self.checks += earlier.checks

    @property
    def stage(self) -> Stage:
        """Return the record so far of reading the data: what was dropped, and what looks wrong.

        It holds the rows and people left after each rule (the sample account), and the data checks,
        which include the source's own data warnings.
        """
        return Stage(
            tuple(self.account), (*stated(self.source.warnings), *self.checks), self.strata
        )

    def _require_columns(self) -> None:
        """Raise an error if a named column is absent, with a hint if the table looks wide."""
        roles = self.roles
        source = self.source
        for name in roles.ids:
            source.require(name)
        if not source.has(roles.outcome) and (stubs := stubs_of(source.names)):
            fault = (
                f"has a column {roles.year!r}, so it was not read as wide. If the table is wide, "
                "give year= a name that no column has, as in year='wave'."
                if source.has(roles.year) and plain_name(roles.outcome) in stubs
                else f"looks wide, with the stubs {listing(map(repr, stubs), 5)}. Name one of "
                "these stubs, or show where the wave stands in the column names, as in "
                f"'r{TEMPLATE}earn'."
                if not source.has(roles.year)
                else ""
            )
            if fault:
                raise EarndynError(f"There is no column {roles.outcome!r}. The table {fault}")
        if not source.has(roles.year) and any(re.search(r"\d", name) for name in source.names):
            is_hidden = len(wave_columns(source.names, roles.outcome)) > 1
            if is_hidden or not source.has(roles.outcome):
                raise EarndynError(
                    f"There is no column {roles.year!r} in {source.label}. Name it with year=. "
                    "Or, if the table is wide, show where the wave stands in the names of the "
                    f"earnings columns, as in '{roles.outcome}{TEMPLATE}' or 's{TEMPLATE}earn'."
                    + (
                        f" The column {roles.outcome!r} hides that stub, because it has the same "
                        "name."
                        if is_hidden
                        else ""
                    )
                )
        if not source.has(roles.year) and roles.year == "year" and source.has(roles.age or "age"):
            try:
                source.require(roles.year)
            except EarndynError as error:
                raise EarndynError(
                    f"{error} Name the column of years with year=. For one cohort that is "
                    f"followed by age, give year={roles.age or 'age'!r}."
                ) from error
        for name in (roles.year, *roles.measures, *roles.labels):
            source.require(name)
        self.schema.codes.require_columns(source)

    def _sort(self) -> None:
        """Find each row's person and year, drop rows that lack either, and sort the rest by both.

        This sets `order` (each sorted row's place in the source), `year`, `starts`, `ids` and
        `waves`. Two rows for one person and year raise an error.
        """
        roles = self.roles
        source = self.source
        timing = self.schema.timing
        codes, cells = self.schema.time_cells(self.time)
        person, ids = self.schema.people([self.labels[name] for name in roles.ids], codes)
        self.checks += self._unseen_wave_checks(cells)
        emptying = [entry.rule for entry in self.account if not entry.rows]
        if emptying and emptying[0] != ROWS_READ:
            error = NoRowsError(f"No rows are left after '{emptying[0]}'. Check that rule.")
            raise error.after(self.stage)
        if not ((person >= 0) & (codes >= 0)).any():
            years = np.where(codes >= 0, 0, np.nan)
            self._account_for_unplaced(np.zeros(len(codes), dtype=bool), person, years, len(ids))
            raise NoRowsError(
                f"No row of {source.label} has both an id and a year. Check the file."
            ).after(self.stage)
        reader = self.schema.year_reader(source, codes, cells)
        calendar = reader.calendar(timing) + timing.shift
        years = taken(np.append(calendar, np.nan).astype(np.float32), codes)
        self.checks += stated(reader.warnings + self._period_warnings(calendar))
        self.checks.append(suspect_ids(ids, "+".join(roles.ids)))
        del self.time
        placed = (person >= 0) & ~np.isnan(years)
        self._account_for_unplaced(placed, person, years, len(ids))
        if not placed.any():
            error = NoRowsError(f"No row of {source.label} has a year. Check the file.")
            raise error.after(self.stage)
        order = np.arange(len(placed), dtype=np.int32)
        self.in_order = bool(placed.all())
        if not self.in_order:
            order = order[placed]
            person = person[order]
            years = years[order]
        year = years.astype(np.int16)
        if (
            (person[1:] < person[:-1]) | ((person[1:] == person[:-1]) & (year[1:] < year[:-1]))
        ).any():
            shuffle = np.argsort(person * np.int64(10_000) + year, kind="stable")
            self.in_order = False
            order, person, year = (taken(column, shuffle) for column in (order, person, year))
        self.order = order
        self.year = year
        if len(twice := np.flatnonzero((person[1:] == person[:-1]) & (year[1:] == year[:-1]))):
            raise self._duplicates_error(twice, ids[person[twice]])
        self.starts = run_starts(person)
        self.ids = ids[person[self.starts[:-1]]]
        self.account.append(Entry(PLACED, len(order), len(self.ids)))
        if len(roles.ids) > 1:
            firsts = self.starts[:-1]
            columns = self.labels | self.columns
            self.checks += split_people(self.schema, columns, order[firsts], year[firsts])
        self.waves = distinct(year)
        dated = calendar[: len(cells)]
        self.checks.append(
            lost_waves("id present", dated[~np.isnan(dated)], self.waves, CHECK_WAVES)
        )

    def years_with_rows(self, origins: Ints) -> tuple[Ints, Ints]:
        """List every year in which the people of these source rows have a row, usable or not.

        The first result has positions among `origins`, and the second the years that go with them.
        """
        self._sort()
        person = np.full(self.order.max() + 1, -1)
        person[self.order] = np.repeat(np.arange(len(self.ids)), np.diff(self.starts))
        which, rows = spread(self.starts[person[origins]], self.starts[person[origins] + 1])
        return which, self.year[rows]

    def _unseen_wave_checks(self, cells: list[Any]) -> list[DataCheck]:
        """Return the data check for waves that `waves=` lists and that the files do not have.

        A wide table gets none, because its layout has looked for such waves among the columns.
        """
        waves, whole = self.schema.timing.waves, as_read(self.source)
        if not isinstance(waves, dict) or (isinstance(whole, Stack) and whole.is_wide):
            return []
        if whole is not self.source or self.schema.codes.named_for(self.roles.year):
            cells = distinct_cells(whole.column(*self.schema.year_request))[1]
        unseen = set(map(wave_key, waves)) - {wave_key(cell_text(cell)) for cell in cells}
        judge = partial(_unseen_warnings, self.roles.year)
        return [DataCheck("unseen waves", unseen, judge, operator.and_)]

    def _period_warnings(self, years: Floats) -> list[DataMessage]:
        """Return a data warning if wave numbers were taken to be a year apart and may not be."""
        name = self.roles.year
        timing = self.schema.timing
        if timing.waves is not None or timing.is_age or not are_periods(years):
            return []
        span = f"{np.nanmin(years):.0f} to {np.nanmax(years):.0f}"
        words = self.source.column(name, ColumnType.TEXT) if self.source.may_hold_text(name) else ()
        if any(re.fullmatch(r"0\d", str(word)) for word in set(words)):
            return [
                DataMessage(
                    f"The waves 01, 02 and so on were taken as periods {span}, a year apart. If "
                    "they are the years from 2001, give year_shift=2000. Otherwise the years must "
                    f"be stated. {WAVES_HINT}"
                )
            ]
        is_counted = self.source.is_from_names(name) or _WAVE_NAME.search(plain_name(name))
        if is_counted and self.roles.age is None:  # Ages would show how far apart they are.
            return [
                DataMessage(f"The wave numbers {span} were taken to be a year apart. {WAVES_HINT}")
            ]
        return []

    def _duplicates_error(self, twice: Ints, ids: Array) -> EarndynError:
        """Return the error for duplicate person-years, with the remedy for their likeliest cause.

        `twice` holds the sorted rows that the next row duplicates, and `ids` their ids.
        """
        roles = self.roles
        first, second = self.order[twice], self.order[twice + 1]
        if len(set(ids)) == 1 and len(twice) > 2 * len(set(self.year[twice])):
            remedy = "If that id is a code for people who could not be linked, list it in missing=."
        else:
            is_new = np.ones(len(self.order), dtype=bool)
            is_new[twice + 1] = False
            born = roles.age or roles.birth_year
            diagnosis = diagnose(
                self.source,
                self.order,
                np.cumsum(is_new),
                roles.ids,
                roles.year,
                roles.outcome,
                born,
            )
            remedy = diagnosis.remedy(roles.ids)
        return DuplicatesError(
            f"{how_many(len(twice), 'row duplicates', 'rows duplicate')} a person and year: id "
            f"{ids[0]} has {self.year[twice[0]]} in {self.source.place(first[0])} and in "
            f"{self.source.place(second[0])}. {remedy}"
        )

    def _account_for_unplaced(
        self, placed: Flags, person: Ints, years: Floats, n_people: int
    ) -> None:
        """Start the sample account, and add a data check on rows that lack an id or a year.

        `placed` flags the rows that have both. Wholly empty rows are not data, and are not counted.
        """
        undated = np.isnan(years) | self.source.is_from_names(self.roles.year)
        empty = (person < 0) & undated & self.columns[self.roles.outcome].isna().to_numpy()
        if not self.account:
            self.account.append(Entry(ROWS_READ, int(np.count_nonzero(~empty)), n_people))
        elif not placed.any():
            self.account.append(Entry(PLACED, 0, 0))
        lost = np.flatnonzero(~placed & ~empty)
        evidence = len(lost), [self.source.place(row) for row in lost[:1]]
        self.checks.append(DataCheck("unplaced", evidence, _unplaced_warnings, _add_unplaced))
