"""A shock process, whose value in year t is `loading(t) * sum_s response(t, t - s) * shock(s)`.

A random walk, an ARMA process and the semiparametric process differ only in their tables of
responses and variances.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np

from earndyn.model.algebra.curves import Curve, CurveContext
from earndyn.model.algebra.mixtures import (
    declare_shape,
    mixture_density,
    mixture_draws,
    mixture_quantiles,
    raw_moments,
)
from earndyn.model.algebra.program import ONE, ZERO, Nodes, Terms, require_room
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import LOADING, ParameterSpec, Scope
from earndyn.model.parts import shock_skewness
from earndyn.model.parts.component import (
    Estimate,
    GibbsForm,
    Part,
    Restart,
    ShockProcessForm,
    Simulation,
    StateBlock,
)
from earndyn.model.parts.correlation import Partner
from earndyn.model.parts.heterogeneity import Heterogeneity
from earndyn.model.parts.pass_through import PassThrough, declare_pass_through, with_shock_states
from earndyn.model.parts.sources import Kind, Source, View
from earndyn.model.schedules.loadings import declare_loadings
from earndyn.model.schedules.schedule import Schedule, Table
from earndyn.model.schedules.years import Constant, YearSchedule
from earndyn.support.arrays import Flags, Floats, Ints, joint_key, spread
from earndyn.support.diagnostics import Diagnostic

# Given years (latest first), cohort positions and the years of shocks: the factors of each term.
Factors = Callable[[Ints, Ints, Ints], list[Nodes]]
_LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
_DEVIATIONS = np.linspace(-6, 6, 241)


class ShockProcessPart(Part):
    """The base of all parts that are a weighted sum of yearly shocks since entry.

    It declares the shocks' variances and third moments, the loadings and the pass-throughs. A
    subclass overrides `response`, whose default is that of a random walk.
    """

    horizon: int | None = None  # The longest lag with a response, if there is one.
    # For an AR(1): rho, and the variance at entry beyond that of the first shock.
    autoregression: tuple[int, int] | None = None
    starts_steady = False  # That variance is instead what earlier shocks would have left.
    response_uses_age = False
    response_uses_year = False
    has_cohort_effects = False
    partner: Partner | None = None
    rho = ONE  # The autoregressive coefficient, if the response is that of an ARMA(1, q).

    def __init__(
        self,
        scope: Scope,
        var: Schedule,
        parameter_spec: ParameterSpec,
        loading: YearSchedule,
        base_year: int | None,
        personal: Sequence[str] = (),
        pass_through: PassThrough = (),
        skew: YearSchedule | None = None,
    ) -> None:
        """Declare what every shock process has: its shocks' moments, loadings and pass-through."""
        super().__init__(scope)
        self.variances, self.thirds = shock_skewness.declare_shocks(
            scope, var, parameter_spec, skew
        )
        if self.thirds is not None:
            self.third_moments.append(shock_skewness.paired(scope, self.variances, self.thirds))
        self.personal = Heterogeneity(scope, personal)
        self.shape = declare_shape(scope)
        if self.shape is not None:
            self.thirds = self._thirds_from_mixture(self.shape.table)
        self.loaded = not isinstance(loading, Constant)
        self.loading = np.full(len(self.calendar.waves), ONE)
        if self.loaded:
            terms = {"loading": (loading, LOADING)}
            self.loading = declare_loadings(scope, base_year, terms)[0][:, 0]
        self.pass_throughs = declare_pass_through(scope, pass_through)
        if (last := self.calendar.last_shock) is not None:
            self.rewrite_years(lambda by_year: np.where(self.calendar.years > last, ZERO, by_year))

    @property
    def is_standard(self) -> bool:
        """Whether the process is simple enough for the samplers and for Markov chains."""
        return self.variances.by_cohort is None and self.partner is None

    def rewrite_years(self, change: Callable[[Nodes], Nodes]) -> None:
        """Alter the shocks' variances and third moments by year, as to rescale or zero some.

        `change` is applied to both alike, in place. It maps an array of yearly nodes (formulas in
        the parameters) to a new one.
        """
        self.variances = replace(self.variances, by_year=change(self.variances.by_year))
        self.thirds = self.thirds and replace(self.thirds, by_year=change(self.thirds.by_year))

    def scale_shocks(self, share: float) -> None:
        """Multiply the shocks' variances and third moments by `share`, in place."""

        def scaled(nodes: Nodes) -> Nodes:
            """Multiply nodes by `share`, so that years that share a node go on sharing one."""
            distinct, which = np.unique(nodes, return_inverse=True)
            return self.program.product(distinct, scale=share)[which]

        self.rewrite_years(scaled)

    def _thirds_from_mixture(self, mixture: Nodes) -> Table:
        """Return the third moments of shocks whose standardised distribution is `mixture`."""
        program = self.program
        by_year, by_experience = self.variances.by_year, self.variances.by_experience
        skew = raw_moments(program, mixture, 3)[3]
        return Table(
            program.product(skew, self.personal.third_factor, program.power(by_year, 1.5)),
            None if by_experience is None else program.power(by_experience, 1.5),
        )

    def response(self, year: Ints, cohort: Ints, lag: Ints) -> Nodes:
        """Return nodes for the effect in `year` of a unit shock `lag` years before.

        The loading is not included. `cohort` holds positions among the calendar's cohorts. The
        arguments broadcast.
        """
        return np.full(np.broadcast_shapes(year.shape, lag.shape), ONE)

    def _grid(self, table: Table | None) -> Nodes:
        """Expand a variance or third moment, held as factors, into its value by cohort and year.

        The result is nodes (formulas in the parameters), as cohorts (or one row for all) by years.
        They are ZERO if `table` is None.
        """
        if table is None:
            return np.full((1, len(self.calendar.years)), ZERO)
        return table.grid(self.scope)

    def shock_moments(self, order: int) -> Nodes:
        """Return the shocks' variances (order 2) or third moments (order 3), as nodes.

        The table is cohorts (or one row for all) by years.
        """
        return self._grid(self.variances if order == 2 else self.thirds)

    @cached_property
    def _loaded_response(self) -> Nodes:
        """A unit shock's effect on the outcome, as waves by lags, if it is the same at all ages.

        It is the wave's factor loading times the impulse response.
        """
        lags = np.arange(len(self.calendar.years) if self.horizon is None else self.horizon + 1)
        response = self.response(self.calendar.waves[:, None], np.zeros(1, dtype=int), lags)
        return self.program.product(self.loading[:, None], response) if self.loaded else response

    def effect(self, outcome: int, year: Ints, cohort: Ints, when: Ints) -> Nodes:
        """Return nodes for the effect on an outcome in `year` of a unit shock in the year `when`.

        Any loading is included. The arguments broadcast, and `when` must not be after `year`.
        """
        calendar = self.calendar
        if outcome != self.scope.outcome:
            shares = self.pass_throughs[outcome]
            return shares[cohort % len(shares), calendar.year_index(when)]
        is_felt = year - when <= (len(calendar.years) if self.horizon is None else self.horizon)
        response = np.where(is_felt, self.response(year, cohort, (year - when) * is_felt), ZERO)
        return self.program.product(response, self.loading[calendar.wave_index(year)])

    def add(self, runs: Runs) -> None:
        """Add the process's moments, and its covariances with a partner, if it has one."""
        super().add(runs)
        if self.partner is not None:
            self.partner.add_covariances(runs)

    def add_moments(self, runs: Runs) -> None:
        """Add the process's second or third moments to `runs`.

        Each is a sum over past shocks of the shock's moment times its loaded response in each year.
        """
        calendar = self.calendar
        moments = self.shock_moments(runs.order)
        if len(moments) == 1 and not self.response_uses_age:

            def loaded(years: Ints, cohort: Ints, when: Ints) -> list[Nodes]:
                """Return each shock's moment and its responses, which include the loadings."""
                responses = self._loaded_response[calendar.wave_index(years), years - when]
                return [moments[0, calendar.year_index(when)], *responses]

            return self.sum_for_all_cohorts(runs, -1, loaded)

        def unloaded(years: Ints, cohort: Ints, when: Ints) -> list[Nodes]:
            """Return each shock's moment and its responses, without the loadings."""
            shock = moments[cohort % len(moments), calendar.year_index(when)]
            return [shock, *self.response(years, cohort, years - when)]

        by_year = self.variances.by_year
        stationary = (
            (by_year == by_year[0]).all()
            and not self.response_uses_year
            and not self.has_cohort_effects
            and self.variances.by_cohort is None
        )
        self.sum_by_cohort(runs, -1, unloaded, self.years_that_matter(runs), bool(stationary))

    def add_pass_through(self, runs: Runs) -> None:
        """Add the covariances that arise because these shocks also move another outcome.

        The share of a shock that passes through, as from income to consumption, stays in the other
        outcome permanently. `runs` lists the second moments concerned, and collects the
        contributions.
        """
        calendar = self.calendar
        variances = self.shock_moments(2)
        home_rows = [
            i for i, outcome in enumerate(runs.outcomes) if outcome not in self.pass_throughs
        ]
        grids = [
            variances,
            *(self.pass_throughs[o] for o in runs.outcomes if o in self.pass_throughs),
        ]

        def factors(years: Ints, cohort: Ints, when: Ints) -> list[Nodes]:
            """Return each shock's variance, and its effect on the outcome of each year."""
            nodes = [grid[cohort % len(grid), calendar.year_index(when)] for grid in grids]
            for year in years[home_rows]:
                loading = self.loading[calendar.wave_index(year)]
                nodes += [loading, self.response(year, cohort, year - when)]
            return nodes

        fades_by = home_rows[0] if home_rows else None
        if self.response_uses_age or any(len(grid) > 1 for grid in grids):
            return self.sum_by_cohort(runs, -1, factors, [0, 1], False, False, fades_by)
        self.sum_for_all_cohorts(runs, -1, factors, fades_by)

    def years_that_matter(self, runs: Runs) -> list[int]:
        """Return which of a moment's two or three years affect its value, apart from loadings.

        Moments that agree in those years can share one calculation. The result lists rows of
        `runs.years`, which holds each moment's years, latest first.
        """
        return list(range(runs.order))

    def _shock_years(
        self, years: Ints, birth: Ints, until: int, fades_by: int | None
    ) -> tuple[Ints, Ints]:
        """List the years of the past shocks that contribute to each of the model's moments.

        `years` has a column for each moment, with its two or three years. Return each shock's
        column and its year. Shocks run from the entry of cohort `birth` to the year in row `until`.
        Those too old to have an effect in the year in row `fades_by` are left out.
        """
        first = birth + self.calendar.entry_age
        if self.horizon is not None and fades_by is not None:
            first = np.maximum(first, years[fades_by] - self.horizon)
        require_room(int(np.maximum(years[until] + 1 - first, 0).sum()))
        return spread(first, years[until] + 1)

    def sum_for_all_cohorts(
        self, runs: Runs, until: int, factors: Factors, fades_by: int | None = 0
    ) -> None:
        """Add past shocks' contributions to the model's moments, if they do not differ by cohort.

        `runs.years` has a column of years for each moment. There is a term for each shock up to the
        year in row `until`. It is the product of `factors` (such as the shock's variance and
        impulse responses), times the share of people who had entered by then. Shocks too old to
        have an effect in the year in row `fades_by` are left out.
        """
        run, when = self._shock_years(runs.years, runs.birth[runs.first], until, fades_by)
        members = runs.born_by(run, when - self.calendar.entry_age)
        members.add(*factors(members.years, np.zeros_like(when), when))

    def sum_by_cohort(
        self,
        runs: Runs,
        until: int,
        factors: Factors,
        keyed_by: list[int],
        stationary: bool,
        loaded: bool = True,
        fades_by: int | None = 0,
    ) -> None:
        """Add past shocks' contributions to the model's moments, where these differ by cohort.

        `runs.years` has a column of years for each moment. Each shock from entry to the year in row
        `until` adds the product of `factors` (such as its variance and impulse responses), unless
        it is too old to have an effect in the year in row `fades_by`. The sum is written once for
        each cohort and each set of years in the rows `keyed_by`, or, if `stationary`, once for each
        set of ages. With `loaded`, it is then multiplied by the loadings.
        """
        members = runs.members(by_cohort=True)
        calendar = self.calendar
        keys = (
            members.years[keyed_by] - members.birth
            if stationary
            else [members.birth, *members.years[keyed_by]]
        )
        _, example, which = np.unique(joint_key(*keys), return_index=True, return_inverse=True)
        years = members.years[:, example]
        birth = members.birth[example]
        owner, when = self._shock_years(years, birth, until, fades_by)
        terms = Terms.of(owner, factors(years[:, owner], calendar.cohort_index(birth)[owner], when))
        sums = self.program.collect(len(example), [terms])
        sums[np.bincount(terms.node, minlength=len(example)) == 0] = ZERO
        members.add(
            sums[which], *(self.loading[calendar.wave_index(members.years)] if loaded else [])
        )

    def scaled(self, shocks: Floats, simulation: Simulation, people: Ints, years: Flags) -> Floats:
        """Return simulated `shocks` (people by years) times any factor that depends on skill.

        There is no such factor by default.
        """
        return shocks

    def shock_drawer(self, simulation: Simulation) -> Callable[[int, Ints, Flags], Floats]:
        """Return a function (cohort, people, years) that draws shocks, as people by years.

        `people` are positions within the simulation, and `years` flags the calendar's years.
        """
        if self.shape is not None and simulation.shocks is None:
            simulation = replace(
                simulation, shocks=mixture_draws(simulation.value(self.shape.table))
            )
        variances = simulation.value(self._grid(self.variances))
        thirds = simulation.value(self._grid(self.thirds))
        thirds = thirds / simulation.value(np.array(self.personal.third_factor))
        sizes = self.personal.draw_sizes(simulation)
        if self.partner is not None:
            return self.partner.shock_drawer(simulation, variances, thirds)

        def draw(cohort: int, people: Ints, years: Flags) -> Floats:
            moments = variances[cohort % len(variances), years], thirds[cohort % len(thirds), years]
            return simulation.draw(*moments, self.scope.prefix, len(people)) * sizes[people, None]

        return draw

    def simulate(self, simulation: Simulation) -> Floats:
        """Draw yearly shocks, and return the sum of their effects by person and wave."""
        calendar = self.calendar
        lag = calendar.waves[:, None] - calendar.years
        felt = (lag >= 0) & (lag <= (len(calendar.years) if self.horizon is None else self.horizon))
        cohorts = np.arange(len(calendar.births) if self.response_uses_age else 1)[:, None, None]
        nodes = self.response(calendar.waves[:, None], cohorts, np.where(felt, lag, 0))
        responses = (simulation.value(nodes) * felt).reshape(-1, *lag.shape) * simulation.value(
            self.loading
        )[:, None]
        draw = self.shock_drawer(simulation)
        result = np.empty((len(simulation.cohort), len(calendar.waves)))
        passed_through = {outcome: np.empty(result.shape) for outcome in self.pass_throughs}
        pass_throughs = {
            outcome: simulation.value(grid) for outcome, grid in self.pass_throughs.items()
        }
        for cohort in np.unique(simulation.cohort):
            people = np.flatnonzero(simulation.cohort == cohort)
            response = responses[cohort % len(responses)]
            needed = simulation.seen[people].any(axis=0)
            lasting = {
                o: grid[cohort % len(grid)] * (lag >= 0) for o, grid in pass_throughs.items()
            }
            is_felt = np.any([each[needed] for each in (response, *lasting.values())], axis=(0, 1))
            working = (calendar.experience[cohort] >= 0) & is_felt
            shocks = draw(cohort, people, working)
            result[people] = (
                self.scaled(shocks, simulation, people, working) @ response[:, working].T
            )
            for outcome, each in lasting.items():
                passed_through[outcome][people] = shocks @ each[:, working].T
        for outcome, paths in passed_through.items():
            simulation.apply_pass_through(outcome, paths)
        return result

    def shock_source(self, view: View) -> Source:
        """Return one cohort's yearly shocks since entry, as if they had no partner."""
        calendar, value = self.calendar, view.value
        is_working = calendar.experience[view.cohort] >= 0
        when, year = calendar.years[is_working], calendar.waves[:, None]
        nodes = self.effect(view.outcome, year, np.array(view.cohort), np.minimum(when, year))
        variances, thirds = (
            value(grid[view.cohort % len(grid), is_working])
            for grid in map(self._grid, (self.variances, self.thirds))
        )
        thirds = thirds / value(np.array(self.personal.third_factor))
        source = Source.of(self.scope.prefix, value(nodes) * (when <= year), variances, thirds)
        return source._replace(mixture=None if self.shape is None else value(self.shape.table))

    def initial_sources(self, view: View) -> list[Source]:
        """Return what one cohort already holds at entry. By default that is nothing."""
        return []

    def kinds(self, view: View) -> list[Kind]:
        """Return the process as one run of draws, for each size that people's shocks may have."""
        source = self.shock_source(view)
        source = source if self.partner is None else self.partner.independent(source, view)
        source = reduce(Source.after, self.initial_sources(view), source)
        return [
            Kind(share, [source._replace(effects=size * source.effects)])
            for size, share in zip(*self.personal.size_rule(view))
        ]

    def shock_regression(self) -> tuple[str, int] | None:
        """Return any partner that these shocks follow, and their coefficient on its shocks."""
        return self.partner.regression() if self.partner and self.partner.follows else None

    def state_blocks(self) -> list[StateBlock]:
        """Return the process's Kalman filter states, with any shocks that move other outcomes."""
        return [with_shock_states(self.scope, self.state_block(), self.pass_throughs)]

    def gibbs_process(self, rho: int) -> GibbsForm | None:
        """Return the process as an AR(1) with the node `rho`, in the Gibbs sampler's form.

        Return None if it has loadings, heterogeneity or variances by age, or is not `is_standard`.
        """
        by_age = self.variances.by_experience is not None
        if self.loaded or self.personal.is_any or by_age or not self.is_standard:
            return None
        return GibbsForm(
            "transitory" if rho == ZERO else "persistent", np.append(rho, self.variances.by_year)
        )

    def process_form(self) -> ShockProcessForm:
        """Describe the shock process for the Bayesian sampler that estimates its distribution.

        That sampler, the sieve, models shocks as mixtures of normals. This default description has
        no MA terms and no skill-dependent risk.
        """
        assert self.shape is not None
        table = self.variances
        no_terms = np.zeros((len(table.by_year), 0), dtype=int)
        by_age = np.full(len(no_terms), ONE) if table.by_experience is None else table.by_experience
        spreads = self.personal.var_spread, self.personal.rho_spread
        return ShockProcessForm(
            self.shape.table,
            self.rho,
            table.by_year,
            by_age,
            self.loading,
            no_terms,
            no_terms,
            *spreads,
        )

    def sample_diagnostics(self) -> list[str]:
        """Return what the design leaves unidentified in the process's differences across people."""
        return self.personal.sample_diagnostics()

    def restarts(self, values: Mapping[str, float]) -> list[Restart]:
        """Return further starting points near `values`, if the shocks' skewness calls for any."""
        return shock_skewness.restarts(self.scope, values)

    def review(self, estimate: Estimate) -> list[Diagnostic]:
        """Return the diagnostics of the estimated process, such as a skewness at its bound."""
        return [*super().review(estimate), *shock_skewness.review_bound(self.scope, estimate)]

    def shock_variance_from_entry(self) -> Nodes:
        """Return the shocks' variances for the Kalman filter: cohorts by years, ZERO before entry.

        Raise an error if the shocks are heterogeneous across people.
        """
        self.personal.require_none()
        return np.where(self.calendar.experience >= 0, self._grid(self.variances), ZERO)

    def variances_by_wave(self, context: CurveContext) -> Nodes:
        """Return a node for the shocks' variance in each wave, without factors by age or cohort."""
        return self.variances.by_year[self.calendar.year_index(self.calendar.waves)]

    def _shape_curves(self) -> dict[str, Curve]:
        """Return curves of the shocks' density and yearly quantiles, if a mixture is estimated."""
        if self.shape is None:
            return {}
        waves = self.calendar.waves
        name = [self.scope.prefix]
        density = partial(mixture_density, points=_DEVIATIONS)
        return {
            "shock_densities": Curve.derived(
                density, [self.shape.table], component=name, shock=_DEVIATIONS
            ).not_negative(),
            "shock_quantiles": Curve.derived(
                lambda mixture, variances: np.outer(
                    np.sqrt(np.abs(variances)), mixture_quantiles(mixture, _LEVELS)
                ),
                [self.shape.table, self.variances.by_year[self.calendar.year_index(waves)]],
                component=name,
                year=waves,
                quantile=_LEVELS,
            ),
        }

    def curves(self, context: CurveContext) -> dict[str, Curve]:
        """Return the curves that figures draw of the process, such as its shocks' variance."""
        calendar = self.calendar
        table = self.variances
        curves = self.personal.curves(self.rho) | self._shape_curves()
        by_wave = self.variances_by_wave(context)
        name = self.scope.prefix
        if table.by_experience is not None:
            seen = (calendar.waves - calendar.entries[:, None])[context.shares > 0].clip(0)
            experience = np.arange(seen.min(), seen.max() + 1)
            by_age = self.program.product(by_wave[0], table.by_experience[experience])
            curves["shock_variances_by_age"] = Curve.over(
                by_age, component=[name], age=experience + calendar.entry_age
            ).not_negative()
        if (by_wave != by_wave[0]).any():
            curves["shock_variances"] = Curve.over(
                by_wave, component=[name], year=calendar.waves
            ).not_negative()
        if self.loaded:
            curves["loadings"] = Curve.over(self.loading, component=[name], year=calendar.waves)
        return curves
