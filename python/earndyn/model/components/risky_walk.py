"""Permanent shocks whose size depends on skill."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from earndyn.model.algebra.curves import Curve, CurveContext
from earndyn.model.algebra.mixtures import mixture_quantiles
from earndyn.model.algebra.program import ONE, Nodes
from earndyn.model.algebra.regions import PositivePolynomial
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import ParameterSpec, Scope
from earndyn.model.components.walk_part import Walk, WalkSettings, the_skill
from earndyn.model.parts.component import (
    Estimate,
    ShockProcessForm,
    Simulation,
    StateBlock,
)
from earndyn.model.parts.sources import Source, View
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.categories import SpecificationWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, listing

_RISK = ParameterSpec(0.0, fixed_at_first=True, margin=0.5, beyond_second=True)
# In standard deviations of skill: how far out the scale of shocks is kept positive, and how near
# a negative one is warned of. A line cannot be positive for all of an unbounded skill.
_REACH = 3.0
_LOUD_REACH = 2.0


class RiskyWalk(Walk):
    """A random walk whose shocks are `h(theta) * e`, where h is a polynomial in skill theta.

    Since h(0) = 1, the parameters `var` and `third` are the shocks' moments at average skill.
    `risk` holds the coefficients of h, as years by powers of skill.
    """

    def __init__(self, spec: WalkSettings, scope: Scope) -> None:
        """Declare a random walk's parameters, and the coefficients of the polynomial h in skill."""
        super().__init__(spec, scope)
        self.skill = the_skill(scope, "risk_degree")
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
        """Average a power of the shocks' scale h(theta) over skill theta, for the model's moments.

        Return nodes (formulas) for `E[h(theta)^order * g]` in each year, for some function g of
        skill. `moments` has the skill classes (cohorts, or one for all) first. Its last `order`
        axes are powers d, e, ..., and its entries are `E[theta^(d + e + ...) * g]`. The result is
        classes by years by any axes in between.
        """
        result = moments[:, None]
        for _ in range(order):
            result = self.program.total(
                result, self.risk.reshape(len(self.risk), *[1] * (result.ndim - 3), -1)
            )
        return result

    def shock_moments(self, order: int) -> Nodes:
        """Return the nodes of the shocks' second or third moments, with E[h(theta)^order]."""
        raw = self.skill.distribution.moments[:, sum(np.ix_(*[self.powers] * order))]
        return self.program.product(super().shock_moments(order), self._expected(order, raw))

    @cached_property
    def _with_skill(self) -> Nodes:
        """The co-movement of skill with the size of shocks, which enters earnings' third moments.

        It is E[priced skill in a wave * a year's squared shock], as cohorts (one if skill is alike
        in all) by years by waves.
        """
        covariances = self.skill.features.with_powers(self.powers[:, None] + self.powers)
        by_power = self.program.product(
            super().shock_moments(2)[..., None], self._expected(2, covariances)
        )
        return self.program.total(by_power[:, :, None], self.skill.prices)

    def add_cross_moments(self, runs: Runs) -> None:
        """Add the three third-moment terms that pair priced skill with a squared shock."""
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
        """Simulate the walk by person and wave, with shocks scaled by each person's h(theta)."""
        self._risk_values = simulation.value(self.risk)
        return super().simulate(simulation)

    def scaled(self, shocks: Floats, simulation: Simulation, people: Ints, years: Flags) -> Floats:
        """Multiply simulated `shocks` (people by years) by their scale at each person's skill.

        That scale is h(theta), a polynomial in skill theta.
        """
        skill = simulation.traits["skill"][people, None]
        return shocks * (skill**self.powers @ self._risk_values[years].T)

    def shock_source(self, view: View) -> Source:
        """Return the shocks of people with the view's skill, which scales them by h(theta)."""
        source = super().shock_source(view)
        risk = view.value(self.risk[self.calendar.experience[view.cohort] >= 0])
        return source._replace(effects=source.effects * (risk @ view.skill**self.powers))

    def process_form(self) -> ShockProcessForm:
        """Return the walk as the semi-nonparametric sampler needs it, with h's coefficients."""
        return replace(super().process_form(), risk=self.risk[:, 1:])

    def state_block(self) -> StateBlock:
        """Raise an error, since shocks that scale with skill have no linear state-space form."""
        raise EarndynError(
            f"The shocks of {self.scope.prefix} scale with skill, so the model is not linear and "
            "the Kalman filter does not apply. Use risk_degree=0, or fit()."
        )

    def review(self, estimate: Estimate) -> list[Diagnostic]:
        """Return the estimated walk's diagnostics, beginning with those of the polynomial h."""
        return [*self._review_risk(estimate), *super().review(estimate)]

    def _review_risk(self, estimate: Estimate) -> list[Diagnostic]:
        """Return a diagnostic if the shocks' scale is negative near mean skill, or is on its bound.

        That scale is h(theta), the estimated polynomial in skill that multiplies the shocks.
        """
        name = self.scope.prefix
        variances = self.skill.distribution.moments[:, 2]
        deviation = np.sqrt(np.abs(estimate.value(variances)).mean())
        skills = np.linspace(-_LOUD_REACH, _LOUD_REACH, 41) * deviation
        factors = estimate.value(self.risk) @ (skills[:, None] ** self.powers).T
        if len(years := self.calendar.years[(factors < 0).any(axis=1)]):
            text = (
                f"The scale of the shocks to {name} is negative within {_LOUD_REACH:g} standard "
                f"deviations of mean skill in {len(years)} of the years (most recently "
                f"{years[-1]}), which the model rules out. {name}.risk and the shocks' third "
                "moments are not to be trusted. Use a bounded fit with positive_risk=True, and "
                "check fix=."
            )
            return [Diagnostic(text, warns=True, category=SpecificationWarning)]
        if reached := [
            coefficient for coefficient in self.risk_names if coefficient in estimate.at_bound
        ]:
            text = (
                f"The estimate of {listing(reached, 3)} is on the edge of the allowed region, "
                f"which keeps the scale of the shocks positive within {_REACH:g} standard "
                "deviations of mean skill."
            )
            varies_by_year = len(self.risk_names) >= len(self.powers)
            advice = (
                ' With risk="constant" the risk is better determined.' if varies_by_year else ""
            )
            return [Diagnostic(text + advice)]
        return []

    def variances_by_wave(self, context: CurveContext) -> Nodes:
        """Return nodes for the shocks' variance in each wave, averaged over skill.

        It is also averaged over cohorts, where their distributions of skill differ.
        """
        raw = self.skill.distribution.moments[:, sum(np.ix_(self.powers, self.powers))]
        factor = self._expected(2, raw)[:, self.calendar.year_index(self.calendar.waves)]
        if len(factor) > 1:
            factor = self.program.total(factor.T, scale=context.shares.T)[None]
        by_year = self.variances.by_year
        if (self.risk == self.risk[0]).all() and (by_year == by_year[0]).all() and len(raw) == 1:
            return np.full(factor.shape[1], self.program.product(by_year[0], factor[0, 0]))
        return self.program.product(super().variances_by_wave(context), factor[0])

    def curves(self, context: CurveContext) -> dict[str, Curve]:
        """Return the walk's curves, and its variance for people at three quantiles of skill."""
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
            """Return the walk's variance given skill, as quantiles of skill by waves."""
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
