"""The reader of delimited text, which finds the delimiter and header and parses with Arrow."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from earndyn.data.readers.cells import ColumnType, NumberStyle, decimal_hint
from earndyn.data.readers.encodings import CHUNK, find_encoding, text_of
from earndyn.data.readers.packing import DataFile
from earndyn.data.readers.source import ReadOptions, Request, header_row, looks_like_data
from earndyn.data.readers.stored import StoredSource
from earndyn.data.readers.text_lines import BLANKS, QuoteRepair, joined_lines, split_line
from earndyn.data.readers.text_numbers import PlainTextParser, filled_lines
from earndyn.support.errors import EarndynError, listing
from earndyn.support.messages import DataMessage, Private
from earndyn.support.text import how_many

_DELIMITERS = [",", ";", "\t", "|", BLANKS]
_SAMPLE_LINES = 300
_LINES_A_BLOCK = 50_000
_BYTES_A_CELL = 4
_FIXED_WIDTH = (
    'is fixed-width, give each column its positions: fixed_width={"id": (1, 5), "year": (6, 9)}.'
)


def _stated_delimiter(option: str | None, lines: list[str]) -> str | None:
    """Return the delimiter that the user or a first line such as "sep=;" states, or None."""
    stated = {"tab": "\t", "\\t": "\t", "space": BLANKS}.get(option or "", option)
    if stated is None and lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0])):
        stated = declared[1]
    if stated is not None and (len(stated) != 1 or not stated.isascii() or stated in '"\r\n\0'):
        raise EarndynError(
            f"delimiter must be one plain character, 'tab' or 'space', not {stated!r}."
        )
    return stated


def _best_table(
    lines: list[str], delimiters: list[str], landmark: str | None
) -> tuple[str, int] | None:
    """Return the delimiter that best splits the lines into a table, and the header's line index.

    Delimiters under which most lines are as wide as the header come first, then those other than
    blanks, and then the count of such lines decides. The result is None if none gives a header.
    `landmark` is a column name that the header must hold.
    """
    candidates = []
    for delimiter in delimiters:
        rows = [split_line(line, delimiter) for line in lines]
        header = header_row(rows, landmark)
        if header is not None:
            below = [len(row) - len(rows[header]) for row in rows[header + 1 :]]
            has_row_names = rows[header + 1 : header + 2] and rows[header + 1][:1] == ["1"]
            alike = 1 + max(below.count(0), below.count(1) if has_row_names else 0)
            # Blanks would split a tab-separated file too, but not as it is meant.
            rank = (delimiter != BLANKS) + 1.5 * (alike > len(rows) / 2)
            candidates.append((rank, alike, delimiter, header))
    return max(candidates, key=lambda option: option[:2])[2:] if candidates else None


class TextSource(StoredSource):
    """A delimited text file, seen as a table. Its first lines decide the delimiter and header."""

    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        """Open a delimited text file, and find its encoding, delimiter and header."""
        super().__init__(file)
        self.encoding, warnings = find_encoding(file, options.encoding)
        self.warnings = tuple(warnings)
        with text_of(file, self.encoding) as text:
            lines = [line.rstrip("\n") for line in itertools.islice(text, _SAMPLE_LINES)]
        self.delimiter, top = self._find_table(lines, options)
        cells = [cell.strip().lstrip("\ufeff") for cell in split_line(lines[top], self.delimiter)]
        self.names = cells if options.names is None else self._checked_names(options.names, cells)
        has_header = options.names is None or not any(re.search(r"^[-+.]?\d", c) for c in cells)
        self.header_line = lines[top] if has_header else None
        self.n_above = top + has_header
        body = [split_line(line, self.delimiter) for line in lines[self.n_above :] if line.strip()]
        self.width = self._find_width(body)
        hint = decimal_hint(itertools.chain.from_iterable(body))
        self.style = NumberStyle(options.decimal, hint, self.delimiter, has_nulls=False)
        self.lacks_header = options.names is None and looks_like_data(cells)
        if self.lacks_header:
            self.layout_hint = (
                "The file seems to have no header: its first line is data. Name its columns with "
                f"names=[...], or if the file {_FIXED_WIDTH}"
            )
            if options.landmark is not None:
                self.require(options.landmark)

    def _find_table(self, lines: list[str], options: ReadOptions) -> tuple[str, int]:
        """Return the delimiter, and the index of the line on which the table starts."""
        stated = _stated_delimiter(options.delimiter, lines)
        delimiters = [stated] if stated else _DELIMITERS
        if options.names is not None:
            return self._find_rows(lines, delimiters, len(options.names))
        for landmark in (options.landmark, None):
            if best := _best_table(lines, delimiters, landmark):
                return best
        raise EarndynError(
            f"{self.label} holds no table: it is empty, or no line has two columns. If its "
            f"delimiter is unusual, state delimiter=. If the file {_FIXED_WIDTH}"
        )

    def _find_rows(self, lines: list[str], delimiters: list[str], width: int) -> tuple[str, int]:
        """Return the delimiter and the table's first line when the user has named `width` columns.

        With no header, every line is data, but for titles and comments above the first row.
        """
        widths = {d: [len(split_line(line, d)) for line in lines] for d in delimiters}
        delimiter = max(widths, key=lambda d: (widths[d].count(width), d != BLANKS))
        if widths[delimiter].count(width) <= len(list(filter(str.strip, lines))) / 2:
            delimiter = (_best_table(lines, delimiters, None) or (delimiter,))[0]
        for number, line in enumerate(lines):
            cells = split_line(line, delimiter)
            if len(cells) == width or (len(cells) > 1 and looks_like_data(cells)):
                return delimiter, number
        raise EarndynError(
            f"No line of {self.label} has the {how_many(width, 'field')} that names= lists. Check "
            f"names= and delimiter=, or if the file {_FIXED_WIDTH}"
        )

    def _checked_names(self, names: Sequence[str], cells: list[str]) -> list[str]:
        """Return the user's column names, after checking that there is one for each cell."""
        if len(names) not in (len(cells), len(cells) - (cells[-1] == "")):
            raise EarndynError(
                f"names= lists {how_many(len(names), 'column')}, and {self.label} has "
                f"{len(cells)}. Name each column, or if the file {_FIXED_WIDTH}"
            )
        return list(names)

    def _find_width(self, body: list[list[str]]) -> int:
        """Return the number of fields in a data row, and adjust `self.names` to match if need be.

        Rows may all have a field more than the header, from a closing delimiter or R's row names.
        Or the header alone may have a closing delimiter.
        """
        if body and all(len(row) == len(self.names) + 1 for row in body):
            if all(row[-1] == "" for row in body):
                return len(self.names) + 1
            if [row[0] for row in body] == [str(i + 1) for i in range(len(body))]:
                self.names.insert(0, "")
        elif body and self.names[-1] == "" and all(len(row) == len(self.names) - 1 for row in body):
            self.names.pop()
        return len(self.names)

    def place(self, row: int) -> str:
        """Describe where a row is in the text file, for an error message."""
        return f"data row {row + 1:,} (near line {row + self.n_above + 1:,})"

    def _body(self, text: io.TextIOWrapper) -> Iterator[str]:
        """Yield blocks of the lines under the header, rewritten in the dialect that Arrow is given.

        Repeated headers, runs of blanks as delimiters, and padding before quotes are removed.
        """
        for _ in range(self.n_above):
            text.readline()
        padding = re.compile(rf'(?m)(^|{re.escape(self.delimiter)}) +(?=")')
        header = self.header_line or ""
        # A search for one character is many times quicker than one for several, and often enough.
        letter = next(filter(str.isalpha, header), header[:1])
        while block := text.read(CHUNK) + text.readline():
            block = block.rstrip("\x1a")
            if header and letter in block and header in block:  # Files were joined end to end.
                block = re.sub(rf"(?m)^\ufeff?{re.escape(header)}$", "", block)
            if self.delimiter == BLANKS:
                lines = block.removesuffix("\n").split("\n")
                block = joined_lines((split_line(line, BLANKS) for line in lines), BLANKS)
            elif '"' in block and ' "' in block:
                block = padding.sub(r"\1", block)
            yield block if block.endswith("\n") else f"{block}\n"

    def _parsed(self, blocks: Iterator[bytes], wanted: list[str]) -> tuple[pa.Table, list[str]]:
        """Parse blocks of text, and return the wanted columns and the lines of the wrong width.

        `wanted` holds column positions written as strings. The columns are left as text.
        """
        odd_rows: list[str] = []

        def set_aside(row: Any) -> str:
            """Record a line of the wrong width, and tell Arrow to skip it."""
            odd_rows.append(row.text)
            return "skip"

        table = arrow_csv.read_csv(
            io.BufferedReader(_Stream(itertools.chain([b"\n"], blocks))),
            arrow_csv.ReadOptions(
                column_names=[str(i) for i in range(self.width)],
                use_threads=False,
                block_size=2**24,
            ),
            arrow_csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=set_aside
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.large_string()),
                include_columns=wanted,
                strings_can_be_null=True,
                null_values=["", "."],
            ),
        )
        return table, odd_rows

    def _parsed_line_by_line(self, wanted: list[str]) -> tuple[pa.Table, list[str]] | None:
        """Parse a delimited text file, or return None if its quotes may need repair.

        The result is the wanted columns, as text, and the lines with the wrong number of fields. A
        file with quotes is trusted only if each line became a row, as it does where no quote spans
        lines.
        """
        n_lines = 0
        has_quotes = False

        def counted(blocks: Iterator[bytes]) -> Iterator[bytes]:
            """Pass the blocks on, while counting their lines and looking for quotes."""
            nonlocal n_lines, has_quotes
            for block in blocks:
                n_lines += filled_lines(block)
                has_quotes |= b'"' in block
                yield block

        try:
            with text_of(self.file, self.encoding) as text:
                table, odd_rows = self._parsed(counted(map(str.encode, self._body(text))), wanted)
        except pa.ArrowInvalid:
            if not has_quotes:
                raise
            return None
        is_sound = len(table) + len(odd_rows) == n_lines and not any('"' in r for r in odd_rows)
        return (table, odd_rows) if is_sound or not has_quotes else None

    def _parsed_with_quote_repair(self, wanted: list[str]) -> tuple[pa.Table, list[str]]:
        """Parse a delimited text file after repairing unclosed quotes, so that no row is lost.

        The result is the wanted columns, as text, and the lines with the wrong number of fields. A
        data warning names the repaired lines.
        """
        repair = QuoteRepair(self.delimiter, self.width, self.label)
        with text_of(self.file, self.encoding) as text:
            lines = (line for block in self._body(text) for line in block[:-1].split("\n"))
            mended = (f"{line}\n" for line in repair.repaired(lines, self.n_above + 1))
            blocks = iter(lambda: "".join(itertools.islice(mended, _LINES_A_BLOCK)), "")
            parsed = self._parsed(map(str.encode, blocks), wanted)
        if repair.stray_lines:
            self._warn(
                DataMessage(
                    f"A quote is left open in {self.label}, at line "
                    f"{listing(repair.stray_lines, 5)}. It was read as part of its cell, so no row "
                    "is lost."
                )
            )
        return parsed

    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        """Return the requested columns, by a fast path if a large file holds plain numbers."""
        if self.held is None and wanted:
            places = [(self.position(name), column_type) for name, column_type in wanted]
            if (plain := self.guarded(partial(self._plain_columns, places))) is not None:
                return plain
        return super().columns(wanted)

    def _plain_columns(self, wanted: list[tuple[int, ColumnType]]) -> list[pd.Series] | None:
        """Read columns of simple numbers quickly, or return None if any needs full parsing.

        `wanted` gives each column's position and type. A cell such as $1,200 needs full parsing.
        """
        likely_rows = self.size // (_BYTES_A_CELL * self.width)
        with text_of(self.file, self.encoding) as text:
            return PlainTextParser(self.width, self.style, wanted).of(self._body(text), likely_rows)

    def read(self, positions: Sequence[int]) -> list[pd.Series]:
        """Read the columns at `positions` as text, and check rows of the wrong length."""
        wanted = [str(position) for position in positions]
        table, odd_rows = self._parsed_line_by_line(wanted) or self._parsed_with_quote_repair(
            wanted
        )
        self._check_odd_rows(odd_rows)
        return [pd.Series(pd.arrays.ArrowStringArray(table[name])) for name in wanted]

    def _warn(self, warning: DataMessage) -> None:
        """Record a data warning, unless an earlier read of the file has recorded it."""
        if warning not in self.warnings:
            self.warnings += (warning,)

    def _check_odd_rows(self, odd_rows: list[str]) -> None:
        """Raise an error for a line of the wrong width, unless it is blank or a comment.

        Comments are skipped with a data warning.
        """
        comments = []
        for line in odd_rows:
            fields = split_line(line, self.delimiter)
            cells = [cell.strip() for cell in fields if cell.strip()]
            is_comment = line.startswith("#") or (
                len(cells) == 1 and " " in cells[0] and "\n" not in line
            )
            if is_comment and not line[0].isdigit():
                comments.append(repr(line[:60]))
            elif cells:
                raise EarndynError(
                    f"In {self.label}, the line {line[:80]!r} has "
                    f"{how_many(len(fields), 'field')} where the header has {self.width}. Look "
                    "for a stray delimiter or quote, or a file that was cut short."
                    + (f" If the file {_FIXED_WIDTH}" if self.delimiter == BLANKS else "")
                )
        if comments:
            fact = f"Lines of {self.label} that are not data were passed over"
            self._warn(DataMessage(fact, Private(f": {listing(comments, 3)}"), "."))


class _Stream(io.RawIOBase):
    """A readable file whose content comes from an iterator over blocks of bytes."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        """Present an iterator over blocks of bytes as a file that can be read."""
        self.blocks = blocks
        self.left = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Copy the next bytes into the buffer, and return how many, which is zero at the end."""
        while not self.left:
            block = next(self.blocks, None)
            if block is None:
                return 0
            self.left = memoryview(block)
        size = min(len(buffer), len(self.left))
        buffer[:size] = self.left[:size]
        self.left = self.left[size:]
        return size
