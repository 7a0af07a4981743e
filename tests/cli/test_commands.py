import json
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.cli import throughput
from tests.helpers import FLAGS, RIP, close, may_warn, panel_of


@pytest.fixture
def fit_json(cli, raw):
    raw.to_csv("panel.csv", index=False)

    def run(*arguments, file="panel.csv", flags=FLAGS):
        status, printed, said = cli("fit", file, *flags, *arguments, "--json")
        assert status == 0, said
        return json.loads(printed)

    return run


@may_warn(ed.IdentificationWarning)
def test_fit_says_what_the_library_says(fit_json, raw):
    printed = fit_json(
        "--where",
        "tenure > 1",
        "--trim",
        0.01,
        "--formula",
        "age + educ",
        "--model",
        "lochner-shin",
        "--set",
        "ma=1",
        "--set",
        "base_year=1992",
        "--age-groups",
        "25-34,35-44",
        "--min-age",
        25,
        "--fix",
        "transitory.ma[1]=0.1",
    )
    panel = panel_of(raw).select(where="tenure > 1").trim(0.01).residualize("age + educ")
    design = ed.Design(age_groups=[(25, 34), (35, 44)], min_age=25)
    fit = ed.fit(
        panel, ed.presets.lochner_shin(ma=1, base_year=1992), design, fix={"transitory.ma[1]": 0.1}
    )
    for key in ("params", "std_errors"):
        close(pd.Series(printed[key], dtype=float), getattr(fit, key), 1e-7)
    close(printed["objective"], fit.objective)
    assert [printed[key] for key in ("n_moments", "converged", "unidentified", "at_bound")] == [
        fit.n_moments,
        True,
        fit.unidentified,
        fit.at_bound,
    ]
    assert printed["std_errors"]["permanent.var[2000]"] is None


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (
            "--model hip --set cov=false --by cohort --min-count 20 --weights diagonal",
            "profile.var_slope",
        ),
        ("--model rip --set recessions=1991", "persistent.var[recession]"),
        ("--model rip --set recessions=1991,1992 --differences 2", "persistent.var[recession]"),
        (
            "--model esp --set calendar=false --select lags=1,2 --by age --starts 2",
            "transitory.lag[1]",
        ),
        (
            "--set ma=0 --set risk_degree=1 --set distribution=normal --starts 1",
            "permanent.risk[1995]",
        ),
        ("--set ma=0 --set cohort_knots=1 --set age_kink=30 --unbounded", "skill.var_spline[5]"),
        ("--model rip --estimator likelihood --start persistent.rho=0.7", "persistent.rho"),
        (
            "--model rip --estimator metropolis --chains 2 --draws 1000 --thin 1 --prior "
            "persistent.rho=normal,0.9,0.1",
            "persistent.rho",
        ),
    ],
)
def test_variants_are_reachable(fit_json, arguments, name):
    assert name in fit_json(*arguments.split())["params"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model ripp", "Did you mean 'rip'"),
        ("--set degre=3", "Did you mean 'degree'"),
        ("--set degree=seven", "whole number"),
        ("--age-groups 30to39", "not a range"),
        ("--formla age", "Did you mean '--formula'"),
        ("--formula open('x')", "not allowed"),
        ("--trim 5", "0.01 for 1%"),
        ("--estimator likelihood --weights equal", "does not apply"),
        ("--weights absent.npy", "Cannot read weights"),
        ("--threads 0", "threads must be"),
        ("--weight absent", "no column 'absent'"),
        ("--fix persistent.rho", "not of the form NAME=VALUE"),
        ("--waves 1=1999,2001", "not of the form NAME=VALUE,NAME=VALUE"),
        ("--waves 1=1999 --waves 2001", "for all its items, or for none"),
        ("--groups a:educ<12;a:educ>12", "not of the form 'A: CONDITION"),
        ("--estimator likelihood --max-lag 2", "design is for minimum distance"),
        ("--starts 2 --start persistent.rho=0.7", "either --starts or --start"),
        ("--trim-by year", "trim_by needs a share to trim"),
        ("--price-index panel.csv", "In panel.csv, there is more than one price"),
    ],
)
def test_mistakes_exit_with_2_and_no_traceback(cli, raw, arguments, message):
    raw.to_csv("panel.csv", index=False)
    status, printed, said = cli("fit", "panel.csv", *FLAGS, *arguments.split())
    assert (status, printed) == (2, "")
    assert message in said


