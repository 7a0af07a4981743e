"""Trimming thresholds and regression coefficients, from sums that add up over files.

Exact thresholds take two passes. The first finds the bin of a histogram in which each threshold
lies, and the second collects the values in those bins.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from earndyn import _core
from earndyn.data.rules.attrition import AttritionWeights, LogitSums, Reweighting, fit_logits
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Residualize, Rule, Trim
from earndyn.data.rules.steps import Regression, Step, TrimStep, inverse_grams
from earndyn.support.arrays import Floats, Ints, run_starts
from earndyn.support.blas import serial_blas
from earndyn.support.limits import MAX_ARRAY, require_at_most

Statistic = Floats | None
# As in the core: 1% of 300 rows is three rows, however the product rounds.
_BUDGET_SLACK = 1 + 1e-10


def histogram(step: TrimStep, shard: Shard) -> Any:
    """Return the weight in each trimming group and bin of values.

    Added over files, this histogram locates the trimming thresholds without holding all the data.
    The array is sparse, since each replicate holds one.
    """
    from scipy.sparse import csr_array

    places, totals = step.kept_core.histogram(shard.for_core).T
    group, bins = np.divmod(places.astype(np.int64), _core.TRIM_BINS)
    starts = np.searchsorted(group, np.arange(step.n_groups + 1))
    return csr_array((totals.copy(), bins, starts), shape=(step.n_groups, _core.TRIM_BINS))


def deciding_bins(totals: Any, share: float) -> tuple[Ints, Floats]:
    """Find the bin that holds each trimming threshold, and the weight to drop within that bin.

    `totals` is the whole sample's histogram. Both results have a row for each group, and columns
    for the lower and the upper tail.
    """
    totals.sort_indices()
    bins, to_drop = np.full((totals.shape[0], 2), -1), np.zeros((totals.shape[0], 2))
    for group in np.flatnonzero(np.diff(totals.indptr)):
        entries = slice(*totals.indptr[group : group + 2])
        budget = share * totals.data[entries].sum() * _BUDGET_SLACK
        for side, direction in enumerate((1, -1)):
            weights = totals.data[entries][::direction]
            running = weights.cumsum()
            place = (running > budget).argmax()
            bins[group, side] = totals.indices[entries][::direction][place]
            to_drop[group, side] = budget - running[place] + weights[place]
    return bins, to_drop


def values_in_bins(step: TrimStep, shard: Shard, wanted: Ints) -> Floats:
    """Return rows of (2 * group + tail, value, weight) for the values in the `wanted` bins.

    Those bins of the histogram hold the trimming thresholds, so their values give the exact
    thresholds. `tail` is 0 for the lower tail and 1 for the upper.
    """
    return merge_values(step.kept_core.values_in_bins(shard.for_core, wanted))


def merge_values(*parts: Floats) -> Floats:
    """Merge arrays of (key, value, weight) rows in sorted order, adding up the weights of ties.

    This pools the files' candidates for the trimming thresholds. A top code that many people share
    then takes one row.
    """
    rows = np.concatenate(parts)
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    starts = run_starts(rows[:, 0], rows[:, 1])
    tie = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return np.column_stack([rows[starts[:-1], :2], np.bincount(tie, rows[:, 2])])


def tail_limits(candidates: Floats, to_drop: Floats) -> Floats:
    """Return the trimming thresholds: each group's lowest and highest kept value, as two rows.

    `candidates` has a row of (2 * group + tail, value, weight) for each value in a histogram bin
    that holds a threshold, as from `values_in_bins`. `to_drop` is the weight to drop within each
    such bin, as from `deciding_bins`.
    """
    limits = np.repeat([[-np.inf], [np.inf]], len(to_drop), axis=1)
    keys = candidates[:, 0].astype(np.int64)
    for begin, end in itertools.pairwise(run_starts(keys)):
        group, side = divmod(keys[begin], 2)
        _, values, weights = candidates[begin:end][:: -1 if side else 1].T
        n_dropped = np.count_nonzero(weights.cumsum() <= to_drop[group, side])
        limits[side, group] = values[min(n_dropped, len(values) - 1)]
    return limits


@serial_blas()
def normal_equations(step: Regression, shard: Shard) -> Floats:
    """Return [X'WX, X'Wy] for each regression, in an array of shape (groups, k, k + 1)."""
    size = step.regressors.shape[1]
    remedy = "Use a smaller formula, or pool the years."
    require_at_most(
        step.n_groups * size * (size + 1), MAX_ARRAY, "numbers for the first stage", remedy
    )
    return step.kept_core.normal_equations(shard.for_core).reshape(-1, size, size + 1)


def _start(step: Reweighting, shard: Shard) -> Floats:
    """Return the zeros from which the logit of attrition starts, which add up over files."""
    return step.start


def _logit_sums(coefficients: Floats, step: Reweighting, shard: Shard) -> LogitSums:
    """Return one file's sums for a Newton step of the logit of attrition."""
    return step.sums(coefficients, shard.frequency)


@serial_blas()
def settle(rule: Rule, summed: Callable[..., list[Any]], n_draws: int) -> list[Statistic]:
    """Return a rule's whole-sample statistic for each draw (the sample, or a replicate).

    That is the thresholds for a trim, the coefficients for a first stage or for the logit of
    attrition, and None for any other rule. `summed(works, label)` makes one pass over the files,
    and merges each draw's work(step, shard).
    """
    if isinstance(rule, Trim):
        totals = summed([histogram] * n_draws, "Trimming")
        bins = [deciding_bins(total, rule.share) for total in totals]
        works = [partial(values_in_bins, wanted=wanted) for wanted, _ in bins]
        values = summed(works, "Trimming", merge=merge_values)
        return [tail_limits(candidates, to_drop) for candidates, (_, to_drop) in zip(values, bins)]
    if isinstance(rule, AttritionWeights):

        def sums_at(points: list[Floats]) -> list[LogitSums]:
            return summed([partial(_logit_sums, point) for point in points], "Attrition")

        return list(fit_logits(sums_at, summed([_start] * n_draws, "Attrition")))
    if isinstance(rule, Residualize):
        systems = summed([normal_equations] * n_draws, "First stage")
        return [inverse_grams(system[..., :-1]) @ system[..., -1:] for system in systems]
    return [None] * n_draws


def apply_settled(step: Step | Reweighting, statistic: Statistic, shard: Shard) -> Shard:
    """Apply a step to one file's rows, with thresholds or coefficients from all the files.

    Those are in `statistic`. Any other kind of step is applied as usual.
    """
    if isinstance(step, Reweighting) and statistic is not None:
        return shard.reweighted(step, statistic)
    if isinstance(step, TrimStep) and statistic is not None:
        return shard.after(step, step.kept_core.drop_beyond(shard.for_core, *statistic))
    if isinstance(step, Regression) and statistic is not None:
        return shard.after(step, step.kept_core.subtract(shard.for_core, statistic[..., 0]))
    return shard.after(step)
