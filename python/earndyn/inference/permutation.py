"""How much too large a Wald statistic is in small groups, from dealing their people out again.

Squared earnings are very skewed. A group that happens to lack the rare large ones has a low
estimate and a low error at once, so the statistic's mean lies above its degrees of freedom.
"""

from collections.abc import Sequence

import numpy as np

from earndyn.data.stores.census import independence
from earndyn.data.stores.store import Store
from earndyn.numerics.tolerances import AGREEMENT
from earndyn.support.arrays import Floats

# With more people or clusters in every group, the scale is within about 2% of one.
_UNITS_A_PARAMETER = 400
_MOST_NUMBERS = 20_000_000
_DEALS = 200


def is_worth_scaling(stores: Sequence[Store], n_parameters: int) -> bool:
    sizes = [independence(store).n_clusters or store.account[-1].people for store in stores]
    fits_in_memory = sum(sizes) * n_parameters <= _MOST_NUMBERS
    return fits_in_memory and min(sizes) < _UNITS_A_PARAMETER * n_parameters


def _whitened(pool: Floats) -> Floats:
    """With a mean of zero and a covariance of one, and without redundant columns."""
    pool = pool - pool.mean(axis=0)
    pool = pool / np.linalg.norm(pool, axis=0).clip(np.finfo(float).tiny)
    values, vectors = np.linalg.eigh(pool.T @ pool)
    kept = values > AGREEMENT * values.max()
    return pool @ (vectors[:, kept] * np.sqrt(len(pool) / values[kept]))


def _wald(sums: Floats, squares: Floats, sizes: Floats) -> float:
    """For equal means, from each group's sums and sums of outer products."""
    means = sums / sizes[:, None]
    scatter = squares - sums[:, :, None] * means[:, None]
    precisions = np.linalg.inv(scatter) * sizes[:, None, None] ** 2
    pulls = (precisions @ means[:, :, None])[..., 0]
    common = np.linalg.solve(precisions.sum(axis=0), pulls.sum(axis=0))
    return float(((means - common) * pulls).sum())


def permutation_scale(influences: Sequence[Floats]) -> float | None:
    """The statistic's mean over random deals, as a multiple of its degrees of freedom: a Bartlett
    correction. It tends to one in large groups, however they differ. None if there are too few.

    Each deal also gives the statistic with the pool's own covariance. That one's mean is the
    degrees of freedom, so dividing by it takes out most of the deals' noise.
    """
    groups = sorted(influences, key=lambda own: (len(own), np.square(own).sum()))
    sizes = np.array([len(own) for own in groups])
    pool = _whitened(np.concatenate([len(own) * (own - own.mean(axis=0)) for own in groups]))
    if sizes[0] <= 2 * pool.shape[1]:
        return None
    all_squares = len(pool) * np.eye(pool.shape[1])
    # A parameter may rest on a few people, of whom a deal gives some group none.
    ridge = AGREEMENT * all_squares
    random = np.random.default_rng(0)
    studentised = pooled = 0.0
    for _ in range(_DEALS):
        dealt = pool[random.choice(len(pool), sizes[:-1].sum(), replace=False)]
        hands = np.split(dealt, np.cumsum(sizes[:-2]))
        sums, squares = [hand.sum(axis=0) for hand in hands], [hand.T @ hand for hand in hands]
        totals = np.array([*sums, -sum(sums)])  # The largest group has the rest.
        studentised += _wald(
            totals, np.array([*squares, all_squares - sum(squares)]) + ridge, sizes
        )
        pooled += (np.square(totals).sum(axis=1) / sizes).sum()
    return max(round(float(studentised / pooled), 2), 1.0)
