"""Standard errors of a model that misfits, by a numerical infinitesimal jackknife.

The model is a stationary AR(1), whose covariance at lag k is var * rho^k / (1 - rho^2).
"""

import numpy as np


def jackknife_errors(wide, estimate, weights):
    """`wide` is people by years, with NaN for gaps. `weights` is "count", or one for each cell."""
    later, earlier = np.tril_indices(wide.shape[1])
    products = wide[:, later] * wide[:, earlier]
    present, products = ~np.isnan(products), np.nan_to_num(products)

    def objective(point, frequency):
        rho, variance = point
        counts = frequency @ present
        gaps = frequency @ products / counts - variance * rho ** (later - earlier) / (1 - rho**2)
        return (counts if isinstance(weights, str) else weights(later, earlier)) @ gaps**2

    def gradient(point, frequency):
        steps = 1e-20j * np.eye(2)
        return np.array([objective(point + step, frequency).imag * 1e20 for step in steps])

    def slopes(function, at, step):
        moves = step * np.eye(len(at))
        return np.array([function(at + move) - function(at - move) for move in moves]) / (2 * step)

    ones = np.ones(len(wide))
    hessian = slopes(lambda point: gradient(point, ones), estimate, 1e-6)
    influence = slopes(lambda frequency: gradient(estimate, frequency), ones, 1e-4)
    return np.sqrt(np.square(influence @ np.linalg.inv(hessian)).sum(axis=0))
