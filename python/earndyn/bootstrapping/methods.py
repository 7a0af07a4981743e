"""A bootstrap's resampling, standard errors and intervals, in a journal's words."""

from earndyn.results.methods import estimation
from earndyn.results.model_estimates import ModelEstimates
from earndyn.support.markup import counted, sentences

_DRAWS = {
    "multinomial": "Each replicate draws as many {0} as the sample has, with replacement",
    "poisson": (
        "Each replicate includes each of the {0} a number of times that is Poisson with mean one"
    ),
    "stratified": (
        "Each replicate draws from each stratum as many {0} as it has, with replacement. In a "
        "stratum of $n$ {0}, the second draw repeats the first with probability $n / (2n - 2)$, "
        "which makes the variance of a total unbiased. A replicate leaves the survey weights as "
        "they are"
    ),
}


def inference_text(
    estimates: ModelEstimates, n_run: int, n_converged: int, units: str, resample: str
) -> list[str]:
    """Return the paragraphs on a bootstrap that resampled `units`, "people" or "clusters"."""
    draws = _DRAWS[resample].format(units)
    failed = n_run - n_converged
    return [
        sentences(
            f"We assess precision with a bootstrap of {counted(n_run, 'replicate')}. {draws}, and "
            "keeps each person's whole record. It repeats every step that was estimated from the "
            "sample (any imputation of top codes, trimming and first stage), and then the "
            "estimation, which starts from our estimate.",
            f"We leave out the {counted(failed, 'replicate')} in which the estimation failed."
            if failed
            else "",
        ),
        sentences(
            "A standard error is the standard deviation of the replicates' estimates. A 95% "
            "confidence interval runs from their 2.5th to their 97.5th percentile, after they are "
            "shifted so that their median equals the estimate. Where the replicates pile up on a "
            "bound, or distant parameter values fit almost as well, we widen that interval to "
            "include the interval from the estimator's sandwich standard errors.",
            estimation.decomposition(estimates, "Each replicate repeats that computation."),
        ),
    ]
