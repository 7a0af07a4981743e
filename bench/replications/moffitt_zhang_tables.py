"""Moffitt and Zhang's Appendix Tables 2 to 4, beside ours."""

from math import inf

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import earndyn as ed
from bench.replications.claims import Claim, claims_table, parameter_outcome, tally, with_error
from bench.replications.page import Pictures, Section, Table
from bench.replications.studies import published
from earndyn.cli.runner import Run
from earndyn.reporting.styles import component_style

# The study's models, and their columns in the published Table 2.
MODELS = {"calendar trends": "trends", "no calendar trends": "no_trends"}
MIDDLE_AGES = (40, 49)
PARTS = ("permanent", "transitory", "total")
# A mean variance reproduces within this share of the paper's, and a path above this correlation.
TOLERANCE = 0.1
LEAST_CORRELATION = 0.8


def paper_estimates() -> dict[str, float]:
    """Return the first column of the paper's Table 2, by earndyn's parameter names."""
    return published("moffitt_zhang_table2").set_index("parameter")["trends"].to_dict()


def paper_table(number: int) -> pd.DataFrame:
    return published(f"moffitt_zhang_table{number}").set_index("year")


def transitory_share(fit: ed.Fit) -> float:
    """Return the mean transitory variance at ages 40-49 over the mean total variance."""
    variances = fit.decomposition(MIDDLE_AGES).mean()
    return variances["transitory"] / variances["total"]


def _parameter_cells(fit: ed.Fit, model: str) -> pd.DataFrame:
    column = MODELS[model]
    rows = published("moffitt_zhang_table2").dropna(subset=column)
    return pd.DataFrame(
        {
            "Model": model,
            "Symbol": symbol,
            "Parameter": name,
            "Paper": with_error(paper, error),
            "Ours": with_error(fit.params[name], fit.std_errors[name]),
            "Result": parameter_outcome(fit.params[name], paper, error),
        }
        for name, symbol, paper, error in rows[
            ["parameter", "symbol", column, f"{column}_se"]
        ].values
    )


def _by_year_cells(paper: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    cells = {
        f"{column.replace('.', ' ').capitalize()}, {source}": table[column].map("{:.3f}".format)
        for column in paper
        for source, table in (("paper", paper), ("ours", ours))
    }
    return pd.DataFrame(cells).rename_axis("Year").reset_index()


def _level_and_path(topic: str, name: str, paper: pd.Series, ours: pd.Series) -> list[Claim]:
    low, high = (round(paper.mean() * (1 + sign * TOLERANCE), 3) for sign in (-1, 1))
    return [
        Claim(topic, f"The level of the {name}", "Mean over the years", low, high, ours.mean()),
        Claim(
            topic,
            f"The path of the {name}",
            "Correlation with the paper's, over the years",
            LEAST_CORRELATION,
            inf,
            paper.corr(ours),
            digits=2,
        ),
    ]


def _claims(levels: pd.DataFrame, changes: pd.DataFrame, level_share: float) -> list[Claim]:
    table3, table4 = paper_table(3), paper_table(4)
    claims = []
    for part in PARTS:
        column = f"{part} 40-49"
        claims += _level_and_path("Table 3", f"{part} variance", table3[column], levels[column])
    statement = "About two-thirds of the variance is transitory"
    claims.append(
        Claim("Table 3", statement, "Ratio of the means", 0.6, 0.75, level_share, digits=2)
    )
    claims += _level_and_path("Table 4", "variance of changes", table4["total"], changes["total"])
    share = changes["transitory"].mean() / changes["total"].mean()
    statement = "The variance of changes is almost all transitory"
    claims.append(Claim("Table 4", statement, "Ratio of the means", 0.9, inf, share, digits=2))
    return claims


def _overlay(paper: pd.DataFrame, ours: pd.DataFrame, label: str) -> Figure:
    """Draw the paper's path and ours, with a panel for each of the paper's columns."""
    figure = Figure(figsize=(3.1 * paper.shape[1] + 0.6, 3.3), layout="constrained")
    panels = np.ravel(figure.subplots(1, paper.shape[1], sharey=True))
    for axes, column in zip(panels, paper):
        colour, _ = component_style(column, PARTS)
        axes.plot(paper[column], color="#888888", linestyle="--", label="Moffitt and Zhang")
        axes.plot(ours[column], color=colour, label="earndyn, on the extract")
        axes.set(title=column.capitalize(), xlabel="Year")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize=8, loc="upper left")
    panels[0].set(ylabel=label, ylim=(0, 1.25 * max(paper.max().max(), ours.max().max())))
    return figure


