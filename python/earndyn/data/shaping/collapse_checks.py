"""Data checks for what would be hidden by making one row of a person's several rows in a year."""

import operator
import re
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.dates import Spans, parts_of_years, years_and_months
from earndyn.data.intake.derived import as_read, numbers_of, rows_as_read
from earndyn.data.intake.duplicates import kind_by_name
from earndyn.data.intake.maxima import Maxima
from earndyn.data.intake.schema import Schema
from earndyn.data.intake.years import as_years
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import Source, plain_name
from earndyn.data.shaping.hidden_codes import hidden_codes
from earndyn.data.shaping.spells import LOWEST_AGE_CODE, SPELL_DAYS, Split
from earndyn.support.arrays import Array, Flags, Floats, Ints, add_each, merged_by_key
from earndyn.support.data_checks import DataCheck, counted
from earndyn.support.errors import listing
from earndyn.support.limits import MAX_WAVES
from earndyn.support.messages import Count, DataMessage

_WHOLE_YEAR = 2**12 - 1  # A bit for each month.
ROWS_SUMMED = "rows_summed"
_PERSON_NUMBER = re.compile(r"(?i)e?p+n(um|o)?|(pers(on)?|member)_?(n[or]?|num|number|id)?")
_MONTHS_OR_QUARTERS = (4, 12)
_person_years = partial(counted, "In ", singular=" person-year", plural=" person-years")


class Groups(NamedTuple):
    """A source's rows by person and year: group i is `order[starts[i]:starts[i + 1]]`.

    `years` holds each group's year. It is NaN for a row with no id or year, which stands alone.
    """

    order: Ints
    starts: Ints
    years: Floats
    people: Ints  # Each group's person. One person's groups stand together, in order of year.

    @property
    def sizes(self) -> Ints:
        """The number of rows in each group."""
        return np.diff(self.starts)

    def reduced(self, function: np.ufunc, values: Array) -> Array:
        """Combine each group's values, which are given in the source's order, with a function."""
        return function.reduceat(values[self.order], self.starts[:-1])

    def by_row(self, values: Array) -> Array:
        """Repeat each group's value for all its rows, in the source's order."""
        repeated = np.empty(len(self.order), dtype=values.dtype)
        repeated[self.order] = np.repeat(values, self.sizes)
        return repeated

    def ranges(self, values: Floats) -> Floats:
        """Return each group's highest value less its lowest, ignoring NaN."""
        return self.reduced(np.fmax, values) - self.reduced(np.fmin, values)


def merged_people_checks(
    source: Source, schema: Schema, groups: Groups, implicate: str | None
) -> list[DataCheck]:
    """Return the data checks that the rows of a person-year are not of several people or copies."""
    checks = []
    if name := schema.roles.age or schema.roles.birth_year:
        if schema.roles.age:
            born = numbers_of(source, schema, name)
            born = np.where((born > 0) & (born < LOWEST_AGE_CODE), np.floor(born), np.nan)
        else:
            column = schema.codes.blank(source.column(name, ColumnType.YEARS), name)
            born = as_years(column, name, source)
            born = np.where((born > 0) & (born < 9000), born, np.nan)
        after = (
            f", the rows that were collapsed differ in {name!r} by over a year. If they are "
            "different people, give an id of several columns."
        )
        checks.append(_person_years(count=(groups.ranges(born) > 1).sum(), after=after))
    for name in filter(_PERSON_NUMBER.fullmatch, source.names) if not checks else ():
        members = pd.factorize(source.column(name, ColumnType.TEXT))[0]
        after = (
            f", the rows that were collapsed differ in {name!r}. If they are different people, add "
            "that column to the id."
        )
        is_varied = groups.ranges(np.where(members < 0, np.nan, members)) > 0
        checks.append(_person_years(count=is_varied.sum(), after=after))
    for name in source.names if implicate is None else ():
        if kind_by_name(name) == "implicates":
            copies = pd.factorize(source.column(name, ColumnType.TEXT))[0].astype(float)
            # A flag of imputed values may have such a name, but it has only the values 0 and 1.
            is_varied = groups.ranges(np.where(copies < 0, np.nan, copies)) > 0
            is_flag = source.column(name).dropna().isin([0, 1]).all()
            after = (
                f", the rows that were collapsed differ in {name!r}. If they are imputed copies of "
                f"one another, give implicate={name!r}."
            )
            checks.append(_person_years(count=0 if is_flag else is_varied.sum(), after=after))
    return checks


def _top_code_warnings(name: str, daily: bool, maxima: tuple[Maxima, Maxima]) -> list[DataMessage]:
    """Return a data warning if rows at a top code went into sums.

    The maxima are of each person-year's highest row: in all, and where the total hides that row.
    """
    every, hidden = maxima
    tops = {year: every.by_year[year][0] for year in every.tied}
    coded = {year: ties for year, (top, ties, _) in hidden.by_year.items() if top == tops.get(year)}
    if not coded:
        return []
    return [
        DataMessage(
            "In ",
            Count(sum(coded.values()), " person-year", " person-years"),
            f" of {listing(coded, MAX_WAVES)}, the total includes a row whose {name!r}"
            f"{' for each day' if daily else ''} equals the year's maximum. Such rows seem to be "
            "at a top code, which understates variances, and top_codes() sees only the totals. "
            "Impute the rows before reading them. Or keep one row a year with collapse='largest', "
            "and give top_codes() that row's ceiling with at=.",
        )
    ]


