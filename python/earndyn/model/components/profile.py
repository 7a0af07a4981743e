"""The profile component: a person-specific intercept, and perhaps a growth rate."""

from dataclasses import dataclass, replace

import numpy as np

from earndyn.model.algebra.program import ONE, ZERO, Nodes
from earndyn.model.algebra.regions import Cone
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import THIRD, ParameterSpec, Scope, variance
from earndyn.model.parts.component import (
    Component,
    GibbsForm,
    Part,
    SieveForm,
    Simulation,
    StateBlock,
)
from earndyn.model.parts.pass_through import PassThrough, checked_pass_through, declare_pass_through
from earndyn.model.parts.sources import Kind, Source, View
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError, require_flag

# What rounding leaves of a slope's variance when the level explains all of it.
_NO_VARIANCE = 1e-15


@dataclass(frozen=True, kw_only=True)
class Profile(Component):
    """A person-specific level (a fixed effect), plus perhaps a slope times years since entry.

    For person i in year t, with x the years since entry::

        y[i,t] = level[i] + slope[i] * x[i,t]

    Both traits have mean zero. Their variances are the parameters `var_level` and `var_slope`, and
    their covariance is `cov`. For third moments, the slope is a multiple of the level plus an
    independent part u::

        slope[i] = (cov / var_level) * level[i] + u[i]

    Then `third_level` is the third moment of the level, and `third_slope` is that of u.

    Parameters
    ----------
    slope : bool
        Adds the slope, which is a heterogeneous growth rate.
    cov : bool, optional
        Whether the slope covaries with the level. By default, it does.
    outcome : str, optional
        The outcome that it belongs to, where the panel has several.
    pass_through : str, list or mapping
        Other outcomes that hold a share `pass_through[outcome]` of it. A mapping gives each a
        schedule.

    Raises
    ------
    EarndynError
        If there is a covariance but no slope.

    References
    ----------
    Tonetti, C. (2011). Notes on estimating earnings processes. New York University. Section 7.

    Guvenen, F. (2009). An empirical investigation of labor income processes. Review of Economic
    Dynamics 12(1), 58-79.
    """

    slope: bool = False
    cov: bool | None = None
    pass_through: PassThrough = ()

    def __post_init__(self) -> None:
        """Check the profile's settings, and refuse a covariance without a slope."""
        require_flag("slope", self.slope)
        require_flag("cov", False if self.cov is None else self.cov)
        object.__setattr__(self, "pass_through", checked_pass_through(self.pass_through))
        if self.cov and not self.slope:
            raise EarndynError(
                "cov=True is the covariance of level and slope, so the profile needs a slope. Add "
                "slope=True."
            )

    @property
    def has_level(self) -> bool:
        return True

    def bind(self, scope: Scope) -> Part:
        """Declare the profile's parameters on a calendar."""
        return ProfilePart(self, scope)


