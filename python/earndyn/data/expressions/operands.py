"""Turning a stored column into the numbers or the text that an expression works with."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.expressions.evaluation import calendar_key
from earndyn.data.intake.columns import words_among
from earndyn.data.intake.years import dates_as_years
from earndyn.data.readers.cells import ColumnType, is_dated, is_text, numbers_if_all, years_of
from earndyn.support.errors import EarndynError

Place = Callable[[int], str]  # Describes where a row of a column is in the user's file.
_MOSTLY = 0.8


class Census(NamedTuple):
    """The counts of a column's cells that are numbers and that are words, which add over files.

    `first_word` says where the first word is and what it is, for an error message.
    """

    numbers: int
    words: int
    first_word: str

    def __add__(self, other: "Census") -> "Census":  # type: ignore[override]
        """Add up two files' counts of numbers and words in a column."""
        return Census(
            self.numbers + other.numbers,
            self.words + other.words,
            self.first_word or other.first_word,
        )

    def column_type(self, name: str, wanted: ColumnType) -> ColumnType:
        """Return the type to read the column as: text if it has any word, or else `wanted`.

        A column that is wanted as values is refused if under a fifth of its cells are words, since
        those are probably mistakes or codes.
        """
        if wanted is ColumnType.VALUES and 0 < self.words < (1 - _MOSTLY) * (
            self.numbers + self.words
        ):
            raise EarndynError(
                f"Column {name!r} holds numbers, but {self.first_word}. Correct such cells, or "
                f"list their words in missing=. If the column is categorical, write C({name}), "
                "and compare it with quoted text."
            )
        return ColumnType.TEXT if self.words else wanted


def census_of(column: pd.Series, column_type: ColumnType, place: Place) -> Census:
    """Count the cells of one column that are numbers and that are words."""
    present = int(column.notna().sum())
    if not is_text(column):
        return Census(present, 0, "")
    if column_type is not ColumnType.VALUES:
        return Census(0, present, "")
    words = np.flatnonzero(words_among(column))
    firsts = [f"{place(row)} has {column.iloc[row]!r}" for row in words[:1]]
    numbers = int(numbers_if_all(column.drop(words)).notna().sum())
    return Census(numbers, len(words), "".join(firsts))


def operand(
    column: pd.Series, name: str, column_type: ColumnType, place: Place, narrow: bool = False
) -> pd.Series | None:
    """Return a column as floats or as text, or None if it must be read again as text.

    Dates become years. With `narrow`, small whole numbers become 16-bit integers.
    """
    if is_text(column):
        if column_type is not ColumnType.VALUES:
            return column.astype(object)
        if census_of(column, column_type, place).column_type(name, column_type) is ColumnType.TEXT:
            return None
        column = numbers_if_all(column)  # Any text was in rows that are not in the panel.
    if is_dated(column):
        return years_of(column)
    if not pd.api.types.is_numeric_dtype(column.dtype):
        return None
    is_whole = isinstance(column.dtype, np.dtype) and column.dtype.kind == "i"
    if narrow and is_whole and column.min() > -(2**14) and column.max() < 2**14:
        return column.astype(np.int16)
    # A condition must know that single precision has rounded its numbers.
    kind = np.float32 if str(column.dtype).lower() == "float32" else float
    return pd.Series(column.to_numpy(dtype=kind, na_value=np.nan), copy=False)


def time_operands(column: pd.Series, name: str, calendar: pd.Series) -> dict[str, pd.Series]:
    """Return the time column as the file numbers it, and the `calendar` years if those differ.

    The calendar years are then under `calendar_key(name)`.
    """
    in_file = dates_as_years(column)
    if in_file is None or in_file.equals(calendar):
        return {name: calendar}
    return {name: in_file, calendar_key(name): calendar}
