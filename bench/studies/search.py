"""Whether the default search for the cubic model finds the lowest minimum of 60 starts."""

from dataclasses import replace

import pandas as pd

import earndyn as ed
from bench.studies.harness import Rows, over_seeds
from earndyn.model import example

MANY_STARTS = 60
# The search's restarts were chosen on panels with lower seeds.
FIRST_SEED = 1000
# Objectives this close are one minimum, as in the search itself.
SAME = 2e-5
MODELS = {
    "degree=3": {},
    'degree=3, curvature="spline"': {"curvature": "spline"},
    'degree=3, skew="constant"': {"skew": "constant"},
}


def trial(seed: int) -> Rows:
    """Fits each model to one PSID-shaped panel, with the default starts and with many."""
    panel = example.survey(
        example.example_model(3), example.example_truth(3), seed=FIRST_SEED + seed
    )
    moments = ed.sample_moments(panel, replace(example.DESIGN, order=3))
    rows: Rows = []
    for name, options in MODELS.items():
        model = ed.presets.lochner_shin(3, base_year=example.BASE_YEAR, **options)
        default, many = (ed.fit(moments, model, starts=starts) for starts in (None, MANY_STARTS))
        rows.append({"model": name, "excess": default.objective / many.objective - 1})
    return rows


def record(panels: int = 20) -> pd.DataFrame:
    """Counts the panels on which the default search ends as low as many starts do."""
    excess = over_seeds(trial, panels).groupby("model", sort=False)["excess"]
    columns = {
        "panels": excess.size(),
        f"as_low_as_{MANY_STARTS}_starts": excess.agg(lambda own: int((own <= SAME).sum())),
        "largest_excess_in_percent": 100 * excess.max().clip(lower=0),
    }
    return pd.DataFrame(columns).reset_index()
