"""The years and cohorts to which a model is bound."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from earndyn._types import Ints


@dataclass(frozen=True, eq=False)
class Calendar:
    waves: Ints
    births: Ints
    has_ages: bool
    entry_age: int  # Zero without ages, where the one cohort is "born" in the first wave.
    order: int
    fitted_births: tuple[int, int]  # The cohorts that inform the fit; schedules are flat beyond.
    oldest: int  # The highest age in any cell.

    @cached_property
    def entries(self) -> Ints:
        return self.births + self.entry_age

    @cached_property
    def years(self) -> Ints:
        """Every year in which someone has a shock, or is seen."""
        return np.arange(min(self.entries[0], self.waves[0]), self.waves[-1] + 1)

    @cached_property
    def experience(self) -> Ints:
        """Years since entry, cohorts by years."""
        return self.years - self.entries[:, None]

    def wave_index(self, years: Ints) -> Ints:
        return np.searchsorted(self.waves, years)

    def year_index(self, years: Ints) -> Ints:
        return years - self.years[0]

    def cohort_index(self, births: Ints) -> Ints:
        return np.searchsorted(self.births, births)
