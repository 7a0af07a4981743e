"""Every format and way of saving gives the same panel, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.data.readers import source
from tests.helpers import COLUMNS, close, may_warn, panel_of, refuses, warns


@pytest.fixture
def frame(raw):
    frame = raw.loc[raw["id"] < 150, ["id", "year", "age", "educ", "earn"]].reset_index(drop=True)
    frame.loc[[5, 40], "earn"] = np.nan
    return frame


def check(panel, frame):
    found, expected = (own.residualize("educ").to_frame() for own in (panel, panel_of(frame)))
    close(found, expected, 1e-10)


def readstat(kind):
    return lambda frame, path: getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(
        frame, str(path)
    )


WRITERS = {
    **{
        f"a.csv{end}": lambda f, p: f.to_csv(p, index=False)
        for end in ("", ".gz", ".bz2", ".xz", ".zip")
    },
    "index.csv": lambda f, p: f.to_csv(p),
    "a.tsv": lambda f, p: f.to_csv(p, sep="\t", index=False),
    "aligned.txt": lambda f, p: p.write_text(f.to_string(index=False, na_rep=".")),
    "a.parquet": lambda f, p: f.to_parquet(p),
    "indexed.parquet": lambda f, p: f.set_index(["id", "year"]).to_parquet(p),
    "a.feather": lambda f, p: f.to_feather(p),
    "a.xlsx": lambda f, p: f.to_excel(p, index=False),
    "titled.xlsx": lambda f, p: f.to_excel(p, index=False, startrow=3, startcol=2),
    **{
        f"{v}.dta": lambda f, p, v=v: f.to_stata(p, write_index=False, version=v)
        for v in (114, 117, 118, 119)
    },
    "a.sav": readstat("sav"),
    "a.por": readstat("por"),
    "a.xpt": readstat("xport"),
}


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("name", WRITERS)
def test_formats(frame, tmp_path, name, held, monkeypatch):
    monkeypatch.setattr(source, "HELD_BYTES", source.HELD_BYTES * held)
    WRITERS[name](frame, tmp_path / name)
    check(ed.read_panel(tmp_path / name, **COLUMNS), frame)


def test_frames_of_other_kinds(frame):
    check(panel_of(frame.set_index(["id", "year"])), frame)
    check(panel_of(frame.convert_dtypes()), frame)
    check(panel_of(frame.convert_dtypes(dtype_backend="pyarrow")), frame)
    check(panel_of(frame.astype(str)), frame)
    check(panel_of(pytest.importorskip("polars").from_pandas(frame)), frame)


def test_a_large_file_is_read_by_column_and_must_not_change(frame, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "HELD_BYTES", 0)
    frame.to_parquet(tmp_path / "a.parquet")
    panel = ed.read_panel(tmp_path / "a.parquet", **COLUMNS)
    frame[:9].to_parquet(tmp_path / "a.parquet")
    with refuses("has changed"):
        panel.select(where="educ > 10")


@pytest.mark.parametrize("pattern", ["{stub}{year}", "{stub}_{year}"])
def test_wide_tables(frame, pattern):
    wide = frame.pivot(index=["id", "educ"], columns="year", values=["earn", "age"])
    wide.columns = [pattern.format(stub=stub, year=year) for stub, year in wide.columns]
    check(panel_of(wide.reset_index()), frame)


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def grouped(frame, thousands, decimal):
    earn = frame["earn"].map(
        lambda x: f"{x:,.2f}".translate({44: thousands, 46: decimal}), na_action="ignore"
    )
    return frame.assign(earn=earn)


SAVINGS = {
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "UTF-16": lambda f: csv(f, sep="\t").encode("utf-16"),
    "UTF-16 unmarked": lambda f: csv(f).encode("utf-16-be"),
    "code page": lambda f: csv(f.assign(**{"région": "Île €"})).encode("cp1252"),
    "CRLF": lambda f: csv(f, lineterminator="\r\n").encode(),
    "CR": lambda f: csv(f, lineterminator="\r").encode(),
    "decimal commas": lambda f: csv(f, sep=";", decimal=",").encode(),
    "separator line": lambda f: ("sep=;\n" + csv(f, sep=";")).encode(),
    "thousands": lambda f: csv(grouped(f, ",", ".")).encode(),
    "thousands, continental": lambda f: csv(grouped(f, ".", ","), sep=";").encode(),
    "thousands, spaced": lambda f: csv(grouped(f, "\u202f", ","), sep=";").encode(),
    "title rows": lambda f: ("Earnings, by id and year\nSource: survey,,,,\n\n" + csv(f)).encode(),
    "R's table": lambda f: (
        f.set_axis(f.index + 1).to_csv(sep=" ", index_label=False, na_rep="NA").encode()
    ),
    "empty rows": lambda f: csv(f).replace("\n1", "\n\n,,,,\n1", 3).encode(),
    "a closing remark": lambda f: (csv(f) + "Source: a survey\n").encode(),
    "closing delimiters": lambda f: csv(f).replace("\n", ",\n").encode(),
    "rows closed": lambda f: csv(f).replace("\n", ",\n").replace(",\n", "\n", 1).encode(),
    "header closed": lambda f: csv(f).replace("\n", ",\n", 1).encode(),
    "a very long title": lambda f: ("x" * 140_000 + "\n" + csv(f)).encode(),
    "Stata's dots": lambda f: csv(f, na_rep=".").replace(",.\n", ",.a\n", 1).encode(),
    "header case and spaces": lambda f: csv(
        f.rename(columns=lambda name: f" {name.upper()} ")
    ).encode(),
    "spaces after commas": lambda f: csv(f, quoting=1).replace('","', '", "').encode(),
    "compressed under a plain name": lambda f: gzip.compress(csv(f).encode()),
}


@may_warn(ed.DataWarning)
@pytest.mark.parametrize("saving", SAVINGS)
def test_text_as_people_save_it(frame, tmp_path, saving):
    (tmp_path / "a.csv").write_bytes(SAVINGS[saving](frame))
    check(ed.read_panel(tmp_path / "a.csv", **COLUMNS), frame)


@may_warn(ed.DataWarning)
def test_an_ambiguous_mark_needs_the_option(tmp_path):
    (tmp_path / "a.csv").write_text("id;year;earn\n1;1990;12.500\n2;1990;950\n")
    with refuses("'12.500' could have a decimal mark or a thousands separator"):
        ed.read_panel(tmp_path / "a.csv", id="id", earnings="earn")
    close(
        np.exp(
            ed.read_panel(tmp_path / "a.csv", id="id", earnings="earn", decimal=",").to_frame()[
                "log_earnings"
            ]
        ),
        [12500, 950],
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "holds no table"),
        ("a.csv", b"id,year,age,earn\n", "No row"),
        (
            "a.csv",
            b"id,year,age,earn\n1,1990,30,5,0\n1,1991,31,6\n",
            "'1,1990,30,5,0' has 5 fields",
        ),
        ("a.csv", b"id,year,age,earn\n1,1990,30,50\n1,19", "cut short"),
        ("a.csv", b"id,year,age,earn\n1,1990,30,refused\n", "near line 2\\) has 'refused'"),
        ("a.csv", b"id;year;age;earn\n1;1990;30;5.5\n1;1991;31;6,5\n", "mixes decimal points"),
        ("a.csv", b"id,year,age,earn,earn\n1,1990,30,5,6\n", "2 columns"),
        ("a.csv", b"id,year,age,earns\n1,1990,30,5\n", "Did you mean 'earns'"),
        ("a.csv", b"id,year,age,earn\n1.23E+11,1990,30,5\n", "rounded the ids"),
        ("a.bin", bytes(40), "not text"),
        *(
            (f"a.{kind}", b"PAR1 broken", "truncated or damaged")
            for kind in ("dta", "parquet", "xlsx", "sav", "sas7bdat", "feather")
        ),
    ],
)
def test_broken_files_name_their_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with refuses(message):
        ed.read_panel(tmp_path / name, **COLUMNS)


def test_sheets(frame, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"name": ["id", "year"], "meaning": ["person", "year"]}).to_excel(
            book, sheet_name="notes", index=False
        )
        for name in ("men", "women"):
            frame.to_excel(book, sheet_name=name, index=False)
    with refuses("'men', 'women'. Choose one with sheet="):
        ed.read_panel(tmp_path / "a.xlsx", **COLUMNS)
    check(ed.read_panel(tmp_path / "a.xlsx", sheet="men", **COLUMNS), frame)


@pytest.mark.parametrize("display", ["ty", "td", "tm", "tq", "tc"])
def test_stata_dates_are_years(frame, tmp_path, display):
    dated = frame.assign(year=pd.to_datetime(frame["year"].astype(str) + "-07-01"))
    dated.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"year": display})
    check(ed.read_panel(tmp_path / "a.dta", **COLUMNS), frame)


def test_value_labels_leave_the_values(frame, tmp_path):
    labels = {"educ": {10: "some", 12: "school", 16: "college"}, "age": {44: "44 or over"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    check(ed.read_panel(tmp_path / "a.dta", **COLUMNS), frame)
    check(
        panel_of(frame.astype({"age": "category", "year": "category", "educ": "category"})), frame
    )
    with refuses("'44 or over'.*value labels"):
        panel_of(pd.read_stata(tmp_path / "a.dta"))


def test_single_precision_ids_are_refused_where_they_collide(frame, tmp_path):
    frame.assign(id=(frame["id"] + 2**24).astype("float32")).to_stata(tmp_path / "a.dta")
    with refuses(r"float32 and reaches 2\^24"):
        ed.read_panel(tmp_path / "a.dta", **COLUMNS)
    check(panel_of(frame.astype({"id": "float32"})), frame)


@may_warn(ed.DataWarning)
def test_leading_zeros_keep_ids_apart(tmp_path):
    (tmp_path / "a.csv").write_text("id,year,earn\n007,1990,5\n7,1990,6\nb12,1990,7\n")
    with warns(ed.DataWarning, "differ only in leading zeros"):
        assert ed.read_panel(tmp_path / "a.csv", id="id", earnings="earn").to_frame()[
            "id"
        ].tolist() == ["007", "7", "b12"]
