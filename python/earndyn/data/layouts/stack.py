"""Tables, or the waves of a wide one, set one below another."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.layouts.wide import stubs_of, wave_columns, wave_key
from earndyn.data.readers.cells import (
    ColumnType,
    NumberStyle,
    is_dated,
    is_text,
    typed_column,
    years_of,
)
from earndyn.data.readers.source import Request, Source, Table, plain_name
from earndyn.support.errors import listing
from earndyn.support.messages import DataMessage

# Takes a stored column and its name, and makes missing the codes that were declared for it.
Blank = Callable[[pd.Series, str], pd.Series]


@dataclass(frozen=True, eq=False)
class Piece:
    """One block of a stack's rows: a whole table, or one wave of a wide table.

    `constants` holds the columns that have one value throughout the piece, such as its year.
    `renamed` gives the stored column of a stub that has another name in this wave.
    """

    table: Table
    wave: str | None = None
    constants: Mapping[str, str] = field(default_factory=dict)  # The keys are plain names.
    renamed: Mapping[str, str] = field(default_factory=dict)  # So are these.


class Stack(Source):
    """A long table made of pieces set one below another.

    A column may be asked for by its stub, the name without the wave: earn for earn1980, earn1981.
    """

    def __init__(self, pieces: Sequence[Piece], label: str, blank: Blank) -> None:
        """Stack the `pieces` into one long table, which messages call `label`."""
        self.pieces = pieces
        self.label = label
        self.blank = blank
        self.tables = list(dict.fromkeys(piece.table for piece in pieces))
        self.layout_warnings: list[DataMessage] = []

    @classmethod
    def of(cls, source: Source) -> "Stack":
        """Return a stack as it is, or a single table as a stack of one piece."""
        if isinstance(source, Stack):
            return source
        assert isinstance(source, Table)
        return cls([Piece(source)], source.label, _unchanged)

    def only(self, pieces: Sequence[Piece]) -> "Stack":
        """Return the stack of some of the pieces."""
        return Stack(pieces, self.label, self.blank)

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        """The names of the columns that are made from names, of the stubs, and of those stored."""
        stored = dict.fromkeys(name for table in self.tables for name in table.names)
        made = [name for piece in self.pieces for name in piece.constants]
        stubs = stubs_of(list(stored)) if any(piece.wave for piece in self.pieces) else []
        return list(dict.fromkeys([*made, *stubs, *stored]))

    @property
    def is_wide(self) -> bool:
        """Whether some table holds several waves side by side."""
        return len(self.tables) < len(self.pieces)

    @property
    def warnings(self) -> tuple[DataMessage, ...]:  # type: ignore[override]
        """The data warnings from reading all the tables, and from finding their waves."""
        read = (warning for table in self.tables for warning in table.warnings)
        return (*read, *self.layout_warnings)

    def _wave_columns(self, table: Table, stub: str) -> dict[int | str, str]:
        """Return the names of a stub's columns in one table, by the key of their wave."""
        waves = [piece.wave for piece in self.pieces if piece.wave]
        columns = wave_columns(table.names, stub, waves)
        short = {wave[2:]: wave for wave in waves if len(wave) == 4 and wave.isdecimal()}
        if len(columns) > 1 and columns.keys() <= short.keys():  # age99 beside earn1999.
            columns = {short[wave]: column for wave, column in columns.items()}
        return {wave_key(wave): column for wave, column in columns.items()}

    def stored_names(self, name: str) -> list[str | None]:
        """Return the name under which each stacked file or wave stores this column, or None.

        A column of exactly that name comes before one that adds the wave, as earn1980 does to earn.
        """
        by_wave = {t: self._wave_columns(t, name) for t in self.tables if not t.has(name)}
        return [
            name
            if piece.table not in by_wave
            else piece.renamed.get(plain_name(name))
            or (piece.wave and by_wave[piece.table].get(wave_key(piece.wave)))
            for piece in self.pieces
        ]

    def lacking(self, name: str) -> list[Piece]:
        """Return the stacked files or waves that lack this column.

        A column counts as present if it is stored, or if it has one known value throughout, such as
        a year taken from the file's name.
        """
        return [
            piece
            for piece, stored in zip(self.pieces, self.stored_names(name))
            if stored is None and plain_name(name) not in piece.constants
        ]

    def has(self, name: str) -> bool:
        """Return whether at least one of the stacked files or waves has this column."""
        is_stored = any(table.has(name) for table in self.tables)
        return is_stored or len(self.lacking(name)) < len(self.pieces)

    def is_from_names(self, name: str) -> bool:
        """Return whether a column's values come from names of files or columns, not cells."""
        return any(plain_name(name) in p.constants and not p.table.has(name) for p in self.pieces)

    def may_hold_text(self, name: str) -> bool:
        """Return whether the column may hold text in any of the stacked pieces."""
        pairs = zip(self.pieces, self.stored_names(name))
        return any(not stored or piece.table.may_hold_text(stored) for piece, stored in pairs)

    def labels_by_piece(self, name: str) -> list[Mapping[Any, str]]:
        """Return a column's value labels in each stacked file or wave that stores the column."""
        pairs = zip(self.pieces, self.stored_names(name))
        return [piece.table.value_labels(stored) for piece, stored in pairs if stored]

    def value_labels(self, name: str) -> Mapping[Any, str]:
        """Return the labels of a column's values, merged over the stacked pieces."""
        return {k: label for labels in self.labels_by_piece(name) for k, label in labels.items()}

    def column_warnings(self, name: str) -> list[DataMessage]:
        """Return data warnings if some files or waves lack the column, or code it differently."""
        warnings = []
        if lacking := self.lacking(name):
            warnings.append(
                DataMessage(
                    f"There is no column {name!r} for {listing(map(self.title, lacking), 5)}, so "
                    "its values are missing there."
                )
            )
        return warnings + recoding_warnings(name, self.labels_by_piece(name))

    def title(self, piece: Piece) -> str:
        """Name one of the stacked files or waves for a message, just enough to tell it apart."""
        is_wide = sum(other.table is piece.table for other in self.pieces) > 1
        parts = [piece.table.label] if len(self.tables) > 1 else []
        if is_wide:
            parts.append(f"wave {piece.wave}")
        return ", ".join(parts)

    def place(self, row: int) -> str:
        """Describe where a row of the stacked table is in its own file, for an error message."""
        for piece in self.pieces:
            if row < piece.table.n_rows:
                break
            row -= piece.table.n_rows
        return " of ".join(filter(None, [piece.table.place(row), self.title(piece)]))

    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        """Read the wanted columns from every piece, and join each from top to bottom."""
        return self.read_together([(self, wanted)])[0]

    @classmethod
    def read_together(
        cls, orders: Sequence[tuple["Stack", Sequence[Request]]]
    ) -> list[list[pd.Series]]:
        """Return the columns that are wanted of each of several stacks, reading each file once."""
        stored: dict[tuple[Stack, str], list[str | None]] = {}
        requests: dict[Table, list[Request]] = {}
        for stack, wanted in orders:
            for name, column_type in wanted:
                stack.require(name)
                stored[stack, name] = stack.stored_names(name)
                for piece, column in zip(stack.pieces, stored[stack, name]):
                    if column:
                        requests.setdefault(piece.table, []).append((column, column_type))
        loaded = {
            table: dict(zip(asked, table.columns(asked))) for table, asked in requests.items()
        }

        def whole(stack: Stack, name: str, column_type: ColumnType) -> pd.Series:
            """Join one column's parts, and read it again as text if only some parts are text."""
            parts = [
                cls._constant(piece, name, column_type)
                if column is None
                else loaded[piece.table][column, column_type]
                if column == name
                else stack.blank(loaded[piece.table][column, column_type], column)
                for piece, column in zip(stack.pieces, stored[stack, name])
            ]
            column = joined(parts, column_type)
            return stack.column(name, ColumnType.TEXT) if column is None else column

        return [[whole(stack, *request) for request in wanted] for stack, wanted in orders]

    @staticmethod
    def _constant(piece: Piece, name: str, column_type: ColumnType) -> pd.Series:
        """Return a column for a file or wave (`piece`) that does not store it.

        It repeats the one value that is known for all the rows, such as a year taken from the
        file's name, or else is all missing.
        """
        cell = pd.Series([piece.constants.get(plain_name(name))], dtype=object)
        typed = typed_column(cell, name, NumberStyle("."), column_type)
        return typed.take(np.zeros(piece.table.n_rows, dtype=np.intp))


