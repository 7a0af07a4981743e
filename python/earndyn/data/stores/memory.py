"""A sample in memory: its rows, the steps taken so far, and the values that they leave."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np

from earndyn.data.intake.account import Entry, Stage
from earndyn.data.intake.ceilings import excerpt_check
from earndyn.data.intake.checks import Intake, seeks_evidence
from earndyn.data.intake.columns import Roles
from earndyn.data.intake.excerpt import Excerpt
from earndyn.data.intake.grid import Grid
from earndyn.data.intake.rows import ParetoTail, Rows
from earndyn.data.intake.strata import Strata
from earndyn.data.intake.suspects import centring_check
from earndyn.data.readers.source import plain_name
from earndyn.data.rules.attrition import AttritionWeights, Reweighting, cap_check
from earndyn.data.rules.bases import StageTerms
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.deferred import Deferral, DeferredStep, PlannedStep, eligible_rows, resolved
from earndyn.data.rules.regressors import RegressorRows
from earndyn.data.rules.rule_warnings import (
    assignment_checks,
    condition_checks,
    formula_checks,
    lost_wave_checks,
    residual_checks,
)
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.spells import DropEdges
from earndyn.data.rules.statements import (
    Assign,
    Changes,
    Deflate,
    MinWaves,
    Rescale,
    Residualize,
    Rule,
    Trim,
    Where,
    WithFormula,
    Within,
    age_group_of,
    assignments_among,
    group_selections,
    n_selections,
    nothing_left,
    with_default_stage,
)
from earndyn.data.rules.steps import Dropped, FewWaves, Rescaled, Step, TrimStep
from earndyn.data.rules.tail_rows import TailRows
from earndyn.data.rules.top_codes import TopCodes
from earndyn.data.stores.completion import completed
from earndyn.data.stores.log import Log
from earndyn.data.stores.shrinkage import rescaling, shrinkage_sums
from earndyn.data.stores.store import Frequencies
from earndyn.support.arrays import Floats
from earndyn.support.blocks import by_block, threads_for
from earndyn.support.data_checks import DataCheck, stated
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import EarndynError, listing, warn
from earndyn.support.messages import DataMessage
from earndyn.support.runtime import DropsCaches

Returned = TypeVar("Returned")


@dataclass(frozen=True, eq=False)
class Sample(DropsCaches):
    """A Store in memory, whose one shard is the whole sample or one file of a register."""

    covariates: Covariates
    roles: Roles
    shard: Shard
    log: Log
    # One file of a register keeps its counts and checks here for the register's log, and leaves
    # its own log empty.
    stages: tuple[Stage, ...] | None = None
    rules: tuple[Rule, ...] = ()
    steps: tuple[PlannedStep, ...] = ()
    deferral: Deferral = field(default_factory=Deferral)
    stage_terms: StageTerms | None = None  # The terms of the last first stage.
    # For groups: the sample as its first selections left it, and the later rules as given.
    selected: "Sample | None" = None
    later: tuple[Rule, ...] = ()

    @classmethod
    def read(
        cls,
        covariates: Covariates,
        *,
        is_register_file: bool = False,
        warnings: Sequence[DataMessage] = (),
    ) -> "Sample":
        """Read and check the rows of a source, and return a sample with no rules.

        For one file of a register, the counts and data checks are kept in `stages`, to be judged
        together with those of the other files.
        """
        intake = Intake(covariates.source, covariates.schema, is_register_file)
        rows = intake.rows()
        log = Log(DisclosurePolicy(covariates.schema.min_count), warnings=tuple(warnings))
        shard = Shard(rows, rows.records.log_earnings)
        sample = cls(covariates, covariates.roles, shard, log)
        checks = (*intake.stage.checks, *sample._mean_checks(), *sample._ceiling_checks())
        stage = intake.stage._replace(checks=checks)
        return (
            replace(sample, stages=(stage,))
            if is_register_file
            else replace(sample, log=log.after_reading(stage, sample.roles))
        )

    def _mean_checks(self) -> list[DataCheck]:
        """Return the data check that values which were given as residuals have means near zero.

        There is none for earnings, or after a step. A selected group of people may have a mean
        where the whole file has none, so the check is repeated after a condition.
        """
        name = self.roles.residual
        if name is None or self.steps:
            return []
        rows = self.rows
        return [centring_check(self.shard.values, rows.records.year, rows.row_weights, name)]

    def _ceiling_checks(self) -> list[DataCheck]:
        """Return the data check for ceilings below the maximum, while top codes may yet be treated.

        A ceiling that holds for a few people may show only among them, so the check is repeated
        after a condition.
        """
        is_late = self.steps or any(isinstance(rule, TopCodes | Changes) for rule in self.rules)
        schema = self.covariates.schema
        if is_late or schema.keeps_zeros or not seeks_evidence(schema):
            return []
        roles, logs = self.roles, self.rows.records.log_earnings
        if roles.weeks or roles.hours or any(isinstance(rule, Deflate) for rule in self.rules):
            earnings = self.covariates.earnings(self.rows)
            logs = earnings if roles.earnings is None else np.log(earnings)
        return [excerpt_check(Excerpt.of(self.rows, logs))]

    @property
    def account(self) -> tuple[Entry, ...]:
        return self.log.account

    @property
    def warnings(self) -> tuple[DataMessage, ...]:
        return self.log.warnings

    @property
    def disclosure(self) -> DisclosurePolicy:
        return self.log.disclosure

    @property
    def strata(self) -> Strata | None:
        return self.log.strata

    def has_column(self, name: str) -> bool:
        return plain_name(name) in self.covariates.assigned or self.covariates.source.has(name)

    @property
    def rows(self) -> Rows:
        return self.shard.rows

    @property
    def differences(self) -> int:
        return self.rows.records.differences

    @property
    def whole(self) -> Shard:
        return self.shard

    @property
    def is_available(self) -> bool:
        return True

    @property
    def label(self) -> str:
        return self.covariates.source.label

    @property
    def years(self) -> list[int]:
        return self.grid.waves[self.shard.waves_seen()].tolist()

    @cached_property
    def _finished(self) -> "Sample":
        """The sample ready for moments, with year means removed if it needs that.

        It needs that unless it has a first stage or was given as residuals. The result is cached,
        so its new warnings are issued once.
        """
        rules = with_default_stage(self.rules, self.roles.residual is not None)
        sample = self if rules == self.rules else self.with_rule(rules[-1])
        warn(*(warning for warning in sample.warnings if warning not in self.warnings))
        return sample

    def finished(self, executor: Any = None) -> "Sample":
        return self._finished

    @cached_property
    def grid(self) -> Grid:
        grid, differences = self.rows.grid, self.differences
        return (
            grid.starting_with(self.shard.waves_seen(), differences)
            if (self.steps or differences) and not grid.has_ages
            else grid
        )

    def map(
        self, work: Callable[[Shard], Returned], label: str, executor: Any = None
    ) -> Iterator[Returned]:
        yield work(self.shard)

    def map_with_columns(
        self, work: Callable[[Covariates, Shard], Returned], label: str
    ) -> Iterator[Returned]:
        """Yield work(covariates, shard) once, for work that needs more than earnings.

        The shard is all the rows with their current values, and `covariates` their other columns.
        """
        yield work(self.covariates, self.shard)

    @property
    def has_fixed_steps(self) -> bool:
        """Whether the C++ bootstrap can redo all the trims, regressions and other rules unaided.

        It cannot if one must be worked out again for each replicate, as a condition on a lag after
        a trim must, nor does it fit the logit of attrition.
        """
        return not any(isinstance(step, DeferredStep | Reweighting) for step in self.steps)

    @cached_property
    def _tail_rows(self) -> TailRows:
        """The rows in the fitted Pareto tails, found once for all replicates."""
        return TailRows.of(self.rows)

    def redone(self, frequency: Floats) -> "Sample":
        """Return a bootstrap replicate, in which person i counts `frequency[i]` times.

        The Pareto tails are fitted again, and every step is taken again.
        """
        rows = self.rows
        if rows.records.tails:
            rows = self._tail_rows.refitted(self._tail_rows.sums(frequency))
        history = [Shard(rows, rows.records.log_earnings, frequency=frequency)]
        for step in self.steps:
            history.append(history[-1].after(resolved(step, history)))
        return replace(self, shard=history[-1])

    def replicated(
        self, draws: Sequence[Frequencies], work: Callable[[Shard], Floats], executor: Any
    ) -> Iterator[tuple["Sample", Floats]]:
        """Yield each bootstrap replicate of the sample, with `work` of its rows and their values.

        Trims and first stages are estimated again in each.
        """
        for draw in draws:
            sample = self.redone(draw(self.rows))
            yield sample, work(sample.shard)

    def for_workers(self) -> "Sample":
        """Return a light copy of the sample, to send to processes that run bootstrap replicates.

        It has the rows and the steps to redo, such as trims, but none of the file's other columns.
        """
        return replace(self, covariates=None, selected=None)  # type: ignore[arg-type]

    def on_rows(self, rows: Rows) -> "Sample":
        """Return the sample with `rows` in place of its own, and their log earnings as values."""
        return replace(self, shard=Shard(rows, rows.records.log_earnings))

    def with_rule(self, rule: Rule) -> "Sample":
        """Apply one more rule now, and return the sample with its account and warnings updated."""
        given = rule
        rule = completed(rule, lambda work: [work(self)], lambda: self.log.ceilings)
        if isinstance(rule, Rescale):
            rule = rescaling([shrinkage_sums(self.shard)], self.rows.grid.waves)
        checks = stated(rule.warnings) if isinstance(rule, TopCodes | Where) else []
        changed = self._changed_by(rule, checks)
        after = None if changed is None else changed.shard
        checks += lost_wave_checks(rule, self.rules, self.covariates, self.shard, after)
        stages = self.stages
        if changed is None:
            raise nothing_left(rule).after(*stages or (), Stage((), tuple(checks)))
        if isinstance(rule, Where):
            checks += changed._mean_checks() + changed._ceiling_checks()
        stage = Stage((changed.shard.tally(rule),), tuple(checks))
        changed = replace(changed, rules=(*self.rules, rule))
        if stages is not None:
            return replace(changed, stages=(*stages, stage))
        if n_selections(changed.rules) < len(changed.rules):
            changed = replace(changed, selected=self.selected or self, later=(*self.later, given))
        return replace(changed, log=self.log.after(rule, stage))

    def with_later(self, rules: Sequence[Rule]) -> "Sample":
        """Return the sample with `rules` in place of all but its leading sample rules.

        The leading ones, which stay, are those that only select rows or assign columns.
        """
        return reduce(Sample.with_rule, rules, self.selected or self)

    def within(self, selections: Sequence[Where]) -> "Sample":
        """Return the sample of one group, such as women, whom `selections` pick out.

        They are applied after the leading rules that only select rows or assign columns, so that
        any trims and first stage are estimated within the group.
        """
        return self.with_later((*group_selections(selections, self.later), *self.later))

    def map_selected(self, work: Callable[[Covariates, Rows], Returned]) -> Iterator[Returned]:
        """Yield work(covariates, rows) once, on the rows from which groups are formed.

        Those are the rows left by the leading sample rules that only select rows or assign columns.
        """
        selected = (self.selected or self)._with_columns(assignments_among(self.later))
        yield work(selected.covariates, selected.rows)

    def with_column(self, rule: Assign, checks: list[DataCheck]) -> "Sample":
        """Return the sample with an assigned column, and append its data checks to `checks`."""
        columns = self.covariates.read(rule.column_types, self.rows)
        values = rule.expression.values(columns, self.shard.people)
        checks += assignment_checks(rule, columns, values, self.covariates)
        return replace(
            self,
            covariates=self.covariates.with_column(
                rule.name, values, self.rows, rule.expression.picked
            ),
        )

    def _with_columns(self, rules: Sequence[Assign]) -> "Sample":
        """Return the sample with these assignments carried out, discarding their data checks."""
        return reduce(lambda sample, rule: sample.with_column(rule, []), rules, self)

    @property
    def _is_trimmed(self) -> bool:
        """Whether there has been a trim, after which a person's rows depend on other people's."""
        return any(isinstance(step, TrimStep) for step in self.steps)

    def _changed_by(self, rule: Rule, checks: list[DataCheck]) -> "Sample | None":
        """Apply a rule to the rows or columns, and return the sample, or None if no row is left.

        The rule's data checks are appended to `checks`. The rule is not yet recorded or logged.
        """
        if isinstance(rule, Assign):
            deferral = self.deferral
            if self._is_trimmed:
                deferral = deferral.after(rule, self.covariates, self.rows, len(self.steps))
            return replace(self.with_column(rule, checks), deferral=deferral)
        if isinstance(rule, Deflate):
            return self._deflated(rule)
        if isinstance(rule, Changes):
            return self._changes(rule.years)
        if isinstance(rule, TopCodes) and rule.imputes:
            return self._imputed(rule)
        if isinstance(rule, Residualize):
            return self._residualized(rule, checks)
        if isinstance(rule, AttritionWeights):
            return self._reweighted(rule, checks)
        changed = self._after(rule, self.step_for(rule, checks))
        if isinstance(rule, Trim) or self.steps:
            return changed
        kept = ~np.isnan(changed.shard.values)  # Nothing will be redone, so rows go for good.
        if not kept.any():
            return None
        return self if kept.all() else self.on_rows(Rows.arranged(self.rows.records.keep(kept)))

    def _after(self, rule: Rule, step: Step, terms: StageTerms | None = None) -> "Sample":
        """Return the sample after a step, such as a trim, which is recorded for the bootstrap.

        Each replicate redoes the recorded steps. One that depends on the rows that an earlier trim
        leaves is recorded in a form that each replicate works out for itself.
        """
        shard = self.shard.after(step, threads=threads_for(len(self.shard.values)))
        planned: PlannedStep = step
        if self._is_trimmed and self.deferral.concerns(rule, self.steps):
            planned = self.deferral.step(rule, self.steps, self.covariates, self.rows, terms)
        return replace(self, shard=shard, steps=(*self.steps, planned))

    def _changes(self, years: int) -> "Sample | None":
        """Return the sample of changes over `years` years, or None if no row has such a change."""
        changes = self.shard.differenced(years)[0]
        records = replace(
            self.rows.records, log_earnings=changes, differences=years, tails={}, tail_offsets=None
        )
        kept = ~np.isnan(changes)
        return self.on_rows(Rows.arranged(records.keep(kept))) if kept.any() else None

    def _raised(self, change: Floats, **tail_fields: Any) -> "Sample":
        """Return the sample with `change` added to log earnings, and new records of the tails."""
        records = self.rows.records
        records = replace(records, log_earnings=records.log_earnings + change, **tail_fields)
        return self.on_rows(replace(self.rows, records=records))

    def _imputed(self, rule: TopCodes) -> "Sample":
        """Return the sample with top-coded earnings replaced by draws from the rule's tails."""
        tails = {(0, year): tail for year, tail in (rule.tails or {}).items()}
        change, offsets = rule.imputed(self.rows, self.covariates)
        for earlier in self.rules if offsets is None else ():
            tails = _deflated_tails(tails, earlier) if isinstance(earlier, Deflate) else tails
        return self._raised(change, tails=tails, tail_offsets=offsets)

    def _deflated(self, rule: Deflate) -> "Sample":
        """Return the sample with the log price index subtracted from log earnings and tails."""
        rows = self.rows
        if absent := [year for year in rows.grid.waves if year not in rule.index]:
            raise EarndynError(
                f"The price index has no value for {listing(absent)}. Add a price for every wave, "
                "or first select the years that have one."
            )
        prices = np.log([rule.index[year] for year in rows.grid.waves])[rows.wave]
        return self._raised(-prices, tails=_deflated_tails(rows.records.tails, rule))

    def step_for(
        self,
        rule: Within | Where | MinWaves | DropEdges | TopCodes | Trim | Rescale,
        checks: list[DataCheck],
    ) -> Step:
        """Turn a sample rule into a step, the numerical operation that drops or rescales rows.

        Any data checks are appended to `checks`.
        """
        rows = self.rows
        if isinstance(rule, Rescale):
            return Rescaled(rule.factors)
        if isinstance(rule, MinWaves):
            return FewWaves(rule.fewest)
        if isinstance(rule, Trim):
            return _trimming_step(rule, rows)
        if isinstance(rule, Within):
            values = rows.age if rule.what == "ages" else rows.records.year
            return Dropped(np.flatnonzero((values < rule.limits[0]) | (values > rule.limits[1])))
        if isinstance(rule, DropEdges):
            return Dropped(np.flatnonzero(rule.beside_edges(rows)))
        if isinstance(rule, TopCodes):
            return Dropped(np.flatnonzero(rule.coding(rows, self.covariates).coded))
        return self._where(rule, checks)

    def _where(self, rule: Where, checks: list[DataCheck]) -> Dropped:
        """Build the step that drops the rows where a condition is not true, and add to `checks`."""
        covariates = self._with_columns(rule.assignments).covariates
        columns = covariates.read(rule.column_types, self.rows)
        holds, holds_checks = rule.condition.holds(columns, self.shard.people)
        checks += stated(covariates.warnings(rule.column_types)) + holds_checks
        checks += condition_checks(rule.condition, columns, holds, covariates)
        return Dropped(np.flatnonzero(~holds))

    def regressor_rows(
        self, rule: WithFormula, steps: Sequence[PlannedStep], share: float = 1.0
    ) -> RegressorRows:
        """Return the distinct combinations of a first stage's variables, to keep its algebra small.

        They come from the rows that some bootstrap replicate may keep after the earlier `steps`.
        `share` is this file's share of the rows from which the formula learns its categories and
        knots.
        """
        people = self.shard.people
        if (eligible := eligible_rows(steps, self.rows)) is None:
            eligible = people.present
        columns = self.covariates.read(rule.column_types, self.rows, narrow=True)
        return RegressorRows(rule.formula.columns(columns, people), eligible, share)

    def _reweighted(self, rule: AttritionWeights, checks: list[DataCheck]) -> "Sample | None":
        """Fit the logit of attrition and return the reweighted sample, adding to `checks`.

        The result is None if no row has all the formula's regressors.
        """
        regressor_rows = self.regressor_rows(rule, self.steps)
        if not len(regressor_rows.distinct):
            return None
        _, regressors = StageTerms.with_regressors(
            rule.formula.learn(regressor_rows.training), regressor_rows.distinct
        )
        step = Reweighting.of(
            rule, self.rows, regressor_rows.regression(self.rows, regressors, False)
        )
        shard = self.shard.after(step)
        assert shard.reweighting is not None  # Replicates start from its coefficients.
        checks += formula_checks(rule, regressor_rows.training, self.covariates)
        checks.append(cap_check(step, shard.rows))
        return replace(self, shard=shard, steps=(*self.steps, shard.reweighting))

    def _residualized(self, rule: Residualize, checks: list[DataCheck]) -> "Sample | None":
        """Run the first stage and return the sample of residuals, adding its checks to `checks`.

        The result is None if no row has all the regressors.
        """
        regressor_rows = self.regressor_rows(rule, self.steps)
        if not len(regressor_rows.distinct):
            return None
        training = regressor_rows.training
        terms, regressors = StageTerms.with_regressors(
            rule.formula.learn(training), regressor_rows.distinct
        )
        regression = regressor_rows.regression(self.rows, regressors, rule.by_year)
        checks += formula_checks(rule, training, self.covariates)
        checks.append(
            regression.degrees_of_freedom(self.rows, self.shard.values, rule.is_corrected)
        )
        after = self._after(rule, regression, terms)
        checks += residual_checks(rule, after.shard)
        return replace(after, stage_terms=terms)


