"""Fitting a Pareto tail to a year's earnings, some of which are top-coded.

Above a threshold u, the log y of a Pareto variable is exponential. With censoring at c, its mean
excess over u is estimated by::

    sum(min(y, c) - u for y > u) / count(u < y < c)

with survey weights in both. That takes only sums, so a register's files can be merged. Both c and u
may differ by row. A row's threshold lies a distance below its anchor, and that distance is the same
for all of a year's rows. The anchor is the row's own code if a column gives the codes of uncoded
rows too, and otherwise the year's lowest code.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from earndyn.data.intake.rows import ParetoTail
from earndyn.support.arrays import Flags, Floats
from earndyn.support.errors import EarndynError, listing
from earndyn.support.messages import DataMessage
from earndyn.support.text import how_many

# The tail starts at the edge of one of these bins, which run down from the anchor.
_BINS_A_UNIT = 256
_N_BINS = 2048
_FEWEST_IN_TAIL = 20
# Past this share of a year's rows, or under this Pareto index, the draws swamp the data.
_MOST_CODED = 1 / 3
_LEAST_INDEX = 1.0


class TailSums(NamedTuple):
    """The sums from which one year's Pareto tail is fitted, with all logs less their anchors.

    `bins` has a column for each bin of log earnings below the anchor, and the first takes the rows
    above it too. Its three rows are the count, the weight and the weighted log earnings of the
    uncensored rows. `highest` is the largest uncensored log, and `censored` gives the weight of the
    top-coded rows by their code. `weight` is that of all the year's rows.
    """

    bins: Floats
    highest: float
    censored: Counter[float]
    n_coded: int
    weight: float

    @classmethod
    def of(
        cls, logs: Floats, codes: Floats, anchors: Floats, coded: Flags, weight: Floats
    ) -> "TailSums":
        """Take the sums of one year's rows. A row with an infinite anchor is outside the tail."""
        is_seen = ~coded & np.isfinite(anchors)
        value, its_weight = (logs - anchors)[is_seen], weight[is_seen]
        place = np.clip(-value * _BINS_A_UNIT, 0, _N_BINS - 1).astype(np.int64)
        bins = [np.bincount(place, w, _N_BINS) for w in (None, its_weight, its_weight * value)]
        limits, which = np.unique(codes[coded] - anchors[coded], return_inverse=True)
        censored = Counter(dict(zip(limits.tolist(), np.bincount(which, weight[coded]))))
        return cls(
            np.array(bins, float),
            value.max(initial=-np.inf),
            censored,
            len(which),
            weight.sum(),
        )

    def merged(self, other: "TailSums") -> "TailSums":
        """Combine the sums of two parts of the sample."""
        return TailSums(
            self.bins + other.bins,
            max(self.highest, other.highest),
            self.censored + other.censored,
            self.n_coded + other.n_coded,
            self.weight + other.weight,
        )

    @property
    def share_coded(self) -> float:
        """The share of the year's weight that is top-coded."""
        return self.censored.total() / self.weight

    def tail(self, year: int, share: float, anchor: float, are_limits: bool) -> ParetoTail:
        """Fit one year's Pareto tail by censored maximum likelihood.

        The threshold is the highest bin edge that leaves above it at least 20 uncoded rows, and
        `share` of the uncoded weight. The tail is that of a row whose anchor is `anchor`.
        `are_limits` says that coding starts at the codes. Otherwise it starts no later than at the
        highest uncoded value.
        """
        count, weight, total = self.bins.cumsum(axis=1)
        is_enough = (count >= _FEWEST_IN_TAIL) & (weight >= share * weight[-1])
        if not is_enough[:-1].any():
            raise EarndynError(
                f"In {year}, {how_many(round(count[-2]), 'row lies', 'rows lie')} under the top "
                f"code, too few to fit a Pareto tail, which needs {_FEWEST_IN_TAIL}. Drop the "
                "top-coded rows, or check at=."
            )
        last = int(is_enough.argmax())
        threshold = -(last + 1) / _BINS_A_UNIT
        # Some surveys write the mean of the coded, far above where the coding starts.
        start = max(self.censored) if are_limits else self.highest
        above = total[last] - threshold * weight[last]
        above += sum((min(code, start) - threshold) * w for code, w in self.censored.items())
        return ParetoTail(
            anchor + start, above / weight[last], anchor + threshold, weight[last], self.n_coded
        )


def imputation_warnings(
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
