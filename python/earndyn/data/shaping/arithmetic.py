"""Expressions in place of a column's name, as in earnings="wages + business"."""

import ast
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from earndyn.data.expressions.condition import Expression
from earndyn.data.expressions.operands import operand, time_operands
from earndyn.data.expressions.syntax import HasColumn
from earndyn.data.expressions.within_person import People
from earndyn.data.intake.codes import blanked
from earndyn.data.intake.derived import Derived, as_column
from earndyn.data.intake.schema import Schema
from earndyn.data.layouts.wide import TEMPLATE
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import Request, Source, plain_name
from earndyn.data.shaping.amounts import amount_checks
from earndyn.data.shaping.hidden_codes import hidden_codes
from earndyn.support.arrays import Floats, Ints
from earndyn.support.data_checks import DataCheck, counted
from earndyn.support.errors import EarndynError
from earndyn.support.messages import DataMessage

_WORD = re.compile(r"[\w.{}-]+")


def with_backticks(text: str, has: HasColumn) -> str:
    """Put backticks round the columns in a text that would not parse as names, such as Q13-5."""

    def quoted(match: re.Match[str]) -> str:
        """Return one word, quoted if it needs that. What is in quotes already stays as it is."""
        word = match[0]
        is_odd = _WORD.fullmatch(word) and re.search(rf"\w-\w|{re.escape(TEMPLATE)}", word)
        return f"`{word}`" if is_odd and has(word) else word

    return re.sub(rf"`[^`]*`|'[^']*'|\"[^\"]*\"|{_WORD.pattern}", quoted, text)


def require_one_row(expression: Expression, keyword: str) -> None:
    """Refuse an expression that looks at a person's other rows, which are not yet in order."""
    if expression.reads_other_rows:
        remedy = "select(where=...)" if keyword == "where" else "assign(...)"
        raise EarndynError(
            f"Cannot use {keyword}={expression.text!r}: while the file is read, an expression sees "
            f"one row at a time. For functions such as lag and person_max, call {remedy} on the "
            "panel."
        )


def expression_in(text: str, has: HasColumn, schema: Schema, keyword: str) -> Expression | None:
    """Return the expression that the user gave for a variable, or None if `text` is just a name.

    A column of exactly that name wins. A text that mentions none of the columns counts as a
    mistyped name, and so does one like Q13-6, which would otherwise subtract 6.
    """
    if has(text):
        return None
    if _WORD.fullmatch(text) and not all(w.isidentifier() and has(w) for w in text.split("-")):
        return None
    words = re.findall(r"`([^`]+)`|([^\W\d][\w.]*)", quoted := with_backticks(text, has))
    if not re.search(r"[-+*/%^(`<>=&|]", text) or not any(has(a or b) for a, b in words):
        return None
    expression = Expression(quoted, has, [*schema.roles.ids, *schema.roles.clusters], keyword)
    require_one_row(expression, keyword)
    if expression.shown != quoted and (schema.min_count or 1) > 1:
        raise EarndynError(
            f"With min_count, {keyword}= cannot be computed from an id or a cluster, since results "
            "quote the expression. Add it to the file as a column."
        )
    return expression if expression.column_types else None


def parts_of(text: str, expression: Expression | None) -> list[str]:
    """Return the columns that a text reads, given the expression that it is, or None."""
    return [text] if expression is None else list(expression.column_types)


def survey_years(source: Source, schema: Schema) -> Floats | None:
    """Return each row's calendar year, or None if the time column cannot yet be read as years."""
    with suppress(EarndynError):  # A condition may be meant to drop the rows that are at fault.
        reader, years = schema.calendar(source)
        return reader.by_row(years)
    return None


def outcome_years(source: Source, schema: Schema, name: str, rows: Ints | slice) -> Floats | None:
    """Return the calendar years of these rows if `name` is the outcome, and they can be read."""
    has_years = name == schema.roles.outcome and source.has(schema.roles.year)
    years = survey_years(source, schema) if has_years else None
    return None if years is None else years[rows]


def operands(
    source: Source, schema: Schema, stored: Mapping[Request, pd.Series], made: str = ""
) -> dict[str, pd.Series]:
    """Return columns that were read from a source, as an expression is to see them.

    Declared codes are made missing. So are those declared for the variable that is `made` from the
    columns, except for zero, which is an ordinary part of a sum.
    """
    roles, codes = schema.roles, schema.codes.sparing(source.computed)
    inherited = [code for code in codes.named_for(made) if code != 0]
    placing = {plain_name(name) for name in (*roles.ids, roles.year)}

    def clean(column: pd.Series, name: str) -> pd.Series:
        """Blank the declared codes in a column, unless it is the id or the year."""
        is_placing = plain_name(name) in placing
        return column if is_placing else blanked(codes.blank(column, name), inherited)

    columns: dict[str, pd.Series] = {}
    for (name, column_type), cells in stored.items():
        is_year = plain_name(name) == plain_name(roles.year)
        if is_year and (years := survey_years(source, schema)) is not None:
            is_mapped = source.is_from_names(name) and schema.timing.waves is not None
            calendar = pd.Series(years)
            columns |= time_operands(calendar if is_mapped else cells, name, calendar)
        elif (values := operand(clean(cells, name), name, column_type, source.place)) is not None:
            columns[name] = values
        else:
            columns[name] = clean(source.column(name, ColumnType.TEXT), name)
    return columns


