"""The warnings that every estimator gives, before it runs and after."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from earndyn.data.intake.persistence import MISREAD_WARNING
from earndyn.data.panel import finished
from earndyn.model.model import is_of_changes
from earndyn.moments.estimated_rules.terms import TRIMMING, unsteady_years
from earndyn.moments.mix import AgeMix
from earndyn.parameters.space import Space
from earndyn.results.model_estimates import ModelEstimates
from earndyn.results.sample_size import small_sample_warnings
from earndyn.results.verdict.review import verdict_on
from earndyn.results.verdict.verdict import Verdict
from earndyn.support.categories import ConvergenceWarning, InferenceWarning, SpecificationWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import listing, warn

Reviewed = TypeVar("Reviewed", bound=ModelEstimates)


def diagnostics_before_search(space: Space, mix: AgeMix) -> list[Diagnostic]:
    """Return the diagnostics that need no estimates, on how the model suits the sample.

    They come from the components, from the user's fixed values and restrictions, from a model of
    changes that is fitted to levels, and from ages below the entry age.
    """
    dated_model = space.dated_model
    diagnostics = [
        Diagnostic(text)
        for part in dated_model.parts.values()
        for text in part.sample_diagnostics()
    ]
    diagnostics += [
        Diagnostic(text, warns=True, category=SpecificationWarning) for text in space.warnings
    ]
    if is_of_changes(dated_model.model) and not mix.differences:
        # With ages the data can barely tell, and the bias is large all the same.
        text = (
            "The model is fitted to levels, but has no component for people's differences in "
            "level, so its pass-throughs are biased. Give each outcome a level, as "
            "bpp(levels=True) does. Or fit by minimum distance to changes, with "
            "Design(differences=1) in fit or sample_moments."
        )
        diagnostics.append(Diagnostic(text, warns=True, category=SpecificationWarning))
    youngest = int((mix.years[2] - mix.differences - mix.birth).min())
    if youngest < dated_model.calendar.entry_age:
        text = (
            f"The moments use ages down to {youngest}, below "
            f"entry_age={dated_model.calendar.entry_age}, where the model has no shocks yet. Lower "
            "entry_age, or leave out the younger ages."
        )
        diagnostics.append(Diagnostic(text, warns=True, category=SpecificationWarning))
    return diagnostics


def announce(diagnostics: Iterable[Diagnostic]) -> None:
    """Give each diagnostic to the user as a Python warning of its category."""
    warn(*(diagnostic.message for diagnostic in diagnostics))


def diagnostics_after_search(estimates: ModelEstimates) -> list[Diagnostic]:
    """Report non-convergence, unidentified parameters and unreliable standard errors."""
    diagnostics = []
    if not estimates.converged:
        text = (
            "The fit did not converge, so its estimates and standard errors are not to be trusted. "
            "Raise max_iterations, try other starts, or simplify the model."
        )
        diagnostics.append(Diagnostic(text, warns=True, category=ConvergenceWarning))
    if names := estimates.unidentified:
        arbitrary = not estimates.identification.determined(
            np.eye(len(estimates.working))[~estimates.identified]
        ).any()
        text = (
            f"Not identified: {listing(names, 10)}. "
            + (
                "Each such parameter is NaN, as is whatever depends on it; "
                if arbitrary
                else "The Jacobian is singular at the estimate, so no such parameter has a "
                "standard error; "
            )
            + "the other estimates are unaffected."
        )
        diagnostics.append(Diagnostic(text))
    if estimates.pooling is not None:
        diagnostics += estimates.pooling.diagnostics(estimates.labels, estimates.has_std_error)
    warnings = *small_sample_warnings(estimates.sample), *_trimming_tie_warnings(estimates)
    return diagnostics + [
        Diagnostic(text, warns=True, category=InferenceWarning) for text in warnings
    ]


def _trimming_tie_warnings(estimates: ModelEstimates) -> list[str]:
    """Return a warning if a trimming threshold is at the edge of many ties, such as a top code."""
    panel = estimates.sample.panel_at_hand
    if panel is None or TRIMMING not in estimates.allowed_rules:
        return []
    years = unsteady_years(finished(panel))
    text = (
        f"In {listing(years, 5)} a trimming threshold is at the edge of a large tie, such as a top "
        "code. Chance then decides whether the tied values are dropped, so estimates jump from "
        "sample to sample and standard errors are rough. Impute or drop top codes before trimming, "
        "or trim a different share."
    )
    return [text] if years else []


def reviewed(
    estimates: Reviewed,
    *,
    before: list[Diagnostic],
    after: list[Diagnostic],
    checks: list[Diagnostic],
    data_warnings: Iterable[str],
) -> tuple[Reviewed, Verdict]:
    """Attach the diagnostics to the estimates, give any new warnings, and work out the verdict.

    Return the estimates and the verdict. `before` holds the diagnostics from before the search,
    which were announced already, and `after` those from after it. All of both become warnings of
    the result. Of `checks` and of the verdict's own diagnostics, only those that put the estimates
    in doubt do.
    """
    of_data = estimates.sample.disclosure.messages(data_warnings)
    # Levels that were taken for changes, or the reverse, spoil every estimate.
    after = [
        *(Diagnostic(warning, warns=True) for warning in of_data if MISREAD_WARNING in warning),
        *after,
    ]
    estimates = replace(estimates, diagnostics=(*after, *before, *checks))
    verdict = verdict_on(estimates)
    announced = [diagnostic.message for diagnostic in before]
    fresh = [*(diagnostic.message for diagnostic in after), *verdict.warnings]
    fresh = [text for text in dict.fromkeys(fresh) if text not in announced]
    warn(*fresh)
    return replace(
        estimates, warnings=tuple(dict.fromkeys([*fresh, *announced, *of_data]))
    ), verdict
