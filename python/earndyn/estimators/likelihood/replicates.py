"""Bootstrap replicates of a likelihood fit."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from earndyn import _core
from earndyn.data.rules.shard import Shard
from earndyn.data.sampling_units import frequencies
from earndyn.data.stores.joint import Joint
from earndyn.data.stores.memory import Sample
from earndyn.estimators.likelihood.kalman import KalmanLikelihood, filter_shape, state_tape
from earndyn.estimators.likelihood.maximiser import HESSIAN_STEP, LikelihoodMaximiser
from earndyn.estimators.resampling import core_can_resample, core_resampler
from earndyn.moments.cross_section import CrossSection
from earndyn.parameters.scales import SearchSpace
from earndyn.parameters.space import Space
from earndyn.results.job import Record, clock, record_searched, run_in_core, run_on_threads
from earndyn.support.arrays import Floats
from earndyn.support.blas import serial_blas
from earndyn.support.runtime import DropsCaches

# A replicate has converged when a Newton step would add less than this to its log-likelihood.
# Such a step is about 0.00004 standard errors long.
_NEGLIGIBLE_GAIN = 1e-9
# The least curvature in any direction of the Hessian, with each variable in standard errors.
_LEAST_CURVATURE = 1e-5


def _positive_definite(hessian: Floats, units: Floats) -> Floats:
    """Return the Hessian made positive definite, with variables scaled by `units`.

    Negative eigenvalues, which may occur at a bound, change sign, and tiny ones are raised.
    """
    scale = np.outer(units, units)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * scale)
    return (vectors * np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T / scale


class LikelihoodJob(DropsCaches):
    """The job that maximises the likelihood again on bootstrap samples.

    Each replicate starts from the sample's estimates, with the sample's Hessian.
    """

    @serial_blas()
    def __init__(
        self,
        space: Space,
        working: Floats,
        section: CrossSection,
        sample: Sample | Joint,
        poisson: bool,
        max_iterations: int,
        threads: int,
    ) -> None:
        """Prepare all that the bootstrap replicates of a likelihood fit share.

        Each replicate starts from the point `working`. With `poisson`, each person is drawn a
        Poisson(1) number of times.
        """
        self.sample = sample.for_workers()
        self.poisson = poisson
        self.max_iterations = max_iterations
        self.searched = searched = SearchSpace(space)
        self.calendar = section.waves, section.births
        self.start = searched.enter(working)
        self.lower, self.upper = searched.lower.copy(), searched.upper.copy()
        normalised = searched.largest_loadings(self.start)
        self.lower[normalised] = self.upper[normalised] = self.start[normalised]

        shard = self._on_calendar(sample.shard)
        self.rows = shard.rows
        self.mean_weight = self.rows.mean_weight
        likelihood = KalmanLikelihood(shard, space.dated_model, section, np.zeros(0), threads)
        states = state_tape(space.dated_model, self.rows.grid, searched.substitution)
        self.state_tape, self.shape = (
            states[0],
            filter_shape(space.dated_model, self.rows.grid, states),
        )
        self.covariance_tape = space.dated_model.moment_tape(likelihood.mix, searched.substitution)
        units = LikelihoodMaximiser(likelihood, searched).units(self.start)
        is_free = self.lower < self.upper
        steps = HESSIAN_STEP * units * is_free
        steps[self.start + steps > self.upper] *= -1
        refit = self._refit
        with clock.running("core"):
            hessian = refit.hessian(shard.values, likelihood.weights, steps, threads)
        self.hessian = _positive_definite(hessian * is_free[:, None], units)

    def _on_calendar(self, shard: Shard) -> Shard:
        """Keep only a bootstrap sample's rows that lie in the original fit's waves and cohorts.

        Sample rules, such as trimming, may have cut others from that fit, so its model omits them.
        """
        return shard.on_calendar(*self.calendar)

    @cached_property
    def _refit(self) -> _core.LikelihoodRefit:
        """The core's object that maximises one replicate's likelihood."""
        return _core.LikelihoodRefit(
            self.rows.layout,
            self.state_tape.core,
            *self.shape,
            self.covariance_tape.core,
            self.lower,
            self.upper,
            self.start,
            _NEGLIGIBLE_GAIN,
            self.max_iterations,
        )

    @cached_property
    def _resampler(self) -> _core.Resampler:
        """The core's object that draws bootstrap samples from the rows in memory."""
        return core_resampler(self.sample, self.poisson, narrow=self._on_calendar)

    @serial_blas()
    def run(self, seed: int, numbers: Sequence[int], threads: int, record: Record) -> None:
        """Run the replicates with these `numbers`, and pass each to `record` as it ends."""
        ended = partial(record_searched, self.searched, record)
        if core_can_resample(self.sample):
            fixed = self._resampler, self.mean_weight, self.hessian
            run_in_core(self._refit.run, *fixed, seed, np.array(numbers), threads, ended=ended)
            return

        def refit(number: int) -> tuple[Floats, int]:
            """Draw one sample in Python and refit it, returning the searched point and a status."""
            drawn = self.sample.redone(
                frequencies(seed, number, self.poisson, self.sample.strata, self.sample.rows)
            )
            shard = self._on_calendar(drawn.shard)
            assert shard.weights is not None
            return self._refit.refit(shard.values, shard.weights / self.mean_weight, self.hessian)

        for replicate in run_on_threads(refit, zip(numbers, numbers), threads):
            ended(*replicate)
