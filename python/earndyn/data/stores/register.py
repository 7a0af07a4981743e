"""The register: a folder of Parquet files that each hold whole people, read as a stream.

By default two files are in memory at a time, and their sums are merged.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any, TypeVar

from earndyn.data.intake.account import Entry
from earndyn.data.intake.columns import Roles
from earndyn.data.intake.grid import Grid
from earndyn.data.intake.rows import Rows
from earndyn.data.intake.strata import Strata
from earndyn.data.layouts.files import Files
from earndyn.data.readers.source import Source, plain_name, stamp_of
from earndyn.data.rules import statistics
from earndyn.data.rules.bases import StageTerms
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.deferred import resolved
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import (
    Residualize,
    Rule,
    Where,
    assigned_names,
    assignments_among,
    differences_of,
    group_selections,
    n_selections,
    with_default_stage,
)
from earndyn.data.rules.steps import Step
from earndyn.data.rules.tail_rows import TailRows
from earndyn.data.rules.top_codes import TopCodes
from earndyn.data.stores import register_checks as checks
from earndyn.data.stores.log import Log
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register_files import Draw, FileRecipe, Steps
from earndyn.data.stores.register_settling import Settled, Settling
from earndyn.data.stores.store import Frequencies
from earndyn.support.arrays import Floats
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import EarndynError, holding_warnings, warn
from earndyn.support.messages import DataMessage
from earndyn.support.runtime import map_in_order, progress_bar, thread_count, thread_pool
from earndyn.support.scratch import Scratch

Returned = TypeVar("Returned")
# Preparing a file is serial work, so a second one keeps the kernels fed.
_FILES_AT_A_TIME = 2


@dataclass(frozen=True, eq=False)
class Register:
    """A Store that streams its rows from files, each of which is one shard.

    Rules are only recorded when they are added. The passes that settle them (that find their
    thresholds, coefficients and counts) run when the sample is first used. `stamps` holds each
    file's size and time of change, to detect a file that has changed since.
    """

    paths: tuple[Path, ...]
    stamps: tuple[tuple[int, int] | None, ...]
    recipe: FileRecipe
    executor: Any = None
    rules: tuple[Rule, ...] = ()
    folder_warnings: tuple[DataMessage, ...] = ()
    scratch_place: Path | None = None

    @classmethod
    def over(
        cls, files: Files, recipe: FileRecipe, executor: Any, scratch_place: Path | None
    ) -> "Register":
        """Return a register of these files with no sample rules, which is yet to be `checked`."""
        paths = files.paths
        return cls(paths, _stamps(paths), recipe, executor, (), files.warnings, scratch_place)

    def each_source(self, work: Callable[[Source], Returned]) -> Iterator[Returned]:
        """Yield `work` of each file's long table, as it is read."""
        return self.each_file(partial(self.recipe.on_source, work), "Looking at the files")

    def may_hold_people(self) -> bool:
        """Return False if the files are seen to be waves before any of their rows are chosen."""
        schema, plan = self.recipe.schema, self.recipe.plan
        if len(self.paths) == 1:
            return True
        if not self.recipe.as_read(self.paths[0]).has(plan.time_column(schema)):
            return False
        cells = self.each_source(partial(plan.time_cells, schema))
        return plan.is_plain or not checks.have_one_wave_each(list(cells))

    def checked(self) -> "Register | None":
        """Check the files' ids and years, and return the register ready to be read.

        The result is None if the folder has one file a wave, so that no file holds whole people.
        """
        recipe = self.recipe
        each_file = partial(self.each_file, label="Checking ids")
        glances = list(each_file(partial(checks.glance, recipe)))
        if recipe.plan.is_plain and checks.have_one_wave_each([g.time_cells for g in glances]):
            return None
        recipe = checks.with_shared_types(recipe, glances)
        checks.require_people_in_one_file(recipe, self.paths, glances, each_file)
        return replace(self, recipe=recipe)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for pickling, without the executor."""
        return {**vars(self), "executor": None}

    def with_rule(self, rule: Rule) -> "Register":
        """Return the register with one more rule recorded. No file is read yet."""
        return replace(self, rules=(*self.rules, rule))

    @property
    def differences(self) -> int:
        return self.recipe.schema.differences or differences_of(self.rules)

    @property
    def later(self) -> tuple[Rule, ...]:
        return self.rules[n_selections(self.rules) :]

    def with_later(self, rules: Sequence[Rule]) -> "Register":
        """Return the streamed panel with `rules` in place of all but its leading sample rules.

        The leading ones, which stay, are those that only select rows or assign columns.
        """
        return replace(self, rules=(*self.rules[: n_selections(self.rules)], *rules))

    def within(self, selections: Sequence[Where]) -> "Register":
        """Return the streamed panel of one group, such as women, whom `selections` pick out.

        They are applied after the leading rules that only select rows or assign columns, so that
        any trims and first stage are estimated within the group.
        """
        return self.with_later((*group_selections(selections, self.later), *self.later))

    def map_selected(self, work: Callable[[Covariates, Rows], Returned]) -> Iterator[Returned]:
        """Yield work(covariates, rows) for each file, on the rows from which groups are formed.

        Those are the rows left by the leading sample rules that only select rows or assign columns.
        """
        count = n_selections(self.rules)
        rules = (*self.rules[:count], *assignments_among(self.rules[count:]))
        with holding_warnings():  # Each group gives them again.
            settled = replace(self, rules=rules).settled()
        return self.scan(settled.recipe, partial(_on_rows, work), "Finding groups", None)

    def finished(self, executor: Any = None) -> "Register":
        """Return the streamed panel ready for moments, with its trims and first stage estimated.

        Year means are removed, unless it has a first stage or was given as residuals.
        """
        self._finished.settled(executor)
        return self._finished

    def for_workers(self) -> "Register":
        """Return the register itself, which holds no rows and so is cheap to send to workers."""
        return self

    @property
    def roles(self) -> Roles:
        return self.recipe.schema.roles

    def has_column(self, name: str) -> bool:
        is_assigned = plain_name(name) in assigned_names(self.rules)
        return is_assigned or self.recipe.source(self.paths[0]).has(name)

    @property
    def disclosure(self) -> DisclosurePolicy:
        return DisclosurePolicy(self.recipe.schema.min_count)

    @property
    def label(self) -> str:
        return f"{len(self.paths):,} Parquet files"

    @property
    def whole(self) -> None:
        """Always None, since the rows are never all in memory."""
        return None

    @property
    def is_available(self) -> bool:
        return _stamps(self.paths) == self.stamps

    @property
    def years(self) -> list[int]:
        return self.settled().years

    @cached_property
    def _finished(self) -> "Register":
        """The streamed panel with a last rule that removes year means, if it needs one.

        It needs none if it has a first stage or was given as residuals.
        """
        rules = with_default_stage(self.rules, self.roles.residual is not None)
        return self if rules == self.rules else replace(self, rules=rules)

    @property
    def grid(self) -> Grid:
        return self.settled().grid

    @property
    def account(self) -> tuple[Entry, ...]:
        return self.settled().log.account

    @property
    def warnings(self) -> tuple[DataMessage, ...]:
        return self.settled().log.warnings

    @property
    def strata(self) -> Strata | None:
        return None if self.roles.strata is None else self.settled().log.strata

    @property
    def stage_terms(self) -> StageTerms | None:
        """The definition of the last first-stage regression's regressors, or None without one."""
        stages = [item for item in self.settled().recipe.later if isinstance(item, tuple)]
        return stages[-1][1] if stages and isinstance(stages[-1][0], Residualize) else None

    def map(
        self, work: Callable[[Shard], Returned], label: str, executor: Any = None
    ) -> Iterator[Returned]:
        """Yield work(shard) for each file's shard, which is its rows after all the sample rules.

        Trimming thresholds and first-stage coefficients are first estimated from all the files.
        """
        settled = self.settled(executor)
        return self.scan(settled.recipe, partial(_on_shard, settled.draw, work), label, executor)

    def map_with_columns(
        self, work: Callable[[Covariates, Shard], Returned], label: str
    ) -> Iterator[Returned]:
        """Yield work(covariates, shard) for each file, for work that needs more than earnings.

        The shard is the file's rows after all the sample rules, and `covariates` its other columns.
        """
        settled = self.settled()
        return self.scan(settled.recipe, partial(_with_columns, settled, work), label, None)

    def shard_reader(self, executor: Any) -> Callable[[Path], Shard | None]:
        """Return a function that reads one file and gives its rows after all the sample rules.

        It can be used in any process.
        """
        settled = self.settled(executor)
        return partial(settled.recipe.run, partial(_on_shard, settled.draw, _itself))

    def each_file(
        self, work: Callable[[Path], Returned], label: str, executor: Any = None
    ) -> Iterator[Returned]:
        """Yield work(path) for each file in order, run on the executor or on up to two threads.

        `label` names the progress bar. An error is raised if the files have changed.
        """
        if not self.is_available:
            raise EarndynError(
                "The register's files have changed or gone since it was opened. Read it again."
            )
        executor = self.executor if executor is None else executor
        threads = min(_FILES_AT_A_TIME, thread_count(None))
        chosen = thread_pool(threads) if executor is None else nullcontext(executor)
        with progress_bar(label, len(self.paths)) as advance, chosen as pool:
            for result in map_in_order(work, self.paths, pool):
                advance(1)
                yield result

    def scan(
        self,
        recipe: FileRecipe,
        work: Callable[[Sample, Steps], Returned | None],
        label: str,
        executor: Any,
    ) -> Iterator[Returned]:
        """Make one pass over the files, and yield work(sample, steps) for each that has rows.

        `recipe` says how to read a file into `sample`. `steps` are its trims, regressions and later
        rules, built but not yet applied.
        """
        results = self.each_file(partial(recipe.run, work), label, executor)
        return (result for result in results if result is not None)

    def sum_draws(
        self,
        recipe: FileRecipe,
        draws: Sequence[Draw],
        works: Sequence[Callable[..., Any]],
        label: str,
        executor: Any,
        merge: Callable[[Any, Any], Any] = operator.add,
    ) -> list[Any]:
        """Total a statistic over the files for several bootstrap replicates, in a single pass.

        A draw is a replicate or the sample itself. Its function in `works` is called as work(step,
        shard), and the results are merged over files. The shard is a file's rows after the steps
        (trims, regressions and so on) estimated so far. `step` is the last step if the draw has yet
        to estimate it, and otherwise None.
        """
        results = self.scan(recipe, partial(_on_draws, draws, works), label, executor)
        return reduce(lambda a, b: list(map(merge, a, b)), results)

    def settle_last_step(
        self, recipe: FileRecipe, draws: Sequence[Draw], executor: Any
    ) -> list[Draw]:
        """Estimate the latest rule's trimming thresholds or regression coefficients from all files.

        This is done for each draw (the sample itself, or a bootstrap replicate), and the draws are
        returned with the estimates added.
        """
        last = recipe.later[-1]
        summed = partial(self.sum_draws, recipe, draws, executor=executor)
        new_statistics = statistics.settle(
            last[0] if isinstance(last, tuple) else last, summed, len(draws)
        )
        return [
            replace(d, statistics=(*d.statistics, statistic))
            for d, statistic in zip(draws, new_statistics)
        ]

    def replicated(
        self, draws: Sequence[Frequencies], work: Callable[[Shard], Floats], executor: Any
    ) -> Iterator[tuple["Register", Floats]]:
        """Yield each bootstrap replicate of the streamed panel, with its sum of `work` over files.

        Trims and first stages are estimated again in each. All the replicates share each pass over
        the files.
        """
        recipe = self.settled().recipe
        settled = [Draw(frequencies) for frequencies in draws]
        if any(isinstance(rule, TopCodes) and rule.tails for rule in recipe.fixed):
            before_steps = replace(recipe, later=())
            tail_sums = self.sum_draws(
                before_steps, settled, [_tail_sums] * len(draws), "Imputed top codes", executor
            )
            settled = [replace(draw, tail_sums=sums) for draw, sums in zip(settled, tail_sums)]
        for count in range(1, len(recipe.later) + 1):
            settled = self.settle_last_step(
                replace(recipe, later=recipe.later[:count]), settled, executor
            )
        works = [partial(_ignoring_step, work)] * len(settled)
        for draw, total in zip(
            settled, self.sum_draws(recipe, settled, works, "Moments", executor)
        ):
            drawn = replace(self)
            vars(drawn)["_settled"] = replace(self.settled(), draw=draw)
            yield drawn, total

    def settled(self, executor: Any = None) -> Settled:
        """Return the trimming thresholds, first-stage coefficients and counts of the whole sample.

        The passes over the files that find them are run on first use.
        """
        if "_settled" not in vars(self):
            vars(self)["_settled"] = self._settle(executor)
            warn(*vars(self)["_settled"].log.warnings[len(self.folder_warnings) :])
        return vars(self)["_settled"]

    def _settle(self, executor: Any) -> Settled:
        """Pass over the files to estimate trimming thresholds and first-stage coefficients.

        The result also has the numbers of rows and people that each sample rule leaves.
        """
        scan = partial(self.scan, executor=executor)
        each_file = partial(self.each_file, executor=executor)
        settle_last = partial(self.settle_last_step, executor=executor)
        log = Log(self.disclosure, warnings=self.folder_warnings)
        scratch = Scratch.within(self.scratch_place) if self.scratch_place else None
        return Settling(
            self.recipe, self.paths, scan, each_file, settle_last, log, scratch
        ).through(self.rules)


