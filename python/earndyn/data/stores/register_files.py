"""The work done on one file of a register. All of it can be sent to another process."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from earndyn.data.intake.account import NoRowsError, Stage
from earndyn.data.intake.rows import Grid, Rows
from earndyn.data.intake.schema import Schema
from earndyn.data.readers.opening import open_source
from earndyn.data.readers.source import ReadOptions, Source
from earndyn.data.rules.bases import StageTerms
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Changes, Deflate, Residualize, Rule
from earndyn.data.rules.statistics import Statistic, apply_settled
from earndyn.data.rules.steps import Step
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.store import Frequencies
from earndyn.support.arrays import Array
from earndyn.support.errors import EarndynError


@dataclass(frozen=True, eq=False)
class Draw:
    """The sample itself, or one bootstrap replicate, with what is known of its steps so far."""

    frequencies: Frequencies | None = None
    statistics: tuple[Statistic, ...] = ()

    def shards(self, rows: Rows, steps: Sequence[Step]) -> list[Shard]:
        """Before any step, and after each settled one."""
        shards = [
            Shard(
                rows,
                rows.records.log_earnings,
                frequency=self.frequencies(rows) if self.frequencies else None,
            )
        ]
        for step, statistic in zip(steps, self.statistics):
            shards.append(apply_settled(step, statistic, shards[-1]))
        return shards


@dataclass(frozen=True, eq=False)
class FileRecipe:
    folder: Path
    schema: Schema
    options: ReadOptions
    fixed: tuple[Rule, ...] = ()  # The rules before the first that needs the other files.
    grid: Grid | None = None
    later: tuple[Rule | tuple[Residualize, StageTerms], ...] = ()

    def name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def source(self, path: Path) -> Source:
        table = open_source(path, self.options, hold=False)
        return self.schema.layout.of_table(table, self.name(path))

    @contextmanager
    def naming(self, path: Path) -> Iterator[None]:
        try:
            yield
        except NoRowsError:
            raise
        except EarndynError as error:
            raise EarndynError(f"In {self.name(path)}: {error}") from error

    def read(self, path: Path) -> tuple[Sample | None, tuple[Stage, ...]]:
        """The file as far as the fixed rules go (None if they empty it), and how it got there."""
        try:
            with self.naming(path):
                sample = Sample.read(Covariates(self.source(path), self.schema), is_part=True)
                for rule in self.fixed:
                    sample = sample.with_rule(rule)
        except NoRowsError as error:
            return None, error.stages
        if self.grid is not None:
            sample = sample.on_rows(Rows(sample.rows.records, self.grid))
        return sample, sample.stages or ()

    def steps(self, sample: Sample) -> tuple[Step, ...]:
        steps: tuple[Step, ...] = ()
        for item in self.later:
            if isinstance(item, tuple):
                rule, terms = item
                found = sample.regressor_rows(rule, steps)
                regressors = terms.regressors(
                    terms.encoder.blocks(found.distinct), len(found.distinct)
                )
                steps += (found.regression(sample.rows, regressors, rule.by_year),)
            else:
                assert not isinstance(item, Deflate | Changes | Residualize)
                steps += (sample.step_for(item, []),)
        return steps

    def then(self, item: Rule | tuple[Residualize, StageTerms]) -> "FileRecipe":
        return replace(self, later=(*self.later, item))

    def run(self, work: Callable[[Sample, tuple[Step, ...]], Any], path: Path) -> Any:
        sample = self.read(path)[0]
        with self.naming(path):
            return None if sample is None else work(sample, self.steps(sample))

    def people(self, path: Path) -> tuple[Array, list[Any]]:
        """The distinct ids, and the distinct cells of the time column."""
        with self.naming(path):
            return self.schema.read_people(self.source(path))
