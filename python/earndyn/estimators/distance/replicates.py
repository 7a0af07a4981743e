"""Bootstrap replicates of a minimum-distance fit.

The core turns a replicate's sums into moments and weights, and finds the minimum. For a sample in
memory the core makes the sums too. Python drives the sums over people only for a streamed
register, for a step that must be worked out for each draw, for weights for attrition, and for a
weight matrix that allows for the first stage.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from earndyn import _core
from earndyn.data.intake.grid import Grid
from earndyn.data.panel import panel_over
from earndyn.data.sampling_units import frequencies
from earndyn.data.stores.store import Frequencies, Store
from earndyn.estimators.resampling import core_can_resample, core_resampler
from earndyn.moments.cells import Cells, form_cells
from earndyn.moments.moments import Moments
from earndyn.moments.normal_theory import covariance_of_sums, needed_covariances
from earndyn.moments.sums import shard_sums
from earndyn.parameters.scales import SearchSpace
from earndyn.parameters.space import Space
from earndyn.results.job import TOLERANCE, Record, record_searched, run_in_core, run_on_threads
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blas import serial_blas
from earndyn.support.runtime import DropsCaches

_WEIGHTINGS = {
    "count": _core.Weighting.COUNT,
    "equal": _core.Weighting.GIVEN,
    "given": _core.Weighting.GIVEN,
    "diagonal": _core.Weighting.DIAGONAL,
    "optimal": _core.Weighting.OPTIMAL,
    "efficient": _core.Weighting.EFFICIENT,
}
# Each pass over a register's files serves this many replicates.
_REPLICATES_A_PASS = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class DistanceProblem:
    """The settings of a minimum-distance fit that each bootstrap replicate repeats."""

    space: Space
    moments: Moments
    weighting: str
    weights: Floats
    starts: Floats  # The lowest minimum reached from these is kept.
    first_step: Floats | None  # Where the first step of normal-theory weights starts.
    max_iterations: int
    needed: Ints  # The parameters that some cell of a replicate must still depend on.


def _reachable_cells(problem: DistanceProblem, store: Store) -> Cells:
    """List the cells that a replicate may fill, which include some that the sample left empty.

    Weights that the user gave cover only the sample's own cells.
    """
    design, calendar = problem.moments.design, problem.space.dated_model.calendar
    is_used = problem.moments.require_source("The bootstrap").slot_cell >= 0
    if problem.weighting != "given":
        reach = np.ones(len(is_used))
        if store.whole is not None:  # Even a row that was trimmed from the sample can be kept.
            everyone = replace(store.whole, values=np.zeros(len(store.whole.values)))
            reach = shard_sums(design.order or 2, design.differences, 1, everyone)[2]
    else:
        reach = is_used.astype(float)
    cells = form_cells(store.grid, replace(design, min_count=1), reach, reach)
    return cells.within(calendar.waves, calendar.births)


class DistanceJob(DropsCaches):
    """The job that refits a minimum-distance model to bootstrap samples."""

    def __init__(
        self, problem: DistanceProblem, store: Store, poisson: bool, executor: Any
    ) -> None:
        """Prepare all that the bootstrap replicates of a minimum-distance fit share.

        With `poisson`, each person is drawn a Poisson(1) number of times, so the sample's size
        varies.
        """
        self.store = store.for_workers()
        self.poisson = poisson
        self.weighting = problem.weighting
        self.searched = SearchSpace(problem.space)
        self.grid: Grid = store.grid
        moments, dated_model = problem.moments, problem.space.dated_model
        source = replace(
            moments.require_source("The bootstrap"),
            panel=panel_over(self.store),
            store=self.store,
            executor=executor,
        )
        # Like the fit's weights, a replicate's take trimming thresholds and Pareto tails as known,
        # and ignore strata.
        self.moments = replace(
            moments,
            source=source,
            covariance=None,
            inclusion=None,
            allowed_rules=(),
            stratified=False,
        )
        cells = _reachable_cells(problem, store)
        self.tape = dated_model.moment_tape(cells.mix, self.searched.substitution)
        self.first_step = None
        if self.weighting == "efficient":
            assert problem.first_step is not None
            slots, mix = needed_covariances(self.grid, cells.slot, moments.design.differences)
            tape = dated_model.moment_tape(mix, self.searched.substitution)
            self.first_step = self.searched.enter(problem.first_step), tape, slots
        self.arguments: dict[str, Any] = {
            "order": moments.design.order,
            "entry_slot": cells.slot,
            "entry_cohort": np.searchsorted(self.grid.births, cells.mix.birth),
            "cell_start": cells.mix.start,
            "min_count": moments.design.min_count,
            "lower": self.searched.lower,
            "upper": self.searched.upper,
            "idle": self.searched.idle,
            "starts": self.searched.enter(problem.starts),
            "needed": problem.needed,
            "tolerance": TOLERANCE,
            "max_iterations": problem.max_iterations,
            "weighting": int(_WEIGHTINGS[self.weighting]),
            "given": problem.weights if self.weighting == "given" else np.ones(cells.mix.n_cells),
        }

    @property
    def runs_in_core(self) -> bool:
        """Whether C++ can draw and refit bootstrap samples alone, sums over people included."""
        is_corrected = self.moments.corrected and self.weighting in ("diagonal", "optimal")
        return core_can_resample(self.store) and not is_corrected

    @cached_property
    def _refit(self) -> _core.DistanceRefit:
        """The core's object that turns a replicate's sums into moments, weights and estimates."""
        first_step = None
        if self.first_step is not None:
            start, tape, slots = self.first_step
            first_step = start, tape.core, slots
        return _core.DistanceRefit(
            grid=self.grid.core, tape=self.tape.core, first_step=first_step, **self.arguments
        )

    @cached_property
    def _resampler(self) -> _core.Resampler:
        """The core's object that draws bootstrap samples from the rows in memory."""
        return core_resampler(self.store, self.poisson, self.moments.design.differences)

    @serial_blas()
    def run(self, seed: int, numbers: Sequence[int], threads: int, record: Record) -> None:
        """Run the replicates with these `numbers`, and pass each to `record` as it ends."""
        ended = partial(record_searched, self.searched, record)
        if self.runs_in_core:
            sample = self._resampler, self.moments.clustered
            run_in_core(self._refit.run, *sample, seed, np.array(numbers), threads, ended=ended)
            return
        draws = [
            partial(frequencies, seed, number, self.poisson, self.store.strata)
            for number in numbers
        ]
        if self.store.whole is not None:
            for replicate in run_on_threads(self._draw_and_refit, zip(numbers, draws), threads):
                ended(*replicate)
            return
        # Estimated weights take further passes over the files, which have threads of their own.
        width = threads if self.weighting in ("count", "equal", "given") else 1
        for first in range(0, len(numbers), _REPLICATES_A_PASS):
            batch = slice(first, first + _REPLICATES_A_PASS)
            samples = zip(numbers[batch], self._samples(draws[batch]))
            for replicate in run_on_threads(self._refit_sample, samples, width):
                ended(*replicate)

    def _samples(self, draws: Sequence[Frequencies]) -> Iterator[tuple[Store, Floats]]:
        """Yield each draw's bootstrap sample, with the sums from which its moments are computed.

        They are sums of products of residuals by slot (a cohort's pair or triple of waves).
        """
        design, source = self.moments.design, self.moments.require_source("The bootstrap")
        work = partial(shard_sums, design.order or 2, design.differences, 1)
        return self.store.replicated(draws, work, source.executor)

    def _draw_and_refit(self, draw: Frequencies) -> tuple[Floats, int]:
        """Form one bootstrap sample, and estimate the model on it.

        Returns the estimates in the optimiser's coordinates, and a code for how the refit ended.
        """
        return self._refit_sample(next(self._samples([draw])))

    def _refit_sample(self, drawn: tuple[Store, Floats]) -> tuple[Floats, int]:
        """Estimate the model on one bootstrap sample, given with its sums of products of residuals.

        Returns the estimates in the optimiser's coordinates, and a code for how the refit ended.
        """
        store, sums = drawn
        cells = self._refit.cell_moments(*sums)
        return self._refit.refit(cells, self._moment_covariance(store, cells))

    def _moment_covariance(self, store: Store, cells: _core.CellMoments) -> Floats:
        """Return the covariance from which the core forms one replicate's weights.

        It is that of the sums under normality for normal-theory weights, a column of the moments'
        variances for diagonal weights, and their full covariance for optimal ones. Other weights
        get an empty matrix.
        """
        source = self.moments.require_source("The bootstrap")
        if self.weighting == "efficient":
            return covariance_of_sums(
                store,
                cells.slot_cell,
                len(cells.moments),
                self._refit.first_step(cells),
                self.moments.design.differences,
                source.executor,
            )
        if self.weighting not in ("diagonal", "optimal"):
            return np.zeros((0, 0))
        moments = replace(
            self.moments,
            sample=cells.moments,
            weight=np.where(cells.weights > 0, cells.weights, np.inf),
            source=replace(
                source, store=store, slot_cell=cells.slot_cell, mean_weight=1.0, threads=1
            ),
        )
        if self.weighting == "diagonal":
            return moments.variances()[:, None]
        return moments.full_covariance()
