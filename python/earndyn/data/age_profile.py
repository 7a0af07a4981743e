"""The age profile of log earnings that a panel's first stage implies."""

import re
from functools import partial, reduce

import numpy as np
import pandas as pd

from earndyn.data.first_stage import first_stage_of
from earndyn.data.readers.source import plain_name
from earndyn.data.rules.shard import Shard
from earndyn.data.stores.store import Store
from earndyn.support.arrays import Floats, Ints, add_each

# A term, such as experience, counts as one of age if age explains this share of its variance.
_EXPLAINED = 0.5


def _sums(ages: Ints, waves: Ints, shard: Shard) -> tuple[Floats, Floats, Floats]:
    """Return one shard's sums for each age and wave, and the regressors' cross-products.

    The first result sums 1, the weight and weighted log earnings, and the second the regressors.
    """
    from scipy.sparse import csr_array, issparse

    assert shard.regression is not None and shard.stage_residuals is not None
    rows, regression = shard.rows, shard.regression
    used = np.flatnonzero(~np.isnan(shard.stage_residuals))
    weight, size = rows.weights_at(used) * np.ones(len(used)), len(ages) * len(waves)
    cell = (rows.age[used].astype(int) - ages[0]) * len(waves) + rows.wave[used]
    amounts = None, weight, weight * rows.records.log_earnings[used]
    distinct = regression.bundle_row[regression.bundle[used]]
    by_cell = csr_array((weight, (cell, distinct)), (size, regression.regressors.shape[0]))
    regressors = by_cell @ regression.regressors
    gram = regression.gram(np.bincount(regression.bundle[used], weight, len(regression.bundle_row)))
    return (
        np.array([np.bincount(cell, amount, size) for amount in amounts], dtype=float),
        regressors.toarray() if issparse(regressors) else regressors,
        gram.sum(axis=0),
    )


def age_profile(store: Store) -> pd.Series | None:
    """Return mean log earnings by age, or None if there is no first stage with terms in age.

    The terms in age times their coefficients are regressed on age and year effects. Other terms,
    such as schooling, are thus the same at all ages. The profile's mean is that of the sample's log
    earnings. An age with fewer people than the minimum count is left out.
    """
    terms, grid = store.stage_terms, store.grid
    if terms is None or not grid.has_ages or store.differences:
        return None
    stage = first_stage_of(store, 1)
    assert stage is not None
    ages = np.arange(grid.waves[0] - grid.births[-1], grid.waves[-1] - grid.births[0] + 1)
    sums, regressors, gram = reduce(add_each, store.map(partial(_sums, ages, grid.waves), "Ages"))
    count, weight, earnings = sums.reshape(3, len(ages), -1)
    totals = (regressors @ terms.loadings).reshape(*weight.shape, -1)
    is_seen = count.sum(axis=1) > 0
    centre = totals.sum(axis=(0, 1)) ** 2 / weight.sum()
    between = (totals.sum(axis=1)[is_seen] ** 2 / weight.sum(axis=1)[is_seen, None]).sum(axis=0)
    squares = (terms.loadings * (gram @ terms.loadings)).sum(axis=0)
    word = rf"(?<![a-z0-9]){re.escape(plain_name(store.roles.age or 'age'))}(?![a-z_])"
    is_of_age = np.array([bool(re.search(word, plain_name(name))) for name in terms.names])
    is_of_age |= between - centre > _EXPLAINED * (squares - centre) + 1e-9 * squares
    is_shown = count.sum(axis=1) >= store.disclosure.minimum
    if not is_of_age.any() or not is_shown.any():
        return None
    table = stage.coefficients.reindex(columns=list(terms.names))
    slopes = (table if len(table) == 1 else table.reindex(grid.waves)).fillna(0).to_numpy()
    fitted, weight = (totals * slopes * is_of_age).sum(axis=2)[is_shown], weight[is_shown]
    by_age = weight.sum(axis=1)
    normal = np.block([[np.diag(by_age), weight], [weight.T, np.diag(weight.sum(axis=0))]])
    effects = np.linalg.lstsq(normal, np.append(fitted.sum(axis=1), fitted.sum(axis=0)))[0]
    effects = effects[: len(by_age)]
    level = (earnings[is_shown].sum() - effects @ by_age) / by_age.sum()
    profile = pd.Series(effects + level, pd.Index(ages[is_shown], name="age"), name="profile")
    counted = (re.sub(r"\[[^]]*\]", "", name) for name in np.array(terms.names)[is_of_age])
    profile.attrs["terms"] = list(dict.fromkeys(counted))
    return profile
