"""Exact quantile regression, by the Frisch-Newton interior point method.

The method solves the dual linear program, which is to maximise y'a
subject to X'a = (1 - rank) X'1 and 0 <= a <= 1. The coefficients are its multipliers.
"""

import numpy as np

from earndyn.support.arrays import Floats

_MOST_STEPS, _GAP = 100, 1e-10
_MOST_ROWS_AT_ONCE = 10_000


def _longest_step(*pairs: tuple[Floats, Floats]) -> float:
    """Return the share of a step, at most one, that keeps each value plus its change positive."""
    return 0.9995 / max(0.9995, *(float((-change / value).max()) for value, change in pairs))


def _interior_point(x: Floats, y: Floats, rank: float) -> Floats:
    """Return the coefficients of one quantile regression, whose rows are already weighted."""
    a, room = np.full(len(y), 1 - rank), np.full(len(y), rank)  # The two add up to one.
    coefficients = np.linalg.lstsq(x, y, rcond=None)[0]
    residuals = y - x @ coefficients
    scale = np.median(np.abs(residuals)) + 1e-12
    above, below = residuals.clip(0) + scale, (-residuals).clip(0) + scale
    for _ in range(_MOST_STEPS):
        if (gap := a @ below + room @ above) < _GAP * scale * len(y):
            break
        weight = 1 / (below / a + above / room)
        inverse = np.linalg.pinv((x.T * weight) @ x, hermitian=True)
        pushes = [0 * y, 0 * y]  # A first step predicts, and a second corrects (Mehrotra's method).
        for is_last in (False, True):
            pull = above - below + pushes[0] - pushes[1]
            move = inverse @ (x.T @ (weight * pull))
            d_a = weight * (pull - x @ move)
            d_below = pushes[0] - below * (1 + d_a / a)
            d_above = pushes[1] - above * (1 - d_a / room)
            primal = _longest_step((a, d_a), (room, -d_a))
            dual = _longest_step((below, d_below), (above, d_above))
            new = (
                a + primal * d_a,
                room - primal * d_a,
                below + dual * d_below,
                above + dual * d_above,
            )
            if not is_last:
                target = ((new[0] @ new[2] + new[1] @ new[3]) / gap) ** 3 * gap / (2 * len(y))
                pushes = [(target - d_a * d_below) / a, (target + d_a * d_above) / room]
        a, room, below, above = new
        coefficients = coefficients + dual * move
    return coefficients


def quantile_regression(x: Floats, y: Floats, weights: Floats, rank: float) -> Floats:
    """Return the coefficients that minimise the weighted check loss at this rank.

    With many rows, a subsample shows which lie far above or below the solution. Each of those two
    sets is summed into one row, and the result is exact once none of them has changed sides.
    """
    if len(y) <= _MOST_ROWS_AT_ONCE:
        return _interior_point(x * weights[:, None], y * weights, rank)
    size = int(3 * len(y) ** (2 / 3))
    some = np.random.default_rng(0).choice(len(y), size, replace=False)
    residuals = y - x @ quantile_regression(x[some], y[some], weights[some], rank)
    reach = np.sqrt(((x @ np.linalg.pinv(x.T @ x)) * x).sum(axis=1))
    distance = np.abs(residuals) / reach
    side = np.sign(residuals) * (distance > np.partition(distance, size)[size])
    weighted = np.column_stack([x, y]) * weights[:, None]
    while True:
        sums = [(side == sign) @ weighted for sign in (-1, 1)]
        rows = np.vstack([weighted[side == 0], *sums])
        coefficients = _interior_point(rows[:, :-1], rows[:, -1], rank)
        is_wrong = side * (y - x @ coefficients) < 0
        if not is_wrong.any():
            return coefficients
        if is_wrong.sum() > size / 10:  # The band was too narrow, so this solution tells little.
            size = min(2 * size, len(y) - 1)
            is_wrong = distance <= np.partition(distance, size)[size]
        side[is_wrong] = 0
