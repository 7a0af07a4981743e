"""From what a time column holds (years, dates, waves, fiscal years) to calendar years."""

import datetime
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.columns import not_numbers
from earndyn.data.layouts.wide import letter_periods, wave_key
from earndyn.data.readers.cells import cell_text, is_dated, is_number, is_placeholder, years_of
from earndyn.data.readers.source import Source
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blocks import ROWS_A_BLOCK, by_block, each_block
from earndyn.support.errors import EarndynError, listing, require_type, require_whole
from earndyn.support.limits import MAX_YEAR_SPAN
from earndyn.support.messages import DataMessage
from earndyn.support.text import how_many

Waves = Mapping[Any, int] | Iterable[int] | None
WAVES_HINT = "Give each wave its year, as in waves={1: 1999, 2: 2001}."
_YEAR = r"((?:1[89]|2[01])\d\d)"
_CLOCK = r"(?:[ T:]\d\d?:\d\d.*)?"
_MONTH = r"[^\W\d]{3,9}\.?"
_WRITTEN_YEARS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?:[a-z]y ?)?{_YEAR}(?: ?[-/_\u2013] ?(?:\d\d|\d{{4}}))?",
        rf"(\d{{4}})[-/.]\d\d?[-/.]\d\d?{_CLOCK}",
        rf"\d\d?[-/. ]*(?:\d\d?|{_MONTH})[-/. ]*(\d{{4}}){_CLOCK}",
        rf"{_MONTH}[-/. ]*(?:\d\d?,? )?{_YEAR}",
        rf"(?:[qhm]?\d\d?)[-/. ]{_YEAR}",
        rf"{_YEAR}(?:[-/ ]?[qmhw]|[-/:])\d\d?",
        rf"{_YEAR}[-/ ]?{_MONTH}",
    )
]
_SHORT_FISCAL = re.compile(r"(?i)fy ?(\d\d)|(?:fy ?)?(\d\d)[-/\u2013](\d\d)")
_SHORT_DATE = re.compile(
    rf"([4-9]\d)[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){_CLOCK}"
    rf"|(?:\d\d?[-/. ]?)?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/. ]?(\d\d)",
    re.IGNORECASE,
)
_FIRST_SHORT_YEAR = 1935  # In a date or a fiscal year, 34 is 2034 and 35 is 1935.
_CENTURIES = 100
_LAST_PERIOD = 39  # Numbers up to here count waves. Higher ones are years without their century.
_SINCE_1900 = 135  # Some programs write 2002 as 102.
_CALENDAR_YEARS = (1300, 2700)  # Wide enough for the Persian and Thai calendars.


@dataclass(frozen=True)
class Timing:
    """What the user says of the time column: the year of each wave, and a shift to add to years.

    `seen` holds the time column's values in all the files of a register, so that every file is read
    in the same way. `has_parts` says that rows may be parts of a year, which are added up, and
    `is_age` that the column holds ages.
    """

    waves: Waves = None
    shift: int = 0
    seen: tuple[Any, ...] = ()
    has_parts: bool = False
    is_age: bool = False

    def __post_init__(self) -> None:
        """Check the shift of years, and that `waves` gives each wave a year of its own."""
        require_whole("year_shift", self.shift, -9999, 9999)
        if self.waves is not None:
            require_type("waves=", self.waves, Iterable, WAVES_HINT)
            waves = dict(self.waves.items()) if hasattr(self.waves, "items") else list(self.waves)
            years = list(waves.values()) if isinstance(waves, dict) else waves
            for year in years:
                require_whole("A year in waves=", year, 0, 9999)
            if len(set(years)) < len(years) and not self.has_parts:
                raise EarndynError(
                    "waves= gives one year to two waves. Give each wave its own year, or add up "
                    "the waves of a year with collapse='sum'."
                )
            object.__setattr__(self, "waves", waves)

    @property
    def lag(self) -> int:
        """The year of income less the year of the survey.

        It is the shift, unless that is a century or more, which only completes a short year.
        """
        return self.shift if abs(self.shift) < _CENTURIES else 0


