"""Perturbed copies: pairs of copies of a person that measure the effect of changing one row.

Write g for the person's moment contribution, and y for the row's value. The first copy's
contribution less the second's is::

    shifted_and_not:      g(y + shift) - g(y)
    shifted_and_dropped:  g(y + shift) - g(the row is trimmed away)

The copies form an ordinary shard, so any estimator that can compute a shard's contributions can
compute these differences. See docs/explanation/trimming-and-top-codes.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earndyn.data.intake.rows import Rows
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.trimmed import VITAL, TrimKey
from earndyn.support.arrays import Flags, Floats, Ints, in_use, joined_ranges


class PerturbedCopies(NamedTuple):
    """A shard of pairs of copies of people, whose differences are to be summed by `label`.

    People 2k and 2k + 1 are the first and second copy of pair k. A pair's label is its wave or its
    trimming threshold.
    """

    shard: Shard
    label: Ints
    moved: Ints  # For each pair, the position of the perturbed row in its first copy.

    def shifted(self, by_label: Floats) -> "PerturbedCopies":
        """Return these pairs of copies of people, with each pair's changed value moved further.

        `by_label` gives the amount for each label (a trimming threshold or a wave). Standard errors
        use this to measure the effect of a row at the equal values that a threshold may jump over.
        """
        shard, shift = self.shard, np.zeros(len(self.shard.values))
        shift[self.moved] = by_label[self.label]
        residuals = None if shard.stage_residuals is None else shard.stage_residuals + shift
        shard = replace(shard, values=shard.values + shift, stage_residuals=residuals)
        return self._replace(shard=shard)


class _Copies(NamedTuple):
    """Two copies of the person of each chosen row. Each array has an entry per copied row."""

    rows: Rows
    taken: Ints  # The copied row's position in the original shard.
    source: Ints  # The position there of the row that the pair perturbs.
    is_first: Flags  # Whether the row belongs to the first copy of its pair.
    shift: Floats  # Zero, except for the perturbed row in the first copy.

    @classmethod
    def of(cls, rows: Rows, places: Ints, shifts: Floats) -> "_Copies":
        """Copy the person of each row in `places` twice, and note that row's shift.

        The places must be in rising order, which keeps the copies in the order of cohorts.
        Comparing the two copies will show how changing one row changes the person's influence on
        the estimates.
        """
        records, people = rows.records, np.repeat(rows.people_of(places), 2)
        sizes = records.starts[people + 1] - records.starts[people]
        taken = joined_ranges(records.starts[people], sizes)
        copies = Rows(records.take(people, np.append(0, np.cumsum(sizes)), taken), rows.grid)
        source = copies.by_row(np.repeat(places, 2))
        is_first = copies.by_row(np.arange(len(people)) % 2 == 0)
        shift = np.zeros(len(taken))
        shift[(taken == source) & is_first] = shifts
        return cls(copies, taken, source, is_first, shift)

    @property
    def moved(self) -> Ints:
        """The position of the changed row in the first of each two copies of a person."""
        return np.flatnonzero((self.taken == self.source) & self.is_first)

    def with_stage(self, perturbed_copies: Shard, shard: Shard, counted: Flags) -> Shard:
        """Give copies of people their originals' first-stage regressors and residuals.

        A changed row's effect on the estimates then includes its effect through the first-stage
        regression. `shard` holds the original rows, and only the rows flagged in `counted` get that
        effect. The other rows' regressors are left out, because the copies stay in memory after the
        file that they came from.
        """
        regression = shard.regression
        assert regression is not None and shard.stage_residuals is not None
        bundle = np.where(counted, regression.bundle[self.taken], -1)
        used, place = in_use(bundle, len(regression.bundle_group))
        narrowed = replace(
            regression,
            bundle=place,
            bundle_group=regression.bundle_group[used],
            bundle_row=np.arange(len(used)),
            regressors=regression.regressors[regression.bundle_row[used]],
        )
        residuals = shard.stage_residuals[self.taken] + self.shift
        return replace(perturbed_copies, regression=narrowed, stage_residuals=residuals)


def shifted_and_not(shard: Shard, places: Ints, shifts: Floats, label: Ints) -> PerturbedCopies:
    """Pair each listed row's person, with the row's value shifted, with an unchanged copy.

    `places` holds the rows' positions in rising order, and `shifts` and `label` match it. The
    difference within a pair measures that value's effect on the estimates, which standard errors
    need to allow for imputed top codes.
    """
    copies = _Copies.of(shard.rows, places, shifts)
    perturbed_copies = Shard(copies.rows, shard.values[copies.taken] + copies.shift)
    perturbed_copies = copies.with_stage(perturbed_copies, shard, copies.taken == copies.source)
    return PerturbedCopies(perturbed_copies, label, copies.moved)


def shifted_and_dropped(
    shard: Shard, key: TrimKey, places: Ints, shifts: Floats, label: Ints
) -> PerturbedCopies:
    """Pair each listed row's person, with the row's value shifted, with a copy that lacks the row.

    The difference within a pair measures the effect of keeping that row on the estimates, which
    standard errors need to allow for trimming. The second copy is as if the trim `key` had dropped
    the row. If the person would then have too few waves, it loses all rows of that outcome. Later
    trims and the first stage get terms only for the rows in which the two copies differ, since the
    other rows' terms would cancel.
    """
    copies = _Copies.of(shard.rows, places, shifts)
    rows, taken, source, is_first, shift = copies
    trim, outcome = shard.trims[key], shard.rows.records.outcome
    is_same_outcome = outcome is None or outcome[taken] == outcome[source]
    is_lost = (taken == source) | ((trim.status[source] == VITAL) & is_same_outcome)
    perturbed_row, lost_rows = (taken == source) & is_first, is_lost & is_first
    later = {
        k: other.take(taken).only(
            lost_rows if k[1] >= (trim.vital_from or np.inf) else perturbed_row
        )
        for k, other in shard.trims.items()
        if k[0] == key[0] and k > key
    }
    values = np.where(is_lost & ~is_first, np.nan, shard.values[taken] + shift)
    perturbed_copies = Shard(rows, values, trims=later)
    if trim.precedes_stage:
        perturbed_copies = copies.with_stage(
            perturbed_copies, shard, lost_rows if trim.is_vital_to_stage else perturbed_row
        )
    return PerturbedCopies(perturbed_copies, label, copies.moved)
