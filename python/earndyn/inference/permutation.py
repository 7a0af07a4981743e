"""A permutation estimate of how much too large a Wald statistic is in small groups.

Squared earnings are very skewed. A group that happens to lack the rare large ones has a low
estimate and a low standard error at once, so the statistic's mean lies above its degrees of
freedom. Reassigning people to the groups at random shows by how much.
"""

from collections.abc import Sequence

import numpy as np

from earndyn.data.stores.census import effective_size
from earndyn.data.stores.store import Store
from earndyn.numerics.tolerances import AGREEMENT
from earndyn.support.arrays import Floats

# With more people or clusters in every group, the scale is within about 2% of one.
_UNITS_A_PARAMETER = 400
_MAX_NUMBERS = 20_000_000
_PERMUTATIONS = 200


def is_worth_scaling(stores: Sequence[Store], n_parameters: int) -> bool:
    """Return whether to correct a test of equality across groups for small samples.

    The correction, `permutation_scale`, is made if some group has few people or clusters for the
    number of parameters, and all groups' influence functions fit in memory. `stores` holds each
    group's data.
    """
    if any(store.strata for store in stores):  # Units cannot change places across strata.
        return False
    sizes = [effective_size(store).n_clusters or store.account[-1].people for store in stores]
    fits_in_memory = sum(sizes) * n_parameters <= _MAX_NUMBERS
    return fits_in_memory and min(sizes) < _UNITS_A_PARAMETER * n_parameters


def _whitened(pool: Floats) -> Floats:
    """Transform the rows to have mean zero and identity covariance, without redundant columns."""
    pool = pool - pool.mean(axis=0)
    pool = pool / np.linalg.norm(pool, axis=0).clip(np.finfo(float).tiny)
    values, vectors = np.linalg.eigh(pool.T @ pool)
    kept = values > AGREEMENT * values.max()
    return pool @ (vectors[:, kept] * np.sqrt(len(pool) / values[kept]))


def _wald(sums: Floats, squares: Floats, sizes: Floats) -> float:
    """Return the Wald statistic for equal means in all groups.

    For each group, `sums` holds the sum of its rows, `squares` the sum of their outer products, and
    `sizes` their number.
    """
    means = sums / sizes[:, None]
    scatter = squares - sums[:, :, None] * means[:, None]
    precisions = np.linalg.inv(scatter) * sizes[:, None, None] ** 2
    pulls = (precisions @ means[:, :, None])[..., 0]
    common = np.linalg.solve(precisions.sum(axis=0), pulls.sum(axis=0))
    return float(((means - common) * pulls).sum())


def permutation_scale(influences: Sequence[Floats]) -> float | None:
    """Return a Bartlett correction: the factor by which the Wald statistic's mean is too large.

    The factor is the statistic's mean when units are reassigned to groups at random, over its
    degrees of freedom. It is at least one, and tends to one in large groups, however they differ.
    `influences` holds each group's influence functions, units by parameters. Return None if a group
    has too few units.

    Each permutation also gives the statistic with the pooled covariance. That one's mean is the
    degrees of freedom, so dividing by it takes out most of the simulation noise.
    """
    groups = sorted(influences, key=lambda group: (len(group), np.square(group).sum()))
    sizes = np.array([len(group) for group in groups])
    pool = _whitened(
        np.concatenate([len(group) * (group - group.mean(axis=0)) for group in groups])
    )
    if sizes[0] <= 2 * pool.shape[1]:
        return None
    all_squares = len(pool) * np.eye(pool.shape[1])
    # A parameter may rest on a few people, of whom a permutation gives some group none.
    ridge = AGREEMENT * all_squares
    random = np.random.default_rng(0)
    studentised = pooled = 0.0
    for _ in range(_PERMUTATIONS):
        permuted = pool[random.choice(len(pool), sizes[:-1].sum(), replace=False)]
        samples = np.split(permuted, np.cumsum(sizes[:-2]))
        sums, squares = (
            [sample.sum(axis=0) for sample in samples],
            [sample.T @ sample for sample in samples],
        )
        totals = np.array([*sums, -sum(sums)])  # The largest group has the rest.
        studentised += _wald(
            totals, np.array([*squares, all_squares - sum(squares)]) + ridge, sizes
        )
        pooled += (np.square(totals).sum(axis=1) / sizes).sum()
    return max(round(float(studentised / pooled), 2), 1.0)