def test_no_convergence_exits_with_1(cli, raw):
    raw.to_csv("panel.csv", index=False)
    status, printed, said = cli("fit", "panel.csv", *FLAGS, "--max-iterations", 1, "--json")
    assert (status, json.loads(printed)["converged"]) == (1, False)
    assert "did not converge" in said


@pytest.mark.parametrize(("min_count", "gap"), [(1, 1e-7), (60, 0.03)])  # As the manual says.
def test_moments_leave_the_room_and_fit_the_same(cli, fit_json, min_count, gap):
    cells = ["--by", "cohort", "--min-count", min_count]
    assert cli("moments", "panel.csv", *FLAGS, *cells, "--covariance", "--out", "m.earndyn")[0] == 0
    saved = fit_json("--model", "rip", file="m.earndyn", flags=[])
    direct = fit_json("--model", "rip", *cells)
    assert saved["params"] == direct["params"]
    close(list(saved["std_errors"].values()), list(direct["std_errors"].values()), gap)


def test_own_weights_and_a_price_index_come_from_files(fit_json, raw):
    np.save("weights.npy", np.ones(len(ed.sample_moments(panel_of(raw)).table)))
    pd.DataFrame({"year": range(1990, 2001), "cpi": np.linspace(1, 2, 11)}).to_csv(
        "cpi.csv", index=False
    )
    printed = fit_json("--model", "rip", "--weights", "weights.npy", "--price-index", "cpi.csv")
    close(
        list(printed["params"].values()), ed.fit(panel_of(raw), RIP, weights="equal").params, 1e-7
    )


def test_a_monthly_price_file_deflates_a_pooled_regression(cli, fit_json, raw):
    months = pd.date_range("1990-01-01", "2000-12-01", freq="MS")
    prices = pd.Series(100 * 1.002 ** np.arange(len(months)), months, name="CPI")
    prices.to_csv("cpi.csv", index_label="DATE")
    real = raw.assign(earn=raw["earn"] / raw["year"].map(prices.groupby(months.year).mean()))
    real.to_csv("real.csv", index=False)
    flags = ("--model", "rip", "--formula", "educ", "--pooled")
    deflated = fit_json(*flags, "--price-index", "cpi.csv")["params"]
    close(list(deflated.values()), list(fit_json(*flags, file="real.csv")["params"].values()), 1e-6)


def test_describe(cli, raw):
    raw.to_csv("panel.csv", index=False)
    status, printed, _ = cli("describe", "panel.csv", *FLAGS, "--json", "--out", "out")
    close(
        [row["residual_variance"] for row in json.loads(printed)["by_year"]],
        ed.describe(panel_of(raw)).by_year["residual_variance"],
    )
    assert status == 0
    assert Path("out/report_files/figures/data_volatility.pdf").exists()


def test_version_names_the_tier_and_threads(cli):
    status, printed, _ = cli("--version")
    assert status == 0
    assert printed.startswith(f"earndyn {ed.__version__} (CPU tier ")


def test_the_demo_ends_by_naming_its_report(cli):
    status, printed, _ = cli("demo")
    assert status == 0
    assert "truth" in printed
    assert Path(printed.split()[-1]).read_text("utf-8").count("<img") > 20
    assert Path("earndyn-demo/decomposition.png").exists()


