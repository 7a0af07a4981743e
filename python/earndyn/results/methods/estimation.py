"""The sentences on estimation and inference that every estimator of a model shares."""

from collections.abc import Sequence

from earndyn.data.stores.census import Sampling
from earndyn.results.model_estimates import ModelEstimates
from earndyn.support.markup import code, counted, sentences
from earndyn.support.text import in_words

_MOST_LISTED = 6


def _listed(items: Sequence[str]) -> str:
    """List parameters as code, and only count those beyond the first few."""
    others = len(items) - _MOST_LISTED
    shown = [code(item) for item in items[:_MOST_LISTED]]
    return in_words([*shown, counted(others, "other")] if others > 0 else shown)


def free_parameters(estimates: ModelEstimates) -> str:
    """Return the words "the 103 free parameters", with the symbol of their vector."""
    return rf"the {counted(int(estimates.space.free.sum()), 'free parameter')}, $\Psi$,"


def bounds(estimates: ModelEstimates) -> str:
    """Say whether an optimiser kept to bounds, and which parameters ended on one."""
    text = "We impose no bounds on the parameters."
    if estimates.space.bounded:
        text = "We impose bounds that keep every variance non-negative."
    if at_bound := estimates.at_bound:
        text += f" The estimate is at a bound for {_listed(at_bound)}."
    return text


def constraints(estimates: ModelEstimates) -> str:
    """Describe the fixed values and the restrictions, and name what is not identified."""
    space = estimates.space
    fixed = [f"{name} = {value:g}" for name, value in space.fix.items()]
    unidentified = estimates.unidentified
    return sentences(
        f"We fix {_listed(fixed)}." if fixed else "",
        f"We also require {in_words(map(code, space.restrict))}." if space.restrict else "",
        f"The data do not identify {_listed(unidentified)}, so we draw no conclusions that depend "
        "on them."
        if unidentified
        else "",
    )


def intervals(estimates: ModelEstimates) -> str:
    """State the rule of the intervals around standard errors, with any cut at the bounds."""
    cut = ", cut to the quantity's possible range" if estimates.space.bounded else ""
    if estimates.pooling is not None:
        return (
            "A 95% confidence interval is symmetric about the estimate, and uses Student's $t$ "
            f"distribution with the degrees of freedom of Rubin's rules. It is then{cut[1:]}."
        ).removesuffix(" It is then.")
    return f"A 95% confidence interval is the estimate plus or minus 1.96 standard errors{cut}."


def pooling(estimates: ModelEstimates) -> list[str]:
    """Return the paragraph on how several implicates were pooled, or none without implicates."""
    if estimates.pooling is None:
        return []
    count = estimates.pooling.count
    return [
        f"The data hold {count} imputations (implicates). We prepare the sample and estimate the "
        "model separately in each, and pool the results by Rubin's rules. The estimate is the mean "
        "of the implicates' estimates. Its variance is the mean of their variances, which are "
        f"computed as below, plus $1 + 1 / {count}$ times the variance between their estimates."
    ]


def estimated_rules(allowed: Sequence[str], contribution: str) -> str:
    """Say that the standard errors allow for the estimated sample rules `allowed`, if any.

    `contribution` is the letter of a person's contribution in the sandwich formula.
    """
    if not allowed:
        return ""
    return (
        f"Each ${contribution}_i$ also includes a term for the sampling error that comes from "
        f"{in_words(allowed)}. That correction is derived in the manual of earndyn."
    )


def assumptions(sampling: Sampling) -> str:
    """State what every estimator assumes of the sample."""
    given = ", once the weights are applied," if sampling.weighted_by_year else ""
    return (
        f"We assume that {'clusters' if sampling.clustered else 'people'} are independent, and "
        f"that{given} whether a person is observed in a year is unrelated to that person's shocks."
    )


def clusters_and_strata(sampling: Sampling, contributions: str) -> str:
    """Say how the people's `contributions` to a sandwich allow for any clusters and strata."""
    unit, units = ("cluster", "clusters") if sampling.clustered else ("person", "people")
    return sentences(
        f"We add up the {contributions} within each cluster first, so standard errors are "
        "clustered."
        if sampling.clustered
        else "",
        f"To allow for the survey's strata, we measure each {unit}'s term from the mean of its "
        f"stratum, and scale the sum over a stratum of $n$ {units} by $n / (n - 1)$."
        if sampling.stratified
        else "",
    )


def generalised_inverse(estimates: ModelEstimates) -> str:
    """Say that the sandwich formula has a generalised inverse, if anything is not identified."""
    return "The inverse is a generalised one." if estimates.unidentified else ""


def has_first_stage(estimates: ModelEstimates) -> bool:
    """Return whether the residuals come from a regression, or from removing year means."""
    rules = [entry.rule for entry in estimates.sample.account]
    return any("first stage " in rule or "year means removed" in rule for rule in rules)


def decomposition(estimates: ModelEstimates, uncertainty: str) -> str:
    """Say how the variance is decomposed. `uncertainty` ends the sentence on its precision."""
    if len(estimates.dated_model.model.components) < 2:
        return ""
    averaged = (
        ", averaged over the ages of the people who are observed in that year"
        if estimates.dated_model.calendar.has_ages
        else ""
    )
    return (
        "To decompose inequality, we compute each component's fitted variance in each "
        f"year{averaged}. {uncertainty}"
    )
