"""The review of a fit that leads to its verdict. It needs no data, and works for any model."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from earndyn.model.dated import evaluate
from earndyn.model.parts.component import Estimate
from earndyn.numerics.intervals import Band
from earndyn.results.contents import Contents, has_model
from earndyn.results.decomposition import DecompositionPlan
from earndyn.results.main_results import MainResults, fitted_split, main_results
from earndyn.results.model_estimates import ModelEstimates
from earndyn.results.verdict.conclusions import conclusions
from earndyn.results.verdict.misfit import (
    autocovariance_diagnostics,
    level_diagnostics,
    total_diagnostics,
)
from earndyn.results.verdict.normalisation import loading_diagnostics
from earndyn.results.verdict.precision import Precision, confounded_sentence, precision_of
from earndyn.results.verdict.verdict import Verdict, extended
from earndyn.support.arrays import Flags
from earndyn.support.categories import SpecificationWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import listing

SPLIT = "the split of the variance"
TOTAL = "the fit to the total"
AUTOCOVARIANCES = "the fit to the autocovariances"
# The width of a component's interval as a share of the total variance, in the average year, from
# which the split is weak.
_WEAK_SPLIT = 0.25
# A component with less than this share of the variance shows in no table.
_VANISHED_SHARE = 1e-4
_NOT_JUDGED = (
    "No search was made for distant values that fit about as well, so intervals may be too short."
)
_REMEDY = "More waves or people, or a model with fewer components, would narrow the intervals."


def _families(estimates: ModelEstimates, which: Flags) -> list[str]:
    """List the families of parameters that have a member flagged in `which`."""
    return [
        family for family, members in estimates.dated_model.families.items() if which[members].any()
    ]


def _split_diagnostics(
    estimates: ModelEstimates, plan: DecompositionPlan
) -> tuple[dict[str, float], list[Diagnostic]]:
    """Return how precise each component's variance is, and diagnostics on the decomposition.

    Precision is the width of the interval over the total variance, averaged over years. The
    diagnostics report variances that are negative, zero or not separately identified.
    """
    values = estimates.quantities(plan.tape, plan.shares)[0].reshape(len(plan.columns), -1)
    bounds = np.reshape(estimates.split_band(plan)[:2], (2, *values.shape))
    with np.errstate(all="ignore"):
        shares = values / np.abs(values[-1])
        bands = bounds / np.abs(values[-1])
    diagnostics = []
    widths = {}
    blank = []
    for name, share, lower, upper in zip(plan.columns[:-1], shares, *bands):
        known = np.isfinite(lower)
        if known.mean() >= 0.5:
            widths[name] = (upper - lower)[known].mean()
        else:
            blank.append(name)
        if negative := (share < -_VANISHED_SHARE).sum():
            text = (
                f"The variance of {name} is negative in {negative} of {len(share)} years. Use a "
                "bounded fit, or leave that component out."
            )
            diagnostics.append(
                Diagnostic(text, warns=bool((upper < 0).any()), category=SpecificationWarning)
            )
        elif known.any() and share[known].max() < _VANISHED_SHARE < upper[known].max():
            text = (
                f"The {name} component has no variance at this estimate, so the model fits as well "
                "without it."
            )
            diagnostics.append(Diagnostic(text))
    if len(plan.columns) < 3 or not np.isfinite(estimates.covariance).all():
        return {}, diagnostics
    if blank:
        text = (
            f"The data cannot separate {listing(blank)} from the other components in most years, "
            "so the split of the variance has no intervals there. Fix a parameter, or leave a "
            "component out."
        )
        return dict.fromkeys(blank, np.inf), [*diagnostics, Diagnostic(text, warns=True)]
    return widths, diagnostics


def _bound_diagnostics(estimates: ModelEstimates) -> list[Diagnostic]:
    """Report the variance parameters that are estimated at their bound of zero."""
    dated_model = estimates.dated_model
    is_variance = np.array(
        [
            parameter_spec.units == 1 and parameter_spec.lower == 0
            for parameter_spec in dated_model.parameter_specs
        ]
    )
    zero = estimates.space.at_bound(estimates.working) & estimates.identified & is_variance
    zero &= estimates.point <= 0
    counts = [
        f"{family} ({zero[members].sum()} of {len(members)})" if len(members) > 1 else family
        for family in _families(estimates, zero)
        for members in [dated_model.families[family]]
    ]
    text = (
        f"Estimated at zero: {listing(counts)}. The interval of such a variance shows how large it "
        "could be."
    )
    return [Diagnostic(text)] if counts else []


def _accepted_point_diagnostics(estimates: ModelEstimates, band: Band) -> list[Diagnostic]:
    """Report the families whose intervals were widened by distant points that fit about as well."""
    widened = _families(estimates, band.widened)
    text = (
        f"The intervals of {listing(widened, 6)} are wider than their standard errors suggest, "
        "since distant values fit about as well. Quote the intervals."
    )
    return [Diagnostic(text)] if widened else []


def _in_each_outcome(
    find: Callable[[ModelEstimates], list[Diagnostic]], estimates: ModelEstimates
) -> list[Diagnostic]:
    """Run the check `find` on each outcome, and name the outcome in its diagnostics if several."""
    if not estimates.by_outcome:
        return find(estimates)
    return [
        diagnostic._replace(text=f"In {name}: {diagnostic.text}")
        for name, of_outcome in estimates.by_outcome.items()
        for diagnostic in find(of_outcome)
    ]


def _with_split(
    precision: Precision, widths: dict[str, float], results: MainResults | None
) -> Precision:
    """Add the variance decomposition to the verdict's lists of what is precise or imprecise.

    It goes in the narrow or the wide list of `precision`, as "the split of the variance". The split
    is wide if the interval of an average share is, and wide only by year if the yearly `widths`
    alone are.
    """
    narrow, wide, by_year = precision
    if not widths:
        return precision
    shares = results.shares.values() if results else ()
    if not shares or not all(share.upper - share.lower <= _WEAK_SPLIT for share in shares):
        return Precision(narrow, [SPLIT, *wide], by_year)
    if max(widths.values()) > _WEAK_SPLIT:
        return Precision(narrow, [SPLIT, *wide], [SPLIT, *by_year])
    return Precision([SPLIT, *narrow], wide, by_year)


def _is_named(family: str, diagnostics: list[Diagnostic]) -> bool:
    """Return whether any diagnostic's text mentions the family of parameters."""
    return any(
        re.search(rf"\b{re.escape(family)}\b", diagnostic.text) for diagnostic in diagnostics
    )


