"""Faults that a sum, a split or an expression would hide are warned of, and sound files are not."""

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from tests.helpers import panel_of, refuses, warns, wide


def monthly(frame):
    return pd.concat(
        (frame.assign(month=m, earn=frame["earn"] / 12) for m in range(1, 13)), ignore_index=True
    )


def test_a_token_in_an_expression(small):
    small["hours"] = 1900 + small.index % 200
    panel_of(small, earnings="earn / hours")
    small.loc[::50, "earn"] = 1
    with warns(ed.DataWarning, "'earn' that stands out far below.*missing="):
        panel_of(small, earnings="earn / hours")
    assert panel_of(small, earnings="earn / hours", missing={"earn": [1]}).n_observations == 1176


@pytest.mark.parametrize("earnings", ["earn + bonus", "earn / hours", ["earn + bonus"]])
def test_a_top_code_in_an_expression(small, earnings):
    small = small.assign(bonus=small.index * 7 % 901, hours=1900 + small.index % 200)
    with warns(ed.DataWarning, "values of 'earn' equal the year's maximum"):
        panel_of(small.assign(earn=small["earn"].clip(upper=60_000)), earnings=earnings)


def test_a_daily_wage_is_not_a_spells_total(small):
    year = small["year"].astype(str)
    ends = [("01-01", "02-28"), ("03-01", "12-31")]
    spells = pd.concat(small.assign(begin=year + f"-{a}", end=year + f"-{b}") for a, b in ends)
    panel_of(spells, spell=("begin", "end"), earnings="earn * spell_days")
    with warns(ed.DataWarning, 'daily wage, give earnings="earn \\* spell_days"'):
        panel_of(spells, spell=("begin", "end"))


def test_people_who_leave_in_mid_year(small):
    rows = monthly(small)
    leavers = rows.query("not (year == 2002 and month > 5 and id <= 40)")
    with warns(ed.DataWarning, "In 40 person-years, the person's first or last.*rows_summed >= 12"):
        panel = panel_of(leavers, collapse="sum")
    assert panel.select(where="rows_summed >= 12").n_observations == 1160
    panel_of(rows.query("month > 3 or (id + year) % 7 > 0"), collapse="sum")  # Months with no job.


def test_equal_rows_are_not_added_up_unsaid(small):
    with warns(ed.DataWarning, "In 240 person-years, the rows.*all have the same 'earn'"):
        panel_of(pd.concat([small, small[::5]]), collapse="sum")
    panel_of(monthly(small).drop(columns="month"), collapse="sum")


def test_a_household_is_not_added_up_unsaid(small):
    homes = small.assign(id=(small["id"] + 1) // 2, PNUM=small["id"] % 2)
    with warns(ed.DataWarning, "differ in 'PNUM'"):
        panel_of(homes, collapse="sum", age=None)


def test_one_column_cannot_be_two_waves_earnings(small):
    names = {year: f"earn{year}" for year in range(1997, 2003)} | {2000: "earn1999"}
    with refuses("'earn1999' is given as 'earnings' for 1999 and 2000"):
        panel_of(wide(small, "{}{}".format), earnings=names)


def test_weights_for_attrition_need_one_scale(raw):
    raw = raw.query("id % 5 > 0 or year < 1995")
    rescaled = raw.assign(w=raw["w"] * np.where(raw["year"] > 1993, 1000, 1))
    panel = panel_of(rescaled, weight="w", weights_by="year")
    with warns(ed.DataWarning, "put them on one scale"):
        panel.weight_for_attrition()
