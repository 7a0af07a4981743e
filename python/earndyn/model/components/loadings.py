"""Prices and loadings: factors by wave that are one in a base year."""

from collections.abc import Mapping

import numpy as np

from earndyn._errors import EarndynError, listing
from earndyn.model.calendar import Calendar
from earndyn.model.program import ONE, ZERO, Nodes
from earndyn.model.schedules import Constant, YearSchedule
from earndyn.model.scope import Kind, Scope

N_PATHS = 6


def _base_label(schedule: YearSchedule, calendar: Calendar, base_year: int | None) -> int:
    """Which of a price's parameters is normalised: that of the base year, or the first wave."""
    year = calendar.waves[0] if base_year is None else base_year
    if year not in calendar.waves and not isinstance(schedule, Constant):
        raise EarndynError(
            f"base_year={year} is not one of the waves ({listing(calendar.waves, 60)}). Choose "
            "one of them."
        )
    weights = schedule.basis(calendar)[1]
    return int(weights[np.clip(year - calendar.years[0], 0, len(weights) - 1)].argmax())


def declare_loadings(
    scope: Scope, schedule: YearSchedule, base_year: int | None, kinds: Mapping[str, Kind]
) -> Nodes:
    """Waves by kinds. In the base year the first is one and the others are zero.

    A year's parameters are declared together, so that they share a lane of the core.
    """
    labels, weights = schedule.basis(scope.calendar)
    base = _base_label(schedule, scope.calendar, base_year)
    weights = weights[scope.calendar.year_index(scope.calendar.waves)]
    nodes = np.full((len(labels), len(kinds)), ZERO)
    nodes[base, 0] = ONE
    for i in np.flatnonzero(weights.any(axis=0)).tolist():
        if i != base:
            nodes[i] = [scope.declare(what, kind, labels[i]) for what, kind in kinds.items()]
    return scope.program.total(nodes.T, scale=weights[:, None, :])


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
