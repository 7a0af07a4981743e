"""The reader of Stata, SAS and SPSS files, through the ReadStat library.

A labelled column is read as its numbers, whatever their labels, and a date is read as its year.
"""

import mmap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from earndyn.data.readers.cells import NumberStyle
from earndyn.data.readers.date_formats import sas_years, spss_years, stata_years
from earndyn.data.readers.encodings import decoded, python_codec, unknown_encoding
from earndyn.data.readers.interrupts import interruptible
from earndyn.data.readers.packing import DataFile
from earndyn.data.readers.source import ReadOptions
from earndyn.data.readers.stored import BinarySource
from earndyn.support.blocks import threads_for
from earndyn.support.errors import EarndynError
from earndyn.support.processes import Processes

_READERS = {
    ".dta": ("read_dta", stata_years),
    ".sas7bdat": ("read_sas7bdat", sas_years),
    ".xpt": ("read_xport", sas_years),
    ".sav": ("read_sav", spss_years),
    ".zsav": ("read_sav", spss_years),
    ".por": ("read_por", spss_years),
}
_DECLARING_NO_ENCODING = ("read_dta", "read_xport")
# Under this encoding each byte comes back as one character, for Python to decode.
_BYTEWISE = "ISO-8859-1"
# A process takes a second to start, so it is worth more cells than a thread is worth rows.
_CELLS_A_ROW_OF_WORK = 4
# Each chunk passes over the rows before it, so they are few.
_CHUNKS_A_PROCESS = 3


def _read_stat(
    reader: str, content: Path | bytes, options: dict[str, Any]
) -> tuple[pd.DataFrame, Any]:
    """Call the pyreadstat function named `reader` on a file, and return the data and metadata."""
    import pyreadstat

    with interruptible(content) as stream:
        return getattr(pyreadstat, reader)(stream, disable_datetime_conversion=True, **options)


@contextmanager
def viewed(content: Path | bytes) -> Iterator[Any]:
    """Yield a file's bytes, without reading a file on the disk into memory."""
    if isinstance(content, bytes):
        yield content
        return
    with content.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
        yield view


class StatisticalSource(BinarySource):
    """A Stata, SAS or SPSS file, seen as a table."""

    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        """Open a Stata, SAS or SPSS file, and read its columns' names, types and labels."""
        super().__init__(file)
        self.reader, self.years_of = _READERS[file.format]
        self.style = NumberStyle(options.decimal)
        self.codec = options.encoding and python_codec(options.encoding)
        # ReadStat knows a few names that Python does not.
        self.readstat_encoding = None if self.codec else options.encoding
        if self.readstat_encoding is None and (self.codec or self.reader in _DECLARING_NO_ENCODING):
            self.readstat_encoding = _BYTEWISE
        try:
            self._read_metadata()
        except Exception as error:
            if options.encoding and not self.codec:
                raise unknown_encoding(options.encoding) from error
            self._go_bytewise(error)
        self.names = [self._decoded(name) for name in self.meta.column_names]
        if file.format == ".dta":
            self._require_closing_tag()

    def _require_closing_tag(self) -> None:
        """Refuse a Stata file that is cut off in the labels and long texts after its rows."""
        with viewed(self.content()) as view:
            if view[:11] == b"<stata_dta>" and view.rfind(b"</stata_dta>") < 0:
                raise EarndynError(f"{self.label} is truncated. Copy or export it again.")

    def _read_metadata(self) -> None:
        """Read the file's metadata (names, types, labels and number of rows) into `self.meta`."""
        self.meta = self._read_job(metadataonly=True)()[1]

    def _go_bytewise(self, error: Exception) -> None:
        """Switch to reading text byte by byte, for Python to decode, after a read has failed.

        A file may hold a byte that its own encoding forbids. If ReadStat was already given an
        encoding, `error` is raised again instead.
        """
        if self.readstat_encoding is not None:
            raise error
        self.readstat_encoding = _BYTEWISE
        self._read_metadata()

    def _read_job(self, **options: Any) -> Callable[[], tuple[pd.DataFrame, Any]]:
        """Return a function that reads the file with these options, and can run in any process."""
        if self.readstat_encoding is not None and self.reader != "read_por":
            options["encoding"] = self.readstat_encoding
        return partial(_read_stat, self.reader, self.content(), options)

    def _frame(self, names: list[str]) -> pd.DataFrame:
        """Read the named columns into a data frame.

        ReadStat holds the interpreter lock, so a large file's rows are shared among processes.
        A packed file's are not, since each process would need its own copy in memory.
        """
        n_rows = self.meta.number_rows or 0
        width = threads_for(n_rows * len(names) // _CELLS_A_ROW_OF_WORK)
        if width > 1 and not self.file.is_packed and not self.has_changed():
            processes, size = Processes(width - 1), -(-n_rows // (_CHUNKS_A_PROCESS * width))
            jobs = [
                processes.submit(self._read_job(usecols=names, row_offset=first, row_limit=size))
                for first in range(0, n_rows, size)
            ]
            processes.finish("Reading")
            frame = pd.concat([job.result()[0] for job in jobs], ignore_index=True)
            if len(frame) == n_rows:
                return frame
        return self._read_job(usecols=names)()[0]

    def _decoded(self, text: str) -> str:
        """Decode text that was read byte by byte, and return other text unchanged."""
        if self.readstat_encoding != _BYTEWISE or (text.isascii() and self.codec is None):
            return text
        try:
            return decoded(text.encode("latin-1"), self.codec)
        except UnicodeEncodeError:  # Stata's long strings come decoded.
            return text

    def _stored_name(self, name: str) -> str:
        """Return the name by which ReadStat knows a column."""
        return self.meta.column_names[self.position(name)]

    def value_labels(self, name: str) -> Mapping[Any, str]:
        """Return the labels that the file attaches to a column's values."""
        labels = self.meta.variable_value_labels.get(self._stored_name(name), {})
        return {value: self._decoded(label) for value, label in labels.items()}

    def raw(self, positions: Sequence[int]) -> list[pd.Series]:
        """Return the columns at the given positions, with text decoded and dates as years.

        This is done here and not in `read`, so that a fault in an unused column does no harm.
        """
        return [self._restored(*pair) for pair in zip(super().raw(positions), positions)]

    def unconverted(self, position: int) -> pd.Series:
        """Return a column as the file stores it, in which a date is a count of days or the like."""
        return super().raw([position])[0]

    def read(self, positions: Sequence[int]) -> list[pd.Series]:
        """Read the columns at `positions`, byte by byte if the file's declared encoding fails."""
        names = [self.meta.column_names[position] for position in positions]
        try:
            frame = self._frame(names)
        except (EarndynError, MemoryError):
            raise
        except Exception as error:
            self._go_bytewise(error)
            return self.read(positions)
        return [frame[name] for name in names]

    def _restored(self, column: pd.Series, position: int) -> pd.Series:
        """Decode a column's text, turn its dates into years, or restore its single precision."""
        name = self.meta.column_names[position]
        storage = self.meta.readstat_variable_types[name]
        if storage == "string":
            words = {word: self._decoded(word) for word in column.dropna().unique()}
            return column if list(words) == list(words.values()) else column.map(words)
        if column.dtype == object:
            column = column.astype(float)
        display = self.meta.original_variable_types[name] or ""
        years = self.years_of(column.to_numpy(dtype=float), display, self.names[position])
        if years is not None:
            return pd.Series(years)
        # The check for rounded ids needs to see that the column was in single precision.
        return column.astype("float32") if storage == "float" else column
