"""The four estimators side by side in a small sample, with normal and with mixture shocks."""

import numpy as np
import pandas as pd

import earndyn as ed
from bench.studies.harness import Rows, over_seeds

TRUTH = {
    "profile.var_level": 0.1,
    "persistent.rho": 0.85,
    "persistent.var": 0.035,
    "transitory.var": 0.07,
}


def skewed_mixture(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Mostly small shocks, and one time in seven a large fall. Mean 0, variance 1."""
    rare = random.random(shape) < 0.15
    raw = np.where(rare, -1.7, 0.3) + np.where(rare, 1.8, 0.45) * random.standard_normal(shape)
    return raw / np.sqrt(0.15 * (1.7**2 + 1.8**2) + 0.85 * (0.3**2 + 0.45**2))


def _trial(seed: int) -> Rows:
    model, rows = ed.presets.rip(), []
    for law, shocks in (
        ("normal", None),
        ("mixture", dict.fromkeys(["persistent", "transitory"], skewed_mixture)),
    ):
        panel = ed.simulate(
            model, TRUTH, people=300, years=range(1980, 1990), missing=0.1, shocks=shocks, seed=seed
        )
        short = {"chains": 1, "draws": 1000, "thin": 3, "seed": seed}
        fits = {
            "minimum distance": ed.fit(panel, model),
            "likelihood": ed.fit_likelihood(panel, model),
            "Metropolis-Hastings": ed.sample_posterior(panel, model, sampler="metropolis", **short),
            "Gibbs": ed.sample_posterior(panel, model, mixture=1 if shocks is None else 2, **short),
        }
        for estimator, fit in fits.items():
            rows += [
                {
                    "shocks": law,
                    "estimator": estimator,
                    "parameter": name,
                    "error": fit.solution[name] - true,
                }
                for name, true in TRUTH.items()
            ]
    return rows


def estimators(panels: int = 60) -> pd.DataFrame:
    """Bias, with the root mean squared error in brackets."""
    errors = over_seeds(_trial, panels).groupby(["shocks", "estimator", "parameter"], sort=False)[
        "error"
    ]
    cells = errors.agg(lambda error: f"{error.mean():+.4f} ({np.sqrt((error**2).mean()):.4f})")
    return cells.unstack(sort=False).reset_index()
