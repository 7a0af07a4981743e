"""Whether the default search for the cubic model finds the lowest minimum of 60 starts."""

from dataclasses import replace

import pandas as pd

import earndyn as ed
from bench.studies.harness import Rows, over_seeds
from earndyn.model import example

MANY_STARTS = 60
# The search's restarts were chosen on panels with lower seeds.
FIRST_SEED = 3000
# Objectives this close are one minimum, as in the search itself.
SAME = 2e-5


def trial(seed: int) -> Rows:
    """Fits one PSID-shaped panel with the default starts and with many, and compares the two."""
    model = example.example_model(3)
    panel = example.survey(model, example.example_truth(3), seed=FIRST_SEED + seed)
    moments = ed.sample_moments(panel, replace(example.DESIGN, order=3))
    default, many = (ed.fit(moments, model, starts=starts) for starts in (None, MANY_STARTS))
    return [{"excess": default.objective / many.objective - 1}]


def record(panels: int = 40) -> pd.DataFrame:
    """Counts the panels on which the default search ends as low as many starts do."""
    excess = over_seeds(trial, panels)["excess"]
    row = {
        "panels": str(panels),
        f"as_low_as_{MANY_STARTS}_starts": str((excess <= SAME).sum()),
        "largest_excess_in_percent": 100 * max(excess.max(), 0.0),
    }
    return pd.DataFrame([row])
