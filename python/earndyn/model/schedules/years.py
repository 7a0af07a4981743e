"""Schedules by calendar year."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from earndyn.model.algebra.calendar import Calendar, Year
from earndyn.model.algebra.scope import Convention
from earndyn.model.schedules.schedule import AxisSchedule, Basis, tents
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError, listing, require_flag, require_type, require_whole


class YearSchedule(AxisSchedule):
    """A schedule whose value in each calendar year is a linear combination of parameters."""

    axis = "year"


@dataclass(frozen=True)
class Constant(YearSchedule):
    """One value for all years, ages and cohorts.

    In year t::

        value[t] = b

    The one parameter b has no index. For a variance it is named `var`. A constant price or loading
    is one, and has no parameter.
    """

    def basis(self, calendar: Calendar) -> Basis:
        """Return one unlabelled parameter, with a weight of 1 in every year."""
        return [None], np.ones((len(calendar.years), 1))


@dataclass(frozen=True)
class ByYear(YearSchedule):
    """A value for each wave, interpolated linearly between waves.

    For a year t from one wave u to the next wave w::

        value[t] = b[u] + (b[w] - b[u]) * (t - u) / (w - u)

    The parameter b[u] is indexed by its wave, as in `var[1980]`. A price or loading is one in its
    base year, which has no parameter.

    Parameters
    ----------
    pre_trend : bool
        By default, years before the first wave have that wave's value. If true, they follow a
        straight line from a further parameter, for the year in which the oldest cohort entered.
    """

    pre_trend: bool = False

    def __post_init__(self) -> None:
        """Check that `pre_trend` is True or False."""
        require_flag("pre_trend", self.pre_trend)

    def basis(self, calendar: Calendar) -> Basis:
        """Return a parameter label for each wave, and the weights that interpolate the waves."""
        knots = calendar.knots
        earliest = calendar.fitted_births[0] + calendar.entry_age
        if self.pre_trend and earliest < knots[0]:
            knots = np.append(earliest, knots)
        position = np.interp(calendar.years, knots, np.arange(len(knots)))
        return list(map(Year, knots)), tents(position, len(knots))


@dataclass(frozen=True)
class YearSpline(YearSchedule):
    """A smooth path from the first wave to the last, which is flat before the first.

    In year t, where B[j] is the j-th B-spline::

        value[t] = sum over j of b[j] * B[j](t)

    The parameters b[j] are numbered from one, as in `var[1]`. Bounding them at zero keeps a
    variance from being negative in any year. A price or loading has one parameter fewer, because
    its value in the base year is one.

    Parameters
    ----------
    knots : int or list of int
        How many interior knots to space evenly, or their years. With none, the path is one
        polynomial.
    degree : {1, 2, 3}
        The degree of the polynomial pieces.

    Raises
    ------
    EarndynError
        If an argument is out of range.
    """

    knots: int | Sequence[int] = 2
    degree: int = 3

    def __post_init__(self) -> None:
        """Check the spline's knots and degree."""
        object.__setattr__(self, "knots", checked_knots(self.knots))
        require_whole("degree", self.degree, 1, 3)

    def basis(self, calendar: Calendar) -> Basis:
        """Return the spline's parameter labels, and their weights in each year."""
        first, last = calendar.year_range
        weights = spline(self.knots, self.degree, first, last, calendar.years)
        if weights is None:
            raise EarndynError(
                f"The waves run from {first} to {last}, so either they are too few for this spline "
                "or a knot lies outside them. Use fewer knots, or ByYear()."
            )
        return range(1, weights.shape[1] + 1), weights

    def convention(self, calendar: Calendar, family: str) -> Convention:
        """Return the spline's knots, which depend on the sample. For earndyn's own use."""
        return Convention(
            spline_setting(self.knots, self.degree, "years", *calendar.year_range),
            (f"{family}[",),
            "Use one spline, and select the years that every sample has.",
        )


def _inner_knots(knots: int | Sequence[int], first: int, last: int) -> Floats:
    """Return the interior knots: those listed, or that many spaced evenly between the two ends."""
    if isinstance(knots, Sequence):
        return np.array(knots)
    return np.linspace(first, last, knots + 2)[1:-1]


def spline_setting(
    knots: int | Sequence[int], degree: int, axis: str, first: int, last: int
) -> str:
    """Describe a spline's degree and knots in words, which give its coefficients their meaning."""
    places = ", ".join(f"{knot:g}" for knot in (first, *_inner_knots(knots, first, last), last))
    return f"a spline of degree {degree} with knots at the {axis} {places}"


def checked_knots(knots: int | Sequence[int]) -> int | tuple[int, ...]:
    """Validate `knots`, and return a count as it is or a list as a sorted tuple with no repeats."""
    if isinstance(knots, list | tuple):
        return tuple(sorted({require_whole("A knot", knot) for knot in knots}))
    return require_whole("knots", knots, 0, 30)


def spline(
    knots: int | Sequence[int], degree: int, first: int, last: int, years: Ints
) -> Floats | None:
    """Return the B-spline basis as `years` by coefficients, flat outside `first` to `last`.

    Return None if that range is too short for the spline, or if a knot does not lie inside it.
    """
    from scipy.interpolate import BSpline

    inner = _inner_knots(knots, first, last)
    if last - first < len(inner) + degree or ((inner <= first) | (inner >= last)).any():
        return None
    all_knots = np.concatenate([[first] * (degree + 1), inner, [last] * (degree + 1)]).astype(float)
    return BSpline.design_matrix(
        np.clip(years, first, last).astype(float), all_knots, degree
    ).toarray()


@dataclass(frozen=True, init=False)
class ByRegime(YearSchedule):
    """A value for each named set of years, as in ByRegime(recession=[1974, 1975, 1982]).

    In year t::

        value[t] = b[the regime to which t belongs]

    Each parameter is indexed by its regime's name, as in `var[recession]` and `var[expansion]`.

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
        """Check and store each regime's years. `otherwise` names the regime of other years."""
        example = "For example: ByRegime(recession=[1974, 1975, 1982])."
        try:
            listed = {
                str(name): tuple(regime_years)
                for name, regime_years in (dict(regimes or {}) | years).items()
            }
        except (TypeError, ValueError) as error:
            raise EarndynError(f"ByRegime takes names with lists of years. {example}") from error
        all_years = [
            require_whole("A regime's year", year)
            for regime_years in listed.values()
            for year in set(regime_years)
        ]
        if not all_years:
            raise EarndynError(f"ByRegime needs some years. {example}")
        if twice := sorted({year for year in all_years if all_years.count(year) > 1}):
            raise EarndynError(f"More than one regime lists {listing(twice)}. List each year once.")
        default = "expansion" if "recession" in listed else "other"
        object.__setattr__(
            self,
            "regimes",
            tuple((name, tuple(map(int, regime_years))) for name, regime_years in listed.items()),
        )
        object.__setattr__(self, "otherwise", otherwise or default)

    def basis(self, calendar: Calendar) -> Basis:
        """Return the regimes' names, and indicators of each year's regime."""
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


def require_year_schedule(name: str, value: object) -> None:
    """Raise an error unless the argument called `name` is a schedule by calendar year."""
    remedy = "Use Constant(), ByYear(), YearSpline() or ByRegime(...)."
    require_type(name, value, YearSchedule, remedy)
