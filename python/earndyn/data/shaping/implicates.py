"""Finding the implicates of multiply imputed data, and choosing the rows of one of them.

Some rows belong to no implicate: those whose implicate is missing, and the original data that Stata
numbers 0. Such a *shared* row serves every implicate that has no version of it.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.codes import blanked
from earndyn.data.intake.columns import Roles
from earndyn.data.intake.derived import Derived, numbers_of
from earndyn.data.intake.duplicates import kind_by_name
from earndyn.data.intake.schema import Schema
from earndyn.data.layouts.wide import wave_key
from earndyn.data.readers.cells import ColumnType, cell_text
from earndyn.data.readers.source import Source, plain_name
from earndyn.support.arrays import Flags, Ints
from earndyn.support.errors import EarndynError

# The names under which Stata's mi and ice, R's mice and SPSS number the original data 0.
_WITH_ORIGINAL = re.compile(r"x?_?mi_m|_mj|\.imp|imputation_")
_MOST_IMPLICATES = 1_000
# Each implicate must have this share of all person-years, or the lower if its name leaves no doubt.
_COVERAGE, _COVERAGE_IF_NAMED = 0.8, 0.5
_OTHERWISE = (
    "If it numbers jobs, spells or months, add them up with collapse='sum', or choose one with "
    "where=."
)


class Implicate(NamedTuple):
    """One value of the column `name`. `has_original` says that 0 marks the original data."""

    name: str
    value: Hashable
    has_original: bool


def _values(source: Source, schema: Schema, name: str) -> tuple[Ints, list[Hashable]]:
    """Return each row's position among a column's values, or -1 if missing, and those values."""
    codes = [*schema.codes.unreal, *schema.codes.named_for(name)]
    positions, cells = pd.factorize(blanked(source.column(name, ColumnType.LABELS), codes))
    if len(cells) > _MOST_IMPLICATES:
        raise EarndynError(
            f"Column {name!r} has over {_MOST_IMPLICATES:,} values, so it does not number "
            f"implicates. {_OTHERWISE}"
        )
    words = map(cell_text, cells)  # One file may hold the number 1, and another the text.
    return positions, [key if isinstance(key := wave_key(w), int) else w for w in words]


def _occasions(source: Source, schema: Schema, time: str) -> Ints:
    """Number the rows so that those of one person and time have the same number."""
    wanted = [*map(schema.label_request, schema.roles.ids), (time, ColumnType.VALUES)]
    frame = pd.DataFrame({i: pd.factorize(c)[0] for i, c in enumerate(source.columns(wanted))})
    return frame.groupby(list(frame), sort=False).ngroup().to_numpy()


@dataclass(frozen=True)
class Tally:
    """What a file shows of the column of implicates, by value. The tallies of several files add.

    It counts the rows, those with an outcome, the person-years, and the rows that `where=` keeps.
    `in_all` counts the person-years that any value has, with 0 (True) and without it (False).
    """

    rows: Counter[Hashable]
    outcomes: Counter[Hashable]
    occasions: Counter[Hashable]
    kept: Counter[Hashable]
    in_all: Counter[bool]

    @classmethod
    def of(
        cls,
        source: Source,
        schema: Schema,
        name: str,
        time: str,
        outcomes: Sequence[Roles],
        kept: Ints | slice,
    ) -> "Tally":
        """Count a source's rows by the column `name`. `time` is its column of years or dates."""
        source.require(schema.roles.outcome)
        positions, values = _values(source, schema, name)

        def by_value(rows: Flags | Ints | slice) -> Counter[Hashable]:
            """Count some of the rows by their value."""
            counts = np.bincount(positions[rows] + 1, minlength=len(values) + 1)[1:]
            return Counter(dict(zip(values, counts.tolist())))

        known: Counter[Hashable] = Counter()
        for roles in (roles for roles in outcomes if source.has(roles.outcome)):
            amounts = numbers_of(source, schema, roles.outcome)
            known += by_value(amounts >= 0 if roles.earnings else ~np.isnan(amounts))
        occasions = _occasions(source, schema, time)
        firsts = ~pd.DataFrame({"at": occasions, "in": positions}).duplicated().to_numpy()
        is_zero = np.array([*(value == 0 for value in values), False])[positions]
        # A file with one value may be one of several that each hold an implicate of everyone.
        in_all = {
            with_zero: len(np.unique(occasions[(positions >= 0) & (with_zero | ~is_zero)]))
            for with_zero in ((True, False) if len(values) > 1 else ())
        }
        return cls(by_value(slice(None)), known, by_value(firsts), by_value(kept), Counter(in_all))

    def __add__(self, other: "Tally") -> "Tally":
        """Add two files' counts."""
        return Tally(
            *(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values()))
        )

    def _has_original(self, name: str) -> bool:
        """Return whether 0 marks the original data, and is no implicate.

        The original has fewer outcomes than the implicates, or more rows, by well over what they
        differ among themselves.
        """
        others = [value for value in self.rows if value != 0]
        if 0 not in self.rows or not others:
            return False
        outcomes, rows = (
            [counts[value] for value in others] for counts in (self.outcomes, self.rows)
        )
        return bool(
            _WITH_ORIGINAL.fullmatch(plain_name(name))
            or self.outcomes[0] < min(outcomes) - 3 * np.ptp(outcomes)
            or self.rows[0] > max(rows) + 3 * np.ptp(rows)
        )

    def implicates(self, name: str) -> list[Implicate]:
        """Return the implicates in order, or refuse a column that numbers something else."""
        if not self.rows:
            raise EarndynError(f"Column {name!r} is missing in every row, so it has no implicates.")
        has_original = self._has_original(name)
        values = [value for value in self.rows if not (has_original and value == 0)]
        values.sort(key=lambda value: (isinstance(value, str), value))
        kind = kind_by_name(name)
        covered = [self.occasions[value] for value in values]
        share = min(covered) / max(*covered, self.in_all[not has_original])
        if (
            share < (_COVERAGE_IF_NAMED if kind == "implicates" else _COVERAGE)
            or (has_original and len(values) == 1 and kind != "implicates")
            or (kind in ("months", "jobs") and "imp" not in plain_name(name))
        ):
            raise EarndynError(
                f"Column {name!r} does not seem to number implicates, which are imputed copies of "
                f"the same person-years. {_OTHERWISE} If some value marks the rows that were not "
                "imputed, list it in missing=."
            )
        kept = [value for value in values if self.kept[value]] or values
        return [Implicate(name, value, has_original) for value in kept]


