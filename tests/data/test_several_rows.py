"""Jobs, months, spells and implicates give what pandas makes of them, in memory and streamed."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import earndyn as ed
from tests.helpers import RIP, allowing, close, may_warn, panel_of, read, refuses, warns

DAY = pd.Timedelta(days=1)


def rows_of(panel, *columns):
    return panel.to_frame(columns).drop(columns="residual")


def same(panel, expected, *columns, **roles):
    with allowing(ed.DataWarning):
        expected = panel_of(expected, **roles)
    close(rows_of(panel, *columns), rows_of(expected, *columns), 1e-11)


def both(frame, **roles):
    """The panel in memory, after checking that a register of the same rows says the same."""
    shutil.rmtree("register", ignore_errors=True)
    Path("register").mkdir()
    for part, rows in frame.groupby(frame["id"].fillna(0) % 3):
        rows.to_parquet(f"register/part-{part:.0f}.parquet")
    with allowing(ed.DataWarning):
        held, streamed = panel_of(frame, **roles), read("register", **roles)
        assert "streamed" in repr(streamed) or streamed.outcomes
        assert streamed.implicates == held.implicates
        assert streamed.account.equals(held.account)
        assert [w.partition(", the first")[0] for w in streamed.warnings] == [
            w.partition(", the first")[0] for w in held.warnings
        ]
        for pair in (
            [(held, streamed)]
            if not held.implicates
            else [(held.implicate(m), streamed.implicate(m)) for m in held.implicates[::4]]
        ):
            close(*(ed.sample_moments(p).table[["sample", "count"]] for p in pair), 1e-8)
    return held


def said(panel, *patterns):
    """The panel has exactly one warning for each of these texts."""
    assert len(panel.warnings) == len(patterns), panel.warnings
    for pattern in patterns:
        assert any(pattern in warning for warning in panel.warnings), panel.warnings


def shuffled(frame):
    return frame.sample(frac=1, random_state=1).reset_index(drop=True)


@pytest.fixture
def jobs(small):
    """Everyone has a first job, and some have a second or a third, which may pay more."""
    random = np.random.default_rng(1)
    parts = [small.sample(frac=share, random_state=k) for k, share in enumerate([1, 0.4, 0.1])]
    frame = pd.concat([part.assign(job=k + 1) for k, part in enumerate(parts)], ignore_index=True)
    size = len(frame)
    return shuffled(
        frame.assign(
            earn=frame["earn"] * random.uniform(0.2, 1, size),
            weeks=random.integers(5, 27, size),
            hours=random.uniform(10, 45, size),
            w=frame["id"] % 3 + random.uniform(1, 1.01, size),
            sector=random.integers(1, 4, size),
        )
    )


def largest(jobs):
    return jobs.sort_values("earn").drop_duplicates(["id", "year"], keep="last")


def summed(jobs, **how):
    totals = jobs.groupby(["id", "year"]).agg({"earn": "sum", **how})
    return largest(jobs).drop(columns=list(totals)).join(totals, on=["id", "year"])


@pytest.fixture
def months(small):
    frame = small.loc[small.index.repeat(12)].reset_index(drop=True)
    return frame.assign(month=frame.index % 12 + 1, earn=frame["earn"] / 12)


def test_where_acts_before_the_check_for_duplicates(jobs):
    panel = both(jobs, where="job == 1")
    same(panel, jobs[jobs["job"] == 1], "sector")
    assert panel.account.to_numpy()[:, :3].tolist() == [
        ["rows read", 1800, 200],
        ["rows where job == 1", 1200, 200],
    ]
    said(panel)


def test_where_knows_codes_text_and_years(jobs):
    jobs["kind"] = np.where(jobs["job"] == 1, "1", np.where(jobs["id"] % 3, "2", "side"))
    same(both(jobs, where="kind != 'side' and kind != '2'"), jobs[jobs["job"] == 1])
    coded = jobs.assign(job=jobs["job"].replace({2: -9, 3: -9}))
    panel = both(
        coded.assign(job=coded["job"].mask(coded["job"] == 1, 0)), where="job < 2", missing=[-9]
    )
    same(panel, jobs[jobs["job"] == 1])
    said(panel, "600 rows were dropped because a missing value")
    waves = jobs.assign(year=jobs["year"] - 1996)
    panel = both(waves, where="job == 1 and year > 1998", waves=range(1997, 2003))
    same(panel, jobs.query("job == 1 and year > 1998"))
    said(panel)
    lost = jobs.assign(job=jobs["job"].mask(jobs["year"] == 1999, 4))
    said(both(lost, where="job == 1"), "drops the whole wave of 1999")


def test_a_file_of_a_register_may_lose_all_its_rows(jobs):
    for more in ({}, {"collapse": "sum"}):
        panel = both(jobs, where="job == 1 and id % 3 > 0", **more)
        same(panel, jobs.query("job == 1 and id % 3 > 0"))
        assert "..." in panel.account["rule"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "earn == person_max(earn)"}, r"call select\(where="),
        ({"where": "jobb == 1"}, "Did you mean 'job'"),
        ({"where": "job == 7"}, "No rows are left after 'rows where job == 7'"),
        ({"where": "birth_year > 1950"}, "sees only the file's columns"),
        ({"where": 1}, "Write a condition"),
        ({"collapse": "add"}, "sum"),
        ({"collapse": "sum", "earnings": None, "residual": "earn"}, "do not add up"),
        (
            {"collapse": "sum", "earnings": None, "log_earnings": "earn", "differences": 1},
            "do not add",
        ),
        ({"spell": "year"}, "first and the last date"),
        ({"spell": ("year", "ended")}, "no column 'ended'"),
        ({"implicate": "job"}, "does not seem to number implicates"),
        ({"implicate": "sector"}, "does not seem to number implicates"),
        ({"implicate": "educ"}, "does not seem to number implicates"),
        ({"implicate": "job", "id": ["id", "job"]}, "cannot also be part of the id"),
    ],
)
def test_refusals(jobs, options, message):
    with refuses(message):
        panel_of(jobs, **options)


def test_errors_point_to_the_files_own_row(jobs):
    jobs = jobs.astype({"earn": object})
    row = jobs.index[jobs["job"] == 1][-1]
    jobs.loc[row, "earn"] = "see note"
    for options in (
        {"where": "job == 1"},
        {"collapse": "sum"},
        {"where": "job < 3", "collapse": "largest"},
    ):
        with refuses(f"data row {row + 1:,} has 'see note'"):
            panel_of(jobs, **options)


def test_sums_and_the_largest_row(jobs):
    panel = both(jobs, collapse="sum", weight="w")
    same(panel, summed(jobs, w="mean"), "sector", "earn", weight="w")
    said(panel)
    assert panel.account["rule"].tolist() == ["rows read", "rows of a person and year added up"]
    assert rows_of(panel_of(jobs[::-1], collapse="sum")).equals(
        rows_of(panel_of(jobs, collapse="sum"))
    )
    same(both(jobs, collapse="largest", hours="hours"), largest(jobs), "sector", hours="hours")
    logs = both(
        jobs.assign(y=np.log(jobs["earn"])), earnings=None, log_earnings="y", collapse="sum"
    )
    same(logs, summed(jobs))
    same(
        pickle.loads(pickle.dumps(panel)).select(where="earn > 2e4"),
        summed(jobs, w="mean").query("earn > 2e4"),
        weight="w",
    )


def test_time_worked_adds_up(jobs):
    for role in ("weeks", "hours"):
        same(
            both(jobs, collapse="sum", **{role: role}),
            summed(jobs, **{role: "sum"}),
            **{role: role},
        )
    totals = summed(jobs.assign(annual=jobs["weeks"] * jobs["hours"]), annual="sum")
    same(both(jobs, collapse="sum", weeks="weeks", hours="hours"), totals, hours="annual")


def test_a_wage_needs_the_hours_of_just_the_paid_jobs(jobs):
    unpaid = jobs.assign(earn=jobs["earn"].mask(jobs["job"] > 1))
    panel = both(unpaid, collapse="sum", hours="hours")
    same(panel, jobs[jobs["job"] == 1], hours="hours")
    said(panel, "only some of the rows have a value of 'earn'")
    panel = both(
        jobs.assign(hours=jobs["hours"].mask(jobs["job"] == 3)), collapse="sum", hours="hours"
    )
    said(panel, "120 rows with missing, zero or negative hours")


def test_the_first_outcome_picks_the_row(jobs):
    outcomes = {"pay": "earn", "time": "weeks * 1000 + hours"}
    jobs["time"] = jobs["weeks"] * 1000 + jobs["hours"]
    for how, expected in (("largest", largest(jobs)), ("sum", summed(jobs, time="sum"))):
        panel = both(jobs.drop(columns="time"), earnings=outcomes, collapse=how)
        same(panel.outcome("time"), expected, "sector", earnings="time")


def test_codes_are_blanked_in_rows_and_not_in_totals(jobs):
    jobs = jobs.sort_values("job", ignore_index=True)
    pair = jobs.index[(jobs["id"] == 99) & jobs.duplicated(["id", "year"], keep=False)]
    pair = pair[jobs.loc[pair, "year"] == jobs.loc[pair, "year"].iloc[0]]
    jobs.loc[pair, "earn"] = [9000, 999, 0][: len(pair)]
    panel = both(jobs, collapse="sum", missing=[99, 9999])
    same(panel, summed(jobs))
    unlinked = jobs.assign(id=jobs["id"].mask(jobs["id"] > 180, 9999))
    panel = both(unlinked, collapse="sum", missing={"*": [9999]})
    same(panel, summed(jobs[jobs["id"] <= 180]))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda f: f.assign(earn=f["earn"].mask(f["job"] == 3, -9)), "holds -9"),
        (
            lambda f: f.assign(
                earn=f["earn"].mask(f["job"] == 3, -9).mask((f["job"] == 2) & (f["id"] < 9), -300.5)
            ),
            "holds -9",
        ),
        (lambda f: f.assign(earn=f["earn"].mask(f["job"] == 3, 9999999)), "holds 9999999"),
        (lambda f: f.assign(earn=f["earn"].clip(upper=f["earn"].quantile(0.9))), "at a top code"),
        (lambda f: f.assign(age=f["age"] + 2 * (f["job"] == 3)), "differ in 'age' by over a year"),
        (lambda f: f.assign(implicate=f["job"]), "give implicate='implicate'"),
    ],
)
def test_a_sum_hides_nothing(jobs, spoil, words):
    assert any(words in warning for warning in both(spoil(jobs), collapse="sum").warnings)


def dates_of(frame):
    return pd.to_datetime(frame[["year", "month"]].assign(day=15))


CLOCKS = {
    "a column of months": lambda f: f,
    "no column of months": lambda f: f.drop(columns="month"),
    "dates": lambda f: f.assign(year=dates_of(f)).drop(columns="month"),
    "text": lambda f: f.assign(year=dates_of(f).dt.strftime("%Ym%m")).drop(columns="month"),
    "numbers": lambda f: f.assign(year=f["year"] * 100 + f.pop("month")),
    "quarters": lambda f: f.assign(year=dates_of(f).dt.to_period("Q").astype(str)).drop(
        columns="month"
    ),
    "fractions": lambda f: f.assign(year=f["year"] + (f["month"] - 1) / 12),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_months_add_up_to_years(small, months, clock):
    panel = panel_of(shuffled(CLOCKS[clock](months.copy())), collapse="sum")
    same(panel, small)
    said(panel)
    short = months[(months["year"] < 2002) | (months["month"] < 7)].copy()
    said(both(CLOCKS[clock](short), collapse="sum"), "only part of 2002 for everyone")


def test_waves_within_a_year_add_up(small):
    halves = pd.concat(
        [small.assign(year=2 * (small["year"] - 1996) - k, earn=small["earn"] / 2) for k in (0, 1)]
    )
    same(both(halves, collapse="sum", waves=np.repeat(range(1997, 2003), 2).tolist()), small)


@pytest.fixture
def spells(tmp_path, monkeypatch):
    """Careers of spells that follow one another with gaps, from 1997 to 2002."""
    monkeypatch.chdir(tmp_path)
    random, rows = np.random.default_rng(3), []
    for person in range(1, 91):
        begin, born = pd.Timestamp("1997-01-01"), 1950 + person % 20
        while begin.year < 2003:
            end = min(begin + int(random.integers(20, 800)) * DAY, pd.Timestamp("2002-12-31"))
            rows.append((person, begin, end, begin.year - born, random.lognormal(4.5, 0.4)))
            begin = end + int(random.choice([1, 1, 40])) * DAY
    frame = pd.DataFrame(rows, columns=["id", "begin", "stop", "age", "daily"])
    return shuffled(
        frame.assign(earn=frame["daily"] * ((frame["stop"] - frame["begin"]).dt.days + 1))
    )


def day_by_day(spells):
    """Each person-year's earnings and days, from a row for every day."""
    days = spells.assign(
        day=[pd.date_range(*pair) for pair in zip(spells["begin"], spells["stop"])]
    )
    days["daily"] = days["earn"] / days["day"].map(len)
    days = days.explode("day")
    days["year"] = pd.DatetimeIndex(days["day"]).year
    days["age"] += days["year"] - days["begin"].dt.year
    return days.groupby(["id", "year"], as_index=False).agg(
        earn=("daily", "sum"), spell_days=("daily", "size"), age=("age", "min")
    )


