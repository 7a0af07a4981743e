"""Deciding how a table, or a set of files, is laid out."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from earndyn.data.layouts.files import Files, partition_of, waves_in_names
from earndyn.data.layouts.stack import Blank, Piece, Stack
from earndyn.data.layouts.wide import TEMPLATE, is_wide, other_editions, wave_columns
from earndyn.data.readers import source as sources
from earndyn.data.readers.opening import open_source
from earndyn.data.readers.source import FOUR_DIGIT_YEAR, ReadOptions, Source, Table, plain_name
from earndyn.support.errors import EarndynError, listing

_HELD_FILES = 8  # A set of files is held whole up to this many times the limit for one.


def open_tables(files: Files, options: ReadOptions) -> list[Table]:
    """Open each file as a table, which is held in memory if the files are small."""
    if len(files.paths) == 1 and files.folder is None:
        return [open_source(files.paths[0], options)]
    size = sum(path.stat().st_size for path in files.paths if os.path.isfile(path))
    is_small = size <= _HELD_FILES * sources.HELD_BYTES
    tables = [open_source(path, options, is_small) for path in files.paths]
    for table, path in zip(tables, files.paths):
        table.label = table.label.replace(path.name, files.name(path))
    return tables


@dataclass(frozen=True, eq=False)
class Layout:
    """The rules that turn a table or a set of files into one long table of person-years.

    The names of the id, year and outcome columns decide the layout. `has_wave_map` says whether the
    user gave `waves=`, and `blank` makes missing the codes declared for a stored column.
    """

    ids: tuple[str, ...]
    year: str
    outcome: str
    has_wave_map: bool
    blank: Blank

    def columns_by_wave(self, table: Table, stub: str) -> dict[str, str]:
        """Return a stub's columns by wave, or none if the table has a column of that very name."""
        return {} if table.has(stub) else wave_columns(table.names, stub)

    def outcome_stubs(self, table: Table) -> list[str]:
        """Return the names or stubs of the table's columns from which the outcome is made."""
        return [self.outcome]

    def stated_waves(self, table: Table, in_name: str) -> list[str]:
        """Return the waves for which the user has named the table's column of the outcome.

        `in_name` is the wave that the file's name gives, or "".
        """
        return []

    def _stub_waves(self, table: Table) -> list[str]:
        """Return the waves in the names of the table's columns of the outcome."""
        stubs = self.outcome_stubs(table)
        return list(dict.fromkeys(w for stub in stubs for w in self.columns_by_wave(table, stub)))

    def _pieces(self, table: Table, name: str, in_name: str) -> list[Piece]:
        """Split a table into the blocks of rows that are stacked to give one row a person-year.

        A wide table gives a block for each wave, and a long table gives one. `name` is the file's
        path among the others, and `in_name` is the wave that it gives, or "".
        """
        piece = Piece(table, None, partition_of(name))
        if self._is_dated(piece):
            return [piece]
        stubs = self.outcome_stubs(table)
        stated, waves = self.stated_waves(table, in_name), self._stub_waves(table)
        is_plain = stubs == [self.outcome] and bool(waves)
        editions = other_editions(table.names, self.outcome, waves) if is_plain else {}
        is_stated = self.has_wave_map or any(TEMPLATE in stub for stub in stubs)
        if not stated and not is_wide([*waves, *editions], is_stated):
            return [piece]
        return [self._at_wave(piece, wave) for wave in dict.fromkeys([*stated, *waves])] + [
            replace(self._at_wave(piece, wave), renamed={plain_name(self.outcome): column})
            for wave, column in editions.items()
        ]

    def _is_dated(self, piece: Piece) -> bool:
        """Return whether a block of rows (a file, or one wave of a wide table) has a known year.

        It may be a stored column, or one value for all the rows, as from a folder's name.
        """
        return piece.table.has(self.year) or plain_name(self.year) in piece.constants

    def _at_wave(self, piece: Piece, wave: str) -> Piece:
        """Return a block of rows (`piece`) marked as one survey wave, ready to stack in long form.

        The wave also serves as its year if it has none.
        """
        return Piece(piece.table, wave, {plain_name(self.year): wave, **piece.constants})

    def of_table(self, table: Table, name: str = "") -> Source:
        """Return one table in long form, with its waves stacked if it is wide.

        `name` is the file's path within a register (a panel that is read file by file), whose
        folders may give columns, as in country=AT/.
        """
        pieces = self._pieces(table, name, "".join(FOUR_DIGIT_YEAR.findall(name)[-1:]))
        return self.stacked(pieces, table.label) if pieces[0].constants else table

    def stacked(self, pieces: Sequence[Piece], label: str) -> Stack:
        """Return the pieces as one long table, which messages call `label`."""
        return Stack(pieces, label, self.blank)

    def of_files(self, files: Files, options: ReadOptions) -> Source:
        """Open the files and stack them into one long table."""
        return self.of_tables(open_tables(files, options), files)

    def of_tables(self, tables: Sequence[Table], files: Files | None) -> Source:
        """Stack the tables of these files, or a single data frame, into one long table.

        Where a file has no year column, its wave comes from its name or from its columns' names.
        """
        if files is None or (len(tables) == 1 and files.folder is None):
            return self.of_table(tables[0])
        names = [files.name(path) for path in files.paths]
        waves = waves_in_names(names)
        prefixes = [self._wave_in_columns(table) for table in tables]
        if len(set(filter(None, prefixes))) < len(list(filter(None, prefixes))):
            prefixes = [None] * len(tables)  # A repeated prefix, as in hh_earn, is no wave.
        pieces = []
        for number, (table, name) in enumerate(zip(tables, names)):
            in_name, prefix = waves[number] if waves else "", prefixes[number]
            file_pieces = self._pieces(table, name, in_name)
            if len(file_pieces) == 1 and (
                wave := in_name if in_name.isdecimal() else prefix or in_name
            ):
                is_named = self.year == "year" or self._is_dated(file_pieces[0])
                dated = self._at_wave(file_pieces[0], wave) if is_named else file_pieces[0]
                file_pieces = [replace(dated, wave=prefix or wave)]
            pieces += file_pieces
        stack = self.stacked(pieces, f"the {len(names):,} files")
        self._require_complete(stack, names)
        return stack

    def _wave_in_columns(self, table: Table) -> str | None:
        """Return the wave in the name of a file's one outcome column, as "a" in a_earn, or None."""
        waves = self._stub_waves(table)
        return waves[0] if len(waves) == 1 else None

    def _require_complete(self, stack: Stack, names: list[str]) -> None:
        """Raise an error unless every stacked file or wave has the id, outcome and year columns.

        An outcome that is made from other columns may lack some waves, which gets a data warning.
        """
        is_stored = all(self.outcome_stubs(table) == [self.outcome] for table in stack.tables)
        for column in (*self.ids, self.outcome) if is_stored else self.ids:
            for piece in stack.lacking(column)[:1]:
                try:
                    piece.table.require(column)
                except EarndynError as error:
                    raise EarndynError(
                        f"{error} If that file is not a wave, choose the others with a list or a "
                        "pattern such as 'waves/w*.csv'."
                    ) from error
        if lacking := stack.lacking(self.year):
            if self.year != "year":
                lacking[0].table.require(self.year)
            raise EarndynError(
                f"There is no column {self.year!r} in {lacking[0].table.label}, and the files' "
                f"names ({listing(names, 3)}) do not each give a year or a wave. Name the column "
                "with year=, or put the year in each file's name."
            )
