"""fit_nonlinear on simulated panels: the error of its surface, its bands and its test."""

import numpy as np
import pandas as pd

import earndyn as ed
from bench.studies.harness import Rows, over_seeds
from tests.twins.nonlinear import panel_from, simulated

KINDS = ("AR(1)", "random walk", "nonlinear")
# Of every 17 panels. The size of a test needs more of them than its power does.
_TURNS = [KINDS[0], KINDS[1]] * 7 + [KINDS[2]] * 3


def _large(seed: int) -> Rows:
    frame, truth = simulated(kind := KINDS[seed % 3], 10_000, seed, gaps=0.1)
    errors = ed.fit_nonlinear(panel_from(frame), seed=seed, reps=0).persistence().to_numpy() - truth
    return [{"process": kind, "error": np.sqrt(np.mean(errors**2)), "cell": np.abs(errors).max()}]


def recovery(panels: int = 12) -> pd.DataFrame:
    """Panels of 10,000 people in six waves, of which a tenth are missing."""
    columns = {
        "mean": ("error", "mean"),
        "largest": ("error", "max"),
        "worst_cell": ("cell", "max"),
    }
    return over_seeds(_large, panels).groupby("process", sort=False).agg(**columns).reset_index()


def _small(seed: int) -> Rows:
    frame, truth = simulated(kind := _TURNS[seed % len(_TURNS)], 1000, seed)
    fit = ed.fit_nonlinear(panel_from(frame), seed=seed, reps=19)
    cells, mean = fit.persistence(bands=True), fit.conf_int().loc["mean_persistence"]
    row = {
        "process": kind,
        "rejected": fit.test.pvalue <= 0.05,
        "covered": (
            (cells["lower"] <= truth.ravel()) & (truth.ravel() <= cells["upper"])
        ).to_numpy(),
        "mean_covered": mean["lower"] <= truth.mean() <= mean["upper"],
        "error": np.sqrt(np.mean((cells["estimate"] - truth.ravel()) ** 2)),
        "warned": bool(fit.verdict.warnings),
    }
    return [row]


def inference(panels: int = 170) -> pd.DataFrame:
    """Panels of 1,000 people in six waves, each with 19 resamples and 19 linear panels."""
    found, rows = over_seeds(_small, panels), []
    linear = found[found["process"] != KINDS[2]]
    for name, own in [
        *linear.groupby("process"),
        ("both linear", linear),
        (KINDS[2], found.drop(linear.index)),
    ]:
        by_cell = np.mean(own["covered"].tolist(), axis=0)
        means = own[["rejected", "mean_covered", "error", "warned"]].mean()
        rows.append(
            {
                "process": name,
                "panels": len(own),
                "coverage": by_cell.mean(),
                "lowest": by_cell.min(),
                **means,
            }
        )
    return pd.DataFrame(rows)
