"""Steps: sample rules in the numerical form that the C++ core applies to a shard's values.

From the first trim or regression on, the result depends on who is in the sample, so a bootstrap
replicate redoes the steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from earndyn import _core
from earndyn.data.intake.rows import Rows
from earndyn.support.arrays import Floats, Ints, add_each
from earndyn.support.blocks import each_block
from earndyn.support.data_checks import DataCheck
from earndyn.support.errors import EarndynError
from earndyn.support.limits import MAX_ARRAY, require_at_most
from earndyn.support.messages import Count, DataMessage
from earndyn.support.runtime import DropsCaches
from earndyn.support.text import how_many

# As in the core: a direction is collinear below this share of the largest sum of squares.
COLLINEAR = 1e-11
_SHRINKAGE_WORTH_A_WARNING = 0.05
_NUMBERS_A_BLOCK = 4_000_000


@dataclass(frozen=True, eq=False)
class Dropped:
    """The step that drops the rows at the given positions."""

    rows: Ints

    def core(self, rows: Rows) -> _core.Step:
        """Build the C++ object that drops the chosen rows from `rows`."""
        return _core.DropRows(len(rows.wave), self.rows)


@dataclass(frozen=True)
class FewWaves:
    """The step that drops the people who have fewer than `fewest` rows left."""

    fewest: int

    def core(self, rows: Rows) -> _core.Step:
        """Build the C++ object that drops from `rows` the people who are seen in too few waves."""
        return _core.RequireWaves(len(rows.wave), self.fewest)


@dataclass(frozen=True, eq=False)
class TrimStep(DropsCaches):
    """The step that trims a `share` of the weight from each tail of each group of rows.

    `group` gives each row's group, which is a year, or a year and an age group. Rows are ranked by
    log earnings if `on_earnings` is set, and otherwise by their current values.
    """

    group: Ints
    n_groups: int
    share: float
    on_earnings: bool

    def core(self, rows: Rows | None = None) -> _core.TrimTails:
        """Build the C++ object that trims each group's tails. `rows` is not needed."""
        return _core.TrimTails(self.group, self.n_groups, self.share, self.on_earnings)

    @cached_property
    def kept_core(self) -> _core.TrimTails:
        """The C++ object that trims, built once for all the replicates in a pass over files."""
        return self.core()


@dataclass(frozen=True)
class Rescaled:
    """The step that multiplies the values of each wave by that wave's factor."""

    factors: tuple[float, ...]  # By wave.

    def core(self, rows: Rows) -> _core.Step:
        """Build the C++ object that multiplies the values of `rows` by their wave's factor."""
        return _core.ScaleRows(rows.wave, np.array(self.factors))


