"""Variables that have another name in each wave, or several stubs."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.expressions.condition import Expression
from earndyn.data.intake.derived import Derived
from earndyn.data.intake.schema import Schema
from earndyn.data.intake.years import YearReader
from earndyn.data.layouts.stack import Piece, Stack, joined, recoding_warnings
from earndyn.data.layouts.wide import wave_key
from earndyn.data.readers.cells import ColumnType, cell_text
from earndyn.data.readers.source import Request, Source, plain_name
from earndyn.data.shaping.arithmetic import (
    computed,
    expression_checks,
    expression_in,
    operands,
    outcome_years,
    parts_of,
)
from earndyn.data.shaping.definitions import Definition, Definitions
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.data_checks import DataCheck, stated
from earndyn.support.errors import EarndynError, listing
from earndyn.support.limits import MAX_WAVES
from earndyn.support.messages import DataMessage
from earndyn.support.text import in_words

_IF_WIDE = " If the table is wide, give year= a name that no column has."


class _Choice(NamedTuple):
    """One column, stub or expression of a definition, with the files or waves that have it.

    `rows` says where each row of `stack` stands in the whole table, and `applies` flags those that
    are of the right year.
    """

    text: str
    expression: Expression | None
    stack: Stack
    rows: Ints
    applies: Flags

    def requests(self, column_type: ColumnType) -> list[Request]:
        """Return what must be read, for the variable to have this type."""
        if self.expression is None:
            return [(self.text, column_type)]
        return list(self.expression.column_types.items())


class ByWave(Derived):
    """A long table with a further column for each definition, which hides any of the same name."""

    def __init__(self, source: Source, schema: Schema, definitions: Definitions) -> None:
        """Add the `definitions` to a table or a stack."""
        super().__init__(source, schema)
        self.stack = Stack.of(source)
        self.definitions = definitions
        self.rules = [definition.rule for definition in definitions.values()]
        self.computed = frozenset(definitions)
        self._choices_by_name: dict[str, list[_Choice]] = {}
        self.names = list(dict.fromkeys([*(d.name for d in definitions.values()), *source.names]))

    def _definition(self, name: str) -> Definition | None:
        """Return the definition of a variable, or None if it is the file's own."""
        return self.definitions.get(plain_name(name))

    @cached_property
    def _calendar(self) -> tuple[YearReader, Floats]:
        """The reader of the time column, and the year of each of its distinct cells."""
        return self.schema.calendar(self.source)

    @cached_property
    def _piece_rows(self) -> dict[Piece, slice]:
        """The rows of the whole table that each file or wave fills."""
        ends = np.cumsum([piece.table.n_rows for piece in self.stack.pieces]).tolist()
        return dict(zip(self.stack.pieces, map(slice, [0, *ends], ends)))

    def _keys(self, definition: Definition) -> list[Any]:
        """Return what each cell of the time column is called among a definition's keys.

        That is its year, unless more of the keys are the file's own numbers for its waves.
        """
        reader, years = self._calendar
        labels = [wave_key(cell_text(cell)) for cell in reader.cells]
        keys = max(years.tolist(), labels, key=lambda keys: len(set(keys) & set(definition.years)))
        if keys and set(keys).isdisjoint(definition.years):
            raise EarndynError(
                f"The columns of {definition.name!r} are given for {listing(definition.years, 4)}, "
                f"but {self.roles.year!r} holds {listing(labels, 4)}. Give the years as the file "
                "has them, before any year_shift." + ("" if self.stack.is_wide else _IF_WIDE)
            )
        return keys

    def _choices(self, definition: Definition) -> list[_Choice]:
        """Return the columns that make up a variable, and refuse any that no file has."""
        if definition.name not in self._choices_by_name:
            self._choices_by_name[definition.name] = list(self._find_choices(definition))
        return self._choices_by_name[definition.name]

    def _find_choices(self, definition: Definition) -> Iterator[_Choice]:
        """Yield each of a definition's texts, with the rows that can take their value from it."""
        keys = self._keys(definition) if definition.years else []
        for text in dict.fromkeys(definition.texts):
            expression = expression_in(text, self.stack.has, self.schema, definition.name)
            parts = parts_of(text, expression)
            for part in parts:
                self.source.require(part)
            spans = self._piece_rows
            applies = np.ones(max(rows.stop for rows in spans.values()), dtype=bool)
            if definition.years:
                years = [y for y, given in zip(definition.years, definition.texts) if given == text]
                if years[1:] and self.stack.is_wide and definition.name == self.roles.outcome:
                    raise EarndynError(
                        f"{text!r} is given as {definition.name!r} for "
                        f"{in_words(map(str, years))}. In a wide table each wave has its own "
                        "column, so check the names."
                    )
                applies = np.array([*(key in years for key in keys), False])[
                    self._calendar[0].codes
                ]
            stack = self.stack.only([piece for piece, rows in spans.items() if applies[rows].any()])
            lacking = {piece: part for part in parts for piece in stack.lacking(part)}
            for piece, part in lacking.items() if definition.years else ():
                piece.table.require(part)
            if pieces := [piece for piece in stack.pieces if piece not in lacking]:
                rows = np.concatenate([np.arange(spans[p].start, spans[p].stop) for p in pieces])
                yield _Choice(text, expression, self.stack.only(pieces), rows, applies[rows])

    def has(self, name: str) -> bool:
        return plain_name(name) in self.definitions or self.source.has(name)

    def may_hold_text(self, name: str) -> bool:
        return plain_name(name) in self.definitions or self.source.may_hold_text(name)

    def _labels_by_wave(self, definition: Definition) -> list[Mapping[Any, str]]:
        """Return the value labels of each stored column that a variable takes unchanged."""
        plain = (choice for choice in self._choices(definition) if choice.expression is None)
        return [labels for c in plain for labels in c.stack.labels_by_piece(c.text)]

    def value_labels(self, name: str) -> Mapping[Any, str]:
        if (definition := self._definition(name)) is None:
            return self.source.value_labels(name)
        return {k: v for labels in self._labels_by_wave(definition) for k, v in labels.items()}

    def column_warnings(self, name: str) -> list[DataMessage]:
        """Return data warnings if some waves lack the variable, or code it differently."""
        if (definition := self._definition(name)) is None:
            return self.source.column_warnings(name)
        warnings = recoding_warnings(name, self._labels_by_wave(definition))
        if definition.years:
            keys = {key for key in self._keys(definition) if key == key}
            gaps = sorted(map(cell_text, keys - set(definition.years)))
        else:
            filled = {
                piece for choice in self._choices(definition) for piece in choice.stack.pieces
            }
            gaps = [self.stack.title(piece) for piece in self.stack.pieces if piece not in filled]
        if not gaps or name == self.roles.outcome:  # Reading names the waves that an outcome loses.
            return warnings
        fact = f"There is no column {name!r} for {listing(gaps, MAX_WAVES)}"
        return [DataMessage(f"{fact}, so its values are missing there."), *warnings]

    def _inputs(
        self, name: str, choice: _Choice, stored: Sequence[pd.Series]
    ) -> dict[str, pd.Series]:
        """Return the `stored` columns of a choice, as its expression is to see them."""
        requests = choice.requests(ColumnType.VALUES)
        return operands(choice.stack, self.schema, dict(zip(requests, stored)), name)

    def _filled(
        self, definition: Definition, column_type: ColumnType, stored: Sequence[list[pd.Series]]
    ) -> pd.Series:
        """Return a variable in which each row has its first value, given each choice's columns."""
        codes, name = self.schema.codes, definition.name
        choices = self._choices(definition)
        n_rows = max(rows.stop for rows in self._piece_rows.values())
        position, parts, size = np.full(n_rows, -1), [], 0
        for choice, columns in zip(choices, stored):
            if choice.expression is None:
                part = codes.blank(columns[0], choice.text)
            else:
                part = computed(choice.expression, self._inputs(name, choice, columns), column_type)
            part = codes.blank_named(part, name)
            is_new = choice.applies & part.notna().to_numpy() & (position[choice.rows] < 0)
            parts.append(part[is_new])
            position[choice.rows[is_new]] = size + np.arange(len(parts[-1]))
            size += len(parts[-1])
        values = joined(parts or [pd.Series([], dtype=float)], column_type)
        if values is None:
            return self.column(name, ColumnType.TEXT)
        values = values.astype("Int64") if values.dtype.kind in "iub" else values
        return values.reindex(position).reset_index(drop=True)

    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        own = [request for request in wanted if not self._definition(request[0])]
        defined = {r: definition for r in wanted if (definition := self._definition(r[0]))}
        orders = [
            (choice.stack, choice.requests(column_type))
            for (_, column_type), definition in defined.items()
            for choice in self._choices(definition)
        ]
        columns = dict(zip(own, self.source.columns(own)))
        stored = iter(Stack.read_together(orders))
        for request, definition in defined.items():
            parts = [next(stored) for _ in self._choices(definition)]
            columns[request] = self._filled(definition, request[1], parts)
        return [columns[request] for request in wanted]

    def own_checks(self, used: Ints | slice) -> list[DataCheck]:
        """Return the data checks on the expressions among the definitions, in the rows used."""
        is_used = np.zeros(max(rows.stop for rows in self._piece_rows.values()), dtype=bool)
        is_used[used] = True
        choices = [
            (definition.name, choice, choice.expression)
            for definition in self.definitions.values()
            for choice in self._choices(definition)
            if choice.expression is not None
        ]
        orders = [(choice.stack, choice.requests(ColumnType.VALUES)) for _, choice, _ in choices]
        checks = self._unseen_year_checks()
        for (name, choice, expression), stored in zip(choices, Stack.read_together(orders)):
            kept = choice.applies & is_used[choice.rows]
            inputs = {n: column[kept] for n, column in self._inputs(name, choice, stored).items()}
            years = outcome_years(self.source, self.schema, name, choice.rows[kept])
            checks += expression_checks(expression, inputs, choice.stack, self.schema, years)
        return checks

    def _unseen_year_checks(self) -> list[DataCheck]:
        """Return a data check on years for which the outcome has a column, and the data no row."""
        definition = self._definition(self.roles.outcome)
        if definition is None or not definition.years:
            return []
        unseen = sorted(set(definition.years) - set(self._keys(definition)))
        text = (
            f"{definition.name!r} has a column for {listing(unseen, MAX_WAVES)}, but no row is of "
            "such a year. Give the years as the file has them, before any year_shift."
        )
        return stated([DataMessage(text)] if unseen else [])
