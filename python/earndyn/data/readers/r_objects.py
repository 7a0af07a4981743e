"""R's objects, as the library rdata parses them, and their conversion to pandas columns.

The library's own conversion is not used. It fails on a whole file for one object or column that it
does not know, and it keeps neither value labels nor 64-bit integers.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from earndyn.support.arrays import Array, Floats

# Takes a string's bytes, and the encoding with which R marked them, if any.
Decoder = Callable[[bytes, str | None], str]
_LATIN1, _UTF8 = 1 << 2, 1 << 3  # R's marks on a string.
# R turns 100000 into the text 1e+05, which as an id would no longer match the number.
_ROUND_NUMBER = re.compile(r"[1-9](\.\d{1,4})?e\+(0[5-9]|1[0-4])")
_SECONDS_A_DAY = 86_400
_MOST_SECONDS = 3e11  # This many reach beyond the year 9999.


def _target(parsed: Any) -> Any:
    """Return a parsed object, or the one that it refers to."""
    return parsed.referenced_object or parsed


def _pairs(parsed: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the parsed tag and value of each item in a pairlist, which is R's linked list."""
    while parsed is not None and parsed.info.type.name == "LIST":
        yield parsed.tag, parsed.value[0]
        parsed = parsed.value[1]


class RValue:
    """An R object. `kind` is R's name for its storage, such as INT, REAL, STR or VEC (a list)."""

    def __init__(self, parsed: Any, decode: Decoder) -> None:
        """Wrap an object that rdata has parsed, with its compact vectors left unexpanded."""
        self.parsed = parsed = _target(parsed)
        self.decode = decode
        self.kind: str = parsed.info.type.name
        self.value = parsed.value
        self.stored_attributes = parsed.attributes
        if self.kind == "ALTREP":
            self._expand()

    def _expand(self) -> None:
        """Fill in a vector that R stores in a compact form (ALTREP), if the form is known.

        rdata could do this, but it cuts short a falling sequence, and fails on some others.
        """
        form, state, self.stored_attributes = self.value
        name = _target(form.value[0]).value.value
        if name in (b"compact_intseq", b"compact_realseq"):
            length, first, step = state.value
            self.kind = "INT" if name == b"compact_intseq" else "REAL"
            self.value = first + step * np.arange(int(length))
        elif name == b"deferred_string":
            self.kind, self.value = "DEFERRED", self._child(state.value[0]).numbers()
        elif name.startswith((b"wrap_", b"arrow::")):
            inner = self._child(state.value[0] if name.startswith(b"wrap_") else state)
            self.kind, self.value = inner.kind, inner.value

    def _child(self, parsed: Any) -> "RValue":
        """Wrap an object that is part of this one."""
        return RValue(parsed, self.decode)

    def _word(self, parsed: Any) -> str | None:
        """Decode one of R's strings, or return None for NA."""
        marks = parsed.info.gp
        marked = "utf-8" if marks & _UTF8 else "cp1252" if marks & _LATIN1 else None
        return None if parsed.value is None else self.decode(parsed.value, marked)

    def _by_tag(self, pairlist: Any) -> dict[str, "RValue"]:
        """Return the items of a pairlist by their names."""
        return {
            str(self._word(_target(tag).value)): self._child(item)
            for tag, item in _pairs(pairlist)
            if tag is not None
        }

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """The object's attributes, by name."""
        return self._by_tag(self.stored_attributes)

    def attribute_words(self, name: str) -> list[str]:
        """Return the strings in an attribute, with "" for NA, or no strings if it is absent."""
        attribute = self.attributes.get(name)
        return [word or "" for word in attribute.words()] if attribute and attribute.is_text else []

    @cached_property
    def classes(self) -> list[str]:
        """The object's classes, such as "factor" or "data.frame"."""
        return self.attribute_words("class")

    @property
    def is_text(self) -> bool:
        return self.kind in ("STR", "DEFERRED")

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("LGL", "INT", "REAL")

    @property
    def is_frame(self) -> bool:
        return self.kind == "VEC" and "data.frame" in self.classes

    def items(self) -> list[tuple[str, "RValue"]]:
        """Return the name and value of each item of a list, a data frame or a saved workspace."""
        if self.kind != "VEC":
            return list(self._by_tag(self.parsed).items())
        names = self.attribute_words("names") or [f"[[{i + 1}]]" for i in range(len(self.value))]
        return list(zip(names, map(self._child, self.value)))

    def numbers(self) -> Floats:
        """Return a numeric or logical vector as floats, with NaN for both NA and NaN."""
        values = np.ma.getdata(self.value)
        # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        return np.where(np.ma.getmaskarray(self.value) | np.isnan(values), np.nan, values)

    def words(self) -> Array:
        """Return a character vector as an array of strings, with None for NA."""
        if self.kind == "DEFERRED":  # R keeps as.character(x) as the numbers x until it is used.
            codes, distinct = pd.factorize(self.value)
            return np.array([*(f"{number:.15g}" for number in distinct), None], object)[codes]
        known: dict[tuple[bytes | None, int], str | None] = {}
        for parsed in self.value:
            if (key := (parsed.value, parsed.info.gp)) not in known:
                word = self._word(parsed)
                is_round = word and _ROUND_NUMBER.fullmatch(word)
                known[key] = f"{float(str(word)):.0f}" if is_round else word
        return np.array([known[parsed.value, parsed.info.gp] for parsed in self.value], object)

    def cells(self) -> Array:
        """Return a vector's strings or numbers, whichever it holds."""
        return self.words() if self.is_text else self.numbers()


