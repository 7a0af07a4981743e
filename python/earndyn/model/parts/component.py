"""The interface of components, which is all that estimation, inference and reporting know of them.

A `Component` holds the user's settings for one independent term of the model. Given a calendar, it
builds a `Part`, which has parameters and can state its moments.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from earndyn.model.algebra.curves import Curve, CurveContext
from earndyn.model.algebra.mixtures import Shape
from earndyn.model.algebra.program import Nodes
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import Scope
from earndyn.model.algebra.skewness import ThirdMoments, review_third_moments
from earndyn.model.parts.sources import Kind, View
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError

Shocks = Callable[[np.random.Generator, tuple[int, ...]], Floats]
# Below this skewness a shifted gamma is a normal, and its shape would overflow.
_NO_SKEW = 1e-6


@dataclass
class Simulation:
    """The state that the parts of a model share while they simulate one panel.

    `value` evaluates nodes at the parameters. `traits` holds draws that other parts need, such as
    each person's skill.
    """

    cohort: Ints  # Each person's position among the calendar's cohorts.
    seen: Flags  # People by waves. Draws need not be right where nobody in a cohort is seen.
    random: np.random.Generator
    value: Callable[[Nodes], Floats]
    shocks: Shocks | None = None  # Standardised draws to use in place of the default ones.
    traits: dict[str, Floats] = field(default_factory=dict)
    # What has been passed through to each outcome, as people by waves.
    passed_through: dict[int, Floats] = field(default_factory=dict)

    def apply_pass_through(self, outcome: int, paths: Floats) -> None:
        """Add the simulated effect on `outcome` of another's shocks, as of income's on consumption.

        `paths` is people by waves, and joins what other components have already passed through.
        """
        self.passed_through[outcome] = self.passed_through.get(outcome, 0.0) + paths

    def draw(
        self, variance: Floats, third: Floats | float, name: str, rows: int | None = None
    ) -> Floats:
        """Draw shocks with mean zero and the given variances and third moments.

        They are shifted gamma, or normal if there is no skewness, unless `shocks` replaces the
        distribution. With `rows`, each variance has that many draws, along a new first axis. `name`
        is the component's, for the error message.
        """
        if (variance < 0).any():
            raise EarndynError(
                f"Cannot simulate {name}: it has a negative variance. Use a bounded fit."
            )
        deviation = np.sqrt(variance)
        shape = variance.shape if rows is None else (rows, *variance.shape)
        if self.shocks is not None:
            return deviation * self.shocks(self.random, shape)
        skew = np.divide(third, deviation**3, out=np.zeros(variance.shape), where=variance > 0)
        if not (np.abs(skew) > _NO_SKEW).any():
            return deviation * self.random.standard_normal(shape)
        skew[np.abs(skew) < _NO_SKEW] = _NO_SKEW
        return deviation * (self.random.standard_gamma(4 / skew**2, shape) * (skew / 2) - 2 / skew)


@dataclass(frozen=True)
class StateBlock:
    """A component's state-space form, as nodes.

    Each year, `x = transition @ x + impact * shock`, and the component is `loading @ x`.
    """

    transition: Nodes  # Years by states by states.
    impact: Nodes  # By state.
    shock_variance: Nodes  # Cohorts by years.
    initial: Nodes  # Cohorts by states by states, before the calendar's first year.
    loading: Nodes  # Cohorts by waves by states.
    # The loadings of the other outcomes to which the component passes through.
    passed_through: Mapping[int, Nodes] = field(default_factory=dict)


@dataclass(frozen=True)
class GibbsForm:
    """A part in the form that the Gibbs sampler takes.

    For the role "profile", `nodes` is (var_level, cov, var_slope). For a "persistent" or
    "transitory" shock process, it is rho followed by the shock variance of each year.
    """

    role: str
    nodes: Nodes


@dataclass(frozen=True)
class SkillForm:
    """Skill in the form that the sieve takes, measured in the middle cohort's standard deviations.

    `mixture` is the table of the standardised distribution, and `deviation` is the middle cohort's
    standard deviation.
    """

    mixture: Nodes
    deviation: Nodes
    by_cohort: Nodes  # Each cohort's standard deviation, over `deviation`.
    degree: int
    knots: Floats
    prices: Nodes  # Waves by features: powers, and then squared excesses over the knots.
    means: Nodes  # Cohorts by features.


@dataclass(frozen=True)
class ShockProcessForm:
    """An ARMA(1, q) shock process in the form that the sieve takes.

    `var_spread` and `rho_spread` are ZERO unless the variance or rho is heterogeneous across
    people.
    """

    mixture: Nodes
    rho: int
    by_year: Nodes  # The shocks' variance is `by_year` times `by_experience`.
    by_experience: Nodes
    loading: Nodes  # By wave.
    lags: Nodes  # Years by MA terms.
    risk: Nodes  # Years by powers of skill.
    var_spread: int
    rho_spread: int


@dataclass(frozen=True)
class SieveForm:
    """A part in the form that the sieve takes: the sum of whichever fields are not None.

    The sieve is the semi-nonparametric sampler, in which distributions are mixtures of normals.
    """

    responses: Nodes | None = None  # To standard normal traits: cohorts by waves by traits.
    skill: SkillForm | None = None
    process: ShockProcessForm | None = None


@dataclass(frozen=True)
class Estimate:
    """The facts about a fit that a part needs in order to review it.

    `values` holds the estimates by name, and `value` evaluates nodes at them.
    """

    values: Mapping[str, float]
    at_bound: Collection[str]
    fixed: Collection[str]
    unidentified: Collection[str]
    widened: Collection[str]  # Parameters whose intervals span distant accepted points.
    weak: Collection[str]  # Families whose intervals are wide.
    share_widths: Mapping[str, float]  # Each component's interval width, over the total variance.
    value: Callable[[Nodes], Floats]


class Restart(NamedTuple):
    """Changes to a minimum's parameters, from which the search may reach a lower minimum."""

    changes: Mapping[str, float]
    staged: bool = False  # Whether parameters that are `fixed_at_first` wait for the others.


