"""Reducing the rows of a formula's columns to the distinct ones, to keep the regression small."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.expressions.column_types import Columns
from earndyn.data.intake.rows import Rows
from earndyn.data.rules.attrition import AttritionWeights, Reweighting
from earndyn.data.rules.bases import StageTerms
from earndyn.data.rules.statements import WithFormula
from earndyn.data.rules.steps import Regression
from earndyn.support.arrays import Flags, Ints
from earndyn.support.blocks import ROWS_A_BLOCK, by_block, taken
from earndyn.support.limits import MAX_REGRESSORS

_TRAINING_ROWS = 100_000


class RegressorRows:
    """The distinct rows of a formula's columns. Registers have few, so the algebra is small.

    `distinct` holds them, and `row` gives each panel row's index among them, or -1 if the row is
    not eligible or has a missing value. `training` holds the rows from which the formula learns its
    categories, polynomials and knots.
    """

    def __init__(self, columns: Columns, eligible: Flags, share: float) -> None:
        """Find the distinct combinations of a first stage's variables, to keep its algebra small.

        Only `eligible` rows with no missing value count. `share` is this file's share of the rows
        from which the formula learns its categories and knots.
        """
        frame = pd.DataFrame(columns, copy=False)
        coded = [_coded(frame[name]) for name in frame]
        complete = reduce(np.logical_and, (codes >= 0 for codes, _ in coded), eligible)
        key, size = np.zeros(len(eligible), dtype=np.int8), 1
        for codes, n_levels in coded:
            if size * n_levels > 2**62:
                key, size = pd.factorize(key)[0], len(key)
            key, size = _crossed(key, size, codes, n_levels)
        self.row, first = _compacted(key, size, complete)
        self.distinct, self.training = pd.DataFrame(index=first), frame
        if len(frame.columns):
            self.distinct = _widened(frame.iloc[first])
            known = frame if complete.all() else frame[complete]
            self.training = _widened(_training_rows(known, self.distinct, share))

    def regression_on(
        self, terms: StageTerms, rows: Rows, by_year: bool, confine: bool = False
    ) -> Regression:
        """Set up the first-stage regression for these rows, with regressors defined elsewhere.

        `terms` has the definition, such as the categories and knots of the whole sample. `confine`
        maps values that it has not seen into its range, as a bootstrap replicate needs.
        """
        blocks = terms.encoder.blocks(self.distinct, confine)
        regressors = terms.regressors(blocks, len(self.distinct))
        return self.regression(rows, regressors, by_year)

    def step_on(self, rule: WithFormula, terms: StageTerms, rows: Rows) -> Regression | Reweighting:
        """Set up a first stage or the logit of attrition for these rows, with the given terms."""
        if isinstance(rule, AttritionWeights):
            return Reweighting.of(rule, rows, self.regression_on(terms, rows, False))
        return self.regression_on(terms, rows, rule.by_year)

    def regression(self, rows: Rows, regressors: Any, by_year: bool) -> Regression:
        """Set up the first-stage regression, by year or pooled, without yet estimating it.

        `regressors` has a row for each distinct combination of the formula's variables.
        """
        n_groups = len(rows.grid.waves) if by_year else 1
        group = rows.wave if by_year else np.zeros(len(self.row), dtype=np.uint8)
        key, size = _crossed(self.row, regressors.shape[0], group, n_groups)
        bundle, first = _compacted(key, size, self.row >= 0)
        return Regression(
            bundle, group[first].astype(np.int32), n_groups, self.row[first], regressors
        )


def _crossed(key: Ints, size: int, codes: Ints, n_codes: int) -> tuple[Ints, int]:
    """Combine two integer codings into one, and return it with its number of possible values.

    The result is `key * n_codes + codes`. It means nothing where either input is -1.
    """
    kind = np.int32 if size * n_codes < 2**31 - 1 else np.int64
    crossed = by_block(lambda a, b: a.astype(kind) * n_codes + b.astype(kind), key, codes)
    return crossed, size * n_codes


def _coded(column: pd.Series) -> tuple[Ints, int]:
    """Return an integer code for each value (-1 if missing), and the number of possible codes."""
    if column.dtype == np.int16:
        return column.to_numpy() - column.min(), int(column.max()) - int(column.min()) + 1
    codes, levels = pd.factorize(column)
    return codes, max(len(levels), 1)


def _widened(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert 16-bit integer columns to floats, in which a formula's square cannot overflow."""
    return frame.astype({name: float for name in frame if frame[name].dtype == np.int16})


def _compacted(key: Ints, size: int, wanted: Flags) -> tuple[Ints, Ints]:
    """Renumber the keys of the `wanted` rows from zero, and give the other rows -1.

    Also return the position of one row for each new number. All keys lie below `size`.
    """
    if size > 4 * len(key):
        key, levels = pd.factorize(key)
        size = len(levels)
    if not wanted.all():
        key = np.where(wanted, key, size)
    position = np.full(size + 1, -1, dtype=np.int32)
    for start in range(0, len(key), ROWS_A_BLOCK):
        block = key[start : start + ROWS_A_BLOCK].astype(np.intp)
        position[block] = np.arange(start, start + len(block), dtype=np.int32)
    position[size] = -1
    codes = np.where(position >= 0, np.cumsum(position >= 0) - 1, -1).astype(np.int32)
    return taken(codes, key), position[position >= 0]


def _training_rows(frame: pd.DataFrame, distinct: pd.DataFrame, share: float) -> pd.DataFrame:
    """Return the rows from which a formula learns its categories, polynomials and knots.

    They are all the rows of a survey. A larger panel is thinned evenly, and rows are added for
    every category and for each column's extremes.
    """
    max_rows = max(int(_TRAINING_ROWS * share), 1)
    if len(frame) <= max_rows:
        return frame
    extras = []
    for name in distinct:
        levels = distinct.drop_duplicates(name).sort_values(name)
        extras.append(
            levels
            if len(levels) <= 2 * MAX_REGRESSORS
            else levels.iloc[np.linspace(0, len(levels) - 1, 2 * MAX_REGRESSORS).astype(int)]
        )
    return pd.concat([frame.iloc[:: len(frame) // max_rows + 1], *extras], ignore_index=True)
