"""Telling a ceiling that holds for some people only from a heap at a round number.

A pile is a value that several rows of one year share. Both a ceiling and rounding make piles, and
two things tell them apart. A ceiling's pile is far larger than the piles near it. And the people at
a ceiling are found at it or below it in other years, whereas those at a heap often earn more.

See docs/explanation/trimming-and-top-codes.md.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from earndyn.data.intake.excerpt import Excerpt
from earndyn.numerics.tolerances import ROUNDING
from earndyn.support.arrays import Floats, Ints

Pile = tuple[int, float]  # A year, and log earnings.
Chain = dict[int, float]  # The log earnings of one supposed ceiling, by year.

_FEWEST_TIES = 3
_FEWEST_VALUES = 10  # A year with fewer distinct values has earnings in brackets.
_PILES_A_YEAR = 16
# A pile's neighbours are the values within this distance in logs, or within this many places.
_NEAR, _NEAR_PLACES = 0.4, 5
# A pile's prominence is its size over that of its third largest neighbour.
_SUSPECT, _PROMINENT, _TOWERING = 2, 3, 5
_MOST_DRIFT = 0.2  # How far a ceiling may move against the median from one wave to the next.
# The share of a pile's people who are at it, of those who are at or above it in the next wave.
_LIKELY, _CERTAIN = 0.6, 0.95
_FEWEST_ROWS, _FEWEST_PEOPLE = 10, 5
_DEVIATE = 4.5


class _Visits(NamedTuple):
    """How often the people at a pile are below, at and above another year's pile."""

    below: int
    at: int
    above: int

    @classmethod
    def total(cls, visits: Collection["_Visits"]) -> "_Visits":
        """Add up the counts of several years."""
        return cls(*map(sum, zip((0, 0, 0), *visits)))

    def are_held(self, share: float) -> bool:
        """Return whether enough rows are at the pile, and make up `share` of those reaching it."""
        return self.at >= max(_FEWEST_ROWS, share * (self.at + self.above))

    @property
    def are_free(self) -> bool:
        """Whether the people pass the pile too often for it to be their ceiling."""
        return self.above >= 5 and self.at < _LIKELY * (self.at + self.above)


