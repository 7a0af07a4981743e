"""Trimming thresholds, and the marginal rows that a slightly different sample would drop.

Each group of a trim has two thresholds: its lowest and its highest value that is kept. All lower
thresholds are numbered first, and then the upper ones. A row's depth is its value at a lower
threshold and minus its value at an upper one, so that depth rises from the outside in.

A row of the group adds (1{it is dropped from that tail} - a) * D to its person's contribution::

    a = (weight dropped from the tail) / (weight of the group)
    D = sum(w * (g(the row is moved to the threshold) - g(the row is dropped))) / sum(w)

g is the contribution of the row's person, and w is their survey weight. The sums run over the
marginal rows, which are the kept rows nearest to the threshold. In a group of n rows there are
ceil(2 * sqrt(share * n)) of them, but from 5 to 50. The module `ties` corrects for equal values.

See docs/explanation/trimming-and-top-codes.md.
"""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from earndyn.data.intake.rows import Rows, label_keys
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.trimmed import DROPPED, KEPT, OUTSIDE, TrimKey, Trimmed
from earndyn.data.stores.store import Store
from earndyn.moments.estimated_rules.perturbed_copies import PerturbedCopies, shifted_and_dropped
from earndyn.moments.estimated_rules.ties import TiedValues, jumping_depth, variance_from_ties
from earndyn.numerics.tolerances import AGREEMENT
from earndyn.support.arrays import Array, Flags, Floats, Ints, merged_by_key, narrowed
from earndyn.support.blocks import by_block, each_block

# More marginal rows make their mean less noisy, but they lie further from the threshold.
_FEWEST_ROWS, _MOST_ROWS = 5, 50
# When the variance from jumps over ties is this share of the group's number of rows, it about
# doubles the sampling variance of the group's variance.
_UNSTEADY = 0.2
# A longer column is first narrowed down with a subsample of one row in every _STRIDE.
_ROWS_TO_SORT, _STRIDE = 2**14, 8


@dataclass(frozen=True, eq=False)
class TrimThresholds:
    """What the standard errors need to know of one trim's thresholds.

    Only the groups that can lose rows are numbered here. `shares`, `slopes`, `jumps` and `scales`
    have an entry for each threshold of those groups.
    """

    number: Ints  # By group of the trim, its number here, or -1.
    lowest: Floats  # By group of the trim, the least value that is kept.
    shares: Floats  # The share of the group's weight that is dropped from the tail.
    slopes: Floats  # One, but down to zero where ties keep the threshold from moving.
    jumps: Floats  # The standard deviation of the weight that is dropped by jumps over ties.
    unsteady: Ints  # The years in which such jumps outweigh much of the other sampling variance.
    scales: Floats  # One over the marginal rows' weight.
    # The marginal rows' copies, labelled by threshold. Each row is shifted to its threshold.
    perturbed_copies: list[PerturbedCopies]
    # The same copies, shifted to the ties that the threshold may jump over. Empty if none may.
    at_ties: list[PerturbedCopies]


class _OuterRows(NamedTuple):
    """Kept rows that lie near a threshold, each with its threshold, depth and person's hash.

    Ties are ordered by that hash of the person's id, so that the same rows are chosen however the
    sample is split among files.
    """

    threshold: Ints
    depth: Floats  # The value in a lower tail, and minus the value in an upper one.
    person: Array

    def outermost(self, count: int | Ints) -> "_OuterRows":
        """Return the `count` most extreme rows kept at each trimming threshold, outermost first.

        `count` is one number, or one for each threshold.
        """
        order = np.lexsort((self.person, self.depth, self.threshold))
        threshold = self.threshold[order]
        rank = np.arange(len(threshold)) - np.searchsorted(threshold, threshold)
        chosen = order[rank < (count if isinstance(count, int) else count[threshold])]
        return _OuterRows(*(column[chosen] for column in self))