def _top_code_check(
    name: str, values: Floats, is_hidden: Flags, groups: Groups, daily: bool = False
) -> DataCheck:
    """Return the data check for rows at a top code in the person-years that `is_hidden` flags."""
    highest = groups.reduced(np.fmax, values)
    is_known = ~np.isnan(groups.years + highest)
    maxima = tuple(
        Maxima.of(highest[rows], groups.years[rows].astype(int)) if rows.any() else Maxima({})
        for rows in (is_known, is_known & is_hidden)
    )
    judge = partial(_top_code_warnings, name, daily)
    return DataCheck(f"top codes in sums, by day: {daily}", maxima, judge, add_each)


class _Coverage(NamedTuple):
    """The periods of the year that the rows cover, as bits by year, and what vouches for them.

    `periods` counts the distinct periods of all the person-years, of which there are `groups`.
    """

    by_year: dict[int, int]
    periods: int
    groups: int

    @classmethod
    def of(cls, bits: Ints, groups: Groups) -> "_Coverage":
        """Combine the bits of each person-year, leaving out those that have none."""
        kept = ~np.isnan(groups.years) & (bits > 0)
        years, bits = groups.years[kept].astype(int), bits[kept]
        by_year = {int(y): int(np.bitwise_or.reduce(bits[years == y])) for y in np.unique(years)}
        return cls(by_year, int(np.bitwise_count(bits).sum()), len(bits))

    def __add__(self, other: "_Coverage") -> "_Coverage":  # type: ignore[override]
        """Combine two files' coverage."""
        by_year = merged_by_key(operator.or_, [self.by_year, other.by_year])
        return _Coverage(by_year, self.periods + other.periods, self.groups + other.groups)

    @property
    def whole(self) -> int:
        """The bits of all the periods that any year has."""
        return int(np.bitwise_or.reduce([0, *self.by_year.values()]))


def _part_year_warnings(
    are_spells: bool, coverage: tuple[_Coverage, _Coverage]
) -> list[DataMessage]:
    """Return a data warning of the years of which some months are absent for everyone.

    The first coverage is by calendar month. The second counts rows, and serves if no column tells
    the months but most people have a row for each month or quarter.
    """
    months, rows = coverage
    if are_spells or months.periods > 1.5 * months.groups:
        by_year, whole = months.by_year, _WHOLE_YEAR if are_spells else months.whole
    elif (
        size := rows.whole.bit_count()
    ) in _MONTHS_OR_QUARTERS and rows.periods > 0.7 * size * rows.groups:
        by_year, whole = rows.by_year, rows.whole
    else:
        return []
    if not (years := sorted(year for year, bits in by_year.items() if bits != whole)):
        return []
    return [
        DataMessage(
            f"The rows cover only part of {listing(years, MAX_WAVES)} for everyone, so the totals "
            "are not a whole year's earnings. Leave such years out with select(years=...)."
        )
    ]


def _edge_warnings(by_year: dict[int, Ints]) -> list[DataMessage]:
    """Return a data warning if people seem to enter or leave a monthly survey in mid-year.

    Each year has two counts of people by their number of rows: first for those whose first or
    last year it is, and then for the others. Where months are absent at other times too, they are
    taken to be months with no job, as in a register.
    """
    counts = np.array([np.zeros((2, 14), dtype=int), *by_year.values()])
    size = int(counts.sum(axis=(0, 1)).argmax())
    is_whole = counts[..., size].any(
        axis=1
    )  # A year that is short for everyone has its own warning.
    at_edges, within = counts[is_whole, :, 1:size].sum(axis=(0, 2))
    if size not in _MONTHS_OR_QUARTERS or not at_edges > 10 * within:
        return []
    return [
        DataMessage(
            "In ",
            Count(int(at_edges), " person-year", " person-years"),
            f", the person's first or last, there are fewer than the usual {size} rows. If people "
            "entered or left the survey then, those totals are not a year's earnings. Leave them "
            f'out with select(where="{ROWS_SUMMED} >= {size}").',
        )
    ]


def _added_by_year(*counts: dict[int, Ints]) -> dict[int, Ints]:
    """Add two files' counts within each year."""
    return merged_by_key(np.add, counts)


def _edge_check(n_known: Ints, groups: Groups) -> DataCheck:
    """Return the data check for a person's first or last year having too few months."""
    kept = (n_known > 0) & ~np.isnan(groups.years)
    people, sizes = groups.people[kept], n_known[kept].clip(max=13)
    years, wave = np.unique(groups.years[kept].astype(int), return_inverse=True)
    is_edge = (np.diff(people, prepend=-2) != 0) | (np.diff(people, append=-2) != 0)
    counts = np.bincount((2 * wave + ~is_edge) * 14 + sizes, minlength=28 * len(years))
    by_year = dict(zip(years.tolist(), counts.reshape(-1, 2, 14)))
    return DataCheck("edges", by_year, _edge_warnings, _added_by_year)


