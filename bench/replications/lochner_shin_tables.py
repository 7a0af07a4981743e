"""Lochner and Shin's sample and their Tables 1 and 2, beside ours."""

from collections.abc import Mapping

import pandas as pd

import earndyn as ed
from bench.replications.claims import DIFFERS, REPRODUCES, parameter_outcome, tally, with_error
from bench.replications.page import Section, Table
from bench.replications.studies import published
from earndyn.cli.runner import Run

BASELINE = "yearly prices, MA(3)"
# The paper's tests: the restricted model, the general one, and whether it rejects at 5%.
TESTS = [
    ("constant prices, MA(3)", BASELINE, True),
    ("yearly prices, MA(1)", "yearly prices, MA(2)", True),
    ("yearly prices, MA(2)", BASELINE, False),
]


def compared_estimates(fits: Mapping[str, ed.Fit]) -> pd.DataFrame:
    """Return the rows of the paper's Tables 1 and 2 for these fits, with our estimates added."""
    rows = published("lochner_shin_tables")
    rows = rows[rows["model"].isin(list(fits))]
    places = list(zip(rows["model"], rows["parameter"]))
    rows = rows.assign(
        ours=[fits[model].params[name] for model, name in places],
        our_error=[fits[model].std_errors[name] for model, name in places],
        our_objective=[fits[model].objective for model, _ in places],
    )
    outcomes = map(parameter_outcome, rows["ours"], rows["estimate"], rows["std_error"])
    return rows.assign(outcome=list(outcomes))


def _estimates_table(number: int, rows: pd.DataFrame) -> Table:
    cells = pd.DataFrame(
        {
            "Model": row.model,
            "Parameter": row.symbol,
            "Paper": with_error(row.estimate, row.std_error),
            "Ours": with_error(row.ours, row.our_error),
            "Result": row.outcome,
            "Objective, paper": f"{row.objective:.1f}",
            "Objective, ours": f"{row.our_objective:.1f}",
        }
        for row in rows.itertuples()
    )
    return Table(
        f"lochner_shin_table_{number}",
        f"Table {number}: the transitory process",
        cells,
        "Standard errors are in parentheses. An estimate reproduces if it lies within 1.96 of the "
        "paper's standard errors of the paper's estimate. The objective grows with the square of "
        "the variances, so compare only its ratios between models.",
    )


def _tests_table(fits: Mapping[str, ed.Fit]) -> Table:
    decisions = {True: "rejects", False: "does not reject"}
    rows = []
    for restricted, general, paper_rejects in TESTS:
        pvalue = ed.compare(fits[restricted], fits[general]).pvalue
        rows.append(
            {
                "Null": restricted,
                "Alternative": general,
                "Paper": decisions[paper_rejects],
                "Our p-value": "below 0.001" if pvalue < 0.001 else f"{pvalue:.3f}",
                "Result": REPRODUCES if (pvalue < 0.05) == paper_rejects else DIFFERS,
            }
        )
    return Table(
        "lochner_shin_tests",
        "Tests between the columns of Table 1, at the 5% level",
        pd.DataFrame(rows),
        "The paper refers the fall in the objective to a chi-squared distribution, which is right "
        "only with optimal weights. earndyn uses the statistic's distribution under count weights.",
    )


def _sample_table(panel: ed.Panel) -> Table:
    rows = panel.to_frame(["educ", "race"])
    schooling = rows["educ"].value_counts(normalize=True).sort_index().to_numpy()
    shares = [schooling[:3].sum(), *schooling[3:]]
    cells = [
        ("Men", "3,302", f"{panel.n_people:,}"),
        ("Person-years", "33,207", f"{panel.n_observations:,}"),
        ("Mean age", "47", f"{rows['age'].mean():.0f}"),
        ("White, black", "92%, 6%", ", ".join(f"{(rows['race'] == r).mean():.0%}" for r in (1, 2))),
        (
            "Years of schooling: under 12, 12, 13-15, 16, more",
            "16%, 34%, 20%, 21%, 10%",
            ", ".join(f"{share:.0%}" for share in shares),
        ),
    ]
    return Table(
        "lochner_shin_sample",
        "The sample",
        pd.DataFrame(cells, columns=["Statistic", "Paper", "Ours"]),
        "We give a man the highest schooling that he ever reports, and the paper his current one.",
    )


def _variations_table(variations: Run) -> Table:
    rows = []
    for name, fit in variations.results.items():
        variances = fit.decomposition()
        rows.append(
            {
                "Sample and estimator": name,
                "Variance in 1992": f"{variances.loc[1992, 'data']:.3f}",
                "Skill's share": f"{fit.decomposition(measure='share')['skill'].mean():.0%}",
                "Priced skill in 1970, 1982, 2000": ", ".join(
                    f"{variances.loc[year, 'skill']:.3f}" for year in (1970, 1982, 2000)
                ),
                "MA coefficients": ", ".join(f"{b:.3f}" for b in fit.params.filter(like=".ma[")),
            }
        )
    return Table(
        "lochner_shin_variations",
        "The baseline model with other samples and estimators",
        pd.DataFrame(rows),
        "The share is of the residual variance, averaged over the years. With the uneven floor, a "
        "man needs only $5 for each of his own hours, which admits lower earnings in 1992 alone.",
    )


def section(run: Run, variations: Run, report: str) -> Section:
    """Compare the fits of lochner_shin_tables.toml with the paper's."""
    estimates = compared_estimates(run.results)
    tables = {number: _estimates_table(number, rows) for number, rows in estimates.groupby("table")}
    baseline = estimates[estimates["model"] == BASELINE]
    ours, paper = (", ".join(f"{b:.3f}" for b in baseline[key]) for key in ("ours", "estimate"))
    tests = _tests_table(run.results)
    results = [
        f"Estimates in Table {number}: {tally(table.cells['Result'])}."
        for number, table in tables.items()
    ]
    return Section(
        "Lochner and Shin (2014): Tables 1 and 2",
        "The sample is male household heads aged 30-59 in 1970-2008. The trimming, the first "
        "stage, the moments and the count weights are the paper's.",
        [
            f"The baseline model's MA coefficients are {ours}. The paper's are {paper}.",
            *results,
            f"Tests between models: {tally(tests.cells['Result'])}.",
        ],
        [
            _sample_table(run.samples[BASELINE]),
            *tables.values(),
            tests,
            _variations_table(variations),
        ],
        reports={"earndyn's report on these fits": report},
    )
