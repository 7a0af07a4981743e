"""Simulation-based calibration (Talts and others, 2018).

With the truth drawn from the prior, its rank among posterior draws must be uniform.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import earndyn as ed
from bench.studies.harness import Rows, over_seeds
from tests.twins import sieve

PRIORS = {
    "profile.var_level": ed.Prior.half_normal(0.3),
    "persistent.rho": ed.Prior.normal(0.7, 0.15),
    "persistent.var": ed.Prior.inverse_gamma(4, 0.15),
    "transitory.var": ed.Prior.uniform(0.02, 0.15),
}
DRAWS = 99


def ranks(samplers: tuple[str, ...], thin: int, seed: int) -> Rows:
    random = np.random.default_rng([seed, 7])
    drawn = (
        random.normal(0, 0.3) ** 2,
        random.normal(0.7, 0.15),
        0.15 / random.gamma(4),
        random.uniform(0.02, 0.15),
    )
    truth, model = dict(zip(PRIORS, drawn)), ed.presets.rip(entry_age=24)
    panel = ed.simulate(
        model,
        truth,
        people=40,
        years=[1990, 1991, 1992, 1994, 1996],
        ages=(25, 34),
        missing=0.1,
        seed=seed,
    )
    rows: Rows = []
    for sampler in samplers:
        draws = ed.sample_posterior(
            panel,
            model,
            sampler=sampler,
            priors=PRIORS,
            chains=1,
            draws=DRAWS,
            warmup=30,
            thin=thin,
            seed=seed,
            threads=1,
        ).draws
        rows += [
            {"sampler": sampler, "parameter": name, "rank": int((draws[name] < true).sum())}
            for name, true in truth.items()
        ]
    return rows


def sieve_ranks(thin: int, seed: int) -> Rows:
    truth, panel = sieve.from_the_prior(80, np.random.default_rng([seed, 8]))
    options = {"chains": 1, "draws": DRAWS, "warmup": 30, "thin": thin, "seed": seed, "threads": 1}
    draws = ed.sample_posterior(panel, sieve.MODEL, mixture=2, priors=sieve.PRIORS, **options).draws
    return [
        {"sampler": "sieve", "parameter": name, "rank": int((draws[name] < true).sum())}
        for name, true in truth.items()
    ]


def uniformity(trials: pd.DataFrame, bins: int = 10) -> pd.DataFrame:
    groups = trials.groupby(["sampler", "parameter"], sort=False)["rank"]
    return groups.agg(
        mean_rank=lambda rank: rank.mean() / DRAWS,
        within_90_percent=lambda rank: rank.between(5, DRAWS - 5).mean(),
        uniformity_pvalue=lambda rank: (
            stats.chisquare(np.bincount(rank * bins // (DRAWS + 1), minlength=bins)).pvalue
        ),
    ).reset_index()


def calibration(panels: int = 200) -> pd.DataFrame:
    return uniformity(over_seeds(partial(ranks, ("gibbs", "metropolis"), 40), panels))


def sieve_calibration(panels: int = 200) -> pd.DataFrame:
    return uniformity(over_seeds(partial(sieve_ranks, 20), panels))
