"""The command line on surveys and registers as they are distributed."""

import json
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from tests.helpers import close, panel_of

pytestmark = pytest.mark.filterwarnings("ignore::earndyn.EarndynWarning")
FLAGS = "--id id --age age --formula educ --model rip --json"


def fitted(cli, frame, flags):
    frame.to_csv("a.csv", index=False)
    status, out, err = cli("fit", "a.csv", *FLAGS.split(), *flags)
    assert status == 0, err
    return json.loads(out)


def same(record, panel):
    fit = ed.fit(panel.residualize("educ"), ed.presets.rip())
    close(list(record["params"].values()), fit.params, 1e-6)
    close(list(record["std_errors"].values()), fit.std_errors, 1e-5)


def jobs(frame):
    return pd.concat([frame.assign(job=1), frame[::4].assign(job=2, earn=frame["earn"][::4] / 5)])


def months(frame):
    return pd.concat(frame.assign(month=m, earn=frame["earn"] * m / 78) for m in range(1, 13))


def copies(frame):
    noise = np.exp(
        np.random.default_rng(0).normal(0, 0.1, (3, len(frame))) * (frame.index % 9 == 0)
    )
    return pd.concat(frame.assign(implicate=k + 1, earn=frame["earn"] * noise[k]) for k in range(3))


def spells(frame, ends=(("01-01", "03-31"), ("04-01", "12-31"))):
    year = frame["year"].astype(str)
    parts = [frame.assign(begin=year + f"-{a}", end=year + f"-{b}") for a, b in ends]
    return pd.concat(parts).drop(columns="year")


def households(frame):
    return frame.assign(family=frame["id"] // 2, person=frame["id"] % 2).drop(columns="id")


@pytest.mark.parametrize("flag", ["--keep-rows", "--where"])
def test_a_condition_chooses_among_jobs(cli, raw, flag):
    same(fitted(cli, jobs(raw), ["--earnings", "earn", flag, "job == 1"]), panel_of(raw))


def test_duplicates_that_remain_name_the_flags(cli, raw):
    jobs(raw).to_csv("a.csv", index=False)
    status, _, err = cli(
        "fit", "a.csv", *FLAGS.split(), "--earnings", "earn", "--where", "educ > 1"
    )
    assert status == 2 and "'job'" in err and "--keep-rows" in err


def test_spells_and_columns_by_wave(cli, raw):
    same(
        fitted(cli, spells(raw), ["--earnings", "earn / 2", "--spell", "begin,end"]), panel_of(raw)
    )
    wide = raw.assign(A=raw["earn"].where(raw["year"] < 1994), B=raw["earn"]).drop(columns="earn")
    by_year = ",".join(f"{y}:{'A' if y < 1994 else 'B'}" for y in sorted(set(raw["year"])))
    for columns in (by_year, "A,B"):
        same(fitted(cli, wide, ["--column", f"pay={columns}", "--earnings", "pay"]), panel_of(raw))


def test_survey_design_attrition_and_implicates_reach_the_report(cli, raw):
    frame = copies(raw.assign(area=raw["firm"] % 5, code=np.where(raw["id"] % 2, 1e5, 2e5)))
    flags = (
        "--earnings earn --implicate implicate --weight w --weights-by year --strata area "
        "--top-codes impute --top-codes-at code --weight-for-attrition educ --attrition --out out"
    )
    record = fitted(cli, frame, flags.split())
    panel = panel_of(frame, implicate="implicate", weight="w", weights_by="year", strata="area")
    same(record, panel.top_codes(at="code").weight_for_attrition("educ"))
    assert "Leaving, by fifth of last earnings" in record["attrition"]
    assert "Rubin" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("shape", "keys"),
    [
        (jobs, {"id": "id", "collapse": "sum"}),
        (months, {"id": "id", "collapse": "sum"}),
        (copies, {"id": "id", "implicate": "implicate"}),
        (lambda f: jobs(copies(f)), {"id": "id", "implicate": "implicate", "collapse": "sum"}),
        (spells, {"id": "id", "spell": ["begin", "end"]}),
        (lambda f: spells(f, [("02-01", "11-30")]), {"id": "id", "spell": ["begin", "end"]}),
        (lambda f: households(months(f)), {"id": ["family", "person"], "collapse": "sum"}),
        (households, {"id": ["person", "family"]}),
    ],
)
def test_init_keeps_each_person_whole(cli, small, shape, keys):
    shape(small).to_csv("a.csv", index=False)
    assert cli("init", "a.csv")[0] == 0
    data = tomllib.loads(Path("study.toml").read_text("utf-8"))["data"]
    assert {
        key: data[key] for key in data.keys() & {"id", "collapse", "implicate", "spell"}
    } == keys
    panel = ed.read_panel(data.pop("file"), **data)
    assert (panel.n_people, panel.n_observations, data["age"]) == (200, 1200, "age")


def test_moments_are_not_saved_over_a_zip_of_waves(cli, small):
    with zipfile.ZipFile("waves.zip", "w") as archive:
        for year, rows in small.groupby("year"):
            archive.writestr(f"{year}.csv", rows.to_csv(index=False))
    status, _, err = cli(
        "moments", "waves.zip", "--id", "id", "--earnings", "earn", "--out", "waves.zip"
    )
    assert status == 2 and "the data file itself" in err
