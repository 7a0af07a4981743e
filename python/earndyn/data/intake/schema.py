"""What the user has said of the columns, and the reading of each row's person and time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.codes import Codes, blanked
from earndyn.data.intake.columns import Roles
from earndyn.data.intake.years import Timing, YearReader, distinct_cells
from earndyn.data.readers.cells import ColumnType, cell_text, is_number
from earndyn.data.readers.source import Request, Source
from earndyn.support.arrays import Array, Floats, Ints, run_starts
from earndyn.support.errors import EarndynError, require_whole
from earndyn.support.limits import MAX_YEAR_SPAN


@dataclass(frozen=True, eq=False)
class Schema:
    """All that the user has said of the columns: their roles, missing-value codes and timing."""

    roles: Roles
    codes: Codes
    timing: Timing
    min_count: int | None = None
    text_labels: frozenset[str] = frozenset()  # Ids and clusters that some file holds as text.
    has_other_outcomes: bool = False
    # Unless it is zero, the outcome's column holds changes over so many years.
    differences: int = 0
    # By column, the values that a register's files together show to be no real ones. It is None
    # until they have been judged, and for a sample in memory, which judges its own.
    false_values: Mapping[str, tuple[float, ...]] | None = None
    keeps_zeros: bool = False  # Whether years of no earnings stay, with a very low log.

    def __post_init__(self) -> None:
        """Check the minimum count, and that `differences` suits the columns' roles."""
        if self.min_count is not None:
            require_whole("min_count", self.min_count, 1)
        require_whole("differences", self.differences, 0, MAX_YEAR_SPAN)
        if self.differences and (self.roles.earnings or self.roles.weeks or self.roles.hours):
            raise EarndynError(
                "differences= is for a column of changes in log earnings, or in their residuals. "
                "Name it as log_earnings= or residual=, with no weeks= or hours=. To take changes "
                "of a column of levels, leave out differences= and call changes()."
            )

    def label_request(self, name: str) -> Request:
        """Return the name of an id or cluster column, and the type in which to read it.

        The type is text if any file holds the column as text, so that labels match across files.
        """
        return name, ColumnType.TEXT if name in self.text_labels else ColumnType.LABELS

    @property
    def year_request(self) -> Request:
        """Return the name of the time column, and the type in which to read it.

        It is read as years, or as raw values if the user's `waves=` maps those to years.
        """
        return self.roles.year, ColumnType.YEARS if self.timing.waves is None else ColumnType.VALUES

    def time_cells(self, column: pd.Series) -> tuple[Ints, list[Any]]:
        """Return each row's position among the time column's distinct cells, and those cells.

        Missing cells and declared codes get position -1. A code declared for all columns may be a
        real year, such as 99, so it counts as missing only where it cannot be one.
        """
        codes, cells = distinct_cells(column)
        figures = [cell for cell in cells if is_number(cell)]
        ordinary = [cell for cell in figures if cell not in self.codes.everywhere]
        unreal = [
            code
            for code in self.codes.everywhere
            if isinstance(code, str)
            or code < 0
            or self.timing.is_age
            or (ordinary and abs(code - np.median(ordinary)) > MAX_YEAR_SPAN)
        ]
        declared = [*unreal, *self.codes.named_for(self.roles.year)]
        kept = blanked(pd.Series(cells, dtype=object), declared).notna().to_numpy()
        if kept.all():
            return codes, cells
        renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return renumbered[codes], [cell for cell, keep in zip(cells, kept) if keep]

    def year_reader(self, source: Source, codes: Ints, cells: list[Any]) -> YearReader:
        """Return a reader of the years of `time_cells`, and then of the cells of other files."""
        cells = list(dict.fromkeys([*cells, *self.timing.seen]))
        return YearReader(self.roles.year, source, codes, cells)

    def calendar(self, source: Source) -> tuple[YearReader, Floats]:
        """Read a source's time column, and return its reader and the survey year of each cell."""
        reader = self.year_reader(source, *self.time_cells(source.column(*self.year_request)))
        years = reader.calendar(self.timing) if reader.cells else np.zeros(0)
        return reader, years + self.timing.shift - self.timing.lag

    def people(self, columns: list[pd.Series], time_codes: Ints) -> tuple[Ints, Array]:
        """Return each row's person index, or -1 if its id is missing, and the people's ids.

        A code declared for all columns may be a real id. It counts as missing if it is a word or
        negative, or if it has twice as many rows in some year as any other id has. `time_codes`
        comes from `time_cells`.
        """
        unreal = self.codes.unreal
        parts = [
            blanked(column, [*unreal, *self.codes.named_for(name)])
            for name, column in zip(self.roles.ids, columns)
        ]
        person, ids = joint_labels(parts)
        for code in (code for code in self.codes.everywhere if code not in unreal):
            for part in parts:
                is_coded = blanked(part, [code]).isna().to_numpy() & (person >= 0)
                most = _most_rows(person[is_coded], time_codes[is_coded])
                if (most > 1).any():
                    others = ~is_coded & (person >= 0)
                    usual = _most_rows(person[others], time_codes[others]).to_numpy().max(initial=1)
                    person[np.isin(person, most.index[most >= 2 * usual])] = -1
        return person, ids

    def read_people(self, source: Source) -> tuple[Array, list[Any]]:
        """Read a source's distinct ids, and the distinct cells of its time column."""
        *parts, time = source.columns([*map(self.label_request, self.roles.ids), self.year_request])
        time_codes, cells = self.time_cells(time)
        person, ids = self.people(parts, time_codes)
        return ids[np.bincount(person + 1, minlength=len(ids) + 1)[1:] > 0], cells


