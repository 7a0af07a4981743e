"""fit_simulated: the process of Guvenen, Karahan, Ozkan and Song, by simulated moments."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel
from earndyn.estimators.simulated.assembly import estimates_from, objective_table
from earndyn.estimators.simulated.diagnostics import diagnostics_of, floor_diagnostics
from earndyn.estimators.simulated.moments import checked_floor
from earndyn.estimators.simulated.moments_result import DistributionEstimates, DistributionMoments
from earndyn.estimators.simulated.problem import FIXED, Problem, keeping_draws
from earndyn.estimators.simulated.published import typed_rows
from earndyn.estimators.simulated.result import SimulatedFit
from earndyn.estimators.simulated.search import VERSION, Descent, search
from earndyn.estimators.simulated.targets import Targets
from earndyn.estimators.simulated.uncertainty import assessed, on_fresh_draws
from earndyn.model.nonemployment import NonemploymentProcess
from earndyn.results.estimator_result import estimates_of
from earndyn.results.repetition import PanelFunction
from earndyn.support.arrays import Floats
from earndyn.support.blas import serial_blas
from earndyn.support.errors import (
    EarndynError,
    require_range,
    require_seed,
    require_type,
    require_whole,
    warn,
    within_memory,
)
from earndyn.support.files import PathLike
from earndyn.support.limits import MAX_AGE
from earndyn.support.runtime import thread_count
from earndyn.support.tasks import StagedCheckpoint, Tasks

Moments: TypeAlias = DistributionMoments | pd.DataFrame | Mapping[str, Any]
_PAPERS_FLOOR = 1.5  # In thousands of dollars.
_FEWEST_PEOPLE, _MOST_PEOPLE = 1000, 5_000_000
_STEPS_A_REPLICATE = 5


def _problem(
    moments: Moments, process: Any, statistics: Any, floor: Any, ages: Any, seed: int
) -> tuple[Problem, DistributionEstimates | None]:
    """Check the arguments, and return the problem with nothing free, and any panel's moments."""
    remedy = "Pass presets.gkos(), or the `model` of an earlier fit_simulated."
    require_type("process", process, NonemploymentProcess, remedy)
    if isinstance(moments, Panel):
        raise EarndynError("This takes moments. Pass distribution_moments(panel, floor=...).")
    source = None
    if isinstance(moments, DistributionMoments):
        if floor is not None or ages is not None:
            raise EarndynError(
                "A panel's moments know their floor and ages. Leave out floor= and ages=."
            )
        source = cast(DistributionEstimates, estimates_of(moments))
        targets = Targets.of_moments(source, statistics)
    else:
        ages = process.ages if ages is None else require_range("ages", ages)
        if not ages[0] < ages[1] <= MAX_AGE:
            raise EarndynError(f"ages must span at least two years, and end by {MAX_AGE}.")
        floor = checked_floor(_PAPERS_FLOOR if floor is None else floor)
        targets = Targets.of_table(typed_rows(moments), ages, floor, statistics)
    process.require_entered(targets.layout.ages[0])
    return Problem(process, targets, (), require_seed(seed)), source


def _started(path: PathLike, problem: Problem, settings: Mapping[str, Any]) -> StagedCheckpoint:
    """Open the checkpoint of this run, or refuse a file that another run wrote."""
    targets, process = problem.targets, problem.process
    layout = targets.layout
    identity = {
        "moments": np.concatenate([targets.residuals(np.ones(len(layout.keys))), targets.values]),
        "ages, floor or gaps": np.array([*layout.ages, layout.floor, targets.pattern.gap_rate]),
        "process": [
            list(problem.free),
            {name: process.values[name] for name in problem.fixed},
            process.entry_age,
        ],
        "people, starts or seed": settings,
        "version of the search": VERSION,
    }
    file = StagedCheckpoint(path, "simulated moments checkpoint", identity)
    file.start({})
    return file


def _replicate(
    take_moments: PanelFunction, problem: Problem, x: Floats, people: int, panel: Panel
) -> pd.Series:
    """Return the values of a local search from the estimate, on one resample and new draws."""
    moments: Any = take_moments(panel)
    targets = problem.targets
    values = moments.params.reindex(map(str, targets.keys)).to_numpy()
    targets = replace(targets, values=np.where(np.isnan(values), targets.values, values))
    seed = int(np.abs(np.nansum(values) * 1e6) % 2**31)  # Each resample gets draws of its own.
    start, problem = problem.values(x), replace(problem, targets=targets, seed=seed)
    end = Descent(problem, people, FIXED).run(_STEPS_A_REPLICATE, problem.coordinates(start))
    return problem.process_at(end).params


