"""Running the core's moment kernel over a panel's shards."""

import operator
from functools import partial, reduce
from typing import Any

import numpy as np

from earndyn import _core
from earndyn._types import Floats
from earndyn.data.panel import Store
from earndyn.data.rows import count_by_person
from earndyn.data.sample import Shard


def shard_sums(
    shard: Shard, weights: Floats | None, order: int, differences: int, threads: int
) -> Floats:
    """Products and weights by slot."""
    values, _ = shard.differenced(differences)
    return np.stack(_core.moment_sums(shard.rows.layout, values, weights, order, threads))


def _with_counts(order: int, differences: int, threads: int, shard: Shard) -> Floats:
    weights = shard.rows.weights
    sums = shard_sums(shard, weights, order, differences, threads)
    counts = sums[1] if weights is None else shard_sums(shard, None, order, differences, threads)[1]
    total = 0.0
    if weights is not None:
        total = weights[
            count_by_person(~np.isnan(shard.values), shard.rows.records.starts) > 0
        ].sum()
    return np.append(np.vstack([sums, counts]), total)


def slot_sums(
    store: Store, order: int, differences: int, threads: int, executor: Any
) -> tuple[Floats, float]:
    """Products, weights and counts by slot, and the mean survey weight of a person."""
    store.grid.require_room(order)
    work = partial(_with_counts, order, differences, threads)
    merged = reduce(operator.add, store.map(work, "Moments", executor))
    return merged[:-1].reshape(3, -1), merged[-1] / store.account[-1].people or 1.0
