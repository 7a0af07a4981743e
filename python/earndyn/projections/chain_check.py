"""Choosing the life that a Markov chain stands for, and comparing the chain with the model."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from earndyn.model.algebra.calendar import FITTED_CALENDAR, Calendar
from earndyn.model.algebra.paths import averaged, require_fitted_year, taken_from
from earndyn.model.given_values import date_with_params
from earndyn.model.model import Model, fitted_calendar_in
from earndyn.numerics.markov_chains import Chain
from earndyn.projections.life import Life
from earndyn.projections.scenario import Scenario
from earndyn.results.model_estimates import ModelEstimates
from earndyn.support.arrays import Floats
from earndyn.support.categories import SpecificationWarning
from earndyn.support.errors import EarndynError, listing, require_range, warn
from earndyn.support.text import in_words

_SHOWN_LAGS = {1: "autocovariance", 5: "autocovariance_5", 10: "autocovariance_10"}
_MISSES = {"variance": 0.02, "autocovariances": 0.03}  # Larger relative errors are warned of.
_SMALL_CORRELATION = 0.02  # A miss in a covariance is measured against no less than this.
_SKEWNESS_MISS = 0.25
_ANY_COHORT = 1970  # For typed-in parameters that name no year.


def typed_scenario(model: Model, params: Any, ages: Any, cohort: int | None) -> Scenario:
    """Return the scenario of parameters that were typed in, or taken from a fit and edited."""
    if params is None:
        raise EarndynError("A model needs its parameters. Give them by name with params=.")
    oldest = require_range("ages", ages)[1]
    names = list(params.keys()) if hasattr(params, "keys") else []
    fitted = getattr(params, "attrs", {}).get(FITTED_CALENDAR, fitted_calendar_in(model))
    found = (re.search(r"(?<!cohort)(?<!first)\[(?:.*,)?(\d{4})\]", str(name)) for name in names)
    years = [int(match[1]) for match in found if match]
    bases = [getattr(component, "base_year", None) for component in model.components.values()]
    years += [year for year in bases if year and years]
    birth = cohort or (min(years) - model.entry_age if years else _ANY_COHORT)
    waves = (
        np.unique(years)
        if years
        else birth + np.arange(model.entry_age, max(oldest, model.entry_age) + 1)
    )
    births, has_ages = np.array([birth]), True
    if fitted is not None:
        waves, has_ages = np.array(fitted["waves"]), bool(fitted["births"])
        births = (
            np.union1d(fitted["births"], fitted.get("cohorts", [])).astype(int)
            if has_ages
            else waves[:1]
        )
    is_skewed = any(re.search(r"\.(third|skew|mix_)", str(name)) for name in names)
    outcomes = model.outcomes if model.outcomes[1:] else ()
    calendar = Calendar(
        waves, births, has_ages, model.entry_age * has_ages, 3 if is_skewed else model.order,
        (int(births[0]), int(births[-1])), oldest, outcomes=outcomes,
    )  # fmt: skip
    return Scenario(
        *date_with_params(model, calendar, params), (fitted or {}).get("identified_until", {})
    )


def life_for_chain(
    scenario: Scenario, ages: Any, year: int | None, cohort: int | None, outcome: int
) -> tuple[Life, list[str]]:
    """Return the life that a chain stands for, and sentences on the years that it takes.

    Yearly parameters are those of `year`, or else follow `cohort`, or else are their means.
    """
    life = Life.of(scenario, cohort, ages, outcome)
    waves, years = life.calendar.knots, life.scenario.years
    paths = life.scenario.future_paths("last")
    if year is not None:
        held = taken_from(years, require_fitted_year("year", year, waves))
        paths = dict.fromkeys(paths, held)
        words = f"are those of {year} at all ages"
    elif cohort is None:
        ends = {family: scenario.identified_until.get(family, waves[-1]) for family in paths}
        paths = {family: averaged(years, waves[0], last) for family, last in ends.items()}
        words = f"are their means over the identified years from {waves[0]} on"
    else:
        words = f"follow people born in {cohort}, and keep their last identified values afterwards"
    varies = any(scenario.dated_model.by_year.values())
    life = life.changed(paths=paths)
    life.scenario.warn_if_shocks_vanish(life.years, "Leave out year= and cohort= for the mean.")
    return life, [f"Yearly parameters {words}."] * varies


def identified_covariances(
    life: Life, estimates: ModelEstimates | None, only: str | None
) -> Floats:
    """Return the model's covariance matrix by age, or refuse one that the fit does not identify."""
    covariances = life.covariances(only)
    if estimates is not None and np.isnan(estimates.quantities(covariances)[0]).any():
        raise EarndynError(
            f"The fit does not identify the covariances at these ages, since it leaves "
            f"{listing(estimates.unidentified, 3)} open. Fix such parameters in the fit. "
            "income_process can also take their values as params=, or another year=."
        )
    return life.matrix(covariances)


def covariance_check(
    found: Floats, fitted: Floats, limits: Mapping[str, float], small_correlation: float
) -> tuple[dict[str, Floats], list[str]]:
    """Return columns that set two covariance matrices side by side, and words for each miss.

    A miss is a relative error above its entry in `limits`. An error in a covariance is measured
    against no less than what `small_correlation` would give.
    """
    columns = {}
    for lag, name in {0: "variance", **_SHOWN_LAGS}.items():
        for prefix, matrix in (("", found), ("fitted_", fitted)) if lag < len(fitted) else ():
            columns[prefix + name] = np.append(matrix.diagonal(lag), np.full(lag, np.nan))
    deviations = np.sqrt(np.abs(fitted.diagonal()))
    scale = np.maximum(np.abs(fitted), small_correlation * np.outer(deviations, deviations))
    gaps = np.abs(found - fitted) / np.maximum(scale, 1e-12)
    worst = {"variance": gaps.diagonal().max(), "autocovariances": np.tril(gaps, -1).max()}
    return columns, [
        f"{name} by up to {gap:.1%}" for name, gap in worst.items() if gap > limits[name]
    ]


def warn_of_misses(misses: list[str], remedy: str) -> None:
    """Warn if a chain misses some of its model's moments."""
    if misses:
        warn(
            f"The chain misses the model's {in_words(misses)}. Its `check` table sets the two side "
            f"by side. {remedy} may come closer.",
            category=SpecificationWarning,
        )


def check_table(chain: Chain, life: Life, fitted: Floats, only: str | None = None) -> pd.DataFrame:
    """Set a chain's moments beside the model's at each age, and warn where the two differ."""
    found, variances = chain.covariances(), fitted.diagonal()
    columns, misses = covariance_check(found, fitted, _MISSES, _SMALL_CORRELATION)
    if life.calendar.order == 3 and variances.min() > 0:
        with contextlib.suppress(EarndynError):  # Not every model has third moments.
            every = np.arange(len(fitted))
            thirds = life.moments(every, every, 3, only).values(life.scenario.point)
            columns["skew"] = (chain.distribution * chain.values**3).sum(
                axis=1
            ) / found.diagonal() ** 1.5
            columns["fitted_skew"] = skew = thirds / variances**1.5
            if (
                (gap := np.abs(columns["skew"] - skew)) > _SKEWNESS_MISS * (1 + np.abs(skew))
            ).any():
                misses.append(f"skewness by up to {gap.max():.2f}")
    warn_of_misses(misses, "More states, or a model with shorter moving averages,")
    return pd.DataFrame(columns, pd.Index(life.ages, name="age"))
