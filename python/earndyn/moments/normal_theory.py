"""The covariance that second moments would have, were earnings normal with given covariances."""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from earndyn.data.intake.rows import Grid
from earndyn.data.rules.shard import Shard
from earndyn.data.stores.store import Store
from earndyn.moments.mix import AgeMix
from earndyn.support.arrays import Flags, Floats, Ints, run_starts
from earndyn.support.limits import MAX_EFFICIENT_CELLS, require_at_most

# Patterns of observation are multiplied out this many at a time.
_PATTERNS_A_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class CohortPairs:
    """The pairs of waves with which one cohort enters the cells."""

    cohort: int
    waves: Ints  # Positions in the grid; `later` and `earlier` index these.
    later: Ints
    earlier: Ints
    cell: Ints


def cohort_pairs(grid: Grid, slot_cell: Ints) -> list[CohortPairs]:
    slots = np.flatnonzero(slot_cell >= 0)
    cohort, later, earlier, _ = grid.core.describe(2)[:, slots]
    edges = run_starts(cohort)
    found = []
    require_at_most(
        int(np.diff(edges).max()),
        MAX_EFFICIENT_CELLS,
        "pairs of years in one cohort for efficient weights",
        "Select fewer years, or use count weights.",
    )
    for run in map(slice, edges[:-1], edges[1:]):
        waves, position = np.unique([later[run], earlier[run]], return_inverse=True)
        first, second = position.reshape(2, -1)
        found.append(CohortPairs(int(cohort[run][0]), waves, first, second, slot_cell[slots[run]]))
    return found


def covariance_mix(grid: Grid, cohorts: list[CohortPairs], differences: int) -> AgeMix:
    """A cell for the lower triangle of each cohort's covariance matrix, row by row."""
    waves = [pairs.waves[np.array(np.tril_indices(len(pairs.waves)))] for pairs in cohorts]
    births = np.repeat(
        grid.births[[pairs.cohort for pairs in cohorts]], [w.shape[1] for w in waves]
    )
    return mix_of_pairs(grid, births, np.hstack(waves), differences)


def mix_of_pairs(grid: Grid, births: Ints, waves: Ints, differences: int = 0) -> AgeMix:
    """`waves` has a row of the later ones, and one of the earlier."""
    return AgeMix.one_each(
        births, grid.waves[waves[[0, 1, 1]]], 2, differences, grid.outcomes_at(waves)
    )


def _shared_weight(seen: Flags, weight: Floats, pairs: CohortPairs) -> Floats:
    """For every two pairs of waves, the weight of the people who have both."""
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, example, pattern = np.unique(keys, return_index=True, return_inverse=True)
    roots = np.sqrt(np.bincount(pattern, weight))
    shared = np.zeros((len(pairs.cell),) * 2)
    for start in range(0, len(example), _PATTERNS_A_BLOCK):
        block = slice(start, start + _PATTERNS_A_BLOCK)
        patterns = seen[example[block]]
        has = (patterns[:, pairs.later] & patterns[:, pairs.earlier]) * roots[block, None]
        shared += has.T @ has
    return shared


@dataclass(frozen=True, eq=False)
class NormalTheory:
    """A person with the products (a, b) and (c, d) adds S[a, c] S[b, d] + S[a, d] S[b, c] to the
    covariance of those cells' sums, times their squared weight. S is their cohort's."""

    cohorts: list[CohortPairs]
    covariances: list[Floats]
    n_cells: int
    differences: int

    def _of_shard(self, shard: Shard) -> Floats:
        rows = shard.rows
        total = np.zeros((self.n_cells, self.n_cells))
        seen = rows.by_wave(~np.isnan(shard.differenced(self.differences)[0]), False)
        weights = shard.score_weights
        squares = np.ones(rows.n_people) if weights is None else weights**2
        for pairs, covariance in zip(self.cohorts, self.covariances):
            people = slice(*np.searchsorted(rows.cohort, [pairs.cohort, pairs.cohort + 1]))
            if people.start == people.stop:
                continue
            of_later = covariance[pairs.later]
            of_earlier = covariance[pairs.earlier]
            products = of_later[:, pairs.later] * of_earlier[:, pairs.earlier]
            products += of_later[:, pairs.earlier] * of_earlier[:, pairs.later]
            products *= _shared_weight(seen[people][:, pairs.waves], squares[people], pairs)
            # Cells pooled over years hold several pairs of one cohort.
            places = pairs.cell[:, None] * self.n_cells + pairs.cell
            np.add.at(total.reshape(-1), places.ravel(), products.ravel())
        return total

    def of_sums(self, store: Store, executor: Any) -> Floats:
        return reduce(operator.add, store.map(self._of_shard, "Efficient weights", executor))
