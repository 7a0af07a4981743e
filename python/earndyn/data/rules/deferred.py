"""Columns and steps that must wait until it is known which rows the earlier steps leave.

A function such as lag(x) sees only the rows that the panel has. After a trim those rows differ in
each bootstrap replicate, and one file of a register cannot tell which they are. So such a column
is kept as its expression and inputs, and a step that reads it is worked out again for each draw.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
import pandas as pd

from earndyn.data.expressions.condition import AnyCondition, Expression
from earndyn.data.intake.rows import Rows
from earndyn.data.readers.source import plain_name
from earndyn.data.rules.attrition import Reweighting
from earndyn.data.rules.bases import StageTerms
from earndyn.data.rules.covariates import ColumnTypes, Covariates
from earndyn.data.rules.regressors import RegressorRows
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Assign, Residualize, Rule, Where
from earndyn.data.rules.steps import Dropped, Step
from earndyn.support.arrays import Flags
from earndyn.support.errors import EarndynError

# One draw's shard before any step, and after each step so far.
History = Sequence[Shard]
Inputs = Mapping[str, "pd.Series | DeferredColumn"]


@dataclass(frozen=True, eq=False)
class DeferredColumn:
    """An assigned column that is kept as its expression and inputs, to be redone in each draw."""

    expression: Expression
    inputs: Inputs
    n_steps: int  # How many steps came before the assignment.

    def given(self, history: History) -> pd.Series:
        """Compute a column such as a lag for one draw: the sample, or a bootstrap replicate.

        It is evaluated on the rows that the draw had left when the column was assigned, since a
        trim leaves different rows in each. `history` has the draw's data before and after each
        step.
        """
        return self.expression.values(_columns(self.inputs, history), history[self.n_steps].people)


def _columns(inputs: Inputs, history: History) -> dict[str, pd.Series]:
    """Return the columns that an expression reads, for the sample or one bootstrap replicate.

    Those that depend on which rows a trim left, such as lags, are evaluated again from `history`,
    the data before and after each earlier step.
    """
    return {
        name: column.given(history) if isinstance(column, DeferredColumn) else column
        for name, column in inputs.items()
    }


@dataclass(frozen=True, eq=False)
class DeferredStep:
    """A step that can be built only once a draw's earlier steps have been taken."""

    inputs: Inputs

    def given(self, history: History) -> Step:
        """Build a selection or regression that depends on which rows an earlier trim left.

        It is built for one draw (the sample, or a bootstrap replicate), whose data before and after
        each earlier step are in `history`.
        """
        raise NotImplementedError

    def core(self, rows: Rows) -> NoReturn:
        """Raise an error, since the C++ bootstrap cannot redo a lag or the like after a trim."""
        raise EarndynError(
            "This bootstrap cannot redo a lag or a person function that follows a trim. Make "
            "that column with assign before the trim."
        )


@dataclass(frozen=True, eq=False)
class DeferredSelection(DeferredStep):
    """A selection whose condition is evaluated again in each draw."""

    condition: AnyCondition

    def given(self, history: History) -> Step:
        """Build the step that drops the rows in which the condition is not true in this draw.

        A draw is the sample or a bootstrap replicate. A condition on a lag, say, differs among
        them, since an earlier trim leaves different rows in each.
        """
        holds, _ = self.condition.holds(_columns(self.inputs, history), history[-1].people)
        return Dropped(np.flatnonzero(~holds))


@dataclass(frozen=True, eq=False)
class DeferredRegression(DeferredStep):
    """A first stage whose regressors are evaluated again in each draw.

    Its terms are those of the sample itself, as in any other replicate's first stage.
    """

    rule: Residualize
    terms: StageTerms
    eligible: Flags | None  # As from `eligible_rows`.

    def given(self, history: History) -> Step:
        """Build the first-stage regression from the regressors' values in this draw.

        A draw is the sample or a bootstrap replicate. A regressor such as a lag differs among them,
        since an earlier trim leaves different rows in each.
        """
        shard = history[-1]
        people = shard.people
        columns = self.rule.formula.columns(_columns(self.inputs, history), people)
        regressor_rows = RegressorRows(
            columns, people.present if self.eligible is None else self.eligible, 1.0
        )
        is_replicate = shard.frequency is not None
        return regressor_rows.regression_on(self.terms, shard.rows, self.rule.by_year, is_replicate)


