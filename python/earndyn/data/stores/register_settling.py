"""Settling a register's rules: the passes that find their thresholds, coefficients and counts."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.expressions.formula import Encoder
from earndyn.data.intake.account import NoRowsError, Stage
from earndyn.data.intake.ceilings import Ceilings
from earndyn.data.intake.checks import false_values
from earndyn.data.intake.grid import Grid
from earndyn.data.rules.attrition import AttritionWeights, cap_check
from earndyn.data.rules.bases import StageTerms, Triangles, merged_triangles, triangles_of
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.regressors import RegressorRows
from earndyn.data.rules.rule_warnings import formula_checks, lost_wave_checks, residual_checks
from earndyn.data.rules.statements import (
    Assign,
    Redone,
    Rescale,
    Residualize,
    Rule,
    Where,
    WithFormula,
    assigned_names,
    differences_of,
    nothing_left,
)
from earndyn.data.stores.completion import completed, with_one_type
from earndyn.data.stores.log import Log
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register_files import Draw, FileRecipe, Steps
from earndyn.data.stores.shrinkage import ShrinkageSums, rescaling, shrinkage_sums
from earndyn.support.arrays import Flags
from earndyn.support.data_checks import DataCheck
from earndyn.support.scratch import Scratch

Stages = tuple[Stage, ...]


@dataclass(frozen=True)
class Settled:
    """The result of settling a register's rules.

    `recipe` prepares any one file, and `draw` holds the sample's own thresholds and coefficients.
    """

    recipe: FileRecipe
    draw: Draw
    grid: Grid
    years: list[int]
    log: Log


@dataclass
class Settling:
    """The state of the passes over a register, whose `recipe` and `log` grow rule by rule.

    `scan`, `each_file` and `settle_last_step` are the register's methods of those names.
    """

    recipe: FileRecipe
    paths: Sequence[Path]
    scan: Callable[..., Iterator[Any]]
    each_file: Callable[..., Iterator[Any]]
    settle_last_step: Callable[..., list[Draw]]
    log: Log
    scratch: Scratch | None

    def through(self, rules: Sequence[Rule]) -> Settled:
        """Estimate what the sample rules need from all files, such as trimming thresholds.

        The rules are taken in turn, with as many passes over the files as each needs. The result
        also has the first-stage coefficients, the rows and people left by each rule, and the
        warnings.
        """
        n_fixed = next((i for i, r in enumerate(rules) if isinstance(r, Redone)), len(rules))
        grid = self._settle_fixed(rules[:n_fixed])
        self.recipe = replace(self.recipe, grid=grid)
        draw = Draw()
        later: list[tuple[Rule, list[DataCheck]]] = []
        for rule in map(self._completed, rules[n_fixed:]):
            checks: list[DataCheck] = []
            if isinstance(rule, Rescale):
                sums = self.scan(self.recipe, partial(_shrinkage_sums, draw), "First stage")
                rule = rescaling(sums, grid.waves)
            if not isinstance(rule, WithFormula):
                self.recipe = self.recipe.then(rule)
            elif (terms := self._terms(rule, draw, checks)) is not None:
                self.recipe = self.recipe.then((rule, terms))
            else:
                self._count(draw, later)  # An earlier rule may be the one that left nothing.
                raise nothing_left(rule)
            later.append((rule, checks))
            (draw,) = self.settle_last_step(self.recipe, [draw])
        seen = self._count(draw, later) if later else np.ones(len(grid.waves), dtype=bool)
        return Settled(
            self.recipe,
            draw,
            grid.starting_with(seen, self.recipe.schema.differences or differences_of(rules)),
            grid.waves[seen].tolist(),
            self.log,
        )

    def _settle_fixed(self, rules: Sequence[Rule]) -> Grid:
        """Read every file with the rules that precede any trim or regression, and log the result.

        Return the grid of waves and birth cohorts that covers all files. Only all files together
        show which values are no real ones, such as a token 1 for no earnings. If there are any,
        the work starts again without them.
        """
        blank = self.recipe
        known: dict[str, tuple[float, ...]] = {}
        while True:
            for rule in rules:
                self.recipe = replace(
                    self.recipe, fixed=(*self.recipe.fixed, self._completed(rule))
                )
            self.recipe = replace(self.recipe, share=1 / len(self.paths), scratch=self.scratch)
            grids, stages = self._survey()
            if (judged := false_values(stages[0].checks)) == known:
                break
            known = judged
            self.recipe = replace(blank, schema=replace(blank.schema, false_values=known))
            self.scratch = self.scratch and Scratch.within(self.scratch.folder.parent)
        self.recipe = replace(self.recipe, schema=replace(blank.schema, false_values=known))
        self.log = self._log_of(stages)
        return grids[0]

    @property
    def _assigned(self) -> set[str]:
        """The plain names of the columns that the rules so far assign."""
        later = [item for item in self.recipe.later if isinstance(item, Assign)]
        return assigned_names([*self.recipe.fixed, *later])

    def _completed(self, rule: Any, earlier: Sequence[Assign] = ()) -> Any:
        """Return a sample rule with the facts filled in that no single file can supply.

        These are the columns' types, the sample's waves and range of ages, or the top codes.
        `earlier` are assignments that a group makes for its own condition.
        """

        def each_shard(work: Callable[[Sample], Any]) -> Iterator[Any]:
            """Yield work(sample) for each file, after the rules that precede any trim."""
            files = replace(self.recipe, later=())
            return self.scan(files, partial(_ignoring_steps, work), "Reading")

        def ceilings() -> Ceilings:
            """Return what all files show of their top codes, after the rules so far."""
            return self._log_of(self._survey()[1]).ceilings

        if isinstance(rule, Where):
            earlier = rule.assignments
            assignments = (self._completed(item, earlier[:i]) for i, item in enumerate(earlier))
            rule = replace(rule, assignments=tuple(assignments))
        if isinstance(rule, Assign | Where | WithFormula) and rule.column_types:
            holds_text = partial(_holds_text, self.recipe, list(rule.column_types))
            if any(list(self.each_file(holds_text, "Reading"))):
                assigned = self._assigned | assigned_names(earlier)
                column_types = with_one_type(rule.column_types, assigned, each_shard)
                rule = replace(rule, column_types=column_types)
        return completed(rule, each_shard, ceilings)

    def _survey(self) -> tuple[list[Grid], Stages]:
        """Read every file, and apply the rules so far that precede any trim or regression.

        Return a list with the grid of waves and birth cohorts that covers all files, which is empty
        if no row is left, and the counts and data checks from reading and from each rule.
        """
        grids: list[Grid] = []
        stages: Stages = ()
        for grid, file_stages in self.each_file(partial(_survey_file, self.recipe), "Reading"):
            grids = grids if grid is None else [reduce(Grid.union, grids, grid)]
            stages = _added(stages, file_stages)
        if not grids and len(stages) == len(stages[0].entries) == 1:  # Only "rows read".
            raise NoRowsError("No row of the register has both an id and a year. Check the files.")
        return grids, stages

    def _log_of(self, stages: Stages) -> Log:
        """Return the log with the counts and warnings of a survey of the files added."""
        log = self.log.after_reading(stages[0], self.recipe.schema.roles)
        for rule, stage in zip(self.recipe.fixed, stages[1:]):
            log = log.after(rule, stage)
        return log

    def _terms(self, rule: WithFormula, draw: Draw, checks: list[DataCheck]) -> StageTerms | None:
        """Define a first stage's regressors from all files, so that they mean the same in each.

        That fixes the formula's categories and knots, and an orthonormal basis for its columns.
        Data checks are added to `checks`. The result is None if no row has all the regressors.
        """
        if not rule.formula.has_columns:
            return StageTerms.of(rule.formula.learn(pd.DataFrame()), [np.ones((1, 1))])
        training = pd.concat(self._on_regressors(rule, draw, _training), ignore_index=True)
        if not len(training):
            return None
        encoder = rule.formula.learn(training)
        names_only = dict.fromkeys(self._assigned, pd.Series())
        covariates = Covariates(self.recipe.source(self.paths[0]), self.recipe.schema, names_only)
        checks += formula_checks(rule, training, covariates)
        triangles = self._on_regressors(rule, draw, partial(_triangles, encoder))
        return StageTerms.of(encoder, reduce(merged_triangles, triangles))

    def _on_regressors(
        self, rule: WithFormula, draw: Draw, work: Callable[[RegressorRows], Any]
    ) -> Iterator[Any]:
        """Yield `work` of each file's distinct combinations of a first stage's variables.

        This serves to set up the regression `rule`, which is to follow the rules so far.
        """
        results = self.each_file(
            partial(self.recipe.on_regressors, rule, draw, work), "First stage"
        )
        return (item for item in results if item is not None)

    def _count(self, draw: Draw, later: list[tuple[Rule, list[DataCheck]]]) -> Flags:
        """Log the rows and people left by each rule from the first trim or regression on.

        Those rules' warnings are logged too. Return a flag for each wave that still has rows.
        """
        work = partial(_later_stages, draw, [rule for rule, _ in later])
        stages: Stages = ()
        seen: Any = False
        for file_stages, waves in self.scan(self.recipe, work, "Counting"):
            stages = _added(stages, file_stages)
            seen = seen | waves
        for (rule, checks), stage in zip(later, stages):
            self.log = self.log.after(rule, Stage((), tuple(checks)).plus(stage))
        return seen


def _added(ours: Stages, theirs: Stages) -> Stages:
    """Add two files' counts and data checks, rule by rule."""
    return tuple(
        itertools.starmap(Stage.plus, itertools.zip_longest(ours, theirs, fillvalue=Stage()))
    )


