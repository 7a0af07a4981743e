"""Fillers for no earnings, and codes in columns with few values."""

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from tests.helpers import close, may_warn, panel_of, read, same_rows, warns

LOGS = {"earnings": None, "log_earnings": "earn"}


def some(frame, share=0.05):
    return np.random.default_rng(1).random(len(frame)) < share


def among(frame, values):
    return np.random.default_rng(2).choice(values, len(frame))


@pytest.mark.parametrize("share", [0.01, 0.6])
@pytest.mark.parametrize(
    ("filled", "roles"),
    [
        (lambda earn, year: np.log1p(earn), LOGS),
        (lambda earn, year: np.arcsinh(earn), LOGS),
        (lambda earn, year: np.log(earn + 0.01).astype("float32"), LOGS),
        (lambda earn, year: np.log1p(earn / 2000), LOGS),
        (lambda earn, year: np.log(earn.where(earn > 0)).fillna(-9), LOGS),
        (lambda earn, year: earn.clip(lower=1), {}),
        (lambda earn, year: earn.clip(lower=0.01), {}),
        (lambda earn, year: earn.clip(lower=10), {"hours": "educ"}),
        (lambda earn, year: earn.clip(lower=1) / 1.03 ** (year - 1990), {}),
    ],
)
def test_a_filler_is_dropped_as_zero_earnings_are(raw, filled, roles, share):
    idle = some(raw, share)
    frame = raw.assign(earn=filled(raw["earn"].mask(idle, 0), raw["year"]))
    with warns(ed.DataWarning, f"^{idle.sum():,} rows have a value of 'earn' .* dropped") as said:
        panel = panel_of(frame, **roles)
    assert len(said) == 1
    same_rows(panel, panel_of(frame[~idle], **roles))
    line = panel.account.iloc[-1]
    assert (line["rule"], line["rows_dropped"]) == ("earn not a filler", idle.sum())


@may_warn(ed.DataWarning)
def test_real_tiny_earnings_beside_a_filler_stay(raw):
    idle, tiny = some(raw), some(raw, 0.07)
    earn = raw["earn"].mask(tiny, among(raw, np.arange(1, 300))).mask(idle, 0)
    assert panel_of(raw.assign(earn=np.log1p(earn)), **LOGS).n_observations == (~idle).sum()


@pytest.mark.parametrize(
    ("column", "roles"),
    [
        (lambda f: f["earn"].mask(some(f), among(f, np.arange(1, 200))), {}),
        (lambda f: f["earn"].mask(some(f), among(f, [1, 2, 5, 10, 20, 50, 100, 200, 500])), {}),
        (lambda f: np.ceil(f["earn"] / 10_000 + f.index % 30), {}),
        (lambda f: (np.log(f["earn"]) - 10.3).round(2), LOGS),
        (lambda f: (np.log(f["earn"]) - 9).round(2), LOGS),
        (lambda f: (np.log(f["earn"]) - 10.3).mask(some(f), 0), LOGS),
    ],
)
def test_real_values_are_left_alone(raw, column, roles):
    panel = panel_of(raw.assign(earn=column(raw)), **roles)
    assert panel.n_observations == len(raw) and panel.warnings == ()


@pytest.mark.parametrize(
    ("column", "roles"),
    [
        (lambda f: f["earn"].mask(some(f), 200), {}),
        (lambda f: f["earn"].mask(f.index.isin([5, 50]), 1), {}),
        (lambda f: (np.log(f["earn"]) - 8.7).mask(some(f), 0), LOGS),
    ],
)
def test_a_doubtful_value_is_kept_and_warned_of(raw, column, roles):
    with warns(ed.DataWarning, "far below the rest. Such rows were kept.*missing="):
        assert panel_of(raw.assign(earn=column(raw)), **roles).n_observations == len(raw)


@pytest.mark.parametrize(
    ("role", "real", "code"),
    [
        ("hours", [40], 999),
        ("hours", [20, 40], 998),
        ("hours", [160], 999),
        ("hours", [1040, 2080], 9999),
        ("weeks", [52], 99),
        ("weeks", [10, 52], 99),
        ("weeks", range(1, 53), 77),
    ],
)
def test_impossible_hours_and_weeks_are_dropped(small, role, real, code):
    lost = some(small)
    frame = small.assign(c=np.where(lost, code, among(small, real)))
    with warns(ed.DataWarning, f"'c' holds {code}, .* {lost.sum()} such rows were dropped") as said:
        panel = panel_of(frame, **{role: "c"})
    assert len(said) == 1 and panel.account["rule"].iloc[-1] == "c not a code"
    same_rows(panel, panel_of(frame[~lost], **{role: "c"}))


@pytest.mark.parametrize(
    ("role", "real"),
    [
        ("hours", [*range(1, 91), *[99] * 20]),
        ("hours", [999, 2080]),
        ("hours", range(100, 1000)),
        ("weeks", range(1, 105)),
    ],
)
def test_possible_hours_and_weeks_are_left_alone(small, role, real):
    panel = panel_of(small.assign(c=among(small, real)), **{role: "c"})
    assert panel.n_observations == len(small) and panel.warnings == ()


@pytest.mark.parametrize("real", [[40], [10, 52]])
@pytest.mark.parametrize("use", ["hours", "weight", "regressor"])
def test_a_possible_code_among_few_values_is_warned_of(small, use, real):
    frame = small.assign(c=np.where(small["id"] % 17 == 0, 99, np.resize(real, 201)[small["id"]]))
    with warns(ed.DataWarning, "'c' holds 99, which surveys use as codes"):
        panel = (
            panel_of(frame).residualize("c")
            if use == "regressor"
            else panel_of(frame, **{use: "c"})
        )
    assert panel.n_observations == len(small)


def test_a_code_among_the_two_ages_of_one_cohort(small):
    frame = small[small["year"] < 1999].assign(age=lambda f: f["year"] - 1957)
    coded = frame["age"].mask((frame["year"] == 1997), 999)
    with warns(ed.DataWarning, "'age' holds 999"):
        same_rows(panel_of(frame.assign(age=coded)), frame)


@may_warn(ed.DataWarning)
@pytest.mark.parametrize("scratch", [True, False])
def test_a_register_judges_its_files_together(raw, tmp_path, scratch):
    """One file has nothing but fillers, one nothing but codes, and the others only a few."""
    part = np.minimum(raw["id"] % 20, 4)
    raw["earn"] = raw["earn"].clip(upper=70_000).mask((part == 0) | some(raw, 0.002), 1)
    raw["h"] = np.where((part == 1) | (raw.index % 501 == 0), 999, 40)
    for name, rows in raw.groupby(part):
        rows.to_parquet(tmp_path / f"{name}.parquet")
    streamed, held = (
        panel.drop_edges().top_codes().trim(0.01)
        for panel in (read(tmp_path, hours="h", scratch=scratch), panel_of(raw, hours="h"))
    )
    assert len(held.warnings) == 2 and streamed.warnings == held.warnings
    pd.testing.assert_frame_equal(streamed.account, held.account)
    close(*(ed.sample_moments(panel).table["sample"] for panel in (streamed, held)), 1e-8)
