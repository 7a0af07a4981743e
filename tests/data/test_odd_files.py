"""Files and folders that few users have, and readers that fail."""

import zipfile
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pyarrow.csv
import pyreadstat
import pytest

import earndyn as ed
from earndyn.data.readers import source, workbook
from tests.helpers import may_warn, panel_of, read, refuses, same_rows, warns

UNDATED = "id,age,earn\n1,30,500\n2,31,600\n"


@pytest.mark.parametrize(
    ("files", "path", "options", "message"),
    [
        ({"a.txt": "one\ntwo\n"}, "a.txt", {"names": ["id", "year"]}, "No line of a.txt has the 2"),
        ({"a.dta": ""}, "a.dta", {"names": ["id"]}, "a.dta names its own columns"),
        ({}, "a.txt", {"names": ["id"], "fixed_width": {"id": (1, 2)}}, "Leave out names="),
        ({"a.txt": "123\n"}, "a.txt", {"fixed_width": {"id": (7, 9)}}, "'id' at position 7"),
        ({"notes.pdf": ""}, ".", {}, "holds no Parquet files"),
        ({"1990_1995.csv": UNDATED, "1996_1999.csv": UNDATED}, ".", {}, "do not each give a year"),
        ({"a.csv": "id,earn1,earn01\n1,5,6\n"}, "a.csv", {}, "Both 'earn1' and 'earn01'"),
        ({"a.csv": "id,hh_earn,my_earn\n1,5,6\n"}, "a.csv", {}, "no column"),
    ],
)
def test_refusals(small, files, path, options, message):
    for name, text in files.items():
        Path(name).write_text(text)
    with refuses(message):
        read(path, **options)


def test_a_saved_result_is_no_panel(small):
    ed.save(ed.sample_moments(panel_of(small, min_count=1)), "a.earndyn")
    with refuses("is a saved result"):
        read("a.earndyn")


def test_a_prefix_that_files_share_is_no_wave(small):
    for year, letter in ((1997, "a"), (1998, "b")):
        rows = small[small["year"] == year].drop(columns="year")
        rows.rename(columns={"earn": "hh_earn"}).to_csv(f"wave_{letter}.csv", index=False)
    with refuses("no column 'earn'"):
        read(".", waves=[1997, 1998])


def test_what_may_not_be_read_in_a_folder(small, monkeypatch):
    denied = Mock(side_effect=PermissionError(13, "Permission denied"))
    Path("waves").mkdir()
    small.to_csv("waves/a.csv", index=False)
    Path("waves/notes").touch()
    monkeypatch.setattr("earndyn.data.layouts.files.signed_format", denied)
    same_rows(read("waves"), small)
    with monkeypatch.context() as patch, refuses("Cannot list .*waves: Permission denied"):
        patch.setattr(Path, "iterdir", denied)
        read("waves")


def test_text_that_overruns_arrows_blocks(small, monkeypatch):
    """An open quote that does so is repaired. A line that is simply too long is refused."""
    real = pyarrow.csv.ReadOptions
    monkeypatch.setattr(pyarrow.csv, "ReadOptions", lambda **k: real(**k | {"block_size": 1000}))
    for name, cell in (("quote.csv", '"cook'), ("long.csv", "o" * 5000)):
        frame = small.assign(job=np.where(small.index == 400, "CELL", "clerk"))
        Path(name).write_text(frame.to_csv(index=False).replace("CELL", cell))
    with warns(ed.DataWarning, "quote is left open in quote.csv, at line 402"):
        same_rows(read("quote.csv"), small)
    with refuses("long.csv.*damaged"):
        read("long.csv")


def test_a_large_file_with_repeated_headers_padding_and_a_column_of_na(small, monkeypatch):
    monkeypatch.setattr(source, "HELD_BYTES", 0)
    frame = small.assign(land="NA", job="a, b")
    text = "".join(rows.to_csv(index=False) for _, rows in frame.groupby("year"))
    Path("a.csv").write_text(text.replace(',"', ', "'))
    same_rows(read("a.csv").select(where="job == 'a, b'"), small)
    frame.drop(columns="job").to_csv("b.csv", index=False)
    with refuses("No rows are left"):
        read("b.csv").select(where="land > 0")


