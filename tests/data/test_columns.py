"""Traps in columns and values."""

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from tests.helpers import RIP, close, may_warn, panel_of, refuses, warns


def same_residuals(a, b):
    close(
        a.to_frame()[["year", "age", "residual"]],
        b.to_frame()[["year", "age", "residual"]],
        1e-9,
        1e-11,
    )


def test_a_clean_panel_gives_no_warning(raw):
    assert panel_of(raw).trim(0.01).residualize("educ").warnings == ()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda f: pd.concat([f, f[7:8]]),
            r"1 row duplicates a person and year: id \d+ has \d+ in data row 8",
        ),
        (lambda f: f.rename(columns={"earn": "earns"}), "no column 'earn'.*Did you mean 'earns'"),
        (
            lambda f: f.assign(earn=f["earn"].mask(f.index == 3, np.inf)),
            "not finite in 1 row,.*data row 4",
        ),
        (
            lambda f: f.assign(year=f["year"].mask(f.index == 3, 19800)),
            "Is 19800 in data row 4 mistyped",
        ),
        (lambda f: f.assign(year=f["year"] + 0.5), "fractional years"),
        (lambda f: f.assign(age=f.groupby("id")["age"].transform("min")), "does not advance"),
        (
            lambda f: f.assign(age=f["age"].mask(f.index == 3, -9)),
            "-9. If these are codes, list them in missing=",
        ),
        (lambda f: f.assign(earn=0), "No usable rows"),
        (lambda f: f.to_dict(), "pandas or polars"),
    ],
)
def test_bad_input_names_its_cause(raw, spoil, message):
    with refuses(message):
        panel_of(spoil(raw))


def test_roles_must_be_unambiguous(raw):
    for roles, message in [
        ({"residual": "w"}, "exactly one of"),
        ({"birth_year": "w"}, "not both"),
        ({"weight": "earn"}, "two roles"),
    ]:
        with refuses(message):
            panel_of(raw, **roles)
    with refuses("negative weights"):
        panel_of(raw.assign(w=-1), weight="w")


def test_limits_refuse_quickly():
    frame = pd.DataFrame({"id": 1, "year": range(1880, 2020), "y": 0.1})
    with refuses("140 waves, and the limit is 120"):
        ed.Panel(frame, id="id", residual="y")
    panel = ed.simulate(
        ed.Model(noise=ed.ARMA()),
        {"noise.var": 1},
        people=400,
        years=range(1900, 2020),
        ages=(20, 115),
    )
    with refuses("cells or so, and the limit"):
        ed.sample_moments(panel.select(years=(1900, 1960)), ed.Design(order=3, by="cohort"))
    with refuses("parameters, and the limit"):
        ed.fit(panel, ed.presets.lochner_shin(ma=20, ma_by="year"))


def test_small_integers_do_not_overflow(raw):
    narrow = raw.astype({"age": "int8", "year": "int16", "educ": "int8"})
    same_residuals(
        *(panel_of(frame).residualize("age + I(age**2) + I(age * educ)") for frame in (narrow, raw))
    )


@may_warn(ed.DataWarning)
@pytest.mark.parametrize(
    "written",
    [
        lambda year: year % 100,
        lambda year: pd.to_datetime(year.astype(str) + "-12-31"),
        lambda year: "01/02/" + year.astype(str),
        lambda year: pd.to_datetime(year.astype(str)).dt.to_period("Y"),
        lambda year: year.astype(float),
    ],
)
def test_years_in_other_forms(raw, written):
    same_residuals(panel_of(raw.assign(year=written(raw["year"]))), panel_of(raw))


def test_small_numbers_stay_periods(raw):
    assert panel_of(raw.assign(year=raw["year"] - 1989)).years[:2] == [1, 2]


@may_warn(ed.DataWarning)
def test_string_ids_and_birth_years(raw):
    other = raw.assign(
        id=raw["id"].map("p{:05}".format), born=raw["year"] - raw["age"] - 1900
    ).drop(columns="age")
    same_residuals(
        panel_of(other, age=None, birth_year="born").residualize("age"),
        panel_of(raw).residualize("age"),
    )


def test_the_birth_year_is_the_lower_median_and_jumps_are_reported():
    frame = pd.DataFrame(
        {
            "id": [1] * 4 + [2] * 4,
            "year": [1990, 1991, 1992, 1993] * 2,
            "age": [30, 31, 31, 32, 40, 41, 52, np.nan],
        }
    )
    with warns(ed.DataWarning, r"For 1 person,.*\(ids 2; at most 10 years"):
        panel = ed.Panel(frame.assign(y=0.1), id="id", age="age", residual="y")
    assert panel.to_frame()["age"].tolist() == [30, 31, 32, 33, 40, 41, 42, 43]


def test_a_missing_age_is_filled_from_the_birth_year(raw):
    gaps = raw.assign(age=raw["age"].mask(raw.duplicated("id") & (raw.index % 3 == 0)))
    same_residuals(panel_of(gaps).residualize("age"), panel_of(raw).residualize("age"))


@may_warn(ed.DataWarning)
def test_every_dropped_row_is_in_the_account(raw):
    spoilt = raw.astype({"id": float, "year": float, "age": float})
    people = raw["id"].unique()
    spoilt.loc[100, "id"] = spoilt.loc[200, "year"] = spoilt.loc[300, "earn"] = np.nan
    spoilt.loc[raw["id"] == people[1], "earn"] = 0
    spoilt.loc[raw["id"] == people[2], "age"] = np.nan
    with pytest.warns(ed.EarndynWarning) as caught:
        account = panel_of(spoilt).account.set_index("rule")
    sizes = raw.groupby("id").size()
    assert account["rows_dropped"].to_dict() == {
        "rows read": 0, "id and year present": 2, "earn present": 1,
        "earn above zero": sizes[people[1]], "birth year known": sizes[people[2]],
    }  # fmt: skip
    assert account["people"].iloc[-1] == len(people) - 2
    assert len(caught) == 3
    assert ed.fit(panel_of(spoilt), RIP).account["rows"].iloc[-1] == account["rows"].iloc[-1]


@may_warn(ed.DataWarning)
@pytest.mark.parametrize("code", [9999999, -9])
def test_codes_are_warned_of_and_can_be_declared(raw, code):
    coded = raw.assign(earn=raw["earn"].mask(raw.index % 500 == 1, code))
    with warns(ed.DataWarning, f"holds {code}, which surveys use as codes"):
        panel_of(coded)
    for missing in ([code], code, {"earn": [code]}):
        panel = panel_of(coded, missing=missing)
        same_residuals(panel, panel_of(raw[raw.index % 500 != 1]))
        assert panel.warnings == ()


def test_top_codes_and_the_wrong_scale_are_warned_of(raw):
    with warns(ed.DataWarning, "equal their year's maximum"):
        panel_of(raw.assign(earn=raw["earn"].clip(upper=raw["earn"].quantile(0.97))))
    with warns(ed.DataWarning):
        panel_of(raw.assign(earn=np.log(raw["earn"])))
    with warns(ed.DataWarning):
        panel_of(raw, earnings=None, log_earnings="earn")


def test_weights_that_change_over_time_are_averaged(raw):
    with warns(ed.DataWarning):
        panel = panel_of(raw, weight="tenure")
    close(panel.to_frame()["weight"], raw.groupby("id")["tenure"].transform("mean"))
