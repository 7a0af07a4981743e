"""How a variance, a price or a coefficient moves with the year, with age or across cohorts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from earndyn._errors import EarndynError, listing, require_flag, require_type, require_whole
from earndyn._limits import MAX_AGE
from earndyn._types import Floats
from earndyn.model.calendar import Calendar
from earndyn.model.program import ONE, Nodes
from earndyn.model.scope import THIRD, Kind, Scope

# ESP's polynomials are in an age index that is 1 at entry, less 25.
ESP_CENTRE = 24
Basis = tuple[Sequence[object], Floats]


@dataclass(frozen=True)
class Table:
    """A schedule's values, as a factor by calendar year times a factor by years since entry."""

    by_year: Nodes
    by_experience: Nodes | None = None


class Schedule:
    """A rule for how something moves with the year or with age."""

    def shocks(self, scope: Scope, kind: Kind) -> tuple[Table, Table | None]:
        """The variances of a stream's shocks, and their third moments if the design has them."""
        raise NotImplementedError


class YearSchedule(Schedule):
    """A linear combination of parameters in each year."""

    def basis(self, calendar: Calendar) -> Basis:
        """The parameters' labels, and their weights in each of the calendar's years."""
        raise NotImplementedError

    def declare(self, scope: Scope, what: str, kind: Kind, *index: object) -> Nodes:
        labels, weights = self.basis(scope.calendar)
        nodes = [scope.declare(what, kind, *index, label) for label in labels]
        return combine(scope, np.array(nodes), weights)

    def shocks(self, scope: Scope, kind: Kind) -> tuple[Table, Table | None]:
        variances = Table(self.declare(scope, "var", kind))
        return variances, Table(
            self.declare(scope, "third", THIRD)
        ) if scope.calendar.order == 3 else None


def combine(scope: Scope, nodes: Nodes, weights: Floats) -> Nodes:
    """weights @ nodes, with one node for each run of equal rows."""
    fresh = np.append(True, (weights[1:] != weights[:-1]).any(axis=1))
    return scope.program.total(nodes, scale=weights[fresh])[np.cumsum(fresh) - 1]


@dataclass(frozen=True)
class Constant(YearSchedule):
    """One value for all years and ages."""

    def basis(self, calendar: Calendar) -> Basis:
        return [None], np.ones((len(calendar.years), 1))


@dataclass(frozen=True)
class ByYear(YearSchedule):
    """A value for each wave, interpolated linearly between waves.

    Earlier years have the first wave's value. With `pre_trend` they follow a straight line
    instead, from a further parameter for the year in which the oldest cohort entered.
    """

    pre_trend: bool = False

    def __post_init__(self) -> None:
        require_flag("pre_trend", self.pre_trend)

    def basis(self, calendar: Calendar) -> Basis:
        knots, earliest = calendar.waves, calendar.fitted_births[0] + calendar.entry_age
        if self.pre_trend and earliest < knots[0]:
            knots = np.append(earliest, knots)
        position = np.interp(calendar.years, knots, np.arange(len(knots)))
        return knots.tolist(), np.maximum(1 - np.abs(position[:, None] - np.arange(len(knots))), 0)


@dataclass(frozen=True, init=False)
class ByRegime(YearSchedule):
    """A value for each named set of years: ByRegime(recession=[1974, 1975, 1982]).

    Years before the first wave may be listed too. Unlisted years form the regime `otherwise`,
    which is "expansion" beside a "recession" and else "other".
    """

    regimes: tuple[tuple[str, tuple[int, ...]], ...]
    otherwise: str

    def __init__(
        self,
        regimes: Mapping[str, Iterable[int]] | None = None,
        *,
        otherwise: str | None = None,
        **years: Iterable[int],
    ) -> None:
        example = "For example: ByRegime(recession=[1974, 1975, 1982])."
        try:
            listed = {str(name): tuple(own) for name, own in (dict(regimes or {}) | years).items()}
        except (TypeError, ValueError) as error:
            raise EarndynError(f"ByRegime takes names with lists of years. {example}") from error
        every = [
            require_whole("A regime's year", year) for own in listed.values() for year in set(own)
        ]
        if not every:
            raise EarndynError(f"ByRegime needs some years. {example}")
        if twice := sorted({year for year in every if every.count(year) > 1}):
            raise EarndynError(f"The year {listing(twice)} is in two regimes. List each year once.")
        default = "expansion" if "recession" in listed else "other"
        object.__setattr__(
            self, "regimes", tuple((name, tuple(map(int, own))) for name, own in listed.items())
        )
        object.__setattr__(self, "otherwise", otherwise or default)

    def basis(self, calendar: Calendar) -> Basis:
        members = {name: np.isin(calendar.years, years) for name, years in self.regimes}
        if absent := [name for name, own in members.items() if not own.any()]:
            raise EarndynError(
                f"No year of the regime {absent[0]!r} lies in "
                f"{calendar.years[0]}-{calendar.years[-1]}, "
                "the years with shocks. Check its years, or leave it out."
            )
        unlisted = ~np.any(list(members.values()), axis=0)
        if unlisted.any():
            members[self.otherwise] = members.get(self.otherwise, False) | unlisted
        return list(members), np.column_stack(list(members.values())).astype(float)


