"""What a worker needs to run replicates, for each kind of fit. Jobs can be pickled."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from earndyn import _core
from earndyn._errors import EarndynError
from earndyn._runtime import DropsCaches, serial_blas
from earndyn._types import Floats
from earndyn.data.panel import Panel, Store
from earndyn.data.register import Register
from earndyn.data.sample import Sample
from earndyn.data.shard import Shard
from earndyn.estimation.ascent import Ascent
from earndyn.estimation.distance_fit import Fit
from earndyn.estimation.gaussian import Gaussian
from earndyn.estimation.likelihood_fit import LikelihoodFit
from earndyn.estimation.minimum_distance import MAX_ITERATIONS
from earndyn.estimation.objective import Objective
from earndyn.estimation.weights import weight_matrix
from earndyn.moments.cells import form_cells
from earndyn.moments.sample import assemble
from earndyn.moments.sums import shard_sums
from earndyn.resampling.units import Units, poisson_frequencies

# By the core's codes.
OUTCOMES = (
    "",
    "the optimiser did not converge",
    "the objective was not finite",
    "the weight matrix was singular, or a cell had no variance",
    "a parameter lost all of its cells",
)
_TOLERANCE = 1e-10


class Replicate(NamedTuple):
    working: Floats
    outcome: int


class Job(Protocol):
    smallest_batch: int

    def run(self, seed: int, numbers: Sequence[int], threads: int) -> list[Replicate]: ...


def _without_source(sample: Sample) -> Sample:
    """Workers get the rows and the steps, and none of the file's other columns."""
    return replace(sample, covariates=None)  # type: ignore[arg-type]


def _starts(fit: Fit, minima: int) -> Floats:
    return np.array(
        [
            minimum.working
            for i, (minimum, _) in enumerate(fit._minima)
            if i == 0 or minimum.converged
        ][:minima]
    )


def _moved_by_cells(fit: Fit) -> np.ndarray:
    return np.flatnonzero(~fit._space.fixed & fit._identified).astype(np.int32)


class CoreJob(DropsCaches):
    """The whole replicate runs in the core, in parallel and without the GIL."""

    smallest_batch = 1

    def __init__(self, fit: Fit, sample: Sample, poisson: bool, minima: int) -> None:
        design, space, weighting = fit.design, fit._space, fit._settings["weights"]
        self.rows, self.steps, self.units = sample.rows, sample.steps, Units.of(sample.rows)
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
        self.tape = space.bound.moment_tape(cells.mix, space.floors)
        earlier = everyone.differenced(design.differences)[1]
        self.arguments: dict[str, Any] = {
            "earlier": np.zeros(0) if earlier is None else earlier,
            "clustered": fit._moments._clustered,
            "poisson": poisson,
            "order": design.order,
            "entry_slot": cells.slot,
            "cell_start": cells.mix.start,
            "min_count": design.min_count,
            "weighting": {"count": 0, "diagonal": 2, "optimal": 3}.get(weighting, 1),
            "given": fit._weights if weighting == "given" else np.ones(cells.mix.n_cells),
            "lower": space.lower,
            "upper": space.upper,
            "starts": _starts(fit, minima),
            "needed": _moved_by_cells(fit),
            "tolerance": _TOLERANCE,
            "max_iterations": MAX_ITERATIONS,
        }

    @cached_property
    def core(self) -> _core.Replicator:
        rows = self.rows
        return _core.Replicator(
            layout=rows.layout,
            log_earnings=rows.records.log_earnings,
            survey_weights=np.zeros(0) if rows.weights is None else rows.weights,
            steps=[step.core(rows) for step in self.steps],
            unit=self.units.of_person,
            keys=self.units.keys,
            tape=self.tape.core,
            **self.arguments,
        )

    def run(self, seed: int, numbers: Sequence[int], threads: int) -> list[Replicate]:
        return [
            Replicate(x, outcome)
            for x, _, _, outcome in self.core.run(seed, np.array(numbers), threads)
        ]


def _last_sums(order: int, differences: int, threads: int, step: object, shard: Shard) -> Floats:
    return shard_sums(order, differences, threads, shard)


