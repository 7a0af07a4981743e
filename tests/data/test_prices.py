"""A price index gives the same price for each year in whatever form it is published."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.data.prices import prices_by_year
from tests.helpers import close, panel_of, read, refuses, warns

YEARS = range(1997, 2003)
MONTHS = pd.date_range("1997-01-01", periods=72, freq="MS")
# The simulated index passes 100, and has three decimals as FRED's has.
MONTHLY = pd.Series((95 * 1.003 ** np.arange(72)).round(3), MONTHS, name="cpi")
YEARLY = pd.Series(MONTHLY.to_numpy().reshape(6, 12).mean(axis=1), YEARS, name="cpi")
QUARTERLY = MONTHLY.resample("QS").mean()
TABLE = YEARLY.rename_axis("year").reset_index()
BY_MONTH = pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month, "cpi": MONTHLY.to_numpy()})


def lines(header, form, series=MONTHLY):
    """A file's text, with a line for each date `d`, price `p` and quarter `q`."""
    dates = series.index if series is not YEARLY else MONTHS[::12]
    rows = [form.format(d=date, p=price, q=date.quarter) for date, price in zip(dates, series)]
    return "\n".join([header, *rows]).strip("\n") + "\n"


def from_text(text):
    Path("cpi.csv").write_text(text, "utf-8")
    return prices_by_year("cpi.csv")


def is_right(prices):
    close([prices[year] for year in YEARS], YEARLY, 1e-9)


