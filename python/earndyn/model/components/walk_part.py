"""The moments, simulation and state-space form of a random walk."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from earndyn.model.algebra.calendar import Year
from earndyn.model.algebra.curves import Curve, CurveContext
from earndyn.model.algebra.program import ONE, ZERO, Nodes
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import THIRD, Scope, variance
from earndyn.model.components.skill import SkillPart
from earndyn.model.parts.component import (
    Component,
    GibbsForm,
    SieveForm,
    Simulation,
    StateBlock,
)
from earndyn.model.parts.heterogeneity import PersonalVariance
from earndyn.model.parts.initial_state import InitialState
from earndyn.model.parts.pass_through import PassThrough, with_shock_states
from earndyn.model.parts.shock_process import ShockProcessPart
from earndyn.model.parts.sources import Kind, Source, View
from earndyn.model.schedules.schedule import Schedule
from earndyn.model.schedules.years import Constant, YearSchedule
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError

# Gauss's two points in the year. Half of the shocks at each give exact moments up to the third.
_ARRIVALS = 0.5 + np.array([-1, 1]) / np.sqrt(12)


@dataclass(frozen=True, kw_only=True)
class WalkSettings(Component):
    """The fields of `RandomWalk`, which documents and checks them."""

    var: Schedule = Constant()
    initial: bool = False
    loading: YearSchedule = Constant()
    base_year: int | None = None
    priced: bool = False
    risk_degree: int = 0
    risk: YearSchedule = Constant()
    positive_risk: bool = True
    first_by_cohort: bool = False
    personal: PersonalVariance | Sequence[PersonalVariance] = ()
    time_aggregation: bool = False
    pass_through: PassThrough = ()
    skew: YearSchedule | None = None
    correlated_with: str | None = None


def the_skill(scope: Scope, purpose: str) -> SkillPart:
    """Return the one skill part of the scope's outcome, or raise an error if there is not one.

    `purpose` names the option that needs skill, for the message.
    """
    skills = [
        part
        for part in scope.parts.values()
        if isinstance(part, SkillPart) and part.reaches(scope.outcome)
    ]
    if len(skills) != 1:
        raise EarndynError(
            f"{purpose} needs exactly one Skill in the model, and there are {len(skills)}."
        )
    return skills[0]


class Walk(ShockProcessPart):
    """A random walk on a given calendar, with its parameters declared.

    `initial` is the variance and the third moment of the starting value, or ZERO. `first` is the
    cohort-specific state that `first_by_cohort` asks for, or None.
    """

    def __init__(self, spec: WalkSettings, scope: Scope) -> None:
        """Declare the parameters of a random walk's shocks, loadings and any initial condition."""
        self.initial = [ZERO, ZERO]
        if spec.initial:
            scope.record_entry_convention("var_initial", "third_initial")
            self.initial[0] = scope.declare("var_initial", variance(0.3))
            self.initial[1] = (
                scope.declare("third_initial", THIRD) if scope.calendar.order == 3 else ZERO
            )
        super().__init__(
            scope,
            spec.var,
            variance(0.015),
            spec.loading,
            spec.base_year,
            spec.personal,
            spec.pass_through,
            spec.skew,
        )
        if spec.initial:
            self.check_third("third_initial", *self.initial)
        self.autoregression = (
            None if spec.risk_degree or spec.first_by_cohort else (ONE, self.initial[0])
        )
        if spec.priced:
            skill = the_skill(scope, "priced=True")
            if not skill.is_linear:
                raise EarndynError(
                    "Shocks to skill can be priced only linearly. Use Skill(degree=1) with "
                    "priced=True."
                )
            self.loading = skill.prices[:, 0]
            self.loaded = True
            if skill.scale is not None:
                skill.scale.components.append(scope.prefix)
        self.first = self._first_by_cohort(spec) if spec.first_by_cohort else None

    def _first_by_cohort(self, spec: WalkSettings) -> InitialState:
        """Declare `var_first` for each cohort that entered before the first wave.

        Return the resulting initial state. It takes the place of all shocks before the first wave,
        whose moments are set to zero.
        """
        calendar, scope = self.calendar, self.scope
        start = calendar.year_range[0]
        births = np.clip(calendar.births, *calendar.fitted_births)
        if calendar.fitted_waves is not None:  # A new cohort is like the next that was fitted.
            births = calendar.fitted_cohorts[np.searchsorted(calendar.fitted_cohorts, births)]
        early = np.unique(births[births + calendar.entry_age < start])
        if not len(early):
            lack = "such cohort" if calendar.has_ages else "ages"
            raise EarndynError(
                "first_by_cohort is for cohorts that entered before the first wave, and the panel "
                f"has no {lack}. Leave out first_by_cohort."
            )
        by_year = getattr(spec.var, "factors", [getattr(spec.var, "by_year", spec.var)])[0]
        if getattr(by_year, "pre_trend", False):
            raise EarndynError(
                "first_by_cohort and pre_trend both stand for shocks before the first wave. Leave "
                "out one of them."
            )
        moments = np.full((2, len(births), 1), ZERO)
        for birth in early:
            moments[0, births == birth] = scope.declare("var_first", variance(0.15), Year(birth))
            if calendar.order == 3:
                moments[1, births == birth] = scope.declare("third_first", THIRD, Year(birth))
        self.check_third("third_first", *moments[:, np.isin(births, early), 0])
        self.rewrite_years(lambda by_year: np.where(calendar.years < start, ZERO, by_year))
        responses = np.tile(self.loading[:, None], (len(births), 1, 1))
        return InitialState(scope, moments[0], moments[1], responses)

    def years_that_matter(self, runs: Runs) -> list[int]:
        """Return the position of a moment's earliest year, the only one that a walk needs."""
        return [-1]

    def add_moments(self, runs: Runs) -> None:
        """Add the random walk's moments, and those of its initial condition, to `runs`."""
        super().add_moments(runs)
        if self.first is not None:
            self.first.add_moments(runs)
        if self.initial[runs.order - 2] != ZERO:
            members = runs.members(by_cohort=False)
            members.add(
                self.initial[runs.order - 2], *self.loading[self.calendar.wave_index(members.years)]
            )

    def simulate(self, simulation: Simulation) -> Floats:
        """Simulate the random walk with its initial condition, by person and wave."""
        second, third = simulation.value(np.array(self.initial))
        start = simulation.draw(np.full(len(simulation.cohort), second), third, self.scope.prefix)
        paths = super().simulate(simulation) + np.outer(start, simulation.value(self.loading))
        return paths if self.first is None else paths + self.first.simulate(simulation)

    def initial_sources(self, view: View) -> list[Source]:
        """Return the walk's starting value, and any sum of shocks before the first wave."""
        effects = view.value(self.loading)[:, None] * (view.outcome == self.scope.outcome)
        start = Source.of(self.scope.prefix, effects, *view.value(np.array(self.initial)[:, None]))
        return [start] if self.first is None else [start, self.first.source(view)]

    def gibbs_form(self) -> GibbsForm | None:
        """Return the walk as the Gibbs sampler needs it, or None if it has an initial condition."""
        return self.gibbs_process(ONE) if self.initial[0] == ZERO and self.first is None else None

    def sieve_form(self) -> SieveForm | None:
        """Return the walk as the semi-nonparametric sampler needs it, or None if unsuited."""
        if not self.is_standard:
            return None
        responses = [] if self.first is None else [self.first.standard_responses()]
        if self.initial[0] != ZERO:
            loaded = self.program.product(self.program.power(self.initial[0], 0.5), self.loading)
            responses.append(np.tile(loaded[:, None], (len(self.calendar.births), 1, 1)))
        stacked = np.concatenate(responses, axis=2) if responses else None
        return SieveForm(responses=stacked, process=self.process_form())

    def state_block(self) -> StateBlock:
        """Return the random walk's part of the state-space model, for the Kalman filter."""
        n_cohorts = len(self.calendar.births)
        block = StateBlock(
            np.full((len(self.calendar.years), 1, 1), ONE),
            np.array([ONE]),
            self.shock_variance_from_entry(),
            np.full((n_cohorts, 1, 1), self.initial[0]),
            np.tile(self.loading[:, None], (n_cohorts, 1, 1)),
        )
        return block if self.first is None else self.first.beside(block)

    def curves(self, context: CurveContext) -> dict[str, Curve]:
        """Return the curves that figures draw of the walk, with any first variance by cohort."""
        curves = super().curves(context)
        if self.first is not None:
            variances = self.first.variances[:, 0]
            births = self.calendar.births
            has_variance = (variances != ZERO) & (
                np.clip(births, *self.calendar.fitted_births) == births
            )
            curve = Curve.over(variances[has_variance], cohort=births[has_variance])
            curves["first_variance_by_cohort"] = curve.not_negative()
        return curves


