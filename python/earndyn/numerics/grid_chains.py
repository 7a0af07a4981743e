"""Markov chains for any process that can be simulated, on grids that follow its distribution."""

from collections.abc import Callable, Sequence

import numpy as np

from earndyn.numerics.markov_chains import Chain
from earndyn.support.arrays import Floats

_ADJUSTMENTS = 30


def grid_for(draws: Floats, size: int) -> Floats:
    """Return `size` rising points: the quantiles of the draws at evenly spaced normal scores."""
    from scipy.special import ndtr

    reach = min(np.sqrt(size - 1), 3.4)
    points = np.quantile(draws, ndtr(np.linspace(-reach, reach, size)))
    return points + 1e-9 * np.arange(size)  # They must differ, even if the draws do not.


def shared_by_points(values: Floats, weights: Floats | float, grid: Floats) -> Floats:
    """Split each value's weight between the two nearest points, and sum within each row."""
    place = np.interp(values, grid, np.arange(len(grid)))
    lower = np.minimum(place.astype(int), len(grid) - 2)
    cell, size = (
        (lower + len(grid) * np.arange(len(values))[:, None]).ravel(),
        len(values) * len(grid),
    )
    upper_share = ((place - lower) * weights).ravel()
    lower_share = ((1 + lower - place) * weights).ravel()
    total = np.bincount(cell, lower_share, size) + np.bincount(cell + 1, upper_share, size)
    return total.reshape(len(values), -1)


def on_grid(values: Floats, weights: Floats, grid: Floats) -> Floats:
    """Return a distribution on the grid for each row of values, with its mean and variance.

    Splitting a value between two points adds variance, and the grid's ends take some away. So each
    row is first shifted and scaled, as far as the grid allows, to make up for both.
    """
    mean = values @ weights
    centred = values - mean[:, None]
    variance = centred**2 @ weights
    shift, scale = mean, np.ones(len(values))
    for _ in range(_ADJUSTMENTS):
        shares = shared_by_points(shift[:, None] + scale[:, None] * centred, weights, grid)
        found = shares @ grid
        spread = shares @ grid**2 - found**2
        shift = shift + mean.clip(grid[0], grid[-1]) - found
        scale = (scale * np.sqrt((variance + 1e-14) / (spread.clip(0) + 1e-14))).clip(0, 2)
    return shares


def chain_on_grids(
    draws: Sequence[Floats], size: int, moves: Callable[[int, Floats], Floats], weights: Floats
) -> Chain:
    """Return the chain of a Markov process, given draws of it at each age.

    `moves(i, points)` gives the next values from each point at the age with position i, as points
    by shocks, and `weights` has the shocks' probabilities. A coarse grid cannot show small shocks,
    so each age's points are then rescaled to the draws' mean and variance.
    """
    grids = [grid_for(each, size) for each in draws]
    equal = np.full(len(draws[0]), 1 / len(draws[0]))
    shares = first = on_grid(draws[0][None], equal, grids[0])[0]
    transitions = []
    for age, (grid, target) in enumerate(zip(grids, draws)):
        if age:
            transitions.append(on_grid(moves(age - 1, grids[age - 1]), weights, grid))
            shares = shares @ transitions[-1]
        centred = grid - shares @ grid
        grids[age] = target.mean() + centred * target.std() / np.sqrt(shares @ centred**2 + 1e-30)
    return Chain(np.array(grids), first, np.array(transitions))


def independent_chain(points: Sequence[tuple[Floats, Floats]]) -> Chain:
    """Return the chain of a shock that is drawn afresh, from each age's points and weights."""
    values, shares = map(np.array, zip(*points))
    return Chain(values, shares[0], np.repeat(shares[1:, None], shares.shape[1], axis=1))