class Part(ABC):
    """A component on a given calendar, with its parameters declared."""

    n_starts = 1  # How many starts its local minima call for.
    memory = 0  # Its moving-average order.
    shape: Shape | None = None  # Its mixture of normals, in semi-nonparametric estimation.

    def __init__(self, scope: Scope) -> None:
        """Attach the part to `scope`, where it declares its parameters and writes formulas."""
        self.scope = scope
        self.calendar = scope.calendar
        self.program = scope.program
        # The coefficients by outcome, each as cohorts (or one row for all) by years.
        self.pass_throughs: dict[int, Nodes] = {}
        self.third_moments: list[ThirdMoments] = []  # `review` compares these with their variances.

    def check_third(self, what: str, variances: ArrayLike, thirds: ArrayLike) -> None:
        """Register third moments to be checked, after a fit, for implausibly large skewness.

        `review` compares `thirds` with `variances`. `what` names their family of parameters.
        """
        family = self.scope.name(what)
        self.third_moments.append(ThirdMoments(family, np.ravel(variances), np.ravel(thirds)))

    def reaches(self, outcome: int) -> bool:
        """Return whether this component affects `outcome`, directly or by passing shocks to it."""
        return outcome == self.scope.outcome or outcome in self.pass_throughs

    def add(self, runs: Runs) -> None:
        """Add this component's contribution to the model's moments, within or across outcomes.

        `runs` lists the years and cohorts of the moments, which all have the same outcomes, and
        collects the contributions.
        """
        if set(runs.outcomes) == {self.scope.outcome}:
            self.add_moments(runs)
        elif all(map(self.reaches, runs.outcomes)):
            self.add_pass_through(runs)

    def add_pass_through(self, runs: Runs) -> None:
        """Add the covariances that arise because this component's shocks also move another outcome.

        An example is income shocks that pass through to consumption. `runs` lists the years and
        cohorts of the second moments that involve such an outcome, and collects the contributions.
        """
        raise NotImplementedError

    @abstractmethod
    def add_moments(self, runs: Runs) -> None:
        """Add this component's contribution to the second or third moments of its own outcome.

        `runs` lists the years and cohorts of the moments, and collects the contributions.
        """

    def add_cross_moments(self, runs: Runs) -> None:  # noqa: B027
        """Add to the model's moments what arises from this component's dependence on others.

        An example is shocks whose size depends on skill. By default there is nothing to add. `runs`
        lists the years and cohorts of the moments, and collects the contributions.
        """

    @abstractmethod
    def simulate(self, simulation: Simulation) -> Floats:
        """Draw the component's value for each person in each wave, as people by waves."""

    def kinds(self, view: View) -> list[Kind]:
        """Return the component, for one cohort and outcome, as independent draws and their effects.

        There are several kinds of people if traits such as skill act otherwise than linearly.
        """
        raise EarndynError(f"{self.scope.prefix} cannot be turned into a Markov chain.")

    @abstractmethod
    def state_block(self) -> StateBlock:
        """Return the part's state-space form, or raise an error that says why it has none."""

    def state_blocks(self) -> list[StateBlock]:
        """Return a state-space block for each independent shock, with its pass-throughs."""
        return [self.state_block()]

    def shock_regression(self) -> tuple[str, int] | None:
        """Return the component whose shocks this one's follow, and the regression coefficient.

        The coefficient is a node. Return None unless this component has `correlated_with`.
        """
        return None

    def gibbs_form(self) -> GibbsForm | None:
        """Return the part as the Gibbs sampler takes it, or None if that sampler cannot."""
        return None

    def sieve_form(self) -> SieveForm | None:
        """Return the part as the semi-nonparametric sampler takes it, or None if it cannot."""
        return None

    def start(self, number: int, random: np.random.Generator, scale: float) -> dict[str, float]:
        """Return starting values for the optimiser's attempt `number`, in a multi-start search.

        Only values that differ from the default start are given, by name. `scale` is the variance
        of the data.
        """
        return {}

    def restarts(self, values: Mapping[str, float]) -> list[Restart]:
        """Return points from which to search again, given the lowest minimum's `values`."""
        return []

    def mirror(self, values: dict[str, float]) -> dict[str, float]:
        """Return changes to `values` that give much the same fit in a preferred form, if any.

        For example, an invertible MA polynomial is preferred to its non-invertible twin.
        """
        return {}

    @property
    def without_lag(self) -> list[str]:
        """The names of parameters that concern a lag at which the panel has no pair of waves.

        An example is an MA(1) coefficient in a survey held every other year.
        """
        return []

    def sample_diagnostics(self) -> list[str]:
        """Return messages about what this calendar cannot identify, known before any fit."""
        return []

    def review(self, estimate: Estimate) -> list[Diagnostic]:
        """Return diagnostics about what is doubtful or implausible in the part's estimates.

        This checks third moments against their variances. An override adds further checks.
        """
        if self.calendar.order == 2 or self.calendar.normals is not None:
            return []
        # The optimiser leaves an unidentified parameter anywhere, so its value is no evidence.
        point = [
            np.nan if parameter.name in estimate.unidentified else estimate.values[parameter.name]
            for parameter in self.scope.parameters
        ]
        diagnostics = []
        for moments in self.third_moments:
            pairs = np.unique([moments.variances, moments.thirds], axis=1)
            values = self.program.write(pairs).evaluator().values(np.array(point))
            diagnostics += review_third_moments(moments, *values.reshape(2, -1))
        return diagnostics

    def curves(self, context: CurveContext) -> dict[str, Curve]:
        """Return this component's series for figures, such as shock variances by year.

        They are functions of the parameters, keyed by the figure's name.
        """
        return {}


