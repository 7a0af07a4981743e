"""Rubin's rules, which pool the estimates from several imputations of one sample.

Each imputation is called an implicate. With the estimate q[m] and its covariance U[m] in each of M
implicates, and the covariance B of the q[m] among themselves::

    estimate = mean of q[m]
    covariance = mean of U[m] + (1 + 1 / M) * B

An interval takes Student's t distribution with (M - 1) / f^2 degrees of freedom, where f is the
second term's share of the variance.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from earndyn.support.arrays import Array, Floats


def between_rows(estimates: Floats) -> Floats:
    """Return rows whose outer products sum to (1 + 1 / M) * B, given a row for each implicate."""
    count = len(estimates)
    return (estimates - estimates.mean(axis=0)) * np.sqrt((count + 1) / count / (count - 1))


def pooled_covariance(estimates: Floats, covariances: Sequence[Floats]) -> Floats:
    """Return the covariance of the mean of the implicates' `estimates`, which has a row each."""
    between = between_rows(estimates)
    return np.mean(covariances, axis=0) + between.T @ between


def pooled_influence(
    estimates: Floats, influences: Sequence[tuple[Array, Floats]]
) -> tuple[Array, Floats]:
    """Stack the implicates' labelled influence functions, so that their squares give Rubin's rule.

    The result has a row for each implicate and unit, and one more for each implicate. Its labels
    agree between any two estimates from one panel, so it also gives their covariance.
    """
    labels = [f"{m}/{label}" for m, (units, _) in enumerate(influences) for label in units.tolist()]
    labels += map(str, range(len(influences)))
    within = np.vstack([rows for _, rows in influences]) / np.sqrt(len(influences))
    return np.array(labels, dtype=object), np.vstack([within, between_rows(estimates)])


def t_quantile(between_share: Floats, n_implicates: int, level: float) -> Floats:
    """Return the critical values of intervals, given the share f of each variance that B adds."""
    from scipy.special import stdtrit

    share = np.nan_to_num(between_share).clip(1e-8, 1)
    return np.asarray(stdtrit((n_implicates - 1) / share**2, (1 + level) / 2))


def mean_table(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average the implicates' tables, in the rows and columns of the first.

    Whole numbers and text, such as counts of people, are the first implicate's. An entry is NaN if
    it is NaN in any implicate that has its row.
    """
    first = tables[0]
    columns = [name for name, column in first.items() if column.dtype.kind == "f"]
    values = [table.reindex(index=first.index, columns=columns).to_numpy(float) for table in tables]
    has_row = np.array([first.index.isin(table.index) for table in tables])[..., None]
    mean = first.copy()
    mean[columns] = np.where(has_row, values, 0).sum(axis=0) / has_row.sum(axis=0)
    return mean


def pooled_table(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average the implicates' tables, and apply Rubin's rules to any `estimate` and `std_error`."""
    mean = mean_table(tables)
    if not {"estimate", "std_error"} <= set(mean.columns):
        return mean
    estimates, std_errors = (
        np.array([table[name].reindex(mean.index) for table in tables], dtype=float)
        for name in ("estimate", "std_error")
    )
    between = np.square(between_rows(estimates)).sum(axis=0)
    total = np.square(std_errors).mean(axis=0) + between
    with np.errstate(invalid="ignore"):
        half_width = t_quantile(between / total, len(tables), 0.95) * np.sqrt(total)
    centre = mean["estimate"]
    return mean.assign(
        std_error=np.sqrt(total), lower=centre - half_width, upper=centre + half_width
    )
