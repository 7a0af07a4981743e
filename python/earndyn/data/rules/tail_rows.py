"""The rows in Pareto tails: their influence on a tail's mean excess, and their imputed draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from earndyn import _core
from earndyn.data.intake.rows import TAIL_OFFSETS, ParetoTail, Records, Rows
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.blocks import by_block

# The last row that is not imputed may lie at the start, but for rounding.
_AT_START = 1e-6
# As in the core: a replicate with less of a tail's weight than this has nobody to fit it to.
_LEAST_SHARE = 1e-6


def tails_by_wave(rows: Rows) -> Any:
    """Return the Pareto tails fitted for top codes as one ParetoTail, with arrays by wave.

    A wave that has no tail gets an infinite threshold, which no row reaches.
    """
    grid, none = rows.grid, ParetoTail(np.inf, 1.0, np.inf, 1.0, 0)
    outcomes = np.zeros(len(grid.waves), int) if grid.outcome is None else grid.outcome
    waves = zip(outcomes.tolist(), grid.waves.tolist())
    return ParetoTail(*np.transpose([rows.records.tails.get(wave, none) for wave in waves]))


def stacked_offsets(parts: Sequence[Records], order: Ints) -> Array | None:
    """Return several outcomes' `tail_offsets` as one array in this order, or None without any."""
    if all(part.tail_offsets is None for part in parts):
        return None
    offsets = [
        np.zeros(len(part.year), TAIL_OFFSETS) if part.tail_offsets is None else part.tail_offsets
        for part in parts
    ]
    return np.concatenate(offsets)[order]


class TailRows(NamedTuple):
    """The rows above their wave's Pareto threshold, with what is needed to fit the tail again.

    `places` are their positions in `rows`. `moves` and `shares` are for a row of weight one.
    """

    rows: Rows
    places: Ints
    wave: Ints
    moves: Floats  # Each row's influence on the estimated mean excess.
    shares: Floats  # Each row's share of the weight that is in the tail and not imputed.
    draws: Floats  # The imputed draws in units of the mean excess, and zero for other rows.

    @classmethod
    def of(cls, rows: Rows) -> "TailRows":
        """Find the rows in their wave's Pareto tail, and compute their influence on its fit.

        The tails serve to impute top-coded earnings, and this lets the bootstrap fit them again.
        """
        tails, values, offsets = (
            tails_by_wave(rows),
            rows.records.log_earnings,
            rows.records.tail_offsets,
        )
        ranked = values if offsets is None else values - offsets["threshold"]
        is_above = by_block(lambda logs, wave: logs > tails.threshold.take(wave), ranked, rows.wave)
        places = np.flatnonzero(is_above)
        values, wave = values[places], rows.wave[places].astype(np.intp)
        start, excess, threshold, weight, _ = (field[wave] for field in tails)
        if offsets is not None:
            start = start + offsets["start"][places]
            threshold = threshold + offsets["threshold"][places]
        is_seen = values <= start + _AT_START
        moves = (np.minimum(values, start) - threshold - excess * is_seen) / weight
        draws = np.where(is_seen, 0, (values - start) / excess)
        return cls(rows, places, wave, moves, is_seen / weight, draws)

    @property
    def weights(self) -> Floats:
        """The rows' weights when the tails were fitted, which is before any for attrition."""
        return self.rows.without_attrition_weights().weights_at(self.places)

    def sums(self, frequency: Floats) -> Floats:
        """Return the sums by which a bootstrap replicate refits the Pareto tails for top codes.

        They are what its frequencies add to the rows' influence on each tail's mean excess
        (`moves`), and to the share of its weight that is not imputed (`shares`). The shape is (2,
        waves). Only `frequency - 1` enters, so rows that a later rule removed for good are counted
        once in every replicate.
        """
        extra_weight = (frequency[self.rows.people_of(self.places)] - 1) * self.weights
        size = len(self.rows.grid.waves)
        return np.array(
            [np.bincount(self.wave, extra_weight * x, size) for x in (self.moves, self.shares)]
        )

    def refitted(self, sums: Floats) -> Rows:
        """Return the rows with their imputed values rescaled to a replicate's own Pareto tails.

        `sums` is the result of the method `sums`, added over the whole sample.
        """
        moves, shares = sums[0], 1 + sums[1]
        shifts = np.divide(moves, shares, out=np.zeros(len(moves)), where=shares > _LEAST_SHARE)
        values = self.rows.records.log_earnings.copy()
        values[self.places] += shifts[self.wave] * self.draws
        return self.rows.with_values(values)

    def core(self) -> _core.TailRows:
        """Build the C++ object with which the core refits the tails in each replicate."""
        people = self.rows.people_of(self.places)
        return _core.TailRows(self.places, people, self.moves, self.shares, self.draws)