@dataclass(frozen=True, kw_only=True)
class Component(ABC):
    """The settings of one independent, additive term of log earnings residuals."""

    outcome: str | None = None

    binds_first = False  # True if other components may refer to it, as they do to skill.

    @abstractmethod
    def bind(self, scope: Scope) -> Part:
        """Set the component up for a sample's years and cohorts, declaring its parameters.

        `scope` is the workspace that collects the model's parameters. Return the component's part,
        the object that gives its moments and simulates it. For earndyn's own use.
        """

    def with_free_start(self) -> "Component | None":
        """Return a copy with a free `var_initial` in place of a zero initial condition.

        Return None unless the component has memory, starts from zero and allows that change.
        """
        return None

    @property
    def passes_to(self) -> list[str]:
        """The names of the other outcomes to which the component passes through."""
        return [name for name, _ in getattr(self, "pass_through", ())]

    @property
    def has_level(self) -> bool:
        """Whether people differ in it before their first shock. For earndyn's own use."""
        return False

    @property
    def starts_with_sample(self) -> bool:
        """Whether it has no shocks of its own before the first wave. For earndyn's own use."""
        return False

    @property
    def can_be_mixture(self) -> bool:
        """Whether a posterior may model the component's distribution as a mixture of normals."""
        return False

    @property
    def order(self) -> int:
        """The highest order of moments that the component needs, 2 or 3."""
        return 2

    @property
    def skill_power(self) -> int:
        """The degree of the polynomial in skill that scales the component's shocks, or zero."""
        return 0