def _unchanged(column: pd.Series, name: str) -> pd.Series:
    """Return a column as it is. A single table has no columns by wave with codes of their own."""
    return column


def joined(parts: list[pd.Series], column_type: ColumnType) -> pd.Series | None:
    """Concatenate a column's parts from several files or waves, giving them one type.

    The result is None if ids or categories are text in only some, so that all must be read as text.
    """
    parts = [years_of(part) if is_dated(part) else part for part in parts]
    filled = [part for part in parts if part.notna().any()] or parts
    kinds = {is_text(part) for part in filled}
    if len(kinds) > 1 and column_type not in (ColumnType.VALUES, ColumnType.YEARS):
        return None
    kind: Any = object if True in kinds else float
    if len({part.dtype for part in parts}) == 1:
        kind = parts[0].dtype
    elif all(pd.api.types.is_integer_dtype(part.dtype) for part in filled):
        kind = "Int64"
    return pd.concat([part.astype(kind) for part in parts], ignore_index=True)


def recoding_warnings(name: str, labels_by_wave: Iterable[Mapping[Any, str]]) -> list[DataMessage]:
    """Return a data warning if a value label of a column has different values in two waves."""
    values: dict[str, Any] = {}
    for labels in labels_by_wave:
        moved = [t for v, t in labels.items() if values.get(plain_name(t), v) != v]
        if moved and len(set(labels.values())) == len(labels):
            return [
                DataMessage(
                    f"The waves code {name!r} differently: the label {moved[0]!r} has more than "
                    "one value. earndyn uses the values and not the labels, so recode the column "
                    "to one scheme."
                )
            ]
        values |= {plain_name(label): value for value, label in labels.items()}
    return []
