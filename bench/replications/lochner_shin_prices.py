"""How much of the rise in inequality among men in the PSID was due to skill prices."""

import pandas as pd

import earndyn as ed
from bench.replications.page import Pictures, Section, Table
from earndyn.cli.runner import Run

# The last wave in which the permanent and transitory variances can be told apart, with an MA(3).
FIRST, PEAK, LAST = 1970, 1985, 2002
SPANS = [(FIRST, PEAK), (PEAK, LAST), (FIRST, LAST)]


def _with_interval(value: float, lower: float, upper: float, form: str = ".3f") -> str:
    return f"{value:{form}} [{lower:{form}}, {upper:{form}}]"


def _variance(row: pd.Series) -> str:
    return _with_interval(row["value"], row["lower"], row["upper"])


def _share(change: pd.DataFrame) -> str:
    return _with_interval(*change.loc["share", ["value", "lower", "upper"]], ".0%")


def section(run: Run, report: str) -> Section:
    """Hold the linear model's skill prices at their first value, and split the changes."""
    held = ed.counterfactual(run.results["linear"], hold={"skill.price": FIRST})
    changes = {span: held.change(*span) for span in SPANS}
    results = [
        f"From {first} to {last}, the variance changed by {_variance(change.loc['fitted'])}. Skill "
        f"prices account for {_variance(change.loc['difference'])}"
        + (f", which is {_share(change)} of it." if change.loc["fitted", "lower"] > 0 else ".")
        for (first, last), change in changes.items()
    ]
    parts = {f"{a} to {b}": held.split_change(a, b).apply(_variance, axis=1) for a, b in SPANS}
    table = pd.DataFrame(parts).rename(index=str.capitalize).rename_axis("Due to").reset_index()
    figures = {
        f"skill_prices_{name}": ed.figure(held, name) for name in ("counterfactual", "difference")
    }
    return Section(
        "How much of the rise in inequality was skill prices?",
        "The counterfactual holds the price of skill at its 1970 level in every year, in Lochner "
        "and Shin's linear model. Brackets hold 95% intervals.",
        results,
        [Table("lochner_shin_change", "The change in the variance of residuals, by cause", table)],
        [
            Pictures(
                "The variance with skill prices as in 1970",
                "The paper has no such figure.",
                figures,
            )
        ],
        {"earndyn's report on this fit": report},
    )
