"""The inequality of a present value of earnings, and how it moves with the model's covariances.

With y the residuals by age and c the log of each age's discounted mean earnings::

    f(y) = log(sum over ages a of exp(c[a] + y[a]))

The moments of f have no closed form, so they are simulated once, at the estimates. Their
derivatives in the covariance matrix S of y follow from Price's theorem, dE[g(y)]/dS = E[g''(y)]/2,
which is exact for normal y. They give the intervals. They also remove most of the simulation's
error, by correcting for the gap between S and the draws' own covariances.
"""

from typing import NamedTuple

import numpy as np

from earndyn.support.arrays import Floats

_PERCENTILES = (10, 50, 90)
_STRETCH = 0.01


class Linearised(NamedTuple):
    """Statistics at the estimates, and their derivatives in two flattened covariance matrices.

    The matrices are those of the residuals, and of the part of them that is known at entry.
    """

    values: Floats
    slopes: Floats


def _logs_and_shares(residuals: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Return each life's log present value less the mean, and each age's share of that value."""
    amounts = np.exp(residuals + offsets - offsets.max())
    totals = amounts.sum(axis=1)
    logs = np.log(totals)
    return logs - logs.mean(), amounts / totals[:, None]


def _curvature(factor: Floats, shares: Floats) -> Floats:
    """Return E[factor * f''(y)], where f'' = diag(shares) - shares shares'."""
    return (np.diag(factor @ shares) - (shares.T * factor) @ shares) / len(factor)


def _gap(covariance: Floats, draws: Floats, others: Floats) -> Floats:
    """Return a covariance matrix less its estimate from two sets of draws."""
    return covariance - (draws - draws.mean(axis=0)).T @ others / len(draws)


def _gini(logs: Floats) -> float:
    """Return the Gini coefficient of the amounts whose sorted logs are given."""
    amounts, ranks = np.exp(logs), (np.arange(len(logs)) + 0.5) / len(logs)
    return float((2 * ranks - 1) @ amounts / amounts.sum())


def inequality(
    lives: Floats,
    known: Floats,
    total: Floats,
    at_entry: Floats,
    offsets: Floats,
    random: np.random.Generator,
) -> Linearised:
    """Return the variance of f, its part known at entry, the Gini and three gaps of percentiles.

    `lives` are draws of the residuals, with the covariance matrix `total`. `known` are draws of
    what is known of them at entry, with the covariance matrix `at_entry`. The variance of
    E[f | known] is the covariance of f between two lives that share the known part, and have normal
    later shocks.
    """
    logs, shares = _logs_and_shares(lives, offsets)
    slope = shares.T @ shares / len(lives) + _curvature(logs, shares)
    variance = logs.var() + (slope * _gap(total, lives, lives)).sum()

    roots, directions = np.linalg.eigh(total - at_entry)
    # The symmetric root moves smoothly with the parameters, whatever signs the directions have.
    factor = (directions * np.sqrt(roots.clip(0))) @ directions.T
    one, two = (known + random.standard_normal(known.shape) @ factor for _ in range(2))
    (logs_1, shares_1), (logs_2, shares_2) = (_logs_and_shares(y, offsets) for y in (one, two))
    on_1, on_2 = _curvature(logs_2, shares_1) / 2, _curvature(logs_1, shares_2) / 2
    on_shared = shares_1.T @ shares_2 / len(known)
    corrections = on_1 * _gap(total, one, one) + on_2 * _gap(total, two, two)
    explained = (
        logs_1 @ logs_2 / len(known) + (corrections + on_shared * _gap(at_entry, one, two)).sum()
    )

    # The other statistics move as they would if the distribution of f kept its shape.
    ordered = np.sort(logs) * np.sqrt(max(variance, 0) / max(logs.var(), 1e-300))
    low, middle, high = np.percentile(ordered, _PERCENTILES)
    gaps = np.array([high - low, high - middle, middle - low])
    stretched = (_gini(ordered * (1 + _STRETCH)) - _gini(ordered * (1 - _STRETCH))) / (2 * _STRETCH)
    by_variance = np.append(stretched, gaps) / (2 * max(variance, 1e-300))
    on_variance = np.append(slope, 0 * slope)
    return Linearised(
        np.array([variance, explained, _gini(ordered), *gaps]),
        np.vstack(
            [on_variance, np.append(on_1 + on_2, on_shared), np.outer(by_variance, on_variance)]
        ),
    )
