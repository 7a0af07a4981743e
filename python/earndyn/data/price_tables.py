"""Finding the dates and the prices in a price file, a data frame, a Series or a mapping."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.years import (
    Timing,
    YearReader,
    are_periods,
    as_years,
    dates_as_years,
    distinct_cells,
)
from earndyn.data.readers.cells import (
    ColumnType,
    NumberStyle,
    cell_text,
    is_dated,
    is_number,
    is_text,
    typed_column,
)
from earndyn.data.readers.opening import open_source
from earndyn.data.readers.source import FrameSource, ReadOptions, Table, plain_name
from earndyn.data.readers.statistical import StatisticalSource
from earndyn.support.arrays import Array, Floats
from earndyn.support.errors import EarndynError
from earndyn.support.files import PathLike

_YEAR_NAME = re.compile(r"(\w*_|s|cal)?(year|yr|yy|yyyy|jahr|jaar|ann[eé]e|anno|a[nñ]o|år)")
_DATE_NAME = re.compile(r"(observation_)?date|datum|time(_period)?")
_PERIOD_NAME = re.compile(
    r"m|mm|mo|mon|mth|month|monat|maand|mois|mese?|q|qtr|quarter|quartal|trimestre|half|semester"
    r"|period|(month|quarter|period)_?(id|code|num|number|no)"
)
_PERIOD = (
    r"(m|q|qtr|s|h|half) ?\d\d?|annual.*|av(g|erage)"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?\.?"
)
_SERIES_NAME = re.compile(r"series|code|id$|measure|type|area|region")
# These are what pandas and R call a column of row numbers.
_NO_NAME = re.compile(r"|unnamed:_\d+|\.\.\.\d+|__index_level_\d+__")
_NAMED_FOR_YEARS = 2
_MAPPING = "The price index must map years to numbers, such as {1990: 0.83}."


@dataclass(frozen=True, eq=False)
class PriceRows:
    """The rows of a table of prices, which messages call `label`.

    `dates` has each row's year, and its period: the part of the year as the table writes it, or ""
    for all of it. `prices` has a column for each one that could be the index. `calendar` gives the
    year that each written one stands for, as 1998 for 98.
    """

    label: str
    dates: pd.DataFrame
    prices: pd.DataFrame
    calendar: dict[int, int]


def _sheet_or_file(path: PathLike) -> Table:
    """Open a price file, and of several sheets take the one with a column of years or dates."""
    try:
        return open_source(path, ReadOptions())
    except EarndynError as error:
        for landmark in ("observation_date", "date", "year"):
            with suppress(EarndynError):
                return open_source(path, ReadOptions(landmark=landmark))
        # The options that the message may name are those of the panel's file.
        if re.search(r"\b(sheet|delimiter|encoding)=", str(error)):
            raise EarndynError(
                f"{error} A price file takes no such option, so save its years and prices alone "
                "as a CSV file."
            ) from error
        raise


def _opened(path: PathLike) -> Table:
    """Open a price file, and make up names for its columns if it has no header."""
    table = _sheet_or_file(path)
    if not table.lacks_header or any(_name_rank(name) > 0 for name in table.names):
        return table
    # With no header to go by, decimal commas may have been taken for the delimiter.
    options = ReadOptions(delimiter=next((d for d in ";\t" if d in "".join(table.names)), None))
    width = len(open_source(path, options).names)
    return open_source(path, replace(options, names=[f"column {i + 1}" for i in range(width)]))


def _with_index(frame: pd.DataFrame, first_name: str = "") -> Table:
    """Return a data frame as a table that starts with its index, whose first level may be unnamed.

    That level is then called `first_name`, and a second one is taken for months or quarters.
    """
    names = [
        name or ("period" if level else first_name) for level, name in enumerate(frame.index.names)
    ]
    parts = [frame.index.to_frame(index=False), frame.reset_index(drop=True)]
    joined = pd.concat(parts, axis=1).set_axis([*names, *frame.columns], axis=1)
    return FrameSource(joined, "the price index")


def _table_of(index: Any) -> tuple[Table, bool]:
    """Return a price index as a table, and whether its last column is known to hold the prices."""
    if isinstance(index, str | os.PathLike):
        return _opened(index), False
    if isinstance(index, pd.DataFrame):
        return _with_index(index), False
    if isinstance(index, pd.Series):
        return _with_index(index.to_frame("price")), True
    if type(index).__module__.startswith(("polars", "pyarrow")) and hasattr(index, "schema"):
        return FrameSource(index, "the price index"), False
    try:
        prices = pd.Series({date: float(price) for date, price in index.items()}, dtype=float)
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise EarndynError(f"{_MAPPING} Or give a Series, a data frame or a file.") from error
    return _with_index(prices.to_frame("price"), "date"), True


def _name_rank(name: str) -> int:
    """Return how strongly a column's name suggests years or dates, from -1 (row numbers) to 2."""
    patterns = {_NAMED_FOR_YEARS: _YEAR_NAME, 1: _DATE_NAME, -1: _NO_NAME}
    return next((rank for rank, known in patterns.items() if known.fullmatch(plain_name(name))), 0)


