"""Replicates of a likelihood fit."""

from collections.abc import Sequence

import numpy as np

from earndyn.data.rules.shard import Shard
from earndyn.data.stores.joint import Joint
from earndyn.data.stores.memory import Sample
from earndyn.moments.cross_section import CrossSection
from earndyn.optimisation.ascent import Ascent
from earndyn.optimisation.gaussian import Gaussian
from earndyn.optimisation.scales import SearchSpace
from earndyn.optimisation.space import Space
from earndyn.refits.job import CONVERGED, NOT_CONVERGED, NOT_FINITE, Replicate
from earndyn.refits.units import Units
from earndyn.support.arrays import Floats
from earndyn.support.runtime import serial_blas


class LikelihoodJob:
    smallest_batch = 1

    def __init__(
        self,
        space: Space,
        working: Floats,
        section: CrossSection,
        sample: Sample | Joint,
        poisson: bool,
        max_iterations: int,
    ) -> None:
        self.sample = sample.for_workers()
        self.units = Units.of(sample.rows)
        self.poisson = poisson
        self.max_iterations = max_iterations
        self.space = SearchSpace(space)
        self.section = section
        self.start = self.space.enter(working)

    def _gaussian(self, shard: Shard, threads: int) -> Gaussian:
        """On the fit's own waves and cohorts, which steps may have made fewer than the rows'."""
        return Gaussian(
            shard.on_calendar(self.section.waves, self.section.births),
            self.space.space.bound,
            self.section,
            np.zeros(0),
            threads,
        )

    def run(self, seed: int, numbers: Sequence[int], threads: int) -> list[Replicate]:
        found = []
        with serial_blas():
            ascent = Ascent(self._gaussian(self.sample.shard, threads), self.space)
            units = ascent.units(self.start)
            for number in numbers:
                shard = self.sample.redone(self.units.draw(seed, number, self.poisson)).shard
                end = Ascent(self._gaussian(shard, threads), self.space).climb_to_top(
                    self.start, units, self.max_iterations
                )
                outcome = CONVERGED if end.converged else NOT_CONVERGED
                outcome = outcome if np.isfinite(end.objective) else NOT_FINITE
                found.append(Replicate(self.space.leave(end.working), outcome))
        return found
