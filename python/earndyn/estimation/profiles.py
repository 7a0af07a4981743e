"""Intervals from how the objective rises when one parameter is held away from its estimate."""

from collections.abc import Callable

import numpy as np

from earndyn._types import Floats
from earndyn.estimation.objective import Objective

# In standard errors: how far each successive trial lies from the estimate.
_REACHES = (0.7, 1.4, 2.0, 2.7, 3.5, 4.5, 6.0, 8.0, 12.0, 20.0, 40.0)


def profile_ends(
    objective: Objective,
    estimate: Floats,
    lowest: float,
    position: int,
    error: float,
    rise: Callable[[Floats], float],
    quantile: float,
) -> tuple[float, float]:
    """`rise` gives the weight of the chi-squared limit of the gain, were a point the truth."""
    from scipy.optimize import brentq

    held = np.arange(len(estimate)) == position

    def end(side: int) -> float:
        limit, point = (
            (objective.space.lower if side < 0 else objective.space.upper)[position],
            estimate,
        )

        def refit(value: float) -> tuple[Floats, float]:
            (found,) = objective.descend(np.where(held, value, point)[None], 1e-10, 200, held)
            return found.working, np.sqrt(
                max(min(found.objective, 1e300) - lowest, 0) / rise(found.working)
            ) - quantile

        for reach in _REACHES:  # Each trial starts from the last, so the path stays in one valley.
            value = side * min(side * estimate[position] + reach * error, side * limit)
            further, excess = refit(value)
            if excess > 0:
                return float(
                    brentq(lambda x: refit(x)[1], point[position], value, xtol=1e-3 * error)
                )
            point = further
        return float(limit)

    return end(-1), end(1)
