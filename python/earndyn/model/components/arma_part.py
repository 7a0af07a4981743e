"""The moments, simulation and state-space form of an ARMA process with a single rho."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from earndyn.model.algebra.program import ONE, ZERO, Nodes
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import THIRD, ParameterSpec, Scope, variance
from earndyn.model.parts.component import (
    Component,
    Estimate,
    GibbsForm,
    SieveForm,
    Simulation,
    StateBlock,
)
from earndyn.model.parts.heterogeneity import PersonalFeature
from earndyn.model.parts.initial_state import InitialState
from earndyn.model.parts.pass_through import PassThrough
from earndyn.model.parts.shock_process import ShockProcessPart
from earndyn.model.parts.sources import Source, View
from earndyn.model.schedules.schedule import AxisSchedule, Schedule
from earndyn.model.schedules.years import Constant, YearSchedule
from earndyn.support.arrays import Floats, Ints
from earndyn.support.categories import SpecificationWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import listing

InitialCondition = Literal["zero", "steady", "free"]

_RHO_STARTS = (0.8, 0.5, 0.95, 0.2, 1.05, 0.65, 1.3, -0.4)
RHO = ParameterSpec(_RHO_STARTS[0], fixed_at_first=True, profiled=True, margin=0.1)
_STATIONARY_RHO = RHO._replace(lower=-0.999, upper=0.999, always=True)
# Real panels give up to about 1.03. Beyond this, a shock doubles in under 15 years.
_EXPLOSIVE = 1.05
# A root on the circle is its own mirror image, however it is rounded.
_OUTSIDE_UNIT_CIRCLE = 1 + 1e-6


@dataclass(frozen=True, kw_only=True)
class ARMASettings(Component):
    """The fields of `ARMA`, which documents and checks them."""

    ar: int = 0
    ma: int = 0
    var: Schedule = Constant()
    ma_by: YearSchedule = Constant()
    loading: YearSchedule = Constant()
    base_year: int | None = None
    initial: InitialCondition = "zero"
    personal: PersonalFeature | Sequence[PersonalFeature] = ()
    rho_by: AxisSchedule = Constant()
    pass_through: PassThrough = ()
    skew: YearSchedule | None = None
    correlated_with: str | None = None


class ARMAPart(ShockProcessPart):
    """An ARMA(1, q) process on a given calendar, with its parameters declared.

    `ma` holds the MA coefficients as years by lags, with ONE at lag zero. `free_moments` is the
    variance and the third moment of a free initial condition, or ZERO.
    """

    def __init__(self, spec: ARMASettings, scope: Scope) -> None:
        """Declare rho, the MA coefficients, the shocks' variances and any initial condition."""
        self.starts_steady = spec.initial == "steady"
        rho_spec = _STATIONARY_RHO if self.starts_steady or "rho" in spec.personal else RHO
        self.rho = scope.declare("rho", rho_spec) if spec.ar and spec.rho_by == Constant() else ZERO
        super().__init__(
            scope,
            spec.var,
            variance(0.1 if spec.ar else 0.3),
            spec.loading,
            spec.base_year,
            spec.personal,
            spec.pass_through,
            spec.skew,
        )
        self.spec = spec
        self.memory = spec.ma
        self.horizon = None if spec.ar else spec.ma
        self.response_uses_year = spec.ma > 0 and spec.ma_by != Constant()
        self.n_starts = len(_RHO_STARTS) if spec.ar else 1
        ma_spec = ParameterSpec(0.1, margin=0.2)
        columns = [spec.ma_by.declare(scope, "ma", ma_spec, j) for j in range(1, spec.ma + 1)]
        self.ma = np.column_stack([np.full(len(self.calendar.years), ONE), *columns])
        self.free_moments = [ZERO, ZERO]
        if spec.initial == "free":
            scope.record_entry_convention("var_initial", "third_initial")
            self.free_moments[0] = scope.declare("var_initial", variance(0.1))
            if self.calendar.order == 3:
                self.free_moments[1] = scope.declare("third_initial", THIRD)
                self.check_third("third_initial", *self.free_moments)
        self.autoregression = None if spec.ma else (self.rho, self.free_moments[0])

    def _rho_to(self, powers: Ints) -> Nodes:
        """Return nodes for rho raised to each of `powers`, which are whole numbers from zero up."""
        if self.rho == ZERO:
            return np.where(powers == 0, ONE, ZERO)
        return self.program.power(self.rho, np.arange(powers.max() + 1))[powers]

    def _steady_draws(self, steps: Ints) -> tuple[Nodes, Nodes, Nodes]:
        """Return the variances, third moments and responses of a steady-state initial condition.

        There are q + 1 draws: the last q shocks before entry, and then all earlier ones, which
        decay as one. The moments are cohorts by draws. The responses are `steps` (years since
        entry) by draws.
        """
        calendar = self.calendar
        program = self.program
        cohorts = np.arange(len(calendar.births))
        entry = np.minimum(calendar.year_index(calendar.entries), len(calendar.years) - 1)
        moments = []
        for order in (2, 3):
            table = self.shock_moments(order)
            lost = program.add(ONE, self._rho_to(np.array(order)), scale=[1, -1])
            repeats = np.append(np.full(self.memory, ONE), program.power(lost, -1.0))
            moments.append(program.product(table[cohorts % len(table), entry][:, None], repeats))
        since = np.arange(steps[-1] + self.memory + 2)[:, None] - np.arange(self.memory + 1)
        by_lag = program.total(self._rho_to(since.clip(0)), self.ma[0], scale=since >= 0)
        return moments[0], moments[1], by_lag[steps[:, None] + np.arange(1, self.memory + 2)]

    @cached_property
    def _initial(self) -> InitialState | None:
        """The process's state at entry, or None with a zero initial condition."""
        if self.spec.initial == "zero":
            return None
        experience = self.calendar.waves - self.calendar.entries[:, None]
        steps = np.arange(max(experience.max(), 0) + 1)
        if self.starts_steady:
            variances, thirds, by_experience = self._steady_draws(steps)
            if self.shape is not None:  # The sieve takes what came before entry as normal.
                thirds = np.full(thirds.shape, ZERO)
        else:
            variances, thirds = (
                np.full((len(experience), 1), moment) for moment in self.free_moments
            )
            by_experience = self._rho_to(steps)[:, None]
        responses = np.where(experience[..., None] >= 0, by_experience[experience.clip(0)], ZERO)
        loaded = self.program.product(responses, self.loading[:, None])
        return InitialState(self.scope, variances, thirds, loaded)

    def add_moments(self, runs: Runs) -> None:
        """Add the ARMA process's moments, and those of its initial condition, to `runs`."""
        super().add_moments(runs)
        if self._initial is not None:
            self._initial.add_moments(runs)

    def simulate(self, simulation: Simulation) -> Floats:
        """Simulate the ARMA process with its initial condition, by person and wave."""
        paths = super().simulate(simulation)
        return paths if self._initial is None else paths + self._initial.simulate(simulation)

    def initial_sources(self, view: View) -> list[Source]:
        """Return the draws of the initial condition, if the process has one."""
        return [] if self._initial is None else [self._initial.source(view)]

    @cached_property
    def _responses(self) -> Nodes:
        """The impulse responses, as years (or one row for all) by lags."""
        ma = self.ma if self.response_uses_year else self.ma[:1]
        if self.rho == ZERO:
            return ma
        # The response at a lag is the sum over j of rho^(lag - j) * ma[j] in the year it acted.
        later = np.arange(len(self.calendar.years))[:, None] - np.arange(self.memory + 1)
        acted = np.maximum(np.arange(len(ma))[:, None, None] - np.maximum(later, 0), 0)
        powers = self.program.power(self.rho, np.arange(len(later)))
        powers[1:2] = self.rho
        return self.program.total(
            powers[np.maximum(later, 0)], ma[acted, np.arange(self.memory + 1)], scale=later >= 0
        )

    def response(self, year: Ints, cohort: Ints, lag: Ints) -> Nodes:
        """Return the nodes of the effect in `year` of a shock that came `lag` years earlier."""
        return self._responses[self.calendar.year_index(year) % len(self._responses), lag]

    def gibbs_form(self) -> GibbsForm | None:
        """Return the process as the Gibbs sampler needs it, or None unless it is a plain AR(1)."""
        plain = not self.memory and self.spec.initial == "zero"
        return self.gibbs_process(self.rho) if plain else None

    def sieve_form(self) -> SieveForm | None:
        """Return the process as the semi-nonparametric sampler needs it, or None if unsuited."""
        if not self.is_standard:
            return None
        return SieveForm(
            responses=None if self._initial is None else self._initial.standard_responses(),
            process=replace(self.process_form(), lags=self.ma[:, 1:]),
        )

    def state_block(self) -> StateBlock:
        """Return the state-space form, whose state is the process and then its last q shocks."""
        calendar = self.calendar
        size = self.memory + 1
        transition = np.full((len(calendar.years), size, size), ZERO)
        transition[:, 0, 0] = self.rho
        transition[:, 0, 1:] = self.ma[:, 1:]
        transition[:, np.arange(2, size), np.arange(1, size - 1)] = ONE
        loading = np.full((len(calendar.births), len(calendar.waves), size), ZERO)
        loading[..., 0] = self.loading
        initial = np.full((len(calendar.births), size, size), ZERO)
        block = StateBlock(
            transition,
            np.where(np.arange(size) < 2, ONE, ZERO),
            self.shock_variance_from_entry(),
            initial,
            loading,
        )
        return block if self._initial is None else self._initial.beside(block)

    def start(self, number: int, random: np.random.Generator, scale: float) -> dict[str, float]:
        """Return starting values of rho and shock variances for the optimiser's attempt `number`.

        They are keyed by name, and the variances are chosen to suit rho. `scale` is the variance of
        the data. A process with no rho keeps the default start.
        """
        if not self.spec.ar:
            return {}
        rho = _RHO_STARTS[number] if number < len(_RHO_STARTS) else random.uniform(-0.3, 1.2)
        # A root near or above one needs small shocks to give the same variance.
        life = min(self.calendar.oldest - self.calendar.entry_age, 45)
        shock = 0.3 * scale / np.sum(rho ** (2.0 * np.arange(max(life // 2, 1) + 1)))
        values = {self.scope.name("var"): shock, self.scope.name("rho"): rho}
        families = {p.name: p.name.partition("[")[0] for p in self.scope.parameters}
        return {name: values[family] for name, family in families.items() if family in values}

    def _even_lags_only(self) -> bool:
        """Return whether all waves are an even number of years apart."""
        return not (np.diff(self.calendar.waves) % 2).any()

    def _signless_by_year(self) -> list[str]:
        """Return the names of the yearly MA coefficients whose sign the data cannot show.

        With no wave in the j years before it, a year's coefficient at lag j enters only through its
        square.
        """
        waves = self.calendar.waves.tolist()
        gaps = np.diff(waves, prepend=-np.inf)
        return [
            self.scope.name("ma", j, wave)
            for wave, gap in zip(waves, gaps)
            for j in range(1, self.memory + 1)
            if gap > j
        ]

    def mirror(self, values: dict[str, float]) -> dict[str, float]:
        """Return changes that make unidentified signs positive, or the MA polynomial invertible.

        Inverting a root of the polynomial also rescales the shocks' variances.
        """
        if self.partner is not None:  # The covariance tells the mirror images apart.
            return {}
        rho = self.scope.name("rho")
        names = [self.scope.name("ma", j) for j in range(1, self.memory + 1)]
        if self.response_uses_year:
            return {
                name: -values[name]
                for name in self._signless_by_year()
                if values.get(name, 0.0) < 0
            }
        if values.get(rho, 0.0) < 0 and self._even_lags_only():
            return {name: -values[name] for name in [rho, *names[::2]]}
        roots = np.roots([1.0, *(values[name] for name in names)])
        outside = np.abs(roots) > _OUTSIDE_UNIT_CIRCLE
        if not outside.any():
            return {}
        growth = np.prod(np.abs(roots[outside])) ** 2
        roots[outside] = 1 / roots[outside].conj()
        variances = {
            n: v * growth
            for n, v in values.items()
            if n.partition("[")[0] == self.scope.name("var")
        }
        return variances | dict(zip(names, np.poly(roots).real[1:]))

    def review(self, estimate: Estimate) -> list[Diagnostic]:
        """Return the diagnostics of the estimated process, beginning with those of rho."""
        return [*self._review_rho(estimate), *super().review(estimate)]

    def _review_rho(self, estimate: Estimate) -> list[Diagnostic]:
        """Return a diagnostic if the estimated rho is on its bound or is explosive."""
        name = self.scope.name("rho")
        if self.rho == ZERO or name in (*estimate.fixed, *estimate.unidentified):
            return []
        rho = estimate.values[name]
        if name in estimate.at_bound:
            text = (
                f"{name} is at its bound of {rho:g}, where there is no steady state to start "
                'from. Use initial="free", or a random walk.'
            )
        elif abs(rho) > _EXPLOSIVE:
            text = (
                f"{name} is {rho:.2f}, so shocks grow without end. Such a rho stands in for a "
                "variance that rises with age or the years. Try heterogeneous growth rates, or "
                "variances by year."
            )
        else:
            return []
        return [Diagnostic(text, warns=True, category=SpecificationWarning)]

    @property
    def without_lag(self) -> list[str]:
        """The names of a pure MA's odd-lag coefficients, if all waves are even years apart."""
        # With a rho, longer lags show the MA terms too.
        if self.spec.ar or not self._even_lags_only():
            return []
        odd = tuple(
            f"{self.scope.name('ma')}[{j}{end}"
            for j in range(1, self.memory + 1, 2)
            for end in "],"
        )
        return [p.name for p in self.scope.parameters if p.name.startswith(odd)]

    def sample_diagnostics(self) -> list[str]:
        """Return what the waves' spacing leaves unidentified, such as the sign of rho."""
        messages = super().sample_diagnostics()
        lead = "All waves are an even number of years apart, so"
        if self.spec.ar and self._even_lags_only():
            messages.append(
                f"{lead} the data do not show the sign of {self.scope.name('rho')}. A positive "
                "rho is reported."
            )
        if names := self.without_lag:
            messages.append(
                f"{lead} no covariance in the data has the lag of {listing(names, 3)}. Any "
                "estimate of such a term rests only on how variances are interpolated between "
                "waves. Use ma=0, or fix the terms at odd lags at zero."
            )
        return messages
