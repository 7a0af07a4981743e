import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest
from scipy.stats import t as student

import earndyn as ed
from earndyn.estimators.nonlinear import em, replicates
from earndyn.estimators.nonlinear.process import TRANSITION
from tests.helpers import allowing, close, may_warn, refuses, warns
from tests.twins.nonlinear import RANKS, panel_from, simulated

pytestmark = pytest.mark.core
QUICK = {"seed": 1, "reps": 0, "knots": 5, "degree": 2, "max_iterations": 100}


def error_of(fit, truth):
    return np.sqrt(np.mean((fit.persistence().to_numpy() - truth) ** 2))


@pytest.fixture(scope="module")
def frame():
    return simulated("AR(1)", 400, 3, gaps=0.1)[0]


@pytest.fixture(scope="module")
def fit(frame):
    with allowing(ed.ConvergenceWarning):
        return ed.fit_nonlinear(panel_from(frame), seed=1, reps=19, knots=5, degree=2)


def test_the_papers_couples(shared):
    path, known = shared / "data/psid_couples.csv", shared / "cases/nonlinear.json"
    expected = json.loads(known.read_text())["latent"]
    couples = ed.read_panel(path, id="id", age="age", residual="residual")
    found = ed.fit_nonlinear(couples, seed=1, reps=0)
    assert error_of(found, expected["rho"]) < 0.04 and found.converged
    close(found.persistence(), expected["rho"], 0, 0.15)
    assert 0.93 < found.params["mean_persistence"] < 0.96
    close(found.params["transitory_sd"], expected["sd_eps"], 0.05)
    close(found.params.filter(like="past["), expected["points"], 0, 0.03)


def test_a_nonlinear_process_is_recovered_from_gaps_and_weights():
    frame, truth = simulated("nonlinear", 3000, 1, gaps=0.15)
    others = simulated("random walk", 500, 2)[0].assign(id=lambda f: f["id"] + 9000, w=1e-3)
    found = ed.fit_nonlinear(
        panel_from(pd.concat([frame.assign(w=1), others]), weight="w"), seed=1, reps=0
    )
    assert error_of(found, truth) < 0.07 and found.params["contrast"] > 0.15
    close(found.params["transitory_sd"], 0.2, 0.05)
    close(found.check["simulated"], found.check["observed"], 0, 0.2)


@may_warn(ed.ConvergenceWarning)
def test_a_wave_that_nobody_has_is_a_gap():
    frame = simulated("AR(1)", 2500, 4, waves=8)[0].query("year not in [2004, 2008]")
    panel = panel_from(frame, age=None)
    one, two = (ed.fit_nonlinear(panel, step=k, **QUICK | {"max_iterations": 300}) for k in (2, 4))
    close([one.params["mean_persistence"], two.params["mean_persistence"]], [0.9, 0.81], 0.035)
    assert two.n_observations == 4 * 2500 and "4 years apart" in two.account["rule"].iloc[-1]


def test_a_linear_panel_shows_nothing(fit):
    assert fit.test.pvalue > 0.05 and fit.verdict.level == "weak"
    assert "no more than noise" in fit.verdict.conclusions[0]
    bands = fit.persistence(bands=True)
    assert ((bands["lower"] < 0.9) & (bands["upper"] > 0.9)).mean() > 0.8


def test_a_wald_test_allows_for_the_few_resamples(fit, frame):
    score = (fit.params["contrast"] - 0.3) / fit.std_errors["contrast"]
    close(ed.wald_test(fit, {"contrast": 0.3}).pvalue, 2 * student.sf(abs(score), 18))
    with refuses("too few replicates"):
        ed.wald_test(fit, {"persistence": 0.9})
    with allowing(ed.ConvergenceWarning):
        other = ed.fit_nonlinear(panel_from(frame.assign(id=frame["id"] + 1000)), **QUICK)
    with refuses("reps="):
        ed.equality_test([fit, other], "contrast")


def test_a_polynomial_that_runs_away_is_noticed(shared):
    couples = pd.read_csv(shared / "data/psid_couples.csv")
    panel = ed.Panel(couples, id="id", age="age", residual="residual")
    with warns(ed.SpecificationWarning, "Lower degree"):
        ed.fit_nonlinear(panel, seed=1, reps=0, degree=5)


def test_the_null_is_linear_and_the_test_ranks_surfaces(frame):
    from earndyn.estimators.by_person import ByPerson
    from earndyn.estimators.nonlinear.fit import _histories

    histories = _histories(ByPerson.of(panel_from(frame), ""), None)
    slopes = replicates.quick_fit(histories, (5, 1, 0), [1], True).slopes(np.array([-1.0, 1.0]), 40)
    assert np.ptp(slopes) < 1e-12 and abs(slopes.mean() - 0.9) < 0.06
    surfaces = np.random.default_rng(0).standard_normal((400, 20, 5, 5))
    pvalues = [replicates.linearity_test(each)[1] for each in surfaces]
    assert 0.02 < np.mean(np.array(pvalues) <= 0.05) < 0.08
    surfaces[0, 0] += 3 * np.outer(*[np.linspace(-1, 1, 5)] * 2)
    assert replicates.linearity_test(surfaces[0])[1] == 0.05


