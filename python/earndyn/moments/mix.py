"""The age mix: what a model must average over to give the moment of a cell."""

from dataclasses import dataclass

import numpy as np

from earndyn.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class AgeMix:
    """Each cell is a range of entries: one cohort in two or three years, with its share.

    Within a cell, entries are sorted by their years and then by birth.
    """

    order: Ints  # By cell.
    start: Ints  # Cuts the entries into cells.
    birth: Ints
    years: Ints  # Three rows, latest first; a second moment repeats its second year.
    share: Floats
    differences: int = 0
    outcomes: Ints | None = None  # Where there are several: those of the first two rows of years.

    @property
    def n_cells(self) -> int:
        return len(self.order)

    @property
    def structure(self) -> tuple[object, ...]:
        """All of the mix that a model's tape depends on, which is all but the shares."""
        return self.order, self.start, self.birth, self.years, self.differences, self.outcomes

    @property
    def cell(self) -> Ints:
        return np.repeat(np.arange(self.n_cells), np.diff(self.start))

    @property
    def variance_cells(self) -> Ints:
        years = self.years[:, self.start[:-1]]
        first, second = self.cell_outcomes
        return np.flatnonzero((self.order == 2) & (years[0] == years[1]) & (first == second))

    @property
    def cell_outcomes(self) -> Ints:
        if self.outcomes is None:
            return np.zeros((2, self.n_cells), dtype=int)
        return self.outcomes[:, self.start[:-1]]

    def is_of(self, outcome: int) -> Flags:
        """The cells with no other outcome."""
        return (self.cell_outcomes == outcome).all(axis=0)

    @classmethod
    def one_each(
        cls,
        birth: Ints,
        years: Ints,
        order: int = 2,
        differences: int = 0,
        outcomes: Ints | None = None,
    ) -> "AgeMix":
        """A cell for each entry."""
        size = len(birth)
        return cls(
            np.full(size, order),
            np.arange(size + 1),
            birth,
            years,
            np.ones(size),
            differences,
            outcomes,
        )

    @property
    def waves(self) -> Ints:
        seen = np.flatnonzero(np.bincount(self.years.ravel()))
        return np.union1d(seen, seen - self.differences)

    @classmethod
    def by_year(
        cls,
        births: Ints,
        years: Ints,
        weight: Floats,
        order: int,
        differences: int = 0,
        outcome: int = 0,
    ) -> "AgeMix":
        """One cell a year, for E[y^order] among the cohorts in `weight` (cohorts by years)."""
        year, cohort = np.nonzero(weight.T)
        share = weight[cohort, year] / weight.sum(axis=0)[year]
        start = np.searchsorted(year, np.arange(len(years) + 1))
        return cls(
            np.full(len(years), order),
            start,
            births[cohort],
            np.tile(years[year], (3, 1)),
            share,
            differences,
            np.full((2, len(year)), outcome) if outcome else None,
        )