def _holds_text(recipe: FileRecipe, names: list[str], path: Path) -> bool:
    """Return whether any of the named columns may hold text in this file."""
    source = recipe.source(path)
    return any(source.has(name) and source.may_hold_text(name) for name in names)


def _ignoring_steps(work: Callable[[Sample], Any], sample: Sample, steps: Steps) -> Any:
    """Return work(sample), for a caller that also passes the steps."""
    return work(sample)


def _survey_file(recipe: FileRecipe, path: Path) -> tuple[Grid | None, Stages]:
    """Return one file's waves and birth cohorts, and what each early sample rule leaves of it.

    The first is a grid, or None if no row is left. The second has the counts of rows and people,
    and the data checks, from reading and from each rule before any trim or regression.
    """
    sample, stages = recipe.read(path)
    return None if sample is None else sample.rows.grid, stages


def _shrinkage_sums(draw: Draw, sample: Sample, steps: Steps) -> ShrinkageSums:
    """Return one file's sums for measuring how far the first stage shrinks residual variances.

    Added over the files, they give the factors that correct for it.
    """
    return shrinkage_sums(draw.shards(sample.rows, steps)[-1])


def _training(regressor_rows: RegressorRows) -> pd.DataFrame:
    """Return one file's rows from which the formula learns its categories and knots."""
    return regressor_rows.training


