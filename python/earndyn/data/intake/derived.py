"""Sources that are made from another source, by adding columns or by rearranging its rows."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.account import ROWS_READ, Entry, Stage
from earndyn.data.intake.columns import as_numbers
from earndyn.data.intake.schema import Schema
from earndyn.data.readers.cells import ColumnType, NumberStyle, typed_column
from earndyn.data.readers.source import Request, Source
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.data_checks import DataCheck, merged
from earndyn.support.messages import DataMessage

_EMPTY = -2  # In place of a person, this marks a row with neither id nor outcome, which is no data.


class Derived(Source):
    """A source that passes on the columns of another, at some of its rows.

    A subclass overrides what it changes. No column is read until one is asked for, because a
    register opens each file many times. `rules` are the lines that it adds to the sample account.
    """

    rules: Sequence[str] = ()

    def __init__(self, source: Source, schema: Schema) -> None:
        """Start a source that is the same as `source`, whose columns `schema` describes."""
        self.source = source
        self.schema = schema
        self.roles = schema.roles
        self.names = source.names
        self.label = source.label
        self.layout_hint = source.layout_hint
        self.computed = source.computed

    @cached_property
    def rows(self) -> Ints | None:
        """The row of `source` from which each row comes, or None if the rows are the same."""
        return None

    def taken(self, column: pd.Series) -> pd.Series:
        """Return a column of `source` at this source's rows."""
        return column if self.rows is None else column.take(self.rows).reset_index(drop=True)

    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        return [self.taken(column) for column in self.source.columns(wanted)]

    def place(self, row: int) -> str:
        return self.source.place(row if self.rows is None else int(self.rows[row]))

    def has(self, name: str) -> bool:
        return self.source.has(name)

    def value_labels(self, name: str) -> Mapping[Any, str]:
        return self.source.value_labels(name)

    def column_warnings(self, name: str) -> list[DataMessage]:
        return self.source.column_warnings(name)

    def may_hold_text(self, name: str) -> bool:
        return self.source.may_hold_text(name)

    def is_from_names(self, name: str) -> bool:
        return self.source.is_from_names(name)

    @property
    def warnings(self) -> tuple[DataMessage, ...]:  # type: ignore[override]
        return self.source.warnings

    def own_checks(self, used: Ints | slice) -> list[DataCheck]:
        """Return the data checks on this step alone. Later steps keep only the `used` rows."""
        return []

    def behind(self, used: Ints | slice) -> Ints | slice:
        """Return the rows of `source` on which the `used` rows rest."""
        return used if self.rows is None else np.unique(self.rows[used])

    def checks(self, used: Ints | slice) -> list[DataCheck]:
        """Return the data checks on all the steps up to this one, as they bear on the rows used."""
        earlier = self.source.checks(self.behind(used)) if isinstance(self.source, Derived) else []
        return earlier + self.own_checks(used)

    def stage(self) -> Stage:
        """Return the sample account and the data checks of all the steps up to this one."""
        steps: list[Derived] = [self]
        while isinstance(steps[0].source, Derived):
            steps.insert(0, steps[0].source)
        entries = []
        if any(step.rules for step in steps):
            person = self._people_as_read()
            entries.append(_counted(ROWS_READ, person))
            for step in steps:
                person = person if step.rows is None else person[step.rows]
                entries += [_counted(rule, person) for rule in step.rules]
        return Stage(tuple(entries), merged((), self.checks(slice(None))))

    def _people_as_read(self) -> Ints:
        """Return the person of each row that the files have, or -1 if its id is missing."""
        whole = as_read(self)
        parts = whole.columns([self.schema.label_request(name) for name in self.roles.ids])
        person = self.schema.people(parts, np.zeros(len(parts[0]), dtype=np.int8))[0]
        if (person < 0).any():
            first: Source = self  # The last source that has the files' own rows.
            step: Source = self
            while isinstance(step, Derived):
                first = first if step.rows is None else step.source
                step = step.source
            person[(person < 0) & first.column(self.roles.outcome).isna().to_numpy()] = _EMPTY
        return person


def _counted(rule: str, person: Ints) -> Entry:
    """Return a line of the sample account, given the person of each row that is left."""
    people = np.count_nonzero(np.bincount(person[person >= 0]))
    return Entry(rule, int(np.count_nonzero(person != _EMPTY)), int(people))


def numbers_of(
    source: Source, schema: Schema, name: str, stored: pd.Series | None = None
) -> Floats:
    """Return a source's column as floats, with NaN for declared codes. It may be read already."""
    column = source.column(name) if stored is None else stored
    return as_numbers(schema.codes.sparing(source.computed).blank(column, name), name, source)


def as_column(values: Array | pd.Series, name: str, column_type: ColumnType) -> pd.Series:
    """Return computed values as a column of the requested type."""
    return typed_column(pd.Series(values), name, NumberStyle("."), column_type)


def as_read(source: Source) -> Source:
    """Return the long table that the files give, from which a source is derived."""
    return as_read(source.source) if isinstance(source, Derived) else source


def rows_as_read(source: Source, rows: Ints | slice = slice(None)) -> Ints | slice:
    """Return the rows of `as_read(source)` from which these rows of the source come."""
    if not isinstance(source, Derived):
        return rows
    return rows_as_read(source.source, rows if source.rows is None else source.rows[rows])
