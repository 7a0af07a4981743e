"""The rows in Pareto tails: how they move a tail's mean excess, and how they move with it."""

from typing import Any, NamedTuple

import numpy as np

from earndyn import _core
from earndyn.data.intake.rows import ParetoTail, Rows
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blocks import by_block

# The last row that is not imputed may lie at the start, but for rounding.
_AT_START = 1e-6
# As in the core: a replicate with less of a tail's weight than this has nobody to fit it to.
_LEAST_SHARE = 1e-6


def tails_by_wave(rows: Rows) -> Any:
    """A ParetoTail of arrays. No row reaches the tail of a wave that has none."""
    grid, none = rows.grid, ParetoTail(np.inf, 1.0, np.inf, 1.0, 0)
    outcomes = np.zeros(len(grid.waves), int) if grid.outcome is None else grid.outcome
    waves = zip(outcomes.tolist(), grid.waves.tolist())
    return ParetoTail(*np.transpose([rows.records.tails.get(wave, none) for wave in waves]))


class TailRows(NamedTuple):
    """Those above their wave's threshold. Moves and shares are for a weight of one."""

    rows: Rows
    places: Ints
    wave: Ints
    moves: Floats  # Of the mean excess.
    shares: Floats  # Of the weight that is in the tail and not imputed.
    draws: Floats  # In units of the mean excess, and zero unless imputed.

    @classmethod
    def of(cls, rows: Rows) -> "TailRows":
        tails, values = tails_by_wave(rows), rows.records.log_earnings
        is_above = by_block(lambda own, wave: own > tails.threshold.take(wave), values, rows.wave)
        places = np.flatnonzero(is_above)
        values, wave = values[places], rows.wave[places].astype(np.intp)
        start, excess, threshold, weight, _ = (field[wave] for field in tails)
        is_seen = values <= start + _AT_START
        moves = (np.minimum(values, start) - threshold - excess * is_seen) / weight
        draws = np.where(is_seen, 0, (values - start) / excess)
        return cls(rows, places, wave, moves, is_seen / weight, draws)

    def sums(self, frequency: Floats) -> Floats:
        """By wave, what counting people so often adds to the moves and to the shares.

        Rows that a later rule took out for good are thus counted once in every replicate.
        """
        more = frequency - 1 if self.rows.weights is None else (frequency - 1) * self.rows.weights
        more = more[self.rows.people_of(self.places)]
        size = len(self.rows.grid.waves)
        return np.array([np.bincount(self.wave, more * x, size) for x in (self.moves, self.shares)])

    def refitted(self, sums: Floats) -> Rows:
        """With each imputed row's draw taken from the tail that all people's `sums` give."""
        moves, shares = sums[0], 1 + sums[1]
        shifts = np.divide(moves, shares, out=np.zeros(len(moves)), where=shares > _LEAST_SHARE)
        values = self.rows.records.log_earnings.copy()
        values[self.places] += shifts[self.wave] * self.draws
        return self.rows.with_values(values)

    def core(self) -> _core.TailRows:
        people = self.rows.people_of(self.places)
        return _core.TailRows(self.places, people, self.moves, self.shares, self.draws)
