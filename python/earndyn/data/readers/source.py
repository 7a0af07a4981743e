"""Sources: tables of named columns that are read and converted only when asked for."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar, get_args

import pandas as pd

from earndyn.data.readers.cells import ColumnType, DecimalMark, NumberStyle, is_text, typed_column
from earndyn.support.errors import (
    EarndynError,
    listing,
    require_choice,
    require_type,
    suggestion,
)
from earndyn.support.messages import DataMessage

# A file up to this size is held whole, so the panel outlives it. A larger one is read by column.
HELD_BYTES = 32 * 2**20
FOUR_DIGIT_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
Request = tuple[str, ColumnType]
Read = TypeVar("Read")


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading a file, as `read_panel` takes them."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | int | None = None
    names: Sequence[str] | None = None
    fixed_width: Mapping[str, Sequence[int]] | None = None
    landmark: str | None = None  # A column that the header row must hold.

    def __post_init__(self) -> None:
        """Check the type and value of each option for reading a file."""
        if self.decimal is not None:
            require_choice("decimal", self.decimal, get_args(DecimalMark))
        for option in ("encoding", "delimiter"):
            require_type(f"{option}=", getattr(self, option) or "", str, "Write it in quotes.")
        require_type("sheet=", self.sheet or 0, (str, int), "Give its name or its number.")
        if self.names is not None:
            example = 'Give a list such as ["id", "year", "earn"].'
            require_type("names=", self.names, (list, tuple), example)
            for name in self.names:
                require_type("An item of names=", name, str, example)
            if self.fixed_width is not None:
                raise EarndynError("fixed_width= names its own columns. Leave out names=.")


def plain_name(name: object) -> str:
    """Return a column name in the form used for matching: lower case, with "_" between words.

    Padding, byte-order marks and the kind of space make no difference.
    """
    return "_".join(
        unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").casefold().split()
    )


class Source(ABC):
    """Named columns of equal length, from one table or from several that are stacked.

    `label` names the source in messages, and `warnings` holds the data warnings from reading it.
    """

    names: list[str]
    label = "the data"
    warnings: tuple[DataMessage, ...] = ()
    layout_hint = ""  # Why a column may not be found, if the file itself suggests a reason.
    # The plain names of the columns that earndyn has computed, which hold no missing-value codes.
    computed: frozenset[str] = frozenset()

    @abstractmethod
    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        """Return a converted column for each requested pair of a name and a `ColumnType`."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Describe where a row (counted from 0) stands in the user's data, for a message."""

    @abstractmethod
    def has(self, name: str) -> bool:
        """Return whether the source has a column of this name, ignoring case and spacing."""

    def column(self, name: str, column_type: ColumnType = ColumnType.VALUES) -> pd.Series:
        """Return one column, converted to the given type."""
        return self.columns([(name, column_type)])[0]

    def value_labels(self, name: str) -> Mapping[Any, str]:
        """Return the labels that a Stata, SAS or SPSS file gives to a column's values, if any."""
        return {}

    def column_warnings(self, name: str) -> list[DataMessage]:
        """Return the data warnings to give if this column is used."""
        return []

    def may_hold_text(self, name: str) -> bool:
        """Return False if the column's stored type rules out text, and otherwise True."""
        return True

    def is_from_names(self, name: str) -> bool:
        """Return whether the column was made from the names of files or of other columns."""
        return False

    def require(self, name: str) -> None:
        """Raise an error, with a hint at the cause, unless the source has this column."""
        if self.has(name):
            return
        hint = self.layout_hint or suggestion(name, [column for column in self.names if column])
        if "," in name and all(self.has(part) for part in name.split(",")):
            hint = "For several columns give a list, or repeat the flag."
        raise EarndynError(f"There is no column {name!r} in {self.label}. {hint}")


