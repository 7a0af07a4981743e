"""A minimum-distance fit's moments, weights and standard errors, in a journal's words."""

import pandas as pd

from earndyn.moments.moments import Moments
from earndyn.numerics.distributions import normal_quantile
from earndyn.results.methods import estimation
from earndyn.results.model_estimates import ModelEstimates
from earndyn.support.markup import Equation, counted, sentences
from earndyn.support.text import in_words

_WEIGHTS = {
    "count": "is diagonal, and weights each moment by the number of people behind it",
    "weighted count": (
        "is diagonal, and weights each moment by the total survey weight of the people behind it"
    ),
    "equal": "is the identity matrix",
    "diagonal": "is diagonal, with the inverse of each sample moment's estimated variance",
    "optimal": "is the inverse of the sample moments' estimated covariance matrix",
    "efficient": (
        "holds normal-theory weights. A first estimate weights each moment by its number of "
        "people, and $W$ is the inverse of the covariance matrix that the sample moments would "
        "have if the data were normal with that estimate's covariances"
    ),
    "given": "is one that we chose beforehand",
}
_ESTIMATOR = Equation(
    r"\hat{\Psi} = \operatorname{argmin}_{\Psi} \, \left[ \hat{M} - M(\Psi) \right]^\top W "
    r"\left[ \hat{M} - M(\Psi) \right] ."
)


def _cells(moments: Moments, has_ages: bool) -> str:
    """Say for which ages or cohorts, and which years, there is a sample moment."""
    design = moments.design
    has_third = (moments.mix.order == 3).any()
    years = f"{'pair and triple' if has_third else 'pair'} of years in which anyone is observed"
    groups = [group for group in pd.unique(moments.group) if group != "all"]
    if design.by == "age" and has_ages:
        unit = "age" if design.age_groups is None else f"age group ({in_words(groups)})"
        return f"There is one moment for each {unit} and lag, which pools all years."
    if design.by == "age":
        return "There is one moment for each wave and lag."
    if not has_ages:
        return f"There is one moment for each {years}."
    if design.by == "cohort":
        return f"There is one moment for each birth cohort and {years}."
    return (
        f"There is one moment for each age group ({in_words(groups)}) and {years}. A person's "
        f"group is that of their age in the {'latest' if has_third else 'later'} year."
    )


def _moments(moments: Moments, has_ages: bool) -> str:
    """Describe the sample moments: what they average, which are included, and how many."""
    design = moments.design
    n_second, n_third = (int((moments.mix.order == order).sum()) for order in (2, 3))
    values = (
        f"{design.differences}-year changes in residuals" if design.differences else "residuals"
    )
    if moments.published is not None:
        return sentences(
            f"The table holds {counted(n_second, 'covariance')} of {values}.",
            "It is by age, so $t$ stands for age." if moments.published.by_age else "",
        )
    limits = []
    if design.min_age is not None:
        who = "a person" if design.by == "cohort" else "the youngest people of a group"
        limits.append(f"lags that would take {who} below age {design.min_age}")
    if design.max_lag is not None:
        limits.append(f"lags of more than {counted(design.max_lag, 'year')}")
    if (fewest := moments.disclosure.minimum) > 1:
        limits.append(f"moments that rest on fewer than {fewest} people")
    total = counted(n_second, "second moment")
    return sentences(
        f"A sample moment is the {'survey-weighted ' if moments.weighted else ''}mean product of a "
        f"person's {values} in {'two or three' if n_third else 'two'} years, over the people who "
        f"are observed in {'all' if n_third else 'both'} of them. The years may be the same.",
        "The weights vary by year, and a product takes the weight of its latest year."
        if moments.weighted_by_year
        else "",
        _cells(moments, has_ages),
        "With several outcomes, every pair of outcomes has such moments."
        if moments.cross_section.outcomes
        else "",
        f"We leave out {in_words(limits)}." if limits else "",
        f"This gives {total} and {counted(n_third, 'third moment')}."
        if n_third
        else f"This gives {total}.",
        "Each model moment averages over the ages of the people behind the sample moment."
        if has_ages
        else "",
    )


