"""Columns as surveys name them give what the same rows give as one long table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from tests.data.test_several_rows import both, said, same
from tests.helpers import allowing, panel_of, read, refuses, warns, wide

YEARS = list(range(1997, 2003))
STUBS = ("earn", "age", "hours", "w", "psu", "school")


def code(stub, year):
    return f"ER{1000 * (year - 1996) + 37 * STUBS.index(stub) + year % 7}"


def by_year(stub, years=YEARS):
    return {year: code(stub, year) for year in years}


@pytest.fixture
def long(small):
    random = np.random.default_rng(0)
    return small.assign(
        hours=random.uniform(1000, 2500, len(small)),
        w=small["id"] % 3 + 1,
        psu=small["id"] // 4,
        school=random.integers(8, 18, len(small)),
    )


PLAIN = {"hours": "hours", "weight": "w", "cluster": "psu"}
BY_WAVE = {
    "earnings": by_year("earn"),
    "age": {str(year): name for year, name in by_year("age").items()},
    "hours": by_year("hours"),
    "weight": by_year("w"),
    "cluster": by_year("psu"),
    "columns": {"school": by_year("school")},
}


def one_wave(long, year):
    return long[long["year"] == year].rename(columns={stub: code(stub, year) for stub in STUBS})


def test_a_column_for_each_year_in_a_wide_table(long):
    panel = both(wide(long, code, STUBS), year_shift=-1, **BY_WAVE)
    same(panel, long, "school", year_shift=-1, **PLAIN)
    said(panel)
    assert "earnings by wave: ER1002 (1997), " in panel.account["rule"].iloc[-1]


def test_a_column_for_each_year_in_a_long_table(long):
    frame = pd.concat(one_wave(long, year) for year in YEARS).fillna(7.0)
    panel = both(frame, **BY_WAVE)
    same(panel, long, "school", **PLAIN)
    said(panel)
    numbered = frame.assign(year=frame["year"] - 1996)
    same(both(numbered, waves=YEARS, **BY_WAVE), long, "school", **PLAIN)
    with refuses("are given for 1997.* but 'year' holds 1, 2"):
        panel_of(numbered, **BY_WAVE)


@pytest.mark.parametrize("name", ["fam{year}.csv", "{letter}x.csv", "fam{year}.parquet"])
@pytest.mark.parametrize("has_year", [True, False])
def test_a_column_for_each_year_in_one_file_a_wave(long, name, has_year):
    Path("waves").mkdir()
    for year, letter in zip(YEARS, "qbzcrd"):
        rows = one_wave(long, year).drop(columns=[] if has_year else "year")
        path = Path("waves", name.format(year=year, letter=letter))
        rows.to_csv(path, index=False) if path.suffix == ".csv" else rows.to_parquet(path)
    same(read("waves", **BY_WAVE), long, "school", **PLAIN)


def test_files_may_share_a_name_for_some_years(small):
    names = {year: "pay" if year < 2000 else "income" for year in YEARS}
    for year, rows in small.groupby("year"):
        rows.drop(columns="year").rename(columns={"earn": names[year]}).to_csv(f"{year}.csv")
    for earnings in (names, ["pay", "income"]):
        same(read("*.csv", earnings=earnings), small)


@pytest.mark.parametrize("digits", [4, 2])
def test_years_and_stubs_mix(small, digits):
    table = wide(small, lambda s, y: code(s, y) if s == "earn" else s + str(y)[-digits:])
    same(panel_of(table, earnings=by_year("earn")), small)
    table = wide(small, lambda s, y: code(s, y) if s == "age" else s + str(y)[-digits:])
    with allowing("two-digit years"):
        same(panel_of(table, age=by_year("age")), small)


def test_years_and_lettered_waves_mix(small):
    waves = dict(zip("abcdef", YEARS))
    table = wide(small, lambda s, y: code(s, y) if s == "earn" else f"{'abcdef'[y - 1997]}_{s}")
    same(panel_of(table, earnings=by_year("earn"), waves=waves), small)


def test_several_outcomes_by_wave(long):
    outcomes = {"income": by_year("earn"), "time": by_year("hours", YEARS[::2])}
    panel = both(wide(long, code, STUBS), earnings=outcomes, age=by_year("age"))
    said(panel)
    same(panel.outcome("income"), long)
    same(panel.outcome("time"), long[long["year"] % 2 == 1], earnings="hours")


@pytest.mark.parametrize("key", ["*", "earnings", code("earn", 1999)])
@pytest.mark.parametrize("form", ["{}", "{} + 0 * educ"])
def test_codes_by_stored_or_new_name(small, key, form):
    is_coded = (small["year"] == 1999) & (small["id"] < 30)
    table = wide(small.assign(earn=small["earn"].mask(is_coded, 9999999)), code)
    earnings = {year: form.format(name) for year, name in by_year("earn").items()}
    same(
        both(table, earnings=earnings, age=by_year("age"), missing={key: [9999999]}),
        small[~is_coded],
    )
    assert any("9999999" in text for text in both(table, earnings=earnings, age=None).warnings)


def test_new_columns_serve_expressions_and_conditions(long):
    columns = {"pay": by_year("earn"), "time": by_year("hours"), "school": by_year("school")}
    table = wide(long, code, STUBS)
    panel = both(
        table, earnings="pay / time * 2000", age=by_year("age"), columns=columns, where="school > 9"
    )
    same(panel, long.query("school > 9").eval("earn = earn / hours * 2000"))
    short = panel_of(table, **BY_WAVE | {"columns": {"school": by_year("school", YEARS[1:])}})
    with warns(ed.DataWarning) as given:
        short.residualize("school")
    assert any("no column 'school' for 1997" in str(warning.message) for warning in given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"earnings": by_year("earn") | {1999: "ER3005"}}, "no column 'ER3005'.*Did you mean"),
        ({"earnings": {1997: "x", 1998: "y"}}, "no column 'x'"),
        ({"earnings": {1997: "ER1002", "later": "ER2003"}}, "make every key a year"),
        ({"earnings": {1997: 5}}, "cannot be of type int"),
        ({"earnings": []}, "names no column"),
        ({"age": {"first": "x"}}, "must be years"),
        ({"columns": {"age": "educ"}}, "defined twice"),
        ({"columns": {"id": "educ"}}, "cannot define 'id'"),
        ({"columns": ["educ"]}, "columns= cannot be of type list"),
    ],
)
def test_refusals(long, options, message):
    with refuses(message):
        panel_of(wide(long, code, STUBS), **BY_WAVE | options)


def renamed(small, *stubs):
    return wide(small, lambda s, y: f"AGE_{y}" if s == "age" else f"{stubs[(y - 1997) // 2]}_{y}")


def test_several_stubs(small):
    stubs = ["Q13-5", "Q13-5_TRUNC_REVISED", "Q13-5_TRUNC"]
    panel = both(renamed(small, *stubs), earnings=stubs)
    same(panel, small)
    said(panel)
    panel = both(renamed(small, *stubs), earnings=stubs[2])
    same(panel, small)
    said(panel, "were read from 'Q13-5_1997', 'Q13-5_1998', 'Q13-5_TRUNC_REVISED_1999'")
    assert (
        panel_of(renamed(small, *stubs), earnings=stubs[2:], missing={"year": YEARS[:4]}).years
        == YEARS[4:]
    )
    same(
        panel_of(
            renamed(small, *stubs).assign(**{"Q13-9": 0}),
            columns={"pay": stubs},
            earnings="pay + Q13-9",
        ),
        small,
    )


def test_the_first_stub_with_a_value_wins(small):
    first = small["earn"].mask(small["id"] % 2 == 0, -9)
    frame = small.assign(a=first, b=small["earn"].mask(first > 0, 5.0)).drop(columns="earn")
    same(both(frame, earnings=["a", "b"], missing=[-9]), small)


def test_no_wave_is_lost_unsaid(small):
    for stubs, options, words in [
        (("earn", "earn", "pay"), {}, "2001, 2002, which the columns of 'age' show.*'pay_2001'"),
        (("earn", "earn", "earnings"), {"age": None}, "likely columns are 'earnings_2001'"),
        (("earn", "earn", "earn_spouse"), {}, "likely columns are 'earn_spouse_2001'"),
        (
            ("earn",) * 3,
            {"waves": {year: year for year in range(1997, 2004)}},
            "2003, which waves=",
        ),
        (("earn",) * 3, {"earnings": {y: f"earn_{y}" for y in YEARS[1:]}}, "wave 1997, which"),
    ]:
        with warns(ed.DataWarning, words):
            panel_of(renamed(small, *stubs), **options)
    said(both(small, waves={year: year for year in range(1997, 2004)}), "waves= lists 2003")
    said(both(small, earnings=dict.fromkeys(range(1997, 2004), "earn")), "has a column for 2003")
    said(both(small, earnings=dict.fromkeys(YEARS[1:], "earn")), "whole wave of 1997")
    others = {"educ_1979": 1, "hh_earn": 1, **{f"earn_spouse_{y}": 1 for y in YEARS}}
    said(panel_of(renamed(small, *["earn"] * 3).assign(**others)))


@pytest.mark.parametrize(
    ("letters", "form", "stub"),
    [
        ("ba bb bc a b c", "{wave}_{stub}", "{}"),
        ("br a b c d e", "{wave}_{stub}", "{}"),
        ("ba bb bc bd be bf", "{wave}_{stub}", "{}"),
        ("x y z ba bb bc", "{stub}_{wave}", "{}"),
        ("v w x y z ba", "{wave}{stub}", "{{wave}}{}"),
    ],
)
def test_waves_of_two_letters(small, letters, form, stub):
    letters = letters.split()
    table = wide(small, lambda s, y: form.format(stub=s, wave=letters[y - 1997]))
    roles = {"earnings": stub.format("earn"), "age": stub.format("age")}
    if "_" in form:
        table = table.assign(hh_earn=1, earn_sp=1)
    for waves in (dict(zip(letters, YEARS)), YEARS):
        same(both(table, waves=waves, **roles), small)
    periods = panel_of(table, **roles).years[0]
    same(panel_of(table, year_shift=0, **roles), small.assign(year=small["year"] - 1997 + periods))


def test_two_letter_waves_in_files_and_beyond_the_map(small):
    letters = ["bq", "br", "a", "b", "c", "d"]
    for letter, (_, rows) in zip(letters, small.groupby("year")):
        names = {name: f"{letter}_{name}" for name in ("earn", "age")}
        rows.drop(columns="year").rename(columns=names).to_csv(f"{letter}_indresp.csv")
    same(read("*.csv", waves=YEARS), small)
    table = wide(small, lambda s, y: f"{letters[y - 1997]}_{s}")
    for waves in (dict(zip("abcd", YEARS[2:])), YEARS[2:]):
        with warns(ed.DataWarning, "likely columns are 'bq_earn', 'br_earn'"):
            same(panel_of(table, waves=waves), small[small["year"] > 1998])


@pytest.fixture
def parts(small):
    own = (small["earn"] * np.random.default_rng(0).uniform(-0.2, 0.6, len(small))).round()
    own = own.where(small["id"] % 4 == 0, 0)
    return small.assign(wages=small["earn"] - own, business=own).drop(columns="earn")


def test_expressions(small, parts):
    panel = both(parts, earnings="wages + business")
    same(panel, small)
    said(panel)
    same(
        panel_of(parts, earnings="wages+business").select(where="`wages+business` > 2e4"),
        small.query("earn > 2e4"),
    )
    table = wide(parts, lambda stub, year: f"{stub}{year}", ("wages", "business", "age"))
    same(both(table, earnings="wages + business"), small)
    frame = small.assign(x=np.log(small["earn"]), born=small["year"] - small["age"])
    same(both(frame.drop(columns="age"), earnings="exp(x)", age="year - born"), small)
    same(
        panel_of(
            parts.assign(**{"wages + business": small["earn"] * 2}), earnings="wages + business"
        ),
        small.eval("earn = 2 * earn"),
    )
    with warns(ed.DataWarning) as given:
        panel_of(table.drop(columns="business1999"), earnings="wages + business")
    assert "no column 'business' for wave 1999" in str(given[0].message)


def test_codes_in_the_parts_of_an_expression(small, parts):
    is_coded = small["id"] % 20 == 1
    coded = parts.assign(business=parts["business"].mask(is_coded, -9))
    said(both(coded, earnings="wages + business"), "Column 'business' holds -9")
    said(both(coded, earnings="wages + business", where="business != -9"))
    said(both(coded, earnings="wages + where(business == -9, 0, business)"))
    panel = both(coded, earnings="wages + business", missing=[-9])
    same(panel, small[~is_coded])
    said(panel, "In 60 rows, 'wages + business' is missing because only some")
    zero = small.assign(earn=small["earn"].mask(is_coded, 0))
    said(
        both(zero, earnings=None, log_earnings="log(earn)"), "In 60 rows, 'log(earn)' is no finite"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wagess", "no column 'wagess'.*Did you mean 'wages'"),
        ("wages-1", "no column 'wages-1'"),
        ("Total pay (USD)", r"no column 'Total pay \(USD\)'"),
        ("wages + busines", "no column 'busines'.*Did you mean 'business'"),
        ("wages +", "Cannot use earnings='wages \\+'"),
        ("wages + lag(business)", "one row at a time"),
    ],
)
def test_faulty_expressions(parts, text, message):
    with refuses(message):
        panel_of(parts, earnings=text)


@pytest.mark.parametrize("first", [22, 45])
def test_age_is_the_clock_of_one_cohort(small, first):
    frame = small.assign(age=small["year"] - 1997 + first).drop(columns="year")
    expected = frame.assign(year=frame["age"] + 1950)
    table = wide(frame.assign(year=frame["age"]), lambda stub, age: f"{stub}{age}", ["earn"])
    for panel in (both(frame, year="age"), both(frame), panel_of(table, year="age")):
        assert panel.has_ages and panel.years == list(range(first, first + 6))
        assert (
            panel.to_frame()
            .drop(columns="year")
            .equals(panel_of(expected).to_frame().drop(columns="year"))
        )
        assert panel.select(ages=(first + 1, 99), where=f"age < {first + 3}").n_observations == 400
        said(panel)


@pytest.mark.parametrize("name", ["syear", "k", "cohort"])
def test_age_is_no_clock_unasked_beside_another(small, name):
    with refuses("no column 'year'.*give year='age'"):
        panel_of(small.rename(columns={"year": name}))