@within_memory
def simulated_objective(
    moments: Moments,
    process: NonemploymentProcess,
    *,
    statistics: Collection[str] | None = None,
    floor: float | None = None,
    ages: tuple[int, int] | None = None,
    people: int = 100_000,
    reps: int = 8,
    seed: int = 0,
    threads: int | None = None,
) -> pd.DataFrame:
    """Score a process at its own values against some moments, without fitting it.

    Parameters
    ----------
    moments, statistics, floor, ages, people, seed, threads
        As in `fit_simulated`. With the same seed, the draws are the first of that fit's fresh ones.
    process : Process
        From `presets.gkos`, or the `model` of a fit.
    reps : int
        The number of simulations.

    Returns
    -------
    pandas.DataFrame
        The mean `objective` in percent and its `sd` between simulations, in total and by part.

    Raises
    ------
    EarndynError
        If a statistic is not known.

    Examples
    --------
    >>> score = ed.simulated_objective({"variance": 0.9}, ed.presets.gkos(), people=2000)
    >>> list(score.index)
    ['total', 'variance']
    """
    problem = _problem(moments, process, statistics, floor, ages, seed)[0]
    people = require_whole("people", people, _FEWEST_PEOPLE, _MOST_PEOPLE)
    tasks = Tasks(None, thread_count(threads), False)
    with keeping_draws():
        simulated = on_fresh_draws(
            problem, np.zeros(0), people, require_whole("reps", reps, 1), tasks
        )
    warn(*(diagnostic.message for diagnostic in floor_diagnostics(problem.targets, simulated)))
    return objective_table(problem.targets, simulated)


@within_memory
def fit_simulated(
    moments: Moments,
    process: NonemploymentProcess,
    *,
    fix: Mapping[str, float] | None = None,
    statistics: Collection[str] | None = None,
    floor: float | None = None,
    ages: tuple[int, int] | None = None,
    people: int = 100_000,
    starts: int = 12,
    seed: int = 0,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> SimulatedFit:
    """Fit a process with mixtures and nonemployment, by the method of simulated moments.

    With d a moment of the data, m its value among simulated people and w its weight, the estimates
    minimise::

        100 * sqrt(sum of w * ((d - m) / (|d| / 2 + |m| / 2 + offset))^2)

    Each set of moments weighs the same. The seed fixes all draws, and the simulated people have the
    windows and gaps of the panel. The search never uses the values that `process` holds.

    Parameters
    ----------
    moments : DistributionMoments, dict or pandas.DataFrame
        The result of `distribution_moments`, or published statistics. Those are a dict such as
        {"kelley[horizon=1]": -0.1}, where a pair adds a standard error. Or they are a table with
        the columns of `DistributionMoments.table`, and optionally a `weight` for each row.
    process : Process
        From `presets.gkos`, which says which parts the process has.
    fix : mapping, optional
        Values by name that are not estimated.
    statistics : list of str, optional
        The statistics to fit. By default, all that were typed in, or the paper's for a panel.
    floor, ages : optional
        For published statistics, the least earnings that count as work and the range of ages. By
        default they are the paper's: 1.5, and the process's ages.
    people : int
        The number of simulated people.
    starts : int
        The number of local searches.
    seed : int
        The seed of the draws and of the starting points.
    threads : int, optional
        By default, all cores. No result depends on it.
    executor : optional
        A dask.distributed.Client, or a concurrent.futures executor.
    checkpoint : str or path, optional
        A file from which an interrupted run resumes.
    progress : bool, optional
        Whether to show bars. By default they show on a terminal.

    Returns
    -------
    SimulatedFit
        With the `objective` on fresh draws, the `moments`, and `accepted_points` that fit as well.

    Raises
    ------
    EarndynError
        If a statistic is not known, or there are fewer moments than free parameters.

    References
    ----------
    Guvenen, F., F. Karahan, S. Ozkan and J. Song (2021). What Do Data on Millions of U.S. Workers
    Reveal About Lifecycle Earnings Dynamics? Econometrica 89(5), 2303-2339.

    Examples
    --------
    >>> process = ed.presets.gkos(2)
    >>> fix = process.params.drop("transitory.sd")
    >>> found = ed.fit_simulated({"sd[horizon=1]": 0.4}, process, fix=fix, people=1000, starts=1)
    >>> bool(0.2 < found.params["transitory.sd"] < 0.3)
    True
    """
    problem, source = _problem(moments, process, statistics, floor, ages, seed)
    people = require_whole("people", people, _FEWEST_PEOPLE, _MOST_PEOPLE)
    starts, targets = require_whole("starts", starts, 1, 10_000), problem.targets
    process = process.with_params(fix)
    free = tuple(name for name in process.values if fix is None or name not in fix)
    if not 0 < len(free) <= len(targets.keys):
        raise EarndynError(
            f"There are {len(free)} free parameters and {len(targets.keys)} moments. Add moments, "
            "fix parameters or switch parts off, as in presets.gkos(mixtures=False)."
            if free
            else "Every parameter is fixed. To score a process as it is, use simulated_objective."
        )
    problem = replace(problem, process=process, free=free)
    settings = {
        "people": people,
        "starts": starts,
        "seed": seed,
        "has_errors": targets.factor is not None,
    }
    file = None if checkpoint is None else _started(checkpoint, problem, settings)
    tasks = Tasks(file, thread_count(threads), progress, executor)
    with serial_blas(), keeping_draws():
        found = search(problem, people, starts, tasks)
        uncertainty = assessed(problem, found, people, tasks)
    x = found.estimate[:-1]
    diagnostics = diagnostics_of(problem, x, uncertainty, found.gain, source)
    warn(*(diagnostic.message for diagnostic in diagnostics if diagnostic.warns))
    estimates = estimates_from(problem, found, uncertainty, source, settings, diagnostics)
    if source is not None and source.repeat:
        repeat = partial(_replicate, source.repeat, problem, x, people)
        estimates = replace(estimates, repeat=repeat)
    return SimulatedFit(estimates)
