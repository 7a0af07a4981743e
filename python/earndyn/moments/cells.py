"""Sorting the core's slots into the cells of a design.

A slot is one cohort in two or three waves. A cell is one moment that is fitted, and it pools one or
more slots, which are its entries. The core describes slots by an array with four rows: the cohort
and three waves, latest first, of which the third is negative for a second moment.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from earndyn import _core
from earndyn.data.intake.grid import Grid
from earndyn.data.rules.statements import AgeGroups, age_group_of, decades
from earndyn.moments.design import Design
from earndyn.moments.mix import AgeMix
from earndyn.support.arrays import Array, Floats, Ints, joint_key, narrowed, run_starts
from earndyn.support.errors import EarndynError
from earndyn.support.limits import MAX_AGE, MAX_CELLS, require_at_most

_ROOM = 2**14  # The range that a year, a lag or a group takes up within a cell's number.
# Cells are sampled by their number's remainder, and counted exactly only near the limit.
_PRIME = 1_000_003
_ONE_IN = 13
_TOO_CLOSE_TO_CALL = 0.03
_FEWER_CELLS = "Use wider age groups, min_age, max_lag, or order=2."


@dataclass(frozen=True, eq=False)
class Cells:
    """A design's cells in one panel: their age mix, their labels, and the slots that they pool."""

    mix: AgeMix
    group: Array  # Each cell's label.
    slot: Ints  # Each entry's slot.

    def within(self, waves: Ints, births: Ints) -> "Cells":
        """Return the cells with only the entries of these waves and birth years.

        A cell with no entry left is dropped. The shares are not scaled anew.
        """
        mix = self.mix
        kept = np.isin(mix.birth, births) & (
            np.isin(mix.years, waves) & np.isin(mix.years - mix.differences, waves)
        ).all(axis=0)
        cell = mix.cell[kept]
        start = run_starts(cell)
        kept_cells = cell[start[:-1]]
        part = AgeMix(
            mix.order[kept_cells],
            start,
            mix.birth[kept],
            mix.years[:, kept],
            mix.share[kept],
            mix.differences,
            None if mix.outcomes is None else mix.outcomes[:, kept],
        )
        return Cells(part, self.group[kept_cells], self.slot[kept])

    def total(self, by_slot: Floats) -> Floats:
        """Add up a quantity over the cohorts and years that each cell (fitted moment) pools.

        `by_slot` has a value for each slot, which is one cohort in two or three waves.
        """
        return np.add.reduceat(by_slot[self.slot], self.mix.start[:-1])


def _groups(design: Design, grid: Grid) -> AgeGroups:
    """Return the design's age groups as (youngest, oldest), or the default ones for its `by`."""
    if not grid.has_ages and (design.age_groups is not None or design.min_age is not None):
        raise EarndynError(
            "age_groups and min_age need ages, and this panel has none. Name age= or "
            "birth_year= when you make it, or leave them out."
        )
    if design.age_groups is not None:
        return tuple(design.age_groups)
    if design.by == "age":
        return tuple((age, age) for age in range(MAX_AGE + 40))
    if design.by == "cohort" or not grid.has_ages:
        return ((0, MAX_AGE + 40),)
    return decades((design.min_age or 0) + design.differences)


def _labels(design: Design, grid: Grid, groups: AgeGroups, group: Ints) -> Array:
    """Return each cell's group as text: an age or range of ages, a birth year, or "all"."""
    if not grid.has_ages and design.by != "age":
        return np.full(len(group), "all")
    if design.by == "cohort":
        return group.astype(str)
    return np.array([str(low) if low == high else f"{low}-{high}" for low, high in groups])[group]


