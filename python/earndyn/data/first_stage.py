"""The first stage as users inspect it: coefficients, fit and people, by year."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pandas as pd

from earndyn.data.readers.source import plain_name
from earndyn.data.rules.bases import StageTerms
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Residualize
from earndyn.data.rules.statistics import normal_equations
from earndyn.data.rules.steps import COLLINEAR, Regression, inverse_grams
from earndyn.data.stores.store import Store
from earndyn.numerics.pooling import mean_table
from earndyn.numerics.tolerances import AGREEMENT, ROUNDING
from earndyn.support.arrays import Floats, add_each
from earndyn.support.display import Summary

# A term is redundant if earlier ones leave less than this share of its length.
_REDUNDANT = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class FirstStage:
    """The regression that turned log earnings into residuals, with survey weights if any.

    Attributes
    ----------
    formula : str
        The right-hand side, as it was given.
    coefficients : pandas.DataFrame
        A column for each term, and a row for each year or one row, "pooled". A term is NaN where it
        adds nothing to the terms before it, as a category that nobody has.
    by_year : pandas.DataFrame
        The `people` in the regression, the `terms` fitted, `r_squared` about that year's mean, and
        the `residual_variance`. The last two include any correction for shrinkage.
    """

    formula: str
    coefficients: pd.DataFrame
    by_year: pd.DataFrame

    def summary(self) -> str:
        """Return the table by year and the table of coefficients as text."""
        tables = (
            table.to_string(na_rep="", float_format="{:.4f}".format, line_width=100)
            for table in (self.by_year, self.coefficients)
        )
        return Summary("First stage: {}\n{}\n\nCoefficients\n{}".format(self.formula, *tables))

    __repr__ = summary


def _sums(shard: Shard) -> tuple[Floats, Floats]:
    """Return one shard's normal equations for the first stage, and its sums by wave.

    The equations are for each regression: one a year, or one pooled. The sums have a column for
    each wave, and rows for the count of people, w, w*y, w*y^2 and w*residual^2, where w is the
    weight and y is log earnings.
    """
    assert shard.regression is not None and shard.stage_residuals is not None
    rows = shard.rows
    used = ~np.isnan(shard.stage_residuals)
    weight = 1.0 if rows.row_weights is None else rows.row_weights[used]
    earnings = rows.records.log_earnings[used]
    residuals = shard.stage_residuals[used]
    ones = np.ones(len(earnings))
    amounts = (ones, *(weight * amount for amount in (ones, earnings, earnings**2, residuals**2)))
    by_wave = [np.bincount(rows.wave[used], amount, len(rows.grid.waves)) for amount in amounts]
    return normal_equations(shard.regression, Shard(rows, shard.stage_residuals)), np.array(by_wave)


def _coefficients(system: Floats, terms: StageTerms) -> Floats:
    """Solve one regression's normal equations for the coefficients of the formula's terms.

    `system` is [X'WX, X'Wy] in the orthonormal basis of `terms`. A term that adds nothing to the
    terms before it is left out, and its coefficient is NaN.
    """
    from scipy.linalg import solve_triangular

    values, vectors = np.linalg.eigh(system[:, :-1])
    kept = values > COLLINEAR * values.max()
    roots = np.sqrt(values[kept])
    vectors = vectors[:, kept]
    columns = roots[:, None] * (vectors.T @ terms.loadings)
    # Compare with each term's length over all years, since in this year it may be only rounding.
    least = _REDUNDANT * roots.max(initial=0) * np.linalg.norm(terms.loadings, axis=0)
    chosen: list[int] = []
    basis = np.zeros((len(roots), 0))
    for number, column in enumerate(columns.T):
        for _ in range(2):  # The second pass removes the first one's rounding.
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > least[number]:
            chosen.append(number)
            basis = np.column_stack([basis, column / length])
    coefficients = np.full(len(terms.names), np.nan)
    if chosen:
        target = vectors.T @ system[:, -1] / roots
        coefficients[chosen] = solve_triangular(basis.T @ columns[:, chosen], basis.T @ target)
    return coefficients


def _counted(shard: Shard) -> tuple[Regression, Floats]:
    """Return these rows' first-stage regression, and the number of rows in each of its bundles.

    A bundle is the rows of one regression that have the same regressors.
    """
    assert shard.regression is not None and shard.stage_residuals is not None
    return shard.regression, shard.regression.totals(shard.rows, shard.stage_residuals, None)


def _unweighted_grams(shard: Shard) -> Floats:
    """Return X'X, without survey weights, for each first-stage regression on this shard."""
    regression, counts = _counted(shard)
    return regression.gram(counts)


