"""Unobserved skill, priced by a polynomial that may change from year to year."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import numpy as np

from earndyn.model.algebra.curves import Curve, CurveContext
from earndyn.model.algebra.mixtures import SKILL_SPREADS, declare_shape
from earndyn.model.algebra.program import ONE, ZERO, Nodes
from earndyn.model.algebra.regions import Cone
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import LOADING, ParameterSpec, Scope
from earndyn.model.components.skill_curves import skill_curves
from earndyn.model.components.skill_distribution import (
    DISTRIBUTIONS,
    Distribution,
    Shaped,
    SkillDistribution,
    Unrestricted,
)
from earndyn.model.components.skill_features import MAX_DEGREE, Powers, Spline
from earndyn.model.components.skill_restarts import skill_restarts
from earndyn.model.parts.component import (
    Component,
    Estimate,
    Part,
    Restart,
    SieveForm,
    Simulation,
    SkillForm,
    StateBlock,
)
from earndyn.model.parts.sources import Kind, Source, View
from earndyn.model.schedules.ages import CohortSpline
from earndyn.model.schedules.loadings import N_PATHS, declare_loadings, start_path
from earndyn.model.schedules.years import (
    ByYear,
    Constant,
    YearSchedule,
    YearSpline,
    require_year_schedule,
)
from earndyn.numerics.quadrature import gamma_rule, mixture_rule
from earndyn.support.arrays import Floats
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import (
    EarndynError,
    require_choice,
    require_flag,
    require_type,
    require_whole,
)

_MAX_KNOTS = 8
_SPLINE_DEGREE = 4  # In a Markov chain, a spline in skill counts as a polynomial of this degree.
# In standard deviations of the data: how far a smoothing prior expects the worth of one standard
# deviation of skill to move in a year, and the factor on that for each further power.
_PRICE_STEP, _HIGHER_STEP = 0.04, 0.2
_SKILL_RANGE = 1.5  # Standard deviations from the mean: about seven people in eight.


@dataclass(frozen=True, kw_only=True)
class Skill(Component):
    """A fixed, unobserved skill theta, whose price may change from year to year.

    For person i in year t::

        y[i,t] = price[t] * theta[i] + price2[t] * (theta[i]^2 - E theta^2) + ...

    The sum runs up to the power `degree`, and is Lochner and Shin's pricing function mu. The
    parameters `price` and `price2` to `price5` are named as in the equation. In the base year
    `price` is one and the others are zero.

    Skill has mean zero. Its variance is the parameter `var` and its third moment is `third`, unless
    it is a mixture of two normals::

        theta ~ N(m, mix_var[1])              with probability mix_weight
        theta ~ N(mix_mean[2], mix_var[2])    otherwise
        m = -mix_mean[2] * (1 - mix_weight) / mix_weight

    Parameters
    ----------
    degree : int
        The degree of the pricing polynomial, up to 5.
    price : schedule
        The schedule of the prices: Constant(), ByYear(), YearSpline() or ByRegime(...).
    curvature : schedule, optional
        The schedule of the terms above the first. By default, that of `price`.
    base_year : int, optional
        The wave in which the pricing function is theta itself. By default, the first.
    distribution : {"mixture", "free_mixture", "normal"}, optional
        Two normals with a plausible shape, two with any shape, or one. By default, "mixture"
        wherever higher moments of skill are needed.
    var : Constant or CohortSpline
        Whether the variance differs by cohort.
    monotone : bool
        Keeps every pricing function rising in theta.
    knots : int
        With 2 to 8, each pricing function is a rising spline instead. Its parameters `slope1`,
        `slope2`, ... are its slopes at that many points, from 1.5 standard deviations below mean
        skill to 1.5 above.
    outcome : str, optional
        The outcome that it belongs to, where the panel has several.

    Raises
    ------
    EarndynError
        If `monotone` is asked of a degree other than 1 or 3 or of a spline in the year, or `knots`
        of a polynomial.

    References
    ----------
    Lochner, L. and Y. Shin (2014). Understanding earnings dynamics: identifying and estimating the
    changing roles of unobserved ability, permanent and transitory shocks. NBER Working Paper 20068.
    """

    degree: int = 1
    price: YearSchedule = Constant()
    curvature: YearSchedule | None = None
    base_year: int | None = None
    distribution: SkillDistribution | None = None
    var: Constant | CohortSpline = Constant()
    monotone: bool = False
    knots: int = 0
    binds_first = True

    def __post_init__(self) -> None:
        """Check the settings of skill and its price, and refuse those that cannot be combined."""
        require_whole("degree", self.degree, 1, MAX_DEGREE)
        require_whole("knots", self.knots, 0, _MAX_KNOTS)
        require_year_schedule("price", self.price)
        if self.curvature is not None:
            require_year_schedule("curvature", self.curvature)
        require_type("var", self.var, (Constant, CohortSpline), "Use Constant() or CohortSpline().")
        require_flag("monotone", self.monotone)
        if self.base_year is not None:
            require_whole("base_year", self.base_year)
        if self.distribution is not None:
            require_choice("distribution", self.distribution, get_args(SkillDistribution))
        if self.knots == 1 or (self.knots and (self.degree > 1 or self.curvature is not None)):
            raise EarndynError(
                "A spline in skill takes 2 or more knots, and cannot be combined with degree= or "
                "curvature=. Change knots=, or leave out degree= and curvature=."
            )
        if self.knots and isinstance(self.price, YearSpline):
            raise EarndynError(
                "A spline in skill keeps each year's slopes positive, so price= cannot be a "
                "YearSpline. Use ByYear(), whose yearly prices a posterior smooths."
            )
        if self.monotone and self.degree not in (1, 3):
            raise EarndynError(
                ("A quadratic is never monotone. " if self.degree == 2 else "")
                + "Use degree 1 or 3 with monotone=True, or knots= for a rising spline."
            )
        curvature = self.curvature if self.curvature and self.degree > 1 else self.price
        if self.monotone and (isinstance(self.price, YearSpline) or curvature != self.price):
            raise EarndynError(
                "monotone=True bounds each year's terms together, so price= cannot be a "
                "YearSpline, and curvature= cannot differ from price=. Change that schedule, or "
                "leave out monotone=True."
            )

    @property
    def can_be_mixture(self) -> bool:
        return self.distribution != "normal"

    @property
    def order(self) -> int:
        return 2 if self.degree == 1 and not self.knots else 3

    @property
    def has_level(self) -> bool:
        return True

    def bind(self, scope: Scope) -> "SkillPart":
        """Declare the parameters of skill and its prices on a calendar."""
        return SkillPart(self, scope)


def _with_price_step(parameter_spec: ParameterSpec, power: int) -> ParameterSpec:
    """Set how far a smoothing prior expects the price of skill^`power` to move in a year.

    Return a copy of the price's settings, `parameter_spec`, with that step.
    """
    step = _PRICE_STEP * _HIGHER_STEP ** (power - 1)
    return parameter_spec._replace(step=step, step_units=0.5, skill_power=power)


def _price_terms(spec: Skill) -> dict[str, tuple[YearSchedule, ParameterSpec]]:
    """Return the schedule and specification of each family of prices, by the family's name.

    The families are `price`, `price2`, ... for a polynomial, and `slope1`, `slope2`, ... for a
    spline.
    """
    rising = spec.monotone or spec.knots
    linear = LOADING._replace(lower=0.0, always=True) if rising else LOADING
    if spec.knots:
        slope = linear._replace(beyond_second=True)
        return {f"slope{j}": (spec.price, slope) for j in range(1, spec.knots + 1)}
    terms = {"price": (spec.price, linear if rising else _with_price_step(linear, 1))}
    higher = ParameterSpec(0.0, fixed_at_first=True, margin=0.25, beyond_second=True)
    for d in range(2, spec.degree + 1):
        terms[f"price{d}"] = (spec.curvature or spec.price, _with_price_step(higher, d))
    return terms


class SkillPart(Part):
    """Priced skill on a given calendar, with its parameters declared.

    Features are the functions of skill that prices multiply, such as its powers. `prices` holds
    their coefficients, as waves by features, and `reported` holds the prices as users see them. The
    two differ only for a spline in skill.
    """

    def __init__(self, spec: Skill, scope: Scope) -> None:
        """Declare the parameters of skill's distribution and of each wave's pricing function."""
        super().__init__(scope)
        self.spec = spec
        self.is_linear = spec.order == 2
        self.shape = declare_shape(scope, SKILL_SPREADS)
        self.distribution = self._distribution()
        self.features = (
            Spline(self.distribution, spec.knots)
            if spec.knots
            else Powers(self.distribution, spec.degree)
        )
        if isinstance(self.distribution, Unrestricted):
            family = "third" if self.distribution.spline is None else "third_spline"
            self.check_third(family, *self.distribution.moments[:, 2:4].T)
        self.terms = _price_terms(spec)
        declared = len(scope.parameters)
        self.reported, self.scale = declare_loadings(
            scope, spec.base_year, self.terms, all_linear=bool(spec.knots)
        )
        self.prices = self.features.coefficients(self.reported)
        names = [parameter.name for parameter in scope.parameters[declared:]]
        if spec.monotone and spec.degree == 3:
            scope.regions += [
                Cone(a, b, c, 1 / 3, always=True)
                for a, b, c in zip(names[::3], names[1::3], names[2::3])
            ]
        if self.scale is not None and not self.is_linear:
            # The linear term alone says little of how much skill is worth.
            inverse = self.program.power(self.distribution.moments[0, 2], -1.0)
            self.scale.by_wave = self.program.product(self._feature_covariances[0, :, 0], inverse)
        self.priced_by_year = bool(names)
        self.n_starts = max(N_PATHS if names else 1, self.distribution.n_starts)

    def _distribution(self) -> Distribution:
        """Choose the distribution of skill that the model needs, and declare its parameters."""
        spec, scope = self.spec, self.scope
        highest = 3 * max(spec.degree, scope.skill_power)
        if self.shape is not None:
            return Shaped(scope, spec.var, highest, self.shape)
        needs_shape = not self.is_linear or scope.skill_power > 0
        name = spec.distribution or ("mixture" if needs_shape else "")
        return DISTRIBUTIONS.get(name, Unrestricted)(scope, spec.var, highest)

    @cached_property
    def _feature_covariances(self) -> Nodes:
        """The covariances of skill's contribution to earnings with each priced function of skill.

        Times another wave's prices, they give the autocovariance due to skill. The axes are cohorts
        (one if skill is alike in all), waves and functions, such as skill's powers.
        """
        return self.program.total(self.features.second()[:, None], self.prices[:, None, :])

    @cached_property
    def _feature_third_moments(self) -> Nodes:
        """The expectations that, times a third wave's prices, give the third moments due to skill.

        Each is E[f * priced skill in a wave * priced skill in a wave no later], where f is a
        centred function of skill, such as a power. The axes are cohorts (one if skill is alike in
        all), waves, earlier waves and functions.
        """
        program = self.program
        once = program.total(self.features.third()[:, None], self.prices[:, None, None, :])
        ordered = np.tri(len(self.prices))[:, :, None, None]
        return program.total(once[:, None], self.prices[:, None, None, :], scale=ordered)

    def add_moments(self, runs: Runs) -> None:
        """Add the second or third moments of priced skill to `runs`."""
        members = runs.members(by_cohort=self.distribution.spline is not None)
        skill_class = self.distribution.class_of(self.calendar.cohort_index(members.birth))
        latest, *earlier = self.calendar.wave_index(members.years)
        rest = (self._feature_covariances if runs.order == 2 else self._feature_third_moments)[
            (skill_class, *earlier)
        ]
        members.add(self.prices[latest].T, rest.T)

    def simulate(self, simulation: Simulation) -> Floats:
        """Draw each person's skill, and return its priced value by person and wave."""
        skill = simulation.traits["skill"] = self.distribution.simulate(simulation)
        means = simulation.value(self.features.means)[self.distribution.class_of(simulation.cohort)]
        centred = self.features.at(skill, simulation.value(self.features.unit)) - means
        return centred @ simulation.value(self.prices).T

    def kinds(self, view: View) -> list[Kind]:
        """Return a kind of people for each of a few skills, which have skill's moments."""
        distribution, features, value = self.distribution, self.features, view.value
        own = int(distribution.class_of(np.array(view.cohort)))
        moments = value(distribution.moments[own, 2:4])[:, None]
        deviation, skew, *_ = Source.of(self.scope.prefix, np.ones(1), *moments)
        # A polynomial of degree d needs d + 1 points to have its variance.
        degree = (
            _SPLINE_DEGREE if self.spec.knots else max(self.spec.degree, self.scope.skill_power)
        )
        count = max(view.count, degree + 1)
        if (normals := distribution.normals()) is None or not deviation[0]:
            skills, shares = gamma_rule(count, skew[0])
        else:
            skills, shares = mixture_rule(count, value(np.stack(normals)))
            skills = skills / np.sqrt(shares @ skills**2)
        skills = skills * deviation[0]
        paths = features.at(skills, value(features.unit)) @ value(self.prices).T
        rows = zip(shares, paths - shares @ paths, skills)
        return [Kind(share, [], path, skill) for share, path, skill in rows]

    def sieve_form(self) -> SieveForm:
        """Return skill's distribution and prices as the semi-nonparametric sampler needs them."""
        assert self.shape is not None
        program, features = self.program, self.features
        classes = self.distribution.class_of(np.arange(len(self.calendar.births)))
        variances = self.distribution.moments[:, 2]
        middle = self.distribution.middle[2]
        relative = program.product(program.power(variances, 0.5), program.power(middle, -0.5))
        skill = SkillForm(
            self.shape.table,
            program.power(middle, 0.5),
            relative[classes],
            self.spec.degree,
            features.knots,
            program.product(self.prices, program.power(middle, features.dimensions / 2)),
            program.product(features.means, program.power(middle, -features.dimensions / 2))[
                classes
            ],
        )
        return SieveForm(skill=skill)

    def state_block(self) -> StateBlock:
        """Return priced skill as a constant Kalman filter state, or refuse nonlinear skill."""
        if not self.is_linear or self.spec.distribution not in (None, "normal"):
            raise EarndynError(
                f"{self.scope.prefix} has a mixture or a nonlinear pricing function, so earnings "
                "are not linear in a normal trait and the Kalman filter does not apply. Use "
                "degree=1 with no knots, or fit(). From sample_posterior, `people` has each "
                "person's skill."
            )
        n_years = len(self.calendar.years)
        n_cohorts = len(self.calendar.births)
        initial = self.distribution.moments[self.distribution.class_of(np.arange(n_cohorts)), 2]
        return StateBlock(
            np.full((n_years, 1, 1), ONE),
            np.array([ZERO]),
            np.full((n_cohorts, n_years), ZERO),
            initial[:, None, None],
            np.broadcast_to(self.prices, (n_cohorts, *self.prices.shape)),
        )

    def start(self, number: int, random: np.random.Generator, scale: float) -> dict[str, float]:
        """Return the prices and skill's distribution for the numbered start of the search."""
        first, *others = self.terms
        path = start_path(self.scope, first, number, random)
        for what in others if self.spec.knots else ():
            names = (self.scope.name(what, wave) for wave in self.calendar.waves.tolist())
            path |= dict(zip(names, list(path.values())))
        return path | self.distribution.start(number, random, scale)

    def restarts(self, values: Mapping[str, float]) -> list[Restart]:
        """Return further starting points near `values`, which differ in skill's distribution."""
        return skill_restarts(self.distribution, values)

    def sample_diagnostics(self) -> list[str]:
        """Return what the model and the waves leave unidentified in skill and its prices."""
        n_waves = len(self.calendar.waves)
        messages = []
        if self.distribution.n_starts > 1 and self.is_linear and self.scope.skill_power <= 1:
            messages.append(
                f"The model is linear in {self.scope.prefix}, so it identifies that component's "
                "variance and third moment but no mixture, and figures of its distribution are "
                'blank. To get the figures, use distribution="normal" or a higher degree.'
            )
        if not self.priced_by_year:
            return messages
        memory = max(part.memory for part in self.scope.parts.values())
        if n_waves < 6 + 3 * memory:
            remedy = "try a lower MA order" if memory else "try constant prices"
            messages.append(
                f"The panel is short for this model: it has {n_waves} waves, and Lochner and Shin "
                f"show that yearly skill prices with an MA({memory}) are identified with 6 + 3q = "
                f"{6 + 3 * memory} waves. The estimates lean on functional form; {remedy}."
            )
        max_degree = (n_waves**2 - 5 * n_waves + 16) // (2 * (n_waves + 1))
        if self.calendar.order == 2 and self.shape is None and self.spec.degree > max_degree:
            messages.append(
                f"With {n_waves} waves, second moments alone identify pricing functions of degree "
                f"at most {max_degree}, not {self.spec.degree}. Use order=3 or a lower degree."
            )
        return messages

    def review(self, estimate: Estimate) -> list[Diagnostic]:
        """Return the diagnostics of estimated skill, such as a pricing function that falls."""
        diagnostics = [*self.distribution.review(estimate), *super().review(estimate)]
        if self.spec.degree == 1:
            return diagnostics
        deviation = np.sqrt(np.abs(estimate.value(self.distribution.moments[:, 2])).mean())
        skills = np.linspace(-_SKILL_RANGE, _SKILL_RANGE, 21)[:, None] * deviation
        powers = self.features.powers
        slopes = estimate.value(self.prices) @ (powers * skills ** (powers - 1)).T
        yearly = self.spec.curvature is None and isinstance(self.spec.price, ByYear)
        yearly &= self.shape is None  # A posterior smooths them.
        remedy = 'Try curvature="spline", or a lower degree.' if yearly else "Try a lower degree."
        if turning := int(((slopes < 0).any(axis=1) & (slopes > 0).any(axis=1)).sum()):
            text = (
                f"In {turning} of {len(slopes)} years, the pricing function turns within "
                f"{_SKILL_RANGE:g} standard deviations of mean skill, so that more skill pays "
                f"less. That is usually noise in the higher terms. {remedy}"
            )
            diagnostics.append(Diagnostic(text))
        elif yearly and self.scope.name("price2") in estimate.weak:
            diagnostics.append(
                Diagnostic(f"The higher price terms are noisy year by year. {remedy}")
            )
        return diagnostics

    def curves(self, context: CurveContext) -> dict[str, Curve]:
        """Return the curves that figures draw of skill, such as its price by year."""
        reported = self.reported if self.priced_by_year else None
        return skill_curves(self.calendar, self.features, self.prices, reported, context)
