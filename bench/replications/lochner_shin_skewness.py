"""What the extract's floor, and a sample of this size, do to the estimates of skewness."""

import pandas as pd

import earndyn as ed
from bench.replications.floor import left_skewed, with_floor
from bench.replications.page import Table
from bench.replications.studies import Progress
from earndyn.cli.runner import Run

PANELS = 5
# The components then have about the skewness of the paper's Figure 12.
SHOCKS = {"permanent": left_skewed(-4.0), "transitory": left_skewed(-3.0)}
# The extract has about half the variance of earnings changes that Moffitt and Zhang report.
TRANSITORY_SCALE = 2.0
COMPONENTS = ["skill", "permanent", "transitory"]


def _mean_skewness(fit: ed.Fit) -> pd.Series:
    return fit.decomposition(measure="skewness").loc[:2002, COMPONENTS].mean()


def experiment_table(run: Run, progress: Progress) -> Table:
    """Fit the constrained cubic model to simulated panels, with and without the floor."""
    progress(f"  {PANELS} simulated panels with skewed shocks, fitted whole and with the floor")
    linear, cubic = run.results["linear"], run.results["constrained cubic"]
    extract = run.samples["linear"]
    truth = linear.solution.copy()
    truth[truth.index.str.startswith("transitory.var")] *= TRANSITORY_SCALE
    estimates = {}
    for seed in range(PANELS):
        whole = ed.simulate(linear.model, truth, like=extract, shocks=SHOCKS, seed=seed)
        for state, panel in (("whole", whole), ("with the floor", with_floor(whole, extract))):
            fit = ed.fit(panel, cubic.model, cubic.design)
            estimates[f"Simulated, {state}", seed] = _mean_skewness(fit)
    by_panel = pd.DataFrame(estimates).T.groupby(level=0)
    cells = by_panel.agg(lambda each: f"{each.mean():.1f} ({each.min():.1f} to {each.max():.1f})")
    cells.loc["Extract"] = _mean_skewness(cubic).map("{:.1f}".format)
    return Table(
        "lochner_shin_skewness_simulation",
        "Estimated skewness on simulated panels, with and without the extract's floor",
        cells.rename(columns=str.capitalize).rename_axis("Panel").reset_index(),
        f"Each cell has the mean and the range over {PANELS} panels of the constrained cubic "
        "model's estimate. The panels are simulated from our linear fit, with its transitory "
        "variances doubled. Skill is normal, so its true skewness is zero. Permanent shocks have a "
        "skewness of -4, and transitory shocks -3.",
    )
