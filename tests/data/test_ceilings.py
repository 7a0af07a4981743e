"""Top codes that differ by row: given in a column, or found as piles below the maximum."""

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.data.intake import excerpt
from earndyn.results.groups import split_by
from tests.helpers import close, may_warn, panel_of, read, refuses, same_rows

pytestmark = may_warn(ed.DataWarning)
CEILINGS = {
    "fixed": lambda f: np.where(f["east"], 42_000, 60_000),
    "rising": lambda f: np.where(f["east"], 42_000, 60_000) + 1100 * (f["year"] - 1990),
    "three": lambda f: 42_000 + 7000 * (f["id"] % 3),
    "only the East": lambda f: np.where(f["east"], 42_000, np.nan),
    "abolished": lambda f: np.where(f["east"] & (f["year"] < 1995), 42_000, 60_000),
}


@pytest.fixture
def people(raw):
    return raw.assign(east=(raw["id"] % 3 == 0).astype(int))


def capped(frame, kind="fixed"):
    frame = frame.assign(code=CEILINGS[kind](frame))
    return frame.assign(earn=np.fmin(frame["earn"], frame["code"]))


def uncoded(frame):
    return frame[frame["earn"] != frame["code"]]


def heaped(frame):
    """Everyone rounds, to the nearest 1,000, 5,000 or 10,000."""
    unit = np.random.default_rng(0).choice([1000, 1000, 5000, 10_000], len(frame))
    return frame.assign(earn=np.ceil(frame["earn"] / unit - 0.5).clip(1) * unit)


def piles(panel):
    return [warning for warning in panel.warnings if "pile up" in warning]


@pytest.mark.parametrize("kind", CEILINGS)
def test_a_column_and_the_data_show_the_same_rows(people, kind):
    frame = capped(people, kind)
    panel = panel_of(frame)
    assert piles(panel)
    for at in ("code", None):
        dropped = panel.top_codes("drop", at=at)
        same_rows(dropped, uncoded(frame))
        assert dropped.warnings == ()
    assert "lower ceiling at 42,000" in dropped.account["rule"].iloc[-1]


def test_codes_may_be_assigned_or_in_logs(people):
    frame = capped(people)
    assigned = panel_of(frame).assign(limit="where(east == 1, 42000, 60000)")
    expected = assigned.top_codes(at="limit").to_frame()["log_earnings"]
    logs = frame.assign(earn=np.log(frame["earn"]), code=np.log(frame["code"]).astype("float32"))
    in_logs = panel_of(logs, earnings=None, log_earnings="earn")
    close(in_logs.top_codes(at="code").to_frame()["log_earnings"], expected, 1e-5)
    assert in_logs.top_codes("drop").n_observations == len(uncoded(frame))


@pytest.mark.parametrize("at", ["code", "reached", None])
def test_imputing_restores_tails_of_different_scale(at):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(30_000), 2), "year": [1990, 1991] * 30_000})
    frame["east"] = frame["id"] % 3 == 0
    truth = np.log(np.where(frame["east"], 15_000, 22_000)) + random.exponential(0.4, len(frame))
    frame = capped(frame.assign(earn=np.exp(truth)))
    is_coded = frame["earn"] == frame["code"]
    panel = panel_of(frame.assign(reached=frame["code"].where(is_coded)), age=None)
    logs = panel.top_codes(at=at).to_frame()["log_earnings"]
    close(logs[~is_coded], truth[~is_coded])
    excess = (logs - np.log(frame["code"]))[is_coded].groupby(frame["east"])
    close(excess.mean(), 0.4, 0.06)
    close(logs.var(), truth.var(), 0.03)


def test_one_index_for_two_tails_keeps_the_variance_and_groups_get_their_own():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(30_000), 2), "year": [1990, 1991] * 30_000})
    frame["east"] = frame["id"] % 2
    truth = np.log(20_000) + random.exponential(np.where(frame["east"], 1 / 3, 1 / 2))
    panel = panel_of(capped(frame.assign(earn=np.exp(truth))), age=None).top_codes(at="code")
    close(panel.to_frame()["log_earnings"].var(), truth.var(), 0.08)
    for east, group in split_by(panel, "east").items():
        close(group.to_frame()["log_earnings"].var(), truth[frame["east"] == east].var(), 0.05)


def test_a_selection_or_group_has_its_own_top_code(people):
    # In the whole sample the people at the lower ceiling cannot be told from those at a heap.
    frame = capped(people.assign(east=np.random.default_rng(0).random(len(people)) < 0.3))
    frame["east"] = frame["east"].astype(int)
    panel = panel_of(frame)
    east = panel.select(where="east == 1").top_codes("drop")
    same_rows(east, uncoded(frame).query("east == 1"))
    assert not piles(east)
    for key, group in split_by(panel.top_codes("drop"), "east").items():
        same_rows(group, uncoded(frame).query(f"east == {key}"))
        assert ("42,000" in group.account["rule"].iloc[-1]) == key and not piles(group)


