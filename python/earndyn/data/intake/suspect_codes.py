"""Values that look like a survey's codes for no answer, in any column."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.readers.cells import is_number
from earndyn.support.arrays import Floats
from earndyn.support.data_checks import DataCheck
from earndyn.support.errors import listing
from earndyn.support.messages import Count, DataMessage

_NINES = [10.0**digits - less for digits in range(2, 11) for less in (4, 3, 2, 1)]
_REPEATED = [float(digit * n) for digit in "678" for n in range(2, 9)]
_HIGH = {7.0, 8.0, 9.0, 99.9, 999.9, 99.99, 999.99, 9999.99, *_NINES, *_REPEATED}
_LOW = {*map(float, range(-11, 0)), *(-code for code in _HIGH)}
_ENOUGH_ROWS = 5_000
_FEW_VALUES = 10
# The most that a column can hold in each of its units: hours in a week or a month, and in a year;
# weeks or months in a year, and days in a year.
MOST_HOURS, MOST_WEEKS = (400, 8784), (53, 366)
_NO_ANSWER = re.compile(
    r"(?i)\b(missing|refus\w*|unknown|don.?t know|do(es)? not (know|apply)|dk|n/?a|niu|inap\w*"
    r"|no (answer|response|information|data)|non-?(response|interview)|skip\w*|wild|invalid"
    r"|not (applicable|available|ascertained|asked|answered|stated|reported|known|in universe)"
    r"|keine angabe|trifft nicht zu|wei(ss|\xdf) nicht|verweigert|nicht erhoben|ne sait pas"
    r"|sans objet|non.r\xe9ponse|no sabe|no contesta|onbekend|weet niet)\b"
)


def _low_codes(values: Floats, counts: Floats, candidates: set[float]) -> Floats:
    """Return the lowest values that are among the `candidates` and stand out as missing codes.

    `values` are distinct and rising, and `counts` gives the rows at each. A scale or a centred
    variable runs smoothly through zero, and codes do not.
    """
    n_codes = next((i for i, value in enumerate(values) if value not in candidates), len(values))
    codes, rest = values[:n_codes], values[n_codes:]
    if not len(codes) or not len(rest) or values[0] == -values[-1]:
        return codes[:0]
    if rest[0] < 0:
        return codes[codes < rest[0] - np.ptp(rest) / 2 - 1]
    step = np.median(np.diff(rest)) if len(rest) > 1 else 1.0
    is_apart = np.diff([*codes, rest[0]]).max() > 1.5 * step
    is_tied = counts[n_codes - 1] > 3 * counts[n_codes] + 5 and len(rest) > 2
    is_beside_dummy = list(rest) == [0, 1] and counts[:n_codes].sum() < counts.sum() / 4
    return codes if is_apart or is_tied or is_beside_dummy else codes[:0]


def _high_codes(values: Floats, counts: Floats) -> Floats:
    """Return the highest values that look like missing-value codes, such as 98 or 9999.

    Such a value must have the form of a code, and either stand apart from the rest or have many
    ties. `values` are distinct and rising, and `counts` gives the rows at each.
    """
    values, counts = values[values >= 0], counts[values >= 0]
    is_code = np.logical_and.accumulate([round(v, 2) in _HIGH for v in values[::-1]])[::-1]
    # 7, 8 and 9 are codes only beside a dummy or the like.
    is_code &= (values > 9) | ((values[~is_code].max(initial=0) <= 3) & (values[-1:] <= 9))
    codes, rest = values[is_code], values[~is_code]
    if not len(codes) or not len(rest):
        return codes[:0]
    # A few values, such as hours of 20 and 40, have no typical step by which to judge a gap.
    is_far = (codes >= 96) & (codes > 1.5 * values[(values < 96) | ~is_code][-1])
    is_far &= len(rest) <= _FEW_VALUES
    if len(rest) < 2:
        return codes[is_far]
    step = np.median(np.diff(rest))
    is_tied = (counts[is_code] >= 5) & (counts[is_code] > 10 * counts[~is_code][-5:].mean())
    # A scale may simply run on through 96, 97 and 98.
    runs_on = np.logical_and.accumulate(np.diff([rest[-1], *codes]) <= 1.5 * step)
    top = codes[runs_on].max(initial=rest[-1])
    is_apart = codes - top > max(0.3 * (top - rest[0]), 3 * step)
    is_apart &= (counts[is_code] > 1) | (codes - top > top - rest[0])
    return codes[is_far | is_apart | (is_tied & (codes >= 96) & (len(rest) > _FEW_VALUES))]


def labelled_codes(values: Floats, labels: Mapping[Any, str]) -> list[float]:
    """Return the distinct values whose value label means no answer, such as "refused"."""
    codes = [code for code, text in labels.items() if is_number(code) and _NO_ANSWER.search(text)]
    return sorted(np.unique(values[np.isin(values, codes)]).tolist()) if codes else []


def tally_of(values: Floats, labels: Mapping[Any, str]) -> pd.Series:
    """Count the rows at each value, keeping only the values that are needed to spot codes.

    These are the 5,000 lowest, the 5,000 highest and any that are labelled. A long unlabelled
    column whose extremes cannot be codes is tallied from its first rows and its extremes.
    """
    if (is_missing := np.isnan(values)).any():
        values = values[~is_missing]
    if len(values) > 10 * _ENOUGH_ROWS and not labels:
        lowest, highest = values.min(), values.max()
        if lowest not in _LOW and lowest != 0 and round(highest, 2) not in _HIGH:
            values = np.append(values[: 10 * _ENOUGH_ROWS], [lowest, highest])
    tally = pd.Series(values).value_counts(sort=False).sort_index()
    place = np.arange(len(tally))
    return tally[(np.minimum(place, place[::-1]) < _ENOUGH_ROWS) | tally.index.isin(list(labels))]


def add_tallies(ours: pd.Series, theirs: pd.Series) -> pd.Series:
    """Add two files' counts of rows by value, keeping the 5,000 lowest and highest values."""
    tally = ours.add(theirs, fill_value=0)
    place = np.arange(len(tally))
    return tally[np.minimum(place, place[::-1]) < _ENOUGH_ROWS]


