"""Reading a column as days, where a year alone will not do: the dates of spells, and months.

A cell stands for a span of days. A date is one day, and a month, a quarter or a year is all of its
days. Days are counted from 1 January 1970.
"""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.codes import Codes
from earndyn.data.layouts.stack import Stack
from earndyn.data.readers.cells import ColumnType, is_placeholder, typed_column
from earndyn.data.readers.source import Source, Table
from earndyn.data.readers.statistical import StatisticalSource
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError

# Dates outside these years are codes, as 9999-12-31 is for a spell that has not ended.
_REAL_YEARS = (1900, 2098)
_FIRST_SHORT_YEAR = 1935
_SECONDS_A_DAY = 86_400
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTH_NAMES)})[a-z]*\.?"
_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = r"(?:[ t:]\d\d?:\d\d.*)?"
# Which of `first` and `second` is the day must be learnt from the whole column.
_UNORDERED = re.compile(rf"(?P<first>\d\d?)[-/. ](?P<second>\d\d?)[-/. ]{_ANY_YEAR}{_CLOCK}")
_FORMS = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<year>\d{{4}}|[4-9]\d)[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}",
        _UNORDERED.pattern,
        rf"{_YEAR}(?:(?P<month>\d\d)(?P<day>\d\d)?)?",
        rf"(?P<day>\d\d?)[-/. ]*{_NAME}[-/., ]*{_ANY_YEAR}{_CLOCK}",
        rf"{_NAME} ?(?P<day>\d\d?),? {_YEAR}{_CLOCK}",
        rf"{_NAME}[-/. ]*{_ANY_YEAR}",
        rf"{_YEAR}[-/ ]?{_NAME}",
        rf"{_YEAR}[-/:](?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/. ]{_YEAR}",
        rf"{_YEAR}[-/ ]?(?P<unit>[mqh])(?P<month>\d\d?)",
        rf"(?P<unit>[mqh])(?P<month>\d\d?)[-/. ]{_YEAR}",
    )
]


class Spans(NamedTuple):
    """The first and the last day for which each row's cell stands, with NaN where it is missing."""

    first: Floats
    last: Floats


def first_days(years: Ints, months: Ints | int = 0) -> Floats:
    """Return the first day of each year, or the day so many months after it."""
    dates = ((years - 1970) * 12 + months).astype("datetime64[M]")
    return dates.astype("datetime64[D]").astype(float)


def years_and_months(days: Floats) -> tuple[Ints, Ints]:
    """Return the year of each day, and its month counted from zero. No day may be missing."""
    months = days.astype(np.int64).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    return months // 12 + 1970, months % 12


def _day(year: int, month: int, day: int = 1) -> int:
    """Return the number of a day. A month of 13 is the next January."""
    date = datetime.date(year + (month == 13), 1 if month == 13 else month, day)
    return (date - datetime.date(1970, 1, 1)).days


def _span(word: str, day_first: bool) -> tuple[float, float]:
    """Return the first and last day of a written date, or raise a ValueError if it is none."""
    if is_placeholder(word) or re.fullmatch("9{4}|9{6}|9{8}|0+[-/.0]*", word):
        return np.nan, np.nan
    if not (match := next(filter(None, (form.fullmatch(word.lower()) for form in _FORMS)), None)):
        raise ValueError(word)
    parts = match.groupdict()
    if "first" in parts:
        parts |= dict(zip(("day", "month") if day_first else ("month", "day"), match.group(1, 2)))
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year = (year - _FIRST_SHORT_YEAR) % 100 + _FIRST_SHORT_YEAR
    size = _MONTHS_IN[parts.get("unit", "m")] if parts.get("month") or "name" in parts else 12
    number = _MONTH_NAMES.index(parts["name"]) + 1 if "name" in parts else int(parts["month"] or 1)
    month = (number - 1) * size + 1
    if month > 12 or (word.isdecimal() and not 1800 <= year <= 2200 and len(word) == 4):
        raise ValueError(word)
    first = _day(year, month, int(parts.get("day") or 1))
    return first, first if parts.get("day") or year == 9999 else _day(year, month + size) - 1