def unsorted_rows(outcome: Floats) -> People:
    """Return rows that are not yet placed with their people, as an expression takes them."""
    return People(np.array([0, len(outcome)]), np.zeros(len(outcome), dtype=np.int8), outcome)


def _raw_values(expression: Expression, columns: Mapping[str, pd.Series]) -> pd.Series:
    """Evaluate an expression on its `operands`."""
    n_rows = len(next(iter(columns.values())))
    return expression.values(columns, unsorted_rows(np.zeros(n_rows)))


def computed(
    expression: Expression, columns: Mapping[str, pd.Series], column_type: ColumnType
) -> pd.Series:
    """Evaluate an expression on its `operands`, as a column with no infinite value."""
    values = _raw_values(expression, columns)
    values = values.mask(np.isinf(values)) if values.dtype.kind == "f" else values
    return as_column(values, expression.text, column_type)


def _summands(node: ast.expr) -> list[ast.expr]:
    """Split an expression into the terms that are added or subtracted at its top level."""
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return [*_summands(left), *_summands(right)]
        case ast.Call(ast.Name("log"), [argument]):
            return _summands(argument)
    return [node]


def expression_checks(
    expression: Expression,
    columns: Mapping[str, pd.Series],
    source: Source,
    schema: Schema,
    years: Floats | None = None,
) -> list[DataCheck]:
    """Return the data checks on a computed variable, given its `operands` in the rows used.

    They look for undeclared codes in each part, for sums that a missing part makes missing, and for
    results such as the log of zero. For earnings, `years` holds the rows' years, and the parts are
    also searched for top codes and fillers.
    """
    values, shown = _raw_values(expression, columns), expression.shown
    if values.dtype == object:
        return []
    is_real = np.isfinite(values.to_numpy())
    placing = {plain_name(name) for name in (*schema.roles.ids, schema.roles.year)}
    parts = {
        name: columns[name].to_numpy(dtype=float)
        for name in expression.column_types
        if columns[name].dtype != object and plain_name(name) not in placing
    }
    checks = [
        hidden_codes(name, part, is_real, source, "An expression was computed from them.")
        for name, part in parts.items()
        if name not in expression.screened
    ]
    checks += [] if years is None else amount_checks(expression.tree, parts, years)
    if expression.screened or not parts:  # The user has said what is to be missing.
        return checks
    is_complete = ~np.isnan(list(parts.values())).any(axis=0)
    names = (getattr(term, "id", "") for term in _summands(expression.tree))
    terms = [name for name in names if name in parts]
    is_partial = np.any([np.abs(parts[name]) > 0 for name in terms], axis=0) & ~is_complete
    count = partial(counted, "In ", singular=" row", plural=" rows")
    return [
        *checks,
        count(
            count=(is_complete & ~is_real).sum(),
            after=f", '{shown}' is no finite number, and was made missing.",
        ),
        count(
            count=(is_partial & ~is_real).sum() if len(terms) > 1 else 0,
            after=f", '{shown}' is missing because only some of its parts are known. To count a "
            "missing part x as zero, write where(isna(x), 0, x).",
        ),
    ]


class Computed(Derived):
    """A source with a column for each role that is an expression, named by its text."""

    def __init__(
        self, source: Source, schema: Schema, expressions: Mapping[str, Expression]
    ) -> None:
        """Add the `expressions`, which are keyed by their text as the user wrote it."""
        super().__init__(source, schema)
        self.expressions = expressions
        self.computed = source.computed | set(map(plain_name, expressions))

    def has(self, name: str) -> bool:
        return name in self.expressions or self.source.has(name)

    def value_labels(self, name: str) -> Mapping[object, str]:
        return {} if name in self.expressions else self.source.value_labels(name)

    def may_hold_text(self, name: str) -> bool:
        return name not in self.expressions and self.source.may_hold_text(name)

    def column_warnings(self, name: str) -> list[DataMessage]:
        parts = parts_of(name, self.expressions.get(name))
        return [warning for part in parts for warning in self.source.column_warnings(part)]

    def _requests(self, request: Request) -> list[Request]:
        """Return what must be read from the source to answer a request."""
        expression = self.expressions.get(request[0])
        return [request] if expression is None else list(expression.column_types.items())

    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        needed = list(dict.fromkeys(part for request in wanted for part in self._requests(request)))
        stored = dict(zip(needed, self.source.columns(needed)))
        columns = []
        for name, column_type in wanted:
            parts = {part: stored[part] for part in self._requests((name, column_type))}
            if name in self.expressions:
                inputs = operands(self.source, self.schema, parts, name)
                column = computed(self.expressions[name], inputs, column_type)
                columns.append(self.schema.codes.blank_named(column, name))
            else:
                columns.append(stored[name, column_type])
        return columns

    def own_checks(self, used: Ints | slice) -> list[DataCheck]:
        checks = []
        for name in filter(self.expressions.__contains__, self.roles.measures):
            needed = self._requests((name, ColumnType.VALUES))
            stored = dict(zip(needed, self.source.columns(needed)))
            inputs = operands(self.source, self.schema, stored, name)
            inputs = {part: column.iloc[used] for part, column in inputs.items()}
            years = outcome_years(self.source, self.schema, name, used)
            expression = self.expressions[name]
            checks += expression_checks(expression, inputs, self.source, self.schema, years)
        return checks
