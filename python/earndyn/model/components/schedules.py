"""How a variance, a price or a coefficient moves with the year, with age or across cohorts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from earndyn.model.algebra.calendar import Calendar, Year
from earndyn.model.algebra.program import ONE, Nodes
from earndyn.model.algebra.scope import SKEW, THIRD, Kind, Scope
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError, listing, require_flag, require_type, require_whole
from earndyn.support.limits import MAX_AGE

# ESP's polynomials are in an age index that is 1 at entry, less 25.
ESP_CENTRE = 24
# A term of such a polynomial that moves the log variance by one over twenty years.
_AGE_MARGIN = 1 / 20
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
        """Declares its parameters, and gives its value in each year. For earndyn's own use."""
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

    Parameters
    ----------
    pre_trend : bool
        Earlier years have the first wave's value. With this they follow a straight line instead,
        from a further parameter for the year in which the oldest cohort entered.
    """

    pre_trend: bool = False

    def __post_init__(self) -> None:
        require_flag("pre_trend", self.pre_trend)

    def basis(self, calendar: Calendar) -> Basis:
        knots = calendar.waves
        earliest = calendar.fitted_births[0] + calendar.entry_age
        if self.pre_trend and earliest < knots[0]:
            knots = np.append(earliest, knots)
        position = np.interp(calendar.years, knots, np.arange(len(knots)))
        weights = np.maximum(1 - np.abs(position[:, None] - np.arange(len(knots))), 0)
        return list(map(Year, knots)), weights


@dataclass(frozen=True)
class YearSpline(YearSchedule):
    """A smooth path from the first wave to the last, and flat before the first.

    The parameters are B-spline coefficients, numbered from one: bounding them at zero keeps a
    variance there in every year.

    Parameters
    ----------
    knots : int or list of int
        How many interior knots to space evenly, or their years. With none, the path is one
        polynomial.
    degree : {1, 2, 3}
        Of the pieces.

    Raises
    ------
    EarndynError
        If an argument is out of range.
    """

    knots: int | Sequence[int] = 2
    degree: int = 3

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", _checked_knots(self.knots))
        require_whole("degree", self.degree, 1, 3)

    def basis(self, calendar: Calendar) -> Basis:
        first, last = calendar.span
        weights = _spline(self.knots, self.degree, first, last, calendar.years)
        if weights is None:
            raise EarndynError(
                f"The waves run from {first} to {last}, which is too few for this spline or "
                "leaves a knot outside. Use fewer knots, or ByYear()."
            )
        return range(1, weights.shape[1] + 1), weights


def _checked_knots(knots: int | Sequence[int]) -> int | tuple[int, ...]:
    if isinstance(knots, list | tuple):
        return tuple(sorted({require_whole("A knot", knot) for knot in knots}))
    return require_whole("knots", knots, 0, 30)


def _spline(
    knots: int | Sequence[int], degree: int, first: int, last: int, years: Ints
) -> Floats | None:
    """B-splines at `years`, flat outside the span; None if the span has no room for them."""
    from scipy.interpolate import BSpline

    inner = (
        np.array(knots)
        if isinstance(knots, Sequence)
        else np.linspace(first, last, knots + 2)[1:-1]
    )
    if last - first < len(inner) + degree or ((inner <= first) | (inner >= last)).any():
        return None
    every = np.concatenate([[first] * (degree + 1), inner, [last] * (degree + 1)]).astype(float)
    return BSpline.design_matrix(np.clip(years, first, last).astype(float), every, degree).toarray()


@dataclass(frozen=True, init=False)
class ByRegime(YearSchedule):
    """A value for each named set of years, as in ByRegime(recession=[1974, 1975, 1982]).

    Parameters
    ----------
    regimes : mapping, optional
        Years by name, for names that cannot be keywords.
    otherwise : str, optional
        The regime of unlisted years. Left out, "expansion" beside a "recession", and else "other".
    **years
        Years by name. Those before the first wave may be listed too.

    Raises
    ------
    EarndynError
        If no year is listed, or one is in two regimes.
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
            listed = {
                str(name): tuple(regime_years)
                for name, regime_years in (dict(regimes or {}) | years).items()
            }
        except (TypeError, ValueError) as error:
            raise EarndynError(f"ByRegime takes names with lists of years. {example}") from error
        every = [
            require_whole("A regime's year", year)
            for regime_years in listed.values()
            for year in set(regime_years)
        ]
        if not every:
            raise EarndynError(f"ByRegime needs some years. {example}")
        if twice := sorted({year for year in every if every.count(year) > 1}):
            raise EarndynError(f"The year {listing(twice)} is in two regimes. List each year once.")
        default = "expansion" if "recession" in listed else "other"
        object.__setattr__(
            self,
            "regimes",
            tuple((name, tuple(map(int, regime_years))) for name, regime_years in listed.items()),
        )
        object.__setattr__(self, "otherwise", otherwise or default)

    def basis(self, calendar: Calendar) -> Basis:
        members = {name: np.isin(calendar.years, years) for name, years in self.regimes}
        if absent := [name for name, in_regime in members.items() if not in_regime.any()]:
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
    """A variance that is linear in age up to a kink and flat after, times a schedule by year.

    The parameter `entry_ratio` is its value at entry over its value from the kink on. Skewness is
    the same at all ages.

    Parameters
    ----------
    kink : int
        The age from which it is flat.
    by_year : schedule
        Of its value from there on.

    Raises
    ------
    EarndynError
        If an argument is out of range.
    """

    kink: int = 35
    by_year: YearSchedule = Constant()

    def __post_init__(self) -> None:
        require_whole("kink", self.kink, 1, MAX_AGE)
        require_year_schedule("by_year", self.by_year)

    def shocks(self, scope: Scope, kind: Kind) -> tuple[Table, Table | None]:
        calendar = scope.calendar
        program = scope.program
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

    Parameters
    ----------
    degree : int
        The highest j.
    entry_ratio : bool
        Gives the first shock's variance a factor of its own.

    Raises
    ------
    EarndynError
        If an argument is out of range.
    """

    degree: int = 1
    entry_ratio: bool = False

    def __post_init__(self) -> None:
        require_whole("degree", self.degree, 0, 6)
        require_flag("entry_ratio", self.entry_ratio)

    def shocks(self, scope: Scope, kind: Kind) -> tuple[Table, Table | None]:
        program = scope.program
        n_years = len(scope.calendar.years)
        kinds = [Kind(np.log(0.3 * kind.start), margin=0.5, rescaled="log")]
        kinds += [Kind(0.0, margin=_AGE_MARGIN**j) for j in range(1, self.degree + 1)]
        logs = [scope.declare("log_var", term, j) for j, term in enumerate(kinds)]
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
            np.full(n_years, scope.declare("skew", SKEW)), program.power(factor, 1.5)
        )


@dataclass(frozen=True)
class CohortSpline:
    """A skill variance that is a cubic spline in the birth year.

    The parameters are B-spline coefficients: bounding them at zero keeps every cohort's variance
    there.

    Parameters
    ----------
    knots : int or list of int
        How many interior knots to space evenly, or their birth years.

    Raises
    ------
    EarndynError
        If an argument is out of range.
    """

    knots: int | Sequence[int] = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", _checked_knots(self.knots))

    def weights(self, calendar: Calendar) -> Floats:
        """Cohorts by coefficients."""
        first, last = calendar.fitted_births
        weights = _spline(self.knots, 3, first, last, calendar.births)
        if weights is None:
            raise EarndynError(
                f"The cohorts run from {first} to {last}, which is too few for this spline or "
                "leaves a knot outside. Use fewer knots, or a constant variance."
            )
        return weights


def require_year_schedule(name: str, value: object) -> None:
    remedy = "Use Constant(), ByYear(), YearSpline() or ByRegime(...)."
    require_type(name, value, YearSchedule, remedy)


def require_shock_schedule(value: object) -> None:
    require_type(
        "var",
        value,
        Schedule,
        "Use a schedule such as Constant() or ByYear(); to set a value, use fix=.",
    )
