"""Whether the intervals of pass-throughs cover, on a two-outcome panel with gaps."""

import pandas as pd

import earndyn as ed
from bench.studies.harness import Rows, over_seeds

TRUTH = {
    "permanent.var": 0.03, "permanent.pass_through": 0.64, "transitory.var": 0.04,
    "transitory.pass_through": 0.05, "transitory.ma": 0.11, "taste.var": 0.01, "noise.var": 0.06,
}  # fmt: skip
MODEL = ed.presets.bpp(var="constant")


def trial(seed: int) -> Rows:
    """Each outcome skips a wave in seven, and consumption is not asked in two years."""
    frame = ed.simulate(
        MODEL, TRUTH, people=1700, years=range(1980, 1992), attrition=0.03, missing=0.15, seed=seed
    ).to_frame()
    frame.loc[frame["year"].isin([1987, 1988]), "consumption"] = None
    panel = ed.Panel(frame, id="id", log_earnings={name: name for name in MODEL.outcomes})
    rows: Rows = []
    for weights in ("count", "efficient"):
        table = ed.fit(panel, MODEL, weights=weights).tidy().filter(like="pass_through", axis=0)
        for name, row in table.iterrows():
            true = TRUTH[name.partition("[")[0]]
            found = {"error": row["estimate"] - true, "covers": row["lower"] < true < row["upper"]}
            rows.append({"weights": weights, "parameter": name, **found})
    return rows


def record(panels: int = 400) -> pd.DataFrame:
    groups = over_seeds(trial, panels).groupby(["weights", "parameter"])
    return groups.agg(
        bias=("error", "mean"), spread=("error", "std"), coverage=("covers", "mean")
    ).reset_index()
