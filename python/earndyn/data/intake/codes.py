"""The values that the user has declared to stand for a missing one."""

import copy
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.readers.cells import cell_text, is_number, is_text, numbers_if_all
from earndyn.data.readers.source import Source, plain_name
from earndyn.support.errors import require_type

Code = float | str
MissingCodes = Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]] | None
EVERY_COLUMN = "*"


def _number_in(word: str) -> Code:
    """Return a word as a float if it is one, and otherwise trimmed and in lower case."""
    try:
        return float(word)
    except ValueError:
        return word.strip().casefold()


def _listed(codes: object) -> list[Code]:
    """Return one or more missing-value codes as a checked list of floats and lower-case words."""
    is_many = isinstance(codes, Iterable) and not isinstance(codes, str)
    listed: list[Any] = list(codes) if is_many else [codes]  # type: ignore[call-overload]
    for code in listed:
        require_type(
            "A code in missing=",
            code,
            (numbers.Real, str),
            'Give numbers or words, such as [9999999, -9, "refused"].',
        )
    return [_number_in(str(code if isinstance(code, str) else code + 0)) for code in listed]


def blanked(column: pd.Series, codes: list[Code]) -> pd.Series:
    """Return the column with the given codes made missing, or the same object if it holds none.

    The number -9 and the text "-9" are one code.
    """
    if not codes or column.dtype.kind in "Mm":
        return column
    if is_text(column):
        coded = [
            cell
            for cell in column.dropna().unique()
            if (cell if is_number(cell) else _number_in(cell_text(cell))) in codes
        ]
        if not coded:
            return column
        rest = column.mask(column.isin(coded))
        return numbers_if_all(rest) if any(map(is_number, rest.dropna().unique())) else rest
    figures = [code for code in codes if not isinstance(code, str)]
    if pd.api.types.is_float_dtype(column.dtype):  # Single precision holds its codes rounded.
        figures += [float(np.float32(code)) for code in figures if abs(code) < 1e38]
    is_coded = column.isin(figures).to_numpy(dtype=bool)
    if not is_coded.any():
        return column
    is_whole = pd.api.types.is_integer_dtype(column.dtype)
    return column.astype("Int64" if is_whole else float).mask(is_coded)


class Codes:
    """The missing-value codes that the user gave in `missing=`, by column and for all columns."""

    def __init__(self, missing: MissingCodes) -> None:
        """Sort the user's missing-value codes into those for one column and those for all."""
        if not isinstance(missing, Mapping):
            missing = {EVERY_COLUMN: [] if missing is None else missing}
        self.names = [str(name) for name in missing if name != EVERY_COLUMN]
        self.by_column: dict[str, list[Code]] = {}
        for name, codes in missing.items():
            self.by_column.setdefault(plain_name(name), []).extend(_listed(codes))
        self.everywhere = self.by_column.pop(EVERY_COLUMN, [])
        self.spared: Collection[str] = ()

    def sparing(self, names: Collection[str]) -> "Codes":
        """Return the codes, changed to leave alone the computed columns with these plain names.

        Their inputs have been blanked already, and a sum that happens to be 9999 is no code.
        """
        codes = copy.copy(self)
        codes.spared = names
        return codes

    @property
    def unreal(self) -> list[Code]:
        """The codes for all columns that can be no id or year: words and negative numbers."""
        return [code for code in self.everywhere if isinstance(code, str) or code < 0]

    def require_columns(self, source: Source) -> None:
        """Raise an error if codes were declared for a column that the source lacks."""
        for name in self.names:
            source.require(name)

    def named_for(self, name: str) -> list[Code]:
        """Return the codes declared for this column by name, without those for all columns."""
        return self.by_column.get(plain_name(name), [])

    def blank(self, column: pd.Series, name: str) -> pd.Series:
        """Return the column with its own codes, and those for all columns, made missing."""
        if plain_name(name) in self.spared:
            return column
        return blanked(column, [*self.named_for(name), *self.everywhere])

    def blank_named(self, column: pd.Series, name: str) -> pd.Series:
        """Return the column with only the codes declared for it by name made missing."""
        return blanked(column, self.named_for(name))
