"""Nonlinear persistence and simulated moments: against NumPy, on two threads, and at scale."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import earndyn as ed
from bench.speed.measure import Row, apart, duration, race, require_agreement, seconds_of, speedup
from earndyn.estimators.nonlinear.em import Chains
from earndyn.estimators.nonlinear.histories import Histories
from earndyn.estimators.simulated.problem import FIXED, Point, Problem
from earndyn.estimators.simulated.search import search
from earndyn.estimators.simulated.targets import Targets
from earndyn.model.nonemployment import Draws
from earndyn.results.estimator_result import estimates_of
from earndyn.support.tasks import Tasks
from tests.twins.distribution import Lives, earnings_from
from tests.twins.nonlinear import Recipe, panel_from, simulated


def _tables(people: int) -> tuple[np.ndarray, np.ndarray]:
    frame = simulated("nonlinear", people, 0)[0]
    return frame["y"].to_numpy().reshape(people, -1), frame["age"].to_numpy().reshape(people, -1)


def _iteration(people: int, threads: int, batches: int) -> float:
    """Seconds for one iteration, after the first twenty, which do more."""
    y, ages = _tables(people)
    histories = Histories.aligned(y, ages[:, 0], np.ones(people), np.arange(people), 2)
    chain = Chains(histories, histories.basis(11, 3, 2), [1.0], [0], threads)
    chain.advance(2)
    ends = iter(range(2 + batches, 10**6, batches))
    return race({"": lambda: chain.advance(next(ends))}, 3)[""] / (10 * batches)


def _whole_fit(people: int, reps: int, threads: int | None = None) -> float:
    panel = panel_from(simulated("nonlinear", people, 0)[0])
    return seconds_of(lambda: ed.fit_nonlinear(panel, seed=0, reps=reps, threads=threads))


def run_nonlinear(scale: float) -> Iterator[Row]:
    recipe = Recipe(*_tables(791), 0)
    theirs, name = race({"": recipe.iterate}, 5)[""], "the authors' recipe in NumPy"
    yield speedup(
        "One iteration, 791 people, one thread", _iteration(791, 1, 20), theirs, name, 100
    )
    work = "The estimate with its checks and no refits, one thread, against 500 such iterations"
    yield speedup(work, _whole_fit(791, 0, 1), 500 * theirs, name, 100)
    one, two = (_whole_fit(791, 39, threads) for threads in (1, 2))
    yield speedup("The default fit with its 78 refits, two threads", two, one, "one thread", 1.8)
    small, large = int(20_000 * scale), int(200_000 * scale)
    one, two = (_iteration(small, threads, 3) for threads in (1, 2))
    yield speedup(f"One iteration, {small:,} people, two threads", two, one, "one thread", 1.8)
    larger = _iteration(large, 2, 1)
    yield Row(
        f"One iteration, {large:,} people, two threads",
        duration(larger),
        f"{small:,} people: {duration(two)}",
        f"{larger / two:.3g} times as long",
        "at most 11x",
        larger <= 11 * two,
    )
    seconds, _, memory = apart(partial(_whole_fit, large, 0))
    yield Row(
        f"The estimate with no refits, {large:,} people",
        duration(seconds),
        "",
        f"{memory:.2f} GB at the peak",
    )


def _estimation(people: int) -> tuple[float, float]:
    register, taken = ed.simulate(ed.presets.gkos(), people=people), []
    first = seconds_of(lambda: taken.append(ed.distribution_moments(register, floor=1.5)))
    return first, seconds_of(lambda: ed.fit_simulated(taken[0], ed.presets.gkos()))


def run_simulated(scale: float) -> Iterator[Row]:
    process, people = ed.presets.gkos(), int(100_000 * scale)
    moments = ed.distribution_moments(ed.simulate(process, people=20_000), floor=1.5, reps=0)
    problem = Problem(process, Targets.of_moments(estimates_of(moments), None), (), 0)
    point, draws = (
        Point(np.zeros(0), people, FIXED),
        Draws.of(people, 36, np.random.default_rng([0, FIXED, 1])),
    )

    def twin() -> dict[str, float]:
        return Lives(earnings_from(process.params, draws), 1.5).papers_moments()

    ours = pd.Series(problem.moments(point), map(str, problem.targets.layout.keys))
    theirs = pd.Series(twin()).filter(regex="^(variance|arc_sd|years_worked)")
    require_agreement(ours[theirs.index], theirs, 2e-3, "simulated moments")
    times = race({"ours": lambda: problem.residuals(point), "twin": twin})
    yield speedup(
        f"One evaluation, {people:,} people, one thread", times["ours"], times["twin"], "NumPy", 12
    )
    problem = replace(problem, free=tuple(process.values))
    one, two = (
        seconds_of(partial(search, problem, people // 5, 4, Tasks(None, n, False))) for n in (1, 2)
    )
    yield speedup(
        f"A search from 4 starts, {people // 5:,} people, two threads", two, one, "one thread", 1.8
    )
    (first, second), _, memory = apart(partial(_estimation, 2 * people))
    yield Row(
        f"All moments of {2 * people:,} people at 36 ages, with standard errors",
        duration(first),
        "",
        "",
    )
    yield Row(
        "A whole default estimation from those moments",
        duration(second),
        "",
        f"{memory:.1f} GB at the peak",
    )
