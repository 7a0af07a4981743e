import json
from pathlib import Path

import pytest

import earndyn as ed
from tests.support import RIP, close, panel_of

STUDY = """
[data]
file = "panel.csv"
id = "id"
age = "age"
earnings = "earn"

[sample]
trim = 0.01
trim_on = "residuals"
min_waves = 2

[first_stage]
formula = "educ"

[models.rip]
fix = { persistent.rho = 0.9 }

[models."by likelihood"]
preset = "rip"
estimator = "likelihood"

[bootstrap]
reps = 4
seed = 3
"""


@pytest.fixture
def run(cli, raw):
    Path("project").mkdir()
    raw.to_csv("project/panel.csv", index=False)

    def run_study(text, encoding="utf-8"):
        Path("project/study.toml").write_bytes(text.encode(encoding))
        return cli("run", "project/study.toml", "--json")

    return run_study


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_a_study_is_the_same_calls(run, raw, encoding, ending):
    status, printed, _ = run(STUDY.replace("\n", ending), encoding)
    panel = panel_of(raw).residualize("educ").trim(0.01).select(min_waves=2)
    boot = ed.bootstrap(ed.fit(panel, RIP, fix={"persistent.rho": 0.9}), 4, seed=3)
    results = json.loads(printed)
    assert (status, list(results)) == (0, ["rip", "by likelihood"])
    close(results["rip"]["std_errors"]["transitory.var"], boot.std_errors["transitory.var"], 1e-7)
    close(results["by likelihood"]["log_likelihood"], ed.fit_likelihood(panel, RIP).log_likelihood)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min_waves", "min_wave", "Unknown key 'min_wave' in [sample]. Did you mean 'min_waves'?"),
        ("[bootstrap]", "[Bootstrap]", "Did you mean 'bootstrap'?"),
        ("min_waves", "min_age", "It belongs in [design]"),
        ("estimator", "estimater", "Did you mean 'estimator'?"),
        ('"educ"', "\u201ceduc\u201d", "straight quotes"),
        ('"educ"', "\"I(__import__('os').getcwd())\"", "not allowed"),
        ("trim = 0.01", 'trim = "1%"', "must be a fraction"),
        ("[data]", "version = 2\n[data]", "Upgrade earndyn"),
        ("panel.csv", "pannel.csv", "Did you mean 'panel.csv'?"),
    ],
)
def test_mistakes_name_their_cause(run, old, new, message):
    status, _, said = run(STUDY.replace(old, new))
    assert status == 2
    assert message in said


def test_a_drafted_study_runs_and_is_never_overwritten(cli, raw):
    raw.rename(columns={"id": "PID", "earn": "labinc"}).to_stata("men.dta", write_index=False)
    assert cli("init", "men.dta")[0] == 0
    assert cli("run", "study.toml")[0] == 0
    assert ed.load("results/rip.earndyn").n_people > 2000
    assert Path("results/report.html").exists()
    status, _, said = cli("init", "men.dta")
    assert (status, "exists already" in said) == (2, True)
