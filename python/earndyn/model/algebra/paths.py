"""Rules that give a family of parameters other values by year than those that were estimated.

A family is the parameters whose names differ only in their index, such as `skill.price`. A path is
a matrix with a row for each of a calendar's years, and a column for each year and one more::

    new value[t] = sum over years s of path[t, s] * old value[s] + path[t, -1]

Holding a family at one year's value, and carrying it into the future, are both such paths.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np

from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError, require_choice, require_range, require_whole

Paths = Mapping[str, Floats]  # By family.
# "last", "mean", one year, or the first and last of some years to average over.
Future = Literal["last", "mean"] | int | tuple[int, int]


def taken_from(years: Ints, sources: Ints | int) -> Floats:
    """Return the path on which each of `years` has the value of its year in `sources`."""
    places = np.broadcast_to(sources - years[0], years.shape).clip(0, len(years) - 1)
    return np.eye(len(years), len(years) + 1)[places]


def averaged(years: Ints, first: int, last: int) -> Floats:
    """Return the path on which every year has the mean of the values from `first` to `last`."""
    weights = np.append((years >= first) & (years <= last), False)
    return np.tile(weights / weights.sum(), (len(years), 1))


def require_fitted_year(what: str, year: object, waves: Ints) -> int:
    """Return a year, after checking that it lies between the first and the last wave."""
    if not waves[0] <= (checked := require_whole(what, year)) <= waves[-1]:
        raise EarndynError(
            f"{what} is {year}, but the fit covers {waves[0]} to {waves[-1]}. Choose one of those "
            "years."
        )
    return checked


def _span(rule: Future, waves: Ints, last: int) -> tuple[int, int]:
    """Return the first and last year that a rule averages over, for a family known until `last`."""
    if isinstance(rule, str):
        require_choice("future", rule, ("last", "mean"))
        return (last if rule == "last" else int(waves[0])), last
    ends = require_range("future", rule) if isinstance(rule, list | tuple) else (rule, rule)
    first, final = (require_fitted_year("A year in future=", year, waves) for year in ends)
    return min(first, last), min(final, last)


def future_path(years: Ints, waves: Ints, last: int, rule: Future = "last") -> Floats:
    """Return the path that follows `rule` after the year `last`, and is as estimated until then."""
    unchanged = taken_from(years, years)
    if isinstance(rule, str) and rule == "last" and last == waves[-1]:
        return unchanged  # Schedules are flat after the last wave, and regimes go on as listed.
    return np.where(years[:, None] > last, averaged(years, *_span(rule, waves, last)), unchanged)


def with_given(path: Floats, years: Ints, after: int, family: str, given: Any) -> Floats:
    """Return the path with a user's number, or numbers by year, in the years after `after`."""
    by_year = given if isinstance(given, Mapping) else {after + 1: given}
    if not by_year or not all(
        isinstance(v, Real) and np.isfinite(float(v)) for v in by_year.values()
    ):
        raise EarndynError(
            f"The value of {family} must be a number, or a dict from years to numbers, not "
            f"{given!r}."
        )
    knots = {
        require_whole(
            f"A year of {family}", int(year) if str(year).isdigit() else year, after + 1
        ): v
        for year, v in by_year.items()
    }
    later = np.zeros(path.shape)
    later[:, -1] = np.interp(years, sorted(knots), [knots[year] for year in sorted(knots)])
    return np.where(years[:, None] >= min(knots), later, path)


def described(rule: Future) -> str:
    """Return the words for what a yearly parameter becomes under a rule."""
    if isinstance(rule, str):
        return "its last estimated value" if rule == "last" else "its mean over the fitted years"
    if isinstance(rule, list | tuple):
        return f"its mean from {rule[0]} to {rule[1]}"
    return f"its value in {rule}"