class _FirstPass(NamedTuple):
    """What the first pass learns of one trim: its groups' sizes and their outermost kept rows."""

    share: float
    candidates: _OuterRows
    totals: Floats  # By group: its number of rows, their weight, and the number dropped.

    @property
    def can_lose(self) -> Flags:
        """Flags for the groups that lost rows to trimming, or that are large enough to lose one.

        Standard errors allow for trimming in these groups. Equal values may have saved a group's
        tails in this sample, and would not in another.
        """
        return (self.totals[2] > 0) | (self.share * self.totals[0] >= 1)

    def merged(self, other: "_FirstPass") -> "_FirstPass":
        """Combine two sets of people's trimming-group totals and most extreme untrimmed rows."""
        candidates = _OuterRows(
            *map(np.concatenate, zip(self.candidates, other.candidates))
        ).outermost(_MOST_ROWS)
        return _FirstPass(self.share, candidates, self.totals + other.totals)


class _MarginalRange(NamedTuple):
    """The range of each threshold's marginal rows.

    `first` is the depth of the threshold itself, and `last` that of the innermost marginal row.
    `person` is the hash of that row's person, which breaks ties.
    """

    first: Floats
    last: Floats
    person: Array

    @classmethod
    def of(cls, survey: _FirstPass) -> "_MarginalRange":
        """Choose the kept rows nearest to each trimming threshold, and return their range.

        A slightly different sample would drop these marginal rows, so standard errors measure the
        effect of trimming on them. `survey` holds the groups' sizes and most extreme kept rows.
        """
        wanted = np.ceil(2 * np.sqrt(survey.share * survey.totals[0])).clip(
            _FEWEST_ROWS, _MOST_ROWS
        )
        marginal = survey.candidates.outermost(np.tile(wanted * survey.can_lose, 2).astype(int))
        first, last = np.full((2, 2 * len(wanted)), -np.inf)
        person = np.zeros(len(first), dtype=np.uint64)
        thresholds, starts, sizes = np.unique(
            marginal.threshold, return_index=True, return_counts=True
        )
        first[thresholds] = marginal.depth[starts]
        last[thresholds], person[thresholds] = (
            column[starts + sizes - 1] for column in marginal[1:]
        )
        return cls(first, last, person)


def _rows_up_to_depth(
    trim: Trimmed, depths: Floats, least_status: int
) -> tuple[Ints, Ints, Floats]:
    """Find the rows in the tails of each trimming group, and return position, threshold and depth.

    A row's depth is its value in a lower tail, and minus its value in an upper one. `depths` gives
    the greatest depth to include, by threshold. A `least_status` of KEPT leaves out the dropped
    rows, and DROPPED includes them. A row that is near both of its group's thresholds is listed
    twice.
    """
    lowest, highest = depths[: trim.n_groups], -depths[trim.n_groups :]

    def is_near(group: Ints, ranked: Floats, status: Array) -> Array:
        group = group.astype(np.intp)
        return (status >= least_status) & ((ranked <= lowest[group]) | (ranked >= highest[group]))

    rows = np.flatnonzero(by_block(is_near, trim.group, trim.ranked, trim.status))
    group, ranked = trim.group[rows].astype(np.intp), trim.ranked[rows]
    threshold, depth = np.append(group, group + trim.n_groups), np.append(ranked, -ranked)
    is_within = depth <= depths[threshold]
    return np.tile(rows, 2)[is_within], threshold[is_within], depth[is_within]


def _search_depths(trim: Trimmed) -> Floats:
    """Return for each trimmed tail a cutoff that takes in its `_MOST_ROWS` most extreme kept rows.

    This narrows the search for the rows nearest to each trimming threshold. A cutoff is a value in
    a lower tail, and minus a value in an upper one. It is infinite where the group has fewer kept
    rows than that.
    """
    is_long = len(trim.status) > _ROWS_TO_SORT
    thinned = trim.take(slice(None, None, _STRIDE))
    depths = _search_depths(thinned) if is_long else np.full(2 * trim.n_groups, np.inf)
    _, threshold, depth = _rows_up_to_depth(trim, depths, KEPT)
    order = np.argsort(depth)
    order = order[np.argsort(narrowed(threshold[order]), kind="stable")]
    sizes = np.bincount(threshold, minlength=len(depths))
    is_full = sizes >= _MOST_ROWS
    depths[is_full] = depth[order[(np.cumsum(sizes) - sizes)[is_full] + _MOST_ROWS - 1]]
    return depths


