import json

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.model.nonemployment import Draws
from tests.helpers import close, may_warn, refuses, repeated, warns
from tests.twins.distribution import Lives, earnings_from

pytestmark = [pytest.mark.core, may_warn("zero or negative")]
PARTS = ["total", "arc_sd", "arc_skewness", "arc_kurtosis", "short responses", "long responses"]
PARTS += ["lifetime_earnings", "variance", "years_worked"]


def lives(people, seed, gaps):
    """Earnings as ages by people, the people's birth years, and both as a data frame."""
    random = np.random.default_rng(seed)
    y = ed.presets.gkos().paths(people, seed=seed).to_numpy().T.copy()
    y[random.random(y.shape) < gaps] = np.nan
    births, (age, person) = random.integers(1950, 1954, people), np.nonzero(~np.isnan(y))
    columns = {"id": person, "year": births[person] + 25 + age, "age": 25 + age}
    return y, births, pd.DataFrame(columns).assign(earn=y[age, person], sex=person % 2)


def moments_of(frame, reps=0, columns=None, **options):
    panel = ed.Panel(frame, id="id", age="age", earnings="earn", **columns or {})
    return ed.distribution_moments(panel, floor=1.5, reps=reps, **options)


@pytest.fixture(scope="module")
def frame():
    return lives(2500, 1, 0.08)[2]


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_the_moments_equal_a_numpy_twins(gaps):
    y, births, frame = lives(3000, 2, gaps)
    twin, found = Lives(y, 1.5), moments_of(frame).params
    papers, robust = pd.Series(twin.papers_moments()), pd.Series(twin.robust_measures(births))
    assert len(papers) == 1226 + 160  # The shocks' own means come beside the paper's moments.
    close(found[papers.index], papers, 1e-4, 1e-5)
    close(found[robust.index], robust, 1e-3, 1e-4)
    close(found["nonemployment[age=40]"], (y[15] < 1.5).sum() / (~np.isnan(y[15])).sum(), 1e-5)


def test_the_process_equals_a_numpy_twins():
    process = ed.presets.gkos().with_params({"nonemployment.rate": 0.7})
    draws, found = Draws.of(700, 36, np.random.default_rng(0)), np.empty((36, 700), np.float32)
    process.fill(draws, found)
    close(found, earnings_from(process.params, draws), 1e-4, 1e-4)


@pytest.mark.parametrize("version", [1, 2, 3, 5, 6])
def test_the_published_values_score_as_in_a_separate_simulator(shared, version):
    known = json.loads((shared / "cases/gkos.json").read_text())["models"][str(version)]
    table = ed.read_gkos_moments(shared / "data/gkos")
    found = ed.simulated_objective(table, ed.presets.gkos(version), reps=3)["objective"][PARTS]
    assert (abs(found - known["simulated_mean"]) < 3 * np.array(known["simulated_sd"])).all()


def test_a_register_gives_what_memory_does_after_the_same_rules(frame, tmp_path):
    frame = frame.assign(earn=frame["earn"].clip(upper=150) * 1.02 ** (frame["year"] - 1975))
    for part, own in frame.sample(frac=1, random_state=0).groupby(frame["id"] % 3):
        own.to_parquet(tmp_path / f"{part}.parquet", index=False)
    prices = {year: 1.02 ** (year - 1975) for year in range(1975, 2014)}

    def taken(panel):
        panel = panel.select(where="sex == 1").top_codes("impute").deflate(prices)
        return ed.distribution_moments(panel.trim(0.01).residualize("age"), floor=1.5, reps=5)

    columns = {"id": "id", "age": "age", "earnings": "earn"}
    with warns(ed.DataWarning):
        ours, streamed = (
            taken(ed.Panel(frame, **columns)),
            taken(ed.read_panel(tmp_path, **columns)),
        )
    close(streamed.tidy().iloc[:, :2], ours.tidy().iloc[:, :2], 2e-3, 1e-4)
    women = frame.query("sex == 1 and age == 50")
    close(
        ours.params["nonemployment[age=50]"],
        (women["earn"] / women["year"].map(prices) < 1.5).mean(),
        1e-5,
    )
    assert ours.n_observations == (frame["sex"] == 1).sum() and "trimmed" in ours.notes[-1]


def test_absent_rows_can_be_zeros():
    frame = lives(1500, 3, 0)[2]
    paid = frame.query("earn > 0")
    whole = moments_of(frame[frame["id"].isin(paid["id"])])
    close(moments_of(paid, absent="zero").params, whole.params, 1e-5, 1e-4)
    assert "absent='zero'" in moments_of(paid).notes[0]


@may_warn("look top-coded", "zero weight")
@may_warn(ed.DataWarning)
def test_only_a_missing_row_is_a_zero_and_a_zero_needs_no_weight():
    frame = lives(1500, 3, 0)[2]
    frame["earn"] = (
        frame["earn"].clip(upper=100).mask(frame.index % 7 == 3).mask(frame.index % 31 == 0, -5)
    )
    panel = ed.Panel(frame, id="id", age="age", earnings="earn").top_codes("drop", at=100)
    plain, filled = (
        ed.distribution_moments(panel, floor=1.5, reps=0, absent=a) for a in ("missing", "zero")
    )
    close(filled.params, plain.params)
    assert not any("zero or negative" in warning for warning in plain.warnings)
    paid = frame.query("earn > 0")["id"]
    frame = frame[frame["id"].isin(paid)].assign(w=lambda rows: (rows["earn"] > 0) * 2.0)
    close(moments_of(frame, columns={"weight": "w"}).params, moments_of(frame).params, 1e-4, 1e-4)


