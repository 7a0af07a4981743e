"""A few sentences on what the results say, with their intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from earndyn.reporting.chart import FEW_PEOPLE
from earndyn.reporting.tables.naming import phrase
from earndyn.results.result import Contents, Result, contents_of
from earndyn.solutions.combinations import combined
from earndyn.solutions.decomposition import Split
from earndyn.support.arrays import Floats
from earndyn.support.text import in_words

_LEVEL = 0.05
_MOST_NAMED = 4


class Figure(NamedTuple):
    """A number with its 95% interval."""

    value: float
    lower: float
    upper: float

    def _with_ends(self, form: str, unit: str = "") -> str:
        ends = f" ({self.lower:{form}} to {self.upper:{form}}{unit})" * bool(
            np.isfinite(self.lower)
        )
        return f"{self.value:{form}}{unit}{ends}" if np.isfinite(self.value) else "not identified"

    @property
    def percent(self) -> str:
        return Figure(*(100 * number for number in self))._with_ends("z.0f", "%")

    @property
    def amount(self) -> str:
        return self._with_ends("z.3f")

    @property
    def change(self) -> str:
        return self._with_ends("+z.3f")


@dataclass(frozen=True)
class Digest:
    """Means are over the years in which the split is identified and rests on enough people."""

    subject: str
    years: tuple[int, int]
    total: Figure
    shares: dict[str, Figure]
    changes: dict[str, Figure]  # From the first of those years to the last, with the `total`.


def _each_column(
    result: Contents, plan: Split, by_year: Floats, is_mean: bool
) -> dict[str, Figure]:
    weights = np.kron(np.eye(len(plan.columns)), by_year)
    limits = plan.limits if is_mean else (-np.inf, np.inf)
    found = combined(result, weights, plan.tape, plan.shares, limits)
    return dict(zip(plan.columns, map(Figure, found.value, found.lower, found.upper)))


def digest(result: Result) -> Digest | None:
    """None if the split is identified in no year."""
    contents = contents_of(result)
    solution = contents.solution
    span = solution.differences
    variances, shares = (solution.split(None, span, measure) for measure in ("variance", "share"))
    known = shares.frame(solution.quantities(shares.tape, shares.shares)[0]).notna().all(axis=1)
    full = known & (shares.counts >= FEW_PEOPLE)
    used = np.flatnonzero(full if full.any() else known)
    if not len(used):
        return None
    by_year = np.eye(len(known))
    mean = by_year[used].mean(axis=0)
    outcome = result.outcomes[solution.population.outcome] if result.outcomes else "earnings"
    parts = _each_column(contents, shares, mean, True)
    del parts["total"]
    return Digest(
        f"{span}-year changes in residual log {outcome}" if span else f"residual log {outcome}",
        (int(shares.years[used[0]]), int(shares.years[used[-1]])),
        _each_column(contents, variances, mean, True)["total"],
        parts,
        _each_column(contents, variances, by_year[used[-1]] - by_year[used[0]], False),
    )


def _of_one(found: Digest) -> list[str]:
    first, last = found.years
    parts = in_words(f"{name} {share.percent}" for name, share in found.shares.items())
    sentences = [
        f"Over {first}-{last}, the model puts the variance of {found.subject} at "
        f"{found.total.amount} in the average year."
    ]
    sentences += [f"Its shares are {parts}."] * (len(found.shares) > 1)
    changes = dict(found.changes)
    total = changes.pop("total")
    moving = {name: change for name, change in changes.items() if abs(change.value) > 1e-9}
    if moving:
        each = in_words(f"{name} {change.change}" for name, change in moving.items())
        sentences.append(f"From {first} to {last} it changes by {total.change}: {each}.")
    return sentences


def _range(what: str, figures: Mapping[str, Figure], form: str) -> list[str]:
    known = {name: figure for name, figure in figures.items() if np.isfinite(figure.value)}
    if len(known) < 2:
        return []
    low, *_, high = sorted(known, key=lambda name: known[name].value)
    ends = [f"{getattr(known[name], form)} for \u201c{name}\u201d" for name in (low, high)]
    return [f"{what} runs from {ends[0]} to {ends[1]}."]


def _of_tests(tests: pd.DataFrame, result: Result) -> list[str]:
    """Holm's steps keep the chance of any false finding at the level."""
    if tests.empty:
        return []
    model = contents_of(result).solution.bound.model
    ordered = tests["pvalue"].sort_values()
    differ = ordered.index[(ordered < _LEVEL / np.arange(len(ordered), 0, -1)).cummin()]
    if differ.empty:
        return ["No parameter differs between the groups by more than chance allows."]
    names = [f"the {phrase(name, model)}" for name in differ[:_MOST_NAMED]]
    names += [f"{len(differ) - _MOST_NAMED} more"] * (len(differ) > _MOST_NAMED)
    doubt = " The notes to these tests put that in doubt." * any(tests.loc[differ, "note"])
    return [f"The groups differ, beyond chance, in {in_words(names)}.{doubt}"]


def sentences(
    digests: Mapping[str, Digest], tests: pd.DataFrame | None, result: Result
) -> list[str]:
    """Of one result, of several models, or of one model's groups, with their `tests`."""
    if not digests:
        return ["The data do not separate the components in any year."]
    first = next(iter(digests.values()))
    alike = {name: own for name, own in digests.items() if own.subject == first.subject}
    shared = [name for name in first.shares if all(name in own.shares for own in alike.values())]
    ranges = [
        sentence
        for name in shared[-1:] * (len(first.shares) > 1)
        for sentence in _range(
            f"The {name} share", {k: d.shares[name] for k, d in alike.items()}, "percent"
        )
    ]
    if tests is None:
        own = _of_one(first)
        if len(digests) > 1:
            own[0] = own[0].replace("the model", f"the first model ({next(iter(digests))})")
        return own + ranges
    totals = {name: own.total for name, own in alike.items()}
    subject = f"In the average year, the fitted variance of {first.subject}"
    return [*_range(subject, totals, "amount"), *ranges, *_of_tests(tests, result)]