PlannedStep = Step | Reweighting | DeferredStep


def eligible_rows(steps: Sequence[PlannedStep], rows: Rows) -> Flags | None:
    """Flag the rows that some bootstrap replicate may keep, including those that were trimmed.

    The first stage needs regressors for all of them. The result is None after a step that each
    replicate works out for itself, such as a condition on a lag, since they cannot then be known.
    """
    if any(isinstance(step, DeferredStep) for step in steps):
        return None
    eligible = np.ones(len(rows.wave), dtype=bool)
    for step in steps:
        if isinstance(step, Dropped):
            eligible[step.rows] = False
    return eligible


def resolved(step: PlannedStep, history: History) -> Step | Reweighting:
    """Return a selection, trim or regression ready to apply to the sample or to a replicate.

    One that depends on which rows an earlier trim left is built now from `history`, the data before
    and after each earlier step. Any other is returned as it is.
    """
    return step.given(history) if isinstance(step, DeferredStep) else step


@dataclass(frozen=True, eq=False)
class Deferral:
    """A sample's deferred columns by plain name, which decide what later rules must be deferred."""

    columns: Mapping[str, DeferredColumn] = field(default_factory=dict)

    def _inputs(self, column_types: ColumnTypes, covariates: Covariates, rows: Rows) -> Inputs:
        """Gather the named columns for an expression that each bootstrap replicate evaluates again.

        A column that itself differs among replicates, such as a lag after a trim, is left
        unevaluated as its DeferredColumn. The others are read now.
        """
        deferred = {n: self.columns[plain_name(n)] for n in column_types if self._has(n)}
        fixed = {
            name: column_type for name, column_type in column_types.items() if name not in deferred
        }
        return {**covariates.read(fixed, rows), **deferred}

    def _has(self, name: str) -> bool:
        """Return whether each bootstrap replicate must compute this column again.

        It must for a column that depends on which rows a trim left, such as a lag.
        """
        return plain_name(name) in self.columns

    def after(self, rule: Assign, covariates: Covariates, rows: Rows, n_steps: int) -> "Deferral":
        """Update the record of columns that each replicate must recompute, for a new assignment.

        The assignment follows `n_steps` steps, such as trims, which leave different rows in each
        bootstrap replicate. Its column is recorded if it calls a person function such as lag(x), or
        reads a recorded column. Otherwise it is the same in all, and replaces any recorded column
        of its name.
        """
        name = plain_name(rule.name)
        columns = {other: column for other, column in self.columns.items() if other != name}
        if rule.expression.reads_other_rows or any(map(self._has, rule.column_types)):
            inputs = self._inputs(rule.column_types, covariates, rows)
            columns[name] = DeferredColumn(rule.expression, inputs, n_steps)
        return Deferral(columns)

    def concerns(self, rule: Rule, earlier: Sequence[PlannedStep]) -> bool:
        """Return whether the rule's step depends on the rows that the earlier steps leave.

        If so, as for a condition on a lag after a trim, each bootstrap replicate must work it out
        again.
        """
        if isinstance(rule, Where):
            return rule.condition.reads_other_rows or any(map(self._has, rule.column_types))
        if isinstance(rule, Residualize) and rule.formula.has_columns:
            # A term such as log(x) may be defined only in the rows that a deferred step keeps.
            follows = any(isinstance(step, DeferredStep) for step in earlier)
            return (
                follows or rule.formula.reads_other_rows or any(map(self._has, rule.column_types))
            )
        return False

    def step(
        self,
        rule: Rule,
        earlier: Sequence[PlannedStep],
        covariates: Covariates,
        rows: Rows,
        terms: StageTerms | None,
    ) -> DeferredStep:
        """Return a selection or first stage in a form that each replicate works out for itself.

        That is needed where it depends on which rows a trim left, as with a lag. `terms` defines a
        first stage's regressors.
        """
        if isinstance(rule, Where):
            return DeferredSelection(
                self._inputs(rule.column_types, covariates, rows), rule.condition
            )
        assert isinstance(rule, Residualize) and terms is not None
        inputs = self._inputs(rule.column_types, covariates, rows)
        return DeferredRegression(inputs, rule, terms, eligible_rows(earlier, rows))
