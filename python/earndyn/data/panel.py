"""The public class Panel, and the functions that give the package the store behind a panel."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import wraps
from types import MappingProxyType
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar, get_args

import pandas as pd

from earndyn.data.assigning import assignment
from earndyn.data.building import Request, stores_in_memory
from earndyn.data.expressions.condition import Condition
from earndyn.data.expressions.formula import Formula
from earndyn.data.first_stage import FirstStage, first_stage_of, mean_first_stage
from earndyn.data.frames import frame_of, joint_frame
from earndyn.data.intake.account import account_table
from earndyn.data.intake.codes import MissingCodes
from earndyn.data.intake.columns import (
    Columns,
    Names,
    Roles,
    Variable,
    WeightsBy,
    require_outcome_name,
)
from earndyn.data.intake.years import Waves
from earndyn.data.prices import PriceIndex, prices_by_year
from earndyn.data.readers.source import FrameSource
from earndyn.data.rules import statements as rules
from earndyn.data.rules.attrition import AttritionWeights
from earndyn.data.rules.ordering import before_top_codes
from earndyn.data.rules.spells import DropEdges
from earndyn.data.rules.top_codes import TopCodes, checked_codes
from earndyn.data.shaping.plan import Collapse
from earndyn.data.stores.imputation import with_independent_draws
from earndyn.data.stores.joint import Joint
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register import Register
from earndyn.data.stores.store import Store
from earndyn.support.errors import (
    EarndynError,
    holding_warnings,
    listing,
    require_choice,
    require_flag,
    require_range,
    require_seed,
    require_share,
    require_type,
    require_whole,
    warn,
    within_memory,
)
from earndyn.support.limits import MAX_WAVES, MAX_YEAR_SPAN
from earndyn.support.messages import without_repeats
from earndyn.support.text import how_many

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")
TopCodeTreatment = Literal["impute", "drop"]
TrimCells = Literal["year", "age_group"]
FirstStagePooling = Literal["year", "pooled"]
# The error for each rule that cannot follow weights for attrition.
_BEFORE_ATTRITION = {
    DropEdges: "Call drop_edges before weight_for_attrition.",
    TopCodes: "Call top_codes before weight_for_attrition.",
    rules.Deflate: "Call deflate before weight_for_attrition.",
    rules.Changes: "changes() cannot follow weight_for_attrition. To fit changes with these "
    "weights, leave it out and use Design(differences=...).",
    AttritionWeights: "The panel is weighted already. Call weight_for_attrition once.",
}


def _for_each_outcome(
    method: Callable[Concatenate["Panel", Arguments], "Panel"],
) -> Callable[Concatenate["Panel", Arguments], "Panel"]:
    """Decorate a Panel method so that it applies to each implicate and outcome apart."""

    @wraps(method)
    def applied(self: "Panel", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> "Panel":
        if self._implicates:
            return map_implicates(self, lambda each: applied(each, *args, **kwargs))
        if not self.outcomes:
            return method(self, *args, **kwargs)
        each = {name: method(self.outcome(name), *args, **kwargs) for name in self.outcomes}
        return join_outcomes(**each)

    return applied


class Panel:
    """Person-year earnings, with the sample rules and the first stage applied so far.

    A panel never changes: each method returns a new one. With several outcomes or implicates, a
    rule applies to each of them apart.

    Parameters
    ----------
    frame : pandas.DataFrame or polars.DataFrame
        A long table, with rows for each person and year, or a wide one.
    id : str or list of str
        The column that identifies people, or the columns that do so together.
    year : str
        The column of years, dates or waves. For one cohort that is followed by age, name the
        column of ages both here and as `age`.
    age, birth_year : str, list or dict, optional
        One or the other. Without either, everyone is one cohort.
    earnings, log_earnings, residual : str, list or dict, optional
        Exactly one: earnings in levels, which are logged; in logs; or residuals to use as they are.
        In a wide table, name the stub: "earn" finds earn1980, w1_earn, a_earn and the like.
        Like ages, weights, weeks and hours, it may also be an expression such as "wages + bonus", a
        list of stubs, or a column for each year, as in {2001: "ER20443", 2003: "ER24116"}.
        Dicts with words as keys name several outcomes, as in {"income": "y", "consumption": "c"}.
    weight : str, list or dict, optional
        A survey weight.
    weights_by : {"person", "year"}
        "person" gives each person the mean of their weights. "year" gives each row its own, and a
        moment those of its latest year, which keeps a survey's correction for attrition.
    cluster : str, list or dict, optional
        Standard errors are clustered on it, and the bootstrap draws whole clusters. A person who
        moves keeps their first cluster.
    strata : str, list or dict, optional
        The survey's strata, within which standard errors are computed and the bootstrap draws. A
        person keeps their first stratum, and clusters need be distinct only within a stratum.
    weeks, hours : str, list or dict, optional
        Earnings are divided by them, to give a wage.
    columns : dict, optional
        New names for further variables, each with its column by year or its list of stubs, as in
        {"educ": {2001: "ER20457", 2003: "ER24148"}}.
    where : str, optional
        A condition on the file's rows, such as "job == 1". Unlike that of `select`, it acts before
        rows are added up or refused as duplicates.
    collapse : {"sum", "largest"}, optional
        What to do with several rows of one person and year. "sum" adds up earnings, weeks and
        hours, and takes other columns from the row with the highest earnings. "largest" keeps
        that row alone.
    spell : pair of str, optional
        The columns of each row's first and last date, in place of `year`. A spell's earnings are
        split over its calendar years by days, and then summed unless `collapse` says otherwise.
        The new column `spell_days` counts the days.
    implicate : str, optional
        The column that numbers multiple imputations. Each is analysed apart, and the results are
        pooled by Rubin's rules.
    missing : list or dict, optional
        Numbers or words that stand for a missing value, for all columns or by column.
    waves : mapping or list, optional
        The year of each wave, such as {1: 1999, 2: 2001}, or just those years in order.
    year_shift : int
        Added to every year: -1 where a survey asks about last year's earnings.
    differences : int
        Zero if the column holds levels. k if it already holds changes over k years, each dated by
        its later year, as replication files often do. Only minimum distance fits changes.
    min_count : int, optional
        The fewest people behind any figure in results, reports and saved files, for taking them
        out of a secure room. 1 says that no protection is needed.

    Raises
    ------
    EarndynError
        If a column is absent or cannot be used, or a person has two rows in a year and no keyword
        says what they are.

    Examples
    --------
    >>> ed.Panel(frame, id="id", age="age", earnings="earn").has_ages
    True
    """

    _store: Store  # With several implicates, that of the first.
    _implicates: Mapping[Hashable, Store] = MappingProxyType({})

    @within_memory
    def __init__(
        self,
        frame: Any,
        *,
        id: Names,
        year: str = "year",
        age: Variable | None = None,
        birth_year: Variable | None = None,
        earnings: Columns | None = None,
        log_earnings: Columns | None = None,
        residual: Columns | None = None,
        weight: Variable | None = None,
        cluster: Variable | None = None,
        strata: Variable | None = None,
        weights_by: WeightsBy = "person",
        weeks: Variable | None = None,
        hours: Variable | None = None,
        columns: Mapping[str, Variable] | None = None,
        where: str | None = None,
        collapse: Collapse | None = None,
        spell: Sequence[str] | None = None,
        implicate: str | None = None,
        missing: MissingCodes = None,
        waves: Waves = None,
        year_shift: int = 0,
        differences: int = 0,
        min_count: int | None = None,
    ) -> None:
        """Check a long data frame of person-years, and build a panel from it."""
        stores = stores_in_memory(Request.of(locals()), [FrameSource(frame)])
        vars(self).update(vars(panel_of_implicates(stores)))

    @property
    def _roles(self) -> Roles:
        """The names of the columns that hold the ids, years, earnings and so on."""
        return self._store.roles

    @within_memory
    def _with(self, rule: rules.Rule) -> "Panel":
        """Return a panel with one more rule, and issue any new data warnings.

        A rule that drops the edges of spells is put before an earlier rule for top codes, where the
        order matters.
        """
        is_reweighted = any(isinstance(other, AttritionWeights) for other in self._store.rules)
        if is_reweighted and type(rule) in _BEFORE_ATTRITION:
            raise EarndynError(_BEFORE_ATTRITION[type(rule)])
        if isinstance(rule, DropEdges) and (ordered := before_top_codes(rule, self._store.later)):
            store = self._store.with_later(ordered)
        else:
            store = self._store.with_rule(rule)
        if store.whole is not None:  # A register runs its rules when it is first used.
            earlier_warnings = Counter(self._store.warnings)
            warn(*(Counter(store.warnings) - earlier_warnings))
        return panel_over(store)

    def _require_ages(self, what: str) -> None:
        """Raise an error, which says that `what` needs ages, if the panel has none."""
        if not self.has_ages:
            raise EarndynError(
                f"{what} needs ages. Name age= or birth_year= when you make the panel."
            )

    def _require_levels(self, rule: str) -> None:
        """Raise an error that names `rule` if the panel was made from a column of changes."""
        if self._store.differences and not rules.differences_of(self._store.rules):
            raise EarndynError(
                f"{rule} needs levels, and the panel was made from a column of changes. Leave "
                "that rule out, or make the panel from a column of levels."
            )

    @property
    def _is_trimmed_or_staged(self) -> bool:
        """Whether trim, residualize or changes has already been applied."""
        return any(
            isinstance(r, rules.Changes | rules.Trim | rules.Residualize) for r in self._store.rules
        )

    @_for_each_outcome
    def assign(self, /, **expressions: str) -> "Panel":
        """Add columns for later conditions, formulas, groups and `to_frame`.

        Functions such as `lag(x)` and `person_max(x)` ignore missing values, and see the rows
        that the panel has now. Rows that later rules drop do not change the new column.

        Parameters
        ----------
        **expressions : str
            Each new column's name and expression, such as school="person_max(educ)". They are
            carried out in order, so each may use the ones before it. A name that is already in
            use replaces that column for later rules.

        Returns
        -------
        Panel
            With the same rows, and a line in `account` for each new column.

        Raises
        ------
        EarndynError
            If an expression cannot be read, or would replace a column that the panel was made
            from, such as its id, year or earnings.

        Examples
        --------
        >>> longer = panel.assign(waves="person_count()").select(where="waves >= 3")
        >>> bool(longer.to_frame(["waves"])["waves"].min() >= 3)
        True
        """
        panel = self
        for name, text in expressions.items():
            panel = panel._with(assignment(panel._store, name, text))
        return panel

    @_for_each_outcome
    def select(
        self,
        *,
        ages: tuple[int, int] | None = None,
        years: tuple[int, int] | None = None,
        where: str | None = None,
        min_waves: int | None = None,
    ) -> "Panel":
        """Keep the rows that meet the conditions, and then the people with enough rows left.

        Parameters
        ----------
        ages, years : tuple of int, optional
            The lowest and highest to keep, both included.
        where : str, optional
            A condition on the file's columns, such as "male == 1".
        min_waves : int, optional
            The fewest rows that a person must have left.

        Returns
        -------
        Panel
            With a line in `account` for each rule.

        Raises
        ------
        EarndynError
            If the condition cannot be read, or no rows are left.
        """
        panel = self
        if ages is not None:
            self._require_ages("Selecting by age")
            panel = panel._with(rules.Within("ages", require_range("ages", ages)))
        if years is not None:
            panel = panel._with(rules.Within("years", require_range("years", years)))
        if where is not None:
            private = rules.derived_from(
                [*self._roles.ids, *self._roles.clusters], self._store.rules
            )
            condition = Condition(where, self._store.has_column, private)
            panel = panel._with(rules.Where(condition, condition.column_types))
        if min_waves is not None:
            panel = panel._with(rules.MinWaves(require_whole("min_waves", min_waves, 1, MAX_WAVES)))
        return panel

    @_for_each_outcome
    def drop_edges(self, years: int = 1) -> "Panel":
        """Drop the years beside the edges of each person's spells of earnings.

        Those years often cover part of a year's work (Daly, Hryshko and Manovskii). A spell has an
        edge where the person is absent from a wave that the sample has, at an age that it has.
        This must come before `trim` and `residualize`. A top-coded year is no gap, so the result is
        the same before and after `top_codes`.

        Parameters
        ----------
        years : int
            How many calendar years to drop at each edge.

        Returns
        -------
        Panel
            Without those rows.

        Raises
        ------
        EarndynError
            If no rows are left.
        """
        self._require_levels("drop_edges")
        if self._is_trimmed_or_staged:
            raise EarndynError(
                "Trimmed rows would count as gaps. Call drop_edges before trim, residualize "
                "and changes."
            )
        return self._with(DropEdges(require_whole("The years at each edge", years, 1, MAX_WAVES)))

    @_for_each_outcome
    def top_codes(
        self,
        how: TopCodeTreatment = "impute",
        *,
        at: float | Mapping[int, float] | str | None = None,
        tail: float = 0.1,
        seed: int = 0,
    ) -> "Panel":
        """Impute top-coded earnings from a Pareto tail, or drop them.

        This must come before `trim` and `residualize`.

        Parameters
        ----------
        how : {"impute", "drop"}
            Each imputed value is a draw from its year's tail.
        at : float, mapping or str, optional
            The code, the code by year, or a column that holds each row's own code, in the units of
            the earnings column. Values at or above it are coded. The default is each year's
            maximum if three or more rows share it, and any lower ceiling that the data show.
        tail : float
            The share of each year's uncoded rows, from the top, to which the tail is fitted.
        seed : int
            The seed of the draws. Several outcomes get independent draws, also when they are
            joined later.

        Returns
        -------
        Panel
            With no mass at the code.

        Raises
        ------
        EarndynError
            If the panel holds residuals, or a year has too few rows to fit a tail to.
        """
        require_choice("how", how, get_args(TopCodeTreatment))
        self._require_levels("top_codes")
        is_repeated = any(isinstance(rule, TopCodes) for rule in self._store.rules)
        if self._roles.residual or self._is_trimmed_or_staged or is_repeated:
            raise EarndynError(
                "Only earnings have top codes. Call top_codes once, before trim, residualize "
                "and changes."
            )
        if isinstance(at, str) and not self._store.has_column(at):
            raise EarndynError(
                f"The top code cannot be {at!r}, since there is no such column. Give a number "
                "such as 99999, or name a column of the file or one that assign has made."
            )
        in_logs = self._roles.earnings is None
        share = require_share("tail", tail)
        rule = TopCodes(
            how == "impute", checked_codes(at, in_logs), share, require_seed(seed), in_logs
        )
        return self._with(rule)

    @_for_each_outcome
    def deflate(self, index: PriceIndex) -> "Panel":
        """Divide earnings by a price index. It must come before `trim` and `residualize`.

        Parameters
        ----------
        index : mapping, pandas.Series, pandas.DataFrame or path
            The index by year or by date, or a table or a file with a column of each. Months and
            quarters are averaged within each year.

        Returns
        -------
        Panel
            In real terms.

        Raises
        ------
        EarndynError
            If a wave has no price or one that is not above zero, or a date has two.
        """
        self._require_levels("deflate")
        if self._roles.residual or self._is_trimmed_or_staged:
            raise EarndynError(
                "Only earnings can be deflated. Call deflate before trim, residualize and changes."
            )
        return self._with(rules.Deflate(prices_by_year(index)))

    @_for_each_outcome
    def weight_for_attrition(self, formula: str = "1") -> "Panel":
        """Weight each row by one over the chance that its person is still in the sample.

        A logit gives the chance of being seen again after each row, from the person's earnings so
        far, their age and the year. The new weights start from each person's first survey weight,
        and a moment takes those of its latest year. Each bootstrap replicate fits the logit again.
        Other standard errors take the weights as known, which tends to make them too large.

        This must follow `top_codes` and `deflate`, and come before `trim` and `residualize`.

        Parameters
        ----------
        formula : str
            Further regressors of the logit, such as "C(educ) + married".

        Returns
        -------
        Panel
            With the same rows, whose new weights are in `to_frame`. `attrition` shows the logit.

        Raises
        ------
        EarndynError
            If the formula cannot be used, or the panel holds changes.

        Examples
        --------
        >>> "weight" in panel.weight_for_attrition().to_frame()
        True
        """
        self._require_levels("weight_for_attrition")
        if self._is_trimmed_or_staged:
            raise EarndynError(
                "Weights for attrition need each person's whole record of earnings. Call "
                "weight_for_attrition before trim and residualize, and without changes()."
            )
        ids = rules.derived_from(self._roles.ids, self._store.rules)
        parsed = Formula(formula, self._store.has_column, ids)
        return self._with(AttritionWeights(parsed, parsed.column_types))

    @_for_each_outcome
    def changes(self, years: int = 1) -> "Panel":
        """Replace log earnings by their changes, so that `trim` and `residualize` work on those.

        Regressors and conditions refer to the later year. Only minimum distance can fit the
        result.

        Parameters
        ----------
        years : int
            The calendar years that a change spans.

        Returns
        -------
        Panel
            With a row for each change.

        Raises
        ------
        EarndynError
            If nobody is seen that far apart.
        """
        self._require_levels("changes()")
        if self._is_trimmed_or_staged:
            raise EarndynError(
                "Call changes once, before trim and residualize. For changes in residuals, fit "
                "with Design(differences=...) instead."
            )
        return self._with(rules.Changes(require_whole("years", years, 1, MAX_YEAR_SPAN)))

    @_for_each_outcome
    def trim(
        self,
        share: float = 0.01,
        *,
        on: rules.TrimTarget | None = None,
        by: TrimCells | None = None,
        age_groups: Sequence[tuple[int, int]] | None = None,
    ) -> "Panel":
        """Drop a share of the rows from each tail, within years and age groups.

        Standard errors allow for the sampling noise in the trimming thresholds.

        Parameters
        ----------
        share : float
            The share of each cell's weight to drop from each tail: 0.01 for 1%.
        on : {"earnings", "residuals"}, optional
            The values by which rows are ranked. The default is whichever the panel holds now.
        by : {"age_group", "year"}, optional
            The cells to trim within. The default is year by age group if the panel has ages.
        age_groups : list of tuple, optional
            Pairs (youngest, oldest). The default is decades.

        Returns
        -------
        Panel
            Without the tails.

        Raises
        ------
        EarndynError
            If there are no residuals or ages to trim by.
        """
        has_residuals = self._roles.residual is not None or any(
            isinstance(r, rules.Residualize) for r in self._store.rules
        )
        on = on or ("residuals" if has_residuals else "earnings")
        require_choice("on", on, get_args(rules.TrimTarget))
        if on == "residuals" and not has_residuals:
            raise EarndynError("There are no residuals to trim yet. Call residualize first.")
        by = by or ("age_group" if self.has_ages or age_groups is not None else "year")
        require_choice("by", by, get_args(TrimCells))
        groups = None
        if by == "age_group":
            self._require_ages("Trimming by age group")
            groups = rules.decades() if age_groups is None else rules.checked_age_groups(age_groups)
        elif age_groups is not None:
            raise EarndynError("Trimming by year uses no age groups. Leave out by= or age_groups=.")
        return self._with(rules.Trim(require_share("The share to trim", share, 0.5), on, groups))

    @_for_each_outcome
    def residualize(
        self,
        formula: str = "1",
        *,
        by: FirstStagePooling | None = "year",
        correct_shrinkage: bool = False,
    ) -> "Panel":
        """Replace log earnings by their residuals from a regression.

        Parameters
        ----------
        formula : str
            Its right-hand side, such as "C(educ) + poly(age, 3)" or Stata's "i.educ c.age##c.age".
        by : {"year", "pooled"} or None
            Whether to fit each year apart. None is "pooled".
        correct_shrinkage : bool
            A regression with k terms for n people shrinks the variance of the residuals by the
            share k / n. True multiplies them by sqrt(n / (n - k)), which undoes that. On an
            unbalanced panel, covariances over long lags stay a little too low.

        Returns
        -------
        Panel
            Of residuals. `first_stage` holds the regression.

        Raises
        ------
        EarndynError
            If the formula cannot be used, or a year has as many terms as people.
        """
        if by is not None:
            require_choice(
                "by", "year" if by == self._roles.year else by, get_args(FirstStagePooling)
            )
        ids = rules.derived_from(self._roles.ids, self._store.rules)
        parsed = Formula(formula, self._store.has_column, ids)
        require_flag("correct_shrinkage", correct_shrinkage)
        by_year = by not in (None, "pooled")
        panel = self._with(
            rules.Residualize(parsed, by_year, parsed.column_types, correct_shrinkage)
        )
        return panel._with(rules.Rescale()) if correct_shrinkage else panel

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the outcomes if the panel has several, or else an empty tuple."""
        return tuple(self._store.stores) if isinstance(self._store, Joint) else ()

    def outcome(self, name: str) -> "Panel":
        """Return the panel of one of several outcomes, with the rules that it has so far.

        Parameters
        ----------
        name : str
            One of `outcomes`.

        Returns
        -------
        Panel
            Of that outcome alone.

        Raises
        ------
        EarndynError
            If there is no such outcome.
        """
        require_choice("outcome", name, self._outcome_stores())
        return map_implicates(self, lambda each: panel_over(each._outcome_stores()[name]))

    def with_outcome(self, name: str, panel: "Panel") -> "Panel":
        """Replace or add an outcome, for example to give it rules of its own.

        Parameters
        ----------
        name : str
            The name of the outcome to replace or add.
        panel : Panel
            A panel of one outcome, such as `outcome(name).trim(0.02)`. People are matched by id.

        Returns
        -------
        Panel
            With the other outcomes as they are.

        Raises
        ------
        EarndynError
            If the panels differ in having ages, weights or clusters, in `min_count`, or in being
            streamed.
        """
        others = {other: self.outcome(other) for other in self._outcome_stores()}
        return join_outcomes(**others | {require_outcome_name(name): panel})

    def _outcome_stores(self) -> Mapping[str, Store]:
        """Return each outcome's store by name, and raise an error if there is only one outcome."""
        if not isinstance(self._store, Joint):
            raise EarndynError(
                'The panel has one outcome. Name several, as in earnings={"income": "y", '
                '"consumption": "c"}, or use join_outcomes.'
            )
        return self._store.stores

    @property
    def implicates(self) -> tuple[Hashable, ...]:
        """The values of the column `implicate` if the panel has several, or else an empty tuple.

        The panel's `account`, `years` and counts are those of the first implicate.
        """
        return tuple(self._implicates)

    def implicate(self, value: Hashable) -> "Panel":
        """Return the panel of one of several implicates, with the rules that it has so far.

        Parameters
        ----------
        value : int or str
            One of `implicates`.

        Returns
        -------
        Panel
            Which treats that implicate's imputed values as if they had been observed.

        Raises
        ------
        EarndynError
            If there is no such implicate.
        """
        if not self._implicates:
            raise EarndynError("The panel has no implicates. Name their column with implicate=.")
        if not isinstance(value, Hashable) or value not in self._implicates:
            choices = listing(map(repr, self.implicates))
            raise EarndynError(f"There is no implicate {value!r}. Choose from {choices}.")
        return panel_over(self._implicates[value])

    @property
    def has_ages(self) -> bool:
        """Whether the panel was given ages or birth years."""
        return self._roles.age is not None or self._roles.birth_year is not None

    @property
    def account(self) -> pd.DataFrame:
        """A table of the rows and people that are left after each rule."""
        return account_table(self._store.account)

    @property
    def first_stage(self) -> FirstStage | None:
        """The first-stage regression's coefficients, R-squared and people by year.

        Without `residualize`, it describes the year means that a fit removes. It is None for a
        panel that was given as residuals. With several implicates it holds their means.
        """
        require_one_outcome(self, "first_stage")
        minimum = self._store.disclosure.minimum
        return mean_first_stage(
            for_each_implicate(self, lambda each: first_stage_of(finished(each), minimum))
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The data warnings on the file and on the rules applied so far."""
        return without_repeats(for_each_implicate(self, lambda each: each._store.warnings))

    @property
    def n_people(self) -> int:
        """The number of people left after the last rule."""
        return self._store.account[-1].people

    @property
    def n_observations(self) -> int:
        """The number of rows left after the last rule."""
        return self._store.account[-1].rows

    @property
    def years(self) -> list[int]:
        """The years of the waves that still have rows, in order."""
        return self._store.years

    def to_frame(self, columns: Sequence[str] = ()) -> pd.DataFrame:
        """Return the rows of the sample as a data frame, sorted by id and year.

        Parameters
        ----------
        columns : list of str
            Further columns to add, from the file or from `assign`.

        Returns
        -------
        pandas.DataFrame
            With `id`, `year` and `residual`, and any of `age`, `log_earnings`, `weight` and
            `cluster`. Several outcomes each have a column of residuals under their name. Several
            implicates stand one below another, with a column `implicate`.

        Raises
        ------
        EarndynError
            If the panel is streamed.
        """
        if self._implicates:
            frames = for_each_implicate(self, lambda each: each.to_frame(columns))
            marked = (f.assign(implicate=value) for f, value in zip(frames, self.implicates))
            return pd.concat(marked, ignore_index=True)
        store = whole_store(self, "to_frame")
        return joint_frame(store, columns) if isinstance(store, Joint) else frame_of(store, columns)

    def __repr__(self) -> str:
        if self._implicates:
            return f"{repr(first_implicate(self))[:-1]}, in {len(self._implicates)} implicates>"
        if self.outcomes:
            return f"<Panel with the outcomes {', '.join(self.outcomes)}>"
        if isinstance(self._store, Register):
            return f"<Panel streamed from {how_many(len(self._store.paths), 'file')}>"
        years = self.years
        return (
            f"<Panel of {how_many(self.n_people, 'person', 'people')}, "
            f"{how_many(self.n_observations, 'row')}, {how_many(len(years), 'wave')} "
            f"{years[0]}-{years[-1]}>"
        )


def join_outcomes(**panels: Panel) -> Panel:
    """Join panels of one outcome each into one panel of several. People are matched by id.

    Parameters
    ----------
    **panels
        At least two, each named by its keyword. They keep the rules that they have.

    Returns
    -------
    Panel
        With those `outcomes`.

    Raises
    ------
    EarndynError
        If the panels differ in having ages, weights or clusters, in `min_count`, or in being
        streamed.

    Examples
    --------
    >>> ed.join_outcomes(all=panel, trimmed=panel.trim(0.01)).outcomes
    ('all', 'trimmed')
    """
    if len(panels) < 2:
        raise EarndynError("Name two panels or more, as in join_outcomes(income=a, hours=b).")
    for panel in panels.values():
        require_one_outcome(panel, "Joining")
    if values := next((panel.implicates for panel in panels.values() if panel.implicates), ()):
        if any(panel.implicates not in (values, ()) for panel in panels.values()):
            raise EarndynError("The panels have different implicates. Give them all the same ones.")
        joined = (
            join_outcomes(
                **{k: p.implicate(value) if p.implicates else p for k, p in panels.items()}
            )
            for value in values
        )
        return panel_of_implicates(dict(zip(values, map(store_of, joined))))
    joint = Joint(
        {require_outcome_name(name): store_of(outcome) for name, outcome in panels.items()}
    )
    return panel_over(with_independent_draws(joint))


def panel_over(store: Store) -> Panel:
    """Wrap an existing store (a sample with its rules) in a Panel, without reading any data."""
    panel = Panel.__new__(Panel)
    panel._store = store
    return panel


def panel_of_implicates(stores: Mapping[Hashable, Store]) -> Panel:
    """Wrap a store for each implicate in a Panel. A single store gives an ordinary panel."""
    panel = panel_over(next(iter(stores.values())))
    if len(stores) > 1:
        panel._implicates = dict(stores)
    return panel


def has_implicates(panel: object) -> bool:
    """Return whether this is a panel with several implicates."""
    return isinstance(panel, Panel) and bool(panel.implicates)


def first_implicate(panel: Panel) -> Panel:
    """Return the panel of the first implicate, or the panel itself if it has none."""
    return panel_over(store_of(panel)) if has_implicates(panel) else panel


def for_each_implicate(panel: Panel, work: Callable[[Panel], Made]) -> list[Made]:
    """Return `work` of each implicate's panel, or of the panel itself if it has no implicates.

    A warning that several implicates give is given once, and an error names its implicate.
    """
    if not has_implicates(panel):
        return [work(panel)]
    results, warnings = [], []
    try:
        for value in panel.implicates:
            with holding_warnings() as held:
                warnings.append(held)
                try:
                    results.append(work(panel.implicate(value)))
                except EarndynError as error:
                    if not results:  # Most errors have nothing to do with the implicate.
                        raise
                    raise EarndynError(f"In the implicate {value!r}: {error}") from error
    finally:
        warn(*without_repeats(warnings))
    return results


def map_implicates(panel: Panel, change: Callable[[Panel], Panel]) -> Panel:
    """Return the panel with `change` made to each implicate, or to itself if it has none."""
    changed = for_each_implicate(panel, change)
    return panel_of_implicates(dict(zip(panel.implicates or [None], map(store_of, changed))))


def store_of(panel: Panel) -> Store:
    """Return the store (the sample with its rules) behind a panel, as it stands.

    The default first stage, which removes year means, is not added. Of several implicates, this is
    the first one's store, which serves only for what they all share, such as roles and rules.
    """
    require_type("panel", panel, Panel, "Make one with Panel(frame, ...) or read_panel(path, ...).")
    return panel._store


def finished(panel: Panel, executor: Any = None) -> Store:
    """Return the panel's store, ready for moments to be taken.

    Year means are removed, unless the panel has a first stage or was given as residuals. Several
    implicates are refused, so that no analysis can silently use only the first.
    """
    if has_implicates(panel):
        raise EarndynError(
            "This analysis cannot pool implicates, and the panel has several. Run it on each one, "
            f"as in panel.implicate({panel.implicates[0]!r}), and combine the results."
        )
    return store_of(panel).finished(executor)


def require_one_outcome(panel: Panel, purpose: str) -> None:
    """Raise an error that names the analysis `purpose` if the panel has several outcomes."""
    if isinstance(store_of(panel), Joint):
        raise EarndynError(
            f"{purpose} takes one outcome at a time. Use panel.outcome({panel.outcomes[0]!r})."
        )


def whole_store(panel: Panel, purpose: str) -> Sample | Joint:
    """Return the panel's store, ready for moments, and refuse a panel that is streamed.

    `purpose` names the analysis in the error message.
    """
    if store_of(panel).whole is None:
        raise EarndynError(
            f"{purpose} needs the panel in memory, and this one is streamed. Read one file, or a "
            "sample of people."
        )
    store = finished(panel)
    assert isinstance(store, Sample | Joint)
    return store
