"""A model's Gaussian likelihood on a panel, through the core's Kalman filter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from earndyn import _core
from earndyn.data.intake.rows import Grid
from earndyn.data.panel import Panel, in_memory
from earndyn.data.rules.shard import Shard
from earndyn.model.algebra.calendar import Anchor
from earndyn.model.algebra.program import ZERO, Tape
from earndyn.model.bound import BoundModel, calendar_for
from earndyn.model.model import Model
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.mix import AgeMix
from earndyn.moments.sums import shard_sums
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError, listing
from earndyn.support.runtime import DropsCaches

_MAX_STATES = 96


def pair_mix(grid: Grid) -> AgeMix:
    """One cell for each pair slot: the covariances that the likelihood depends on."""
    cohort, later, earlier, _ = grid.core.describe(2)
    size = len(cohort)
    return AgeMix(
        np.full(size, 2),
        np.arange(size + 1),
        grid.births[cohort],
        grid.waves[np.stack([later, earlier, earlier])],
        np.ones(size),
    )


def state_tape(bound: BoundModel) -> tuple[Tape, Ints]:
    """All components' states stacked, as the core wants them, and each state's component."""
    scope = bound.open()
    blocks = [part.state_block() for part in scope.parts.values()]
    component = np.repeat(np.arange(len(blocks)), [len(block.impact) for block in blocks])
    size = len(component)
    calendar = bound.calendar
    if size > _MAX_STATES:
        raise EarndynError(
            f"The model has {size} states, and the limit is {_MAX_STATES}. Lower the MA orders."
        )
    transition = np.full((len(calendar.years), size, size), ZERO)
    impact = np.full((len(blocks), size), ZERO)
    initial = np.full((len(calendar.births), size, size), ZERO)
    for number, block in enumerate(blocks):
        states = slice(*np.searchsorted(component, [number, number + 1]))
        transition[:, states, states] = block.transition
        impact[number, states] = block.impact
        initial[:, states, states] = block.initial
    variance = np.stack([block.shock_variance for block in blocks], axis=-1)
    loading = np.concatenate([block.loading for block in blocks], axis=-1)
    outputs = np.concatenate(
        [nodes.ravel() for nodes in (transition, impact, variance, initial, loading)]
    )
    return scope.program.write(outputs), component


def _without_small_waves(shard: Shard, min_count: int) -> Shard:
    """A year's own variance would be that of its few people."""
    wave = shard.rows.wave
    is_small = np.bincount(wave, ~np.isnan(shard.values)) < min_count
    if is_small.all():
        raise EarndynError(f"No wave has min_count={min_count} people. Use a larger sample.")
    return replace(shard, values=np.where(is_small[wave], np.nan, shard.values))


def _require_enough_links(shard: Shard, min_count: int) -> None:
    """All that is learnt of a year's shocks comes from those who are seen in another year too."""
    rows = shard.rows
    is_linked = rows.by_row(np.diff(rows.records.starts) > 1)
    links = np.bincount(rows.wave, is_linked, len(rows.grid.waves))
    if len(years := rows.grid.waves[(links > 0) & (links < min_count)]):
        raise EarndynError(
            f"Fewer than min_count={min_count} people link {listing(years.tolist(), 5)} to other "
            "waves, so estimates would show their earnings. Select other years, or fit by minimum "
            "distance, which leaves out small cells."
        )


def linked_rows(panel: Panel, purpose: str, is_estimate: bool = True) -> Shard:
    """The rows from which each year's own parameters may be estimated under a minimum count."""
    sample = in_memory(panel, purpose)
    min_count = sample.min_count or 1
    shard = _without_small_waves(sample.shard, min_count).compacted()
    if is_estimate and not shard.values.any():
        raise EarndynError(
            "Every residual is zero, so there is nothing to explain. Check the column of earnings."
        )
    if is_estimate and min_count > 1:
        _require_enough_links(shard, min_count)
    return shard


