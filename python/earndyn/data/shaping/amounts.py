"""Data checks for top codes and fillers in the columns from which earnings are computed."""

import ast
from collections.abc import Mapping
from functools import partial

import numpy as np

from earndyn.data.intake.fillers import LowValues
from earndyn.data.intake.maxima import Maxima
from earndyn.support.arrays import Floats
from earndyn.support.data_checks import DataCheck
from earndyn.support.errors import listing
from earndyn.support.limits import MAX_WAVES
from earndyn.support.messages import Count, DataMessage

_FEWEST_VALUES = 50  # A column with fewer distinct values has ties at its maximum by nature.


def _amounts(node: ast.expr, is_divided: bool = False) -> dict[str, bool]:
    """Return the columns that an expression treats as money, and whether each is divided."""
    match node:
        case ast.Name(name):
            return {name: is_divided}
        case ast.BinOp(left, ast.Add(), right):
            return _amounts(left, is_divided) | _amounts(right, is_divided)
        case ast.BinOp(left, ast.Div(), _):
            return _amounts(left, True)
        case ast.BinOp(left, ast.Sub(), _) | ast.Call(ast.Name("log"), [left]):
            return _amounts(left, is_divided)
    return {}


def _top_code_warnings(name: str, maxima: Maxima) -> list[DataMessage]:
    """Return a data warning if a part of earnings has many ties at its yearly maximum."""
    if not (tied := maxima.tied):
        return []
    return [
        DataMessage(
            Count(sum(tied.values()), f" value of {name!r} equals", f" values of {name!r} equal"),
            f" the year's maximum, in {listing(tied, MAX_WAVES)}. They seem to be at a top code, "
            "which understates variances, and which the expression hides from top_codes(). To "
            "divide by time worked, use hours= or weeks=. Otherwise impute that column before "
            "reading it.",
        )
    ]


def _filler_warnings(low: LowValues) -> list[DataMessage]:
    """Return a data warning if a column that is divided holds a token for no earnings."""
    if not low.false_values:
        return []
    return [
        DataMessage(
            f"Many rows share a value of {low.name!r} that stands out far below the rest. It seems "
            "to be a token amount for no earnings, but the expression was computed from it, which "
            "adds much to variances. List it in missing=, or divide with hours= or weeks=."
        )
    ]


def amount_checks(tree: ast.expr, parts: Mapping[str, Floats], years: Floats) -> list[DataCheck]:
    """Return the data checks on the `parts` of an expression for earnings, in rows of `years`.

    An expression of one column keeps that column's ties, so the checks on earnings see them.
    """
    amounts, checks = _amounts(tree) if len(parts) > 1 else {}, []
    for name in (name for name in amounts if name in parts):
        kept = (parts[name] > 0) & ~np.isnan(years)
        logs, year = np.log(parts[name][kept]), years[kept].astype(np.int16)
        if len(np.unique(logs[:100_000])) < _FEWEST_VALUES:
            continue
        judge = partial(_top_code_warnings, name)
        checks.append(DataCheck(f"top codes in {name}", Maxima.of(logs, year), judge))
        if amounts[name]:
            low = LowValues.of(name, True, logs, year, np.ones(len(logs), dtype=bool))
            checks.append(DataCheck(f"fillers in {name}", low, _filler_warnings))
    return checks