def _counted_spans(table: Table, stored: str, name: str, codes: Codes) -> Spans | None:
    """Return the spans of a Stata, SAS or SPSS column with a date's display format, or None."""
    if not isinstance(table, StatisticalSource):
        return None
    position = table.position(stored)
    display = table.meta.original_variable_types[table.meta.column_names[position]] or ""
    if (years := table.years_of(np.array([0.0, 366.0]), display, stored)) is None:
        return None
    column = table.unconverted(position).astype(float)
    counts = codes.blank_named(codes.blank_named(column, stored), name).to_numpy(dtype=float)
    unit = match[1] if (match := re.match("%-?t(.)", display)) else ""
    known = np.isfinite(counts)
    periods = np.where(known, counts, 0).astype(np.int64)
    if unit in _MONTHS_IN:
        first, after = (
            first_days(np.array(1960), (periods + k) * _MONTHS_IN[unit]) for k in (0, 1)
        )
    elif unit == "w":  # Each of Stata's years has 52 weeks, of which the last is longer.
        first, after = (first_days(1960 + p // 52) + p % 52 * 7 for p in (periods, periods + 1))
    else:
        is_daily = years[1] > years[0]
        a_day = 1 if is_daily else _SECONDS_A_DAY * (1000 if unit else 1)
        first = periods // a_day + float(_day(1960, 1) if years[0] == 1960 else _day(1582, 10, 14))
        after = first + 1
    return Spans(np.where(known, first, np.nan), np.where(known, after - 1, np.nan))


def _words(table: Table, stored: str, name: str, codes: Codes) -> pd.Series:
    """Return a column's cells as text, with declared codes made missing. Real dates are kept."""
    column = table.raw([table.position(stored)])[0]
    if column.dtype.kind == "M":
        return column
    words = typed_column(column, stored, table.style, ColumnType.TEXT)
    return codes.blank(codes.blank_named(words, stored), name)


def date_orders(source: Source, name: str, codes: Codes) -> dict[str, str]:
    """Return what a column's text shows of the order of day and month, with an example of each.

    The keys are "day" for a date that must start with its day, "month" likewise, and "either" for
    one whose meaning depends on the order. `source` is a table or a stack.
    """
    stack = Stack.of(source)
    orders = {}
    for piece, stored in zip(stack.pieces, stack.stored_names(name)):
        for word in _words(piece.table, stored, name, codes).unique() if stored else ():
            if isinstance(word, str) and (match := _UNORDERED.fullmatch(word.lower())):
                first, second = map(int, match.group(1, 2))
                if first != second and first <= 31:
                    orders["day" if first > 12 else "month" if second > 12 else "either"] = word
    return orders


def is_day_first(orders: dict[str, str], title: str) -> bool:
    """Return whether days come before months, given `date_orders`, or refuse unclear dates."""
    remedy = "Write them as 2001-12-31, or store them as dates."
    if {"day", "month"} <= orders.keys():
        raise EarndynError(
            f"Some dates in {title} start with the day ({orders['day']!r}), and some with the "
            f"month ({orders['month']!r}). {remedy}"
        )
    if list(orders) == ["either"]:
        raise EarndynError(
            f"The dates in {title}, such as {orders['either']!r}, could start with the day or with "
            f"the month. {remedy}"
        )
    return "day" in orders


def _table_spans(table: Table, stored: str, name: str, codes: Codes, day_first: bool) -> Spans:
    """Return the spans of one table's column `stored`, which the user calls `name`."""
    if (counted := _counted_spans(table, stored, name, codes)) is not None:
        return counted
    column = _words(table, stored, name, codes)
    if column.dtype.kind == "M":
        dates = column.dt.tz_localize(None) if column.dt.tz else column
        days = dates.to_numpy(na_value=np.datetime64("NaT")).astype("datetime64[D]")
        first = np.where(np.isnat(days), np.nan, days.astype(float))
        return Spans(first, first)
    positions, words = pd.factorize(column)
    spans = np.full((len(words) + 1, 2), np.nan)
    for position, word in enumerate(map(str, words)):
        try:
            spans[position] = _span(word, day_first)
        except ValueError as error:
            remedy = (
                "If these are counts of days that have lost their format, export them as dates."
                if re.fullmatch(r"\d{1,5}(\.\d+)?", word)
                else "Write dates as 2001-12-31, 20011231, 2001-12 or 2001."
            )
            place = table.place(int(np.argmax(positions == position)))
            raise EarndynError(
                f"Column {name!r} has {word!r} in {place} of {table.label}, which is no date. "
                f"{remedy} If it is a code, list it in missing=."
            ) from error
    return Spans(spans[positions, 0], spans[positions, 1])


def spans_of(source: Source, name: str, codes: Codes, day_first: bool) -> Spans:
    """Read a column of a table or a stack as spans of days, which are NaN for codes and blanks."""
    stack = Stack.of(source)
    parts = [
        _table_spans(piece.table, stored, name, codes, day_first)
        if stored
        else Spans(*np.full((2, piece.table.n_rows), np.nan))
        for piece, stored in zip(stack.pieces, stack.stored_names(name))
    ]
    first, last = map(np.concatenate, zip(*parts))
    is_real = (first >= _day(_REAL_YEARS[0], 1, 2)) & (first < _day(_REAL_YEARS[1], 13))
    return Spans(np.where(is_real, first, np.nan), np.where(is_real, last, np.nan))


def parts_of_years(source: Source, name: str, codes: Codes) -> Spans | None:
    """Return the spans of a time column that holds dates, months or quarters, or else None."""
    try:
        spans = spans_of(source, name, codes, is_day_first(date_orders(source, name, codes), name))
    except EarndynError:  # Years and waves have many forms that are no dates.
        return None
    return spans if (spans.last - spans.first < 364).any() else None