class OneImplicate(Derived):
    """The rows of one implicate, with the shared rows of which it has no version."""

    def __init__(
        self, source: Source, schema: Schema, implicate: Implicate, time: str, may_repeat: bool
    ) -> None:
        """Choose an implicate. With `may_repeat`, a person may have several rows at one `time`."""
        super().__init__(source, schema)
        self.implicate = implicate
        self.time = time
        self.may_repeat = may_repeat
        self.rules = [f"one implicate of {implicate.name}"]

    @cached_property
    def rows(self) -> Ints:
        name, value, has_original = self.implicate
        positions, values = _values(self.source, self.schema, name)
        is_own = np.array([*(other == value for other in values), False])[positions]
        is_original = np.array([*(has_original and other == 0 for other in values), False])[
            positions
        ]
        is_shared = is_original | (positions < 0)
        if is_shared.any() and is_own.any():
            is_shared &= ~self._replaced(is_own, is_shared, is_original)
        return np.flatnonzero(is_own | is_shared)

    def _replaced(self, is_own: Flags, is_shared: Flags, is_original: Flags) -> Flags:
        """Flag the shared rows of which the implicate has its own version.

        Where a person has several jobs at one time, the implicate may hold only some of them. Those
        are the ones whose shared row has no outcome, or the same outcome.
        """
        occasions = _occasions(self.source, self.schema, self.time)
        n_own, n_shared = (
            np.bincount(occasions[rows], minlength=len(occasions))[occasions]
            for rows in (is_own, is_shared)
        )
        if not self.may_repeat:
            return n_own > 0
        amounts = numbers_of(self.source, self.schema, self.roles.outcome)
        rows = np.flatnonzero((is_own | is_shared) & (n_own > 0) & ~np.isnan(amounts))
        frame = pd.DataFrame({"at": occasions[rows], "amount": amounts[rows], "own": is_own[rows]})
        frame["copy"] = frame.groupby(list(frame)).cumcount()
        is_matched = np.isnan(amounts)
        is_matched[rows] = frame.duplicated(["at", "amount", "copy"], keep=False).to_numpy()
        return (n_own > 0) & (is_matched | (is_original & (n_own >= n_shared)))
