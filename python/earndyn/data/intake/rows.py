"""A panel's rows in the order that the core wants: by cohort, span of waves, person and year."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn import _core
from earndyn.data.intake.grid import Grid, distinct, outcome_clock, positions_in
from earndyn.support.arrays import Array, Flags, Floats, Ints, joined_ranges, narrowed
from earndyn.support.blocks import taken
from earndyn.support.runtime import DropsCaches

# What a row adds to the `threshold` and the `start` of its year's Pareto tail, to get its own.
TAIL_OFFSETS = np.dtype([("threshold", float), ("start", float)])


class ParetoTail(NamedTuple):
    """The Pareto tail that is fitted to one year's earnings to impute top codes, in logs."""

    start: float  # The log earnings at which censoring starts.
    excess: float  # The mean excess of log earnings, which is one over Pareto's alpha.
    threshold: float  # The log earnings above which the tail was fitted.
    weight: float  # The total weight of the rows above `threshold` that are not top-coded.
    n_coded: int  # The number of top-coded rows.

    def raised(self, change: float) -> "ParetoTail":
        """Return the tail after `change` is added to all log earnings, as in deflating."""
        return self._replace(start=self.start + change, threshold=self.threshold + change)


@dataclass(frozen=True, eq=False)
class Records:
    """A panel's columns as arrays, with each person's rows together and in order of year.

    `ids`, `births` and `clusters` have an item for each person. Person i has the rows from
    `starts[i]` up to `starts[i + 1]` of the other arrays.
    """

    ids: Array
    births: Ints | None
    clusters: Array | None
    starts: Ints
    year: Ints
    log_earnings: Floats
    weight: Floats | None
    origin: Ints  # Each row's place in its source.
    differences: int = 0  # Unless it is zero, the values are changes over so many years.
    outcomes: tuple[str, ...] = ()
    outcome: Ints | None = None  # Each row's outcome, where there are several.
    # The tails from which top codes were imputed, by outcome and year, deflated as the values are.
    tails: Mapping[tuple[int, int], ParetoTail] = field(default_factory=dict)
    weights_by_year: bool = False  # If not, each row takes the mean of its person's `weight`.
    attrition_weight: Floats | None = None  # By row. Where it is given, it replaces `weight`.
    # By row, as TAIL_OFFSETS. It is None if all of a year's rows have the same top code.
    tail_offsets: Array | None = None

    @property
    def clock(self) -> Ints:
        """Each row's time: its year, or with several outcomes, year * n_outcomes + outcome."""
        return outcome_clock(self.year, self.outcome, self.outcomes)

    def take(self, people: Ints | slice, starts: Ints, rows: Ints | Flags | slice) -> "Records":
        """Return the panel's data for only the chosen people and person-year rows.

        `starts` gives each chosen person's first row in the result, and then the number of rows.
        """

        def part(values: Array | None, index: Array | slice) -> Any:
            """Return the chosen items of an array, or None if there is no array."""
            if values is None:
                return None
            is_listed = isinstance(index, np.ndarray) and index.dtype != bool
            return taken(values, np.asarray(index)) if is_listed else values[index]

        return Records(
            part(self.ids, people), part(self.births, people), part(self.clusters, people), starts,
            part(self.year, rows), part(self.log_earnings, rows), part(self.weight, rows),
            part(self.origin, rows), self.differences, self.outcomes,
            part(self.outcome, rows), self.tails, self.weights_by_year,
            part(self.attrition_weight, rows), part(self.tail_offsets, rows),
        )  # fmt: skip

    def keep(self, kept: Flags) -> "Records":
        """Return the records with only the flagged rows, and without people who have none left."""
        if kept.all():
            return self
        sizes = count_by_person(kept, self.starts)
        people = np.flatnonzero(sizes)
        return self.take(people, np.append(0, np.cumsum(sizes[people])), kept)


def count_by_person(kept: Flags, starts: Ints) -> Ints:
    """Count the flagged rows of each person.

    A byte holds the count, since a panel spans at most 150 years, or has at most 120 waves.
    """
    if kept.all():
        return np.diff(starts)
    return np.add.reduceat(kept.view(np.uint8), starts[:-1], dtype=np.uint8).astype(np.int64)


def label_keys(labels: Array) -> Array:
    """Hash each id or cluster label to a 64-bit key that is the same in every file and process."""
    return pd.util.hash_array(
        labels if labels.dtype.kind == "i" else labels.astype(str).astype(object)
    )


