"""Codes for a missing value: suspected wherever they would be used, and blanked when declared."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import earndyn as ed
from tests.helpers import may_warn, panel_of, read, refuses, same_rows, warns, wide

DROPS = may_warn(ed.DataWarning)
USES = {
    "hours": lambda f, **more: panel_of(f, hours="c", **more),
    "weeks": lambda f, **more: panel_of(f, weeks="c", **more),
    "weight": lambda f, **more: panel_of(f, weight="c", **more),
    "cluster": lambda f, **more: panel_of(f, cluster="c", **more),
    "regressor": lambda f, **more: panel_of(f, **more).residualize("c"),
    "category": lambda f, **more: panel_of(f, **more).residualize("C(c)", by=None),
    "condition": lambda f, **more: panel_of(f, **more).select(where="c != 12"),
}
CASES = [
    *((use, code) for use in USES for code in (99, 9998)),
    *(
        (use, code)
        for use in ("cluster", "regressor", "category", "condition")
        for code in (-1, -9)
    ),
]


@DROPS
@pytest.mark.parametrize(("use", "code"), CASES)
def test_a_code_is_suspected_until_it_is_declared(small, use, code):
    lost = small["id"] % 17 == 0
    frame = small.assign(c=small["educ"].mask(lost, code))
    with warns(ed.DataWarning, f"'c' holds {code}, which surveys use as codes"):
        panel = USES[use](frame)
    is_impossible = use == "weeks" or (use, code) == ("hours", 9998)
    assert (panel.to_frame()["id"] % 17 == 0).any() != is_impossible
    for missing in ([code], {"c": code}, {"*": str(code), "age": []}):
        same_rows(USES[use](frame, missing=missing), USES[use](frame[~lost]), "1")


@pytest.mark.parametrize(
    "column",
    [
        lambda f: f["educ"] - 12,
        lambda f: f["id"] % 2 * 2 - 1,
        lambda f: f["id"] % 5 - 2,
        lambda f: f["id"] % 99 + 1,
        lambda f: f["id"] % 10,
        lambda f: f["age"] - f["educ"] - 10,
        lambda f: f["year"] - 1903,
        lambda f: np.log(f["earn"]).round(1) - 10,
    ],
)
def test_ordinary_columns_are_not_suspected(small, column):
    panel = panel_of(small.assign(c=column(small))).select(where="c < 1000")
    assert panel.residualize("c").warnings == ()


def test_a_code_that_a_condition_removes_does_no_harm(small):
    panel = panel_of(small.assign(educ=small["educ"].mask(small["id"] < 9, -1)))
    for where in ("educ > 0", "educ != -1"):
        assert panel.select(where=where).residualize("educ").warnings == ()


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_are_evidence(small, kind):
    frame = small.assign(educ=small["educ"].mask(small["id"] < 9, 19))
    frame["job"] = np.where(frame["id"] < 30, 99, frame["id"] % 3)
    frame.loc[7, "earn"] = 77777
    labels = {"educ": {19: "Don't know"}, "job": {99: "other"}, "earn": {77777: "refused"}}
    getattr(pyreadstat, f"write_{kind}")(frame, f"a.{kind}", variable_value_labels=labels)
    with warns(ed.DataWarning, r"'earn' holds 77777 \('refused'\)"):
        panel = read(f"a.{kind}")
    with warns(ed.DataWarning, r"'educ' holds 19 \(.Don't know.\)") as said:
        panel.residualize("educ + C(job)", by=None)
    assert len(said) == 1


@DROPS
def test_codes_in_ids_years_and_words(small):
    lost = small["id"] <= 20
    rest = small[~lost]
    unlinked = small.assign(id=small["id"].mask(lost, 0))
    with refuses("a code for people who could not be linked, list it in missing="):
        panel_of(unlinked)
    for missing in ({"id": 0}, [0]):
        same_rows(panel_of(unlinked, missing=missing), rest)
    same_rows(panel_of(small.assign(id=small["id"].mask(lost, -9)), missing=[-9]), rest)
    same_rows(panel_of(small.assign(year=small["year"].mask(lost, 9999)), missing=[9999]), rest)
    refusing = small.assign(earn=small["earn"].astype(object).mask(lost, "Refused"))
    same_rows(panel_of(refusing, missing=["refused"]), rest)
    kinds = small.assign(q=np.where(lost, "-9", np.where(small["educ"] < 15, "school", "degree")))
    same_rows(panel_of(kinds, missing=[-9]), kinds[~lost], "C(q)")


@may_warn(ed.DataWarning)
def test_a_code_for_all_columns_spares_a_real_id_and_year(small):
    same_rows(panel_of(small.assign(year=small["year"] % 100), missing=[99]), small)


def test_a_code_for_one_wave_of_a_wide_table(small):
    table = wide(small, lambda stub, year: f"{stub}{year}")
    code = table.loc[0, "earn1999"]
    found = panel_of(table, missing={"earn1999": [code], "earn2000": [table.loc[1, "earn2001"]]})
    same_rows(found, small[small["earn"] != code])


@DROPS
@pytest.mark.parametrize("age", [0, -9, 99])
@pytest.mark.parametrize("column", ["earn", "w"])
def test_dropped_rows_set_no_birth_year(small, age, column):
    small["w"] = 1.0
    away = (small["id"] % 3 == 0) & (small["year"] < 2001)
    frame = small.copy()
    frame.loc[away, ["age", column]] = age, 0
    same_rows(panel_of(frame, weight="w"), panel_of(small[~away], weight="w"))


@pytest.mark.parametrize("age", [0, 17, 99, 999, -1])
def test_nor_do_stray_ages_beside_blank_earnings(small, age):
    away = (small["id"] % 3 == 0) & (small["year"] < 2001)
    frame = small.copy()
    frame.loc[away, ["age", "earn"]] = age, np.nan
    same_rows(panel_of(frame), panel_of(small[~away]))


@pytest.mark.parametrize("code", [0, 99])
def test_nor_do_ages_that_look_like_codes(small, code):
    coded = small["age"].mask((small["id"] % 3 == 0) & (small["year"] < 2001), code)
    with warns(ed.DataWarning, f"'age' holds {code}, .* left out of birth years"):
        same_rows(panel_of(small.assign(age=coded)), small)


@pytest.mark.parametrize(
    "names", [("None", "School", "Degree"), ("NA", "EU", "AS"), ("011", "11", "1")]
)
@pytest.mark.parametrize("form", ["category", "csv", "xlsx", "dta", "parquet"])
def test_real_categories_stay(small, names, form):
    small["n"] = small["id"] % 3
    frame = small.assign(q=np.array(names)[small["n"]])
    if form == "category":
        panel = panel_of(frame.astype({"q": "category"}))
    else:
        getattr(frame, {"dta": "to_stata", "xlsx": "to_excel"}.get(form, f"to_{form}"))(f"a.{form}")
        panel = read(f"a.{form}")
    same_rows(panel, small, "C(q)", "C(n)")


@DROPS
def test_na_among_words_of_a_text_file_is_missing(small):
    small["q"] = np.array(["NA", "school", "degree"])[small["id"] % 3]
    small.to_csv("a.csv")
    same_rows(read("a.csv"), small[small["q"] != "NA"], "C(q)")


def test_long_codes_stay_apart_among_words(small):
    small["n"] = small["id"] % 3
    frame = small.assign(q=np.array(["1234567", "1234568", "16A"])[small["n"]])
    same_rows(frame, small, "q", "C(n)")


@may_warn(ed.DataWarning)
@pytest.mark.parametrize("shift", [0, -7.5, -10])
def test_logs_given_as_earnings(small, shift):
    with warns(ed.DataWarning, "pass it as log_earnings="):
        panel_of(small.assign(earn=np.log(small["earn"]) + shift))


@pytest.mark.parametrize("unit", [1e4, 3e4, 1e5])
def test_small_wages_are_not_taken_for_logs(small, unit):
    assert panel_of(small.assign(earn=small["earn"] / unit)).warnings == ()


def test_residuals_with_a_mean(small):
    small = pd.concat([small.assign(id=small["id"] + 1000 * copy) for copy in range(8)])
    logs = np.log(small["earn"]) + (small["educ"] > 15) + small["id"] / 1e6
    centred = small.assign(y=logs - logs.groupby(small["year"]).transform("mean"))
    panel = ed.Panel(centred, id="id", residual="y")
    with warns(ed.DataWarning, "not centred: their mean is 0.2"):
        ed.Panel(centred.assign(y=centred["y"] + 0.25), id="id", residual="y")
    with warns(ed.DataWarning):
        graduates = panel.select(where="educ > 15")
    assert graduates.residualize().warnings == ()


@pytest.mark.parametrize(("code", "kind"), [(99_999_999, "float32"), (999_999.99, "float64")])
def test_codes_in_earnings_that_are_not_whole_nines(small, code, kind):
    with warns(ed.DataWarning):
        panel_of(small.assign(earn=small["earn"].mask(small.index == 5, code).astype(kind)))


def test_a_flag_among_earnings_is_refused(small):
    with refuses("has 'TRUE'"):
        panel_of(small.assign(earn=small["earn"].astype(object).mask(small.index == 5, True)))


def test_a_column_of_lists_is_refused(small):
    with refuses("lists"):
        panel_of(small.assign(c=pd.Series([[1]] * len(small)))).residualize("c")