def _numbers(cells: pd.Series) -> Floats:
    """Return the cells that are numbers as floats, with NaN for the others.

    An index often has three decimals, so 172,200 is ambiguous. The decimal mark is the one that
    reads the most cells, then that keeps the values closest together, and then that keeps them low.
    """
    readings = []
    for style in (NumberStyle("."), NumberStyle(",")):
        typed = typed_column(cells, "", style, ColumnType.VALUES)
        values = np.array([cell if is_number(cell) else np.nan for cell in typed], dtype=float)
        logs = np.log(values[(values > 0) & (values < np.inf)])
        spread = (round(np.ptp(logs), 6), logs.min()) if len(logs) else (0, 0)
        readings.append(((np.isnan(values).sum(), *spread), values))
    return min(readings, key=lambda reading: reading[0])[1]


class _Column:
    """A column of a price table, with its cells as words, as numbers and as years."""

    def __init__(self, table: Table, position: int) -> None:
        """Read the column at `position`. A cell that is no number or year is NaN in those forms."""
        self.table = table
        self.name = table.names[position]
        self.rank = _name_rank(self.name)
        cells = written = table.raw([position])[0]
        if self.name and table.value_labels(self.name):
            cells = written = table.column(self.name, ColumnType.YEARS)
        elif isinstance(table, StatisticalSource) and not is_text(cells):
            written = table.unconverted(position)  # In `cells`, a date has lost all but its year.
        words = ["" if pd.isna(cell) else cell_text(cell).strip().lower() for cell in written.array]
        self.words = pd.Series(words, dtype=object)
        self.has_digit = self.words.str.contains(r"\d").to_numpy(dtype=bool)
        self.numbers = _numbers(self.words if is_dated(cells) else cells)
        self.years = self._years()

    def _years(self) -> Floats:
        """Return the year that each cell states, before any century is added."""
        # R writes February 2000 as 2000.083.
        numbers = np.where(np.isfinite(self.numbers), self.numbers, np.nan)
        whole = np.where((numbers >= 1000) | (numbers % 1 == 0), np.floor(numbers + 1e-6), np.nan)
        years = as_years(pd.Series(whole), self.name, self.table)
        is_date = np.isnan(numbers) | self.words.str.fullmatch(r"\d\d\.(19|20)\d\d").to_numpy(bool)
        dates = self.words[is_date & self.has_digit]
        years[dates.index] = _years_in(dates)
        return np.where((years >= 0) & (years <= 9999), years, np.nan)

    def mostly(self, is_so: Array) -> bool:
        """Return whether `is_so` holds in more rows than half of those whose cell has a digit."""
        return bool(2 * is_so.sum() > self.has_digit.sum())

    @property
    def has_calendar_years(self) -> bool:
        return self.mostly((self.years >= 1800) & (self.years <= 2200))

    @property
    def names_periods(self) -> bool:
        """Whether the column holds months or quarters without their year, such as M01 or Jan."""
        if _PERIOD_NAME.fullmatch(plain_name(self.name)):
            return True
        if _SERIES_NAME.search(plain_name(self.name)):  # Series may be called S1 and S2.
            return False
        is_period = self.words.str.fullmatch(_PERIOD).to_numpy(dtype=bool)
        return bool(2 * is_period.sum() > (self.words != "").sum())

    @property
    def periods(self) -> pd.Series:
        """The part of the year that each cell names, or "" for the whole year."""
        if np.fmax.reduce(self.numbers) == 13 and self.names_periods:  # As in the BLS's M13.
            return self.words.mask(self.numbers == 13, "")
        if self.names_periods or (np.floor(self.numbers) < self.numbers).any():
            return self.words
        return self.words.mask(pd.to_numeric(self.words, errors="coerce") == self.years, "")


def _years_in(dates: pd.Series) -> Floats:
    """Return the year of each date that is written as text, with NaN for any other text."""
    if (years := dates_as_years(dates)) is not None:
        return years.to_numpy(dtype=float)
    if dates.nunique() == 1:
        return np.full(len(dates), np.nan)
    # Titles and notes may stand among the dates, and halving finds them in a few steps.
    half = len(dates) // 2
    return np.append(_years_in(dates[:half]), _years_in(dates[half:]))


def _not_a_date(column: _Column, row: int) -> EarndynError:
    """Return the error to raise for a cell that should have been a year or a date."""
    return EarndynError(
        f"In {column.table.label}, {column.words[row]!r} is not a year or a date. Write the dates "
        "in a form such as 1990, 1990-07-01 or 1990Q3."
    )


