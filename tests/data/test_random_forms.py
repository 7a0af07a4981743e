"""One panel, written in random ordinary forms, gives one answer."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import earndyn as ed
from earndyn.data.panel import store_of
from earndyn.data.readers import source
from earndyn.data.stores.register import Register
from tests.helpers import COLUMNS, close, may_warn, panel_of


def pick(random, *options):
    return options[random.integers(len(options))]


def write_text(random, frame, stem):
    delimiter, decimal = pick(random, (",", "."), (";", ","), ("\t", "."), ("|", "."))
    path = stem + pick(random, ".csv", ".txt", ".csv.gz")
    frame.to_csv(
        path,
        index=False,
        sep=delimiter,
        decimal=decimal,
        na_rep=pick(random, "", "NA", "."),
        encoding=pick(random, "utf-8", "utf-8-sig", "utf-16", "cp1252"),
        lineterminator=pick(random, "\n", "\r\n"),
        quoting=pick(random, 0, 1),
    )


def pack(random, path):
    if random.random() < 0.5:
        Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
    else:
        with zipfile.ZipFile(f"{path}.zip", "w") as archive:
            archive.write(path, path.name)
    path.unlink()


def write(random, frame, stem):
    kind = pick(random, "text", "text", "dta", "sav", "xlsx", "parquet", "feather", "rds")
    frame = frame.sample(frac=1, random_state=random).reset_index(drop=True)
    frame = frame[random.permutation(frame.columns)]
    frame = frame.rename(columns=pick(random, str.lower, str.upper))
    for name in frame:
        if frame[name].dtype.kind == "i":
            frame[name] = frame[name].astype(pick(random, "int32", "int64", float, str))
    if kind == "text":
        write_text(random, frame, stem)
    elif kind in ("dta", "sav"):
        getattr(pyreadstat, f"write_{kind}")(frame, f"{stem}.{kind}")
    elif kind == "rds":
        texts = frame.select_dtypes(exclude="number").columns
        pytest.importorskip("rdata").write_rds(
            f"{stem}.rds", frame.astype(dict.fromkeys(texts, "category"))
        )
    elif kind == "xlsx":
        frame.to_excel(f"{stem}.xlsx", index=False, startrow=pick(random, 0, 2))
    else:
        getattr(frame, f"to_{kind}")(f"{stem}.{kind}")
    if kind != "text" and random.random() < 0.3:
        pack(random, Path(f"{stem}.{kind}"))


def in_random_form(random, frame):
    """Writes the files, and gives the keywords that read them."""
    keywords = dict(COLUMNS)
    waves = sorted(set(frame["year"]))
    layout = pick(random, "long", "wide", "waves", "people")
    if layout == "wide":
        frame = frame.pivot(index=["id", "educ", "land"], columns="year", values=["earn", "age"])
        name = pick(random, "{0}{1}", "{0}_{1}", "w{2}_{0}", "{0}_w{2}", "{3}_{0}")
        frame.columns = [name.format(s, y, y - 1996, chr(y - 1900)) for s, y in frame.columns]
        frame = frame.reset_index()
        keywords["waves"] = waves
    key = frame["year"] if layout == "waves" else frame["id"] % 3 * (layout != "long")
    if layout == "waves" and random.random() < 0.5:
        frame = frame.drop(columns="year")
    elif layout != "wide":
        year = pick(random, lambda y: y, lambda y: y % 100, "{}-12-31".format, "FY{}".format)
        frame = frame.assign(year=frame["year"].map(year))
    if random.random() < 0.4:
        frame = frame.assign(family=frame["id"] // 4, id=frame["id"] % 4)
        keywords["id"] = ["family", "id"]
    if random.random() < 0.4:
        frame = frame.fillna(-9)
        keywords["missing"] = [-9]
    Path("files").mkdir()
    for part, rows in frame.groupby(key):
        write(random, rows, f"files/part_{part}")
    return keywords


def answer(panel):
    panel = panel.select(where="land != 'K\u00e4rnten' or educ > 12").residualize(
        "land + age", by=None
    )
    return ed.sample_moments(panel).table[["sample", "count"]]


@may_warn(ed.DataWarning)
@pytest.mark.parametrize("seed", range(40))
def test_one_answer(small, seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(source, "HELD_BYTES", pick(random, 0, source.HELD_BYTES))
    frame = small[small["id"] <= 60].assign(
        land=pd.Series(np.array(["K\u00e4rnten", "None", "Wien, Stadt"])[small["id"] % 3]),
        earn=small["earn"].mask(small.index % 13 == 5),
    )
    keywords = in_random_form(random, frame)
    close(answer(ed.read_panel("files/*", **keywords)), answer(panel_of(frame)), 1e-9)


def as_jobs(random, frame, keywords):
    share = np.where(random.random(len(frame)) < 0.4, random.uniform(0.1, 0.9, len(frame)), 1)
    first, second = (frame.assign(earn=frame["earn"] * part) for part in (share, 1 - share))
    return pd.concat([first, second[share < 1]]), keywords | {"collapse": "sum"}


def as_months(random, frame, keywords):
    months = [
        frame.assign(
            year=frame["year"].astype(str) + f"-{month:02}", earn=frame["earn"] * month / 78
        )
        for month in range(1, 13)
    ]
    return pd.concat(months), keywords | {"collapse": "sum"}


def as_spells(random, frame, keywords):
    first = pd.to_datetime(frame["year"].astype(str) + "-01-01")
    cut = first + pd.to_timedelta((frame["id"] * frame["year"] + random.integers(9)) % 360, "D")
    dates = [(first, cut), (cut + pd.Timedelta(days=1), first + pd.offsets.YearEnd())]
    form = pick(random, "%Y-%m-%d", "%d.%m.%Y", "%d%b%Y")
    spells = [
        frame.assign(begin=a.dt.strftime(form), end=b.dt.strftime(form), earn=frame["earn"] / 2)
        for a, b in dates
    ]
    return pd.concat(spells).drop(columns="year"), keywords | {"spell": ("begin", "end")}


def with_side_jobs(random, frame, keywords):
    side = frame.sample(frac=0.3, random_state=random)
    rows = pd.concat([frame.assign(job=1), side.assign(job=2, earn=side["earn"] / 4)])
    return rows, keywords | pick(random, {"where": "job == 1"}, {"collapse": "largest"})


def with_names_by_wave(random, frame, keywords):
    names = {year: f"V{(year * 37) % 101}" for year in sorted(set(frame["year"]))}
    columns = {name: frame["earn"].where(frame["year"] == year) for year, name in names.items()}
    given = pick(random, names, list(names.values()))
    return frame.assign(**columns).drop(columns="earn"), keywords | {"earnings": given}


def in_two_parts(random, frame, keywords):
    bonus = frame["earn"] * random.uniform(0, 0.3, len(frame))
    parts = frame.assign(wages=frame["earn"] - bonus, bonus=bonus).drop(columns="earn")
    return parts, keywords | {"earnings": "wages + bonus"}


SHAPES = [as_jobs, as_months, as_spells, with_side_jobs, with_names_by_wave, in_two_parts]


@may_warn(ed.DataWarning, ed.InferenceWarning)
@pytest.mark.parametrize("is_streamed", [False, True], ids=["in memory", "streamed"])
@pytest.mark.parametrize("seed", range(18))
def test_one_answer_from_a_surveys_own_rows(small, seed, is_streamed):
    random = np.random.default_rng(seed)
    frame = small[(small["id"] <= 60) & (small.index % 13 != 5)]
    frame = frame.assign(w=1.0 + frame["id"] % 3 * (frame["year"] - 1997), area=frame["id"] % 4)
    design = pick(random, {}, {"weight": "w", "weights_by": "year"}) | pick(
        random, {}, {"strata": "area"}
    )
    if random.random() < 0.4:
        noise = np.exp(random.normal(0, 0.1, len(frame)))
        frame = pd.concat([frame.assign(m=1), frame.assign(m=2, earn=frame["earn"] * noise)])
        design |= {"implicate": "m"}
    rows, keywords = SHAPES[seed % len(SHAPES)](
        random, frame.reset_index(drop=True), COLUMNS | design
    )
    Path("files").mkdir()
    for part, own in rows.groupby(rows["id"] % 2):
        if is_streamed:
            own.to_parquet(f"files/part_{part}.parquet", index=False)
        else:
            write(random, own, f"files/part_{part}")
    panel = ed.read_panel("files" if is_streamed else "files/*", **keywords)
    assert isinstance(store_of(panel), Register) or not is_streamed
    model = ed.Model(level=ed.Profile(), noise=ed.ARMA())
    found, right = (
        ed.fit(each.residualize("educ"), model, diagnostics=False).tidy()[["estimate", "std_error"]]
        for each in (panel, panel_of(frame, **design))
    )
    close(found, right, 1e-7)
