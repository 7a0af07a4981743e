"""Facts about a whole sample that add up over files: its effective size and its fingerprint."""

from collections.abc import Iterable
from functools import partial, reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from earndyn.data.intake.rows import count_by_person, label_keys
from earndyn.data.intake.strata import Strata
from earndyn.data.rules.attrition import AttritionWeights
from earndyn.data.rules.shard import Shard
from earndyn.data.stores.store import Store
from earndyn.support.arrays import Array, Floats


class Sampling(NamedTuple):
    """Which features of a survey's sampling a sample has."""

    weighted: bool = False
    clustered: bool = False
    stratified: bool = False
    weighted_by_year: bool = False

    @classmethod
    def of(cls, store: Store) -> "Sampling":
        """Return the features that the store's columns and rules give it."""
        roles = store.roles
        for_attrition = any(isinstance(rule, AttritionWeights) for rule in store.rules)
        return cls(
            roles.weight is not None or for_attrition,
            roles.cluster is not None,
            roles.strata is not None,
            roles.weights_by == "year" or for_attrition,
        )

    @property
    def std_error_notes(self) -> list[str]:
        """The words that a summary adds to the kind of standard error."""
        return [word for word in ("clustered", "stratified") if getattr(self, word)]


class Independence(NamedTuple):
    """The effective number of people, and the numbers of clusters and strata.

    With survey weights w, the effective number of people is sum(w)^2 / sum(w^2). `n_clusters` is
    None without clusters. Each of the `n_strata` costs the standard errors a degree of freedom. A
    sample without strata is one stratum, and those that hold one cluster are not counted.
    """

    effective_people: float
    n_clusters: int | None
    n_strata: int = 1


def _weight_sums_and_clusters(shard: Shard) -> tuple[Floats, Array]:
    """Return [sum(w), sum(w^2)] over the shard's remaining people, and their clusters' labels."""
    rows = shard.rows
    kept = count_by_person(~np.isnan(shard.values), rows.records.starts) > 0
    weights = np.ones(kept.sum()) if (given := rows.person_weights) is None else given[kept]
    clusters = rows.records.clusters
    labels = np.zeros(0, np.int64) if clusters is None else np.unique(clusters[kept])
    return np.array([weights.sum(), weights @ weights]), labels


_counted: WeakKeyDictionary[Store, Independence] = WeakKeyDictionary()


def effective_size(store: Store, executor: Any = None) -> Independence:
    """Return the sample's effective number of people and its number of clusters, with caching."""
    if store not in _counted:
        _counted[store] = _count(store, executor)
    return _counted[store]


def _count(store: Store, executor: Any) -> Independence:
    """Compute the effective number of people and the number of clusters, in at most one pass."""
    sampling = Sampling.of(store)
    if not sampling.weighted and not sampling.clustered:
        return Independence(store.account[-1].people, None)
    (total, squares), labels = reduce(
        lambda a, b: (a[0] + b[0], np.union1d(a[1], b[1])),
        store.map(_weight_sums_and_clusters, "Counting", executor),
    )
    if not sampling.clustered:
        return Independence(total**2 / squares, None)
    n_strata = 1
    if (strata := store.strata) is not None:
        n_strata = int((np.bincount(strata.number[strata.positions(labels)]) > 1).sum())
    return Independence(total**2 / squares, len(labels), max(n_strata, 1))


def _shard_fingerprint(shard: Shard) -> tuple[int, Floats]:
    """Return an exact hash and three signed sums that identify some people's rows.

    Combined over the sample, they let a checkpoint recognise the data that it was made from.
    """
    rows = shard.rows
    records = rows.records
    keys = pd.util.hash_array(label_keys(records.ids) + 3 * label_keys(rows.unit_labels))
    placed = pd.util.hash_array(
        rows.by_row(keys + (0 if records.births is None else records.births.astype(np.uint64)))
        + np.uint64(1000) * records.year.astype(np.uint64)
    )
    signs = np.where(placed & np.uint64(2**40), 1.0, -1.0)
    weights = 0.0 if (given := rows.row_weights) is None else given
    amounts = (records.log_earnings, np.nan_to_num(shard.values), weights)
    return int(placed.sum()), np.array([(signs * amount).sum() for amount in amounts])


def fingerprint(store: Store, executor: Any = None) -> tuple[str, Floats]:
    """Return a hash and three sums, by which a checkpoint recognises its sample.

    The hash says exactly who is in which cluster, cohort and years. The sums are of log earnings,
    current values and weights, with pseudo-random signs, and may differ by rounding between
    machines. Rows that were trimmed count too.
    """
    exact, sums = zip(*store.map(_shard_fingerprint, "Checkpoint", executor))
    return f"{sum(exact) % 2**64:016x}", np.sum(sums, axis=0)


def _unit_keys(strata: Strata | None, shard: Shard) -> Array:
    """Return the distinct hashes of the shard's strata, or else of its clusters or its ids."""
    labels = shard.rows.unit_labels
    return np.unique(
        label_keys(labels if strata is None else strata.stratum[strata.positions(labels)])
    )


def share_units(stores: Iterable[Store]) -> bool:
    """Return whether any person, cluster or stratum is in two of the samples."""
    each = [
        reduce(np.union1d, store.map(partial(_unit_keys, store.strata), "Counting"))
        for store in stores
    ]
    return len(np.unique(np.concatenate(each))) < sum(map(len, each))