SPELL = {"spell": ("begin", "stop")}


def test_spells_are_split_by_days(spells):
    expected = day_by_day(spells)
    panel = both(spells, **SPELL)
    same(panel, expected, "spell_days")
    said(panel)
    assert panel.account["rule"].tolist()[1:] == [
        "spells from begin to stop split into years",
        "rows of a person and year added up",
    ]
    wage = both(spells, earnings="daily * spell_days", weeks="spell_days", **SPELL)
    same(wage, expected, weeks="spell_days")
    said(wage)
    same(
        panel_of(spells.assign(y=np.log(spells["earn"])), earnings=None, log_earnings="y", **SPELL),
        expected,
    )
    same(
        both(spells, where="id > 30 and spell_days > 60", **SPELL),
        day_by_day(spells[(spells["id"] > 30) & (spells["stop"] - spells["begin"] >= 60 * DAY)]),
    )
    for part in (0, 1):
        spells[part::2].to_csv(f"spells{part}.csv", index=False)
    same(read("spells*.csv", **SPELL), expected)


def written(spells, form):
    return spells.assign(**{name: form(spells[name]) for name in ("begin", "stop")})


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d/%m/%y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%Y/%m/%d 00:00",
    ],
)
def test_dates_as_text(spells, form):
    written(spells, lambda dates: dates.dt.strftime(form)).to_csv("a.csv", index=False)
    same(
        read("a.csv", **SPELL),
        panel_of(spells, **SPELL).to_frame().eval("earn = exp(log_earnings)"),
    )


