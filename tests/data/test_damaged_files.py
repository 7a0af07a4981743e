"""Damaged binary files are refused, and sound ones are read whatever their unused columns hold."""

import gzip
import os
import signal
import struct
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pyreadstat
import pytest

import earndyn as ed
from earndyn.data.readers import interrupts, source
from tests.helpers import panel_of, read, refuses, same_rows, wide


@pytest.fixture(params=["held", "read by column"], autouse=True)
def both_sizes(request, monkeypatch):
    monkeypatch.setattr(source, "HELD_BYTES", source.HELD_BYTES * (request.param == "held"))


def transport(frame, version=5, **options):
    pyreadstat.write_xport(frame, "whole.xpt", file_format_version=version, **options)
    return Path("whole.xpt").read_bytes()


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_that_is_cut_short_is_refused(small, version):
    frame = small.assign(job="abc")  # Rows of 43 bytes seldom end with a record.
    content = transport(frame, version)
    start = content.rindex(b"HEADER RECORD*") + 80
    for size in (start - 30, start + 13, start + 80 * 7, start + 43 * 9, len(content) - 1):
        Path("cut.xpt").write_bytes(content[:size])
        with refuses("truncated"):
            read("cut.xpt")
    for ending in (b"", b"\r\n", b"\x1a", b" " * 80):
        Path("sound.xpt").write_bytes(content + ending)
        same_rows(read("sound.xpt"), panel_of(frame))


def test_a_cut_between_rows_is_refused_if_the_file_shows_it(small):
    content = transport(small, 8)
    Path("cut.xpt").write_bytes(content[: content.rindex(b"HEADER RECORD*") + 80 * 11])
    small.to_stata("cut.dta", version=118, value_labels={"id": {1: "the first person"}})
    os.truncate("cut.dta", os.path.getsize("cut.dta") - 40)
    for name in ("cut.xpt", "cut.dta"):
        with refuses("truncated"):
            read(name)


@pytest.mark.parametrize("version", [5, 8])
def test_a_table_is_chosen_from_a_transport_library(small, version):
    people = transport(small, version, table_name="PEOPLE")
    families = transport(pd.DataFrame({"rent": np.arange(99.0)}), version, table_name="FAMILY")
    Path("first.xpt").write_bytes(people + families[240:])
    Path("second.xpt.gz").write_bytes(gzip.compress(families + people[240:]))
    for name, number in (("first.xpt", 0), ("second.xpt.gz", 1)):
        with refuses("several tables: .*'PEOPLE'.*sheet="):
            read(name)
        same_rows(read(name, sheet="people"), panel_of(small))
        same_rows(read(name, sheet=number), panel_of(small))


@pytest.mark.parametrize("kind", ["dta", "sav", "zsav", "por", "parquet", "feather"])
@pytest.mark.parametrize("kept", [0.5, 0.99])
def test_other_formats_that_are_cut_short_are_refused(small, kind, kept):
    name = f"a.{kind}"
    if kind in ("parquet", "feather"):
        getattr(small, f"to_{kind}")(name)
    elif kind == "zsav":
        pyreadstat.write_sav(small, name, compress=True)
    else:
        getattr(pyreadstat, f"write_{kind}")(small, name)
    os.truncate(name, int(kept * os.path.getsize(name)))
    with refuses("truncated"):
        read(name)


@pytest.mark.parametrize("path", ["parts/0.parquet", "parts"])
def test_parquet_checksums_are_verified(small, path):
    Path("parts").mkdir()
    options = {"write_page_checksum": True, "compression": "none", "use_dictionary": False}
    for part, rows in small.groupby(small["id"] // 101):
        rows.to_parquet(f"parts/{part}.parquet", **options)
    content = bytearray(Path("parts/0.parquet").read_bytes())
    content[content.index(struct.pack("<d", small["earn"][100])) + 6] ^= 0x20
    Path("parts/0.parquet").write_bytes(content)
    with refuses("checksum"):
        ed.sample_moments(read(path).residualize())


@pytest.mark.parametrize("write", [pyarrow.parquet.write_table, pyarrow.feather.write_feather])
def test_an_id_may_be_an_index_of_consecutive_numbers(small, write):
    frame = wide(small, "{}{}".format).drop(columns="id").set_axis(pd.RangeIndex(1, 201, name="id"))
    table = pa.Table.from_pandas(frame)
    write(table, "whole")
    same_rows(read("whole"), panel_of(small))
    write(table.slice(50), "part")
    with refuses("rows were added or removed"):
        read("part")


@pytest.mark.parametrize("write", [pyarrow.parquet.write_table, pyarrow.feather.write_feather])
def test_unused_arrow_columns_may_have_any_type(small, write):
    n = len(small)
    others = {
        "far": pa.array([2**62] * n, pa.timestamp("us", "Mars/Olympus")),
        "nested": pa.array([[("a", [1])]] * n, pa.map_(pa.string(), pa.list_(pa.int8()))),
        "exact": pa.array([Decimal("1.5")] * n),
        "picture": pa.array([b"\x89PNG\x00\xff"] * n),
        "sex": pa.DictionaryArray.from_arrays(pa.array([0] * n, pa.uint32()), ["m"]),
    }
    write(pa.table({**small.to_dict("series"), **others}), "a")
    same_rows(read("a").select(where="sex == 'm'"), panel_of(small))


def test_long_strings_of_stata(small):
    frame = small.assign(job="clerk X")
    frame.to_stata("a.dta", version=117, write_index=False, convert_strl=["job"])
    old = Path("a.dta").read_bytes().replace(b"clerk X", "employ\xe9".encode("cp1252"))
    Path("old.dta").write_bytes(old)
    same_rows(read("old.dta").select(where="job == 'employ\xe9'"), panel_of(small))
    # pandas 2 writes big-endian long strings so that nothing can read them, itself included.
    for version, order in ((118, "<" if pd.__version__ < "3" else ">"), (119, "<")):
        frame.to_stata("a.dta", version=version, byteorder=order, convert_strl=["job"])
        same_rows(read("a.dta").select(where="job == 'clerk X'"), panel_of(small))
    binary = bytearray(Path("a.dta").read_bytes().replace(b"clerk X", b"\x89PNG\x00\xff\xfe"))
    binary[binary.index(b"GSO") + 15] = 129
    Path("binary.dta").write_bytes(binary)
    same_rows(read("binary.dta"), panel_of(small))


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_a_small_file_may_go_once_it_is_read(small, kind, monkeypatch):
    monkeypatch.setattr(source, "HELD_BYTES", 2**20)
    getattr(pyreadstat, f"write_{kind}")(small, "a")
    panel = read("a")
    os.remove("a")
    same_rows(panel, panel_of(small))


@pytest.mark.parametrize("kind", ["sav", "xport", "por"])
def test_what_a_signals_handler_raises_is_not_lost(small, kind, monkeypatch):
    def stop(number, frame):
        raise SystemExit(128 + number)

    def signalling(file, buffer, plain=interrupts._Stoppable.readinto):
        if file.tell() > 10_000:
            signal.raise_signal(signal.SIGTERM)
        return plain(file, buffer)

    getattr(pyreadstat, f"write_{kind}")(small, "a")
    monkeypatch.setattr(interrupts, "_BYTES_A_READ", 1024)
    monkeypatch.setattr(interrupts._Stoppable, "readinto", signalling)
    before = signal.signal(signal.SIGTERM, stop)
    try:
        with pytest.raises(SystemExit, match="143"):
            ed.read_panel("a", id="id", earnings="earn")
        assert signal.getsignal(signal.SIGTERM) is stop
    finally:
        signal.signal(signal.SIGTERM, before)
