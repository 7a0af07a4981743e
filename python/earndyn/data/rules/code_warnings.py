"""Warnings that a condition, an assignment or a formula has used codes for a missing value."""

import numpy as np
import pandas as pd

from earndyn.data.expressions.condition import AnyCondition
from earndyn.data.expressions.readings import Columns, picked_column
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.statements import Assign, Residualize
from earndyn.support.arrays import Flags
from earndyn.support.remarks import Remark, stated


def condition_remarks(
    condition: AnyCondition, columns: Columns, holds: Flags, covariates: Covariates
) -> list[Remark]:
    remarks = []
    fate = f"They pass '{condition.shown}'."
    for name in (name for name in condition.readings if name not in condition.screened):
        if suspicion := covariates.suspicion(name, columns[name], fate):
            values = columns[name].to_numpy(dtype=float)
            passing = values[holds]
            remarks.append(suspicion.remark(values, passing[~np.isin(passing, condition.numbers)]))
    return remarks


def assignment_remarks(
    rule: Assign, columns: Columns, result: pd.Series, covariates: Covariates
) -> list[Remark]:
    expression = rule.expression
    remarks = [*stated(covariates.remarks(rule.readings)), expression.unmatched_text(columns)]
    fate = f"The column {rule.name!r} was computed from them."
    for name in rule.readings:
        # Where the result holds the column's own values, it shows which codes got through.
        is_picked = name == expression.picked
        suspicion = covariates.suspicion(name, columns[name], fate)
        if suspicion and (is_picked or name not in expression.screened):
            values = columns[name].to_numpy(dtype=float)
            used = result.to_numpy(dtype=float) if is_picked else values
            remarks.append(suspicion.remark(values, used[~np.isin(used, expression.numbers)]))
    return remarks


def formula_remarks(
    rule: Residualize, training: pd.DataFrame, covariates: Covariates
) -> list[Remark]:
    remarks = stated(covariates.remarks(rule.readings) + rule.formula.remarks(training))
    sources = {name: name for name in rule.readings if name in training}
    for title, call in rule.formula.person_calls.items():
        if picked := picked_column(call):
            sources.setdefault(picked.id, title)
    for name, title in sources.items():
        column = training[title]
        if suspicion := covariates.suspicion(name, column, "The first stage used them as values."):
            remarks.append(suspicion.remark(column.to_numpy(dtype=float)))
    return remarks
