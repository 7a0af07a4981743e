"""Whether strata, weights for attrition and Rubin's rules give the right standard errors."""

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import invwishart

import earndyn as ed
from bench.studies.harness import Rows, over_seeds

MODEL = ed.Model(level=ed.Profile(), permanent=ed.RandomWalk(), transitory=ed.ARMA())
LEVEL, PERMANENT, TRANSITORY = 0.1, 0.03, 0.06
PEOPLE, WAVES, STRATA, REPLICATES = 2400, 8, 60, 20
COLUMNS = {"id": "id", "log_earnings": "y"}


def _earnings(random: np.random.Generator, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """Return people by waves. `scale` multiplies each person's variances, and has mean one."""
    level = random.normal(0, LEVEL**0.5, (PEOPLE, 1))
    walk = random.normal(0, PERMANENT**0.5, (PEOPLE, WAVES)).cumsum(axis=1)
    noise = random.normal(0, TRANSITORY**0.5, (PEOPLE, WAVES))
    return (level + walk + noise) * np.sqrt(np.reshape(scale, (-1, 1)))


def _long(y: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """Stack tables of people by waves, or of people alone, without the rows where y is NaN."""
    person, wave = np.indices(y.shape)
    tables = {"id": person, "year": 2000 + wave, "y": y, **columns}
    stacked = {
        k: np.broadcast_to(v.reshape(PEOPLE, -1), y.shape).ravel() for k, v in tables.items()
    }
    return pd.DataFrame(stacked).dropna()


def _stratified(random: np.random.Generator) -> dict[str, ed.Panel]:
    """Variances differ between the strata, and between the two clusters that each one has."""
    cluster = np.arange(PEOPLE) % (2 * STRATA)
    scale = np.linspace(0.3, 1.7, STRATA).repeat(2) * random.gamma(25, 1 / 25, 2 * STRATA)
    frame = _long(_earnings(random, scale[cluster]), psu=cluster, stratum=cluster // 2)
    return {
        "Strata: ignored": ed.Panel(frame, **COLUMNS, cluster="psu"),
        "Strata: `strata=`": ed.Panel(frame, **COLUMNS, cluster="psu", strata="stratum"),
    }


def _leaving(random: np.random.Generator) -> dict[str, ed.Panel]:
    """People whose earnings are low, or far from the mean, leave more often."""
    y = _earnings(random)
    z = (y / y.std(axis=0)).clip(-3, 3)
    stays = expit(2.8 + 0.2 * z - 0.2 * z**2)
    chance = stays.cumprod(axis=1) / stays
    frame = _long(np.where(random.random((PEOPLE, 1)) < chance, y, np.nan), w=1 / chance)
    return {
        "Attrition: no weights": ed.Panel(frame, **COLUMNS),
        "Attrition: true weights, by person": ed.Panel(frame, **COLUMNS, weight="w"),
        "Attrition: true weights, by year": ed.Panel(
            frame, **COLUMNS, weight="w", weights_by="year"
        ),
        "Attrition: `weight_for_attrition`": ed.Panel(frame, **COLUMNS).weight_for_attrition(),
    }


def _imputed(random: np.random.Generator) -> dict[str, ed.Panel]:
    """Half of the people miss every other wave, which five draws from the posterior fill in."""
    y, half = _earnings(random), PEOPLE // 2
    known, lacking = y[:half, ::2], y[:half, 1::2]
    inverse = np.linalg.inv(known.T @ known)
    slopes = inverse @ known.T @ lacking
    squares = (lacking - known @ slopes).T @ (lacking - known @ slopes)
    copies = []
    for number in range(1, 6):
        root = np.linalg.cholesky(invwishart.rvs(half - len(slopes), squares, random_state=random))
        drawn = slopes + np.linalg.cholesky(inverse) @ random.normal(size=slopes.shape) @ root.T
        y[half:, 1::2] = y[half:, ::2] @ drawn + random.normal(size=lacking.shape) @ root.T
        copies.append(_long(y).assign(m=number))
    panel = ed.Panel(pd.concat(copies), **COLUMNS, implicate="m")
    return {"Imputation: one implicate": panel.implicate(1), "Imputation: `implicate=`": panel}


def trial(seed: int) -> Rows:
    random = np.random.default_rng(seed)
    rows: Rows = []
    for case, panel in (_stratified(random) | _leaving(random) | _imputed(random)).items():
        fit = ed.fit(panel, MODEL, diagnostics=False)
        row = fit.tidy().loc["permanent.var"]
        drawn = ed.bootstrap(fit, REPLICATES, seed=seed).std_errors["permanent.var"]
        covers = row["lower"] < PERMANENT < row["upper"]
        variances = {"analytic": row["std_error"] ** 2, "bootstrap": drawn**2}
        rows.append({"case": case, "estimate": row["estimate"], "covers": covers, **variances})
    return rows


def record(panels: int = 400) -> pd.DataFrame:
    groups = over_seeds(trial, panels).groupby("case", sort=False)
    spread = groups["estimate"].std()
    columns = {
        "bias": groups["estimate"].mean() / PERMANENT - 1,
        "coverage": groups["covers"].mean(),
        **{name: np.sqrt(groups[name].mean()) / spread for name in ("analytic", "bootstrap")},
    }
    return pd.DataFrame(columns).reset_index()