# The workbook holds only those rows of the Stata file that have no missing value.
_INCOMPLETE = (
    "age msp nev_mar grade not_smsa c_city south ind_code occ_code union wks_ue tenure hours "
    "wks_work"
)
_COMPLETE = "&".join(f"notna({name})" for name in _INCOMPLETE.split())
REAL_FILES = {
    "nlsy79": ("--id person --age age --earnings labinc --set ma=2", ["csv"]),
    "wagepan": ("--id nr --log-earnings lwage --model rip --formula educ+exper", ["dta", "xls"]),
    "nlswork": (
        (
            "--id idcode --birth-year birth_yr --log-earnings ln_wage --model rip "
            "--set entry_age=14 "
            "--where "
        )
        + _COMPLETE,
        ["dta", "xlsx"],
    ),
}


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files_fit_as_they_are_and_their_copies_agree(fit_json, shared, name):
    flags, kinds = REAL_FILES[name]
    first, *others = (
        fit_json(file=shared / f"data/{name}.{kind}", flags=flags.split()) for kind in kinds
    )
    assert first["converged"]
    for other in others:
        assert other["n_observations"] == first["n_observations"]
        close(list(other["params"].values()), list(first["params"].values()), 1e-5)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("bootstrap a.csv --id id --estimator gibbs", "posterior is not bootstrapped"),
        ("moments a.csv --id id --groups educ --out b", "holds one sample"),
        ("moments a.csv --id id --out ./a.csv", "names the data file itself"),
        ("fit a.csv --earnings earn", "column that identifies people"),
        ("describe m.earndyn", "This command needs the panel itself"),
        ("fit m.earndyn --closed-forms 0", "closed_forms needs the panel itself"),
        ("fit m.earndyn --estimator likelihood", "likelihood estimator needs the panel itself"),
        ("fit m.earndyn --min-count 6", "with min_count=5"),
        ("run absent.toml", "Cannot read absent.toml"),
        ("run no_model.toml", "has no model"),
        ("run no_data.toml", "names no data"),
        ("init header.csv", "no rows"),
    ],
)
def test_a_command_refuses_what_it_cannot_work_on(cli, small, command, message):
    small.to_csv("a.csv")
    small[:0].to_csv("header.csv")
    if "m.earndyn" in command:
        ed.save(ed.sample_moments(panel_of(small, min_count=5)), "m.earndyn")
    Path("no_model.toml").write_text('data.file = "a.csv"')
    Path("no_data.toml").write_text("[models.rip]")
    status, printed, said = cli(*command.split())
    assert (status, printed) == (2, "")
    assert message in said


def test_saved_moments_may_be_asked_for_the_count_that_they_meet(cli, small):
    ed.save(ed.sample_moments(panel_of(small, min_count=5)), "m.earndyn")
    command = ("fit", "m.earndyn", "--model", "rip", "--fix", "persistent.rho=0.7", "--json")
    assert cli(*command, "--min-count", 5)[:2] == (0, cli(*command)[1])


def test_model_free_estimates_are_printed_first(cli, raw):
    raw.to_csv("panel.csv", index=False)
    printed = cli("fit", "panel.csv", *FLAGS, "--model", "rip", "--closed-forms", 0)[1]
    assert printed.startswith(ed.closed_forms(panel_of(raw), ma=0).summary() + "\n\n")


@pytest.mark.parametrize(
    ("dask", "message"),
    [
        (None, "needs Dask"),
        (Mock(Client=Mock(side_effect=OSError("timed out"))), "scheduler at nowhere (timed out)"),
    ],
)
def test_a_scheduler_that_cannot_be_used(cli, monkeypatch, dask, message):
    monkeypatch.setitem(sys.modules, "distributed", dask)
    status, _, said = cli("fit", "a.csv", *FLAGS, "--scheduler", "nowhere")
    assert (status, message in said) == (2, True)


@pytest.mark.parametrize(
    ("error", "expected", "message"),
    [(MemoryError, 2, "Out of memory"), (KeyboardInterrupt, 130, "")],
)
def test_no_memory_and_ctrl_c_leave_no_traceback(cli, monkeypatch, error, expected, message):
    monkeypatch.setattr("earndyn.cli.loading.read_panel", Mock(side_effect=error))
    status, _, said = cli("fit", "a.csv", *FLAGS)
    assert (status, message in said) == (expected, True)


def test_the_benchmark_infers_a_serial_share_that_it_cannot_time(monkeypatch):
    def seconds(result, reps, threads):
        return 1 + 9 / threads, None

    monkeypatch.setattr(throughput, "_time_bootstrap", seconds)
    close(throughput.measure(None, 4, 1).serial_share, 0.1)
