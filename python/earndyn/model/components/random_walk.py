"""Permanent shocks, whose size may depend on skill."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from earndyn.model.algebra.calendar import Year
from earndyn.model.algebra.curves import Curve, CurveContext
from earndyn.model.algebra.mixtures import mixture_quantiles
from earndyn.model.algebra.program import ONE, ZERO, Nodes
from earndyn.model.algebra.regions import PositivePolynomial
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import THIRD, Kind, Scope, variance
from earndyn.model.components.component import (
    Component,
    Estimate,
    Part,
    PlainForm,
    Simulation,
    StateBlock,
    StreamForm,
    WholeForm,
)
from earndyn.model.components.initial_state import InitialState
from earndyn.model.components.personal import checked_personal
from earndyn.model.components.schedules import (
    Constant,
    Schedule,
    YearSchedule,
    require_shock_schedule,
    require_year_schedule,
)
from earndyn.model.components.skill import SkillPart
from earndyn.model.components.stream import StreamPart
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.errors import EarndynError, listing, require_flag, require_whole
from earndyn.support.findings import Finding

_RISK = Kind(0.0, held_at_first=True, margin=0.5, beyond_second=True)
# In standard deviations of skill: how far out the scale of shocks is kept positive, and how near
# a negative one is warned of. A line cannot be positive for all of an unbounded skill.
_REACH = 3.0
_LOUD_REACH = 2.0


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Component):
    """The sum of all shocks since entry.

    Parameters
    ----------
    var : schedule
        Of the shocks' variance.
    initial : bool
        Adds a personal starting value, with variance `var_initial`.
    loading : schedule
        A calendar factor on the whole component.
    base_year : int, optional
        The wave in which that factor is one. Left out, the first.
    priced : bool
        The model's linear skill price is that factor, so shocks are shocks to skill.
    risk_degree : int
        Scales each shock by 1 + risk(t) * theta + risk2(t) * theta^2 + ..., up to this power.
    risk : schedule
        Of those coefficients.
    positive_risk : bool
        In a bounded fit, keeps that scale positive within three standard deviations of mean skill.
    first_by_cohort : bool
        Each cohort that entered before the first wave has a variance of its own, `var_first`, for
        the sum of its earlier shocks.
    personal : str or list of str
        With "var", the shocks' variance differs by person. It is for `sample_posterior`.

    Raises
    ------
    EarndynError
        If it is both priced and loaded.
    """

    var: Schedule = Constant()
    initial: bool = False
    loading: YearSchedule = Constant()
    base_year: int | None = None
    priced: bool = False
    risk_degree: int = 0
    risk: YearSchedule = Constant()
    positive_risk: bool = True
    first_by_cohort: bool = False
    personal: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        require_shock_schedule(self.var)
        require_year_schedule("loading", self.loading)
        require_year_schedule("risk", self.risk)
        require_flag("initial", self.initial)
        require_flag("priced", self.priced)
        require_flag("positive_risk", self.positive_risk)
        require_flag("first_by_cohort", self.first_by_cohort)
        object.__setattr__(self, "personal", checked_personal(self.personal, ["var"]))
        require_whole("risk_degree", self.risk_degree, 0, 3)
        if self.priced and self.loading != Constant():
            raise EarndynError(
                "With priced=True the skill price is the loading. Leave out loading=."
            )

    @property
    def can_be_mixture(self) -> bool:
        return True

    @property
    def order(self) -> int:
        return 3 if self.risk_degree else 2

    @property
    def skill_power(self) -> int:
        return self.risk_degree

    def bind(self, scope: Scope) -> Part:
        return (RiskyWalk if self.risk_degree else Walk)(self, scope)


def _the_skill(scope: Scope, purpose: str) -> SkillPart:
    skills = [part for part in scope.parts.values() if isinstance(part, SkillPart)]
    if len(skills) != 1:
        raise EarndynError(
            f"{purpose} needs exactly one Skill in the model, and there are {len(skills)}."
        )
    return skills[0]


class Walk(StreamPart):
    def __init__(self, spec: RandomWalk, scope: Scope) -> None:
        self.initial = [ZERO, ZERO]
        if spec.initial:
            self.initial[0] = scope.declare("var_initial", variance(0.3))
            self.initial[1] = (
                scope.declare("third_initial", THIRD) if scope.calendar.order == 3 else ZERO
            )
        super().__init__(
            scope, spec.var, variance(0.015), spec.loading, spec.base_year, spec.personal
        )
        self.autoregression = (
            None if spec.risk_degree or spec.first_by_cohort else (ONE, self.initial[0])
        )
        if spec.priced:
            skill = _the_skill(scope, "priced=True")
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

    def _first_by_cohort(self, spec: RandomWalk) -> InitialState:
        """It takes the place of all shocks before the first wave."""
        calendar, scope = self.calendar, self.scope
        start = calendar.span[0]
        births = np.clip(calendar.births, *calendar.fitted_births)
        early = np.unique(births[births + calendar.entry_age < start])
        if not len(early):
            lack = "cohort that did" if calendar.has_ages else "ages"
            raise EarndynError(
                "first_by_cohort is for cohorts that entered before the first wave, and the panel "
                f"has no {lack}. Leave it out."
            )
        if getattr(getattr(spec.var, "by_year", spec.var), "pre_trend", False):
            raise EarndynError(
                "first_by_cohort and pre_trend both stand for shocks before the first wave. Leave "
                "out one of them."
            )
        moments = np.full((2, len(births), 1), ZERO)
        for birth in early:
            moments[0, births == birth] = scope.declare("var_first", variance(0.15), Year(birth))
            if calendar.order == 3:
                moments[1, births == birth] = scope.declare("third_first", THIRD, Year(birth))
        self.rewrite_years(lambda by_year: np.where(calendar.years < start, ZERO, by_year))
        responses = np.tile(self.loading[:, None], (len(births), 1, 1))
        return InitialState(scope, moments[0], moments[1], responses)

    def years_that_matter(self, runs: Runs) -> list[int]:
        return [-1]

    def add_moments(self, runs: Runs) -> None:
        super().add_moments(runs)
        if self.first is not None:
            self.first.add_moments(runs)
        if self.initial[runs.order - 2] != ZERO:
            members = runs.members(by_cohort=False)
            members.add(
                self.initial[runs.order - 2], *self.loading[self.calendar.wave_index(members.years)]
            )

    def simulate(self, simulation: Simulation) -> Floats:
        second, third = simulation.value(np.array(self.initial))
        start = simulation.draw(np.full(len(simulation.cohort), second), third, self.scope.prefix)
        paths = super().simulate(simulation) + np.outer(start, simulation.value(self.loading))
        return paths if self.first is None else paths + self.first.simulate(simulation)

    def plain_form(self) -> PlainForm | None:
        return self.plain_stream(ONE) if self.initial[0] == ZERO and self.first is None else None

    def whole_form(self) -> WholeForm:
        responses = [] if self.first is None else [self.first.standard_responses()]
        if self.initial[0] != ZERO:
            loaded = self.program.product(self.program.power(self.initial[0], 0.5), self.loading)
            responses.append(np.tile(loaded[:, None], (len(self.calendar.births), 1, 1)))
        stacked = np.concatenate(responses, axis=2) if responses else None
        return WholeForm(responses=stacked, stream=self.stream_form())

    def state_block(self) -> StateBlock:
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
        curves = super().curves(context)
        if self.first is not None:
            variances = self.first.variances[:, 0]
            births = self.calendar.births
            own = (variances != ZERO) & (np.clip(births, *self.calendar.fitted_births) == births)
            curve = Curve.over(variances[own], cohort=births[own])
            curves["first_variance_by_cohort"] = curve.not_negative()
        return curves


class RiskyWalk(Walk):
    """Each shock is h(theta) * e, with h(0) = 1, so `var` and `third` hold at average skill."""

    def __init__(self, spec: RandomWalk, scope: Scope) -> None:
        super().__init__(spec, scope)
        self.skill = _the_skill(scope, "risk_degree")
        self.has_cohort_effects = True
        self.powers = np.arange(spec.risk_degree + 1)
        names = [f"risk{power if power > 1 else ''}" for power in self.powers[1:]]
        slopes = [
            spec.risk.declare(scope, name, _RISK._replace(step=0.2**power / 4, skill_power=power))
            for power, name in enumerate(names, 1)
        ]
        self.risk = np.column_stack([np.full(len(self.calendar.years), ONE), *slopes])
        self.risk_names: list[str] = []
        for label in spec.risk.basis(self.calendar)[0]:
            coefficients = tuple(scope.name(name, label) for name in names)
            self.risk_names += coefficients
            if self.skill.scale is not None:
                self.skill.scale.divided |= {
                    name: power for power, name in enumerate(coefficients, 1)
                }
            if spec.positive_risk:
                scope.regions.append(
                    PositivePolynomial(coefficients, self.skill.distribution.variance, _REACH)
                )

    def _expected(self, order: int, moments: Nodes) -> Nodes:
        """E[h^order * g], from `moments`, whose last axes are E[theta^(d + e + ...) * g]."""
        result = moments[:, None]
        for _ in range(order):
            result = self.program.total(
                result, self.risk.reshape(len(self.risk), *[1] * (result.ndim - 3), -1)
            )
        return result

    def shock_moments(self, order: int) -> Nodes:
        raw = self.skill.distribution.moments[:, sum(np.ix_(*[self.powers] * order))]
        return self.program.product(super().shock_moments(order), self._expected(order, raw))

    @cached_property
    def _with_skill(self) -> Nodes:
        """E[priced skill in a wave * a year's squared shock]: classes by years by waves."""
        covariances = self.skill.features.with_powers(self.powers[:, None] + self.powers)
        by_power = self.program.product(
            super().shock_moments(2)[..., None], self._expected(2, covariances)
        )
        return self.program.total(by_power[:, :, None], self.skill.prices)

    def add_cross_moments(self, runs: Runs) -> None:
        if runs.order == 2:
            return
        calendar = self.calendar
        table = self._with_skill
        for priced, shocked in ((0, [1, 2]), (1, [0, 2]), (2, [0, 1])):

            def factors(
                years: Ints,
                cohort: Ints,
                when: Ints,
                priced: int = priced,
                shocked: list[int] = shocked,
            ) -> list[Nodes]:
                waves = calendar.wave_index(years)
                return [
                    table[cohort % len(table), calendar.year_index(when), waves[priced]],
                    *self.loading[waves[shocked]],
                ]

            if len(table) == 1:
                self.sum_for_all_cohorts(runs, shocked[1], factors)
            else:
                keyed_by = [0, 1, 2] if self.loaded else [priced, shocked[1]]
                self.sum_by_cohort(
                    runs, shocked[1], factors, keyed_by, stationary=False, loaded=False
                )

    def simulate(self, simulation: Simulation) -> Floats:
        self._risk_values = simulation.value(self.risk)
        return super().simulate(simulation)

    def scaled(self, shocks: Floats, simulation: Simulation, people: Ints, years: Flags) -> Floats:
        skill = simulation.traits["skill"][people, None]
        return shocks * (skill**self.powers @ self._risk_values[years].T)

    def stream_form(self) -> StreamForm:
        return replace(super().stream_form(), risk=self.risk[:, 1:])

    def state_block(self) -> StateBlock:
        raise EarndynError(
            f"The shocks of {self.scope.prefix} scale with skill, so the model is not linear and "
            "the Kalman filter does not apply. Use risk_degree=0, or fit()."
        )

    def review(self, estimate: Estimate) -> list[Finding]:
        name = self.scope.prefix
        variances = self.skill.distribution.moments[:, 2]
        deviation = np.sqrt(np.abs(estimate.value(variances)).mean())
        skills = np.linspace(-_LOUD_REACH, _LOUD_REACH, 41) * deviation
        factors = estimate.value(self.risk) @ (skills[:, None] ** self.powers).T
        if len(years := self.calendar.years[(factors < 0).any(axis=1)]):
            text = (
                f"The scale of the shocks to {name} is negative within {_LOUD_REACH:g} standard "
                f"deviations of mean skill in {len(years)} years, up to {years[-1]}, which the "
                f"model rules out. {name}.risk and {name}.third are not to be trusted. Use a "
                "bounded fit with positive_risk=True, and check fix=."
            )
            return [Finding(text, warns=True)]
        if reached := [
            coefficient for coefficient in self.risk_names if coefficient in estimate.at_bound
        ]:
            text = (
                "The estimate rests on the edge that keeps the scale of the shocks positive within "
                f"{_REACH:g} standard deviations of mean skill, for {listing(reached, 3)}."
            )
            advice = ' With risk="constant" it is better determined.' * (
                len(self.risk_names) >= len(self.powers)
            )
            return [Finding(text + advice)]
        return []

    def variances_by_wave(self, context: CurveContext) -> Nodes:
        """Averaged over skill, and over cohorts where their skills differ."""
        raw = self.skill.distribution.moments[:, sum(np.ix_(self.powers, self.powers))]
        factor = self._expected(2, raw)[:, self.calendar.year_index(self.calendar.waves)]
        if len(factor) > 1:
            factor = self.program.total(factor.T, scale=context.shares.T)[None]
        by_year = self.variances.by_year
        if (self.risk == self.risk[0]).all() and (by_year == by_year[0]).all() and len(raw) == 1:
            return np.full(factor.shape[1], self.program.product(by_year[0], factor[0, 0]))
        return self.program.product(super().variances_by_wave(context), factor[0])

    def curves(self, context: CurveContext) -> dict[str, Curve]:
        """Adds the permanent variance of people at three quantiles of skill."""
        calendar = self.calendar
        normals = self.skill.distribution.normals()
        assert normals is not None
        levels = np.array([0.1, 0.5, 0.9])
        entered = (calendar.experience >= 0)[:, None, :] & (
            calendar.years <= calendar.waves[:, None]
        )

        def variances(
            mixture: Floats, risk: Floats, shocks: Floats, loading: Floats, initial: Floats
        ) -> Floats:
            scale = mixture_quantiles(mixture, levels)[:, None] ** self.powers @ risk.T
            felt = (context.shares[:, :, None] * entered * shocks[:, None, :]).sum(axis=0)
            return (np.square(scale) @ felt.T + initial) * loading**2

        initial = np.array(self.initial[0])
        if self.first is not None:
            by_wave = self.program.total(self.first.variances[:, 0], scale=context.shares.T)
            initial = self.program.add(initial, by_wave)
        inputs = [
            np.stack(normals),
            self.risk,
            super().shock_moments(2),
            self.loading,
            initial,
        ]
        labels = [f"{level:.0%}" for level in levels]
        curve = Curve.derived(variances, inputs, quantile=labels, year=calendar.waves)
        return super().curves(context) | {"permanent_risk": curve.not_negative()}
