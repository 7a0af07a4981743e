"""Which moments of the distribution exist for a range of ages, and what each of them is called."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from earndyn import _core
from earndyn.support.arrays import Floats, Ints

# A moment's statistic, and what it is of. A column that does not apply holds NONE.
KEYS = ["statistic", "horizon", "age", "year", "rank", "shock", "at_most"]
NONE = -1
BY_AGE = ("nonemployment", "geometric_mean", "variance")
OF_ARC_CHANGES = ("arc_sd", "arc_skewness", "arc_kurtosis")
OF_IMPULSES = ("shock", "response")
OF_LIFETIMES = ("lifetime_earnings", "years_worked")
OF_LOG_CHANGES = ("sd", "skewness", "kurtosis", "p90_p10", "kelley", "crow_siddiqui")
STATISTICS = (*BY_AGE, *OF_ARC_CHANGES, *OF_IMPULSES, *OF_LIFETIMES, *OF_LOG_CHANGES)
GROUPINGS = ("all", "year", "age", "rank")
HORIZONS, LEADS = (1, 5), (1, 2, 3, 4, 6, 11)
# A rank group is named by the percentile at which it ends.
_TENS = tuple(range(10, 100, 10))
CHANGE_RANKS = (1, *_TENS, 95, 99, 100)
IMPULSE_RANKS = (5, 10, 30, 50, 70, 90, 95, 100)
SHOCK_RANKS = (2, 5, 10, 30, 50, 70, 90, 95, 98, 100)
LIFETIME_RANKS = (1, 5, *_TENS, 95, 97, 99, 100)
LOG_CHANGE_RANKS = (*_TENS, 100)
# The share of a cell that lies beyond the outermost quantile of a statistic.
_TAILS = {"p90_p10": 0.1, "kelley": 0.1, "crow_siddiqui": 0.025}
Pools = list[tuple[int, int]]


class Key(NamedTuple):
    """What one moment is. `age` is the first of the ages that it pools."""

    statistic: str
    horizon: int = NONE
    age: int = NONE
    year: int = NONE
    rank: int = NONE
    shock: int = NONE
    at_most: int = NONE

    def __str__(self) -> str:
        """Return the moment's name, such as "kelley[horizon=5,age=30]"."""
        given = ",".join(f"{k}={v}" for k, v in zip(KEYS[1:], self[1:]) if v != NONE)
        return f"{self.statistic}[{given}]" if given else self.statistic

    @classmethod
    def named(cls, name: str) -> "Key":
        """Return the key that has this name."""
        statistic, _, given = name.rstrip("]").partition("[")
        pairs = (part.split("=") for part in given.split(",") if part)
        return cls(statistic, **{column: int(value) for column, value in pairs})


def key_table(keys: list[Key]) -> pd.DataFrame:
    """Return the keys as a table, which is blank where a column does not apply."""
    table = pd.DataFrame(keys, columns=KEYS)
    numbers = table[KEYS[1:]].astype("Int64")
    return table[["statistic"]].join(numbers.mask(numbers == NONE))


