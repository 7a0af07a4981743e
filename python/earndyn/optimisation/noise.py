"""The sampling noise of a fit's moments, along any direction."""

from functools import cached_property
from typing import Any

import numpy as np

from earndyn.moments.moments import Moments
from earndyn.optimisation.objective import weigh
from earndyn.support.arrays import Floats
from earndyn.support.limits import MAX_ARRAY

# Each question is a pass over the people. After this many, one pass for the moments' whole
# covariance is cheaper, if there are no more cells than this.
_DIRECT_QUESTIONS = 2
_MOST_CELLS_TO_HOLD = 2_000


class Noise:
    """Products are measured from `centre`, the fitted moments."""

    def __init__(self, moments: Moments, weights: Floats, centre: Floats) -> None:
        self.moments = moments
        self.weights = weights
        self.centre = centre
        too_wide = moments.clustered and moments.n_people * len(centre) > MAX_ARRAY
        self._can_hold = len(centre) <= _MOST_CELLS_TO_HOLD and not too_wide
        self._asked = 0

    def _variance_of(self, columns: Any) -> Floats:
        found = self.moments.variance_of(columns, self.centre)
        assert found is not None
        return found

    @cached_property
    def _covariance(self) -> Floats:
        return self._variance_of(self.moments.identity())

    def of(self, columns: Any) -> Floats:
        """The covariance of columns' @ sample."""
        self._asked += 1
        if self._can_hold and self._asked > _DIRECT_QUESTIONS and self.moments.origin is not None:
            return columns.T @ (columns.T @ self._covariance).T
        return self._variance_of(columns)

    def deviates(self, rivals: Floats) -> Floats:
        """How strongly the sample speaks against each column of rival moments.

        The yardstick is the noise along the line from the rival to the fit, which in a curved
        model can be many times that in the directions near the estimate. Against it stands the
        sample's distance from the rival along that line, or the rise in the objective if that is
        less. In a linear model both give the usual t-statistic.
        """
        lines = weigh(self.weights, self.centre[:, None] - rivals)
        distances = (lines * (self.moments.sample[:, None] - rivals)).sum(axis=0)
        rises = distances + (self.moments.sample - self.centre) @ lines
        evidence = np.minimum(distances, rises).clip(0)
        errors = np.sqrt(np.maximum(self.of(lines).diagonal(), 0))
        return np.divide(evidence, errors, out=np.where(evidence > 0, 1e300, 0.0), where=errors > 0)