def _triangles(encoder: Encoder, regressor_rows: RegressorRows) -> Triangles:
    """Return the QR factors R of the design matrix of one file's distinct rows.

    Merged over the files, they give an orthonormal basis for the first stage's regressors.
    """
    return triangles_of(encoder, encoder.blocks(regressor_rows.distinct))


def _later_stages(
    draw: Draw, rules: Sequence[Rule], sample: Sample, steps: Steps
) -> tuple[Stages, Flags]:
    """Count one file's rows and people after each rule from the first trim or regression on.

    Return those counts with each rule's data checks, for the user's report, and a flag for each
    wave that still has rows.
    """
    shards = draw.shards(sample.rows, steps)
    stages = []
    for rule, before, shard in zip(rules, shards, shards[1:]):
        checks: list[DataCheck] = []
        sample = replace(sample, shard=before)
        if isinstance(rule, Assign):
            sample = sample.with_column(rule, checks)
        if isinstance(rule, Where):
            sample.step_for(rule, checks)
        if isinstance(rule, Residualize) and shard.regression is not None:
            checks.append(
                shard.regression.degrees_of_freedom(sample.rows, shard.values, rule.is_corrected)
            )
            checks += residual_checks(rule, shard)
        if isinstance(rule, AttritionWeights) and shard.reweighting is not None:
            checks.append(cap_check(shard.reweighting, shard.rows))
        checks += lost_wave_checks(rule, sample.rules, sample.covariates, before, shard)
        sample = replace(sample, rules=(*sample.rules, rule))
        stages.append(Stage((shard.tally(rule),), tuple(checks)))
    return tuple(stages), shards[-1].waves_seen()