def _time_column(columns: list[_Column], label: str) -> _Column:
    """Return the column of years or dates, judging by names, then by values, then by position."""
    candidates = [column for column in columns if column.mostly(np.isfinite(column.years))]
    if not any(column.rank > 0 or column.has_calendar_years for column in candidates):
        for column in (column for column in columns if column.rank > 0):
            raise _not_a_date(column, int(np.isnan(column.years).argmax()))
    if not candidates:
        raise EarndynError(f"There is no column of years or dates in {label}. {_MAPPING}")
    return max(
        candidates,
        key=lambda column: (
            max(column.rank, 0) * (column.words.nunique() > 1),  # A base year is constant.
            column.has_calendar_years,
            column.rank,
        ),
    )


def _price_columns(others: list[_Column], is_dated_row: Array, label: str) -> list[_Column]:
    """Return the columns that could be the index, which are those whose numbers vary, if any do."""
    numeric = [
        column
        for column in others
        if 2 * np.isfinite(column.numbers[is_dated_row]).sum()
        > column.has_digit[is_dated_row].sum()
        and (column.rank >= 0 or column is others[-1])
    ]
    if not numeric:
        raise EarndynError(f"There is no column of prices beside the dates in {label}. {_MAPPING}")
    varying = [c for c in numeric if pd.Series(c.numbers[is_dated_row]).nunique() > 1]
    return varying or numeric


def _require_readable(time: _Column, years: Floats, price: _Column, may_have_notes: bool) -> None:
    """Raise an error for a price with no date, or for a dated cell that is a garbled number.

    With `may_have_notes`, the rows above the first date and below the last are passed over. A cell
    with no digit, such as FRED's "." or Eurostat's ":", is a missing price.
    """
    is_dated_row, has_price = np.isfinite(years), ~np.isnan(price.numbers)
    is_inside = np.logical_or.accumulate(is_dated_row)
    is_inside &= np.logical_or.accumulate(is_dated_row[::-1])[::-1]
    for row in np.flatnonzero(has_price & ~is_dated_row & (is_inside | (not may_have_notes))):
        raise _not_a_date(time, int(row))
    for row in np.flatnonzero(is_dated_row & price.has_digit & ~has_price):
        raise EarndynError(
            f"In {time.table.label}, the price for {time.words[row]} is {price.words[row]!r}, "
            "which is not a number. Correct that cell."
        )


def _calendar_years(time: _Column, years: Floats) -> dict[int, int]:
    """Return the calendar year for each year as it is written, which may lack its century.

    Row numbers get no century. Numbers under 40 get one only in a column that is named for years,
    since they may count waves.
    """
    written = calendar = np.unique(years)
    if are_periods(written) and time.rank >= 0:
        reader = YearReader(time.name, time.table, *distinct_cells(pd.Series(written)))
        calendar = reader.by_row(reader.calendar(Timing()))
        if time.rank == _NAMED_FOR_YEARS and calendar.max() < 40:
            calendar = calendar + 2000
    return dict(zip(map(int, written), map(int, calendar)))


def price_rows(index: Any) -> PriceRows:
    """Return the dated rows of a price index, from any of the forms that `Panel.deflate` takes."""
    table, ends_in_prices = _table_of(index)
    if not table.names or not table.n_rows:
        raise EarndynError(f"There are no prices in {table.label}. {_MAPPING}")
    columns = [_Column(table, position) for position in range(len(table.names))]
    known = [columns.pop()] if ends_in_prices else []
    time = _time_column(columns, table.label)
    years, is_dated_row = time.years, np.isfinite(time.years)
    dating = [c for c in columns if c.names_periods or (c.years == years)[is_dated_row].all()]
    if any(column.names_periods for column in dating):  # Only its first month may show the year.
        years = np.where(time.words == "", pd.Series(years).ffill(), years)
        is_dated_row = np.isfinite(years)
    others = [column for column in columns if column not in dating]
    prices = known or _price_columns(others, is_dated_row, table.label)
    for price in prices:
        _require_readable(time, years, price, not ends_in_prices)
    periods = reduce(lambda a, b: a + " " + b, (column.periods for column in dating)).str.strip()
    values = np.column_stack([price.numbers for price in prices])[is_dated_row]
    names = [price.name for price in prices]
    years, periods = years[is_dated_row], periods.to_numpy()[is_dated_row]
    if len(names) > 1 and all(re.fullmatch(_PERIOD, name.strip().lower()) for name in names):
        # The table has a row for each year and a column for each month, as the BLS prints it.
        periods = np.tile([name.strip().lower() for name in names], len(years))
        years, values, names = years.repeat(len(names)), values.reshape(-1, 1), ["price"]
    calendar = _calendar_years(time, years)
    dates = pd.DataFrame({"year": [calendar[year] for year in years], "period": periods})
    return PriceRows(table.label, dates, pd.DataFrame(values, columns=names), calendar)
