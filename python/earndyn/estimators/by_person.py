"""A panel with one row for each person, and standard errors from influence functions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from earndyn.data.intake.account import Entry
from earndyn.data.intake.strata import Strata
from earndyn.data.levels import in_memory
from earndyn.data.linked_rows import linked_rows
from earndyn.data.panel import Panel
from earndyn.numerics.distributions import normal_quantile
from earndyn.results.sample import account_of_rows
from earndyn.support.arrays import Array, Flags, Floats, Ints
from earndyn.support.disclosure import DisclosurePolicy


@dataclass(frozen=True, eq=False)
class ByPerson:
    """A panel as matrices of people by waves, for estimators that need no model.

    Its methods take `influence`, a matrix of people by estimates that holds each person's
    first-order effect on each estimate (the influence functions).
    """

    waves: Ints
    values: Floats  # People by waves, and zero where they are not seen.
    seen: Flags
    weights: Floats  # People by waves, scaled so that a person's mean weight averages one.
    labels: Array  # Those of the sampling units, in order.
    strata: Strata | None
    units: Ints  # Each person's sampling unit: their cluster's number, or else their own.
    births: Ints | None
    disclosure: DisclosurePolicy
    account: tuple[Entry, ...]  # The panel's, and a last entry if small waves were left out.

    @classmethod
    def of(cls, panel: Panel, purpose: str) -> "ByPerson":
        """Arrange an in-memory panel by person. `purpose` names the caller in error messages."""
        sample = in_memory(panel, purpose)
        shard = linked_rows(panel, purpose)
        rows = shard.rows
        values = rows.by_wave(shard.values, np.nan)
        weights = np.ones(rows.n_people) if rows.weights is None else rows.weights
        weights = rows.by_wave(weights, 0.0) if rows.has_yearly_weights else weights[:, None]
        units, labels = pd.factorize(rows.unit_labels, sort=True)
        return cls(
            rows.grid.waves,
            np.nan_to_num(values),
            ~np.isnan(values),
            np.broadcast_to(weights / rows.mean_weight, values.shape),
            labels,
            sample.strata,
            units,
            rows.records.births,
            sample.disclosure,
            account_of_rows(sample, shard),
        )

    @property
    def smallest_count(self) -> int:
        """The fewest people in any wave who are also seen in another wave, ignoring zeros."""
        links = self.seen[self.seen.sum(axis=1) > 1].sum(axis=0)
        return int(links[links > 0].min(initial=len(self.seen)))

    def by_unit(self, influence: Floats) -> Floats:
        """Sum the influence functions within each cluster, giving sampling units by estimates."""
        return np.column_stack([np.bincount(self.units, column) for column in influence.T])

    def _centred(self, influence: Floats) -> Floats:
        """Return rows whose outer products sum to the estimates' covariance, within any strata."""
        by_unit = self.by_unit(influence)
        return by_unit if self.strata is None else self.strata.centred(self.labels, by_unit)[1]

    def std_errors(self, influence: Floats) -> Floats:
        """Return the standard errors of estimates, from each person's influence on each."""
        return np.linalg.norm(self._centred(influence), axis=0)

    def covariance(self, influence: Floats) -> Floats:
        """Return the covariance of estimates: the sum over clusters of squared influences."""
        by_unit = self._centred(influence) if influence.size else influence
        return by_unit.T @ by_unit


def estimates_frame(values: Floats, std_errors: Floats, index: pd.Index) -> pd.DataFrame:
    """Return a table of estimates, their standard errors and symmetric 95% intervals."""
    half_width = normal_quantile(0.95) * std_errors
    columns = {
        "estimate": values,
        "std_error": std_errors,
        "lower": values - half_width,
        "upper": values + half_width,
    }
    return pd.DataFrame(columns, index=index)
