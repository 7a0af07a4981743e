"""Stata, SAS and SPSS files. A column is its numbers, whatever their labels. A date is its year."""

import io
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd

from earndyn.data.readers.cells import NumberStyle
from earndyn.data.readers.date_formats import sas_years, spss_years, stata_years
from earndyn.data.readers.encodings import decoded, python_codec, unknown_encoding
from earndyn.data.readers.source import FileSource, ReadOptions
from earndyn.support.blocks import threads_for
from earndyn.support.errors import EarndynError
from earndyn.support.processes import Processes

READERS = {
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
_BYTES_A_READ = 2**16
# A process takes a second to start, so it is worth more cells than a thread is worth rows.
_CELLS_A_ROW_OF_WORK = 4
# Each chunk passes over the rows before it, so they are few.
_CHUNKS_A_PROCESS = 3


class _StoppableFile(io.FileIO):
    is_stopped = False

    def readinto(self, buffer: Any) -> int | None:
        return 0 if self.is_stopped else super().readinto(buffer)


@contextmanager
def _interruptible(path: Path) -> Iterator[IO[bytes]]:
    """ReadStat never looks for signals, and drops what a file's methods raise. So Ctrl-C ends the
    file, and is passed on once ReadStat has given up."""
    file = _StoppableFile(path)
    is_ours = threading.current_thread() is threading.main_thread() and (
        signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if is_ours:
        signal.signal(signal.SIGINT, lambda *_: setattr(file, "is_stopped", True))
    try:
        with io.BufferedReader(file, _BYTES_A_READ) as stream:
            yield stream
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if file.is_stopped:
            raise KeyboardInterrupt from None


def _read_stat(reader: str, path: Path, options: dict[str, Any]) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    with _interruptible(path) as stream:
        return getattr(pyreadstat, reader)(stream, disable_datetime_conversion=True, **options)


class StatisticalSource(FileSource):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        self.reader, self.years_of = READERS[path.suffix.lower()]
        self.style = NumberStyle(options.decimal)
        self.codec = options.encoding and python_codec(options.encoding)
        # ReadStat knows a few names that Python does not.
        self.passed = None if self.codec else options.encoding
        if self.passed is None and (self.codec or self.reader in _DECLARING_NO_ENCODING):
            self.passed = _BYTEWISE
        try:
            self._describe()
        except Exception as error:
            if options.encoding and not self.codec:
                raise unknown_encoding(options.encoding) from error
            self._go_bytewise(error)
        self.names = [self._decoded(name) for name in self.meta.column_names]

    def _describe(self) -> None:
        self.meta = self._call(metadataonly=True)()[1]

    def _go_bytewise(self, error: Exception) -> None:
        """A file may hold a byte that its own encoding forbids."""
        if self.passed is not None:
            raise error
        self.passed = _BYTEWISE
        self._describe()

    def _call(self, **options: Any) -> Callable[[], tuple[pd.DataFrame, Any]]:
        if self.passed is not None and self.reader != "read_por":
            options["encoding"] = self.passed
        return partial(_read_stat, self.reader, self.path, options)

    def _frame(self, names: list[str]) -> pd.DataFrame:
        """ReadStat holds the interpreter, so a large file's rows are shared among processes."""
        n_rows = self.meta.number_rows or 0
        if (width := threads_for(n_rows * len(names) // _CELLS_A_ROW_OF_WORK)) > 1:
            processes, size = Processes(width - 1), -(-n_rows // (_CHUNKS_A_PROCESS * width))
            jobs = [
                processes.submit(self._call(usecols=names, row_offset=first, row_limit=size))
                for first in range(0, n_rows, size)
            ]
            processes.finish("Reading")
            frame = pd.concat([job.result()[0] for job in jobs], ignore_index=True)
            if len(frame) == n_rows:
                return frame
        return self._call(usecols=names)()[0]

    def _decoded(self, text: str) -> str:
        if self.passed != _BYTEWISE or (text.isascii() and self.codec is None):
            return text
        try:
            return decoded(text.encode("latin-1"), self.codec)
        except UnicodeEncodeError:  # Stata's long strings come decoded.
            return text

    def _stored_name(self, name: str) -> str:
        return self.meta.column_names[self.position(name)]

    def value_labels(self, name: str) -> Mapping[Any, str]:
        labels = self.meta.variable_value_labels.get(self._stored_name(name), {})
        return {value: self._decoded(label) for value, label in labels.items()}

    def raw(self, positions: Sequence[int]) -> list[pd.Series]:
        """Text and dates are converted here, so that one in an unused column does no harm."""
        return [self._restored(*pair) for pair in zip(super().raw(positions), positions)]

    def read(self, positions: Sequence[int]) -> list[pd.Series]:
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
        # Ids must know that they were rounded to single precision.
        return column.astype("float32") if storage == "float" else column
