"""The distribution of skill, through its raw moments."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from earndyn.model.algebra.mixtures import Shape, double_factorial, mixture_draws, raw_moments
from earndyn.model.algebra.program import ONE, ZERO, Nodes, Program
from earndyn.model.algebra.regions import Ratio, Within, value_of
from earndyn.model.algebra.scope import THIRD, ParameterSpec, Scope, variance
from earndyn.model.parts.component import Estimate, Simulation
from earndyn.model.schedules.ages import CohortSpline
from earndyn.model.schedules.years import Constant
from earndyn.support.arrays import Floats
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import listing

SkillDistribution = Literal["mixture", "free_mixture", "normal"]

_SHARE = 0.35  # Skill's variance starts at this share of the data's.
_WEIGHT = ParameterSpec(0.9, lower=0.5, upper=0.999, always=True, fixed_at_first=True, margin=0.05)
# Starting shapes: the main normal's weight, the minor normal's mean in standard deviations of
# skill, and the minor variance over the main.
_FREE_SHAPES = [
    (0.9, -0.8, 3.0), (0.99, -3.0, 20.0), (0.75, -0.4, 2.5), (0.9, 0.8, 3.0), (0.97, -1.5, 6.0),
    (0.6, -0.6, 1.0), (0.99, 2.0, 10.0), (0.8, 0.0, 5.0), (0.95, -2.5, 0.5), (0.7, 0.7, 0.5),
    (0.995, -6.0, 2.0), (0.85, -1.5, 1.0),
]  # fmt: skip
_SHAPES = [
    (0.8, -0.7, 2.0), (0.8, 0.7, 2.0), (0.88, -1.0, 3.5), (0.72, -0.9, 0.7), (0.72, 0.0, 3.5),
    (0.85, 1.0, 0.7),
]  # fmt: skip
# With either sign of the mean, a corner of the plausible region, where many lowest minima lie.
_LOPSIDED_SHAPE = (0.85, 1.1, 4.0)
# The plausible region. Third moments barely tell shapes apart, and outside it the search buys a
# slightly better fit with a sliver of people at an extreme.
_WEIGHTS = (0.7, 0.9)
_VARIANCE_RATIOS = (0.5, 4.0)
_MINOR_MEAN = 1.5  # In the main normal's standard deviations.
_DEGENERATE_WEIGHT = 0.98
_DEGENERATE_RATIO = 25.0
# A cohort's variance is raised to odd half-powers, whose slope is infinite at zero.
_LEAST_RELATIVE_VARIANCE = 1e-6


class Distribution:
    """The base of the distributions of skill theta, which has mean zero.

    `moments` holds nodes for E[theta^k], as skill classes by powers k. The classes are the cohorts
    if the variance is a spline in the birth year, and otherwise there is one. A subclass's argument
    `highest` is the highest power that the model may need.
    """

    moments: Nodes
    n_starts = 1

    def __init__(self, scope: Scope, by_cohort: Constant | CohortSpline) -> None:
        """Set up the weights of any spline by which skill's variance differs across cohorts."""
        self.scope = scope
        self.program = scope.program
        self.spline = None
        if isinstance(by_cohort, CohortSpline):
            self.spline = by_cohort.weights(scope.calendar)
            scope.conventions[scope.name("var_spline")] = by_cohort.convention(scope)

    def _by_class(self, what: str, parameter_spec: ParameterSpec) -> Nodes:
        """Add `what`, such as skill's variance, as one parameter or as a spline in birth year.

        Return its node (formula in the parameters): one for everyone, or one for each cohort.
        """
        if self.spline is None:
            return np.array([self.scope.declare(what, parameter_spec)])
        nodes = [
            self.scope.declare(f"{what}_spline", parameter_spec, j + 1)
            for j in range(self.spline.shape[1])
        ]
        return self.program.total(nodes, scale=self.spline)

    def class_of(self, cohort: np.ndarray) -> np.ndarray:
        """Return which distribution of skill applies to each cohort position in `cohort`.

        It is a row of `moments`: the cohort's own if skill varies by cohort, and otherwise zero.
        """
        return np.zeros_like(cohort) if self.spline is None else cohort

    def simulate(self, simulation: Simulation) -> Floats:
        """Draw each simulated person's skill."""
        moments = simulation.value(self.moments[:, 2:4])[self.class_of(simulation.cohort)]
        return simulation.draw(moments[:, 0], moments[:, 1], self.scope.prefix)

    @property
    def _middle(self) -> int:
        """The middle cohort's row of `moments`."""
        return 0 if self.spline is None else self.scope.calendar.middle

    @property
    def middle(self) -> Nodes:
        """The middle cohort's raw moments of skill, by power."""
        return self.moments[self._middle]

    def normals(self) -> tuple[Nodes, Nodes, Nodes] | None:
        """Return the weights, means and variances of the normals in the middle cohort's skill.

        Return None if skill is not modelled as a normal or a mixture of normals.
        """
        return None

    def variance(self, program: Program, nodes: Mapping[str, int]) -> int:
        """Return a node in `program` for a typical cohort's variance of skill.

        `nodes` holds that program's parameters by name. A cohort spline counts as the mean of its
        coefficients.
        """
        if self.spline is None:
            return nodes.get(self.scope.name("var"), ONE)
        count = self.spline.shape[1]
        coefficients = [nodes.get(self.scope.name("var_spline", j + 1), ONE) for j in range(count)]
        return int(program.total(np.array(coefficients), scale=1 / count))

    def variance_at(self, values: Mapping[str, float]) -> float:
        """Return a typical cohort's variance of skill at the parameter values `values`."""
        return value_of(self.variance, values)

    def start(self, number: int, random: np.random.Generator, scale: float) -> dict[str, float]:
        """Return the distribution's starting values by name, for start `number`.

        `scale` is the variance of the data. Only a mixture of two normals has any.
        """
        return {}

    def lopsided_shape(self, side: int, values: Mapping[str, float]) -> dict[str, float]:
        """Return changes to `values` that give skill a long left (side -1) or right (1) tail.

        The variance stays the same. There are no changes unless skill is a mixture of two normals.
        """
        return {}

    def review(self, estimate: Estimate) -> list[Diagnostic]:
        """Return diagnostics about the estimated shape of the distribution of skill."""
        return []


