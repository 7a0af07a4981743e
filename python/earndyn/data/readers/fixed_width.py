"""The reader of text whose columns stand at fixed places in each line."""

from collections import Counter
from collections.abc import Mapping, Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from earndyn.data.readers.cells import NumberStyle
from earndyn.data.readers.encodings import CHUNK, find_encoding, text_of
from earndyn.data.readers.packing import DataFile
from earndyn.data.readers.source import ReadOptions
from earndyn.data.readers.stored import StoredSource
from earndyn.support.errors import EarndynError, require_type, require_whole
from earndyn.support.text import how_many

_EXAMPLE = (
    'Give each column its first and last position, counted from 1: {"id": (1, 5), "year": (6, 9)}.'
)


def _checked_span(name: str, span: object) -> tuple[int, int]:
    """Return a column's first and last character positions, from 1, after checking them.

    `span` is the user's pair of positions, or one position for a column of one character.
    """
    places = span if isinstance(span, list | tuple) else [span, span]
    if len(places) == 2:
        try:
            first = require_whole(name, places[0], 1, 10**6)
            return first, require_whole(name, places[1], first, 10**6)
        except EarndynError:
            pass
    raise EarndynError(f"fixed_width= puts {name!r} at {span!r}. {_EXAMPLE}")


class FixedWidthSource(StoredSource):
    """A fixed-width text file, seen as a table with the columns that the user has placed."""

    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        """Open a fixed-width file, and check the positions that the user gave for its columns."""
        super().__init__(file)
        require_type("fixed_width=", options.fixed_width or None, Mapping, _EXAMPLE)
        assert options.fixed_width is not None
        self.names = [str(name) for name in options.fixed_width]
        self.spans = [_checked_span(*item) for item in options.fixed_width.items()]
        self.encoding, warnings = find_encoding(file, options.encoding)
        self.warnings = tuple(warnings)
        self.style = NumberStyle(options.decimal, has_nulls=False)

    def place(self, row: int) -> str:
        """Return a row's line number in the file, for an error message."""
        return f"line {row + 1:,}"

    def read(self, positions: Sequence[int]) -> list[pd.Series]:
        """Cut the columns at `positions` out of the fixed-width file's lines."""
        pieces: list[list[pa.Array]] = [[] for _ in positions]
        lengths: Counter[int] = Counter()
        with text_of(self.file, self.encoding) as text:
            while block := (text.read(CHUNK) + text.readline()).rstrip("\x1a"):
                *whole, last = block.split("\n")
                whole += [last] if last else []
                lengths.update(len(line) for line in whole if line.strip())
                lines = pa.array(whole, pa.large_string())
                for position, chunks in zip(positions, pieces):
                    first, final = self.spans[position]
                    chunks.append(pc.utf8_slice_codeunits(lines, first - 1, final))
        self._check_lengths(lengths)
        return [
            pd.Series(pd.arrays.ArrowStringArray(pa.chunked_array(chunks, pa.large_string())))
            for chunks in pieces
        ]

    def _check_lengths(self, lengths: Counter[int]) -> None:
        """Raise an error if a column starts beyond every line, or if a line seems to be cut short.

        `lengths` counts the lines of each length.
        """
        longest = max(lengths, default=0)
        for name, (first, _) in zip(self.names, self.spans):
            if first > longest:
                raise EarndynError(
                    f"fixed_width= starts {name!r} at position {first}, but no line of "
                    f"{self.label} is longer than {how_many(longest, 'character')}. {_EXAMPLE}"
                )
        # Trailing blanks may have been trimmed, but then a line ends where a field does.
        field_ends = {last for _, last in self.spans}
        cut = [n for n in lengths if n < min(longest, max(field_ends)) and n not in field_ends]
        is_inside = any(first <= n < last for n in cut for first, last in self.spans)
        if is_inside and lengths[longest] > 0.9 * lengths.total():
            raise EarndynError(
                f"A line of {self.label} ends within a field, at {how_many(cut[0], 'character')} "
                f"where nearly all have {longest}. The file was probably cut short, so copy it "
                "again."
            )