def _year_in(cell: Any) -> Any:
    """Return the year that a cell's date, quarter or month falls in, or else the cell itself.

    A fiscal year gives its first year, a string of digits its number, and a placeholder NaN.
    """
    if isinstance(cell, datetime.date):
        return cell.year
    if not isinstance(cell, str):
        return cell
    if is_placeholder(cell):
        return np.nan
    for pattern in _WRITTEN_YEARS:
        if match := pattern.fullmatch(cell):
            return int(match[1])
    fiscal = _SHORT_FISCAL.fullmatch(cell)
    is_fiscal = fiscal and (fiscal[1] or (int(fiscal[2]) + 1) % 100 == int(fiscal[3]))
    if short := fiscal if is_fiscal else _SHORT_DATE.fullmatch(cell):
        digits = int(next(filter(None, short.groups())))
        return (digits - _FIRST_SHORT_YEAR) % 100 + _FIRST_SHORT_YEAR
    return int(cell) if re.fullmatch("[0-9]{1,8}", cell) else cell


def distinct_cells(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Return each row's position among the distinct cells, or -1 if missing, and those cells.

    A column of dates is reduced to its years first.
    """
    if (
        len(column) > ROWS_A_BLOCK
        and isinstance(column.dtype, np.dtype)
        and column.dtype.kind in "if"
    ):
        values = column.to_numpy()
        cells = pd.unique(np.concatenate(each_block(pd.unique, values)))
        if (cells == np.floor(cells)).all() and 0 <= cells.min() <= cells.max() < 2**15:
            table = np.zeros(2**15, dtype=np.int16)
            table[cells.astype(np.intp)] = range(len(cells))
            return by_block(lambda block: table.take(block.astype(np.intp)), values), cells.tolist()
    codes, distinct = pd.factorize(years_of(column) if is_dated(column) else column)
    return codes, distinct.tolist()


def dates_as_years(column: pd.Series) -> pd.Series | None:
    """Return the years of a column of dates written as text, or None if any cell gives no year."""
    codes, cells = distinct_cells(column)
    years = [*map(_year_in, cells), np.nan]
    return pd.Series(np.array(years, dtype=float)[codes]) if all(map(is_number, years)) else None


def _without_parts(values: Floats) -> Floats:
    """Return the years in numbers that also hold a day, month, quarter or second fiscal year.

    The forms are 19980630, 19981999, 199806, 199899 and 19982. Unless all the values have as many
    digits and such a form, they are returned unchanged.
    """
    for digits, is_valid_part in (
        (4, lambda year, part: (part == year + 1) | ((part >= 101) & (part <= 1231))),
        (2, lambda year, part: (part == (year + 1) % 100) | ((part >= 1) & (part <= 12))),
        (1, lambda year, part: (part >= 1) & (part <= 4) & (np.diff(np.sort(year), 1) < 11).all()),
    ):
        year, part = np.divmod(values, 10**digits)
        if ((year >= 1800) & (year <= 2200) & is_valid_part(year, part)).all():
            return year
    return values


def _with_century(years: Floats) -> Floats:
    """Give short years their century, so that 98, 99, 0 and 98, 99, 100 both run to 2000.

    Small numbers (1, 2, 3, ...) count periods, and are returned unchanged.
    """
    distinct = np.unique(years)
    if not _LAST_PERIOD < distinct[-1] <= _SINCE_1900 or distinct[0] < 0:
        return years
    if distinct[-1] > 99:
        return years + 1900 * (distinct[0] > _LAST_PERIOD)
    gaps = np.diff(distinct, prepend=distinct[-1] - 100)
    if distinct[0] <= _LAST_PERIOD and (gaps.argmax() == 0 or gaps.max() < 20):
        return years
    return np.where(years >= distinct[gaps.argmax()], years + 1900, years + 2000)


def _short_code(years: Floats) -> str | None:
    """Describe what numbers such as 9607, 9899 or 962 seem to be, or return None if years will do.

    The description is of months, fiscal years or quarters, for use in an error message.
    """
    if _CALENDAR_YEARS[0] <= years.min() <= years.max() <= min(years.min() + 80, 2200):
        return None
    high, low = np.divmod(years, 100)
    if years.max() <= 9999 and len(years) > 1 and ((high + 1) % 100 == low).all():
        return "fiscal years (9899 for 1998/99)"
    if years.max() <= 9999 and np.ptp(high) > 0 and np.isin(low, range(1, 13)).all():
        return "months (9607 for July 1996)"
    is_quarter = np.isin(years % 10, range(1, 5)).all() and len(years) > 3
    if years.max() <= 999 and np.ptp(years) > 9 and is_quarter and years.max() > _SINCE_1900:
        return "quarters (962 for the second of 1996)"
    return None


def _lettered(cells: list[Any]) -> Mapping[Any, int] | None:
    """Return each cell's period if all are waves of one or two letters in a plain order."""
    are_letters = all(isinstance(cell, str) and re.fullmatch("[a-z]{1,2}", cell) for cell in cells)
    return letter_periods(cells) if are_letters else None


class YearReader:
    """A converter of a time column's distinct cells to years.

    `codes` gives each row's position in `cells`, or -1. `warnings` collects the data warnings.
    """

    def __init__(self, name: str, source: Source, codes: Ints, cells: list[Any]) -> None:
        """Prepare to read a time column as years. `codes` is each row's place in `cells`."""
        self.name = name
        self.source = source
        self.codes = codes
        self.cells = cells
        self.warnings: list[DataMessage] = []

    def _place(self, position: int) -> str:
        """Describe where the first row with the cell at this position stands, for a message."""
        rows = np.flatnonzero(self.codes == position)
        return self.source.place(rows[0]) if len(rows) else "another file"

    def by_row(self, values: Floats) -> Floats:
        """Expand a value for each distinct cell to a value for each row, with NaN where missing."""
        return np.append(values, np.nan)[self.codes]

    def written(self, has_parts: bool = False) -> Floats:
        """Return the whole number that each distinct cell states, with dates as their years.

        No century is added. Other text raises an error, and so do fractional years unless rows
        may be parts of a year (`has_parts`).
        """
        parsed = [_year_in(cell) for cell in self.cells]
        if odd := [i for i, year in enumerate(parsed) if not is_number(year)]:
            count = int(np.isin(self.codes, odd).sum())
            error = not_numbers(self.name, parsed[odd[0]], self._place(odd[0]), count, self.source)
            if len(odd) < len(parsed) / 2 or "second header" in str(error):
                raise error
            raise EarndynError(
                f"Column {self.name!r} holds {listing((repr(parsed[i]) for i in odd), 3)}, which "
                "are not years or dates. If they are waves, give each its year: "
                f"waves={{{parsed[odd[0]]!r}: 1999}}."
            )
        years = np.floor(np.array(parsed, dtype=float)) if has_parts else np.array(parsed, float)
        for broken in np.flatnonzero(np.isinf(years) | (np.floor(years) < years))[:1]:
            raise EarndynError(
                f"Column {self.name!r} has fractional years, such as {years[broken]:g} in "
                f"{self._place(broken)}. Lags count whole calendar years: give each row its "
                "year, or add up quarters or months with collapse='sum'."
            )
        return self._changed(years, _without_parts)

    @staticmethod
    def _changed(years: Floats, change: Callable[[Floats], Floats]) -> Floats:
        """Return a copy of the years with `change` applied to those that are not missing."""
        known = ~np.isnan(years)
        changed = years.copy()
        changed[known] = change(years[known]) if known.any() else []
        return changed

    def calendar(self, timing: Timing) -> Floats:
        """Return the year of each distinct cell, before `timing.shift` is added.

        The years come from `timing.waves` if it is given. Otherwise the letters a, b, c become the
        periods 1, 2, 3, and other cells are read as years or dates.
        """
        if timing.waves is not None:
            years = self._mapped(timing.waves)
        elif timing.is_age:
            years = self.written(has_parts=True)
        elif periods := _lettered(self.cells):
            years = np.array([periods[cell] for cell in self.cells], dtype=float)
            if (np.diff(np.sort(years)) > 2).any():
                raise EarndynError(
                    f"The waves {listing(sorted(self.cells), 26)} skip letters, so one of them "
                    "may not be a wave. Give their years in waves=, or leave one out with "
                    "missing=."
                )
        else:
            years = self._inferred(timing)
        if not np.isnan(years).all():
            self._require_plausible_span(years + timing.shift)
        return years

    def _in_order(self, keys: list[int | str]) -> list[int | str]:
        """Sort wave keys into time order, or raise an error if they have no plain order.

        They are sorted by their years, or by the one number in each, or by their letters.
        """
        figures = [re.findall("[0-9]+", str(key)) for key in keys]
        patterns = {re.sub("[0-9]+", "0", str(key)) for key in keys}
        if all(is_number(year := _year_in(key)) and year > _SINCE_1900 for key in keys):
            return sorted(keys, key=_year_in)
        if len(patterns) == 1 and all(len(in_key) == 1 for in_key in figures):
            ranks = _with_century(np.array([float(in_key[0]) for in_key in figures]))
            return [keys[i] for i in np.argsort(ranks)]
        if periods := _lettered(keys):
            return sorted(keys, key=periods.__getitem__)
        if all(
            re.fullmatch("[a-z]{1,2}", str(k)) and len(str(k)) == len(str(keys[0])) for k in keys
        ):
            return sorted(keys, key=str)
        raise EarndynError(
            f"The waves {listing(map(repr, keys))} have no plain order, so a list of years cannot "
            f"be matched to them. Give each wave its year: waves={{{keys[0]!r}: 1999, ...}}."
        )

    def _mapped(self, waves: Any) -> Floats:
        """Return each distinct cell's year from the user's `waves=`, a dict or an ordered list."""
        keys = [wave_key(cell_text(cell)) for cell in self.cells]
        if not isinstance(waves, dict):
            ordered = self._in_order(list(dict.fromkeys(keys)))
            if len(ordered) != len(waves):
                raise EarndynError(
                    f"waves= lists {how_many(len(waves), 'year')}, and the data have "
                    f"{how_many(len(ordered), 'wave')} ({listing(ordered)}). {WAVES_HINT}"
                )
            waves = dict(zip(ordered, waves))
        years = {wave_key(wave): year for wave, year in waves.items()}
        if absent := sorted({key for key in keys if key not in years}, key=str):
            raise EarndynError(
                f"waves= gives no year for {listing(map(repr, absent))}, in {self.name!r}. Add a "
                "year for each such wave, or list the wave in missing= to leave its rows out."
            )
        return np.array([years[key] for key in keys], dtype=float)

    def _inferred(self, timing: Timing) -> Floats:
        """Return each distinct cell's year as it is written, with a century for two-digit years.

        Codes for months, quarters or fiscal years, such as 9607, raise an error. A data warning is
        recorded if a century was added, or if the numbers are unlike calendar years.
        """
        written, shift = self.written(timing.has_parts), timing.shift
        distinct = np.unique(written[~np.isnan(written)])
        if not len(distinct):
            return written
        if kind := _short_code(distinct):
            raise EarndynError(
                f"Column {self.name!r} holds {listing((f'{v:.0f}' for v in distinct), 4)}, which "
                f"look like {kind}, not years. Lags count calendar years: add up any months or "
                f"quarters of a year, and give each row its year. {WAVES_HINT}"
            )
        years = self._changed(written, _with_century) if abs(shift) < _CENTURIES else written
        first, last = np.nanmin(years), np.nanmax(years)
        if first != distinct[0]:
            self.warnings.append(
                DataMessage(
                    f"Column {self.name!r} has two-digit years, which were read as "
                    f"{first:.0f}-{last:.0f}. Arithmetic in conditions and formulas still uses "
                    "the two-digit years."
                )
            )
        elif last > _SINCE_1900 and not _CALENDAR_YEARS[0] <= last + shift <= _CALENDAR_YEARS[1]:
            self.warnings.append(
                DataMessage(
                    f"Column {self.name!r} runs from {first:.0f} to {last:.0f}, and each step was "
                    "taken as a year. If the column counts months or quarters, then so do all "
                    "lags. In that case give each row its year, and add up with collapse='sum'."
                )
            )
        return years

    def _require_plausible_span(self, years: Floats) -> None:
        """Raise an error if the years span more than the limit or fall outside 0 to 9999."""
        first, last = np.nanmin(years), np.nanmax(years)
        if last - first <= MAX_YEAR_SPAN and 0 <= first <= last <= 9999:
            return
        odd = int(np.nanargmax(np.abs(years - np.nanmedian(self.by_row(years)))))
        remedy = (
            "If these are dates that have lost their format (days since 1960 or 1900), export "
            "them as dates or years."
            if first > 3000
            else f"Is {years[odd]:.0f} in {self._place(odd)} mistyped? Correct or drop that row, "
            "or list it in missing=."
        )
        raise EarndynError(
            f"Column {self.name!r} runs from {first:.0f} to {last:.0f}, and the limit is a span "
            f"of {MAX_YEAR_SPAN} years within 0-9999. {remedy}"
        )


def as_years(column: pd.Series, name: str, source: Source) -> Floats:
    """Return each row's year from a column of years or dates, with NaN where missing."""
    reader = YearReader(name, source, *distinct_cells(column))
    return reader.by_row(reader.written())


def are_periods(years: Floats) -> bool:
    """Return whether the values are all so small that they count periods, not calendar years."""
    return bool(np.fmax.reduce(years) <= _SINCE_1900)
