"""Whole fits and bootstrap replicates, against JAX with SciPy."""

import time
from collections.abc import Iterator
from functools import partial

import formulaic
import numpy as np

import earndyn as ed
from bench.baselines.jax_baseline import JaxFit
from bench.speed.measure import Row, race, require_agreement, speedup
from bench.speed.panels import COLUMNS, PAPER_FORMULA, Twin, survey
from earndyn.model import example
from earndyn.optimisation.search import start_points, variance_scale
from earndyn.results.estimates import solution_of

REPS = 200


def _baseline(panel: ed.Panel, fit: ed.Fit, degree: int) -> partial:
    """From earndyn's own first start."""
    twin = Twin(panel.to_frame(), fit.design.order)
    model = twin.model(degree)
    first = start_points(solution_of(fit).space, variance_scale(solution_of(fit).moments), 1, 0)[0]
    start = first[[solution_of(fit).bound.position[name] for name in model.names()]]
    return partial(JaxFit(model, start), start, *twin.moments()[:2])


def _linear(panel: ed.Panel) -> Iterator[Row]:
    fitting = partial(ed.fit, panel, example.example_model(), example.DESIGN)
    fit = fitting()
    baseline = _baseline(panel, fit, 1)
    require_agreement(fit.objective, 2 * baseline().cost, 1e-5, "the linear fit")
    times = race({"jax": baseline, "search": fitting, "one": partial(fitting, starts=1)}, 11)
    yield speedup(
        "Linear fit with standard errors, default search (6 starts)",
        times["search"],
        times["jax"],
        "(b), one start",
        10,
    )
    yield speedup(
        "Linear fit with standard errors, one start", times["one"], times["jax"], "(b)", 15
    )
    times = race(
        {
            "jax": baseline,
            **{str(n): partial(ed.bootstrap, fit, REPS, seed=1, threads=n) for n in (1, 2)},
        }
    )
    yield speedup(
        "Bootstrap replicate, linear model, one thread", times["1"] / REPS, times["jax"], "(b)", 150
    )
    yield speedup("Two threads against one: bootstrap", times["2"], times["1"], "one thread", 1.7)


def _with_first_stage(residuals: ed.Panel) -> Iterator[Row]:
    frame = example.raw_earnings(residuals)
    panel = ed.Panel(frame, **COLUMNS).residualize(PAPER_FORMULA)
    fit = ed.fit(panel, example.example_model(), example.DESIGN)
    regressors, logs = (
        formulaic.model_matrix(PAPER_FORMULA, frame).to_numpy(),
        np.log(frame["earnings"].to_numpy()),
    )
    years, baseline = list(frame.groupby("year").indices.values()), _baseline(panel, fit, 1)

    def first_stage() -> np.ndarray:
        found = np.empty(len(logs))
        for rows in years:
            found[rows] = (
                logs[rows] - regressors[rows] @ np.linalg.lstsq(regressors[rows], logs[rows])[0]
            )
        return found

    require_agreement(panel.to_frame()["residual"], first_stage(), 1e-7, "the first stage")
    times = race(
        {
            "jax": lambda: (first_stage(), baseline()),
            "ours": partial(ed.bootstrap, fit, REPS, seed=1, threads=1),
        },
        3,
    )
    yield speedup(
        "Bootstrap replicate with the paper's yearly first stage, one thread",
        times["ours"] / REPS,
        times["jax"],
        "(b) with NumPy least squares",
        20,
    )


def _cubic(panel: ed.Panel) -> Iterator[Row]:
    """The mixture is free, as it is in the baseline."""
    model = ed.presets.lochner_shin(3, 3, base_year=example.BASE_YEAR, distribution="free_mixture")
    fitting = partial(ed.fit, panel, model, example.DESIGN)
    one, searched = fitting(starts=1), fitting()
    baseline, began = _baseline(panel, one, 3), time.perf_counter()
    theirs, seconds = baseline(), time.perf_counter() - began
    # From one start, two optimisers may end in different places. Both must see the same height.
    end = dict(zip(Twin(panel.to_frame(), 3).model(3).names(), theirs.x))
    require_agreement(fitting(fix=end).objective, 2 * theirs.cost, 1e-9, "the cubic objective")
    assert searched.objective <= 2 * theirs.cost * (1 + 1e-6)
    times = race({"one": partial(fitting, starts=1), "search": fitting}, 3)
    yield speedup(
        "Cubic fit from one start, with standard errors", times["one"], seconds, "(b)", 212
    )
    yield speedup(
        "Cubic fit with the default search (12 starts)",
        times["search"],
        seconds,
        "(b), one start",
        58,
    )


def run(scale: float) -> Iterator[Row]:
    yield from _linear(survey())
    yield from _with_first_stage(survey())
    yield from _cubic(survey())
