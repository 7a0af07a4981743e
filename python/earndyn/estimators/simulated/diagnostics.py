"""The warnings and notes on a fit by simulated moments."""

import numpy as np

from earndyn.estimators.simulated.layout import Key
from earndyn.estimators.simulated.moments_result import DistributionEstimates
from earndyn.estimators.simulated.problem import Problem
from earndyn.estimators.simulated.targets import Targets
from earndyn.estimators.simulated.uncertainty import Uncertainty
from earndyn.support.arrays import Floats
from earndyn.support.categories import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    SpecificationWarning,
)
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import listing

_SMALL_CELL, _NOISY = 100, 10.0
# In coordinates. An estimate is a mean of points, so it is seldom exactly at an end of its range.
_AT_AN_END = 0.005
_POOR_FIT, _HARDLY_ANY = 40.0, 0.9


def at_an_end(problem: Problem, x: Floats) -> list[str]:
    """Return the parameters at an end of their range that is no natural limit, as zero is."""
    found = zip(problem.free, np.abs(x - x.round()), problem.values(x.round()))
    return [name for name, gap, end in found if gap < _AT_AN_END and end and "corr" not in name]


def floor_diagnostics(targets: Targets, moments: Floats) -> list[Diagnostic]:
    """Return a warning if simulated earnings seem to be in other units than the floor."""
    text = (
        f"Hardly any simulated person earns the floor of {targets.layout.floor:,g}. The published "
        "profile.constant is for thousands of dollars. For other units, estimate it, or add the "
        "log of the conversion factor to it."
    )
    nonemployment = moments[0, targets.layout.keys.index(Key("nonemployment"))]
    return [Diagnostic(text, True, SpecificationWarning)] if nonemployment > _HARDLY_ANY else []


def diagnostics_of(
    problem: Problem,
    x: Floats,
    found: Uncertainty,
    gain: float,
    source: DistributionEstimates | None,
) -> list[Diagnostic]:
    """Return what puts the fit in doubt. `gain` is what SciPy took off the squared objective."""
    targets, diagnostics = problem.targets, []
    if gain > 3 * found.tolerance:
        text = (
            "SciPy's optimiser went well below the search's best point, so there may be lower ones "
            "still. Raise starts."
        )
        diagnostics.append(Diagnostic(text, True, ConvergenceWarning))
    if ends := at_an_end(problem, x):
        text = (
            f"At a limit of the range that is searched: {listing(ends)}. If the true value lies "
            "beyond, the other estimates are biased too. To try such a value, give it in fix=."
        )
        diagnostics.append(Diagnostic(text))
    if targets.factor is None:
        text = "The moments have no standard errors, so the intervals leave out sampling error."
        diagnostics.append(Diagnostic(text))
    parts = targets.parts((found.residuals**2).mean(axis=0))
    diagnostics += floor_diagnostics(targets, found.moments)
    if parts["total"] ** 2 > _POOR_FIT**2 + found.noise**2:
        text = (
            f"The process misses a typical moment by {parts['total']:.0f}%, most of all in "
            f"{parts[1:].idxmax()}. Free more parameters, switch more parts on, or check the "
            "moments."
        )
        diagnostics.append(Diagnostic(text, True, SpecificationWarning))
    elif found.is_misfit:
        text = (
            f"The process misses the moments by more than noise, most of all in "
            f"{parts[1:].idxmax()}. So the intervals are for the values that come closest."
        )
        diagnostics.append(Diagnostic(text))
    if (noise := np.sqrt(found.residuals.var(axis=0).sum())) > _NOISY:
        text = (
            f"The simulation's own noise moves a typical moment by {noise:.0f}%, which can bias "
            "the estimates, so the intervals need not cover. Raise people, or choose statistics= "
            "that pool more people."
        )
        diagnostics.append(Diagnostic(text, True, InferenceWarning))
    if source is not None:
        if problem.process.has_nonemployment and not source.details["has_zeros"]:
            text = (
                "The process has nonemployment, but nobody has zero earnings. Take the "
                "moments with absent='zero', or use presets.gkos(nonemployment=False)."
            )
            diagnostics.append(Diagnostic(text, True, DataWarning))
        if (count := source.counts[list(map(str, targets.keys))].median()) < _SMALL_CELL:
            text = (
                f"A typical moment rests on {count:.0f} person-years. In so small a cell, skewness "
                "and kurtosis are biased, and the intervals need not cover. Choose statistics= "
                "that pool more people, such as variance, p90_p10, kelley and nonemployment."
            )
            diagnostics.append(Diagnostic(text, True, InferenceWarning))
    return diagnostics
