"""The reader of SAS transport files, which checks what the ReadStat library does not.

Such a file is a sequence of 80-byte records. Three of them open the library, and one or more tables
follow. A table's rows run on from record to record, and blanks fill up the last record.
"""

import re
from pathlib import Path
from typing import Any

from earndyn.data.readers.packing import DataFile
from earndyn.data.readers.source import ReadOptions, chosen_table
from earndyn.data.readers.statistical import StatisticalSource, viewed
from earndyn.support.errors import EarndynError

_RECORD = 80
_HEADER = rb"HEADER RECORD\*{7}%bHEADER RECORD!{7}"
_TABLE = re.compile(_HEADER % rb"MEMB(ER|V8)  ")
# Version 8 may state the number of rows, in the next 15 bytes.
_ROWS = re.compile(_HEADER % rb"OBS(?:  |V8)   " + rb"(?:(?= ) *(\d{1,14}) )?")
_FILLING = b" \x00\r\n\x1a"  # The format asks for blanks, and transfers may add the others.


def _tables(view: Any) -> dict[str, slice]:
    """Return the bytes that each table of a library takes up, by the table's name."""
    headers = [match for match in _TABLE.finditer(view) if match.start() % _RECORD == 0]
    ends = [*(header.start() for header in headers[1:]), len(view)]
    tables: dict[str, slice] = {}
    for header, end in zip(headers, ends):
        first = header.start() + 2 * _RECORD + 8
        name = view[first : first + (32 if header[1] == b"V8" else 8)].decode("latin-1").strip()
        tables[f"{name} {len(tables)}" if name in tables else name] = slice(header.start(), end)
    return tables


class TransportSource(StatisticalSource):
    """One table of a SAS transport file."""

    part: slice | None = None  # Where the table stands, in a library of several.

    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        """Open a transport file, choose its table, and check that the table is whole."""
        super().__init__(file, options)
        with viewed(self.content()) as view:
            tables = _tables(view)
            sheet = options.sheet.upper() if isinstance(options.sheet, str) else options.sheet
            names = {name.upper(): name for name in tables}
            name = names[
                chosen_table(list(names), sheet if len(names) > 1 else None, file.label, "table")
            ]
            if len(tables) > 1:
                self.part, self.label = tables[name], f"{name!r} of {file.label}"
                self._read_metadata()
                self.names = [self._decoded(name) for name in self.meta.column_names]
            self._require_whole(view, tables[name])

    def content(self) -> Path | bytes:
        """Return the file, or else a library that holds only the chosen table."""
        if self.part is None:
            return super().content()
        with viewed(super().content()) as view:
            return bytes(view[: 3 * _RECORD] + view[self.part])

    def _require_whole(self, view: Any, table: slice) -> None:
        """Raise an error if the table ends inside a record or a row, or before its stated end."""
        rows = _ROWS.search(view, table.start, table.stop)
        start = rows.start() + _RECORD if rows else table.stop
        size = table.stop - start
        width = sum(self.meta.variable_storage_width.values())
        whole = size - size % _RECORD
        rest = view[start + whole - whole % width : table.stop]
        is_short = not rows or size < width * int(rows[1] or 0)
        if is_short or rest.strip(_FILLING) or b" " in rest[whole % width :]:
            raise EarndynError(
                f"{self.label} is truncated: it ends before its last row does, or inside one of "
                "the 80-byte records that make up a SAS transport file. Copy or export it again."
            )
