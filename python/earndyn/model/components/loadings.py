"""Starting paths for prices and loadings, which the objective has local minima in."""

import numpy as np

from earndyn.model.scope import Scope

N_PATHS = 6


def start_path(
    scope: Scope, what: str, base_year: int | None, number: int, random: np.random.Generator
) -> dict[str, float]:
    """Flat, falling, rising, a hump, a dip, steeply falling, and then random smooth paths."""
    waves = scope.calendar.waves
    time = np.linspace(-1, 1, len(waves))
    hump = 0.5 - time**2
    shapes = [0 * time, -0.5 * time, 0.5 * time, hump, -hump, -time]
    logs = (
        shapes[number]
        if number < N_PATHS
        else random.normal(0, 0.5) * time + random.normal(0, 0.7) * hump
    )
    base = 0 if base_year is None else min(int(np.searchsorted(waves, base_year)), len(waves) - 1)
    return {
        scope.name(what, wave): price
        for wave, price in zip(waves.tolist(), np.exp(logs - logs[base]))
    }
