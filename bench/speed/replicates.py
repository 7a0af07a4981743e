"""Bootstrap replicates: against JAX, against one another, and on one and two threads."""

import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial, reduce
from pathlib import Path

import numpy as np
import pandas as pd

import earndyn as ed
from bench.baselines.jax_baseline import JaxFit
from bench.replications.extract import ExtractError
from bench.replications.studies import load_study
from bench.speed.measure import Row, apart, race, seconds_of, slowdown, speedup
from bench.speed.panels import COLUMNS, Twin, survey
from earndyn.cli import throughput
from earndyn.data.panel import panel_over, store_of
from earndyn.model import example
from earndyn.results.model_result import model_estimates_of

HOUSEHOLDS = 1800  # About as many as Blundell, Pistaferri and Preston have.
# These take a matrix with a row for each of the cubic model's 6,501 cells, or do not apply to it.
_NOT_FOR_CUBIC = ("optimal", "efficient", "likelihood")
# Optimal weights need far more people than cells.
_PEOPLE_FOR_OPTIMAL = 20_000


@cache
def psid() -> ed.Panel:
    """Return Lochner and Shin's sample, with their trim and first stage."""
    try:
        return next(iter(load_study("lochner_shin_tables").samples.values()))
    except ExtractError:
        print("The PSID extract cannot be had, so a simulated survey stands in.", file=sys.stderr)
        return throughput.simulated_survey(example.PEOPLE)


def _against_jax(name: str, model: ed.Model, degree: int, reps: int, target: float | None) -> Row:
    """Both sides start from the estimate, and fit the same replicates.

    JAX's time is that of its fit alone. It is given the replicate's moments, and keeps the
    sample's age mix so that it need not compile again.
    """
    fit = ed.fit(psid(), model, example.DESIGN)
    frame, solution = psid().to_frame(), model_estimates_of(fit)
    twin = Twin(frame, fit.design.order)
    theirs = twin.model(degree)
    start = solution.point[[solution.dated_model.position[name] for name in theirs.names()]]
    baseline = JaxFit(theirs, start)
    start = start.clip(baseline.lower, baseline.upper)
    drawing = partial(ed.bootstrap, fit, reps, seed=1, threads=1)
    boot, seconds = drawing(), 0.0
    for number in range(reps):
        times = boot.frequencies(number)
        copies = frame.loc[frame.index.repeat(frame["id"].map(times).fillna(0).astype(int))]
        copy = copies.groupby(level=0).cumcount()
        drawn = Twin(copies.assign(id=copies["id"] * 100 + copy), fit.design.order)
        assert np.array_equal(drawn.waves, twin.waves)
        seconds += seconds_of(partial(baseline, start, *drawn.moments()[:2]))
    assert not boot.failures
    ours = race({"ours": drawing}, 3)["ours"]
    return speedup(f"{name} replicate, one thread", ours / reps, seconds / reps, "JAX", target)


def _register_fit(folder: Path) -> ed.Fit:
    frame = example.raw_earnings(survey(200_000))
    for number, part in frame.groupby(frame["id"] % 4):
        part.to_parquet(folder / f"{number}.parquet")
    panel = ed.read_panel(folder, **COLUMNS).trim(0.01).residualize("C(educ) + poly(age, 2)")
    return ed.fit(panel, example.example_model(), example.DESIGN)


def _streamed() -> Row:
    """A register's files take their threads from the default, and so from the environment."""
    with tempfile.TemporaryDirectory() as name:
        times = {
            threads: apart(partial(_time_register, Path(name)), OMP_NUM_THREADS=str(threads))[0]
            for threads in (1, 2)
        }
    work = "Two threads against one: replicate of a streamed register of 200,000 people"
    return speedup(work, times[2], times[1], "one thread", 1.8)


def _time_register(folder: Path) -> float:
    return race({"": partial(ed.bootstrap, _register_fit(folder), 32, seed=1)}, 3)[""] / 32


def run(scale: float) -> Iterator[Row]:
    linear, cubic = example.example_model(), example.example_model(3)
    households = throughput.simulated_households(HOUSEHOLDS)
    store = store_of(psid())
    reweighted = panel_over(store.with_later(())).weight_for_attrition()
    reweighted = panel_over(
        reduce(lambda s, rule: s.with_rule(rule), store.later, store_of(reweighted))
    )
    # Each kind has its fit, its replicates in a round, and its most time in linear replicates.
    kinds = {
        "linear": (ed.fit(psid(), linear, example.DESIGN), 600, None),
        "cubic": (ed.fit(psid(), cubic, example.DESIGN), 120, 8),
        "normal-theory": (ed.fit(psid(), linear, example.DESIGN, weights="efficient"), 120, 12),
        "likelihood": (ed.fit_likelihood(psid(), linear), 60, 60),
        "with weights for attrition": (ed.fit(reweighted, linear, example.DESIGN), 100, None),
        "`bpp`": (ed.fit(households, ed.presets.bpp()), 1500, 1.5),
    }
    works = {
        (name, threads): partial(ed.bootstrap, fit, reps, seed=1, threads=threads)
        for name, (fit, reps, _) in kinds.items()
        for threads in (1, 2)
    }
    each = {key: seconds / kinds[key[0]][1] for key, seconds in race(works, 3).items()}
    for name, (*_, most) in list(kinds.items())[1:]:
        work = f"Replicate on one thread: {name}"
        yield slowdown(work, each[name, 1], each["linear", 1], "linear replicate", most)
    for name in kinds:
        work = f"Two threads against one: {name} replicate"
        yield speedup(work, each[name, 2], each[name, 1], "one thread", 1.8)
    yield _streamed()
    yield _against_jax("Linear", linear, 1, 20, None)
    free = ed.presets.lochner_shin(3, 3, base_year=example.BASE_YEAR, distribution="free_mixture")
    yield _against_jax("Cubic", free, 3, 3, 350)


def table() -> pd.DataFrame:
    """Return replicates a second for every preset, with every estimator that applies to it."""
    usual = psid(), throughput.simulated_households(HOUSEHOLDS)
    large = [
        make(_PEOPLE_FOR_OPTIMAL)
        for make in (throughput.simulated_survey, throughput.simulated_households)
    ]
    rows = []
    for name in throughput.models():
        for estimator in throughput.ESTIMATORS:
            if "cubic" not in name or estimator not in _NOT_FOR_CUBIC:
                panels = large if estimator == "optimal" else usual
                found = throughput.measure(throughput.fitted(name, estimator, *panels), 2, 3.0)
                rows.append(throughput.row_of(name, estimator, found, 2))
    return throughput.shown(rows)
