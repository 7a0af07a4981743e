"""Fourth moments of shocks, which are never seen, from their best linear predictions.

With A the shocks' loadings and P the precision of a person's changes, the predictions are u = A'Py
(each over its shock's variance) and their covariance is R = A'PA. A product of four predictions,
less what normality implies for it, has as its mean a sum of the shocks' own fourth cumulants, with
weights that follow from R. So any pattern of waves will do.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earndyn.estimators.by_person import ByPerson
from earndyn.support.arrays import Flags, Floats, Ints

_NUMBERS_A_CHUNK = 1_000_000
_RIDGE = 1e-10
# For a squared shock times two earlier ones: how many places before it those come.
EARLIER_PAIRS = ((1, 2), (1, 3), (2, 3))
Parts = tuple[Floats, Floats, Floats, Floats]


class Product(NamedTuple):
    """A statistic: each person's sum of `weights` times u[first]^power * u[second]^(4 - power)."""

    first: Ints
    second: Ints
    weights: Floats
    power: int = 2


class Total(NamedTuple):
    """A statistic: each person's product of two weighted sums of all the squared predictions."""

    first: Floats
    second: Floats


@dataclass(frozen=True)
class Sums:
    """The statistics' values by person, and the coefficients that give their expected totals.

    A statistic's mean is its `squares` times C, plus its `cubes` times D, summed over pairs of
    shocks. C holds the covariances of their squares, and a third of each fourth cumulant on its
    diagonal. D holds the means of the first's cube times the second. To that come its `triples`
    times the means of a squared shock times two earlier ones.
    """

    by_person: Floats  # People by statistics, weighted.
    squares: Floats  # Statistics by shocks by shocks.
    cubes: Floats
    triples: Floats  # Statistics by EARLIER_PAIRS by shocks.


def _precisions(covariance: Floats, seen: Flags) -> Floats:
    """Return the precision matrix of earnings for each pattern of waves, a row of `seen`.

    A person's level is projected out, so only changes count. Unseen waves get zeros.
    """
    both = seen[:, :, None] & seen[:, None]
    inverse = np.linalg.inv(np.where(both, covariance, np.eye(len(covariance)))) * both
    level = inverse.sum(axis=2)
    return inverse - level[:, :, None] * level[:, None] / level.sum(axis=1)[:, None, None]


def _triple_weights(on_a: Floats, on_b: Floats, counted: Floats, power: int) -> Floats:
    """Return the coefficients of E[e[t]^2 e[t-j] e[t-k]] in a fourth-order statistic's mean.

    The statistic sums products of powers of two predicted shocks, and ARCH is estimated by matching
    its mean. The result is lags (j, k), from EARLIER_PAIRS, by shocks. A row of `on_a` or `on_b`
    holds the shocks' weights in the product's first or second prediction, and `counted` weights the
    rows.
    """
    triples = np.zeros((len(EARLIER_PAIRS), on_a.shape[1]))
    for row, (j, k) in zip(triples, EARLIER_PAIRS):
        (a, near_a, far_a), (b, near_b, far_b) = (
            (on[:, k:], on[:, k - j : -j], on[:, :-k]) for on in (on_a, on_b)
        )
        crossed = near_a * far_b + far_a * near_b
        if power == 3:
            row[k:] = 3 * counted @ (a * (a * crossed + 2 * b * near_a * far_a))
        else:
            row[k:] = (
                2 * counted @ (a * (a * near_b * far_b + 2 * b * crossed) + b * b * near_a * far_a)
            )
    return triples


def _product_parts(
    product: Product, predictions: Floats, covariances: Floats, pattern: Ints, mass: Floats
) -> Parts:
    """Return each person's weighted sum of fourth-order products of two predicted shocks.

    The statistic is net of what normality implies. The other three results give its expected total,
    as coefficients on the covariances of squared shocks, on the means of a cubed shock times
    another, and on the means of a squared shock times two earlier ones. GMM matches that total to
    estimate ARCH.

    `predictions` is people by shocks, and `covariances` holds their covariance matrix for each
    pattern of observed waves. `pattern` is each person's pattern, and `mass` is each pattern's
    total weight.
    """
    first, second, weights, power = product
    a, b = predictions[:, first], predictions[:, second]
    aa, ab, bb = (
        covariances[:, i, j][pattern]
        for i, j in ((first, first), (first, second), (second, second))
    )
    size = predictions.shape[1]
    on_a, on_b = (covariances[:, rows].reshape(-1, size) for rows in (first, second))
    counted = np.outer(mass, weights).reshape(-1, 1)
    both, a_squared = on_a * on_b * counted, on_a**2
    if power == 3:
        values = a * b * (a * a - 3 * aa) - 3 * ab * (a * a - aa)
        squares = 3 * both.T @ a_squared
        cubes = 3 * (both * on_a).T @ on_a + (on_a * counted * a_squared).T @ on_b
    else:
        values = (a * a - aa) * (b * b - bb) - 4 * ab * a * b + 2 * ab**2
        squares = (a_squared * counted).T @ on_b**2 + 2 * both.T @ (on_a * on_b)
        cubes = 2 * ((both * on_b).T @ on_a + (both * on_a).T @ on_b)
    return values @ weights, squares, cubes, _triple_weights(on_a, on_b, counted.ravel(), power)


