"""Data checks that warn when a rule used codes for a missing value, or dropped whole waves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from earndyn.data.expressions.column_types import Columns, picked_column
from earndyn.data.expressions.condition import AnyCondition, Condition
from earndyn.data.intake.account import lost_waves
from earndyn.data.intake.suspects import pooled_check
from earndyn.data.readers.source import plain_name
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import (
    Assign,
    Changes,
    Residualize,
    Rule,
    Where,
    WithFormula,
    Within,
    assignments_among,
)
from earndyn.support.arrays import Flags
from earndyn.support.data_checks import DataCheck, stated

_IF_MEANT = (
    "If that is intended, leave such years out first, with years= or a condition on the year."
)
_ADVICE = {
    Residualize: "Every row there has a missing first-stage regressor. If the regressor does "
    'not change, take it from the other waves, as in assign(school="person_max(educ)").',
    Changes: "Nobody there was seen exactly that many years before. Changes over more years "
    "may keep such waves.",
}


def condition_checks(
    condition: AnyCondition, columns: Columns, holds: Flags, covariates: Covariates
) -> list[DataCheck]:
    """Return data checks for likely missing-value codes in the rows that pass a condition.

    `holds` flags those rows. Numbers that the condition itself names are not suspected.
    """
    checks = []
    consequence = f"They pass '{condition.shown}', so their rows were kept."
    for name in (name for name in condition.column_types if name not in condition.screened):
        if code_detector := covariates.code_detector(name, columns[name], consequence):
            values = columns[name].to_numpy(dtype=float)
            passing = values[holds]
            checks.append(
                code_detector.check(values, passing[~np.isin(passing, condition.numbers)])
            )
    return checks


def assignment_checks(
    rule: Assign, columns: Columns, result: pd.Series, covariates: Covariates
) -> list[DataCheck]:
    """Return the data checks for a new column, whose values are `result`.

    They cover the source's warnings, quoted text that no row holds, and likely missing-value codes
    in the columns that it was computed from.
    """
    expression = rule.expression
    checks = [*stated(covariates.warnings(rule.column_types)), expression.unmatched_text(columns)]
    consequence = f"The column {rule.name!r} was computed from them."
    for name in rule.column_types:
        # Where the result holds the column's own values, it shows which codes got through.
        is_picked = name == expression.picked
        code_detector = covariates.code_detector(name, columns[name], consequence)
        if code_detector and (is_picked or name not in expression.screened):
            values = columns[name].to_numpy(dtype=float)
            used = result.to_numpy(dtype=float) if is_picked else values
            checks.append(code_detector.check(values, used[~np.isin(used, expression.numbers)]))
    return checks


def formula_checks(
    rule: WithFormula, training: pd.DataFrame, covariates: Covariates
) -> list[DataCheck]:
    """Return the data checks for a rule's formula, judged on its `training` rows.

    They cover the source's warnings, misleading terms, and likely missing-value codes among the
    regressors.
    """
    checks = stated(covariates.warnings(rule.column_types) + rule.formula.warnings(training))
    user = "The first stage" if isinstance(rule, Residualize) else "The model of attrition"
    sources = {name: name for name in rule.column_types if name in training}
    for title, call in rule.formula.person_calls.items():
        if picked := picked_column(call):
            sources.setdefault(picked.id, title)
    for name, title in sources.items():
        column = training[title]
        if code_detector := covariates.code_detector(name, column, f"{user} used them as values."):
            checks.append(code_detector.check(column.to_numpy(dtype=float)))
    return checks


def residual_checks(rule: Residualize, after: Shard) -> list[DataCheck]:
    """Return the data check for year means in the residuals that a pooled first stage leaves."""
    rows = after.rows
    return [] if rule.by_year else [pooled_check(after.values, rows.records.year, rows.row_weights)]


def _waves(shard: Shard | None) -> set[int]:
    """Return the years in which a shard still has rows, or an empty set if there is no shard."""
    return set() if shard is None else set(shard.rows.grid.waves[shard.waves_seen()].tolist())


def _calendar_columns(covariates: Covariates, earlier: Sequence[Rule]) -> set[str]:
    """Return the names of the years and ages, and of columns assigned from those alone."""
    roles = covariates.roles
    names = {"year", "age", *(plain_name(name) for name in (roles.year, roles.age) if name)}
    for rule in assignments_among(earlier):
        is_calendar = names.issuperset(map(plain_name, rule.column_types))
        names.discard(plain_name(rule.name))
        if is_calendar and not rule.expression.reads_other_rows:
            names.add(plain_name(rule.name))
    return names


def _waves_asked_for(
    condition: Condition, covariates: Covariates, shard: Shard, earlier: Sequence[Rule]
) -> set[int]:
    """Return the waves that the condition's tests of the year and the age would keep."""
    names = _calendar_columns(covariates, earlier)
    column_types = {
        name: how for name, how in condition.column_types.items() if plain_name(name) in names
    }
    people = shard.people
    passes = condition.holds_in_part(covariates.read(column_types, shard.rows), people)
    return set(people.year[passes & people.present].tolist())


def lost_wave_checks(
    rule: Rule, earlier: Sequence[Rule], covariates: Covariates, before: Shard, after: Shard | None
) -> list[DataCheck]:
    """Return the data check for whole waves that a rule dropped without being asked to.

    `after` is None if the rule leaves no row. There is no check for an assignment, a range of ages
    or years, or a group's condition, since one group need not have every wave.
    """
    if isinstance(rule, Assign | Within) or (isinstance(rule, Where) and rule.forms_group):
        return []
    expected, left = _waves(before), _waves(after)
    if isinstance(rule, Where) and isinstance(rule.condition, Condition) and expected != left:
        expected = _waves_asked_for(rule.condition, covariates, before, earlier)
    differences = rule.years if isinstance(rule, Changes) else 0
    return [lost_waves(str(rule), expected, left, _ADVICE.get(type(rule), _IF_MEANT), differences)]
