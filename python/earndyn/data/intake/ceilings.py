"""What a sample shows of its top codes: each year's maximum, and any ceilings below it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from earndyn.data.intake.excerpt import Excerpt
from earndyn.data.intake.maxima import TOP_CODE_WARNING, Maxima
from earndyn.data.intake.piles import Pile, Piles
from earndyn.support.data_checks import DataCheck
from earndyn.support.messages import DataMessage

CEILING_WARNING = "below the file's highest earnings"
EXCERPT = "excerpt"  # The key of the data check whose evidence is a sample's excerpt.


def _no_warnings(excerpt: Excerpt) -> list[DataMessage]:
    """Return no warning, since a sample's log judges its excerpt in the light of earlier ones."""
    return []


def excerpt_check(excerpt: Excerpt) -> DataCheck:
    """Return the data check that carries an excerpt to the sample's log, adding it over files."""
    return DataCheck(EXCERPT, excerpt, _no_warnings)


class Ceiling(NamedTuple):
    """One ceiling below the file's maximum, with the excerpt's number of rows in each pile."""

    piles: dict[Pile, int]
    is_certain: bool

    def only(self, piles: Collection[Pile]) -> "Ceiling":
        """Return the ceiling with only those of its piles that are listed."""
        return self._replace(piles={pile: n for pile, n in self.piles.items() if pile in piles})


@dataclass(frozen=True)
class Ceilings:
    """The yearly `maxima` of the column `name` as it was read, and the `lower` ceilings.

    The maxima are the whole file's, since a selection may have few rows at its top code. The lower
    ceilings are judged again in each selection. A value that fewer than `fewest` people share is
    never shown.
    """

    name: str
    in_logs: bool
    fewest: int
    maxima: Maxima
    lower: tuple[Ceiling, ...] = ()

    @property
    def log_top_codes(self) -> dict[int, float]:
        """The log of each year's top code, for the years whose maximum is one."""
        codes = self.maxima.top_codes
        return codes if self.in_logs else {y: float(np.log(c)) for y, c in codes.items() if c > 0}

    @property
    def certain(self) -> frozenset[Pile]:
        """The piles that are lower ceilings beyond doubt."""
        return frozenset(pile for each in self.lower if each.is_certain for pile in each.piles)

    def judged(self, excerpt: Excerpt) -> "Ceilings":
        """Return the ceilings of the sample or selection whose excerpt is given.

        A ceiling of the wider sample stays, unless nobody here is at it or its people here pass it.
        """
        piles = Piles(excerpt, self.log_top_codes)
        chains = [*piles.ceilings()]
        chains.append((piles.at_maxima({pile for each in self.lower for pile in each.piles}), True))
        candidates = [Ceiling(piles.sizes(chain.items()), is_sure) for chain, is_sure in chains]
        candidates += [
            each._replace(piles=piles.sizes(each.piles))
            for each in self.lower
            if not piles.are_passed(dict(each.piles.keys()))
        ]
        return replace(self, lower=_without_overlaps(candidates))

    def within(self, first: int, last: int) -> "Ceilings":
        """Return the ceilings with the lower ones cut to the years from `first` to `last`."""
        cut = (each.only([p for p in each.piles if first <= p[0] <= last]) for each in self.lower)
        return replace(self, lower=_without_overlaps(cut))

    def untreated(self, treated: Collection[Pile]) -> "Ceilings":
        """Return the lower ceilings that a rule for top codes leaves, given the piles it treats."""
        left = (each.only(each.piles.keys() - set(treated)) for each in self.lower)
        return replace(self, lower=_without_overlaps(e._replace(is_certain=False) for e in left))

    def place_of(self, ceiling: Ceiling) -> str:
        """Say where a ceiling lies in the column's units, as in " at 50,000", if that may be."""
        logs = sorted(value for (_, value), n in ceiling.piles.items() if n >= self.fewest)
        ends = [f"{v:.8g}" if self.in_logs else f"{np.exp(v):,.10g}" for v in logs[:1] + logs[-1:]]
        return f" at {' to '.join(dict.fromkeys(ends))}" if ends else ""

    def warnings(self) -> list[DataMessage]:
        """Return a data warning for each lower ceiling."""
        certain = (
            f"{TOP_CODE_WARNING}, since the people who reach that ceiling do not pass it. This "
            "understates variances. Impute them with top_codes(), or drop them with "
            "top_codes('drop'). If a column holds each row's own ceiling, name it in at=."
        )
        doubtful = (
            "That may be a lower ceiling for some people, which understates variances. If it is, "
            "top_codes treats it only if at= gives it, as a column that holds each row's own code."
        )
        return [
            DataMessage(
                f"Values of {self.name!r} pile up{self.place_of(each)}, {CEILING_WARNING}. "
                f"{certain if each.is_certain else doubtful}"
            )
            for each in self.lower
        ]


def _without_overlaps(ceilings: Iterable[Ceiling]) -> tuple[Ceiling, ...]:
    """Return the ceilings that have piles, with those that share a pile made into one.

    A doubtful ceiling instead loses the piles that belong to a certain one.
    """
    distinct: list[Ceiling] = []
    for ceiling in sorted(ceilings, key=lambda each: not each.is_certain):
        for other in [each for each in distinct if each.piles.keys() & ceiling.piles.keys()]:
            if other.is_certain == ceiling.is_certain:
                distinct.remove(other)
                ceiling = ceiling._replace(piles=other.piles | ceiling.piles)
            else:
                ceiling = ceiling.only(ceiling.piles.keys() - other.piles.keys())
        distinct += [ceiling] if ceiling.piles else []
    return tuple(sorted(distinct, key=lambda each: min(value for _, value in each.piles)))
