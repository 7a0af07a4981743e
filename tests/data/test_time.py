"""Dates, waves and fiscal years are read rightly, or named for what they are."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import earndyn as ed
from tests.helpers import may_warn, panel_of, read, refuses, same_rows, warns

DAY = 86_400
FORMATS = [
    *(("dta", f, "1960-01-01", 1) for f in ("%td", "%d", "%-td", "%tdCCYY-NN-DD")),
    *(("dta", f, "1960-01-01", 1000 * DAY) for f in ("%tc", "%tC", "%tcDDmonCCYY")),
    *(
        ("xpt", f, "1960-01-01", 1)
        for f in ("DATE9.", "MONYY7.", "YYQ6.", "YYMMN6.", "YEAR4.", "WORDDATE18.", "E8601DA10.")
    ),
    *(
        ("xpt", f, "1960-01-01", DAY)
        for f in ("DATETIME20.", "DTDATE9.", "E8601DT19.", "NLDATM30.")
    ),
    *(("sav", f, "1582-10-14", DAY) for f in ("DATE11", "SDATE10", "QYR8", "MOYR8", "WKYR10")),
]


@pytest.mark.parametrize(("kind", "display", "origin", "a_day"), FORMATS)
def test_every_date_format_is_a_date(small, kind, display, origin, a_day):
    def counted(years):
        days = np.array([f"{year}-12-31" for year in years], "datetime64[D]") - np.datetime64(
            origin
        )
        return days.astype(float) * a_day

    frame = small.assign(year=counted(small["year"]), hired=counted(1980 + small["id"] % 10))
    write = getattr(pyreadstat, f"write_{kind}".replace("xpt", "xport"))
    write(frame, f"a.{kind}", variable_format={"year": display, "hired": display})
    same_rows(read(f"a.{kind}").select(where="hired >= 1985"), small[small["id"] % 10 >= 5])


def test_leap_seconds_do_not_carry_into_the_next_year(small):
    last = np.array([f"{year}-12-31T23:59:59" for year in small["year"]], "datetime64[s]")
    seconds = (last - np.datetime64("1960-01-01")).astype(float) + 21 + (small["year"] > 1998)
    pyreadstat.write_dta(
        small.assign(year=seconds * 1000), "a.dta", variable_format={"year": "%tC"}
    )
    same_rows(read("a.dta"), small)


@may_warn(ed.DataWarning)
def test_parquet_dates(small):
    dates = np.array([f"{year}-06-30" for year in small["year"]], "datetime64[ms]")
    left = np.where(small["id"] % 2, np.datetime64("9999-12-31", "ms"), dates)
    table = pa.table(small.assign(year=dates, left=left))
    pyarrow.parquet.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True)
    same_rows(read("a.parquet").select(where="left > 3000"), small[small["id"] % 2 == 1])
    small.assign(year=pd.DatetimeIndex(dates).date).to_parquet("b.parquet")
    same_rows(read("b.parquet"), small)


def test_periods_in_a_fresh_process(small):
    small.assign(year=pd.PeriodIndex(small["year"].astype(str), freq="Y")).to_parquet("a.parquet")
    code = (
        "import earndyn; print(earndyn.read_panel('a.parquet', id='id', earnings='earn').years[0])"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"1997"


@pytest.mark.parametrize(
    "written",
    [
        lambda y: f"{y}/{(y + 1) % 100:02}",
        lambda y: f"{y}-{y + 1}",
        lambda y: f"{y % 100:02}/{(y + 1) % 100:02}",
        lambda y: f"FY{y}",
        lambda y: f"FY{y % 100:02}",
        lambda y: f"{y}Q4",
        lambda y: f"{y}m6",
        lambda y: f"Jun {y}",
        lambda y: f"06/{y}",
        lambda y: f"30jun{y}",
        lambda y: f"30-Jun-{y % 100:02}",
        lambda y: f"6/30/{y % 100:02}",
        lambda y: f"FY{y % 100:02}/{(y + 1) % 100:02}",
        lambda y: y * 100 + 6,
        lambda y: y * 100 + (y + 1) % 100,
        lambda y: y * 10 + 4,
        lambda y: y * 10_000 + 630,
        lambda y: y * 10_001 + 1,
    ],
)
def test_years_within_other_codes(small, written):
    same_rows(small.assign(year=small["year"].map(written)), small)


@pytest.mark.parametrize("written", [lambda y: y - 1900, lambda y: y % 100])
def test_short_years_answer_to_both_spellings(small, written):
    with warns(ed.DataWarning, "read as 1997-2002"):
        panel = panel_of(small.assign(year=written(small["year"])))
    same_rows(panel, small, "I(year > 1998):educ")
    assert panel.select(where="year <= 1999").years == [1997, 1998, 1999]
    assert panel.select(where="year == 98").years == [1998]


@pytest.fixture
def biennial(small):
    step = small["year"] - 1997
    return small.assign(year=small["year"] + step, age=small["age"] + step, wave=step + 1)


@pytest.mark.parametrize("n_waves", [2, 3, 6])
def test_ages_that_outrun_the_waves(biennial, n_waves):
    with refuses("by 2.0 years for each of its steps.*wave numbers"):
        panel_of(biennial[biennial["wave"] <= n_waves].drop(columns="year"), year="wave")


@may_warn(ed.DataWarning)
def test_one_long_step_among_yearly_ones(small):
    with warns(ed.DataWarning, "rises faster, or slower, than the year column from 2001 to 2002"):
        panel_of(small.assign(age=small["age"] + (small["year"] == 2002)))


def test_interviews_that_move_within_the_year_are_no_evidence(small):
    early = np.random.default_rng(0).random(len(small)) < np.where(small["year"] % 2, 0.8, 0.2)
    for last in (1998, 2002):
        frame = small.assign(age=small["age"] - early)
        assert panel_of(frame[frame["year"] <= last]).warnings == ()


def test_a_map_gives_waves_their_years(biennial):
    years = sorted(set(biennial["year"]))
    numbered = biennial.drop(columns="year")
    for waves in (dict(enumerate(years, 1)), {str(k): y for k, y in enumerate(years, 1)}, years):
        panel = panel_of(numbered, year="wave", waves=waves)
        same_rows(panel, biennial)
    assert panel.select(where="wave > 4").years == panel.select(where="year > 2003").years
    with refuses("no year for 3, 4, 5, 6"):
        panel_of(numbered, year="wave", waves={1: 1997, 2: 1999})
    with warns(ed.DataWarning, "wave numbers 1 to 6 were taken to be a year apart"):
        panel_of(numbered, year="wave", age=None)


@pytest.mark.parametrize(
    "waves",
    [
        [f"Wave {k}" for k in range(8, 14)],
        [97, 98, 99, 0, 1, 2],
        [f"b{k}" for k in "abcdef"],
        ["x", "y", "z", "ba", "bb", "bc"],
    ],
)
def test_a_list_of_years_follows_the_waves_own_order(small, waves):
    frame = small.assign(year=waves * 200)[::-1]
    same_rows(panel_of(frame, waves=range(1997, 2003)), small)
    for unordered in (
        ["s", "t", "u", "ba", "bb", "bc"],
        ["base", "fu1", "fu2", "fu3", "fu4", "end"],
    ):
        with refuses("no plain order"):
            panel_of(small.assign(year=unordered * 200), waves=range(1997, 2003))


@pytest.mark.parametrize("label", ["{}", "Wave 1 ({}/00)"])
def test_labelled_years(biennial, label):
    labels = {w: label.format(y) for w, y in zip(biennial["wave"], biennial["year"])}
    frame = biennial.assign(year=biennial["wave"])
    pyreadstat.write_dta(frame, "a.dta", variable_value_labels={"year": labels})
    same_rows(read("a.dta", age=None), panel_of(biennial, age=None))


def test_padded_numbers_may_be_years(small):
    later = small.assign(year=small["year"] + 4)
    frame = later.assign(year=(later["year"] % 100).map("{:02}".format))
    with warns(ed.DataWarning, "periods 1 to 6.*year_shift=2000"):
        panel_of(frame)
    same_rows(panel_of(frame, year_shift=2000), later)
    with refuses("waves are numbered 1 to 6"):
        panel_of(frame.assign(born=1960), age=None, birth_year="born")


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ([9610, 9611, 9612, 9701, 9702, 9703], "look like months"),
        ([961, 962, 963, 964, 971, 972], "look like quarters"),
        ([9495, 9596, 9697, 9798, 9899, 9900], "look like fiscal years"),
        ([199610, 199611, 199612, 199701, 199702, 199703], "months, quarters or dates"),
        ([f"1996Q{q}" for q in (1, 2, 3, 4)] + ["1997Q1", "1997Q2"], "months, quarters or dates"),
        ([13000 + 365 * k for k in range(6)], "dates that have lost their format"),
        (["one", "two", "three", "four", "five", "six"], "waves={'one': 1999}"),
    ],
)
def test_other_codes_are_named(small, codes, message):
    with refuses(message):
        panel_of(small.assign(year=codes * 200), age=None)


def test_counts_of_months(small):
    frame = small.assign(year=small["year"] - 1997 + 480)
    with warns(ed.DataWarning):
        panel_of(frame, age=None)
    with refuses("months or quarters"):
        panel_of(frame.assign(age=small["age"] - small["year"] + 1997 + (frame["year"] > 483)))


def test_a_shift_moves_the_year_and_keeps_the_birth_year(small):
    panel = panel_of(small, year_shift=-1)
    same_rows(panel, small.assign(year=small["year"] - 1, age=small["age"] - 1))
    assert panel.select(where="year == 2000").years == panel.select(years=(1999, 1999)).years
