"""bootstrap: the whole estimation again, on people drawn with replacement."""

from typing import Any, overload

from earndyn.bootstrapping.drawing import draw_replicates
from earndyn.bootstrapping.replicates import Resampling
from earndyn.bootstrapping.result import Bootstrap
from earndyn.data.panel import finished, first_implicate
from earndyn.data.stores.census import share_units
from earndyn.results.estimator_result import EstimatorResult, estimates_of
from earndyn.results.groups import Groups, for_each
from earndyn.support.checkpoints import with_own_checkpoint
from earndyn.support.errors import (
    EarndynError,
    within_memory,
)
from earndyn.support.files import PathLike


def _each_group(groups: Groups[Any], reps: int, **options: Any) -> Groups[Any]:
    """Bootstrap each group's fit, with a checkpoint file of its own if one was asked for.

    Groups that share people or clusters default to Poisson resampling, so that a shared unit is
    drawn alike in all of them.
    """
    if options["resample"] is None and share_units(
        finished(first_implicate(panel)) for panel in groups.panels.values()
    ):
        options["resample"] = "poisson"  # A unit's draw then depends on its label, not its group.
    return for_each(
        groups, lambda fit, label: bootstrap(fit, reps, **with_own_checkpoint(options, label))
    )


@overload
def bootstrap(fit: Groups[Any], reps: int = ..., **options: Any) -> Groups[Bootstrap]: ...
@overload
def bootstrap(fit: EstimatorResult, reps: int = ..., **options: Any) -> Bootstrap: ...


@within_memory  # type: ignore[misc]
def bootstrap(
    fit: EstimatorResult | Groups[Any],
    reps: int = 500,
    *,
    seed: int,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    minima: int = 1,
    resample: Resampling | None = None,
    progress: bool | None = None,
) -> Bootstrap | Groups[Bootstrap]:
    """Resample people, or the panel's clusters, and redo the whole estimation each time.

    A replicate redoes the tails of imputed top codes, the weights for attrition, the trimming, the
    first stage, the moments, the weight matrix and the fit. With several implicates, the replicates
    take them in turn, and the draws are spread as Rubin's rules require. Ctrl-C returns what is
    done.

    Parameters
    ----------
    fit : result of an estimator, or Groups
        Any but a `Posterior`, fitted from a panel. Each group is resampled, and a cluster that
        groups share is drawn for all of them alike.
    reps : int
        How many replicates.
    seed : int
        A replicate depends only on this and its number.
    threads : int, optional
        Left out, all cores, or OMP_NUM_THREADS. No result depends on it.
    executor : optional
        A dask.distributed.Client, or a concurrent.futures executor.
    checkpoint : str or path, optional
        A file that is written every few seconds and at the end, and from which a run resumes.
    minima : int
        Each replicate starts from this many of the fit's lowest local minima. A likelihood fit
        keeps only its best.
    resample : {"multinomial", "poisson"}, optional
        The first keeps the number of people. The second draws each on their own, and is what a
        streamed register uses, and groups that share people or clusters. A panel with strata is
        always drawn within its strata, and this option then has no effect.
    progress : bool, optional
        Whether to show a bar. Left out, it shows on a terminal.

    Returns
    -------
    Bootstrap, or Groups of them
        Failed replicates are counted in it, and raise nothing.

    Raises
    ------
    EarndynError
        If the fit holds no panel, or the checkpoint is of another run.

    Examples
    --------
    >>> ed.bootstrap(fit, 20, seed=1).draws.shape
    (20, 4)
    """
    if isinstance(fit, Groups):
        return _each_group(
            fit, reps, seed=seed, threads=threads, executor=executor, checkpoint=checkpoint,
            minima=minima, resample=resample, progress=progress,
        )  # fmt: skip
    remedy = "Pass a result of fit or fit_likelihood, or of an estimator with no model."
    if not isinstance(fit, EstimatorResult) or not estimates_of(fit).can_be_bootstrapped:
        raise EarndynError(f"fit cannot be of type {type(fit).__name__}. {remedy}")
    replicates = draw_replicates(
        estimates_of(fit), reps, seed=seed, threads=threads, executor=executor,
        checkpoint=checkpoint, minima=minima, resample=resample, progress=progress,
    )  # fmt: skip
    return Bootstrap(replicates, fit)