class Table(Source):
    """A source that is a single data frame, file or sheet."""

    style = NumberStyle()
    lacks_header = False

    @abstractmethod
    def raw(self, positions: Sequence[int]) -> list[pd.Series]:
        """Return the columns at the given positions as they are stored, before type conversion."""

    @cached_property
    def n_rows(self) -> int:
        """The number of data rows, which is found by reading the first column."""
        return len(self.raw([0])[0])

    @cached_property
    def _plain_names(self) -> list[str]:
        """Return the column names in lower case with "_" between words, for lenient matching."""
        return [plain_name(name) for name in self.names]

    def place(self, row: int) -> str:
        """Describe where a row is in the table, for an error message."""
        return f"data row {row + 1:,}"

    def _matching_positions(self, name: str) -> list[int]:
        """Return the positions of columns with exactly this name, or else with its plain name."""
        plain = plain_name(name)
        exact = [i for i, column in enumerate(self.names) if column == name]
        return exact or [i for i, column in enumerate(self._plain_names) if column == plain]

    def has(self, name: str) -> bool:
        """Return whether the table has a column of that name."""
        return plain_name(name) in self._plain_names

    def position(self, name: str) -> int:
        """Return the position of the named column, or raise an error unless exactly one matches."""
        self.require(name)
        matches = self._matching_positions(name)
        if len(matches) > 1:
            raise EarndynError(
                f"{len(matches)} columns of {self.label} answer to {name!r}: "
                f"{listing(repr(self.names[i]) for i in matches)}. Rename all but one."
            )
        return matches[0]

    def columns(self, wanted: Sequence[Request]) -> list[pd.Series]:
        """Read the wanted columns, and convert each to the type that was requested."""
        positions = {name: self.position(name) for name, _ in wanted}
        distinct = sorted(set(positions.values()))
        stored = dict(zip(distinct, self.raw(distinct) if distinct else []))
        typed = {
            (name, column_type): typed_column(
                stored[positions[name]], name, self.style, column_type
            )
            for name, column_type in dict.fromkeys(wanted)
        }
        return [
            _labelled_years(typed[name, column_type], self.value_labels(name))
            if column_type is ColumnType.YEARS
            else typed[name, column_type]
            for name, column_type in wanted
        ]