class StepwiseJob:
    """The same replicate, a step at a time from Python.

    It serves registers, where a batch of replicates shares each pass over the files, and weight
    matrices that allow for the first stage.
    """

    def __init__(self, fit: Fit, store: Store, poisson: bool, minima: int, executor: Any) -> None:
        self.store = store if isinstance(store, Register) else _without_source(store)
        self.smallest_batch = 32 if isinstance(store, Register) else 1
        self.units = None if isinstance(store, Register) else Units.of(store.rows)
        origin = fit._moments._people("The bootstrap")
        self.origin = replace(
            origin,
            panel=Panel._of(self.store, origin.panel._roles),
            store=self.store,
            executor=executor,
        )
        self.moments, self.space = (
            replace(fit._moments, _origin=None, _covariance=None, _presence=None),
            fit._space,
        )
        self.weighting, self.given, self.slot_cell = (
            fit._settings["weights"],
            fit._weights,
            origin.slot_cell,
        )
        self.starts, self.poisson = _starts(fit, minima), poisson

    def run(self, seed: int, numbers: Sequence[int], threads: int) -> list[Replicate]:
        store, design, executor = self.store, self.moments.design, self.origin.executor
        work = partial(_last_sums, design.order or 2, design.differences, threads)
        with serial_blas():
            if isinstance(store, Register):
                draws = store.redone(
                    [partial(poisson_frequencies, seed, number) for number in numbers], executor
                )
                sums = store.sum_draws(
                    store.settled().recipe, draws, [work] * len(draws), "Moments", executor
                )
                return [
                    self._refit(store.as_drawn(draw), own, threads)
                    for draw, own in zip(draws, sums)
                ]
            assert self.units is not None
            samples = (
                store.redone(self.units.draw(seed, number, self.poisson)) for number in numbers
            )
            return [self._refit(sample, work(None, sample.shard), threads) for sample in samples]

    def _refit(self, store: Store, sums: Floats, threads: int) -> Replicate:
        original, space, failed = self.moments, self.space, np.full(len(self.space.lower), np.nan)
        sums = sums * (self.slot_cell >= 0) if self.weighting == "given" else sums
        origin = replace(self.origin, store=store, threads=threads)
        moments = assemble(
            origin, original.design, sums, original._cross_section, original._corrected
        )
        mix, calendar = moments._mix, space.bound.calendar
        if (
            not np.array_equal(mix.waves, calendar.waves)
            or not np.isin(mix.birth, calendar.births).all()
        ):
            return Replicate(failed, 4)
        if self.weighting == "given":
            assert moments._origin is not None
            slots = moments._origin.slot_cell
            kept = np.unique(self.slot_cell[slots >= 0])
            weights = self.given[np.ix_(*[kept] * self.given.ndim)]
        else:
            try:
                weights = weight_matrix(self.weighting, moments)[1]
            except EarndynError:
                return Replicate(failed, 3)
        objective = Objective(
            space,
            space.bound.moment_tape(mix, space.floors),
            mix.share,
            moments._sample,
            weights,
            threads,
        )
        best = min(
            objective.descend(self.starts, _TOLERANCE, MAX_ITERATIONS),
            key=lambda end: (not end.converged, end.objective),
        )
        return Replicate(best.working, 0 if best.converged else 1)


class LikelihoodJob:
    smallest_batch = 1

    def __init__(self, fit: LikelihoodFit, sample: Sample, poisson: bool) -> None:
        self.sample, self.units, self.poisson = (
            _without_source(sample),
            Units.of(sample.rows),
            poisson,
        )
        self.space, self.start, self.section = fit._space, fit._working, fit._population.section

    def _gaussian(self, shard: Shard, threads: int) -> Gaussian:
        """On the fit's own waves and cohorts, which steps may have made fewer than the rows'."""
        return Gaussian(
            shard.on_calendar(self.section.waves, self.section.births),
            self.space.bound,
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
                end = Ascent(self._gaussian(shard, threads), self.space).climb(
                    self.start, units, 2 * MAX_ITERATIONS
                )
                found.append(
                    Replicate(
                        end.working,
                        2 if not np.isfinite(end.objective) else 0 if end.converged else 1,
                    )
                )
        return found
