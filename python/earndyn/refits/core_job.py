"""Replicates of a minimum-distance fit, run wholly in the core."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from earndyn import _core
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.tail_rows import TailRows
from earndyn.data.stores.memory import Sample
from earndyn.moments.cells import form_cells
from earndyn.moments.sums import shard_sums
from earndyn.optimisation.scales import SearchSpace
from earndyn.refits.job import TOLERANCE, DistanceProblem, Replicate
from earndyn.refits.units import Units
from earndyn.support.runtime import DropsCaches, serial_blas

_WEIGHTINGS = {
    "count": _core.Weighting.COUNT,
    "equal": _core.Weighting.GIVEN,
    "given": _core.Weighting.GIVEN,
    "diagonal": _core.Weighting.DIAGONAL,
    "optimal": _core.Weighting.OPTIMAL,
}


class CoreJob(DropsCaches):
    """The whole replicate runs in the core, in parallel and without the GIL."""

    smallest_batch = 1

    @staticmethod
    def takes(problem: DistanceProblem) -> bool:
        """The core has no efficient weights, and none that allow for the first stage. It would
        also count a person once for each year in a cell that pools ages over years."""
        design = problem.moments.design
        if design.by == "age" and design.age_groups is not None and design.min_count > 1:
            return False
        from_sample = problem.weighting in ("diagonal", "optimal")
        return problem.weighting != "efficient" and not (from_sample and problem.moments.corrected)

    def __init__(self, problem: DistanceProblem, sample: Sample, poisson: bool) -> None:
        design = problem.moments.design
        space = problem.space
        weighting = problem.weighting
        self.rows = sample.rows
        self.steps = sample.steps
        self.units = Units.of(sample.rows)
        # A replicate can fill any cell that some row reaches, even one trimmed from the sample.
        everyone = (
            Shard(self.rows, self.rows.records.log_earnings)
            if weighting != "given"
            else sample.shard
        )
        reach = shard_sums(design.order or 2, design.differences, 1, everyone)
        cells = form_cells(
            sample.grid,
            design if weighting == "given" else replace(design, min_count=1),
            reach[2],
            reach[2],
        )
        cells = cells.within(space.bound.calendar.waves, space.bound.calendar.births)
        self.searched = SearchSpace(space)
        self.tape = space.bound.moment_tape(cells.mix, self.searched.substitution)
        earlier = everyone.differenced(design.differences)[1]
        starts = np.array([self.searched.enter(start) for start in problem.starts])
        lower, upper = self.searched.lower.copy(), self.searched.upper.copy()
        held = self.searched.largest_loadings(starts[0]) if len(starts) == 1 else []
        lower[held] = upper[held] = starts[0, held]
        self.arguments: dict[str, Any] = {
            "earlier": np.zeros(0) if earlier is None else earlier,
            "clustered": problem.moments.clustered,
            "poisson": poisson,
            "order": design.order,
            "entry_slot": cells.slot,
            "cell_start": cells.mix.start,
            "min_count": design.min_count,
            "weighting": int(_WEIGHTINGS[weighting]),
            "given": problem.weights if weighting == "given" else np.ones(cells.mix.n_cells),
            "lower": lower,
            "upper": upper,
            "starts": starts,
            "needed": problem.needed,
            "tolerance": TOLERANCE,
            "max_iterations": problem.max_iterations,
        }

    @cached_property
    def core(self) -> _core.Replicator:
        rows = self.rows
        return _core.Replicator(
            layout=rows.layout,
            log_earnings=rows.records.log_earnings,
            survey_weights=np.zeros(0) if rows.weights is None else rows.weights,
            tails=TailRows.of(rows).core(),
            steps=[step.core(rows) for step in self.steps],
            unit=self.units.of_person,
            keys=self.units.keys,
            tape=self.tape.core,
            **self.arguments,
        )

    def run(self, seed: int, numbers: Sequence[int], threads: int) -> list[Replicate]:
        with serial_blas():
            found = self.core.run(seed, np.array(numbers), threads)
        return [Replicate(self.searched.leave(x), outcome) for x, _, _, outcome in found]
