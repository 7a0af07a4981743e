"""The work done on one file of a register. All of it can be sent to another process."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from earndyn.data.intake.account import NoRowsError, Stage
from earndyn.data.intake.grid import Grid
from earndyn.data.intake.rows import Rows
from earndyn.data.intake.schema import Schema
from earndyn.data.readers.opening import open_source
from earndyn.data.readers.source import ReadOptions, Source
from earndyn.data.rules.bases import StageTerms
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.deferred import PlannedStep, resolved
from earndyn.data.rules.regressors import RegressorRows
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Assign, Changes, Deflate, Rule, WithFormula
from earndyn.data.rules.statistics import Statistic, apply_settled
from earndyn.data.rules.steps import Dropped
from earndyn.data.rules.tail_rows import TailRows
from earndyn.data.shaping.plan import Plan
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.store import Frequencies
from earndyn.support.arrays import Array, Floats
from earndyn.support.errors import EarndynError
from earndyn.support.scratch import Scratch

Kept = TypeVar("Kept")
Later = Rule | tuple[WithFormula, StageTerms]
Steps = tuple[PlannedStep, ...]


@dataclass(frozen=True, eq=False)
class Draw:
    """The sample itself, or one bootstrap replicate, with what is known of its steps so far.

    `frequencies` is None for the sample itself. `statistics` has the whole-sample thresholds or
    coefficients of each step that is settled, and `tail_sums` refits a replicate's Pareto tails.
    """

    frequencies: Frequencies | None = None
    statistics: tuple[Statistic, ...] = ()
    tail_sums: Floats | None = None

    def shards(self, rows: Rows, steps: Steps) -> list[Shard]:
        """Apply trims, regressions and other steps to one file, and return its data at each point.

        The list has a shard (the file's rows with their current values) before any step, and after
        each step whose whole-sample thresholds or coefficients are known so far. These are the ones
        of this draw, which is the sample itself or one bootstrap replicate.
        """
        if self.tail_sums is not None:
            rows = TailRows.of(rows).refitted(self.tail_sums)
        shards = [
            Shard(
                rows,
                rows.records.log_earnings,
                frequency=self.frequencies(rows) if self.frequencies else None,
            )
        ]
        for step, statistic in zip(steps, self.statistics):
            shards.append(apply_settled(resolved(step, shards), statistic, shards[-1]))
        return shards


@dataclass(frozen=True, eq=False)
class FileRecipe:
    """Instructions for reading any one file of a register and applying the rules to it.

    The `fixed` rules are applied as the file is read. The `later` ones, from the first trim or
    first stage on, become steps that each draw takes with its own thresholds and coefficients.
    """

    folder: Path
    schema: Schema
    options: ReadOptions
    plan: Plan
    share: float = 1.0  # One over the number of files.
    fixed: tuple[Rule, ...] = ()  # The rules before the first that needs the other files.
    grid: Grid | None = None
    later: tuple[Later, ...] = ()
    # This cache is valid only while `fixed` is unchanged and `later` is part of one growing list.
    scratch: Scratch | None = None

    def name(self, path: Path) -> str:
        """Return a file's path within the register's folder, as messages give it."""
        return path.relative_to(self.folder).as_posix()

    def as_read(self, path: Path) -> Source:
        """Open one file as a source of columns in long layout, with the rows that it has."""
        table = open_source(path, self.options, hold=False)
        return self.plan.layout(self.schema).of_table(table, self.name(path))

    def source(self, path: Path) -> Source:
        """Open one file as a source with one row for each person and year."""
        return self.plan.shaped(self.as_read(path), self.schema)

    def uncollapsed(self, path: Path) -> Source:
        """Open one file as a source whose rows are not yet added up to years.

        This shows the file's people and times before it is known how all files read their years.
        """
        return self.plan.uncollapsed(self.as_read(path), self.schema)

    def on_source(self, work: Callable[[Source], Kept], path: Path) -> Kept:
        """Return `work` of one file's long table, as it is read."""
        with self.naming(path):
            return work(self.as_read(path))

    @contextmanager
    def naming(self, path: Path) -> Iterator[None]:
        """Put the file's name before any EarndynError from the block."""
        try:
            yield
        except EarndynError as error:
            raise EarndynError(f"In {self.name(path)}: {error}") from error

    def kept(self, path: Path, what: str, make: Callable[[], Kept]) -> Kept:
        """Return make(), cached by file and `what` in the scratch folder, if there is one.

        This saves each pass over a streamed panel from preparing the same file again.
        """
        if self.scratch is None:
            return make()
        file = hashlib.sha256(self.name(path).encode(errors="surrogatepass")).hexdigest()[:24]
        return self.scratch.kept(f"{file}.{what}", make)

    def read(self, path: Path) -> tuple[Sample | None, tuple[Stage, ...]]:
        """Read a file, and apply the sample rules that precede any trim or first-stage regression.

        Return the sample (None if the rules leave no rows), and the counts of rows and people and
        the data checks from reading and from each rule.
        """
        with self.naming(path):
            covariates = Covariates.of(self.source(path), self.schema)
            sample, stages = self.kept(path, "rows", partial(self._prepared, covariates))
        if sample is None:
            return None, stages
        covariates = replace(covariates, assigned=sample.covariates.assigned)
        sample = replace(sample, covariates=covariates)
        if self.grid is not None:
            sample = sample.on_rows(Rows(sample.rows.records, self.grid))
        return sample, stages

    def _prepared(self, covariates: Covariates) -> tuple[Sample | None, tuple[Stage, ...]]:
        """Read one file's rows and apply the sample rules that precede any trim or first stage.

        Those rules, such as an age range or deflation, need not be run again in a bootstrap
        replicate, so their result can be cached. Return the sample (None if no row is left), and
        the counts of rows and people and the data checks from reading and from each rule. The
        sample is detached from its file, so that the file is not cached with it.
        """
        try:
            sample = Sample.read(covariates, is_register_file=True)
            for rule in self.fixed:
                sample = sample.with_rule(rule)
        except NoRowsError as error:
            return None, error.stages
        # The source stays behind, since it would be written to the scratch folder with the rows.
        assigned_only = replace(sample.covariates, source=None)  # type: ignore[arg-type]
        return replace(sample, covariates=assigned_only), sample.stages or ()

    def _planned(self, path: Path, sample: Sample) -> tuple[Sample, Steps]:
        """Prepare, for one file, the sample rules from the first trim or regression on.

        Return the sample with the columns that they assign, and a step for each rule: its numerical
        form, which every bootstrap replicate can apply. No step has been taken here, so a column
        that depends on which rows remain, such as a lag, has its right values only in `in_draw`.
        """
        steps: Steps = ()
        for item in self.later:
            if isinstance(item, Assign):
                deferral = sample.deferral.after(item, sample.covariates, sample.rows, len(steps))
                sample = replace(sample.with_column(item, []), deferral=deferral)
            make = partial(self._step, path, sample, steps, item)
            steps += (self.kept(path, f"step{len(steps)}", make),)
        return sample, steps

    def _step(self, path: Path, sample: Sample, steps: Steps, item: Later) -> PlannedStep:
        """Turn a sample rule into a step, the numerical operation that applies it to one file.

        `item` is a rule from the first trim or regression on, and `steps` are those before it. An
        assignment gets a step that drops nothing.
        """
        rule, terms = item if isinstance(item, tuple) else (item, None)
        if sample.deferral.concerns(rule, steps):
            return sample.deferral.step(rule, steps, sample.covariates, sample.rows, terms)
        if isinstance(rule, Assign):
            return Dropped(np.zeros(0, dtype=np.int64))
        if isinstance(rule, WithFormula):
            assert terms is not None
            regressor_rows = self._regressor_rows(path, sample, steps, rule)
            return regressor_rows.step_on(rule, terms, sample.rows)
        assert not isinstance(rule, Deflate | Changes)
        return sample.step_for(rule, [])

    def _regressor_rows(
        self, path: Path, sample: Sample, steps: Steps, rule: WithFormula
    ) -> RegressorRows:
        """Return the distinct combinations of a first stage's variables in one file, with caching.

        The regression is computed on these, which are usually far fewer than the rows.
        """
        make = partial(sample.regressor_rows, rule, steps, self.share)
        return self.kept(path, f"regressors{len(steps)}", make)

    def in_draw(self, draw: Draw, sample: Sample, steps: Steps) -> Sample:
        """Return a file's sample after all trims, regressions and other rules, with new columns.

        `draw` gives the thresholds and coefficients, of the sample itself or of a bootstrap
        replicate.
        """
        shards = draw.shards(sample.rows, steps)
        for item, before in zip(self.later, shards):
            if isinstance(item, Assign):
                sample = replace(sample, shard=before).with_column(item, [])
        return replace(sample, shard=shards[-1])

    def then(self, item: Later) -> "FileRecipe":
        """Return these instructions for preparing a file, with one more sample rule at the end.

        It joins the rules from the first trim or regression on, which bootstrap replicates redo.
        """
        return replace(self, later=(*self.later, item))

    def run(self, work: Callable[[Sample, Steps], Any], path: Path) -> Any:
        """Read and prepare one file of a streamed panel, and return work(sample, steps).

        `steps` are the trims, regressions and later rules, built but not yet applied. The result is
        None if the file has no rows.
        """
        sample = self.read(path)[0]
        with self.naming(path):
            return None if sample is None else work(sample, self._planned(path, sample)[1])

    def on_regressors(
        self, rule: WithFormula, draw: Draw, work: Callable[[RegressorRows], Any], path: Path
    ) -> Any:
        """Apply `work` to the distinct combinations of a first stage's variables in one file.

        This serves to set up the regression `rule`, which is to follow the rules so far. The result
        is that of `work`, or None if the file has no rows.
        """
        if (sample := self.read(path)[0]) is None:
            return None
        with self.naming(path):
            planned, steps = self._planned(path, sample)
            if planned.deferral.concerns(rule, steps):
                planned = replace(self.in_draw(draw, sample, steps), deferral=planned.deferral)
            return work(self._regressor_rows(path, planned, steps, rule))

    def people(self, path: Path) -> tuple[Array, list[Any]]:
        """Return a file's distinct ids, and the distinct values of its time column."""
        with self.naming(path):
            return self.schema.read_people(self.uncollapsed(path))
