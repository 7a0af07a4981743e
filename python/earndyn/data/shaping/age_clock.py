"""Deciding whether a table with no year column is one cohort that is followed by age."""

import re

import pandas as pd

from earndyn.data.intake.schema import Schema
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import Table, plain_name
from earndyn.support.arrays import Flags
from earndyn.support.errors import EarndynError

_TIME_OR_COHORT = re.compile(
    r"year|yr|jahr|anne|date|time|wave|round|welle|period|cohort|birth|born|yob|^t$"
)
_MOST_COLUMNS = 200
_MOST_ROWS = 50_000


def is_followed_by_age(table: Table, schema: Schema) -> bool:
    """Return whether the user named no year, and a long table has ages and no other clock.

    Another clock is a column that is named like a time or a cohort, or that moves on whenever a
    person's age does, in steps that other people share.
    """
    roles = schema.roles
    if roles.year != "year" or schema.timing.waves is not None or table.has(roles.year):
        return False
    if roles.age is None or not all(map(table.has, (*roles.ids, roles.age))):
        return False
    named = {plain_name(name) for name in (*roles.labels, *roles.measures)}
    others = [name for name in table.names if plain_name(name) not in named]
    if len(others) > _MOST_COLUMNS or any(_TIME_OR_COHORT.search(plain_name(n)) for n in others):
        return False
    ids = table.columns([schema.label_request(name) for name in roles.ids])
    person = pd.DataFrame(dict(enumerate(ids))).groupby(list(range(len(ids)))).ngroup()
    ages = pd.to_numeric(table.column(roles.age), errors="coerce").astype(float)
    rows = pd.DataFrame({"person": person, "age": ages}).dropna().drop_duplicates()
    rows = rows.sort_values(["person", "age"])[:_MOST_ROWS]
    is_later = rows["person"].duplicated().to_numpy()
    if not rows.groupby("person").size().max() > 2:  # Within one wave, nobody has three ages.
        return False
    try:
        columns = table.columns([(name, ColumnType.VALUES) for name in others])
    except EarndynError:
        return False
    return not any(_is_clock(column.take(rows.index), is_later) for column in columns)


def _is_clock(column: pd.Series, is_later: Flags) -> bool:
    """Return whether a column, in order of person and age, could hold years, waves or dates."""
    codes = pd.Series(pd.factorize(column)[0])
    moves = (codes.diff()[is_later] != 0).mean()
    if column.dtype.kind not in "iuf":
        return bool(moves > 0.8)
    if column.is_unique:  # It numbers the rows.
        return False
    rises = (column.astype(float).diff().to_numpy()[is_later] > 0).mean()
    return bool(rises > 0.8)
