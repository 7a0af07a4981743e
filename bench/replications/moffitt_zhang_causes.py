"""Why Moffitt and Zhang's results differ on the extract: its missing lower tail, and a split of
the variance that the moments hardly determine."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

import earndyn as ed
from bench.replications.floor import left_skewed, with_floor
from bench.replications.moffitt_zhang_tables import (
    MIDDLE_AGES,
    paper_estimates,
    paper_table,
    transitory_share,
)
from bench.replications.page import Section, Table
from bench.replications.studies import Progress
from earndyn.cli.runner import Run

PANELS = 10
# This skewness gives simulated residuals about the range that the paper's Appendix Table 1 prints.
SHOCK_SKEWNESS = -3.0
# About this share of men is below the other years' floor in 1992.
FALL_PROBABILITY = 0.05
PAPER_RESIDUALS = {"variance": 0.589**2, "lowest": -4.716, "highest": 2.271}
RESTORED = "Extract, with a simulated lower tail"
EVEN_FLOOR, UNEVEN_FLOOR = "as in the main fit", "1992 as the extract has it"


def with_lower_tail(extract: ed.Panel, variance: float, seed: int) -> ed.Panel:
    """Give the extract's residuals rare simulated falls that last one year and add `variance`.

    A fall has probability p and an exponential size with mean m, so its variance is p (2 - p) m^2.
    """
    generator = np.random.default_rng(seed)
    rows = extract.to_frame()
    size = np.sqrt(variance / (FALL_PROBABILITY * (2 - FALL_PROBABILITY)))
    has_fall = generator.random(len(rows)) < FALL_PROBABILITY
    falls = has_fall * generator.exponential(size, len(rows))
    rows["residual"] -= falls - FALL_PROBABILITY * size
    return ed.Panel(rows, id="id", year="year", age="age", residual="residual", min_count=1)


def _statistics(panel: ed.Panel, fit: ed.Fit) -> dict[str, float]:
    rows = panel.to_frame()
    residuals = rows.loc[rows["age"] >= 30, "residual"]
    return {
        "rows": len(residuals),
        "variance": residuals.var(),
        "lowest": residuals.min(),
        "highest": residuals.max(),
        "changes": fit.decomposition(MIDDLE_AGES, changes=2)["total"].mean(),
        "share": transitory_share(fit),
    }


def _experiments(
    fit: ed.Fit, extract: ed.Panel, missing_variance: float, progress: Progress
) -> pd.DataFrame:
    """Fit panels that lose the paper's lower tail, and copies of the extract that gain one."""
    records = []

    def record(name: str, panel: ed.Panel) -> None:
        records.append({"panel": name, **_statistics(panel, ed.fit(panel, fit.model, fit.design))})

    progress(f"  {PANELS} copies of the extract with a simulated lower tail")
    for seed in range(PANELS):
        record(RESTORED, with_lower_tail(extract, missing_variance, seed))
    truth = paper_estimates()
    for kind, shocks in (("normal", None), ("skewed", {"transitory": left_skewed(SHOCK_SKEWNESS)})):
        progress(f"  {PANELS} simulated panels with {kind} shocks, fitted whole and with the floor")
        for seed in range(PANELS):
            whole = ed.simulate(fit.model, truth, like=extract, shocks=shocks, seed=seed)
            record(f"Simulated, {kind} shocks, whole", whole)
            record(f"Simulated, {kind} shocks, with the floor", with_floor(whole, extract))
    return pd.DataFrame(records)


def _experiment_table(means: pd.DataFrame, simulations: pd.DataFrame) -> Table:
    shares = simulations.groupby("panel")["share"]
    ranges = shares.agg(lambda share: f" ({share.min():.0%} to {share.max():.0%})")
    cells = pd.DataFrame(
        {
            "Person-years": means["rows"].map("{:,.0f}".format),
            "Variance": means["variance"].map("{:.3f}".format),
            "Lowest residual": means["lowest"].map("{:.1f}".format),
            "Highest residual": means["highest"].map("{:.1f}".format),
            "Fitted variance of two-year changes": means["changes"].map("{:.3f}".format),
            "Transitory share": means["share"].map("{:.0%}".format)
            + ranges.reindex(means.index, fill_value=""),
        }
    )
    return Table(
        "moffitt_zhang_simulations",
        "Adding a lower tail to the extract, and cutting it from panels simulated from the paper",
        cells.rename_axis("Panel").reset_index(),
        f"Rows with simulated data are means over {PANELS} panels, with the range of the share in "
        "parentheses. The last two columns are for ages 40-49, and the others for ages 30-59. "
        f"Skewed transitory shocks have a skewness of {SHOCK_SKEWNESS:.0f}. The tail that is "
        "added to the extract is sized to close the gap in the variance of changes.",
    )