TEXTS = {
    "years": lines("year,cpi", "{d:%Y},{p}", YEARLY),
    "price first": lines("level,when", "{p},{d:%Y}", YEARLY),
    "two digits": lines("t,cpi", "{d:%y},{p}", YEARLY),
    "fiscal": lines("fy,cpi", "FY{d:%Y},{p}", YEARLY),
    "no header": lines("", "{d:%Y},{p}", YEARLY),
    "no header, decimal commas": lines("", "{d:%Y-%m};{p:.3f}").replace(".", ","),
    "a year as the header": lines("year,2015", "{d:%Y},{p}", YEARLY),
    "pandas' Series": YEARLY.to_csv(),
    "row numbers": TABLE.to_csv(),
    "FRED by year": lines("DATE,CPIAUCSL", "{d:%Y-%m-%d},{p}", YEARLY) + "2003-01-01,.\n",
    "FRED by month": lines("observation_date,CPIAUCSL", "{d:%Y-%m-%d},{p}") + "2003-01-01,120\n",
    "FRED by quarter": lines("DATE,GDPDEF", "{d:%Y-%m-%d},{p}", QUARTERLY),
    "half-years": lines("DATE,CPI", "{d:%Y-%m-%d},{p}", MONTHLY.resample("6MS").mean()),
    "OECD": lines(
        "REF_AREA,FREQ,TIME_PERIOD,OBS_VALUE,BASE_PER,DECIMALS,Flag",
        "USA,Q,{d:%Y}-Q{q},{p},2015,2,",
        QUARTERLY,
    ),
    **{
        date: lines("when;cpi", "{d:" + date + "};{p}")
        for date in ("%YM%m", "%Y%m", "%Y%m%d", "%d/%m/%Y", "%m/%d/%y", "%b-%y", "%m.%Y", "%Y.%m")
    },
    "decimal commas": lines("Monat;Index", "{d:%Y-%m};{p:.3f}").replace(".", ","),
    "quoted decimal commas": lines("month,cpi", '{d:%Y-%m},"{p:.3f}"').replace(".", ","),
    "year and month": BY_MONTH.to_csv(index=False),
    "by month, then year": BY_MONTH.sort_values("month").to_csv(index=False, sep="\t"),
    "year and name": lines("year,name,cpi", "{d:%Y},{d:%B},{p}"),
    "year and quarter": lines("cpi,qtr,year", "{p},{q},{d:%Y}", QUARTERLY),
    "year and date": lines("year,date,cpi", "{d:%Y},{d:%Y-%m-%d},{p}"),
    "year shown once": BY_MONTH.assign(
        year=BY_MONTH["year"].astype(str).where(BY_MONTH["month"] == 1)
    ).to_csv(index=False),
    "BLS": lines(
        "series_id\tyear\tperiod\tvalue\tfootnote_codes", "CUUR0 \t{d:%Y}\tM{d:%m}\t {p}\t"
    )
    + lines("", "CUUR0 \t{d:%Y}\tM13\t {p:.1f}\t", YEARLY),
    "month 13": BY_MONTH.to_csv(index=False) + lines("", "{d:%Y},13,{p:.1f}", YEARLY),
    "a column a month": BY_MONTH.pivot(index="year", columns="month", values="cpi")
    .set_axis(MONTHS[:12].strftime("%b"), axis=1)
    .assign(Annual=YEARLY.round(1))
    .to_csv(),
    "ONS": lines("Title,CPI INDEX 00\nCDID,D7BT\nBase year,2015", "{d:%Y},{p:.1f}", YEARLY)
    + lines("", "{d:%Y} Q{q},{p:.1f}", QUARTERLY)
    + lines("", "{d:%Y %b},{p}")
    + "Source: simulated,\n",
    "the same rows twice": lines("date,cpi", "{d:%Y-%m},{p}") + lines("", "{d:%Y-%m},{p}"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_price_files_as_they_are_published(small, name):
    is_right(from_text(TEXTS[name]))


def with_a_sheet_of_notes(frame, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"series": ["CPI"], "units": ["index"]}).to_excel(book, sheet_name="README")
        frame.to_excel(book, sheet_name="Monthly", index=False)


WRITERS = {
    "a.parquet": lambda f, p: f.to_parquet(p),
    "a.xlsx": with_a_sheet_of_notes,
    "days.dta": lambda f, p: f.to_stata(p, write_index=False, convert_dates={"date": "td"}),
    "months.dta.gz": lambda f, p: f.to_stata(p, write_index=False, convert_dates={"date": "tm"}),
    "a.csv.gz": lambda f, p: p.write_bytes(gzip.compress(f.to_csv(index=False).encode("utf-16"))),
}


@pytest.mark.parametrize("name", WRITERS)
def test_price_files_in_other_formats(tmp_path, name):
    frame = MONTHLY.rename_axis("date").reset_index()
    WRITERS[name](frame, tmp_path / name)
    is_right(prices_by_year(tmp_path / name))
    WRITERS[name](frame[:-1], tmp_path / name)
    with refuses("2002 has prices for only 11 of its 12 months"):
        prices_by_year(tmp_path / name)[2002]


OBJECTS = {
    "dict": YEARLY.to_dict(),
    "TOML": {str(year): price for year, price in YEARLY.items()},
    "two digits": {year % 100: price for year, price in YEARLY.items()},
    "dict of dates": {date.date(): price for date, price in MONTHLY.items()},
    "dict of pairs": {(date.year, date.month): price for date, price in MONTHLY.items()},
    "Series": YEARLY,
    "DatetimeIndex": MONTHLY.tz_localize("Asia/Tokyo"),
    "monthly periods": MONTHLY.to_period("M"),
    "quarterly periods": QUARTERLY.to_period("Q").to_frame(),
    "yearly periods": YEARLY.set_axis(pd.period_range("1997", periods=6, freq="Y")),
    "fractions of years": MONTHLY.set_axis(1997 + np.arange(72) / 12),
    "frame": TABLE.set_axis(range(84, 90)),
    "nullable frame": BY_MONTH.convert_dtypes(),
    "frame by year and month": BY_MONTH.set_index(["year", "month"]),
    "frame with years as its index": YEARLY.to_frame(),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_prices_in_memory(name):
    is_right(prices_by_year(OBJECTS[name]))


def test_a_polars_frame():
    is_right(prices_by_year(pytest.importorskip("polars").from_pandas(BY_MONTH)))


def test_small_numbers_as_years(small):
    """They serve a panel that counts periods. They stand for years only where that is plain."""
    prices = from_text("year,cpi\n00,100\n01,103\n02,107\n")
    assert prices == {0: 100, 1: 103, 2: 107, 2000: 100, 2001: 103, 2002: 107}
    assert from_text("wave,cpi\n1,100\n2,103\n") == {1: 100, 2: 103}
    assert prices_by_year({40: 1, 41: 2})[41] == 2
    assert prices_by_year(pd.Series([1.0, 2.0], [97, 98])) == {97: 1, 98: 2}


def test_a_thousands_separator_is_told_from_a_decimal_mark(small):
    assert from_text("year;cpi\n1990;950\n1991;1.020\n") == {1990: 950, 1991: 1020}
    assert from_text("year;cpi\n1990;1\n1991;1.020\n") == {1990: 1, 1991: 1.02}


@pytest.mark.parametrize("is_streamed", [False, True])
def test_an_incomplete_year_is_refused_only_if_the_panel_has_it(small, is_streamed):
    Path("cpi.csv").write_text(lines("DATE,CPI", "{d:%Y-%m-%d},{p}", MONTHLY[:-8]))
    Path("register").mkdir()
    for half, rows in small.groupby(small["id"] % 2):
        rows.to_parquet(f"register/{half}.parquet")
    panel = read("register") if is_streamed else panel_of(small)
    with refuses("In cpi.csv, 2002 has prices for only 4 of its 12 months"):
        panel.deflate("cpi.csv").n_observations  # noqa: B018
    real = panel.select(years=(1997, 2001)).deflate("cpi.csv")
    rows = small[small["year"] < 2002]
    expected = panel_of(rows.assign(earn=rows["earn"] / rows["year"].map(YEARLY)))
    pooled = (own.residualize("educ", by="pooled") for own in (real, expected))
    close(*(ed.sample_moments(own).table["sample"] for own in pooled))


@pytest.mark.parametrize(
    ("text", "part"),
    [
        (lines("d,p", "{d:%Y-%m},{p}", MONTHLY[:-1]) + "2002-12,.\n", "11 of its 12 months"),
        (lines("d,p", "{d:%Y}Q{q},{p}", QUARTERLY[:-2]), "2 of its 4 quarters"),
        (lines("d,p", "{d:%Y-%m-%d},{p}", QUARTERLY[:-1]), "3 of its 4 quarters"),
        ("d,p\n2000,98\n2001,99\n2002M01,100\n", "1 of its 12 months"),
        ("d,p\n2001,99\n" + lines("", "{d:%Y-%m},{p}", MONTHLY[60:64]), "4 of its 12 months"),
    ],
)
def test_incomplete_years(small, text, part):
    with refuses(f"2002 has prices for only {part}"):
        pickle.loads(pickle.dumps(from_text(text)))[2002]


def test_a_yearly_average_stands_in_for_missing_months(small):
    assert from_text(lines("d,p", "{d:%YM%m},{p}", MONTHLY[:-1]) + "2002M13,116\n")[2002] == 116


REPEATED = "In cpi.csv, there is more than one price for the same date in"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,cpi\n1990,1\n1991,2\n1990,1\n1991,3\n", f"{REPEATED} 1991: 2, 3"),
        ("area,year,cpi\n1,1990,5\n2,1990,6\n1,1991,7\n2,1991,8\n", f"{REPEATED} 1990: 5, 6"),
        ("series,year,cpi\nS1,1990,5\nS2,1990,6\nS1,1991,7\nS2,1991,8\n", f"{REPEATED} 1990"),
        (TEXTS["year and month"] + "1999,7,50\n", f"{REPEATED} 1999"),
        ("d,p\n1990-01-01,5\n1991-01-01,6\n1990-12-31,7\n1991-12-31,8\n", f"{REPEATED} 1990"),
        ("d,p\n1990,100\n1991,101\n1990-01-01,100\n1991-01-01,102\n", f"{REPEATED} 1991"),
        (TEXTS["%YM%m"] + "1998;200\n", f"{REPEATED} 1998"),
        (TEXTS["%Y%m%d"] + "19980115;99\n", "1998 has 13 dates"),
        ("year,cpi,pce\n1990,1,2\n1991,2,3\n", "cpi.csv could be .* 'cpi', 'pce'. Keep only"),
        ("year,cpi\n1990,1\n199l,2\n1992,3\n", "'199l' is not a year"),
        ("date,cpi\n32874,100\n33239,104\n", "'32874' is not a year"),
        ("year,cpi\n1990,1\n1991,2 (p)\n1992,3\n", "1991 is '2 \\(p\\)', which is not a number"),
        ("year,cpi\n1990,1.5\n1991,-0.4\n", "1991 is -0.4.*not the rate of inflation"),
        ("year,note\n1990,low\n1991,high\n", "no column of prices"),
        ("land,cpi\nUS,1.5\nUK,2.5\n", "no column of years"),
        ("year,cpi\n", "no prices"),
        ("", "save its years and prices alone"),
    ],
)
def test_refusals(small, text, message):
    with refuses(message):
        from_text(text)


def test_refusals_in_memory():
    with refuses("more than one price for the same date in 1997"):
        prices_by_year(pd.concat([YEARLY, 2 * YEARLY]))
    with refuses("'base' is not a year"):
        prices_by_year({1990: 1, 1991: 2, "base": 1})


def test_rates_of_inflation_are_noticed(small):
    rates = [3.4, 2.8, 1.6, 2.3, 2.7, 3.4, 3.2, 2.9, 3.8]
    for scale in (1, 0.01):
        with warns(ed.DataWarning, "rates of inflation.*fall by 43% in 2002"):
            prices_by_year({2000 + i: scale * rate for i, rate in enumerate(rates)})
    with warns(ed.DataWarning, "cpi.csv look like rates"):
        from_text("year,inflation\n2000,3.1\n2001,2.8\n2002,3.0\n")
    # A deep deflation, a new currency and an index that is named for inflation raise no alarm.
    prices_by_year(dict(enumerate([17.1, 16.7, 15.2, 13.7, 13.0, 13.4], 1929)))
    prices_by_year(dict(enumerate([6.1, 6.3, 6.5, 1.0, 1.02, 1.04], 1999)))
    from_text("year,inflation\n2007,1\n2008,1.038\n2009,1.034\n")
