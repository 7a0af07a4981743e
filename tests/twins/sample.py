"""Sample moments and per-person g-vectors, by matrix products within each cohort."""

import numpy as np


def cohort_matrices(frame):
    """The waves, and by birth year: its range of waves, values (0 if missing) and indicators."""
    waves, cohorts = np.unique(frame["year"]), {}
    for birth, own in frame.groupby(frame["year"] - frame["age"]):
        person, wave = (
            np.unique(own["id"], return_inverse=True)[1],
            np.searchsorted(waves, own["year"]),
        )
        values, seen = np.zeros((2, np.ptp(wave) + 1, person.max() + 1))
        values[wave - wave.min(), person], seen[wave - wave.min(), person] = own["residual"], 1
        cohorts[birth] = wave.min(), values, seen.astype(np.float32)
    return waves, cohorts


def cell_waves(waves, groups, min_age, order):
    """Rows of (youngest, oldest, wave, earlier wave, earliest wave or -1), in table order."""
    rows = []
    for size in range(2, order + 1):
        for low, high in groups:
            for i, year in enumerate(waves):
                reach = [j for j in range(i, -1, -1) if low - (year - waves[j]) >= min_age]
                rows += [
                    (low, high, i, j, k)
                    for j in reach
                    for k in ([-1] if size == 2 else reach)
                    if k <= j
                ]
    return np.array(rows)


def _cohort_cells(waves, cells, birth, first, width):
    low, high, i, j, k = cells.T
    age, earliest = waves[i] - birth, np.where(k < 0, j, k)
    own = np.flatnonzero((low <= age) & (age <= high) & (earliest >= first) & (i < first + width))
    return own, i[own] - first, j[own] - first, np.where(k[own] < 0, -1, k[own] - first)


def _products(table, reach):
    """In blocks of people that stay in cache, and only back to the lags that cells need."""
    products = np.zeros((len(table), len(table), len(table) + 1))
    for first in range(0, table.shape[1], 2048):
        block = np.ascontiguousarray(table[:, first : first + 2048])
        products[:, :, -1] += block @ block.T
        for latest, start in reach:
            own = slice(start, latest + 1)
            products[latest, own, own] += (block[own] * block[latest]) @ block[own].T
    return products


def sample_moments(waves, cohorts, cells):
    """Moments, counts, and the age mix as cells by cohorts."""
    sums, counts = np.zeros((2, len(cells), len(cohorts)))
    for column, (birth, (first, values, seen)) in enumerate(cohorts.items()):
        own, i, j, k = _cohort_cells(waves, cells, birth, first, len(values))
        reach = [(latest, k[(i == latest) & (k >= 0)].min()) for latest in np.unique(i[k >= 0])]
        for table, result in ((values, sums), (seen, counts)):
            result[own, column] = _products(table, reach)[i, j, k]
    total = counts.sum(axis=1)
    return sums.sum(axis=1) / total, total, counts / total[:, None]


def scores(waves, cohorts, cells, fitted, projection):
    """People by columns, cohort after cohort: g-vectors times `projection`."""
    found = []
    for birth, (first, values, seen) in cohorts.items():
        own, i, j, k = _cohort_cells(waves, cells, birth, first, len(values))
        for start in range(0, values.shape[1], 2048):
            y, d = (
                np.vstack([part := table[:, start : start + 2048], np.ones(part.shape[1])])
                for table in (values, seen)
            )
            found.append(
                (y[i] * y[j] * y[k] - fitted[own, None] * d[i] * d[j] * d[k]).T @ projection[own]
            )
    return np.vstack(found)
