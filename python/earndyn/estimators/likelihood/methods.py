"""A likelihood fit's objective and standard errors, in a journal's words."""

from earndyn.data.stores.census import Sampling
from earndyn.results.methods import estimation
from earndyn.results.model_estimates import ModelEstimates
from earndyn.support.markup import Equation, sentences


def estimation_text(estimates: ModelEstimates, sampling: Sampling) -> list[str]:
    """Return the paragraphs and the equation that describe the Gaussian likelihood."""
    weighted = "survey-weighted " if sampling.weighted else ""
    density = r"\log \det \Sigma_i + y_i^\top \Sigma_i^{-1} y_i"
    return [
        f"We estimate {estimation.free_parameters(estimates)} by Gaussian quasi-maximum "
        r"likelihood. Let $y_i$ stack person $i$'s observed residuals, and let $\Sigma_i$ be the "
        "covariance matrix that the model implies for them. Apart from a constant, person $i$'s "
        "log-likelihood is",
        Equation(rf"L_i(\Psi) = -\frac{{1}}{{2}} \left( {density} \right) ."),
        sentences(
            f"We maximise the {weighted}sum of the $L_i$, which "
            "we evaluate with the Kalman filter.",
            "The weights vary by year. We write $L_i$ as a sum of each year's log density given "
            "the earlier years, and give each term the weight of its year."
            if sampling.weighted_by_year
            else "",
            estimation.bounds(estimates),
            estimation.constraints(estimates),
        ),
    ]


def inference_text(estimates: ModelEstimates, sampling: Sampling) -> list[str]:
    """Return the paragraphs and the equation on a likelihood fit's robust standard errors."""
    sandwich = r"H^{-1} \left( \sum_i S_i S_i^\top \right) H^{-1}"
    return [
        "We report robust standard errors, which do not assume that shocks are normal:",
        Equation(rf"\widehat{{\operatorname{{Var}}}}(\hat{{\Psi}}) = {sandwich} ,"),
        sentences(
            "where $H$ is minus the Hessian of the log-likelihood, and the score $S_i$ is the "
            f"gradient of $L_i${', times the survey weight' if sampling.weighted else ''}.",
            estimation.generalised_inverse(estimates),
            estimation.assumptions(sampling),
            estimation.clusters_and_strata(sampling, "scores"),
            "We treat the first stage's coefficients as known."
            if estimation.has_first_stage(estimates)
            else "",
            estimation.estimated_rules(estimates.allowed_rules, "S"),
        ),
        sentences(
            estimation.intervals(estimates),
            estimation.decomposition(estimates, "Its standard errors follow by the delta method."),
        ),
    ]
