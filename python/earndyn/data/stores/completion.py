"""Filling in what a rule must know of the whole sample, before it acts on any one part of it."""

import operator
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Protocol

from earndyn.data.intake.ceilings import Ceilings
from earndyn.data.intake.rows import Rows
from earndyn.data.readers.source import plain_name
from earndyn.data.rules.attrition import AttritionWeights, yearly_sums
from earndyn.data.rules.covariates import ColumnTypes, Covariates
from earndyn.data.rules.pareto_tails import TailSums
from earndyn.data.rules.spells import DropEdges, Window
from earndyn.data.rules.statements import Rule
from earndyn.data.rules.top_codes import ColumnCodes, TopCodes
from earndyn.support.arrays import Floats, merged_by_key


class ShardSource(Protocol):
    """A shard's rows with their other columns: a sample in memory, or one file of a register."""

    @property
    def covariates(self) -> Covariates:
        """The columns that conditions and formulas can read."""

    @property
    def rows(self) -> Rows:
        """The shard's rows."""


EachShard = Callable[[Callable[[ShardSource], Any]], Iterable[Any]]


def _window(part: ShardSource) -> Window:
    """Return the waves and the range of ages in one file's rows, or in a sample in memory.

    They tell a true gap in a person's record from a year or age that the sample does not cover.
    """
    return Window.of(part.rows)


def _yearly(window: Window, part: ShardSource) -> Floats:
    """Return one shard's sums for each wave's scale of earnings and rate of staying."""
    return yearly_sums(window, part.rows)


def _tail_sums(rule: TopCodes, part: ShardSource) -> dict[int, TailSums]:
    """Return one shard's sums for fitting each year's Pareto tail."""
    return rule.sums(part.rows, part.covariates)


def _column_codes(rule: TopCodes, ceilings: Ceilings, part: ShardSource) -> ColumnCodes:
    """Return what the rule's column of top codes does to one shard's rows."""
    return rule.column_codes(ceilings, part.rows, part.covariates)


def _censuses(column_types: ColumnTypes, part: ShardSource) -> dict[str, Any]:
    """Count the numbers and words in each of these columns of one file.

    The totals over all files decide whether a column is read as numbers or as text.
    """
    return part.covariates.censuses(column_types, part.rows)


def completed(rule: Rule, each_shard: EachShard, ceilings: Callable[[], Ceilings]) -> Rule:
    """Return the rule with what it needs from the whole sample filled in.

    DropEdges gets the sample's waves and ages, and AttritionWeights the yearly scale of earnings
    too. TopCodes gets its codes and, if it imputes, its Pareto tails. Other rules are returned as
    they are. `each_shard(work)` runs `work` on every shard, and `ceilings()` gives what the sample
    shows of its top codes.
    """
    if isinstance(rule, DropEdges) and rule.window is None:
        windows = list(each_shard(_window))
        return replace(rule, window=reduce(Window.merged, windows)) if windows else rule
    if isinstance(rule, AttritionWeights) and rule.window is None:
        if not (windows := list(each_shard(_window))):
            return rule
        window = reduce(Window.merged, windows)
        return rule.given(window, reduce(operator.add, each_shard(partial(_yearly, window))))
    if isinstance(rule, TopCodes) and rule.detected is None:
        shown, column = ceilings(), None
        if isinstance(rule.at, str):
            parts = each_shard(partial(_column_codes, rule, shown))
            column = reduce(ColumnCodes.merged, parts, ColumnCodes({}))
        rule = rule.given(shown, column)
        if rule.imputes:
            return rule.fitted(
                merged_by_key(TailSums.merged, each_shard(partial(_tail_sums, rule)))
            )
    return rule


def with_one_type(
    column_types: ColumnTypes, assigned: Collection[str], each_shard: EachShard
) -> ColumnTypes:
    """Return column types that hold for all files: a column is text in all if it is text in one.

    The `assigned` columns are in no file, and keep their types.
    """
    stored = {name: how for name, how in column_types.items() if plain_name(name) not in assigned}
    censuses = merged_by_key(operator.add, each_shard(partial(_censuses, stored)))
    return {
        **column_types,
        **{name: c.column_type(name, column_types[name]) for name, c in censuses.items()},
    }
