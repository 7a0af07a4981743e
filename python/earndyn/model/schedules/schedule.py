"""What all schedules share: tables of factors by year, age and cohort, and their products."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from earndyn.model.algebra.calendar import Calendar
from earndyn.model.algebra.program import ONE, Nodes
from earndyn.model.algebra.scope import THIRD, Convention, ParameterSpec, Scope
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError, require_type

Basis = tuple[Sequence[object], Floats]
_AXES = ("year", "age", "cohort")
_FACTOR = ParameterSpec(1.0, margin=0.2)
# A factor's base sets the unit of the parameters whose names begin like this.
_IN_THE_UNIT_OF = {
    "var": ["var", "third"],
    "loading": ["loading_", "var", "third", "cov", "log_var", "mix_", "price"],
}


@dataclass(frozen=True)
class Table:
    """A schedule's values, as a product of nodes by year, by years since entry and by cohort.

    A factor that is None is one throughout.
    """

    by_year: Nodes
    by_experience: Nodes | None = None
    by_cohort: Nodes | None = None

    @classmethod
    def of(cls, calendar: Calendar, by_axis: dict[str, Nodes]) -> "Table":
        """Describe a variance or coefficient as a product of factors by year, age and cohort.

        `by_axis` holds nodes (formulas in the parameters) keyed by "year", "age" or "cohort". A
        missing factor is one.
        """
        by_year = by_axis.get("year", np.full(len(calendar.years), ONE))
        return cls(by_year, by_axis.get("age"), by_axis.get("cohort"))

    def grid(self, scope: Scope) -> Nodes:
        """Multiply the year, age and cohort factors, to give each cohort's value in each year.

        The result is nodes (formulas in the parameters), as cohorts (or one row for all) by years.
        """
        factors = []
        if self.by_experience is not None:
            factors.append(self.by_experience[np.maximum(scope.calendar.experience, 0)])
        if self.by_cohort is not None:
            factors.append(self.by_cohort[:, None])
        return scope.program.product(self.by_year, *factors) if factors else self.by_year[None]


class Schedule:
    """A rule for how a variance or a coefficient moves with the year, age or cohort."""

    def shocks(
        self, scope: Scope, parameter_spec: ParameterSpec, order: int
    ) -> tuple[Table, Table | None]:
        """Declare a shock process's variances and third moments, and return a table of each.

        `parameter_spec` describes the variances. At order 2, the table of third moments is None.
        """
        raise NotImplementedError

    def __mul__(self, other: object) -> "Product":
        """Multiply two schedules, as in ByYear() * ByAge()."""
        return Product((*factors_of("A factor", self), *factors_of("A factor", other)))


class AxisSchedule(Schedule):
    """A schedule along one axis (year, age or cohort) that is linear in its parameters."""

    axis: ClassVar[str]

    def basis(self, calendar: Calendar) -> Basis:
        """Return the parameters' labels, and the matrix that turns them into a path of values.

        The matrix has a column for each parameter, and a row for each of the calendar's years, the
        years since entry, or the calendar's cohorts, whichever the schedule varies by.
        """
        raise NotImplementedError

    def base_among(self, labels: Sequence[object]) -> int:
        """Return the position of the age or cohort at which a multiplier is set to one.

        That is its normalisation. The position is among `labels`. For earndyn's own use.
        """
        raise NotImplementedError

    def convention(self, calendar: Calendar, family: str) -> Convention | None:
        """Return any sample-dependent setting that gives the parameters their meaning, or None.

        A spline's knots are such a setting. For earndyn's own use.
        """
        return None

    def declare(
        self, scope: Scope, what: str, parameter_spec: ParameterSpec, *index: object
    ) -> Nodes:
        """Add the parameters by which `what`, such as a variance, varies with year, age or cohort.

        Return a node (a formula in those parameters) for its value at each year, age or cohort. For
        earndyn's own use.
        """
        if convention := self.convention(scope.calendar, scope.name(what)):
            scope.conventions[scope.name(what)] = convention
        labels, weights = self.basis(scope.calendar)
        nodes = np.array([scope.declare(what, parameter_spec, *index, label) for label in labels])
        # Other constants than a variance are written once for all years, and cannot follow a path.
        if self.axis == "year" and (labels[0] is not None or what == "var"):
            scope.by_year[scope.name(what)] = labels[0] is not None
            nodes, weights = redirected(scope, what, nodes, weights)
        return combine(scope, nodes, weights)

    def shocks(
        self, scope: Scope, parameter_spec: ParameterSpec, order: int
    ) -> tuple[Table, Table | None]:
        """Declare the parameters, and return the shocks' variances and any third moments."""
        return Product((self,)).shocks(scope, parameter_spec, order)


