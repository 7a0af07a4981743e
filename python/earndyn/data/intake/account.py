"""The sample account: rows and people left after each rule."""

import itertools
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import pandas as pd

from earndyn.data.intake.strata import Strata
from earndyn.support.data_checks import DataCheck, merged
from earndyn.support.errors import EarndynError, listing
from earndyn.support.limits import MAX_WAVES
from earndyn.support.messages import DataMessage

ALL_OUTCOMES = "all outcomes"
ROWS_READ = "rows read"
PLACED = "id and year present"


class Entry(NamedTuple):
    """One line of the sample account: a rule, and the rows and people that are left after it."""

    rule: str
    rows: int
    people: int


class Stage(NamedTuple):
    """The account entries and data checks from reading, or from one rule.

    The stages of the files of a register (a panel that is read file by file) add up.
    """

    entries: tuple[Entry, ...] = ()
    checks: tuple[DataCheck, ...] = ()
    strata: tuple[Strata, ...] = ()  # Those of each file that was read, if the survey has any.

    def plus(self, other: "Stage") -> "Stage":
        """Combine two files' records of one step of sample selection, to report on the whole panel.

        The counts of rows and people left are added, and the evidence of data problems is pooled. A
        file has no entries beyond the one that emptied it, so absent entries count as zero.
        """
        pairs = itertools.zip_longest(self.entries, other.entries, fillvalue=Entry("", 0, 0))
        entries = (Entry(a.rule or b.rule, a.rows + b.rows, a.people + b.people) for a, b in pairs)
        return Stage(tuple(entries), merged(self.checks, other.checks), self.strata + other.strata)


class NoRowsError(EarndynError):
    """The error that nothing is left of a sample, which is harmless in one file of a register."""

    stages: tuple[Stage, ...] = ()  # The stages that led to the empty sample.

    def after(self, *stages: Stage) -> "NoRowsError":
        """Attach the counts and data checks of the steps that emptied the sample, and return self.

        A file that is left with no rows can then still be counted in the whole panel's report.
        """
        self.stages = stages
        return self


Waves = frozenset[int]


def _lost_wave_warnings(
    rule: str, advice: str, differences: int, waves: tuple[Waves, Waves]
) -> list[DataMessage]:
    """Return a data warning if a rule emptied any wave, given the waves before and after it."""
    before, after = waves
    lost = sorted(year for year in before - after if year - differences >= min(before))
    if not lost or not after:  # A rule that leaves nothing at all is an error.
        return []
    return [
        DataMessage(
            f"The rule '{rule}' drops the whole wave{'s' if len(lost) > 1 else ''} of "
            f"{listing(lost, MAX_WAVES)}. {advice}"
        )
    ]


def _joined_waves(ours: tuple[Waves, Waves], theirs: tuple[Waves, Waves]) -> tuple[Waves, Waves]:
    """Merge two files' pairs of the waves seen before a rule and the waves seen after it."""
    return ours[0] | theirs[0], ours[1] | theirs[1]


def lost_waves(
    rule: str, before: Iterable[int], after: Iterable[int], advice: str, differences: int = 0
) -> DataCheck:
    """Return a data check that names the waves in which a rule leaves no row in any file.

    Changes over `differences` years cannot end in a panel's first `differences` years, so those
    years are not named.
    """
    waves = frozenset(map(int, before)), frozenset(map(int, after))
    judge = partial(_lost_wave_warnings, rule, advice, differences)
    return DataCheck(f"waves lost to {rule}", waves, judge, _joined_waves)


def with_losses(entries: Iterable[Entry]) -> list[Entry]:
    """Return the lines of reading that are worth reporting.

    They are the first, any that drop rows, and those that the user asked for, such as a sum of
    spells. Those come before the rows are placed with their person and year.
    """
    first, *_ = entries = list(entries)
    asked = itertools.takewhile(lambda entry: entry.rule != PLACED, entries)
    rules = {entry.rule for entry in asked if not entry.rule.endswith(" present")}
    return [
        first,
        *(b for a, b in itertools.pairwise(entries) if b.rows < a.rows or b.rule in rules),
    ]


def account_table(entries: Iterable[Entry]) -> pd.DataFrame:
    """Return the account as a table, with the rows and people that each rule dropped."""
    table = pd.DataFrame(list(entries), columns=list(Entry._fields))
    # With several outcomes, each has a run of entries, and the last is of them all.
    starts = table.index == 0
    if table["rule"].iloc[-1] == ALL_OUTCOMES:
        outcome = table["rule"].str.partition(": ")[0]
        starts = outcome != outcome.shift()
    for unit in ("rows", "people"):
        table[f"{unit}_dropped"] = (-table[unit].diff()).where(~starts, 0).astype(int)
    return table
