"""The moment covariance along any direction, and the test statistic z that rests on it.

Let m be the sample moments, Omega their covariance, W the weights, f the fitted moments and c the
moments of a candidate point. Then::

    a = W (f - c)
    distance = a' (m - c)
    rise = distance + a' (m - f)          (the objective at c, less that at f)
    z = max(min(distance, rise), 0) / sqrt(a' Omega a)

The code calls z a deviate, since it is compared with standard normal quantiles. The statistic is
earndyn's own. See docs/explanation/confidence-sets.md.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from earndyn.estimators.distance.objective import weigh
from earndyn.moments.moments import Moments
from earndyn.numerics import dense
from earndyn.support.arrays import Floats
from earndyn.support.limits import MAX_ARRAY

# Each call of `of` is a pass over the people. After this many, one pass for the full moment
# covariance is cheaper, if there are no more cells than this.
_DIRECT_CALLS = 2
_MOST_CELLS_TO_CACHE = 2_000
# With fewer people than this for each cell, a plain pass costs less than a product with the whole
# covariance.
_FEW_PEOPLE_A_CELL = 8
_MOST_PEOPLE_IN_PARALLEL = 50_000


class MomentCovariance:
    """Covariances of linear combinations of the sample moments, by the cheapest route.

    Each person's moment contributions are centred at `centre`, the fitted moments.
    """

    def __init__(self, moments: Moments, weights: Floats, centre: Floats) -> None:
        """Decide whether to keep the moments' covariance matrix, or to pass over people anew."""
        self.moments = moments
        self.weights = weights
        self.centre = centre
        too_wide = moments.is_by_unit and moments.n_people * len(centre) > MAX_ARRAY
        is_plain = not (moments.corrected or moments.allowed_rules or moments.is_by_unit)
        is_quick = is_plain and moments.n_people < _FEW_PEOPLE_A_CELL * len(centre)
        self._can_cache = len(centre) <= _MOST_CELLS_TO_CACHE and not too_wide and not is_quick
        self._n_calls = 0

    def _variance_of(self, columns: Any) -> Floats:
        """Return the covariance of columns' @ sample moments, bypassing this object's cache."""
        covariance = self.moments.variance_of(columns, self.centre)
        assert covariance is not None
        return covariance

    @cached_property
    def _covariance(self) -> Floats:
        """The full covariance matrix of the sample moments, computed once."""
        return self._variance_of(self.moments.identity())

    def for_parallel_use(self, threads: int) -> "MomentCovariance | None":
        """Return a copy that several threads may call at once, each call on `threads` threads.

        Return None where each call is a long pass over the people, which fills the cores and the
        memory by itself, or where the answers come from the cached full covariance.
        """
        source, shared = self.moments.source, copy.copy(self)
        if source is not None:
            is_long = source.store.whole is None or self.moments.n_people > _MOST_PEOPLE_IN_PARALLEL
            if is_long or self._can_cache:
                return None
            shared.moments = replace(self.moments, source=replace(source, threads=threads))
        return shared

    def of(self, columns: Any) -> Floats:
        """Return the covariance of columns' @ sample moments, for `columns` with a row a cell."""
        self._n_calls += 1
        if self._can_cache and self._n_calls > _DIRECT_CALLS and self.moments.source is not None:
            full = columns.toarray() if hasattr(columns, "toarray") else columns
            return full.T @ dense.product(self._covariance, full)
        return self._variance_of(columns)

    def deviates(self, candidate_moments: Floats) -> Floats:
        """Return a z-statistic that tests each candidate parameter vector, for the confidence set.

        Each candidate's model moments c are a column. With m the sample moments, Omega their
        covariance, W the weights and f the fitted moments::

            a = W (f - c)
            z = max(min(a' (m - c), objective at c - objective at f), 0) / sqrt(a' Omega a)

        The denominator is the standard error of the sample moments along the line from the
        candidate to the fit. In a curved model that can be many times the one near the estimates.
        The numerator is the sample's distance from the candidate along that line, or the rise in
        the objective if that is less. In a linear model both give the usual t-statistic.
        """
        lines = weigh(self.weights, self.centre[:, None] - candidate_moments)
        distances = (lines * (self.moments.sample[:, None] - candidate_moments)).sum(axis=0)
        rises = distances + (self.moments.sample - self.centre) @ lines
        evidence = np.minimum(distances, rises).clip(0)
        std_errors = np.sqrt(np.maximum(self.of(lines).diagonal(), 0))
        return np.divide(
            evidence, std_errors, out=np.where(evidence > 0, 1e300, 0.0), where=std_errors > 0
        )
