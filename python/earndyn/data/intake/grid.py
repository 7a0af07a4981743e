"""The grid of a panel: its waves, its cohorts, and the waves in which each cohort is seen."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from earndyn import _core
from earndyn.support.arrays import Flags, Ints
from earndyn.support.blocks import by_block, each_block
from earndyn.support.limits import MAX_SLOTS, MAX_WAVES, require_at_most
from earndyn.support.runtime import DropsCaches


@dataclass(frozen=True, eq=False)
class Grid(DropsCaches):
    """The waves, the cohorts, and the range of waves in which each cohort is seen.

    `waves` holds each wave's year and `births` each cohort's birth year. By cohort, `first` is the
    index of its first wave and `width` is the number of waves that it spans.

    Without ages there is one cohort, "born" in the first wave. With several outcomes, each of them
    in each year counts as a wave, so the core sums their cross products unaware.
    """

    waves: Ints
    births: Ints
    first: Ints
    width: Ints
    has_ages: bool
    outcomes: tuple[str, ...] = ()
    outcome: Ints | None = None  # Each wave's outcome, where there are several.

    @classmethod
    def covering(
        cls,
        waves: Ints,
        births: Ints,
        earliest: Ints,
        latest: Ints,
        has_ages: bool,
        outcomes: tuple[str, ...] = (),
    ) -> "Grid":
        """Return the smallest grid that covers the given people, or whole cohorts.

        Each was born in `births` and is seen from the year `earliest` to the year `latest`. With
        several outcomes, those two and `waves` are times on the `clock`.
        """
        require_at_most(
            len(waves), MAX_WAVES, "waves", "Check the year column, or select fewer years."
        )
        years, outcome = np.divmod(waves, len(outcomes)) if outcomes else (waves, None)
        if not has_ages:
            births = np.full(len(births), years[0])
        cohorts = distinct(births)
        cohort = positions_in(cohorts, births)
        first, last = np.full(len(cohorts), len(waves)), np.zeros(len(cohorts), dtype=np.int64)
        np.minimum.at(first, cohort, positions_in(waves, earliest))
        np.maximum.at(last, cohort, positions_in(waves, latest))
        return cls(years, cohorts, first, last - first + 1, has_ages, outcomes, outcome)

    @property
    def clock(self) -> Ints:
        """Each wave's time: its year, or with several outcomes, year * n_outcomes + outcome."""
        return outcome_clock(self.waves, self.outcome, self.outcomes)

    def outcomes_at(self, waves: Ints) -> Ints | None:
        """Return the outcome index of each given wave index, or None if there is one outcome."""
        return None if self.outcome is None else self.outcome[waves]

    def within(self, waves: Ints, births: Ints) -> "Grid":
        """Return a grid of just these survey years and birth cohorts, for a narrowed sample.

        A grid records the range of waves in which each cohort is seen. Here each spans every wave.
        """
        outcome = self.outcome
        if outcome is not None:
            kept = np.isin(self.waves, waves)
            waves, outcome = self.waves[kept], outcome[kept]
        first = np.zeros(len(births), dtype=np.int64)
        return Grid(waves, births, first, first + len(waves), self.has_ages, self.outcomes, outcome)

    @classmethod
    def union(cls, a: "Grid", b: "Grid") -> "Grid":
        """Return the smallest grid of survey waves and birth cohorts that covers both grids.

        This gives separately read data, such as a panel's files, one numbering of waves and
        cohorts.
        """
        return cls.covering(
            np.union1d(a.clock, b.clock),
            np.concatenate([a.births, b.births]),
            np.concatenate([g.clock[g.first] for g in (a, b)]),
            np.concatenate([g.clock[g.first + g.width - 1] for g in (a, b)]),
            a.has_ages,
            a.outcomes,
        )

    def starting_with(self, seen: Flags, differences: int = 0) -> "Grid":
        """Return the grid of waves and cohorts with the entry year set, for a panel without ages.

        Such a panel is one cohort, whose age is counted from entry. Entry is the first wave that
        `seen` flags as still having anyone in it. Where the values are changes over `differences`
        years, it is the year in which the first change starts. A grid with ages is returned
        unchanged.
        """
        if self.has_ages or (seen[0] and not differences):
            return self
        return replace(self, births=self.waves[seen][:1] - differences)

    def require_room(self, order: int) -> None:
        """Raise an error if moments up to this order (2 or 3) would need too many slots.

        A slot holds the sums for one cohort and one pair or triple of waves.
        """
        width = self.width.astype(float)
        slots = width * (width + 1) / 2 * (1 + (order == 3) * (width + 2) / 3)
        require_at_most(
            int(slots.sum()),
            MAX_SLOTS,
            "combinations of cohort and years",
            "Select fewer years or ages.",
        )

    @cached_property
    def core(self) -> _core.SlotGrid:
        """Return the waves that each birth cohort spans, in the form that the C++ code takes.

        That object numbers the slots. A slot holds the sums behind the moments of one cohort and
        one pair or triple of waves.
        """
        return _core.SlotGrid(self.first, self.width)


def outcome_clock(years: Ints, outcome: Ints | None, outcomes: tuple[str, ...]) -> Ints:
    """Return year * n_outcomes + outcome, a time that ticks once for each outcome in each year.

    With one outcome, the years are returned as they are.
    """
    return years if outcome is None else years.astype(np.int32) * len(outcomes) + outcome


def distinct(values: Ints) -> Ints:
    """Return the distinct values in order, by counting: fast for integers such as years."""
    lowest = int(values.min())
    size = int(values.max()) - lowest + 1
    counts = each_block(lambda block: np.bincount(block - lowest, minlength=size), values)
    return np.flatnonzero(np.any(counts, axis=0)) + lowest


def positions_in(known: Ints, values: Ints, dtype: type = np.int64) -> Ints:
    """Return the index of each value in `known`, a sorted array that must hold every value."""
    table: Ints = np.zeros(known[-1] - known[0] + 1, dtype=dtype)
    table[known - known[0]] = np.arange(len(known))
    return by_block(lambda block: table.take(block - int(known[0])), values)
