"""Whether the bands of counterfactuals, forecasts and lifetimes cover the true values."""

import warnings
from functools import cache

import pandas as pd

import earndyn as ed
from bench.studies.harness import Rows, over_seeds

YEARS, AGES, PEOPLE = range(1980, 1996), (25, 54), 5000
_SLOW_EVERY = 4  # Lifetimes and bootstraps take longest, so they use one panel in so many.
# The last three years have the same parameters, so the rule for the future is true.
_RISE = {year: min(year, 1993) - 1980 for year in YEARS}
CASES = {
    "`lochner_shin`": (
        ed.presets.lochner_shin(ma=1, base_year=1980),
        {
            "skill.var": 0.1,
            "transitory.ma": 0.3,
            **{f"skill.price[{t}]": 1 + 0.02 * rise for t, rise in _RISE.items() if rise},
            **{f"permanent.var[{t}]": 0.015 + 0.001 * rise for t, rise in _RISE.items()},
            **{f"transitory.var[{t}]": 0.05 + 0.002 * rise for t, rise in _RISE.items()},
        },
    ),
    "`rip`": (
        ed.presets.rip(),
        {
            "profile.var_level": 0.08,
            "persistent.rho": 0.9,
            "persistent.var": 0.03,
            "transitory.var": 0.06,
        },
    ),
}


def _over_time(fit: ed.Fit | ed.Bootstrap) -> dict[str, pd.DataFrame]:
    """Return the quantities that depend on the sample's mix of ages."""
    if "skill.var" in fit.params:
        held = ed.counterfactual(fit, hold={"skill.price": 1980})
        parts = held.split_change(1980, 1992).drop("total")
        tables = {
            "Effect of prices on the change": held.change(1980, 1992).loc[["difference"]],
            "Its share of the change": held.change(1980, 1992).loc[["share"]],
            "Parts of the change": parts,
        }
    else:
        held, tables = ed.counterfactual(fit, values={"persistent.rho": 0.8}), {}
    return tables | {
        "Counterfactual variances": held.bands().xs(1990, level="year"),
        "Forecast variances, 15 years on": ed.forecast(fit, 2010).bands(),
    }


def _over_life(fit: ed.Fit) -> dict[str, pd.DataFrame]:
    life = ed.lifetime_inequality(fit, cohort=1950, ages=AGES)
    return {
        "Lifetime variance, Gini and gaps": life.table.loc[["variance", "gini", "90-10", "50-10"]],
        "Share known at entry": life.table.loc[["share known at entry"]],
        "Staying in the lowest fifth": life.mobility(10, bands=True).loc[[(1, 1)]],
    }


def _at_truth(case: str, seed: int) -> tuple[ed.Panel, ed.Fit]:
    model, truth = CASES[case]
    panel = ed.simulate(model, truth, people=PEOPLE, years=YEARS, ages=AGES, missing=0.1, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        return panel, ed.fit(panel, model, fix=truth, diagnostics=False)


@cache
def _true_life(case: str) -> dict[str, pd.DataFrame]:
    return _over_life(_at_truth(case, 0)[1])


def trial(seed: int) -> Rows:
    rows = []
    for case, (model, _) in CASES.items():
        panel, at_truth = _at_truth(case, seed)
        right, fit = _over_time(at_truth) | _true_life(case), ed.fit(panel, model)
        found = {"fit": _over_time(fit)}
        if seed % _SLOW_EVERY == 0:
            found["fit"] |= _over_life(fit)
            found["bootstrap"] = _over_time(ed.bootstrap(fit, 200, seed=seed, progress=False))
        if "skill.var" in fit.params:  # Only this model's estimates often reach a bound.
            found["unbounded"] = _over_time(ed.fit(panel, model, bounded=False))
        for source, tables in found.items():
            for name, table in tables.items():
                truth = right[name]["value"][table.index]
                covers = (table["lower"] <= truth) & (truth <= table["upper"])
                rows.append({"model": case, "quantity": name, source: covers.mean()})
    return rows


def record(panels: int = 2000) -> pd.DataFrame:
    rows = over_seeds(trial, panels).drop(columns="seed")
    return rows.groupby(["model", "quantity"], sort=False).mean().reset_index()