def _placed(grid: Grid, design: Design, slots: Ints) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Work out which fitted moment (cell) each cohort's pair or triple of waves belongs to.

    `slots` lists them, with a row of cohorts and three rows of waves. The result is each one's
    order, years, birth year, group and cell key. The keys sort as the cells do, and a key is -1 if
    the design has no place for the slot.
    """
    groups = _groups(design, grid)
    cohort, *waves = slots
    order = np.where(waves[2] < 0, 2, 3)
    years = grid.waves[np.stack([waves[0], waves[1], np.where(order == 2, waves[1], waves[2])])]
    birth = grid.births[cohort]
    group = age_group_of(years[0] - birth, groups)
    wanted = group >= 0
    youngest = np.array([low for low, _ in groups])[group]
    if design.by == "cohort":
        group = birth
        youngest = years[0] - birth
    if design.min_age is not None:
        wanted &= youngest - (years[0] - years[2]) - design.differences >= design.min_age
    if design.max_lag is not None:
        wanted &= years[0] - years[2] <= design.max_lag
    cell = order.astype(np.int64)
    lags = years[0] - years[1:]
    if grid.outcome is not None:  # There are then no third moments, and so no second lag.
        lags[1] = grid.outcome[waves[0]] * len(grid.outcomes) + grid.outcome[waves[1]]
    for part in (group + MAX_AGE, years[0] * (design.by != "age"), *lags):
        cell = cell * _ROOM + part
    return order, years, birth, group, np.where(wanted, cell, -1)


def people_in(cell: Ints, birth: Ints, counts: Floats) -> Floats:
    """Return a lower bound on the number of different people in each cell.

    The arguments are by entry. A cell may meet a person in several years, so each cohort counts
    with its largest entry only.
    """
    largest = pd.Series(counts).groupby([cell, birth]).max()
    return largest.groupby(level=0).sum().to_numpy()


def _cohort_slots(grid: Grid, order: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield, cohort by cohort, the pairs and triples of waves in which moments can be taken.

    Each is called a slot. A cohort gives its slots' numbers, and their rows of cohort and three
    waves. Going by cohort saves memory.
    """
    n_pairs = grid.width * (grid.width + 1) // 2
    n_triples = n_pairs * (grid.width + 2) // 3 * (order == 3)
    pairs = np.cumsum(n_pairs) - n_pairs
    triples = n_pairs.sum() + np.cumsum(n_triples) - n_triples
    for c in range(len(grid.births)):
        described = _core.SlotGrid(grid.first[[c]], grid.width[[c]]).describe(order)
        described[0] = c
        yield (
            np.append(pairs[c] + np.arange(n_pairs[c]), triples[c] + np.arange(n_triples[c])),
            described,
        )


def _sample_of_slots(
    grid: Grid, design: Design, counts: Floats, one_in: int
) -> tuple[Ints, Ints, Ints]:
    """Pick about one in `one_in` of the design's cells (moments), to judge its size cheaply.

    The result holds the slots (a cohort in two or three waves) that those cells pool: their
    numbers, their cohorts and waves, and their cells. Cells below the minimum count are left out,
    and the others are numbered from zero.
    """
    by_cohort = []
    for slots, described in _cohort_slots(grid, design.order or 2):
        key = _placed(grid, design, described)[-1]
        kept = (key >= 0) & (counts[slots] > 0) & (key % _PRIME % one_in == 0)
        by_cohort.append((slots[kept], described[:, kept].astype(np.int16), key[kept]))
    slots, described, keys = (np.concatenate(part, axis=-1) for part in zip(*by_cohort))
    del by_cohort
    cell = pd.factorize(keys)[0]
    is_large = np.bincount(cell, counts[slots]) >= design.min_count
    kept = is_large[cell]
    return slots[kept], described[:, kept], (np.cumsum(is_large) - 1)[cell[kept]]


