"""The calendar: the years and birth cohorts for which a model's parameters are declared."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from earndyn.model.algebra.paths import Paths, future_path
from earndyn.support.arrays import Ints

# The facts about a fit's calendar that give its parameters their meaning. They are plain data, so
# that they can be stored under this key in the `attrs` of a Series of estimates.
FittedCalendar = dict[str, Any]
FITTED_CALENDAR = "earndyn.calendar"


class Year(int):
    """A parameter's label that is a year, which makes it the neighbour of the adjacent years."""


@dataclass(frozen=True, eq=False)
class Calendar:
    """The waves and birth cohorts of a sample, and the order of its moments.

    A wave is a year in which people are observed. `waves` and `births` are sorted calendar years,
    and `order` is 2 or 3. A model together with a calendar is a dated model.
    """

    waves: Ints
    births: Ints
    has_ages: bool
    entry_age: int  # Zero without ages, where the one cohort is "born" in the first wave.
    order: int
    fitted_births: tuple[int, int]  # The cohorts that inform the fit; schedules are flat beyond.
    oldest: int  # The highest age in any cell.
    fitted_years: tuple[int, int] | None = None  # A fit's first and last wave, if it is reused.
    # In semi-nonparametric estimation, the number of normals in each component's mixture. Third
    # moments then follow from the mixtures, and are not parameters.
    normals: Mapping[str, int] | None = None
    outcomes: tuple[str, ...] = ()  # The outcomes' names, or empty if there is only one.
    cohorts: tuple[int, ...] | None = None  # A fit's `fitted_cohorts`, if it is reused.
    # Values that the user gave to normalised members of families, such as the base year's price.
    base_values: Mapping[str, float] = field(default_factory=dict)
    # The rest are set only where a fit is carried to other years, cohorts or values.
    fitted_waves: Ints | None = None  # The waves that have parameters. Others are interpolated.
    middle_birth: int | None = None
    paths: Paths = field(default_factory=dict)
    last_shock: int | None = None  # No shocks come after this year.

    @property
    def knots(self) -> Ints:
        """The waves in which a yearly family has a parameter."""
        return self.waves if self.fitted_waves is None else self.fitted_waves

    @property
    def middle(self) -> int:
        """The position of the middle cohort, whose distribution of skill is the reported one."""
        births = self.births
        return (
            len(births) // 2
            if self.middle_birth is None
            else int(np.searchsorted(births, self.middle_birth))
        )

    def extended(self, years: Ints, births: Ints) -> "Calendar":
        """Return the calendar with further years and cohorts, and with the same parameters."""
        return replace(
            self,
            waves=np.union1d(self.waves, years).astype(np.int64),
            births=np.union1d(self.births, births).astype(np.int64)
            if self.has_ages
            else self.births,
            fitted_waves=self.knots,
            fitted_years=self.year_range,
            cohorts=tuple(self.fitted_cohorts.tolist()),
            middle_birth=int(self.births[self.middle]),
        )

    @property
    def fitted_cohorts(self) -> Ints:
        """The birth years of the cohorts that inform the fit."""
        in_range = self.births[np.clip(self.births, *self.fitted_births) == self.births]
        return in_range if self.cohorts is None else np.array(self.cohorts)

    @property
    def year_range(self) -> tuple[int, int]:
        """The first and last wave that inform the fit, which place knots and the base year."""
        return self.fitted_years or (int(self.waves[0]), int(self.waves[-1]))

    @cached_property
    def entries(self) -> Ints:
        """The year in which each cohort has its first shock."""
        return self.births + self.entry_age

    @cached_property
    def years(self) -> Ints:
        """Every calendar year in which someone has a shock or is observed."""
        return np.arange(min(self.entries[0], self.waves[0]), self.waves[-1] + 1)

    @cached_property
    def experience(self) -> Ints:
        """Years since entry, as cohorts by years. It is negative before entry."""
        return self.years - self.entries[:, None]

    def wave_index(self, years: Ints) -> Ints:
        """Return the position in `waves` of each of `years`, which should be waves."""
        first = self.waves[0]
        table = np.searchsorted(self.waves, np.arange(first, self.waves[-1] + 2))
        return table.take(years - first, mode="clip")

    def year_index(self, years: Ints) -> Ints:
        """Return the position in `self.years` of each of `years`."""
        return years - self.years[0]

    def by_wave(self, grid: Ints) -> Ints:
        """Cut a table of cohorts (or one row for all) by years down to cohorts by waves."""
        return np.broadcast_to(grid, self.experience.shape)[:, self.year_index(self.waves)]

    def cohort_index(self, births: Ints) -> Ints:
        """Return the position in `self.births` of each birth year."""
        return np.searchsorted(self.births, births)

    def with_fitted_calendar(self, fitted_calendar: FittedCalendar | None) -> "Calendar":
        """Return this calendar extended so that an earlier fit's parameters keep their meaning.

        The fit's waves are added, and knots, base year and entry stay where the fit had them. The
        calendar is returned unchanged if there is no fit, if only one of the two has ages, or if
        its waves lie wholly outside the fit's.
        """
        if fitted_calendar is None or bool(fitted_calendar["births"]) != self.has_ages:
            return self
        first, last = fitted_calendar["waves"][0], fitted_calendar["waves"][-1]
        if self.waves[-1] < first or self.waves[0] > last:
            return self
        waves = np.union1d(self.waves, fitted_calendar["waves"])
        if self.has_ages:
            births = np.union1d(self.births, fitted_calendar["births"][:1])
            oldest, youngest = fitted_calendar["fitted_births"]
        else:
            births = waves[:1]
            oldest = youngest = int(waves[0])
        return replace(
            self,
            waves=waves,
            births=births,
            fitted_births=(oldest, youngest),
            fitted_years=(first, last),
            oldest=fitted_calendar.get("oldest", self.oldest),
            cohorts=tuple(fitted_calendar["cohorts"]) if "cohorts" in fitted_calendar else None,
        )

    def beyond_fitted(self, fitted_calendar: FittedCalendar) -> "Calendar":
        """Return a calendar for these years and cohorts whose parameters are exactly a fit's.

        Yearly values are interpolated between the fit's waves. After the last wave they keep their
        last identified values.
        """
        waves = np.array(fitted_calendar["waves"])
        births = [*fitted_calendar["births"], *fitted_calendar.get("cohorts", ())]
        fitted = replace(
            self, waves=waves, births=np.unique(births) if self.has_ages else waves[:1]
        )
        calendar = fitted.with_fitted_calendar(fitted_calendar).extended(self.waves, self.births)
        ends = fitted_calendar.get("identified_until", {}) if self.waves[-1] > waves[-1] else {}
        paths = {family: future_path(calendar.years, waves, last) for family, last in ends.items()}
        return replace(calendar, paths=paths)


def fitted_calendar_of(calendar: Calendar) -> FittedCalendar:
    """Return, as plain data, the waves and cohorts that give a fit's parameters their meaning."""
    return {
        "waves": calendar.waves.tolist(),
        "births": calendar.births[[0, -1]].tolist() if calendar.has_ages else [],
        "fitted_births": list(map(int, calendar.fitted_births)),
        "oldest": calendar.oldest,
        "cohorts": calendar.fitted_cohorts.tolist(),
    }
