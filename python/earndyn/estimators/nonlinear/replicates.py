"""Quick refits, to resampled people for standard errors and to linear panels for the test."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from earndyn.data.sampling_units import SamplingUnits
from earndyn.estimators.nonlinear.em import Chains, averaged
from earndyn.estimators.nonlinear.histories import Histories
from earndyn.estimators.nonlinear.process import QuantileProcess, knot_ranks
from earndyn.estimators.nonlinear.summaries import summarised
from earndyn.support.arrays import Floats

_BATCHES = 30
_SIMULATED_PERIODS = 20_000
# A refit of a larger panel takes a random share of the people, with about this many periods.
MOST_PERIODS = 30_000
_RESAMPLE, _NULL = range(2)


def quick_fit(
    histories: Histories, shape: tuple[int, int, int], seed: list[int], is_linear: bool = False
) -> QuantileProcess:
    """Fit the process with one short chain on one thread. `shape` is as in `Histories.basis`."""
    basis = histories.basis(*shape)
    return averaged(basis, Chains(histories, basis, [1.0], seed, 1, is_linear).advance(_BATCHES))


def quick_estimates(
    histories: Histories, shape: tuple[int, int, int], seed: list[int]
) -> pd.Series:
    """Return the named estimates of a quick fit."""
    return summarised(quick_fit(histories, shape, seed), histories, _SIMULATED_PERIODS)


@dataclass(frozen=True, eq=False)
class Refits:
    """Numbered refits of one sample. Even numbers are resamples, and odd ones linear panels."""

    histories: Histories
    units: SamplingUnits
    shape: tuple[int, int, int]
    seed: int

    @property
    def share(self) -> float:
        """The share of the people that a refit takes."""
        return min(MOST_PERIODS / self.histories.lengths.sum(), 1.0)

    def _some(self, most_periods: int, random: np.random.Generator) -> Histories:
        """Return all the people, or a random share of them who have about this many periods."""
        lengths = self.histories.lengths
        return self.histories.taken(
            np.flatnonzero(random.random(len(lengths)) < most_periods / lengths.sum())
        )

    @cached_property
    def linear(self) -> QuantileProcess:
        """The null: a fit in which persistence is the same at all past values and shocks."""
        people = self._some(4 * MOST_PERIODS, np.random.default_rng([self.seed, 2]))
        return quick_fit(people, (self.shape[0], 1, self.shape[2]), [self.seed, 3], True)

    def __call__(self, number: int) -> Floats:
        """Return the estimates of the refit with this number."""
        replicate, kind = divmod(number, 2)
        seed = [self.seed, kind, replicate]
        random = np.random.default_rng(seed)
        if kind == _NULL:
            people = self._some(MOST_PERIODS, random).simulated(self.linear, random)
        else:
            drawn = self.units.core(False).draw(self.seed, replicate).astype(int)
            times = random.binomial(drawn, self.share)[self.histories.units]
            people = self.histories.taken(np.repeat(np.arange(len(times)), times))
        return quick_estimates(people, self.shape, seed).to_numpy()


def linearity_test(surfaces: Floats) -> tuple[float, float]:
    """Return the statistic and p-value of the first surface, among others from linear panels.

    A surface's three tilts are its regression on the normal scores of the past value's rank, of the
    shock's rank, and their product. The statistic is the Mahalanobis distance of the tilts from the
    mean of all the surfaces', and the p-value is the share of surfaces that are as far.
    """
    from scipy.special import ndtri

    scores = ndtri(knot_ranks(surfaces.shape[1]))
    patterns = [
        np.outer(a, b) for a, b in ((scores, scores**0), (scores**0, scores), (scores, scores))
    ]
    tilts = np.tensordot(surfaces, patterns, ([1, 2], [1, 2]))
    tilts -= tilts.mean(axis=0)
    distances = ((tilts @ np.linalg.pinv(np.cov(tilts.T))) * tilts).sum(axis=1)
    return float(distances[0]), float((distances >= distances[0]).mean())
