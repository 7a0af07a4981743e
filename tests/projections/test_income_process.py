"""Income processes against the model's covariances, simulated lives and the toolkits themselves."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat
from scipy.stats import skew

import earndyn as ed
from earndyn.model.algebra.calendar import FITTED_CALENDAR
from earndyn.numerics.quadrature import gamma_rule, mixture_rule
from tests.helpers import RIP, RIP_TRUTH, allowing, close, may_warn, panel_of, refuses, warns
from tests.test_docs import BLOCK, PAGES
from tests.variants import AGES, VARIANTS, WAVES, truth_of

ARRAYS = ("ages", "levels", "transition", "distribution")
BIRTHS = list(range(WAVES[0] - AGES[1], WAVES[-1] - AGES[0] + 1))
ENDS = [BIRTHS[0], BIRTHS[-1]]


def as_if_fitted(variant):
    model, settings = VARIANTS[variant]
    truth = pd.Series(truth_of(model, ed.Design(**{"order": model.order} | settings).order))
    record = {"waves": WAVES, "births": ENDS, "fitted_births": ENDS, "cohorts": BIRTHS}
    truth.attrs[FITTED_CALENDAR] = record | {"oldest": AGES[1]}
    return model, truth


def covariances_of(process):
    """The covariances of log income, from the exported arrays alone."""
    logs, shares = np.log(process.levels), process.distribution
    logs = logs - (logs * shares).sum(axis=1, keepdims=True)
    found = np.zeros((len(logs), len(logs)))
    for a in range(len(logs)):
        expected = logs[a]
        for b in range(a, -1, -1):
            found[a, b] = found[b, a] = shares[b] @ (logs[b] * expected)
            expected = process.transition[b - 1] @ expected
    return found


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_models_chain_has_its_covariances_at_every_age(variant):
    model, truth = as_if_fitted(variant)
    process = ed.income_process(model, truth, ages=(22, 49), cohort=1960)
    assert process.transition.min() >= 0
    close(process.transition.sum(axis=2), 1)
    close(
        np.einsum("ai,aij->aj", process.distribution[:-1], process.transition),
        process.distribution[1:],
    )
    found, check = covariances_of(process), process.check
    close(found.diagonal(), check["fitted_variance"], 0.02)
    for lag, name in {1: "", 5: "_5", 10: "_10"}.items():
        close(found.diagonal(lag), check[f"fitted_autocovariance{name}"][:-lag], 0.03)
    panel = ed.simulate(model, truth, people=20_000, cohort=1960, ages=(22, 49))
    lives = panel.to_frame()[model.outcomes[0] if model.outcomes else "residual"]
    lives = lives.to_numpy().reshape(-1, 28)
    errors = np.sqrt(((lives**2).T @ lives**2 / len(lives) - found**2) / len(lives))
    assert np.abs((lives.T @ lives / len(lives) - found) / errors).max() < 4.8


def test_an_ar1_has_the_textbook_covariances():
    level, rho, shock, noise = 0.08, 0.95, 0.03, 0.06
    values = dict(zip(RIP_TRUTH, (level, rho, shock, noise)))
    process = ed.income_process(RIP, values, ages=(20, 60), states=5, mean=3.0)
    x = np.arange(41)
    variance = shock * (1 - rho ** (2 * x + 2)) / (1 - rho**2)
    right = level + variance[np.minimum.outer(x, x)] * rho ** np.abs(x - x[:, None])
    close(covariances_of(process), right + noise * np.eye(41))
    close((process.levels * process.distribution).sum(axis=1).mean(), 3.0)
    assert process.sizes == {"profile": 3, "persistent": 5, "transitory": 3}
    assert (
        ed.income_process(RIP, values, ages=(20, 22), states={"profile": 2}).sizes["profile"] == 2
    )


def test_skewed_shocks_give_a_skewed_chain():
    values = RIP_TRUTH | {"persistent.third": -0.01, "transitory.third": -0.02}
    check = ed.income_process(RIP, values, ages=(25, 40)).check
    lives = ed.simulate(RIP, values, people=200_000, cohort=1970, ages=(40, 40)).to_frame()
    close(check["skew"][40], skew(lives["residual"]), 0, 0.03)
    close(check["skew"], check["fitted_skew"], 0, 0.02)


def test_quadrature_has_the_moments():
    points, shares = gamma_rule(3, -1.5)
    close([shares @ points**k for k in range(1, 5)], [0, 1, -1.5, 3 + 1.5 * 1.5**2])
    mixture = np.array([[0.8, 0.2], [0.1, -0.4], [0.5, 2.0]])
    points, shares = mixture_rule(3, mixture)
    weights, means, variances = mixture
    close(shares @ points**4, weights @ (means**4 + 6 * means**2 * variances + 3 * variances**2))


def test_a_chain_that_misses_warns():
    model = ed.Model(slow=ed.ARMA(ar=1, personal="rho"))
    values = {"slow.rho": 0.2, "slow.rho_spread": 2.0, "slow.var": 0.1}
    with warns(ed.SpecificationWarning, "The chain misses the model's"):
        ed.income_process(model, values, ages=(20, 60))


@pytest.fixture(scope="module")
@allowing(ed.IdentificationWarning)
def fit(_raw):
    """The old have less schooling, which is no part of the age profile."""
    born = _raw["year"] - _raw["age"]
    frame = _raw.assign(educ=_raw["educ"] + (born - 1960) // 8, exper=_raw["age"] - 20)
    frame["earn"] *= np.exp(
        0.08 * (frame["educ"] - _raw["educ"]) - 0.002 * (frame["age"] - 35) ** 2
    )
    return {
        formula: ed.fit(panel_of(frame).residualize(formula), RIP)
        for formula in ("educ + poly(age, 2)", "C(educ) + exper + I(exper**2)", "educ")
    }


def test_the_age_profile_is_the_first_stages(fit, tmp_path):
    *with_ages, without = fit.values()
    for each in with_ages:
        process = ed.income_process(each, mean=None)
        right = 0.01 * process.ages - 0.002 * (process.ages - 35) ** 2
        close(process.profile - process.profile.mean(), right - right.mean(), 0, 0.04)
        assert 25_000 < (process.levels * process.distribution).sum(axis=1).mean() < 45_000
    assert np.ptp(ed.income_process(without).profile) == 0
    given = ed.income_process(without, ages=(25, 35), profile={25: 0.0, 35: 0.5}).profile
    close(np.diff(given), 0.05)
    ed.save(with_ages[0], tmp_path / "fit.earndyn")
    with warns(ed.DataWarning, "age profile needs the panel"):
        ed.income_process(ed.load(tmp_path / "fit.earndyn"))


@pytest.fixture
def process(fit):
    return ed.income_process(fit["educ + poly(age, 2)"], ages=(25, 34), states=3)


def test_files_hold_the_arrays(process, tmp_path):
    for kind in ("mat", "npz", "json", "csv"):
        process.save(tmp_path / f"a.{kind}")
    files = loadmat(tmp_path / "a.mat"), np.load(tmp_path / "a.npz")
    for content in (*files, json.loads((tmp_path / "a.json").read_text())):
        for name in ARRAYS:
            close(np.squeeze(content[name]), getattr(process, name), 0, 0)
    close(files[0]["pi_z_J"][:, :, 2], process.transition[2], 0, 0)
    table = pd.read_csv(tmp_path / "a.csv", index_col=["age", "state"]).loc[27]
    close(table["level"], process.levels[2])
    close(table.filter(like="to_"), process.transition[2])
    with refuses("extension"):
        process.save(tmp_path / "a.xlsx")


def test_one_stationary_chain_has_all_ages(process):
    chain = process.to_sequence_jacobian()
    close(chain["pi_e"] @ chain["Pi"], chain["pi_e"])
    close([chain["pi_e"] @ chain["e_grid"], *chain["Pi"].sum(axis=1)], 1)


def test_sequence_jacobian_solves_it(process):
    toolkit = pytest.importorskip("sequence_jacobian")
    chain = process.to_sequence_jacobian()
    grid = toolkit.grids.asset_grid(0, 100, 100)
    inputs = {"Pi": chain["Pi"], "y": chain["e_grid"], "a_grid": grid}
    state = toolkit.hetblocks.hh_sim.hh.steady_state(inputs | {"r": 0.02, "beta": 0.95, "eis": 0.5})
    close(state["C"], 1 + 0.02 * state["A"], 1e-6)


def test_quantecon_takes_it(process):
    pytest.importorskip("quantecon")
    chains = process.to_quantecon()
    assert len(chains) == 9
    close(process.distribution[3] @ chains[3].P, process.distribution[4])
    close(chains[3].state_values, process.levels[3])


def consumption_by_backward_induction(process, beta, interest, crra):
    """Cash and consumption at the first age by state, by the endogenous grid method."""
    assets = np.linspace(0, 1, 400) ** 3 * 60
    rules = [(np.array([0, 1e3]), np.array([0, 1e3]))] * process.levels.shape[1]
    for levels, moves in zip(process.levels[:0:-1], process.transition[::-1]):
        later = [np.interp((1 + interest) * assets + y, *rule) for y, rule in zip(levels, rules)]
        spent = (beta * (1 + interest) * moves @ np.array(later) ** -crra) ** (-1 / crra)
        rules = [(np.append([0], assets + c), np.append([0], c)) for c in spent]
    return rules


@may_warn(ed.EarndynWarning)
def test_the_tutorial_solves_a_life_cycle_model_in_hark(cli):
    pytest.importorskip("HARK")
    assert cli("example")[0] == 0
    names = {}
    for language, code in BLOCK.findall(
        PAGES["docs/tutorials/life-cycle.md"].replace("<!-- not run -->", "")
    ):
        if language == "python":
            exec(code, names)
    rules = consumption_by_backward_induction(names["process"], 0.96, 0.03, 2.0)
    for state in (0, 17, 40):
        found = names["agent"].solution[0].cFunc[state](np.array([1.0, 3.0]))
        close(found, np.interp([1.0, 3.0], *rules[state]), 5e-3)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_the_manuals_script_loads_the_file_in_octave(process, tmp_path):
    process.save(tmp_path / "income.mat")
    page = PAGES["docs/tutorials/octave.md"]
    script = "".join(block.partition("```")[0] for block in page.split("```matlab")[1:])
    (tmp_path / "script.m").write_text(script + "\ncsvwrite('found.csv', variance(:));\n")
    subprocess.run(["octave-cli", "-q", "script.m"], cwd=tmp_path, check=True)
    close(np.loadtxt(tmp_path / "found.csv"), process.check["fitted_variance"], 1e-6)


def test_what_cannot_be_a_process_is_refused(fit, raw):
    one = fit["educ"]
    for pattern, call in {
        "needs its parameters": lambda: ed.income_process(RIP, ages=(25, 40)),
        "entry age": lambda: ed.income_process(one, ages=(16, 40)),
        "component in states": lambda: ed.income_process(one, states={"skill": 3}),
        "fewer states": lambda: ed.income_process(one, states=dict.fromkeys(RIP.components, 30)),
        "mean must": lambda: ed.income_process(one, mean=0),
        "in logs": lambda: ed.income_process(one, profile={25: 2e4, 44: 5e4}),
        "fit covers": lambda: ed.income_process(one, year=1950),
    }.items():
        with refuses(pattern):
            call()
    with allowing(ed.IdentificationWarning):
        changes = ed.fit(panel_of(raw).residualize("educ"), RIP, ed.Design(differences=1))
    with refuses("does not identify.*profile.var_level"):
        ed.income_process(changes)
    assert ed.income_process(changes, {"profile.var_level": 0.1}).check["variance"].min() > 0.1


@may_warn(ed.IdentificationWarning)
def test_any_component_has_a_chain_of_its_own(raw):
    persistent = ed.ARMA(ar=1, rho_by=ed.ByAge([20, 44]))
    model = ed.Model(fixed=ed.Profile(), persistent=persistent, transitory=ed.ARMA())
    fit = ed.fit(panel_of(raw).residualize("educ + age"), model)
    chain, variance = ed.markov_chain(fit, ages=(25, 44), states=5), 0
    for age in range(20, 45):
        rho = np.interp(age, [20, 44], fit.solution.filter(like="rho"))
        variance = rho**2 * variance + fit.solution["persistent.var"]
    close(chain.distribution[-1] @ chain.states[-1] ** 2, variance)
    for name, parameter in (("fixed", "fixed.var_level"), ("transitory", "transitory.var")):
        close(ed.markov_chain(fit, name).check["variance"], fit.solution[parameter])


@may_warn(ed.IdentificationWarning, ed.SpecificationWarning)
def test_a_stationary_chain_near_a_unit_root_warns(raw):
    fit = ed.fit(panel_of(raw).residualize("educ + age"), RIP, fix={"persistent.rho": 0.995})
    with warns(ed.SpecificationWarning, "near a unit root.*ages="):
        ed.markov_chain(fit)