def estimation_text(
    estimates: ModelEstimates, moments: Moments, weighting: str, n_starts: int, n_reached: int
) -> list[str]:
    """Return the paragraphs and the equation that describe a minimum-distance estimator.

    `n_reached` is how many of the `n_starts` starting points led to the reported minimum.
    """
    has_ages = estimates.dated_model.calendar.has_ages
    weighting = "weighted count" if weighting == "count" and moments.weighted else weighting
    search = (
        f"The objective can have local minima, so we search from {n_starts} starting points and "
        f"report the lowest minimum found, which {n_reached or 'none'} of them reached directly."
        if n_starts > 1
        else "We search from one starting point."
    )
    if estimates.pooling is not None:
        search = f"In each implicate we search from {counted(n_starts, 'starting point')}."
    return [
        sentences(
            f"We estimate {estimation.free_parameters(estimates)} by minimum distance.",
            _moments(moments, has_ages),
        ),
        r"With the sample moments stacked in $\hat{M}$ and the model's moments in $M(\Psi)$,",
        _ESTIMATOR,
        sentences(
            f"The weight matrix $W$ {_WEIGHTS[weighting]}.",
            search,
            estimation.bounds(estimates),
            estimation.constraints(estimates),
            estimation.assumptions(moments.sampling) if moments.published is None else "",
        ),
    ]


def widening(estimates: ModelEstimates) -> str:
    """Say that 95% intervals span distant parameter values, if a test accepts any such values."""
    points = estimates.confidence_set.accepted_points
    if not any(deviate < normal_quantile(0.95) for _, deviate, _ in points):
        return ""
    return (
        "Some parameter values far from the estimate fit almost as well, so we widen each interval "
        "to span those that a 5% test does not reject. The test compares the rise in the objective "
        "with the moments' sampling error in the direction of the change. The manual of earndyn "
        "derives this method, and reports its coverage in simulations."
    )


def _sandwich(estimates: ModelEstimates, moments: Moments, allows_for_misfit: bool) -> list[str]:
    """Return the formula of the estimates' covariance matrix, with its symbols defined."""
    bread = (
        "$B$ is the inverse of half the objective's Hessian, so that the standard errors hold even "
        "if the model is misspecified"
        if allows_for_misfit
        else r"$B = (G^\top W G)^{-1}$"
    )
    where = sentences(
        rf"where $G$ is the Jacobian of $M(\Psi)$ at the estimate, and {bread}.",
        estimation.generalised_inverse(estimates),
    )
    opening = "Standard errors come from the sandwich formula, as in Chamberlain (1984):"
    variance = r"\widehat{\operatorname{Var}}(\hat{\Psi})"
    if moments.published is not None:
        return [
            opening,
            Equation(rf"{variance} = B G^\top W \Omega W G B ,"),
            rf"{where} The covariance matrix $\Omega$ of the sample moments comes with the table.",
        ]
    is_counted = dict(estimates.settings).get("weights") == "count"
    centre = "sample" if allows_for_misfit and not is_counted else "fitted"
    weighted = ", times the survey weight" if moments.weighted else ""
    meat = r"N^{-1} \left( \sum_i g_i g_i^\top \right) N^{-1}"
    size = "total survey weight" if moments.weighted else "number of people"
    return [
        opening,
        Equation(rf"{variance} = B G^\top W {meat} W G B ,"),
        sentences(
            where,
            f"The diagonal matrix $N$ holds each moment's {size}, which allows for an unbalanced "
            "panel. For each moment to which person $i$ contributes, $g_i$ holds that person's "
            f"product less the {centre} moment{weighted}, "
            "and its other entries are zero.",
            estimation.clusters_and_strata(moments.sampling, "$g_i$"),
        ),
    ]


def inference_text(
    estimates: ModelEstimates, moments: Moments, has_covariance: bool, allows_for_misfit: bool
) -> list[str]:
    """Return the paragraphs and the equation on a fit's standard errors and intervals."""
    if not has_covariance:
        return [
            "The sample moments' covariance matrix is unknown, so we report no standard errors."
        ]
    first_stage = ""
    if moments.corrected:
        first_stage = (
            "Each $g_i$ also includes the person's effect through the estimated first stage, "
            "following Murphy and Topel (1985)."
        )
    elif estimation.has_first_stage(estimates):
        first_stage = "We treat the first stage's coefficients as known."
        if (moments.mix.order == 2).all():
            first_stage += " Estimating them does not affect second moments in large samples."
    *formula, definitions = _sandwich(estimates, moments, allows_for_misfit)
    return [
        *formula,
        sentences(definitions, first_stage, estimation.estimated_rules(moments.allowed_rules, "g")),
        sentences(
            estimation.intervals(estimates),
            widening(estimates),
            estimation.decomposition(estimates, "Its standard errors follow by the delta method."),
        ),
    ]
