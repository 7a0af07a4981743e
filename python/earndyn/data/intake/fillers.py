"""Fillers: tiny values that stand for no earnings, such as a token 1 or log(1 + 0) = 0.

A filler is a value that many rows share, far below everyone else. Real tiny earnings are as far
below, but they are spread over many values.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.blocks import each_block
from earndyn.support.errors import listing
from earndyn.support.messages import Count, DataMessage, Private

_LOWEST_VALUES = 500
_ROWS_FOR_BOUND = 50_000
_FEWEST_ROWS = 5
# A filler has this many times the rows of all the other values up to `_NEAR` above it, in logs.
_DOMINANCE, _NEAR = 5, 1.0
# How many standard deviations a filler lies below the mean log, for certainty and for doubt.
_FAR, _LOW = 4.0, 2.5
# How far it lies below in logs. A 1, whose log is 0, is the usual filler and need not be as tiny.
_TINY, _TINY_FOR_ONE = np.log(1000), np.log(5)
_SHARE_WORTH_A_WARNING = 0.02  # What a doubtful value adds to the variance.
_BY_VALUE = {"rows": "sum", "first": "min", "last": "max"}


@dataclass(frozen=True, eq=False)
class LowValues:
    """The evidence of fillers in the column of earnings `name`. It adds across files.

    `lowest` has a row for each of the 500 lowest values, and for a log of zero, indexed by the log.
    It holds the number of rows, and their first and last year. `powers` holds the count, sum and
    sum of squares of all the logs.
    """

    name: str
    in_levels: bool
    lowest: pd.DataFrame
    powers: Floats

    @classmethod
    def of(cls, name: str, in_levels: bool, logs: Floats, years: Ints, kept: Flags) -> "LowValues":
        """Gather the evidence from the log earnings of the `kept` rows."""
        step = len(logs) // _ROWS_FOR_BOUND + 1
        some = np.unique(logs[::step][kept[::step]])
        bound = some[_LOWEST_VALUES] if len(some) > _LOWEST_VALUES else np.inf

        def of_block(values: Floats, year: Ints, is_kept: Flags) -> tuple[Floats, Ints, Floats]:
            """Return one block's low values, their years, and the sums of powers."""
            is_low = is_kept & ((values <= bound) | (values == 0))
            used = values if is_kept.all() else values[is_kept]
            powers = [len(used), used.sum(), np.einsum("i,i", used, used)]
            return values[is_low], year[is_low], np.array(powers)

        with np.errstate(over="ignore"):
            low, low_years, powers = zip(*each_block(of_block, logs, years, kept))
        place, values = pd.factorize(np.concatenate(low) + 0.0, sort=True)
        year = np.concatenate(low_years)
        first, last = (np.full(len(values), end, year.dtype) for end in (2**15 - 1, -(2**15)))
        np.minimum.at(first, place, year)
        np.maximum.at(last, place, year)
        table = pd.DataFrame({"rows": np.bincount(place), "first": first, "last": last}, values)
        return cls(name, in_levels, _cut(table), np.sum(powers, axis=0))

    def __add__(self, other: "LowValues") -> "LowValues":
        """Combine the evidence of two files."""
        table = pd.concat([self.lowest, other.lowest]).groupby(level=0).agg(_BY_VALUE)
        return LowValues(self.name, self.in_levels, _cut(table), self.powers + other.powers)

    @cached_property
    def _verdicts(self) -> tuple[Flags, Flags]:
        """Flags for the values of `lowest` that are fillers, and for those that may be."""
        logs = self.lowest.index.to_numpy(dtype=float)
        rows, first, last = self.lowest.to_numpy().T
        none = np.zeros(len(logs), dtype=bool)
        if not len(logs) or not np.isfinite(self.powers).all():
            return none, none
        is_low = logs < self.powers[1] / self.powers[0] - _NEAR
        if not is_low.any():
            return none, none
        # A token that was deflated has another value in each year, so only like years compare.
        share_years = (first[is_low, None] <= last) & (last[is_low, None] >= first)
        is_near = share_years & (logs < logs[is_low, None] + _NEAR) & (logs != logs[is_low, None])
        is_alone, is_largest = none.copy(), none.copy()
        is_close = is_near & (logs > logs[is_low, None] - _NEAR)
        is_alone[is_low] = rows[is_low] >= _DOMINANCE * (is_close @ rows)
        is_largest[is_low] = rows[is_low] >= _DOMINANCE * (is_near * rows).max(axis=1)
        is_one, is_many = logs == 0, rows >= _FEWEST_ROWS
        apart = is_alone | (is_one & is_largest)
        count, total, squares = self.powers - [rows[apart] @ logs[apart] ** k for k in range(3)]
        if count < 4 * _FEWEST_ROWS:
            return none, none
        gap = total / count - logs
        spread = np.sqrt(max(squares / count - (total / count) ** 2, 0))
        is_far = is_alone & (gap > max(_FAR * spread, _TINY_FOR_ONE))
        is_filler = is_far & is_many & ((gap > _TINY) | is_one)
        if is_filler.any():  # The deflated token of a year that has only a few.
            is_like = (np.abs(logs[:, None] - logs[is_filler]) < _NEAR).any(axis=1)
            is_filler |= is_far & is_like & (first == last).all(where=is_filler)
        is_doubtful = is_far & (is_one | (is_many & is_largest))
        is_doubtful |= is_one & is_many & is_largest & (gap > _LOW * spread)
        is_doubtful &= rows * gap**2 > _SHARE_WORTH_A_WARNING * count * spread**2
        return is_filler, is_doubtful & ~is_filler

    @property
    def false_values(self) -> tuple[float, ...]:
        """The logs of the values that are fillers beyond doubt."""
        return tuple(self.lowest.index[self._verdicts[0]].tolist())

    def _shown(self, chosen: Flags) -> str | Private:
        """List the chosen values in the column's units. Only a log of zero points to nobody."""
        logs = self.lowest.index[chosen]
        text = listing((f"{np.exp(log) if self.in_levels else log:.6g}" for log in logs), 3)
        return Private(f" ({text})") if logs.to_numpy().any() else f" ({text})"

    def warnings(self) -> list[DataMessage]:
        """Return a data warning that counts the fillers, and one of values that may be fillers."""
        meaning = "a token amount" if self.in_levels else "log(1 + 0) or the like"
        endings = (
            f"That is taken to be {meaning} for no earnings, so such rows were dropped, as zero "
            "earnings are.",
            f"Such rows were kept, and add much to variances. If that is {meaning} for no "
            "earnings, list it in missing=.",
        )
        return [
            DataMessage(
                Count(int(self.lowest["rows"][chosen].sum()), " row has", " rows have"),
                f" a value of {self.name!r}",
                self._shown(chosen),
                f" that stands out far below the rest. {ending}",
            )
            for chosen, ending in zip(self._verdicts, endings)
            if chosen.any()
        ]


def _cut(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the lowest values, and that of a log of zero, from a table by value."""
    return table[(np.arange(len(table)) < _LOWEST_VALUES) | (table.index == 0)]
