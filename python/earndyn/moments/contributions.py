"""Moment contributions: each person's influence on linear combinations of the sample moments.

The sum of their outer products is the middle matrix of every sandwich covariance.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from earndyn import _core
from earndyn.data.intake.strata import Strata
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.steps import inverse_grams
from earndyn.data.stores.store import Store
from earndyn.moments.estimated_rules.terms import (
    RowTerm,
    RuleTerms,
    jump_contributions,
    row_terms,
    rule_terms,
)
from earndyn.numerics import dense
from earndyn.support.arrays import Array, Floats, Ints, add_each, in_use
from earndyn.support.blas import serial_blas
from earndyn.support.blocks import ranges_of_people
from earndyn.support.limits import MAX_ARRAY, require_at_most
from earndyn.support.runtime import map_in_order, thread_pool

_Call = tuple[_core.Layout, Floats, Floats | None, _core.Projection, list[RowTerm]]
# A shard is halved until its tables by bundle hold at most this many numbers.
_TABLE_SIZE = 20_000_000
# Sorting rows into bundles is serial, so a large shard's threads each take whole pieces of it.
_ROWS_A_PIECE = 2**19
_PIECES_WORTH_THREADS = 4
_PIECES_AT_A_TIME = 16


@dataclass(frozen=True, eq=False)
class MomentContributions:
    """A recipe for each person's moment contribution, and the sums that are built from it.

    A contribution is a vector with an entry for each column of `matrix`::

        weight * (sum over the person's slots of (product - centre[cell]) * matrix[cell] + terms)

    The terms are what the person adds through the first stage, trimming and imputed top codes.
    `slot_cell` gives each slot's cell, or -1. A unit is a cluster, or a person if there are none.
    """

    order: int
    differences: int
    slot_cell: Ints
    centre: Floats
    matrix: Any  # Sparse, cells by columns.
    threads: int
    stage_loadings: Floats | None = None  # Groups by regressors by columns.
    rule_terms: RuleTerms = ()
    of_zeros: bool = False  # Every value counts as zero.
    strata: Strata | None = None  # If given, units' contributions are centred within these.

    @property
    def n_columns(self) -> int:
        """The number of linear combinations of moments on which people's influence is computed.

        It is the number of columns of `matrix`.
        """
        return int(self.matrix.shape[1])

    @property
    def _jumps(self) -> Floats:
        """The extra rows that let standard errors allow for equal earnings at trimming thresholds.

        Each counts as one more person, and stands for a threshold that may jump over such values.
        """
        return jump_contributions(self.rule_terms, self.n_columns)

    def with_first_stage(self, store: Store, executor: Any) -> "MomentContributions":
        """Return the contributions with each person's effect through the first stage added.

        This is Murphy and Topel's correction: a person also moves the estimated coefficients.
        """
        parts = store.map(self._stage_sums, "First-stage correction", executor)
        grams, slopes = reduce(add_each, parts)
        return replace(self, stage_loadings=inverse_grams(grams) @ slopes)

    def with_rules(self, store: Store, executor: Any) -> "MomentContributions":
        """Return people's influences on the moments, corrected for trimming and imputed top codes.

        Standard errors then allow for the thresholds and Pareto tails being estimated. Call
        `with_first_stage` first, since these corrections include effects through the first stage.
        """
        projection = self._projection()

        def totals(perturbed_copies: Shard, unit: Ints, n_units: int, later: RuleTerms) -> Floats:
            terms = replace(self, rule_terms=later)._terms(
                perturbed_copies, self._stage_bundles(perturbed_copies)
            )
            arguments = (
                perturbed_copies.rows.layout,
                self._values(perturbed_copies),
                perturbed_copies.weights,
                projection,
                terms,
            )
            return _core.contribution_totals(*arguments, unit, n_units, self.threads)

        return replace(self, rule_terms=rule_terms(store, totals, executor))

    def outer(self, store: Store, executor: Any) -> Floats:
        """Return the sum of the outer products of people's contributions, ignoring clusters.

        A contribution is a person's influence on the moments, so this is the middle matrix of a
        sandwich covariance.
        """
        parts = store.map(self._outer, "Standard errors", executor)
        return _with_jumps(reduce(operator.add, parts), self._jumps)

    def squares(self, store: Store, executor: Any) -> Floats:
        """Return the sampling variances of the combinations of moments, ignoring clusters.

        Each is the sum of people's squared contributions (influences), so this is the diagonal of
        `outer`.
        """
        parts = store.map(self._squares, "Variances of moments", executor)
        return reduce(operator.add, parts) + np.square(self._jumps).sum(axis=0)

    def by_unit(self, store: Store, executor: Any) -> Floats:
        """Return each cluster's (or person's) influence on the moments, for standard errors.

        The rows are in the order of the labels. Further rows follow for the trimming thresholds
        that may jump over equal values.
        """
        contributions = self.labelled(store, executor)[1]
        return np.vstack([contributions, self._jumps]) if len(self._jumps) else contributions

    def labelled(self, store: Store, executor: Any) -> tuple[Array, Floats]:
        """Return the sorted labels of clusters (or people), and their influences on moments."""
        work = replace(self, strata=None)._by_unit  # The workers need no list of all units.
        labelled = reduce(self._merged, store.map(work, "Standard errors", executor))
        return labelled if self.strata is None else self.strata.centred(*labelled)

    def with_inclusion(self, store: Store, executor: Any, by_unit: bool) -> Floats:
        """Return the moment covariance, with the blocks that recentre it on any model's moments.

        It is the summed outer product of contributions (people's influences on the moments) stacked
        with inclusion indicators. A person's indicators are what their contribution would gain if
        every centre, from which products are measured, were lower by one. The result is square with
        twice `n_columns` rows, and gives the outer product of the contributions at any other
        centre.
        """
        inclusion = self._inclusion()
        if self.rule_terms:
            inclusion = inclusion.with_rules(store, executor)
        if by_unit:
            totals = np.hstack(
                [contributions.by_unit(store, executor) for contributions in (self, inclusion)]
            )
            return dense.product(totals.T, totals)
        work = partial(self._outer_beside, inclusion)
        outer = reduce(operator.add, store.map(work, "Covariance of moments", executor))
        return _with_jumps(outer, np.hstack([self._jumps, inclusion._jumps]))

    def shared_people(self, store: Store, executor: Any) -> Floats:
        """Count the people who are in both of every two cells. `matrix` must be the identity."""
        return reduce(operator.add, store.map(self._inclusion()._head_counts, "Counting", executor))

    def _head_counts(self, shard: Shard) -> Floats:
        """Count the people of a shard (some people's rows) who are in both of every two moments.

        Call this on inclusion indicators, which say which moments a person is in. The count is
        their summed outer product, with the survey weights left out.
        """
        records = replace(shard.rows.records, weight=None, attrition_weight=None)
        return self._outer(Shard(replace(shard.rows, records=records), shard.values))

    def _inclusion(self) -> "MomentContributions":
        """Return a copy that computes which moments each person is in, rather than their influence.

        Each (product - centre) becomes one. These inclusion indicators serve to count the people
        whom moments share, and to recentre the moment covariance.
        """
        centre = np.full(len(self.centre), -1.0)
        return replace(self, centre=centre, stage_loadings=None, rule_terms=(), of_zeros=True)

    def _outer_beside(self, other: "MomentContributions", shard: Shard) -> Floats:
        """Return some people's share of the joint covariance of two sets of moments.

        It is the summed outer product, over the shard's people, of these contributions (influences
        on the moments) stacked with those of `other`.
        """
        if shard.rows.n_people * self.n_columns > _TABLE_SIZE:
            return reduce(operator.add, map(partial(self._outer_beside, other), shard.halves()))
        totals = np.hstack([contributions._by_unit(shard)[1] for contributions in (self, other)])
        return dense.product(totals.T, totals)

    def _projection(self) -> _core.Projection:
        """Tell the compiled core how products of residuals enter the combinations of moments.

        That is the cell (moment) of each product, the centres that products are measured from, and
        the sparse matrix that combines the cells.
        """
        rows = self.matrix
        return _core.Projection(
            self.order,
            self.slot_cell,
            self.centre,
            self.n_columns,
            rows.indptr,
            rows.indices,
            rows.data,
        )

    def _values(self, shard: Shard) -> Floats:
        """Return the shard's residuals in levels or changes, or zeros if `of_zeros` is set."""
        values, _ = shard.differenced(self.differences)
        return 0 * values if self.of_zeros else values

    def _stage_bundles(self, shard: Shard) -> tuple[Ints, Ints] | None:
        """Group rows with the same regressors, which can share one first-stage correction.

        The result holds the bundles that need the correction, and each row's position among
        them. It is None if standard errors have no first-stage correction.
        """
        regression = shard.regression
        if self.stage_loadings is None or regression is None:
            return None
        size = len(regression.bundle_group)
        if size * self.n_columns > _TABLE_SIZE:
            return in_use(regression.bundle, size)
        return np.arange(size), regression.bundle

    def _terms(self, shard: Shard, bundles: tuple[Ints, Ints] | None) -> list[RowTerm]:
        """Return what each row adds to its person's influence through estimated data cleaning.

        Standard errors need these corrections. The first stage's comes first, if any, and then
        those for trimming and imputed top codes. `shard` holds some people's rows.
        """
        terms = row_terms(self.rule_terms, shard)
        if bundles is None:
            return terms
        assert shard.regression is not None and self.stage_loadings is not None
        used, bundle = bundles
        loadings = shard.regression.predict(used, self.stage_loadings)
        return [(shard.stage_residuals, bundle, loadings), *terms]

    def _calls(self, shard: Shard) -> Iterator[tuple[Shard, _Call]]:
        """Yield the compiled core's arguments for computing people's influences on the moments.

        The shard (some people's rows) is split into pieces that fit in memory, and each piece comes
        with its arguments.
        """
        bundles = self._stage_bundles(shard)
        if bundles and len(bundles[0]) * self.n_columns > _TABLE_SIZE and shard.rows.n_people > 1:
            for half in shard.halves():
                yield from self._calls(half)
            return
        layout, values, terms = shard.rows.layout, self._values(shard), self._terms(shard, bundles)
        yield shard, (layout, values, shard.contribution_weights, self._projection(), terms)

    @serial_blas()
    def _outer(self, shard: Shard) -> Floats:
        """Return some people's share of the middle matrix of a sandwich covariance.

        It is the sum of the outer products of their contributions (influences on the moments).
        """
        return reduce(
            operator.add,
            (_core.contribution_outer(*a, self.threads) for _, a in self._calls(shard)),
        )

    def _squares(self, shard: Shard) -> Floats:
        """Return some people's share of the moments' variances: their summed squared influences."""
        return reduce(
            operator.add,
            (_core.contribution_squares(*a, self.threads) for _, a in self._calls(shard)),
        )

    def _by_unit(self, shard: Shard) -> tuple[Array, Floats]:
        """Return some clusters' (or people's) labels, and each one's influence on the moments."""
        parts = []
        for piece, arguments in self._calls(shard):
            labels, unit = np.unique(piece.rows.unit_labels, return_inverse=True)
            require_room(len(labels), self.n_columns)
            parts.append(
                (labels, _core.contribution_totals(*arguments, unit, len(labels), self.threads))
            )
        return reduce(self._merged, parts)

    def _merged(self, a: tuple[Array, Floats], b: tuple[Array, Floats]) -> tuple[Array, Floats]:
        """Merge two pairs of labels and contributions, adding the rows with the same label."""
        labels = np.union1d(a[0], b[0])
        require_room(len(labels), self.n_columns)
        totals = np.zeros((len(labels), self.n_columns))
        for part_labels, contributions in (a, b):
            totals[np.searchsorted(labels, part_labels)] += contributions
        return labels, totals

    def _stage_sums(self, shard: Shard) -> tuple[Floats, Floats]:
        """Return the sums, over some people, that let standard errors allow for the first stage.

        They are the first-stage regression's X'WX, and the derivative in its coefficients of the
        people's summed contributions (influences on the moments).
        """
        regression = shard.regression
        rows = shard.rows
        assert regression is not None and shard.stage_residuals is not None
        weight = regression.totals(rows, shard.stage_residuals, shard.weights)
        ranges = ranges_of_people(rows.records.starts, _ROWS_A_PIECE)
        if len(ranges) < _PIECES_WORTH_THREADS:
            return regression.gram(weight), self._slopes(shard)
        alone = replace(self, threads=1)
        with thread_pool(min(self.threads, _PIECES_AT_A_TIME)) as pool:
            slopes = map_in_order(lambda people: alone._slopes(shard.between(people)), ranges, pool)
            return regression.gram(weight), reduce(operator.add, slopes)

    def _slopes(self, shard: Shard) -> Floats:
        """Return how some people's summed influences on moments move with first-stage coefficients.

        This derivative lets standard errors allow for the first-stage regression.
        """
        regression = shard.regression
        rows = shard.rows
        assert regression is not None
        values, earlier = shard.differenced(self.differences)
        # Rows that share a cohort, a wave and their regressors (in both years) move as one.
        parts = [regression.bundle, *([] if earlier is None else [regression.bundle[earlier]])]
        key = np.where(np.isnan(values), np.int32(-1), rows.wave)
        size = len(rows.grid.waves)
        for part in parts:
            key, size = _refined(key, size, part, len(regression.bundle_group))
        key, size = _refined(
            key, size, rows.by_row(rows.cohort.astype(np.int32)), len(rows.grid.births)
        )
        if size * self.n_columns > _TABLE_SIZE and rows.n_people > 1:
            return reduce(operator.add, map(self._slopes, shard.halves()))
        gradients = _core.contribution_gradients(
            rows.layout, values, shard.weights, self._projection(), [], key, size, self.threads
        )
        example = np.zeros(size + 1, dtype=np.int32)
        example[key] = np.arange(len(key), dtype=np.int32)
        slopes = [regression.cross(part[example[:size]], gradients) for part in parts]
        return -slopes[0] if earlier is None else slopes[1] - slopes[0]


def _with_jumps(outer: Floats, jumps: Floats) -> Floats:
    """Add to a moment covariance the variance from trimming thresholds that jump over equal values.

    `outer` is a sum of outer products, and each row of `jumps` adds its own.
    """
    return outer + dense.product(jumps.T, jumps) if len(jumps) else outer


def require_room(n_units: int, n_columns: int) -> None:
    """Raise an error if a table of contributions, units by columns, would be too large."""
    what = f"numbers ({n_units:,} people or clusters by {n_columns:,} columns)"
    remedy = "Use larger clusters, a smaller model or design, or the bootstrap."
    require_at_most(n_units * n_columns, MAX_ARRAY, what, remedy)


def _refined(key: Ints, size: int, labels: Ints, n_labels: int) -> tuple[Ints, int]:
    """Split the groups in `key` by `labels`, and return the new key and its number of groups.

    The pairs of label and key that occur are numbered by label first. A key of -1 stays -1.
    """
    pairs: Ints = labels.astype(np.int32 if size * n_labels < 2**31 else np.int64)
    pairs *= size
    pairs += key
    pairs[key < 0] = -1
    used, position = in_use(pairs, size * n_labels)
    return position, len(used)
