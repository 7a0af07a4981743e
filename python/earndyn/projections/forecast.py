"""`forecast`: the variance by component in later years, under a rule for future parameters."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from earndyn.model.algebra.curves import NOT_NEGATIVE
from earndyn.model.algebra.paths import Future, described
from earndyn.model.algebra.program import Nodes
from earndyn.model.algebra.scope import Scope
from earndyn.model.dated import moment_nodes
from earndyn.moments.mix import AgeMix
from earndyn.projections.answer import (
    Answer,
    by_year,
    fitted_contents,
    interval_sentence,
    with_bands,
)
from earndyn.projections.scenario import Derived, Scenario, scope_sentences
from earndyn.results.contents import ModelContents
from earndyn.results.decomposition import chosen_ages
from earndyn.results.result import DecomposedResult
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.categories import SpecificationWarning
from earndyn.support.errors import EarndynError, require_type, require_whole, warn
from earndyn.support.text import in_words

USE_A_MEAN = 'Give future="mean", or the first and last of some years to average over.'
_NOTABLE_JUMP = 0.1  # As a share of the total variance.


def future_sentences(
    scenario: Scenario, rule: Future, values: Mapping[str, Any] | None
) -> list[str]:
    """Return the sentences that state the rule for yearly parameters after the last wave."""
    last, sentences = scenario.dated_model.calendar.knots[-1], []
    if any(scenario.dated_model.by_year.values()):
        sentences.append(f"After {last}, each yearly parameter has {described(rule)}.")
    by_end: dict[int, list[str]] = {}
    for family, year in scenario.identified_until.items():
        by_end.setdefault(year, []).append(family)
    sentences += [
        f"For {in_words(families)}, that rule starts after {year}, the last identified year."
        for year, families in by_end.items()
    ]
    for name, given in (values or {}).items():
        if isinstance(given, Mapping):
            steps = in_words(f"{value:g} in {year}" for year, value in given.items())
            sentences.append(f"{name} is {steps}, with straight lines between and no change after.")
        else:
            sentences.append(f"After {last}, {name} is {given:g}.")
    return sentences


class Forecast(Answer):
    """The variance that a fitted model implies for years that need not be among its waves."""

    title = "Forecast"
    _contents: ModelContents

    def __init__(
        self,
        contents: ModelContents,
        years: Ints,
        future: Future,
        values: Mapping[str, Any] | None,
        ages: tuple[int, int] | None,
    ) -> None:
        """Carry the fitted model to `years`, and compute its variances there."""
        self._contents, self._future, self._values, self._ages = contents, future, values, ages
        fitted, mix = self._extended(years)
        self._scenario = fitted.changed(paths=fitted.future_paths(future, values))
        if values:
            self._scenario.require_possible()
        self._scenario.warn_if_shocks_vanish(years, USE_A_MEAN)
        index = pd.MultiIndex.from_product(
            [[*self._names, "total"], years], names=["component", "year"]
        )
        variances = self._variances(self._scenario, mix)
        self._components = with_bands(contents, variances, index, NOT_NEGATIVE)
        if future == "last" and self._scenario.identified_until and years[-1] >= self._last_wave:
            self._warn_if_it_jumps()

    @property
    def _names(self) -> list[str]:
        """The names of the components that reach the fit's outcome."""
        estimates = self._contents.estimates
        parts = estimates.dated_model.parts.items()
        return [name for name, part in parts if part.reaches(estimates.sample.outcome)]

    def _extended(self, years: Ints) -> tuple[Scenario, AgeMix]:
        """Return the fitted model carried to `years` with no rule yet, and their mix of ages."""
        estimates, (births, weight) = self._contents.estimates, self._cohorts(years)
        scenario = Scenario.of(estimates).extended(years, births[weight.any(axis=1)])
        return scenario, AgeMix.by_year(births, years, weight, 2, 0, estimates.sample.outcome)

    def _variances(self, scenario: Scenario, mix: AgeMix) -> Derived:
        """Return the evaluator of each component's variance by year, and then of their total."""

        def build(scope: Scope) -> Nodes:
            parts = [moment_nodes(scope, mix, name) for name in self._names]
            return np.stack([*parts, scope.program.add(*parts)])

        return scenario.written(build, mix.share)

    def _warn_if_it_jumps(self) -> None:
        """Warn if the rule, which replaces the last wave's variances, misses that wave's total."""

        def totals(variances: Array) -> Array:
            fitted, ruled = variances.reshape(2, len(self._names) + 1, -1)[:, -1]
            return np.array([fitted, ruled, ruled - fitted])

        scenario, mix = self._extended(np.array([self._last_wave]))
        under_rule = scenario.changed(paths=scenario.future_paths("last"))
        inputs = [self._variances(each, mix) for each in (scenario, under_rule)]
        table = with_bands(self._contents, Derived(inputs, totals), pd.RangeIndex(3))
        (fitted, ruled, jump), (lower, upper) = table["value"], table.loc[2, ["lower", "upper"]]
        if abs(jump) > _NOTABLE_JUMP * fitted and lower * upper > 0:
            warn(
                f"The forecast starts from a total variance of {ruled:.3g} in {self._last_wave}, "
                f"but the fit has {fitted:.3g}. That wave's total cannot be split among "
                f"{in_words(self._scenario.identified_until)}, so the forecast uses an earlier "
                "year's values. If the change is to last, give your own values=.",
                category=SpecificationWarning,
            )

    def _cohorts(self, years: Ints) -> tuple[Ints, Floats]:
        """Return birth years, and their weights in `years`, which have the latest wave's ages."""
        estimates = self._contents.estimates
        section = estimates.sample.shown_section
        groups = chosen_ages(self._ages, estimates.sample.age_groups, section.has_ages)
        is_fitted = np.isin(section.waves, estimates.dated_model.calendar.waves)
        weights = np.where(section.within(groups) & is_fitted, section.weight, 0.0)
        if not len(used := np.flatnonzero(weights.any(axis=0))):
            raise EarndynError("Nobody in the fitted years is within these ages. Change ages=.")
        if years[0] < section.waves[used[0]]:
            raise EarndynError(
                f"A forecast needs a mix of ages, and the sample has none before "
                f"{section.waves[used[0]]}. Give later years."
            )
        latest = used[np.searchsorted(section.waves[used], years, side="right") - 1]
        self._last_wave = int(section.waves[used[-1]])
        moves = (years - section.waves[latest]) * section.has_ages
        births = np.arange(section.births[0], section.births[-1] + moves.max() + 1)
        weight = np.zeros((len(births), len(years)))
        weight[section.births[:, None] + moves - births[0], np.arange(len(years))] = weights[
            :, latest
        ]
        return births, weight

    def decomposition(self) -> pd.DataFrame:
        """Return the variance by year, for each component and their `total`."""
        return by_year(self._components)

    def decomposition_errors(self) -> pd.DataFrame:
        """Return the standard errors of `decomposition`."""
        return by_year(self._components, "std_error")

    def bands(self) -> pd.DataFrame:
        """Return `decomposition` by component and year, with standard errors and 95% intervals."""
        return self._components.copy()

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that the summary and the report show, by title."""
        limits = self._components.loc["total", ["lower", "upper"]].add_prefix("total_")
        return {"The variance by component": self.decomposition().join(limits)}

    @property
    def assumptions(self) -> list[str]:
        """Sentences that state what was assumed, beyond the fitted model."""
        people = (
            f"Later years have the sample's mix of ages in {self._last_wave}, and new cohorts are "
            "like the youngest that was fitted."
            if self._scenario.dated_model.calendar.has_ages
            else "The panel has no ages, so the same people grow older and nobody enters."
        )
        rule = future_sentences(self._scenario, self._future, self._values)
        scope = scope_sentences(self._scenario, self._contents.estimates.sample.outcome)
        return [*scope, *rule, people, interval_sentence(self._contents)]


def forecast(
    fit: DecomposedResult,
    years: int | Iterable[int],
    *,
    future: Future = "last",
    values: Mapping[str, float | Mapping[int, float]] | None = None,
    ages: tuple[int, int] | None = None,
) -> Forecast:
    """Compute the variance by component in later years, under a rule for future parameters.

    Inequality can go on changing under constant parameters, because cohorts that had other shocks
    retire. The intervals reflect sampling error alone, and not doubt about the rule.

    Parameters
    ----------
    fit : Fit, LikelihoodFit, Posterior or Bootstrap
        An estimate of a model. The intervals are of its own kind.
    years : int or list of int
        Calendar years from the first wave on. Each has the ages of the latest wave up to then.
    future : {"last", "mean"}, int or tuple of int
        What each yearly parameter is after its last identified year: that year's value, its mean
        over the fitted years, its value in a year of your choice, or its mean over a range of them.
    values : mapping, optional
        Values of your own after the last wave, by family. Each is a number, or a dict from years to
        numbers that are joined by straight lines. Until its first year, `future` holds.
    ages : tuple of int, optional
        The youngest and oldest age to average over. Left out, the design's age groups.

    Returns
    -------
    Forecast
        With `decomposition()` and `bands()`. `figure` draws it.

    Raises
    ------
    EarndynError
        If a year is before the first wave, or a family in `values` cannot vary by year.

    Examples
    --------
    >>> ed.forecast(fit, [2010, 2020]).decomposition().index.tolist()
    [2010, 2020]
    """
    contents = fitted_contents(fit)
    listed = [years] if isinstance(years, int | np.integer) else years
    require_type("years", listed, Iterable, "List calendar years, as in range(2010, 2031).")
    wanted = np.unique([require_whole("A year", year, 0, 9999) for year in listed])
    if not len(wanted):
        raise EarndynError("years is empty. List calendar years, as in range(2010, 2031).")
    return Forecast(contents, wanted, future, values, ages)