def verdict_on(result: Contents) -> Verdict:
    """Return the verdict on a fit, a posterior or a bootstrap, judged by its own intervals.

    With several outcomes, the split that is judged is that of the outcome which is shown.
    """
    if not has_model(result):
        return extended(result.estimates.own_verdict(result.tidy()), result.estimates.diagnostics)
    estimates = result.estimates
    if not estimates.settings.get("diagnostics", True):
        return extended(
            Verdict((), (), notes=(_NOT_JUDGED,), is_judged=False), estimates.diagnostics
        )
    if not estimates.space.free.any():
        return extended(Verdict((), ()), [*estimates.diagnostics, *total_diagnostics(estimates)])
    plan = fitted_split(estimates)
    widths, on_split = _split_diagnostics(estimates, plan)
    band = estimates.parameter_band(0.95)
    precision = precision_of(estimates, band)
    with estimates.dated_model.borrowed() as scope:
        estimate = Estimate(
            values=dict(zip(estimates.dated_model.names, estimates.point)),
            at_bound=estimates.at_bound,
            fixed=estimates.fixed,
            unidentified=estimates.unidentified,
            widened=estimates.names(band.widened),
            weak=tuple(precision.wide),
            share_widths=widths,
            value=partial(evaluate, scope, parameters=estimates.point),
        )
        on_loadings, base_years = loading_diagnostics(estimates, scope)
        on_parts = (
            diagnostic for part in scope.parts.values() for diagnostic in part.review(estimate)
        )
        on_parameters = [*on_parts, *on_loadings]
    if result is not estimates:
        band = result.parameter_band(0.95)
        precision = precision_of(result, band)
    results = main_results(result, plan)
    narrow, wide, by_year = _with_split(precision, widths, results)
    narrow, by_year = (
        [family for family in families if not _is_named(family, on_parameters)]
        for families in (narrow, by_year)
    )
    remedy = [Diagnostic(confounded_sentence(estimates, wide) + _REMEDY)] if wide else []
    if not estimates.converged:  # Its intervals say nothing of what the data determine.
        narrow, by_year, remedy = [], [], []
    misfits = {
        TOTAL: _in_each_outcome(total_diagnostics, estimates),
        AUTOCOVARIANCES: _in_each_outcome(autocovariance_diagnostics, estimates),
    }
    advice = estimates.advice if result is estimates else ()  # A bootstrap has followed it.
    verdict = Verdict(
        well_determined=tuple(narrow),
        weak=(*(name for name in misfits if misfits[name]), *wide),
        notes=advice,
        conclusions=tuple(conclusions(estimates, results, band, narrow)),
        weak_by_year=tuple(by_year),
        advice=(*advice, *(text for family, text in base_years.items() if family in wide)),
    )
    return extended(
        verdict,
        [
            *estimates.diagnostics,
            *misfits[TOTAL],
            *misfits[AUTOCOVARIANCES],
            *level_diagnostics(estimates),
            *on_split,
            *on_parameters,
            *_accepted_point_diagnostics(estimates, band),
            *_bound_diagnostics(estimates),
            *remedy,
        ],
    )
