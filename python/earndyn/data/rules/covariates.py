"""The file's other columns, as conditions and formulas see them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.expressions.operands import Census, census_of, operand, time_operands
from earndyn.data.intake.columns import Roles
from earndyn.data.intake.rows import Rows
from earndyn.data.intake.schema import Schema
from earndyn.data.intake.suspect_codes import MissingCodeDetector
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import Source, plain_name
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blocks import taken
from earndyn.support.messages import DataMessage

ColumnTypes = Mapping[str, ColumnType]


def _at_rows(column: pd.Series, rows: Ints) -> pd.Series:
    """Return the column's values at these positions, indexed from zero."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pd.Series(taken(column.to_numpy(), rows), name=column.name, copy=False)
    return column.take(rows).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns that conditions and formulas can read: the source's, and the assigned ones."""

    source: Source
    schema: Schema
    # The columns of Panel.assign, by plain name. Their rows are numbered as the source's are.
    assigned: Mapping[str, pd.Series] = field(default_factory=dict)
    assigned_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source, schema: Schema) -> "Covariates":
        """Return a source's columns, of which those that were computed hold no declared codes."""
        return cls(source, replace(schema, codes=schema.codes.sparing(source.computed)))

    def value_labels(self, name: str) -> Mapping[Any, str]:
        """Return a column's labels by value. An assigned column may have inherited some."""
        if self.is_from_file(name):
            return self.source.value_labels(name)
        return self.assigned_labels.get(plain_name(name), {})

    def with_column(
        self, name: str, values: pd.Series, rows: Rows, picked: str | None = None
    ) -> "Covariates":
        """Return the covariates with one more assigned column, whose `values` follow `rows`.

        If the values are `picked` unchanged from another column, they keep that column's labels.
        """
        labels = {plain_name(name): self.value_labels(picked) if picked else {}}
        origin = rows.records.origin
        column = np.full(int(origin.max()) + 1, np.nan, dtype=values.to_numpy().dtype)
        column[origin] = values.to_numpy()
        added = {plain_name(name): pd.Series(column, dtype=column.dtype, copy=False)}
        return replace(
            self,
            assigned={**self.assigned, **added},
            assigned_labels={**self.assigned_labels, **labels},
        )

    def is_from_file(self, name: str) -> bool:
        """Return whether the source has this column, and no assignment has replaced it."""
        return plain_name(name) not in self.assigned and self.source.has(name)

    @property
    def roles(self) -> Roles:
        """Which columns hold the id, the year, earnings and so on."""
        return self.schema.roles

    def _is_year(self, name: str) -> bool:
        """Return whether this is the name of the panel's time column."""
        return plain_name(name) == plain_name(self.roles.year)

    def is_stored(self, name: str) -> bool:
        """Return whether a column is read from the source, not derived from years and ages."""
        if self._is_year(name) and self.source.is_from_names(name):
            return self.schema.timing.waves is None
        has_ages = bool(self.roles.age or self.roles.birth_year)
        derivable = ("year", "age", "birth_year") if has_ages else ("year",)
        return self.source.has(name) or name not in derivable

    def read(
        self, column_types: ColumnTypes, rows: Rows, narrow: bool = False
    ) -> dict[str, pd.Series]:
        """Return the named columns as floats or text, in the order of `rows`.

        With `narrow`, small whole numbers may be returned as 16-bit integers.
        """
        stored = self._stored(column_types, rows)
        columns = {}
        for name, column_type in column_types.items():
            if plain_name(name) in self.assigned:
                columns[name] = _at_rows(self.assigned[plain_name(name)], rows.records.origin)
            elif name not in stored:
                columns[name] = self._derived(name, rows)
            elif self._is_year(name):
                columns |= time_operands(stored.pop(name), name, self._survey_years(rows))
            else:
                columns[name] = self._prepared(stored.pop(name), name, column_type, rows, narrow)
        return columns

    def _stored(self, column_types: ColumnTypes, rows: Rows) -> dict[str, pd.Series]:
        """Read the source's columns at the panel's rows, with declared missing codes blanked.

        Assigned and derived columns are skipped. Codes are not blanked in ids and years.
        """
        wanted = {
            name: ColumnType.VALUES if self._is_year(name) else column_type
            for name, column_type in column_types.items()
            if plain_name(name) not in self.assigned and self.is_stored(name)
        }
        placing = {plain_name(name) for name in (*self.roles.ids, self.roles.year)}
        columns = self.source.columns(list(wanted.items()))
        stored = {}
        for name in wanted:
            column = _at_rows(columns.pop(0), rows.records.origin)
            is_placing = plain_name(name) in placing
            stored[name] = column if is_placing else self.schema.codes.blank(column, name)
        return stored

    def _survey_years(self, rows: Rows) -> pd.Series:
        """Return each row's calendar year of the survey, before any shift to income years."""
        return pd.Series(rows.records.year - self.schema.timing.lag, dtype=float)

    def _derived(self, name: str, rows: Rows) -> pd.Series:
        """Compute the year, the age or the birth year of each row, where the source lacks it."""
        if name == "year" or self._is_year(name):
            return self._survey_years(rows)
        return pd.Series(rows.age if name == "age" else rows.records.year - rows.age, dtype=float)

    def _place(self, rows: Rows, row: int) -> str:
        """Describe where one of the panel's rows is in the user's file."""
        return self.source.place(rows.records.origin[row])

    def censuses(self, column_types: ColumnTypes, rows: Rows) -> dict[str, Census]:
        """Count the numbers and words in each stored column, other than the time column.

        The counts decide whether a column is read as numbers or as text in all files.
        """
        stored = self._stored({n: r for n, r in column_types.items() if not self._is_year(n)}, rows)
        place = partial(self._place, rows)
        return {name: census_of(cells, column_types[name], place) for name, cells in stored.items()}

    def _prepared(
        self, column: pd.Series, name: str, column_type: ColumnType, rows: Rows, narrow: bool
    ) -> pd.Series:
        """Convert a stored column to the numbers or text that expressions work with.

        Missing ages are filled in from the panel's own.
        """
        values = operand(column, name, column_type, partial(self._place, rows), narrow)
        if values is None:
            return self._stored({name: ColumnType.TEXT}, rows)[name]
        is_age = plain_name(name) == plain_name(self.roles.age)
        if is_age and values.dtype.kind == "f" and values.hasnans:
            return pd.Series(np.where(values.isna(), rows.age - self.schema.timing.lag, values))
        return values

    def earnings(self, rows: Rows) -> Floats:
        """Return each row's earnings as the file has them: not logged, deflated or divided."""
        name = self.roles.outcome
        return self.read({name: ColumnType.VALUES}, rows)[name].to_numpy(dtype=float)

    def code_detector(
        self, name: str, column: pd.Series, consequence: str
    ) -> MissingCodeDetector | None:
        """Return a detector of undeclared codes for missing values, such as -9, in a column.

        `consequence` tells the user what became of such codes. The result is None for text, for
        columns that are not from the file, and for those that were checked on reading.
        """
        roles = self.roles
        reviewed = {plain_name(other) for other in (*roles.ids, roles.year, roles.outcome)}
        if column.dtype == object or not self.is_from_file(name) or plain_name(name) in reviewed:
            return None
        is_age = plain_name(name) == plain_name(roles.age)
        return MissingCodeDetector(name, self.source.value_labels(name), consequence, is_age)

    def warnings(self, column_types: ColumnTypes) -> list[DataMessage]:
        """Return the source's data warnings on those of these columns that come from the file."""
        stored = filter(self.is_from_file, column_types)
        return [warning for name in stored for warning in self.source.column_warnings(name)]