def test_sheets_by_number_and_their_faults(small, monkeypatch):
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="empty")
        small.to_excel(book, sheet_name="men", index=False)
    same_rows(read("a.xlsx", sheet=1), small)
    for options, message in (
        ({"sheet": 0}, "No sheet of a.xlsx holds a table"),
        ({"sheet": 2}, "has no sheet 2"),
        ({"sheet": "man"}, "Did you mean 'men'"),
        ({"names": ["id", "year"]}, "lists 2 columns, and a.xlsx has 5"),
    ):
        with refuses(message):
            read("a.xlsx", **options)
    monkeypatch.setattr(workbook, "_FULL_SHEETS", (1201,))
    with warns(ed.DataWarning, "1,201 rows, all that a sheet can hold"):
        read("a.xlsx")


def write_ods(earnings):
    """Two people, whose earnings are the given cell, after two empty columns."""
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    word = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    gap = '<table:table-cell table:number-columns-repeated="2"/>'
    rows = ["".join(map(word.format, ["id", "year", "age", "a", "b", "earn"]))]
    rows += ["".join(map(number, [person, 1990, 30])) + gap + earnings for person in (1, 2)]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text"))
    with zipfile.ZipFile("a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="men">{body}'
            "</table:table></office:document-content>",
        )
    return "a.ods"


@may_warn(ed.DataWarning)
def test_open_document_formulas(small):
    formula, value = 'table:formula="of:=5*100"', 'office:value-type="float" office:value="500"'
    for attributes in (value, f"{formula} {value}"):
        panel = read(write_ods(f"<table:table-cell {attributes}/>"))
        assert panel.to_frame()["log_earnings"].tolist() == pytest.approx([np.log(500)] * 2)
    with refuses("'earn' of sheet 'men' of a.ods has 2 formulas"):
        read(write_ods(f"<table:table-cell {formula}/>"))


def test_statas_two_readers(small, monkeypatch):
    """ReadStat takes over where pandas fails, but a lack of memory is no fault of the file."""
    small.loc[3, "educ"] = np.nan
    pyreadstat.write_dta(small.astype({"age": "int32"}), "a.dta")
    monkeypatch.setattr(pd, "read_stata", Mock(side_effect=ValueError))
    same_rows(read("a.dta"), small, "age")
    real = pyreadstat.read_dta

    def failing(error, *arguments, **options):
        if "usecols" in options:
            raise error
        return real(*arguments, **options)

    for error, message in ((RuntimeError("bad page"), "bad page"), (MemoryError(), "memory")):
        monkeypatch.setattr(pyreadstat, "read_dta", partial(failing, error))
        with refuses(message):
            read("a.dta")
    monkeypatch.setattr(pyreadstat, "read_dta", real)
    monkeypatch.setattr(pd, "read_stata", Mock(side_effect=MemoryError))
    with refuses("memory"):
        read("a.dta")


@may_warn(ed.DataWarning)
def test_stata_integers_with_gaps_under_an_accented_name(small):
    column = small["educ"].astype("Int32").mask(small["id"] == 1)
    small.assign(**{"année": column}).to_stata("a.dta", version=118, write_index=False)
    same_rows(read("a.dta"), small[small["id"] > 1], "année", "educ")


def test_stata_text_and_calendars(small):
    frame = small.assign(town=np.where(small["id"] % 2, "Łódź", "Köln"))
    frame.to_stata("long.dta", version=118, convert_strl=["town"])
    for town in ("Łódź", "Köln"):
        assert read("long.dta").select(where=f"town == '{town}'").n_people == 100
    frame.to_stata("short.dta", version=118)
    with refuses("is not ascii"):
        read("short.dta", encoding="ascii").select(where="town == 'Köln'")
    pyreadstat.write_dta(small, "days.dta", variable_format={"year": "%tbnyse"})
    with refuses("business calendar"):
        read("days.dta")
