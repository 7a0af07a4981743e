"""The correction for the shrinkage of a first stage's residuals.

With regressors X and survey weights D, a regression removes from the errors' variance the share

    s = trace(inverse(X'DX) X'DDX) / trace(D),

which is terms / people without weights. The residuals are therefore divided by sqrt(1 - s).
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Rescale
from earndyn.data.rules.steps import inverse_grams
from earndyn.support.arrays import Floats, Ints, add_each

# By regression (one for each year, or one in all): X'DX, X'DDX and trace(D).
ShrinkageSums = tuple[Floats, Floats, Floats]


def shrinkage_sums(shard: Shard) -> ShrinkageSums:
    """Return X'DX, X'DDX and trace(D) for each regression of the shard's last first stage.

    D is the diagonal matrix of survey weights.
    """
    regression, residuals, weights = shard.regression, shard.stage_residuals, shard.weights
    assert regression is not None and residuals is not None
    plain, squared = (
        regression.totals(shard.rows, residuals, None if weights is None else weights**power)
        for power in (1, 2)
    )
    totals = np.bincount(regression.bundle_group, plain, regression.n_groups)
    return regression.gram(plain), regression.gram(squared), totals


def rescaling(parts: Iterable[ShrinkageSums], waves: Ints) -> Rescale:
    """Return the rule that undoes the shrinkage, from the sums of every part of the sample.

    A wave's factor is 1 / sqrt(1 - s), where s is the share of the variance that its regression
    removes.
    """
    grams, squares, totals = reduce(add_each, parts)
    removed = np.einsum("gij,gji->g", inverse_grams(grams), squares)
    shares = np.divide(removed, totals, out=np.zeros(len(totals)), where=totals > removed)
    return Rescale(tuple(np.broadcast_to((1 - shares) ** -0.5, len(waves)).tolist()))
