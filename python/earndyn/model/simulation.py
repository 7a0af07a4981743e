"""Simulating panels of residuals from a model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.grid import distinct
from earndyn.data.levels import in_memory
from earndyn.data.panel import Panel, first_implicate, store_of, whole_store
from earndyn.data.stores.joint import Joint
from earndyn.model.algebra.calendar import Calendar
from earndyn.model.algebra.scope import Scope
from earndyn.model.dated import evaluate, require_same_outcomes
from earndyn.model.given_values import date_with_params
from earndyn.model.model import Model
from earndyn.model.parts.component import Shocks, Simulation
from earndyn.model.process import Process
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.blas import serial_blas
from earndyn.support.errors import (
    EarndynError,
    holding_warnings,
    require_choice,
    require_range,
    require_seed,
    require_share,
    require_type,
    require_whole,
    within_memory,
)
from earndyn.support.limits import MAX_AGE, MAX_ARRAY, MAX_WAVES, MAX_YEAR_SPAN, require_at_most

# A pattern of observation: ids, waves, birth years, and inclusion indicators as people by waves by
# outcomes.
Pattern = tuple[np.ndarray, Ints, Ints | None, Flags]
_ANY_COHORT = 1950  # For a process that is simulated through life, with no years given.


def _copied_pattern(like: Panel, outcomes: tuple[str, ...]) -> Pattern:
    """Return the pattern of observation (who is seen in which wave) of the panel `like`.

    If the panel has one outcome, all of `outcomes` get its pattern.
    """
    purpose = "Copying a pattern of observation"
    like = first_implicate(like)
    if store_of(like).differences:
        raise EarndynError(
            f"{purpose} needs levels, and this panel holds changes. Pass a panel of levels, or "
            "give people= and years=."
        )
    is_joint = isinstance(store_of(like), Joint)
    shard = (whole_store(like, purpose) if is_joint else in_memory(like, purpose)).shard
    rows, grid = shard.rows, shard.rows.grid
    by_wave = rows.by_wave(~np.isnan(shard.values), False)
    if grid.outcome is None:
        seen = np.repeat(by_wave[..., None], len(outcomes) or 1, axis=2)
        return rows.records.ids, grid.waves, rows.records.births, seen
    require_same_outcomes(outcomes, grid.outcomes)
    waves, wave = np.unique(grid.waves, return_inverse=True)
    seen = np.zeros((rows.n_people, len(waves), len(outcomes)), dtype=bool)
    seen[:, wave, np.array([outcomes.index(name) for name in grid.outcomes])[grid.outcome]] = (
        by_wave
    )
    return rows.records.ids, waves, rows.records.births, seen


def _drawn_pattern(
    people: int,
    years: Iterable[int],
    ages: tuple[int, int] | None,
    attrition: float,
    missing: float,
    n_outcomes: int,
    random: np.random.Generator,
    cohort: int | None,
) -> Pattern:
    """Draw a pattern of observation (who is seen in which wave) for the arguments of `simulate`."""
    require_type("years", years, Iterable, "List the waves, as in range(1990, 2000).")
    waves = np.unique([require_whole("A year", year, 0, 9999) for year in years])
    if not 1 <= len(waves) <= MAX_WAVES or np.ptp(waves) > MAX_YEAR_SPAN:
        raise EarndynError(f"years must list 1 to {MAX_WAVES} waves within {MAX_YEAR_SPAN} years.")
    require_at_most(
        require_whole("people", people, 1) * len(waves),
        MAX_ARRAY,
        "person-years",
        "Simulate several smaller panels.",
    )
    births = None
    first = np.full(people, waves[0])
    last = np.full(people, waves[-1])
    if ages is not None:
        youngest, oldest = require_range("ages", ages)
        births = random.integers(waves[0] - oldest, waves[-1] - youngest + 1, people)
        births = births if cohort is None else np.full(people, cohort)
        first, last = np.maximum(births + youngest, waves[0]), births + oldest
    if require_share("attrition", attrition):
        last = np.minimum(last, first + random.geometric(attrition, people) - 1)
    seen = (waves >= first[:, None]) & (waves <= last[:, None])
    seen = np.repeat(seen[..., None], n_outcomes, axis=2)
    if require_share("missing", missing):
        seen &= random.random(seen.shape, dtype=np.float32) >= missing
    return np.arange(1, people + 1), waves, births, seen


def simulated_values(
    scope: Scope,
    point: Floats,
    cohort: Ints,
    seen: Flags,
    random: np.random.Generator,
    shocks: Mapping[str, Shocks],
) -> Floats:
    """Draw residuals from the scope's model at the parameter vector `point`.

    `cohort` is each person's position among the cohorts, and `seen` flags people by waves. The
    result has a row for each outcome and a column for each true entry of `seen`, person by person.
    `shocks` replaces the standardised draws of the components that it names.
    """
    simulation = Simulation(cohort, seen, random, partial(evaluate, scope, parameters=point))
    total = np.zeros((len(scope.calendar.outcomes) or 1, np.count_nonzero(seen)))
    with serial_blas():
        for name, part in scope.parts.items():
            total[part.scope.outcome] += part.simulate(
                replace(simulation, shocks=shocks.get(name))
            )[seen]
    for outcome, paths in simulation.passed_through.items():
        total[outcome] += paths[seen]
    return total


def _panel_of_process(process: Process, pattern: Pattern, random: np.random.Generator) -> Panel:
    """Draw a process for people who are each seen at least once, and return their panel."""
    ids, waves, births, seen = pattern
    if births is None and process.has_ages:
        raise EarndynError("This process depends on age. Give like= a panel that has ages.")
    person, wave = np.nonzero(seen)
    first = waves[seen.argmax(axis=1)]
    period, remainder = np.divmod(waves[wave] - first[person], process.step)
    if remainder.any():
        raise EarndynError(
            f"One period of this process is {process.step} years. Give waves that far apart."
        )
    first_ages = 0 * first if births is None else first - births
    lengths = period[np.cumsum(seen.sum(axis=1)) - 1] + 1
    role = "earnings" if process.in_levels else "residual"
    columns = {
        "id": ids[person],
        "year": waves[wave],
        "age": first_ages[person] + process.step * period,
        role: process.drawn(first_ages, lengths, random)[person, period],
    }
    roles: Any = {"id": "id", "age": None if births is None else "age", role: role}
    with holding_warnings():  # They would be about the process's own zeros and its cap.
        return Panel(pd.DataFrame(columns, copy=False), min_count=1, **roles)


@within_memory
def simulate(
    model: Model | Process,
    params: Mapping[str, float] | pd.Series | None = None,
    *,
    like: Panel | None = None,
    people: int | None = None,
    years: Iterable[int] | None = None,
    ages: tuple[int, int] | None = None,
    cohort: int | None = None,
    attrition: float = 0.0,
    missing: float = 0.0,
    shocks: Mapping[str, Shocks] | None = None,
    seed: int = 0,
) -> Panel:
    """Simulate a panel of residuals from a model.

    Give either `like`, or `people` and `years`. With a fit's `model` or `solution`, knots and the
    base year stay where that fit had them, and a posterior's mixtures are drawn from. The years
    may then be any. Yearly parameters are interpolated between the fit's waves, keep their first
    values before those, and keep their last identified values afterwards.

    Parameters
    ----------
    model : Model or Process
        The model to draw from. A process, such as `presets.gkos()`, holds values of its own, and
        a result of `fit_nonlinear` or `fit_simulated` stands for its process.
    params : mapping or pandas.Series
        Values by name. A name without its index sets that whole family. A process needs none.
    like : Panel, optional
        A panel whose people, and the waves in which each is seen, are copied.
    people : int, optional
        The number of people to draw.
    years : list of int, optional
        The waves.
    ages : tuple of int, optional
        People are seen within these ages, and birth years are uniform.
    cohort : int, optional
        The one birth year of all the people. With `ages` too, `years` may be left out.
    attrition, missing : float
        The chance of leaving each year, and that of skipping a wave, for each outcome apart.
    shocks : mapping, optional
        Shocks are normal, or shifted gamma where they have a third moment. This maps a component to
        a function (generator, shape) that gives draws with mean zero and variance one instead.
    seed : int
        The seed of all the random draws.

    Returns
    -------
    Panel
        The simulated residuals, or earnings if the process is one of earnings.

    Raises
    ------
    EarndynError
        If a parameter has no value, or a variance is negative.

    Examples
    --------
    >>> ed.simulate(fit.model, fit.solution, people=50, years=range(1990, 1996)).n_people
    50
    """
    held = getattr(model, "model", None)
    model = held if isinstance(held, Process) else model
    require_type("model", model, (Model, Process), "For a fit, pass fit.model and fit.solution.")
    random = np.random.default_rng(require_seed(seed))
    if isinstance(model, Process):
        outcomes: tuple[str, ...] = ()
        if like is None and ages is None and model.has_ages:
            ages = model.ages
        if like is None and years is None and cohort is None:
            cohort = _ANY_COHORT
    else:
        outcomes = model.outcomes if len(model.outcomes) > 1 else ()
        ages = (
            (model.entry_age, MAX_AGE)
            if ages is None and cohort is not None and years is not None
            else ages
        )
    if cohort is not None:
        cohort = require_whole("cohort", cohort, 0, 9999)
        if years is None and ages is not None:
            step = model.step if isinstance(model, Process) else 1
            years = cohort + np.arange(require_range("ages", ages)[0], ages[1] + 1, step)
    if like is not None and people is None and years is None and ages is None:
        ids, waves, births, by_outcome = _copied_pattern(like, outcomes)
    elif like is None and people is not None and years is not None:
        ids, waves, births, by_outcome = _drawn_pattern(
            people, years, ages, attrition, missing, len(outcomes) or 1, random, cohort
        )
    else:
        raise EarndynError("Say who is observed: give either like=panel, or people= and years=.")
    seen = np.asarray(by_outcome.any(axis=2))
    present = seen.any(axis=1)
    used = seen.any(axis=0)
    if not present.any():
        raise EarndynError(
            "Nobody is observed. Raise people, lower attrition and missing, or check that the "
            "cohort has those ages in those years."
        )
    ids = ids[present]
    waves = waves[used]
    seen, by_outcome = (table[present][:, used] for table in (seen, by_outcome))
    if isinstance(model, Process):
        if shocks:
            raise EarndynError("A process states its own shocks. Leave out shocks=.")
        pattern = ids, waves, None if births is None else births[present], seen
        return _panel_of_process(model.with_params(params), pattern, random)
    if params is None:
        raise EarndynError("A model needs its parameters. Give them by name with params=.")
    for name in shocks or {}:
        require_choice("A component in shocks", name, model.components)
    person, wave = np.nonzero(seen)
    born = np.full(len(ids), waves[0]) if births is None else births[present]
    cohorts = distinct(born)
    age = waves[wave] - born[person]
    entry_age = 0 if births is None else model.entry_age
    calendar = Calendar(
        waves,
        cohorts,
        births is not None,
        entry_age,
        3,
        (cohorts[0], cohorts[-1]),
        int(age.max()),
        outcomes=outcomes,
    )
    dated_model, point = date_with_params(model, calendar, params)
    calendar = dated_model.calendar
    seen = np.zeros((len(ids), len(calendar.waves)), dtype=bool)
    seen[person, calendar.wave_index(waves)[wave]] = True
    places = calendar.cohort_index(born) if calendar.has_ages else np.zeros_like(born)
    residual = simulated_values(dated_model.open(), point, places, seen, random, shocks or {})
    names = outcomes or ("residual",)
    columns = dict(zip(names, np.where(by_outcome[person, wave].T, residual, np.nan)))
    frame = pd.DataFrame(
        {"id": ids[person], "year": waves[wave], "age": age, **columns}, copy=False
    )
    return Panel(
        frame,
        id="id",
        year="year",
        age=None if births is None else "age",
        residual={name: name for name in names},
        min_count=1,
    )
