"""A compressed or zipped file gives what it would give unpacked, and is never unpacked to disk."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from pathlib import Path
from unittest.mock import Mock

import pyarrow as pa
import pytest

from earndyn.data.readers import source
from tests.data.test_formats import WRITERS
from tests.helpers import read, refuses, same_rows

README = b"About the data\n\nThese are simulated.\nThey were made in 2020.\nCite nobody.\n"


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


PACKERS = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    ".zip": lambda content: zipped({"data": content, "README.txt": README}),
    ".zip.gz": lambda content: gzip.compress(zipped({"data.gz": gzip.compress(content)})),
}


def bytes_of(frame, name):
    WRITERS[name](frame, Path(name))
    content = Path(name).read_bytes()
    Path(name).unlink()
    return content


@pytest.fixture
def few(small):
    return small[small["id"] <= 120]


def waves_of(frame):
    return {year: rows.drop(columns="year") for year, rows in frame.groupby("year")}


@pytest.mark.parametrize(
    "name",
    ["a.csv", "114.dta", "118.dta", "a.sav", "a.por", "a.xpt", "a.xlsx", "a.parquet", "a.feather"],
)
def test_every_format_in_every_packing(few, name, monkeypatch):
    content = bytes_of(few, name)
    for ending, pack in PACKERS.items():
        Path(name + ending).write_bytes(pack(content))
        same_rows(read(name + ending), few)
    monkeypatch.setattr(source, "HELD_BYTES", 0)
    for misleading in ("a.gz", "b.csv.gz", "b.sas7bdat.gz"):
        Path(misleading).write_bytes(gzip.compress(content))
        same_rows(read(misleading), few)


def test_an_arrow_stream_and_fixed_width_text(few):
    table = pa.Table.from_pandas(few)
    with gzip.open("a.gz", "wb") as file, pa.ipc.new_stream(file, table.schema) as writer:
        writer.write(table)
    same_rows(read("a.gz"), few)
    text = "".join("{:3}{:4}{:2}{:2}{:10.2f}\n".format(*row) for row in few.itertuples(False))
    Path("a.zip").write_bytes(zipped({"J1.txt": text, "J1.do": "infix 1-3", "J1_codebook.txt": ""}))
    spans = {"id": (1, 3), "year": (4, 7), "age": (8, 9), "educ": (10, 11), "earn": (12, 21)}
    same_rows(read("a.zip", fixed_width=spans), few)


def test_documents_beside_the_data_are_passed_over(few):
    members = {
        "study 2020/men.dta": bytes_of(few, "118.dta"),
        "study 2020/about_v2.txt": README + b"Wave 1 was in 1997.\n" * 9,
        "study 2020/columns.csv": "name,meaning\nid,person\nearn,earnings\n",
        "study 2020/Codebook.xlsx": bytes_of(few[:2], "a.xlsx"),
        "study 2020/guide.pdf": b"%PDF-1.4\n1 0 obj\n2 0 obj\n",
        "study 2020/Thumbs.db": b"\xd0\xcf\x11\xe0",
        "__MACOSX/study 2020/._men.dta": b"\0\5\26\7",
    }
    Path("a.zip").write_bytes(zipped(members))
    same_rows(read("a.zip"), few)
    with refuses("no column 'wage' in men.dta in a.zip"):
        read("a.zip", earnings="wage")


def test_a_zip_of_waves(few):
    """No wave is lost for its format or its extension."""
    formats = ["a.csv", "118.dta", "a.sav", "a.parquet", "a.csv.gz", "a.csv"]
    endings = ["csv", "dta", "sav", "bin", "csv.gz", "out"]
    members = {
        f"release 2020/w{year}.{ending}": bytes_of(rows, name)
        for (year, rows), name, ending in zip(waves_of(few).items(), formats, endings)
    }
    Path("a.zip").write_bytes(zipped(members | {"readme.txt": README}))
    for path in ("a.zip", "a.zip/release 2020", "a.zip/**/w*", ".", "*.zip"):
        same_rows(read(path), few)
    same_rows(read("a.zip/*w199?.*"), few[few["year"] < 2000])
    Path("b.zip").write_bytes(zipped(members | {"release 2020/w2003.csv": ""}))
    with refuses("w2003.csv in b.zip holds no table"):
        read("b.zip")


@pytest.mark.parametrize("ending", [".dta.gz", ".zip"])
def test_a_folder_or_pattern_of_packed_waves(few, ending):
    for year, rows in waves_of(few).items():
        pack = PACKERS[ending.removeprefix(".dta")]
        Path(f"w{year - 1996}{ending}").write_bytes(pack(bytes_of(rows, "118.dta")))
    for path in (".", f"w*{ending}"):
        same_rows(read(path, waves=range(1997, 2003)), few)


def test_a_member_is_chosen_by_its_path(few):
    members = {"men.csv": bytes_of(few, "a.csv"), "men.dta": bytes_of(few, "118.dta")}
    Path("a.zip").write_bytes(zipped(members))
    with refuses(r"same data in two formats.*'a.zip/\*.dta'"):
        read("a.zip")
    same_rows(read("a.zip/men.csv"), few)
    same_rows(read("a.zip/*.dta"), few)
    with refuses("a.zip holds no man.dta. Did you mean 'men.dta'"):
        read("a.zip/man.dta")


def test_nothing_is_written_and_no_name_leads_out_of_the_zip(few, tmp_path, monkeypatch):
    members = {
        f"{folder}{year}.dta": bytes_of(rows, "118.dta")
        for (year, rows), folder in zip(waves_of(few).items(), ["../", "/", "..\\"] * 2)
    }
    Path("data").mkdir()
    Path("data/a.zip").write_bytes(zipped(members))
    monkeypatch.setattr("tempfile.gettempdir", Mock(side_effect=AssertionError))
    same_rows(read("data/a.zip"), few)
    assert [path.name for path in tmp_path.rglob("*")] == ["data", "a.zip"]


@pytest.mark.parametrize("name", ["a.csv", "118.dta"])
@pytest.mark.parametrize("ending", PACKERS)
def test_a_truncated_archive(small, name, ending, monkeypatch):
    content = bytes_of(small, name)
    Path(f"cut{ending}").write_bytes(PACKERS[ending](content)[:-30])
    for head_bytes in (2**16, 2**10):  # The cut is found on opening, or only on reading.
        monkeypatch.setattr("earndyn.data.readers.packing.HEAD_BYTES", head_bytes)
        with refuses(f"Cannot read cut{ending}.*truncated or damaged"):
            read(f"cut{ending}")


def with_field(content, offset, value):
    """A zip of one member, with one byte of its entry in the directory changed."""
    place = content.index(b"PK\x01\x02") + offset
    return content[:place] + bytes([value]) + content[place + 1 :]


def test_archives_that_cannot_be_read(few):
    sound = zipped({"a.dta": bytes_of(few, "118.dta")})
    with pytest.warns(UserWarning), zipfile.ZipFile(twice := io.BytesIO(sound), "a") as archive:
        archive.writestr("a.dta", "")
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    for content, message in (
        (with_field(sound, 8, 1), "a.zip is encrypted"),
        (with_field(sound, 10, 9), "Deflate64"),
        (with_field(sound, 16, sound[14] ^ 1), "Bad CRC.*damaged"),
        (twice.getvalue(), "two files called a.dta"),
        (zipped({"a.pdf": "", "b.do": ""}), "no data file, only a.pdf, b.do"),
        (zipped({"b.zip": zipped({"1.csv": "", "2.csv": ""})}), "b.zip holds several data files"),
        (tar.getvalue(), "a.zip is a tar archive"),
    ):
        Path("a.zip").write_bytes(content)
        with refuses(message):
            read("a.zip")