def test_a_small_selection_keeps_the_ceilings_of_the_file(people):
    frame = capped(people)
    few = panel_of(frame).select(where="id < 60").top_codes("drop")
    assert few.n_observations == len(uncoded(frame).query("id < 60"))


def test_a_pile_that_is_left_stays_warned_of(people):
    # People in the West report 40,000 too, and go on to earn more.
    frame = heaped(people).assign(code=np.where(people["east"], 40_000, 70_500))
    frame["earn"] = frame["earn"].clip(upper=frame["code"])
    panel = panel_of(frame)
    for left in (panel.top_codes("drop"), panel.top_codes("drop", at=70_500)):
        assert left.n_observations == (frame["earn"] < 70_500).sum()
        (warning,) = left.warnings
        assert "at 40,000" in warning and "at=" in warning
    assert panel.top_codes("drop", at="code").warnings == ()
    assert piles(panel_of(capped(people)).top_codes(at=60_000))
    assert not piles(panel.select(where="east == 0"))


@pytest.mark.parametrize(
    "heap",
    [
        heaped,
        lambda f: f.assign(earn=f["earn"].mask(f.index % 13 == 0, 50_000)),
        lambda f: f.assign(earn=f["earn"].mask(f["earn"].between(44_000, 56_000), 50_000)),
        lambda f: f.assign(earn=np.ceil(f["earn"] / 10_000) * 10_000),
    ],
)
def test_a_heap_is_no_ceiling(people, heap):
    frame = heap(people)
    panel = panel_of(frame.assign(earn=frame["earn"].clip(upper=90_500)))
    assert not piles(panel) and not piles(panel.select(where="east == 1"))
    assert panel.top_codes("drop").n_observations == (frame["earn"] < 90_500).sum()


def test_real_surveys_have_heaps_and_no_lower_ceiling(shared):
    nlsy = ed.read_panel(shared / "data/nlsy79.csv", id="person", earnings="labinc")
    women = ed.read_panel(shared / "data/nlswork.dta", id="idcode", log_earnings="ln_wage")
    cut = [nlsy.select(where=f"labinc < {limit}") for limit in (30_000, 50_001)]
    for panel in (nlsy, women, *cut, *split_by(nlsy, "famsize").values()):
        assert not piles(panel)


@pytest.mark.parametrize("at", ["code", None])
@pytest.mark.parametrize("files", ["east", "educ"])
def test_a_register_judges_as_memory_does(people, tmp_path, monkeypatch, at, files):
    monkeypatch.setattr(excerpt, "_MOST_PEOPLE", 900)
    frame = capped(people, "rising")
    for part, rows in frame.groupby(files):
        rows.to_parquet(tmp_path / f"{part}.parquet")
    for rules in (
        lambda p: p,
        lambda p: p.top_codes("drop", at=at),
        lambda p: p.select(where="east == 1").top_codes(at=at),
    ):
        streamed, held = rules(read(tmp_path)), rules(panel_of(frame))
        assert streamed.warnings == held.warnings and streamed.account.equals(held.account)
    close(*(ed.sample_moments(panel).table["sample"] for panel in (streamed, held)), 1e-8)


def test_copies_in_a_resample_are_no_piles(people):
    panel = panel_of(people.assign(earn=people["earn"].clip(upper=90_000)))
    panel = panel.select(min_waves=2).select(where="educ == 10").top_codes("drop")

    def lower_ceilings(resample):
        return {"count": float(resample.account["rule"].str.contains("lower").sum())}

    assert not ed.bootstrap_statistic(panel, lower_ceilings, 20, seed=1).draws.any(axis=None)


def test_a_ceiling_that_few_people_share_is_not_named(people):
    panel = panel_of(capped(people), min_count=500)
    assert "42" not in piles(panel)[0] + panel.top_codes("drop").account["rule"].iloc[-1]


def test_a_column_that_holds_no_codes(people):
    panel = panel_of(capped(people).assign(word="high", monthly=lambda f: f["code"] * 12))
    for at, message in {"nope": "no such column", "word": "holds text", "east": "holds 0"}.items():
        with refuses(message):
            panel.top_codes(at=at)
    missed, pile = panel.top_codes(at="monthly").warnings
    assert "reach none of the rows" in missed and "42,000" in pile
    with refuses("drop_edges before top_codes"):
        panel.top_codes("drop", at="code").assign(code="1").drop_edges()
