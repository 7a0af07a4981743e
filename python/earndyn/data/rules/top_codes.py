"""Top-coded earnings: finding the rows, fitting a Pareto tail to each year, and drawing from it.

Above a threshold u, the log y of a Pareto variable is exponential. With censoring at c, its mean
excess over u is estimated by::

    sum(min(y, c) - u for y > u) / count(u < y < c)

with survey weights in both. That takes only sums, so a register's files can be merged.
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.maxima import Maxima
from earndyn.data.intake.rows import ParetoTail, Rows, label_keys
from earndyn.numerics.tolerances import ROUNDING
from earndyn.support.arrays import Flags, Floats
from earndyn.support.errors import EarndynError, listing
from earndyn.support.messages import DataMessage
from earndyn.support.text import how_many

# The tail starts at the edge of one of these bins, which run down from the code.
_BINS_A_UNIT = 256
_N_BINS = 2048
_FEWEST_IN_TAIL = 20
# Past this share of a year's rows, or under this Pareto index, the draws swamp the data.
_MOST_CODED = 1 / 3
_LEAST_INDEX = 1.0
_PRECISION = 1e-7  # A file may hold its code in single precision.
_NONE_FOUND = (
    "No top code was found, since too few rows share any year's maximum, so the rule for top codes "
    "changes nothing. Give the code in at=, or leave the rule out."
)


class TailSums(NamedTuple):
    """The sums from which one year's Pareto tail is fitted.

    `bins` has a column for each bin of log earnings below the code. Its three rows are the count,
    the weight and the weighted log earnings of the uncensored rows. `highest` is the largest
    uncensored log.
    """

    bins: Floats
    highest: float
    censored_weight: float
    n_coded: int

    def merged(self, other: "TailSums") -> "TailSums":
        """Combine the sums of two parts of the sample."""
        return TailSums(
            self.bins + other.bins,
            max(self.highest, other.highest),
            self.censored_weight + other.censored_weight,
            self.n_coded + other.n_coded,
        )

    @property
    def share_coded(self) -> float:
        """The share of the year's weight that is top-coded."""
        return float(self.censored_weight / (self.censored_weight + self.bins[1].sum()))


def _imputation_warnings(
    sums: Mapping[int, TailSums], tails: Mapping[int, ParetoTail]
) -> tuple[DataMessage, ...]:
    """Warn of years in which over a third of the weight is top-coded, or the tail has no mean.

    The warnings give no figures, since a tail may rest on fewer people than a minimum count.
    """
    crowded = sorted(year for year in tails if sums[year].share_coded > _MOST_CODED)
    heavy = sorted(year for year, tail in tails.items() if 1 / tail.excess < _LEAST_INDEX)
    warnings = {
        f"Over a third of the rows are top-coded in {listing(crowded, 5)}. Their imputed values "
        "are independent draws, so the split of the variance is unreliable there. Select years or "
        "people with fewer top-coded rows.": crowded,
        f"The Pareto tail fitted to {listing(heavy, 5)} has an index under 1, so it has no mean "
        "and some imputed earnings are absurdly high. Fit it to more rows, with a larger tail= or "
        "a wider sample.": heavy,
    }
    return tuple(DataMessage(warning) for warning, years in warnings.items() if years)


def checked_codes(at: Any, in_logs: bool) -> float | dict[int, float] | None:
    """Validate the user's at=, and return one top code, the codes by year, or None.

    A code must be above zero, unless the earnings column is `in_logs`.
    """
    if at is None:
        return None
    try:
        by_year = {int(year): code for year, code in at.items()} if hasattr(at, "items") else None
    except (TypeError, ValueError):
        by_year = {0: None}
    for code in [at] if by_year is None else by_year.values():
        if not isinstance(code, numbers.Real) or not float(code) > (-np.inf if in_logs else 0):
            raise EarndynError(
                f"The top code cannot be {at!r}. Give a number such as 99999, or one by year: "
                "{1990: 99999, 1991: 149999}. For a code that differs by outcome, use with_outcome."
            )
    return float(at) if by_year is None else by_year