def test_dates_in_other_programs(spells):
    days = written(spells, lambda dates: dates.dt.date)
    spells.to_stata("a.dta", convert_dates={"begin": "td", "stop": "tc"}, write_index=False)
    pyreadstat.write_sav(days, "a.sav")
    pyreadstat.write_xport(days.assign(stop=spells["stop"]), "a.xpt")
    days.to_excel("a.xlsx", index=False)
    days.to_parquet("a.parquet")
    expected = day_by_day(spells)
    for path in Path().glob("a.*"):
        same(read(path, **SPELL), expected)
    same(panel_of(days, **SPELL), expected)
    same(panel_of(written(spells, lambda d: d.dt.tz_localize("Asia/Tokyo")), **SPELL), expected)
    same(
        panel_of(written(spells, lambda d: d.dt.strftime("%Y%m%d").astype(int)), **SPELL), expected
    )


@pytest.mark.parametrize(("unit", "stata"), [("M", "tm"), ("Q", "tq"), ("Y", "ty")])
def test_months_and_years_are_whole_periods(spells, unit, stata):
    periods = written(spells, lambda dates: dates.dt.to_period(unit))
    whole = spells.assign(
        begin=periods["begin"].dt.start_time, stop=periods["stop"].dt.end_time.dt.floor("D")
    )
    spells.to_stata(
        "a.dta", convert_dates=dict.fromkeys(("begin", "stop"), stata), write_index=False
    )
    expected = day_by_day(whole)
    for panel in (
        panel_of(periods, **SPELL),
        panel_of(written(periods, lambda p: p.astype(str)), **SPELL),
        read("a.dta", **SPELL),
    ):
        same(panel, expected)
    if unit == "M":
        said(both(written(periods, lambda p: p.dt.start_time), **SPELL), "first of a month")