def _labelled_years(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Replace wave numbers by the years in their value labels, if the labels give distinct years.

    Waves may be stored as 1, 2, 3 and labelled 1999, 2001, 2003, or "Wave 1 (1999/00)".
    """
    years = {
        value: float(match[0])
        for value, label in labels.items()
        if (match := FOUR_DIGIT_YEAR.search(label)) and not FOUR_DIGIT_YEAR.match(str(value))
    }
    if not years or is_text(column) or len(set(years.values())) < len(years):
        return column
    return column.map(years).fillna(column).astype(float)


class FrameSource(Table):
    """A pandas, polars or Arrow data frame, seen as a table. Named index levels become columns."""

    def __init__(self, frame: Any, label: str = "the data") -> None:
        """Wrap a pandas, polars or Arrow data frame as a table, and refuse any other object."""
        if type(frame).__module__.startswith("polars") and hasattr(frame, "lazy"):
            frame = frame.lazy().collect().to_pandas()
        elif type(frame).__module__.startswith("pyarrow") and hasattr(frame, "schema"):
            frame = frame.to_pandas()
        if not isinstance(frame, pd.DataFrame):
            raise EarndynError(
                "A panel is made from a pandas or polars data frame, not a "
                f"{type(frame).__name__}. "
                "For a file, use read_panel."
            )
        levels = [
            name for name in frame.index.names if name is not None and name not in frame.columns
        ]
        # Before pandas 3, a shallow copy would follow the user's later edits.
        frame = frame.reset_index(levels) if levels else frame.copy(deep=pd.__version__ < "3")
        self.frame = frame.reset_index(drop=True)
        self.names = [str(name) for name in self.frame.columns]
        self.label = label

    def raw(self, positions: Sequence[int]) -> list[pd.Series]:
        """Return the data frame's columns at `positions`, unconverted."""
        return [self.frame.iloc[:, position] for position in positions]


class FileSource(Table):
    """A table in a file, which is either held in memory or read again for each request.

    Subclasses set `names` and define `read`.
    """

    def __init__(self, path: Path) -> None:
        """Record the file's path and its present state, so that a later change to it is noticed."""
        self.path = path.absolute()
        self.label = path.name
        self.stamp = stamp_of(path)
        self.held: list[pd.Series] | None = None

    @abstractmethod
    def read(self, positions: Sequence[int]) -> list[pd.Series]:
        """Read the columns at the given positions from the file itself."""

    def hold_if_small(self) -> None:
        """Read every column into memory now, if the file is no larger than `HELD_BYTES`."""
        if self.names and self.path.stat().st_size <= HELD_BYTES:
            self.held = self.guarded(partial(self.read, range(len(self.names))))

    def raw(self, positions: Sequence[int]) -> list[pd.Series]:
        """Return the columns at `positions` unconverted, from memory or else from the file."""
        if self.held is not None:
            return [self.held[position] for position in positions]
        return self.guarded(partial(self.read, positions))

    def has_changed(self) -> bool:
        """Return whether the file has changed or gone since it was opened."""
        return stamp_of(self.path) != self.stamp

    def guarded(self, read: Callable[[], Read]) -> Read:
        """Call `read` as `explained` does, but refuse a file that has changed."""
        if self.has_changed():
            raise EarndynError(
                f"{self.label} has changed or gone since it was opened. Read it again."
            )
        return self.explained(read)

    def explained(self, read: Callable[[], Read]) -> Read:
        """Call `read`, and turn a library's failure into a clear error."""
        try:
            return read()
        except (EarndynError, MemoryError):
            raise
        except Exception as error:  # Each library has error types of its own.
            raise unreadable(self.path, error) from error


def stamp_of(path: Path) -> tuple[int, int] | None:
    """Return a file's size and modification time, to detect changes, or None if it is absent."""
    status = path.stat() if path.exists() else None
    return (status.st_size, status.st_mtime_ns) if status else None


def unreadable(path: Path, error: Exception) -> EarndynError:
    """Return the error to raise when a library fails to read a file."""
    cause = " ".join(str(error).split()).rstrip(".")
    return EarndynError(
        f"Cannot read {path.name}: {cause}. The file may be truncated or damaged, or not of the "
        "format that its name says. Copy or export it again."
    )


def chosen_table(names: Sequence[str], sheet: str | int | None, label: str, kind: str) -> str:
    """Return the name of the table that `sheet` chooses among a file's, by name or by number.

    `kind` is the format's own word for a table.
    """
    if sheet is None and len(names) > 1:
        raise EarndynError(
            f"{label} holds several {kind}s: {listing(map(repr, names), 30)}. Choose one "
            "with sheet=."
        )
    is_number = not isinstance(sheet, str) and 0 <= (sheet or 0) < len(names)
    name = names[int(sheet or 0)] if is_number else str(sheet)
    if name not in names:
        raise EarndynError(f"{label} has no {kind} {sheet!r}. {suggestion(sheet, names)}")
    return name


def header_row(rows: Sequence[Sequence[object]], landmark: str | None) -> int | None:
    """Return the index of the row that looks like a table's header, or None if no row does.

    A candidate fills at least two cells, and half as many as the fullest row. It must also hold the
    column name `landmark`, if one is given. The first candidate within one cell of the fullest row
    is chosen, or failing that the first candidate.
    """
    filled = [sum(str(cell).strip() != "" for cell in row) for row in rows]
    widest = max(filled, default=0)
    wide = [i for i, count in enumerate(filled) if count >= 2 and 2 * count >= widest]
    if landmark is not None:
        wide = [i for i in wide if plain_name(landmark) in map(plain_name, rows[i])]
    full = [i for i in wide if filled[i] >= widest - 1]
    return next(iter(full or wide), None)


def looks_like_data(cells: Sequence[object]) -> bool:
    """Return whether a supposed header is mostly numbers, and not the years of a wide table."""
    words = [word for cell in cells if (word := str(cell).strip())]
    figures = [word for word in words if re.fullmatch(r"[+-]?[\d.,]+", word)]
    years = [word for word in figures if FOUR_DIGIT_YEAR.fullmatch(word.removesuffix(".0"))]
    return 2 * len(figures) >= len(words) > 0 and len(years) < max(len(figures), 3)
