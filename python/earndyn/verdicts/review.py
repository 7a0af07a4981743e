"""Reading a fit as a referee would, for its verdict. It needs no data, and knows no model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from earndyn.model.bound import evaluate
from earndyn.model.parts.component import Estimate
from earndyn.numerics.intervals import Band
from earndyn.solutions.decomposition import split
from earndyn.solutions.solution import Solution
from earndyn.support.arrays import Flags
from earndyn.support.errors import listing
from earndyn.support.findings import Finding
from earndyn.verdicts.misfit import autocovariance_findings, level_findings, total_findings
from earndyn.verdicts.normalisation import loading_findings
from earndyn.verdicts.verdict import Verdict, extended

SPLIT = "the split of the variance"
TOTAL = "the fit to the total"
AUTOCOVARIANCES = "the fit to the autocovariances"
# The width of a component's interval as a share of the total variance, in the average year, from
# which the split is weak.
_WEAK_SPLIT = 0.25
# A component with less than this share of the variance shows in no table.
_VANISHED_SHARE = 1e-4
# Two estimates that correlate this much are named as hard to tell apart.
_CONFOUNDED = 0.8


def _families(solution: Solution, which: Flags) -> list[str]:
    return [family for family, members in solution.bound.families.items() if which[members].any()]


def _variance(solution: Solution) -> float:
    """Of the residuals. A saved file may have blanked the sums of small groups."""
    section = solution.population.section
    known = np.isfinite(section.square) & (section.weight > 0)
    if not known.any():  # Only changes were given.
        return float(solution.variances_fitted()["data"].mean())
    return float(section.square[known].sum() / section.weight[known].sum())


def _precision(solution: Solution, band: Band) -> tuple[list[str], list[str]]:
    """The families whose typical interval is narrow, and those where it is wide or absent."""
    bound = solution.bound
    variance = _variance(solution)
    lower, upper, _ = band
    narrow: list[str] = []
    wide: list[str] = []
    for family, members in bound.families.items():
        if bound.hidden[members].any():
            continue
        shown = [i for i in members if not np.isnan(lower[i])]
        if 2 * (~solution.identified[members]).sum() > len(members):
            wide.append(family)
            continue
        if not shown:
            continue
        kinds = [bound.kinds[i] for i in shown]
        values = solution.point[shown]
        reach = np.maximum(upper[shown] - values, values - lower[shown])
        margins = np.array([kind.margin * variance**kind.units for kind in kinds])
        if kinds[0].units or not kinds[0].margin:
            margins = np.maximum(margins, 0.5 * np.abs(values).mean())
        (narrow if (reach <= margins).mean() > 0.5 else wide).append(family)
    return narrow, wide


def _confounded(solution: Solution, families: list[str]) -> str:
    """A sentence on the weak parameter that is most confounded with one of another family."""
    bound = solution.bound
    identified = solution.identified & solution.space.free & ~bound.hidden
    inflation, correlation = solution.rank.confounding(identified)
    family = np.array([name.partition("[")[0] for name in bound.names])[identified]
    strength = (
        np.abs(correlation) * (family[:, None] != family) * np.isin(family, families)[:, None]
    )
    if not strength.size or strength.max() < _CONFOUNDED:
        return ""
    worst = int((inflation * (strength.max(axis=1) >= _CONFOUNDED)).argmax())
    return f"The data can hardly tell {family[worst]} from {family[strength[worst].argmax()]}. "


def _split_findings(solution: Solution) -> tuple[dict[str, float], list[Finding]]:
    """The width of each component's interval over the total variance, and what is amiss."""
    people = solution.population
    plan = split(
        solution.bound, people.shown_section, people.age_groups, solution.differences, "variance"
    )
    values = solution.quantities(plan.tape, plan.shares)[0].reshape(len(plan.columns), -1)
    ends = np.reshape(solution.split_band(plan)[:2], (2, *values.shape))
    with np.errstate(all="ignore"):
        shares = values / np.abs(values[-1])
        bands = ends / np.abs(values[-1])
    findings = []
    ranges = {}
    blank = []
    for name, share, lower, upper in zip(plan.columns[:-1], shares, *bands):
        known = np.isfinite(lower)
        if known.mean() >= 0.5:
            ranges[name] = (share[known].mean(), lower[known].mean(), upper[known].mean())
        else:
            blank.append(name)
        if negative := (share < -_VANISHED_SHARE).sum():
            text = (
                f"The variance of {name} is negative in {negative} of {len(share)} years. Use a "
                "bounded fit, or leave that part out."
            )
            findings.append(Finding(text, warns=bool((upper < 0).any())))
        elif known.any() and share[known].max() < _VANISHED_SHARE < upper[known].max():
            text = f"{name} has no variance at this estimate, so the model fits as well without it."
            findings.append(Finding(text))
    if len(plan.columns) < 3 or not np.isfinite(solution.covariance).all():
        return {}, findings
    if blank:
        text = (
            f"The data cannot separate {listing(blank)} from the rest in most years, so their "
            "variances have no intervals. Fix a parameter, or leave a part out."
        )
        return dict.fromkeys(blank, np.inf), [*findings, Finding(text, warns=True)]
    widths = {name: upper - lower for name, (_, lower, upper) in ranges.items()}
    widest = max(widths, key=widths.__getitem__)
    if widths[widest] > _WEAK_SPLIT:
        text = (
            "The split of the variance is weakly identified: {} has {:.0%} of it in the average "
            "year, and could have {:.0%} to {:.0%}."
        )
        findings.append(Finding(text.format(widest, *np.minimum(ranges[widest], 1))))
    return widths, findings


