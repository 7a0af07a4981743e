"""Sums of products of residuals by slot, computed by the core over a panel's shards.

A slot is one cohort in one pair or triple of waves. A shard is the rows of some of the people.
"""

from functools import partial, reduce
from typing import Any

import numpy as np

from earndyn import _core
from earndyn.data.intake.rows import count_by_person
from earndyn.data.rules.shard import Shard
from earndyn.data.stores.store import Store
from earndyn.support.arrays import Floats, add_each


def shard_sums(order: int, differences: int, threads: int, shard: Shard) -> Floats:
    """Return the sums over some people from which sample moments of residuals are computed.

    The three rows are weighted sums of products, sums of weights and counts. There is a column for
    each slot (one cohort in two or three waves). `order` is 2 for pairs of waves or 3 to add
    triples, and `differences` is 0 for levels or k for k-year changes.
    """
    layout = shard.rows.layout
    values = shard.differenced(differences)[0]
    products, weights = _core.moment_sums(layout, values, shard.weights, order, threads)
    if shard.rows.weights is None:
        return np.stack([products, weights, weights])
    return np.stack(
        [products, weights, _core.moment_sums(layout, values, shard.frequency, order, threads)[1]]
    )


def _with_total_weight(
    order: int, differences: int, threads: int, shard: Shard
) -> tuple[Floats, float]:
    """Return some people's sums for the sample moments, and their total weight (0 if unweighted).

    The sums are of products of residuals, survey weights and counts, by cohort and set of waves.
    """
    sums = shard_sums(order, differences, threads, shard)
    weights = shard.rows.person_weights
    if weights is None:
        return sums, 0.0
    return sums, weights[
        count_by_person(~np.isnan(shard.values), shard.rows.records.starts) > 0
    ].sum()


def slot_sums(
    store: Store, order: int, differences: int, threads: int, executor: Any
) -> tuple[Floats, float]:
    """Return the whole sample's sums for its moments, and the mean survey weight of a person.

    The sums have three rows: weighted products of residuals, weights and counts. There is a column
    for each slot (one cohort in two or three waves).
    """
    store.grid.require_room(order)
    parts = store.map(partial(_with_total_weight, order, differences, threads), "Moments", executor)
    sums, total = reduce(add_each, parts)
    return sums, total / store.account[-1].people or 1.0