def _repeat_warnings(name: str, counts: Ints) -> list[DataMessage]:
    """Return a data warning if many sums are of equal rows, given their count and that of all."""
    if not counts[0] > 0.05 * counts[1]:
        return []
    return [
        DataMessage(
            "In ",
            Count(int(counts[0]), " person-year", " person-years"),
            f", the rows that were added up all have the same {name!r}. If they are duplicates, or "
            "each holds the year's total, use collapse='largest'. If they are imputed copies of "
            "one another, give implicate=.",
        )
    ]


def _month_bits(spans: Spans) -> Ints:
    """Return a bit for each month that each span touches, or zero where it is missing."""
    is_known = ~np.isnan(spans.first)
    first, last = (years_and_months(np.where(is_known, days, 0))[1] for days in spans)
    return ((2 << last) - (1 << first)) * is_known


def _periods(source: Source, schema: Schema, n_rows: int) -> Ints:
    """Return the bits of each row's months, or zeros if no column tells them."""
    if isinstance(source, Split):
        return _month_bits(source.spans)
    whole = as_read(source)
    named = [name for name in whole.names if kind_by_name(name) == "months"]
    for name in (schema.roles.year, *named):
        if spans := parts_of_years(whole, name, schema.codes):
            return _month_bits(spans)[rows_as_read(source)]
        if name in named:
            numbers = pd.to_numeric(source.column(name), errors="coerce").astype(float).to_numpy()
            is_month = np.isin(numbers, range(1, 13))
            return (1 << np.where(is_month, numbers - 1, 0).astype(int)) * is_month
    return np.zeros(n_rows, dtype=int)


def _spell_checks(source: Split, values: Floats, groups: Groups) -> list[DataCheck]:
    """Return the data checks for spells at a daily ceiling, and for days that count twice."""
    roles, spans = source.roles, source.spans
    days = spans.last - spans.first + 1
    logs = values if roles.earnings is None else np.log(np.where(values > 0, values, np.nan))
    is_part = (groups.sizes > 1) | (groups.reduced(np.add, days) < 365)
    checks = [_top_code_check(roles.outcome, (logs - np.log(days)).round(9), is_part, groups, True)]
    if SPELL_DAYS in map(plain_name, roles.measures):
        paid = np.where(np.isnan(values), 0, days)
        stretch = groups.reduced(np.maximum, spans.last) - groups.reduced(np.minimum, spans.first)
        after = (
            ", spells overlap. Their days were added, so a day with two jobs counts twice in "
            "spell_days. To keep one job at a time, choose it with where=."
        )
        count = (groups.reduced(np.add, paid) > stretch + 1).sum()
        checks.append(_person_years(count=count, after=after))
    return checks


def sum_checks(source: Source, schema: Schema, groups: Groups) -> list[DataCheck]:
    """Return the data checks for missing values, codes, top codes and part-years inside sums."""
    roles, name = schema.roles, schema.roles.outcome
    values = numbers_of(source, schema, name)
    is_known = ~np.isnan(values)
    n_known = groups.reduced(np.add, is_known.astype(int))
    after = (
        f", only some of the rows have a value of {name!r}. Those were added up, so the total may "
        "be too low."
    )
    n_partial = ((n_known > 0) & (n_known < groups.sizes)).sum()
    is_sum = groups.reduced(np.add, (is_known & (values != 0)).astype(int)) > 1
    months = groups.reduced(np.bitwise_or, _periods(source, schema, len(values)) * is_known)
    coverage = _Coverage.of(months, groups), _Coverage.of((1 << n_known.clip(max=60)) - 1, groups)
    checks = [
        _person_years(count=n_partial, after=after),
        _top_code_check(name, values, is_sum, groups),
        DataCheck(
            "part-years",
            coverage,
            partial(_part_year_warnings, isinstance(source, Split)),
            add_each,
        ),
    ]
    if isinstance(source, Split):  # It has looked for codes in whole spells.
        return checks + _spell_checks(source, values, groups)
    # Pay is often the same in every month, and rows may be months though no column says so.
    is_repeat = is_sum & (groups.ranges(values) == 0) & (months == 0)
    is_repeat &= (n_known < 12) & (
        np.median(n_known if len(n_known) else 0) not in _MONTHS_OR_QUARTERS
    )
    repeats = np.array([is_repeat.sum(), is_sum.sum()])
    checks.append(DataCheck("equal rows", repeats, partial(_repeat_warnings, name)))
    checks.append(_edge_check(n_known, groups))
    in_sum = groups.by_row(groups.sizes > 1)
    for other in filter(None, (name, roles.weeks, roles.hours, roles.weight)):
        numbers = numbers_of(source, schema, other)
        checks.append(
            hidden_codes(other, numbers, in_sum, source, "They were added to other rows.")
        )
    return checks