def test_the_order_of_day_and_month_is_learnt_from_all_files(spells):
    early = written(spells, lambda dates: dates - (dates.dt.day - 5).clip(0) * DAY)
    mixed = pd.concat([early[early["id"] % 3 == 0], spells[spells["id"] % 3 > 0]])
    day_first = lambda dates: dates.dt.strftime("%d/%m/%Y")  # noqa: E731
    same(both(written(mixed, day_first), **SPELL), day_by_day(mixed))
    with refuses("could start with the day or with the month"):
        panel_of(written(early, day_first), **SPELL)
    with refuses("Some dates .* start with the day"):
        panel_of(
            written(spells, day_first).assign(stop=spells["stop"].dt.strftime("%m/%d/%Y")), **SPELL
        )


def test_faulty_spells(spells):
    text = written(spells, lambda dates: dates.dt.strftime("%Y-%m-%d"))
    text.loc[:2, "stop"] = ["9999-12-31", None, "2999-12-31"]
    panel = both(text, **SPELL)
    same(panel, day_by_day(spells[3:]))
    said(panel, "3 spells were dropped")
    text.loc[5, "stop"] = "1990-01-01"
    with refuses("In 1 row, starting with data row 6, 'stop' is before 'begin'"):
        panel_of(text, **SPELL)
    text.loc[5, "stop"] = "2001-02-30"
    with refuses("'2001-02-30' in data row 6"):
        panel_of(text, **SPELL)
    with refuses("counts of days that have lost their format"):
        panel_of(written(spells, lambda d: (d - pd.Timestamp("1960")).dt.days), **SPELL)
    with refuses(r"Give spell=\('begin', 'stop'\)"):
        panel_of(spells, year="begin")


