"""distribution_moments: the shape of earnings risk by age and rank, with zeros kept."""

import numbers
import queue
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from earndyn.data.intake.account import Entry
from earndyn.data.intake.rows import label_keys
from earndyn.data.panel import Panel, store_of
from earndyn.data.sampling_units import SamplingUnits
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register import Register
from earndyn.data.stores.store import Store
from earndyn.data.zeros import with_zeros
from earndyn.estimators.implicates import pools_implicates
from earndyn.estimators.simulated.layout import (
    OF_ARC_CHANGES,
    OF_IMPULSES,
    OF_LIFETIMES,
    OF_LOG_CHANGES,
    Key,
    Layout,
)
from earndyn.estimators.simulated.lives import Lives
from earndyn.estimators.simulated.moments_result import DistributionEstimates, DistributionMoments
from earndyn.support.arrays import Flags, Floats
from earndyn.support.blas import serial_blas
from earndyn.support.categories import DataWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import (
    EarndynError,
    holding_warnings,
    listing,
    require_choice,
    require_range,
    require_seed,
    require_whole,
    warn,
    within_memory,
)
from earndyn.support.limits import MAX_AGE
from earndyn.support.runtime import thread_count
from earndyn.support.tasks import Tasks
from earndyn.support.text import in_words

Absent = Literal["missing", "zero"]
_MOST_RESAMPLED = 60_000  # A larger panel's standard errors come from a share of its people.
_FEWEST_ROWS = 5
_SETS = {
    "arc changes": OF_ARC_CHANGES,
    "impulse responses": OF_IMPULSES,
    "lifetimes": OF_LIFETIMES,
    "log changes": OF_LOG_CHANGES,
}
_DRIFT = 0.6  # In logs. Mean earnings at a given age that move more than this are likely nominal.


def checked_floor(floor: object) -> float:
    """Return the floor as a float, or refuse one that is not a positive number."""
    if (
        isinstance(floor, bool)
        or not isinstance(floor, numbers.Real)
        or not 1e-9 < float(floor) < 1e15
    ):
        raise EarndynError(
            f"floor must be the least yearly earnings that count as work, in the units of the "
            f"earnings, and not {floor!r}."
        )
    return float(floor)


def _checked_ages(store: Store, ages: tuple[int, int] | None) -> tuple[int, int]:
    """Return the ages asked for, or by default the panel's own within 25 to 60."""
    grid = store.grid
    if not grid.has_ages:
        raise EarndynError("distribution_moments needs a panel with ages. Name them with age=.")
    if ages is None:
        youngest = int((grid.waves[grid.first] - grid.births).min())
        oldest = int((grid.waves[grid.first + grid.width - 1] - grid.births).max())
        ages = (
            (max(youngest, 25), min(oldest, 60))
            if min(oldest, 60) - max(youngest, 25) > 4
            else (youngest, oldest)
        )
    youngest, oldest = require_range("ages", ages)
    if not youngest < oldest <= MAX_AGE:
        raise EarndynError(f"ages must span at least two years, and end by {MAX_AGE}.")
    return youngest, oldest


def _is_shown(keys: list[Key], rows: Floats, people: Floats, min_count: int) -> Flags:
    """Flag the moments that rest on enough people.

    Years of work are cumulative head counts, so no two that are shown may differ by a few people.
    """
    is_shown = (people >= min_count if min_count > 1 else True) & (rows >= _FEWEST_ROWS)
    *places, everyone = [i for i, key in enumerate(keys) if key.statistic == "years_worked"] or [-1]
    before = 0.0
    for place in places:
        steps = rows[place] - before, rows[everyone] - rows[place]
        is_shown[place] = is_shown[everyone] and not any(0 < step < min_count for step in steps)
        before = rows[place] if is_shown[place] else before
    if places:
        rows[places], is_shown[everyone] = rows[everyone], False
    return np.asarray(is_shown)


