"""The component that multiplies other components by factors by year, age and cohort."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import numpy as np

from earndyn.model.algebra.curves import Curve, CurveContext
from earndyn.model.algebra.program import ZERO
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import LOADING, Scope
from earndyn.model.parts.component import Component, Estimate, Part, Restart, Simulation, StateBlock
from earndyn.model.parts.sources import Kind, View
from earndyn.model.schedules.loadings import declare_loadings
from earndyn.model.schedules.schedule import Schedule, Table, declare_factors, factors_of
from earndyn.model.schedules.years import Constant, YearSchedule
from earndyn.support.arrays import Floats
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, listing, require_flag, require_type


@dataclass(frozen=True)
class Scaled(Component):
    """A component times factors by year, age and cohort, each of which is one at its base.

    For person i in year t, at age a and with birth year c::

        y[i,t] = loading[t] * loading_age[a] * loading_cohort[c] * z[i,t]

    Here z is the component, or the sum of several, and it keeps its own parameters. The factors'
    parameters are named as in the equation, and a factor that `by` leaves out is one. What z passes
    through to other outcomes is not scaled.

    Parameters
    ----------
    component : Component or list
        What is scaled. Several components share the factors, and count as one part of the variance.
    by : schedule
        The factors, such as ByCohort(), or a product such as ByYear() * ByCohort().
    base_year : int, optional
        The wave in which the factor by year is one. By default, the first.
    from_first_wave : bool
        The component starts in the first wave for all cohorts alike, and not at entry.
    outcome : str, optional
        The outcome that it belongs to, where the panel has several. By default, the component's.

    Raises
    ------
    EarndynError
        If the component is tied to a skill, or would have two factors by year.

    References
    ----------
    Moffitt, R. and S. Zhang (2018). The extended semiparametric (ESP) model of permanent-transitory
    decompositions of earnings variances. From the online appendix to "Income volatility and the
    PSID: past research and new results".

    The manual's gallery uses it for the models of Baker and Solon (2003) and of Moffitt and
    Gottschalk (2012).
    """

    component: Component | Sequence[Component]
    by: Schedule = Constant()
    _: KW_ONLY
    base_year: int | None = None
    from_first_wave: bool = False

    def __post_init__(self) -> None:
        """Check the schedules, and refuse components that cannot be scaled."""
        if isinstance(self.component, list | tuple) and self.component:
            object.__setattr__(self, "component", tuple(self.component))
        require_flag("from_first_wave", self.from_first_wave)
        by_year = factors_of("by", self.by)[0].axis == "year" and self.by != Constant()
        for inner in self._inner:
            require_type(
                "component", inner, Component, "Give a component such as ARMA(), or a list of them."
            )
            if (
                inner.skill_power
                or getattr(inner, "priced", False)
                or getattr(inner, "personal", ())
            ):
                raise EarndynError(
                    "Shocks that depend on skill, or differ by person, cannot be scaled. Give "
                    "their variance a schedule instead."
                )
            if getattr(inner, "correlated_with", None):
                raise EarndynError(
                    "Correlated shocks cannot be scaled. Give them loading= instead."
                )
            if by_year and (
                inner.binds_first or getattr(inner, "loading", Constant()) != Constant()
            ):
                raise EarndynError(
                    f"This {type(inner).__name__} has a factor by year of its own. Scale it only "
                    "by age or cohort."
                )
        outcomes = {each.outcome for each in (self, *self._inner)} - {None}
        if len(outcomes) > 1:
            raise EarndynError(
                "Components that are scaled together must belong to one outcome. Give them the "
                "same outcome=."
            )
        object.__setattr__(self, "outcome", next(iter(outcomes), None))

    @property
    def _inner(self) -> Sequence[Component]:
        """The components that are scaled, as a tuple even if there is only one."""
        return self.component if isinstance(self.component, tuple) else (self.component,)

    @property
    def passes_to(self) -> list[str]:
        return [name for inner in self._inner for name in inner.passes_to]

    @property
    def order(self) -> int:
        return max(inner.order for inner in self._inner)

    @property
    def starts_with_sample(self) -> bool:
        return self.from_first_wave or any(inner.starts_with_sample for inner in self._inner)

    @property
    def has_level(self) -> bool:
        return any(inner.has_level for inner in self._inner)

    def bind(self, scope: Scope) -> Part:
        """Declare the parameters of the factors and of the inner components on a calendar."""
        return ScaledPart(self, self._inner, scope)


class ScaledPart(Part):
    """Scaled components on a given calendar, with their parameters declared.

    `factor` is the product of the factors, as cohorts by waves. With `from_first_wave`, all cohorts
    take the moments of the cohort `birth`, which enters in the first wave.
    """

    def __init__(self, spec: Scaled, components: Sequence[Component], scope: Scope) -> None:
        """Declare the inner components' parameters, and the factors that multiply their sum."""
        super().__init__(scope)
        calendar = self.calendar
        self.birth = calendar.year_range[0] - calendar.entry_age if spec.from_first_wave else None
        if self.birth is not None:
            as_one = {"births": np.array([self.birth]), "fitted_births": (self.birth, self.birth)}
            scope = replace(scope, calendar=replace(calendar, **as_one))  # type: ignore[arg-type]
        self.inner = [component.bind(scope) for component in components]
        self.n_starts = max(part.n_starts for part in self.inner)
        self.memory = max(part.memory for part in self.inner)
        self.pass_throughs = {
            outcome: grid for part in self.inner for outcome, grid in part.pass_throughs.items()
        }
        schedules = factors_of("by", spec.by)
        others = [schedule for schedule in schedules if schedule.axis != "year"]
        table = Table.of(calendar, declare_factors(self.scope, others, "loading", lower=-np.inf))
        self.factor = calendar.by_wave(table.grid(self.scope))
        self.by_year = None
        if isinstance(first := schedules[0], YearSchedule) and first != Constant():
            terms = {"loading": (first, LOADING)}
            self.by_year = declare_loadings(self.scope, spec.base_year, terms)[0][:, 0]
            self.factor = self.program.product(self.factor, self.by_year)
        names = [parameter.name for parameter in scope.parameters]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise EarndynError(
                f"Components that are scaled together both have {listing(twice, 3)}. Scale them "
                "separately, and tie their factors with restrict=."
            )

    @property
    def without_lag(self) -> list[str]:
        return [name for part in self.inner for name in part.without_lag]

    def add_moments(self, runs: Runs) -> None:
        """Add the inner components' moments to `runs`, times their years' and cohort's factors."""

        def add(alone: Runs) -> None:
            for part in self.inner:
                part.add(alone)

        members, moments = runs.each_cohort(self.program, add, self.birth)
        members.add(moments, *members.factors(self.calendar, {self.scope.outcome: self.factor}))

    add_pass_through = add_moments

    def simulate(self, simulation: Simulation) -> Floats:
        """Simulate the sum of the inner components, times the factors, by person and wave."""
        within = (
            simulation if self.birth is None else replace(simulation, cohort=0 * simulation.cohort)
        )
        paths = np.sum([part.simulate(within) for part in self.inner], axis=0)
        return paths * simulation.value(self.factor)[simulation.cohort]

    def kinds(self, view: View) -> list[Kind]:
        """Return every combination of the inner components' kinds of people, times the factors."""
        within = view if self.birth is None else replace(view, cohort=0)
        factor = view.value(self.factor[view.cohort]) ** (view.outcome == self.scope.outcome)
        each = [part.kinds(within) for part in self.inner if part.reaches(view.outcome)]
        return [
            Kind(
                math.prod(kind.share for kind in kinds),
                [source for kind in kinds for source in kind.sources],
                sum(kind.path for kind in kinds),
            ).scaled(factor)
            for kinds in itertools.product(*each)
        ]

    def _scaled(self, block: StateBlock) -> StateBlock:
        """Return an inner part's state-space block, with its loading multiplied by the factors.

        With `from_first_wave`, the block is also extended to all the calendar's cohorts and years.
        """
        calendar = self.calendar
        cohorts = partial(
            np.repeat, repeats=1 if self.birth is None else len(calendar.births), axis=0
        )
        before = (len(calendar.years) - len(block.transition), 0)
        return StateBlock(
            np.pad(block.transition, [before, (0, 0), (0, 0)], mode="edge"),
            block.impact,
            np.pad(cohorts(block.shock_variance), [(0, 0), before], constant_values=ZERO),
            cohorts(block.initial),
            self.program.product(block.loading, self.factor[..., None]),
            {outcome: cohorts(loading) for outcome, loading in block.passed_through.items()},
        )

    def state_blocks(self) -> list[StateBlock]:
        """Return the inner components' Kalman filter states, with loadings times the factors."""
        return [self._scaled(block) for part in self.inner for block in part.state_blocks()]

    def state_block(self) -> StateBlock:
        """Return the state-space form of the first shock among the components being scaled.

        The other shocks are left out, so use `state_blocks` for the whole.
        """
        return self.state_blocks()[0]

    def start(self, number: int, random: np.random.Generator, scale: float) -> dict[str, float]:
        """Return the inner components' starting values for the numbered start of the search."""
        return {k: v for part in self.inner for k, v in part.start(number, random, scale).items()}

    def restarts(self, values: Mapping[str, float]) -> list[Restart]:
        """Return the further starting points that the inner components suggest near `values`."""
        return [restart for part in self.inner for restart in part.restarts(values)]

    def mirror(self, values: dict[str, float]) -> dict[str, float]:
        """Return the changes to `values` that put the inner components in their preferred form."""
        return {name: value for part in self.inner for name, value in part.mirror(values).items()}

    def sample_diagnostics(self) -> list[str]:
        """Return what the sample's calendar leaves unidentified in the inner components."""
        return [text for part in self.inner for text in part.sample_diagnostics()]

    def review(self, estimate: Estimate) -> list[Diagnostic]:
        """Return the diagnostics of the inner components' estimates."""
        return [diagnostic for part in self.inner for diagnostic in part.review(estimate)]

    def curves(self, context: CurveContext) -> dict[str, Curve]:
        """Return the curve of the factor by year, if there is one.

        The inner parts' curves are not offered, because they would leave out the factors.
        """
        if self.by_year is None:
            return {}
        name, waves = [self.scope.prefix], self.calendar.waves
        return {"loadings": Curve.over(self.by_year, component=name, year=waves)}
