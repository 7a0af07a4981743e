"""One cohort's working life under a model: its years, its covariances and its age profile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from earndyn.data.age_profile import age_profile
from earndyn.data.panel import Panel, finished, for_each_implicate
from earndyn.data.stores.joint import stores_by_outcome
from earndyn.model.algebra.calendar import Calendar
from earndyn.model.algebra.program import Nodes
from earndyn.model.algebra.scope import Scope
from earndyn.model.dated import moment_nodes
from earndyn.model.simulation import simulated_values
from earndyn.moments.mix import AgeMix
from earndyn.projections.scenario import Derived, Scenario
from earndyn.results.estimates import Estimates
from earndyn.results.model_estimates import ModelEstimates
from earndyn.results.sample import ModelSample
from earndyn.support.arrays import Floats, Ints
from earndyn.support.categories import DataWarning, SpecificationWarning
from earndyn.support.errors import EarndynError, listing, require_range, require_whole, warn
from earndyn.support.limits import MAX_AGE

# Mean log earnings by age, or False for none. True stands for the first stage's.
AgeProfile: TypeAlias = bool | Mapping[int, float] | pd.Series | Sequence[float]


def _usual_cohort(scenario: Scenario) -> int:
    """Return the middle cohort, or a later one if the model knows no shocks before the sample."""
    model, calendar = scenario.dated_model.model, scenario.dated_model.calendar
    middle = int(calendar.births[calendar.middle])
    if any(component.starts_with_sample for component in model.components.values()):
        return max(middle, calendar.year_range[0] - calendar.entry_age)
    return middle


@dataclass(frozen=True, eq=False)
class Life:
    """A scenario that covers one birth cohort at some consecutive ages, and one of its outcomes."""

    scenario: Scenario
    birth: int
    ages: Ints
    years: Ints
    outcome: int

    @classmethod
    def of(cls, scenario: Scenario, cohort: int | None, ages: Any, outcome: int) -> "Life":
        """Check a cohort and its ages, and carry the scenario to the years that they span.

        A model that was fitted without ages has one cohort, which enters at the first of `ages`.
        """
        calendar = scenario.dated_model.calendar
        youngest, oldest = require_range("ages", ages)
        if not calendar.entry_age <= youngest < oldest <= MAX_AGE:
            raise EarndynError(
                f"ages must span at least two years, from no earlier than the model's entry age, "
                f"{calendar.entry_age}, to no later than {MAX_AGE}."
            )
        if cohort is not None and not calendar.has_ages:
            raise EarndynError("cohort= needs a fit to a panel with ages. Leave it out.")
        birth = _usual_cohort(scenario) if cohort is None else require_whole("cohort", cohort)
        each_age = np.arange(youngest, oldest + 1)
        years = birth + each_age - (0 if calendar.has_ages else youngest)
        return cls(scenario.extended(years, np.array([birth])), birth, each_age, years, outcome)

    def changed(self, **fields: Any) -> "Life":
        """Return the life with these fields of its calendar replaced."""
        return replace(self, scenario=self.scenario.changed(**fields))

    @property
    def calendar(self) -> Calendar:
        """The years and cohorts of the scenario."""
        return self.scenario.dated_model.calendar

    @property
    def cohort(self) -> int:
        """The cohort's position in the calendar."""
        return int(self.calendar.cohort_index(np.array(self.birth)))

    def moments(
        self, later: Ints, earlier: Ints, order: int = 2, only: str | None = None
    ) -> Derived:
        """Return the evaluator of the moments at pairs of ages, which are given by position."""
        years = self.years[[later, earlier, earlier]]
        outcomes = np.full((2, len(later)), self.outcome) if self.outcome else None
        mix = AgeMix.one_each(np.full(len(later), self.birth), years, order, 0, outcomes)

        def build(scope: Scope) -> Nodes:
            return moment_nodes(scope, mix, only)

        return self.scenario.written(build, mix.share)

    def covariances(self, only: str | None = None) -> Derived:
        """Return the evaluator of the flattened covariance matrix by age, or one component's."""
        later, earlier = np.tril_indices(len(self.ages))
        places = np.zeros((len(self.ages),) * 2, dtype=int)
        places[later, earlier] = places[earlier, later] = np.arange(len(later))
        return Derived(
            [self.moments(later, earlier, only=only)], lambda cells: cells[places.ravel()]
        )

    def matrix(self, covariances: Derived) -> Floats:
        """Return the result of `covariances` at the estimates, as ages by ages."""
        return covariances.values(self.scenario.point).reshape(len(self.ages), -1)

    def simulated(self, people: int, random: np.random.Generator) -> Floats:
        """Draw people's residuals at each age from the model itself, as people by ages."""
        seen = np.tile(np.isin(self.calendar.waves, self.years), (people, 1))
        scenario, cohorts = self.scenario, np.full(people, self.cohort)
        drawn = simulated_values(
            scenario.dated_model.open(), scenario.values, cohorts, seen, random, {}
        )
        return drawn[self.outcome].reshape(people, -1)


