"""sample_posterior: choosing a sampler and its settings, and running it."""

from collections.abc import Mapping
from typing import get_args

import numpy as np

from earndyn.data.levels import in_memory
from earndyn.data.panel import Panel, store_of
from earndyn.data.stores.census import Sampling, fingerprint
from earndyn.estimators.bayes.estimates import SamplingSettings
from earndyn.estimators.bayes.gibbs_model import GibbsModel
from earndyn.estimators.bayes.linear import LinearChains
from earndyn.estimators.bayes.priors import Prior, choose_priors
from earndyn.estimators.bayes.result import Posterior
from earndyn.estimators.bayes.review import DrawReview
from earndyn.estimators.bayes.samplers import SAMPLERS, Sampler, SamplerName
from earndyn.estimators.bayes.shapes import normals_of
from earndyn.estimators.bayes.sieve.log_prior import Step, smoothing
from earndyn.estimators.bayes.sieve.run import SieveChains
from earndyn.estimators.bayes.sieve.tables import Tables
from earndyn.estimators.likelihood.kalman import KalmanLikelihood
from earndyn.model.model import Model
from earndyn.parameters.shares import with_shares_as_numbers
from earndyn.parameters.space import Space
from earndyn.parameters.starts import require_enough_moments
from earndyn.results.verdict.estimator_checks import announce, diagnostics_before_search
from earndyn.support.blas import serial_blas
from earndyn.support.chains import Chains, run_chains
from earndyn.support.checkpoints import Checkpoint
from earndyn.support.errors import (
    EarndynError,
    require_choice,
    require_seed,
    require_whole,
    within_memory,
)
from earndyn.support.files import PathLike
from earndyn.support.limits import MAX_ARRAY, require_at_most
from earndyn.support.runtime import thread_count


def _choose_sampler(
    panel: Panel, model: Model, sampler: str, mixture: int | Mapping[str, int], threads: int
) -> tuple[Sampler, KalmanLikelihood, GibbsModel | Tables | None]:
    """Return the sampler that will run, the likelihood, and the model in that sampler's form.

    A model that Gibbs sampling cannot take goes to the sieve. Metropolis-Hastings needs no form.
    """
    if any(Sampling.of(store_of(panel))):
        raise EarndynError(
            "A posterior treats people as independent and alike, so it cannot use weights, "
            "cluster= or strata=. Make the panel without them, or use fit_likelihood."
        )
    if sampler == "metropolis":
        if mixture != 1:
            raise EarndynError(
                'Mixture shocks need sampler="gibbs": the Kalman filter takes shocks as normal.'
            )
        return SAMPLERS[sampler], KalmanLikelihood.of(panel, model, threads), None
    likelihood = KalmanLikelihood.unchecked(panel, model, threads, None, "The posterior")
    normals = normals_of(model, mixture)
    is_normal = max(normals.values(), default=1) == 1
    if sampler == "gibbs":
        plain = likelihood if is_normal else likelihood.with_mixtures(normals, 2)
        if (gibbs := GibbsModel.of(plain.dated_model)) is not None:
            return SAMPLERS[sampler], plain, gibbs
    likelihood = likelihood.with_mixtures(normals, model.order if is_normal else 3)
    return SAMPLERS["sieve"], likelihood, Tables.of(likelihood.dated_model.open())


def _require_sampleable(space: Space, is_gibbs: bool, n_moments: int) -> None:
    """Refuse a model with too few moments or nothing free, or for Gibbs a zero shock variance."""
    if space.dated_model.calendar.order == 2:
        require_enough_moments(space, n_moments)
    if space.fixed.all():
        raise EarndynError(
            "Every parameter is fixed, so there is nothing to sample. Leave at least one parameter "
            "out of fix=."
        )
    variances = [
        members for name, members in space.dated_model.families.items() if name.endswith(".var")
    ]
    if is_gibbs and any((space.upper[members] == 0).any() for members in variances):
        raise EarndynError(
            "Gibbs sampling needs shock variances above zero. Do not fix one at zero, or use "
            'sampler="metropolis" with no mixture.'
        )


