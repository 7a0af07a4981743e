"""Conversion of a table's cells, as people write them, to numbers, years, ids or text.

A word is a cell that is stored as text. A placeholder is a word such as NA or a dash, which means
missing among numbers but may name a category among words.
"""

import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from earndyn.data.readers.encodings import decoded
from earndyn.support.errors import EarndynError

DecimalMark = Literal[".", ","]

# These are always missing: empty cells, Stata's and SAS's dots, and what R, Python, databases and
# spreadsheets write for no value.
_BLANK = r"(?i)^(|\.[a-z_]?|nan|nat|<na>|#n/a|#null!|\\n)$"
# These are missing among numbers. Among words they may name a category.
_PLACEHOLDER = "(?i)^(na|n/a|null|none|-|\u2013|\u2014)$"
_WHOLE = r"^(0|-?[1-9]\d{0,17})([.,]0+)?$"
_MOST_DIGITS = 18
# As numbers, codes such as 011 and 10.10 would merge with 11 and 10.1.
_PADDED = r"^0\d|\.\d*[1-9]0+$"
_SPACERS = "[ '\u00a0\u202f\u2009\u2019]"
_CURRENCY = "[$\u20ac\u00a3\u00a5]"
_PLAIN = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"


class ColumnType(Enum):
    """The type to which a column's cells are to be converted."""

    VALUES = auto()  # Numbers or dates where the cells are; the other cells stay words.
    YEARS = auto()  # As VALUES, or the years that the column's value labels give.
    CATEGORIES = auto()  # Numbers if all cells are and no two codes would merge, or else text.
    ORDERED = auto()  # As CATEGORIES, for a column whose words will be compared by the alphabet.
    LABELS = auto()  # As CATEGORIES, for ids, whose digits must all survive.
    TEXT = auto()


@dataclass(frozen=True)
class NumberStyle:
    """What is known of how a file writes its numbers and its missing values."""

    decimal: DecimalMark | None = None  # The decimal mark that the user stated.
    hint: str | None = None  # The decimal mark that other columns of the file show.
    delimiter: str | None = None
    has_nulls: bool = True  # False where the format can only write a missing value as a word.


def _pattern_proving(mark: str) -> str:
    """Return a regular expression for numbers that make sense only with this decimal mark."""
    point = re.escape(mark)
    other = re.escape("," if mark == "." else ".")
    return (
        rf"^[+-]?(\d*{point}(\d{{1,2}}|\d{{4,}})|(0?|\d{{4,}}){point}\d+|\d*{point}\d+[eE][+-]?\d+"
        rf"|\d{{1,3}}({other}\d{{3}})+{point}\d+|\d{{1,3}}({other}\d{{3}}){{2,}})$"
    )