class ProfilePart(Part):
    """A profile on a given calendar, with its parameters declared.

    `level`, `slope` and `cov` are the nodes of the two variances and the covariance.
    """

    def __init__(self, spec: Profile, scope: Scope) -> None:
        """Declare the level's and any slope's variances, covariance and third moments."""
        super().__init__(scope)
        self.sloped = spec.slope
        skewed = scope.calendar.order == 3
        self.level = scope.declare("var_level", variance(0.35))
        self.slope = scope.declare("var_slope", variance(5e-4)) if spec.slope else ZERO
        self.cov = self.third_level = self.third_slope = ZERO
        if spec.slope:
            scope.record_entry_convention("var_level", "cov", "third_level")
        if spec.slope and spec.cov is not False:
            self.cov = scope.declare("cov", ParameterSpec(0.0, units=1.0, margin=0.005))
            scope.regions.append(
                Cone(scope.name("var_level"), scope.name("cov"), scope.name("var_slope"), 1.0)
            )
        if skewed:
            self.third_level = scope.declare("third_level", THIRD)
            self.third_slope = scope.declare("third_slope", THIRD) if spec.slope else ZERO
            self.check_third("third_level", self.level, self.third_level)
            if spec.slope:  # That third moment is of the part that the level does not explain.
                explained = self.program.product(self.cov, self._slope_on_level())
                rest = self.program.add(self.slope, explained, scale=[1, -1])
                self.check_third("third_slope", rest, self.third_slope)
        self.pass_throughs = declare_pass_through(scope, spec.pass_through)

    def _shares(self) -> dict[int, Nodes]:
        """Return the pass-through coefficients by outcome, each as cohorts by waves."""
        return {
            outcome: self.calendar.by_wave(grid) for outcome, grid in self.pass_throughs.items()
        }

    def add_pass_through(self, runs: Runs) -> None:
        """Add to `runs` the moments that arise because the profile also moves other outcomes."""
        members, moments = runs.each_cohort(self.program, self.add_moments)
        members.add(moments, *members.factors(self.calendar, self._shares()))

    def state_blocks(self) -> list[StateBlock]:
        """Return the profile's states for the Kalman filter, with effects on other outcomes."""
        block = self.state_block()
        passed_through = {
            o: self.program.product(block.loading, shares[..., None])
            for o, shares in self._shares().items()
        }
        return [replace(block, passed_through=passed_through)]

    def _slope_on_level(self) -> np.ndarray:
        """Return a node for `cov / var_level`, the regression coefficient of slope on level."""
        return self.program.product(self.cov, self.program.power(self.level, -1.0))

    def add_moments(self, runs: Runs) -> None:
        """Add the moments of level + slope * (years since entry) to `runs`."""
        members = runs.members(by_cohort=self.sloped)
        x = (members.years - members.birth - self.calendar.entry_age).astype(float)
        if runs.order == 2:
            members.add(self.level)
            members.add(self.cov, scale=x.sum(axis=0))
            members.add(self.slope, scale=x.prod(axis=0))
            return
        tilt = self._slope_on_level()
        a, b, c = x
        for power, scale in enumerate([1.0, a + b + c, a * b + a * c + b * c, a * b * c]):
            members.add(self.program.product(self.third_level, *[tilt] * power), scale=scale)
        members.add(self.third_slope, scale=a * b * c)

    def simulate(self, simulation: Simulation) -> Floats:
        """Draw each person's level and slope, and return the profile by person and wave."""
        nodes = np.array([self.level, self.slope, self.cov, self.third_level, self.third_slope])
        level_variance, slope_variance, cov, third_level, third_slope = simulation.value(nodes)
        everyone = np.ones(len(simulation.cohort))
        tilt = cov / level_variance if cov and level_variance else 0.0
        rest = slope_variance - tilt * cov
        level = simulation.draw(level_variance * everyone, third_level, self.scope.prefix)
        slope = tilt * level + simulation.draw(
            (0.0 if abs(rest) < _NO_VARIANCE else rest) * everyone, third_slope, self.scope.prefix
        )
        experience = self.calendar.waves - self.calendar.entries[simulation.cohort, None]
        paths = level[:, None] + slope[:, None] * experience
        for outcome, shares in self._shares().items():
            simulation.apply_pass_through(
                outcome, paths * simulation.value(shares)[simulation.cohort]
            )
        return paths

    def kinds(self, view: View) -> list[Kind]:
        """Return the level, and the part of the slope that it does not explain, as fixed traits."""
        nodes = np.array([self.level, self.slope, self.cov, self.third_level, self.third_slope])
        level, slope, cov, *thirds = view.value(nodes)
        tilt = cov / level if cov and level else 0.0
        experience = self.calendar.waves - self.calendar.entries[view.cohort]
        effects = np.column_stack([1 + tilt * experience, experience])
        if view.outcome != self.scope.outcome:
            effects = effects * view.value(self._shares()[view.outcome][view.cohort])[:, None]
        variances = np.array([level, slope - tilt * cov])
        both = Source.of(self.scope.prefix, effects, variances, np.array(thirds))
        return [Kind(1.0, [Source(both.effects[:, [i]], both.skews[[i]], True) for i in (0, 1)])]

    def gibbs_form(self) -> GibbsForm:
        """Return the profile's variances and covariance as the Gibbs sampler needs them."""
        return GibbsForm("profile", np.array([self.level, self.cov, self.slope]))

    def sieve_form(self) -> SieveForm:
        """Return the profile as loadings on standard normal traits, for the sieve sampler."""
        program, calendar = self.program, self.calendar
        experience = calendar.waves - calendar.entries[:, None]
        root = program.power(self.level, 0.5)
        tilt = program.product(self.cov, program.power(self.level, -0.5))
        responses = [program.add(root, program.product(tilt, scale=experience))]
        if self.sloped:
            rest = program.add(self.slope, program.product(tilt, tilt), scale=[1, -1])
            responses.append(program.product(program.power(rest, 0.5), scale=experience))
        return SieveForm(responses=np.stack(responses, axis=-1))

    def state_block(self) -> StateBlock:
        """Return the profile as constant states for the Kalman filter."""
        calendar = self.calendar
        size = 1 + self.sloped
        n_years = len(calendar.years)
        n_cohorts = len(calendar.births)
        covariance = np.array([[self.level, self.cov], [self.cov, self.slope]])[:size, :size]
        experience = calendar.waves - calendar.entries[:, None]
        return StateBlock(
            np.broadcast_to(np.where(np.eye(size), ONE, ZERO), (n_years, size, size)),
            np.full(size, ZERO),
            np.full((n_cohorts, n_years), ZERO),
            np.broadcast_to(covariance, (n_cohorts, size, size)),
            self.program.constant(experience[..., None] ** np.arange(size)),
        )
