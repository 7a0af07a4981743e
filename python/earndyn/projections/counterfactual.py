"""`counterfactual`: the decomposition with some parameters held at one year's values, or set."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import pandas as pd

from earndyn.model.algebra.curves import NOT_NEGATIVE, CurveContext
from earndyn.model.algebra.paths import require_fitted_year, taken_from
from earndyn.model.dated import evaluate
from earndyn.moments.mix import AgeMix
from earndyn.projections.answer import (
    Answer,
    by_year,
    fitted_contents,
    interval_sentence,
    with_bands,
)
from earndyn.projections.change_split import TOTAL, change_split
from earndyn.projections.scenario import Derived, Scenario, scope_sentences
from earndyn.results.contents import ModelContents
from earndyn.results.decomposition import DecompositionPlan, chosen_ages, split
from earndyn.results.result import DecomposedResult
from earndyn.support.arrays import Array, Ints
from earndyn.support.categories import IdentificationWarning
from earndyn.support.errors import EarndynError, listing, require_type, require_wave, warn
from earndyn.support.text import in_words

_LINES = ["fitted", "counterfactual", "difference"]
_QUANTILES = ("skill_quantiles", "skill_gaps", "shock_quantiles")


class Counterfactual(Answer):
    """The variance that a fitted model would have given, had some parameters been different."""

    title = "Counterfactual"
    _contents: ModelContents

    def __init__(
        self,
        contents: ModelContents,
        hold: Mapping[str, int],
        values: Mapping[str, float],
        ages: tuple[int, int] | None,
    ) -> None:
        """Check the arguments of `counterfactual`, and set up the model with the other values."""
        self._contents, sample = contents, contents.estimates.sample
        self._fitted = fitted = Scenario.of(contents.estimates)
        self._groups = chosen_ages(ages, sample.age_groups, sample.section.has_ages)
        self._values = dict(values)
        waves = fitted.dated_model.calendar.waves
        self._held = {
            family: require_fitted_year(f"The year for {name}", year, waves)
            # A family's own name overrides its component's.
            for name, year in sorted(hold.items(), key=lambda item: "." in str(item[0]))
            for family in fitted.families(name, "hold=", must_vary=True)
        }
        paths = {family: taken_from(fitted.years, year) for family, year in self._held.items()}
        if twice := self._held.keys() & values.keys():
            raise EarndynError(f"{min(twice)} is in both hold= and values=. Leave it out of one.")
        self._scenario = fitted.with_values(values, "values").changed(paths=paths)
        if values:
            self._scenario.require_possible()
        ends = self._scenario.identified_until
        if late := [name for name, year in self._held.items() if year > ends.get(name, year)]:
            warn(
                f"{listing(late)} is held at a year in which it is not identified, so what depends "
                f"on it is blank. Hold it at {ends[late[0]]} or earlier.",
                category=IdentificationWarning,
            )
        self._scenario.warn_if_shocks_vanish(waves, "Hold it at another year, or use values=.")
        self._plan = self._plan_of(self._scenario)

    def _plan_of(self, scenario: Scenario) -> DecompositionPlan:
        """Set up a scenario's variance by component and year, over the sample's own cohorts."""
        section = self._contents.estimates.sample.shown_section
        return split(scenario.dated_model, section, self._groups, 0, "variance")

    def _totals(self) -> Derived:
        """Return the evaluator of the fitted total, the counterfactual one and their difference."""
        plan, fitted = self._plan, self._plan_of(self._fitted)
        inputs = [
            self._fitted.evaluator(fitted.tape, fitted.shares),
            self._scenario.evaluator(plan.tape, plan.shares),
        ]

        def totals(variances: Array) -> Array:
            both = variances.reshape(2, len(plan.columns), len(plan.years), -1)[:, -1]
            return np.vstack([*both, both[0] - both[1]])

        return Derived(inputs, totals)

    @cached_property
    def _components(self) -> pd.DataFrame:
        """The counterfactual variance of each component in each year, with its band."""
        plan = self._plan
        index = pd.MultiIndex.from_product([plan.columns, plan.years], names=["component", "year"])
        quantity = self._scenario.evaluator(plan.tape, plan.shares)
        return with_bands(self._contents, quantity, index, NOT_NEGATIVE)

    @cached_property
    def _comparison(self) -> pd.DataFrame:
        """The fitted and the counterfactual total in each year and their difference, with bands."""
        index = pd.MultiIndex.from_product([_LINES, self._plan.years], names=["series", "year"])
        return with_bands(self._contents, self._totals(), index)

    def decomposition(self) -> pd.DataFrame:
        """Return the counterfactual variance by year, for each component and their `total`."""
        return by_year(self._components)

    def decomposition_errors(self) -> pd.DataFrame:
        """Return the standard errors of `decomposition`."""
        return by_year(self._components, "std_error")

    def bands(self) -> pd.DataFrame:
        """Return `decomposition` by component and year, with standard errors and 95% intervals."""
        return self._components.copy()

    def comparison(self) -> pd.DataFrame:
        """Return the `fitted` and `counterfactual` totals and their `difference`, with bands."""
        return self._comparison.copy()

    def _ends(self, first: int | None, last: int | None, known: Ints) -> tuple[int, int]:
        """Check two years. Left out, they are the first and last of the years that are `known`."""
        years = self._plan.years
        known = known if len(known) > 1 else years
        first, last = (
            int(known[0]) if first is None else first,
            int(known[-1]) if last is None else last,
        )
        require_wave("first", first, years)
        require_wave("last", last, years)
        if first >= last:
            raise EarndynError(
                f"A change runs from an earlier year to a later one, not {first} to {last}."
            )
        return first, last

    @cached_property
    def _split_years(self) -> Ints:
        """The years in which the fit's decomposition and the counterfactual are identified."""
        plan = self._plan_of(self._fitted)
        fitted = plan.frame(self._contents.estimates.quantities(plan.tape, plan.shares)[0])
        return fitted.assign(other=self.decomposition()["total"]).dropna().index.to_numpy()

    def change(self, first: int | None = None, last: int | None = None) -> pd.DataFrame:
        """Compare the fitted change in the total variance with the counterfactual change.

        Parameters
        ----------
        first, last : int, optional
            Two waves. By default, the first and last in which every component is identified.

        Returns
        -------
        pandas.DataFrame
            The `fitted` and `counterfactual` changes, their `difference`, and its `share` of the
            fitted change. Each has a standard error and a 95% interval.

        Raises
        ------
        EarndynError
            If a year is no wave of the fit.
        """
        years = self._plan.years
        start, end = np.searchsorted(years, self._ends(first, last, self._split_years))

        def changes(totals: Array) -> Array:
            lines = totals.reshape(len(_LINES), len(years), -1)
            change = lines[:, end] - lines[:, start]
            return np.vstack([change, change[2] / change[0]])

        index = pd.Index([*_LINES, "share"], name="change")
        return with_bands(self._contents, Derived([self._totals()], changes), index)

    def split_change(self, first: int | None = None, last: int | None = None) -> pd.DataFrame:
        """Split the fitted change in the variance among prices, each kind of shock and the age mix.

        This describes the fit itself, whatever is held. The parts are Shapley values, and add up
        to the total. A component's part is due to all of its yearly parameters, including any
        loading. The age mix includes any differences between cohorts.

        Parameters
        ----------
        first, last : int, optional
            Two waves. By default, the first and last in which every component is identified.

        Returns
        -------
        pandas.DataFrame
            A row for each cause and the `total`. Its part is `value`, with a standard error and a
            95% interval. Its `share` of the total has an interval too.

        Raises
        ------
        EarndynError
            If a year is no wave of the fit.
        """
        section = self._contents.estimates.sample.shown_section
        weight = np.where(section.within(self._groups), section.weight, 0.0)
        early, late = (
            AgeMix.by_year(section.births, section.waves[at], weight[:, at], 2, 0, section.outcome)
            for year in self._ends(first, last, self._split_years)
            for at in [section.waves == year]
        )
        quantity, index = change_split(self._fitted, (early, late), section.outcome)
        both = with_bands(self._contents, quantity, index.append(index))
        shares = both[len(index) :].drop(columns="std_error")
        shares.loc[TOTAL] = 1.0, np.nan, np.nan
        shares.columns = ["share", "share_lower", "share_upper"]
        return both[: len(index)].join(shares)

    @cached_property
    def _quantiles(self) -> dict[str, pd.DataFrame]:
        """The tables that `quantiles` returns."""
        scenario, outcome = self._scenario, self._contents.estimates.sample.outcome
        scope = scenario.dated_model.open()
        shares = np.ones(
            (len(scope.calendar.births), len(scope.calendar.waves))
        )  # Not needed here.
        context = CurveContext(partial(evaluate, scope, parameters=scenario.values), shares)
        tables: dict[str, list[pd.DataFrame]] = {}
        for part in (part for part in scope.parts.values() if part.scope.outcome == outcome):
            for name, curve in part.curves(context).items():
                if name in _QUANTILES:
                    quantity = scenario.evaluator(curve.quantity(scope.program))
                    table = with_bands(self._contents, quantity, curve.index, curve.limits)
                    tables.setdefault(name, []).append(table)
        return {name: pd.concat(parts) for name, parts in tables.items()}

    def quantiles(self) -> dict[str, pd.DataFrame]:
        """Return the counterfactual quantiles by year that the model has, with 95% intervals.

        A model that gives skill a distribution has `skill_quantiles` and `skill_gaps`, which are of
        priced skill. A posterior with mixtures has `shock_quantiles`. Other models have none.
        """
        return {name: table.copy() for name, table in self._quantiles.items()}

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that the summary and the report show, by title."""
        tables: dict[str, pd.DataFrame] = {}
        is_changed = bool(self._held or self._values)
        if len(self._plan.years) > 1:
            span = "from {} to {}".format(*self._ends(None, None, self._split_years))
            tables |= {f"The change in the variance {span}": self.change()} if is_changed else {}
            tables[f"What the fitted change {span} is due to"] = self.split_change()
        if is_changed:
            limits = self._comparison.loc["difference", ["lower", "upper"]].add_prefix(
                "difference_"
            )
            tables["The total variance"] = by_year(self._comparison).join(limits)
        return tables | {"The counterfactual variance by component": self.decomposition()}

    @property
    def assumptions(self) -> list[str]:
        """Sentences that state what was assumed, beyond the fitted model."""
        by_held_year: dict[int, list[str]] = {}
        for family, year in self._held.items():
            by_held_year.setdefault(year, []).append(family)
        held = [
            f"In every year, {in_words(names)} {'are' if names[1:] else 'is'} as in {year}."
            for year, names in by_held_year.items()
        ]
        given = [f"{name} is set to {value:g}." for name, value in self._values.items()]
        rest = "All else is as estimated, and each year has the sample's own mix of ages."
        scope = scope_sentences(self._scenario, self._contents.estimates.sample.outcome)
        return [*scope, *held, *given, rest, interval_sentence(self._contents)]


def counterfactual(
    fit: DecomposedResult,
    hold: Mapping[str, int] | None = None,
    *,
    values: Mapping[str, float] | None = None,
    ages: tuple[int, int] | None = None,
) -> Counterfactual:
    """Compute the variance by year with some parameters held at one year's values, or set by you.

    Parameters
    ----------
    fit : Fit, LikelihoodFit, Posterior or Bootstrap
        An estimate of a model. The intervals are of its own kind.
    hold : mapping, optional
        For each family of yearly parameters, the year whose value it has in all years, as in
        {"skill.price": 1970}. A component's name holds all of its families. A price is held with
        the rest of its pricing function, and a variance with its third moment.
    values : mapping, optional
        Numbers by name that replace estimates. A name without its index sets that whole family,
        including a base year.
    ages : tuple of int, optional
        The youngest and oldest age to average over. Left out, the design's age groups.

    Returns
    -------
    Counterfactual
        With `decomposition()`, `change()`, `split_change()` and `quantiles()`. `figure` draws it.

    Raises
    ------
    EarndynError
        If a family does not vary by year, or a year lies outside the fit's.

    Examples
    --------
    >>> less_risk = ed.counterfactual(fit, values={"transitory.var": 0.0})
    >>> float(less_risk.decomposition()["transitory"].max())
    0.0
    """
    for name, given, example in (("hold", hold, "1970"), ("values", values, "1.0")):
        remedy = f'Give a dict such as {{"skill.price": {example}}}.'
        require_type(name, {} if given is None else given, (Mapping, pd.Series), remedy)
    given = {} if values is None else dict(values)
    return Counterfactual(fitted_contents(fit), {} if hold is None else hold, given, ages)