def decimal_hint(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that some cells prove, or None if they prove both or neither."""
    words = pa.array([cell.strip() for cell in cells], pa.string())
    marks = [mark for mark in ".," if _any_matches(words, _pattern_proving(mark))]
    return marks[0] if len(marks) == 1 else None


def _any_matches(words: pa.Array, pattern: str) -> bool:
    """Return whether any word matches the regular expression."""
    return bool(pc.any(pc.match_substring_regex(words, pattern)).as_py())


def _example(words: pa.Array, pattern: str) -> str:
    """Return the first word that matches the regular expression, quoted for a message."""
    return repr(pc.filter(words, pc.match_substring_regex(words, pattern))[0].as_py())


def _decimal_mark(words: pa.Array, name: str, style: NumberStyle) -> str:
    """Return a column's decimal mark: the stated one, or the one that its words or its file show.

    The default is a point. An error is raised if the column mixes both marks, or if a number such
    as 1,234 is ambiguous and nothing settles it.
    """
    if style.decimal is not None:
        return style.decimal
    marks = [mark for mark in ".," if _any_matches(words, _pattern_proving(mark))]
    if len(marks) == 2:
        raise EarndynError(
            f"Column {name!r} mixes decimal points ({_example(words, _pattern_proving('.'))}) and "
            f"decimal commas ({_example(words, _pattern_proving(','))}). Write all its numbers one "
            "way."
        )
    if marks or style.hint:
        return marks[0] if marks else str(style.hint)
    ambiguous_mark = {";": "[.,]", ",": None}.get(style.delimiter or "", ",")
    if ambiguous_mark and _any_matches(
        words, pattern := rf"^[+-]?\d{{1,3}}{ambiguous_mark}\d{{3}}$"
    ):
        raise EarndynError(
            f"In column {name!r}, {_example(words, pattern)} could have a decimal mark or a "
            'thousands separator. Say which mark is the decimal one: decimal="," or decimal=".".'
        )
    return "."


def _parsed_numbers(words: pa.Array, name: str, style: NumberStyle) -> pa.Array:
    """Parse words as floats, with a null for each word that is not a number.

    Currency signs, thousands separators and negatives in parentheses are understood. So are true
    and false, in a column that holds only those, 0 and 1.
    """
    are_flags = _all_match(words, "(?i)^(true|false|0|1)$")
    for pattern, replacement in [
        ("\u2212", "-"),
        (rf"^(-?){_CURRENCY}{_SPACERS}?|{_SPACERS}?{_CURRENCY}$", r"\1"),
        (r"^\((\d[\d.,]*)\)$", r"-\1"),
        *([("(?i)^true$", "1"), ("(?i)^false$", "0")] if are_flags else []),
    ]:
        words = pc.replace_substring_regex(words, pattern, replacement)
    spaced = pc.match_substring_regex(words, rf"^[+-]?\d{{1,3}}({_SPACERS}\d{{3}})+([.,]\d*)?$")
    words = pc.if_else(spaced, pc.replace_substring_regex(words, _SPACERS, ""), words)
    mark = _decimal_mark(words, name, style)
    other = "," if mark == "." else "."
    grouped = rf"^[+-]?[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}(\{mark}\d*)?$"
    words = pc.if_else(
        pc.match_substring_regex(words, grouped), pc.replace_substring(words, other, ""), words
    )
    words = pc.replace_substring(pc.replace_substring(words, other, "?"), mark, ".")
    valid = pc.if_else(pc.match_substring_regex(words, _PLAIN), words, None)
    try:
        return pc.cast(pc.utf8_ltrim(valid, "+"), pa.float64())
    except pa.ArrowInvalid:  # pyarrow 23 refuses a number that overflows, such as 1e999.
        return pa.array([word and float(word) for word in valid.to_pylist()], pa.float64())


def is_number(cell: object) -> bool:
    """Return whether a table's cell holds a real number, and not text or a date."""
    return isinstance(cell, numbers.Real)


def is_placeholder(cell: object) -> bool:
    """Return whether a cell is a word that may mean missing, such as NA, null, none or a dash."""
    return isinstance(cell, str) and re.match(_PLACEHOLDER, cell) is not None


def is_text(column: pd.Series) -> bool:
    """Return whether a column's type is string or object, so that it may hold words."""
    return column.dtype == object or pd.api.types.is_string_dtype(column.dtype)


def is_dated(column: pd.Series) -> bool:
    """Return whether a column holds dates or pandas periods."""
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def years_of(dates: pd.Series) -> pd.Series:
    """Return the calendar year of each date as a float, with NaN where the date is missing."""
    return dates.dt.year.astype(float).mask(dates.isna())


def cell_text(cell: object) -> str:
    """Return a cell as text, with no ".0" on a whole number: a workbook holds 1980 as 1980.0."""
    if isinstance(cell, bytes):
        return decoded(cell)
    if isinstance(cell, float | np.floating | decimal.Decimal) and float(cell).is_integer():
        return str(int(cell))
    return str(cell)


def _distinct_words(column: pd.Series) -> tuple[np.ndarray, pa.Array]:
    """Return each row's position among a column's distinct words, and those words, cleaned.

    Cleaning trims spaces, removes invisible characters and makes blank words null. A null is added
    as the last word, so that position -1 means missing.
    """
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        raise EarndynError(
            f"Column {column.name!r} holds lists or tables. Give it one value a row."
        ) from error
    if distinct.dtype == object or not is_text(column):
        distinct = np.array([cell_text(cell) for cell in distinct], dtype=object)
    words = pa.chunked_array([pa.array(distinct)]).cast(pa.string()) if len(distinct) else None
    words = pa.concat_arrays([*(words.chunks if words else []), pa.nulls(1, pa.string())])
    if not pc.all(pc.string_is_ascii(words)).as_py():  # Arrow cannot compose accents.
        words = pa.array(
            [word and unicodedata.normalize("NFC", word) for word in words.to_pylist()], pa.string()
        )
        words = pc.replace_substring(words, "\u00a0", " ")
    words = pc.replace_substring_regex(words, r"[\x00\x{200b}\x{feff}]", "")
    words = pc.replace_substring_regex(pc.utf8_trim_whitespace(words), r'^="(.*)"$', r"\1")
    return codes, _without(words, _BLANK)


def _without(words: pa.Array, pattern: str) -> pa.Array:
    """Return the words with a null in place of each that matches the regular expression."""
    return pc.if_else(pc.match_substring_regex(words, pattern), None, words)


def _all_match(words: pa.Array, pattern: str) -> bool:
    """Return whether every word that is not null matches the regular expression."""
    return bool(pc.all(pc.match_substring_regex(words, pattern), min_count=0).as_py())


def _names_among(words: pa.Array, style: NumberStyle) -> pa.Array:
    """Return the words that can name a category, with nulls for placeholders that mean missing.

    A format with true nulls keeps every word. In text files and workbooks a placeholder means
    missing, except for "none", and for NA where the other words are all two-letter codes.
    """
    if style.has_nulls:
        return words
    others = _without(words, _PLACEHOLDER)
    are_codes = others.null_count < len(others) and _all_match(others, "^[A-Z]{2}$")
    is_name = pc.match_substring_regex(words, "^((?i:none)|NA)$" if are_codes else "(?i)^none$")
    return pc.if_else(is_name, words, others)


def _text(codes: np.ndarray, words: pa.Array, style: NumberStyle) -> pd.Series:
    """Build a text column from distinct words and each row's position (`codes`) among them."""
    return pd.Series(_names_among(words, style).to_numpy(zero_copy_only=False)[codes], dtype=object)


def _without_zero_fractions(words: pa.Array) -> pa.Array:
    """Rewrite words such as 101.0 as 101, to undo a program's storing whole numbers as floats."""
    return pc.replace_substring_regex(words, r"^(-?\d+)[.,]0+$", r"\1")


def typed_column(
    column: pd.Series, name: str, style: NumberStyle, column_type: ColumnType
) -> pd.Series:
    """Convert a column as it is stored to the requested type.

    `name` is used in error messages, and `style` says how the file writes numbers.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        is_ranked = column.cat.ordered and is_text(categories)
        if (
            column_type is ColumnType.ORDERED
            and is_ranked
            and not categories.is_monotonic_increasing
        ):
            raise EarndynError(
                f"Column {name!r} has an order of its own, but < and > would compare its "
                f"categories alphabetically. List the categories that you want: {name} in "
                f"[{categories[-1]!r}, ...]."
            )
        column = pd.Series(np.asarray(column), name=name)
        if isinstance(categories.dtype, pd.PeriodDtype):
            column = column.astype(categories.dtype)
    column_type = ColumnType.CATEGORIES if column_type is ColumnType.ORDERED else column_type
    if column_type is ColumnType.TEXT:
        codes, words = _distinct_words(column)
        are_whole = _all_match(_without(words, _PLACEHOLDER), _WHOLE)
        return _text(codes, _without_zero_fractions(words) if are_whole else words, style)
    if column_type is ColumnType.LABELS:
        return _typed_labels(column, name, style)
    if not is_text(column):
        return column
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("date", "datetime", "period"):
            return column.map(lambda date: date.year, na_action="ignore").astype(float)
        if kind not in ("string", "bytes"):
            mixture = _typed_mixture(column, name, style)
            if column_type is not ColumnType.CATEGORIES or not is_text(mixture):
                return mixture
    elif (plain := plain_column(pa.array(column), style, column_type)) is not None:
        return pd.Series(plain)
    return _from_words(*_distinct_words(column), name, style, column_type)


def may_be_cast(style: NumberStyle, column_type: ColumnType) -> bool:
    """Return whether any cell that parses as a plain decimal number can be taken as that number.

    This is so for values and years, unless the file may use decimal commas.
    """
    has_points = "," not in (style.decimal, style.hint) and style.delimiter != ";"
    return has_points and column_type in (ColumnType.VALUES, ColumnType.YEARS)


def plain_column(words: pa.Array, style: NumberStyle, column_type: ColumnType) -> np.ndarray | None:
    """Convert a column of plain numbers by a fast cast, or return None if it needs full parsing.

    Most columns are plain. If every block of a column is, the converted blocks can simply be
    joined.
    """
    if column_type is ColumnType.LABELS:
        return _plain_labels(words)
    if column_type in (ColumnType.CATEGORIES, ColumnType.ORDERED):
        return None if (whole := _plain_labels(words)) is None else whole.astype(float)
    if not may_be_cast(style, column_type):
        return None
    is_na = pc.equal(words, "NA")
    if pc.any(is_na).as_py() and not pc.all(is_na).as_py():
        words = pc.if_else(is_na, None, words)
    try:
        return pc.cast(words, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _from_words(
    codes: np.ndarray, words: pa.Array, name: str, style: NumberStyle, column_type: ColumnType
) -> pd.Series:
    """Build a column by parsing its distinct words; `codes` gives each row's position among them.

    The result is numeric if every word is a number or missing. Otherwise categories become text,
    and other columns mix numbers with words. Categories with padded codes such as 011 stay text.
    """
    written = _without(words, _PLACEHOLDER)
    if column_type is ColumnType.CATEGORIES and _any_matches(written, _PADDED):
        return _text(codes, words, style)
    parsed = _parsed_numbers(written, name, style)
    values = parsed.to_numpy(zero_copy_only=False)
    # A column of nothing but "None" is a category that everyone is in.
    only_names = written.null_count == len(words) > _names_among(words, style).null_count
    if parsed.null_count == written.null_count and not only_names:
        return pd.Series(values[codes])
    if column_type is ColumnType.CATEGORIES:
        return _text(codes, words, style)
    names = _names_among(words, style).to_numpy(zero_copy_only=False)
    return pd.Series(np.where(np.isnan(values), names, values)[codes], dtype=object)


def numbers_if_all(cells: pd.Series) -> pd.Series:
    """Convert mixed cells to floats if their only words are placeholders, or else leave them."""
    if cells.dtype != object:
        return cells
    codes, distinct = pd.factorize(cells)
    if not all(is_number(cell) or is_placeholder(cell) for cell in distinct):
        return cells
    values = [cell if is_number(cell) else np.nan for cell in distinct]
    return pd.Series(np.array([*values, np.nan], dtype=float)[codes], index=cells.index)


def _typed_mixture(column: pd.Series, name: str, style: NumberStyle) -> pd.Series:
    """Convert a column that mixes text with other types, as a spreadsheet's may.

    Only the text cells need parsing. The result is floats if all cells are numbers, years if all
    are dates, and otherwise still mixed.
    """
    is_word = column.map(lambda cell: isinstance(cell, str)).to_numpy(dtype=bool)
    cells = column.to_numpy(dtype=object, copy=True)
    if is_word.any():
        words = typed_column(column[is_word], name, style, ColumnType.VALUES)
        cells[is_word] = numbers_if_all(words).to_numpy(dtype=object)
    cells[pd.isna(cells)] = np.nan
    is_flag = np.array([isinstance(cell, bool) for cell in cells])
    if is_flag.any() and any(is_number(cell) and abs(cell) > 1 for cell in cells):
        cells[is_flag] = [str(cell).upper() for cell in cells[is_flag]]
    try:
        return pd.Series(cells.astype(float))
    except (TypeError, ValueError):
        pass
    years = [getattr(cell, "year", cell) for cell in cells]
    if all(map(is_number, years)) and not any(is_number(c) and c == c for c in cells):
        return pd.Series(years, dtype=float)
    _distinct_words(column)  # This call raises an error if the cells hold lists.
    return pd.Series(cells, dtype=object)


def _plain_labels(words: pa.Array) -> np.ndarray | None:
    """Cast ids to integers if all are plain digits, as most are, or else return None.

    None may be missing, start with a padding zero, or have more than 18 digits.
    """
    if not len(words) or words.null_count or not pc.all(pc.ascii_is_decimal(words)).as_py():
        return None
    lengths = pc.binary_length(words)
    is_padded = pc.and_(pc.starts_with(words, "0"), pc.greater(lengths, 1))
    if pc.max(lengths).as_py() > _MOST_DIGITS or pc.any(is_padded).as_py():
        return None
    return pc.cast(words, pa.int64()).to_numpy()


def _typed_labels(column: pd.Series, name: str, style: NumberStyle) -> pd.Series:
    """Convert ids to whole numbers where that loses nothing, and otherwise to text: 007 is not 7.

    An error is raised if floating-point storage or a spreadsheet may have rounded the ids. Floats
    with fractions stay floats.
    """
    if pd.api.types.is_float_dtype(column.dtype):
        digits = 24 if str(column.dtype).lower().startswith(("float32", "float[")) else 53
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if (np.abs(values) >= 2.0**digits).any():
            raise EarndynError(
                f"Column {name!r} is stored as {column.dtype} and reaches 2^{digits}, where "
                "neighbouring ids are rounded to the same number, so different people may have "
                "been merged. Export it again from its source as an integer or as text."
            )
        whole = np.isnan(values) | (values == np.floor(values))
        return pd.Series(values).astype("Int64") if whole.all() else pd.Series(values)
    if not is_text(column):
        return column
    if column.dtype != object and (plain := _plain_labels(pa.array(column))) is not None:
        return pd.Series(plain)
    codes, words = _distinct_words(column)
    if _any_matches(words, rounded := r"^\d[.,]\d{1,5}[eE]\+\d+$"):
        raise EarndynError(
            f"Column {name!r} holds {_example(words, rounded)}: a spreadsheet has rounded the ids, "
            "so different people may have been merged. Export them again as text."
        )
    written = _without(words, _PLACEHOLDER)
    if written.null_count < len(words) and _all_match(written, _WHOLE):
        whole = pc.cast(_without_zero_fractions(written), pa.int64())
        return (
            whole.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
            .take(codes)
            .reset_index(drop=True)
        )
    return _text(codes, _without_zero_fractions(words), style)