def _deflated_tails(
    tails: Mapping[tuple[int, int], ParetoTail], rule: Deflate
) -> dict[tuple[int, int], ParetoTail]:
    """Return the Pareto tails, keyed by outcome and year, shifted down by the log price index.

    A year that the index lacks has no rows left, so its tail is left out.
    """
    return {
        k: t.raised(-np.log(rule.index[k[1]])) for k, t in tails.items() if rule.index.get(k[1])
    }


def _trimming_step(rule: Trim, rows: Rows) -> TrimStep:
    """Build the trimming step, which groups the rows by year and age group.

    Ages that are in no listed group are trimmed as one more group.
    """
    groups, grid = rule.age_groups or (), rows.grid
    table = np.arange(len(grid.waves)) * (len(groups) + 1) + np.zeros((len(grid.births), 1), int)
    if groups:
        table += (
            age_group_of((grid.waves - grid.births[:, None]).ravel(), groups).reshape(table.shape)
            + 1
        )
    n_groups = len(grid.waves) * (len(groups) + 1)
    by_cell = table.astype(np.min_scalar_type(n_groups)).ravel()
    cohort_starts = rows.by_row(
        (rows.cohort * len(grid.waves)).astype(np.min_scalar_type(table.size))
    )
    group = by_block(lambda start, wave: by_cell.take(start + wave), cohort_starts, rows.wave)
    return TrimStep(group, n_groups, rule.share, rule.on == "earnings")
