"""Running the replicates of any estimator, here or on an executor, with a checkpoint."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any, get_args

import numpy as np

from earndyn.bootstrapping.batches import remote_batches
from earndyn.bootstrapping.checkpoint import ReplicateLog
from earndyn.bootstrapping.diagnostics import replicate_diagnostics
from earndyn.bootstrapping.model_replicates import replicates_class
from earndyn.bootstrapping.replicates import (
    HELD,
    REFITTED,
    BootstrapSettings,
    Replicates,
    Resampling,
)
from earndyn.data.panel import finished, first_implicate, store_of
from earndyn.moments.estimated_rules.terms import IMPUTING, allowed_rules
from earndyn.results.estimates import Estimates
from earndyn.results.job import NO_STATISTIC, Replicate, clock
from earndyn.results.pooling import PooledJob
from earndyn.results.repetition import RepeatingJob
from earndyn.support.categories import ConvergenceWarning
from earndyn.support.errors import (
    EarndynError,
    require_choice,
    require_seed,
    require_whole,
    warn,
)
from earndyn.support.files import PathLike
from earndyn.support.limits import MAX_ARRAY, require_at_most
from earndyn.support.runtime import progress_bar, thread_count


def draw_replicates(
    estimates: Estimates,
    reps: int,
    *,
    seed: int,
    threads: int | None,
    executor: Any,
    checkpoint: PathLike | None,
    minima: int,
    resample: Resampling | None,
    progress: bool | None,
) -> Replicates:
    """Estimate again on `reps` resamples, and warn of replicates that failed or diverged.

    `bootstrap` describes the options. Ctrl-C returns the replicates that are done.
    """
    reps = require_whole("reps", reps, 1)
    seed = require_seed(seed)
    require_at_most(
        reps * len(estimates.search_point),
        MAX_ARRAY // 10,
        "numbers for the draws",
        "Use fewer replicates.",
    )
    panel = estimates.sample.panel
    if panel is None:
        raise EarndynError(
            "The bootstrap needs the panel, which saved moments and fits do not hold. Fit from "
            "the panel. With only published statistics, quote the fit's own intervals."
        )
    store = finished(first_implicate(panel))
    streamed = store.whole is None
    resample = resample or ("poisson" if streamed else "multinomial")
    require_choice("resample", resample, get_args(Resampling))
    if streamed and resample != "poisson" and store.strata is None:
        raise EarndynError(
            "A streamed register cannot keep the number of people fixed, since each of its files "
            "is resampled separately. Use resample='poisson'."
        )
    parts = estimates.pooling.parts if estimates.pooling else [estimates]
    minima = min(require_whole("minima", minima, 1), max(part.n_minima for part in parts))
    settings: BootstrapSettings = {
        "resample": resample if store.strata is None else "stratified",
        "minima": minima,
        "units": "people" if store_of(panel).roles.cluster is None else "clusters",
    }
    replicate_log = ReplicateLog(estimates)
    options: Any = resample == "poisson", minima, thread_count(threads), executor
    if estimates.pooling is None:
        job = first_job = estimates.refitter(store, *options)
    else:
        stores = (finished(panel.implicate(value)) for value in panel.implicates)
        jobs = [part.refitter(each, *options) for part, each in zip(parts, stores)]
        job, first_job = PooledJob.of(estimates, jobs), jobs[0]
    if checkpoint is not None:
        if isinstance(first_job, RepeatingJob):  # A checkpoint holds the estimates themselves.
            estimates.sample.disclosure.require_savable(estimates.smallest_count)
        identity = {"seed": seed, **settings}
        replicate_log.take_up(
            checkpoint, store, identity, job, thread_count(threads), executor if streamed else None
        )
    if IMPUTING in allowed_rules(store):
        settings["tails"] = REFITTED if replicate_log.refits_tails else HELD
    waiting = [number for number in range(reps) if number not in replicate_log.done]

    try:
        with progress_bar("Bootstrap", reps, progress) as advance:

            def record(numbers: Sequence[int], finished_replicates: list[Replicate]) -> None:
                replicate_log.record(numbers, finished_replicates)
                advance(len(numbers))

            advance(reps - len(waiting))
            if executor is None or streamed:  # A register sends its files to the executor instead.
                with clock.running("replicates"):
                    job.run(seed, waiting, thread_count(threads), record)
            else:
                batches = remote_batches(job, seed, waiting, thread_count(threads or 1), executor)
                with closing(batches):
                    for batch in batches:
                        record(*batch)
    except KeyboardInterrupt:
        pass
    finally:
        if waiting:
            replicate_log.write()

    done = [number for number in range(reps) if number in replicate_log.done]
    working = np.array([replicate_log.done[number].working for number in done]).reshape(
        len(done), len(estimates.search_point)
    )
    statuses = np.array([replicate_log.done[number].status for number in done], dtype=np.int64)
    replicates = replicates_class(estimates)(
        estimates=estimates,
        seed=seed,
        reps=reps,
        numbers=np.array(done, dtype=np.int64),
        points=estimates.reported(working),
        statuses=statuses,
        settings=settings,
    )
    warn(*(diagnostic.message for diagnostic in replicate_diagnostics(replicates)))
    failed = [number for number, status in zip(done, statuses) if status == NO_STATISTIC]
    # The error's text may name people, so it is shown and never kept in the result.
    if (
        failed
        and isinstance(first_job, RepeatingJob)
        and (error := first_job.error_in(seed, failed[0]))
    ):
        warn(f"Replicate {failed[0]} failed with {error}", category=ConvergenceWarning)
    if not estimates.converged:
        warn(
            "The fit did not converge, so its bootstrap is not to be trusted.",
            category=ConvergenceWarning,
        )
    return replicates
