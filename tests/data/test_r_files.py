"""Files that R wrote, by tests/cases/r/make.R, give what R shows in them."""

import gzip
import shutil
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.opening import open_source
from earndyn.data.readers.source import ReadOptions
from tests.helpers import CASES, close, may_warn, panel_of, read, refuses, warns

pytest.importorskip("rdata")
pytestmark = may_warn("shrinks residual variances")  # The files hold only twelve people.
R = CASES / "r"


def check(panel):
    expected = panel_of(pd.read_csv(R / "panel.csv"))
    close(*(own.residualize("educ", by="pooled").to_frame() for own in (panel, expected)))


@pytest.mark.parametrize(
    "name",
    """gzip.rds bzip2_version2.rds uncompressed.rds ascii.rds tibble.rds data_table.rds factors.rds
    pdata_frame.rds pdata_frame_index.rds dates.rds labelled.rds workspace.RData version2.rda
    """.split(),  # noqa: SIM905
)
def test_one_panel_saved_in_many_ways(name, tmp_path):
    check(read(R / name))
    check(read(shutil.copy(R / name, tmp_path / "odd.csv")))


def test_an_r_file_in_a_zip(small):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write(R / "gzip.rds", "data/panel")
        archive.write(R / "make.R", "make.R")
    check(read("a.zip"))


@pytest.mark.parametrize("name", ["several.RData", "list.rds"])
def test_several_data_frames_need_a_choice(name):
    with refuses("several data frames: 'few', 'panel'. Choose one with sheet="):
        read(R / name)
    with refuses("Did you mean 'panel'"):
        read(R / name, sheet="panels")
    check(read(R / name, sheet="panel"))
    check(read(R / name, sheet=1))


@pytest.fixture(scope="module")
def kinds():
    return open_source(R / "kinds.rds", ReadOptions())


TOWNS = ["Zürich", "Köln", None, "NA"]


def dates(*texts):
    return [text and np.datetime64(text, "s") for text in texts]


KINDS = {
    "rising": [1, 2, 3, 4],
    "falling": [4, 3, 2, 1],
    "sorted": [1, 2.5, 3, 4],
    "integer": [1, None, -3, 2147483647],
    "double": [1.5, None, None, np.inf],
    "logical": [1, 0, None, 1],
    "long": [9007199254740993, None, -1, 0],
    "utf8": TOWNS,
    "latin1": TOWNS,
    "unmarked": TOWNS,
    "from_integers": [7, None, 100000, -2],
    "from_doubles": [0.3, None, 12000000, 123456789012],
    "factor": ["b", None, "a", "b"],
    "ordered": ["low", "high", None, "low"],
    "labelled": [1, 2, -9, None],
    "spss": [1, None, None, None],
    "date": dates("1969-12-31", "2000-01-01", None, "9999-12-31"),
    "whole_date": dates("1969-12-31", "2000-01-01", None, "2001-06-30"),
    "time": dates("2000-01-01T00:30", "2000-12-31T23:30", None, "1960-06-01T12:00"),
    "month": dates("2000-01", "2000-12", None, "2001-02"),
    "scaled": [-1, -1, 1, 1],
    "région": [1, 1, 1, 1],
}


@pytest.mark.parametrize("name", KINDS)
def test_columns_of_every_kind(kinds, name):
    assert [None if pd.isna(cell) else cell for cell in kinds.column(name)] == KINDS[name]


def test_labels_orders_and_columns_that_are_not_plain(kinds):
    assert kinds.value_labels("labelled") == {1: "man", -9: "refused"}
    with refuses("has an order of its own"):
        kinds.column("ordered", ColumnType.ORDERED)
    for name in ("list", "matrix", "table"):
        with refuses(f"'{name}' of kinds.rds is a list, a matrix"):
            kinds.column(name)


def test_a_stated_encoding_overrides_all_but_utf8():
    table = open_source(R / "kinds.rds", ReadOptions(encoding="cp1251"))
    assert table.column("utf8")[0] == "Zürich"
    assert table.column("latin1")[0] == "Zürich".encode("latin-1").decode("cp1251")


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the time zone cannot be set")
def test_new_years_midnight_in_berlin_keeps_its_year_in_any_zone():
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "CET-1")
            time.tzset()
            check(read(R / "no_zone.rds"))
            patch.setenv("TZ", "EST5")
            time.tzset()
            with warns(ed.DataWarning, "'year' of no_zone.rds have no time zone"):
                check(read(R / "no_zone.rds"))
    finally:
        time.tzset()


def test_refusals(small, monkeypatch):
    whole = (R / "uncompressed.rds").read_bytes()
    for content in (whole[:-3], whole[:700], whole[:40], gzip.compress(whole)[:-20]):
        Path("cut.rds").write_bytes(content)
        with refuses("cut.rds.*damaged"):
            read("cut.rds")
    for name, message in {
        "matrix.rds": "matrix.rds holds no data frame.*as.data.frame",
        "no_table.RData": "no data frame, only 'double', 'people'",
        "raw.RData": "an R object that cannot be read.*save the data frame alone",
    }.items():
        with refuses(message):
            read(R / name)
    monkeypatch.setitem(sys.modules, "rdata", None)
    with refuses("gzip.rds is an R file.*pip install rdata"):
        read(R / "gzip.rds")


def test_r_files_in_a_folder_of_other_files(small):
    """One that is named as a further wave is read, and a copy or a saved model is not."""
    small.assign(id=small["id"] + 1000).to_csv("part1.csv", index=False)
    for name in ("part1.rds", "part2.rds", "model.rds"):
        shutil.copy(R / "gzip.rds", name)
    with warns(ed.DataWarning, "2 files .* left out, as R files .*: model.rds, part1.rds"):
        assert read(".").n_people == 200 + 12
