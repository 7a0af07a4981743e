"""People's earnings period by period, and resamples and simulated copies of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from earndyn.estimators.nonlinear.process import Basis, QuantileProcess
from earndyn.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Histories:
    """Residuals as people by periods, from each person's first, with NaN where they are not seen.

    A period is `step` years long. `units` holds each person's sampling unit.
    """

    values: Floats
    first_ages: Ints
    weights: Floats
    units: Ints
    step: int

    @classmethod
    def aligned(
        cls, values: Floats, ages: Ints | None, weights: Floats, units: Ints, step: int
    ) -> Self:
        """Shift each row of a table by calendar period, so that it starts when the person does.

        `ages` are those in the table's first period. People who are never seen are left out.
        """
        seen = ~np.isnan(values)
        person, period = np.nonzero(seen)
        first, is_seen = seen.argmax(axis=1), seen.any(axis=1)
        shifted = np.full((len(values), (period - first[person]).max() + 1), np.nan)
        shifted[person, period - first[person]] = values[seen]
        first_ages = 0 * first if ages is None else ages + step * first
        return cls(shifted, first_ages, weights, units, step).taken(np.flatnonzero(is_seen))

    def taken(self, people: Ints) -> Self:
        """Return the histories of these people, who may be listed more than once."""
        arrays = self.values, self.first_ages, self.weights, self.units
        values, first_ages, weights, units = (array[people] for array in arrays)
        return type(self)(values, first_ages, weights, units, self.step)

    @cached_property
    def seen(self) -> Flags:
        """Flags for the periods in which each person is seen."""
        return ~np.isnan(self.values)

    @cached_property
    def lengths(self) -> Ints:
        """The number of periods from each person's first to the last, with any gaps."""
        return self.seen.shape[1] - self.seen[:, ::-1].argmax(axis=1)

    @property
    def ages(self) -> Ints:
        """The ages, as people by periods."""
        return self.first_ages[:, None] + self.step * np.arange(self.values.shape[1])

    def mean_and_deviation(self, table: Floats) -> tuple[float, float]:
        """Return the weighted mean and standard deviation of a table, over the periods seen."""
        values = table[self.seen]
        weights = np.repeat(self.weights, self.seen.sum(axis=1))
        mean = np.average(values, weights=weights)
        variance = np.average((values - mean) ** 2, weights=weights)
        return float(mean), float(np.sqrt(variance * len(values) / (len(values) - 1)))

    def basis(self, knots: int, degree: int, age_degree: int) -> Basis:
        """Return the basis of these degrees that is scaled to these people's earnings and ages."""
        ages = self.ages
        scales = *self.mean_and_deviation(self.values), *self.mean_and_deviation(ages)
        ends = int(self.first_ages.min()), int(ages[self.seen].max())
        return Basis(knots, degree, age_degree, self.step, *scales, *ends)

    def representative(self, periods: int) -> Self:
        """Return people with about this many periods in all, who are chosen by their weights."""
        order = np.lexsort([self.lengths, self.first_ages])
        count = int(periods / np.average(self.lengths, weights=self.weights)) + 1
        shares = np.cumsum(self.weights[order]) / self.weights.sum()
        chosen = self.taken(order[np.searchsorted(shares, (np.arange(count) + 0.5) / count)])
        return replace(
            chosen, values=chosen.values[:, : chosen.lengths.max()], weights=np.ones(count)
        )

    def simulated(self, process: QuantileProcess, random: np.random.Generator) -> Self:
        """Return the same people and gaps, with earnings that are drawn from the process."""
        values = process.drawn(self.first_ages, self.lengths, random)
        return replace(self, values=np.where(self.seen[:, : values.shape[1]], values, np.nan))