@dataclass(frozen=True, eq=False)
class Regression(DropsCaches):
    """The step that replaces the values by their first-stage residuals.

    Each group (a year, or all years together) has its own regression. A bundle is the rows of one
    group that have the same regressors. For each bundle, `bundle_group` gives its group and
    `bundle_row` its row of `regressors`.
    """

    bundle: Ints  # By row; -1 where a regressor is missing.
    bundle_group: Ints
    n_groups: int
    bundle_row: Ints
    regressors: Any  # The distinct rows in the basis of StageTerms, as a dense or sparse array.

    @cached_property
    def kept_core(self) -> _core.Regress:
        """The C++ object for the regression, built once for all replicates in a pass over files."""
        return self.core()

    def core(self, rows: Rows | None = None) -> _core.Regress:
        """Build the C++ object that takes first-stage residuals. `rows` is not needed."""
        bundles = self.bundle, self.bundle_group, self.n_groups, self.bundle_row
        matrix = self.regressors
        if isinstance(matrix, np.ndarray):
            return _core.Regress(*bundles, matrix)
        return _core.Regress(*bundles, matrix.shape[1], matrix.indptr, matrix.indices, matrix.data)

    def totals(self, rows: Rows, values: Floats, weights: Floats | None) -> Floats:
        """Return each bundle's total weight, over the rows whose `values` are not NaN.

        A bundle is the rows of one regression that have the same regressors. `weights` are in
        the form of `rows.weights`. With None, the rows are counted.
        """
        size = len(self.bundle_group) + 1
        factors = []
        if weights is not None:
            factors = [weights if rows.has_yearly_weights else rows.by_row(weights)]

        def summed(bundle: Ints, row_values: Floats, weight: Floats | float = 1.0) -> Floats:
            amount = np.where(np.isnan(row_values), 0.0, weight)
            return np.bincount(bundle + np.intp(1), amount, size)

        return reduce(np.add, each_block(summed, self.bundle, values, *factors, least=4 * size))[1:]

    def _blocks(self, bundles: Ints) -> Iterator[tuple[int, Ints, Any]]:
        """Yield the first stage's regressors a block at a time, to bound memory.

        Each item is (group, positions in `bundles`, regressors). A group has one regression, and a
        bundle is its rows that have the same regressors.
        """
        groups = self.bundle_group[bundles]
        size = _NUMBERS_A_BLOCK // self.regressors.shape[1]
        for group in np.flatnonzero(np.bincount(groups)):
            members = np.flatnonzero(groups == group)
            for start in range(0, len(members), size):
                places = members[start : start + size]
                yield int(group), places, self.regressors[self.bundle_row[bundles[places]]]

    def cross(self, bundles: Ints, values: Floats) -> Floats:
        """Return X'V for each group, where X and V (`values`) have a row for each of `bundles`.

        X holds the first stage's regressors. A group (a year, or all years) has one regression, and
        a bundle is its rows that have the same regressors. The shape is (groups, regressors,
        columns of `values`).
        """
        shape = self.n_groups, self.regressors.shape[1], values.shape[1]
        remedy = "Use a smaller formula or model, or correct_first_stage=False."
        require_at_most(int(np.prod(shape)), MAX_ARRAY, "numbers for the first stage", remedy)
        result = np.zeros(shape)
        for group, places, block in self._blocks(bundles):
            result[group] += block.T @ values[places]
        return result

    def gram(self, weight: Floats) -> Floats:
        """Return the Gram matrix X'WX of each group, given each bundle's total `weight`.

        A group (a year, or all years) has one first-stage regression, and a bundle is its rows
        that have the same regressors.
        """
        result = np.zeros((self.n_groups, *[self.regressors.shape[1]] * 2))
        for group, places, block in self._blocks(np.arange(len(weight))):
            product = block.T @ (block * weight[places, None])
            result[group] += product if isinstance(product, np.ndarray) else product.toarray()
        return result

    def predict(self, bundles: Ints, coefficients: Floats) -> Floats:
        """Return the fitted values of each of `bundles`: its regressors times its coefficients.

        `coefficients` has the shape (groups, regressors, columns), and the result (bundles,
        columns).
        """
        result = np.zeros((len(bundles), coefficients.shape[2]))
        for group, places, block in self._blocks(bundles):
            result[places] = block @ coefficients[group]
        return result

    def largest_leverage(self, bundles: Ints, inverse_grams: Floats) -> Floats:
        """Return for each group the largest leverage, x' inverse(X'X) x, among these bundles."""
        result = np.zeros(self.n_groups)
        for group, _, block in self._blocks(bundles):
            result[group] = max(
                result[group], (block * (block @ inverse_grams[group])).sum(1).max()
            )
        return result

    def degrees_of_freedom(self, rows: Rows, residuals: Floats, is_corrected: bool) -> DataCheck:
        """Return the data check that each regression has enough rows for its number of terms.

        `is_corrected` says that shrinkage will be corrected, so that it needs no warning.
        """
        counts = self.totals(rows, residuals, None)
        sums = self.gram(counts), np.bincount(self.bundle_group, counts, self.n_groups)
        judge = partial(_shrinkage_warnings, rows.grid.waves, is_corrected)
        return DataCheck("degrees of freedom", sums, judge, add_each)


Step = Dropped | FewWaves | TrimStep | Regression | Rescaled


def inverse_grams(grams: Floats) -> Floats:
    """Return the pseudo-inverse of each Gram matrix, ignoring collinear directions."""
    return np.array([np.linalg.pinv(gram, rtol=COLLINEAR, hermitian=True) for gram in grams])


def _shrinkage_warnings(
    waves: Ints, is_corrected: bool, sums: tuple[Floats, Floats]
) -> list[DataMessage]:
    """Warn if a first stage has so many terms that it shrinks residual variances by 5% or more.

    A regression with as many terms as rows raises an error. `sums` holds each regression's Gram
    matrix and its number of rows.
    """
    grams, counts = sums
    if grams.shape[1] < _SHRINKAGE_WORTH_A_WARNING * counts[counts > 0].min(initial=np.inf):
        return []
    ranks = np.array([np.linalg.matrix_rank(g, rtol=COLLINEAR, hermitian=True) for g in grams])
    places = (
        [f"in {wave}" for wave in waves] if len(counts) == len(waves) else ["in all years together"]
    )
    units = "people" if len(counts) == len(waves) else "rows"
    shares = ranks / np.maximum(counts, 1)
    worst = int(shares.argmax())
    if shares[worst] >= 1 and grams.shape[1] == 1:
        raise EarndynError(
            f"There is only one row {places[worst]}, so removing the mean leaves no residual "
            "there. Check that row's year, or select the other years."
        )
    if shares[worst] >= 1:
        raise EarndynError(
            f"The first stage has at least as many terms ({grams.shape[1]}) as {units} "
            f"({counts[worst]:.0f}) {places[worst]}, so it leaves no residuals there. "
            "Drop that year, use a smaller formula, or pool the years."
        )
    if is_corrected or shares[worst] < _SHRINKAGE_WORTH_A_WARNING:
        return []
    return [
        DataMessage(
            f"The first stage fits {how_many(ranks[worst], 'term')} to ",
            Count(round(counts[worst])),
            f" {units} "
            f"{places[worst]}, "
            f"which shrinks residual variances there by about {shares[worst]:.0%}. Use "
            "correct_shrinkage=True, or a smaller or pooled formula.",
        )
    ]