def _around_1992(fits: Mapping[str, ed.Fit]) -> pd.DataFrame:
    """Return the variance of residuals in 1990-94, as a mean over the three age groups."""
    variances = {"Paper (fitted)": paper_table(3).filter(like="total").mean(axis=1)}
    for label, model in (("Even floor", EVEN_FLOOR), ("As the extract has it", UNEVEN_FLOOR)):
        fit = fits[model]
        by_age = [fit.decomposition(ages)["data"] for ages in fit.design.age_groups]
        variances[label] = pd.concat(by_age, axis=1).mean(axis=1)
    return pd.DataFrame(variances).loc[1990:1994].T


def _variations_table(fits: Mapping[str, ed.Fit]) -> Table:
    cells = pd.DataFrame(
        {
            "Variation": name,
            "Objective": f"{fit.objective:.4g}",
            "Total variance": f"{fit.decomposition(MIDDLE_AGES)['total'].mean():.3f}",
            "Transitory share": f"{transitory_share(fit):.0%}",
            "Verdict": fit.verdict.level,
        }
        for name, fit in fits.items()
    )
    return Table(
        "moffitt_zhang_variations",
        "The fit to the extract, with one choice changed at a time",
        cells,
        "Variances are means over the years at ages 40-49. Objectives can be compared only between "
        "rows with the same sample and weights: the first two and the last.",
    )


def section(variations: Run, progress: Progress) -> Section:
    """Run the experiments on the fits of moffitt_zhang_variations.toml."""
    fit, extract = variations.results[EVEN_FLOOR], variations.samples[EVEN_FLOOR]
    from_paper = ed.fit(extract, fit.model, fit.design, starts=paper_estimates())
    fits = {**variations.results, "one start, at the paper's estimates": from_paper}

    table3 = paper_table(3).mean()
    paper = PAPER_RESIDUALS | {
        "rows": 36_403,
        "changes": paper_table(4)["total"].mean(),
        "share": table3["transitory 40-49"] / table3["total 40-49"],
    }
    real = pd.DataFrame({"Paper": paper, "Extract": _statistics(extract, fit)}).T
    gaps = real.loc["Paper"] - real.loc["Extract"]
    # A shock that lasts one year adds twice its variance to the variance of a change.
    simulations = _experiments(fit, extract, gaps["changes"] / 2, progress)
    means = pd.concat([real, simulations.groupby("panel", sort=False).mean()])
    whole, cut = (means.loc[f"Simulated, skewed shocks, {s}"] for s in ("whole", "with the floor"))
    explained = (whole - cut) / gaps
    restored = simulations.loc[simulations["panel"] == RESTORED, "share"]

    around_1992 = _around_1992(fits)
    in_1992 = around_1992[1992]
    shares = [transitory_share(each) for each in fits.values()]
    band = ed.figure_data(fit, "shares").query("component == 'transitory'")
    results = [
        f"The variance of residuals is {real.loc['Extract', 'variance']:.3f} in the extract and "
        f"{paper['variance']:.3f} in the paper. The fitted variance of two-year changes is "
        f"{real.loc['Extract', 'changes']:.3f} and {paper['changes']:.3f}.",
        f"On panels simulated with skewed shocks, the extract's floor drops "
        f"{1 - cut['rows'] / whole['rows']:.0%} of the rows. That accounts for "
        f"{explained['variance']:.0%} of the first gap and "
        f"{explained['changes']:.0%} of the second.",
        f"In 1992, when the floor was lower, the extract's variance is "
        f"{in_1992['As the extract has it']:.3f} and the paper's {in_1992['Paper (fitted)']:.3f}. "
        f"With the other years' floor it is {in_1992['Even floor']:.3f}.",
        f"The transitory share at ages 40-49 is {transitory_share(fit):.0%} in the extract and "
        f"{paper['share']:.0%} in the paper. With a simulated lower tail added, the extract "
        f"gives {restored.mean():.0%} ({restored.min():.0%} to {restored.max():.0%}). With the "
        f"floor, the skewed simulated panels still give {cut['share']:.0%}.",
        f"Across {len(fits)} variations of the fit the share is {min(shares):.0%} to "
        f"{max(shares):.0%}. Over all ages, its 95% interval in the average year is "
        f"{band['lower'].mean():.0%} to {band['upper'].mean():.0%}.",
    ]
    return Section(
        "Moffitt and Zhang (2018): the missing lower tail, and the weakly identified split",
        "The extract keeps a household only if it earned $5 an hour, in dollars of 2010. The "
        "wife's hours count, but her earnings are recorded as zero in every year except 1992. So a "
        "man whose wife works full time is dropped if he earns less than about $20,000.",
        results,
        [
            _experiment_table(means, simulations),
            Table(
                "moffitt_zhang_1992",
                "The variance of residuals around 1992, the one year with a lower floor",
                around_1992.map("{:.3f}".format).rename_axis("Sample").reset_index(),
                "Each number is the mean over the three age groups.",
            ),
            _variations_table(fits),
        ],
    )
