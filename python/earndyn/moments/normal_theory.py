"""The covariance that second moments would have if earnings were normal with given covariances.

Its inverse gives the normal-theory weights, which users ask for as "efficient".
"""

import operator
from functools import partial, reduce
from typing import Any

import numpy as np

from earndyn import _core
from earndyn.data.intake.grid import Grid
from earndyn.data.rules.shard import Shard
from earndyn.data.stores.store import Store
from earndyn.moments.mix import AgeMix
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blas import serial_blas
from earndyn.support.limits import MAX_EFFICIENT_CELLS, require_at_most


def mix_of_pairs(grid: Grid, births: Ints, waves: Ints, differences: int = 0) -> AgeMix:
    """Describe one covariance for each given cohort and pair of waves, for a model to compute.

    `waves` holds positions in the grid: a row of the later waves, and a row of the earlier.
    """
    return AgeMix.one_each(
        births, grid.waves[waves[[0, 1, 1]]], 2, differences, grid.outcomes_at(waves)
    )


def needed_covariances(grid: Grid, used_slots: Ints, differences: int) -> tuple[Ints, AgeMix]:
    """List the covariances of earnings that are needed to build normal-theory weights.

    They are those of all pairs among the waves that a cohort has in some fitted moment. The result
    is their slots (numbers for a cohort and pair of waves), and an age mix that describes each to a
    model as a moment of its own.
    """
    cohort, later, earlier, _ = grid.core.describe(2)
    require_at_most(
        int(np.bincount(cohort[used_slots]).max()),
        MAX_EFFICIENT_CELLS,
        "pairs of years in one cohort for normal-theory weights (weights='efficient')",
        "Select fewer years, or use count weights.",
    )
    is_used = np.zeros((len(grid.births), len(grid.waves)), dtype=bool)
    for wave in (later, earlier):
        is_used[cohort[used_slots], wave[used_slots]] = True
    slots = np.flatnonzero(is_used[cohort, later] & is_used[cohort, earlier])
    waves = np.array([later[slots], earlier[slots]])
    return slots, mix_of_pairs(grid, grid.births[cohort[slots]], waves, differences)


@serial_blas()
def _of_shard(
    slot_cell: Ints, n_cells: int, by_slot: Floats, differences: int, shard: Shard
) -> Floats:
    """Return some people's share of the covariance of the moments' sums, were earnings normal."""
    theory = _core.NormalTheory(shard.rows.grid.core, slot_cell, n_cells, by_slot)
    if not theory.is_usable:
        return np.zeros((n_cells, n_cells))
    weights = shard.contribution_weights
    squares = None if weights is None else weights**2
    return theory.of_sums(shard.rows.layout, shard.differenced(differences)[0], squares)


def covariance_of_sums(
    store: Store, slot_cell: Ints, n_cells: int, by_slot: Floats, differences: int, executor: Any
) -> Floats:
    """Return the covariance matrix of the cells' sums of products, were earnings normal.

    Efficient weights are built from it. `by_slot` holds the covariances of earnings by slot (one
    cohort in a pair of waves), and `slot_cell` each slot's cell (fitted moment). The result is zero
    if those covariances are not finite.
    """
    work = partial(_of_shard, slot_cell, n_cells, by_slot, differences)
    return reduce(operator.add, store.map(work, "Normal-theory weights", executor))
