"""Turning by= into a panel for each group, with the rules and the first stage done within it."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.expressions.column_types import Columns
from earndyn.data.expressions.condition import Condition, Equals
from earndyn.data.expressions.within_person import People
from earndyn.data.intake.rows import Rows, count_by_person
from earndyn.data.panel import Panel, map_implicates, panel_over, store_of
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import plain_name
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.statements import Where, derived_from
from earndyn.data.stores.store import Store
from earndyn.support.arrays import Flags, Floats
from earndyn.support.data_checks import DataCheck
from earndyn.support.errors import EarndynError, listing
from earndyn.support.limits import MAX_WAVES
from earndyn.support.messages import Count, DataMessage

Way = str | Mapping[str, str]  # A column, or conditions by name.
By = Way | Sequence[Way]
Tally = Counter[int | str | tuple[str, int]]
_MOST_GROUPS = 50
_REMEDY = 'Name conditions instead, as in {"school": "educ < 16", "college": "educ >= 16"}.'


class _Member(Condition):
    """The condition for being in a named group.

    It gives no warning of rows that a missing value leaves undecided, because those are counted
    once for all groups.
    """

    def holds(self, columns: Columns, people: People) -> tuple[Flags, list[DataCheck]]:
        """Flag the rows in the group, and return the data checks but for that of undecided rows."""
        inside, (_, *others) = super().holds(columns, people)
        return inside, others


class Group(NamedTuple):
    """One group of a panel: its key in results, its label, and the conditions for its rows."""

    key: Hashable
    label: str
    conditions: tuple[Condition | Equals, ...]
    warnings: tuple[DataMessage, ...] = ()  # About the whole grouping; each group keeps them.

    def panel(self, whole: Panel) -> Panel:
        """Return the group's panel, with the later rules of `whole` redone on the group's rows."""
        *first, last = (
            Where(condition, condition.column_types, forms_group=True)
            for condition in self.conditions
        )
        selections = [*first, replace(last, warnings=self.warnings)]
        return map_implicates(whole, lambda each: panel_over(store_of(each).within(selections)))


def _labelled_values(name: str, covariates: Covariates, rows: Rows) -> dict[Any, str | None]:
    """Return a column's distinct values, each mapped to its label in the file or to None.

    At most one more value is returned than there may be groups.
    """
    column = covariates.read({name: ColumnType.VALUES}, rows)[name]
    labels = covariates.value_labels(name)
    # The shortest form of a number in single precision is the one that was typed.
    values = column.dropna().unique()[: _MOST_GROUPS + 1]
    plain = (v if isinstance(v, str) else int(v) if v % 1 == 0 else float(str(v)) for v in values)
    return {value: labels.get(value) for value in plain}


def _by_column(store: Store, name: str) -> list[Group]:
    """Return a group for each distinct value of a column, in sorted order."""
    if plain_name(name) in map(plain_name, store.roles.ids) and len(store.roles.ids) == 1:
        raise EarndynError(
            f"{name!r} is the id, so each group would be one person. Name another column."
        )
    if not store.has_column(name) and re.search("[<>=]", name):
        raise EarndynError(
            f'{name!r} is not a column. Conditions need names, as in by={{"low": "educ < 16", '
            '"high": "educ >= 16"}, or --groups \'low: educ < 16; high: educ >= 16\'.'
        )
    value_labels: dict[Any, str | None] = {}
    for part in store.map_selected(partial(_labelled_values, name)):
        value_labels |= part
    if len(value_labels) > _MOST_GROUPS:
        raise EarndynError(f"Column {name!r} has over {_MOST_GROUPS} values. {_REMEDY}")
    if len({isinstance(value, str) for value in value_labels}) > 1:
        raise EarndynError(f"Column {name!r} is text in some files only. {_REMEDY}")
    labels = {
        v: value_labels[v] or (v if isinstance(v, str) else f"{name} = {v}")
        for v in sorted(value_labels)
    }
    if len({" ".join(label.split()) for label in labels.values()} - {""}) < len(labels):
        labels = {value: f"{name} = {value!r}" for value in labels}
    return [Group(value, label, (Equals(name, value),)) for value, label in labels.items()]


def _one_way(store: Store, way: Way) -> list[Group]:
    """Return the groups that one column, or one mapping of names to conditions, defines."""
    if isinstance(way, str):
        return _by_column(store, way)
    if not isinstance(way, Mapping) or not way:
        raise EarndynError(
            f'Groups cannot be formed by {way!r}. Give a column, as in "male"; conditions by '
            'name, as in {"men": "male == 1", "women": "male == 0"}; or a list of columns and '
            "conditions to cross."
        )
    private = derived_from([*store.roles.ids, *store.roles.clusters], store.rules)
    return [
        Group(name, str(name), (_Member(text, store.has_column, private),))
        for name, text in way.items()
    ]


def _crossed(ways: list[list[Group]]) -> list[Group]:
    """Return a group for every combination of one group from each list."""
    return [
        Group(
            tuple(group.key for group in groups),
            ", ".join(group.label for group in groups),
            tuple(condition for group in groups for condition in group.conditions),
        )
        for groups in itertools.product(*ways)
    ]


def _tally(groups: list[Group], covariates: Covariates, rows: Rows) -> Tally:
    """Count how the rows of one shard fall into the groups.

    The key i counts the rows of group i. "none" counts the rows that have a missing value and are
    in no group, "several" the rows in more than one group, and "movers" the people who change
    group. ("wave", year) marks a year with rows, and ("grouped wave", year) one with rows in some
    group.
    """
    size, starts = len(rows.wave), rows.records.starts
    people = People(starts, rows.records.year, rows.records.log_earnings)
    holds: dict[object, Flags] = {}
    counts: Tally = Counter()
    in_groups = np.zeros(size, dtype=np.int8)
    has_gap = np.zeros(size, dtype=bool)
    seen = []
    for number, group in enumerate(groups):
        for condition in set(group.conditions) - set(holds):
            columns = covariates.read(condition.column_types, rows)
            holds[condition] = condition.holds(columns, people)[0]
            if isinstance(condition, Condition) and condition.reads_other_rows:
                columns = {condition.text: condition.values(columns, people)}
            has_gap |= pd.DataFrame(columns, index=range(size)).isna().any(axis=1).to_numpy()
        inside = np.logical_and.reduce([holds[condition] for condition in group.conditions])
        counts[number] = int(inside.sum())
        in_groups += inside
        seen.append(count_by_person(inside, starts))
    rows_in_main_group: Floats = np.max(seen, axis=0) if seen else np.zeros(1)
    counts["none"] = int(((in_groups == 0) & has_gap).sum())
    for kind, years in (("wave", people.year), ("grouped wave", people.year[in_groups > 0])):
        counts.update((kind, year) for year in pd.unique(years).tolist())
    counts["several"] = int((in_groups > 1).sum())
    counts["movers"] = int((rows_in_main_group < count_by_person(in_groups > 0, starts)).sum())
    return counts


def _grouping_warnings(counts: Tally) -> list[DataMessage]:
    """Return data warnings on rows that are in no group, and on people who change group."""
    warnings = []
    waves = sorted(key[1] for key in counts if isinstance(key, tuple) and key[0] == "wave")
    lost = [year for year in waves if not counts["grouped wave", year]]
    if counts["none"]:
        fact = "A missing value leaves ", Count(counts["none"], " row", " rows"), " in no group."
        empty = f" No group has any row in {listing(lost, MAX_WAVES)}." if lost else ""
        warnings.append(DataMessage(*fact, " Such rows were dropped.", empty))
    if counts["movers"]:
        warnings.append(
            DataMessage(
                Count(counts["movers"], " person changes", " people change"),
                " group. Each row counts in that year's group, so covariances across a move are "
                "lost. Unless that is intended, group by something that does not change, such as "
                "a person's highest education.",
            )
        )
    return warnings


def groups_of(panel: Panel, by: By) -> list[Group]:
    """Return the groups that `by` defines and that have rows, with warnings on the grouping.

    A list in `by` is crossed. A named condition that no row meets is an error, and so are groups
    that overlap under a minimum count.
    """
    store = store_of(panel)
    ways: Sequence[Any] = by if isinstance(by, list | tuple) and by else [by]
    each = [_one_way(store, way) for way in ways]
    if np.prod([len(groups) for groups in each]) > 2 * _MOST_GROUPS:
        raise EarndynError(f"That would make over {2 * _MOST_GROUPS} groups. {_REMEDY}")
    groups = _crossed(each) if len(each) > 1 else each[0]
    counts: Tally = Counter()
    for outcome in map(panel.outcome, panel.outcomes) if panel.outcomes else [panel]:
        counts |= sum(store_of(outcome).map_selected(partial(_tally, groups)), Counter())
    filled = [group for number, group in enumerate(groups) if counts[number]]
    met = {condition for group in filled for condition in group.conditions}
    named = (
        group for way, of_way in zip(ways, each) if not isinstance(way, str) for group in of_way
    )
    if empty := [repr(group.label) for group in named if group.conditions[0] not in met]:
        raise EarndynError(f"No rows are in the group {listing(empty)}. Check its condition.")
    if not filled:
        raise EarndynError(f"No row of the sample has a value of {by!r}. Name another column.")
    if counts["several"] and store.disclosure.is_active:
        raise EarndynError(
            "Some rows are in two groups, so a few people's earnings could follow by subtraction. "
            "With min_count, use groups that do not overlap."
        )
    return [group._replace(warnings=tuple(_grouping_warnings(counts))) for group in filled]
