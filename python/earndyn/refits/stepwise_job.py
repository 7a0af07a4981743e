"""Replicates of a minimum-distance fit, run a step at a time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from earndyn.data.intake.rows import Grid
from earndyn.data.panel import panel_over
from earndyn.data.stores.store import Store
from earndyn.model.algebra.calendar import Calendar
from earndyn.moments.design import Design
from earndyn.moments.moments import Moments, assemble
from earndyn.moments.sums import shard_sums
from earndyn.optimisation.objective import Objective
from earndyn.optimisation.weights import efficient_weights, weight_matrix
from earndyn.refits.job import (
    CONVERGED,
    LOST_PARAMETER,
    NOT_CONVERGED,
    SINGULAR_WEIGHTS,
    TOLERANCE,
    DistanceProblem,
    Replicate,
)
from earndyn.refits.units import frequencies
from earndyn.support.arrays import Flags, Floats
from earndyn.support.errors import EarndynError
from earndyn.support.runtime import serial_blas

# Each pass over a register's files serves this many replicates.
_REPLICATES_A_PASS = 32


def _on_calendar(grid: Grid, calendar: Calendar, design: Design) -> Flags:
    """The slots that the fit's model has moments for."""
    cohort, *waves = grid.core.describe(design.order or 2)
    known = np.isin(grid.waves, calendar.waves) & np.isin(
        grid.waves - design.differences, calendar.waves
    )
    # A pair has -1 for its third wave.
    return np.isin(grid.births, calendar.births)[cohort] & np.append(known, True)[waves].all(axis=0)


class StepwiseJob:
    """The same replicate as CoreJob gives, driven from Python.

    It serves registers, where a batch of replicates shares each pass over the files, efficient
    weights, and weight matrices that allow for the first stage.
    """

    def __init__(
        self, problem: DistanceProblem, store: Store, poisson: bool, executor: Any
    ) -> None:
        self.store = store.for_workers()
        self.poisson = poisson
        self.smallest_batch = _REPLICATES_A_PASS if store.whole is None else 1
        origin = problem.moments.require_origin("The bootstrap")
        self.slot_cell = origin.slot_cell
        self.usable = origin.slot_cell >= 0
        if problem.weighting != "given":  # Then a replicate may fill cells that the sample left.
            self.usable = _on_calendar(
                store.grid, problem.space.bound.calendar, problem.moments.design
            )
        self.origin = replace(
            origin, panel=panel_over(self.store), store=self.store, executor=executor
        )
        moments = replace(problem.moments, origin=None, covariance=None, presence=None)
        self.problem = replace(problem, moments=moments)

    def run(self, seed: int, numbers: Sequence[int], threads: int) -> list[Replicate]:
        design = self.problem.moments.design
        draws = [partial(frequencies, seed, number, self.poisson) for number in numbers]
        work = partial(shard_sums, design.order or 2, design.differences, threads)
        with serial_blas():
            samples = self.store.replicated(draws, work, self.origin.executor)
            return [self._refit(sample, sums, threads) for sample, sums in samples]

    def _weights(self, moments: Moments) -> Floats:
        problem = self.problem
        if problem.weighting != "given":
            return weight_matrix(problem.weighting, moments)[1]
        slots = moments.require_origin("The bootstrap").slot_cell
        kept = np.unique(self.slot_cell[slots >= 0])
        return problem.weights[np.ix_(*[kept] * problem.weights.ndim)]

    def _loses_a_parameter(self, objective: Objective, moments: Moments) -> bool:
        evaluator = objective.tape.evaluator(objective.shares)
        evaluator.linearise(objective.searched.enter(self.problem.starts[0]))
        reach = evaluator.normal_matrix(moments.weight).diagonal()
        return bool((reach[self.problem.needed] == 0).any())

    def _refit(self, store: Store, sums: Floats, threads: int) -> Replicate:
        problem = self.problem
        original = problem.moments
        space = problem.space
        failed = np.full(len(space.lower), np.nan)
        origin = replace(self.origin, store=store, threads=threads)
        moments = assemble(
            origin, original.design, sums * self.usable, original.cross_section, original.corrected
        )
        try:
            weights = self._weights(moments)
        except EarndynError:
            return Replicate(failed, SINGULAR_WEIGHTS)
        objective = Objective.of(space, moments.mix, moments.sample, weights, threads)
        if self._loses_a_parameter(objective, moments):
            return Replicate(failed, LOST_PARAMETER)
        if problem.weighting == "efficient":
            assert problem.first_step is not None
            (first,) = objective.descend(
                problem.first_step[None], TOLERANCE, problem.max_iterations
            )
            try:
                weights = efficient_weights(moments, space.bound, space.reported(first.working))
            except EarndynError:
                return Replicate(failed, SINGULAR_WEIGHTS)
            objective = replace(objective, weights=weights)
        best = min(
            objective.descend(problem.starts, TOLERANCE, problem.max_iterations),
            key=lambda end: (not end.converged, end.objective),
        )
        return Replicate(best.working, CONVERGED if best.converged else NOT_CONVERGED)