def value_labels_of(vector: RValue) -> dict[Any, str]:
    """Return the labels that the packages haven and foreign attach to a column's values."""
    labels = vector.attributes.get("labels") or vector.attributes.get("value.labels")
    if labels is None or not (labels.is_text or labels.is_numeric) or "factor" in vector.classes:
        return {}
    pairs = zip(labels.cells().tolist(), labels.attribute_words("names"))
    return {value: label for value, label in pairs if pd.notna(value)}


def _factor(vector: RValue) -> pd.Series:
    """Return a factor as the categories that R shows, and never as the codes that it stores."""
    places, levels = pd.factorize(vector.attributes["levels"].cells())  # A level may be NA.
    codes = np.append(-1, places)[np.nan_to_num(vector.numbers()).astype(np.intp)]
    # Levels that are numbers are compared as numbers, and so need no order of their own.
    is_ordered = "ordered" in vector.classes and pd.isna(pd.to_numeric(levels, "coerce")).any()
    return pd.Series(pd.Categorical.from_codes(codes, levels, bool(is_ordered)))


def _dates(counts: Floats, unit: str) -> pd.Series:
    """Return the dates that lie so many seconds, days or months (`unit`) after 1970 began."""
    most = _MOST_SECONDS / {"s": 1, "D": _SECONDS_A_DAY, "M": 30 * _SECONDS_A_DAY}[unit]
    known = np.abs(counts) < most
    dates = np.floor(np.where(known, counts, 0)).astype(np.int64).astype(f"datetime64[{unit}]")
    return pd.Series(dates.astype("datetime64[s]")).where(known)


def _on_clock_of(zone: str, times: pd.Series) -> pd.Series:
    """Return universal times as a clock in the named time zone shows them."""
    return times.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)


def _times(vector: RValue) -> tuple[pd.Series, bool]:
    """Return POSIXct times on their own clock, and whether any year rests on a guessed time zone.

    With no stored zone, R uses the computer's. So 1 January, saved in Berlin, would be 31 December
    in London. Times that are all midnight in some other zone are therefore read as those midnights.
    """
    universal = _dates(vector.numbers(), "s")
    for zone in filter(None, vector.attribute_words("tzone")[:1]):
        with suppress(KeyError, ValueError):  # The zone is unknown here.
            return _on_clock_of(zone, universal), False
    codes, distinct = pd.factorize(universal, use_na_sentinel=False)
    local = _on_clock_of("tzlocal()", pd.Series(distinct))
    midnights = local.dt.round("D")
    hours = ((local - midnights).dt.total_seconds() / 3600).dropna()
    # Zones differ by whole quarters of an hour, and summer time adds an hour.
    are_midnights = (hours % 0.25 == 0).all() and hours.max() - hours.min() <= 1
    times = midnights if are_midnights and hours.abs().max() < 11 else local
    is_guessed = not times.dt.year.equals(local.dt.year)
    return times.take(codes).reset_index(drop=True), is_guessed


def _plain(vector: RValue) -> pd.Series:
    """Return a vector of strings or numbers, with the values that SPSS declares missing blanked."""
    column = pd.Series(vector.cells(), dtype=object if vector.is_text else float)
    if codes := vector.attributes.get("na_values"):
        column = column.mask(column.isin(codes.cells()))
    if (ends := vector.attributes.get("na_range")) and vector.is_numeric:
        column = column.mask(column.between(*ends.numbers()))
    return column.astype(np.int64) if vector.kind == "INT" and not column.hasnans else column


def column_of(vector: RValue) -> tuple[pd.Series, bool]:
    """Return a vector as a column, and whether any of its years rests on a guessed time zone."""
    classes = vector.classes if vector.is_numeric else []
    if "POSIXct" in classes:
        return _times(vector)
    if "factor" in classes:
        return _factor(vector), False
    if "Date" in classes:
        return _dates(vector.numbers(), "D"), False
    if "yearmon" in classes or "yearqtr" in classes:
        return _dates(np.round((vector.numbers() - 1970) * 12), "M"), False
    if "integer64" in classes:  # Its bits are stored as those of doubles.
        whole = vector.value.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)), False
    return _plain(vector), False
