import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.estimators.simulated import search
from earndyn.estimators.simulated.lives import Lives
from earndyn.estimators.simulated.targets import Targets
from earndyn.results.estimator_result import estimates_of
from tests.helpers import close, may_warn, refuses, warns

TRUTH = ed.presets.gkos(2)
FREE = ["persistent.rho", "persistent.sd", "transitory.sd", "nonemployment.constant"]
QUICK = {"fix": TRUTH.params.drop(FREE), "people": 5000, "starts": 2}
TYPED = {
    "sd[horizon=1]": (0.4, 0.01),
    "p90_p10[horizon=5]": (1.2, 0.02),
    "nonemployment": (0.1, 0.01),
}
SMALL = {"fix": TRUTH.params.drop(FREE[1:]), "people": 1000, "starts": 2, "ages": (25, 35)}


@pytest.fixture(scope="module")
def moments():
    panel = ed.simulate(TRUTH, people=12_000, years=range(1990, 2006), ages=(25, 42), missing=0.1)
    return ed.distribution_moments(panel, floor=1.5, reps=20)


@pytest.fixture(scope="module")
def fit(moments):
    start = TRUTH.with_params(dict.fromkeys(FREE, 0.5))
    with warns(ed.InferenceWarning, "Raise people"):
        return ed.fit_simulated(moments, start, **QUICK)


def test_a_known_process_is_recovered_from_a_short_panel_with_gaps(fit, moments):
    table = fit.tidy().loc[FREE]
    assert TRUTH.params[FREE].between(table["lower"], table["upper"]).all(), table
    pooled = ed.fit_simulated(
        moments, TRUTH, statistics=["variance", "nonemployment", "p90_p10"], **QUICK
    )
    close(pooled.params[FREE], TRUTH.params[FREE], 0.1)
    assert fit.converged and (fit.tidy()["note"].drop(FREE) == "fixed").all()
    assert not any("misses the moments" in note for note in fit.notes)


def test_a_process_that_fits_has_no_interval_far_beyond_its_standard_errors(fit):
    table = fit.tidy().loc[FREE]
    assert (table["upper"] - table["lower"] < 2 * 3 * table["std_error"]).all(), table


def test_simulated_people_are_seen_as_the_panels_are():
    panel = ed.simulate(
        TRUTH, people=5000, years=[*range(1990, 1999), 2001], missing=0.2, attrition=0.1
    )
    from earndyn.data.panel import store_of

    lives = Lives.of(store_of(panel), (25, 60))
    seen, births = lives.pattern(np.array(panel.years), 1).drawn(
        50_000, lives.ages, np.random.default_rng(0)
    )
    theirs = ~np.isnan(lives.earnings)
    close(seen.mean(axis=1), theirs.mean(axis=1), 0.06)
    close((seen[1:] & seen[:-1]).mean(), (theirs[1:] & theirs[:-1]).mean(), 0.03)
    assert set(np.unique((births + lives.ages[:, None])[seen])) == set(panel.years)


def test_the_objective_is_that_of_its_definition():
    typed = {"variance[age=30]": 0.5, "variance[age=35]": 0.6, "kelley[horizon=1]": -0.2}
    found = ed.simulated_objective(typed, TRUTH, ages=(25, 40), people=50_000, reps=2)["objective"]
    lives = ed.simulate(TRUTH, people=50_000, ages=(25, 40))
    model, data = (
        ed.distribution_moments(lives, floor=1.5, reps=0).params[list(typed)],
        pd.Series(typed),
    )
    squares = ((data - model) / ((data.abs() + model.abs()) / 2 + [0, 0, 0.05])) ** 2
    close(found["total"], 100 * np.sqrt(squares @ [0.25, 0.25, 0.5]), 0.03)
    close(found["total"] ** 2, (found[1:] ** 2).sum(), 1e-3)


def test_what_the_moments_do_not_determine_is_named():
    typed = {"sd[horizon=1]": 0.4, "p90_p10[horizon=1]": 1.0}
    process = ed.presets.gkos(1).with_params({"profile.constant": 9.0})
    fix = process.params.drop(["profile.sd_level", "transitory.sd"])
    found = ed.fit_simulated(typed, process, **SMALL | {"fix": fix})
    assert found.verdict.weak == ("profile.sd_level",) and "sd_level" in found.verdict.advice[0]
    assert found.tidy().loc["profile.sd_level", "note"] == "not determined"
    assert np.ptp(found.accepted_points["profile.sd_level"]) > 1
    close(found.params["transitory.sd"], np.sqrt((0.395**2 - 0.134**2) / 2), 0.04)