def _stamps(paths: Sequence[Path]) -> tuple[tuple[int, int] | None, ...]:
    """Return each file's size and time of last change, or None for a file that is gone."""
    return tuple(map(stamp_of, paths))


def _itself(shard: Shard) -> Shard:
    """Return the shard unchanged. Unlike a lambda, this can be sent to another process."""
    return shard


def _tail_sums(step: Step | None, shard: Shard) -> Floats:
    """Return one file's sums for fitting the Pareto tails again in a replicate."""
    assert shard.frequency is not None
    return TailRows.of(shard.rows).sums(shard.frequency)


def _ignoring_step(work: Callable[[Shard], Returned], step: Step | None, shard: Shard) -> Returned:
    """Return work(shard), for a caller that also passes a step."""
    return work(shard)


def _on_shard(
    draw: Draw, work: Callable[[Shard], Returned], sample: Sample, steps: Steps
) -> Returned:
    """Apply the trims, regressions and other steps to one file, and return `work` of the result.

    `draw` gives the thresholds and coefficients, of the sample itself or of a bootstrap replicate.
    """
    return work(draw.shards(sample.rows, steps)[-1])


def _with_columns(
    settled: Settled, work: Callable[[Covariates, Shard], Returned], sample: Sample, steps: Steps
) -> Returned:
    """Apply the remaining sample rules to one file, and return work(covariates, shard).

    The shard is the file's rows with their final values. `covariates` has its other columns,
    including all that the user assigned.
    """
    sample = settled.recipe.in_draw(settled.draw, sample, steps)
    return work(sample.covariates, sample.shard)


def _on_rows(
    work: Callable[[Covariates, Rows], Returned], sample: Sample, steps: Steps
) -> Returned:
    """Return work(covariates, rows) for one file, before any trim or regression in `steps`.

    This serves to find the groups into which a sample is split.
    """
    return work(sample.covariates, sample.rows)


def _on_draws(
    draws: Sequence[Draw], works: Sequence[Callable[..., Any]], sample: Sample, steps: Steps
) -> list[Any]:
    """Return one file's contribution to a statistic, for each of several bootstrap replicates.

    A draw is a replicate or the sample itself, and its contribution is work(step, shard). The shard
    is the file's rows after the steps (trims, regressions and so on) that the draw has estimated.
    `step` is the last step if the draw has yet to estimate it, and otherwise None.
    """
    results = []
    for draw, work in zip(draws, works):
        shards = draw.shards(sample.rows, steps)
        is_unsettled = len(shards) == len(steps)
        results.append(work(resolved(steps[-1], shards) if is_unsettled else None, shards[-1]))
    return results
