"""A conjugate Gibbs sampler for fixed effect + AR(1) + white noise, vectorised over people."""

import numpy as np
import pandas as pd


def sample(frame: pd.DataFrame, entry_age: int, start: np.ndarray, sweeps: int) -> np.ndarray:
    """Draws of (var_level, rho, persistent var, transitory var), with flat priors."""
    person, step = (
        np.unique(frame["id"], return_inverse=True)[1],
        frame["age"].to_numpy() - entry_age,
    )
    y, seen = np.zeros((2, step.max() + 1, person.max() + 1))
    y[step, person], seen[step, person] = frame["residual"], 1
    alive = np.maximum.accumulate(seen[::-1])[::-1]
    random, (level_variance, rho, shock, noise), draws = np.random.default_rng(0), start, []
    data, on_level, variance, path = np.zeros((4, *y.shape))
    for _ in range(sweeps):
        mean, slope, spread, precision, weighted_sum = np.zeros((5, y.shape[1]))
        for t in range(len(y)):
            mean, slope, spread = rho * mean, rho * slope, rho**2 * spread + shock
            weight, gap, rest = seen[t] / (spread + noise), y[t] - mean, 1 - slope
            precision += rest * rest * weight
            weighted_sum += rest * gap * weight
            gain = spread * weight
            data[t], on_level[t], variance[t] = mean, slope, spread = (
                mean + gain * gap,
                slope + gain * rest,
                spread * (1 - gain),
            )
        precision += 1 / level_variance
        level = weighted_sum / precision + random.standard_normal(len(weighted_sum)) / np.sqrt(
            precision
        )
        means, normals = data - level * on_level, random.standard_normal(y.shape)
        path[-1] = means[-1] + np.sqrt(variance[-1]) * normals[-1]
        for t in range(len(y) - 2, -1, -1):
            share = variance[t] / (rho**2 * variance[t] + shock)
            path[t] = (
                means[t]
                + share * rho * (path[t + 1] - rho * means[t])
                + np.sqrt(share * shock) * normals[t]
            )
        lagged = path[:-1] * alive[1:]
        squares, cross = np.vdot(lagged, lagged), np.vdot(lagged, path[1:])
        rho = random.normal(cross / squares, np.sqrt(shock / squares))
        shock = (
            np.vdot(path * alive, path) - 2 * rho * cross + rho**2 * squares
        ) / random.chisquare(alive.sum() - 1)
        noise = np.square((y - level - path) * seen).sum() / random.chisquare(seen.sum() - 1)
        level_variance = level @ level / random.chisquare(len(level) - 1)
        draws.append((level_variance, rho, shock, noise))
    return np.array(draws)