@pytest.mark.parametrize("seed", range(3))
def test_two_variances_of_which_only_the_sum_is_known_are_not_determined(seed):
    typed = {"variance[age=25]": (1.0, 0.01), "sd[horizon=1]": 0.4, "p90_p10[horizon=1]": 1.02}
    process = ed.presets.gkos(1).with_params({"profile.constant": 6.0})
    free = ["profile.sd_level", "persistent.sd_initial", "transitory.sd"]
    options = SMALL | {"fix": process.params.drop(free), "people": 5000, "seed": seed}
    found = ed.fit_simulated(typed, process, **options)
    assert found.tidy()["note"][free[:2]].eq("not determined").all()
    assert found.verdict.weak == tuple(free[:2])


def test_an_estimate_at_the_limit_of_its_range_is_named():
    truth = ed.presets.gkos(1).with_params({"profile.constant": 9.0, "persistent.rho": 1.05})
    variance = np.log(truth.paths(20_000, (25, 35))[35]).var()
    options = SMALL | {"fix": truth.params.drop("persistent.rho"), "people": 5000}
    found = ed.fit_simulated({"variance[age=35]": variance}, truth, **options)
    assert any("limit of the range that is searched: persistent.rho" in n for n in found.notes)


def test_a_published_standard_error_carries_over():
    process = ed.presets.gkos(1).with_params({"profile.constant": 9.0})
    options = SMALL | {"fix": process.params.drop("transitory.sd"), "people": 5000}
    found = ed.fit_simulated({"sd[horizon=1]": (0.6, 0.03)}, process, **options)
    deviation = found.params["transitory.sd"]  # The variance of a change is 2 sd^2 + a constant.
    close(
        found.tables["Sources of uncertainty"]["sampling"].dropna(),
        0.03 * 0.6 / (2 * deviation),
        0.05,
    )


def test_threads_executors_and_checkpoints_change_nothing(tmp_path, monkeypatch):
    whole, path = ed.fit_simulated(TYPED, TRUTH, threads=1, **SMALL), tmp_path / "run.checkpoint"
    real, calls = search.Descent.advance, []

    def stopping(self, steps):
        calls.append(1)
        if len(calls) == 2 * 8 + 5:
            raise KeyboardInterrupt
        return real(self, steps)

    monkeypatch.setattr(search.Descent, "advance", stopping)
    with pytest.raises(KeyboardInterrupt):
        ed.fit_simulated(TYPED, TRUTH, threads=2, checkpoint=path, **SMALL)
    with ThreadPoolExecutor(2) as pool:
        resumed = ed.fit_simulated(TYPED, TRUTH, executor=pool, checkpoint=path, **SMALL)
    assert resumed.tidy().equals(whole.tidy()) and len(calls) == 2 * 8 + 14 + 1
    with refuses("another run.*moments"):
        ed.fit_simulated(TYPED | {"nonemployment": 0.2}, TRUTH, checkpoint=path, **SMALL)


def test_a_cluster_gives_the_same(cluster):
    options = SMALL | {"starts": 1}
    found = ed.fit_simulated(TYPED, TRUTH, executor=cluster, **options)
    close(found.params, ed.fit_simulated(TYPED, TRUTH, **options).params)


def test_it_is_saved_tabulated_bootstrapped_and_exported(fit, moments, tmp_path, no_drawing):
    ed.save(fit, tmp_path / "fit.earndyn")
    loaded = ed.load(tmp_path / "fit.earndyn")
    assert str(loaded) == str(fit) and loaded.moments.equals(fit.moments)
    assert "Persistence" in ed.table(loaded).to_text()
    chain = ed.income_process(loaded, ages=(25, 30))
    assert not chain.employed.all() and ed.simulate(loaded, people=50).n_people > 45
    page = ed.write_report([moments, fit], tmp_path / "report.html", answers=chain).read_text()
    assert "Points that fit as well" in page and page.count("<img") > 12
    boot = ed.bootstrap(fit, 2, seed=1)
    draws, ours, theirs = boot.draws, boot.conf_int().loc[FREE], fit.conf_int().loc[FREE]
    assert ((ours["lower"] <= theirs["lower"]) & (theirs["upper"] <= ours["upper"])).all()
    assert (abs(draws - fit.params) < 3 * fit.std_errors)[FREE].all(axis=None) and draws[
        FREE
    ].std().all()