@dataclass(frozen=True)
class AgeKink(Schedule):
    """A variance that is linear in age up to `kink` and flat after, times a schedule by year.

    `entry_ratio` is its value at entry over its value from the kink on. Skewness is the same
    at all ages.
    """

    kink: int = 35
    by_year: YearSchedule = Constant()

    def __post_init__(self) -> None:
        require_whole("kink", self.kink, 1, MAX_AGE)
        require_type(
            "by_year", self.by_year, YearSchedule, "Use Constant(), ByYear() or ByRegime(...)."
        )

    def shocks(self, scope: Scope, kind: Kind) -> tuple[Table, Table | None]:
        calendar, program = scope.calendar, scope.program
        if not calendar.has_ages or self.kink <= calendar.entry_age:
            raise EarndynError(
                f"A kink at age {self.kink} needs a panel with ages, and an entry_age below it."
            )
        variances, thirds = self.by_year.shocks(scope, kind)
        ratio = scope.declare("entry_ratio", Kind(1.0, lower=0.0))
        young = np.maximum(1 - np.arange(len(calendar.years)) / (self.kink - calendar.entry_age), 0)
        factor = combine(scope, np.array([ratio, ONE]), np.column_stack([young, 1 - young]))
        return Table(variances.by_year, factor), thirds and Table(
            thirds.by_year, program.power(factor, 1.5)
        )


@dataclass(frozen=True)
class ExpAge(Schedule):
    """A variance of exp(sum of log_var[j] * x^j), where x is years since entry less 24.

    With `entry_ratio`, the first shock's variance has a factor of its own.
    """

    degree: int = 1
    entry_ratio: bool = False

    def __post_init__(self) -> None:
        require_whole("degree", self.degree, 0, 6)
        require_flag("entry_ratio", self.entry_ratio)

    def shocks(self, scope: Scope, kind: Kind) -> tuple[Table, Table | None]:
        program, n_years = scope.program, len(scope.calendar.years)
        starts = [np.log(0.3 * kind.start), *[0.0] * self.degree]
        logs = [scope.declare("log_var", Kind(start), j) for j, start in enumerate(starts)]
        powers = np.vander(np.arange(n_years) - float(ESP_CENTRE), self.degree + 1, increasing=True)
        factor = program.exp(program.total(logs, scale=powers))
        if self.entry_ratio:
            factor[0] = program.product(
                factor[0], scope.declare("entry_ratio", Kind(1.0, lower=0.0))
            )
        variances = Table(np.full(n_years, ONE), factor)
        if scope.calendar.order == 2:
            return variances, None
        return variances, Table(
            np.full(n_years, scope.declare("skew", Kind(0.0))), program.power(factor, 1.5)
        )


@dataclass(frozen=True)
class CohortSpline:
    """A skill variance that is a cubic spline in the birth year.

    `knots` is how many interior knots to space evenly, or their birth years. The parameters are
    B-spline coefficients: bounding them at zero keeps every cohort's variance there.
    """

    knots: int | Sequence[int] = 2

    def __post_init__(self) -> None:
        if isinstance(self.knots, list | tuple):
            object.__setattr__(
                self, "knots", tuple(sorted({require_whole("A knot", k) for k in self.knots}))
            )
        else:
            require_whole("knots", self.knots, 0, 30)

    def weights(self, calendar: Calendar) -> Floats:
        """Cohorts by coefficients."""
        from scipy.interpolate import BSpline

        first, last = calendar.fitted_births
        inner = (
            np.array(self.knots)
            if isinstance(self.knots, Sequence)
            else np.linspace(first, last, self.knots + 2)[1:-1]
        )
        if last - first < len(inner) + 3 or ((inner <= first) | (inner >= last)).any():
            raise EarndynError(
                f"The cohorts run from {first} to {last}, which is too few for this spline or "
                "leaves a knot outside. Use fewer knots, or a constant variance."
            )
        knots = np.concatenate([[first] * 4, inner, [last] * 4]).astype(float)
        return BSpline.design_matrix(
            np.clip(calendar.births, first, last).astype(float), knots, 3
        ).toarray()


def require_year_schedule(name: str, value: object) -> None:
    require_type(name, value, YearSchedule, "Use Constant(), ByYear() or ByRegime(...).")


def require_shock_schedule(value: object) -> None:
    require_type(
        "var",
        value,
        Schedule,
        "Use a schedule such as Constant() or ByYear(); to set a value, use fix=.",
    )
