"""A model's Gaussian likelihood on a panel, through the core's Kalman filter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from earndyn import _core
from earndyn.data.intake.grid import Grid
from earndyn.data.intake.rows import Rows, count_by_person
from earndyn.data.linked_rows import linked_rows
from earndyn.data.panel import Panel
from earndyn.data.rules.shard import Shard
from earndyn.data.stores.store import Store
from earndyn.model.algebra.calendar import FittedCalendar
from earndyn.model.algebra.program import ONE, ZERO, Nodes, Substitution, Tape
from earndyn.model.dated import DatedModel, calendar_for
from earndyn.model.model import Model
from earndyn.model.parts.component import StateBlock
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.estimated_rules.terms import added_contributions
from earndyn.moments.mix import AgeMix
from earndyn.moments.normal_theory import mix_of_pairs
from earndyn.moments.sums import shard_sums
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.errors import EarndynError
from earndyn.support.runtime import DropsCaches

_MAX_STATES = 96


def pair_mix(grid: Grid) -> AgeMix:
    """Return a cell for each cohort and pair of waves: the covariances behind the likelihood."""
    described = grid.core.describe(2)
    return mix_of_pairs(grid, grid.births[described[0]], described[1:3])


def _filter_steps(dated_model: DatedModel, grid: Grid) -> tuple[int, Ints]:
    """Return the filter's number of steps a year, one for each outcome, and each wave's step."""
    steps_a_year = len(grid.outcomes) or 1
    outcome = 0 if grid.outcome is None else grid.outcome
    return steps_a_year, dated_model.calendar.year_index(grid.waves) * steps_a_year + outcome


def _loading(block: StateBlock, home_outcome: int, dated_model: DatedModel, grid: Grid) -> Nodes:
    """Return the loadings of a block's states on the data, as cohorts by waves by states.

    With several outcomes, the block loads on `home_outcome` and on any to which it has a
    pass-through.
    """
    if grid.outcome is None:
        return block.loading
    by_outcome = np.full((len(grid.outcomes), *block.loading.shape), ZERO)
    for outcome, loading in {home_outcome: block.loading, **block.passed_through}.items():
        by_outcome[outcome] = loading
    return by_outcome[grid.outcome, :, dated_model.calendar.wave_index(grid.waves)].swapaxes(0, 1)


def state_tape(
    dated_model: DatedModel, grid: Grid, substitution: Substitution | None = None
) -> tuple[Tape, Ints, int]:
    """Write the model in state-space form for the Kalman filter, stacking all components' states.

    The first result is a tape (recorded formulas in the parameters). Its outputs are the
    transitions, shock impacts, shock variances, initial covariances and loadings, in the order that
    the C++ filter reads. Also returns each state's component, and the number of shocks.
    """
    scope = dated_model.open()
    parts = list(scope.parts.values())
    owners, blocks = zip(
        *((i, block) for i, part in enumerate(parts) for block in part.state_blocks())
    )
    edges = np.cumsum([0, *(len(block.impact) for block in blocks)])
    size = edges[-1]
    calendar = dated_model.calendar
    if size > _MAX_STATES:
        raise EarndynError(
            f"The model has {size} states in the Kalman filter, and the limit is {_MAX_STATES}. "
            "Lower the MA orders."
        )
    steps_a_year = _filter_steps(dated_model, grid)[0]
    transition = np.tile(
        np.where(np.eye(size), ONE, ZERO), (len(calendar.years) * steps_a_year, 1, 1)
    )
    impact = np.full((len(blocks), size), ZERO)
    variance = np.full((len(calendar.births), len(transition), len(blocks)), ZERO)
    initial = np.full((len(calendar.births), size, size), ZERO)
    for number, block in enumerate(blocks):
        states = slice(*edges[number : number + 2])
        transition[::steps_a_year, states, states] = block.transition
        impact[number, states] = block.impact
        variance[:, ::steps_a_year, number] = block.shock_variance
        initial[:, states, states] = block.initial
    block_of = {parts[i].scope.prefix: number for number, i in enumerate(owners)}
    for name, own in block_of.items():
        if regression := scope.parts[name].shock_regression():
            # The partner's shock now moves these states too, and their own shock is what is left.
            other, slope, program = block_of[regression[0]], regression[1], scope.program
            impact[other] = program.add(impact[other], program.product(impact[own], slope))
            explained = program.product(variance[..., other], slope, slope)
            variance[..., own] = program.add(variance[..., own], explained, scale=[1, -1])
    loading = np.concatenate(
        [
            _loading(block, parts[i].scope.outcome, dated_model, grid)
            for i, block in zip(owners, blocks)
        ],
        axis=-1,
    )
    outputs = np.concatenate(
        [nodes.ravel() for nodes in (transition, impact, variance, initial, loading)]
    )
    tape = scope.program.write(outputs, 0, substitution)
    return tape, np.repeat(owners, np.diff(edges)), len(blocks)


def filter_shape(
    dated_model: DatedModel, grid: Grid, states: tuple[Tape, Ints, int]
) -> tuple[int, int, int, Ints]:
    """Return the filter's numbers of states, shocks and steps, and the step of each wave."""
    _, component, n_shocks = states
    steps_a_year, by_wave = _filter_steps(dated_model, grid)
    return len(component), n_shocks, len(dated_model.calendar.years) * steps_a_year, by_wave