def test_a_weight_counts_as_copies(frame):
    frame = frame.assign(w=1 + 2 * frame["sex"], earn=frame["earn"] * (1 + frame["sex"]))
    weighted = moments_of(frame, columns={"weight": "w"}).params
    copies = moments_of(repeated(frame, frame["w"])).params
    names = weighted.filter(
        regex=r"^(variance|kelley\[horizon=.\]|years_w|nonemp|arc_sd.*rank=50)"
    ).index
    close(weighted[names], copies[names], 5e-3, 1e-4)


def test_standard_errors_are_the_spread_between_samples(frame):
    found = moments_of(frame, reps=40)
    others = pd.DataFrame([moments_of(lives(2500, seed, 0.08)[2]).params for seed in range(10, 26)])
    ratios = (found.std_errors / others.std()).groupby(found.table["statistic"]).median()
    assert ratios.between(0.75, 1.35).all(), ratios
    doubled = moments_of(repeated(frame.assign(home=frame["id"]), 2), 40, {"cluster": "home"})
    close(doubled.std_errors["variance"], found.std_errors["variance"], 0.01)


def test_a_minimum_count_leaves_out_small_cells(frame, tmp_path):
    found = moments_of(frame, 5, {"min_count": 30})
    table, everything = found.table, moments_of(frame).table
    assert (
        table["count"].min() >= 30 and found.smallest_count >= 30 and len(table) < len(everything)
    )
    assert table.query("statistic == 'crow_siddiqui'")["count"].min() >= 30 * 40
    percents = table.query("statistic == 'years_worked'")
    heads = (percents["value"] * percents["count"] / 100).round().diff().dropna()
    assert not heads.between(1, 29).any()
    ed.save(found, tmp_path / "moments.earndyn")
    loaded = ed.load(tmp_path / "moments.earndyn")
    assert loaded.table.equals(table) and (tmp_path / "moments.earndyn").stat().st_size < 500_000


@may_warn("there is no value", "2 of 2 replicates failed")
def test_the_bootstrap_keeps_the_zeros(frame):
    found = moments_of(frame.query("id < 500"))
    close(ed.bootstrap(found, 6, seed=1).draws["nonemployment"], found.params["nonemployment"], 0.3)
    panel = ed.Panel(frame.query("id < 500"), id="id", age="age", earnings="earn")
    with warns(ed.EarndynWarning, "lost its zero earnings"):
        ed.bootstrap_statistic(
            panel, lambda p: ed.distribution_moments(p, floor=1.5, reps=0).params[:2], 2, seed=1
        )


def test_a_short_panel_has_the_sets_that_it_can_have(frame):
    found = moments_of(frame.query("age <= 32"), ages=(25, 32))
    assert found.table.query("statistic == 'response'")["horizon"].max() == 3
    few_years = moments_of(frame.query("1990 <= year <= 1993"), ages=(25, 60))
    assert "no moments of arc changes and lifetimes" in few_years.notes[0]
    assert "lifetime_earnings" not in ed.figure_names(few_years)


def test_what_would_mislead_is_refused_or_warned_of(frame, raw):
    panel = ed.Panel(frame, id="id", age="age", earnings="earn")
    for pattern, call in {
        "floor must": lambda: ed.distribution_moments(panel, floor=0),
        "Hardly anyone": lambda: ed.distribution_moments(panel, floor=1e6),
        "Nobody is seen": lambda: ed.distribution_moments(panel, floor=1.5, ages=(70, 80)),
        "needs levels": lambda: ed.distribution_moments(panel.changes(1), floor=1.5),
        "Cannot read": lambda: ed.read_gkos_moments("nowhere"),
        "version must": lambda: ed.presets.gkos(4),
        "cannot be -1": lambda: ed.presets.gkos().with_params({"transitory.sd_1": -1}),
        "starts at age 25": lambda: ed.presets.gkos().paths(5, (20, 30)),
    }.items():
        with refuses(pattern):
            call()
    nominal = raw.assign(earn=raw["earn"] * 1.1 ** (raw["year"] - 1990))
    with warns(ed.DataWarning, "deflate"):
        moments_of(nominal)


@pytest.mark.parametrize("version", [1, 2, 3, 5, 6])
def test_the_chain_has_the_processs_moments(version):
    process = ed.presets.gkos(version)
    chain = ed.income_process(process, ages=(25, 50), mean=None)
    close(chain.transition.sum(axis=2), 1)
    paths = process.paths(30_000, (25, 50))
    assert chain.employed.all() == (version in (1, 3))
    close(chain.distribution @ ~chain.employed, (paths == 0).mean(), 0.05, 0.005)
    employed = chain.distribution * chain.employed
    logs = (employed * np.log(chain.levels)).sum(axis=1) / employed.sum(axis=1)
    close(logs, np.log(paths.where(paths > 0)).mean(), 0, 0.04)


def test_parts_are_switched_off_and_on():
    normal = ed.presets.gkos(mixtures=False, growth=False, nonemployment=False)
    mixed = ed.presets.gkos(growth=False, nonemployment=False)
    assert list(normal.params.index) == list(ed.presets.gkos(1).params.index)
    close(*(np.log(each.paths(40_000, (25, 35))).var() for each in (normal, mixed)), 0.03)
    everything = ed.presets.gkos(1, mixtures=True, growth=True, nonemployment=True)
    assert list(everything.params.index) == list(ed.presets.gkos().params.index)
