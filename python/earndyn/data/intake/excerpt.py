"""The earnings of a bounded number of people, who are the same however the sample is cut up."""

from dataclasses import dataclass

import numpy as np

from earndyn.data.intake.rows import Rows, label_keys
from earndyn.support.arrays import Array, Floats, Ints, joined_ranges

_MOST_PEOPLE = 10_000


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The log earnings of the 10,000 people whose ids have the lowest hashes, or of all if fewer.

    The excerpts of several files add up to the excerpt of all their rows. So a check that must
    follow people over time judges a register as it judges the same rows in memory. `keys` (the
    hashes) and `sizes` (the numbers of rows) are by person, and `years` and `logs` are by row.
    """

    keys: Array
    sizes: Ints
    years: Ints
    logs: Floats

    @classmethod
    def of(cls, rows: Rows, logs: Floats) -> "Excerpt":
        """Take the excerpt of these rows, whose log earnings are `logs`."""
        records = rows.records
        whole = cls(label_keys(records.ids), np.diff(records.starts), records.year, logs)
        people = whole._chosen()
        # A bootstrap resample holds copies of people, which must not pass for ties.
        _, first = np.unique(records.origin[records.starts[people]], return_index=True)
        return whole._of_people(people[first])

    def __add__(self, other: "Excerpt") -> "Excerpt":
        """Return the excerpt of two files' people together."""
        both = Excerpt(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))
        return both._of_people(both._chosen())

    def _chosen(self) -> Ints:
        """Return the positions of the people with the lowest hashes."""
        if len(self.keys) <= _MOST_PEOPLE:
            return np.arange(len(self.keys))
        return np.argpartition(self.keys, _MOST_PEOPLE)[:_MOST_PEOPLE]

    def _of_people(self, people: Ints) -> "Excerpt":
        """Return the excerpt with only the people at these positions."""
        if len(people) == len(self.keys):
            return self
        sizes = self.sizes[people]
        rows = joined_ranges(np.cumsum(self.sizes)[people] - sizes, sizes)
        return Excerpt(self.keys[people], sizes, self.years[rows], self.logs[rows])

    def table(self) -> tuple[list[int], Floats]:
        """Return the years, and log earnings as a table of years by people with NaN in the gaps."""
        first = self.years.min()
        is_seen = np.bincount(self.years - first) > 0
        table = np.full((np.count_nonzero(is_seen), len(self.keys)), np.nan)
        wave = (np.cumsum(is_seen) - 1)[self.years - first]
        table[wave, np.repeat(np.arange(len(self.keys)), self.sizes)] = self.logs
        return (np.flatnonzero(is_seen) + first).tolist(), table
