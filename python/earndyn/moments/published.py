"""moments_from: second moments that someone else has taken."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from earndyn.data.intake.account import Entry
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.design import Design
from earndyn.moments.mix import AgeMix
from earndyn.moments.moments import Moments, Published
from earndyn.moments.published_tables import Listed, listed_cells
from earndyn.moments.sample import SampleMoments
from earndyn.numerics import dense
from earndyn.support.arrays import Floats, joint_key
from earndyn.support.errors import EarndynError, warn, within_memory
from earndyn.support.limits import MAX_CELLS, MAX_DENSE_CELLS, require_at_most

# What rounding in print may leave of asymmetry, or of a negative eigenvalue, in correlations.
_PRINTED = 1e-3
# Cells rest on different people, so a covariance can pass the variances, but not by this factor.
_BEYOND_VARIANCES = 3
_ENOUGH_CELLS = 15
# On four real panels that pattern is 0.40 to 0.62, and at most 0.21 with rows for columns.
_LEAST_PATTERN = 0.25


def _checked_covariance(covariance: ArrayLike, size: int) -> Floats:
    require_at_most(size, MAX_DENSE_CELLS, "cells in a covariance matrix", "Give fewer moments.")
    try:
        matrix = np.array(covariance, dtype=float)
    except (TypeError, ValueError) as error:
        raise EarndynError("The covariance must be a square array of numbers.") from error
    if matrix.shape != (size, size):
        raise EarndynError(
            f"The covariance has shape {matrix.shape}, and there are {size:,} moments. Give a row "
            "and a column for each, in the table's order, and no labels."
        )
    if not np.isfinite(matrix).all() or (matrix.diagonal() <= 0).any():
        raise EarndynError("The covariance must be finite, with a diagonal above zero. Check it.")
    correlation = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    if np.abs(correlation - correlation.T).max() > _PRINTED:
        raise EarndynError("The covariance is not symmetric. Give both of its triangles.")
    if dense.eigvalsh(correlation)[0] < -_PRINTED * np.sqrt(size):
        raise EarndynError(
            "The covariance is not positive semi-definite, so it is no covariance matrix. Check "
            "it, or give it with more digits."
        )
    return (matrix + matrix.T) / 2


def _section(cells: Listed, mix: AgeMix, count: Floats) -> CrossSection:
    """Of changes, the variances of levels are not known."""
    births, cohort = np.unique(mix.birth, return_inverse=True)
    waves, wave = np.unique(mix.years[:2], return_inverse=True)
    tables = np.zeros((len(cells.names) or 1, 4, len(births), len(waves)))
    outcome, wave = mix.cell_outcomes, wave.reshape(2, -1)
    for side in (0, 1):
        np.maximum.at(tables[:, 0], (outcome[side], cohort, wave[side]), count)
    tables[:, 1] = tables[:, 0]
    tables[:, 2:] = np.where(tables[:, :1] > 0, np.nan, 0.0)
    own = mix.variance_cells[: 0 if mix.differences else None]
    at = outcome[0, own], cohort[own], wave[0, own]
    tables[:, 2][at] = cells.sample[own] * tables[:, 1][at]
    return CrossSection.of_tables(births, waves, cells.births is not None, cells.names, tables)


def _seems_reordered(mix: AgeMix, covariance: Floats) -> bool:
    """Two products with a factor in common covary more than those without."""
    ends = joint_key(
        *(np.ravel(part) for part in ([mix.birth] * 2, mix.years[:2], mix.cell_outcomes))
    )
    a, b = ends.reshape(2, -1, 1)
    shares = (a == a.T) | (a == b.T) | (b == a.T) | (b == b.T)
    others = ~np.eye(len(a), dtype=bool)
    scale = np.sqrt(covariance.diagonal())
    sizes = np.abs(covariance / np.outer(scale, scale))[others]
    if len(a) < _ENOUGH_CELLS or not np.ptp(sizes) or shares.all():
        return False
    return bool(np.corrcoef(sizes, shares[others])[0, 1] < _LEAST_PATTERN)


def _notes(cells: Listed, mix: AgeMix, covariance: Floats | None) -> list[str]:
    notes = []
    variances = cells.sample[mix.variance_cells]
    if len(variances) > 1 and (variances == 1).all():
        notes.append("Every variance is one, so these look like correlations. Give covariances.")
    lags = np.where(np.equal(*mix.cell_outcomes), mix.years[0] - mix.years[1], 0)
    shortest = cells.sample[lags == (mix.differences or min(lags[lags > 0], default=1))]
    mostly = np.sign(shortest).sum() / max(len(shortest), 1) * (-1 if mix.differences else 1)
    longest = cells.sample[lags >= max(lags.max() - 1, 1)]
    if len(longest) > 2 and not longest.any():
        notes.append(
            "The longest lags are all exactly zero, and are fitted so. If they were not reported, "
            "leave those cells blank."
        )
    if covariance is not None and _seems_reordered(mix, covariance):
        notes.append(
            "In the covariance, moments that share a year are hardly more alike than others, so it "
            "seems to be in another order than the table. Check both, or errors will be wrong."
        )
    if mostly < -0.5:
        sign, guess = (
            ("positive", "levels. Leave out") if mix.differences else ("negative", "changes. Give")
        )
        notes.append(
            f"Most covariances at the shortest lag are {sign}, so these look like moments of "
            f"{guess} differences=."
        )
    if covariance is not None and np.median(covariance.diagonal()) ** 0.5 > variances.mean():
        notes.append(
            "The moments' standard errors exceed the variances themselves. If the covariance is "
            "that of single people's products, divide it by the number of people."
        )
    return notes


@within_memory
def moments_from(
    table: Any,
    *,
    covariance: ArrayLike | None = None,
    differences: int = 0,
    counts: Any = None,
    by: str = "year",
) -> SampleMoments:
    """Second moments from a published table, which `fit` takes in place of a panel.

    Parameters
    ----------
    table : pandas.DataFrame or array
        A long table has `year`, `year2` and `sample`, and perhaps `count`, `std_error`, `outcome`,
        `outcome2`, and `birth_year` or the `age` in `year`. Or it has `age` and `age2`, or `period`
        and `period2`, in place of the years. A square matrix, of which one triangle is enough, is
        labelled by its years, or else counts them from 1.
    covariance : array, optional
        Of the moments, in the order of the rows. For a square matrix, that is its lower triangle,
        column by column.
    differences : int
        Zero for levels, or k for k-year changes, each of which is dated by its later year.
    counts : int or array, optional
        The people behind every cell, or a matrix like `table`.
    by : {"year", "age"}
        What the labels of a square matrix are.

    Returns
    -------
    SampleMoments
        Its `possible` says which weights and errors a fit can have.

    Raises
    ------
    EarndynError
        If a column is absent, a cell stands twice, or the covariance does not fit.

    Examples
    --------
    >>> ed.moments_from([[0.3, 0.2, 0.18], [0.2, 0.32, 0.21], [0.18, 0.21, 0.35]]).possible
    'These moments alone allow equal or given weights, and no standard errors.'
    """
    design = Design(order=2, differences=differences)
    cells = listed_cells(table, counts, by)
    size = len(cells.sample)
    require_at_most(size, MAX_CELLS, "cells", "Give fewer moments.")
    first = cells.years.min() - differences
    if first < (0 if cells.births is None else cells.births.min()):
        raise EarndynError(
            f"The first change would start in {first}. Number the periods from {differences}."
        )
    births = np.full(size, first) if cells.births is None else cells.births
    mix = AgeMix.one_each(births, cells.years[[0, 1, 1]], 2, differences, cells.outcomes)
    if not len(mix.variance_cells) or (cells.sample[mix.variance_cells] <= 0).any():
        raise EarndynError("The table must hold variances, all above zero. Check its diagonal.")
    if np.abs(cells.sample).max() > _BEYOND_VARIANCES * cells.sample[mix.variance_cells].max():
        raise EarndynError(
            "A covariance is far above every variance. If the matrix holds its labels, leave its "
            "corner blank."
        )
    matrix = None if covariance is None else _checked_covariance(covariance, size)
    count = np.ones(size) if cells.count is None else cells.count
    heads = pd.Series(count[mix.variance_cells] * (cells.count is not None))
    people = heads.groupby(births[mix.variance_cells]).max().sum()
    notes = _notes(cells, mix, matrix)
    warn(*notes)
    variances = cells.errors**2 if matrix is None and cells.errors is not None else None
    has_cohorts = cells.births is not None and not cells.by_age
    return SampleMoments(
        Moments(
            design=design,
            mix=mix,
            group=births.astype(str) if has_cohorts else np.full(size, "all"),
            count=np.round(count).astype(np.int64),
            weight=count,
            sample=cells.sample,
            cross_section=_section(cells, mix, count),
            account=(Entry("published moments", int(heads.sum()), int(people)),),
            warnings=tuple(notes),
            weighted=False,
            clustered=False,
            corrected=False,
            covariance=matrix,
            min_count=1,
            published=Published(cells.count is not None, cells.by_age, variances),
        )
    )