def _leverage(inverses: Floats, shard: Shard) -> Floats:
    """Return the largest leverage among the shard's rows, for each first-stage regression.

    `inverses` holds each regression's inverse of X'X over the whole sample.
    """
    regression, counts = _counted(shard)
    return regression.largest_leverage(np.flatnonzero(counts), inverses)


def people_behind_coefficients(store: Store) -> Floats:
    """Return for each first-stage regression the fewest people that a fitted value rests on.

    This is one over the largest leverage: a category of three people has a leverage of a third, and
    gives their mean away. Where years are pooled, one person may have a row in each, so the count
    is divided by the number of years.
    """
    grams = reduce(np.add, store.map(_unweighted_grams, "First stage"))
    leverage = reduce(
        np.maximum, store.map(partial(_leverage, inverse_grams(grams)), "First stage")
    )
    rows_a_person = len(store.years) if len(grams) == 1 else 1
    people = np.divide(
        1 + AGREEMENT, leverage * rows_a_person, where=leverage > 0, out=0 * leverage
    )
    return np.where(leverage > 0, np.floor(people).clip(1), 0)


def first_stage_of(store: Store, min_count: int) -> FirstStage | None:
    """Return the tables of the store's last first stage, or None if it has no first stage.

    Figures that rest on fewer than `min_count` people are NaN, and terms that read an id column are
    left out.
    """
    if (terms := store.stage_terms) is None:
        return None
    rules = [rule for rule in store.rules if isinstance(rule, Residualize)]
    systems, sums = reduce(add_each, store.map(_sums, "First stage"))
    seen = sums[0] > 0
    years = pd.Index(store.grid.waves[seen], name="year")
    people, weight, total, squares, unexplained = sums[:, seen]
    coefficients = pd.DataFrame(
        [
            _coefficients(system, terms)
            for system in (systems[seen] if rules[-1].by_year else systems)
        ],
        index=years if rules[-1].by_year else pd.Index(["pooled"], name="year"),
        columns=list(terms.names),
    )
    spread = squares - total**2 / weight
    with np.errstate(all="ignore"):
        explained = np.where(spread > ROUNDING * squares, 1 - unexplained / spread, np.nan)
    columns = {
        "people": people.astype(np.int64),
        "terms": np.broadcast_to(coefficients.notna().sum(axis=1), len(years)),
        "r_squared": explained.round(12) + 0.0,
        "residual_variance": unexplained / weight,
    }
    by_year = pd.DataFrame(columns, index=years)
    if min_count > 1:
        behind = people_behind_coefficients(store)
        coefficients[(behind[seen] if rules[-1].by_year else behind) < min_count] = np.nan
        by_year = by_year.mask(by_year["people"] < min_count, axis=0)
    formula = rules[-1].formula
    for name in formula.ids_read:  # Such terms would be named by ids.
        coefficients = coefficients.loc[:, [name not in plain_name(term) for term in coefficients]]
    return FirstStage(formula.shown, coefficients, by_year)


def mean_first_stage(stages: Sequence[FirstStage | None]) -> FirstStage | None:
    """Return the mean of the implicates' first stages, or None if they have none."""
    fitted = [stage for stage in stages if stage is not None]
    if len(fitted) < 2:
        return stages[0]
    coefficients = mean_table([stage.coefficients for stage in fitted])
    return FirstStage(fitted[0].formula, coefficients, mean_table([s.by_year for s in fitted]))