def test_spells_hide_nothing(spells):
    wage = {"earnings": "daily * spell_days", "weeks": "spell_days", **SPELL}
    capped = both(spells.assign(daily=spells["daily"].clip(upper=120)), **wage)
    assert any("for each day equals the year's maximum" in text for text in capped.warnings)
    said(both(pd.concat([spells, spells[:3].assign(daily=9.0)]), **wage), "spells overlap")
    cut = spells[spells["begin"] < "2002-06-01"]
    said(
        both(cut.assign(stop=cut["stop"].clip(upper=pd.Timestamp("2002-06-30"))), **SPELL),
        "only part of 2002",
    )
    coded = both(spells.assign(earn=spells["earn"].mask(spells.index < 9, -9)), **SPELL)
    assert any("holds -9" in text for text in coded.warnings)


def imputed(frame, numbers):
    """The rows that were imputed, and a completed copy of the frame for each implicate."""
    random = np.random.default_rng(4)
    is_imputed = random.random(len(frame)) < 0.15
    noise = {m: np.exp(random.normal(0, 0.2, len(frame)) * is_imputed) for m in numbers}
    return is_imputed, {m: frame.assign(earn=frame["earn"] * e, m=m) for m, e in noise.items()}


def stored(style, frame, is_imputed, copies):
    original = frame.assign(earn=frame["earn"].mask(is_imputed), m=0)
    only = [copy[is_imputed] for copy in copies.values()]
    parts = {
        "stacked": copies.values(),
        "flong": [original, *copies.values()],
        "mlong": [original, *only],
        "observed once": [frame[~is_imputed].assign(m=np.nan), *only],
    }
    return shuffled(pd.concat(parts[style]))


@pytest.mark.parametrize("style", ["stacked", "flong", "mlong", "observed once"])
def test_implicates_in_each_style(small, jobs, style):
    numbers = range(5) if style == "stacked" else range(1, 6)
    is_imputed, copies = imputed(small, numbers)
    panel = both(stored(style, small, is_imputed, copies), implicate="m")
    assert panel.implicates == tuple(numbers) and panel.n_people == 200
    said(panel)
    same(panel.implicate(3), copies[3])
    is_imputed, copies = imputed(jobs, numbers)
    frame = stored(style, jobs, is_imputed, copies)
    panel = panel_of(frame, implicate="m", collapse="sum")
    same(panel.implicate(3), summed(copies[3]))
    same(panel_of(frame, implicate="m", where="job == 1").implicate(3), copies[3].query("job == 1"))