class _Wave:
    """One year's log earnings by person, and their distinct values below any known top code."""

    def __init__(self, logs: Floats, top_code: float) -> None:
        """Count the rows at each value of `logs`, and find the median."""
        self.logs = logs
        self.ranked = np.sort(logs[~np.isnan(logs)])
        self.median = self.ranked[len(self.ranked) // 2]
        self.limit = top_code - ROUNDING
        self.values, self.counts = np.unique(
            self.ranked[self.ranked < self.limit], return_counts=True
        )

    def count(self, value: float) -> int:
        """Return the number of rows at a value."""
        return int(np.count_nonzero(self.logs == value))

    def neighbours(self, place: int) -> Floats:
        """Return the sizes of the nine largest piles near `values[place]`, from the largest."""
        low, high = np.searchsorted(self.values, self.values[place] + [-_NEAR, _NEAR])
        before = self.counts[max(min(low, place - _NEAR_PLACES), 0) : place]
        after = self.counts[place + 1 : max(high, place + _NEAR_PLACES + 1)]
        return np.sort(np.concatenate([before, after, np.ones(9)]))[:-10:-1]

    def suspects(self) -> dict[float, float]:
        """Return the prominence of each pile that stands out, from the median up."""
        if len(self.values) < _FEWEST_VALUES:
            return {}
        places = np.flatnonzero((self.counts >= _FEWEST_TIES) & (self.values >= self.median))
        # Heaps shrink towards the top, where a smaller pile is therefore worth a look.
        reaching = len(self.ranked) - np.searchsorted(self.ranked, self.values[places])
        order = np.argsort(-self.counts[places] / np.sqrt(reaching), kind="stable")
        prominences = {}
        for place in places[order[:_PILES_A_YEAR]].tolist():
            # Several ceilings may be each other's neighbours, but hardly nine.
            third, ninth = self.neighbours(place)[[2, 8]]
            prominences[float(self.values[place])] = self.counts[place] / min(third, 3 * ninth)
        return {value: ratio for value, ratio in prominences.items() if ratio >= _SUSPECT}

    def shares_below(self, values: Floats) -> Floats:
        """Return each value's rank in the year, as the share of rows that are not above it."""
        return np.searchsorted(self.ranked, values, side="right") / len(self.ranked)


class Piles:
    """The piles in an excerpt of a sample, and the tests of whether they are ceilings."""

    def __init__(self, excerpt: Excerpt, top_codes: Mapping[int, float]) -> None:
        """Find the piles that stand out, other than the known `top_codes`, which are in logs."""
        self.waves = {
            year: _Wave(logs, top_codes.get(year, np.inf)) for year, logs in zip(*excerpt.table())
        }
        self.prominence = {
            (year, value): ratio
            for year, wave in self.waves.items()
            for value, ratio in wave.suspects().items()
        }

    def sizes(self, piles: Collection[Pile]) -> dict[Pile, int]:
        """Return the number of rows in each of these piles that has any."""
        sizes = {
            pile: self.waves[pile[0]].count(pile[1]) for pile in piles if pile[0] in self.waves
        }
        return {pile: size for pile, size in sizes.items() if size}

    def at_maxima(self, suspected: Collection[Pile]) -> Chain:
        """Return the years' maxima that are top codes of this sample, though not of the file.

        A small group's maximum may be a heap by chance, so it must stand out from the heaps, or be
        among the piles that were `suspected` in the wider sample.
        """
        waves = {y: wave for y, wave in self.waves.items() if wave.ranked[-1] < wave.limit}
        heap = max((np.sort(np.append(w.counts, [1, 1]))[-3] for w in waves.values()), default=1)
        tops = {year: float(wave.values[-1]) for year, wave in waves.items()}
        tied = [year for year in tops if waves[year].counts[-1] >= _FEWEST_TIES]
        clear = [
            year
            for year in tied
            if len((wave := waves[year]).values) >= _FEWEST_VALUES
            and wave.counts[-1] >= min(_FEWEST_ROWS, _FEWEST_TIES * heap)
            and wave.counts[-1] >= _SUSPECT * wave.neighbours(len(wave.values) - 1)[2]
        ]
        codes = {tops[year] for year in (tied if 2 * len(clear) > len(tied) else clear)}
        return {year: top for year, top in tops.items() if top in codes or (year, top) in suspected}

    def are_passed(self, chain: Chain) -> bool:
        """Return whether the people at these piles often pass them in this sample."""
        chain = {year: chain[year] for year in sorted(chain) if year in self.waves}
        return _Visits.total(self._visits(chain).values()).are_free

    def ceilings(self) -> Iterator[tuple[Chain, bool]]:
        """Yield each chain of piles that may be a ceiling, and whether it certainly is one."""
        for chain in self._chains():
            visits = self._visits(chain)
            # A ceiling may hold in some years only, and be a heap in the others.
            held = {year: value for year, value in chain.items() if not visits[year].are_free}
            if self._is_certain(held):
                yield self._completed(held), True
            elif self._is_likely(chain, _Visits.total(visits.values())):
                yield chain, False

    def _chains(self) -> list[Chain]:
        """Link each year's suspect piles to the earlier ones that they most likely continue.

        A ceiling stays where it is, or moves roughly as median earnings do.
        """
        chains: list[Chain] = []
        for year, wave in self.waves.items():
            values = [value for pile_year, value in self.prominence if pile_year == year]
            links = []
            for number, chain in enumerate(chains):
                before, last = next(reversed(chain.items()))
                expected = last + wave.median - self.waves[before].median
                links += [(-1 if v == last else abs(v - expected), number, v) for v in values]
            for distance, number, value in sorted(links):
                if distance <= _MOST_DRIFT and value in values and year not in chains[number]:
                    chains[number][year] = value
                    values.remove(value)
            chains += [{year: value} for value in values]
        return chains

    def _visits(self, chain: Chain) -> dict[int, _Visits]:
        """Count by year where the people are who are in the chain's previous or next pile."""
        years = list(chain)
        is_at = [self.waves[year].logs == chain[year] for year in years]
        visits = {}
        for i, year in enumerate(years):
            beside = np.any([is_at[j] & (j != i) for j in range(len(years)) if abs(j - i) < 2], 0)
            gaps = self.waves[year].logs[beside] - chain[year]
            visits[year] = _Visits(*(int(side.sum()) for side in (gaps < 0, gaps == 0, gaps > 0)))
        return visits

    def _people(self, chain: Chain) -> Ints:
        """Return the positions of the people who are in any of the chain's piles."""
        return np.flatnonzero(np.any([self.waves[y].logs == v for y, v in chain.items()], axis=0))

    def _typical_prominence(self, chain: Chain) -> float:
        """Return the median prominence of a chain's piles."""
        return float(np.median([self.prominence[pile] for pile in chain.items()]))

    def _has_room_above(self, chain: Chain) -> bool:
        """Return whether more rows lie above a chain's piles than in them.

        If not, as in a sample that is cut at some earnings, nobody passes a mere heap either.
        """
        gaps = [self.waves[year].ranked - value for year, value in chain.items()]
        return sum(int((gap > 0).sum() - (gap == 0).sum()) for gap in gaps) > 0

    def _is_certain(self, chain: Chain) -> bool:
        """Return whether the chain is a ceiling beyond doubt.

        People must also fall below it at times, which those on a fixed salary do not. A pile that
        hardly stands out from the heaps needs far more people who never pass it.
        """
        visits = _Visits.total(self._visits(chain).values())
        if not visits.are_held(_CERTAIN) or visits.below < 0.05 * visits.at:
            return False
        is_never_passed = visits.at >= 50 * max(1, 2 * visits.above) and self._has_room_above(chain)
        return len(self._people(chain)) >= _FEWEST_PEOPLE and (
            is_never_passed or self._typical_prominence(chain) >= _PROMINENT
        )

    def _is_likely(self, chain: Chain, visits: _Visits) -> bool:
        """Return whether the chain is like enough to a ceiling to be warned of."""
        if len(self._people(chain)) < 2 * _FEWEST_PEOPLE:
            return False
        if 2 * sum(self.waves[year].median == value for year, value in chain.items()) > len(chain):
            return False  # A pile at the median is the usual value, as 40 is of weekly hours.
        prominence = self._typical_prominence(chain)
        if visits.are_held(_LIKELY) and (prominence >= _PROMINENT or self._has_room_above(chain)):
            return True
        # Rounding would make a like heap in the other years.
        is_lone = len(chain) == 1 and prominence >= 2 * _TOWERING
        return is_lone or (prominence >= _TOWERING and self._hides_higher(chain))

    def _hides_higher(self, chain: Chain) -> bool:
        """Return whether the people at a pile seem to earn more than it says.

        They do if, in the waves before and after, they outrank the people who were just above the
        pile. This shows a ceiling that goes with the job, and not with the person.
        """
        waves = list(self.waves.values())
        at_pile, just_above = [np.zeros(0)], [np.zeros(0)]
        for year, value in chain.items():
            place = list(self.waves).index(year)
            logs = waves[place].logs
            is_at, higher = logs == value, np.sort(logs[logs > value])
            nearest = higher[: np.count_nonzero(is_at) // 2].max(initial=value)
            is_next = (logs > value) & (logs <= min(nearest, value + _NEAR / 2))
            for other in waves[max(place - 1, 0) : place] + waves[place + 1 : place + 2]:
                for ranks, chosen in ((at_pile, is_at), (just_above, is_next)):
                    ranks.append(other.shares_below(other.logs[chosen & ~np.isnan(other.logs)]))
        ours, theirs = np.concatenate(at_pile), np.concatenate(just_above)
        if min(len(ours), len(theirs)) < _FEWEST_ROWS:
            return False
        noise = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
        return bool(ours.mean() - theirs.mean() > _DEVIATE * noise)

    def _completed(self, chain: Chain) -> Chain:
        """Return a certain ceiling with the years added in which its pile did not stand out.

        In such a year the ceiling is a value that the chain's people hardly pass, and that many of
        them share or that is the ceiling of another year.
        """
        people, completed = self._people(chain), dict(chain)
        for year in self.waves.keys() - chain.keys():
            wave = self.waves[year]
            theirs = wave.logs[people][~np.isnan(wave.logs[people])]
            values, counts = np.unique(theirs, return_counts=True)
            shared = values[counts >= max(2, 0.1 * len(theirs))].tolist()
            for value in sorted({*shared, *chain.values()}):
                is_held = 5 * np.count_nonzero(theirs > value) <= np.count_nonzero(theirs == value)
                if is_held and value < wave.limit and wave.count(value):
                    completed.setdefault(year, value)
        return completed
