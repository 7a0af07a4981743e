"""The term that an estimated Pareto tail adds to moment contributions, when top codes are imputed.

An imputed log value is c + e * x, where c is the point of censoring, e is the wave's estimated mean
excess and x is the row's draw. A row whose value y is above u, the lowest point of the fitted tail,
adds m * G, where::

    m = (min(y, c) - u - e * 1{the row is not imputed}) / W
    G = k * sum(w * (g(y + h * x) - g(y))) / h
    k = (sum of w * x over all imputed rows) / (sum of w * x over the perturbed rows)

m is the row's influence on e, and W is the weight of the tail's rows that are not imputed. G is the
derivative in e of the sum of all contributions. Its sum runs over a subsample of about 400 imputed
rows, with survey weights w, the contribution g of the row's person, and a small step h.

See docs/explanation/trimming-and-top-codes.md.
"""

from typing import Any, NamedTuple

import numpy as np

from earndyn.data.intake.rows import Rows, label_keys
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.tail_rows import TailRows, tails_by_wave
from earndyn.data.stores.store import Store
from earndyn.moments.estimated_rules.perturbed_copies import PerturbedCopies, shifted_and_not
from earndyn.support.arrays import Floats, Ints

# About this many of a wave's imputed rows are perturbed, and stand for them all. With only 100,
# standard errors vary by 3.5%.
_ROWS_A_WAVE = 400
# A tail's mean excess is raised by this step, to find a numerical derivative.
_STEP = 1e-5


class Imputed(NamedTuple):
    """The perturbed copies that give the contributions' derivative in each wave's mean excess.

    That derivative is the wave's entry of `scales` times the weighted sum of the differences
    between the paired copies that are labelled with the wave.
    """

    scales: Floats
    perturbed_copies: list[PerturbedCopies]


def tail_influences(rows: Rows) -> tuple[Floats, Ints]:
    """Return each row's influence on its wave's Pareto mean excess, and the row's wave.

    Influences are for a survey weight of one. A row outside the tail has zero, and the wave -1. The
    mean excess is the estimated tail parameter from which top-coded earnings are imputed, and
    standard errors use these influences to allow for its sampling error.
    """
    tail_rows = TailRows.of(rows)
    influences, waves = np.zeros(len(rows.wave)), np.full(len(rows.wave), -1, dtype=np.int32)
    # A row's term is multiplied by its present weight, which may have changed since the fit.
    moves = tail_rows.moves * (tail_rows.weights / rows.weights_at(tail_rows.places))
    influences[tail_rows.places], waves[tail_rows.places] = moves, tail_rows.wave
    return influences, waves


def _perturb_imputed_rows(shard: Shard) -> tuple[Floats, list[PerturbedCopies]]:
    """Copy some people with imputed earnings twice, and raise that value a little in one copy.

    The pairs give a numerical derivative, which lets standard errors allow for imputed top codes.
    They are a subsample of the imputed rows in the shard (some people's rows), chosen by a hash of
    the id. The array that comes first has a column for each wave, and two rows: the weighted sum of
    the draws of all imputed rows, and that of the subsample.
    """
    rows, tails, tail_rows = shard.rows, tails_by_wave(shard.rows), TailRows.of(shard.rows)
    counted = shard.values if shard.stage_residuals is None else shard.stage_residuals
    kept = (tail_rows.draws > 0) & ~np.isnan(counted[tail_rows.places])
    places, wave, draws = tail_rows.places[kept], tail_rows.wave[kept], tail_rows.draws[kept]
    people = rows.people_of(places)
    weighted = draws * rows.weights_at(places)
    chosen = label_keys(rows.records.ids[people]) / 2.0**64 * tails.n_coded[wave] <= _ROWS_A_WAVE
    sums = np.array([np.bincount(wave, weighted * kind, len(tails.start)) for kind in (1, chosen)])
    if not chosen.any():
        return sums, []
    return sums, [shifted_and_not(shard, places[chosen], _STEP * draws[chosen], wave[chosen])]


def find_imputed(store: Store, executor: Any) -> Imputed:
    """Gather in one pass what standard errors need to allow for a sample's imputed top codes.

    That is pairs of copies of people with an imputed value raised a little in one copy, and the
    scales that turn their differences into derivatives in each wave's Pareto tail parameter.
    """
    sums, perturbed_copies = zip(*store.map(_perturb_imputed_rows, "Imputed top codes", executor))
    all_draws, perturbed_draws = np.sum(sums, axis=0)
    scales = np.divide(
        all_draws, _STEP * perturbed_draws, out=np.zeros(len(all_draws)), where=perturbed_draws > 0
    )
    return Imputed(scales, [piece for pieces in perturbed_copies for piece in pieces])
