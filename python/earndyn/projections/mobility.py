"""The chances of moving between quantile groups, for normal residuals and for simulated ones."""

import numpy as np

from earndyn.support.arrays import Array, Floats

_POINTS = 96


def normal_mobility(correlations: Array, count: int) -> Array:
    """Return the flattened matrix of moves between `count` groups, for each correlation.

    The bivariate normal distribution function is Sheppard's integral over the arcsine of the
    correlation, which also takes complex numbers.
    """
    from scipy.special import ndtri

    levels = np.arange(count + 1) / count
    h, k = np.meshgrid(*[ndtri(levels[1:-1])] * 2)
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    # Rounding may take a correlation of one just beyond it, where the arcsine is not real.
    ends = np.arcsin(np.where(np.abs(correlations) < 1, correlations, np.sign(correlations.real)))
    angles = np.outer(ends, points + 1) / 2
    exponents = (h**2 + k**2)[..., None, None] - 2 * (h * k)[..., None, None] * np.sin(angles)
    excess = np.exp(-exponents / (2 * np.cos(angles) ** 2)) @ weights * ends / (4 * np.pi)
    below = np.outer(levels, levels)[..., None] + np.pad(excess, [(1, 1), (1, 1), (0, 0)])
    return count * np.diff(np.diff(below, axis=0), axis=1).reshape(count**2, -1)


def counted_mobility(earlier: Floats, later: Floats, count: int) -> Floats:
    """Return the flattened matrix of moves between `count` groups, among simulated people."""
    first, second = (
        values.argsort().argsort() * count // len(values) for values in (earlier, later)
    )
    moves = np.bincount(first * count + second, minlength=count**2).reshape(count, count)
    return (moves / moves.sum(axis=1, keepdims=True)).ravel()
