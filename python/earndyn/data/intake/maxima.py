"""Each year's highest earnings and how many rows share it: the mark of a top code."""

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from earndyn.support.arrays import Floats, Ints
from earndyn.support.blocks import each_block
from earndyn.support.errors import listing
from earndyn.support.limits import MAX_WAVES
from earndyn.support.messages import Count, DataMessage

TOP_CODE_WARNING = "They look top-coded"
MAXIMA = "maxima"  # The key of the data check whose evidence starts with the maxima as read.
_FEWEST_TIES = 3
_SHARE_WORTH_A_WARNING = 0.005


@dataclass(frozen=True)
class Maxima:
    """Each year's highest value and its ties. The maxima of several files add up.

    `by_year` maps a year to its highest value, the number of rows at it, and the number of all
    rows.
    """

    by_year: dict[int, tuple[float, int, int]]

    @classmethod
    def of(cls, values: Floats, years: Ints) -> "Maxima":
        """Find each year's maximum and count its ties, ignoring missing values."""
        return reduce(operator.add, each_block(cls._of_block, values, years))

    @classmethod
    def _of_block(cls, values: Floats, years: Ints) -> "Maxima":
        """Find each year's maximum and count its ties within one block of rows."""
        first = int(years.min())
        wave = years - np.intp(first)
        size = int(years.max()) - first + 1
        highest = np.full(size, -np.inf)
        if (is_missing := np.isnan(values)).any():
            values, wave = values[~is_missing], wave[~is_missing]
        np.maximum.at(highest, wave, values)
        counts = np.bincount(wave, minlength=size)
        candidates = np.flatnonzero(values >= highest[highest > -np.inf].min(initial=np.inf))
        tied = np.bincount(
            wave[candidates][values[candidates] == highest[wave[candidates]]], minlength=size
        )
        by_wave = zip(highest.tolist(), tied.tolist(), counts.tolist())
        return cls({first + i: row for i, row in enumerate(by_wave) if row[2]})

    def __add__(self, other: "Maxima") -> "Maxima":
        """Combine the yearly maxima of two files, and add up the rows that are tied at each."""
        merged = dict(self.by_year)
        for year, theirs in other.by_year.items():
            both = [theirs, merged.get(year, (-np.inf, 0, 0))]
            highest = max(row[0] for row in both)
            tied = sum(row[1] for row in both if row[0] == highest)
            merged[year] = highest, tied, both[0][2] + both[1][2]
        return Maxima(dict(sorted(merged.items())))

    @property
    def top_codes(self) -> dict[int, float]:
        """The apparent top code of each year that has one.

        It is a maximum that three or more rows share, or that equals such a code of another year.
        """
        codes = {highest for highest, tied, _ in self.by_year.values() if tied >= _FEWEST_TIES}
        return {year: row[0] for year, row in self.by_year.items() if row[0] in codes}

    @property
    def tied(self) -> dict[int, int]:
        """The number of rows at the maximum, for each year with enough ties for a warning."""
        return {
            year: tied
            for year, (_, tied, count) in self.by_year.items()
            if max(_FEWEST_TIES, _SHARE_WORTH_A_WARNING * count) <= tied < count
        }

    def warnings(self, usable: "Maxima", *, name: str, can_mend: bool) -> list[DataMessage]:
        """Return a data warning of top-coding if some year has many ties at its maximum.

        The warning then counts all the rows that `top_codes` acts on. `usable` holds the maxima of
        the rows that were not dropped for some other column. `can_mend` says whether top codes can
        be imputed or dropped, which is not so for residuals.
        """
        codes = self.top_codes
        coded = {y: tied for y, (top, tied, _) in usable.by_year.items() if top == codes.get(y)}
        if coded.keys().isdisjoint(self.tied):
            return []
        remedy = (
            "Impute them with top_codes(), or drop them with top_codes('drop'); in a study, "
            'top_codes = "impute". Trimming does not remove them, because it keeps tied rows.'
            if can_mend
            else "Give the earnings themselves, whose top codes can be imputed or dropped."
        )
        return [
            DataMessage(
                Count(
                    sum(coded.values()),
                    f" value of {name!r} equals its",
                    f" values of {name!r} equal their",
                ),
                " year's maximum, in "
                f"{listing(coded, MAX_WAVES)}. {TOP_CODE_WARNING}, which understates variances. "
                f"{remedy}",
            )
        ]
