"""The Gaussian likelihood from dense covariance matrices, batched over people."""

import numpy as np


def batches(frame, waves, births):
    """People with equally many waves: their cohorts, waves and values."""
    frame = frame.sort_values(["id", "year"])
    cohort = np.searchsorted(births, frame["year"] - frame["age"]) if "age" in frame else 0
    frame = frame.assign(cohort=cohort, wave=np.searchsorted(waves, frame["year"]))
    groups = frame.groupby(frame.groupby("id")["year"].transform("size"))
    return [
        tuple(own[name].to_numpy().reshape(-1, size) for name in ("cohort", "wave", "residual"))
        for size, own in groups
    ]


def log_likelihood(covariances, batched):
    """`covariances` is cohorts by waves by waves. Also returns the derivative in each entry."""
    total, score = 0.0, np.zeros(covariances.size)
    for cohort, wave, y in batched:
        place = (cohort[:, :1, None] * covariances.shape[1] + wave[:, :, None]) * covariances.shape[
            1
        ] + wave[:, None, :]
        sigma = covariances.ravel()[place]
        inverse = np.linalg.inv(sigma)
        u = inverse @ y[:, :, None]
        total -= 0.5 * (
            y.size * np.log(2 * np.pi) + np.linalg.slogdet(sigma)[1].sum() + np.vdot(y, u)
        )
        score += 0.5 * np.bincount(
            place.ravel(), (u * u.transpose(0, 2, 1) - inverse).ravel(), score.size
        )
    return total, score.reshape(covariances.shape)


def dense_covariances(grid, by_pair):
    """From a value for each pair slot of the core."""
    cohort, later, earlier, _ = grid.core.describe(2)
    dense = np.zeros((len(grid.births), len(grid.waves), len(grid.waves)))
    dense[cohort, later, earlier] = dense[cohort, earlier, later] = by_pair
    return dense
