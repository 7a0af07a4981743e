"""What the sieve recovers from simulated panels whose shocks are no mixtures of normals."""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import earndyn as ed
from bench.studies.harness import Rows, over_seeds
from earndyn.model.algebra.mixtures import mixture_density

YEARS = range(1990, 2002)
BASE_YEAR = 1995
MODEL = ed.presets.lochner_shin(degree=3, ma=1, base_year=BASE_YEAR)
FREE = ed.presets.lochner_shin(degree=3, ma=1, base_year=BASE_YEAR, distribution="free_mixture")
# Weights, means and variances: three in ten people make a second hump below the rest.
SKILL = np.array([[0.7, 0.3], [0.18, -0.42], [0.025, 0.06]])
SKILL_VARIANCE = SKILL[0] @ (SKILL[1] ** 2 + SKILL[2])
SKILL_SHAPE = ["skill.skew", "skill.excess_kurtosis", "skill.iqr"]
KURTOSIS = "permanent.excess_kurtosis"
SKEWS = {"permanent": -1.0, "transitory": -1.5}


def truth() -> dict[str, float]:
    def path(*values: float) -> np.ndarray:
        return np.interp(YEARS, [YEARS[0], BASE_YEAR, YEARS[-1]], values)

    paths = {
        "skill.price": path(0.6, 1.0, 0.75),
        "skill.price2": path(-0.1, 0.0, 0.25),
        "skill.price3": path(0.08, 0.0, 0.12),
        "permanent.var": path(0.006, 0.008, 0.012),
        "transitory.var": path(0.07, 0.1, 0.09),
    }
    paths |= {f"{name}.third": skew * paths[f"{name}.var"] ** 1.5 for name, skew in SKEWS.items()}
    values = {
        f"{family}[{year}]": float(value)
        for family, by_year in paths.items()
        for year, value in zip(YEARS, by_year)
        if year != BASE_YEAR or "price" not in family
    }
    return values | {
        "skill.mix_weight": SKILL[0, 0],
        "skill.mix_mean[2]": SKILL[1, 1],
        "skill.mix_var[1]": SKILL[2, 0],
        "skill.mix_var[2]": SKILL[2, 1],
        "transitory.ma[1]": 0.3,
    }


def panel(people: int, seed: int = 0) -> ed.Panel:
    return ed.simulate(
        FREE, truth(), people=people, years=YEARS, ages=(22, 45), missing=0.05, seed=seed
    )


def quantile_error(posterior: ed.Posterior, component: str) -> float:
    """The largest, over the years and the quantiles from 5% to 95%."""
    found = ed.figure_data(posterior, "shock_quantiles").query("component == @component")
    variances = found["year"].map(lambda year: truth()[f"{component}.var[{year}]"])
    true = np.sqrt(variances) * stats.pearson3(SKEWS[component]).ppf(found["quantile"])
    return float((found["value"] - true).abs().max())


def skill_misplaced(result: ed.Fit | ed.Posterior) -> float:
    """The share of the fitted density of skill that lies where the true one does not."""
    found = ed.figure_data(result, "skill_density")
    gaps = found["value"] - mixture_density(SKILL, found["skill"].to_numpy())
    return float(np.trapezoid(gaps.abs(), found["skill"]) / 2)


def recovery_row(people: int, **options: int) -> dict[str, object]:
    data = panel(people)
    began = time.perf_counter()
    posterior = ed.sample_posterior(data, MODEL, mixture=3, **options)
    return {
        "people": people,
        "seconds": time.perf_counter() - began,
        "draws": len(posterior.draws),
        "highest R-hat": posterior.diagnostics["r_hat"].max(),
        "that of skill's shape": posterior.diagnostics["r_hat"].reindex(SKILL_SHAPE).max(),
        "permanent kurtosis": "{:.2f} to {:.2f}".format(*posterior.conf_int().loc[KURTOSIS]),
        "transitory quantiles": quantile_error(posterior, "transitory"),
        "permanent quantiles": quantile_error(posterior, "permanent"),
        "skill variance": posterior.params["skill.var"] - SKILL_VARIANCE,
        "its deviation": posterior.std_errors["skill.var"],
        "skill misplaced": skill_misplaced(posterior),
        "by minimum distance": skill_misplaced(ed.fit(data, MODEL)),
        "with a free mixture": skill_misplaced(ed.fit(data, FREE)),
    }


def recovery() -> pd.DataFrame:
    """Errors with three normals. The large panel has short chains."""
    return pd.DataFrame(
        [recovery_row(10_000), recovery_row(100_000, chains=2, warmup=150, draws=200)]
    )


PERSONAL = ed.presets.rip(entry_age=24, personal=["var", "rho"])
SPREADS = {"persistent.var_spread": 0.6, "persistent.rho_spread": 0.4, "transitory.var_spread": 0.8}


def personal_rows(people: int, has_spread: int) -> Rows:
    common = {
        "profile.var_level": 0.08,
        "persistent.rho": 0.8,
        "persistent.var": 0.04,
        "transitory.var": 0.05,
    }
    spreads = {name: value * has_spread for name, value in SPREADS.items()}
    data = ed.simulate(
        PERSONAL, common | spreads, people=people, years=YEARS, ages=(24, 40), seed=1
    )
    table = ed.sample_posterior(data, PERSONAL, threads=1).tidy()
    return [
        {"parameter": name, "truth": true, **table.loc[name, ["estimate", "lower", "upper"]]}
        for name, true in spreads.items()
    ]


def personal(people: int = 2000) -> pd.DataFrame:
    return over_seeds(partial(personal_rows, people), 2)
