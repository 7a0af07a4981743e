"""fit_simulated: its recovery of a known process, and its fit to the paper's moments."""

from pathlib import Path

import pandas as pd

import earndyn as ed
from bench.studies.harness import Rows, over_seeds

PAPERS_MOMENTS = Path(__file__).resolve().parents[3] / "shared/data/gkos"
# Not the published values, of which the ranges of starting points might be thought to know.
TRUTH = ed.presets.gkos().with_params(
    {
        "profile.sd_level": 0.4, "profile.sd_slope": 0.15, "profile.corr": 0.3,
        "persistent.rho": 0.94, "persistent.sd_initial": 0.55, "persistent.prob": 0.25,
        "persistent.sd_1": 0.45, "transitory.prob": 0.2, "transitory.mean": -0.1,
        "nonemployment.rate": 0.3, "nonemployment.constant": -3.0, "nonemployment.persistent": -3.5,
        "nonemployment.interaction": -1.0,
    }
)  # fmt: skip


def _trial(seed: int) -> Rows:
    register = ed.simulate(TRUTH, people=200_000, missing=0.1, seed=1000 + seed)
    fit = ed.fit_simulated(
        ed.distribution_moments(register, floor=1.5), ed.presets.gkos(), seed=seed
    )
    table = fit.tidy().assign(truth=TRUTH.params)
    return (
        table.assign(
            squared=(table["estimate"] - table["truth"]) ** 2,
            length=table["upper"] - table["lower"],
            coverage=table["truth"].between(table["lower"], table["upper"]),
        )
        .reset_index()
        .to_dict("records")
    )


def recovery(panels: int = 10) -> pd.DataFrame:
    """Registers of 200,000 people at the ages 25 to 60, with a tenth of their years missing."""
    columns = ["truth", "squared", "length", "coverage"]
    means = over_seeds(_trial, panels).groupby("parameter", sort=False)[columns].mean()
    return means.assign(rmse=means.pop("squared") ** 0.5).reset_index()


def _on_papers_moments(seed: int) -> Rows:
    moments, published = ed.read_gkos_moments(PAPERS_MOMENTS), ed.presets.gkos()
    fit = ed.fit_simulated(moments, published, seed=seed)
    # With the fit's seed and 16 sets, these are the same fresh draws on which the fit is scored.
    theirs = ed.simulated_objective(moments, published, reps=16, seed=seed).loc["total"]
    intervals = fit.conf_int()
    is_inside = published.params.between(intervals["lower"], intervals["upper"])
    return [
        {
            "fit": fit.objective,
            "published": theirs["objective"],
            "sd": theirs["sd"],
            "inside": int(is_inside.sum()),
        }
    ]


def papers_moments(seeds: int = 6) -> pd.DataFrame:
    """The default fit to the paper's moments from several seeds, beside the published values."""
    return over_seeds(_on_papers_moments, seeds)