@dataclass(frozen=True)
class TopCodes:
    """The rule that imputes top-coded earnings from a Pareto tail, or drops them.

    `at` is in the units of the earnings column, and `share` is the share of the uncoded rows to
    which the tail is fitted. `detected` (the codes that the data show), `tails` and `warnings` are
    filled in later from the whole sample.
    """

    imputes: bool
    at: float | Mapping[int, float] | None
    share: float
    seed: int
    in_logs: bool
    stream: str = ""  # Names an outcome's own random draws, where several outcomes are imputed.
    detected: Mapping[int, float] | None = None
    tails: Mapping[int, ParetoTail] | None = None
    warnings: tuple[DataMessage, ...] = ()

    def __str__(self) -> str:
        """Describe what is done with top codes, for the sample's account."""
        codes = (
            " by year" if isinstance(self.at, Mapping) else f" at {self.at:.10g}" if self.at else ""
        )
        status = f"imputed from a Pareto tail of {100 * self.share:g}%, seed {self.seed}"
        return f"top codes{codes} {status if self.imputes else 'dropped'}"

    def given(self, maxima: Maxima) -> "TopCodes":
        """Return the rule with the top codes that the yearly maxima show filled in.

        It gains a warning if no code is detected, or if `at` misses the rows. `maxima` are those of
        the rows as they were read, since a subsample may have few rows at the code.
        """
        rule = replace(self, detected=maxima.top_codes)
        highest = {
            year: row[0] for year, row in maxima.by_year.items() if self.in_logs or row[0] > 0
        }
        reached = {
            y for y, top in highest.items() if self.logs(top) >= rule.code_in(y) - _PRECISION
        }
        missed = [year for year in maxima.tied if year not in reached]
        if self.at is None and not rule.detected:
            return replace(rule, warnings=(DataMessage(_NONE_FOUND),))
        if self.at is None or (reached and not missed):
            return rule
        warning = DataMessage(
            f"The top code in at= reaches no row{f' in {listing(missed, 5)}' if reached else ''}"
            f"{', though rows share the maximum there' if missed else ''}. Give the code in the "
            "units of the earnings column and for the panel's years, or leave at= out."
        )
        return replace(rule, warnings=(warning,))

    def code_in(self, year: int) -> float:
        """Return the log of a year's top code, or infinity if the year has none."""
        codes = self.detected if self.at is None else self.at
        assert codes is not None
        code = codes.get(year, np.inf) if isinstance(codes, Mapping) else codes
        return code if self.in_logs else float(np.log(code))

    def logs(self, earnings: Any) -> Any:
        """Return the log of values from the earnings column, unless that column is in logs."""
        return earnings if self.in_logs else np.log(earnings)

    def coded(self, rows: Rows, earnings: Floats) -> Flags:
        """Flag the rows whose earnings are at or above their year's top code, up to rounding."""
        codes = np.array([self.code_in(year) for year in rows.grid.waves.tolist()])
        slack = ROUNDING if self.at is None else _PRECISION
        return self.logs(earnings) >= codes[rows.wave] - slack

    def sums(self, rows: Rows, earnings: Floats) -> dict[int, TailSums]:
        """Return these rows' sums for fitting a Pareto tail, for each year that has a top code."""
        logs = self.logs(earnings)
        coded = self.coded(rows, earnings)
        weights = np.ones(len(logs)) if rows.row_weights is None else rows.row_weights
        by_year = {}
        for wave, year in enumerate(rows.grid.waves.tolist()):
            if np.isfinite(code := self.code_in(year)):
                in_year = rows.wave == wave
                value, weight = logs[in_year & ~coded], weights[in_year & ~coded]
                place = np.minimum((code - value) * _BINS_A_UNIT, _N_BINS - 1).astype(np.int64)
                bins = [np.bincount(place, w, _N_BINS) for w in (None, weight, weight * value)]
                censored, highest = weights[in_year & coded], value.max(initial=-np.inf)
                by_year[year] = TailSums(
                    np.array(bins, float), highest, censored.sum(), len(censored)
                )
        return by_year

    def fitted(self, sums: Mapping[int, TailSums]) -> "TopCodes":
        """Return the rule with a Pareto tail fitted to each year that has top-coded rows."""
        tails = {year: self._tail(year, s) for year, s in sums.items() if s.censored_weight > 0}
        return replace(
            self, tails=tails, warnings=self.warnings + _imputation_warnings(sums, tails)
        )

    def _tail(self, year: int, sums: TailSums) -> ParetoTail:
        """Fit one year's Pareto tail by censored maximum likelihood.

        The threshold is the highest bin edge that leaves above it at least 20 uncoded rows, and
        `share` of the uncoded weight.
        """
        count, weight, total = sums.bins.cumsum(axis=1)
        is_enough = (count >= _FEWEST_IN_TAIL) & (weight >= self.share * weight[-1])
        if not is_enough[:-1].any():
            raise EarndynError(
                f"In {year}, {how_many(round(count[-2]), 'row lies', 'rows lie')} under the top "
                f"code, too few to fit a Pareto tail, which needs {_FEWEST_IN_TAIL}. Drop the "
                "top-coded rows, or check at=."
            )
        last = int(is_enough.argmax())
        code = self.code_in(year)
        threshold = code - (last + 1) / _BINS_A_UNIT
        # Some surveys write the mean of the coded, far above where the coding starts.
        start = sums.highest if self.at is None else code
        above = total[last] - threshold * weight[last] + (start - threshold) * sums.censored_weight
        return ParetoTail(start, above / weight[last], threshold, weight[last], sums.n_coded)

    def raised(self, rows: Rows, earnings: Floats) -> Floats:
        """Return what imputation adds to each row's log earnings, which is zero if it is uncoded.

        A draw depends only on the id, the year, the seed and the random stream.
        """
        assert self.tails is not None
        coded = np.flatnonzero(self.coded(rows, earnings))
        year = rows.records.year[coded]
        person = rows.people_of(coded)
        salt = pd.util.hash_array(year.astype(np.uint64) + np.uint64(10_000 * self.seed % 2**63))
        keys = pd.util.hash_array(label_keys(rows.records.ids[person]) + salt)
        if self.stream:
            keys = pd.util.hash_array(keys + label_keys(np.array([self.stream], dtype=object)))
        uniform = ((keys >> np.uint64(11)) + 0.5) / 2.0**53
        start, excess = np.array([self.tails[y][:2] for y in year.tolist()]).reshape(-1, 2).T
        change = np.zeros(len(earnings))
        change[coded] = start - excess * np.log(uniform) - self.logs(earnings[coded])
        return change