def usual_ages(estimates: ModelEstimates) -> tuple[int, int]:
    """Return the youngest and oldest age of a fit's sample, or else its years counted from zero."""
    section, calendar = estimates.sample.shown_section, estimates.dated_model.calendar
    ages = section.ages[section.within(estimates.sample.age_groups)]
    return max(int(ages.min()), calendar.entry_age), int(ages.max())


def warn_if_of_changes(estimates: ModelEstimates) -> None:
    """Warn if a fit to changes has nothing in which people differ from the start."""
    components = estimates.dated_model.model.components.values()
    if estimates.differences and not any(component.has_level for component in components):
        warn(
            "The fit is to changes, and its model has no fixed effect. So people start out alike "
            "here, and inequality in levels is understated. To include those differences, fit "
            "levels with a Profile.",
            category=SpecificationWarning,
        )


def _fitted_profile(estimates: Estimates) -> pd.Series | None:
    """Return the first stage's age profile, or None, with a warning if the panel is not at hand."""
    sample, has_ages, outcome = estimates.sample, True, 0
    if isinstance(sample, ModelSample):
        has_ages, outcome = sample.section.has_ages, sample.outcome
    if sample.panel is None or sample.panel_at_hand is None:
        if has_ages and any("first stage" in entry.rule for entry in sample.account):
            warn(
                "The first stage's age profile needs the panel, which this result does not hold. "
                "So mean log earnings are the same at all ages. Give the profile with profile=, or "
                "say profile=False.",
                category=DataWarning,
            )
        return None

    def of_one(panel: Panel) -> pd.Series | None:
        return age_profile([*stores_by_outcome(finished(panel)).values()][outcome])

    found = [each for each in for_each_implicate(sample.panel, of_one) if each is not None]
    if not found:
        return None
    profile = pd.concat(found, axis=1).mean(axis=1).sort_index()
    profile.attrs = found[0].attrs
    return profile


def profile_at(ages: Ints, given: AgeProfile, estimates: Estimates | None) -> tuple[Floats, str]:
    """Return mean log earnings at `ages`, and a sentence that says where they come from."""
    if isinstance(given, bool):
        known = _fitted_profile(estimates) if given and estimates is not None else None
        if known is None:
            return np.zeros(len(ages)), "Mean log earnings are the same at all ages."
        first, last = known.index[[0, -1]]
        sentence = (
            f"Mean log earnings follow the first stage's age profile, which comes from "
            f"{listing(known.attrs['terms'], 5)} and holds any other regressor fixed."
        )
        if ages[0] < first or ages[-1] > last:
            sentence += f" It is flat outside the sample's ages, {first} to {last}."
        return np.interp(ages, known.index, known), sentence
    return _given_profile(ages, given), "Mean log earnings follow the given age profile."


def _given_profile(ages: Ints, given: Any) -> Floats:
    """Check a user's mean log earnings by age, and return them at `ages`."""
    try:
        known = pd.Series(given, None if hasattr(given, "items") else ages, dtype=float)
        known = known.set_axis(known.index.astype(int)).sort_index()
        is_sound = (
            np.isfinite(known).all() and known.index[0] <= ages[0] <= ages[-1] <= known.index[-1]
        )
    except (TypeError, ValueError, IndexError):
        is_sound = False
    if not is_sound or np.ptp(known) > 20:
        raise EarndynError(
            f"profile= must give mean earnings in logs at the ages {ages[0]} to {ages[-1]}: a list "
            "with one number for each age, or a dict from ages to numbers that spans them."
        )
    return np.interp(ages, known.index, known)