def _deviations(
    lives: Lives, layout: Layout, store: Store, reps: int, seed: int, threads: int
) -> Floats:
    """Return resamples' deviations from their mean, whose squares sum to the variances."""
    share = min(_MOST_RESAMPLED / len(lives.weights), 1.0)
    if share < 1:
        lives = lives.taken(label_keys(lives.units) % 2**20 < share * 2**20)
    units = SamplingUnits(
        store.strata.units if store.strata else np.unique(lives.units), store.strata
    )
    drawer, unit = units.core(True), np.searchsorted(units.labels, lives.units)
    first_years = lives.births + layout.ages[0] - layout.years[0]
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for _ in range(threads):
        idle.put(layout.calculator())

    def resampled(number: int) -> Floats:
        calculator = idle.get()
        weights = lives.weights * drawer.draw(seed, number)[unit]
        try:
            return layout.moments(calculator.of(lives.earnings, weights, first_years)[0])
        finally:
            idle.put(calculator)

    draws = pd.DataFrame(Tasks(None, threads, None).map("Resamples", resampled, range(reps)))
    count = draws.count().where(lambda known: known > reps / 2)
    return ((draws - draws.mean()).fillna(0) * np.sqrt(share / (count - 1))).to_numpy()


def _drift(lives: Lives, floor: float) -> float:
    """Return how far mean log earnings move from the first year to the last, at given ages."""
    some = lives.taken(np.arange(len(lives.weights)) % (len(lives.weights) // 20_000 + 1) == 0)
    age, person = np.nonzero(some.earnings >= floor)
    frame = pd.DataFrame(
        {"log": np.log(some.earnings[age, person]), "year": some.births[person] + age}
    )
    within = frame - frame.groupby(age).transform("mean")
    slope = (within["log"] @ within["year"]) / max(within["year"] @ within["year"], 1e-9)
    return float(slope * np.ptp(within["year"])) if len(frame) > 1000 else 0.0


def _diagnostics(
    values: pd.Series, lives: Lives, floor: float, gap_rate: float
) -> list[Diagnostic]:
    """Return notes on the sets that the panel cannot give, and on what the data may conceal."""
    present, diagnostics = {Key.named(name).statistic for name in values.index}, []
    if absent := [name for name, statistics in _SETS.items() if present.isdisjoint(statistics)]:
        text = (
            f"There are no moments of {in_words(absent)}. Changes need waves one year apart, and "
            "lifetimes need people who are seen at three quarters of the ages."
        )
        diagnostics.append(Diagnostic(text))
    if gap_rate > 0.02 and not (lives.earnings == 0).any():
        text = (
            f"Nobody has zero earnings, and {gap_rate:.0%} of the waves in people's records are "
            "gaps. If the file has no row for a year without earnings, give absent='zero'."
        )
        diagnostics.append(Diagnostic(text))
    if values.get("nonemployment", 0) > 0.8:
        text = f"Most earnings are below the floor of {floor:,g}. Check that it is in their units."
        diagnostics.append(Diagnostic(text, True, DataWarning))
    elif (drift := _drift(lives, floor)) > _DRIFT:
        text = (
            f"At a given age, earnings grow by {np.expm1(drift):.0%} over the years. Ranks and "
            "variances pool the years, so they count that as inequality. Use deflate()."
        )
        diagnostics.append(Diagnostic(text, True, DataWarning))
    return diagnostics


@within_memory
@pools_implicates
def distribution_moments(
    panel: Panel,
    *,
    floor: float,
    ages: tuple[int, int] | None = None,
    absent: Absent = "missing",
    reps: int = 50,
    seed: int = 0,
    threads: int | None = None,
) -> DistributionMoments:
    """Compute the moments of Guvenen, Karahan, Ozkan and Song (2021), and robust measures of risk.

    The paper's moments are those of arc changes, impulse responses, lifetime profiles, the variance
    by age and years of work. The robust measures are the 90-10 gap, Kelley's skewness and Crow and
    Siddiqui's kurtosis of log changes, by year, age and rank of recent earnings.

    Years of zero earnings count, though the panel sets them aside for other uses. Selections,
    prices and top codes apply. Trimming, `drop_edges` and the first stage do not.

    Parameters
    ----------
    panel : Panel
        Earnings in levels and constant prices, with ages. It may be streamed.
    floor : float
        The least yearly earnings that count as work, in the panel's units after any deflation.
    ages : tuple of int, optional
        The youngest and oldest age. By default, the panel's ages from 25 to 60.
    absent : {"missing", "zero"}
        What it means that a person has no row in a wave. Many registers list only years with pay.
        A row that is blank, negative or dropped by a rule stays unknown.
    reps : int
        The number of resamples of people or clusters for the standard errors. Zero skips them.
    seed : int
        The seed of those resamples.
    threads : int, optional
        By default, all cores. No result depends on it.

    Returns
    -------
    DistributionMoments
        With the long `table`. A moment that rests on fewer than `min_count` people is left out.

    Raises
    ------
    EarndynError
        If the panel has no ages, holds residuals, or has weights by year.

    References
    ----------
    Guvenen, F., F. Karahan, S. Ozkan and J. Song (2021). What Do Data on Millions of U.S. Workers
    Reveal About Lifecycle Earnings Dynamics? Econometrica 89(5), 2303-2339.

    Examples
    --------
    >>> lives = ed.simulate(ed.presets.gkos(), people=2000)
    >>> moments = ed.distribution_moments(lives, floor=1.5, reps=0)
    >>> bool(moments.params["crow_siddiqui[horizon=1]"] > 2.91)
    True
    """
    floor, seed, threads = checked_floor(floor), require_seed(seed), thread_count(threads)
    require_choice("absent", absent, get_args(Absent))
    if (reps := require_whole("reps", reps, 0, 10_000)) in (1, 2):
        raise EarndynError("Standard errors need more resamples. Give reps of 20 or more, or 0.")
    dropped_zeros = f"zero or negative {store_of(panel).roles.outcome} "  # They count here.
    given = [warning for warning in store_of(panel).warnings if dropped_zeros not in warning]
    with holding_warnings():  # Reading again would only repeat the panel's warnings.
        whole, skipped = with_zeros(panel, "distribution_moments")
        store = store_of(whole)
        ages, waves = _checked_ages(store, ages), np.array(store.years)
        assert isinstance(store, Sample | Register)
        lives = Lives.of(store, ages, waves if absent == "zero" else None)
    min_count, needs_pay = store.disclosure.minimum, (lives.earnings > 0).any(axis=0).all()
    n_working = np.count_nonzero(lives.earnings >= floor, axis=1)
    if n_working.max() < max(min_count, _FEWEST_ROWS):
        raise EarndynError(
            f"Hardly anyone earns the floor of {floor:,g}. Check that it is in the panel's units."
        )
    lives.earnings[n_working < min_count] = np.nan  # Else the mean over ages would reveal these.
    layout, pattern = (
        Layout(ages, (int(waves[0]), int(waves[-1])), floor),
        lives.pattern(waves, min_count)._replace(needs_pay=bool(needs_pay and absent == "zero")),
    )
    first_years = lives.births + ages[0] - waves[0]
    found, counts = layout.calculator().of(lives.earnings, lives.weights, first_years)
    point, (rows, people) = layout.moments(found), layout.counts(counts)
    is_shown = np.isfinite(point) & _is_shown(layout.keys, rows, people, min_count)
    values = pd.Series(point, map(str, layout.keys))[is_shown]
    deviations = np.full((1, len(values)), np.nan)
    if reps:
        deviations = _deviations(lives, layout, store, reps, seed, threads)[:, is_shown]
    diagnostics = _diagnostics(values, lives, floor, pattern.gap_rate)
    if skipped:
        text = (
            f"These rules do not apply to these moments: {listing(map(repr, map(str, skipped)))}."
        )
        diagnostics.append(Diagnostic(text))
    settings: dict[str, Any] = {"floor": floor, "ages": ages, "absent": absent}
    n_rows = int(np.count_nonzero(~np.isnan(lives.earnings)))
    used = Entry(f"ages {ages[0]}-{ages[1]}, with years of no earnings", n_rows, len(lives.weights))
    with holding_warnings(), serial_blas():
        estimates = DistributionEstimates.of(
            whole,
            values,
            deviations.T @ deviations,
            repeat=partial(distribution_moments, **settings, reps=0, threads=1),
            smallest_count=max(int(people[is_shown & (people > 0)].min()), min_count),
            diagnostics=diagnostics,
            account=(*store.account, used),
            settings=settings | {"reps": reps},
            details={
                "counts": rows[is_shown],
                "deviations": np.nan_to_num(deviations),
                "pattern": list(pattern),
                "has_zeros": bool((lives.earnings == 0).any()),
            },
        )
    warn(*(own := [point.message for point in estimates.diagnostics if point.warns]))
    return DistributionMoments(
        replace(estimates, warnings=(*own, *store.disclosure.messages(given)))
    )