def sampled_cells(grid: Grid, design: Design, sums: Floats, size: int) -> tuple[int, list[AgeMix]]:
    """Estimate the number of cells in little memory, and return it with two samples of the cells.

    The second sample has about `size` cells, twice as many as the first. There are no samples if
    the cells are few, and an error is raised if they are over the limit.
    """
    slots, described, cell = _sample_of_slots(grid, design, sums[2], _ONE_IN)
    n_sampled = int(cell.max(initial=-1)) + 1
    n_cells = n_sampled * _ONE_IN
    if abs(n_cells / MAX_CELLS - 1) < _TOO_CLOSE_TO_CALL:
        n_cells = int(_sample_of_slots(grid, design, sums[2], 1)[2].max()) + 1
    require_at_most(n_cells, MAX_CELLS, "cells or so", _FEWER_CELLS)
    if n_sampled < size:
        return n_cells, []
    rank = np.random.default_rng(0).permutation(n_sampled)[cell]
    return n_cells, [
        _cells_of(grid, design, sums[2], sums[1], slots[kept], described[:, kept]).mix
        for kept in (rank < size // 2, rank < size)
    ]


def form_cells(grid: Grid, design: Design, counts: Floats, weights: Floats) -> Cells:
    """Return a design's cells (moments to fit) in a panel, leaving out empty and small ones.

    A cell pools slots, each of which is one cohort in two or three waves. `counts` and `weights`
    hold each slot's number of people and their total weight.
    """
    slot = np.flatnonzero(counts)
    described = grid.core.describe(design.order or 2)[:, slot]
    return _cells_of(grid, design, counts, weights, slot, described)


def _cells_of(
    grid: Grid, design: Design, counts: Floats, weights: Floats, slot: Ints, described: Ints
) -> Cells:
    """Pool the listed slots (a cohort in two or three waves) into cells (the moments to fit).

    Each slot gets its share of its cell's weight. An error is raised if no cell reaches the minimum
    count, or if there are too many cells.
    """
    groups = _groups(design, grid)
    order, years, birth, group, cell = _placed(grid, design, described)
    entries = np.flatnonzero(cell >= 0)
    entries = entries[np.argsort(narrowed(joint_key(years[0], birth)[entries]), kind="stable")]
    entries = entries[np.argsort(cell[entries], kind="stable")]
    start = run_starts(cell[entries])
    if len(entries) and design.min_count > 1:
        sizes = counts[slot[entries]]
        people = (
            people_in(cell[entries], birth[entries], sizes)
            if design.by == "age"
            else np.add.reduceat(sizes, start[:-1])
        )
        entries = entries[np.repeat(people >= design.min_count, np.diff(start))]
        start = run_starts(cell[entries])
    if not len(entries):
        raise EarndynError(
            f"{design} has no cells in this panel. Check age_groups, min_age and min_count "
            "against the panel's people, and differences= against the years between its waves."
        )
    require_at_most(len(start) - 1, MAX_CELLS, "cells", _FEWER_CELLS)
    weight = weights[slot[entries]]
    first = entries[start[:-1]]
    share = weight / np.repeat(np.add.reduceat(weight, start[:-1]), np.diff(start))
    outcomes = grid.outcomes_at(described[1:3, entries])
    mix = AgeMix(
        order[first], start, birth[entries], years[:, entries], share, design.differences, outcomes
    )
    return Cells(mix, _labels(design, grid, groups, group[first]), slot[entries])


def cell_table(mix: AgeMix, group: Array, pooled: bool, outcomes: tuple[str, ...]) -> pd.DataFrame:
    """Return a table with each cell's order, group, years and any outcomes.

    Cells that are `pooled` over years have lags in place of years.
    """
    years = mix.years[:, mix.start[:-1]]
    third = np.where(mix.order == 3, years[2], np.nan)
    table = pd.DataFrame(
        {"order": mix.order, "group": group, "year": years[0], "year2": years[1], "year3": third}
    )
    if outcomes:
        later, earlier = np.array(outcomes)[mix.cell_outcomes]
        table = table.assign(outcome=later, outcome2=earlier)
    if pooled:
        table = table.assign(
            lag=years[0] - years[1], lag2=years[0] - third, year=np.nan, year2=np.nan, year3=np.nan
        )
    return table
