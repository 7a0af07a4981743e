"""Each cohort's size and moments in each wave: what a decomposition averages over."""

from dataclasses import dataclass, replace

import numpy as np

from earndyn.data.intake.rows import Grid
from earndyn.data.rules.statements import AgeGroups, age_group_of
from earndyn.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class CrossSection:
    """The tables are cohorts by waves. `square` and `cube` are weighted sums."""

    births: Ints
    waves: Ints
    has_ages: bool
    count: Floats
    weight: Floats
    square: Floats
    cube: Floats  # NaN unless third moments were taken.
    outcomes: tuple[str, ...] = ()  # Where there are several.
    outcome: int = 0
    others: tuple["CrossSection", ...] = ()  # The first outcome's holds the later ones'.

    @classmethod
    def of_tables(
        cls, births: Ints, waves: Ints, has_ages: bool, outcomes: tuple[str, ...], tables: Floats
    ) -> "CrossSection":
        """`tables` is by outcome, with counts, weights, squares and cubes."""
        first, *others = (
            cls(births, waves, has_ages, own[0], own[1], own[2], own[3], outcomes, number)
            for number, own in enumerate(tables)
        )
        return replace(first, others=tuple(others))

    @property
    def each(self) -> tuple["CrossSection", ...]:
        return self, *self.others

    @classmethod
    def from_slots(cls, grid: Grid, sums: Floats) -> "CrossSection":
        """`sums` holds products, weights and counts by slot."""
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
        return self.waves - self.births[:, None]

    @property
    def variance(self) -> float:
        return float(self.square.sum() / self.weight.sum())

    def within(self, groups: AgeGroups | None) -> Flags:
        return (self.weight > 0) & (
            True if groups is None else age_group_of(self.ages, groups) >= 0
        )