@may_warn(ed.ConvergenceWarning)
def test_threads_and_checkpoints_change_nothing(frame, tmp_path, monkeypatch):
    panel, path = panel_from(frame), tmp_path / "run.checkpoint"
    monkeypatch.setattr(replicates, "_BATCHES", 2)
    options = QUICK | {"reps": 19}
    whole, real, calls = ed.fit_nonlinear(panel, threads=1, **options), em.Chains.advance, []

    def stopping(self, until):
        calls.append(until)
        if len(calls) in (2, 15):
            raise KeyboardInterrupt
        return real(self, until)

    monkeypatch.setattr(em.Chains, "advance", stopping)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            ed.fit_nonlinear(panel, threads=2, checkpoint=path, **options)
    resumed = ed.fit_nonlinear(panel, threads=2, checkpoint=path, **options)
    assert resumed.tidy().equals(whole.tidy()) and len(calls) < 52
    with refuses("another run.*data"):
        ed.fit_nonlinear(panel_from(frame[1:]), checkpoint=path, **options)


def test_a_run_that_is_too_short_says_so(frame):
    with warns(ed.ConvergenceWarning, "not settled"):
        assert not ed.fit_nonlinear(panel_from(frame), seed=1, reps=0, max_iterations=40).converged


def test_persistence_is_the_derivative_of_the_quantiles(fit):
    process, points = fit.model, fit.params.filter(like="past[").to_numpy()
    above, below = (
        process.quantiles(TRANSITION, points[:, None] + step, 40, RANKS[1::2])
        for step in (1e-5, -1e-5)
    )
    close(fit.persistence(age=40), (above - below) / 2e-5, 1e-5)
    far = process.quantiles(TRANSITION, np.array([5.0, 6.0]), 40, 0.5)
    close(np.diff(far), 1)


def test_responses_and_densities_are_those_of_the_process(fit):
    responses = fit.responses()["estimate"]
    close(responses[50, 90, 0], 0.17 * 1.28, 0.3)
    close(responses[50, 10, 6] / responses[50, 10, 0], 0.9**3, 0.15)
    for name in ("persistent", "transitory"):
        density = fit.densities().loc[name, "density"]
        mass = density * np.diff(density.index).mean()
        close([mass.sum(), np.sqrt(mass @ density.index**2)], [1, fit.params[f"{name}_sd"]], 0.04)


def test_it_is_saved_simulated_and_exported(fit, frame, tmp_path):
    ed.save(fit, tmp_path / "fit.earndyn")
    loaded = ed.load(tmp_path / "fit.earndyn")
    assert str(loaded) == str(fit) and loaded.solution.equals(fit.solution)
    like = ed.simulate(loaded, like=panel_from(frame)).to_frame()
    assert len(like) == len(frame) and kstest(like["residual"], frame["y"]).statistic < 0.08
    with refuses("One period of this process is 2 years"):
        ed.simulate(fit, people=10, years=range(2000, 2005))
    process = ed.income_process(fit, ages=(30, 50))
    assert list(process.ages[:2]) == [30, 32] and process.levels.shape == (11, 75)
    close(process.check["variance"], fit.model.paths(40_000, (30, 50)).var(), 0.04)
    close(process.check["autocovariance_5"], process.check["fitted_autocovariance_5"], 0.03)


@may_warn(ed.ConvergenceWarning)
def test_the_bootstrap_redoes_the_first_stage_and_groups_are_compared(frame, no_drawing, tmp_path):
    frame = frame.assign(half=frame["id"] % 2, y=frame["y"] + 0.01 * frame["age"])
    panel = ed.Panel(frame, id="id", age="age", log_earnings="y").residualize("age", by=None)
    groups = ed.fit_groups(panel, by="half", estimator=ed.fit_nonlinear, **QUICK)
    boots = ed.bootstrap(groups, 6, seed=1)
    assert (boots[0].std_errors > 0).all() and not boots[0].failures
    assert ed.figure_data(boots, "persistence_by_shock")["lower"].notna().all()
    assert len(ed.table(boots).to_frame()) == 19
    page = ed.write_report({"Halves": boots}, tmp_path / "report.html").read_text()
    assert page.count("<img") == 7
    assert ("has not settled" if boots[0].verdict.warnings else "Linearity was not tested") in page


@may_warn(ed.EarndynWarning)
def test_a_study_fits_it_and_exports_its_chain(frame, cli, tmp_path):
    frame.to_csv("panel.csv", index=False)
    (tmp_path / "study.toml").write_text(
        '[data]\nfile = "panel.csv"\nid = "id"\nage = "age"\nresidual = "y"\n'
        "[quantile_autoregression]\nknots = 5\n[nonlinear]\nreps = 0\nknots = 5\ndegree = 2\n"
        '[income_process]\nages = [30, 40]\n[output]\ndirectory = "out"\ndescriptives = false\n'
    )
    status, out, said = cli("run", "study.toml", "--json")
    assert status == 0, said
    assert list(json.loads(out)) == ["quantile_autoregression", "nonlinear", "income_process"]
    assert ed.load("out/nonlinear.earndyn").persistence().shape == (5, 5)
    assert list(tmp_path.glob("out/*/answer_income-process.mat"))


def test_what_cannot_be_fitted_is_refused(frame):
    panel = panel_from(frame)
    for pattern, call in {
        "seen in three periods": lambda: ed.fit_nonlinear(panel.select(years=(1998, 2000)), seed=1),
        "needs reps of at least": lambda: ed.fit_nonlinear(panel, seed=1, reps=5),
        "knots must": lambda: ed.fit_nonlinear(panel, seed=1, knots=2),
        "needs levels": lambda: ed.fit_nonlinear(panel.changes(2), seed=1),
    }.items():
        with refuses(pattern):
            call()