def _total_parts(
    total: Total, predictions: Floats, covariances: Floats, pattern: Ints, mass: Floats
) -> Parts:
    """Return each person's product of two weighted sums of their squared predicted shocks.

    The statistic is net of what normality implies. The other three results give its expected total,
    as coefficients on the covariances of squared shocks, on the means of a cubed shock times
    another, and on the means of a squared shock times two earlier ones. GMM matches that total to
    estimate ARCH.

    `predictions` is people by shocks, and `covariances` holds their covariance matrix for each
    pattern of observed waves. `pattern` is each person's pattern, and `mass` is each pattern's
    total weight.
    """
    first, second = ((covariances * weights) @ covariances for weights in total)
    first_diagonal, second_diagonal, variances = (
        matrices.diagonal(axis1=1, axis2=2) for matrices in (first, second, covariances)
    )
    excess = predictions**2 - variances[pattern]
    carried = np.einsum("ij,ijk->ik", predictions * total.first, covariances[pattern])
    values = (
        (excess @ total.first) * (excess @ total.second)
        - 4 * (carried * predictions) @ total.second
        + 2 * (first_diagonal @ total.second)[pattern]
    )
    squares = (first_diagonal.T * mass) @ second_diagonal + 2 * np.tensordot(
        mass, first * second, 1
    )
    cubes = first * second_diagonal[:, :, None] + second * first_diagonal[:, :, None]
    triples = np.zeros((len(EARLIER_PAIRS), predictions.shape[1]))
    for row, (j, k) in zip(triples, EARLIER_PAIRS):
        t = np.arange(k, len(row))
        for x, y in ((first, second), (second, first)):
            row[k:] += mass @ (
                2 * x[:, t, t] * y[:, t - j, t - k] + 4 * x[:, t, t - j] * y[:, t, t - k]
            )
    return values, squares, 2 * np.tensordot(mass, cubes, 1), triples


def take_sums(
    people: ByPerson, loadings: Floats, variances: Floats, statistics: list[Product | Total]
) -> Sums:
    """Compute each person's fourth-order statistics of predicted shocks, for estimating ARCH.

    Also returns the coefficients that give each statistic's expected total from the shocks' fourth
    moments. `loadings` is waves by shocks, and `variances` is by shock. People with the same
    pattern of waves share their matrices.
    """
    size = len(variances)
    covariance = (loadings * variances) @ loadings.T
    # A common level changes no precision, and a wave at either end may have no variance of its own.
    covariance += covariance.diagonal().mean() * (1 + _RIDGE * np.eye(len(covariance)))
    sums = Sums(
        np.zeros((len(people.values), len(statistics))),
        np.zeros((len(statistics), size, size)),
        np.zeros((len(statistics), size, size)),
        np.zeros((len(statistics), len(EARLIER_PAIRS), size)),
    )
    keys = np.packbits(people.seen, axis=1)
    order = np.lexsort(keys.T)
    for chunk in np.array_split(order, -(-len(order) * size**2 // _NUMBERS_A_CHUNK)):
        is_new = np.append(True, (keys[chunk[1:]] != keys[chunk[:-1]]).any(axis=1))
        pattern = np.cumsum(is_new) - 1
        precisions = _precisions(covariance, people.seen[chunk[is_new]])
        predictions = np.einsum("ij,ijk->ik", people.values[chunk], precisions[pattern]) @ loadings
        shared = (
            predictions,
            loadings.T @ precisions @ loadings,
            pattern,
            np.bincount(pattern, people.weights[chunk, 0]),
        )
        for i, statistic in enumerate(statistics):
            values, squares, cubes, triples = (
                _total_parts(statistic, *shared)
                if isinstance(statistic, Total)
                else _product_parts(statistic, *shared)
            )
            sums.by_person[chunk, i] = values * people.weights[chunk, 0]
            sums.squares[i] += squares
            sums.cubes[i] += cubes
            sums.triples[i] += triples
    return sums
