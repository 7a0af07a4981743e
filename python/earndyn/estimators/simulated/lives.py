"""People's earnings at each age, and the pattern in which a simulation must observe its people."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from earndyn.data.intake.checks import LOG_OF_ZERO
from earndyn.data.intake.placing import Placing
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.shard import Shard
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register import Register
from earndyn.support.arrays import Array, Flags, Floats, Ints
from earndyn.support.errors import EarndynError


class Pattern(NamedTuple):
    """When people are observed: windows of ages by cohort, the waves, and the rate of gaps.

    Each row of `windows` has a birth year, the first and last age, and the share of people.
    """

    windows: Floats
    waves: Ints
    gap_rate: float
    needs_pay: bool = False  # Whether people who never earn anything are unknown to the data.

    @classmethod
    def complete(cls, ages: tuple[int, int]) -> "Pattern":
        """Return the pattern of one cohort that is seen at every age."""
        return cls(np.array([[0.0, *ages, 1.0]]), np.arange(ages[0], ages[1] + 1), 0.0)

    def _possible(self, windows: Floats, ages: Ints) -> tuple[Flags, Flags]:
        """Flag the waves within each window, and those at its ends, as ages by windows."""
        birth, first, last = windows.T[:3].astype(int)
        age = ages[:, None]
        is_within = (age >= first) & (age <= last) & np.isin(birth + age, self.waves)
        return is_within, (age == first) | (age == last)

    def drawn(self, people: int, ages: Ints, random: np.random.Generator) -> tuple[Flags, Ints]:
        """Draw who is seen, as ages by people, and return that with the people's birth years."""
        shares = np.cumsum(self.windows[:, 3]) / self.windows[:, 3].sum()
        chosen = np.searchsorted(shares, (np.arange(people) + 0.5) / people)
        seen, is_end = (flags[:, chosen] for flags in self._possible(self.windows, ages))
        if self.gap_rate:
            seen &= is_end | (random.random(seen.shape, np.float32) >= self.gap_rate)
        return seen, self.windows[chosen, 0].astype(int)

    def with_gaps_of(self, seen_rows: float, ages: Ints) -> "Pattern":
        """Return the pattern whose rate of gaps leaves so many rows, in the units of its shares."""
        within, is_end = self._possible(self.windows, ages)
        possible, inner = (f.sum(axis=0) @ self.windows[:, 3] for f in (within, within & ~is_end))
        return self._replace(
            gap_rate=float(np.clip((possible - seen_rows) / max(inner, 1e-9), 0, 1))
        )


def _of_shard(
    ages: tuple[int, int], zero_waves: Ints | None, covariates: Covariates, shard: Shard
) -> tuple[Floats, Floats, Ints, Array]:
    """Return some people's earnings as ages by people, and their weights, births and units.

    In any `zero_waves`, a person who has no row in the source gets zero earnings.
    """
    rows = shard.rows
    if rows.has_yearly_weights:
        raise EarndynError(
            "These moments follow each person for many years, so a person needs one weight. Make "
            "the panel with weights_by='person', and no weights for attrition."
        )
    age = rows.age
    used = (age >= ages[0]) & (age <= ages[1]) & ~np.isnan(shard.values)
    person, logs = rows.by_row(np.arange(rows.n_people))[used], shard.values[used]
    people = np.flatnonzero(np.bincount(person, minlength=1))
    earnings = np.full((ages[1] - ages[0] + 1, rows.n_people), np.nan, np.float32)
    earnings[age[used] - ages[0], person] = np.where(
        logs < LOG_OF_ZERO / 2, 0, np.exp(logs.clip(None, 80))
    )
    weights = np.ones(rows.n_people) if rows.weights is None else rows.weights
    births = rows.grid.births[rows.cohort]
    if zero_waves is not None:
        is_absent = np.isin(births + np.arange(ages[0], ages[1] + 1)[:, None], zero_waves)
        origins = rows.records.origin[rows.records.starts[:-1]]
        person, year = Placing(covariates.source, covariates.schema).years_with_rows(origins)
        place = year - births[person] - ages[0]
        is_within = (place >= 0) & (place < len(earnings))
        is_absent[place[is_within], person[is_within]] = False
        earnings[is_absent] = 0
    return earnings[:, people], weights[people], births[people], rows.unit_labels[people]


@dataclass(frozen=True, eq=False)
class Lives:
    """Earnings in single precision as ages by people, with NaN where they are not known."""

    ages: Ints
    earnings: Floats
    weights: Floats
    births: Ints
    units: Array  # The label of each person's sampling unit.

    @classmethod
    def of(
        cls, store: Sample | Register, ages: tuple[int, int], zero_waves: Ints | None = None
    ) -> Self:
        """Gather a store's people. Of each file of a register, only these arrays are kept."""
        parts = zip(
            *store.map_with_columns(partial(_of_shard, ages, zero_waves), "Earnings by age")
        )
        earnings, weights, births, units = (np.concatenate(each, axis=-1) for each in parts)
        if not len(weights):
            raise EarndynError(f"Nobody is seen at the ages {ages[0]} to {ages[1]}. Change ages=.")
        weights = (weights / weights.mean()).astype(np.float32)
        return cls(
            np.arange(ages[0], ages[1] + 1), np.ascontiguousarray(earnings), weights, births, units
        )

    def taken(self, people: Flags) -> Self:
        """Return the lives of the flagged people."""
        rest = (array[people] for array in (self.weights, self.births, self.units))
        return type(self)(self.ages, np.compress(people, self.earnings, axis=1), *rest)

    def pattern(self, waves: Ints, min_count: int) -> Pattern:
        """Summarise when people are seen. A window that too few share is widened, or left out."""
        seen = ~np.isnan(self.earnings)
        first, last = self.ages[seen.argmax(axis=0)], self.ages[-1] - seen[::-1].argmax(axis=0)
        codes = (self.births.astype(np.int64) + 10_000) * 1_000_000 + first * 1000 + last
        _, which, sizes = np.unique(codes, return_inverse=True, return_counts=True)
        whole = codes - codes % 1_000_000 + self.ages[0] * 1000 + self.ages[-1]
        codes, which, sizes = np.unique(
            np.where(sizes[which] < min_count, whole, codes),
            return_inverse=True,
            return_counts=True,
        )
        is_shown = sizes >= min(min_count, sizes.max())
        columns = codes // 1_000_000 - 10_000, codes // 1000 % 1000, codes % 1000
        windows = np.column_stack([*columns, np.bincount(which, self.weights)])[is_shown]
        rows = float(seen.sum(axis=0) @ (self.weights * is_shown[which]).astype(float))
        return Pattern(windows, waves, 0.0).with_gaps_of(rows, self.ages)