def _first_pass(rows: Rows, trim: Trimmed) -> _FirstPass:
    """Count some people's rows in each trimming group, and collect the most extreme that are kept.

    Standard errors measure the effect of trimming on rows chosen from these.
    """

    def totals(group: Ints, status: Array, weight: Floats | None = None) -> Floats:
        """Return by group the number of rows that the trim saw, their weight, and how many went."""
        key, size = 4 * group.astype(np.intp) + status, 4 * trim.n_groups
        counts = np.bincount(key, minlength=size).reshape(-1, 4)
        weights = counts if weight is None else np.bincount(key, weight, size).reshape(-1, 4)
        inside = [table[:, OUTSIDE + 1 :].sum(axis=1) for table in (counts, weights)]
        return np.array([*inside, counts[:, DROPPED]], dtype=float)

    weights = [] if (by_row := rows.row_weights) is None else [by_row]
    places, threshold, depth = _rows_up_to_depth(trim, _search_depths(trim), KEPT)
    candidates = _OuterRows(threshold, depth, label_keys(rows.records.ids[rows.people_of(places)]))
    summed = reduce(np.add, each_block(totals, trim.group, trim.status, *weights))
    return _FirstPass(trim.share, candidates.outermost(_MOST_ROWS), summed)


def _first_passes(shard: Shard) -> dict[TrimKey, _FirstPass]:
    """Return, for each trim, its groups' sizes and most extreme kept rows among some people.

    This is the first of two passes over the data that let standard errors allow for trimming.
    """
    return {key: _first_pass(shard.rows, trim) for key, trim in shard.trims.items()}


class _SecondPass(NamedTuple):
    """What the second pass learns of one trim: totals, ties and the marginal rows' copies."""

    # The shape is (2, 3, thresholds): the weights and then the counts of the rows that are dropped,
    # exactly at the threshold, and marginal.
    totals: Floats
    years: Ints  # By threshold, the year of one of its rows, or zero.
    tied_values: TiedValues
    perturbed_copies: list[PerturbedCopies]

    def merged(self, other: "_SecondPass") -> "_SecondPass":
        """Combine two sets of people's totals, ties and copied rows at trimming thresholds."""
        years, tied_values = (
            np.maximum(self.years, other.years),
            self.tied_values.merged(other.tied_values),
        )
        return _SecondPass(
            self.totals + other.totals,
            years,
            tied_values,
            self.perturbed_copies + other.perturbed_copies,
        )


def _second_pass(shard: Shard, key: TrimKey, reach: _MarginalRange) -> _SecondPass:
    """Total the rows around one trim's thresholds, and copy the people who were only just kept.

    The rows are those of a shard (some people's rows) that are dropped, at a threshold, or marginal
    (kept, and within `reach`). A marginal row's person is copied twice: the first copy has the row
    moved to its threshold, and the second lacks the row. Their difference lets standard errors
    allow for trimming.
    """
    trim, rows = shard.trims[key], shard.rows
    places, threshold, depth = _rows_up_to_depth(trim, reach.last, DROPPED)
    people = rows.people_of(places)
    weight = rows.weights_at(places)
    first = reach.first[threshold]
    is_marginal = trim.status[places] >= KEPT
    tied = np.flatnonzero(depth == reach.last[threshold])
    is_marginal[tied] &= label_keys(rows.records.ids[people[tied]]) <= reach.person[threshold[tied]]
    kinds = depth < first, depth == first, is_marginal
    totals = [
        [np.bincount(threshold, w * kind, len(reach.last)) for kind in kinds] for w in (weight, 1)
    ]
    years = np.zeros(len(reach.last), dtype=np.int64)
    years[threshold] = rows.records.year[places]
    tails = _SecondPass(
        np.array(totals), years, TiedValues.of(threshold, depth, np.ones_like(threshold)), []
    )
    chosen = np.flatnonzero(is_marginal)
    if not len(chosen):
        return tails
    chosen = chosen[np.argsort(places[chosen], kind="stable")]
    shifts = (first - depth)[chosen] * np.where(threshold[chosen] < trim.n_groups, 1, -1)
    perturbed_copies = shifted_and_dropped(shard, key, places[chosen], shifts, threshold[chosen])
    return tails._replace(perturbed_copies=[perturbed_copies])