@dataclass(frozen=True)
class Layout:
    """The moments that are computed for some ages, years and floor, in the order of `keys`.

    Only the sets that hold one of the `statistics` are computed, and log changes only by the
    `groupings`.
    """

    ages: tuple[int, int]
    years: tuple[int, int]
    floor: float
    statistics: frozenset[str] = frozenset(STATISTICS)
    groupings: tuple[str, ...] = GROUPINGS

    @property
    def n_ages(self) -> int:
        """The number of ages."""
        return self.ages[1] - self.ages[0] + 1

    def _pools(self, statistics: tuple[str, ...], starts: list[int], lead: int) -> Pools:
        """Return pools of ages by position, which end early enough to look `lead` years ahead.

        If the ages are too few for that, one pool remains, for the shorter horizons.
        """
        last = max(self.n_ages - 1 - lead, min(starts[1] - 1, self.n_ages - 3))
        ends = [*(start - 1 for start in starts[1:]), last]
        pools = [(start, min(end, last)) for start, end in zip(starts, ends) if start <= last]
        return [] if self.statistics.isdisjoint(statistics) else pools

    @cached_property
    def _sets(self) -> tuple[Pools, Pools, list[int], list[str]]:
        """The pools of arc changes and of impulses, the profiles' ages, and the groupings."""
        return (
            self._pools(OF_ARC_CHANGES, [2, *range(5, self.n_ages + 5, 5)], 6),
            self._pools(OF_IMPULSES, [2, 10], 11),
            [] if self.statistics.isdisjoint(OF_LIFETIMES) else [*range(0, self.n_ages, 5)],
            [] if self.statistics.isdisjoint(OF_LOG_CHANGES) else [*self.groupings],
        )

    def calculator(self) -> _core.DistributionSums:
        """Return the core's object that computes these moments. Each thread needs its own."""
        changes, impulses, profile, groupings = self._sets
        ranks = CHANGE_RANKS, IMPULSE_RANKS, SHOCK_RANKS, LIFETIME_RANKS, LOG_CHANGE_RANKS
        return _core.DistributionSums(
            self.n_ages, self.years[1] - self.years[0] + 1, self.floor, changes, impulses,
            [each[:-1] for each in ranks], profile, [*map(GROUPINGS.index, groupings)],
        )  # fmt: skip

    def _core_cells(self) -> list[tuple[Key, int]]:
        """Return the key of each of the core's results, and how many ages it pools."""
        (changes, impulses, profile, groupings), product = self._sets, itertools.product
        first, ages = self.ages[0], range(self.ages[0], self.ages[1] + 1)
        cells = [(Key(name, age=age), 1) for age, name in product(ages, BY_AGE)]
        for number, (start, end) in enumerate(changes):
            age = first + changes[number - number % 2][0]  # Pools are averaged in pairs.
            for rank, horizon, name in product(CHANGE_RANKS, HORIZONS, OF_ARC_CHANGES):
                cells.append((Key(name, horizon, age, rank=rank), end - start + 1))
        for (start, end), rank, shock, lead in product(impulses, IMPULSE_RANKS, SHOCK_RANKS, LEADS):
            key = Key("response", lead - 1, first + start, rank=rank, shock=shock)
            cells.append((key if lead > 1 else Key("shock", NONE, *key[2:]), end - start + 1))
        for age, rank in product(profile, LIFETIME_RANKS):
            cells.append((Key("lifetime_earnings", age=first + age, rank=rank), 1))
        cells += [(Key("years_worked", at_most=n), 1) for n in range(self.n_ages + 1) if profile]
        groups = {
            "year": range(self.years[0], self.years[1] + 1),
            "age": ages,
            "rank": LOG_CHANGE_RANKS,
        }
        for by in groupings:
            pooled = 1 if by in ("year", "age") else self.n_ages
            for horizon, group, name in product(HORIZONS, groups.get(by, [NONE]), OF_LOG_CHANGES):
                cells.append((Key(name, horizon, **{by: group} if by in groups else {}), pooled))
        return cells

    @cached_property
    def _index(self) -> tuple[list[Key], Ints, Floats]:
        """The keys, the key to which each core result belongs, and its people per person-year."""
        cells = self._core_cells()
        places = {key: place for place, key in enumerate(dict.fromkeys(key for key, _ in cells))}
        shares = [_TAILS.get(key.statistic, 1) / pooled for key, pooled in cells]
        keys = [*places, *map(Key, BY_AGE)]
        return keys, np.array([places[key] for key, _ in cells]), np.array(shares)

    @property
    def keys(self) -> list[Key]:
        """What each moment is. The last three are the means over ages of the moments by age."""
        return self._index[0]

    def moments(self, core_values: Floats) -> Floats:
        """Return the moments in the order of `keys`, or NaN, from the core's results."""
        places = self._index[1]
        core_values = np.where(np.isfinite(core_values), core_values, np.nan)
        by_age = core_values[: len(BY_AGE) * self.n_ages].reshape(self.n_ages, -1)
        with np.errstate(invalid="ignore"):
            means = np.nansum(by_age, axis=0) / np.count_nonzero(~np.isnan(by_age), axis=0)
        return np.append(np.bincount(places, core_values) / np.bincount(places), means)

    def counts(self, core_counts: Floats) -> tuple[Floats, Floats]:
        """Return the person-years behind each moment, and a lower bound on its distinct people.

        A person counts at most once at each age. A quantile rests on the people beyond it.
        """
        _, places, shares = self._index
        people = np.full(places.max() + 1, np.inf)
        np.minimum.at(people, places, np.floor(core_counts * shares + 1e-6))
        by_age = core_counts[: len(BY_AGE) * self.n_ages].reshape(self.n_ages, -1)
        rows = np.append(np.bincount(places, core_counts), by_age.sum(axis=0))
        return rows, np.append(people, by_age.max(axis=0))