def _most_rows(person: Ints, time_codes: Ints) -> pd.Series:
    """Return, by person, the greatest number of rows that they have at one time."""
    counts = pd.DataFrame({"person": person, "at": time_codes}).value_counts(sort=False)
    return counts.groupby(level="person").max()


def _sorted_labels(labels: pd.Series) -> tuple[Ints, Array]:
    """Return each row's position among the sorted distinct labels, or -1, and those labels.

    The labels are sorted so that nothing depends on the order of the rows.
    """
    if (
        isinstance(labels.dtype, np.dtype)
        and labels.dtype.kind in "iu"
        and len(labels)
        and labels.is_monotonic_increasing
    ):
        values = labels.to_numpy()
        starts = run_starts(values)
        codes = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
        return codes, values[starts[:-1]].astype(np.int64)
    codes, distinct = pd.factorize(labels, sort=True)
    kind = np.int64 if pd.api.types.is_integer_dtype(distinct.dtype) else None
    return codes.astype(np.int32), np.asarray(distinct, dtype=kind)


def joint_labels(columns: list[pd.Series]) -> tuple[Ints, Array]:
    """Combine columns into labels such as "12/3", and return each row's position and the labels.

    The position is -1 where any of the columns is missing.
    """
    codes, labels = _sorted_labels(columns[0])
    if len(columns) == 1:
        return codes, labels
    labels = _escaped(labels)
    for column in columns[1:]:
        part_codes, part_labels = _sorted_labels(column)
        known = (codes >= 0) & (part_codes >= 0)
        joint = codes[known] * np.int64(len(part_labels)) + part_codes[known]
        codes = np.full(len(known), -1, dtype=np.int32)
        codes[known], pairs = pd.factorize(joint, sort=True)
        first, second = np.divmod(pairs, max(len(part_labels), 1))
        labels = labels[first] + "/" + _escaped(part_labels)[second]
    return codes, labels


def _escaped(labels: Array) -> Array:
    """Return labels as text with "%" and "/" escaped, so that joining with "/" is unambiguous."""
    words = (cell_text(label).replace("%", "%25").replace("/", "%2F") for label in labels.tolist())
    return np.array(list(words), dtype=object)