@may_warn(ed.EarndynWarning)
def test_a_study_takes_the_moments_and_fits_them(cli, tmp_path):
    paths = TRUTH.paths(1500, (25, 33)).stack().rename("earn").reset_index()
    paths.assign(year=1960 + paths["age"]).to_csv("panel.csv", index=False)
    fix = "".join(f"{name} = {value}\n" for name, value in TRUTH.params.drop(FREE[2]).items())
    (tmp_path / "study.toml").write_text(
        '[data]\nfile = "panel.csv"\nid = "id"\nage = "age"\nearnings = "earn"\n'
        "[distribution_moments]\nfloor = 1.5\nreps = 0\n"
        f"[simulated]\nfloor = 1.5\nversion = 2\npeople = 1500\nstarts = 1\n"
        f"statistics = ['p90_p10']\n[simulated.fix]\n{fix}"
        '[income_process]\nages = [25, 28]\n[output]\ndirectory = "out"\ndescriptives = false\n'
    )
    status, out, said = cli("run", "study.toml", "--json")
    assert status == 0, said
    assert list(json.loads(out)) == ["distribution_moments", "simulated", "income_process"]
    close(ed.load("out/simulated.earndyn").params[FREE[2]], 0.163, 0.15)


def test_a_panel_without_zeros_cannot_show_nonemployment():
    panel = ed.simulate(ed.presets.gkos(3), people=1500, ages=(25, 30))
    moments = ed.distribution_moments(panel, floor=1.5, reps=0)
    with warns(ed.DataWarning, "nobody has zero earnings"):
        options = {"fix": TRUTH.params.drop(FREE[3]), "people": 1000, "starts": 1}
        ed.fit_simulated(moments, TRUTH, statistics=["variance"], **options)


def test_bad_statistics_are_refused(moments):
    for pattern, given in {
        "Did you mean 'kelley'": {"kelly[horizon=1]": 0.1},
        "There is no moment kelley": {"kelley": 0.1},
        "There is no moment variance.age=70": {"variance[age=70]": 0.1},
        "cannot be 12": {"nonemployment": 12},
        "cannot be read": {"variance[old]": 0.1},
        "given twice": pd.DataFrame({"statistic": ["variance"] * 2, "value": 0.5}),
        "Did you mean 'std_error'": pd.DataFrame(
            {"statistic": ["variance"], "value": 1, "stderror": 1}
        ),
        "13 free parameters and 1 moments": {"variance": 0.5},
    }.items():
        with refuses(pattern):
            ed.fit_simulated(given, TRUTH)
    with refuses("presets.gkos"):
        ed.fit_simulated(moments, ed.presets.rip())
    with refuses("fit_simulated"):
        ed.fit(ed.simulate(ed.presets.gkos(3), people=50), TRUTH)
    with refuses("Every parameter is fixed"):
        ed.fit_simulated(moments, TRUTH, fix=TRUTH.params)


@may_warn(ed.ConvergenceWarning)
def test_a_poor_fit_and_a_floor_in_other_units_are_warned_of():
    options = SMALL | {"fix": TRUTH.params.drop("transitory.sd"), "starts": 1}
    with warns(ed.SpecificationWarning, "misses a typical moment by"):
        ed.fit_simulated({"variance": 0.2, "kelley[horizon=1]": -0.5}, TRUTH, **options)
    with warns(ed.SpecificationWarning, "Hardly any simulated person"):
        ed.simulated_objective({"variance": 0.7}, TRUTH, floor=1500, people=1000)
    dollars = TRUTH.with_params({"profile.constant": 2.569 + np.log(1000)})
    scores = [
        ed.simulated_objective({"variance": 0.7}, process, floor=floor, people=1000)["objective"]
        for process, floor in ((dollars, 1500), (TRUTH, 1.5))
    ]
    close(*scores, 1e-3)


@may_warn("zero or negative")
def test_a_file_of_paid_years_is_matched_by_people_who_are_ever_paid():
    rows = TRUTH.paths(30_000, (25, 30)).stack().rename("earn").reset_index().query("earn > 0")
    panel = ed.Panel(rows.assign(year=rows["age"] + 1960), id="id", age="age", earnings="earn")
    moments = ed.distribution_moments(panel, floor=1.5, absent="zero", reps=0)
    assert moments.params["nonemployment"] < 0.85 * (TRUTH.paths(9000, (25, 30)) < 1.5).mean(
        axis=None
    )
    score = ed.simulated_objective(
        moments, TRUTH, statistics=["nonemployment"], people=30_000, reps=1
    )
    assert score["objective"]["total"] < 4


@may_warn(ed.EarndynWarning)
def test_a_share_of_a_few_people_is_no_target():
    lives = ed.simulate(ed.presets.gkos(), people=3000, seed=1)
    moments = ed.distribution_moments(lives, floor=1.5, reps=0)
    shares = moments.params.filter(like="years_worked")
    targets = Targets.of_moments(estimates_of(moments), ["years_worked"])
    assert 0 < len(targets.values) < len(shares)
    close(targets.values, shares[shares >= 100 * 100 / 3000])
