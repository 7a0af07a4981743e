"""What a bootstrap adds to a verdict: replicates that are missing, failed or ran off."""

from collections import Counter

import numpy as np

from earndyn.optimisation.scales import Rescaling
from earndyn.refits.job import CONVERGED
from earndyn.solutions.replicates import HELD, Replicates
from earndyn.solutions.solution import Solution
from earndyn.support.arrays import Floats
from earndyn.support.errors import listing
from earndyn.support.findings import Finding
from earndyn.verdicts.normalisation import firmest_year

# A replicate has run off this many of the fit's errors from the estimate. It matters once the
# bootstrap's error is that many times the fit's.
_FAR = 10.0
_INFLATED = 3.0
# Losing this share of the replicates moves the end of a 95% interval little.
_FEW_LOST = 0.02


def _remedy(fit: Solution, affected: np.ndarray) -> str:
    scope = fit.bound.open()
    for scale in scope.scales:
        if affected[Rescaling(fit.bound, scale).loadings].any():
            year = firmest_year(fit, scope, scale)
            cause = f"In them {scale.family} is near zero in the base year, {scale.base_year}. "
            if year not in (None, scale.base_year):
                return f"{cause}Use base_year={year}; the decomposition is unaffected."
            return f"{cause}Quote the decomposition, which is unaffected."
    return "The data barely determine them; fix one, or use a simpler model."


def _runaway_findings(fit: Solution, points: Floats) -> list[Finding]:
    """`points` holds the replicates that did not fail."""
    if len(points) < 2:
        return []
    lower, upper, _ = fit.parameter_band(0.95)
    analytic = np.sqrt(fit.covariance.diagonal().clip(0))
    # A widened interval has said already that the estimate may be somewhat further off.
    errors = np.clip((upper - lower) / (2 * 1.96), analytic, _INFLATED * analytic)
    with np.errstate(all="ignore"):
        spread = points.std(axis=0, ddof=1)
        far = np.abs(points - fit.point) > _FAR * analytic
        affected = (spread > _INFLATED * errors) & far.any(axis=0)
        worst = np.max(spread / analytic, where=affected, initial=0)
    if not affected.any():
        return []
    families = [name for name, members in fit.bound.families.items() if affected[members].any()]
    text = (
        f"{far[:, affected].any(axis=1).sum():,} of {len(points):,} replicates ran off, so the "
        f"bootstrap errors of {listing(families, 5)} are up to {worst:,.0f} times the analytic "
        f"ones and mean little. {_remedy(fit, affected)}"
    )
    return [Finding(text, warns=True)]


def replicate_findings(replicates: Replicates) -> list[Finding]:
    notes = []
    if replicates.interrupted:
        notes.append(
            f"The bootstrap was interrupted after {len(replicates.numbers):,} of "
            f"{replicates.reps:,} replicates. With checkpoint=, the same call resumes it."
        )
    if reasons := Counter(replicates.failures.values()):
        why = "; ".join(f"in {count:,}, {reason}" for reason, count in reasons.items())
        notes.append(
            f"{reasons.total():,} of {len(replicates.numbers):,} replicates failed ({why}). Errors "
            "and intervals use the others, and may be too narrow."
        )
    few_lost = (replicates.outcomes == CONVERGED).sum() >= (1 - _FEW_LOST) * replicates.reps
    findings = [Finding(note, warns=not few_lost) for note in notes]
    if replicates.settings.get("tails") == HELD:
        text = (
            "The checkpoint has replicates from an earlier release, which did not fit the tails of "
            "imputed top codes again. They are kept, so errors may be too small. Name a new "
            "checkpoint to draw them all anew."
        )
        findings.append(Finding(text, warns=True))
    return findings + _runaway_findings(
        replicates.solution, replicates.points[replicates.outcomes == CONVERGED]
    )