class Unrestricted(Distribution):
    """Skill with a free variance, and a free third moment if the design has third moments.

    No distribution is assumed, since linear prices need none.
    """

    def __init__(self, scope: Scope, by_cohort: Constant | CohortSpline, highest: int) -> None:
        """Declare skill's variance, and its third moment if third moments are fitted."""
        super().__init__(scope, by_cohort)
        second = self._by_class("var", variance(_SHARE))
        third = self._by_class("third", THIRD) if scope.calendar.order == 3 else ZERO
        self.moments = np.stack(np.broadcast_arrays(ONE, ZERO, second, third), axis=1)


class Normal(Distribution):
    """Normally distributed skill, whose variance determines all its moments."""

    def __init__(self, scope: Scope, by_cohort: Constant | CohortSpline, highest: int) -> None:
        """Declare skill's variance, and derive its normal moments up to the order `highest`."""
        super().__init__(scope, by_cohort)
        powers = np.arange(highest + 1)
        scales = [double_factorial(k - 1) * (k % 2 == 0) for k in range(highest + 1)]
        second = self._by_class("var", variance(_SHARE))
        self.moments = self.program.product(
            self.program.power(second[:, None], powers // 2), scale=scales
        )

    def normals(self) -> tuple[Nodes, Nodes, Nodes]:
        """Return the nodes of the weight, mean and variance of skill's one normal."""
        return np.array([ONE]), np.array([ZERO]), self.middle[2:3]


class Shaped(Distribution):
    """Semi-nonparametric skill: a standard deviation times a mixture of any number of normals."""

    def __init__(
        self, scope: Scope, by_cohort: Constant | CohortSpline, highest: int, shape: Shape
    ) -> None:
        """Declare skill's variance, and derive its moments to the order `highest` from `shape`."""
        super().__init__(scope, by_cohort)
        self.table = shape.table
        second = self._by_class("var", variance(_SHARE))
        standard = raw_moments(self.program, shape.table, highest)
        self.moments = self.program.product(
            standard, self.program.power(second[:, None], np.arange(highest + 1) / 2)
        )
        self.moments[:, 2] = second

    def normals(self) -> tuple[Nodes, Nodes, Nodes]:
        """Return the nodes of the weights, means and variances of skill's mixture of normals."""
        units = self.program.power(self.middle[2], np.array([[0], [0.5], [1]]))
        weights, means, variances = self.program.product(self.table, units)
        return weights, means, variances

    def simulate(self, simulation: Simulation) -> Floats:
        """Draw each person's skill from the mixture, unless the user has supplied the draws."""
        draw_mixture = mixture_draws(simulation.value(self.table))
        return super().simulate(replace(simulation, shocks=simulation.shocks or draw_mixture))


class FreeMixture(Distribution):
    """Skill as a mixture of a main and a minor normal, with mean zero overall and any shape.

    The parameters are variances, because a search in a standard deviation sticks at zero.
    """

    shapes = _FREE_SHAPES
    n_starts = len(shapes)

    def __init__(self, scope: Scope, by_cohort: Constant | CohortSpline, highest: int) -> None:
        """Declare the mixture's weight, mean and variances, and derive its moments."""
        super().__init__(scope, by_cohort)
        program = self.program
        weight = scope.declare("mix_weight", _WEIGHT)
        minor = scope.declare(
            "mix_mean", ParameterSpec(-0.3, units=0.5, fixed_at_first=True, margin=0.2), 2
        )
        self.names = [parameter.name for parameter in scope.parameters[-2:]]
        self.names += [scope.name("mix_var", j) for j in (1, 2)]
        spread = variance(_SHARE)._replace(always=True, fixed_at_first=True)
        self.variances = np.array([scope.declare("mix_var", spread, j) for j in (1, 2)])
        self.weights = np.array([weight, program.add(ONE, weight, scale=[1, -1])])
        main = program.product(minor, self.weights[1], program.power(weight, -1.0), scale=-1.0)
        self.means = np.array([main, minor])

        mixture = np.stack([self.weights, self.means, self.variances])
        standard = raw_moments(program, mixture, highest)
        self.relative = self._relative_variances()
        self.moments = program.product(
            standard, program.power(self.relative[:, None], np.arange(highest + 1) / 2)
        )

    def _relative_variances(self) -> Nodes:
        """Return each cohort's multiplier on the variance of skill, declaring any spline for it.

        The spline's middle coefficient is one. Without a spline, a single one serves all cohorts.
        """
        if self.spline is None:
            return np.array([ONE])
        count = self.spline.shape[1]
        parameter_spec = ParameterSpec(1.0, lower=_LEAST_RELATIVE_VARIANCE, always=True)
        nodes = self.scope.declare_relative(
            "var_spline",
            parameter_spec,
            range(1, count + 1),
            count // 2,
            "its base, the middle coefficient",
        )
        return self.program.total(nodes, scale=self.spline)

    def normals(self) -> tuple[Nodes, Nodes, Nodes]:
        """Return the nodes of the weights, means and variances of the middle cohort's normals."""
        relative = self.relative[self._middle]
        means = self.program.product(self.means, self.program.power(relative, 0.5))
        return self.weights, means, self.program.product(self.variances, relative)

    def variance(self, program: Program, nodes: Mapping[str, int]) -> int:
        """Return the node of skill's overall variance, which the mixture's parameters imply."""
        weight, mean, main, minor = (nodes[name] for name in self.names)
        rest = program.add(ONE, weight, scale=[1, -1])
        standard = program.add(
            program.product(weight, main),
            program.product(rest, minor),
            program.product(rest, mean, mean, program.power(weight, -1.0)),
        )
        return int(program.product(standard, super().variance(program, nodes)))

    def simulate(self, simulation: Simulation) -> Floats:
        """Draw each person's skill from the mixture of two normals."""
        weights, means, variances = simulation.value(
            np.stack([self.weights, self.means, self.variances])
        )
        which = (simulation.random.random(len(simulation.cohort)) >= weights[0]).astype(int)
        skill = means[which] + simulation.draw(variances[which], 0.0, self.scope.prefix)
        return skill * np.sqrt(simulation.value(self.relative))[self.class_of(simulation.cohort)]

    def start(self, number: int, random: np.random.Generator, scale: float) -> dict[str, float]:
        """Return the mixture's parameters for a numbered start: a listed or a random shape."""
        listed = number < len(self.shapes)
        shape = self.shapes[number] if listed else self._random_shape(random)
        return self._with_shape(*shape, _SHARE * scale)

    def lopsided_shape(self, side: int, values: Mapping[str, float]) -> dict[str, float]:
        """Return a starting mixture that is skewed to `side`, with the variance of `values`."""
        weight, mean, main, minor = (values[name] for name in self.names)
        total = weight * main + (1 - weight) * (minor + mean**2 / weight)
        weight, distance, ratio = _LOPSIDED_SHAPE
        return self._with_shape(weight, side * distance, ratio, total)

    def _with_shape(
        self, weight: float, mean: float, ratio: float, total: float
    ) -> dict[str, float]:
        """Return, by name, the parameters of the mixture with this shape and the variance `total`.

        `weight` is the main normal's, `mean` is the minor normal's in standard deviations of skill,
        and `ratio` is the minor variance over the main.
        """
        main = (1 - mean**2 * (1 - weight) / weight) / (weight + (1 - weight) * ratio)
        name = self.scope.name
        return {
            name("mix_weight"): weight, name("mix_mean", 2): mean * np.sqrt(total),
            name("mix_var", 1): main * total, name("mix_var", 2): main * ratio * total,
        }  # fmt: skip

    def _random_shape(self, random: np.random.Generator) -> tuple[float, float, float]:
        """Draw a random mixture of two normals for skill, from which the optimiser can start.

        Return the main normal's weight, the minor normal's mean in standard deviations of skill,
        and the minor variance over the main.
        """
        weight = 1 - 0.5 * 0.01 ** random.random()
        ratio = np.exp(random.normal(1.0, 1.0))
        return weight, random.uniform(-0.6, 0.4) * np.sqrt(weight / (1 - weight)), ratio

    def review(self, estimate: Estimate) -> list[Diagnostic]:
        """Return a diagnostic that an unconstrained mixture is weakly identified or degenerate."""
        if set(self.names) <= {*estimate.fixed, *estimate.unidentified}:
            return []
        weight, _, *variances = (estimate.values[name] for name in self.names)
        if weight >= _DEGENERATE_WEIGHT:
            fault = f"{weight:.1%} of people come from one normal"
        elif max(variances) >= _DEGENERATE_RATIO * min(variances):
            fault = f"its normals have variances of {variances[0]:.2g} and {variances[1]:.2g}"
        else:
            fault = ""
        state = f"is degenerate: {fault}. Its" if fault else "is unrestricted, and its"
        text = (
            f"The mixture of {self.scope.prefix} {state} shape is weakly identified by third "
            "moments, so the skill figures, the higher price terms and their intervals are not "
            'to be trusted. Use distribution="mixture", which keeps the shape plausible.'
        )
        return [Diagnostic(text, warns=True)]


class Mixture(FreeMixture):
    """Skill as a mixture of two normals whose shape is kept within a plausible region."""

    shapes = _SHAPES
    n_starts = len(shapes)

    def __init__(self, scope: Scope, by_cohort: Constant | CohortSpline, highest: int) -> None:
        """Declare a mixture of two normals, and bound its weight, means and variance ratio."""
        super().__init__(scope, by_cohort, highest)
        weight, mean, main, minor = self.names
        scope.regions += [
            Within(weight, *_WEIGHTS),
            Ratio(mean, main, 0.5, -_MINOR_MEAN, _MINOR_MEAN),
            Ratio(minor, main, 1.0, *_VARIANCE_RATIOS),
        ]

    def _random_shape(self, random: np.random.Generator) -> tuple[float, float, float]:
        """Draw a starting shape within the bounds: a weight, a mean and a variance ratio."""
        ratio = np.exp(random.uniform(*np.log(_VARIANCE_RATIOS)))
        return random.uniform(*_WEIGHTS), random.uniform(-1, 1), ratio

    def review(self, estimate: Estimate) -> list[Diagnostic]:
        """Return a diagnostic if the estimated shape is on the edge of the plausible region."""
        weight, mean, _, minor = self.names
        limits = {
            weight: "a main weight of {} to {}".format(*_WEIGHTS),
            mean: f"a minor mean within {_MINOR_MEAN} main standard deviations",
            minor: "a variance ratio of {:g} to {:g}".format(*_VARIANCE_RATIOS),
        }
        reached = [name for name in limits if name in estimate.at_bound]
        if not reached:
            return []
        text = (
            f"The shape of {self.scope.prefix} rests on the edge of its plausible region "
            f"({listing(limits[name] for name in reached)}), so the region sets "
            f"{listing(reached)}, not the data. The skill figures hold for shapes within it; "
            'compare them with distribution="normal".'
        )
        return [Diagnostic(text)]


DISTRIBUTIONS = {"mixture": Mixture, "free_mixture": FreeMixture, "normal": Normal}
