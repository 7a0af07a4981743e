"""Gaussian quadrature: n points and probabilities with a distribution's first 2n - 1 moments."""

import numpy as np

from earndyn.support.arrays import Floats

Rule = tuple[Floats, Floats]  # The points in rising order, and their probabilities.
_FINE = 40


def _rule(diagonal: Floats, beside: Floats) -> Rule:
    """Return the rule of the orthogonal polynomials that have this tridiagonal recursion."""
    points, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1))
    return points, vectors[0] ** 2


def gamma_rule(count: int, skew: float = 0.0) -> Rule:
    """Return the rule of a shifted gamma with mean zero and variance one, or else of the normal."""
    k = np.arange(count)
    return _rule(k * skew, np.sqrt(k[1:] * (1 + k[:-1] * skew**2 / 4)))


def reduced_rule(count: int, points: Floats, weights: Floats) -> Rule:
    """Return the rule of a distribution that is given on many points, by Lanczos's method."""
    basis, diagonal = [np.sqrt(weights / weights.sum())], []
    beside: list[float] = []
    while True:
        following = points * basis[-1]
        diagonal.append(following @ basis[-1])
        following = following - np.transpose(basis) @ (np.array(basis) @ following)
        if len(diagonal) == count or (length := np.linalg.norm(following)) < 1e-9:
            return _rule(np.array(diagonal), np.array(beside))
        beside.append(float(length))
        basis.append(following / length)


def mixture_rule(count: int, mixture: Floats) -> Rule:
    """Return the rule of a mixture of normals, which has rows of weights, means and variances."""
    weights, means, variances = mixture
    standard, shares = gamma_rule(max(_FINE, count))
    points = means[:, None] + np.sqrt(variances)[:, None] * standard
    return reduced_rule(count, points.ravel(), np.outer(weights, shares).ravel())
