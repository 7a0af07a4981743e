"""Keeping the rows of a file that meet a condition, before duplicates are looked for."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from earndyn.data.expressions.condition import Condition
from earndyn.data.expressions.evaluation import calendar_key
from earndyn.data.intake.account import lost_waves
from earndyn.data.intake.derived import Derived
from earndyn.data.intake.schema import Schema
from earndyn.data.intake.suspect_codes import MissingCodeDetector
from earndyn.data.readers.cells import ColumnType, is_text
from earndyn.data.readers.source import Source, plain_name
from earndyn.data.shaping.arithmetic import (
    operands,
    require_one_row,
    survey_years,
    unsorted_rows,
    with_backticks,
)
from earndyn.support.arrays import Flags, Ints
from earndyn.support.data_checks import DataCheck, stated
from earndyn.support.errors import EarndynError, require_type

_IF_MEANT = "If that is intended, leave such years out with a condition on the year."


def condition_on(text: str, source: Source, schema: Schema) -> Condition:
    """Parse the condition `where=`, and refuse one that needs more than a row of the source."""
    require_type("where=", text, str, 'Write a condition such as "job == 1".')
    private = [*schema.roles.ids, *schema.roles.clusters]
    condition = Condition(with_backticks(text, source.has), source.has, private)
    require_one_row(condition, "where")
    for name in condition.column_types:
        if name in ("year", "age", "birth_year") and not source.has(name):
            raise EarndynError(
                f"There is no column {name!r} in {source.label}, and where= sees only the file's "
                f"columns. Call select(where={text!r}) on the panel, which knows each row's {name}."
            )
        source.require(name)
    return condition


def text_columns(condition: Condition, source: Source) -> set[str]:
    """Return the columns that a condition compares with text, and that do hold text here."""
    wanted = [
        (name, column_type)
        for name, column_type in condition.column_types.items()
        if column_type is not ColumnType.VALUES and source.may_hold_text(name)
    ]
    columns = zip(wanted, source.columns(wanted))
    return {name for (name, _), column in columns if is_text(column) and column.count()}


class Chosen(Derived):
    """The rows of a source in which a condition is true."""

    def __init__(self, source: Source, schema: Schema, text: str, as_text: Collection[str]) -> None:
        """Keep the rows where `text` holds. The columns `as_text` hold text in some other file."""
        super().__init__(source, schema)
        self.condition = condition_on(text, source, schema)
        self.as_text = as_text
        self.rules = [f"rows where {self.condition.shown}"]

    def _operands(self) -> dict[str, pd.Series]:
        """Read the columns that the condition names."""
        wanted = [
            (
                name,
                ColumnType.TEXT if name in self.as_text and how is not ColumnType.ORDERED else how,
            )
            for name, how in self.condition.column_types.items()
        ]
        return operands(self.source, self.schema, dict(zip(wanted, self.source.columns(wanted))))

    def _has_outcome(self) -> Flags:
        """Flag the rows that have an outcome. The loss of any other row is not worth a warning."""
        codes, name = self.schema.codes.sparing(self.computed), self.roles.outcome
        return codes.blank(self.source.column(name), name).notna().to_numpy()

    @cached_property
    def rows(self) -> Ints:
        columns = self._operands()
        n_rows = len(next(iter(columns.values()))) if columns else len(self._has_outcome())
        return np.flatnonzero(self.condition.holds(columns, unsorted_rows(np.zeros(n_rows)))[0])

    def own_checks(self, used: Ints | slice) -> list[DataCheck]:
        """Return the data checks that `select` makes of a condition."""
        condition, columns, present = self.condition, self._operands(), self._has_outcome()
        holds, checks = condition.holds(columns, unsorted_rows(np.where(present, 0.0, np.nan)))
        checks += stated(w for name in condition.column_types for w in self.column_warnings(name))
        reviewed = map(plain_name, (*self.roles.ids, self.roles.year, self.roles.outcome))
        unchecked = {*reviewed, *map(plain_name, condition.screened)}
        consequence = f"They pass '{condition.shown}', so their rows were kept."
        for name in condition.column_types:
            if plain_name(name) not in unchecked and columns[name].dtype != object:
                values = columns[name].to_numpy(dtype=float)
                passing = values[holds & present & ~np.isin(values, condition.numbers)]
                detector = MissingCodeDetector(name, self.value_labels(name), consequence)
                checks.append(replace(detector.check(values, passing), key=f"where codes {name}"))
        return checks + self._lost_wave_checks(columns, holds & present, present)

    def _lost_wave_checks(
        self, columns: Mapping[str, pd.Series], kept: Flags, present: Flags
    ) -> list[DataCheck]:
        """Return the data check for waves that the condition drops with no test of year or age."""
        if (years := survey_years(self.source, self.schema)) is None:
            return []
        clocks = [plain_name(name) for name in (self.roles.year, self.roles.age) if name]
        names = [name for name in columns if plain_name(name) in clocks]
        times = {n: c for n, c in columns.items() if n in (*names, *map(calendar_key, names))}
        asked = present & self.condition.holds_in_part(times, unsorted_rows(years))
        years = years + self.schema.timing.lag
        before, after = (np.unique(years[rows & ~np.isnan(years)]) for rows in (asked, kept))
        return [lost_waves(self.rules[0], before, after, _IF_MEANT)]
