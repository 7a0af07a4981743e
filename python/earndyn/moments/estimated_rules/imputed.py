"""The rows that are drawn from a Pareto tail, and those to which it was fitted."""

from typing import Any, NamedTuple

import numpy as np

from earndyn.data.intake.rows import ParetoTail, Rows, label_keys
from earndyn.data.rules.shard import Shard
from earndyn.data.stores.store import Store
from earndyn.moments.estimated_rules.probes import Probes, shifted_and_not
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blocks import by_block

# About so many of a wave's imputed rows stand for them all.
_ROWS_A_WAVE = 100
# By which a tail's mean excess is raised, to find a derivative.
_STEP = 1e-5
# The last row that is not imputed may lie at the start, but for rounding.
_AT_START = 1e-6


class Imputed(NamedTuple):
    """By wave, the probes' summed differences times `scales` are the derivative in its excess."""

    scales: Floats
    probes: list[Probes]


def _tails_by_wave(rows: Rows) -> Any:
    """A ParetoTail of arrays. No row reaches the tail of a wave that has none."""
    grid, none = rows.grid, ParetoTail(np.inf, 1.0, np.inf, 1.0, 0)
    outcomes = np.zeros(len(grid.waves), int) if grid.outcome is None else grid.outcome
    waves = zip(outcomes.tolist(), grid.waves.tolist())
    return ParetoTail(*np.transpose([rows.records.tails.get(wave, none) for wave in waves]))


def _above(rows: Rows, limits: Floats) -> Ints:
    columns = rows.records.log_earnings, rows.wave
    return np.flatnonzero(by_block(lambda values, wave: values > limits.take(wave), *columns))


def tail_influences(rows: Rows) -> tuple[Floats, Ints]:
    """How far each row, at a weight of one, moves its wave's mean excess; and that wave, or -1."""
    tails = _tails_by_wave(rows)
    places = _above(rows, tails.threshold)
    values, wave = rows.records.log_earnings[places], rows.wave[places]
    start = tails.start[wave]
    moves = np.minimum(values, start) - tails.threshold[wave]
    moves -= tails.excess[wave] * (values <= start + _AT_START)
    influences, waves = np.zeros(len(rows.wave)), np.full(len(rows.wave), -1, dtype=np.int32)
    influences[places], waves[places] = moves / tails.weight[wave], wave
    return influences, waves


def _gather(shard: Shard) -> tuple[Floats, list[Probes]]:
    """By wave, the weighted draws of all imputed rows, and of those that are probed."""
    rows, tails = shard.rows, _tails_by_wave(shard.rows)
    places = _above(rows, tails.start + _AT_START)
    counted = shard.values if shard.stage_residuals is None else shard.stage_residuals
    places = places[~np.isnan(counted[places])]
    wave, people = rows.wave[places].astype(np.intp), rows.people_of(places)
    draws = (rows.records.log_earnings[places] - tails.start[wave]) / tails.excess[wave]
    weighted = draws if rows.weights is None else draws * rows.weights[people]
    chosen = label_keys(rows.records.ids[people]) / 2.0**64 * tails.n_coded[wave] <= _ROWS_A_WAVE
    sums = np.array([np.bincount(wave, weighted * kind, len(tails.start)) for kind in (1, chosen)])
    if not chosen.any():
        return sums, []
    return sums, [shifted_and_not(shard, places[chosen], _STEP * draws[chosen], wave[chosen])]


def find_imputed(store: Store, executor: Any) -> Imputed:
    """It takes one pass."""
    sums, probes = zip(*store.map(_gather, "Imputed top codes", executor))
    every, probed = np.sum(sums, axis=0)
    scales = np.divide(every, _STEP * probed, out=np.zeros(len(every)), where=probed > 0)
    return Imputed(scales, [piece for pieces in probes for piece in pieces])