def suspect_codes(tally: pd.Series, labels: Mapping[Any, str], zero: bool = False) -> list[float]:
    """Return the tallied values that look like missing-value codes.

    They are known by their value labels, or by standing apart from the other values. With `zero`, 0
    may be a code too.
    """
    if not len(tally):
        return []
    distinct, counts = tally.index.to_numpy(dtype=float), tally.to_numpy()
    codes = labelled_codes(distinct, labels)
    apart = [
        *_low_codes(distinct, counts, _LOW | {0.0} if zero else _LOW),
        *(_high_codes(distinct, counts) if round(distinct[-1], 2) in _HIGH else ()),
    ]
    # A high value that is labelled as something real, such as "other", is no code.
    codes += [code for code in apart if code < 0 or code not in labels]
    if distinct[0] != -distinct[-1]:
        codes += [code for code in labels if is_number(code) and code < 0 and code in tally.index]
    return sorted(set(map(float, codes)))


@dataclass(frozen=True, eq=False)
class MissingCodeDetector:
    """A detector of undeclared missing-value codes in one column.

    `labels` are the column's value labels, `consequence` is the sentence that says what became of
    the codes, and `zero` says whether 0 may be a code.
    """

    name: str
    labels: Mapping[Any, str]
    consequence: str
    zero: bool = False

    def codes(self, tally: pd.Series) -> list[float]:
        """Return the values in a tally of this column that look like missing-value codes."""
        return suspect_codes(tally, self.labels, self.zero)

    def _warnings(self, evidence: tuple[pd.Series, pd.Series]) -> list[DataMessage]:
        """Return a data warning of the codes in use, given tallies of all and of used values."""
        every, used = evidence
        codes = [code for code in self.codes(every) if code in used.index]
        return codes_warning(self.name, codes, self.labels, self.consequence)

    def check(self, values: Floats, used: Floats | None = None) -> DataCheck:
        """Return a data check that looks for codes in `values` and warns of those in `used`.

        By default all values count as used.
        """
        every = tally_of(values, self.labels)
        evidence = every, every if used is None else tally_of(used, self.labels)
        return DataCheck(f"codes in {self.name}", evidence, self._warnings, _add_pairs)


@dataclass(frozen=True, eq=False)
class TimeWorked:
    """The evidence of missing-value codes in the column of hours or weeks `name`, as a tally.

    `limits` are the most that the column can hold in each unit that it may have. The evidence adds
    across files.
    """

    name: str
    labels: Mapping[Any, str]
    limits: tuple[int, ...]
    tally: pd.Series

    def __add__(self, other: "TimeWorked") -> "TimeWorked":
        """Combine the evidence of two files."""
        return replace(self, tally=add_tallies(self.tally, other.tally))

    @property
    def false_values(self) -> tuple[float, ...]:
        """The values that have a code's form, and are impossible in the unit of the other rows."""
        values, counts = self.tally.index.to_numpy(dtype=float), self.tally.to_numpy()
        has_form = np.isin(values.round(2), list(_HIGH))
        for limit in self.limits:
            is_code, is_real = has_form & (values > limit), values <= limit
            n_codes, n_real = counts[is_code].sum(), counts[is_real].sum()
            # A few other values beyond the limit are slips, and many show a longer unit.
            if n_real and 20 * counts[~is_code & ~is_real].sum() <= min(n_codes, n_real):
                return tuple(values[is_code].tolist())
        return ()

    def warnings(self) -> list[DataMessage]:
        """Return a data warning that counts the rows with false values, and one of other codes."""
        false = list(self.false_values)
        rest = self.tally.drop(false)
        codes = suspect_codes(rest, self.labels)
        if self.limits == MOST_HOURS and rest.index[rest.index < 96].max() >= 80:
            # Weekly hours that run up to 99 are top-coded there.
            codes = [code for code in codes if code > 99 or code in self.labels]
        warnings = codes_warning(self.name, codes, self.labels, "They were used as values.")
        if not false:
            return warnings
        dropped = DataMessage(
            f"Column {self.name!r} holds {listing(f'{code:.10g}' for code in false)}, which "
            "surveys use as codes for a missing value, and which nobody can have worked. ",
            Count(round(self.tally[false].sum()), " such row was", " such rows were"),
            " dropped. To end this warning, list the codes in missing=.",
        )
        return [dropped, *warnings]


def _add_pairs(ours: tuple[pd.Series, ...], theirs: tuple[pd.Series, ...]) -> tuple[pd.Series, ...]:
    """Add two files' counts of rows by value, to look for missing-value codes in both at once.

    Each file gives two tallies: one of all a column's values, and one of those that are used.
    """
    return tuple(map(add_tallies, ours, theirs))


def codes_warning(
    name: str, codes: list[float], labels: Mapping[Any, str], consequence: str
) -> list[DataMessage]:
    """Return a data warning that lists a column's suspected missing-value codes, if it has any."""
    if not codes:
        return []
    shown = (f"{code:.10g}" + (f" ({labels[code]!r})" if code in labels else "") for code in codes)
    return [
        DataMessage(
            f"Column {name!r} holds {listing(shown)}, which surveys use as codes for a missing "
            f"value. {consequence} If they are codes, list them in missing=."
        )
    ]
