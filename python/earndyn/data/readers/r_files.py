"""The reader of R's .rds and .RData files, through the optional library rdata.

The file is only parsed, so none of the R code that it may hold is run.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.readers.cells import NumberStyle
from earndyn.data.readers.encodings import decoded, python_codec, unknown_encoding
from earndyn.data.readers.packing import DataFile
from earndyn.data.readers.r_objects import RValue, column_of, value_labels_of
from earndyn.data.readers.source import ReadOptions, Table, chosen_table
from earndyn.support.errors import EarndynError, listing
from earndyn.support.messages import DataMessage

_SAVE_ALONE = 'In R, save the data frame alone, as in saveRDS(as.data.frame(x), "panel.rds").'


def _parsed(file: DataFile, encoding: str | None) -> RValue:
    """Return the object that an R file holds, which for .RData is a pairlist of named objects."""
    stated = encoding and python_codec(encoding)
    if encoding and not stated:
        raise unknown_encoding(encoding)
    try:
        import rdata
    except ImportError as error:
        raise EarndynError(
            f"{file.label} is an R file, and reading it needs the library rdata. Run pip install "
            "rdata, or install earndyn with its 'r' extra."
        ) from error
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            parsed = rdata.parser.parse_data(file.read_bytes(), expand_altrep=False)
    except (NotImplementedError, RecursionError) as error:
        raise EarndynError(
            f"{file.label} is damaged, or holds an R object that cannot be read ({error}). "
            f"{_SAVE_ALONE} Leave out any columns that are lists."
        ) from error
    except (AssertionError, IndexError) as error:  # These come with no words that would help.
        raise ValueError("it does not end where its R objects do") from error
    native = python_codec(parsed.extra.encoding or "utf-8")

    def decode(content: bytes, marked: str | None) -> str:
        """Decode a string. The user's encoding overrides all but R's mark of UTF-8."""
        codec = marked if marked == "utf-8" else stated or marked or native
        if codec in (None, "utf-8", "ascii"):
            return decoded(content)
        return content.decode(str(codec), "replace")

    return RValue(parsed.object, decode)


def _chosen_frame(content: RValue, sheet: str | int | None, label: str) -> tuple[str, RValue]:
    """Return the name and value of the data frame that `sheet` names, or of the only one.

    A file that is itself one data frame gives the name "".
    """
    if content.is_frame:
        return "", content
    objects = {} if content.classes else dict(content.items())
    frames = [name for name, value in objects.items() if value.is_frame]
    if not frames:
        held = f", only {listing(map(repr, objects))}" if objects else ""
        raise EarndynError(f"The R file {label} holds no data frame{held}. {_SAVE_ALONE}")
    name = chosen_table(frames, sheet, label, "data frame")
    return name, objects[name]


def _row_count(frame: RValue) -> int:
    """Return a data frame's number of rows, which R may store in its row names as (NA, -rows)."""
    names = frame.attributes["row.names"]
    is_count = names.is_numeric and len(names.value) == 2 and np.isnan(names.numbers()[0])
    return int(abs(names.numbers()[1])) if is_count else len(names.value)


class RSource(Table):
    """A data frame in an R file, read whole into memory."""

    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        """Read an R file, choose its data frame, and convert the columns that hold plain values."""
        title, frame = _chosen_frame(_parsed(file, options.encoding), options.sheet, file.label)
        self.label = f"{title!r} of {file.label}" if title else file.label
        self.style = NumberStyle(options.decimal)
        self.n_rows = _row_count(frame)
        vectors = frame.items()
        if "pdata.frame" in frame.classes:  # plm may keep the id and the year only in its index.
            stored = dict(vectors)
            vectors += [item for item in frame.attributes["index"].items() if item[0] not in stored]
        self.names = [name for name, _ in vectors]
        self.labels = [value_labels_of(vector) for _, vector in vectors]
        self.converted = {
            position: column_of(vector)
            for position, (_, vector) in enumerate(vectors)
            if (vector.is_text or vector.is_numeric) and len(vector.value) == self.n_rows
        }

    def raw(self, positions: Sequence[int]) -> list[pd.Series]:
        """Return the columns at the given positions, refusing any without one value a row."""
        for position in sorted(set(positions) - self.converted.keys()):
            raise EarndynError(
                f"Column {self.names[position]!r} of {self.label} is a list, a matrix or another "
                "R object that is not one number, word or date a row. Convert it in R."
            )
        return [self.converted[position][0] for position in positions]

    def value_labels(self, name: str) -> Mapping[Any, str]:
        """Return the labels that the file attaches to a column's values."""
        return self.labels[self.position(name)]

    def column_warnings(self, name: str) -> list[DataMessage]:
        """Return a data warning if the years of a column of times rest on a guessed time zone."""
        if not self.has(name) or not self.converted.get(self.position(name), (None, False))[1]:
            return []
        return [
            DataMessage(
                f"The times in {name!r} of {self.label} have no time zone. They were read as "
                "midnights in the zone where the file was made, which moves some from 31 December "
                "to 1 January. To leave no doubt, save the column in R as dates or years."
            )
        ]
