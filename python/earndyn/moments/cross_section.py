"""Each cohort's size and moments in each wave: what a decomposition averages over."""

from dataclasses import dataclass, replace

import numpy as np

from earndyn.data.intake.grid import Grid
from earndyn.data.rules.statements import AgeGroups, age_group_of
from earndyn.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class CrossSection:
    """Each cohort's number of people, weight, and sums of squares and cubes in each wave.

    The tables are cohorts by waves. `square` and `cube` are weighted sums of the residuals' powers.
    """

    births: Ints
    waves: Ints
    has_ages: bool
    count: Floats
    weight: Floats
    square: Floats
    cube: Floats  # NaN unless third moments were taken.
    outcomes: tuple[str, ...] = ()  # The outcomes' names, where there are several.
    outcome: int = 0
    others: tuple["CrossSection", ...] = ()  # The later outcomes' sections, held by the first.

    @classmethod
    def of_tables(
        cls, births: Ints, waves: Ints, has_ages: bool, outcomes: tuple[str, ...], tables: Floats
    ) -> "CrossSection":
        """Return the first outcome's cross-section, which holds those of the other outcomes.

        `tables` has the shape (outcomes, 4, cohorts, waves): counts, weights, squares and cubes.
        """
        first, *others = (
            cls(births, waves, has_ages, table[0], table[1], table[2], table[3], outcomes, i)
            for i, table in enumerate(tables)
        )
        return replace(first, others=tuple(others))

    @property
    def each(self) -> tuple["CrossSection", ...]:
        """The cross-section of every outcome, starting with this one."""
        return self, *self.others

    @classmethod
    def from_slots(cls, grid: Grid, sums: Floats) -> "CrossSection":
        """Pick each cohort's yearly size and sums of squares and cubes out of the moment sums.

        `sums` has three rows: the sums of products, the weights and the counts. It has a column for
        each slot (one cohort in two or three waves), and those that repeat one wave are used.
        """
        n_pairs = grid.width * (grid.width + 1) // 2
        n_triples = n_pairs * (grid.width + 2) // 3
        position = np.arange(len(grid.waves)) - grid.first[:, None]
        inside = (position >= 0) & (position < grid.width[:, None])
        pair = (np.cumsum(n_pairs) - n_pairs)[:, None] + (position + 1) * (position + 2) // 2 - 1
        square, weight, count = np.where(inside, sums[:, pair * inside], 0.0)
        cube = np.full(square.shape, np.nan)
        if sums.shape[1] > n_pairs.sum():
            first = n_pairs.sum() + np.cumsum(n_triples) - n_triples
            triple = first[:, None] + (position + 1) * (position + 2) * (position + 3) // 6 - 1
            cube = np.where(inside, sums[0, triple * inside], 0.0)
        if grid.outcome is None:
            return cls(grid.births, grid.waves, grid.has_ages, count, weight, square, cube)
        waves, wave = np.unique(grid.waves, return_inverse=True)
        tables = np.zeros((len(grid.outcomes), 4, len(grid.births), len(waves)))
        tables[grid.outcome, ..., wave] = np.stack([count.T, weight.T, square.T, cube.T], axis=1)
        return cls.of_tables(grid.births, waves, grid.has_ages, grid.outcomes, tables)

    @property
    def ages(self) -> Ints:
        """The age of each cohort (row) in each wave (column)."""
        return self.waves - self.births[:, None]

    @property
    def variance(self) -> float:
        """The weighted mean of the squared residuals, over all cohorts and waves."""
        return float(self.square.sum() / self.weight.sum())

    def within(self, groups: AgeGroups | None) -> Flags:
        """Flag the cohorts and waves that have people, and lie in the age groups if given."""
        return (self.weight > 0) & (
            True if groups is None else age_group_of(self.ages, groups) >= 0
        )