@dataclass(frozen=True, eq=False)
class Gaussian(DropsCaches):
    shard: Shard
    bound: BoundModel
    section: CrossSection
    pair_weights: Floats
    threads: int

    @classmethod
    def of(
        cls,
        panel: Panel,
        model: Model,
        threads: int,
        anchor: Anchor | None = None,
        purpose: str = "The likelihood",
    ) -> "Gaussian":
        """With a fit's `anchor`, the model is bound as it was in that fit."""
        gaussian = cls.unchecked(panel, model, threads, anchor, purpose)
        gaussian.core  # noqa: B018  (refuses at once a model that is not linear)
        return gaussian

    @classmethod
    def unchecked(
        cls, panel: Panel, model: Model, threads: int, anchor: Anchor | None, purpose: str
    ) -> "Gaussian":
        """The rows and second moments, also of a model that the filter cannot take."""
        shard = linked_rows(panel, purpose, is_estimate=anchor is None)
        sums = shard_sums(2, 0, threads, shard)
        section = CrossSection.from_slots(shard.rows.grid, sums)
        mix = pair_mix(shard.rows.grid)
        calendar = calendar_for(model, section, mix)
        if (young := int(section.ages[section.weight > 0].min())) < calendar.entry_age:
            raise EarndynError(
                f"The panel has ages down to {young}, below entry_age={calendar.entry_age}, where "
                "the model has no shocks and so no density. Lower entry_age, or select ages from "
                "there on."
            )
        calendar = calendar.anchored(anchor)
        shard = shard.on_calendar(calendar.waves, calendar.births)
        return cls(shard, BoundModel(model, calendar), section, sums[1], threads)

    def with_shapes(self, normals: Mapping[str, int], order: int) -> "Gaussian":
        """With its model bound for whole distributions. The rows must have no weights."""
        calendar = replace(self.bound.calendar, normals=dict(normals), order=order)
        section, rows = self.section, self.shard.rows
        if order == 3:
            cubes = np.zeros(section.cube.shape)
            np.add.at(cubes, (rows.by_row(rows.cohort), rows.wave), self.shard.values**3)
            section = replace(section, cube=cubes)
        return replace(self, bound=BoundModel(self.bound.model, calendar), section=section)

    @cached_property
    def weights(self) -> Floats | None:
        """Survey weights have a mean of one, so that the likelihood keeps its usual scale."""
        survey = self.shard.rows.weights
        weights = self.shard.weights
        return weights if survey is None or weights is None else weights / survey.mean()

    @cached_property
    def states(self) -> tuple[Tape, Ints]:
        return state_tape(self.bound)

    @cached_property
    def core(self) -> _core.Likelihood:
        tape, component = self.states
        calendar = self.bound.calendar
        shape = (
            len(component),
            len(self.bound.parts),
            len(calendar.years),
            calendar.year_index(calendar.waves),
        )
        return _core.Likelihood(self.shard.rows.layout, self.shard.values, tape.core, *shape)

    @cached_property
    def mix(self) -> AgeMix:
        return pair_mix(self.shard.rows.grid)

    @cached_property
    def covariances(self) -> _core.Evaluator:
        return self.bound.moment_tape(self.mix).evaluator(self.mix.share)

    def value(self, point: Floats) -> float:
        return self.core.value(point, self.weights, False, self.threads)[0]

    def value_and_score(self, point: Floats) -> tuple[float, Floats]:
        value, by_pair = self.core.value(point, self.weights, True, self.threads)
        self.covariances.linearise(point)
        return value, self.covariances.transposed_times(by_pair)

    def unit_scores(self, point: Floats) -> Floats:
        """Each person's score, or each cluster's."""
        self.covariances.linearise(point)
        values, columns, starts = self.covariances.sparse_jacobian()
        size = len(starts) - 1
        slots = _core.Projection(
            2, np.arange(size), np.zeros(size), len(point), starts, columns, values
        )
        scores = self.core.person_scores(point, slots, self.threads)
        if self.weights is not None:
            scores *= self.weights[:, None]
        clusters = self.shard.rows.records.clusters
        if clusters is None:
            return scores
        order = np.argsort(clusters, kind="stable")
        return np.add.reduceat(scores[order], np.unique(clusters[order], return_index=True)[1])
