"""Turning what a user gives as a price index into a price for each year."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from earndyn.data.price_tables import price_rows
from earndyn.support.errors import EarndynError, listing, warn
from earndyn.support.files import PathLike
from earndyn.support.messages import DataMessage

PriceIndex: TypeAlias = Mapping[Any, float] | pd.Series | pd.DataFrame | PathLike

# How many periods of each kind make a year, and how a table marks them. Other dates are counted.
_MARKS = {
    1: r"^$|(?<![a-z])(m13|s03|q05|a01|annual|avg|average)",
    2: r"(?<![a-z])(s|h|half) ?0?[12]\b",
    4: r"(?<![a-z])(q|qtr) ?0?[1-4]\b",
}
_UNMARKED = 0
_PERIODS = {1: "years", 2: "half-years", 4: "quarters", 12: "months"}
_ROUNDING = 0.02  # A published yearly average is this close to the mean of the published months.
_NAMED_FOR_RATES = re.compile(r"(?i)infl|change|growth|percent|%|_pc[1ah]$")


class Prices(dict[int, float]):
    """The price of each year.

    A year with only some of its months has no price, and `incomplete` holds the error to raise if
    it is needed. Such a year counts as known, so that it is not reported as merely absent.
    """

    incomplete: dict[int, str]

    def __contains__(self, year: object) -> bool:
        return super().__contains__(year) or year in self.incomplete

    def __missing__(self, year: int) -> float:
        raise EarndynError(self.incomplete[year]) if year in self.incomplete else KeyError(year)


def _repeated(label: str, year: int, prices: pd.Series) -> EarndynError:
    """Return the error to raise for a year or a date that has different prices."""
    return EarndynError(
        f"In {label}, there is more than one price for the same date in {year}: "
        f"{listing((f'{price:g}' for price in prices.unique()), 3)}. If several series stand one "
        'under the other, keep only one. If the rows are months, say which in a column "month".'
    )


def _require_one_price_a_date(rows: pd.DataFrame, label: str) -> None:
    """Raise an error if two rows of the same year and period have different prices."""
    distinct = rows.dropna().drop_duplicates()
    repeats = distinct[distinct.duplicated(["year", "period"], keep=False)]
    for (year, _), same_date in repeats.groupby(["year", "period"]):
        raise _repeated(label, year, same_date["price"])


def _periods_a_year(rows: pd.DataFrame, marked: int, is_only_kind: bool, label: str) -> int:
    """Return how many of these rows make a whole year, which is 1, 2, 4 or 12.

    The rows are all of one kind, of which `marked` make a year if their dates say so. Otherwise the
    fullest year decides, which spares us from guessing whether 01/04/2000 is in January or April.
    """
    counts = rows.groupby("year")["period"].nunique()
    if counts.max() > (marked or 12):
        raise EarndynError(
            f"In {label}, {counts.idxmax()} has {counts.max()} dates, which is more than one for "
            f"each of its {_PERIODS[marked or 12]}. Keep one series, by month, quarter or year."
        )
    if counts.max() == 1 and (is_only_kind or len(counts) > 1):
        return 1
    if marked:
        return marked
    if counts.max() not in (2, 4) or (len(counts) == 1 and not is_only_kind):
        return 12
    starts = rows["year"][rows["year"].diff() != 0]
    if counts.max() == 2 and starts.duplicated().any():  # Two yearly series use different days.
        year = starts[starts.duplicated()].min()
        raise _repeated(label, year, rows["price"][rows["year"] == year])
    return int(counts.max())


def _averaged(rows: pd.DataFrame, label: str) -> Prices:
    """Return each year's mean price, from the shortest periods that cover the whole of it."""
    prices = Prices()
    incomplete = {}
    kinds = [
        (kind, _periods_a_year(kind, marked, len(kind) == len(rows), label))
        for marked, kind in rows.groupby("marked")
    ]
    for kind, n_periods in sorted(kinds, key=lambda pair: pair[1]):
        by_year = kind.dropna().drop_duplicates().groupby("year")["price"].agg(["mean", "size"])
        for year, mean, size in by_year.itertuples():
            if size < n_periods:
                incomplete[year] = (
                    f"In {label}, {year} has prices for only {size} of its {n_periods} "
                    f"{_PERIODS[n_periods]}, so their mean is not the year's. Add the others, or "
                    "give that year's average instead, or first select the other years."
                )
                continue
            if abs(prices.get(year, mean) / mean - 1) > _ROUNDING * (n_periods > 1):
                raise _repeated(label, year, pd.Series([prices.get(year), mean]))
            prices[year] = float(mean)
    prices.incomplete = {year: incomplete[year] for year in incomplete.keys() - prices.keys()}
    return prices


def _warn_of_rates(prices: Prices, name: str, label: str) -> None:
    """Warn if the yearly values move as rates of inflation do, and as no level of prices does.

    Consumer prices in the United States fell by 10% in their worst years, whereas a rate falls by
    more whenever it goes from 3% to 2.5%. One fall could be a change of base or of currency.
    """
    values = pd.Series(prices, dtype=float).sort_index()
    changes = values.pct_change().dropna()
    falls_often = (changes < -0.12).sum() >= max(2, len(changes) / 8)
    is_named = _NAMED_FOR_RATES.search(name) and (changes < -0.05).any()
    if values.median() < 30 and (falls_often or is_named):
        year = changes.idxmin()
        warn(
            DataMessage(
                f"The values in {label} look like rates of inflation, not a price index: they fall "
                f"by {-changes[year]:.0%} in {year}. Earnings were divided by them as they are. "
                "Give the level of prices instead."
            )
        )


def prices_by_year(index: PriceIndex) -> Prices:
    """Return the price of each year, with months and quarters averaged.

    An error is raised unless the index is one series of prices that are all above zero.
    """
    table = price_rows(index)
    label, periods = table.label, table.dates["period"]
    marks = [periods.map(re.compile(mark).search).notna() for mark in _MARKS.values()]
    marked = np.select(marks, list(_MARKS), _UNMARKED)
    dates = table.dates.assign(marked=marked, period=periods.mask(marked == 1, ""))
    # The last column comes first, since one that numbers the series usually stands before it.
    for _, column in reversed(list(table.prices.items())):
        _require_one_price_a_date(rows := dates.assign(price=column), label)
    if len(names := list(table.prices)) > 1:
        raise EarndynError(
            f"Several columns of {label} could be the price index: {listing(map(repr, names))}. "
            "Keep only the dates and one of them."
        )
    for row in rows[(rows["price"] <= 0) | np.isinf(rows["price"])].itertuples():
        raise EarndynError(
            f"In {label}, the index for {row.year} is {row.price:g}. It must be above zero. Give "
            "the level of prices and not the rate of inflation, and leave a missing price empty."
        )
    prices = _averaged(rows, label)
    _warn_of_rates(prices, names[0], label)
    # A panel whose years are small numbers needs its prices under those numbers.
    prices |= {short: prices[year] for short, year in table.calendar.items() if prices.get(year)}
    return prices