def _bound_findings(solution: Solution) -> list[Finding]:
    bound = solution.bound
    is_variance = np.array([kind.units == 1 and kind.lower == 0 for kind in bound.kinds])
    zero = solution.space.at_bound(solution.working) & solution.identified & is_variance
    zero &= solution.point <= 0
    counts = [
        f"{family} ({zero[members].sum()} of {len(members)})" if len(members) > 1 else family
        for family in _families(solution, zero)
        for members in [bound.families[family]]
    ]
    text = f"At zero: {listing(counts)}. There the interval shows how large the variance could be."
    return [Finding(text)] if counts else []


def _rival_findings(solution: Solution, band: Band) -> list[Finding]:
    widened = _families(solution, band.widened)
    text = (
        f"The intervals of {listing(widened, 6)} are wider than their standard errors suggest, "
        "since values further off fit about as well. Quote the intervals."
    )
    return [Finding(text)] if widened else []


def _in_each_outcome(
    find: Callable[[Solution], list[Finding]], solution: Solution
) -> list[Finding]:
    if not solution.by_outcome:
        return find(solution)
    return [
        finding._replace(text=f"In {name}: {finding.text}")
        for name, own in solution.by_outcome.items()
        for finding in find(own)
    ]


def verdict_on(solution: Solution) -> Verdict:
    """Of several outcomes, it judges the split of the model's first, whichever is shown."""
    solution = replace(solution, population=solution.population.shown_by(solution.bound.model))
    if not solution.space.free.any():
        return extended(Verdict((), ()), [*solution.findings, *total_findings(solution)])
    scope = solution.bound.open()
    widths, on_split = _split_findings(solution)
    band = solution.parameter_band(0.95)
    narrow, wide = _precision(solution, band)
    estimate = Estimate(
        values=dict(zip(solution.bound.names, solution.point)),
        at_bound=solution.at_bound,
        fixed=solution.fixed,
        unidentified=solution.unidentified,
        widened=solution.names(band.widened),
        weak=tuple(wide),
        share_widths=widths,
        value=partial(evaluate, scope, parameters=solution.point),
    )
    advice = [Finding(_confounded(solution, wide) + solution.remedy())]
    if widths:
        (narrow if max(widths.values()) <= _WEAK_SPLIT else wide).insert(0, SPLIT)
    if not solution.converged:  # Its intervals say nothing of what the data determine.
        narrow, advice = [], []
    misfits = {
        TOTAL: _in_each_outcome(total_findings, solution),
        AUTOCOVARIANCES: _in_each_outcome(autocovariance_findings, solution),
    }
    return extended(
        Verdict(tuple(narrow), (*wide, *(name for name in misfits if misfits[name]))),
        [
            *solution.findings,
            *misfits[TOTAL],
            *misfits[AUTOCOVARIANCES],
            *level_findings(solution),
            *on_split,
            *(finding for part in scope.parts.values() for finding in part.review(estimate)),
            *loading_findings(solution, scope),
            *_rival_findings(solution, band),
            *_bound_findings(solution),
            *(advice if wide else []),
        ],
    )
