"""How often 95% intervals cover the truth, and how bootstrap errors compare with analytic ones."""

from functools import partial

import pandas as pd

import earndyn as ed
from bench.studies.harness import Rows, over_seeds
from earndyn.model import example

RIP_TRUTH = {
    "profile.var_level": 0.08, "persistent.rho": 0.92, "persistent.var": 0.025,
    "persistent.third": -0.004, "transitory.var": 0.1, "transitory.third": -0.06,
}  # fmt: skip


def _rows(model: ed.Model, truth: dict[str, float], reps: int, seed: int) -> Rows:
    panel = example.survey(model, truth, seed=seed)
    fit = ed.fit(panel, model, example.DESIGN)
    boot = ed.bootstrap(fit, reps, seed=seed)
    true_values = {name: truth.get(name, 0.0) for name in fit.params.index}
    true_split = ed.fit(panel, model, example.DESIGN, fix=true_values).decomposition().unstack()
    by_parameter = boot.tidy().assign(truth=pd.Series(true_values), analytic=fit.std_errors)
    by_parameter["quantity"] = [
        n if ".ma[" in n or "[" not in n else n.partition("[")[0] + ", all years"
        for n in by_parameter.index
    ]
    by_year = boot.decomposition().assign(
        truth=true_split, analytic=fit.decomposition_errors().unstack()
    )
    by_year["quantity"] = [f"{component} variance, all years" for component, _ in by_year.index]
    table = pd.concat([by_parameter, by_year.drop("total", level=0)]).dropna(subset="std_error")
    return table.assign(
        item=table.index.map(str),
        failed=len(boot.failures) / reps,
        converged=fit.converged,
        analytic_covers=(
            (table["estimate"] - table["truth"]).abs() <= 1.959964 * table["analytic"]
        ).where(table["analytic"].notna()),
        bootstrap_covers=table["truth"].between(table["lower"], table["upper"]),
    ).to_dict("records")


def _summary(trials: pd.DataFrame) -> pd.DataFrame:
    trials = trials[trials["quantity"].str.contains(r"\.ma\[|variance|price")].astype(
        {"analytic_covers": float}
    )
    by_item = trials.groupby(["quantity", "item"], sort=False).agg(
        analytic=("analytic_covers", "mean"),
        bootstrap=("bootstrap_covers", "mean"),
        bootstrap_error=("std_error", "median"),
        analytic_error=("analytic", "median"),
        failed=("failed", "mean"),
    )
    by_item["ratio"] = by_item["bootstrap_error"] / by_item["analytic_error"]
    table = by_item.groupby("quantity", sort=False).agg(
        analytic_coverage=("analytic", "mean"),
        worst_year=("analytic", "min"),
        best_year=("analytic", "max"),
        bootstrap_coverage=("bootstrap", "mean"),
        bootstrap_over_analytic=("ratio", "mean"),
        failed_replicates=("failed", "mean"),
    )
    return table.reset_index()


def coverage(panels: int = 400) -> pd.DataFrame:
    """The linear model, with 100 replicates a panel."""
    trial = partial(_rows, example.example_model(), example.example_truth(), 100)
    return _summary(over_seeds(trial, panels))


def cubic_coverage(panels: int = 24) -> pd.DataFrame:
    """The cubic model, with 50 replicates a panel."""
    trial = partial(_rows, example.example_model(3), example.example_truth(3), 50)
    return _summary(over_seeds(trial, panels))


def _rho(seed: int) -> Rows:
    rows: Rows = []
    for rho in (0.8, 0.92, 0.97):
        panel = example.survey(ed.presets.rip(), RIP_TRUTH | {"persistent.rho": rho}, seed=seed)
        fit = ed.fit(panel, ed.presets.rip(), example.DESIGN)
        boot, name = ed.bootstrap(fit, 100, seed=seed), "persistent.rho"
        intervals = {
            "normal": fit.conf_int().loc[name],
            "profile": fit.profile_interval(name),
            "bootstrap": boot.conf_int().loc[name],
        }
        covers = {
            f"{kind}_coverage": lower <= rho <= upper for kind, (lower, upper) in intervals.items()
        }
        rows.append(
            {
                "rho": str(rho),
                **covers,
                "bootstrap_over_analytic": boot.std_errors[name] / fit.std_errors[name],
            }
        )
    return rows


def rho_coverage(panels: int = 400) -> pd.DataFrame:
    """Rho in `rip`, at three true values, with 100 replicates a panel."""
    by_rho = over_seeds(_rho, panels).drop(columns="seed").groupby("rho")
    return (
        by_rho.mean()
        .assign(bootstrap_over_analytic=by_rho["bootstrap_over_analytic"].median())
        .reset_index()
    )