def test_implicates_are_decided_from_all_files(small):
    is_imputed, copies = imputed(small, range(1, 4))
    frame = stored("mlong", small, is_imputed & (small["id"] % 3 > 0), copies)
    assert both(frame, implicate="m").implicates == (1, 2, 3)
    assert both(frame, implicate="m", where="m < 3").implicates == (1, 2)
    Path("apart").mkdir()
    for m, copy in copies.items():
        copy.to_parquet(f"apart/{m}.parquet")
    streamed = read("apart", implicate="m")
    assert streamed.implicates == (1, 2, 3) and "streamed" in repr(streamed)


def test_statas_original_is_known_by_name_where_only_a_regressor_is_imputed(small):
    frame = pd.concat(
        [
            small.assign(_mi_m=m, educ=small["educ"].mask(small["id"] < 9, m or np.nan))
            for m in range(3)
        ]
    )
    assert panel_of(frame, implicate="_mi_m").implicates == (1, 2)


def test_a_second_job_numbered_one_is_no_implicate(jobs):
    with refuses("does not seem to number implicates"):
        panel_of(jobs.assign(k=jobs["job"] - 1).query("k < 2"), implicate="k")


def test_implicates_warn_once(small):
    small.loc[:4, "earn"] = 0
    with warns(ed.DataWarning, "zero or negative") as given:
        panel_of(pd.concat(imputed(small, "abc")[1].values()), implicate="m")
    assert len(given) == 1


def test_the_error_for_duplicates_names_the_column_and_the_remedy(small, jobs, months):
    copies = pd.concat(imputed(small, range(1, 6))[1].values())
    couples = small.assign(k=small["id"] % 2, id=small["id"] // 2)
    for frame, options, message in [
        (jobs, {}, "differ in 'job'.*collapse='sum'.*where=\"job == 1\""),
        (jobs.rename(columns={"job": "nr"}), {}, "differ in 'nr'.*collapse='sum'"),
        (jobs.rename(columns={"job": "spellno"}), {"age": None}, "differ in 'spellno'"),
        (months, {}, "differ in 'month'.*collapse='sum'"),
        (months.rename(columns={"month": "k"}), {}, "differ in 'k', and seem to be months"),
        (CLOCKS["dates"](months), {}, "differ in 'year', and seem to be months"),
        (copies, {}, "implicate='m'"),
        (copies.rename(columns={"m": "_mi_m"}), {"age": None}, "implicate='_mi_m'"),
        (pd.concat([small, small[:9]]), {}, "exact repeats"),
        (pd.concat(jobs.assign(imp=m) for m in (1, 2)), {}, "'imp' and 'job'.*implicate='imp'"),
    ]:
        with refuses(message) as error:
            panel_of(frame, **options)
        assert "an id of several" not in str(error.value)
    with refuses(r"different people: .* id=\['id', 'k'\]"):
        panel_of(couples)


def test_an_id_that_cuts_people_apart_is_noticed(small, jobs):
    copies = pd.concat(imputed(small, range(1, 6))[1].values())
    said(both(copies, id=["id", "m"]), "id='id' and implicate='m'", "top-coded")
    said(both(copies, id=["m", "id"], age=None), "implicate='m'", "top-coded")
    said(both(jobs, id=["id", "job"], age=None), "id='id' and collapse='sum'")
    said(both(jobs.rename(columns={"job": "k"}), id=["id", "k"]), "collapse='sum'")
    families = small.assign(k=small["id"] % 2, id=small["id"] // 2)
    said(both(families, id=["id", "k"]))
    said(both(families.assign(age=families["year"] - 1960), id=["id", "k"]))


@may_warn(ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_the_methods_section_tells_each_step(spells):
    spells.loc[0, "stop"] = pd.NaT
    frame = pd.concat(imputed(spells, (1, 2))[1].values())
    with warns(ed.DataWarning):
        panel = panel_of(frame, implicate="m", where="daily > 0", earnings=["earn"], **SPELL)
    text = " ".join(ed.fit(panel, RIP, diagnostics=False).methods().split())
    words = [
        "We take `earnings` from `earn`",
        "`m` numbers the implicates",
        "for which `daily > 0` holds",
        "last date is unknown",
        "from `begin` to `stop`",
        "We add up earnings",
    ]
    assert [text.index(word) for word in words] == sorted(text.index(word) for word in words)
    assert "a missing value of" not in text