def _loadings(estimates: pd.Series) -> pd.DataFrame:
    """Arrange the calendar loadings by year and component. Both are one in 1970."""
    places = estimates.index.str.extract(r"(\w+)\.loading\[(\d+)\]")
    table = places.assign(value=estimates.to_numpy()).dropna(subset=0)
    table = table.pivot(index=1, columns=0, values="value").rename(index=int)
    return table.reindex([1970, *table.index], fill_value=1.0)


def _pictures(fit: ed.Fit, changes: pd.DataFrame) -> list[Pictures]:
    paper_levels = paper_table(3).filter(like="40-49").set_axis(PARTS, axis=1)
    loadings = _overlay(_loadings(pd.Series(paper_estimates())), _loadings(fit.params), "Loading")
    levels = _overlay(paper_levels, fit.decomposition(MIDDLE_AGES)[list(PARTS)], "Variance")
    volatility = _overlay(
        paper_table(4)[list(PARTS)], changes[list(PARTS)], "Variance of two-year changes"
    )
    return [
        Pictures(
            "The paper's Figures 4 and 5: the calendar loadings alpha and beta",
            "In the paper: Both rise until the 1980s, stay level, and rise again from about 2008.",
            {"moffitt_zhang_figures_4_5_loadings": loadings},
        ),
        Pictures(
            "The paper's Figure 6 and Table 3: the variance at ages 40-49",
            "In the paper: About two-thirds is transitory, and that part rises the most.",
            {"moffitt_zhang_figure_6_variances": levels},
        ),
        Pictures(
            "The paper's Table 4: the variance of two-year changes at ages 40-49",
            "In the paper: It rises until the mid-1980s and in the Great Recession, and is almost "
            "all transitory.",
            {"moffitt_zhang_table_4_changes": volatility},
        ),
    ]


def section(run: Run, report: str) -> Section:
    """Compare the fits of moffitt_zhang.toml with the paper's tables."""
    fit = run.results["calendar trends"]
    parameters = pd.concat([_parameter_cells(run.results[model], model) for model in MODELS])
    is_loading = parameters["Parameter"].str.contains("loading")
    table3, table4 = paper_table(3), paper_table(4)
    by_age = [
        fit.decomposition(ages).add_suffix(f" {ages[0]}-{ages[1]}")
        for ages in fit.design.age_groups
    ]
    levels = pd.concat(by_age, axis=1).loc[table3.index]
    changes = fit.decomposition(MIDDLE_AGES, changes=2).combine_first(
        fit.decomposition(MIDDLE_AGES, changes=2, measure="terms")
    )
    changes = changes.loc[table4.index]
    claims = _claims(levels, changes, transitory_share(fit))
    rule = "An estimate reproduces if it lies within 1.96 of the paper's standard errors of theirs."
    tables = [
        Table(
            "moffitt_zhang_table_2",
            "Table 2: the parameters of the process",
            parameters[~is_loading],
            f"{rule} The deltas have such large standard errors in the first model that almost any "
            "value passes.",
        ),
        Table(
            "moffitt_zhang_table_2_loadings",
            "Table 2: the calendar loadings, year by year",
            parameters[is_loading],
            rule,
            is_long=True,
        ),
        Table(
            "moffitt_zhang_summary",
            "Tables 3 and 4 in summary, at ages 40-49",
            claims_table(claims),
            f"The ranges are ours: a level must be within {TOLERANCE:.0%} of the paper's.",
        ),
        Table(
            "moffitt_zhang_table_3",
            "Table 3: the variances, year by year",
            _by_year_cells(table3, levels),
            "The paper omits 1996. The years that it interpolates are left out here.",
            is_long=True,
        ),
        Table(
            "moffitt_zhang_table_4",
            "Table 4: the variance of two-year changes and its terms, year by year",
            _by_year_cells(table4, changes),
            "The terms are the later and the earlier variance, and minus twice the covariance.",
            is_long=True,
        ),
    ]
    results = [
        f"Table 2, parameters of the process: {tally(parameters['Result'][~is_loading])}.",
        f"Table 2, calendar loadings: {tally(parameters['Result'][is_loading])}.",
        *(
            f"{topic}, in summary: {tally(c.outcome for c in claims if c.topic == topic)}."
            for topic in ("Table 3", "Table 4")
        ),
    ]
    return Section(
        "Moffitt and Zhang (2018): Tables 2 to 4",
        f"The sample is male household heads in 1970-2014, with {fit.n_moments:,} moments (the "
        "paper has 1,417). The paper says that it uses conventional minimum distance, and names "
        "no weights. These fits have count weights, and the next section has equal weights too. "
        f"earndyn's verdict on the fit is {fit.verdict.level}.",
        results,
        tables,
        _pictures(fit, changes),
        {"earndyn's report on these fits": report},
    )