@within_memory
def sample_posterior(
    panel: Panel,
    model: Model,
    *,
    sampler: SamplerName = "gibbs",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    mixture: int | Mapping[str, int] = 1,
    priors: Mapping[str, Prior] | None = None,
    fix: Mapping[str, float | str] | None = None,
    threads: int | None = None,
    checkpoint: PathLike | None = None,
) -> Posterior:
    """Draw from the posterior of a model, with the whole distributions of skill and shocks.

    With y[i] the residuals of person i, the chains draw from::

        p(theta | y) = constant * prior(theta) * product over i of p(y[i] | theta)

    Skill and the shocks are integrated out of p(y[i] | theta). With `mixture=1` they are normal.
    With `mixture=K`, the estimator is semi-nonparametric: each is its standard deviation times a
    mixture that has mean zero and variance one::

        sum over k = 1, ..., K of weight[k] * Normal(mean[k], var[k])

    The estimates and standard errors are the mean and standard deviation of the S kept draws::

        estimate = (sum over s of theta[s]) / S
        standard error = sqrt((sum over s of (theta[s] - estimate)^2) / (S - 1))

    Intervals are equal-tailed quantiles of the draws. Neither they nor the standard errors allow
    for the first stage, trimming or a wrong shape of the shocks.

    Parameters
    ----------
    panel : Panel
        In memory, with no weights, clusters or strata.
    model : Model
        What to estimate.
    sampler : {"gibbs", "metropolis", "sieve"}
        Gibbs draws whole paths for a profile, an AR(1) or random walk, and white noise. It hands
        any other model to the sieve, which takes all of Lochner and Shin's, and variances and rho
        that differ by person. Metropolis-Hastings takes any model that `fit_likelihood` does.
    chains : int
        They run in parallel. The sieve also shares out each chain's people among further threads.
    draws : int, optional
        Kept from each chain. Left out, 2,000; the sieve goes on until its chains have mixed, for
        400 to 6,400.
    warmup : int, optional
        Draws before those. Left out, half as many, or 200 for the sieve.
    thin : int, optional
        Steps between kept draws. Left out, 10 on a small panel and fewer on a large one, or 4
        for the sieve.
    seed : int
        The draws depend on it alone.
    mixture : int or mapping
        The number of normals in skill and in each shock, for all or by component. Three suit most
        surveys, and `select_mixture` chooses.
    priors : mapping, optional
        A Prior by name. A name without its index stands for its whole family. The sieve smooths
        what varies by year, unless it has a prior here.
    fix : mapping, optional
        Values to fix, by name. A name without its index fixes that whole family. A variance may
        be given as a share of its outcome's variance in the data, such as "15%".
    threads : int, optional
        Left out, all cores, or OMP_NUM_THREADS. No result depends on it.
    checkpoint : str or path, optional
        A file that is written every few seconds, and from which a run resumes with the same draws.
        With the same `warmup`, more `draws` extend it.

    Returns
    -------
    Posterior
        Which warns if the chains have not mixed.

    Raises
    ------
    EarndynError
        If the sampler cannot take the model or the panel, or the checkpoint is of another run.

    References
    ----------
    Tonetti, C. (2011). Notes on Estimating Earnings Processes.

    Lochner, L. and Y. Shin (2014). Understanding Earnings Dynamics: Identifying and Estimating the
    Changing Roles of Unobserved Ability, Permanent and Transitory Shocks. NBER Working Paper 20068.

    Examples
    --------
    >>> ed.sample_posterior(panel, ed.presets.rip(), chains=2, draws=20, thin=1).draws.shape
    (40, 4)
    """
    require_choice("sampler", sampler, get_args(SamplerName))
    require_whole("chains", chains, 1, 1000)
    seed = require_seed(seed)
    sample = in_memory(panel, "The posterior")
    fixed = with_shares_as_numbers(fix, model, panel)
    with serial_blas():
        method, likelihood, form = _choose_sampler(
            panel, model, sampler, mixture, thread_count(threads)
        )
        lengths, warmup, thin = method.plan(sample.account[-1].rows, draws, warmup, thin)
        dated_model, variance = likelihood.dated_model, likelihood.section.variance
        space = Space(dated_model, True, fixed)
        _require_sampleable(
            space, isinstance(form, GibbsModel), int(np.count_nonzero(likelihood.pair_weights))
        )
        require_at_most(
            chains * lengths[-1] * len(dated_model.names),
            MAX_ARRAY,
            "numbers for the draws",
            "Keep fewer draws, and raise thin.",
        )
        independent_priors, given = choose_priors(space, variance, priors, method.shape_prior)
        steps = smoothing(space, variance, given) if method.is_sieve else {}
        chosen: list[Prior | Step] = [
            steps.get(i, prior) for i, prior in enumerate(independent_priors)
        ]
        before = diagnostics_before_search(space, likelihood.mix)
        announce(before)
        record = None
        if checkpoint is not None:
            people, marks = fingerprint(sample)
            identity = {
                "people": people,
                "data": marks,
                "model or min_count": [repr(model), space.fix, sample.disclosure.min_count],
                "priors or mixture": list(map(repr, chosen)),
                "sampler": [method.name, dated_model.calendar.normals],
                "chains, warmup, thin or seed": [chains, warmup, thin, seed],
            }
            record = Checkpoint(checkpoint, "sampler's checkpoint", identity)
        runner: Chains = (
            SieveChains(likelihood, form, space, chosen, chains, warmup, thin, seed)
            if isinstance(form, Tables)
            else LinearChains(
                likelihood, form, space, independent_priors, chains, warmup, thin, seed
            )
        )
        settings = SamplingSettings(sampler=method.name, warmup=warmup, thin=thin, seed=seed)
        review = DrawReview(panel, likelihood, space, settings, chosen, method)
        kept_draws = run_chains(runner, lengths, review.has_mixed, record)
        traits = runner.people() if isinstance(runner, SieveChains) else None
        return review.posterior(kept_draws, traits, before, sample.warnings)