class AggregatedWalk(Walk):
    """A time-aggregated random walk, whose shocks arrive evenly through the year.

    It is computed as the sum of two independent walks, whose shocks come early and late in the
    year.
    """

    not_yet = ZERO  # In one of them, the share of the year that passes before the shock.

    @property
    def is_standard(self) -> bool:
        return False

    @cached_property
    def _halves(self) -> list["AggregatedWalk"]:
        """Two random walks whose sum stands for one with shocks that arrive all through the year.

        Their shocks come early and late in the year, each with half of the shocks' moments. Only
        the first keeps the initial conditions.
        """
        halves = [copy.copy(self) for _ in _ARRIVALS]
        for half, arrival in zip(halves, self.program.constant(_ARRIVALS)):
            half.not_yet = arrival
            half.scale_shocks(0.5)
        halves[1].initial, halves[1].first = [ZERO, ZERO], None
        return halves

    def response(self, year: Ints, cohort: Ints, lag: Ints) -> Nodes:
        """Return the nodes of a shock's effect after `lag` years, which is partial at lag 0."""
        at_once = self.program.add(ONE, self.not_yet, scale=[1, -1])
        return np.where(lag == 0, at_once, super().response(year, cohort, lag))

    def years_that_matter(self, runs: Runs) -> list[int]:
        """Return the positions of all of a moment's years, which all matter when aggregated."""
        return list(range(runs.order))

    def add_moments(self, runs: Runs) -> None:
        """Add the time-aggregated walk's moments to `runs`, as the sum of its two halves."""
        for half in self._halves:
            Walk.add_moments(half, runs)

    def add_pass_through(self, runs: Runs) -> None:
        """Add the model moments that arise as the walk's shocks move other outcomes."""
        for half in self._halves:
            Walk.add_pass_through(half, runs)

    def simulate(self, simulation: Simulation) -> Floats:
        """Simulate the time-aggregated walk by person and wave, as the sum of its two halves."""
        return np.sum([Walk.simulate(half, simulation) for half in self._halves], axis=0)

    def kinds(self, view: View) -> list[Kind]:
        """Return the year's whole shock, and white noise for when in the year its parts came."""
        early, late = (half.shock_source(view) for half in self._halves)
        whole = Source((early.effects + late.effects) / np.sqrt(2), early.skews / np.sqrt(2))
        timing = Source((early.effects - late.effects) / np.sqrt(2), 0 * early.skews)
        return [Kind(1.0, [reduce(Source.after, self.initial_sources(view), whole), timing])]

    def state_blocks(self) -> list[StateBlock]:
        """Return the states of the time-aggregated walk's two halves, for the Kalman filter."""
        return [
            with_shock_states(self.scope, half.state_block(), self.pass_throughs, half.not_yet)
            for half in self._halves
        ]
