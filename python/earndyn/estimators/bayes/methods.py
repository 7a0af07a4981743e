"""A posterior's priors, sampler and convergence, in a journal's words."""

from collections.abc import Mapping

import pandas as pd

from earndyn.data.stores.census import Sampling
from earndyn.results.methods import estimation
from earndyn.results.model_estimates import ModelEstimates
from earndyn.support.markup import code, counted, sentences
from earndyn.support.text import in_words

_SAMPLERS = {
    "metropolis": (
        "a random-walk Metropolis-Hastings sampler, and evaluate the likelihood with the Kalman "
        "filter"
    ),
    "gibbs": (
        "a Gibbs sampler, which draws in turn each person's components, by a simulation smoother, "
        "and each parameter, by slice sampling"
    ),
    "sieve": (
        "Markov chain Monte Carlo. Given each person's fixed traits, and the normal distribution "
        "of the mixture from which each shock comes, a Kalman filter integrates the shocks out. "
        "The parameters and traits move by Hamiltonian Monte Carlo"
    ),
}


def estimation_text(
    estimates: ModelEstimates, sampler: str, priors: Mapping[str, str]
) -> list[str]:
    """Return the paragraphs that describe a posterior's sampler and priors."""
    by_family: dict[str, str] = {}
    for name, prior in priors.items():
        by_family.setdefault(name.partition("[")[0], prior)
    listed = [code(f"{family}: {prior}") for family, prior in by_family.items()]
    return [
        sentences(
            f"We estimate {estimation.free_parameters(estimates)} by Bayesian methods. Every shock "
            "and fixed trait is normally distributed, unless the model says otherwise. We draw "
            f"from the posterior distribution by {_SAMPLERS[sampler]}.",
            estimation.constraints(estimates),
            estimation.assumptions(Sampling()),
        ),
        sentences(
            f"In the notation of earndyn's manual, the priors are {in_words(listed)}."
            if listed
            else "",
            "Where a family of parameters has several members, this is its first member's prior."
            if len(by_family) < len(priors)
            else "",
            "A half-normal prior for a variance applies to its square root, and every prior is cut "
            "off at its parameter's bounds.",
        ),
    ]


def inference_text(
    estimates: ModelEstimates, shape: tuple[int, ...], warmup: int, thin: int, mixing: pd.DataFrame
) -> list[str]:
    """Return the paragraphs on a posterior's chains and summaries.

    `shape` starts with the numbers of chains and draws, and `mixing` has each parameter's R-hat and
    effective sample size.
    """
    kept = f", and keep one iteration in {thin}" if thin > 1 else ""
    return [
        f"We run {counted(shape[0], 'chain')} of {counted(shape[1], 'draw')} after a warm-up of "
        f"{counted(warmup, 'draw')}{kept}. The largest R-hat statistic is "
        f"{mixing['r_hat'].max():.3f}, and the smallest effective sample size is "
        f"{mixing['ess'].min():,.0f}.",
        sentences(
            "We report posterior means and standard deviations, with equal-tailed 95% credible "
            "intervals. These treat the residuals as data.",
            estimation.decomposition(estimates, "Its intervals come from the posterior draws."),
        ),
    ]
