"""bootstrap_statistic: standard errors and intervals for any function of a panel."""

from dataclasses import replace
from typing import Any

from earndyn.bootstrapping.drawing import draw_replicates
from earndyn.bootstrapping.replicates import Resampling
from earndyn.bootstrapping.result import Bootstrap
from earndyn.data.panel import Panel, first_implicate, whole_store
from earndyn.estimators.statistic import evaluate_statistic
from earndyn.results.estimator_result import EstimatorResult
from earndyn.results.repetition import PanelFunction
from earndyn.support.errors import within_memory
from earndyn.support.files import PathLike


@within_memory
def bootstrap_statistic(
    panel: Panel,
    function: PanelFunction,
    reps: int = 500,
    *,
    seed: int,
    threads: int = 1,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    resample: Resampling = "multinomial",
    progress: bool | None = None,
) -> Bootstrap:
    """Bootstrap your own function of a panel, by drawing people or clusters with replacement.

    The function is called on the panel, and then on each resample. A resample is the panel that
    the same rules would give if the file held the people who were drawn, so top codes, trimming
    and the first stage are estimated again. In a resample each copy of a person or cluster has a
    new number, and `to_frame(columns)` gives the file's other columns as usual.

    Parameters
    ----------
    panel : Panel
        In memory. With several implicates, the function is given one at a time, and its values
        and their draws are pooled by Rubin's rules.
    function : callable
        Takes a panel. Returns a number, a list, dict or Series of numbers, a DataFrame, or a fit. A
        single number is named "statistic", and a DataFrame's cells are named "column[row]".
    reps : int
        How many replicates.
    seed : int
        A replicate depends only on this and its number.
    threads : int
        How many calls of the function run at once. No result depends on it.
    executor : optional
        A dask.distributed.Client, or a concurrent.futures executor. A pool of processes needs a
        function that can be pickled, which a lambda cannot be.
    checkpoint : str or path, optional
        A file that is written every few seconds and at the end, and from which a run resumes.
    resample : {"multinomial", "poisson"}
        The first keeps the number of people. The second draws each person on their own.
    progress : bool, optional
        Whether to show a bar. Left out, it shows on a terminal.

    Returns
    -------
    Bootstrap
        Its `fit` holds the values on the panel itself with the covariance of the draws, for
        `wald_test` and `delta_method`. A replicate counts as failed if the function raises a
        ValueError, an ArithmeticError or a LookupError, or if a fit within it does not converge.

    Raises
    ------
    EarndynError
        If the panel is streamed, or the function returns something other than numbers.

    Examples
    --------
    >>> def gap(panel):
    ...     low, high = panel.to_frame()["residual"].quantile([0.1, 0.9])
    ...     return {"p90_p10": high - low}
    >>> ed.bootstrap_statistic(panel, gap, 20, seed=1).draws.shape
    (20, 1)
    """
    whole_store(first_implicate(panel), "bootstrap_statistic")
    estimates = evaluate_statistic(panel, function)
    replicates = draw_replicates(
        estimates, reps, seed=seed, threads=threads, executor=executor, checkpoint=checkpoint,
        minima=1, resample=resample, progress=progress,
    )  # fmt: skip
    estimates = estimates.with_draws(replicates.draws)
    return Bootstrap(replace(replicates, estimates=estimates), EstimatorResult(estimates))