@dataclass(frozen=True, eq=False)
class Rows(DropsCaches):
    """A panel's records in the order that the core needs, with their grid of cohorts and waves."""

    records: Records
    grid: Grid

    @classmethod
    def arranged(cls, records: Records) -> "Rows":
        """Sort the people by cohort, first wave and last wave, and find the grid that covers them.

        People with like spans then sit together, so a block of them wastes little arithmetic.
        """
        starts = records.starts
        clock = records.clock
        first, last = clock[starts[:-1]], clock[starts[1:] - 1]
        births = np.zeros(len(first), dtype=np.int64) if records.births is None else records.births
        grid = Grid.covering(
            distinct(clock), births, first, last, records.births is not None, records.outcomes
        )
        last_key = np.where(first % 2, last - last.min(), last.max() - last)
        keys = (last_key, first - first.min(), births - births.min())
        people = np.lexsort([narrowed(key) for key in keys])
        sizes = np.diff(starts)[people]
        rows = joined_ranges(starts[people], sizes, np.int32)
        return cls(records.take(people, np.append(0, np.cumsum(sizes)), rows), grid)

    def between(self, begin: int, end: int) -> tuple["Rows", slice]:
        """Return the data of people `begin` to `end - 1`, and the slice of rows that they occupy.

        Waves and cohorts keep their numbering, so that a panel can be worked on a block at a time.
        """
        starts = self.records.starts[begin : end + 1]
        rows = slice(starts[0], starts[-1])
        return Rows(self.records.take(slice(begin, end), starts - starts[0], rows), self.grid), rows

    def with_values(self, log_earnings: Floats) -> "Rows":
        """Return the same person-years with their log earnings replaced.

        What has already been computed from the rows is kept, since none of it depends on earnings.
        """
        rows = Rows(replace(self.records, log_earnings=log_earnings), self.grid)
        vars(rows).update({**vars(self), **vars(rows)})
        return rows

    def reweighted(self, attrition_weight: Floats) -> "Rows":
        """Return the same person-years with these weights for attrition, one for each row."""
        rows = Rows(replace(self.records, attrition_weight=attrition_weight), self.grid)
        vars(rows).update(cohort=self.cohort, wave=self.wave, layout=self.layout)
        return rows

    @property
    def n_people(self) -> int:
        return len(self.records.ids)

    def by_row(self, values: Array) -> Array:
        """Repeat each person's value for every one of the person's rows."""
        return np.repeat(values, np.diff(self.records.starts))

    def people_of(self, places: Ints) -> Ints:
        """Return the index of the person to whom each given row index belongs."""
        return np.searchsorted(self.records.starts, places, side="right") - 1

    def by_wave(self, values: Array, missing: float | bool) -> Array:
        """Return the rows' values as a table of people by waves, with `missing` in the gaps."""
        table = np.full((self.n_people, len(self.grid.waves)), missing, dtype=values.dtype)
        table[self.by_row(np.arange(self.n_people)), self.wave] = values
        return table

    @cached_property
    def cohort(self) -> Ints:
        """Each person's cohort, as an index into `grid.births`."""
        if self.records.births is None:
            return np.zeros(self.n_people, dtype=np.int64)
        return positions_in(self.grid.births, self.records.births)

    @cached_property
    def wave(self) -> Ints:
        """Each row's wave, as an index into `grid.waves`."""
        return positions_in(self.grid.clock, self.records.clock, np.uint8)

    @property
    def age(self) -> Ints:
        """Each row's year less its cohort's birth year, which without ages is the year of entry."""
        return self.records.year - self.by_row(self.grid.births[self.cohort].astype(np.int16))

    def _mean_by_person(self, values: Floats) -> Floats:
        """Return the mean of `values` over each person's rows."""
        starts = self.records.starts
        return np.add.reduceat(values, starts[:-1]) / np.diff(starts)

    @property
    def has_yearly_weights(self) -> bool:
        """Whether each row has a weight of its own. A product then takes its latest row's."""
        return self.records.weights_by_year or self.records.attrition_weight is not None

    @cached_property
    def weights(self) -> Floats | None:
        """The weights by row if they are yearly, or else by person, or None without any.

        The core takes either form. `row_weights` and `person_weights` always have one form.
        """
        records = self.records
        if records.attrition_weight is not None:
            return records.attrition_weight
        if records.weight is None or records.weights_by_year:
            return records.weight
        return self._mean_by_person(records.weight)

    @property
    def row_weights(self) -> Floats | None:
        """Each row's weight, or None without weights."""
        weights = self.weights
        return weights if weights is None or self.has_yearly_weights else self.by_row(weights)

    @property
    def person_weights(self) -> Floats | None:
        """Each person's mean weight, or None without weights."""
        weights = self.weights
        return (
            weights
            if weights is None or not self.has_yearly_weights
            else self._mean_by_person(weights)
        )

    @property
    def mean_weight(self) -> float:
        """The mean weight of a person, which is one without weights."""
        return 1.0 if (weights := self.person_weights) is None else float(weights.mean())

    def weights_at(self, places: Ints) -> Floats:
        """Return the weights of the rows at these positions, which are one without weights."""
        if self.weights is None:
            return np.ones(len(places))
        return self.weights[places if self.has_yearly_weights else self.people_of(places)]

    def without_attrition_weights(self) -> "Rows":
        """Return the rows with the weights that they had before any weights for attrition."""
        if self.records.attrition_weight is None:
            return self
        return Rows(replace(self.records, attrition_weight=None), self.grid)

    @cached_property
    def layout(self) -> _core.Layout:
        """Return an index of the rows by cohort, person and wave, for the C++ code.

        It tells the routines that compute moments and likelihoods whose each value is, and when.
        """
        cohort_start = np.searchsorted(self.cohort, np.arange(len(self.grid.births) + 1))
        return _core.Layout(self.grid.core, cohort_start, self.records.starts, self.wave)

    def earlier(self, years: int) -> Ints:
        """Return, for each row, the same person's row exactly `years` years before, or -1."""
        clock = self.by_row(np.arange(self.n_people) * 20_000) + self.records.clock
        then = clock - years * (len(self.records.outcomes) or 1)
        position = np.searchsorted(clock, then)
        return np.where(clock[position] == then, position, -1).astype(np.int32)

    @property
    def unit_labels(self) -> Array:
        """The label of each person's independent sampling unit: their cluster, or else their id."""
        return self.records.ids if self.records.clusters is None else self.records.clusters

    @cached_property
    def unit_keys(self) -> Array:
        """The 64-bit hash of each person's sampling unit, which is the same in every file."""
        return label_keys(self.unit_labels)