@dataclass(frozen=True, repr=False)
class Product(Schedule):
    """A product of schedules, with at most one each by year, by age and by cohort.

    For a variance in year t, at age a and for birth year c::

        variance[t,a,c] = var[t] * var_age[a] * var_cohort[c]

    The first factor present, in that order, is `var` itself and has the units of a variance. The
    others are one at their base.
    """

    factors: Sequence[AxisSchedule]

    def __post_init__(self) -> None:
        """Order the factors by axis, and refuse two schedules on the same axis."""
        ordered = sorted(self.factors, key=lambda factor: _AXES.index(factor.axis))
        if len({factor.axis for factor in ordered}) < len(ordered):
            raise EarndynError(
                "A product takes one schedule each by year, age and cohort. Leave out the second "
                "schedule of the same kind."
            )
        object.__setattr__(self, "factors", tuple(ordered))

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.factors))

    def shocks(
        self, scope: Scope, parameter_spec: ParameterSpec, order: int
    ) -> tuple[Table, Table | None]:
        """Declare the factors' parameters, and return the shocks' variances and third moments."""
        first, *others = self.factors
        level = first.declare(scope, "var", parameter_spec)
        factors = declare_factors(scope, others, "var", lower=0.0)
        variances = Table.of(scope.calendar, {first.axis: level, **factors})
        if order == 2:
            return variances, None
        thirds = {axis: scope.program.power(nodes, 1.5) for axis, nodes in factors.items()}
        thirds[first.axis] = first.declare(scope, "third", THIRD)
        return variances, Table.of(scope.calendar, thirds)


def factors_of(name: str, schedule: object) -> Sequence[AxisSchedule]:
    """Return the one-axis schedules of which `schedule` is the product, or else refuse it.

    `name` is what the error message calls the argument.
    """
    if isinstance(schedule, Product):
        return schedule.factors
    remedy = "Use a schedule by year, ByAge(), ByCohort(), or a product such as ByYear() * ByAge()."
    require_type(name, schedule, AxisSchedule, remedy)
    assert isinstance(schedule, AxisSchedule)
    return (schedule,)


def declare_factors(
    scope: Scope, schedules: Sequence[AxisSchedule], what: str, *index: object, lower: float
) -> dict[str, Nodes]:
    """Add parameters that multiply `what`, such as a variance, by year, age or cohort.

    Each schedule gives one multiplier, normalised to one at its base. Return their nodes (formulas
    in the parameters), keyed by "year", "age" or "cohort". The parameters are named `what_axis`,
    such as `var_age`, and have the lower bound `lower`.
    """
    by_axis = {}
    for schedule in schedules:
        labels, weights = schedule.basis(scope.calendar)
        base, parameter_spec = schedule.base_among(labels), _FACTOR._replace(lower=lower)
        family, place = f"{what}_{schedule.axis}", f"the base {schedule.axis} {labels[base]}"
        nodes = scope.declare_relative(family, parameter_spec, labels, base, place, *index)
        scope.conventions[scope.name(family, *index)] = Convention(
            f"one in {place}",
            tuple(map(scope.name, _IN_THE_UNIT_OF.get(what, [what]))),
            "Give that schedule a base= that every sample has.",
        )
        by_axis[schedule.axis] = combine(scope, nodes, weights)
    return by_axis


def redirected(scope: Scope, what: str, nodes: Nodes, weights: Floats) -> tuple[Nodes, Floats]:
    """Apply any path that the calendar has for a family to its yearly values, weights @ nodes."""
    if (path := scope.calendar.paths.get(scope.name(what))) is None:
        return nodes, weights
    lacking = len(path) - len(weights)  # A component that starts in the first wave has fewer years.
    path, weights = path[lacking:], np.pad(weights, [(lacking, 0), (0, 0)], mode="edge")
    return np.append(nodes, ONE), np.column_stack([path[:, :-1] @ weights, path[:, -1]])


def combine(scope: Scope, nodes: Nodes, weights: Floats) -> Nodes:
    """Return formulas for a path, such as a variance by year, that is linear in parameters.

    The path is `weights @ nodes`, where `nodes` refers to the parameters. Consecutive equal rows
    share one formula.
    """
    fresh = np.append(True, (weights[1:] != weights[:-1]).any(axis=1))
    return scope.program.total(nodes, scale=weights[fresh])[np.cumsum(fresh) - 1]


def tents(position: Floats, n_knots: int) -> Floats:
    """Return the weights of linear interpolation between knots, as positions by knots.

    A position counts knots from zero, so 1.5 is halfway between the second knot and the third.
    """
    return np.maximum(1 - np.abs(position[:, None] - np.arange(n_knots)), 0)


def require_shock_schedule(value: object) -> None:
    """Raise an error unless `value` is a schedule, as the argument `var` must be."""
    require_type(
        "var",
        value,
        Schedule,
        "Use a schedule such as Constant() or ByYear(); to set a value, use fix=.",
    )