def _second_passes(
    reaches: dict[TrimKey, _MarginalRange], shard: Shard
) -> dict[TrimKey, _SecondPass]:
    """Return, for each trim, totals around its thresholds and copies of the people only just kept.

    This is the second of two passes over the data that let standard errors allow for trimming. It
    covers one shard (some people's rows).
    """
    return {key: _second_pass(shard, key, reaches[key]) for key in shard.trims}


def _effect_of_ties(
    survey: _FirstPass, reach: _MarginalRange, tails: _SecondPass
) -> tuple[Floats, Floats]:
    """Return how equal earnings at each trimming threshold change the variance, and where they lie.

    The first array is the variance that such ties add to the rows dropped. It is in units of rows,
    and is negative where ties hold the threshold in place. The second is the mean value of the ties
    that may be jumped over, less the threshold's value. Standard errors use both.
    """
    (dropped, at_limit, _), (n_dropped, n_at_limit, _) = tails.totals
    spare = survey.share * np.tile(survey.totals[1], 2) - dropped
    tied_values, (added, deeper) = tails.tied_values, np.zeros((2, len(spare)))
    for threshold in np.unique(tied_values.threshold[tied_values.size > 1]):
        in_tail = tied_values.threshold == threshold
        edges = np.append(0, np.cumsum(tied_values.size[in_tail]))
        edges += (
            int(n_dropped[threshold])
            - edges[(tied_values.depth[in_tail] < reach.first[threshold]).sum()]
        )
        n_spare = spare[threshold] * n_at_limit[threshold] / at_limit[threshold]
        budget = int(n_dropped[threshold] + n_spare + AGREEMENT)
        added[threshold] = variance_from_ties(edges, budget)
        deeper[threshold] = (
            jumping_depth(edges, tied_values.depth[in_tail], budget) - reach.first[threshold]
        )
    return added, deeper * np.repeat([1, -1], len(deeper) // 2)


def _thresholds(survey: _FirstPass, reach: _MarginalRange, tails: _SecondPass) -> TrimThresholds:
    """Return what standard errors need to know of one trim, from both passes over the sample.

    That includes the share dropped from each tail, the corrections for equal values, and the copies
    of people that measure the effect of a row at each threshold.
    """
    is_used = np.tile(survey.can_lose, 2)
    (dropped, _, marginal), (n_dropped, _, n_marginal) = tails.totals[..., is_used]
    from_ties, shifts = (column[is_used] for column in _effect_of_ties(survey, reach, tails))

    (count, total), place = np.tile(survey.totals[:2], 2)[:, is_used], np.cumsum(is_used) - 1
    perturbed_copies = [
        piece._replace(label=place[piece.label]) for piece in tails.perturbed_copies
    ]
    return TrimThresholds(
        number=np.where(survey.can_lose, place[: len(place) // 2], -1),
        lowest=reach.first[: len(place) // 2],
        shares=dropped / total,
        slopes=np.sqrt((1 + from_ties / np.maximum(n_dropped, 1)).clip(0, 1)),
        jumps=np.sqrt(from_ties.clip(0)) * marginal / n_marginal,
        unsteady=tails.years[is_used][from_ties > _UNSTEADY * count],
        scales=1 / marginal,
        perturbed_copies=perturbed_copies,
        at_ties=[piece.shifted(shifts) for piece in perturbed_copies if (from_ties > 0).any()],
    )


def find_thresholds(store: Store, executor: Any) -> dict[TrimKey, TrimThresholds]:
    """Return what standard errors need to know of the trimming thresholds, to allow for trimming.

    There is an entry for each trim that has a group large enough to lose a row. This takes two
    passes over the sample: one to choose the kept rows nearest to the thresholds, and one to copy
    their people, so that the effect of dropping those rows can be measured.
    """
    surveys = merged_by_key(
        _FirstPass.merged, store.map(_first_passes, "Trimming thresholds", executor)
    )
    reaches = {key: _MarginalRange.of(survey) for key, survey in surveys.items()}
    parts = store.map(partial(_second_passes, reaches), "Trimming thresholds", executor)
    tails_by_trim = merged_by_key(_SecondPass.merged, parts)
    return {
        k: _thresholds(surveys[k], reaches[k], tails)
        for k, tails in tails_by_trim.items()
        if tails.perturbed_copies
    }