@dataclass(frozen=True, eq=False)
class KalmanLikelihood(DropsCaches):
    """The Gaussian log-likelihood of a dated model on the rows of `shard`, with its scores.

    `section` holds the cross-sectional sums, and `pair_weights` the total weight of the people in
    each cohort and pair of waves. Each `point` is in the reported parameters.
    """

    shard: Shard
    dated_model: DatedModel
    section: CrossSection
    pair_weights: Floats
    threads: int

    @classmethod
    def of(
        cls,
        panel: Panel,
        model: Model,
        threads: int,
        fitted_calendar: FittedCalendar | None = None,
        purpose: str = "The likelihood",
    ) -> "KalmanLikelihood":
        """Build the likelihood of a model on a panel, and refuse a model that is not linear.

        With a fit's `fitted_calendar`, the model is dated as it was in that fit. `purpose` names
        the caller in error messages.
        """
        likelihood = cls.unchecked(panel, model, threads, fitted_calendar, purpose)
        likelihood.core  # noqa: B018  (refuses at once a model that is not linear)
        return likelihood

    @classmethod
    def unchecked(
        cls,
        panel: Panel,
        model: Model,
        threads: int,
        fitted_calendar: FittedCalendar | None,
        purpose: str,
    ) -> "KalmanLikelihood":
        """Prepare a panel's rows and second moments for a model, without checking its linearity.

        The posterior sampler uses this, since it can take models that the Kalman filter cannot.
        With a fit's `fitted_calendar`, the model is dated as it was in that fit. `purpose` names
        the caller in error messages.
        """
        shard = linked_rows(panel, purpose, is_estimate=fitted_calendar is None)
        sums = shard_sums(2, 0, threads, shard)
        section = CrossSection.from_slots(shard.rows.grid, sums)
        mix = pair_mix(shard.rows.grid)
        calendar = calendar_for(model, section, mix)
        if (youngest := int(shard.rows.age.min())) < calendar.entry_age:
            raise EarndynError(
                f"The panel has ages down to {youngest}, below entry_age={calendar.entry_age}, "
                "where the model has no shocks and so no density. Lower entry_age, or leave out "
                "the younger ages."
            )
        calendar = calendar.with_fitted_calendar(fitted_calendar)
        shard = shard.on_calendar(calendar.waves, calendar.births)
        return cls(shard, DatedModel(model, calendar), section, sums[1], threads)

    def with_mixtures(self, normals: Mapping[str, int], order: int) -> "KalmanLikelihood":
        """Return a copy whose model has mixture distributions, for semi-nonparametric estimation.

        `normals` is each component's number of normals, and `order` the highest order of moments.
        The rows must have no weights.
        """
        calendar = replace(self.dated_model.calendar, normals=dict(normals), order=order)
        section, rows = self.section, self.shard.rows
        if order == 3:
            cubes = np.zeros(section.cube.shape)
            np.add.at(cubes, (rows.by_row(rows.cohort), rows.wave), self.shard.values**3)
            section = replace(section, cube=cubes)
        return replace(
            self, dated_model=DatedModel(self.dated_model.model, calendar), section=section
        )

    @cached_property
    def weights(self) -> Floats | None:
        """The weights in the likelihood, by person or by row, or None if everyone counts once.

        Survey weights have a mean of one, so that the likelihood keeps its usual scale.
        """
        weights = self.shard.weights
        return None if weights is None else weights / self.shard.rows.mean_weight

    @cached_property
    def states(self) -> tuple[Tape, Ints, int]:
        """The model in state-space form, for the Kalman filter.

        It holds the matrices' formulas, each state's component, and the number of shocks.
        """
        return state_tape(self.dated_model, self.shard.rows.grid)

    @cached_property
    def core(self) -> _core.Likelihood:
        """The core's Kalman filter for this sample."""
        return self._filter_of(self.shard)

    def _filter_of(self, shard: Shard) -> _core.Likelihood:
        """Build the Kalman filter that evaluates the likelihood of the people in `shard`.

        Their rows must lie on this sample's grid of waves and cohorts.
        """
        shape = filter_shape(self.dated_model, self.shard.rows.grid, self.states)
        return _core.Likelihood(shard.rows.layout, shard.values, self.states[0].core, *shape)

    @cached_property
    def mix(self) -> AgeMix:
        """The cells of the covariances, one for each cohort and pair of waves."""
        return pair_mix(self.shard.rows.grid)

    @cached_property
    def covariances(self) -> _core.Evaluator:
        """The evaluator of the model's covariance for each cohort and pair of waves."""
        return self.dated_model.moment_tape(self.mix).evaluator(self.mix.share)

    def value(self, point: Floats) -> float:
        """Return the log-likelihood at `point`."""
        return self.core.value(point, self.weights, False, self.threads)[0]

    def value_and_score(self, point: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood at `point` and its gradient."""
        value, by_pair = self.core.value(point, self.weights, True, self.threads)
        self.covariances.linearise(point)
        return value, self.covariances.transposed_times(by_pair)

    def _person_scores(
        self, point: Floats, core: _core.Likelihood, weights: Floats | None
    ) -> Floats:
        """Return the weighted scores of the people in the filter `core`, a row for each."""
        self.covariances.linearise(point)
        values, columns, starts = self.covariances.sparse_jacobian()
        size = len(starts) - 1
        slots = _core.Projection(
            2, np.arange(size), np.zeros(size), len(point), starts, columns, values
        )
        return core.person_scores(point, weights, slots, self.threads)

    def unit_contributions(self, point: Floats) -> Floats:
        """Return the weighted score of each person, or of each cluster, as rows."""
        scores = self._person_scores(point, self.core, self.weights)
        clusters = self.shard.rows.records.clusters
        return scores if clusters is None else _sum_by_label(clusters, scores)[1]

    def _scores_of_others(self, point: Floats, shard: Shard) -> Floats:
        """Return the scores of people who are not in the fitted sample, with unscaled weights.

        `shard` holds their rows, such as copies of people with one value shifted or dropped. Those
        scores let standard errors allow for trimming and imputed top codes. Only rows that have a
        value and lie in this sample's waves count. A person with none gets zeros.
        """
        grid, records = self.shard.rows.grid, shard.rows.records
        kept = ~np.isnan(shard.values) & np.isin(records.clock, grid.clock)
        scores = np.zeros((shard.rows.n_people, len(point)))
        if kept.any():
            core = self._filter_of(Shard(Rows(records.keep(kept), grid), shard.values[kept]))
            people, weights = count_by_person(kept, records.starts) > 0, shard.rows.weights
            if weights is not None:
                weights = weights[kept if shard.rows.has_yearly_weights else people]
            scores[people] = self._person_scores(point, core, weights)
        return scores

    def labelled_contributions(self, point: Floats, store: Store) -> tuple[Array, Floats, Floats]:
        """Return each person's or cluster's label and likelihood score, for robust standard errors.

        A score includes the effect through the trimming thresholds and imputed top codes of the
        sample in `store`, so people with no rows left have one too. The third result holds an extra
        row for each threshold that may jump over tied values, a jump that belongs to no one person.
        With strata, the scores are centred within them.
        """
        rows, scores = self.shard.rows, self.unit_contributions(point)
        labels = rows.records.ids if rows.records.clusters is None else np.unique(rows.unit_labels)
        added = added_contributions(store, partial(self._scores_of_others, point))
        jumps = scores[:0]
        if added is not None and store.whole is not None:
            through_rules, jumps = (part / rows.mean_weight for part in added)
            everyone = np.concatenate([labels, store.whole.rows.unit_labels])
            labels, scores = _sum_by_label(everyone, np.concatenate([scores, through_rules]))
        if store.strata is not None:
            labels, scores = store.strata.centred(labels, scores)
        return labels, scores, jumps


def _sum_by_label(labels: Array, scores: Floats) -> tuple[Array, Floats]:
    """Return the distinct labels in order, and the sum of the rows of `scores` for each."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return distinct, np.add.reduceat(scores[order], starts)
