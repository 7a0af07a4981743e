"""Trimming limits and regression coefficients from sums that merge across files."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Residualize, Rule, Trim
from earndyn.data.rules.steps import Regression, Step, Tails, inverse_grams
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blocks import by_block, each_block

# Exact quantiles take two passes: a histogram, then the values in the one bin that matters.
_BINS_A_UNIT = 128
_LOWEST = -8.0
_N_BINS = 4096

Statistic = Floats | None
# As in the core: 1% of 300 rows is three rows, however the product rounds.
_BUDGET_SLACK = 1 + 1e-10


def _columns(step: Tails, shard: Shard) -> tuple[Ints, Floats, Floats]:
    """Each row's group, the value by which it is ranked, and its weight, which is zero if the row
    does not count."""
    weight = ~np.isnan(shard.values)
    if shard.weights is not None:
        weight = weight * shard.rows.by_row(shard.weights)
    return step.group, shard.rows.records.log_earnings if step.on_earnings else shard.values, weight


def _bins(values: Floats) -> Ints:
    return np.fmin(np.maximum((values - _LOWEST) * _BINS_A_UNIT, 0), _N_BINS - 1).astype(np.intp)


def histogram(step: Tails, shard: Shard) -> Any:
    """Groups by bins, sparse: a batch of replicates holds one each."""
    from scipy.sparse import csr_array

    size = step.n_groups * _N_BINS

    def count(group: Ints, value: Floats, weight: Floats) -> Floats:
        return np.bincount(group * np.intp(_N_BINS) + _bins(value), weight, size)

    totals = reduce(np.add, each_block(count, *_columns(step, shard), least=2 * size))
    return csr_array(totals.reshape(-1, _N_BINS))


def deciding_bins(totals: Floats, share: float) -> tuple[Ints, Floats]:
    """For each tail and group: the bin that holds the limit, and the weight to drop within it."""
    budget = share * totals.sum(axis=1, keepdims=True) * _BUDGET_SLACK
    sides = np.stack([totals, totals[:, ::-1]])
    running = sides.cumsum(axis=2)
    bins = (running > budget).argmax(axis=2)
    left = np.take_along_axis(budget - running + sides, bins[..., None], axis=2)[..., 0]
    return np.stack([bins[0], _N_BINS - 1 - bins[1]]), left


def values_in_bins(step: Tails, shard: Shard, wanted: Ints) -> Floats:
    """Rows of (group, value, weight) that fall in either of their group's deciding bins."""

    def picked(group: Ints, value: Floats, weight: Floats) -> Floats:
        group, bins = group.astype(np.intp), _bins(value)
        sides = [np.flatnonzero((bins == side[group]) & (weight > 0)) for side in wanted]
        return np.concatenate(
            [np.column_stack([2 * group[r] + i, value[r], weight[r]]) for i, r in enumerate(sides)]
        )

    return merge_values(*each_block(picked, *_columns(step, shard)))


def merge_values(*parts: Floats) -> Floats:
    """Ties are added up, so that a top code takes no room."""
    both = np.concatenate(parts)
    keys, inverse = np.unique(both[:, :2], axis=0, return_inverse=True)
    return np.column_stack([keys, np.bincount(inverse.ravel(), both[:, 2], len(keys))])


def tail_limits(candidates: Floats, left: Floats) -> Floats:
    limits = np.stack([np.full(left.shape[1], -np.inf), np.full(left.shape[1], np.inf)])
    for key in np.unique(candidates[:, 0]).astype(int):
        group, side = divmod(key, 2)
        tail = candidates[candidates[:, 0] == key][:: -1 if side else 1]
        limits[side, group] = tail[
            min((tail[:, 2].cumsum() <= left[side, group]).sum(), len(tail) - 1), 1
        ]
    return limits


def normal_equations(step: Regression, shard: Shard) -> Floats:
    """By group, the Gram matrix with the right-hand side as one column more."""
    rows = shard.rows
    totals = step.totals(rows, shard.values, shard.weights, rows.records.log_earnings)
    right = step.cross(np.arange(len(totals)), totals[:, None])
    return np.concatenate(
        [step.gram(step.totals(rows, shard.values, shard.weights)), right], axis=2
    )


def settle(rule: Rule, summed: Callable[..., list[Any]], n_draws: int) -> list[Statistic]:
    """What a rule's step needs to know of all the rows, in each draw.

    `summed(works, label)` makes one pass, and merges each draw's work(step, shard).
    """
    if isinstance(rule, Trim):
        totals = summed([histogram] * n_draws, "Trimming")
        bins = [deciding_bins(total.toarray(), rule.share) for total in totals]
        works = [partial(values_in_bins, wanted=wanted) for wanted, _ in bins]
        values = summed(works, "Trimming", merge=merge_values)
        return [tail_limits(candidates, left) for candidates, (_, left) in zip(values, bins)]
    if isinstance(rule, Residualize):
        systems = summed([normal_equations] * n_draws, "First stage")
        return [inverse_grams(system[..., :-1]) @ system[..., -1:] for system in systems]
    return [None] * n_draws


def apply_settled(step: Step, statistic: Statistic, shard: Shard) -> Shard:
    """Takes a step whose limits or coefficients were found from all the files."""
    earnings = shard.rows.records.log_earnings
    if isinstance(step, Tails) and statistic is not None:
        lowest, highest = statistic

        def trimmed(values: Floats, ranked: Floats, group: Ints) -> Floats:
            group = group.astype(np.intp)
            return np.where((ranked < lowest[group]) | (ranked > highest[group]), np.nan, values)

        ranked = earnings if step.on_earnings else shard.values
        return shard.after(step, by_block(trimmed, shard.values, ranked, step.group))
    if isinstance(step, Regression) and statistic is not None:
        fitted = np.append(step.predict(np.arange(len(step.stratum_group)), statistic), np.nan)

        def residuals(values: Floats, own: Floats, stratum: Ints) -> Floats:
            return np.where(np.isnan(values), np.nan, own - fitted.take(stratum))

        return shard.after(step, by_block(residuals, shard.values, earnings, step.stratum))
    return shard.after(step)
